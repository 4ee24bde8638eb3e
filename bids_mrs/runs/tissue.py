"""Getting a voxel's tissue fractions from whatever anatomy there is."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_mrs.anatomy.tissue import BY_INTENSITY, BY_T1W_INTENSITY, TissueMaps, compare_with_image, tissue_fractions
from bids_mrs.anatomy.volume import Volume
from bids_mrs.checks.voxel import checked_voxel
from bids_mrs.code_digest import code_digest
from bids_mrs.io.atomic import locked, write_bytes, write_json
from bids_mrs.io.images import read_volume, volume_bytes
from bids_mrs.io.metadata import LoadedScan
from bids_mrs.io.names import bids_uri, sidecar_of, stem_of, suffix_of
from bids_mrs.io.text import read_json
from bids_mrs.io.tissue_maps import MapFiles, read_maps
from bids_mrs.messages import InputError
from bids_mrs.pipeline.tissue import Tissue, given_tissue
from bids_mrs.runs.jobs import Inputs, Job, file_digest

CLEAR_CONTRAST = 0.5  # the share of the T1w's variance that maps must explain for it to overrule their labels
LEAST_AGREEMENT = 0.3


def find_tissue(job: Job, inputs: Inputs, loaded: LoadedScan) -> Tissue:
    """The user's fractions come first, then existing maps, then our own segmentation."""
    tissue, given = given_tissue(job.settings), job.settings.tissue_fractions
    tissue.unusual = job.unusual
    if not inputs.anatomy.t1w and not inputs.maps:
        if not given:
            text = "There is no T1w image or tissue map, so the tissue-corrected columns are n/a."
            tissue.note("no-anatomy", text, "info")
        return tissue
    voxel, voxel_messages = checked_voxel(loaded)
    if voxel is None:
        tissue.note(
            "voxel-unplaced",
            "The file does not say where the voxel lies, so the anatomy was not used. Convert it again.",
        )
        return tissue
    tissue.voxel = voxel
    _read_t1w(tissue, job, inputs)
    if not given:
        _find_maps(tissue, job, inputs)
    if tissue.maps:
        tissue.fractions, messages = tissue_fractions(tissue.voxel, tissue.maps)
        tissue.messages += messages
    # Without fractions from the anatomy, a misplaced voxel spoils only the mask.
    tissue.messages += voxel_messages if tissue.maps else [replace(one, doubts=()) for one in voxel_messages]
    return tissue


def _read_t1w(tissue: Tissue, job: Job, inputs: Inputs) -> None:
    anatomy = inputs.anatomy
    try:
        tissue.t1w = read_volume(anatomy.t1w) if anatomy.t1w else None
        here = read_volume(anatomy.same_session) if anatomy.same_session else None
    except InputError as error:
        if error.code == "not-fetched":
            raise
        here = None
        tissue.note("anatomy-unreadable", str(error))
    if not (anatomy.t1w and tissue.t1w):
        return
    tissue.sources.append(bids_uri(anatomy.t1w, job.root))
    if here and anatomy.same_session:
        from bids_mrs.anatomy.registration import register_sessions

        if (matrix := register_sessions(here, tissue.t1w)) is not None:
            tissue.voxel = matrix @ tissue.voxel
            tissue.sources.append(bids_uri(anatomy.same_session, job.root))
            text = f"{anatomy.t1w.name} is from another session, and was registered to {anatomy.same_session.name}."
            tissue.note("anatomy-registered", text, "info")
            return
    if anatomy.from_other_session:
        text = f"{anatomy.t1w.name} is from another session, and could not be registered to an image of this one."
        (tissue.note if job.settings.tissue_fractions else tissue.doubt)(
            "anatomy-other-session", f"{text} The head lay differently, so the fractions may be wrong."
        )


def _find_maps(tissue: Tissue, job: Job, inputs: Inputs) -> None:
    path = inputs.anatomy.t1w
    is_t1w = path is not None and suffix_of(path) == "T1w"
    for source in inputs.maps:
        try:
            tissue.maps = _vetted(read_maps(source), source, tissue, None if job.unusual else _witness(tissue, inputs))
        except InputError as error:
            if error.code == "not-fetched":
                raise
            tissue.note("maps-unusable", f"{_first_name(source)} and its fellows were not used: {error}.")
            continue
        tissue.source = source.kind
        inside = source.root.is_relative_to(job.root)
        tissue.sources += [bids_uri(file, job.root) if inside else file.name for file in source.files.values()]
        return
    remedy = "Give tissue maps with --derivatives, or fractions with --tissue-fractions."
    if job.unusual or job.settings.no_segmentation or not is_t1w:
        reason = f"the subject is {job.unusual}" if job.unusual else "that was turned off" if is_t1w else "it is no T1w"
        tissue.note("no-segmentation", f"The anatomy was not segmented, as {reason}. {remedy}", "info")
    elif path and tissue.t1w:
        try:
            _own_maps(tissue, job, path, tissue.t1w)
        except InputError as error:
            tissue.note("segmentation-failed", f"{path.name} could not be segmented: {error}. {remedy}")


def _first_name(source: MapFiles) -> str:
    return next(iter(source.files.values())).name


def _witness(tissue: Tissue, inputs: Inputs) -> tuple[str, Volume] | None:
    """An image whose contrast between tissues is known, with its kind."""
    anatomy = inputs.anatomy
    if anatomy.t1w and tissue.t1w and suffix_of(anatomy.t1w) in BY_INTENSITY:
        return suffix_of(anatomy.t1w), tissue.t1w
    return ("T2w", read_volume(anatomy.t2w)) if anatomy.t2w else None


def _vetted(maps: TissueMaps, source: MapFiles, tissue: Tissue, witness: tuple[str, Volume] | None) -> TissueMaps:
    """Hold the maps against an image, in which the tissues have a known order of brightness."""
    if "CSF" not in source.files and "labels" not in source.files:
        tissue.note("csf-inferred", "There is no CSF map, so CSF is what GM and WM leave of the brain.", "info")
    if source.kind == "aseg":
        tissue.note("aseg-csf", "FreeSurfer's aseg leaves the CSF in sulci unlabelled, so that fraction is too low.")
    name = _first_name(source)
    is_unlabelled = source.kind == "dseg" and "table" not in source.files
    order, explained = compare_with_image(maps, witness[1]) if witness else ([], 0.0)
    if witness and explained < LEAST_AGREEMENT:
        if not maps["GM"].same_grid(witness[1]):
            raise InputError(f"they do not line up with the {witness[0]}, and may be in another space")
        tissue.doubt("maps-disagree", f"{name} explains little of the {witness[0]}'s contrast. Check the overlay.")
    elif not witness or explained <= CLEAR_CONTRAST:
        text = f"{name} could not be checked against an adult's T1w or T2w"
        if source.kind == "FAST" and (tissue.unusual or "T1w" not in name):
            tissue.doubt("maps-unchecked", f"{text}. Its classes were taken as CSF, GM and WM, as from an adult's T1w.")
        else:
            tissue.note("maps-unchecked", f"{text}, and was taken at its word.", "info")
    elif tuple(order) != (expected := BY_INTENSITY[witness[0]]):
        text = (
            f"From dark to bright in the {witness[0]}, the labels of {name} run {', '.join(order)}. "
            f"They were taken as {', '.join(expected)}."
        )
        tissue.note("labels-reordered", text, "info" if is_unlabelled else "warn")
        return {tissue_name: maps[label] for tissue_name, label in zip(expected, order, strict=True)}
    return maps


def _own_maps(tissue: Tissue, job: Job, path: Path, t1w: Volume) -> None:
    """Segment a T1w once. Its maps are saved, and the sidecar that vouches for them is written last."""
    folder = job.output / path.parent.relative_to(job.root)
    files = {name: folder / f"{stem_of(path)}_label-{name}_probseg.nii.gz" for name in BY_T1W_INTENSITY}
    sidecars = [sidecar_of(file) for file in files.values()]
    identity = {"SourceDigest": file_digest(path), "SegmentationCode": code_digest("anatomy")}
    with locked(job.output, path.name):
        saved = all(file.exists() for file in [*files.values(), *sidecars])
        if not (saved and all(identity.items() <= read_json(sidecar).items() for sidecar in sidecars)):
            from bids_mrs.anatomy.segmentation import segment

            made = segment(t1w)
            for name, file in files.items():
                write_bytes(file, volume_bytes(made.maps[name]))
                record = {"Sources": [bids_uri(path, job.root)], "FromTemplate": made.from_template}
                write_json(sidecar_of(file), {"Description": f"Partial volume of {name}.", **record, **identity})
    tissue.maps = {name: read_volume(file) for name, file in files.items()}
    tissue.from_template = np.array(read_json(sidecars[0])["FromTemplate"])
    tissue.source = "built-in"
    tissue.sources += [bids_uri(file, job.output, "") for file in files.values()]
