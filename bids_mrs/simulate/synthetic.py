"""Synthetic scans with known truth, for the demo, the tests and the benchmarks."""

from dataclasses import dataclass, field

import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.spectrum import (
    BROAD_FIELD_POWER,
    MHZ_AT_3T,
    Array,
    Axes,
    Basis,
    gaussian_decay,
    hadamard_matrix,
    remove_offsets,
    rotation,
)

# Broad peaks as (ppm, Hz at 3 T).
MM09, MM30, LIPID_CH2, LIPID_CH3, LIPID_CH3_SHARE = (0.915, 10.0), (3.0, 13.0), (1.3, 25.0), (0.9, 25.0), 0.2
EDDY_DECAY_S, LIPID_VARIATION, WATER_LEFT_BY_LOBE, WATER_TRANSIENTS, COIL_COUPLING = 0.04, 0.25, 0.1, 8, 0.4


@dataclass(frozen=True)
class Recipe:
    """How a scan departs from the ideal. Sizes are relative to creatine's peak at 3.03 ppm.

    Attributes
    ----------
    snr : creatine's height over the SD of the real spectrum's noise, in one transient
    drift_hz : the change of frequency from first to last transient
    water_broadening_hz : what water's shorter T2 adds to its width
    in_blocks : acquire the conditions one after the other, not interleaved
    lineshape : a complex decay to use in place of the Voigt one
    """

    transients: int = 320
    snr: float = 9.0
    lorentzian_hz: float = 3.5
    gaussian_hz: float = 4.0
    drift_hz: float = 3.0
    jitter_hz: float = 0.3
    jitter_deg: float = 3.0
    residual_water: float = 5.0
    water_variation: float = 0.25
    lipid: float = 0.0
    eddy_rad: float = 0.0
    coils: int = 1
    water_broadening_hz: float = 0.0
    in_blocks: bool = False
    lineshape: Array | None = field(default=None, compare=False)

    def conditions(self, scheme: Scheme) -> Array:
        order = np.arange(self.transients) % len(scheme.conditions)
        return np.sort(order) if self.in_blocks else order


@dataclass(frozen=True)
class Synthetic:
    """`fids` and `water` are [transient, coil, point]; `clean` is each condition's metabolite signal."""

    fids: Array
    water: Array
    conditions: Array
    frequency_hz: Array
    phase_rad: Array
    clean: Array
    noise: float


def brain_signal(basis: Basis, scheme: Scheme, amounts: dict[str, float]) -> Array:
    """Undamped FIDs [condition, point] of the metabolites, and of the co-edited MM09 and MM30 if given."""
    combined = np.zeros((len(scheme.conditions), basis.axes.points), complex)
    weights = np.array([amounts.get(name, 0.0) for name in basis.names])
    combined[: len(basis.signals)] = [weights @ fids for fids in basis.signals.values()]
    return hadamard_matrix(scheme).T @ combined + macromolecule_signal(basis.axes, scheme, amounts)


def macromolecule_signal(axes: Axes, scheme: Scheme, amounts: dict[str, float], broadening: float = 1.0) -> Array:
    """MM09 and MM30, which show only where a lobe lies at 1.9 ppm."""
    edited = np.array([scheme.coedits_macromolecules and "gaba" in sites for sites in scheme.sites])
    signal = 3 * amounts.get("MM09", 0.0) * _gaussian(axes, MM09[0], MM09[1] * broadening)
    return edited[:, None] * (signal + 2 * amounts.get("MM30", 0.0) * _gaussian(axes, MM30[0], MM30[1] * broadening))


def _gaussian(axes: Axes, ppm: float, width_hz: float) -> Array:
    width_hz *= (axes.frequency_mhz / MHZ_AT_3T) ** BROAD_FIELD_POWER
    return rotation(axes.offset_hz(ppm), axes) * gaussian_decay(width_hz, axes.time_s)


def synthesise(
    signal: Array,
    axes: Axes,
    scheme: Scheme,
    creatine: float,
    water: float,
    recipe: Recipe,
    rng: np.random.Generator,
) -> Synthetic:
    """Acquire `signal`, which is [condition, point], or [transient, point] if it changes over the scan.

    `creatine` and `water` are amplitudes per molecule.
    """
    count, time_s = recipe.transients, axes.time_s
    conditions = recipe.conditions(scheme)
    decay = recipe.lineshape
    if decay is None:
        decay = np.exp(-np.pi * recipe.lorentzian_hz * time_s) * gaussian_decay(recipe.gaussian_hz, time_s)
    height = 3 * creatine * float(np.abs(decay.sum()))
    decay = decay * np.exp(1j * recipe.eddy_rad * np.exp(-time_s / EDDY_DECAY_S))
    clean = signal * decay

    def unstable(size: float, variation: float) -> Array:
        wobble = variation * (rng.normal(size=count) + 1j * rng.normal(size=count)) / np.sqrt(2)
        return (size * np.exp(2j * np.pi * rng.random()) * (1 + wobble))[:, None]

    saturation = np.array([WATER_LEFT_BY_LOBE if "gsh" in sites else 1.0 for sites in scheme.sites])[conditions, None]
    lipid = _gaussian(axes, *LIPID_CH2) + LIPID_CH3_SHARE * _gaussian(axes, *LIPID_CH3)
    fids = clean[conditions if len(signal) == len(scheme.conditions) else slice(None)]
    fids = fids + unstable(3 * creatine * recipe.residual_water, recipe.water_variation) * saturation * decay
    fids += (
        unstable(recipe.lipid * height, LIPID_VARIATION)
        * lipid
        / abs(lipid @ rotation(-axes.offset_hz(LIPID_CH2[0]), axes))
    )
    frequency_hz = np.linspace(0, recipe.drift_hz, count) + rng.normal(0, recipe.jitter_hz, count)
    phase_rad = np.radians(rng.normal(0, recipe.jitter_deg, count))
    fids = remove_offsets(fids, axes, -frequency_hz, -phase_rad)

    noise = height / recipe.snr / np.sqrt(axes.points)
    sensitivity, mixing = _coil_array(recipe.coils, rng)

    def receive(signals: Array) -> Array:
        received = np.empty((len(signals), recipe.coils, axes.points), np.complex64)
        for row, one in zip(received, signals, strict=True):
            white = rng.standard_normal((recipe.coils, axes.points, 2)).view(complex)[..., 0]
            row[:] = sensitivity[:, None] * one + noise * mixing @ white
        return received

    reference = receive(
        np.tile(2 * water * decay * np.exp(-np.pi * recipe.water_broadening_hz * time_s), (WATER_TRANSIENTS, 1))
    )
    return Synthetic(receive(fids), reference, conditions, frequency_hz, phase_rad, clean, noise)


def _coil_array(coils: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Sensitivities and a noise-mixing matrix, such that the best combination has unit gain and noise."""
    if coils == 1:
        return np.ones(1), np.ones((1, 1))
    mixing = np.eye(coils) + COIL_COUPLING / np.sqrt(coils) * (
        rng.normal(size=(coils, coils)) + 1j * rng.normal(size=(coils, coils))
    )
    white = rng.normal(size=coils) + 1j * rng.normal(size=coils)
    return mixing @ white / np.linalg.norm(white), mixing
