"""The deep nuclei of one brain: the atlas, warped coarsely all over and then finely around them."""

import numpy as np

from bids_mrs.anatomy.atlas import DEEP_BOX_MM, SPACING_MM, atlas
from bids_mrs.anatomy.grids import binned, blurred, box_around, cropped, enlarged, onto
from bids_mrs.anatomy.volume import Volume
from bids_mrs.anatomy.warp import demons, displaced
from bids_mrs.spectrum import Array

TEMPLATE_LEVELS = (0.4, 0.65, 0.83)  # its CSF, GM and WM, found as a subject's are, from 0 to 1
ROUNDS = {8.0: 25, 4.0: 12}  # by voxel size in mm
FINE_ROUNDS = 12
NEAR_NUCLEI_MM = 5.0
QUANTILES = np.linspace(0.02, 0.98, 13)
CENTRAL = 0.8  # of that nearness


def find_nuclei(brain: Volume, levels: Array, from_template: Array) -> Volume:
    """The share of deep nuclei, in the mm of a stripped, flat T1w."""
    template = atlas().t1w
    subject = _like_template(brain, levels, from_template)
    middle, whole = binned(template, min(ROUNDS)), binned(subject, min(ROUNDS))
    grid = binned(whole, max(ROUNDS))
    field_mm = np.zeros((3, *grid.data.shape), np.float32)
    for voxel_mm, rounds in ROUNDS.items():
        fixed = binned(whole, voxel_mm)
        field_mm, grid = demons(fixed, binned(middle, voxel_mm), _finer(field_mm, grid, fixed), rounds), fixed

    box = box_around(template, np.eye(4), *DEEP_BOX_MM)
    deep = cropped(template, box)
    field_mm = demons(cropped(subject, box), deep, _finer(field_mm, grid, deep), FINE_ROUNDS)
    nuclei = displaced(atlas().nuclei, deep, field_mm)
    return Volume(nuclei.data, from_template @ nuclei.affine)


def _like_template(brain: Volume, levels: Array, from_template: Array) -> Volume:
    """The brain on the template's grid, and with its contrast.

    How bright the nuclei are depends on the sequence, the field and age. Demons would shrink bright ones to match,
    so around them the two histograms are made equal.
    """
    template, small = atlas().t1w, binned(brain, SPACING_MM)
    moved = onto(Volume(small.data, np.linalg.inv(from_template) @ small.affine), template.affine, template.data.shape)
    alike = np.interp(moved.data, [0, *levels, 2 * levels[2] - levels[1]], [0, *TEMPLATE_LEVELS, 1]).astype(np.float32)
    box = box_around(template, np.eye(4), *DEEP_BOX_MM)
    nearness = np.minimum(3 * blurred(cropped(atlas().nuclei, box), NEAR_NUCLEI_MM).data, 1)
    darkest = np.mean(TEMPLATE_LEVELS[:2])  # the ventricles' size must not count
    own, usual = (
        np.quantile(np.r_[darkest, data[box][(nearness > CENTRAL) & (data[box] > darkest)]], QUANTILES)
        for data in (alike, template.data)
    )
    matched = np.interp(alike[box], [0, darkest, *own, 1], [0, darkest, *usual, 1])
    alike[box] += nearness * (matched - alike[box])
    return Volume(alike, template.affine)


def _finer(field_mm: Array, coarse: Volume, fine: Volume) -> Array:
    return np.array([enlarged(Volume(part, coarse.affine), fine) for part in field_mm])
