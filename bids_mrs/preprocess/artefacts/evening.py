"""Evening out conditions that were acquired in blocks, after one lasting change of the signal.

    mean of condition c = signal_c(t) · (1 − a_c + a_c · h(t)),    h(t) = gain · Lorentzian decay · Gaussian decay

where a_c is the share of its transients that came after the change. Three numbers then account for all conditions, and
the block that holds the change measures them on signals that editing does not disturb.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from bids_mrs.preprocess.align.conditions import against_last, edited_lines
from bids_mrs.preprocess.align.edited import listed_places, narrow_decay
from bids_mrs.preprocess.align.offsets import Offsets, Transients, change_terms, condition_means, evening_factors
from bids_mrs.preprocess.align.pair import align_pair, compared_axes, information_on_change
from bids_mrs.preprocess.artefacts.change import Change
from bids_mrs.spectrum import GAUSSIAN, Array, Axes

FEWEST_ON_A_SIDE = 3
ROUNDS = 5
MATCHED_AT_S = 0.1  # at 3 T: a Lorentzian and a Gaussian look alike if they have decayed alike by then
LEAST_BROADENING_HZ = 0.05  # at 3 T
BY_CHANCE = 0.001  # one step is given up if the conditions fit it worse than this share of scans would
EDITING_DRIFT = 0.1  # a few Hz of drift within a block change what its pulses do by about this share
MOST_LOG_CHANGE = 30.0  # guards against overflow late in the FID


@dataclass(frozen=True)
class Step:
    """One change that explains how the conditions differ.

    Attributes
    ----------
    corrections : [condition, point], the factors that make the conditions alike
    changed_share : [condition, point], how much of each condition's signal came after the change
    information : 3 × 3, on the `change_terms`, from the block that holds the change
    """

    corrections: Array
    changed_share: Array
    information: Array


def one_step(transients: Transients, offsets: Offsets, weights: Array, change: Change) -> Step | None:
    """None if the conditions differ in some other way."""
    axes, conditions = transients.axes, transients.conditions
    aligned = offsets.remove_from(transients.fids, compared_axes(axes))
    shares = condition_means((np.arange(len(conditions)) >= change.first).astype(float), conditions, weights)
    within, information = _within_block(transients, aligned, weights, change.first)
    estimates, _, precisions = map(
        np.array, zip(*against_last(transients, aligned, weights, gaussian=True), strict=True)
    )
    prior = np.diag([0.0, 0.0, gaussian_sd(change.broadening_hz, axes) ** -2])
    step = np.array([np.log(change.gain), change.broadening_hz, 0.0])
    # Gauss-Newton steps toward both witnesses: that block, and the differences between the conditions.
    for _ in range(ROUNDS):
        envelopes, changed = _envelopes(step, shares, axes)
        unexplained = estimates[:, 2:] - _as_measured(np.log(envelopes), axes)
        slopes = np.array([_as_measured(changed * term, axes) for term in change_terms(axes)])
        pull = np.einsum("kci,cij,cj->k", slopes, precisions, unexplained) + information @ (within - step)
        curvature = np.einsum("kci,cij,lcj->kl", slopes, precisions, slopes) + information
        step = step + np.linalg.pinv(curvature + prior) @ (pull - prior @ step)
    misfit = np.einsum("ci,cij,cj", unexplained, precisions, unexplained)
    if not misfit < chdtri(unexplained.size, BY_CHANCE):
        return None
    envelopes, changed = _envelopes(step, shares, axes)
    return Step(evening_factors(np.log(envelopes)), changed, information)


def gaussian_sd(broadening_hz: float, axes: Axes) -> float:
    """In Hz²: a broadening that was measured as Lorentzian may as well be Gaussian, as a change of shim makes it."""
    lorentzian_hz = abs(broadening_hz) + LEAST_BROADENING_HZ * axes.width_scale
    return float(np.pi * lorentzian_hz / (GAUSSIAN * MATCHED_AT_S / axes.width_scale))


def _envelopes(step: Array, shares: Array, axes: Axes) -> tuple[Array, Array]:
    """Each condition's signal over that before the change, and the share of it that came after the change."""
    log_change = np.clip(step @ change_terms(axes), -MOST_LOG_CHANGE, MOST_LOG_CHANGE)
    after = shares[:, None] * np.exp(log_change)
    envelopes = 1 - shares[:, None] + after
    return envelopes, after / envelopes


def _as_measured(log_envelopes: Array, axes: Axes) -> Array:
    """[condition, term]: the `change_terms` that best match its difference from the last, while the signal lasts."""
    log_ratios, weights = log_envelopes[:-1] - log_envelopes[-1], narrow_decay(axes)
    return (log_ratios * weights) @ np.linalg.pinv(change_terms(axes) * weights)


def _within_block(transients: Transients, aligned: Array, weights: Array, first: int) -> tuple[Array, Array]:
    """The `change_terms`, and their information."""
    condition = transients.conditions[first]
    weights = weights * (transients.conditions == condition)
    sides = (np.arange(len(weights)) >= first).astype(int)
    counts = np.bincount(sides, weights, 2)
    if counts.min() < FEWEST_ON_A_SIDE:
        return np.zeros(3), np.zeros((3, 3))
    view = compared_axes(transients.axes)
    before, after = condition_means(aligned, sides, weights).astype(complex)
    drifting = EDITING_DRIFT * edited_lines(before, view, listed_places(transients.scheme.sites[condition]))
    noises = transients.noise / np.sqrt(counts[::-1])
    estimate, information = align_pair(after, before, view, transients.with_remnants(drifting), noises, gaussian=True)
    return estimate[2:], information_on_change(information, np.zeros(3))
