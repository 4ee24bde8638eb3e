"""Alignment of the averaged conditions to each other, on the signals that they share."""

import itertools
from dataclasses import replace

import numpy as np

from bids_mrs.numerics import circular_mean, transient_noise, wrap
from bids_mrs.preprocess.align.edited import edited_places, narrow_decay
from bids_mrs.preprocess.align.offsets import Balance, Offsets, Transients, condition_means
from bids_mrs.preprocess.align.pair import align_pair, tallest_peak
from bids_mrs.preprocess.outliers import Likeness, balance, likeness
from bids_mrs.spectrum import Array, Axes, rotation

# The SD, in Hz and radians, of an offset that a scanner or converter puts between conditions, if it does.
STEP_SD = np.array([2.0, 0.2])
FEWEST_FOR_CONTINUITY = 8
# A gross difference in log gain or width (Hz at 3 T) is taken out here, if it is this large and this many SDs.
# Smaller ones are left to the fit, which knows the edited signals.
GROSS = np.array([0.05, 0.7])
GROSS_SD = 5.0
ERROR_PER_LOBE = np.array([0.02, 0.1])  # in both: each lobe that differs leaves fewer signals that are truly shared
COMPARED_OVER_S = 0.5  # at 3 T
SMOOTH_MARGIN, LEAST_SMOOTH_VARIANCES = 1.5, np.array([1e-4, 1e-6])  # the latter in Hz² and rad²


def align_conditions(transients: Transients, offsets: Offsets) -> Offsets:
    """Bring each condition onto the last one, in frequency and phase, and measure their balance.

    The conditions really differ, so lines are allowed wherever their pulses edit. What is left of the
    difference, such as choline's, must be an offset.
    """
    sites, conditions = transients.scheme.sites, transients.conditions
    if len(sites) == 1:
        return offsets
    axes = transients.axes.truncated(COMPARED_OVER_S / transients.axes.width_scale)
    aligned = offsets.remove_from(transients.fids, axes)
    noise = transient_noise(transients.fids, transients.axes)
    alike = likeness(aligned, axes, conditions, noise)
    weights = balance(alike.weights, conditions)
    weights = weights if weights.any() else np.ones(len(weights))
    means = condition_means(aligned, conditions, weights).astype(complex)
    kept = [members[weights[members] > 0] for members in transients.members]
    found, gross = np.zeros((len(sites), 4)), False
    for index, edited in enumerate(edited_places(transients.scheme, transients.simulated)):
        allowed = np.vstack([_edited_lines(means[-1], axes, edited), *(r[: axes.points] for r in transients.remnants)])
        estimate, information = align_pair(means[index], means[-1], axes, allowed, noise / np.sqrt(len(kept[0])))
        if _is_gross(estimate, information, axes, max(len(sites[index] ^ sites[-1]), 1)):
            found[index], gross = estimate, True
        else:
            # What the estimate would have been with equal widths.
            equal = estimate[:3] + np.linalg.pinv(information[:3, :3]) @ information[:3, 3] * estimate[3]
            found[index, :3] = _with_priors(equal, information[:3, :3], offsets, alike, kept[index], kept[-1])
    frequency_hz, phase_rad = found[conditions, :2].T
    return replace(offsets.plus(frequency_hz, phase_rad), balance=Balance(found[:, 2], found[:, 3], gross))


def _edited_lines(fid: Array, axes: Axes, places: Array) -> Array:
    """FIDs of lines all over the edited regions, each as tall as editing may make it."""
    ppm, shares = places
    lines = rotation(axes.offset_hz(ppm), axes) * narrow_decay(axes) / narrow_decay(axes).sum()
    return lines * shares[:, None] * tallest_peak(fid, axes)


def _is_gross(estimate: Array, information: Array, axes: Axes, lobes: int) -> bool:
    covariance = np.linalg.pinv(information)[2:, 2:] + np.diag(lobes * ERROR_PER_LOBE * [1.0, axes.width_scale]) ** 2
    margin = np.sqrt(abs(estimate[2:] @ np.linalg.pinv(covariance) @ estimate[2:]))
    return bool(margin > GROSS_SD and np.any(np.abs(estimate[2:]) > GROSS * [1.0, axes.width_scale]))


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
