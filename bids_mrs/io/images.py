"""Anatomical images on disk."""

import math
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_mrs.anatomy.volume import SHARE_STEPS, Volume
from bids_mrs.io.compression import DAMAGED, unzipped, zipped_image
from bids_mrs.io.nifti_mrs import require_room
from bids_mrs.io.text import require_file
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

MOST_VOXELS = 2**29
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}


def read_volume(path: Path) -> Volume:
    """The first volume of a NIfTI or FreeSurfer image."""
    require_file(path)
    try:
        image: Any = nib.load(path)
        if math.prod(map(int, image.shape)) > MOST_VOXELS:
            raise InputError(
                f"{path} claims the shape {image.shape}, past the limit of {MOST_VOXELS} voxels.", "too-large"
            )
        require_room(path, math.prod(map(int, image.shape)) * image.get_data_dtype().itemsize)
        data = _values(image, path)
        data = data.reshape(*data.shape[:3], -1, order="F")[..., 0]
        if not np.isfinite(data.sum()):
            data = np.nan_to_num(data, posinf=0, neginf=0)
        affine = image.affine.copy()
        if isinstance(image, nib.Nifti1Image):
            affine[:3] *= _MILLIMETRES.get(image.header.get_xyzt_units()[0], 1.0)
        if data.ndim != 3 or not abs(np.linalg.det(affine)) > 0:
            raise ValueError("it is not a 3-D image with a position")
    except InputError:
        raise
    except (
        *DAMAGED,
        ValueError,
        KeyError,
        TypeError,
        nib.filebasedimages.ImageFileError,
        nib.spatialimages.HeaderDataError,
    ) as error:
        raise InputError(f"{path} cannot be read ({error}). Copy or convert it again.", "unreadable") from None
    return Volume(data, affine)


def _values(image: Any, path: Path) -> Array:
    if path.suffix != ".gz":
        return np.asarray(image.dataobj).astype(np.float32)
    with path.open("rb") as raw, unzipped(raw) as stream:
        return np.asarray(type(image).from_stream(stream).dataobj, np.float32)


def volume_bytes(volume: Volume, scale: float | None = None) -> bytes:
    """A compressed NIfTI file with nothing in its header but the geometry."""
    image = nib.Nifti1Image(volume.data, volume.affine)
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(scale, None if scale is None else 0)
    image.set_qform(volume.affine, code=1)
    image.set_sform(volume.affine, code=1)
    return zipped_image(image)


def shares_bytes(volume: Volume) -> bytes:
    """Of shares that are whole steps already."""
    steps = np.multiply(volume.data, SHARE_STEPS, out=np.empty_like(volume.data, np.uint8), casting="unsafe")
    return volume_bytes(Volume(steps, volume.affine), 1 / SHARE_STEPS)
