"""The participant level."""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from bids_mrs.io.atomic import locked, write_text
from bids_mrs.io.basis_files import read_basis_files
from bids_mrs.io.derivatives import figure_path, prepare_output, read_record, record_paths
from bids_mrs.io.participants import read_calibration
from bids_mrs.io.pulse_files import read_pulse
from bids_mrs.messages import InputError
from bids_mrs.runs.executors import run_jobs
from bids_mrs.runs.jobs import plan_jobs
from bids_mrs.runs.scan import Outcome
from bids_mrs.settings import Rule, Settings
from bids_mrs.simulate.spins import spin_groups

log = logging.getLogger("bids_mrs")

# Called with the number of scans in the run: first with no outcome, and then with each.
Progress = Callable[[Outcome | None, int], None]


def check_folders(root: Path, output: Path) -> tuple[Path, Path]:
    root, output = root.resolve(), output.resolve()
    if not root.is_dir():
        raise InputError(f"{root} is not a folder. Give the BIDS dataset first, then the output folder.")
    if output == root:
        raise InputError("The output folder is the BIDS dataset itself. Use, say, its derivatives/bids-mrs.")
    return root, output


def run_participant_level(
    root: Path, output: Path, settings: Settings, progress: Progress | None = None
) -> list[Outcome]:
    """Process every chosen scan, and write each participant's report once their scans are done."""
    root, output = check_folders(root, output)
    settings = _checked(settings)
    jobs, messages = plan_jobs(root, output, settings)
    for message in messages:
        log.warning(message.text)
    if not jobs:
        raise InputError(
            f"{root} has no single-voxel 1H scan (sub-*/[ses-*/]mrs/*_svs.nii[.gz]) that the options select."
        )
    prepare_output(output, root)
    if progress:
        progress(None, len(jobs))
    remaining = Counter(job.subject.label for job in jobs)
    outcomes = []
    for job, outcome in run_jobs(jobs, settings):
        remaining[job.subject.label] -= 1
        # A report of an earlier run must not go on showing that run's numbers.
        wanted = not settings.no_reports or (output / f"sub-{job.subject.label}.html").exists()
        if wanted and not remaining[job.subject.label]:
            outcome = replace(outcome, report_failed=not _write_report(output, f"sub-{job.subject.label}"))
        outcomes.append(outcome)
        if progress:
            progress(outcome, len(jobs))
    return sorted(outcomes, key=lambda outcome: outcome.stem)


def _checked(settings: Settings) -> Settings:
    """Fail once, now, on what would fail every scan; and make paths absolute, for workers elsewhere."""
    for name in settings.metabolites:
        spin_groups(name)
    readers: dict[str, Callable[[Path], object]] = {
        "basis": read_basis_files,
        "editing_pulse": read_pulse,
        "refocusing_pulse": read_pulse,
        "calibration": read_calibration,
        "cache_dir": str,
    }
    paths = {name: path.absolute() for name in readers if (path := getattr(settings, name))}
    for name, path in paths.items():
        readers[name](path)
    rules = []
    for rule in settings.scans:
        checked = _checked(settings.under(rule, "[[scans]]"))
        rules.append(
            Rule(match=rule.match, **rule.changes | {n: getattr(checked, n) for n in readers.keys() & rule.changes})
        )
    return settings.model_copy(update=paths | {"scans": tuple(rules)})


def _write_report(output: Path, participant: str) -> bool:
    """From all of the participant's records, so that sessions run apart end up in one report."""
    from bids_mrs.report.subject import subject_report

    try:
        with locked(output, participant):
            scans = []
            for path in record_paths(output, participant):
                record, figures = read_record(path), figure_path(output, path)
                shown = record["Status"] != "error" and figures.exists()
                scans.append((path.name.removesuffix("_qc.json"), record, figures.read_text("utf-8") if shown else ""))
            if scans:
                write_text(output / f"{participant}.html", subject_report(participant, scans))
    except (InputError, OSError) as error:
        log.warning("The report of %s could not be written: %s", participant, error)
        return False
    return True
