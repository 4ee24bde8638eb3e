"""A finished fit as FIDs on the scan's own axes, and as curves for the eye."""

import numpy as np

from bids_mrs.fit.component import Component
from bids_mrs.fit.components import is_macromolecule
from bids_mrs.fit.engine import Engine, State
from bids_mrs.fit.estimates import SUMS, Curves
from bids_mrs.fit.signal_model import PHASE_PIVOT_PPM
from bids_mrs.spectrum import CREATINE_PPM, NAA_PPM, Array, Axes, broadened_spectrum, to_fid, to_spectrum

BASELINE_FADE_PPM = 0.3
DRAWN_BAND_PPM = (0.5, 4.2)  # of a fit in time
LEAST_DRAWN_SHARE = 0.003


def _turn(engine: Engine, state: State, ppm: Array) -> Array:
    """The first-order phase that the fit applies to the signals' spectra."""
    slope = 0.0 if engine.signal.tilt is None else state.at.theta[-1]
    return np.exp(1j * slope * (ppm - PHASE_PIVOT_PPM))


def signal_fids(engine: Engine, state: State, amplitudes: Array, axes: Axes) -> Array:
    """[combination, point]. Turned at full length, so that nothing wraps round to where the fitted points end."""
    return to_fid(to_spectrum(amplitudes @ state.at.fids, axes.points) * _turn(engine, state, axes.ppm))


def lineshapes(engine: Engine, state: State, basis_width_hz: float, axes: Axes) -> dict[str, Array]:
    """Of creatine and NAA, each that of its larger part."""
    found = {}
    for total, shift_ppm in (("tCr", CREATINE_PPM), ("tNAA", NAA_PPM)):
        if parts := [index for index, one in enumerate(engine.components) if one.name in SUMS[total]]:
            envelope = state.at.envelopes[max(parts, key=lambda index: state.amplitudes[index])]
            decay = np.pad(envelope, (0, axes.points - len(envelope))) * np.exp(-np.pi * basis_width_hz * axes.time_s)
            found[total] = decay * _turn(engine, state, np.array(shift_ppm))
    return found


def baseline_fids(engine: Engine, baselines: Array, axes: Axes) -> Array:
    """[combination, point], fading out beyond the fitted band."""
    if engine.ppm is None:
        return np.zeros((len(baselines), axes.points), complex)
    outside_ppm = np.maximum(engine.ppm[0] - axes.ppm, axes.ppm - engine.ppm[-1]).clip(0)
    spectra = np.array([np.interp(axes.ppm, engine.ppm, baseline) for baseline in baselines])
    return to_fid(spectra * np.exp(-((outside_ppm / BASELINE_FADE_PPM) ** 2)))


def _label(component: Component) -> str:
    """The background's terms overlap and may cancel, so only their sums mean anything."""
    if component.name.startswith("Lip"):
        return "Lipid"
    return "Background" if is_macromolecule(component.name) and not component.reported else component.name


def curves(
    key: str, index: int, engine: Engine, state: State, fid: Array, remnant: Array, baselines: Array, scale: float
) -> Curves:
    """The fit without the remnants of artefacts, smoothly interpolated for the eye."""
    axes = engine.signal.axes
    labels = [_label(one) for one in engine.components]
    names = list(dict.fromkeys(labels))
    signals = (
        scale * ((np.array(names)[:, None] == labels) * state.amplitudes).astype(np.complex64) @ state.at.fids[index]
    )
    data = scale * (fid[: axes.points] - remnant) * np.exp(-np.pi * engine.model.broadening_hz * axes.time_s)
    stack = np.vstack([data, scale * (state.at.artefact[index] - remnant), signals])
    fine, spectra = broadened_spectrum(stack, axes, 0.5 * axes.width_scale, fill=3)
    band = fine.band(*(engine.model.band_ppm or DRAWN_BAND_PPM))
    ppm, spectra = fine.ppm[band], spectra[:, band]
    turn = _turn(engine, state, ppm)  # after zero-filling, as a turned FID wraps round to its end
    (data, artefact), parts = spectra[:2].real, (spectra[2:] * turn).real
    baseline = np.zeros(len(ppm))
    if engine.ppm is not None:
        # The drawn spectra count the first point by half, which moves them all by a constant.
        first = (stack[0, 0] - stack[1, 0] - turn * stack[2:, 0].sum()).real
        baseline = axes.dwell_s * (2 * scale * np.interp(ppm, engine.ppm, baselines[index].real) - first)
    summed = dict(zip(names, parts, strict=True))
    components = {
        name: part for name, part in summed.items() if np.abs(part).max() > LEAST_DRAWN_SHARE * np.abs(data).max()
    }
    return Curves(key, ppm, data, parts.sum(axis=0) + artefact + baseline, baseline, components)
