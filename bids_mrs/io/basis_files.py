"""Basis sets on disk: reading users' own, and writing ours."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrs.editing import ALL_SCHEMES, Scheme
from bids_mrs.io import lcmodel
from bids_mrs.io.atomic import write_bytes, write_json, write_text
from bids_mrs.io.metabolite_names import known_name, with_qualifiers_dropped
from bids_mrs.io.names import is_nifti
from bids_mrs.io.nifti_mrs import edit_dimension, mrs_bytes, read_mrs_file
from bids_mrs.io.remembered import until_changed
from bids_mrs.io.text import first_of, read_json, require_file, to_number
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array, Axes, Basis, StoredSignal, to_spectrum

BASIS_FORMAT_VERSION = 1
LCMODEL_BAND_PPM = (0.2, 4.2)
LEAST_EXPORTED_SHARE = 0.04  # of a molecule's signal in the combination where that is largest
EXPORT_LINEWIDTH_HZ = 1.5
_PARTS = {part.lower(): part for s in ALL_SCHEMES.values() for part in (*s.conditions, *s.combinations)} | {
    "diff": "diff"
}


def basis_paths(path: Path) -> list[Path]:
    """The files of a basis. Of the formats in one folder, the one that says most is taken."""
    if not path.is_dir():
        require_file(path)
        return [path]
    files = sorted(file for file in path.iterdir() if not file.name.startswith("."))
    kinds = [[file for file in files if is_nifti(file)]]
    kinds += [[file for file in files if file.suffix.lower() == suffix] for suffix in (".basis", ".json", ".raw")]
    if not any(kinds):
        raise InputError(f"{path} holds no basis. Give NIfTI-MRS, .BASIS, .RAW or FSL-MRS .json files.", "bad-basis")
    return next(kind for kind in kinds if kind)


def read_basis_files(path: Path) -> list[StoredSignal]:
    signals = []
    for file in basis_paths(path):
        found = _read(file)
        sampling = [(s.dwell_s or 1e-3, s.frequency_mhz or 100.0) for s in found]
        plausible = all(1e-6 <= dwell_s <= 0.01 and 15 < mhz < 1300 for dwell_s, mhz in sampling)
        if (
            not found
            or not plausible
            or not all(s.name and len(s.fid) >= 64 and np.abs(s.fid).max() < 1e30 for s in found)
        ):
            raise InputError(f"{file} holds no usable basis signal. Export it again.", "bad-basis")
        signals += found
    names = with_qualifiers_dropped([signal.name for signal in signals])
    signals = [replace(signal, name=names[signal.name]) for signal in signals]
    keys = [(signal.name, signal.part) for signal in signals]
    if repeated := [name for name, part in keys if keys.count((name, part)) > 1]:
        raise InputError(
            f"{path} holds {repeated[0]} twice. Keep one basis in a folder, or name one file.", "bad-basis"
        )
    return signals


def _labelled(label: str) -> tuple[str, str | None]:
    """Split `GABA_ON` into the project's name for the metabolite and the part."""
    *head, last = re.split("[_-]", label)
    name, part = (label[: -len(last) - 1], _PARTS[last.lower()]) if head and last.lower() in _PARTS else (label, None)
    return known_name(name) or name[:40], part


@until_changed
def _read(file: Path) -> list[StoredSignal]:
    label = re.sub(r"\.(nii\.gz|\w+)$", "", file.name)
    suffix = file.suffix.lower()
    if suffix == ".basis":
        fids, dwell_s, mhz = lcmodel.read_basis(file)
        part = _labelled("_" + label)[1]
        return [StoredSignal(_labelled(n)[0], _labelled(n)[1] or part, fid, dwell_s, mhz) for n, fid in fids.items()]
    if suffix == ".raw":
        fid, dwell_s, mhz = lcmodel.read_raw(file)
        return [StoredSignal(*_labelled(label), fid, dwell_s, mhz)]
    if suffix == ".json":
        return _read_fsl(file, label)
    if not is_nifti(file):
        raise InputError(f"{file} is not a basis. Give NIfTI-MRS, .BASIS, .RAW or FSL-MRS .json files.", "bad-basis")
    content = read_mrs_file(file)
    if content.fids.shape[1] > 1:
        raise InputError(f"{file} has coil channels. Give the preprocessed spectrum of the phantom.", "bad-basis")
    mhz = to_number(first_of(content.header.get("SpectrometerFrequency")))
    name, part = _labelled(label)
    count = content.edit_size
    parts: list[str | None] = list({2: ["ON", "OFF"], 4: list("ABCD")}.get(count, [part]))
    stated = content.per_transient.get("EditCondition", [])[:count]
    parts = list(stated) if sorted(map(str, stated)) == sorted(map(str, parts)) else parts
    fids_by_part = content.fids.reshape(-1, count, content.fids.shape[-1]).mean(axis=0).astype(complex)
    return [StoredSignal(name, p, fid, content.dwell_s, mhz) for p, fid in zip(parts, fids_by_part, strict=False)]


def _read_fsl(file: Path, label: str) -> list[StoredSignal]:
    try:
        entry = read_json(file)["basis"]
        fid = np.array(entry["basis_re"], float).ravel() + 1j * np.array(entry["basis_im"], float).ravel()
        return [StoredSignal(*_labelled(label), fid, float(entry["basis_dwell"]), float(entry["basis_centre"]))]
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{file} is not an FSL-MRS basis file ({error}). Export it again.", "bad-basis") from None


def write_basis(folder: Path, fids: dict[str, Array], axes: Axes, scheme: Scheme, provenance: dict[str, Any]) -> None:
    """One NIfTI-MRS file for each signal, from its FIDs as [condition, point]."""
    for name, conditions in fids.items():
        write_bytes(folder / f"{name}.nii.gz", mrs_bytes(np.squeeze(conditions.T), axes, None, edit_dimension(scheme)))
        write_json(folder / f"{name}.json", {"FormatVersion": BASIS_FORMAT_VERSION, **provenance})


def export_lcmodel(folder: Path, basis: Basis) -> None:
    """One .BASIS file for each combination. LCModel needs lines of some width."""
    decay = np.exp(-np.pi * EXPORT_LINEWIDTH_HZ * basis.axes.time_s)
    band = basis.axes.band(*LCMODEL_BAND_PPM)
    sizes = {key: np.linalg.norm(to_spectrum(fids * decay)[:, band], axis=1) for key, fids in basis.signals.items()}
    largest = np.max(list(sizes.values()), axis=0)
    for key, fids in basis.signals.items():
        # LCModel scales each signal freely, so it gives huge amplitudes to water and to what editing cancels.
        kept = (sizes[key] > LEAST_EXPORTED_SHARE * largest) & (np.array(basis.names) != "H2O")
        signals = {name: fid * decay for name, fid, is_kept in zip(basis.names, fids, kept, strict=True) if is_kept}
        echo_ms, sequence = 1e3 * basis.provenance["EchoTime"], basis.provenance["Localisation"]
        write_text(
            folder / f"{key}.BASIS",
            lcmodel.basis_text(signals, basis.axes, EXPORT_LINEWIDTH_HZ, echo_ms, sequence),
        )
