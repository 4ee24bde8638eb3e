"""Least-squares fits of a few peaks over a polynomial baseline, on a real spectrum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.optimize import least_squares

from bids_mrs.numerics import noise_sd
from bids_mrs.spectrum import FWHM_PER_SD, Array, Axes, broadened_spectrum

# Takes frequencies in Hz and shape parameters; gives one curve of unit area for each peak.
Peaks = Callable[[Array, Array], Array]
RIDGE = 1e-9
IGNORED_WEIGHT = 0.03
MOST_FILL, MOST_EVALUATIONS, TOLERANCE = 8, 40, 1e-6
SLOPE_STEP = 1e-5  # of a parameter's range


def gaussian(hz: Array, centre: Array | float, fwhm: Array | float) -> Array:
    sigma = np.asarray(fwhm)[..., None] / FWHM_PER_SD
    return np.exp(-0.5 * ((hz - np.asarray(centre)[..., None]) / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


def lorentzian(hz: Array, centre: Array | float, fwhm: float, phase_rad: float = 0.0) -> Array:
    return (np.exp(1j * phase_rad) / (np.pi * (fwhm / 2 + 1j * (hz - np.asarray(centre)[..., None])))).real


@dataclass(frozen=True)
class PeakFit:
    """`peaks` is [peak, point]. `unit_covariance` is that of the areas for a noise of 1 in each point."""

    ppm: Array
    step_hz: float
    data: Array
    peaks: Array
    baseline: Array
    areas: Array
    shape: Array
    unit_covariance: Array
    residual_sd: float
    noise: float
    bounded: Array
    projector: Array
    band: slice

    def areas_in(self, other: "RealSpectrum") -> Array:
        """The areas that peaks of this shape would find in another spectrum."""
        return self.projector @ other.values[self.band]

    def area_sd(self, which: list[int], noise: float) -> float:
        return noise * float(np.sqrt(abs(self.unit_covariance[np.ix_(which, which)].sum())))


class RealSpectrum:
    """A broadened, zero-filled spectrum, with frequencies counted from 0 ppm."""

    def __init__(self, fid: Array, axes: Axes, broadening_hz: float) -> None:
        fill = int(np.clip(np.ceil(2 / (axes.duration_s * axes.width_scale)), 1, MOST_FILL))
        self.axes, spectrum = broadened_spectrum(fid, axes, broadening_hz, fill)
        self.values = spectrum.real
        window_power = np.sum(np.exp(-2 * np.pi * broadening_hz * axes.time_s))
        self.noise = 2 * axes.dwell_s * noise_sd(fid, axes) * float(np.sqrt(window_power))
        # Neighbouring points share their noise, so they are worth fewer independent ones.
        self.redundancy = max(self.axes.points / (2 * window_power), 1.0)

    def fit(
        self,
        band_ppm: tuple[float, float],
        peaks: Peaks,
        limits: list[tuple[float, float, float]],
        degree: int = 1,
        ignored_ppm: tuple[float, float] = (0.0, 0.0),
    ) -> PeakFit:
        """Fit by variable projection. `limits` has (lowest, start, highest) for each shape parameter."""
        band = self.axes.band(*band_ppm)
        ppm, data = self.axes.ppm[band], self.values[band]
        hz, scale = ppm * self.axes.frequency_mhz, np.abs(data).max() or 1.0
        weights = np.where((ppm > ignored_ppm[0]) & (ppm < ignored_ppm[1]), IGNORED_WEIGHT, 1.0)
        polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(ppm)), degree).T
        target = data / scale * weights

        def solve(shape: Array) -> tuple[Array, Array]:
            columns = np.concatenate([peaks(hz, shape), polynomials])
            weighted = columns * weights
            gram = weighted @ weighted.T
            gram.flat[:: len(gram) + 1] += RIDGE * (gram.diagonal() + 1e-30)
            _, amounts, failed = dposv(gram, weighted @ target)
            return columns, np.linalg.lstsq(weighted.T, target, rcond=None)[0] if failed else amounts

        def misfit(shape: Array) -> Array:
            columns, amounts = solve(shape)
            return amounts @ columns * weights - target

        lowest, start, highest = np.array(limits).T
        span = highest - lowest
        shape = least_squares(
            misfit, start, bounds=(lowest, highest), x_scale=span, ftol=TOLERANCE, max_nfev=MOST_EVALUATIONS
        ).x
        columns, amounts = solve(shape)
        count = len(columns) - len(polynomials)
        bounded = np.minimum(shape - lowest, highest - shape) < 1e-3 * span
        changes = [peaks(hz, shape + step) - columns[:count] for step in SLOPE_STEP * np.diag(span)]
        slopes = [amounts[:count] @ change / SLOPE_STEP for change in changes]
        jacobian = np.vstack([columns, np.array(slopes)[~bounded]]) * weights
        covariance = np.linalg.pinv(jacobian @ jacobian.T, hermitian=True)[:count, :count] * self.redundancy
        curves = scale * amounts[:, None] * columns
        residual_sd = float(np.std((data - curves.sum(axis=0))[weights == 1]))
        baseline = curves[count:].sum(axis=0)
        return PeakFit(
            ppm,
            hz[1] - hz[0],
            data,
            curves[:count],
            baseline,
            scale * amounts[:count],
            shape,
            covariance,
            residual_sd,
            self.noise,
            bounded,
            np.linalg.pinv((columns * weights).T)[:count] * weights,
            band,
        )
