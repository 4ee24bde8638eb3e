"""Changing cells of a user's table, and leaving every other byte as it is."""

import codecs
import re
from pathlib import Path

from bids_mrs.io.atomic import write_bytes
from bids_mrs.messages import InputError

MISSING_CELL = "n/a"
WIDE_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def set_cells(path: Path, key_column: str, key: str, cells: dict[str, str]) -> None:
    """Set cells in the row of `key`. The file, the row and the columns are added if they are not there."""
    content = path.read_bytes() if path.exists() else b""
    encoding = WIDE_ENCODINGS.get(content[:2], "utf-8")
    text = content.decode(encoding, "surrogateescape") if content.strip() else f"{key_column}\n"
    line_end = next(iter(re.findall("\r\n|\n|\r", text)), "\n")
    lines = text.removesuffix(line_end).split(line_end)
    start, delimiter, names = _header(lines, key_column, path)
    rows = {index: _split(line, delimiter) for index, line in enumerate(lines) if index >= start and line.strip()}

    for name in [name for name in cells if name not in names]:
        for index, row in rows.items():
            row += [MISSING_CELL] * (len(names) - len(row))
            row.insert(len(names), name if index == start else MISSING_CELL)
        names.append(name)
    place, prefix = names.index(key_column), key[: key.index("-") + 1]
    spellings = (key, key.removeprefix(prefix))
    own = [row for row in rows.values() if len(row) > place and _plain(row[place]) in spellings]
    if not own:
        own = [[key if name == key_column else MISSING_CELL for name in names]]
        rows[len(lines)] = own[0]
        lines.append("")
    for row in own:
        for name, value in cells.items():
            row += [MISSING_CELL] * (names.index(name) + 1 - len(row))
            value = " ".join(value.split())
            row[names.index(name)] = f'"{value}"' if delimiter in value else value
    edited = (delimiter.join(rows[index]) if index in rows else line for index, line in enumerate(lines))
    write_bytes(path, "".join(line + line_end for line in edited).encode(encoding, "surrogateescape"))


def _header(lines: list[str], key_column: str, path: Path) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines):
        for delimiter in "\t;,":
            names = [_plain(cell).lower().replace(" ", "_") for cell in _split(line, delimiter)]
            if key_column in names:
                return index, delimiter, names
    raise InputError(f"{path} has no header with the column {key_column}. Add it.")


def _split(line: str, delimiter: str) -> list[str]:
    """The cells as they are written, quotes included."""
    return re.findall(f'("(?:[^"]|"")*"|[^{delimiter}]*){delimiter}', line + delimiter)


def _plain(cell: str) -> str:
    return cell.lstrip("\ufeff").strip().strip('"')
