"""Weights for averaging: spoilt transients are dropped, and the conditions stay balanced."""

import numpy as np

from bids_mrs.numerics import robust_sd, smooth_basis, without
from bids_mrs.preprocess.align.offsets import cycles_of
from bids_mrs.spectrum import Array, Axes, band_spectrum

BAND_PPM = (0.9, 4.0)
FEWEST_TO_JUDGE = 4
REJECTION_SD = 5.0


def transient_weights(aligned: Array, axes: Axes, conditions: Array) -> Array:
    """Each transient's weight, from its misfit to its condition's median and its share of the signal."""
    if np.bincount(conditions).min() < FEWEST_TO_JUDGE:
        return np.ones(len(aligned))
    short = axes.truncated(0.15 / axes.width_scale)
    window = np.exp(-short.time_s * axes.width_scale / 0.1).astype(np.float32)
    spectra = band_spectrum(aligned[:, : short.points] * window, short, short.band(*BAND_PPM))
    spectra = without(smooth_basis(short, *BAND_PPM, 0.8), spectra)
    misfit, gain = np.zeros((2, len(aligned)))
    for condition in np.unique(conditions):
        own = spectra[conditions == condition]
        median = np.median(own.real, axis=0) + 1j * np.median(own.imag, axis=0)
        errors = np.mean(np.abs(own - median) ** 2, axis=1) + 1e-6 * np.mean(np.abs(median) ** 2)
        misfit[conditions == condition] = np.log(errors / np.median(errors))
        gain[conditions == condition] = (own @ median.conj()).real / np.vdot(median, median).real
    spread = max(robust_sd(misfit), 0.1)
    lost_signal = np.abs(gain - np.median(gain)) > max(REJECTION_SD * robust_sd(gain), 0.15)
    # Past 2.5 SD a transient counts by its inverse variance.
    weights = np.exp(-np.clip(misfit - 2.5 * spread, 0, None))
    return np.where(lost_signal | (misfit > max(REJECTION_SD * spread, np.log(2))), 0.0, weights)


def balance(weights: Array, conditions: Array) -> Array:
    """Give all of a cycle its lowest weight, so that every condition samples the same stretches of time."""
    cycles = cycles_of(conditions)
    table = np.zeros((cycles.max() + 1, conditions.max() + 1))
    table[cycles, conditions] = weights
    return table.min(axis=1)[cycles]
