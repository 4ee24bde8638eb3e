"""What a scan's sidecar and header say of its editing."""

from typing import Any

from bids_mrs.editing import SCHEMES, EditMetadata, Lobes
from bids_mrs.io.fields import Fields, listed
from bids_mrs.io.nifti_mrs import MrsFile
from bids_mrs.messages import InputError, Message


def read_editing(content: MrsFile, fields: Fields, sequence_names: str) -> EditMetadata:
    (lobes, pulse_ms), (header_lobes, header_ms) = (_pulses(fields, s) for s in (fields.sidecar, fields.header))
    if lobes and header_lobes and sorted(lobes.values()) != sorted(header_lobes.values()):
        text = f"{fields.name}: EditPulse differs between sidecar and header. The sidecar's was used."
        fields.messages.append(Message("metadata-conflict", text))
    fields.compare("PulseDuration", pulse_ms, header_ms, "sidecar")
    in_header = content.per_transient.get("EditCondition") or listed(fields.header.get("EditCondition"))
    # The header's labels go with the header's pulses, if the sidecar calls its conditions otherwise.
    if not lobes or (header_lobes and in_header and not set(lobes) & set(map(str, in_header))):
        lobes = header_lobes
    order = tuple(str(label)[:20] for label in in_header or listed(fields.sidecar.get("EditCondition")))
    bandwidth_hz = fields.number("EditPulseBandwidth", fields.sidecar.get("EditPulseBandwidth"))
    targets = {str(target).upper().rstrip("+") for target in listed(fields.get("EditTarget"))}
    named = _named_schemes(sequence_names, targets, content.edit_size)
    return EditMetadata(lobes, order, pulse_ms or header_ms, bandwidth_hz, named)


def _pulses(fields: Fields, source: dict[str, Any]) -> tuple[dict[str, Lobes], float | None]:
    """Lobes by label, and the duration in ms. BIDS and NIfTI-MRS name and scale these differently."""
    pulses = source.get("EditPulse") or {}
    if not isinstance(pulses, dict) or not all(isinstance(p, dict | None) for p in pulses.values()):
        raise InputError(f"{fields.name}: EditPulse must map each condition to its FrequencyOffset and PulseDuration.")
    lobes, durations = {}, []
    for label, pulse in pulses.items():
        pulse = pulse or {}
        offsets = listed(pulse.get("FrequencyOffset", pulse.get("PulseOffset")))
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
