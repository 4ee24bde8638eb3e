"""The user's list of scans to leave out of the group level."""

import re
from pathlib import Path

from bids_mrs.io.names import entities_of
from bids_mrs.io.text import read_table
from bids_mrs.messages import InputError

NAMING_COLUMNS = ("scan", "filename", "participant_id", "session_id")
PREFIXES = {"participant_id": "sub", "session_id": "ses"}


def read_excluded(path: Path, stems: list[str]) -> tuple[dict[str, str], list[str]]:
    """The reason for each of `stems` that a row names; and the rows that name none.

    A row may name a scan, or only some of its entities: `sub-03_ses-2` is every scan of that session.
    """
    excluded: dict[str, str] = {}
    unmatched = []
    scans = {stem: _normal(entities_of(Path(stem))) for stem in stems}
    for number, cells in enumerate(read_table(path, ("reason",)), start=1):
        row = {column.lower(): cell and cell.strip("\0") for column, cell in cells.items()}
        name = "_".join(_name(column, cell) for column in NAMING_COLUMNS if (cell := row.get(column)))
        wanted = _normal(entities_of(Path(name)))
        if "sub" not in wanted or not row["reason"]:
            raise InputError(
                f"{path}: row {number} needs a reason, and a scan such as sub-01_ses-2 in a column named scan."
            )
        found = [stem for stem, own in scans.items() if wanted.items() <= own.items()]
        excluded |= dict.fromkeys(found, row["reason"])
        unmatched += [] if found else [name]
    return excluded, unmatched


def _name(column: str, cell: str) -> str:
    if column in PREFIXES:
        return f"{PREFIXES[column]}-{cell.removeprefix(PREFIXES[column] + '-')}"
    return re.split(r"[\\/]", cell)[-1]


def _normal(entities: dict[str, str]) -> dict[str, str]:
    """BIDS takes run-1 and run-01 for the same."""
    return {key: value.lstrip("0") if key == "run" else value for key, value in entities.items()}
