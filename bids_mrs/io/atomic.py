"""Writing files so that a reader, or a rerun after a kill, sees either the whole file or none."""

import contextlib
import glob
import json
import math
import re
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock
import numpy as np


def write_bytes(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.part")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    except FileNotFoundError:
        if not path.exists():  # else another job has just written this file, and swept ours away
            raise
    finally:
        partial.unlink(missing_ok=True)
    for stale in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        stale.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", errors="replace"))


def plain(value: Any) -> Any:
    """A value as JSON can hold it, with null for what is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(f"{value:.10g}") if math.isfinite(value) else None
    if isinstance(value, np.generic):
        return value.item()
    return str(value) if isinstance(value, Path) else value


def json_text(content: Mapping[str, Any]) -> str:
    return json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n"


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json_text(content))


def cell(value: Any) -> str:
    """One TSV cell. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, float | np.floating):
        return f"{value + 0.0:.6g}" if math.isfinite(value) else "n/a"
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    text = "" if value is None else " ".join(str(value).split()).replace('"', "'")
    is_formula = text.startswith(("=", "+", "-", "@")) and not re.fullmatch(r"[-+]?\d*\.?\d+([eE][-+]?\d+)?", text)
    return "'" + text if is_formula else text or "n/a"


def table_text(columns: Iterable[str], rows: Iterable[Mapping[str, Any]]) -> str:
    columns = list(columns)
    lines = [map(cell, columns), *([cell(row.get(column)) for column in columns] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


@contextlib.contextmanager
def locked(folder: Path, name: str) -> Iterator[None]:
    """Keep concurrent jobs from doing the same work. Where locks are not to be had, they simply all do it."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError, NotImplementedError):
            (folder / ".locks").mkdir(parents=True, exist_ok=True)
            # A lock that is a mere file would outlive a job killed on another node.
            stack.enter_context(filelock.FileLock(folder / ".locks" / name, fallback_to_soft=False))
        yield
