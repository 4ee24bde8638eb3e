"""Bringing together what was made of one head in different poses."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import ndimage

from bids_mrs.anatomy.grids import binned, blurred, resampled, thinned
from bids_mrs.anatomy.matching import match
from bids_mrs.anatomy.registration import capped, foreground, locate_template
from bids_mrs.anatomy.tissue import BY_INTENSITY, BY_T1W_INTENSITY, T1W_LEVELS, TissueMaps, compare_with_image
from bids_mrs.anatomy.volume import Volume, rms_movement_mm, transform
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

LEAST_MUTUAL_INFORMATION = 0.3  # in nats
VOXELS_ACROSS = 110  # about 2 mm in a human head
# For each level: the voxel size, the blur's SD, and the spacing of the points that are compared; in a human brain.
LEVELS_MM = ((4.0, 4.0, 8.0), (4.0, 1.5, 8.0), (2.0, 1.0, 6.0))
HUMAN_BRAIN_MM3 = 1.4e6
IN_BRAIN = 0.1  # on the scale of T1W_LEVELS
FEWEST_SLICES, FEWEST_POINTS = 16, 100
SAME_SIZE = 0.05
LEAST_MOVE_MM = 0.5
CLEAR_CONTRAST = 0.5  # the share of an image's variance that maps explain when they clearly are of that image
LEAST_GAIN = 0.03  # in that share, for a motion to be believed


def as_t1w(maps: TissueMaps) -> Volume:
    """What a stripped T1w of these tissues would look like."""
    if not all(one.same_grid(maps["GM"]) for one in maps.values()):
        return maps["WM"]
    first, *others = (level * maps[name].data for name, level in zip(BY_T1W_INTENSITY, T1W_LEVELS, strict=True))
    return Volume(sum(others, first), maps["GM"].affine)


def moved(maps: TissueMaps, motion: Array) -> TissueMaps:
    return {name: Volume(one.data, motion @ one.affine) for name, one in maps.items()}


def motion_of_maps(maps: TissueMaps, image: Volume) -> tuple[Array, float] | None:
    """The rigid motion that lays maps on a T1w or T2w, and its RMS in mm. None if none is called for."""
    model = as_t1w(maps)
    scale = float(np.cbrt(np.count_nonzero(model.data > IN_BRAIN) * model.voxel_mm3 / HUMAN_BRAIN_MM3))
    if scale == 0 or min(*model.data.shape, *image.data.shape) < FEWEST_SLICES:
        return None
    model, small = (binned(one, scale * LEVELS_MM[-1][0]) for one in (model, image))
    small = capped(small, small.data >= small.data.mean())
    before = compare_with_image(maps, image)[1]
    for start in _starts(model, small, is_far=before < CLEAR_CONTRAST):
        motion, distance_mm = _rigid_match(model, small, start, scale)
        order, after = compare_with_image(moved(maps, motion), image)
        is_clear = after > max(CLEAR_CONTRAST, before + LEAST_GAIN) and tuple(order) in BY_INTENSITY.values()
        if is_clear and distance_mm > LEAST_MOVE_MM * scale:
            return motion, distance_mm
    return None


def _starts(model: Volume, image: Volume, is_far: bool) -> Iterator[Array]:
    """Where they lie now; then, for a head that moved by centimetres, where the template is found in each."""
    yield np.eye(4)
    with suppress(InputError):
        if is_far:
            start = locate_template(image) @ np.linalg.inv(locate_template(model))
            left, sizes, right = np.linalg.svd(start[:3, :3])
            start[:3, :3] = left @ right
            if np.allclose(sizes, 1, atol=SAME_SIZE):  # maps that were normalised are larger
                yield start


def _rigid_match(model: Volume, image: Volume, motion: Array, scale: float) -> tuple[Array, float]:
    for voxel_mm, blur_mm, spacing_mm in scale * np.array(LEVELS_MM):
        sparse = thinned(model, spacing_mm)
        points = transform(sparse.affine, np.argwhere(sparse.data > IN_BRAIN))
        if len(points) < FEWEST_POINTS:
            return np.eye(4), 0.0
        expected, seen = (blurred(binned(one, voxel_mm), blur_mm) for one in (model, image))
        motion = match(points, expected.at(points), seen, motion, rigid=True)[0]
    return motion, rms_movement_mm(motion, points)


def register_sessions(fixed: Volume, moving: Volume) -> Array | None:
    """The rigid matrix from one image of a head to another, of any contrast; None if they do not come to agree."""
    from bids_mrs.anatomy.mutual_information import maximise_information

    if np.ptp(fixed.data) == 0 or np.ptp(moving.data) == 0:
        return None
    spacing_mm = float(np.max(np.array(moving.data.shape) * moving.spacing_mm)) / VOXELS_ACROSS
    fixed, moving = resampled(fixed, spacing_mm), resampled(moving, spacing_mm)
    head = ndimage.binary_dilation(foreground(fixed.data), iterations=3)
    centred = np.eye(4)
    centres = [transform(one.affine, np.array(ndimage.center_of_mass(foreground(one.data)))) for one in (fixed, moving)]
    centred[:3, 3] = centres[1] - centres[0]
    try:
        matrix, information = maximise_information(fixed, moving, head, centred)
    except RuntimeError:
        return None
    return matrix if information > LEAST_MUTUAL_INFORMATION else None
