"""Statistical power and sample sizes, from the noncentral t distribution."""

import bisect
import math
from typing import Literal

from scipy import stats

from bids_mrs.messages import InputError

Design = Literal["between", "within"]
LARGEST_SAMPLE = 10**7


def power(
    n: int, effect: float, sd: float, design: Design = "between", alpha: float = 0.05, one_sided: bool = False
) -> float:
    """The chance of detecting `effect`, with `n` in each of two groups or `n` people measured twice.

    `sd` is that of one measurement, in the effect's units: between people, or within one.
    """
    freedom = 2 * n - 2 if design == "between" else n - 1
    shift = abs(effect) / sd * math.sqrt(n / 2)
    critical = stats.t.isf(alpha if one_sided else alpha / 2, freedom)
    return float(stats.nct.sf(critical, freedom, shift) + (0 if one_sided else stats.nct.sf(critical, freedom, -shift)))


def sample_size(
    effect: float,
    sd: float,
    design: Design = "between",
    alpha: float = 0.05,
    wanted: float = 0.8,
    one_sided: bool = False,
) -> int:
    """The smallest `n` that gives the wanted power."""
    if design not in ("between", "within"):
        raise InputError(f"'{design}' is no design. Use between or within.")
    if not (0 < abs(effect) < math.inf and 0 < sd < math.inf and 0 < alpha < wanted < 1):
        raise InputError("The effect must not be 0, the SD must be positive, and 0 < alpha < power < 1.")
    sizes = range(2, LARGEST_SAMPLE)
    # Far in the tail the distribution gives nan, where the power is 1.
    index = bisect.bisect_left(sizes, True, key=lambda n: not power(n, effect, sd, design, alpha, one_sided) < wanted)
    if index == len(sizes):
        raise InputError("The effect is too small to detect with any realistic sample.")
    return sizes[index]
