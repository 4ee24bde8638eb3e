"""Alignment of the averaged conditions to each other, on the signals that they share."""

import itertools
from dataclasses import replace

import numpy as np

from bids_mrs.numerics import circular_mean, noise_sd, smooth_basis, wrap
from bids_mrs.preprocess.align.offsets import Offsets, Transients, condition_means
from bids_mrs.preprocess.outliers import Likeness, balance, likeness
from bids_mrs.spectrum import Array, Axes, band_spectrum, remove_offsets, rotation

BAND_PPM = (1.7, 4.1)
# What a lobe at each site changes: from ppm, to ppm, and by what share of the tallest peak.
EDITED_REGIONS = {
    "gaba": ((1.7, 2.2, 1.0), (2.2, 2.6, 0.2), (2.93, 3.09, 0.1), (3.66, 3.84, 0.1)),
    "mm": ((1.7, 2.1, 0.2), (2.93, 3.09, 0.03)),
    "gsh": ((2.3, 2.85, 0.2), (2.87, 3.03, 0.1), (3.65, 3.85, 0.03), (3.85, 4.1, 0.1)),
    "lac": ((1.8, 2.3, 0.01), (2.3, 2.9, 0.2), (3.15, 3.3, 0.003), (3.45, 4.1, 0.5)),
}
# The SD, in Hz and radians, of an offset that a scanner or converter puts between conditions, if it does.
STEP_SD = np.array([2.0, 0.2])
FEWEST_FOR_CONTINUITY = 8


def align_conditions(transients: Transients, offsets: Offsets) -> Offsets:
    """Bring each condition onto the last one, in frequency, phase and gain.

    The conditions really differ, so lines are allowed wherever their pulses edit. What is left of the
    difference, such as choline's, must be an offset.
    """
    sites, conditions = transients.scheme.sites, transients.conditions
    if len(sites) == 1:
        return offsets
    axes = transients.axes.truncated(0.5 / transients.axes.width_scale)
    aligned = offsets.remove_from(transients.fids, axes)
    noise = noise_sd(transients.fids[:16], transients.axes)
    alike = likeness(aligned, axes, conditions, noise)
    weights = balance(alike.weights, conditions)
    weights = weights if weights.any() else np.ones(len(weights))
    means = condition_means(aligned, conditions, weights).astype(complex)
    kept = [members[weights[members] > 0] for members in transients.members]
    found = np.zeros((len(sites), 3))
    for index in range(len(sites) - 1):
        edited = sites[index] ^ sites[-1]
        estimate, information = _align_pair(means[index], means[-1], axes, edited, noise / np.sqrt(len(kept[0])))
        found[index] = _with_priors(estimate, information, offsets, alike, kept[index], kept[-1])
    frequency_hz, phase_rad, log_gain = found[conditions].T
    return replace(offsets.plus(frequency_hz, phase_rad), gain=np.exp(log_gain - found[:, 2].mean()))


def _align_pair(moving: Array, fixed: Array, axes: Axes, sites: frozenset[str], noise: float) -> tuple[Array, Array]:
    """The frequency, phase and log gain of `moving`, and their Fisher information."""
    band = axes.band(*BAND_PPM)
    baseline = smooth_basis(axes, *BAND_PPM, 0.6)
    target = band_spectrum(fixed, axes, band)
    tallest = np.abs(target - baseline @ (baseline.T @ target)).max()
    regions = [region for site in sorted(sites) for region in EDITED_REGIONS[site]]
    lines = np.array([(ppm, share) for low, high, share in regions for ppm in np.arange(low, high, 0.025)])
    decay = np.exp(-np.pi * 4.5 * axes.width_scale * axes.time_s)
    edited = band_spectrum(rotation(axes.offset_hz(lines[:, 0]), axes) * decay, axes, band) / decay.sum()
    spread = max(2 * noise * np.sqrt(axes.points), 2e-3 * tallest)
    columns = np.vstack([edited * lines[:, 1:], 1e3 * baseline.T]).T * tallest / spread
    # Woodbury's identity for the covariance of noise plus the allowed signals.
    explained = np.linalg.solve(columns.conj().T @ columns + np.eye(columns.shape[1]), columns.conj().T)
    # Late points are mostly noise, which would mimic information.
    matched = np.minimum(1.0, 8 * decay)
    estimate = np.zeros(3)
    for _ in range(8):
        moved = remove_offsets(moving, axes, estimate[0], estimate[1]) * np.exp(-estimate[2])
        middle = (moved + fixed) / 2 * matched
        slopes = band_spectrum(np.array([2j * np.pi * axes.time_s * middle, 1j * middle, middle]), axes, band).T
        weighted = (slopes - columns @ (explained @ slopes)).conj().T * 2 / spread**2
        information = (weighted @ slopes).real
        step = np.linalg.pinv(information) @ (weighted @ (band_spectrum(moved, axes, band) - target)).real
        limit = np.array([2 * axes.width_scale, 0.3, 0.1])
        estimate += np.clip(step, -limit, limit)
        if np.abs(step).max() < 1e-4:
            break
    return estimate, information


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
        smooth_variance = 1.5 * np.array([gap_hz.var(), gap_rad.var()]) / runs + [1e-4, 1e-6]
    gain_variance = alike.gain_variance * (1 / len(own) + 1 / len(other))
    covariance = np.linalg.inv(information + 1e-9 * np.eye(3))
    results, log_weights = [], []
    for stepped in itertools.product((0, 1), repeat=2):
        total = covariance + np.diag([*(smooth_variance + STEP_SD**2 * stepped), gain_variance])
        pull = np.linalg.solve(total, estimate - centre)
        results.append(estimate - covariance @ pull)
        log_weights.append(-0.5 * (pull @ (estimate - centre) + np.linalg.slogdet(total)[1]))
    return np.average(results, axis=0, weights=np.exp(np.array(log_weights) - max(log_weights)))
