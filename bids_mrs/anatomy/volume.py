"""Images in scanner space, and the spectroscopy voxel within them."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from bids_mrs.spectrum import Array

SUBDIVISIONS = 2
SHARE_STEPS = 128  # shares are stored in single bytes; a power of two makes that exact
SAME_GRID_MM = 0.01  # headers round their affines


@dataclass(frozen=True)
class Volume:
    """A 3-D image. `affine` takes indices to mm, with x to the right, y forward and z up."""

    data: Array
    affine: Array

    @property
    def spacing_mm(self) -> Array:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_mm3(self) -> float:
        return float(abs(np.linalg.det(self.affine[:3, :3])))

    @property
    def corners_mm(self) -> Array:
        """The centres of the eight corner voxels."""
        return transform(self.affine, np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(self.data.shape) - 1))

    def same_grid(self, other: "Volume") -> bool:
        return self.data.shape == other.data.shape and np.allclose(self.affine, other.affine, atol=SAME_GRID_MM)

    def at(self, points_mm: Array, order: int = 1) -> Array:
        """Values at points shaped [..., 3]; 0 outside the image."""
        indices = transform(np.linalg.inv(self.affine), points_mm)
        return map_coordinates(self.data, np.moveaxis(indices, -1, 0), order=order, output=np.float32)


def transform(affine: Array, points: Array) -> Array:
    return (points.reshape(-1, 3) @ affine[:3, :3].T + affine[:3, 3]).reshape(points.shape)


def rms_movement_mm(motion: Array, points: Array) -> float:
    return float(np.sqrt(3 * np.mean((transform(motion, points) - points) ** 2)))


def voxel_mask(voxel: Array, grid: Volume) -> tuple[tuple[slice, ...], Array]:
    """The share of each image voxel that lies in the spectroscopy voxel, within the box that bounds it."""
    to_cube = np.linalg.inv(voxel) @ grid.affine
    corners = transform(np.linalg.inv(to_cube), np.array(list(itertools.product((-0.5, 0.5), repeat=3))))
    low = np.clip(np.floor(corners.min(axis=0)) - 1, 0, grid.data.shape).astype(int)
    high = np.clip(np.ceil(corners.max(axis=0)) + 2, 0, grid.data.shape).astype(int)
    box = tuple(slice(start, stop) for start, stop in zip(low, high, strict=True))
    centres = np.moveaxis(transform(to_cube, np.moveaxis(np.mgrid[box], 0, -1)), -1, 0).astype(np.float32)
    # Across each face a sub-voxel's share falls linearly, which is exact where the axes line up.
    ramp = np.linalg.norm(to_cube[:3, :3], axis=1) / SUBDIVISIONS
    steps = (np.arange(SUBDIVISIONS) + 0.5) / SUBDIVISIONS - 0.5
    mask = np.zeros(centres.shape[1:], np.float32)
    for step in itertools.product(steps, repeat=3):
        sides = zip(centres, to_cube[:3, :3] @ step, ramp, strict=True)
        mask += np.prod([np.clip(0.5 + (0.5 - np.abs(c + float(o))) / float(r), 0, 1) for c, o, r in sides], axis=0)
    return box, mask / SUBDIVISIONS**3


def full_mask(voxel: Array, grid: Volume) -> Volume:
    box, shares = voxel_mask(voxel, grid)
    data = np.zeros(grid.data.shape, np.float32, order="F")
    data[box] = shares
    return Volume(data, grid.affine)
