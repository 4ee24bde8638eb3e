"""Macromolecule bases that are learnt from a study's own scans."""

import re
from pathlib import Path

import numpy as np

from bids_mrs.editing import scheme_named
from bids_mrs.fit.learning import learn_macromolecules
from bids_mrs.group.tables import Study
from bids_mrs.io.basis_files import write_basis
from bids_mrs.io.study import StoredScan
from bids_mrs.messages import Message
from bids_mrs.spectrum import resample

FEWEST_TO_LEARN_FROM = 3


def learn_from_cohort(study: Study, stored: list[StoredScan], output: Path) -> list[Message]:
    """A macromolecule basis for each GABA-edited series, which --basis can take."""
    messages = []
    for series, scans in study.scans[study.scans.status.isin(("pass", "warn"))].groupby("series"):
        members = [stored[index] for index in scans.index]
        backgrounds = [found for scan in members if (found := scan.spectrum("background"))]
        if len(backgrounds) < FEWEST_TO_LEARN_FROM:
            text = (
                f"{series}: learning macromolecules needs {FEWEST_TO_LEARN_FROM} GABA+-edited scans with the lcm model."
            )
            messages.append(Message("not-learnt", text, "warn" if backgrounds else "info"))
            continue
        axes, scheme = backgrounds[0][1], scheme_named(members[0].record["SchemeName"])
        mean = np.mean([resample(fid, own, axes) for fid, own in backgrounds], axis=0)
        learnt = learn_macromolecules(mean, axes, float(scans.LinewidthHz.median()))
        folder = output / "group_macromolecules" / "-".join(re.findall(r"[a-z0-9]+", str(series).lower()))
        fids = {name: np.outer(scheme.combinations["diffGABA"], fid) for name, fid in learnt.items()}
        write_basis(folder, fids, axes, scheme, {"Source": "learnt", "Series": series, "Scans": len(backgrounds)})
        messages.append(
            Message(
                "learnt",
                f"{series}: use the learnt macromolecules with --basis {folder.relative_to(output)}",
                "info",
            )
        )
    return messages
