"""Maximum-likelihood alignment of all transients at once."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from bids_mrs.numerics import noise_sd, smooth_basis, without
from bids_mrs.preprocess.align.conditions import align_conditions
from bids_mrs.preprocess.align.neighbours import borrow_from_neighbours
from bids_mrs.preprocess.align.offsets import Offsets, Transients, condition_means
from bids_mrs.spectrum import Array, Axes, band_spectrum

BAND_PPM = (0.7, 4.2)
NUISANCE_SPACING_PPM = 0.16
MOST_STEPS = 6


def align_by_likelihood(transients: Transients) -> Offsets:
    """Fit each transient to its condition's template, pool neighbours in time, then align the conditions."""
    offsets = transients.rough
    if min(len(members) for members in transients.members) > 1:
        offsets, information = _newton(transients)
        offsets = borrow_from_neighbours(offsets, information, transients.conditions)
    return align_conditions(transients, offsets)


def _newton(transients: Transients) -> tuple[Offsets, Array]:
    """The offsets within each condition, and each transient's 2 × 2 Fisher information on (Hz, rad)."""
    axes = transients.axes.truncated(0.35 / transients.axes.width_scale)
    band, conditions = axes.band(*BAND_PPM), transients.conditions
    nuisance = smooth_basis(axes, *BAND_PPM, NUISANCE_SPACING_PPM)
    variance = 2 * noise_sd(transients.fids[:16], transients.axes) ** 2 * axes.points
    counts = np.bincount(conditions)
    offsets = transients.rough
    for _ in range(MOST_STEPS):
        spectra = band_spectrum(offsets.remove_from(transients.fids, axes), axes, band)
        variance = max(variance, 1e-10 * float(np.mean(np.abs(spectra) ** 2)))
        templates = condition_means(spectra, conditions, _typicality(without(nuisance, spectra), conditions))
        residuals = spectra - templates[conditions]
        whitener = _Whitener(residuals, nuisance, variance, len(counts))
        slopes = whitener(_slopes(templates, axes, whitener, variance / counts))
        information = 2 * np.einsum("cip,cjp->cij", slopes.conj(), slopes).real
        scores = 2 * (whitener(residuals) @ slopes.reshape(-1, slopes.shape[-1]).conj().T).real
        scores = scores.reshape(len(conditions), -1, 2)[np.arange(len(conditions)), conditions]
        step = np.einsum("nij,nj->ni", np.linalg.pinv(information)[conditions], scores)
        step = np.clip(step, [-2 * axes.width_scale, -0.5], [2 * axes.width_scale, 0.5])
        offsets = offsets.plus(step[:, 0], step[:, 1])
        if np.median(np.einsum("ni,nij,nj->n", step, information[conditions], step)) < 0.01:
            break
    return offsets, information[conditions]


def _typicality(spectra: Array, conditions: Array) -> Array:
    """Weights that keep spoilt transients out of the templates."""
    misfit = np.mean(np.abs(spectra - condition_means(spectra, conditions)[conditions]) ** 2, axis=1) + 1e-30
    return np.minimum(1.5 * np.median(misfit) / misfit, 1.0) ** 2


class _Whitener:
    """Scales spectra to unit noise, counting as noise whatever else varies between transients.

    Water tails and lipid are smooth. They are discounted only as far as they are seen to vary, so stable
    data keep the information in the first points of the FID.
    """

    def __init__(self, residuals: Array, nuisance: Array, variance: float, templates: int) -> None:
        freedom = len(residuals) - templates
        self.nuisance = nuisance
        smooth = residuals @ nuisance.astype(residuals.dtype)
        power, directions = np.linalg.eigh(smooth.T.astype(complex) @ smooth.conj() / freedom / variance)
        by_chance = (1 + np.sqrt(nuisance.shape[1] / freedom)) ** 2
        self.directions = (nuisance @ directions[:, power > by_chance]).astype(residuals.dtype)
        self.discount = (1 - power[power > by_chance] ** -0.5).astype(np.float32)
        rough = np.sum(np.abs(without(nuisance, residuals)) ** 2, axis=0) / freedom
        # Broad smoothing, so that misaligned peaks do not discount themselves.
        self.scale = (np.maximum(gaussian_filter1d(rough, len(rough) / 25), variance) ** -0.5).astype(np.float32)

    def __call__(self, spectra: Array) -> Array:
        return (spectra - (spectra @ self.directions.conj() * self.discount) @ self.directions.T) * self.scale


def _slopes(templates: Array, axes: Axes, whitener: _Whitener, template_variance: Array) -> Array:
    """Each template's change with frequency and with phase, as [condition, 2, point].

    Frequency weighs late times most, where a template is mostly noise. A Wiener filter in time takes that out.
    """
    count = templates.shape[1]
    time_s = np.fft.fftfreq(count, 1 / axes.duration_s)
    time_s = np.where(time_s < -0.1 * axes.duration_s, time_s + axes.duration_s, time_s)
    # Without its ends' ramp a band is periodic, so it does not ring through time.
    steady = templates - (templates @ whitener.directions.conj() * whitener.discount) @ whitener.directions.T
    ends = np.stack([steady[:, :3].mean(axis=1), steady[:, -3:].mean(axis=1)], axis=1)
    ramp = ends @ np.stack([np.linspace(1, 0, count), np.linspace(0, 1, count)])
    signals = np.fft.ifft(steady - ramp)
    power = gaussian_filter1d(np.abs(signals) ** 2, count / 40, axis=1, mode="wrap")
    signals *= np.clip(1 - template_variance[:, None] / count / np.maximum(power, 1e-300), 0.0, 1.0)
    return np.stack([np.fft.fft(2j * np.pi * time_s * signals), 1j * (np.fft.fft(signals) + ramp)], axis=1)
