"""What the search for artefacts does to scans that have none. The argument, if any: scans of each scheme."""

import sys
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np

from benchmarks.artefacts import TARGETS, measured, rms, simulated
from benchmarks.common import Scoreboard, in_parallel
from bids_mrs.editing import HERCULES, MEGA_GABA, Scheme
from bids_mrs.spectrum import Array

FIRST_SEED, SCANS = 7000, 40
# Each search, and what it gives when it finds nothing.
SEARCHES = {
    "preprocess.artefacts.steadying.find_unstable": None,
    "preprocess.pipeline.find_change": None,
    "preprocess.opening.top_from_phases": 0.0,
    "pipeline.cleaning.find_echoes": [],
    "pipeline.cleaning._gain_sds": {},
}


def moved_percent(scheme: Scheme, seed: int) -> Array:
    subject = simulated(scheme, seed % 2 == 1, seed)[0]
    searched = measured(subject)[:, 0]
    with ExitStack() as stack:
        for name, nothing in SEARCHES.items():
            stack.enter_context(patch(f"bids_mrs.{name}", return_value=nothing))
        return 100 * (searched / measured(subject)[:, 0] - 1)


if __name__ == "__main__":
    board, count = Scoreboard(), int(sys.argv[1]) if len(sys.argv) > 1 else SCANS
    for one in (MEGA_GABA, HERCULES):
        moves = np.array(in_parallel(partial(moved_percent, one), range(FIRST_SEED, FIRST_SEED + count)))
        for target, own in zip(TARGETS, moves.T, strict=True):
            if target in one.targets:
                board.check(f"{one.name}, {target} (largest {np.abs(own).max():.1f}): RMS % moved", rms(own), high=1)
    board.finish()
