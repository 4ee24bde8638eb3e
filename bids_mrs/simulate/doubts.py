"""The assumed parameters of a sequence that the fit may correct, each with neighbours to simulate."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bids_mrs.simulate.sequences import Event, Sequence
from bids_mrs.spectrum import MHZ_AT_3T, Array, Variation

BANDWIDTH_STEP = 1.3
OFFSET_STEP_PPM = 5 / MHZ_AT_3T
FIRST_ECHO_STEP_S = -0.003


@dataclass(frozen=True)
class Doubt:
    """`alternatives` are the sequence at x = 1 and, for a quadratic, at x = −1."""

    name: str
    alternatives: tuple[Sequence, ...]
    sd: float
    bounds: tuple[float, float]

    def variation(self, changes: list[Array]) -> Variation:
        terms = changes if len(changes) == 1 else [(changes[0] - changes[1]) / 2, (changes[0] + changes[1]) / 2]
        return Variation(self.name, np.array(terms), self.sd, self.bounds)


def doubts_about(sequence: Sequence) -> list[Doubt]:
    """Pulses may overlap in these neighbours: they only give the direction in which the signals change."""
    assumed = sequence.description.get("Assumed", [])

    def altered(kind: str, change: Callable[[Event], Event]) -> Sequence:
        return replace(sequence, events=tuple(change(e) if e.kind == kind else e for e in sequence.events))

    doubts = []
    edits = any(event.kind == "edit" for event in sequence.events)
    if edits and "RefocusingBandwidthHz" in assumed and sequence.description["Localisation"] == "PRESS":
        # Displacement mixes in regions where a coupling partner is not refocused, so this one is linear.
        ideal = altered("refocus", lambda e: replace(e, shape=None, duration_s=0.0))
        doubts.append(Doubt("TowardIdealRefocusing", (ideal,), 0.4, (-1.0, 1.1)))
    if edits and "EditingBandwidthHz" in assumed:
        wider = altered("edit", lambda e: replace(e, duration_s=e.duration_s / BANDWIDTH_STEP))
        narrower = altered("edit", lambda e: replace(e, duration_s=e.duration_s * BANDWIDTH_STEP))
        doubts.append(Doubt("EditingBandwidthSteps", (wider, narrower), 0.6, (-1.6, 1.6)))
    if edits:
        step_hz = OFFSET_STEP_PPM * min(sequence.frequency_mhz, MHZ_AT_3T)
        doubts.append(Doubt("EditingOffsetSteps", (sequence.detuned(step_hz), sequence.detuned(-step_hz)), 0.6, (-3.0, 3.0)))
    if edits and "FirstEchoMs" in assumed:
        earlier = tuple(replace(e, time_s=e.time_s + FIRST_ECHO_STEP_S / 2) for e in sequence.events)
        doubts.append(Doubt("FirstEchoSteps", (replace(sequence, events=earlier),), 0.6, (-2.0, 2.0)))
    return doubts
