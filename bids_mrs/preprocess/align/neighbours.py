"""Borrowing strength from neighbours in time, by empirical Bayes."""

import numpy as np
from scipy.ndimage import correlate1d, uniform_filter1d

from bids_mrs.numerics import circular_mean, robust_sd, wrap
from bids_mrs.preprocess.align.offsets import Offsets, condition_means
from bids_mrs.spectrum import Array

FEWEST_TRANSIENTS = 24
KERNEL_WIDTHS = (0.8, 1.5, 3.0, 6.0, 12.0, 24.0)
SURPRISE_SD = 3.5
LEAST_SPREAD = 0.1  # of the noise's variance: neighbours never predict each other perfectly
NEARBY_TRANSIENTS = 5


def borrow_from_neighbours(offsets: Offsets, information: Array, conditions: Array) -> Offsets:
    """Combine each estimate with what its neighbours predict, as far as the data show that they can.

    Random jitter makes the predictions poor and leaves the estimates alone. So does a jump, near it.
    """
    if len(conditions) < FEWEST_TRANSIENTS:
        return offsets
    phases = np.array([circular_mean(offsets.phase_rad[conditions == c]) for c in range(conditions.max() + 1)])
    frequency_hz = offsets.frequency_hz - condition_means(offsets.frequency_hz, conditions)[conditions]
    series = (frequency_hz, np.unwrap(wrap(offsets.phase_rad - phases[conditions])))
    covariance = np.linalg.pinv(information)
    surprises, spreads = zip(*(_predict(x, covariance[:, k, k]) for k, x in enumerate(series)), strict=True)
    total = covariance + np.stack(spreads, axis=1)[:, :, None] * np.eye(2)
    correction = -(covariance @ np.linalg.pinv(total) @ np.stack(surprises, axis=1)[..., None])[..., 0]
    return offsets.plus(correction[:, 0], correction[:, 1])


def _predict(series: Array, variance: Array) -> tuple[Array, Array]:
    """How far each value is from its neighbours' prediction, and the variance of the truth about that."""
    candidates = [series - _local_line(series, width) for width in KERNEL_WIDTHS]
    ceiling = (SURPRISE_SD * min(robust_sd(candidate) for candidate in candidates)) ** 2
    surprise = min(candidates, key=lambda candidate: np.minimum(candidate**2, ceiling).mean())
    usual = np.minimum(surprise**2, ceiling).mean()
    spread = max(usual - variance.mean(), LEAST_SPREAD * variance.mean())
    nearby = uniform_filter1d(surprise**2, NEARBY_TRANSIENTS, mode="mirror")
    excess = np.maximum(np.maximum(nearby - 3 * usual, surprise**2 - ceiling), 0)
    return surprise, spread + 4 * excess


def _local_line(series: Array, width: float) -> Array:
    """Each value as predicted by a straight line through its neighbours, itself left out."""
    lag = np.arange(-int(3 * width) - 2, int(3 * width) + 3)
    kernel = np.exp(-0.5 * (lag / width) ** 2) * (lag != 0)
    s0, s1, s2 = (correlate1d(np.ones(len(series)), kernel * lag**k, mode="constant") for k in range(3))
    t0, t1 = (correlate1d(series, kernel * lag**k, mode="constant") for k in range(2))
    return (s2 * t0 - s1 * t1) / (s0 * s2 - s1**2)
