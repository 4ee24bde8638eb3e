"""Finding other tools' segmentations."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from bids_mrs.io.names import entities_of, inherited, is_nifti
from bids_mrs.io.transforms import find_transform
from bids_mrs.messages import InputError, Message

NATIVE_SPACES = ("T1w", "orig", "native", "anat", "individual", "fsnative", "scanner")
# In order of preference. The group in each pattern tells a map's tissue, by the key beside it.
KINDS = {
    "probseg": (r"_label-(GM|WM|CSF)(?=(?:_[^_]+)*_probseg\.)", {"GM": "GM", "WM": "WM", "CSF": "CSF"}),
    "FAST": (r"_pve_([012])(?=\.)", {"0": "CSF", "1": "GM", "2": "WM"}),
    "SPM": (r"^c([123])", {"1": "GM", "2": "WM", "3": "CSF"}),
    "CAT12": (r"^p([0123])(?=\D)", {"0": "mixture", "1": "GM", "2": "WM", "3": "CSF"}),
    "SynthSeg": (r"(?:^|_desc-|_seg-|_)(synthseg)(?=(?:_d?seg)?\.)", {"SYNTHSEG": "labels"}),
    "dseg": (r"(?<!aseg)_(dseg)(?=\.)", {"DSEG": "labels"}),
    "aseg": (r"(?:^|_desc-(?:aparc)?|_)(aseg)(?=(?:_dseg)?\.)", {"ASEG": "labels"}),
}


@dataclass(frozen=True)
class MapFiles:
    """One segmentation on disk. `files` has GM, WM and perhaps CSF; `labels` and perhaps its `table`; or a `mixture`.

    `transform` leads from a subject's common anatomy, where the maps lie, to the session's own.
    """

    kind: str
    root: Path
    files: dict[str, Path]
    transform: Path | None = None

    @property
    def paths(self) -> list[Path]:
        return [*self.files.values(), *filter(None, [self.transform])]

    @property
    def name(self) -> str:
        return next(iter(self.files.values())).name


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
            if files.keys() & {"labels", "mixture"} or {"GM", "WM"} <= files.keys():
                is_common = entities_of(name).get("space") not in ("orig", "native", "scanner")
                transform = find_transform(root, subject, session, t1w) if is_common else None
                own = entities_of(name)
                mismatches = sum(own.get(key, value) != value for key, value in wanted)
                found.append(
                    (
                        (mismatches, list(KINDS).index(kind), rank, -len(own.items() & wanted), name),
                        MapFiles(kind, root, files, transform),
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
    """Tools write to a subject's BIDS folders, to a subfolder of their own there, or all to one flat folder."""
    top = root / f"sub-{subject}"
    bases = [top, top / f"ses-{session}", root / f"sub-{subject}_ses-{session}"] if session else [top]
    folders = [base / inner for base in bases for inner in ("", "anat", "mri", "anat/mri") if (base / inner).is_dir()]
    flat = [path for folder in (root, root / "mri") for path in folder.glob(f"*sub-{subject}[_.]*")]
    paths = flat + [path for folder in folders for path in folder.iterdir()]
    paths = [path for path in paths if entities_of(path).get("ses", session) == session]
    paths += [inner for path in paths if path.suffix == ".anat" and path.is_dir() for inner in path.iterdir()]
    return sorted(path for path in paths if is_nifti(path) or path.suffix == ".mgz")
