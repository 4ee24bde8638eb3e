"""Moving images between grids."""

import itertools

import numpy as np
from scipy import ndimage

from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.spectrum import Array

Shape = tuple[int, ...]
ANTI_ALIASING_VOXELS = 0.4
BLUR_REACH_SD = 2.5


def onto(volume: Volume, affine: Array, shape: Shape) -> Volume:
    """By linear interpolation; 0 outside the image."""
    matrix = np.linalg.inv(volume.affine) @ affine
    return Volume(ndimage.affine_transform(volume.data, matrix, output_shape=shape, order=1, output=np.float32), affine)


def resampled(volume: Volume, spacing_mm: float) -> Volume:
    """The image along the scanner's axes, at a new spacing."""
    corners = volume.corners_mm
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = corners.min(axis=0)
    shape = tuple(np.ceil(np.ptp(corners, axis=0) / spacing_mm).astype(int) + 1)
    sigma = ANTI_ALIASING_VOXELS * np.sqrt(np.clip((spacing_mm / volume.spacing_mm) ** 2 - 1, 0, None))
    return onto(Volume(ndimage.gaussian_filter(volume.data, sigma), volume.affine), affine, shape)


def blurred(volume: Volume, sigma_mm: float) -> Volume:
    return Volume(
        ndimage.gaussian_filter(volume.data, sigma_mm / volume.spacing_mm, truncate=BLUR_REACH_SD), volume.affine
    )


def smoothers(shape: Shape, sd_voxels: Array) -> list[Array]:
    """A Gaussian filter for each axis, as a matrix: on small grids, products are quicker than filters."""
    pairs = zip(shape, sd_voxels, strict=True)
    return [ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sd, mode="nearest") for size, sd in pairs]


def smoothed(images: Array, matrices: list[Array]) -> Array:
    """`images` is shaped [image, x, y, z]."""
    for matrix in matrices:
        images = np.tensordot(images, matrix, (1, 0))
    return images


def steps_for(volume: Volume, spacing_mm: float) -> Array:
    """The whole numbers of voxels that come nearest to a spacing."""
    return np.maximum(np.rint(spacing_mm / volume.spacing_mm), 1).astype(int)


def binned(volume: Volume, spacing_mm: float) -> Volume:
    """Means of blocks of voxels, at about the given spacing."""
    steps, data = steps_for(volume, spacing_mm), volume.data
    # The axis that is slowest in memory goes first, as that reads the large array in order.
    for axis in np.argsort(data.strides)[::-1]:
        step, lead = steps[axis], (slice(None),) * axis
        end = data.shape[axis] // step * step
        parts = [data[(*lead, slice(start, end, step))] for start in range(step)]
        data = sum(parts[1:], parts[0].astype(np.float32))
    placement = np.diag([*steps, 1.0])
    placement[:3, 3] = (steps - 1) / 2
    return Volume(data / np.float32(steps.prod()), volume.affine @ placement)


def thinned(volume: Volume, spacing_mm: float) -> Volume:
    """Single voxels at about the given spacing. Unlike means of blocks, they mix no more tissues than the image."""
    steps = steps_for(volume, spacing_mm)
    return Volume(volume.data[tuple(slice(None, None, step) for step in steps)], volume.affine @ np.diag([*steps, 1]))


def enlarged(coarse: Volume, fine: Volume) -> Array:
    """Linear interpolation between grids whose axes run alike. One product for each axis does it quickly."""
    to_coarse, data = np.linalg.inv(coarse.affine) @ fine.affine, coarse.data.astype(np.float32)
    for axis in range(3):
        places = to_coarse[axis, axis] * np.arange(fine.data.shape[axis]) + to_coarse[axis, 3]
        nodes = np.arange(coarse.data.shape[axis])
        weights = np.maximum(1 - np.abs(np.clip(places, 0, nodes[-1]) - nodes[:, None]), 0)
        data = np.tensordot(data, weights.astype(np.float32), (0, 0))
    return data


def box_around(volume: Volume, to_world: Array, low: Array, high: Array) -> tuple[slice, ...]:
    """The part of an image that holds a box, whose corners `to_world` takes to the image's mm."""
    corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
    indices = transform(np.linalg.inv(volume.affine) @ to_world, corners)
    starts = np.clip(np.floor(indices.min(axis=0)), 0, volume.data.shape).astype(int)
    stops = np.clip(np.ceil(indices.max(axis=0)) + 1, 0, volume.data.shape).astype(int)
    return tuple(map(slice, starts, stops))


def cropped(volume: Volume, box: tuple[slice, ...]) -> Volume:
    affine = volume.affine.copy()
    affine[:3, 3] = transform(volume.affine, np.array([side.start for side in box]))
    return Volume(volume.data[box], affine)


def box_of(mask: Array, margin: int = 0) -> tuple[slice, ...]:
    filled = [np.flatnonzero(mask.any(axis=tuple({0, 1, 2} - {axis}))) for axis in range(3)]
    return tuple(slice(max(places[0] - margin, 0), places[-1] + margin + 1) for places in filled)
