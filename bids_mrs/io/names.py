"""BIDS file names and the inheritance of sidecars."""

import os
import re
from pathlib import Path
from typing import Any

from bids_mrs.io.text import read_json

# The keys of a scan's name, and the columns that they become in group tables.
ENTITY_COLUMNS = {
    "sub": "participant_id",
    "ses": "session_id",
    **{key: key for key in ("task", "acq", "nuc", "voi", "rec", "run", "echo", "inv")},
}


def stem_of(path: Path) -> str:
    """A name without its suffix and extension."""
    return path.name.rsplit("_", 1)[0]


def suffix_of(path: Path) -> str:
    return path.name.rsplit("_", 1)[-1].split(".")[0]


def entities_of(path: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-zA-Z]+)-([^_.]+)", path.name))


def is_nifti(path: Path) -> bool:
    return path.name.endswith((".nii", ".nii.gz")) and not path.name.startswith(".")


def sidecar_of(path: Path) -> Path:
    return path.with_name(re.sub(r"\.(nii(\.gz)?|tsv)$", "", path.name) + ".json")


def bids_uri(path: Path, root: Path, dataset: str = "raw") -> str:
    return f"bids:{dataset}:{path.relative_to(root).as_posix()}"


def inherited(path: Path, root: Path, ending: str) -> list[Path]:
    """The files with that ending (such as `svs.json`) that apply to `path`, the most specific last."""
    own = entities_of(path).items()
    folders = [folder for folder in reversed(path.parents) if folder.is_relative_to(root)]
    found = []
    for folder in folders:
        named = [p for p in folder.glob(f"*{ending}") if p.name == ending or p.name.endswith("_" + ending)]
        applying = [p for p in named if entities_of(p).items() <= own and not p.name.startswith(".")]
        found += sorted(applying, key=lambda p: (len(entities_of(p)), p.name))
    return found


def _has_image(sidecar: Path) -> bool:
    return any(os.path.lexists(sidecar.with_suffix(ending)) for ending in (".nii", ".nii.gz"))


def sidecars_of(path: Path, root: Path | None) -> list[Path]:
    """Another scan's own sidecar is not inherited, though its name may be a shortening of this one's."""
    applying = inherited(path, root or path.parent, suffix_of(path) + ".json")
    sidecars = [one for one in applying if one == sidecar_of(path) or not _has_image(one)]
    return sidecars + [own for own in [sidecar_of(path)] if own not in sidecars and own.exists()]


def read_sidecar(path: Path, root: Path | None = None) -> dict[str, Any]:
    """A file's metadata, with those that it inherits from the folders up to `root`."""
    merged: dict[str, Any] = {}
    for sidecar in sidecars_of(path, root):
        merged |= read_json(sidecar)
    return merged


def with_entities(stem: str, order: tuple[str, ...], **changes: str) -> str:
    """A stem with entities changed or added, keeping only those in `order`."""
    entities = entities_of(Path(stem)) | changes
    return "_".join(f"{key}-{entities[key]}" for key in order if key in entities)
