"""Synthetic BIDS datasets and derivatives, for benchmarks and tests."""

import json
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import AXES_3T, acquisition_of, typical_scan
from bids_mrs.editing import MEGA_GABA, Scheme
from bids_mrs.io.atomic import table_text, write_bytes, write_json
from bids_mrs.io.nifti_mrs import mrs_bytes
from bids_mrs.io.raw_dataset import describe_dataset
from bids_mrs.io.text import read_table, to_number
from bids_mrs.records.rows import METABOLITE_COLUMNS
from bids_mrs.simulate.synthetic import Recipe
from bids_mrs.spectrum import Array, Axes

VOXEL = np.array([[30.0, 0, 0, 2], [0, 30, 0, -40], [0, 0, 30, 20], [0, 0, 0, 1]])


def write_fids(
    path: Path,
    fids: Array,
    sidecar: dict[str, Any],
    axes: Axes = AXES_3T,
    header: dict | None = None,
    voxel: Array | None = VOXEL,
) -> None:
    """`fids` is [transient, coil, point]."""
    write_bytes(path, mrs_bytes(fids.T, axes, voxel, {"dim_5": "DIM_COIL", "dim_6": "DIM_DYN"} | (header or {})))
    write_json(path.with_name(path.name.replace(".nii.gz", ".json")), sidecar)


def sidecar_for(scheme: Scheme) -> dict[str, Any]:
    return {"EchoTime": acquisition_of(scheme).echo_time_s, "RepetitionTime": 2.0}


def write_dataset(
    root: Path, subjects: int, scheme: Scheme = MEGA_GABA, recipe: Recipe | None = None, distinct: int = 1
) -> Path:
    """Subjects beyond the first `distinct` are hard links to those."""
    describe_dataset(root, "Synthetic")
    for number in range(subjects):
        label, original = (f"sub-{n + 1:04d}" for n in (number, number % distinct))
        folder = root / label / "mrs"
        if label == original:
            made = typical_scan(scheme, recipe or Recipe(), number)
            write_fids(folder / f"{label}_svs.nii.gz", made.fids, sidecar_for(scheme))
            write_fids(folder / f"{label}_mrsref.nii.gz", made.water, sidecar_for(scheme))
        else:
            folder.mkdir(parents=True)
            for path in (root / original / "mrs").iterdir():
                (folder / path.name.replace(original, label)).hardlink_to(path)
    return root


def clone_results(source: Path, root: Path, output: Path, scans: list[dict[str, Any]], spectra: bool = False) -> None:
    """A study made of one processed scan, `source` being its quality record.

    Each entry of `scans` has a `stem`, the participant's `traits`, and `factors` by metabolite. It may have
    changes to the `record`.
    """
    stem = source.name.removesuffix("_qc.json")
    rows = read_table(source.with_name(f"{stem}_metabolites.tsv"), ("metabolite",))
    record = json.loads(source.read_text())
    traits = {}
    for scan in scans:
        parts = scan["stem"].split("_")
        folder = output.joinpath(*(part for part in parts if part[:4] in ("sub-", "ses-")), "mrs")
        folder.mkdir(parents=True, exist_ok=True)
        traits[parts[0]] = {"participant_id": parts[0], **scan["traits"]}
        scaled = []
        for row in rows:
            factor = scan["factors"](row["metabolite"])
            measures = ("area_ratio_cr", "water_scaled", "molal", "alpha_corrected") + ("ratio_tcr",) * (
                row["metabolite"] != "tCr"
            )
            scaled.append(
                row | {name: factor * value for name in measures if (value := to_number(row[name])) is not None}
            )
        (folder / f"{scan['stem']}_metabolites.tsv").write_text(table_text(METABOLITE_COLUMNS, scaled))
        (folder / f"{scan['stem']}_qc.json").write_text(json.dumps(record | scan.get("record", {})))
        for path in source.parent.glob(f"{stem}_desc-[sdb]*_svs.nii.gz") if spectra else ():
            shutil.copy(path, folder / path.name.replace(stem, scan["stem"]))
    describe_dataset(root, "Synthetic")
    (root / "participants.tsv").write_text(table_text(next(iter(traits.values())), traits.values()))
