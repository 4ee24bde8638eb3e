"""Voxels that lie elsewhere in the brain than the rest of their series."""

import numpy as np
import pandas as pd

from bids_mrs.messages import Message
from bids_mrs.records.fields import used_in
from bids_mrs.records.group_rows import ScanRow
from bids_mrs.spectrum import Array

CENTRE_COLUMNS = list(used_in(ScanRow, "centre"))
FEWEST_TO_COMPARE = 3
MIDLINE_MM = 8.0  # a centre this near it has no side
# Voxels that are placed by hand scatter by a few mm. Half the usual edge away, one shares little with the rest.
LEAST_FAR_MM, FAR_MEDIANS = 15.0, 3.5


def place_in_series(scans: pd.DataFrame, voxels: dict[str, Array]) -> list[Message]:
    """Add each voxel's centre to `scans`, and `misplaced`. `voxels` holds affines in MNI space, by scan."""
    scans[CENTRE_COLUMNS] = [voxels[stem][:3, 3].round(1) if stem in voxels else [np.nan] * 3 for stem in scans.scan]
    scans["misplaced"] = None
    messages = []
    for series, own in scans.dropna(subset=CENTRE_COLUMNS).groupby("series"):
        if len(own) < FEWEST_TO_COMPARE:
            continue
        centres = own[CENTRE_COLUMNS].to_numpy(float)
        sides = np.sign(centres[:, 0]) * (np.abs(centres[:, 0]) > MIDLINE_MM)
        usual_side = (np.sign(sides.sum()) or sides[0]) if np.mean(sides != 0) > 0.5 else 0
        is_mirrored = sides * usual_side < 0
        centres[is_mirrored, 0] *= -1
        distances_mm = np.linalg.norm(centres - np.median(centres, axis=0), axis=1)
        is_far = distances_mm > max(LEAST_FAR_MM, FAR_MEDIANS * np.median(distances_mm))
        scans.loc[own.index, "misplaced"] = is_mirrored | is_far
        if is_mirrored.any():
            text = f"{series}: the voxel is in the other hemisphere in {', '.join(own.scan[is_mirrored])}."
            messages.append(Message("voxel-other-side", f"{text} Check the side, and the images' orientation."))
        if is_far.any():
            far = ", ".join(
                f"{stem} ({mm:.0f} mm)" for stem, mm in zip(own.scan[is_far], distances_mm[is_far], strict=True)
            )
            messages.append(Message("voxel-far", f"{series}: the voxel is far from the others in {far}."))
    return messages
