"""The amplitude of the unsuppressed water signal."""

import numpy as np
from scipy.special import wofz

from bids_mrs.fit.lines import PeakFit, RealSpectrum
from bids_mrs.preprocess.water_reference import early_decay
from bids_mrs.spectrum import CENTRE_PPM, FWHM_PER_SD, VOIGT_SHARE, Array, Axes

WATER_PROTONS = 2
BAND_PPM = (CENTRE_PPM - 0.85, CENTRE_PPM + 0.95)  # Gannet's
LEAST_GAUSSIAN_SHARE = 0.02  # the Voigt profile is singular at 0


def fit_water_peak(fid: Array, axes: Axes) -> PeakFit:
    """A Voigt line. Its widths start from the measured one, as a poor start ends with too much in the tails."""
    spectrum = RealSpectrum(fid, axes, broadening_hz=2.0 / axes.duration_s)
    step_hz = 1 / spectrum.axes.duration_s
    width_hz = max(np.sum(spectrum.values > spectrum.values.max() / 2), 2) * step_hz
    centre_hz = spectrum.axes.ppm[np.argmax(spectrum.values)] * axes.frequency_mhz

    def voigt(hz: Array, shape: Array) -> Array:
        centre, lorentz, gauss, phase = shape
        sigma = gauss / FWHM_PER_SD
        line = wofz((centre - hz + 0.5j * lorentz) / (sigma * np.sqrt(2))) / (sigma * np.sqrt(2 * np.pi))
        return (np.exp(1j * phase) * line).real[None]

    limits = [
        (centre_hz - width_hz, centre_hz, centre_hz + width_hz),
        (0.0, VOIGT_SHARE * width_hz, 2 * width_hz),
        (LEAST_GAUSSIAN_SHARE * width_hz, VOIGT_SHARE * width_hz, 2 * width_hz),
        (-1.0, 0.0, 1.0),
    ]
    return spectrum.fit(BAND_PPM, voigt, limits)


def water_amplitude(fid: Array, axes: Axes) -> float:
    """Water per molecule: the FID's magnitude, traced back to its start. It needs no lineshape."""
    return early_decay(fid, axes)[0] / WATER_PROTONS
