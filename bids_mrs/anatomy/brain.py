"""Parting the brain from skull and scalp."""

import numpy as np

from bids_mrs.anatomy.morphology import flooded, grown, shrunk
from bids_mrs.anatomy.volume import Volume
from bids_mrs.spectrum import Array

BRIDGE_MM = 3.0  # links from brain to scalp are thinner than twice this
SULCUS_MM = 7.0
RIM_MM = 1.0
# Depths below the template's surface. No brain lies beyond the first; tissue below the second is brain; and all
# below the third is inside the skull, large ventricles too.
OUTERMOST_MM, SURE_TISSUE_MM, SURE_INSIDE_MM = -8.0, 10.0, 14.0
DARKEST_TISSUE = 0.4  # of the way from CSF to GM
BRIGHTEST_TISSUE = 1.4  # of the step from GM to WM, above WM; fat and arteries are brighter


def extract_brain(flat: Volume, levels: Array, depth_mm: Array) -> Array:
    """Keep what is as bright as brain and thickly joined to the template's core, then close the sulci."""
    (fluid, grey, white), spacing_mm = levels.tolist(), flat.spacing_mm
    smooth = lightly_smoothed(flat.data)
    tissue = smooth > fluid + DARKEST_TISSUE * (grey - fluid)
    tissue &= smooth < white + BRIGHTEST_TISSUE * (white - grey)
    tissue &= depth_mm > OUTERMOST_MM
    sure = tissue & (depth_mm > SURE_TISSUE_MM)
    thick = shrunk(tissue, BRIDGE_MM, spacing_mm) | sure
    core = flooded(sure, thick, SURE_TISSUE_MM - OUTERMOST_MM, spacing_mm)
    cortex = tissue & grown(core, BRIDGE_MM + RIM_MM, spacing_mm)
    margin = int(np.ceil(SULCUS_MM / spacing_mm.min()))  # the mask must not stick to the image's sides
    inner = (slice(margin, -margin),) * 3
    closed = grown(np.pad(cortex, margin), SULCUS_MM, spacing_mm)
    closed[inner] |= depth_mm > SURE_INSIDE_MM - SULCUS_MM
    return shrunk(closed, SULCUS_MM - RIM_MM, spacing_mm)[inner]


def lightly_smoothed(data: Array) -> Array:
    """Each voxel with its six neighbours, so that noise makes no holes."""
    total = 2 * data
    for axis in range(3):
        lower, upper = ((slice(None),) * axis + (side,) for side in (slice(None, -1), slice(1, None)))
        total[lower] += data[upper]
        total[upper] += data[lower]
    total /= 8
    return total
