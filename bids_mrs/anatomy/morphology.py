"""Growing and shrinking masks by millimetres. Shifts of whole arrays are many times quicker than distance maps."""

import numpy as np

from bids_mrs.spectrum import Array

# A cube of this share of the radius, and an octahedron of the rest, add up to within 12% of a ball.
CUBE_SHARE = 0.36


def _spread(source: Array, target: Array, axis: int) -> None:
    """Whole arrays are shifted as flat ones, which is quickest. What wraps round at the two ends is then put back."""
    step, ends = source.strides[axis], (slice(None),) * axis + ([0, -1],)
    kept = target[ends] | source[(slice(None),) * axis + ([1, -2],)]
    target.ravel()[:-step] |= source.ravel()[step:]
    target.ravel()[step:] |= source.ravel()[:-step]
    target[ends] = kept


def grown(mask: Array, radius_mm: float, spacing_mm: Array) -> Array:
    steps = np.rint(radius_mm / spacing_mm).astype(int)
    cube_steps = np.rint(CUBE_SHARE * steps).astype(int)
    mask = mask.copy()
    for axis, count in enumerate(cube_steps):
        for _ in range(count):
            _spread(mask.copy(), mask, axis)
    for step in range((steps - cube_steps).max()):
        before = mask.copy()
        for axis in np.flatnonzero(steps - cube_steps > step).tolist():
            _spread(before, mask, axis)
    return mask


def shrunk(mask: Array, radius_mm: float, spacing_mm: Array) -> Array:
    return ~grown(~mask, radius_mm, spacing_mm)


def flooded(seed: Array, room: Array, reach_mm: float, spacing_mm: Array) -> Array:
    """What can be reached from `seed` without leaving `room`."""
    mask = np.ascontiguousarray(seed & room)
    for _ in range(round(reach_mm / spacing_mm.min())):
        before = mask.copy()
        for axis in range(3):
            _spread(before, mask, axis)
        mask &= room
    return mask
