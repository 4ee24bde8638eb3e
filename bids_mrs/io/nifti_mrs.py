"""NIfTI-MRS files. This is the one place where data are conjugated, on reading and on writing."""

import io
import json
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.io.atomic import plain
from bids_mrs.io.compression import DAMAGED, unzipped, zipped_image
from bids_mrs.io.text import decode, parse_json, require_file
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array, Axes

MOST_DATA_BYTES = 8 * 2**30
MOST_HEADER_BYTES = 16 * 2**20
POINT_LIMITS = (128, 2**17)
MOST_COILS = 256
MRS_EXTENSION = 44
UNLOCALISED_MM = 10_000.0
_CHUNK_BYTES = 2**22
_SECONDS = {0: 1.0, 8: 1.0, 16: 1e-3, 24: 1e-6}
_MILLIMETRES = {1: 1e3, 3: 1e-3}
_TRANSIENT_TAGS = ("DIM_DYN", "DIM_EDIT", "DIM_MEAS", "DIM_PHASE_CYCLE", "DIM_USER_", "DIM_INDIRECT_")
_DEFAULT_TAGS = ("DIM_COIL", "DIM_DYN", "DIM_INDIRECT_0")  # the standard's, for dimensions 5 to 7
_PAIRING_TAGS = ("DIM_METCYCLE", "DIM_ISIS")  # of two transients that make one
MOST_DEFLATION = 1032  # gzip cannot shrink anything by more


@dataclass(frozen=True)
class MrsFile:
    """A file's content, before its metadata are interpreted.

    Attributes
    ----------
    fids : [transient, coil, point], with the conditions of each cycle next to each other
    per_transient : the dimension headers, spread to one value for each transient
    edit_size : the length of DIM_EDIT, or 1
    paired_by : the tag of a dimension whose two transients make one; they lie next to each other
    sform : the second transform, where the header has both
    """

    fids: Array
    dwell_s: float
    affine: Array | None
    header: dict[str, Any]
    per_transient: dict[str, list[Any]]
    edit_size: int
    sform: Array | None = None
    paired_by: str | None = None


@contextmanager
def _opened(path: Path) -> Iterator[io.BufferedIOBase]:
    require_file(path)
    try:
        with path.open("rb") as raw:
            zipped = raw.read(2) == b"\x1f\x8b"
            raw.seek(0)
            yield unzipped(raw) if zipped else raw
    except DAMAGED as error:
        raise InputError(
            f"{path} is truncated or unreadable ({error}). Copy or convert it again.", "unreadable"
        ) from None


def read_mrs_file(path: Path) -> MrsFile:
    with _opened(path) as stream:
        nifti, header = _read_header(stream, path)
        shape = _checked_shape(nifti, path)
        claimed_bytes = int(nifti["vox_offset"]) + math.prod(shape) * nifti.get_data_dtype().itemsize
        require_room(path, claimed_bytes)
        tags = _tags(header, shape[4:], path)
        order = _transient_order(tags, shape[4:])
        try:
            fids = _read_rows(stream, nifti, shape[3], order.ravel()).reshape(*order.shape, shape[3])
        except MemoryError:
            if stream.seek(claimed_bytes) < claimed_bytes:  # seeking in a compressed file stops at its end
                raise EOFError("it holds less data than its header says") from None
            raise
        stream.read(1)  # reaching the end makes gzip check its checksum
    units = int(nifti["xyzt_units"])
    dwell_s = float(nifti["pixdim"][4]) * _SECONDS.get(units & 0x38, math.nan)
    if not 1e-6 <= dwell_s <= 0.01:
        raise InputError(
            f"{path} has a dwell time (pixdim[4]) of {dwell_s:g} s. Correct it, or its unit in xyzt_units."
        )
    edit_size = math.prod(size for tag, size in zip(tags, shape[4:], strict=True) if tag == "DIM_EDIT")
    per_transient = _per_transient(header, shape[4:], order[:, 0])
    qform, sform = (_voxel(nifti, form) for form in ("qform", "sform"))
    affine, second = (qform, sform) if nifti["qform_code"] else (sform, None)
    paired_by = next(
        (tag for tag, size in zip(tags, shape[4:], strict=True) if tag in _PAIRING_TAGS and size == 2), None
    )
    return MrsFile(_without_padding(fids), dwell_s, affine, header, per_transient, edit_size, second, paired_by)


def require_room(path: Path, claimed_bytes: int) -> None:
    """Refuse a file too small to hold what its header claims, before any memory is set aside for that."""
    with path.open("rb") as raw:
        most_bytes = path.stat().st_size * (MOST_DEFLATION if raw.read(2) == b"\x1f\x8b" else 1)
    if claimed_bytes > most_bytes:
        raise InputError(
            f"{path} is truncated: it is too small for the {claimed_bytes / 2**20:.3g} MiB that its header claims. "
            "Copy or convert it again.",
            "unreadable",
        )


def _read_header(stream: io.BufferedIOBase, path: Path) -> tuple[Any, dict[str, Any]]:
    start = stream.read(4)
    sizes = {struct.pack(order + "i", size): size for order in "<>" for size in (348, 540)}
    block = start + stream.read(sizes.get(start, 4) - 4)
    if len(block) != sizes.get(start):
        raise InputError(
            f"{path} is not a NIfTI file. If it is a placeholder, fetch it; else convert again.", "unreadable"
        )
    byte_order = "<" if start[0] else ">"
    nifti = (nib.Nifti1Header if len(block) == 348 else nib.Nifti2Header)(block, byte_order, check=False)
    if not len(block) <= nifti["vox_offset"] <= MOST_HEADER_BYTES:
        raise InputError(f"{path} has a header size outside the limit of {MOST_HEADER_BYTES >> 20} MiB.", "too-large")
    extensions, position = stream.read(int(nifti["vox_offset"]) - len(block)), 4
    while position + 8 <= len(extensions):
        size, code = struct.unpack_from(byte_order + "ii", extensions, position)
        if code == MRS_EXTENSION:
            return nifti, parse_json(decode(extensions[position + 8 : position + size]), f"The header of {path}")
        position += max(size, 8)
    return nifti, {}


def _checked_shape(nifti: Any, path: Path) -> tuple[int, ...]:
    shape = tuple(int(size) for size in nifti["dim"][1 : 1 + int(np.clip(nifti["dim"][0], 0, 7))])
    if int(nifti["datatype"]) not in (32, 1792) or len(shape) < 4 or min(shape) < 1:
        raise InputError(f"{path} does not hold complex FIDs along its fourth axis. Convert it with spec2nii.")
    if 8 * math.prod(shape) > MOST_DATA_BYTES:
        raise InputError(
            f"{path} claims the shape {shape}, past the limit of {MOST_DATA_BYTES >> 30} GiB.", "too-large"
        )
    if shape[:3] != (1, 1, 1):
        raise InputError(f"{path} holds {shape[:3]} voxels. Only single-voxel scans can be processed.")
    if not POINT_LIMITS[0] <= shape[3] <= POINT_LIMITS[1]:
        raise InputError(f"{path} has {shape[3]} points. The limits are {POINT_LIMITS[0]} and {POINT_LIMITS[1]}.")
    return shape


def _tags(header: dict[str, Any], sizes: tuple[int, ...], path: Path) -> list[str]:
    stated = [header.get(f"dim_{axis + 5}") for axis in range(len(sizes))]
    tags = [str(tag or default).upper() for tag, default in zip(stated, _DEFAULT_TAGS, strict=False)]
    if tags[:1] == ["DIM_COIL"] and not stated[0] and ("DIM_COIL" in stated or sizes[0] > MOST_COILS):
        tags[0] = "DIM_DYN"
    for axis, (tag, size) in enumerate(zip(tags, sizes, strict=True)):
        if size > 1 and not tag.startswith(("DIM_COIL", *_TRANSIENT_TAGS)) and not (tag in _PAIRING_TAGS and size == 2):
            raise InputError(f"{path}: dim_{axis + 5} is {tag}. Tag it DIM_COIL, DIM_DYN or DIM_EDIT in the header.")
    if math.prod(size for tag, size in zip(tags, sizes, strict=True) if tag == "DIM_COIL") > MOST_COILS:
        raise InputError(f"{path} has more than {MOST_COILS} coils. Check the header's dimension tags.", "too-large")
    return tags


def _transient_order(tags: list[str], sizes: tuple[int, ...]) -> Array:
    """The file's row for each [transient, coil]. A pair varies fastest, and then the conditions."""

    def pace(axis: int) -> tuple[int, int]:
        conditions = tags[axis] == "DIM_EDIT" or (tags[axis].startswith("DIM_USER") and sizes[axis] <= 4)
        return 3 if tags[axis] == "DIM_COIL" else 2 if tags[axis] in _PAIRING_TAGS else int(conditions), -axis

    rows = np.arange(math.prod(sizes)).reshape(sizes, order="F").transpose(sorted(range(len(sizes)), key=pace))
    return rows.reshape(-1, math.prod(s for tag, s in zip(tags, sizes, strict=True) if tag == "DIM_COIL"))


def _read_rows(stream: io.BufferedIOBase, nifti: Any, points: int, order: Array) -> Array:
    """Stream the FIDs straight to their places, so that a large file is in memory only once."""
    dtype = nifti.get_data_dtype()
    slope = float(nifti["scl_slope"])
    fids = np.empty((len(order), points), np.complex64)
    destination = np.argsort(order)
    step = max(_CHUNK_BYTES // (points * dtype.itemsize), 1)
    for first in range(0, len(order), step):
        places = destination[first : first + step]
        content = stream.read(len(places) * points * dtype.itemsize)
        if len(content) < len(places) * points * dtype.itemsize:
            raise EOFError("it holds less data than its header says")
        with np.errstate(over="ignore", invalid="ignore"):
            fids[places] = np.frombuffer(content, dtype).reshape(-1, points).conj()
    if math.isfinite(slope) and slope not in (0, 1):
        fids *= slope
    return fids


def _without_padding(fids: Array) -> Array:
    """Zero-filled points would pass for noise-free data."""
    if fids[:, :, -1].any():
        return fids
    filled = np.flatnonzero(fids.any(axis=(0, 1)))
    return fids[:, :, : filled[-1] + 1] if len(filled) and filled[-1] >= POINT_LIMITS[0] else fids


def _per_transient(header: dict[str, Any], sizes: tuple[int, ...], rows: Array) -> dict[str, list[Any]]:
    spread = {}
    for axis, size in enumerate(sizes):
        entries = header.get(f"dim_{axis + 5}_header")
        indices = np.unravel_index(rows, sizes, order="F")[axis]
        for key, values in entries.items() if isinstance(entries, dict) else ():
            if isinstance(values, dict) and all(isinstance(values.get(k), float | int) for k in ("start", "increment")):
                values = [values["start"] + index * values["increment"] for index in range(size)]
            if isinstance(values, list) and len(values) == size:
                spread[key] = [values[index] for index in indices]
    return spread


def _voxel(nifti: Any, form: str) -> Array | None:
    try:
        with np.errstate(all="ignore"):
            affine = getattr(nifti, f"get_{form}")() * bool(nifti[f"{form}_code"])
    except (ValueError, nib.spatialimages.HeaderDataError):
        return None
    affine[:3] *= _MILLIMETRES.get(int(nifti["xyzt_units"]) & 0x07, 1.0)
    if not np.isfinite(affine).all() or np.abs(affine).max() > UNLOCALISED_MM / 2 or abs(np.linalg.det(affine)) < 1e-6:
        return None
    return affine


def edit_dimension(scheme: Scheme) -> dict[str, Any]:
    """The header entries for data with a scheme's conditions along the fifth axis."""
    labels = {"EditCondition": scheme.conditions}
    return {"dim_5": "DIM_EDIT", "dim_5_header": labels} if len(scheme.conditions) > 1 else {}


def mrs_bytes(data: Array, axes: Axes, affine: Array | None, header: dict[str, Any]) -> bytes:
    """A compressed NIfTI-MRS file of `data`, shaped [point, ...]. The same input gives the same bytes."""
    affine = np.diag([UNLOCALISED_MM] * 3 + [1.0]) if affine is None else affine
    image = nib.Nifti2Image(data.conj().astype(np.complex64)[None, None, None], affine)
    image.set_qform(affine, code=1)
    image.set_sform(affine, code=1)
    image.header["pixdim"][4] = axes.dwell_s
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_intent("none", name="mrs_v0_9")
    content = {
        "SpectrometerFrequency": [float(axes.frequency_mhz)],
        "ResonantNucleus": ["1H"],
        **plain(header),
    }
    image.header.extensions.append(nib.nifti1.Nifti1Extension(MRS_EXTENSION, json.dumps(content).encode()))
    return zipped_image(image)
