"""Macromolecule functions learnt from a cohort (Murdoch and Dydak 2011)."""

import numpy as np
from scipy.special import voigt_profile

from bids_mrs.fit.lines import RealSpectrum
from bids_mrs.fit.peak_models import near_hz
from bids_mrs.spectrum import BROAD_FIELD_POWER, FWHM_PER_SD, GAUSSIAN, VOIGT_SHARE, Array, Axes, rotation

# Each peak's start in ppm, and its protons' area in the half difference.
PEAKS = {"MM30": (3.0, 1.0), "MM23": (2.33, 1.0), "MM18": (1.74, 1.0), "MM09": (0.915, 1.5)}
LEGENDRE_DEGREE = 4
BAND_PPM = (0.5, 4.0)
REACH_PPM = 0.06
LORENTZIAN_HZ, GAUSSIAN_HZ = (0.0, 4.0, 12.0), (6.0, 13.0, 30.0)  # at 3 T: the lowest, the start and the highest
NARROWEST_HZ = 2.0


def learn_macromolecules(background: Array, axes: Axes, linewidth_hz: float) -> dict[str, Array]:
    """Fit four Voigt peaks over Legendre terms to a cohort's mean difference, less its metabolites.

    They share one Lorentzian width, since the wings of a small peak cannot be told from the baseline.
    Gives each peak's FID, with its sign and with the cohort's own linewidth taken out.
    """
    mhz, scale = axes.frequency_mhz, axes.width_scale**BROAD_FIELD_POWER

    def peaks(hz: Array, shape: Array) -> Array:
        centre, gaussian = shape[1:].reshape(-1, 2).T[..., None]
        return voigt_profile(hz - centre, gaussian / FWHM_PER_SD, shape[0] / 2)

    limits = [tuple(scale * np.array(LORENTZIAN_HZ))]
    for ppm, _ in PEAKS.values():
        limits += [
            near_hz(axes, ppm, REACH_PPM),
            tuple(scale * np.array(GAUSSIAN_HZ)),
        ]
    fit = RealSpectrum(background, axes, 0.0).fit(BAND_PPM, peaks, limits, LEGENDRE_DEGREE)
    shared_hz = VOIGT_SHARE * linewidth_hz
    fids, lorentzian = {}, fit.shape[0]
    for (name, (_, area)), fitted, (centre, gaussian) in zip(
        PEAKS.items(), fit.areas, fit.shape[1:].reshape(-1, 2), strict=True
    ):
        exponent = (
            np.pi * max(lorentzian - shared_hz, 0) * axes.time_s
            + GAUSSIAN * max(gaussian**2 - shared_hz**2, NARROWEST_HZ**2) * axes.time_s**2
        )
        sign = -1 if fitted < 0 and name not in ("MM30", "MM09") else 1
        fids[name] = sign * area * rotation(axes.offset_hz(centre / mhz), axes) * np.exp(-exponent)
    return fids
