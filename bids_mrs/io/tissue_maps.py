"""Finding and reading other tools' segmentations."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mrs.anatomy.tissue import BY_T1W_INTENSITY, TissueMaps
from bids_mrs.anatomy.volume import Volume
from bids_mrs.io.images import read_volume
from bids_mrs.io.names import entities_of, inherited, is_nifti
from bids_mrs.io.text import column_numbers, read_table
from bids_mrs.messages import InputError, Message

NATIVE_SPACES = ("T1w", "orig", "native", "anat", "individual", "fsnative", "scanner")
# In order of preference. The group in each pattern tells a map's tissue, by the key beside it.
KINDS = {
    "probseg": (r"_label-(GM|WM|CSF)(?=(?:_[^_]+)*_probseg\.)", {"GM": "GM", "WM": "WM", "CSF": "CSF"}),
    "FAST": (r"_pve_([012])(?=\.)", {"0": "CSF", "1": "GM", "2": "WM"}),
    "SPM": (r"^c([123])", {"1": "GM", "2": "WM", "3": "CSF"}),
    "dseg": (r"(?<!aseg)_(dseg)(?=\.)", {"DSEG": "labels"}),
    "aseg": (r"(?:^|_desc-(?:aparc)?|_)(aseg)(?=(?:_dseg)?\.)", {"ASEG": "labels"}),
}
# FreeSurfer's colour table. All cortical parcels are GM.
ASEG_LABELS = {
    "WM": (2, 7, 16, 28, 41, 46, 60, 77, 78, 79, 85, *range(251, 256)),
    "CSF": (4, 5, 14, 15, 24, 31, 43, 44, 63, 72),
    "GM": (
        3,
        8,
        9,
        10,
        11,
        12,
        13,
        17,
        18,
        26,
        42,
        47,
        48,
        49,
        50,
        51,
        52,
        53,
        54,
        58,
        80,
        *range(1000, 3000),
    ),
}
# The BIDS specification's labels, for a dseg without a table of its own.
STANDARD_LABELS = {"GM": (1, 8, 9), "WM": (2, 10), "CSF": (3,)}
TISSUE_NAMES = {
    "CSF": r"csf|cerebro.?spinal|ventricle",
    "WM": r"\bwm\b|white|brain.?stem",
    "GM": r"\b[cs]?gm\b|gr[ae]y|cortex",
}


@dataclass(frozen=True)
class MapFiles:
    """One segmentation on disk. `files` has GM, WM and perhaps CSF; or `labels` and perhaps its `table`."""

    kind: str
    root: Path
    files: dict[str, Path]


def derivative_roots(root: Path, named: tuple[str, ...], output: Path) -> list[Path]:
    """Folders that may hold `sub-*` folders of maps: those named, those under derivatives/, and the dataset."""
    given = [Path(name if Path(name).exists() else name.split("=", 1)[-1]).absolute() for name in named]
    if missing := [path for path in given if not path.is_dir()]:
        raise InputError(f"--derivatives: {missing[0]} is not a folder.")
    tops = given + sorted(path for path in (root / "derivatives").glob("*") if path.is_dir())
    inner = ("", "fmriprep", "smriprep", "freesurfer", "sourcedata/freesurfer")
    return [
        top / name for top in tops if top.resolve() != output.resolve() for name in inner if (top / name).is_dir()
    ] + [root]


def find_maps(
    roots: list[Path], subject: str, session: str | None, t1w: Path | None
) -> tuple[list[MapFiles], list[Message]]:
    """This session's native-space segmentations, best first; and a word on those that cannot be used."""
    wanted = entities_of(t1w).items() if t1w else {}.items()
    found, in_template, incomplete = [], [], []
    for rank, root in enumerate(roots):
        groups: dict[tuple[str, Path], dict[str, Path]] = defaultdict(dict)
        for path in _images(root, subject, session):
            for kind, (pattern, tissues) in KINDS.items():
                if match := re.search(pattern, path.name, re.I):
                    if entities_of(path).get("space", "T1w") in NATIVE_SPACES:
                        shared = re.sub(pattern, "_", path.name, flags=re.I).removesuffix(".gz")
                        groups[kind, path.with_name(shared)][tissues[match[1].upper()]] = path
                    else:
                        in_template.append(path.name)
                    break
        for (kind, name), files in groups.items():
            if kind == "dseg" and (tables := inherited(files["labels"], root, "dseg.tsv")):
                files["table"] = tables[-1]
            if "labels" in files or {"GM", "WM"} <= set(files):
                own = entities_of(name)
                mismatches = sum(own.get(key, value) != value for key, value in wanted)
                found.append(
                    (
                        (mismatches, list(KINDS).index(kind), rank, -len(own.items() & wanted), name),
                        MapFiles(kind, root, files),
                    )
                )
            else:
                incomplete += [path.name for path in files.values()]
    messages = []
    if incomplete:
        text = f"{', '.join(incomplete)}: not used, as both a GM and a WM map of one name are needed."
        messages.append(Message("maps-incomplete", text, "info" if found else "warn"))
    if in_template and not found:
        text = f"{in_template[0]} and any maps like it are in a template's space, and were not used."
        messages.append(Message("maps-in-template", text, "info"))
    return [maps for _, maps in sorted(found, key=lambda entry: entry[0])], messages


def _images(root: Path, subject: str, session: str | None) -> list[Path]:
    top = root / f"sub-{subject}"
    bases = [top, top / f"ses-{session}", root / f"sub-{subject}_ses-{session}"] if session else [top]
    folders = [folder for base in bases for folder in (base, base / "anat", base / "mri") if folder.is_dir()]
    paths = sorted(path for folder in folders for path in folder.iterdir() if is_nifti(path) or path.name == "aseg.mgz")
    return [path for path in paths if entities_of(path).get("ses", session) == session]


def read_maps(source: MapFiles) -> TissueMaps:
    """Shares from 0 to 1. Without a map of its own, CSF is what the other two leave."""
    if "labels" in source.files:
        labels = read_volume(source.files["labels"])
        values = np.rint(labels.data).astype(np.int32)
        table = _label_table(source, int(values.max()))
        return {
            name: Volume(np.isin(values, table[name]).astype(np.float32), labels.affine) for name in BY_T1W_INTENSITY
        }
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


def _label_table(source: MapFiles, highest: int) -> dict[str, tuple[int, ...]]:
    if "table" not in source.files:
        if source.kind == "dseg" and highest > 11:
            raise InputError(f"{source.files['labels']} has no dseg.tsv to say what its labels are")
        return ASEG_LABELS if source.kind == "aseg" else STANDARD_LABELS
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
