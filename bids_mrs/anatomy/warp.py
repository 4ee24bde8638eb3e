"""Non-linear registration by demons with symmetric forces (Thirion 1998; Vercauteren 2009).

It finds the displacement u for which moving(x + u(x)) ≈ fixed(x). Both images share one isotropic grid.
"""

import numpy as np
from scipy import ndimage

from bids_mrs.anatomy.grids import smoothed, smoothers
from bids_mrs.anatomy.volume import Volume
from bids_mrs.spectrum import Array

STEP_VOXELS = 1.0  # the longest step of one round
FLUID_VOXELS, ELASTIC_VOXELS = 1.5, 0.6  # the SDs that smooth each step, and the whole field
FAINT_CONTRAST = 0.02  # of the template's white matter: smaller differences are noise


def demons(fixed: Volume, moving: Volume, start_mm: Array, rounds: int) -> Array:
    """The displacement in mm, shaped [3, the images' shape]."""
    spacing_mm, shape = np.float32(fixed.spacing_mm[0]), fixed.data.shape
    field, places = start_mm / spacing_mm, np.indices(shape, np.float32)
    fluid, elastic = (smoothers(shape, np.full(3, sd)) for sd in (FLUID_VOXELS, ELASTIC_VOXELS))
    for _ in range(rounds):
        warped = ndimage.map_coordinates(moving.data, places + field, order=1, mode="nearest")
        gap, slope = fixed.data - warped, np.array(np.gradient((fixed.data + warped) / 2))
        caution = (gap / (2 * STEP_VOXELS)) ** 2 + FAINT_CONTRAST**2
        step = slope * (gap / (np.sum(slope**2, axis=0) + caution))
        field = smoothed(field + smoothed(step, fluid), elastic)
    return field * spacing_mm


def displaced(volume: Volume, grid: Volume, field_mm: Array) -> Volume:
    """`volume` at each of the grid's places plus its displacement."""
    places = np.indices(grid.data.shape, np.float32) + field_mm / np.float32(grid.spacing_mm[0])
    to_volume = (np.linalg.inv(volume.affine) @ grid.affine).astype(np.float32)
    places = places * np.diag(to_volume)[:3, None, None, None] + to_volume[:3, 3, None, None, None]
    return Volume(ndimage.map_coordinates(volume.data, places, order=1), grid.affine)
