"""The assumed parameters of a sequence that the fit may correct, and the neighbours to simulate for that."""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bids_mrs.simulate.sequences import Event, Sequence
from bids_mrs.spectrum import Array, Doubt

BANDWIDTH_STEP = 1.3
OFFSET_STEP_HZ = 5.0
FIRST_ECHO_STEP_S = 0.0025

# Displacement mixes in regions where a coupling partner is not refocused, so the signals are linear in it.
REFOCUSING = Doubt("TowardIdealRefocusing", 0.4, (-1.0, 1.1))
BANDWIDTH = Doubt("EditingBandwidthSteps", 0.7, (-1.6, 1.6))
OFFSET = Doubt("EditingOffsetSteps", 0.6, (-3.0, 3.0))
FIRST_ECHO = Doubt("FirstEchoSteps", 0.7, (-1.8, 1.8))


def doubts_about(sequence: Sequence) -> tuple[Doubt, ...]:
    """A bandwidth is doubted while the shape is unknown. Drift can always move the editing pulses."""
    if not any(event.kind == "edit" for event in sequence.events):
        return ()
    assumed = sequence.description["Assumed"]
    doubted = {
        REFOCUSING: "RefocusingBandwidthHz" in assumed and sequence.description["Localisation"] == "PRESS",
        BANDWIDTH: "EditingShape" in assumed,
        OFFSET: True,
        FIRST_ECHO: "FirstEchoMs" in assumed,
    }
    return tuple(doubt for doubt, open_question in doubted.items() if open_question)


def design(doubts: tuple[Doubt, ...]) -> tuple[Array, Array]:
    """The points to simulate, and the powers of a quadratic's terms, both as [term, doubt]."""
    unit = dict(zip(doubts, np.eye(len(doubts), dtype=int), strict=True))
    rows = [(step, step) for step in unit.values()]
    rows += [(-step, 2 * step) for doubt, step in unit.items() if doubt is not REFOCUSING]
    for first, second in itertools.combinations(doubts, 2):
        rows.append(((1 if first is REFOCUSING else -1) * unit[first] - unit[second], unit[first] + unit[second]))
    table: Array = np.array(rows).reshape(len(rows), 2, len(doubts))
    return table[:, 0], table[:, 1]


def neighbour(sequence: Sequence, steps: dict[Doubt, int]) -> Sequence:
    """Pulses may overlap in a neighbour: it only shows how the signals change."""

    def altered(events: tuple[Event, ...], kind: str, change: Callable[[Event], Event]) -> tuple[Event, ...]:
        return tuple(change(event) if event.kind == kind else event for event in events)

    events = tuple(
        replace(e, time_s=e.time_s + steps.get(FIRST_ECHO, 0) * FIRST_ECHO_STEP_S / 2) for e in sequence.events
    )
    events = altered(
        events,
        "edit",
        lambda e: replace(e, duration_s=e.duration_s * BANDWIDTH_STEP ** -steps.get(BANDWIDTH, 0)),
    )
    if steps.get(REFOCUSING):
        events = altered(events, "refocus", lambda e: replace(e, shape=None, duration_s=0.0))
    return replace(sequence, events=events).detuned(steps.get(OFFSET, 0) * OFFSET_STEP_HZ)
