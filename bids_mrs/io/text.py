"""JSON, TSV and TOML as people really save them. All text input is decoded here."""

import codecs
import csv
import io
import json
import math
import re
import tomllib
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_mrs.messages import InputError

MOST_TEXT_BYTES = 64 * 2**20
DEEPEST_NESTING = 32
LABEL_LIKE = {"na", "null"}  # missing values in R and in databases, but also North America and a knockout
MISSING = {"", "n/a", "nan", "#n/a", *LABEL_LIKE}
NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def require_file(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path} is a link to content that is not here. Fetch it: datalad get '{path}'", "not-fetched")
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.", "missing-file")


def read_text(path: Path) -> str:
    require_file(path)
    if path.stat().st_size > MOST_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_TEXT_BYTES >> 20} MiB for text files.", "too-large")
    try:
        return decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from None


def decode(content: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding == "utf-8":
        # Bytes that are no UTF-8 are Windows-1252, whether all of a file is or only a word typed into it.
        text = content.decode(errors="surrogateescape")
        text = re.sub("[\udc80-\udcff]", lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    else:
        text = content.decode(encoding, errors="replace")
    text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _check_nesting(text: str, source: object) -> None:
    depth = 0
    for token in re.finditer(r'"(?:[^"\\\n]|\\.)*+"?|[][{}]', text):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if depth > DEEPEST_NESTING:
            raise InputError(f"{source} nests deeper than the limit of {DEEPEST_NESTING} levels.", "too-large")


def parse_json(text: str, source: object) -> dict[str, Any]:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for key, value in pairs:
            if merged.setdefault(key.strip(), value) is not value and merged[key.strip()] != value:
                raise ValueError(f"'{key}' is given twice, with different values")
        return merged

    _check_nesting(text, source)
    try:
        content = json.loads(text, object_pairs_hook=unique)
    except ValueError as error:
        raise InputError(
            f"{source} is not valid JSON: {error}. Correct it; numbers need a decimal point.", "bad-json"
        ) from None
    if not isinstance(content, dict):
        raise InputError(f"{source} must hold a JSON object, in braces.", "bad-json")
    return content


def read_json(path: Path) -> dict[str, Any]:
    return parse_json(read_text(path), path)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path)
    _check_nesting(text, path)
    try:
        return tomllib.loads(text)
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it; text needs straight quotes.") from None


def read_table(
    path: Path, required: tuple[str, ...], holds_labels: Callable[[str], bool] = lambda _: False
) -> list[dict[str, str | None]]:
    """Rows of a table, with None for missing values. Titles above the header and empty rows are skipped.

    `holds_labels` tells by a column's name whether `NA` and `null` are to be kept in it.
    """
    lines = read_text(path).split("\n")
    for start, line in enumerate(lines[:20]):
        for delimiter in "\t;,":
            names = [cell.strip().strip('"').strip() for cell in line.split(delimiter)]
            # A required column is recognised in any case, and with spaces for underscores.
            names = [key if (key := n.lower().replace(" ", "_")) in required else n for n in names]
            if set(required) <= set(names):
                return _rows(path, names, "\n".join(lines[start + 1 :]), delimiter, start + 1, holds_labels)
    raise InputError(f"{path} has no header with the columns {', '.join(required)}. Add them, parted by tabs.")


def _rows(
    path: Path, names: list[str], body: str, delimiter: str, offset: int, holds_labels: Callable[[str], bool]
) -> list[dict[str, str | None]]:
    if repeated := sorted({name for name in names if name and names.count(name) > 1}):
        raise InputError(f"{path} has the column '{repeated[0]}' twice. Rename one.")
    rows = []
    missing = {name: MISSING - LABEL_LIKE if holds_labels(name.lower()) else MISSING for name in names}
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells[len(names) :]) or any("\n" in cell and delimiter in cell for cell in cells):
                raise csv.Error(f"its values do not match the {len(names)} columns")
            if any(cells) and not cells[0].startswith("# "):
                pairs = zip(names, cells + [""] * len(names), strict=False)
                rows.append({name: None if cell.lower() in missing[name] else cell for name, cell in pairs if name})
    except csv.Error as error:
        raise InputError(f"{path}, line {offset + reader.line_num}: {error}. Correct the line.") from None
    return rows


def first_of(value: Any) -> Any:
    """The first of a list; anything else as it is."""
    return (value[0] if value else None) if isinstance(value, list) else value


def to_number(value: object) -> float | None:
    """A finite number, also from text with a decimal comma; else None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value.replace(",", ".").replace("−", "-") if isinstance(value, str) else value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) and "_" not in str(value) else None


def column_numbers(rows: list[dict[str, str | None]], column: str, source: object) -> list[float | None]:
    """A column as numbers. A comma is a decimal mark, unless it could as well part thousands."""
    cells = [row.get(column) for row in rows]
    commas = [cell for cell in cells if cell and "," in cell]
    if commas and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas):
        raise InputError(f"{source}: '{commas[0]}' in column {column} is ambiguous. Write it without a comma.")
    for cell in cells:
        if cell is not None and to_number(cell) is None:
            raise InputError(f"{source}: '{cell}' in column {column} is not a number. Correct it, or write n/a.")
    return [to_number(cell) for cell in cells]
