"""Alignment of the averaged conditions to each other, on the signals that they share."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bids_mrs.numerics import circular_mean, smooth_basis, transient_noise, without, wrap
from bids_mrs.preprocess.align.edited import NARROW_LINE_HZ, edited_places
from bids_mrs.preprocess.align.offsets import Balance, Offsets, Transients, condition_means
from bids_mrs.preprocess.outliers import Likeness, balance, likeness
from bids_mrs.spectrum import Array, Axes, band_spectrum, remove_offsets, rotation

BAND_PPM = (1.7, 4.1)
BASELINE_SPACING_PPM = 0.6
FREE_BASELINE = 1e3  # times the tallest peak: in effect, any size
LEAST_MISFIT = 2e-3  # of the tallest peak: conditions differ by this much anywhere, however low the noise
# The SD, in Hz and radians, of an offset that a scanner or converter puts between conditions, if it does.
STEP_SD = np.array([2.0, 0.2])
FEWEST_FOR_CONTINUITY = 8
# A gross difference in log gain or width (Hz at 3 T) is taken out here, if it is this large and this many SDs.
# Smaller ones are left to the fit, which knows the edited signals.
GROSS = np.array([0.05, 0.7])
GROSS_SD = 5.0
ERROR_PER_LOBE = np.array([0.02, 0.1])  # in both: each lobe that differs leaves fewer signals that are truly shared
MOST_STEPS = 12
# Shutting out echoes: a time is distrusted where the misfit passes this many times the noise's power, plus this
# share of the signal. Times are for 3 T.
TOLERATED_NOISE = 2.0
TOLERATED_MISFIT = 0.05
EARLIEST_ECHO_S = 0.06
SMOOTHING_S = 0.012
MOST_WINDOWS = 4
BEFORE_ECHOES_S, AGREEING_SD = 0.07, 6.0
WRAPPED_FROM = 0.9  # of the time axis; the rest holds what rings before time 0
FULL_WEIGHT_DECAY = 8  # points count in full until the signal has fallen this many times
LONGEST_STEPS = np.array([2.0, 0.3, 0.15, 1.5])  # in frequency, phase, gain and width; Hz are for 3 T
SETTLED_STEP = 1e-3
SMOOTH_MARGIN, LEAST_SMOOTH_VARIANCES = 1.5, np.array([1e-4, 1e-6])  # the latter in Hz² and rad²


def align_conditions(transients: Transients, offsets: Offsets) -> Offsets:
    """Bring each condition onto the last one, in frequency and phase, and measure their balance.

    The conditions really differ, so lines are allowed wherever their pulses edit. What is left of the
    difference, such as choline's, must be an offset.
    """
    sites, conditions = transients.scheme.sites, transients.conditions
    if len(sites) == 1:
        return offsets
    axes = transients.axes.truncated(0.5 / transients.axes.width_scale)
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
        estimate, information = _align_pair(means[index], means[-1], axes, allowed, noise / np.sqrt(len(kept[0])))
        if _is_gross(estimate, information, axes, max(len(sites[index] ^ sites[-1]), 1)):
            found[index], gross = estimate, True
        else:
            # What the estimate would have been with equal widths.
            equal = estimate[:3] + np.linalg.pinv(information[:3, :3]) @ information[:3, 3] * estimate[3]
            found[index, :3] = _with_priors(equal, information[:3, :3], offsets, alike, kept[index], kept[-1])
    frequency_hz, phase_rad = found[conditions, :2].T
    return replace(offsets.plus(frequency_hz, phase_rad), balance=Balance(found[:, 2], found[:, 3], gross))


def _decay(axes: Axes) -> Array:
    return np.exp(-np.pi * NARROW_LINE_HZ * axes.width_scale * axes.time_s)


def _tallest(fid: Array, axes: Axes) -> float:
    spectrum = band_spectrum(fid, axes, axes.band(*BAND_PPM))
    return float(np.abs(without(smooth_basis(axes, *BAND_PPM, BASELINE_SPACING_PPM), spectrum)).max())


def _edited_lines(fid: Array, axes: Axes, places: Array) -> Array:
    """FIDs of lines all over the edited regions, each as tall as editing may make it."""
    ppm, shares = places
    lines = rotation(axes.offset_hz(ppm), axes) * _decay(axes) / _decay(axes).sum()
    return lines * shares[:, None] * _tallest(fid, axes)


def _is_gross(estimate: Array, information: Array, axes: Axes, lobes: int) -> bool:
    covariance = np.linalg.pinv(information)[2:, 2:] + np.diag(lobes * ERROR_PER_LOBE * [1.0, axes.width_scale]) ** 2
    margin = np.sqrt(abs(estimate[2:] @ np.linalg.pinv(covariance) @ estimate[2:]))
    return bool(margin > GROSS_SD and np.any(np.abs(estimate[2:]) > GROSS * [1.0, axes.width_scale]))


def _align_pair(moving: Array, fixed: Array, axes: Axes, allowed: Array, noise: float) -> tuple[Array, Array]:
    """The frequency, phase, log gain and broadening of `moving`, and their Fisher information.

    A strong echo can draw the fit into a false optimum, where it looks like a change of gain. The start of the FID is
    less precise, but free of echoes, and so must agree.
    """
    early = np.exp(-((axes.time_s * axes.width_scale / BEFORE_ECHOES_S) ** 4))
    safe, safe_information, _ = _fit_pair(moving, fixed, axes, allowed, noise, early, np.zeros(4))
    for start in (np.zeros(4), safe):
        estimate, information = _fit_around_echoes(moving, fixed, axes, allowed, noise, start)
        if (estimate - safe) @ safe_information @ (estimate - safe) < AGREEING_SD**2:
            return estimate, information
    return safe, safe_information


def _fit_around_echoes(
    moving: Array, fixed: Array, axes: Axes, allowed: Array, noise: float, start: Array
) -> tuple[Array, Array]:
    """Where the two still disagree late in the FID, those times are shut out and the fit is made again."""
    window = np.ones(axes.points)
    for _ in range(MOST_WINDOWS):
        estimate, information, residual = _fit_pair(moving, fixed, axes, allowed, noise, window, start)
        band = axes.band(*BAND_PPM)
        left, signal = (_power_over_time(one, axes) for one in (residual, band_spectrum(fixed * window, axes, band)))
        expected = TOLERATED_NOISE * 4 * noise**2 * axes.points / len(residual) + TOLERATED_MISFIT**2 * signal
        trust = np.minimum(expected / (left + 1e-300), 1.0)
        trust = np.interp(axes.time_s, np.linspace(0, axes.duration_s, len(trust), endpoint=False), trust)
        trust[(axes.time_s * axes.width_scale < EARLIEST_ECHO_S) | (axes.time_s > WRAPPED_FROM * axes.duration_s)] = 1.0
        if trust.min() > 0.5:
            break
        window = window * gaussian_filter1d(trust, SMOOTHING_S / axes.width_scale / axes.dwell_s / 2) ** 2
    return estimate, information


def _power_over_time(spectrum: Array, axes: Axes) -> Array:
    step_s = axes.duration_s / len(spectrum)
    return gaussian_filter1d(np.abs(np.fft.ifft(spectrum)) ** 2, SMOOTHING_S / axes.width_scale / step_s)


def _fit_pair(
    moving: Array, fixed: Array, axes: Axes, allowed: Array, noise: float, window: Array, start: Array
) -> tuple[Array, Array, Array]:
    """Gauss-Newton steps. Gives the estimate, its information, and the spectrum that is left unexplained."""
    band = axes.band(*BAND_PPM)
    baseline = smooth_basis(axes, *BAND_PPM, BASELINE_SPACING_PPM)
    tallest = _tallest(fixed, axes)
    spread = max(2 * noise * np.sqrt(axes.points), LEAST_MISFIT * tallest)
    columns = np.vstack([band_spectrum(allowed * window, axes, band), FREE_BASELINE * tallest * baseline.T]).T / spread
    # Woodbury's identity for the covariance of noise plus the allowed signals.
    explained = np.linalg.solve(columns.conj().T @ columns + np.eye(columns.shape[1]), columns.conj().T)
    # Late points are mostly noise, which would mimic information.
    matched = np.minimum(1.0, FULL_WEIGHT_DECAY * _decay(axes))
    limit = LONGEST_STEPS * [axes.width_scale, 1, 1, axes.width_scale]
    estimate = start.copy()
    for _ in range(MOST_STEPS):
        factors = Balance(np.array([estimate[2], 0.0]), np.array([estimate[3], 0.0]), False).corrections(axes)
        moved, still = window * factors * [remove_offsets(moving, axes, estimate[0], estimate[1]), fixed]
        middle = (moved + still) / 2 * matched
        timed = np.pi * axes.time_s * middle
        slopes = band_spectrum(np.array([2j * timed, 1j * middle, middle, -timed]), axes, band).T
        weighted = (slopes - columns @ (explained @ slopes)).conj().T * 2 / spread**2
        information = (weighted @ slopes).real
        difference = band_spectrum(moved - still, axes, band)
        step = np.linalg.pinv(information) @ (weighted @ difference).real
        estimate += np.clip(step, -limit, limit)
        if np.abs(step).max() < SETTLED_STEP:
            break
    return estimate, information, difference - columns @ (explained @ difference)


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
