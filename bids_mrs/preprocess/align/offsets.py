"""What every aligner takes and gives."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.numerics import circular_mean, wrap
from bids_mrs.spectrum import Array, Axes, remove_offsets


@dataclass(frozen=True)
class Offsets:
    """Each transient's offsets. An aligner with a rejection rule of its own fills in `rejected`."""

    frequency_hz: Array
    phase_rad: Array
    rejected: Array | None = None
    gain: Array | None = None

    def remove_from(self, fids: Array, axes: Axes) -> Array:
        aligned = remove_offsets(fids, axes, self.frequency_hz, self.phase_rad)
        return aligned if self.gain is None else aligned / self.gain[:, None].astype(np.float32)

    def plus(self, frequency_hz: Array | float, phase_rad: Array | float) -> "Offsets":
        return replace(self, frequency_hz=self.frequency_hz + frequency_hz, phase_rad=wrap(self.phase_rad + phase_rad))


@dataclass(frozen=True)
class Transients:
    """Labelled transients, with their singlets near the right shifts on the whole.

    Attributes
    ----------
    fids : [transient, point]
    conditions : each transient's index into the scheme's conditions
    rough : the offsets that were found without knowing the conditions
    """

    fids: Array
    axes: Axes
    scheme: Scheme
    conditions: Array
    rough: Offsets

    def of(self, condition: int) -> Array:
        return np.flatnonzero(self.conditions == condition)

    @property
    def members(self) -> list[Array]:
        return [self.of(condition) for condition in range(len(self.scheme.conditions))]

    def polarity_rad(self) -> Array:
        """For each transient, the phase by which the scanner turned its whole condition, where that is large."""
        phases = np.array([circular_mean(self.rough.phase_rad[members]) for members in self.members])
        relative = wrap(phases - phases[-1])
        return np.where(np.abs(relative) > np.radians(45), relative, 0.0)[self.conditions]


def cycles_of(conditions: Array) -> Array:
    """Each transient's cycle: the k-th transient of every condition belongs to cycle k."""
    cycles = np.zeros(len(conditions), int)
    for condition in np.unique(conditions):
        cycles[conditions == condition] = np.arange(np.sum(conditions == condition))
    return cycles


def condition_means(values: Array, conditions: Array, weights: Array | None = None) -> Array:
    """The weighted mean of each condition's rows."""
    shares = (conditions == np.arange(conditions.max() + 1)[:, None]) * (1.0 if weights is None else weights)
    return (shares / shares.sum(axis=1, keepdims=True)).astype(values.dtype) @ values
