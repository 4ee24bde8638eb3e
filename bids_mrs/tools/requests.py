"""What the user asks `convert` for: its options, or the rows of a table."""

import difflib
import re
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from bids_mrs.io.text import read_table, to_number
from bids_mrs.localisations import LOCALISATIONS, localisation_in
from bids_mrs.messages import InputError

PATH_COLUMNS = ("source", "water", "t1w")
TRAITS = ("species", "site", "group", "age", "sex")
MISSPELT_FROM = 0.8  # how alike to a known column an unknown one may be


@dataclass(frozen=True)
class Request:
    """One scan, or one visit's export, to convert."""

    source: Path
    subject: str | None = None
    session: str | None = None
    task: str | None = None
    acq: str | None = None
    voi: str | None = None
    run: str | None = None
    water: Path | None = None
    t1w: Path | None = None
    scheme: str | None = None
    edit_order: str | None = None
    editing_ms: str | None = None
    echo_ms: str | None = None
    localisation: str | None = None
    species: str | None = None
    site: str | None = None
    group: str | None = None
    age: str | None = None
    sex: str | None = None


def read_requests(table: Path) -> tuple[list[Request], list[str]]:
    """The requests, and the columns that were ignored. Paths in the table start at its folder."""
    known = [field.name for field in fields(Request)]
    requests, ignored = [], {}
    for row in read_table(table, ("source", "subject"), lambda name: name in ("site", "group")):
        values: dict[str, Any] = {re.sub("[ -]", "_", key.lower()): value for key, value in row.items()}
        for unknown in [key for key in values if key not in known]:
            if (meant := difflib.get_close_matches(unknown, known, 1, MISSPELT_FROM)) and meant[0] not in values:
                raise InputError(f"{table}: the column '{unknown}' looks like '{meant[0]}'. Correct or rename it.")
            ignored[unknown] = values.pop(unknown)
        if not values["source"]:
            raise InputError(f"{table}: a row has no source. Fill it in, or remove the row.")
        paths = {key: table.parent / values[key] for key in PATH_COLUMNS if values.get(key)}
        requests.append(Request(**values | paths))
    return requests, list(ignored)


def stated_entries(request: Request) -> dict[str, Any]:
    """What the user says of the sequence, as sidecar entries."""
    entries: dict[str, Any] = {}
    if request.echo_ms:
        if not 1 <= (echo_ms := to_number(request.echo_ms) or 0) < 1000:
            raise InputError(f"'{request.echo_ms}' is no echo time. Give it in ms.")
        entries["EchoTime"] = echo_ms / 1e3
    if request.localisation:
        if not (localisation := localisation_in(request.localisation)):
            raise InputError(f"'{request.localisation}' is no localisation. Choose from {', '.join(LOCALISATIONS)}.")
        entries["PulseSequenceType"] = localisation
    return entries


def entities_in(request: Request) -> dict[str, str]:
    given = {
        "sub": request.subject,
        "ses": request.session,
        "task": request.task,
        "acq": request.acq,
        "voi": request.voi,
        "run": request.run,
    }
    if not request.subject:
        raise InputError(f"{request.source} needs a subject label. Give --subject.")
    entities = {key: value.removeprefix(f"{key}-") for key, value in given.items() if value}
    for key, value in entities.items():
        if not re.fullmatch("[0-9]+" if key == "run" else "[a-zA-Z0-9]+", value):
            raise InputError(
                f"'{value}' is no valid {key} label for {request.source}. "
                f"Use only {'digits' if key == 'run' else 'letters and digits'}."
            )
    return entities
