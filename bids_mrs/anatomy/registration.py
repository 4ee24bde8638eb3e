"""Finding the template's brain in a T1w: a search of the whole image, then affine registration from coarse to fine."""

from functools import cache

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from bids_mrs.anatomy.atlas import template
from bids_mrs.anatomy.grids import binned, blurred, onto, thinned
from bids_mrs.anatomy.matching import match
from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

LEAST_TEMPLATE_CORRELATION = 0.45
EXTENT_MM, COARSEST_MM = (90, 600), 4.5
SEARCH_MM = 7.0
PITCHES_DEG = (-30, -15, 0, 15, 30)  # heads nod far more than they turn or tilt
USUAL_SIZE = 0.92  # the template is larger than most brains
PLAUSIBLE_SIZES = (0.62, 1.25)
STARTS = 3
AIR, LEAST_BRAIN_MM3 = 0.1, 6e5  # the first is a share of the foreground's brightness
# For each level: the voxel size, the blur's SD, and the spacing of the points that are compared.
COARSE_MM, MIDDLE_MM, FINE_MM = (4.0, 3.0, 10.0), (4.0, 1.5, 6.0), (2.0, 1.2, 6.0)
BRIGHTEST = 0.9  # a quantile of the head: scalp fat is capped at about the level of white matter
SEARCH_MARGIN, LEAST_SEARCH_POINTS = 3, 32  # in steps; the brain may be cut off a little
LEAST_SPREAD = 0.05  # of the largest: air has none, and would match anything


def foreground(data: Array) -> Array:
    return data > 0.5 * data[data >= data.mean()].mean()


def capped(image: Volume, is_head: Array) -> Volume:
    return Volume(np.clip(image.data, 0, np.quantile(image.data[is_head], BRIGHTEST)), image.affine)


def locate_template(t1w: Volume) -> Array:
    """The affine matrix from template mm to the image's mm. An image that is no adult's T1w is an error."""
    extent_mm = np.array(t1w.data.shape) * t1w.spacing_mm
    if extent_mm.min() < EXTENT_MM[0] or extent_mm.max() > EXTENT_MM[1] or t1w.spacing_mm.max() > COARSEST_MM:
        raise InputError("it does not show a whole human brain at 4 mm or finer")
    head = binned(t1w, FINE_MM[0])
    is_head = foreground(head.data) if np.ptp(head.data) else np.zeros(head.data.shape, bool)
    if not is_head.any():
        raise InputError("no head was found in it")
    if np.count_nonzero(head.data > AIR * head.data[is_head].mean()) * head.voxel_mm3 < LEAST_BRAIN_MM3:
        raise InputError("what it shows is smaller than an adult's brain")
    head = capped(head, is_head)

    coarse = _level(head, *COARSE_MM)
    rough = [match(*coarse, start) for start in _search(coarse[2])]
    matrix, likeness = max(rough, key=lambda found: found[1] * _is_plausible(found[0]))
    for level in (MIDDLE_MM, FINE_MM):
        if _is_plausible(matrix):
            matrix, likeness = match(*_level(head, *level), matrix)
    if not (likeness >= LEAST_TEMPLATE_CORRELATION and _is_plausible(matrix)):
        raise InputError(
            f"it does not look like a T1w of an adult brain (correlation {likeness:.2f} with the template)"
        )
    return matrix


def _is_plausible(matrix: Array) -> bool:
    sizes = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    return bool(PLAUSIBLE_SIZES[0] < sizes.min() and sizes.max() < PLAUSIBLE_SIZES[1])


@cache
def _with_rim() -> Volume:
    """The brain and the dark band of fluid and bone around it, which whole and stripped heads share."""
    brain = template()[1]
    return Volume(ndimage.binary_dilation(brain.data > 0).astype(np.float32), brain.affine)


def _level(head: Volume, voxel_mm: float, blur_mm: float, spacing_mm: float) -> tuple[Array, Array, Volume]:
    """The template's points and values, and the head, equally blurred."""
    rim = thinned(_with_rim(), spacing_mm)
    points = transform(rim.affine, np.argwhere(rim.data))
    return (
        points,
        blurred(binned(template()[0], voxel_mm), blur_mm).at(points),
        blurred(binned(head, voxel_mm), blur_mm),
    )


def _search(head: Volume) -> list[Array]:
    """The best few poses, by the correlation under the template's mask at every shift at once (Padfield 2012)."""
    corners = head.corners_mm
    grid = np.diag([SEARCH_MM] * 3 + [1.0])
    grid[:3, 3] = corners.min(axis=0) - SEARCH_MARGIN * SEARCH_MM
    sides = (np.ptp(corners, axis=0) / SEARCH_MM).astype(int) + 2 * SEARCH_MARGIN + 1
    shape = tuple(fft.next_fast_len(max(side, LEAST_SEARCH_POINTS), True) for side in sides)
    image = onto(head, grid, shape).data.astype(float)
    sums, squares = fft.rfftn(image), fft.rfftn(image**2)
    brain, rim = blurred(binned(template()[0], COARSE_MM[0]), COARSE_MM[1]), _with_rim()
    middle = transform(grid, np.array(shape) / 2)
    centre = transform(rim.affine, np.argwhere(thinned(rim, SEARCH_MM).data).mean(axis=0) * round(SEARCH_MM / 2))
    poses = []
    for pitch_deg in PITCHES_DEG:
        pose = np.eye(4)
        pose[:3, :3] = USUAL_SIZE * Rotation.from_euler("x", pitch_deg, degrees=True).as_matrix()
        pose[:3, 3] = middle - pose[:3, :3] @ centre
        values, share = (onto(Volume(one.data, pose @ one.affine), grid, shape).data for one in (brain, rim))
        mask = share > 0.5
        pattern = mask * (values - values[mask].mean())
        window, kernel = fft.rfftn(mask.astype(float)).conj(), fft.rfftn(pattern).conj()
        spread = fft.irfftn(squares * window, shape) - fft.irfftn(sums * window, shape) ** 2 / mask.sum()
        spread = np.maximum(spread, LEAST_SPREAD * spread.max())
        correlation = fft.irfftn(sums * kernel, shape) / np.sqrt(spread * np.sum(pattern**2))
        shift = np.array(np.unravel_index(np.argmax(correlation), shape))
        pose[:3, 3] += SEARCH_MM * ((shift + np.array(shape) // 2) % shape - np.array(shape) // 2)
        poses.append((correlation.max(), pose))
    return [pose for _, pose in sorted(poses, key=lambda found: -found[0])[:STARTS]]
