"""Linear-combination modelling of all Hadamard combinations together."""

from dataclasses import replace
from typing import Any

import numpy as np

from bids_mrs.fit.components import Component, build_components, edited_area, is_macromolecule
from bids_mrs.fit.engine import Engine, State
from bids_mrs.fit.estimates import SUMS, Curves, Estimate, Fit
from bids_mrs.fit.models import MODELS, Model
from bids_mrs.fit.signal_model import PHASE_PIVOT_PPM, SignalModel
from bids_mrs.messages import Message
from bids_mrs.numerics import noise_sd
from bids_mrs.spectrum import Array, Axes, Basis, Spectra, broadened_spectrum, to_fid

# The share of an amplitude that errors of the model add to its standard error, beyond what the residual shows.
MODEL_ERROR = 0.02
LEAST_CREATINE_SD = 4.0


def fit_lcm(spectra: Spectra, basis: Basis, model: Model = MODELS["default"], width_hz: float = np.nan) -> Fit:
    """Fit the combinations that the basis covers. `width_hz` is a first guess at the linewidth."""
    keys = [key for key in spectra.scheme.combinations if key in basis.signals]
    scale = spectra.axes.width_scale
    width_hz = float(np.clip(np.nan_to_num(width_hz, nan=6 * scale), 1.0, 25 * scale))
    try:
        if not model.separate or len(keys) == 1:
            return _fit_together(spectra, basis, keys, model, width_hz)
        return _merge({key: _fit_together(spectra, basis, [key], model, width_hz) for key in keys}, spectra)
    except (np.linalg.LinAlgError, RuntimeError) as error:
        failure = Message("fit-failed", f"The model fit failed ({error}), so there are no lcm rows.", "fail")
        return Fit({}, [], {"ResidualPercent": np.nan}, [failure])


def _fit_together(spectra: Spectra, basis: Basis, keys: list[str], model: Model, width_hz: float) -> Fit:
    # Points past the signal's end add time and no information. The rest stay untouched, so the noise is white.
    axes = spectra.axes.truncated(max(3.0 / width_hz, 0.2)) if model.adaptive else spectra.axes
    fids = np.array([spectra.combinations[key] for key in keys])
    scale = float(np.abs(spectra.combinations["sum"][: axes.points]).max())
    noise = np.array([noise_sd(fid, spectra.axes) for fid in fids]) / scale
    components = [c for c in build_components(basis, spectra.scheme, axes, model) if _shows_in(c, keys)]
    signal = SignalModel(components, basis, keys, axes, model, spectra.combinations["sum"] / scale, width_hz)
    window = np.exp(-np.pi * model.broadening_hz * axes.time_s)
    engine = Engine(signal, components, fids[:, : axes.points] * window / scale, noise)
    state = engine.fit(max(width_hz + model.broadening_hz - basis.linewidth_hz, 0.5))

    baselines = engine.baselines(state) + engine.subtracted
    residuals = engine.remainder(state) + engine.subtracted - baselines
    estimates = _estimates(engine, state, residuals, scale)
    if spectra.scheme.coedits_macromolecules and "diffGABA" in keys:
        estimates = _name_gaba(estimates, basis, axes, model)
    else:
        estimates.pop("GABA+", None)

    def by_key(fitted: Array) -> dict[str, Array]:
        return dict(zip(keys, scale * np.pad(fitted, ((0, 0), (0, spectra.axes.points - axes.points))), strict=True))

    metabolite = [
        not is_macromolecule(c.name) and (c.basis_index is not None or c.follows in ("NAA", "Cr")) for c in components
    ]
    return Fit(
        estimates,
        [_curves(key, index, engine, state, fids[index], baselines, scale) for index, key in enumerate(keys)],
        _details(engine, state, keys, residuals),
        _messages(engine, state, estimates),
        by_key(_model_fids(engine, state, baselines)),
        by_key(_turned(engine, state, state.amplitudes * metabolite @ state.at.fids)),
    )


def _shows_in(component: Component, keys: list[str]) -> bool:
    """A signal that editing cancels cannot be measured in a difference alone."""
    largest = max(np.abs(fid).max() for fid in component.fids.values())
    return any(np.abs(component.fids[key]).max() > 0.01 * largest for key in keys if key in component.fids)


def _estimates(engine: Engine, state: State, residuals: Array, scale: float) -> dict[str, Estimate]:
    names = np.array([component.name for component in engine.components])
    members = {c.name: names == c.name for c in engine.components if c.reported}
    members |= {name: np.isin(names, parts) for name, parts in SUMS.items() if np.isin(names, parts).any()}
    bound, covariance = engine.covariances(state)
    creatine = members.get("tCr", np.zeros(len(names))).astype(float)
    total = creatine @ state.amplitudes
    has_creatine = total > LEAST_CREATINE_SD * np.sqrt(creatine @ covariance @ creatine)
    has_creatine = has_creatine and total > 0.02 * max(
        m @ state.amplitudes for n, m in members.items() if n[:3] != "Lip"
    )
    estimates = {}
    for name, member in members.items():
        weights = member.astype(float)
        amplitude = float(weights @ state.amplitudes)
        heights = np.abs((weights * state.amplitudes) @ state.at.columns).max(axis=1)
        clearest = int(np.argmax(heights / residuals.real.std(axis=1)))
        ratio = amplitude / total if has_creatine else np.nan
        gradient = (weights - ratio * creatine) / (total or np.nan)
        found = amplitude or np.nan
        estimates[name] = Estimate(
            metabolite=name,
            model="lcm",
            amplitude=amplitude * scale,
            amplitude_se=scale * float(np.sqrt(weights @ covariance @ weights + (MODEL_ERROR * amplitude) ** 2)),
            ratio_tcr=ratio,
            ratio_tcr_se=float(
                np.sqrt(gradient @ covariance @ gradient + (MODEL_ERROR * ratio * (name != "tCr")) ** 2)
            ),
            crlb_percent=100 * float(np.sqrt(weights @ bound @ weights)) / found,
            fit_error_percent=100 * float(residuals[clearest].real.std()) / (heights[clearest] or np.nan),
            snr=float(np.max(heights / engine.noise)) if engine.ppm is not None else np.nan,
        )
    return estimates


def _name_gaba(estimates: dict[str, Estimate], basis: Basis, axes: Axes, model: Model) -> dict[str, Estimate]:
    """Without a term of its own for MM30, what was fitted as GABA is only known as GABA+."""
    if "MM30" in estimates or "GABA" not in estimates:
        return estimates
    gaba = estimates.pop("GABA")
    if model.macromolecules == "fixed40":
        factor = 1 + 0.4 * edited_area(basis.signals["diffGABA"][basis.names.index("GABA"), : axes.points], axes)
        scaled: dict[str, Any] = {
            key: getattr(gaba, key) * factor for key in ("amplitude", "amplitude_se", "ratio_tcr", "ratio_tcr_se")
        }
        estimates |= {"GABA": gaba, "GABA+": replace(gaba, metabolite="GABA+", **scaled)}
    return estimates


def _baseline_fids(engine: Engine, baselines: Array) -> Array:
    """Baselines as FIDs, fading out beyond the fitted band."""
    axes, band = engine.signal.axes, engine.signal.band
    if band is None:
        return np.zeros((len(baselines), axes.points), complex)
    outside = np.maximum(axes.ppm[band][0] - axes.ppm, axes.ppm - axes.ppm[band][-1]).clip(0)
    return to_fid(
        np.pad(baselines, ((0, 0), (band.start, axes.points - band.stop)), "edge") * np.exp(-((outside / 0.3) ** 2))
    )


def _turn(engine: Engine, state: State, ppm: Array) -> Array:
    """The first-order phase that the fit applies to the signals' spectra."""
    slope = 0.0 if engine.signal.tilt is None else state.at.theta[-1]
    return np.exp(1j * slope * (ppm - PHASE_PIVOT_PPM))


def _turned(engine: Engine, state: State, fids: Array) -> Array:
    return np.fft.ifft(np.fft.fft(fids) * np.fft.ifftshift(_turn(engine, state, engine.signal.axes.ppm)))


def _model_fids(engine: Engine, state: State, baselines: Array) -> Array:
    signals = _turned(engine, state, state.amplitudes @ state.at.fids)
    return signals + state.at.artefact + _baseline_fids(engine, baselines)


def _curves(key: str, index: int, engine: Engine, state: State, fid: Array, baselines: Array, scale: float) -> Curves:
    """The fit, smoothly interpolated for the eye."""
    axes = engine.signal.axes
    signals = state.amplitudes[:, None] * state.at.fids[index] * scale
    data = fid[: axes.points] * np.exp(-np.pi * engine.model.broadening_hz * axes.time_s)
    stack = np.vstack([data, scale * state.at.artefact[index], signals])
    fine, spectra = broadened_spectrum(stack, axes, 0.5 * axes.width_scale, fill=3)
    band = fine.band(*(engine.model.band_ppm or (0.5, 4.2)))
    ppm, spectra = fine.ppm[band], spectra[:, band]
    turn = _turn(engine, state, ppm)  # after zero-filling, as a turned FID wraps round to its end
    (data, artefact), parts = spectra[:2].real, (spectra[2:] * turn).real
    baseline = np.zeros(len(ppm))
    if engine.ppm is not None:
        # The drawn spectra count the first point by half, which moves them all by a constant.
        first = (stack[0, 0] - stack[1, 0] - turn * stack[2:, 0].sum()).real
        baseline = axes.dwell_s * (2 * scale * np.interp(ppm, engine.ppm, baselines[index].real) - first)
    pairs = zip(engine.components, parts, strict=True)
    components = {c.name: part for c, part in pairs if np.abs(part).max() > 0.003 * np.abs(data).max()}
    return Curves(key, ppm, data, parts.sum(axis=0) + artefact + baseline, baseline, components)


def _details(engine: Engine, state: State, keys: list[str], residuals: Array) -> dict[str, Any]:
    values = dict(zip((p.name for p in engine.signal.parameters), state.at.theta, strict=True))
    excess = np.clip(residuals.real.var(axis=1) - engine.noise**2, 0, None)
    details = {
        "Combinations": keys,
        "ParameterCount": len(values) + len(engine.components) + 2 * len(keys) * (engine.model.baseline == "line"),
        "ResidualOverNoise": dict(zip(keys, residuals.real.std(axis=1) / engine.noise, strict=True)),
        "ResidualPercent": 100 * float(np.sqrt(excess.max()) / np.abs(engine.data).max()),
        "SharedParameters": {name: value for name, value in values.items() if " of " not in name},
        "Converged": engine.converged,
    }
    if engine.model.baseline == "splines":
        details["BaselineSmoothnessPpm"] = {k: m.smoothness_ppm for k, m in zip(keys, engine.metrics, strict=True)}
    return details


def _messages(engine: Engine, state: State, estimates: dict[str, Estimate]) -> list[Message]:
    messages = []
    if not engine.converged:
        messages.append(Message("fit-not-converged", "The model fit did not converge. Look at its residual."))
    stuck = [
        parameter.name.replace("²", "")
        for parameter, value in zip(engine.signal.parameters, state.at.theta, strict=True)
        if (value >= parameter.high and "idth" in parameter.name and " of " not in parameter.name)
        or (parameter.telling and not parameter.low < value < parameter.high)
    ]
    if stuck:
        messages.append(Message("fit-on-bound", f"The model fit ended on a limit of: {', '.join(stuck)}."))
    if absent := [name for name, estimate in estimates.items() if estimate.amplitude == 0]:
        messages.append(
            Message("amplitude-zero", f"Not detected, and so at their bound of 0: {', '.join(absent)}.", "info")
        )
    return messages


def _merge(fits: dict[str, Fit], spectra: Spectra) -> Fit:
    """Each edited metabolite from its own difference, the rest from the sum, all relative to the sum's creatine."""
    homes = {
        "diffGABA": ("GABA", "GABA+", "MM30", "MM09", "Glu", "Gln", "Glx"),
        "diffGSH": ("GSH",),
        "diffLac": ("Lac",),
    }
    if spectra.scheme.family == "HERCULES":
        homes["diffGSH"] += ("Lac", "Asc", "Asp", "NAAG")
    estimates = dict(fits["sum"].estimates) if "sum" in fits else {}
    creatine = estimates.get("tCr")
    for key, fit in fits.items():
        for name in set(homes.get(key, ())) & set(fit.estimates):
            own, ratio, error = fit.estimates[name], np.nan, np.nan
            if creatine and np.isfinite(creatine.ratio_tcr):
                ratio = own.amplitude / creatine.amplitude
                error = np.hypot(own.amplitude_se, ratio * creatine.amplitude_se) / creatine.amplitude
            estimates[name] = replace(own, ratio_tcr=ratio, ratio_tcr_se=error)
    return Fit(
        dict(sorted(estimates.items())),
        [curves for fit in fits.values() for curves in fit.curves],
        {
            "ResidualOverNoise": {key: fit.details["ResidualOverNoise"][key] for key, fit in fits.items()},
            "ResidualPercent": next(iter(fits.values())).details["ResidualPercent"],
            "Fits": {key: fit.details for key, fit in fits.items()},
        },
        [message for fit in fits.values() for message in fit.messages if message.code != "amplitude-zero"],
        {key: fit.model_fids[key] for key, fit in fits.items()},
        {key: fit.metabolite_fids[key] for key, fit in fits.items()},
    )
