"""The lines that each peak is fitted with, over a polynomial baseline.

The bands and lineshapes follow Gannet's (Edden 2014), and the shifts Govindaraju 2000. The limits are our own, wide
enough for phantoms and for mice.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_mrs.fit.lines import PeakFit, RealSpectrum, gaussian, lorentzian
from bids_mrs.spectrum import CREATINE_PPM, MHZ_AT_3T, NAA_PPM, Array, Axes

Limits = tuple[float, float, float]  # the lowest, the start and the highest


class Line(NamedTuple):
    """Where a line lies, how far it may move, and the limits of its width at 3 T."""

    ppm: float
    reach_ppm: float
    widths_hz: Limits


CREATINE, CREATINE_BAND_PPM = Line(CREATINE_PPM, 0.05, (2, 9, 35)), (2.6, 3.6)
CHOLINE_GAP_PPM = 0.18, 0.02  # from creatine, and its reach
NAA, NAA_BAND_PPM = Line(NAA_PPM, 0.06, (2, 9, 35)), (1.75, 2.25)
SINGLET_PHASE_RAD = (-0.8, 0.0, 0.8)
GABA, BELOW_GABA_PPM, GLX_EDGE_PPM = Line(3.02, 0.05, (8, 20, 40)), 0.23, 4.1
GLX, GLX_SPLITTING_HZ = Line(3.75, 0.025, (3, 9, 22)), 10.0
GLX_REACH = 0.8  # of half the splitting, so that the two lines cannot change places
GLX_DOUBLET, GLX_BAND_PPM = Line(3.75, 0.04, (1, 6, 25)), (3.45, 4.05)  # without broadening
GSH, GSH_BAND_PPM = Line(2.95, 0.04, (4, 11, 24)), (2.25, 3.5)
ASPARTYL = tuple(Line(ppm, 0.035, (4, 9, 18)) for ppm in (2.73, 2.63, 2.55, 2.46, 2.37))  # NAA's, co-edited with GSH
LACTATE, LACTATE_J_HZ, LACTATE_BAND_PPM = Line(1.31, 0.03, (3, 9, 20)), 6.94, (0.5, 1.8)
BESIDE_LACTATE = Line(1.21, 0.03, (9, 14, 25))  # co-edited macromolecules
CHOLINE_ARTEFACT_PPM = (3.16, 3.285)
EDITED_BASELINE_DEGREE = 2
WIDTH_FIELD_POWER = 0.7
# 3 Hz at 3 T and 12 Hz at 9.4 T, as in the literature, and a power law through them.
BROADENING_HZ_AT_3T, BROADENING_POWER, LEAST_FIELD_SHARE = 3.0, 1.213, 0.7


@dataclass(frozen=True)
class Peak:
    """Which curves of a fit are one metabolite's, and which shape parameters say if it was found."""

    name: str
    fit: PeakFit
    curves: list[int]
    parameters: list[int]


def broadening_hz(axes: Axes) -> float:
    return BROADENING_HZ_AT_3T * max(axes.frequency_mhz / MHZ_AT_3T, LEAST_FIELD_SHARE) ** BROADENING_POWER


def near_hz(axes: Axes, ppm: float, reach_ppm: float) -> Limits:
    mhz = axes.frequency_mhz
    return (ppm - reach_ppm) * mhz, ppm * mhz, (ppm + reach_ppm) * mhz


def _limits(axes: Axes, *lines: Line) -> list[Limits]:
    """Each line's frequency, then its width, in Hz at this field."""
    widening, limits = axes.width_scale**WIDTH_FIELD_POWER, []
    for line in lines:
        lowest, start, highest = line.widths_hz
        limits.append(near_hz(axes, line.ppm, line.reach_ppm))
        limits.append((lowest * min(axes.width_scale, 1.0), start * widening, highest * max(widening, 1.0)))
    return limits


def fit_creatine_and_choline(off: RealSpectrum) -> list[Peak]:
    def pair(hz: Array, shape: Array) -> Array:
        centre, width, phase, gap = shape
        return lorentzian(hz, np.array([centre, centre + gap]), width, phase)

    limits = [*_limits(off.axes, CREATINE), SINGLET_PHASE_RAD, near_hz(off.axes, *CHOLINE_GAP_PPM)]
    fit = off.fit(CREATINE_BAND_PPM, pair, limits)
    return [Peak("tCr", fit, [0], [0, 1]), Peak("tCho", fit, [1], [])]


def fit_naa(off: RealSpectrum) -> Peak:
    def singlet(hz: Array, shape: Array) -> Array:
        return lorentzian(hz, shape[:1], shape[1], shape[2])

    return Peak("tNAA", off.fit(NAA_BAND_PPM, singlet, [*_limits(off.axes, NAA), SINGLET_PHASE_RAD]), [0], [0, 1])


def _gaussians(hz: Array, shape: Array) -> Array:
    return gaussian(hz, shape[::2], shape[1::2])


def _gaba_and_glx(difference: RealSpectrum, name: str) -> list[Peak]:
    mhz = difference.axes.frequency_mhz
    half_ppm = GLX_SPLITTING_HZ / 2 / mhz
    reach_ppm = max(GLX_REACH * half_ppm, GLX.reach_ppm)
    doublet = [Line(GLX.ppm + side * half_ppm, reach_ppm, GLX.widths_hz) for side in (-1, 1)]
    # Multiplets keep their width in Hz, so at low field they spread further in ppm.
    band = (GABA.ppm - BELOW_GABA_PPM * max(MHZ_AT_3T / mhz, 1.0), GLX_EDGE_PPM)
    limits = _limits(difference.axes, GABA, *doublet)
    fit = difference.fit(band, _gaussians, limits, EDITED_BASELINE_DEGREE, CHOLINE_ARTEFACT_PPM)
    return [Peak(name, fit, [0], [0, 1]), Peak("Glx", fit, [1, 2], [])]


def _glutathione(difference: RealSpectrum) -> Peak:
    limits = _limits(difference.axes, GSH, *ASPARTYL)
    fit = difference.fit(GSH_BAND_PPM, _gaussians, limits, EDITED_BASELINE_DEGREE, CHOLINE_ARTEFACT_PPM)
    return Peak("GSH", fit, [0], [0, 1])


def _lactate(difference: RealSpectrum) -> Peak:
    def peaks(hz: Array, shape: Array) -> Array:
        doublet = gaussian(hz, shape[0] + np.array([-0.5, 0.5]) * LACTATE_J_HZ, shape[1]).mean(axis=0)
        return np.array([doublet, gaussian(hz, shape[2], shape[3])])

    limits = _limits(difference.axes, LACTATE, BESIDE_LACTATE)
    return Peak("Lac", difference.fit(LACTATE_BAND_PPM, peaks, limits, EDITED_BASELINE_DEGREE), [0], [0, 1])


def fit_edited(difference: Array, axes: Axes, target: str) -> list[Peak]:
    spectrum = RealSpectrum(difference, axes, broadening_hz(axes))
    if target.startswith("GABA"):
        return _gaba_and_glx(spectrum, target)
    return [_glutathione(spectrum) if target == "GSH" else _lactate(spectrum)]


def glx_doublet_bound_percent(difference: Array, axes: Axes) -> float:
    """The Cramér-Rao bound on a line of the Glx doublet: two equal Lorentzians, without broadening."""

    def doublet(hz: Array, shape: Array) -> Array:
        return lorentzian(hz, shape[0] + np.array([-0.5, 0.5]) * GLX_SPLITTING_HZ, shape[1]).mean(axis=0)[None]

    fit = RealSpectrum(difference, axes, 0.0).fit(GLX_BAND_PPM, doublet, _limits(axes, GLX_DOUBLET))
    return 100 * fit.area_sd([0], max(fit.noise, fit.residual_sd)) / fit.areas[0] if fit.areas[0] > 0 else np.inf
