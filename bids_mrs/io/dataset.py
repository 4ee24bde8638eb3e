"""Finding scans in a BIDS dataset, through pybids."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_mrs.io.names import entities_of, is_nifti, stem_of, suffix_of
from bids_mrs.io.text import read_json
from bids_mrs.messages import InputError, Message

WATER_SUFFIXES = ("mrsref", "ref")
SKIPPED_SUFFIXES = ("mrsi", "unloc")
FILTER_KEYS = {"svs": ("svs",), "mrs": ("svs",), "mrsref": WATER_SUFFIXES, "t1w": ("T1w",)}
# Filters may use the keys in file names, as well as pybids's own.
PYBIDS_NAMES = {
    "voi": "volume",
    "nuc": "nucleus",
    "acq": "acquisition",
    "rec": "reconstruction",
    "ses": "session",
    "sub": "subject",
}


@dataclass(frozen=True)
class Subject:
    """One participant's images. `spectra` has all single-voxel scans, and `chosen` those to process."""

    label: str
    spectra: tuple[Path, ...]
    chosen: tuple[Path, ...]
    waters: tuple[Path, ...]
    images: tuple[Path, ...]
    filtered_waters: tuple[Path, ...] = ()


@dataclass(frozen=True)
class Index:
    subjects: list[Subject]
    messages: list[Message] = field(default_factory=list)


def check_description(root: Path) -> None:
    path = root / "dataset_description.json"
    if not path.exists():
        raise InputError(f"{root} has no dataset_description.json. Give a BIDS dataset, or use --skip-bids-validation.")
    if missing := [key for key in ("Name", "BIDSVersion") if key not in read_json(path)]:
        raise InputError(f"{path} lacks {' and '.join(missing)}. Add it, or use --skip-bids-validation.")


def index_dataset(
    root: Path,
    participants: tuple[str, ...],
    sessions: tuple[str, ...],
    filter_file: Path | None,
    validate: bool,
) -> Index:
    """Index the mrs and anat folders of the participants asked for, and nothing else."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    if absent := [label for label in participants if not (root / f"sub-{label}").is_dir()]:
        raise InputError(f"{root} has no participant {', '.join(absent)}. Check --participant-label.")
    labels = "|".join(map(re.escape, participants)) or "[^/]+"
    unwanted = re.compile(rf"^/(?!sub-({labels})(/ses-[^/]+)?(/(mrs|anat)(/[^/.][^/]*\.nii(\.gz)?)?)?$).")
    indexer = BIDSLayoutIndexer(validate=False, ignore=[unwanted], index_metadata=False)
    layout = BIDSLayout(root, validate=False, indexer=indexer)
    refused = _refused(layout, filter_file) if filter_file else set()
    by_subject = defaultdict(list)
    for path in sorted(map(Path, layout.get(return_type="filename"))):
        if is_nifti(path) and not (path.suffix == ".nii" and path.with_name(path.name + ".gz").exists()):
            by_subject[path.relative_to(root).parts[0].removeprefix("sub-")].append(path)

    subjects, messages = [], []
    for label, paths in by_subject.items():
        spectra = [path for path in paths if suffix_of(path) == "svs"]
        filtered = tuple(path for path in paths if path in refused and suffix_of(path) in WATER_SUFFIXES)
        paths = [path for path in paths if path not in refused]
        wanted = [
            p for p in paths if p.parent.name == "mrs" and (not sessions or entities_of(p).get("ses") in sessions)
        ]
        for path in wanted:
            if suffix_of(path) in SKIPPED_SUFFIXES or entities_of(path).get("nuc", "1H") != "1H":
                messages.append(
                    Message("skipped", f"Skipped {path.name}: only single-voxel 1H scans are processed.", "info")
                )
        chosen = [path for path in wanted if path in spectra and entities_of(path).get("nuc", "1H") == "1H"]
        messages += [message for path in chosen if validate for message in _check_name(path, root)]
        waters = [path for path in paths if suffix_of(path) in WATER_SUFFIXES]
        images = [path for path in paths if path.parent.name == "anat"]
        if chosen:
            subjects.append(Subject(label, tuple(spectra), tuple(chosen), tuple(waters), tuple(images), filtered))
    return Index(subjects, messages + _unmet_labels(subjects, participants, sessions))


def _unmet_labels(subjects: list[Subject], participants: tuple[str, ...], sessions: tuple[str, ...]) -> list[Message]:
    found = [entities_of(path) for subject in subjects for path in subject.chosen]
    return [
        Message("label-unmet", f"{key}-{label} was asked for, but has no single-voxel scan that the options select.")
        for key, labels in (("sub", participants), ("ses", sessions))
        for label in labels
        if not any(entities.get(key) == label for entities in found)
    ]


def _refused(layout: Any, filter_file: Path) -> set[Path]:
    """The files that a filter in fMRIPrep's format turns away: null means absent, and * any value."""
    from bids.layout import Query

    def value_of(value: Any) -> Any:
        if isinstance(value, list):
            return [value_of(one) for one in value]
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    refused: set[Path] = set()
    for key, entities in read_json(filter_file).items():
        if not isinstance(entities, dict):
            raise InputError(
                f'{filter_file}: \'{key}\' must hold entities, as in {{"svs": {{"acquisition": "mega"}}}}.'
            )
        if key.lower() not in FILTER_KEYS:
            raise InputError(f"{filter_file}: '{key}' is no kind of file that is read. Use svs, mrsref or t1w.")
        kind = {"return_type": "filename", "suffix": list(FILTER_KEYS[key.lower()])}
        query: dict[str, Any] = {str(PYBIDS_NAMES.get(name, name)): value_of(value) for name, value in entities.items()}
        if unknown := set(query) - set(layout.config["bids"].entities):
            raise InputError(f"{filter_file}: '{unknown.pop()}' is not a BIDS entity. Correct it.")
        try:
            refused |= set(map(Path, layout.get(**kind))) - set(
                map(Path, layout.get(invalid_filters="allow", **kind | query))
            )
        except (ValueError, TypeError) as error:
            raise InputError(
                f"{filter_file}: the filter for '{key}' cannot be applied ({error}). Correct it."
            ) from None
    return refused


def _check_name(path: Path, root: Path) -> list[Message]:
    from bids_validator import BIDSValidator

    if BIDSValidator().is_bids("/" + path.relative_to(root).as_posix()):
        return []
    return [Message("bids-name", f"{stem_of(path)} is not a valid BIDS name. It is processed all the same.")]
