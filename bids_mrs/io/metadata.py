"""Merging and checking a scan's sidecar and header."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mrs.editing import SCHEMES, EditMetadata, Lobes
from bids_mrs.io.names import read_sidecar
from bids_mrs.io.nifti_mrs import MrsFile, read_mrs_file
from bids_mrs.io.text import MISSING, first_of, to_number
from bids_mrs.messages import InputError, Message
from bids_mrs.spectrum import CENTRE_PPM, Acquisition, Axes, Scan, remove_offsets

# The only free text that may reach an output. Anything else could identify a person.
DESCRIPTIVE_KEYS = (
    *("Manufacturer", "ManufacturersModelName", "SoftwareVersions", "PulseSequenceType", "BodyPart"),
    *("BodyPartDetails", "WaterSuppressionTechnique", "B0ShimmingTechnique", "ReceiveCoilName"),
)
# Plausible ranges in seconds. A value above is tried as ms, then as µs.
TIME_RANGES_S = {"EchoTime": (0.0005, 0.999), "RepetitionTime": (0.05, 49.0), "MixingTime": (0.001, 0.999)}
VENDORS = {
    "Philips": "philips",
    "Siemens": "siemens",
    "Bruker": "bruker",
    "GE": r"^ge\b|^gems|general electric",
}
LOCALISATIONS = {"sLASER": "laser", "STEAM": "steam", "PRESS": "press"}


class NotProtonError(InputError):
    """A scan of another nucleus, which is skipped."""


@dataclass(frozen=True)
class LoadedScan:
    scan: Scan
    sidecar: dict[str, Any]
    description: dict[str, str]
    messages: list[Message]


def load_scan(path: Path, root: Path | None = None) -> LoadedScan:
    """Read a NIfTI-MRS file with its sidecars, inherited from as far up as `root`."""
    content, sidecar = read_mrs_file(path), read_sidecar(path, root)
    fields = _Fields(path, sidecar, content.header)
    nucleus = str(first_of(fields.get("ResonantNucleus")) or "1H").strip()
    if nucleus.upper() not in ("1H", "H1", "H"):
        raise NotProtonError(f"{path.name} holds {nucleus[:8]} spectra; only 1H is processed.", "not-proton")
    axes = _axes(content, fields)
    names = " ".join(str(fields.get(key) or "") for key in ("PulseSequenceType", "SequenceName")).lower()
    manufacturer = str(fields.get("Manufacturer") or "").lower().strip()
    echo_times_s = [fields.seconds("EchoTime", value) for value in content.per_transient.get("EchoTime", [])]
    mixed = None not in echo_times_s and len(set(echo_times_s)) > 1
    acquisition = Acquisition(
        echo_time_s=max(filter(None, echo_times_s)) if mixed else fields.time_s("EchoTime") or first_of(echo_times_s),
        repetition_time_s=fields.time_s("RepetitionTime"),
        mixing_time_s=fields.time_s("MixingTime") if "steam" in names else None,
        vendor=next((name for name, pattern in VENDORS.items() if re.search(pattern, manufacturer)), None),
        localisation=localisation_in(names),
        editing=_editing(content, fields, names),
        start_time_s=fields.number("AcquisitionStartTime", fields.get("AcquisitionStartTime")),
    )
    fids = content.fids
    centre_ppm = to_number(content.header.get("SpecFreqChemShift"))
    if centre_ppm is not None and 0.2 < abs(centre_ppm - CENTRE_PPM) < 5:
        fids = remove_offsets(fids, axes, -axes.offset_hz(centre_ppm))
    scan = Scan(fids, axes, acquisition, content.affine, np.array(echo_times_s) if mixed else None)
    description = {key: str(value)[:200] for key in DESCRIPTIVE_KEYS if (value := fields.get(key)) is not None}
    return LoadedScan(scan, sidecar, description, list(dict.fromkeys(fields.messages)))


def localisation_in(sequence_name: str) -> str | None:
    return next((name for name, word in LOCALISATIONS.items() if word in sequence_name.lower()), None)


def axes_fields(axes: Axes) -> dict[str, Any]:
    """The entries that every spectrum's sidecar needs."""
    return {"ResonantNucleus": ["1H"], "SpectrometerFrequency": [axes.frequency_mhz], "SpectralWidth": 1 / axes.dwell_s}


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [] if value is None else [value]


class _Fields:
    """A sidecar over a header, with a record of what was odd about them."""

    def __init__(self, path: Path, sidecar: dict[str, Any], header: dict[str, Any]) -> None:
        self.name, self.sidecar, self.header = path.name, sidecar, header
        self.messages: list[Message] = []

    def get(self, key: str) -> Any:
        return self.header.get(key) if self.sidecar.get(key) is None else self.sidecar[key]

    def number(self, key: str, value: Any) -> float | None:
        value = first_of(value)
        if value is None or (isinstance(value, str) and value.strip().lower() in MISSING):
            return None
        if (number := to_number(value)) is None:
            raise InputError(f"{self.name}: {key} is {str(value)[:40]!r}, which is not a number. Correct it.")
        return number

    def seconds(self, key: str, value: Any) -> float | None:
        if not (number := self.number(key, value)):
            return None
        low, high = TIME_RANGES_S[key]
        for unit, factor in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
            if low <= number * factor <= high:
                if unit != "s":
                    text = f"{self.name}: {key} is {number:g}, and was read as {unit}. BIDS wants seconds."
                    self.messages.append(Message("metadata-units", text))
                return round(number * factor, 9)
        raise InputError(f"{self.name}: {key} is {number:g}, which is not plausible. Give it in seconds.")

    def time_s(self, key: str) -> float | None:
        sidecar, header = (self.seconds(key, source.get(key)) for source in (self.sidecar, self.header))
        self.compare(key, sidecar, header, "sidecar")
        return sidecar or header

    def compare(self, key: str, sidecar: float | None, header: float | None, winner: str) -> None:
        if sidecar and header and abs(sidecar - header) > 0.005 * abs(header):
            text = f"{self.name}: {key} is {sidecar:g} in the sidecar but {header:g} in the header."
            self.messages.append(Message("metadata-conflict", f"{text} The {winner}'s was used; correct the other."))


def _axes(content: MrsFile, fields: _Fields) -> Axes:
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
    if axes.ppm[0] > 0.9 or axes.duration_s * axes.width_scale < 0.06:
        raise InputError(
            f"{fields.name} spans only {np.ptp(axes.ppm):.1f} ppm and {1e3 * axes.duration_s:.0f} ms, "
            "too little to fit. "
            f"Check the dwell time and {key}."
        )
    return axes


def _editing(content: MrsFile, fields: _Fields, sequence_names: str) -> EditMetadata:
    (lobes, pulse_ms), (header_lobes, header_ms) = (_pulses(fields, s) for s in (fields.sidecar, fields.header))
    if lobes and header_lobes and sorted(lobes.values()) != sorted(header_lobes.values()):
        text = f"{fields.name}: EditPulse differs between sidecar and header. The sidecar's was used."
        fields.messages.append(Message("metadata-conflict", text))
    fields.compare("PulseDuration", pulse_ms, header_ms, "sidecar")
    in_header = content.per_transient.get("EditCondition") or _listed(fields.header.get("EditCondition"))
    # The header's labels go with the header's pulses, if the sidecar calls its conditions otherwise.
    if not lobes or (header_lobes and in_header and not set(lobes) & set(map(str, in_header))):
        lobes = header_lobes
    order = tuple(str(label)[:20] for label in in_header or _listed(fields.sidecar.get("EditCondition")))
    bandwidth_hz = fields.number("EditPulseBandwidth", fields.sidecar.get("EditPulseBandwidth"))
    targets = {str(target).upper().rstrip("+") for target in _listed(fields.get("EditTarget"))}
    named = _named_schemes(sequence_names, targets, content.edit_size)
    return EditMetadata(lobes, order, pulse_ms or header_ms, bandwidth_hz, named)


def _pulses(fields: _Fields, source: dict[str, Any]) -> tuple[dict[str, Lobes], float | None]:
    """Lobes by label, and the duration in ms. BIDS and NIfTI-MRS name and scale these differently."""
    pulses = source.get("EditPulse") or {}
    if not isinstance(pulses, dict) or not all(isinstance(p, dict | None) for p in pulses.values()):
        raise InputError(f"{fields.name}: EditPulse must map each condition to its FrequencyOffset and PulseDuration.")
    lobes, durations = {}, []
    for label, pulse in pulses.items():
        pulse = pulse or {}
        offsets = _listed(pulse.get("FrequencyOffset", pulse.get("PulseOffset")))
        numbers = (fields.number("EditPulse's offset", offset) for offset in offsets[:8])
        lobes[label[:20]] = tuple(sorted({round(number, 4) for number in numbers if number is not None}))
        if duration := fields.number("PulseDuration", pulse.get("PulseDuration")):
            durations.append(duration * (1e3 if duration < 0.5 else 1e-3 if duration > 500 else 1.0))
    if durations and min(durations) < 1:
        raise InputError(f"{fields.name}: PulseDuration is not plausible. Give it in ms.")
    return lobes, round(max(durations), 6) if durations else None


def _named_schemes(names: str, targets: set[str], edit_size: int) -> tuple[str, ...]:
    if "isthmus" in names:
        return ("hercules", "unedited")
    if family := next((name for name in ("hercules", "hermes") if name in names), None):
        return (family,)
    if {"GABA", "GSH"} <= targets:
        return ("hercules",) if len(targets) > 2 else ("hermes", "hercules")
    edited = {name: scheme for name, scheme in SCHEMES.items() if len(scheme.conditions) > 1}
    mega = [name for name, scheme in edited.items() if scheme.family == "MEGA"]
    aimed = [name for name in mega if {t.upper().rstrip("+") for t in edited[name].targets} & targets]
    if aimed or "mega" in names:
        return tuple(aimed or mega)
    return tuple(edited) if edit_size > 1 else ()
