"""Getting a voxel's tissue fractions from whatever anatomy there is."""

from pathlib import Path

import numpy as np

from bids_mrs.anatomy.tissue import BY_T1W_INTENSITY, TissueMaps, compare_with_t1w, tissue_fractions
from bids_mrs.anatomy.volume import Volume
from bids_mrs.io.atomic import locked, write_bytes, write_json
from bids_mrs.io.images import read_volume, volume_bytes
from bids_mrs.io.names import bids_uri, sidecar_of, stem_of, suffix_of
from bids_mrs.io.text import read_json
from bids_mrs.io.tissue_maps import MapFiles, read_maps
from bids_mrs.messages import InputError
from bids_mrs.pipeline.tissue import Tissue, given_tissue
from bids_mrs.runs.jobs import Inputs, Job, file_digest
from bids_mrs.spectrum import Array

CLEAR_CONTRAST = 0.5  # the share of the T1w's variance that maps must explain for it to overrule their labels
LEAST_AGREEMENT = 0.3
SEGMENTATION_VERSION = 1  # raise it when a change alters the built-in maps, so that saved ones are made again


def find_tissue(job: Job, inputs: Inputs, voxel: Array | None) -> Tissue:
    """The user's fractions come first, then existing maps, then our own segmentation."""
    tissue, given = given_tissue(job.settings), job.settings.tissue_fractions
    tissue.adult_human = not job.unusual
    if not inputs.anatomy.t1w and not inputs.maps:
        if not given:
            text = "There is no T1w image or tissue map, so the tissue-corrected columns are n/a."
            tissue.note("no-anatomy", text, "info")
        return tissue
    if voxel is None or np.allclose(voxel, np.eye(4)):
        tissue.note(
            "voxel-unplaced",
            "The file does not say where the voxel lies, so the anatomy was not used. Convert it again.",
        )
        return tissue
    if np.array_equal(voxel, np.diag(np.abs(voxel.diagonal()))):
        tissue.note(
            "voxel-at-origin",
            "The voxel lies exactly at the origin, unrotated, as if its position were missing. Check the overlay.",
        )
    tissue.voxel = voxel
    _read_t1w(tissue, job, inputs)
    if not given:
        _find_maps(tissue, job, inputs)
    if tissue.maps:
        tissue.fractions, messages = tissue_fractions(tissue.voxel, tissue.maps)
        tissue.messages += messages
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
        tissue.note("anatomy-other-session", f"{text} The head lay differently, so the fractions may be wrong.")


def _find_maps(tissue: Tissue, job: Job, inputs: Inputs) -> None:
    path = inputs.anatomy.t1w
    is_t1w = path is not None and suffix_of(path) == "T1w"
    for source in inputs.maps:
        try:
            tissue.maps = _vetted(read_maps(source), source, tissue, check=is_t1w and not job.unusual)
        except InputError as error:
            if error.code == "not-fetched":
                raise
            tissue.note("maps-unusable", f"A {source.kind} segmentation was not used: {error}.")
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


def _vetted(maps: TissueMaps, source: MapFiles, tissue: Tissue, check: bool) -> TissueMaps:
    """Hold the maps against the T1w, in which CSF is darkest and WM brightest."""
    if "CSF" not in source.files and "labels" not in source.files:
        tissue.note("csf-inferred", "There is no CSF map, so CSF is what GM and WM leave of the brain.", "info")
    if source.kind == "aseg":
        tissue.note("aseg-csf", "FreeSurfer's aseg leaves the CSF in sulci unlabelled, so that fraction is too low.")
    if not (check and tissue.t1w):
        return maps
    order, explained = compare_with_t1w(maps, tissue.t1w)
    if explained < LEAST_AGREEMENT:
        if not maps["GM"].same_grid(tissue.t1w):
            raise InputError("it does not line up with the T1w, and may be in another space")
        tissue.note("maps-disagree", "The tissue maps explain little of the T1w's contrast. Check the overlay.")
    if explained > CLEAR_CONTRAST and tuple(order) != BY_T1W_INTENSITY:
        text = (
            f"From dark to bright in the T1w, the maps' labels run {', '.join(order)}. They were taken as CSF, GM, WM."
        )
        unlabelled = source.kind == "dseg" and "table" not in source.files
        tissue.note("labels-reordered", text, "info" if unlabelled else "warn")
        return {name: maps[label] for name, label in zip(BY_T1W_INTENSITY, order, strict=True)}
    return maps


def _own_maps(tissue: Tissue, job: Job, path: Path, t1w: Volume) -> None:
    """Segment a T1w once. Its maps are saved, and the sidecar that vouches for them is written last."""
    folder = job.output / path.parent.relative_to(job.root)
    files = {name: folder / f"{stem_of(path)}_label-{name}_probseg.nii.gz" for name in BY_T1W_INTENSITY}
    sidecars = [sidecar_of(file) for file in files.values()]
    identity = {"SourceDigest": file_digest(path), "SegmentationVersion": SEGMENTATION_VERSION}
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
