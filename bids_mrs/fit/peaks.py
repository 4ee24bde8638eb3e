"""Peak fits on the scale of Gannet (Edden 2014)."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrs.fit.estimates import Curves, Estimate, Fit
from bids_mrs.fit.lines import PeakFit, RealSpectrum, gaussian, lorentzian
from bids_mrs.fit.water import WATER_PROTONS, fit_water_peak
from bids_mrs.messages import Message
from bids_mrs.spectrum import CHOLINE_PPM, CREATINE_PPM, MHZ_AT_3T, NAA_PPM, Array, Axes, Basis, Spectra, rotation

# Protons under each peak, and the share of them that editing reveals.
PROTONS = {
    "GABA+": 2,
    "GABA": 2,
    "Glx": 1,
    "GSH": 2,
    "Lac": 3,
    "tCr": 3,
    "tCho": 9,
    "tNAA": 3,
    "H2O": WATER_PROTONS,
}
EFFICIENCY = {"GABA+": 0.5, "GABA": 0.5, "Glx": 0.4, "GSH": 0.74, "Lac": 0.94}
# The molecule behind each peak.
MOLECULES = {"GABA+": "GABA", "GABA": "GABA", "Glx": "Glu", "GSH": "GSH", "Lac": "Lac", "tCr": "Cr"}
SINGLETS_PPM = {"tCr": CREATINE_PPM, "tCho": CHOLINE_PPM, "tNAA": NAA_PPM}
SINGLET_EFFICIENCY = (0.6, 1.7)
LEAST_EFFICIENCY = 0.1  # below it, small errors of the simulation change the result severalfold
NOTABLE_SATURATION = 0.015  # of creatine, in the difference: at 1.5 T an editing pulse is wide enough
CHOLINE_ARTEFACT_PPM = (3.16, 3.285)
GLX_SPLITTING_HZ = 10.0


@dataclass(frozen=True)
class _Peak:
    """Which curves of a fit are one metabolite's, and which shape parameters say if it was found."""

    name: str
    fit: PeakFit
    curves: list[int]
    parameters: list[int]


def broadening_hz(axes: Axes) -> float:
    """3 Hz at 3 T and 12 Hz at 9.4 T, as in the literature, and a power law through them."""
    return 3.0 * max(axes.frequency_mhz / MHZ_AT_3T, 0.7) ** 1.213


def rough_linewidth_hz(spectra: Spectra) -> float:
    """Of creatine, else of NAA; nan if neither is clear."""
    broadening = broadening_hz(spectra.axes)
    off = RealSpectrum(spectra.least_edited, spectra.axes, broadening)
    for fit_singlet in (lambda: _creatine_and_choline(off)[0], lambda: _naa(off)):
        one = _estimate(fit_singlet(), broadening, {})
        if one.snr > 10 and one.fit_error_percent < 30:
            return one.fwhm_hz
    return np.nan


def fit_peaks(
    spectra: Spectra,
    water: tuple[Array, Axes] | None = None,
    simulated: Basis | None = None,
    lineshapes: dict[str, Array] | None = None,
) -> Fit:
    """Each peak's efficiency is what its fit finds in a known signal.

    That takes a basis of `MOLECULES` for the edited peaks, and the true `lineshapes` for the singlets, whose area a
    Lorentzian overstates.
    """
    axes, broadening = spectra.axes, broadening_hz(spectra.axes)
    off = RealSpectrum(spectra.least_edited, axes, broadening)
    peaks, messages, efficiency = [*_creatine_and_choline(off), _naa(off)], [], dict(EFFICIENCY)
    efficiency |= _singlet_efficiencies(peaks, lineshapes or {}, axes)
    creatine = _estimate(peaks[0], broadening, efficiency)
    # As in Gannet, the differences take the phase of the creatine fit, if creatine is there to give one.
    is_clear = creatine.fit_error_percent < 15
    turn = np.exp(-1j * peaks[0].fit.shape[2]) if is_clear else 1.0
    decay = np.exp(-np.pi * (creatine.fwhm_hz if is_clear else 3.0) * axes.time_s)
    decay = turn * lineshapes["tCr"] if lineshapes and "tCr" in efficiency else decay
    for target, combination in spectra.scheme.peak_targets.items():
        models = dict(zip(simulated.names, simulated.signals[combination] * decay, strict=True)) if simulated else {}
        difference = turn * spectra.combinations[combination]
        found = _fit_edited(difference, axes, target)
        if (
            target.startswith("GABA")
            and is_clear
            and models
            and _saturation(models["Cr"], decay, axes) > NOTABLE_SATURATION
        ):
            cleaned = _fit_edited(difference - creatine.amplitude * models["Cr"], axes, target)
            if cleaned[0].fit.residual_sd < found[0].fit.residual_sd:
                found = cleaned
                text = "The editing pulse reaches creatine, whose simulated share was taken out of the GABA peak."
                messages.append(
                    Message(
                        "creatine-edited",
                        f"{text} That peak fit is rough; prefer the lcm model.",
                        doubts=(f"peaks {target}",),
                    )
                )
        for peak in found if models else ():
            model = RealSpectrum(models[MOLECULES[peak.name]], axes, broadening)
            efficiency[peak.name] = float(peak.fit.areas_in(model)[peak.curves].sum()) / PROTONS[peak.name]
            if abs(efficiency[peak.name]) < LEAST_EFFICIENCY:
                efficiency[peak.name] = np.nan
                text = f"By simulation this sequence hardly edits {peak.name}, so its peak gives no concentration."
                messages.append(Message("peak-not-edited", text, "info"))
        peaks += found
    estimates = {peak.name: _estimate(peak, broadening, efficiency) for peak in peaks}
    creatine = estimates["tCr"]
    if creatine.snr > 3 and creatine.amplitude > 3 * creatine.amplitude_se:
        estimates = {name: _relative(estimate, creatine) for name, estimate in estimates.items()}
    messages += [
        Message(
            "fit-on-bound",
            f"The peak fit of {peak.name} ended on a limit of its position or width.",
            "info",
            (f"peaks {peak.name}",),
        )
        for peak in peaks
        if peak.fit.bounded[peak.parameters].any()
    ]
    if water:
        peaks.append(_Peak("H2O", fit_water_peak(*water), [0], []))
        estimates["H2O"] = _estimate(peaks[-1], 2.0 / water[1].duration_s, efficiency)
    fits = {id(peak.fit): peak.fit for peak in peaks}
    titles = {key: " and ".join(peak.name for peak in peaks if peak.fit is fit) for key, fit in fits.items()}
    curves = [Curves(titles[k], f.ppm, f.data, f.peaks.sum(axis=0) + f.baseline, f.baseline) for k, f in fits.items()]
    return Fit(
        estimates,
        curves,
        {"BroadeningHz": broadening, "Protons": PROTONS, "Efficiency": efficiency},
        messages,
    )


def _singlet_efficiencies(peaks: list[_Peak], lineshapes: dict[str, Array], axes: Axes) -> dict[str, float]:
    """Left out for a singlet that is not there, whose fit has no shape to speak of."""
    efficiencies: dict[str, float] = {}
    for peak in peaks:
        decay = lineshapes.get("tNAA" if peak.name == "tNAA" else "tCr")
        if decay is not None:
            line = rotation(axes.offset_hz(SINGLETS_PPM[peak.name]), axes) * decay
            found = float(peak.fit.areas_in(RealSpectrum(line, axes, broadening_hz(axes)))[peak.curves].sum())
            efficiencies |= {peak.name: found} if SINGLET_EFFICIENCY[0] < found < SINGLET_EFFICIENCY[1] else {}
    return efficiencies


def _saturation(creatine: Array, decay: Array, axes: Axes) -> float:
    """The share of creatine's peak at 3.03 ppm that a simulated difference holds."""
    return float(abs(np.vdot(rotation(axes.offset_hz(CREATINE_PPM), axes), creatine)) / (3 * np.abs(decay).sum()))


def _estimate(peak: _Peak, broadening: float, efficiency: dict[str, float]) -> Estimate:
    fit, curve = peak.fit, peak.fit.peaks[peak.curves].sum(axis=0)
    area = float(fit.areas[peak.curves].sum())
    per_molecule = PROTONS[peak.name] * efficiency.get(peak.name, 1.0)
    height = float(np.abs(curve).max()) or np.nan
    fine = np.interp(np.arange(0, len(curve) - 1, 0.02), np.arange(len(curve)), np.abs(curve))
    return Estimate(
        metabolite=peak.name,
        model="peaks",
        amplitude=area / per_molecule,
        amplitude_se=fit.area_sd(peak.curves, max(fit.noise, fit.residual_sd)) / abs(per_molecule),
        crlb_percent=100 * fit.area_sd(peak.curves, fit.noise) / (abs(area) or np.nan),
        fit_error_percent=100 * fit.residual_sd / height,
        # Gannet sums creatine inside its window, which leaves out the Lorentzian's far tails.
        area=float(curve.sum() * fit.step_hz) if peak.name == "tCr" else area,
        fwhm_hz=max(float(np.sum(fine > height / 2) * 0.02 * fit.step_hz) - broadening, 0.0),
        snr=float(np.sign(area * per_molecule) * height / (fit.noise or np.nan)),
    )


def _relative(estimate: Estimate, creatine: Estimate) -> Estimate:
    ratio = estimate.amplitude / creatine.amplitude
    error = np.hypot(estimate.amplitude_se, ratio * creatine.amplitude_se) / creatine.amplitude
    error = 0.0 if estimate is creatine else float(error)
    return replace(estimate, ratio_tcr=ratio, ratio_tcr_se=error, area_ratio_cr=estimate.area / creatine.area)


def _near(spectrum: RealSpectrum, ppm: float, reach_ppm: float) -> tuple[float, float, float]:
    mhz = spectrum.axes.frequency_mhz
    return (ppm - reach_ppm) * mhz, ppm * mhz, (ppm + reach_ppm) * mhz


def _width(spectrum: RealSpectrum, lowest: float, start: float, highest: float) -> tuple[float, float, float]:
    """Limits on a width, from their values in Hz at 3 T."""
    scale = spectrum.axes.width_scale
    return lowest * min(scale, 1.0), start * scale**0.7, highest * max(scale**0.7, 1.0)


def _creatine_and_choline(off: RealSpectrum) -> list[_Peak]:
    def pair(hz: Array, shape: Array) -> Array:
        return lorentzian(hz, np.array([shape[0], shape[0] + shape[3]]), shape[1], shape[2])

    limits = [_near(off, CREATINE_PPM, 0.05), _width(off, 2, 9, 35), (-0.8, 0.0, 0.8), _near(off, 0.18, 0.02)]
    fit = off.fit((2.6, 3.6), pair, limits)
    return [_Peak("tCr", fit, [0], [0, 1]), _Peak("tCho", fit, [1], [])]


def _naa(off: RealSpectrum) -> _Peak:
    limits = [_near(off, NAA_PPM, 0.06), _width(off, 2, 9, 35), (-0.8, 0.0, 0.8)]
    return _Peak("tNAA", off.fit((1.75, 2.25), lambda hz, s: lorentzian(hz, s[:1], s[1], s[2]), limits), [0], [0, 1])


def _gaussians(hz: Array, shape: Array) -> Array:
    return gaussian(hz, shape[::2], shape[1::2])


def _gaba_and_glx(difference: RealSpectrum, name: str) -> list[_Peak]:
    mhz = difference.axes.frequency_mhz
    half_split = GLX_SPLITTING_HZ / 2 / mhz
    limits = [_near(difference, 3.02, 0.05), _width(difference, 8, 20, 40)]
    for side in (-1, 1):
        limits += [
            _near(difference, 3.75 + side * half_split, max(0.8 * half_split, 0.025)),
            _width(difference, 3, 9, 22),
        ]
    # Multiplets keep their width in Hz, so at low field they spread further in ppm.
    band = (3.02 - 0.23 * max(MHZ_AT_3T / mhz, 1.0), 4.1)
    fit = difference.fit(band, _gaussians, limits, degree=2, ignored_ppm=CHOLINE_ARTEFACT_PPM)
    return [_Peak(name, fit, [0], [0, 1]), _Peak("Glx", fit, [1, 2], [])]


def _glutathione(difference: RealSpectrum) -> _Peak:
    limits = [_near(difference, 2.95, 0.04), _width(difference, 4, 11, 24)]
    for aspartyl_ppm in (2.73, 2.63, 2.55, 2.46, 2.37):
        limits += [_near(difference, aspartyl_ppm, 0.035), _width(difference, 4, 9, 18)]
    return _Peak("GSH", difference.fit((2.25, 3.5), _gaussians, limits, 2, CHOLINE_ARTEFACT_PPM), [0], [0, 1])


def _lactate(difference: RealSpectrum) -> _Peak:
    """The doublet, beside the broad co-edited macromolecules."""

    def peaks(hz: Array, shape: Array) -> Array:
        doublet = gaussian(hz, shape[0] + np.array([-3.47, 3.47]), shape[1]).mean(axis=0)
        return np.array([doublet, gaussian(hz, shape[2], shape[3])])

    limits = [
        _near(difference, 1.31, 0.03),
        _width(difference, 3, 9, 20),
        _near(difference, 1.21, 0.03),
        _width(difference, 9, 14, 25),
    ]
    return _Peak("Lac", difference.fit((0.5, 1.8), peaks, limits, degree=2), [0], [0, 1])


def _fit_edited(difference: Array, axes: Axes, target: str) -> list[_Peak]:
    spectrum = RealSpectrum(difference, axes, broadening_hz(axes))
    if target.startswith("GABA"):
        return _gaba_and_glx(spectrum, target)
    return [_glutathione(spectrum) if target == "GSH" else _lactate(spectrum)]


def glx_doublet_bound_percent(difference: Array, axes: Axes) -> float:
    """The Cramér-Rao bound on a line of the Glx doublet: two equal Lorentzians, without broadening."""
    spectrum = RealSpectrum(difference, axes, 0.0)

    def doublet(hz: Array, shape: Array) -> Array:
        return lorentzian(hz, shape[0] + np.array([-0.5, 0.5]) * GLX_SPLITTING_HZ, shape[1]).mean(axis=0)[None]

    fit = spectrum.fit((3.45, 4.05), doublet, [_near(spectrum, 3.75, 0.04), _width(spectrum, 1, 6, 25)])
    return 100 * fit.area_sd([0], max(fit.noise, fit.residual_sd)) / fit.areas[0] if fit.areas[0] > 0 else np.inf
