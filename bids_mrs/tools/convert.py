"""Scanner files to an anonymised BIDS dataset."""

import re
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from bids_mrs.editing import SCHEMES, EditMetadata, parse_order
from bids_mrs.io.derivatives import Bundle
from bids_mrs.io.images import read_volume, volume_bytes
from bids_mrs.io.metadata import axes_fields
from bids_mrs.io.names import ENTITY_COLUMNS, bids_uri, with_entities
from bids_mrs.io.nifti_mrs import mrs_bytes
from bids_mrs.io.raw_dataset import add_participants, describe_dataset
from bids_mrs.io.text import read_table, to_number
from bids_mrs.io.vendor import Converted, read_scanner_file
from bids_mrs.messages import InputError

PATH_COLUMNS = ("source", "water", "t1w")


@dataclass(frozen=True)
class Request:
    """One scan to convert: the command's options, or a row of its table."""

    source: Path
    subject: str | None = None
    session: str | None = None
    task: str | None = None
    acq: str | None = None
    voi: str | None = None
    run: str | None = None
    water: Path | None = None
    t1w: Path | None = None
    scheme: str | None = None
    edit_order: str | None = None
    editing_ms: str | None = None
    species: str | None = None
    site: str | None = None
    group: str | None = None


def read_requests(table: Path) -> list[Request]:
    """Paths in the table start at its folder."""
    known = [field.name for field in fields(Request)]
    requests = []
    for row in read_table(table, ("source", "subject")):
        values: dict[str, Any] = {key.lower().replace(" ", "_"): value for key, value in row.items()}
        if unknown := set(values) - set(known):
            raise InputError(f"{table}: unknown column '{unknown.pop()}'. Use {', '.join(known)}.")
        if not values["source"]:
            raise InputError(f"{table}: a row has no source. Fill it in, or remove the row.")
        requests.append(
            Request(**values | {key: table.parent / values[key] for key in PATH_COLUMNS if values.get(key)})
        )
    return requests


def _entities(request: Request) -> dict[str, str]:
    given = {
        "sub": request.subject,
        "ses": request.session,
        "task": request.task,
        "acq": request.acq,
        "voi": request.voi,
        "run": request.run,
    }
    if not request.subject:
        raise InputError(f"{request.source} needs a subject label. Give --subject.")
    entities = {key: value.removeprefix(f"{key}-") for key, value in given.items() if value}
    for key, value in entities.items():
        if not re.fullmatch("[0-9]+" if key == "run" else "[a-zA-Z0-9]+", value):
            raise InputError(
                f"'{value}' is no valid {key} label for {request.source}. "
                f"Use only {'digits' if key == 'run' else 'letters and digits'}."
            )
    return entities


def convert(request: Request, root: Path, overwrite: bool = False) -> list[Path]:
    """Convert one scan with its water and anatomy. Nothing is written unless all of it can be."""
    entities = _entities(request)
    found = read_scanner_file(request.source)
    if request.water:
        found = [one for one in found if not one.is_water] + [
            replace(one, is_water=True) for one in read_scanner_file(request.water)
        ]
    folder = root.joinpath(*(f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities))
    bundle, links = Bundle(), {}
    if request.t1w:
        path = folder / "anat" / f"{with_entities('', ('sub', 'ses'), **entities)}_T1w.nii.gz"
        bundle.add(path, volume_bytes(read_volume(request.t1w)))
        links["AnatomicalImage"] = bids_uri(path, root, "")

    def path_of(one: Converted) -> Path:
        own = entities | ({"acq": entities.get("acq", "") + "shortTE"} if one.is_short_echo else {})
        return (
            folder
            / "mrs"
            / f"{with_entities('', tuple(ENTITY_COLUMNS), **own)}_{'mrsref' if one.is_water else 'svs'}.nii.gz"
        )

    if len({path_of(one) for one in found}) < len(found):
        raise InputError(
            f"{request.source} holds several acquisitions. Convert it with spec2nii, then give each NIfTI-MRS file."
        )
    waters = [bids_uri(path_of(one), root, "") for one in found if one.is_water]
    for one in found:
        paired = {"ReferenceSignal": waters[0] if len(waters) == 1 else waters} if waters and not one.is_water else {}
        _add_scan(bundle, path_of(one), one, request, links | paired)
    if not overwrite and (
        taken := [p for p, content in bundle.files.items() if p.exists() and p.read_bytes() != content]
    ):
        raise InputError(
            f"{taken[0]} exists, with other content. Give this scan a --run or --acq label, or use --overwrite."
        )
    describe_dataset(root, "MR spectroscopy converted from scanner files")
    add_participants(
        root,
        {
            f"sub-{entities['sub']}": {
                "species": request.species,
                "site": request.site,
                "group": request.group,
            }
        },
    )
    bundle.write()
    return [path for path in bundle.files if path.suffix == ".gz"]


def _add_scan(bundle: Bundle, path: Path, one: Converted, request: Request, links: dict[str, Any]) -> None:
    """Header and sidecar are built from an allow-list, so names, dates and paths stay behind."""
    scan, own = one.scan, one.scan.acquisition
    if own.echo_time_s is None:
        raise InputError(
            f"{request.source} does not give its echo time, which BIDS requires. Add EchoTime to its header."
        )
    stated = {
        "EchoTime": own.echo_time_s,
        "RepetitionTime": own.repetition_time_s,
        "MixingTime": own.mixing_time_s,
    }
    times: dict[str, Any] = {key: value for key, value in stated.items() if value}
    dimensions = [
        (tag, size) for tag, size in zip(("DIM_COIL", "DIM_DYN"), scan.fids.shape[1::-1], strict=True) if size > 1
    ]
    header = (
        times
        | {"WaterSuppressed": not one.is_water}
        | {f"dim_{axis + 5}": tag for axis, (tag, _) in enumerate(dimensions)}
    )
    if scan.echo_times_s is not None:
        header[f"dim_{len(dimensions) + 4}_header"] = {"EchoTime": scan.echo_times_s}
    sidecar = one.description | times | links
    sidecar |= axes_fields(scan.axes) | {
        "NumberOfSpectralPoints": scan.axes.points,
        "WaterSuppression": not one.is_water,
    }
    sidecar |= {"PulseSequenceType": own.localisation} if own.localisation else {}
    sidecar |= {"BodyPart": "BRAIN", "BodyPartDetails": request.voi} if request.voi else {}
    if not one.is_water:
        sidecar |= {"NumberOfTransients": one.averages * len(scan.fids)} if one.averages else {}
        sidecar |= {} if one.is_short_echo else _editing_fields(own.editing, request)
    data = scan.fids.T.reshape(scan.axes.points, *(size for _, size in dimensions))
    bundle.add(path, mrs_bytes(data, scan.axes, scan.affine, header), sidecar)


def _editing_fields(editing: EditMetadata, request: Request) -> dict[str, Any]:
    """What the user says outranks what the file says."""
    lobes, order, pulse_ms = editing.lobes_ppm, editing.order, editing.pulse_ms
    if request.scheme:
        if (scheme := SCHEMES.get(request.scheme.lower())) is None:
            raise InputError(f"'{request.scheme}' is no editing scheme. Choose from {', '.join(SCHEMES)}.")
        lobes, order = dict(zip(scheme.conditions, scheme.lobes_ppm, strict=True)), ()
    if request.editing_ms and not 1 <= (pulse_ms := to_number(request.editing_ms) or 0) <= 200:
        raise InputError(f"'{request.editing_ms}' is no duration of an editing pulse. Give it in ms.")
    order = parse_order(request.edit_order) if request.edit_order else order
    duration = {"PulseDuration": pulse_ms} if pulse_ms else {}
    pulses = {
        label: {"FrequencyOffset": own[0] if len(own) == 1 else own} | duration for label, own in lobes.items() if own
    }
    known = {"EditPulse": pulses, "EditCondition": order, "EditPulseBandwidth": editing.bandwidth_hz}
    return {key: value for key, value in known.items() if value}
