"""Pulse sequences as timed events, built from a scan's metadata and its vendor's defaults."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bids_mrs.editing import UNEDITED, Lobes, Scheme
from bids_mrs.localisations import LOCALISATIONS, Localisation
from bids_mrs.messages import InputError
from bids_mrs.simulate.pulses import Shape, hyperbolic_secant, sinc_gaussian, slr_refocusing
from bids_mrs.spectrum import MHZ_AT_3T, Acquisition

GRID_POINTS = 21
FIELD_STEP_MHZ = 0.2  # coarse enough that one scanner always gets one basis
EXCITATION_CLEARANCE_MS = 1.0
STATED_ROOM, GENERIC_ROOM = 0.4, 0.29  # of the echo time, that a default editing pulse may take


@dataclass(frozen=True)
class VendorDefaults:
    first_echo_ms: float
    refocusing_bandwidth_hz: float
    editing_time_bandwidth: float
    editing_ms: float | None = None


# Human scanners: timings as recorded in MRSCloud (Hui 2022). Bruker: a ParaVision 6 mouse protocol.
VENDOR_DEFAULTS = {
    "Philips": VendorDefaults(14.0, 1350.0, 1.24),
    "Siemens": VendorDefaults(15.5, 1310.0, 1.24),
    "GE": VendorDefaults(14.7, 1110.0, 1.24),
    "Bruker": VendorDefaults(5.2, 5400.0, 3.4, 28.8),
    None: VendorDefaults(13.1, 1240.0, 1.24),
}
PRECLINICAL_FROM_MHZ = 320.0  # above 7 T, a scanner of unknown make is taken to be one for animals
SLASER_BANDWIDTH_HZ = 8000.0
DEFAULT_MIXING_MS = 10.0


@dataclass(frozen=True)
class Event:
    """A pulse centred at `time_s`. Without a shape it is instantaneous and perfect.

    `kind` is refocus, edit, store (STEAM's second pulse) or recall (its third).
    Refocusing pulses with the same `axis` select the same slice.
    """

    kind: str
    time_s: float
    shape: Shape | None = None
    duration_s: float = 0.0
    axis: int = 0


@dataclass(frozen=True)
class Sequence:
    """All that the simulator needs. `lobes_ppm` has an entry for each condition."""

    frequency_mhz: float
    echo_s: float
    events: tuple[Event, ...]
    lobes_ppm: tuple[Lobes, ...] = ((),)
    description: dict[str, Any] = field(default_factory=dict)

    def detuned(self, offset_hz: float) -> "Sequence":
        """The sequence as spins see it after the field has risen by `offset_hz`."""
        shift = offset_hz / self.frequency_mhz
        return replace(self, lobes_ppm=tuple(tuple(lobe - shift for lobe in c) for c in self.lobes_ppm))


@dataclass(frozen=True)
class SequenceOverrides:
    """A user's own timings and pulses. They outrank metadata and defaults."""

    localisation: str | None = None
    first_echo_ms: float | None = None
    editing_ms: float | None = None
    editing_bandwidth_hz: float | None = None
    editing_times_ms: tuple[float, ...] | None = None
    editing_shape: Shape | None = None
    refocusing_bandwidth_hz: float | None = None
    refocusing_shape: Shape | None = None
    ideal_refocusing: bool = False


class _Choices:
    """Picks each parameter, and remembers which ones were assumed."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}
        self.assumed: list[str] = []

    def pick(self, name: str, stated: Any, default: Any) -> Any:
        if stated is None:
            self.assumed.append(name)
        value = default if stated is None else stated
        self.values[name] = value.name if isinstance(value, Shape) else value
        return value


def build_sequence(
    acquisition: Acquisition,
    frequency_mhz: float,
    scheme: Scheme = UNEDITED,
    lobes_ppm: tuple[Lobes, ...] | None = None,
    overrides: SequenceOverrides | None = None,
) -> Sequence:
    """Lay out the scan's sequence. Assumed timings shrink to fit the echo time; stated ones must fit."""
    own = overrides or SequenceOverrides()
    vendor = acquisition.vendor or ("Bruker" if frequency_mhz > PRECLINICAL_FROM_MHZ else None)
    defaults = VENDOR_DEFAULTS.get(vendor, VENDOR_DEFAULTS[None])
    echo_ms = 1e3 * acquisition.require_echo_time_s()
    choices = _Choices()
    localisation = choices.pick("Localisation", own.localisation or acquisition.localisation, "PRESS")
    edit = None
    if scheme is not UNEDITED:
        lobes_ppm = choices.pick("EditingLobesPpm", lobes_ppm, scheme.lobes_ppm)
        edit = _editing_pulse(acquisition, frequency_mhz, scheme, own, defaults, choices)
    if localisation == "STEAM":
        if edit:
            raise InputError("Editing needs a spin echo, not STEAM. Check PulseSequenceType.")
        stated_ms = acquisition.mixing_time_s and 1e3 * acquisition.mixing_time_s
        mixing_ms = choices.pick("MixingTimeMs", stated_ms, DEFAULT_MIXING_MS)
        events = [Event("store", echo_ms / 2e3), Event("recall", (echo_ms / 2 + mixing_ms) / 1e3)]
        echo_ms += mixing_ms
    elif localisation == "PRESS":
        events = _press(echo_ms, edit, own, defaults, choices)
    else:
        events = _spin_echoes(LOCALISATIONS[localisation], echo_ms, edit, own, defaults, choices)
    events.sort(key=lambda event: event.time_s)
    _check_timing(events, echo_ms / 1e3)
    rounded_mhz = round(round(frequency_mhz / FIELD_STEP_MHZ) * FIELD_STEP_MHZ, 6)
    description = {
        "Scheme": scheme.name,
        "SpectrometerFrequencyMHz": rounded_mhz,
        "EchoTime": acquisition.echo_time_s,
        **choices.values,
        "PulseCentresMs": [[event.kind, round(1e3 * event.time_s, 4)] for event in events],
        "Assumed": choices.assumed,
    }
    return Sequence(rounded_mhz, echo_ms / 1e3, tuple(events), lobes_ppm or ((),), description)


def _editing_pulse(
    acquisition: Acquisition,
    frequency_mhz: float,
    scheme: Scheme,
    own: SequenceOverrides,
    defaults: VendorDefaults,
    choices: _Choices,
) -> Event:
    stated = acquisition.editing
    room_ms = (STATED_ROOM if defaults.editing_ms else GENERIC_ROOM) * 1e3 * acquisition.require_echo_time_s()
    # Below 3 T a pulse must be longer to be as selective.
    usual_ms = min(defaults.editing_ms or scheme.pulse_ms * max(round(MHZ_AT_3T / frequency_mhz), 1), room_ms)
    duration_ms = choices.pick("EditingPulseMs", own.editing_ms or stated.pulse_ms, usual_ms)
    bandwidth_hz = own.editing_bandwidth_hz or stated.bandwidth_hz
    product = bandwidth_hz * duration_ms / 1e3 if bandwidth_hz else defaults.editing_time_bandwidth
    shape = choices.pick("EditingShape", own.editing_shape, own.editing_shape or sinc_gaussian(round(product, 3)))
    actual_hz = round(1e3 * shape.time_bandwidth / duration_ms, 1)
    choices.pick("EditingBandwidthHz", actual_hz if bandwidth_hz or own.editing_shape else None, actual_hz)
    return Event("edit", 0.0, shape, duration_ms / 1e3)


def _refocusing_pulse(
    default_shape: Shape, usual_hz: float, room_ms: float, own: SequenceOverrides, choices: _Choices
) -> Event:
    if own.ideal_refocusing:
        choices.pick("RefocusingShape", "ideal", None)
        return Event("refocus", 0.0)
    shape = choices.pick("RefocusingShape", own.refocusing_shape, default_shape)
    fitting_hz = float(np.ceil(1e3 * shape.time_bandwidth / max(room_ms, 0.5)))
    bandwidth_hz = choices.pick("RefocusingBandwidthHz", own.refocusing_bandwidth_hz, max(usual_hz, fitting_hz))
    return Event("refocus", 0.0, shape, shape.time_bandwidth / bandwidth_hz)


def _edits(edit: Event | None, usual_ms: tuple[float, float], own: SequenceOverrides) -> list[Event]:
    return [replace(edit, time_s=ms / 1e3) for ms in own.editing_times_ms or usual_ms] if edit else []


def _press(
    echo_ms: float, edit: Event | None, own: SequenceOverrides, defaults: VendorDefaults, choices: _Choices
) -> list[Event]:
    """The editing pulses lie TE/2 apart, around the second refocusing pulse."""
    edit_ms = 1e3 * edit.duration_s if edit else 0.0
    longest_first_ms = max(echo_ms / 2 - edit_ms, 2.0)
    first_ms = choices.pick("FirstEchoMs", own.first_echo_ms, min(defaults.first_echo_ms, longest_first_ms))
    room_ms = min(first_ms - EXCITATION_CLEARANCE_MS, echo_ms / 2 - edit_ms)
    refocus = _refocusing_pulse(slr_refocusing(), defaults.refocusing_bandwidth_hz, room_ms, own, choices)
    second_ms = (first_ms + echo_ms) / 2
    return [
        replace(refocus, time_s=first_ms / 2e3, axis=0),
        replace(refocus, time_s=second_ms / 1e3, axis=1),
        *_edits(edit, (second_ms - echo_ms / 4, second_ms + echo_ms / 4), own),
    ]


def _spin_echoes(
    localisation: Localisation,
    echo_ms: float,
    edit: Event | None,
    own: SequenceOverrides,
    defaults: VendorDefaults,
    choices: _Choices,
) -> list[Event]:
    """Evenly spaced refocusing pulses. With editing, an odd number of them lie between the editing pulses."""
    count = len(localisation.axes)
    between = count if count % 2 else count - 1
    free_ms = echo_ms / 2 - (1e3 * edit.duration_s if edit else 0.0)
    room_ms = free_ms / between if edit else echo_ms / max(count, 2)
    if localisation.is_adiabatic:
        refocus = _refocusing_pulse(hyperbolic_secant(), SLASER_BANDWIDTH_HZ, room_ms, own, choices)
    else:
        refocus = _refocusing_pulse(slr_refocusing(), defaults.refocusing_bandwidth_hz, room_ms, own, choices)
    choices.assumed += ["PulseCentresMs"] * (count > 1)
    # A last pulse after the editing needs room before the echo.
    middle_ms = echo_ms / 2 - (count - between) * free_ms / between / 2
    if edit:
        times_ms = [middle_ms + (index - between // 2) * free_ms / between for index in range(between)]
        times_ms += [middle_ms + echo_ms / 2] * (count - between)
    else:
        times_ms = [echo_ms * (2 * index + 1) / (2 * count) for index in range(count)]
    pulses = zip(times_ms, localisation.axes, strict=True)
    refocusing = [replace(refocus, time_s=ms / 1e3, axis=axis) for ms, axis in pulses]
    return refocusing + _edits(edit, (middle_ms - echo_ms / 4, middle_ms + echo_ms / 4), own)


def _check_timing(events: list[Event], echo_s: float) -> None:
    free_from_s, previous = 0.0, "the excitation"
    for event in [*events, Event("readout", echo_s)]:
        name = {"refocus": "refocusing pulse", "edit": "editing pulse"}.get(event.kind, event.kind)
        name = f"the {name} at {1e3 * event.time_s:.1f} ms"
        if event.time_s - event.duration_s / 2 < free_from_s - 1e-9:
            raise InputError(
                f"Impossible timing: {previous} runs into {name}. Check EchoTime (s), PulseDuration (ms) "
                "and any timings that you gave.",
                "impossible-timing",
            )
        free_from_s, previous = (
            event.time_s + event.duration_s / 2,
            f"{name} ({1e3 * event.duration_s:.1f} ms long)",
        )
