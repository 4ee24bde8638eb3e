"""Tissue fractions that a user gives for each scan, in a table."""

from dataclasses import dataclass
from pathlib import Path

from bids_mrs.io.names import ENTITY_COLUMNS
from bids_mrs.io.text import column_numbers, read_table
from bids_mrs.messages import InputError

TISSUE_COLUMNS = ("gm", "wm", "csf")
SUM_TOLERANCE = 0.02


@dataclass(frozen=True)
class TissueRow:
    """`entities` are those that the row names; it fits any scan that has them."""

    entities: dict[str, str]
    fractions: tuple[float, float, float]


def read_tissue_table(path: Path) -> list[TissueRow]:
    rows = read_table(path, ("participant_id", *TISSUE_COLUMNS))
    keys = {
        spelling: key
        for key, column in ENTITY_COLUMNS.items()
        for spelling in (key, column, column.removesuffix("_id"))
    }
    table = []
    for row, *shares in zip(rows, *(column_numbers(rows, name, path) for name in TISSUE_COLUMNS), strict=True):
        named = {
            keys[key]: cell for name, cell in row.items() if cell and (key := name.lower().replace(" ", "_")) in keys
        }
        if "sub" not in named:
            raise InputError(f"{path} has a row without a participant_id. Fill it in, or remove the row.")
        if all(share is None for share in shares):
            continue
        total = sum(share or 0.0 for share in shares)
        if None in shares or min(shares) < 0 or min(abs(total - 1), abs(total / 100 - 1)) > SUM_TOLERANCE:
            raise InputError(f"{path}: GM, WM and CSF of {named['sub']} must add up to 1, or to 100. Correct the row.")
        grey, white, fluid = (share / total for share in shares)
        table.append(TissueRow({key: bare_label(key, cell) for key, cell in named.items()}, (grey, white, fluid)))
    return table


def bare_label(key: str, label: str) -> str:
    """As labels are compared: without the prefix, the case, or the leading zeros that spreadsheets drop."""
    label = label.strip().lower().removeprefix(f"{key}-")
    return str(int(label)) if label.isdecimal() else label


def fractions_for(table: list[TissueRow], entities: dict[str, str], path: Path) -> tuple[float, float, float] | None:
    """From the row that names the most of the scan's entities."""
    own = {key: bare_label(key, label) for key, label in entities.items()}
    fitting = [row for row in table if row.entities.items() <= own.items()]
    most = max((len(row.entities) for row in fitting), default=0)
    found = {row.fractions for row in fitting if len(row.entities) == most}
    if len(found) > 1:
        raise InputError(
            f"{path} has different rows that fit a scan of sub-{entities['sub']}. "
            "Tell them apart with a column such as session_id or voi."
        )
    return next(iter(found), None)
