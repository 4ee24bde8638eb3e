"""The regular orders in which scanners store conditions, as ±1 patterns over the transients."""

import numpy as np

from bids_mrs.spectrum import Array

MOST_UNEVEN = 0.34  # one side may hold up to twice the transients of the other
USUAL_RUNS = {1, 2, 4, 8, 16, 32}  # of one condition, as phase cycles make them


def candidate_patterns(slots: list[Array]) -> Array:
    """Every way to split the transients in two that a two- or four-step cycle can give, as [pattern, transient].

    `slots` holds one or more guesses at each transient's place in the cycle.
    """
    patterns = []
    for slot in slots:
        count = int(slot.max()) + 1
        divisors = {run for run in range(1, count // 2 + 1) if count % (2 * run) == 0}
        for run in sorted(divisors | USUAL_RUNS | {count // 2, (count + 1) // 2} - {0}):
            fast, slow = 1 - 2 * (slot // run % 2), 1 - 2 * (slot // (2 * run) % 2)
            patterns += [fast, slow, fast * slow]
    stacked = np.array(patterns) * np.array(patterns)[:, :1]
    stacked = np.array(list({pattern.tobytes(): pattern for pattern in stacked}.values()))
    return stacked[np.abs(stacked.mean(axis=1)) <= MOST_UNEVEN].astype(float)


def crosses(first: Array, second: Array) -> bool:
    """Whether two patterns split the transients into four groups of like size."""
    counts = np.bincount((first > 0) * 2 + (second > 0), minlength=4)
    return bool(counts.min() >= max(0.5 * counts.max(), 1))


def half_difference(patterns: Array, values: Array) -> Array:
    """(mean where + minus mean where −) / 2, for each pattern."""
    plus, minus = patterns > 0, patterns < 0
    shares = plus / plus.sum(axis=-1, keepdims=True) - minus / minus.sum(axis=-1, keepdims=True)
    return (shares / 2).astype(values.dtype) @ values
