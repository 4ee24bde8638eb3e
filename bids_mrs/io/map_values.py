"""Reading other tools' segmentations as shares of GM, WM and CSF."""

import re

import numpy as np

from bids_mrs.anatomy.tissue import BY_T1W_INTENSITY, TissueMaps
from bids_mrs.anatomy.volume import Volume
from bids_mrs.io.images import read_volume
from bids_mrs.io.text import column_numbers, read_table
from bids_mrs.io.tissue_maps import MapFiles
from bids_mrs.messages import InputError, Message

FREESURFER_OUTER_CSF, LEAST_OUTER_CSF = 24, 0.02  # the label, and its share of the brain if the sulci have it
FREESURFER_HALLMARKS = (2, 41, 4, 43, 10, 49)  # left and right white matter, ventricle and thalamus
# FreeSurfer's colour table. All cortical parcels are GM.
ASEG_LABELS = {
    "WM": (2, 7, 16, 28, 41, 46, 60, 77, 78, 79, 85, *range(251, 256)),
    "CSF": (4, 5, 14, 15, 24, 31, 43, 44, 63, 72),
    "GM": (3, *range(8, 14), 17, 18, 26, 42, *range(47, 55), 58, 80, *range(1000, 3000)),
}
# The BIDS specification's labels, for a dseg without a table of its own.
STANDARD_LABELS = {"GM": (1, 8, 9), "WM": (2, 10), "CSF": (3,)}
HIGHEST_STANDARD_LABEL = 11
TISSUE_NAMES = {
    "CSF": r"csf|cerebro.?spinal|ventricle",
    "WM": r"\bwm\b|white|brain.?stem",
    "GM": r"\b[cs]?gm\b|gr[ae]y|cortex",
}


def read_maps(source: MapFiles) -> tuple[TissueMaps, list[Message]]:
    """Shares from 0 to 1. Without a map of its own, CSF is what the other two leave."""
    if "labels" in source.files:
        return _from_labels(source)
    if "mixture" in source.files:
        return _from_mixture(read_volume(source.files["mixture"])), []
    text = "There is no CSF map, so CSF is what GM and WM leave of the brain."
    return _from_shares(source), [] if "CSF" in source.files else [Message("csf-inferred", text, "info")]


def _from_labels(source: MapFiles) -> tuple[TissueMaps, list[Message]]:
    labels = read_volume(source.files["labels"])
    values = np.rint(labels.data).astype(np.int32)
    table = _label_table(source, values)
    maps = {name: Volume(np.isin(values, table[name]).astype(np.float32), labels.affine) for name in BY_T1W_INTENSITY}
    outer_csf = np.count_nonzero(values == FREESURFER_OUTER_CSF)
    if table is ASEG_LABELS and outer_csf < LEAST_OUTER_CSF * np.count_nonzero(values):
        text = f"{source.name} leaves the CSF in sulci unlabelled, so that fraction is too low."
        return maps, [Message("aseg-csf", text)]
    return maps, []


def _from_mixture(image: Volume) -> TissueMaps:
    """CAT12's p0 image: 1 is CSF, 2 GM, 3 WM and 4 a lesion in WM. Values between are mixtures."""
    shares = (np.interp(image.data, range(4), pure).astype(np.float32) for pure in np.eye(4)[1:])
    return {name: Volume(data, image.affine) for name, data in zip(BY_T1W_INTENSITY, shares, strict=True)}


def _from_shares(source: MapFiles) -> TissueMaps:
    maps = {name: read_volume(source.files[name]) for name in BY_T1W_INTENSITY if name in source.files}
    largest = max(float(volume.data.max()) for volume in maps.values())
    if not 0 < largest <= 255.5:
        raise InputError(f"{source.files['GM']} does not hold probabilities")
    if largest > 1.5:
        maps = {name: Volume(v.data / (100 if largest <= 100.5 else 255), v.affine) for name, v in maps.items()}
    if "CSF" not in maps:
        if not maps["GM"].same_grid(maps["WM"]):
            raise InputError(f"{source.files['GM']} and its WM map lie on different grids")
        maps["CSF"] = Volume(_rest_of_brain(maps["GM"].data + maps["WM"].data, maps["GM"]), maps["GM"].affine)
    return maps


def _rest_of_brain(solid: np.ndarray, grid: Volume) -> np.ndarray:
    from scipy import ndimage

    size = tuple(int(n) for n in 2 * np.ceil(0.04 * np.cbrt(solid.sum() * grid.voxel_mm3) / grid.spacing_mm) + 1)
    brain = ndimage.binary_fill_holes(ndimage.grey_closing(solid > 0.05, size))
    return (np.clip(1 - solid, 0, 1) * brain).astype(np.float32)


def _label_table(source: MapFiles, values: np.ndarray) -> dict[str, tuple[int, ...]]:
    if "table" not in source.files:
        if source.kind != "dseg" or all(np.any(values == label) for label in FREESURFER_HALLMARKS):
            return ASEG_LABELS
        if values.max() > HIGHEST_STANDARD_LABEL:
            raise InputError(f"{source.files['labels']} has no dseg.tsv to say what its labels are")
        return STANDARD_LABELS
    rows = read_table(source.files["table"], ("index", "name"))
    table: dict[str, tuple[int, ...]] = dict.fromkeys(TISSUE_NAMES, ())
    for row, index in zip(rows, column_numbers(rows, "index", source.files["table"]), strict=True):
        words = f"{row['name']} {row.get('abbreviation') or ''}".lower().replace("_", " ")
        tissue = next((name for name, pattern in TISSUE_NAMES.items() if re.search(pattern, words)), None)
        if tissue and index is not None:
            table[tissue] += (int(index),)
    if not all(table.values()):
        raise InputError(f"{source.files['table']} does not name grey matter, white matter and CSF")
    return table
