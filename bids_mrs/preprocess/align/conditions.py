"""Alignment of the averaged conditions to each other, on the signals that they share."""

import numpy as np

from bids_mrs.numerics import noise_sd, smooth_basis
from bids_mrs.preprocess.align.offsets import Offsets, Transients, condition_means
from bids_mrs.spectrum import Array, Axes, band_spectrum, remove_offsets, rotation

BAND_PPM = (1.7, 4.1)
# What a lobe at each site changes: from ppm, to ppm, and by what share of the tallest peak.
EDITED_REGIONS = {
    "gaba": ((1.7, 2.2, 1.0), (2.2, 2.6, 0.2), (2.93, 3.09, 0.1), (3.66, 3.84, 0.1)),
    "mm": ((1.7, 2.1, 0.2), (2.93, 3.09, 0.03)),
    "gsh": ((2.3, 2.85, 0.2), (2.87, 3.03, 0.1), (3.65, 3.85, 0.03), (3.85, 4.1, 0.1)),
    "lac": ((1.8, 2.3, 0.01), (2.3, 2.9, 0.2), (3.15, 3.3, 0.003), (3.45, 4.1, 0.5)),
}


def align_conditions(transients: Transients, offsets: Offsets) -> Offsets:
    """Bring each condition onto the last one.

    The conditions really differ, so lines are allowed wherever their pulses edit. What is left of the
    difference, such as choline's, must be a shift or a phase.
    """
    sites = transients.scheme.sites
    if len(sites) == 1:
        return offsets
    axes = transients.axes.truncated(0.5 / transients.axes.width_scale)
    means = condition_means(offsets.remove_from(transients.fids, axes), transients.conditions).astype(complex)
    noise = noise_sd(transients.fids[:16], transients.axes) / np.sqrt(len(transients.of(0)))
    found = [_align_pair(mean, means[-1], axes, own ^ sites[-1], noise) for mean, own in zip(means[:-1], sites, strict=False)]
    frequency_hz, phase_rad = np.array([*found, (0.0, 0.0)]).T
    return offsets.plus(frequency_hz[transients.conditions], phase_rad[transients.conditions])


def _align_pair(moving: Array, fixed: Array, axes: Axes, sites: frozenset[str], noise: float) -> Array:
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
    gain = np.linalg.solve(columns.conj().T @ columns + np.eye(columns.shape[1]), columns.conj().T)
    # Late points are mostly noise, which would mimic information.
    matched = np.minimum(1.0, 8 * decay)
    offsets = np.zeros(2)
    for _ in range(8):
        moved = remove_offsets(moving, axes, offsets[0], offsets[1])
        middle = (moved + fixed) / 2 * matched
        slopes = band_spectrum(np.array([2j * np.pi * axes.time_s * middle, 1j * middle]), axes, band).T
        weighted = (slopes - columns @ (gain @ slopes)).conj().T
        step = np.linalg.lstsq((weighted @ slopes).real, (weighted @ (band_spectrum(moved, axes, band) - target)).real, rcond=None)[0]
        offsets += np.clip(step, [-2 * axes.width_scale, -0.3], [2 * axes.width_scale, 0.3])
        if np.abs(step).max() < 1e-4:
            break
    return offsets
