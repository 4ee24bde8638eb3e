"""Merging and checking a scan's sidecar and header."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrs.io.edit_metadata import read_editing
from bids_mrs.io.fields import Fields, listed
from bids_mrs.io.names import read_sidecar
from bids_mrs.io.nifti_mrs import MrsFile, read_mrs_file
from bids_mrs.io.text import first_of
from bids_mrs.localisations import LOCALISATIONS, localisation_in
from bids_mrs.messages import InputError, Message
from bids_mrs.spectrum import CENTRE_PPM, Acquisition, Array, Axes, Scan, remove_offsets

# The only free text that may reach an output. Anything else could identify a person.
DESCRIPTIVE_KEYS = (
    *("Manufacturer", "ManufacturersModelName", "SoftwareVersions", "PulseSequenceType", "BodyPart"),
    *("BodyPartDetails", "WaterSuppressionTechnique", "B0ShimmingTechnique", "ReceiveCoilName", "SequenceName"),
)
VENDORS = {
    "Philips": "philips",
    "Siemens": "siemens",
    "Bruker": "bruker",
    "Varian": "varian|agilent",
    "GE": r"^ge\b|^gems|general electric",
}
NAMING_KEYS = ("PulseSequenceType", "SequenceName", "PulseSequenceFile", "ProtocolName")  # most telling first
NOTABLE_OFFSETS_PPM = (0.2, 5.0)  # a smaller one is found by referencing; a larger one is a mistake
HIGHEST_BAND_EDGE_PPM = 1.7  # NAA must lie well inside the receiver's band


class NotProtonError(InputError):
    """A scan of another nucleus, which is skipped."""


@dataclass(frozen=True)
class LoadedScan:
    """`sform` is the header's second transform, if it has two."""

    scan: Scan
    sidecar: dict[str, Any]
    description: dict[str, str]
    messages: list[Message]
    sform: Array | None = None


def load_scan(path: Path, root: Path | None = None) -> LoadedScan:
    """Read a NIfTI-MRS file with its sidecars, inherited from as far up as `root`."""
    return interpret_file(path.name, read_mrs_file(path), read_sidecar(path, root))


def interpret_file(name: str, content: MrsFile, sidecar: dict[str, Any]) -> LoadedScan:
    fields = Fields(name, sidecar, content.header)
    nucleus = str(first_of(fields.get("ResonantNucleus")) or "1H").strip()
    if nucleus.upper() not in ("1H", "H1", "H"):
        raise NotProtonError(f"{name} holds {nucleus[:8]} spectra; only 1H is processed.", "not-proton")
    axes = _axes(content, fields)
    names = " ".join(str(fields.get(key) or "") for key in ("PulseSequenceType", "SequenceName")).lower()
    localisation = next(filter(None, (localisation_in(str(fields.get(key) or "")) for key in NAMING_KEYS)), None)
    manufacturer = str(fields.get("Manufacturer") or "").lower().strip()
    echo_times_s = [fields.seconds("EchoTime", value) for value in content.per_transient.get("EchoTime", [])]
    mixed = None not in echo_times_s and len(set(echo_times_s)) > 1
    acquisition = Acquisition(
        echo_time_s=max(filter(None, echo_times_s)) if mixed else fields.time_s("EchoTime") or first_of(echo_times_s),
        repetition_time_s=fields.time_s("RepetitionTime"),
        mixing_time_s=fields.time_s("MixingTime") if localisation == "STEAM" else None,
        vendor=next((vendor for vendor, pattern in VENDORS.items() if re.search(pattern, manufacturer)), None),
        localisation=localisation,
        editing=read_editing(content, fields, names),
        start_time_s=fields.number("AcquisitionStartTime", fields.get("AcquisitionStartTime")),
        receive_gain_db=fields.numbers("ReceiveGain"),
        averages=_averages(fields, len(content.fids)),
        voxel_size_mm=sizes if len(sizes := fields.numbers("AcquisitionVoxelSize")) == 3 and min(sizes) > 0 else (),
    )
    check_echo_time(acquisition, name)
    fields.messages += [Message("conversion", str(text)[:400]) for text in listed(sidecar.get("ConversionWarnings"))]
    fids = content.fids
    centre_ppm = _centre_ppm(fields)
    if NOTABLE_OFFSETS_PPM[0] < abs(centre_ppm - CENTRE_PPM) < NOTABLE_OFFSETS_PPM[1]:
        fids = remove_offsets(fids, axes, -axes.offset_hz(centre_ppm))
    scan = Scan(fids, axes, acquisition, content.affine, np.array(echo_times_s) if mixed else None, content.paired_by)
    description = {key: str(value)[:200] for key in DESCRIPTIVE_KEYS if (value := fields.get(key)) is not None}
    if "ReceiveCoilName" not in description and (coil := str(fields.get("RxCoil") or "").strip('" ')):
        description["ReceiveCoilName"] = coil[:200]
    if "SequenceName" in description:  # it may be a path, with a researcher's name
        description["SequenceName"] = re.split(r"[\\/]", description["SequenceName"])[-1]
    return LoadedScan(scan, sidecar, description, list(dict.fromkeys(fields.messages)), content.sform)


def _centre_ppm(fields: Fields) -> float:
    """BIDS gives the shift at the centre; NIfTI-MRS that of the spectrometer's frequency, and the receiver's offset."""
    if stated := fields.numbers("ChemicalShiftOffset"):
        return stated[0] or CENTRE_PPM  # 0 is written to mean no offset
    return (fields.numbers("SpecFreqChemShift") or (CENTRE_PPM,))[0] + (fields.numbers("RxOffset") or (0.0,))[0]


def _averages(fields: Fields, stored: int) -> int | None:
    (total,) = fields.numbers("NumberOfTransients")[:1] or (0,)
    return int(total // stored) if total >= stored and total % stored == 0 else None


def check_echo_time(acquisition: Acquisition, name: str) -> None:
    """spec2nii can give the sum of unused echo times, or only the first of sLASER's three."""
    echo_s = acquisition.echo_time_s
    if echo_s and acquisition.localisation and echo_s < LOCALISATIONS[acquisition.localisation].shortest_echo_s:
        raise InputError(
            f"{name}: its echo time reads as {1e3 * echo_s:.3g} ms, which {acquisition.localisation} cannot have. "
            "Give the protocol's whole echo time: as EchoTime in the sidecar, in seconds, or to convert as --echo-ms.",
            "impossible-timing",
        )


def axes_fields(axes: Axes) -> dict[str, Any]:
    """The entries that every spectrum's sidecar needs."""
    return {"ResonantNucleus": ["1H"], "SpectrometerFrequency": [axes.frequency_mhz], "SpectralWidth": 1 / axes.dwell_s}


def _axes(content: MrsFile, fields: Fields) -> Axes:
    key = "SpectrometerFrequency"
    stated = [fields.number(key, source.get(key)) for source in (fields.sidecar, fields.header)]
    sidecar_mhz, header_mhz = (value / 1e6 if value and value > 1e6 else value for value in stated)
    frequency_mhz = header_mhz or sidecar_mhz
    if not frequency_mhz or not 15 < frequency_mhz < 1300:
        raise InputError(f"{fields.name}: {key} is missing or implausible. Give it in MHz.", "metadata-missing")
    fields.compare(key, sidecar_mhz, header_mhz, "header")
    width_hz = fields.number("SpectralWidth", fields.sidecar.get("SpectralWidth"))
    fields.compare("SpectralWidth", width_hz, 1 / content.dwell_s, "header")
    axes = Axes(content.fids.shape[-1], content.dwell_s, frequency_mhz)
    if axes.ppm[0] > HIGHEST_BAND_EDGE_PPM or axes.duration_s * axes.width_scale < 0.06:
        raise InputError(
            f"{fields.name} spans only {np.ptp(axes.ppm):.1f} ppm and {1e3 * axes.duration_s:.0f} ms, "
            "too little to fit. "
            f"Check the dwell time and {key}."
        )
    return axes
