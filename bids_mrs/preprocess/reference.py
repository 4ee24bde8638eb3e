"""Finding a spectrum's bearings: which way round it is, and its frequency and phase."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_opening, minimum_filter1d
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
WIDEST_SINGLET_PPM = 0.4  # at their foot, creatine and choline together
CONJUGATED_RATIO = 3.0
MATCH_BAND_PPM = (0.9, 4.1)


@dataclass(frozen=True)
class Bearings:
    """The offsets to remove, and how many singlets vouch for them."""

    frequency_hz: float
    phase_rad: float
    singlets: int
    creatine: bool

    def near(self, other: "Bearings", axes: Axes) -> bool:
        return abs(self.frequency_hz - other.frequency_hz) < 0.03 * axes.frequency_mhz


def sharpening(axes: Axes) -> Array:
    """A window that keeps narrow lines and their phase, and drops broad signals and distant tails."""
    time_s = axes.time_s * axes.width_scale
    return ((1 - np.exp(-time_s / 0.015)) ** 2 * np.exp(-time_s / 0.06)).astype(np.float32)


def line_power(fids: Array, axes: Axes, calm: Array) -> tuple[Axes, Array]:
    """The transients' mean power in narrow lines; noise of unit SD gives 1. It needs no alignment."""
    short = axes.truncated(0.25 / axes.width_scale)
    window = sharpening(short) * calm[: short.points]
    fine = short.resized(2 * short.points)
    power = np.abs(to_spectrum(fids[:, : short.points] * window, fine.points)) ** 2
    return fine, power.mean(axis=0, dtype=float) / (2 * np.sum(window**2))


def water_offset_hz(fids: Array, axes: Axes) -> float:
    """How far residual water lies from the centre, if it is plain to see and too far off to ignore; else 0."""
    height = np.abs(to_spectrum(fids[:32] * np.exp(-20 * axes.time_s).astype(np.float32))).mean(axis=0)
    distance_ppm = axes.ppm - CENTRE_PPM
    top = int(np.argmax(height))
    elsewhere = height[np.abs(distance_ppm - distance_ppm[top]) > 0.6]
    if not (0.2 < abs(distance_ppm[top]) < 0.7 and height[top] > 3 * elsewhere.max()):
        return 0.0
    return float(distance_ppm[top] * axes.frequency_mhz)


def is_conjugated(fids: Array, axes: Axes, calm: Array) -> bool:
    """Metabolites lie upfield of water. Pure noise is an error."""
    fine, power = line_power(fids, axes, calm)
    power /= max(noise_sd(fids[:16], axes) ** 2, 1e-12 * power.max())
    upfield, downfield = (
        power[fine.band(1.1, 3.6)],
        power[fine.band(2 * CENTRE_PPM - 3.6, 2 * CENTRE_PPM - 1.1)],
    )
    by_chance = 1.2 + 6 / np.sqrt(len(fids)) + 12 / len(fids)
    if max(upfield.max(), downfield.max()) < by_chance:
        raise InputError(
            "No metabolite signal stands above the noise. Check that this is the water-suppressed scan, "
            "and that its spectral width is right.",
            "no-signal",
        )
    # Amide protons lie downfield, and in a phantom they can rival the rest.
    return bool(downfield.mean() - 1 > CONJUGATED_RATIO * max(upfield.mean() - 1, 0.02))


def sharpness(fids: Array, axes: Axes, calm: Array) -> float:
    """Rises as the singlets get taller and narrower."""
    fine, power = line_power(fids, axes, calm)
    return float(np.sum(power[fine.band(1.7, 3.5)] ** 3) ** (1 / 3))


@dataclass(frozen=True)
class Tops:
    """The singlets that stand out: the first one's offset, and the shift and complex height of each."""

    frequency_hz: float
    shifts_ppm: Array
    values: Array
    creatine: bool


def find_singlets(fid: Array, axes: Axes, reach_ppm: float = SEARCH_PPM) -> Bearings:
    """Reference on creatine, else NAA."""
    tops = singlet_tops(fid, axes, reach_ppm)
    # Lines of one lineshape share a phase at their tops. A multiplet mistaken for a singlet seldom does.
    phase_rad = float(np.angle(tops.values.sum()))
    agreeing = int(np.sum(np.cos(np.angle(tops.values) - phase_rad) > 0.6))
    return Bearings(tops.frequency_hz, phase_rad, agreeing, tops.creatine)


def singlet_tops(fid: Array, axes: Axes, reach_ppm: float = SEARCH_PPM) -> Tops:
    """Creatine, NAA and choline, by matching their pattern in the magnitude spectrum."""
    fine = axes.resized(4 * axes.points)
    window = sharpening(axes)
    spectrum = to_spectrum(fid * window, fine.points)
    height = np.abs(spectrum)
    height -= grey_opening(height, int(WIDEST_SINGLET_PPM / (fine.ppm[1] - fine.ppm[0])))  # the skirts of lipid
    shifts_ppm = np.arange(-reach_ppm, reach_ppm + 0.001, 0.003)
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
        return Tops(0.0, np.zeros(0), np.zeros(0, complex), False)
    seen_ppm, true_ppm = np.array(found).T
    at_peaks = remove_offsets(fid * window, axes, axes.offset_hz(seen_ppm)).sum(axis=1)
    return Tops(
        float((seen_ppm[0] - true_ppm[0]) * axes.frequency_mhz), true_ppm, at_peaks, bool(true_ppm[0] == CREATINE_PPM)
    )


def matching_spectra(fids: Array, axes: Axes) -> Array:
    """The view in which data and model signals are compared: the metabolite band, less its baseline."""
    short = axes.truncated(0.3 / axes.width_scale)
    spectra = band_spectrum(fids, short, short.band(*MATCH_BAND_PPM))
    return without(smooth_basis(short, *MATCH_BAND_PPM, 0.4), spectra)


def positive_misfit(columns: Array, spectrum: Array) -> float:
    return float(nnls(stack_parts(columns).T, stack_parts(spectrum), maxiter=50 * len(columns))[1] ** 2)


def match_linewidth_hz(fid: Array, axes: Axes, models: Array) -> float:
    """The width at which positive amounts of the model FIDs best fit a referenced spectrum."""
    spectrum = matching_spectra(fid, axes)
    widths_hz = np.array([2.0, 4.0, 6.5, 10.0]) * axes.width_scale
    return min(
        widths_hz,
        key=lambda hz: positive_misfit(matching_spectra(models * np.exp(-np.pi * hz * axes.time_s), axes), spectrum),
    )


def match_models(fid: Array, axes: Axes, candidates: list[Array]) -> Bearings:
    """The frequency and phase at which positive amounts of some set of model FIDs fit best, then any singlet there."""
    blur = np.exp(-np.pi * 4 * axes.width_scale * axes.time_s)

    in_band = np.linalg.norm(matching_spectra(fid * blur, axes)) ** 2

    def columns(widths_hz: tuple[float, ...]) -> list[Array]:
        decays = [blur * np.exp(-np.pi * hz * axes.width_scale * axes.time_s) for hz in widths_hz]
        return [matching_spectra(models * decay, axes) for models in candidates for decay in decays]

    def best_at(offsets_hz: Array, phases_rad: Array, sets: list[Array]) -> Array:
        """For each offset, the least misfit, the offset and the phase."""
        spectra = matching_spectra(remove_offsets(fid * blur, axes, offsets_hz), axes)
        trials = list(itertools.product(phases_rad, sets))
        # Shifting a peak out of the band must gain nothing.
        lost = np.clip(0.85 * in_band - np.linalg.norm(spectra, axis=1) ** 2, 0, None)
        return np.array(
            [
                min((positive_misfit(c, one * np.exp(-1j * rad)) + penalty, hz, rad) for rad, c in trials)
                for hz, one, penalty in zip(offsets_hz, spectra, lost, strict=True)
            ]
        )

    step_hz, step_rad, steps = 0.015 * axes.frequency_mhz, np.pi / 6, np.linspace(-0.6, 0.6, 7)
    coarse = best_at(step_hz * np.arange(-22, 23), step_rad * np.arange(12), columns((3.0,)))
    # A lone singlet fits any molecule's. Only a closer look at each such place shows which explains the rest.
    dips = coarse[coarse[:, 0] == minimum_filter1d(coarse[:, 0], 3)]
    sets = columns((2.0, 5.0))
    closer = [best_at(hz + step_hz * steps, rad + step_rad * steps, sets) for _, hz, rad in sorted(dips.tolist())[:5]]
    _, offset_hz, phase_rad = min(np.vstack(closer).tolist())
    near = find_singlets(remove_offsets(fid, axes, offset_hz, phase_rad), axes, reach_ppm=0.0)
    if near.singlets and abs(near.phase_rad) < 0.4 and abs(near.frequency_hz) < 0.008 * axes.frequency_mhz:
        return Bearings(offset_hz + near.frequency_hz, phase_rad + near.phase_rad, 1, near.creatine)
    return Bearings(offset_hz, phase_rad, 0, False)
