"""How much of a target's signal editing reveals."""

import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.simulate.basis import simulate_lines
from bids_mrs.simulate.sequences import Sequence

# The observed signal of each target: from ppm, to ppm, and its protons.
OBSERVED = {"GABA": (2.7, 3.35, 2), "GSH": (2.76, 3.2, 2), "Lac": (1.1, 1.55, 3)}


def editing_efficiency(sequence: Sequence, scheme: Scheme, target: str) -> float:
    """The edited signal's area in the difference, over that of its protons: 0.5 for a perfectly edited triplet."""
    name = target.rstrip("+")
    low, high, protons = OBSERVED[name]
    lines = simulate_lines((sequence,), (name,))[name]
    observed = lines.amplitudes[0][:, (lines.shifts_ppm > low) & (lines.shifts_ppm < high)].sum(axis=1)
    return float(abs(np.mean(observed.real * scheme.combinations[scheme.targets[target]]))) / protons
