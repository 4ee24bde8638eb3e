"""Finding spurious echoes that are the same in every transient, in what a fit leaves.

An echo is  a · exp(−(t − t₀)² / 2σ²) · exp(2πi f t),  with its own complex a in each combination. It must stand out
both from the noise and from the errors that the model is likely to make at that time and frequency.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.polynomial.hermite_e import hermevander
from scipy.ndimage import maximum_filter
from scipy.optimize import minimize

from bids_mrs.numerics import noise_sd
from bids_mrs.spectrum import Array, Artefact, Axes, Remnant, Spectra, hadamard_matrix, rotation, to_spectrum

BAND_PPM = (0.7, 4.1)
BAND_EDGE_PPM = 0.15
TOPS_PPM = (0.9, 4.0)
WIDTHS_S = (0.004, 0.008, 0.016, 0.032)  # σ
LATEST_S = 0.6  # later echoes reach neither fit
# An echo is over by this many σ before its top, and its top comes no sooner than this (at 3 T). Anything earlier
# cannot be told from a baseline or a macromolecule.
CLEARANCE_SD = 3.0
EARLIEST_S = 0.05
# Errors of the model, as shares of the fitted signal nearby: in the same combination, and in the sum.
OWN_ERROR = 0.1
SUM_ERROR = 0.01
# Of Σ|a|² over its variance. Noise alone stays under about 20; what real scans leave unexplained, under about 30.
SIGNIFICANT = 35.0
MOST_ECHOES = 3
RIVAL_SHARE = 0.3
# The shape is free to differ from the Gaussian: SDs of the Hermite functions that are added, over its amplitude.
SHAPE_SDS = (1.0, 0.4, 0.25, 0.1, 0.1)
SEARCH_BOUNDS = [(-2, 2), (-0.8, 0.8), (-2, 2)]  # about the grid's best place, in the steps of `place`


@dataclass(frozen=True)
class Echo:
    """`amplitudes` has one for each condition."""

    time_s: float
    sd_s: float
    shift_ppm: float
    amplitudes: Array

    def fids(self, axes: Axes) -> Array:
        return self.amplitudes[:, None] * _atom(axes, self.time_s, self.sd_s, self.shift_ppm)

    def described(self, axes: Axes) -> Artefact:
        height = np.abs(self.amplitudes).max() * np.sqrt(2 * np.pi) * self.sd_s / axes.dwell_s
        return Artefact("steady echo", float(height), self.shift_ppm, self.time_s)

    def remnants(self, spectra: Spectra, label: str) -> tuple[Remnant, ...]:
        """What may be left after subtracting it: any amount of it, and of its near relatives, in each combination."""
        axes = spectra.axes
        orders = np.arange(len(SHAPE_SDS))
        polynomials = hermevander(np.sqrt(2) * (axes.time_s - self.time_s) / self.sd_s, orders[-1]).T
        norms = np.sqrt(np.cumprod(np.maximum(orders, 1)))
        shapes = polynomials * _atom(axes, self.time_s, self.sd_s, self.shift_ppm) / norms[:, None]
        size = np.abs(self.amplitudes).max() / 2
        return tuple(
            Remnant(f"{label} {order} {part} in {key}", np.outer(signs, part * size * SHAPE_SDS[order] * shapes[order]))
            for key, signs in spectra.scheme.combinations.items()
            for order in orders
            for part in (1, 1j)
        )


def _atom(axes: Axes, time_s: float, sd_s: float, shift_ppm: float) -> Array:
    return np.exp(-(((axes.time_s - time_s) / sd_s) ** 2) / 2) * rotation(axes.offset_hz(shift_ppm), axes)


def find_echoes(spectra: Spectra, fitted: dict[str, Array]) -> list[Echo]:
    """`fitted` is the model of each combination, with its baseline."""
    keys = list(spectra.combinations)
    if set(keys) != set(fitted):
        return []
    view = spectra.axes.truncated(LATEST_S)
    models = np.array([fitted[key] for key in keys])
    residuals = _in_band(np.array(list(spectra.combinations.values())) - models, spectra.axes)[:, : view.points]
    noise = np.array([noise_sd(fid, spectra.axes) for fid in spectra.combinations.values()])
    variance = np.maximum(2 * noise**2, 1e-10 * np.abs(models).max() ** 2)
    echoes, best = [], 0.0
    for _ in range(MOST_ECHOES):
        score, *place = max(_strongest(residuals, models, variance, view, sd_s) for sd_s in WIDTHS_S)
        best = max(best, score)
        # What a strong echo has done to the fit looks like further echoes, so those wait for the next fit.
        if score < max(SIGNIFICANT, RIVAL_SHARE * best):
            break
        time_s, sd_s, shift_ppm = _refined(residuals, view, *place)
        atom = _atom(view, time_s, sd_s, shift_ppm)
        amplitudes = residuals @ atom.conj() / np.vdot(atom, atom).real
        residuals = residuals - np.outer(amplitudes, atom)
        if time_s > EARLIEST_S / view.width_scale + sd_s / 2:
            echoes.append(Echo(time_s, sd_s, shift_ppm, amplitudes @ hadamard_matrix(spectra.scheme)[: len(keys)]))
    return echoes


def _in_band(fids: Array, axes: Axes) -> Array:
    outside_ppm = np.maximum(BAND_PPM[0] - axes.ppm, axes.ppm - BAND_PPM[1]).clip(0)
    return scipy.fft.ifft(scipy.fft.fft(fids) * np.fft.ifftshift(np.exp(-((outside_ppm / BAND_EDGE_PPM) ** 2))))


def _earliest_s(axes: Axes, sd_s: float) -> float:
    return max(CLEARANCE_SD * sd_s, EARLIEST_S / axes.width_scale)


def _strongest(residuals: Array, models: Array, variance: Array, view: Axes, sd_s: float) -> tuple[float, ...]:
    """The score, time, width and shift of the best echo of this width, from a short-time Fourier transform."""
    reach = int(CLEARANCE_SD * sd_s / view.dwell_s)
    stride = max(int(sd_s / view.dwell_s), 1)
    # The band's filter wraps the start of the FID round to its end.
    last = view.points - int(EARLIEST_S / 2 / view.dwell_s)
    centres = np.arange(int(_earliest_s(view, sd_s) / view.dwell_s) + 1, last - reach // 2, stride)
    if not len(centres):
        return 0.0, 0.0, sd_s, 0.0
    lags = np.arange(-reach, reach + 1)
    window = np.exp(-((lags * view.dwell_s / sd_s) ** 2) / 2)
    window /= np.linalg.norm(window)
    frame = view.resized(scipy.fft.next_fast_len(len(lags)))
    band = frame.band(*TOPS_PPM)

    def power(fids: Array) -> Array:
        frames = np.pad(fids[:, :last], ((0, 0), (0, reach)))[:, centres[:, None] + lags]
        return np.abs(to_spectrum(frames * window, frame.points)[..., band]) ** 2

    nearby = maximum_filter(power(models), (1, 3, 3))
    expected = variance[:, None, None] + OWN_ERROR**2 * nearby + SUM_ERROR**2 * nearby[0]
    scores = np.sum(power(residuals) / expected, axis=0)
    when, where = np.unravel_index(np.argmax(scores), scores.shape)
    return float(scores.max()), float(centres[when] * view.dwell_s), sd_s, float(frame.ppm[band][where])


def _refined(residuals: Array, view: Axes, time_s: float, sd_s: float, shift_ppm: float) -> tuple[float, float, float]:
    def place(steps: Array) -> tuple[float, float, float]:
        own_s = sd_s * float(np.exp(steps[1]))
        shift_step_ppm = 1 / (2 * np.pi * sd_s * view.frequency_mhz)
        top_s = max(time_s + sd_s * float(steps[0]), _earliest_s(view, own_s))
        return top_s, own_s, shift_ppm + shift_step_ppm * float(steps[2])

    def unexplained(steps: Array) -> float:
        atom = _atom(view, *place(steps))
        return -float(np.log(np.sum(np.abs(residuals @ atom.conj()) ** 2) / np.vdot(atom, atom).real))

    return place(minimize(unexplained, np.zeros(3), bounds=SEARCH_BOUNDS, tol=1e-5).x)
