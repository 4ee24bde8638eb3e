"""The group level."""

import contextlib
import re
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_mrs.group.audit import lookalike_labels, protocol_audit, uneven_exclusions
from bids_mrs.group.design import Design, find_design
from bids_mrs.group.exclusions import exclusions, quality_differences
from bids_mrs.group.harmonise import harmonise, variance_table
from bids_mrs.group.placement import place_in_series
from bids_mrs.group.statistics import statistics_table
from bids_mrs.group.summaries import duration_table, summary_table
from bids_mrs.group.tables import build_study, flag_outliers, none_for_missing, wide_table
from bids_mrs.io.derivatives import FORMAT_VERSION, SOFTWARE, Bundle
from bids_mrs.io.excluded_scans import read_excluded
from bids_mrs.io.images import read_volume
from bids_mrs.io.names import bids_uri, entities_of, stem_of
from bids_mrs.io.participants import Traits, acquisition_times, read_participants, read_sessions, traits_in_session
from bids_mrs.io.study import StoredScan, read_study
from bids_mrs.messages import InputError, Message
from bids_mrs.records.fields import meanings
from bids_mrs.records.group_rows import EVERY_COLUMN, GROUP_COLUMNS, ScanRow
from bids_mrs.records.quality import QUALITY_FIGURES
from bids_mrs.records.rows import EVENT_COLUMNS, METABOLITE_COLUMNS, TIMECOURSE_COLUMNS
from bids_mrs.runs.learning import learn_from_cohort
from bids_mrs.runs.participant import check_folders
from bids_mrs.settings import Settings
from bids_mrs.spectrum import Array

MOST_REGISTRATIONS = 12  # the first release placed only the voxels of images that it had segmented
OPTIONAL_OUTPUTS = (
    "group_report.html",
    *(
        f"group_{name}.{ending}"
        for name in ("variance", "timecourse", "duration", "effects")
        for ending in ("tsv", "json")
    ),
)


def run_group_level(root: Path, output: Path, settings: Settings) -> list[Message]:
    """Stack, audit, harmonise and test the participant level's results. Gives the study's warnings."""
    root, output = check_folders(root, output)
    stored, messages = read_study(output, settings.participant_label, settings.session_label)
    if not any(scan.rows for scan in stored):
        raise InputError(f"{output} holds no processed scan. Run the participant level first.")
    # A run that was processed alone, and later joined to another, must not count twice.
    later = [Path(name) for scan in stored for name in scan.record.get("Sources", ())[1:] if "_svs." in name]
    joined = set(map(stem_of, later))
    stored = [scan for scan in stored if scan.stem not in joined]
    unprocessed, traits = _unprocessed(root, stored, settings), _traits(root, stored, messages)
    excluded = _excluded(stored, settings, messages)
    lost = pd.DataFrame(
        [own | {"status": "excluded"} for scan, own in zip(stored, traits, strict=True) if scan.stem in excluded]
    )
    traits = [own for scan, own in zip(stored, traits, strict=True) if scan.stem not in excluded]
    stored = [scan for scan in stored if scan.stem not in excluded]
    study = build_study(stored, traits, settings)
    design = find_design(study, settings)
    site, group = design.site, design.groups

    tables = {}
    tables["protocol"], audit_messages = protocol_audit(study, stored, site)
    tables["exclusions"], left_out = exclusions(study, design, unprocessed, excluded)
    messages += [*study.messages, *design.messages, *audit_messages, *left_out]
    for column in filter(None, (group, site)):
        messages += uneven_exclusions(pd.concat([study.scans, lost], ignore_index=True), column)
        messages += lookalike_labels(study.scans, column)
    messages += quality_differences(study, group) if group else []
    voxels = _template_voxels(root, stored)
    messages += place_in_series(study.scans, voxels)
    study.long["outlier"] = flag_outliers(study.long, site)
    if site:
        messages += harmonise(study, site, design.covariates)
        tables["variance"] = variance_table(study, site)
    tables |= {"summary": summary_table(study, group), "statistics": statistics_table(study, design)}
    messages += _untested(tables["statistics"], design)
    if len(study.events):
        tables["effects"] = study.events[[*study.identity, "series", "status", *EVENT_COLUMNS, *study.traits]]
    if len(study.timecourse):
        tables["timecourse"] = study.timecourse[
            [*study.identity, "series", "status", *TIMECOURSE_COLUMNS, *study.traits]
        ]
        tables["duration"] = duration_table(study)
    added = [name for name in GROUP_COLUMNS if name in study.long and name not in ("participant_id", "session_id")]
    tables["metabolites"] = study.long[[*study.identity, *METABOLITE_COLUMNS, *added, *study.traits]]
    tables["wide"] = wide_table(study)
    scheme, *others = meanings(ScanRow)
    tables["qc"] = study.scans[[*study.identity, "series", "status", scheme, *QUALITY_FIGURES, *others, *study.traits]]
    if settings.learn_macromolecules:
        messages += learn_from_cohort(study, stored, output)

    columns = {"SiteColumn": site, "GroupColumn": design.group, "Covariates": design.covariates}
    bundle = _bundle(output, tables, stored, columns | {"Formula": settings.formula}, messages)
    if not settings.no_reports:
        from bids_mrs.report.group import group_report

        page, figures = group_report(study, stored, tables, voxels, design, messages, excluded)
        bundle.add(output / "group_report.html", page)
        for name, figure in figures.items():
            bundle.add(output / "figures" / name, figure)
    bundle.write()
    # What an earlier run left would contradict this one.
    for path in [*(output / name for name in OPTIONAL_OUTPUTS), *output.glob("figures/group_*.svg")]:
        if path not in bundle.files:
            path.unlink(missing_ok=True)
    return messages


def _traits(root: Path, stored: list[StoredScan], messages: list[Message]) -> list[Traits]:
    participants, sessions = (
        read_participants(root),
        cache(lambda participant: read_sessions(root, participant)),
    )
    unlisted = sorted({str(scan.entities["participant_id"]) for scan in stored} - set(participants))
    if participants and unlisted:
        messages.append(Message("participant-unlisted", f"participants.tsv has no row for {', '.join(unlisted[:10])}."))
    traits, times = [], cache(partial(acquisition_times, root))
    for scan in stored:
        participant = str(scan.entities["participant_id"])
        own, session = (
            participants.get(participant, {}),
            sessions(participant).get(str(scan.entities["session_id"]), {}),
        )
        acquired = times(participant, scan.entities["session_id"]).get(scan.stem)
        traits.append(traits_in_session(own, session) | ({"acq_time": acquired} if acquired else {}))
    return traits


def _excluded(stored: list[StoredScan], settings: Settings, messages: list[Message]) -> dict[str, str]:
    if settings.exclude_scans is None:
        return {}
    excluded, unmatched = read_excluded(settings.exclude_scans, [scan.stem for scan in stored])
    if not any(scan.rows for scan in stored if scan.stem not in excluded):
        raise InputError(f"{settings.exclude_scans} excludes every processed scan. Remove some of its rows.")
    if unmatched:
        text = f"{settings.exclude_scans.name} names {', '.join(unmatched)}, which matches no scan. Check the spelling."
        messages.append(Message("exclusion-unmatched", text))
    return excluded


def _unprocessed(root: Path, stored: list[StoredScan], settings: Settings) -> list[str]:
    """The dataset's scans of the chosen participants and sessions that left no record."""
    known = {scan.stem for scan in stored}
    known |= {stem_of(Path(source)) for scan in stored for source in scan.record.get("Sources", ())}
    wanted = {"sub": settings.participant_label, "ses": settings.session_label, "nuc": ("1H",)}
    paths = sorted(path for folder in ("sub-*", "sub-*/ses-*") for path in root.glob(f"{folder}/mrs/sub-*_svs.nii*"))
    return [
        stem_of(path)
        for path in paths
        if stem_of(path) not in known
        and all(not labels or entities_of(path).get(key, "1H") in labels for key, labels in wanted.items())
    ]


def _untested(statistics: pd.DataFrame, design: Design) -> list[Message]:
    refused = statistics[statistics.test.str.startswith("not tested")].drop_duplicates(["series", "term", "test"])
    messages = [Message("not-tested", f"{row.series}: {row.term} was {row.test}.") for row in refused.itertuples()]
    if design.group and not statistics.term.eq(design.group).any() and design.formula is None:
        text = f"{design.group} was not tested: that takes two levels, and more participants than the model has terms."
        messages.append(Message("not-tested", text))
    return messages


def _bundle(
    output: Path,
    tables: dict[str, pd.DataFrame],
    stored: list[StoredScan],
    design: dict[str, Any],
    messages: list[Message],
) -> Bundle:
    bundle = Bundle()
    shared = {
        "Messages": [message.as_record() for message in messages],
        **design,
        "GeneratedBy": SOFTWARE,
        "FormatVersion": FORMAT_VERSION,
    }
    for name, table in tables.items():
        ending = {
            "qc": "qc.json",
            "protocol": "qc.json",
            "exclusions": "qc.json",
            "timecourse": "timecourse.tsv",
            "duration": "timecourse.tsv",
        }.get(name, "metabolites.tsv")
        used = [scan for scan in stored if ending == "qc.json" or (scan.timecourse if "time" in ending else scan.rows)]
        sources = [bids_uri(scan.folder / f"{scan.stem}_{ending}", output, "") for scan in used]
        columns = {column: _meaning(column, EVERY_COLUMN) for column in table.columns}
        rows = none_for_missing(table).to_dict("records")
        bundle.add_table(output / f"group_{name}.tsv", columns, rows, shared | {"Sources": sources})
    return bundle


def _meaning(column: str, known: dict[str, Any]) -> dict[str, Any]:
    wide = re.fullmatch(r"(.+)_(lcm|peaks)_(.+)", column)
    if wide and wide[3] in known:
        return known[wide[3]] | {"Description": f"{wide[1]} by the {wide[2]} model. {known[wide[3]]['Description']}"}
    return known.get(column, {"Description": "As in the dataset's file names, participants.tsv or sessions.tsv."})


def _template_voxels(root: Path, stored: list[StoredScan]) -> dict[str, Array]:
    """Each scan's voxel in MNI space, where that is known or cheap to find."""
    voxels = {
        scan.stem: np.array(scan.record["VoxelInTemplate"]) for scan in stored if scan.record.get("VoxelInTemplate")
    }
    waiting = [
        s for s in stored if s.stem not in voxels and s.record.get("VoxelInAnatomy") and s.record.get("AdultHuman")
    ]
    for uri in list(dict.fromkeys(str(scan.record["Anatomy"]) for scan in waiting))[:MOST_REGISTRATIONS]:
        from bids_mrs.anatomy.registration import locate_template

        with contextlib.suppress(InputError):
            to_template = np.linalg.inv(locate_template(read_volume(root / uri.removeprefix("bids:raw:"))))
            voxels |= {
                s.stem: to_template @ np.array(s.record["VoxelInAnatomy"])
                for s in waiting
                if s.record["Anatomy"] == uri
            }
    return voxels
