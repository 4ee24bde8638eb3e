"""Finding a spectrum's bearings: which way round it is, and its frequency and phase."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from bids_mrs.messages import InputError
from bids_mrs.numerics import noise_sd, peak_position, smooth_basis, stack_parts, without
from bids_mrs.spectrum import (
    CENTRE_PPM,
    CHOLINE_PPM,
    CREATINE_PPM,
    NAA_PPM,
    Array,
    Axes,
    band_spectrum,
    remove_offsets,
    to_spectrum,
)

SINGLETS_PPM = np.array([CREATINE_PPM, NAA_PPM, CHOLINE_PPM, 3.92])
SINGLET_WEIGHTS = np.array([1.0, 0.9, 0.6, 0.3])
SEARCH_PPM = 0.45
MATCH_BAND_PPM = (1.1, 4.1)


@dataclass(frozen=True)
class Bearings:
    """The offsets to remove, and how many singlets vouch for them."""

    frequency_hz: float
    phase_rad: float
    singlets: int


def sharpening(axes: Axes) -> Array:
    """A window that keeps narrow lines and their phase, and drops broad signals and distant tails."""
    time_s = axes.time_s * axes.width_scale
    return ((1 - np.exp(-time_s / 0.015)) ** 2 * np.exp(-time_s / 0.06)).astype(np.float32)


def line_power(fids: Array, axes: Axes) -> tuple[Axes, Array]:
    """The transients' mean power in narrow lines, in units of the noise. It needs no alignment."""
    short = axes.truncated(0.25 / axes.width_scale)
    window = sharpening(short)
    fine = short.resized(2 * short.points)
    power = np.abs(to_spectrum(fids[:, : short.points] * window, fine.points)) ** 2
    power = power.mean(axis=0, dtype=float)
    floor = max(2 * noise_sd(fids[:16], axes) ** 2 * np.sum(window**2), 1e-12 * power.max())
    return fine, power / floor


def is_conjugated(fids: Array, axes: Axes) -> bool:
    """Metabolites lie upfield of water. Pure noise is an error."""
    fine, power = line_power(fids, axes)
    upfield, downfield = power[fine.band(1.1, 3.6)], power[fine.band(2 * CENTRE_PPM - 3.6, 2 * CENTRE_PPM - 1.1)]
    by_chance = 1.2 + 6 / np.sqrt(len(fids)) + 12 / len(fids)
    if max(upfield.max(), downfield.max()) < by_chance:
        raise InputError(
            "No metabolite signal stands above the noise. Check that this is the water-suppressed scan, "
            "and that its spectral width is right.",
            "no-signal",
        )
    return bool(downfield.mean() > upfield.mean())


def sharpness(fids: Array, axes: Axes) -> float:
    """Rises as the singlets get taller and narrower."""
    fine, power = line_power(fids, axes)
    return float(np.sum(power[fine.band(1.7, 3.5)] ** 3) ** (1 / 3))


def find_singlets(fid: Array, axes: Axes) -> Bearings:
    """Reference on creatine, else NAA, after matching the pattern of all the singlets."""
    fine = axes.resized(4 * axes.points)
    window = sharpening(axes)
    spectrum = to_spectrum(fid * window, fine.points)
    height = np.abs(spectrum)
    shifts_ppm = np.arange(-SEARCH_PPM, SEARCH_PPM, 0.003)
    score = np.interp(shifts_ppm[:, None] + SINGLETS_PPM, fine.ppm, height) @ SINGLET_WEIGHTS
    shift_ppm = shifts_ppm[np.argmax(score * (1 - 0.4 * np.abs(shifts_ppm)))]
    tallest = height[fine.band(1.7, 3.6)].max()
    floor = max(0.2 * tallest, 5 * noise_sd(fid, axes) * np.linalg.norm(window))
    found = []
    for singlet_ppm in SINGLETS_PPM[:3]:
        near = fine.band(singlet_ppm + shift_ppm - 0.03, singlet_ppm + shift_ppm + 0.03)
        top = near.start + int(np.argmax(height[near]))
        if near.start < top < near.stop - 1 and height[top] > floor:
            position = peak_position(height[None], np.array([top]))[0]
            found.append((np.interp(position, np.arange(fine.points), fine.ppm), singlet_ppm))
    if not found:
        return Bearings(0.0, 0.0, 0)
    seen_ppm, true_ppm = np.array(found).T
    at_peaks = remove_offsets(fid * window, axes, axes.offset_hz(seen_ppm)).sum(axis=1)
    # Lines of one lineshape share a phase at their tops. A multiplet mistaken for a singlet seldom does.
    phase_rad = np.angle(at_peaks.sum())
    agreeing = int(np.sum(np.cos(np.angle(at_peaks) - phase_rad) > 0.6))
    return Bearings(float((seen_ppm[0] - true_ppm[0]) * axes.frequency_mhz), float(phase_rad), agreeing)


def matching_spectra(fids: Array, axes: Axes) -> Array:
    """The view in which data and model signals are compared: the metabolite band, less its baseline."""
    short = axes.truncated(0.3 / axes.width_scale)
    spectra = band_spectrum(fids, short, short.band(*MATCH_BAND_PPM))
    return without(smooth_basis(short, *MATCH_BAND_PPM, 0.4), spectra)


def match_model(fid: Array, axes: Axes, models: Array, reach_ppm: float) -> tuple[Bearings, float]:
    """The frequency, phase and linewidth at which positive amounts of the model FIDs fit best."""

    def fit(spectrum: Array, columns: Array) -> tuple[float, float]:
        amounts = np.linalg.lstsq(columns.T, spectrum, rcond=1e-3)[0] * np.linalg.norm(columns, axis=1)
        phase_rad = float(np.angle(np.sum(amounts * np.abs(amounts))))
        return nnls(stack_parts(columns).T, stack_parts(spectrum * np.exp(-1j * phase_rad)))[1], phase_rad

    offsets_hz = np.arange(-round(reach_ppm / 0.008), round(reach_ppm / 0.008) + 1) * 0.008 * axes.frequency_mhz
    shifted = matching_spectra(remove_offsets(fid, axes, offsets_hz), axes)
    trials = []
    for width_hz in np.array([2.0, 4.0, 6.5, 10.0]) * axes.width_scale:
        columns = matching_spectra(models * np.exp(-np.pi * width_hz * axes.time_s), axes)
        trials += [(*fit(one, columns), hz, width_hz) for one, hz in zip(shifted, offsets_hz, strict=True)]
    _, phase_rad, offset_hz, width_hz = min(trials)
    return Bearings(float(offset_hz), phase_rad, 0), float(width_hz)
