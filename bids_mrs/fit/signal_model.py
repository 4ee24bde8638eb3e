"""The nonlinear part of a linear-combination model, with its analytic derivatives."""

from dataclasses import dataclass

import numpy as np

from bids_mrs.fit.components import Component
from bids_mrs.fit.models import Model
from bids_mrs.spectrum import Array, Axes, Basis, band_spectrum

GAUSSIAN = np.pi**2 / (4 * np.log(2))  # exp(−GAUSSIAN · w² t²) is w Hz wide
FIRST_TIME_POINT = 2  # receiver filters distort those before


@dataclass(frozen=True)
class Parameter:
    """A nonlinear parameter, with the SD of its prior about 0. `telling` marks bounds worth reporting."""

    name: str
    sd: float
    low: float
    high: float
    telling: bool = True


class SignalModel:
    """Each component is multiplied by exp(Σ θ g(t)), for functions g that all share and some of its own.

    The parameters run: shared functions, each group's own functions, the sequence's variations,
    misalignment between conditions, and first-order phase.
    """

    def __init__(
        self, components: list[Component], basis: Basis, keys: list[str], axes: Axes, model: Model, total: Array
    ) -> None:
        self.axes, self.model = axes, model
        self.band = axes.band(*model.band_ppm) if model.band_ppm else None
        blank = np.zeros(axes.points, complex)
        self.signals = np.array([[component.fids.get(key, blank) for component in components] for key in keys])
        self.parameters: list[Parameter] = []
        self.shared = self._shared_functions(basis.linewidth_hz)
        names = [component.name for component in components]
        leaders = [c.follows if c.follows in names else c.name for c in components]
        self.groups = list(dict.fromkeys(leaders))
        self.membership = np.array([[leader == group for leader in leaders] for group in self.groups], float)
        self.own = self._own_functions([components[names.index(group)] for group in self.groups])
        self.variations = self._variations(components, basis, keys)
        self.artefacts = self._artefacts(keys, total)
        self.tilt = None
        if self.band and model.adaptive:
            self.tilt = 1j * (axes.ppm[self.band] - 2.8)
            self.parameters.append(Parameter("first-order phase", np.radians(2.0), -0.7, 0.7))

    def _shared_functions(self, basis_width_hz: float) -> Array:
        t, scale, mhz = self.axes.time_s, self.axes.width_scale, self.axes.frequency_mhz
        lineshape = self.model.lineshape
        functions = {Parameter("shift", np.inf, -0.08 * mhz, 0.08 * mhz): 2j * np.pi * t}
        if lineshape != "gaussian":
            functions[Parameter("Lorentzian width", np.inf, -basis_width_hz, 30 * scale, False)] = -np.pi * t
        if lineshape != "lorentzian":
            functions[Parameter("Gaussian width²", np.inf, 0.0, (30 * scale) ** 2, False)] = -GAUSSIAN * t**2
        if self.model.free_phase:
            functions[Parameter("phase", np.inf, -1.5, 1.5)] = 1j * np.ones_like(t)
        if self.model.adaptive:
            # Asymmetry is a phase that bends in time; a bump in magnitude allows lines that are not quite Voigt.
            late = np.tanh(t * scale / 0.2)
            functions[Parameter("skew", 0.7, -6.0, 6.0, False)] = 1j * late**2
            functions[Parameter("late skew", 0.7, -6.0, 6.0, False)] = 1j * late**4
            functions[Parameter("early skew", 0.15, -2.0, 2.0, False)] = 1j * np.exp(-t / 0.025)
            functions[Parameter("kurtosis", 0.7, -6.0, 6.0, False)] = late**4
        self.parameters += functions
        return np.array(list(functions.values()), complex)

    def _own_functions(self, leaders: list[Component]) -> Array:
        t, model = self.axes.time_s, self.model
        width_sd = model.width_sd_hz * self.axes.width_scale**0.7
        damping = (width_sd * 8, -GAUSSIAN * t**2) if model.lineshape == "gaussian" else (width_sd, -np.pi * t)
        kinds = {
            "shift": (model.shift_sd_ppm * self.axes.frequency_mhz, 2j * np.pi * t),
            "width": damping,
            "phase": (model.phase_sd_rad, 1j * np.ones_like(t)),
        }
        kinds = {kind: entry for kind, entry in kinds.items() if entry[0]}
        for kind, (sd, _) in kinds.items():
            for leader in leaders:
                spread = sd * leader.looseness
                # A line may not narrow so far that its signal grows with time.
                lowest = -min(6 * spread, 4 * sd if model.adaptive else sd) if kind == "width" else -6 * spread
                telling = leader.reported and leader.looseness == 1 and kind != "width"
                self.parameters.append(Parameter(f"{kind} of {leader.name}", spread, lowest, 8 * spread, telling))
        return np.array([function for _, function in kinds.values()], complex)

    def _variations(self, components: list[Component], basis: Basis, keys: list[str]) -> list[Array]:
        rows = [index for index, component in enumerate(components) if component.basis_index is not None]
        sources = [components[row].basis_index for row in rows]
        combinations = [list(basis.signals).index(key) for key in keys]
        stacks = []
        for variation in basis.variations if self.model.adaptive else ():
            terms = np.zeros((len(variation.terms), *self.signals.shape), np.complex64)
            terms[:, :, rows] = variation.terms[..., : self.axes.points][:, combinations][:, :, sources]
            stacks.append(terms)
            self.parameters.append(Parameter(variation.name, variation.sd, *variation.bounds, False))
        return stacks

    def _artefacts(self, keys: list[str], total: Array) -> Array:
        """What a small phase or frequency error between conditions leaves of the sum in each difference."""
        fids = []
        for index, key in enumerate(keys):
            if key != "sum" and self.model.adaptive:
                only = (np.arange(len(keys)) == index)[:, None]
                smooth = total[: self.axes.points] * np.exp(-((self.axes.time_s * self.axes.width_scale / 0.35) ** 4))
                fids += [only * 1j * smooth, only * 2j * np.pi * self.axes.time_s * smooth]
                self.parameters.append(Parameter(f"phase error in {key}", 0.01, -0.3, 0.3))
                self.parameters.append(Parameter(f"frequency error in {key}", 0.1, -3.0, 3.0))
        return np.array(fids).reshape(-1, len(keys), self.axes.points)

    def observe(self, fids: Array) -> Array:
        """The points that are fitted."""
        return fids[..., FIRST_TIME_POINT:] if self.band is None else band_spectrum(fids, self.axes, self.band)

    def _split(self, theta: Array) -> list[Array]:
        sizes = [len(self.shared), len(self.own) * len(self.groups), len(self.variations), len(self.artefacts)]
        return np.split(theta, np.cumsum(sizes))

    def evaluate(self, theta: Array) -> "Evaluation":
        shared, own, varied, artefacts, tilt = self._split(theta)
        exponent = shared @ self.shared + (own.reshape(len(self.own), -1) @ self.membership).T @ self.own
        envelopes = np.exp(np.minimum(exponent.real, 5.0).astype(np.float32)) * _phasor(exponent.imag)
        signals = self.signals.astype(np.complex64)
        for value, terms in zip(varied, self.variations, strict=True):
            for power, term in enumerate(terms, start=1):
                signals += np.float32(value**power) * term
        fids = signals * envelopes
        turn = 1.0 if self.tilt is None else np.exp(tilt[0] * self.tilt)
        artefact = np.tensordot(artefacts, self.artefacts, 1)
        return Evaluation(theta, envelopes, fids, self.observe(fids) * turn, artefact, turn)

    def slopes(self, at: "Evaluation", amplitudes: Array) -> Array:
        """The derivatives of the whole model, as [combination, parameter, point]."""
        varied = self._split(at.theta)[2]
        by_group = (self.membership * amplitudes).astype(np.complex64) @ at.fids
        total = by_group.sum(axis=1, keepdims=True)
        parts = [total * self.shared.astype(np.complex64)]
        parts += [by_group * function.astype(np.complex64) for function in self.own]
        weighted = at.envelopes * amplitudes[:, None].astype(np.float32)
        for value, terms in zip(varied, self.variations, strict=True):
            slope = sum(np.float32(p * value ** (p - 1)) * term for p, term in enumerate(terms, start=1))
            parts.append((slope * weighted).sum(axis=1, keepdims=True))
        slopes = [self.observe(np.concatenate(parts, axis=1)) * at.turn, self.observe(self.artefacts.swapaxes(0, 1))]
        if self.tilt is not None:
            slopes.append((amplitudes @ at.columns * self.tilt)[:, None])
        return np.concatenate(slopes, axis=1)


def _phasor(angle: Array) -> Array:
    """exp(i · angle) in single precision, which is several times faster."""
    angle = angle.astype(np.float32)
    phasor = np.empty(angle.shape, np.complex64)
    phasor.real, phasor.imag = np.cos(angle), np.sin(angle)
    return phasor


@dataclass(frozen=True)
class Evaluation:
    """The model at one set of parameters. `fids` and `columns` are [combination, component, point]."""

    theta: Array
    envelopes: Array
    fids: Array
    columns: Array
    artefact: Array
    turn: Array | float
