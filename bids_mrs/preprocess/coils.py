"""Coil combination."""

import numpy as np

from bids_mrs.numerics import noise_bins
from bids_mrs.spectrum import Array, Axes, Scan, band_spectrum

SAMPLED_TRANSIENTS = 48  # enough for the noise and the sensitivities, and it bounds the memory
NOISE_POINTS_SHARE = 1 / 8  # of a FID's, about
SIGNAL_LASTS_S, SIGNAL_BAND_PPM = 0.12, (1.8, 7.5)  # at 3 T; scalp lipid lies elsewhere than the voxel, and is left out


def coil_weights(fids: Array, axes: Axes, water: Scan | None, whiten: bool) -> Array:
    """Weights that maximise SNR, for data shaped [transient, coil, point].

    Sensitivities come from the water reference where there is one. Without `whiten`, the coils' noise is
    taken as uncorrelated, which gives signal over noise squared (Hall 2014).
    """
    if fids.shape[1] == 1:
        return np.ones(1, np.complex64)
    sample = fids[np.unique(np.linspace(0, len(fids) - 1, SAMPLED_TRANSIENTS).astype(int))]
    noise = _covariance(noise_bins(sample, axes))
    live = noise.diagonal().real > 1e-12 * noise.diagonal().real.max()
    if not live.any():  # noise-free data
        noise, live = np.eye(len(noise), dtype=complex), ~live
    noise = noise[np.ix_(live, live)]
    # Few noise samples make a covariance singular, so shrink it toward its diagonal.
    shrinkage = min(live.sum() / (len(sample) * axes.points * NOISE_POINTS_SHARE), 1.0) if whiten else 1.0
    noise = (1 - shrinkage) * noise + shrinkage * np.diag(noise.diagonal())
    whitener = np.linalg.inv(np.linalg.cholesky(noise))
    source, source_axes = (water.fids, water.axes) if water else (sample, axes)
    early = source_axes.truncated(SIGNAL_LASTS_S / axes.width_scale)
    signal = _covariance(band_spectrum(source, early, early.band(*SIGNAL_BAND_PPM)))[np.ix_(live, live)]
    sensitivity = np.linalg.eigh(whitener @ signal @ whitener.conj().T)[1][:, -1]
    weights = np.zeros(len(live), complex)
    weights[live] = sensitivity.conj() @ whitener
    strongest = weights[np.argmax(np.abs(weights))]
    return (weights / np.linalg.norm(weights) * abs(strongest) / strongest).astype(np.complex64)


def combine_coils(fids: Array, weights: Array) -> Array:
    """[transient, coil, point] to [transient, point]."""
    return fids[:, 0] if len(weights) == 1 else weights @ fids


def _covariance(samples: Array) -> Array:
    by_coil = np.moveaxis(samples, 1, 0).reshape(samples.shape[1], -1).astype(complex)
    return by_coil @ by_coil.conj().T / by_coil.shape[1]
