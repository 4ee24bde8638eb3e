"""Writing raw BIDS data, for the converter and the demo."""

from pathlib import Path

from bids_mrs.io.atomic import locked, write_json, write_text
from bids_mrs.io.participants import read_participants, read_sessions
from bids_mrs.io.table_editing import set_cells


def describe_dataset(root: Path, name: str) -> None:
    """Start a dataset, leaving an existing description alone."""
    if not (root / "dataset_description.json").exists():
        write_json(root / "dataset_description.json", {"Name": name, "BIDSVersion": "1.10.0", "DatasetType": "raw"})
    if not any(root.glob("README*")):
        write_text(
            root / "README",
            f"{name}.\n\nSingle-voxel MR spectroscopy in NIfTI-MRS, written by bids-mrs-tools.\n",
        )


def record_traits(root: Path, label: str, session: str | None, traits: dict[str, str]) -> list[str]:
    """Put a participant's traits in participants.tsv, or in their sessions.tsv if they differ between sessions.

    Gives a note on each value that was moved or replaced.
    """
    participant, notes = f"sub-{label}", []
    sessions_path = root / participant / f"{participant}_sessions.tsv"
    with locked(root, "participants"):
        present = {name.lower(): value for name, value in read_participants(root).get(participant, {}).items()}
        sessions = read_sessions(root, participant)
        in_sessions = {name.lower() for row in sessions.values() for name in row}
        others = sorted(folder.name for folder in (root / participant).glob("ses-*") if folder.name != f"ses-{session}")
        cells: dict[str, str] = {}
        for name, value in traits.items():
            earlier = present.get(name)
            differs = earlier is not None and earlier != value
            if not (session and (name in in_sessions or (differs and others))):
                cells[name] = value
                notes += [f"The {name} of {participant} was '{earlier}', and is now '{value}'."] * differs
                continue
            if earlier and differs:
                for other in others:
                    if not any(key.lower() == name and cell for key, cell in sessions.get(other, {}).items()):
                        set_cells(sessions_path, "session_id", other, {name: earlier})
                cells[name] = "n/a"
                notes.append(f"The {name} of {participant} differs by session, and moved to {sessions_path.name}.")
            set_cells(sessions_path, "session_id", f"ses-{session}", {name: value})
        set_cells(root / "participants.tsv", "participant_id", participant, cells)
    return notes
