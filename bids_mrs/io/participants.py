"""The dataset's tables of participants, sessions and events."""

import contextlib
import logging
import re
from dataclasses import dataclass
from pathlib import Path

from bids_mrs.io.metabolite_names import known_name
from bids_mrs.io.names import stem_of
from bids_mrs.io.text import column_numbers, read_json, read_table, to_number
from bids_mrs.messages import InputError

log = logging.getLogger("bids_mrs")

Traits = dict[str, str | None]

NEVER_NULL = ("species", "sex", "age", "handedness", "acq_time")
INFANT_YEARS = 2.0
YEARS_PER_UNIT = {"day": 1 / 365.25, "week": 7 / 365.25, "month": 1 / 12}


@dataclass(frozen=True)
class Event:
    onset_s: float
    duration_s: float
    name: str


def _keyed(path: Path, column: str, prefix: str) -> dict[str, Traits]:
    table: dict[str, Traits] = {}
    for row in (
        read_table(path, (column,), lambda name: name not in (column, *NEVER_NULL))
        if path.exists() or path.is_symlink()
        else []
    ):
        key = prefix + re.sub(f"^{prefix}", "", row.pop(column) or "", flags=re.I)
        if key != prefix and table.setdefault(key, row) != row:
            raise InputError(f"{path} has two different rows for {key}. Keep one.")
    return table


def read_participants(root: Path) -> dict[str, Traits]:
    return _keyed(root / "participants.tsv", "participant_id", "sub-")


def read_sessions(root: Path, participant: str) -> dict[str, Traits]:
    return _keyed(root / participant / f"{participant}_sessions.tsv", "session_id", "ses-")


def acquisition_times(root: Path, participant: str, session: str | None) -> dict[str, str]:
    """`acq_time` of each file in a session's scans.tsv, by its name without the suffix."""
    parts = [participant, *filter(None, [session])]
    with contextlib.suppress(InputError):
        rows = read_table(root.joinpath(*parts, f"{'_'.join(parts)}_scans.tsv"), ("filename", "acq_time"))
        return {stem_of(Path(row["filename"])): row["acq_time"] for row in rows if row["filename"] and row["acq_time"]}
    return {}


def traits_in_session(participant: Traits, session: Traits) -> Traits:
    """A session's entries outrank the participant's, unless they are missing."""
    return session | participant | {key: value for key, value in session.items() if value}


def years_per_age_unit(root: Path) -> float:
    with contextlib.suppress(InputError, AttributeError):
        units = str(read_json(root / "participants.json").get("age", {}).get("Units", "")).lower()
        return next((years for unit, years in YEARS_PER_UNIT.items() if units.startswith(unit)), 1.0)
    return 1.0


def not_adult_human(label: str, traits: Traits, years_per_unit: float) -> str | None:
    """Why an adult human template must not be used, if there is a reason."""
    traits = {key.lower(): value for key, value in traits.items()}
    species = (traits.get("species") or "homo sapiens").lower().replace("_", " ")
    if "phantom" in f"{label} {species}".lower():
        return "a phantom"
    if not species.startswith(("homo", "human", "h. sapiens", "9606")):
        return "an animal"
    age = to_number(traits.get("age"))
    return "an infant" if age is not None and age * years_per_unit < INFANT_YEARS else None


def read_events(path: Path) -> list[Event]:
    rows = read_table(path, ("onset", "duration"))
    onsets, durations = (column_numbers(rows, column, path) for column in ("onset", "duration"))
    names = [next((v for k, v in row.items() if k.lower().replace(" ", "_") == "trial_type"), None) for row in rows]
    return [
        Event(onset, duration, name or "event")
        for onset, duration, name in zip(onsets, durations, names, strict=True)
        if onset is not None and duration is not None
    ]


def read_calibration(path: Path) -> list[tuple[str, float, float]]:
    """Phantom results, as (metabolite, known concentration, measured ratio to NAA)."""
    rows = read_table(path, ("metabolite", "concentration", "ratio_tnaa"))
    known, ratios = (column_numbers(rows, column, path) for column in ("concentration", "ratio_tnaa"))
    points = zip((row["metabolite"] for row in rows), known, ratios, strict=True)
    usable = [(known_name(name) or name, x, y) for name, x, y in points if name and x is not None and y is not None]
    for name in dict.fromkeys(point[0] for point in usable):
        if min(len(set(values)) for values in list(zip(*(p for p in usable if p[0] == name), strict=True))[1:]) < 2:
            log.warning("%s: %s needs two phantoms that differ to give a line, and was not calibrated.", path, name)
    return usable
