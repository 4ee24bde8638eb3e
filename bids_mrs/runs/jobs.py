"""Planning a run: one job for each scan, and the files that each one reads."""

import hashlib
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_mrs.code_digest import code_digest
from bids_mrs.io.atomic import json_text
from bids_mrs.io.basis_files import basis_paths
from bids_mrs.io.dataset import Subject, check_description, index_dataset
from bids_mrs.io.names import entities_of, inherited, read_sidecar, sidecars_of, stem_of
from bids_mrs.io.pairing import Anatomy, find_anatomy, find_water, group_conditions
from bids_mrs.io.participants import (
    not_adult_human,
    read_participants,
    read_sessions,
    traits_in_session,
    years_per_age_unit,
)
from bids_mrs.io.tissue_maps import MapFiles, derivative_roots, find_maps
from bids_mrs.messages import InputError, Message
from bids_mrs.runs.scan_settings import SettingsByScan
from bids_mrs.settings import Settings


@dataclass(frozen=True)
class Job:
    """One scan. `files` is keyed by condition where each has a file of its own; `unusual` is why no template suits."""

    root: Path
    output: Path
    settings: Settings
    subject: Subject
    files: dict[str, Path]
    map_roots: list[Path]
    unusual: str | None
    messages: list[Message]
    later_runs: tuple[dict[str, Path], ...] = ()

    @property
    def spectra(self) -> list[Path]:
        return [path for files in (self.files, *self.later_runs) for path in files.values()]

    @property
    def source(self) -> Path:
        return next(iter(self.files.values()))

    @property
    def stem(self) -> str:
        return stem_of(self.source)

    @property
    def folder(self) -> Path:
        return self.output / self.source.parent.relative_to(self.root)


@dataclass(frozen=True)
class Inputs:
    """The other files that a scan is paired with."""

    waters: list[Path]
    anatomy: Anatomy
    maps: list[MapFiles]
    events: Path | None
    messages: list[Message]


def plan_jobs(root: Path, output: Path, settings: Settings) -> tuple[list[Job], list[Message]]:
    validate = not settings.skip_bids_validation
    if validate:
        check_description(root)
    index = index_dataset(root, settings.participant_label, settings.session_label, settings.bids_filter_file, validate)
    participants, years_per_unit = read_participants(root), years_per_age_unit(root)
    roots = derivative_roots(root, settings.derivatives, output)
    jobs, messages, by_scan = [], list(index.messages), SettingsByScan(settings, root)
    for subject in index.subjects:
        participant = f"sub-{subject.label}"
        if participants and participant not in participants:
            messages.append(Message("participant-unlisted", f"participants.tsv has no row for {participant}."))
        try:
            sessions = read_sessions(root, participant)
        except InputError as error:
            sessions = {}
            messages.append(Message(error.code, str(error)))
        for files in group_conditions(subject, root):
            session = sessions.get(f"ses-{entities_of(next(iter(files.values()))).get('ses')}", {})
            traits = traits_in_session(participants.get(participant, {}), session)
            own, notes = by_scan.of(next(iter(files.values())), traits)
            unusual = not_adult_human(subject.label, traits, years_per_unit)
            jobs.append(Job(root, output, own, subject, files, roots, unusual, notes))
    # A job for some of the participants cannot tell whether a rule is meant for the others.
    is_whole_study = not (settings.participant_label or settings.session_label or settings.bids_filter_file)
    return _with_runs_joined(jobs), messages + (by_scan.unused_rules() if is_whole_study else [])


def _with_runs_joined(jobs: list[Job]) -> list[Job]:
    """Scans whose names differ in `run` alone become one, under the name of the first."""
    by_scan: dict[tuple, list[Job]] = {}
    for job in jobs:
        entities = entities_of(job.source).items()
        key = tuple(pair for pair in entities if pair[0] != "run") if job.settings.join_runs else (job.source,)
        by_scan.setdefault(key, []).append(job)
    in_order = (
        sorted(runs, key=lambda job: entities_of(job.source).get("run", "").zfill(9)) for runs in by_scan.values()
    )
    return [replace(first, later_runs=tuple(job.files for job in later)) for first, *later in in_order]


def gather_inputs(job: Job) -> Inputs:
    sidecar = read_sidecar(job.source, job.root)
    waters, water_messages = find_water(job.source, sidecar, job.subject, job.root)
    anatomy, messages = find_anatomy(job.source, sidecar, job.subject, job.root)
    session = entities_of(anatomy.t1w or job.source).get("ses")
    maps, map_messages = find_maps(job.map_roots, job.subject.label, session, anatomy.t1w)
    messages += [] if job.settings.tissue_fractions else map_messages
    unfiltered = replace(job.subject, waters=job.subject.filtered_waters)
    if not waters and find_water(job.source, {}, unfiltered, job.root)[0]:
        text = "--bids-filter-file leaves out this scan's water reference. Widen its mrsref entry to use it."
        water_messages.append(Message("water-filtered", text))
    events = next(reversed(inherited(job.source, job.root, "events.tsv")), None)
    return Inputs(waters, anatomy, maps, events, job.messages + water_messages + messages)


def file_digest(path: Path) -> str:
    """A file that cannot be read gets its error when it is used, not here."""
    if not os.access(path, os.R_OK) or not path.is_file():
        return "unreadable"
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def fingerprint(job: Job, inputs: Inputs) -> str:
    """A digest of all that a scan's results depend on: the content of its inputs, the settings and the code."""
    settings, spectra = job.settings, [*job.spectra, *inputs.waters]
    paths = [*spectra, inputs.anatomy.t1w, inputs.anatomy.same_session, inputs.anatomy.t2w, inputs.events]
    paths += [path for maps in inputs.maps for path in maps.paths]
    paths += [settings.editing_pulse, settings.refocusing_pulse, settings.calibration]
    paths += basis_paths(settings.basis) if settings.basis else []
    state: dict[str, Any] = {
        "code": code_digest(),
        "settings": settings.affecting_results(),
        "unusual": job.unusual,
        "notes": [message.code for message in inputs.messages],
        "files": [(path.name, file_digest(path)) for path in paths if path],
        "sidecars": [file_digest(sidecar) for path in spectra for sidecar in sidecars_of(path, job.root)],
    }
    return hashlib.sha256(json_text(state).encode(errors="replace")).hexdigest()
