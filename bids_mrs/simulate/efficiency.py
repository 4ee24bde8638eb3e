"""How much of a target's signal editing reveals."""

import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.simulate.basis import simulate_lines
from bids_mrs.simulate.sequences import Sequence

# The observed signal of each target: its molecule, from ppm, to ppm, and its protons.
OBSERVED = {
    "GABA+": ("GABA", 2.7, 3.35, 2),
    "GABA": ("GABA", 2.7, 3.35, 2),
    "Glx": ("Glu", 3.5, 4.0, 1),
    "GSH": ("GSH", 2.76, 3.2, 2),
    "Lac": ("Lac", 1.1, 1.55, 3),
}


def editing_efficiencies(sequence: Sequence, scheme: Scheme) -> dict[str, float]:
    """Each edited signal's area in its difference, over that of its protons: 0.5 for a perfectly edited triplet.

    HERCULES edits lactate in the conditions that it subtracts, so there that efficiency is negative.
    """
    targets = scheme.peak_targets | ({"Glx": "diffGABA"} if "diffGABA" in scheme.peak_targets.values() else {})
    lines = simulate_lines((sequence,), tuple(OBSERVED[target][0] for target in targets))
    efficiencies = {}
    for target, combination in targets.items():
        molecule, low, high, protons = OBSERVED[target]
        own = lines[molecule]
        observed = own.amplitudes[0][:, (own.shifts_ppm > low) & (own.shifts_ppm < high)].sum(axis=1)
        efficiencies[target] = float(np.mean(observed.real * scheme.combinations[combination])) / protons
    return efficiencies
