"""Alignment of the averaged conditions to each other, on the signals that they share."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_mrs.numerics import circular_mean, wrap
from bids_mrs.preprocess.align.edited import edited_places, narrow_decay
from bids_mrs.preprocess.align.offsets import Balance, Offsets, Transients, condition_means
from bids_mrs.preprocess.align.pair import align_pair, compared_axes, information_on_change, tallest_peak
from bids_mrs.preprocess.outliers import Likeness, balance, likeness
from bids_mrs.spectrum import Array, Axes, rotation

# The SD, in Hz and radians, of an offset that a scanner or converter puts between conditions, if it does.
STEP_SD = np.array([2.0, 0.2])
FEWEST_FOR_CONTINUITY = 8
# A gross difference in log gain or width (Hz at 3 T) is taken out here, if it is this large and this many SDs.
# Smaller ones are left to the fit, which knows the edited signals.
GROSS = np.array([0.05, 0.7])
GROSS_SD = 5.0
# In log gain, Hz and Hz² at 3 T: each lobe that differs leaves fewer signals that are truly shared.
ERROR_PER_LOBE = np.array([0.02, 0.1, 0.5])
SMOOTH_MARGIN, LEAST_SMOOTH_VARIANCES = 1.5, np.array([1e-4, 1e-6])  # the latter in Hz² and rad²


def align_conditions(transients: Transients, offsets: Offsets, weights: Array | None = None) -> Offsets:
    """Bring each condition onto the last one, in frequency and phase, and measure their balance.

    The conditions really differ, so lines are allowed wherever their pulses edit. What is left of the
    difference, such as choline's, must be an offset. `weights` are those of the averages, if they are known.
    """
    conditions = transients.conditions
    if len(transients.scheme.sites) == 1:
        return offsets
    axes = compared_axes(transients.axes)
    aligned = offsets.remove_from(transients.fids, axes)
    alike = likeness(aligned, axes, conditions, transients.noise)
    weights = balance(alike.weights, conditions) if weights is None else weights
    weights = weights if weights.any() else np.ones(len(weights))
    kept = [members[weights[members] > 0] for members in transients.members]
    found, gross = np.zeros((len(kept), 4)), False
    for index, (estimate, information, on_change) in enumerate(against_last(transients, aligned, weights)):
        if _is_gross(estimate[2:], on_change, axes):
            found[index], gross = estimate, True
        else:
            # What the estimate would have been with equal widths.
            equal = estimate[:3] + np.linalg.pinv(information[:3, :3]) @ information[:3, 3] * estimate[3]
            found[index, :3] = _with_priors(equal, information[:3, :3], offsets, alike, kept[index], kept[-1])
    frequency_hz, phase_rad = found[conditions, :2].T
    return replace(offsets.plus(frequency_hz, phase_rad), balance=Balance(found[:, 2], found[:, 3], gross))


def against_last(
    transients: Transients, aligned: Array, weights: Array, gaussian: bool = False
) -> Iterator[tuple[Array, ...]]:
    """For each other condition, what `align_pair` gives; and the information on the `change_terms` alone.

    That last allows for what editing may have done to the shared signals.
    """
    sites, axes = transients.scheme.sites, compared_axes(transients.axes)
    means = condition_means(aligned, transients.conditions, weights).astype(complex)
    count = np.count_nonzero(weights[transients.of(0)])
    noises = np.full(2, transients.noise / np.sqrt(count))
    error_per_lobe = ERROR_PER_LOBE * axes.width_scale ** np.arange(3)
    for index, edited in enumerate(edited_places(transients.scheme, transients.simulated)):
        allowed = transients.with_remnants(edited_lines(means[-1], axes, edited))
        estimate, information = align_pair(means[index], means[-1], axes, allowed, noises, gaussian)
        differing_lobes = max(len(sites[index] ^ sites[-1]), 1)
        yield estimate, information, information_on_change(information, differing_lobes * error_per_lobe)


def edited_lines(fid: Array, axes: Axes, places: Array) -> Array:
    """FIDs of lines all over the edited regions, each as tall as editing may make it."""
    ppm, shares = places
    lines = rotation(axes.offset_hz(ppm), axes) * narrow_decay(axes) / narrow_decay(axes).sum()
    return lines * shares[:, None] * tallest_peak(fid, axes)


def _is_gross(difference: Array, information: Array, axes: Axes) -> bool:
    margin = np.sqrt(abs(difference @ information @ difference))
    return bool(margin > GROSS_SD and np.any(np.abs(difference) > GROSS * [1.0, axes.width_scale]))


def _with_priors(
    estimate: Array, information: Array, offsets: Offsets, alike: Likeness, own: Array, other: Array
) -> Array:
    """Add what the time course says.

    Interleaved conditions usually continue each other's drift exactly, but sometimes have a step between
    them. Both cases are weighed by their likelihood, for frequency and for phase. Gains differ only by as
    much as motion, seen in the scatter of the transients' gains, can make them.
    """
    centre = np.array([*estimate[:2], 0.0])
    smooth_variance = STEP_SD**2
    inside = own[(own > other[0]) & (own < other[-1])]
    if len(inside) >= FEWEST_FOR_CONTINUITY:
        phase = wrap(offsets.phase_rad - circular_mean(offsets.phase_rad[other]))
        gap_hz = offsets.frequency_hz[inside] - np.interp(inside, other, offsets.frequency_hz[other])
        gap_rad = phase[inside] - np.interp(inside, other, phase[other])
        gap_rad = wrap(2 * (gap_rad + estimate[1])) / 2 - estimate[1]  # a reversed sign is no step
        centre[:2] = -gap_hz.mean(), -gap_rad.mean()
        # Neighbours in one run of a condition are not independent looks at the gap.
        runs = 1 + np.sum(np.searchsorted(other, inside[1:]) != np.searchsorted(other, inside[:-1]))
        smooth_variance = SMOOTH_MARGIN * np.array([gap_hz.var(), gap_rad.var()]) / runs + LEAST_SMOOTH_VARIANCES
    gain_variance = alike.gain_variance * (1 / len(own) + 1 / len(other))
    covariance = np.linalg.inv(information + 1e-9 * np.eye(3))
    results, log_weights = [], []
    for stepped in itertools.product((0, 1), repeat=2):
        total = covariance + np.diag([*(smooth_variance + STEP_SD**2 * stepped), gain_variance])
        pull = np.linalg.solve(total, estimate - centre)
        results.append(estimate - covariance @ pull)
        log_weights.append(-0.5 * (pull @ (estimate - centre) + np.linalg.slogdet(total)[1]))
    return np.average(results, axis=0, weights=np.exp(np.array(log_weights) - max(log_weights)))
