"""Writing raw BIDS data, for the converter and the demo."""

from pathlib import Path
from typing import Any

from bids_mrs.io.atomic import locked, table_text, write_json, write_text
from bids_mrs.io.participants import Traits, read_participants


def describe_dataset(root: Path, name: str) -> None:
    """Start a dataset, leaving an existing description alone."""
    if not (root / "dataset_description.json").exists():
        write_json(root / "dataset_description.json", {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    if not any(root.glob("README*")):
        write_text(
            root / "README",
            f"{name}.\n\nSingle-voxel MR spectroscopy in NIfTI-MRS, written by bids-mrs-tools.\n",
        )


def add_participants(root: Path, new: dict[str, Traits]) -> None:
    """Add rows to participants.tsv, keeping what it holds."""
    with locked(root, "participants"):
        table: dict[str, Any] = read_participants(root)
        for participant, traits in new.items():
            table[participant] = table.get(participant, {}) | {key: value for key, value in traits.items() if value}
        columns = ["participant_id", *dict.fromkeys(key for traits in table.values() for key in traits)]
        write_text(
            root / "participants.tsv",
            table_text(columns, ({"participant_id": p} | table[p] for p in sorted(table))),
        )
