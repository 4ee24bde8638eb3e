"""What every aligner takes and gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_mrs.editing import Scheme
from bids_mrs.numerics import circular_mean, transient_noise, wrap
from bids_mrs.spectrum import GAUSSIAN, Array, Axes, Basis, remove_offsets

DELIBERATE_PHASE_DEG = 45  # more between conditions is the receiver's doing, not drift


@dataclass(frozen=True)
class Balance:
    """Each condition's signal is exp(`log_gain` − π · `broadening_hz` · t) times a common one.

    `gross` says that the difference is far beyond what a still subject gives.
    """

    log_gain: Array
    broadening_hz: Array
    gross: bool

    def corrections(self, axes: Axes) -> Array:
        return evening_factors(np.c_[self.log_gain, self.broadening_hz] @ change_terms(axes)[:2])


def change_terms(axes: Axes) -> Array:
    """What a unit of log gain, of Lorentzian width in Hz and of Gaussian width² in Hz² adds to a FID's logarithm."""
    return np.array([np.ones(axes.points), -np.pi * axes.time_s, -GAUSSIAN * axes.time_s**2])


def evening_factors(log_envelopes: Array) -> Array:
    """[condition, point]: factors that make the conditions alike. Their RMS is 1, which keeps the noise white."""
    factors = np.exp(log_envelopes.min(axis=0) - log_envelopes)
    return (factors / np.sqrt(np.mean(factors**2, axis=0))).astype(np.float32)


@dataclass(frozen=True)
class Offsets:
    """Each transient's offsets. An aligner with a rejection rule of its own fills in `rejected`.

    Attributes
    ----------
    brought_back : the transients that had strayed from their neighbours
    balance : how the conditions differ in size and width
    undone : the conditions that were better left unaligned
    """

    frequency_hz: Array
    phase_rad: Array
    rejected: Array | None = None
    brought_back: Array | None = None
    undone: tuple[int, ...] = ()
    balance: Balance | None = None

    def remove_from(self, fids: Array, axes: Axes) -> Array:
        return remove_offsets(fids, axes, self.frequency_hz, self.phase_rad)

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
    within : the most likely offsets within each condition, if they are known already
    remnants : FIDs of artefacts, at the size at which they may be left in a condition's mean
    simulated : the scheme's signals, where only simulation tells what it edits
    """

    fids: Array
    axes: Axes
    scheme: Scheme
    conditions: Array
    rough: Offsets
    within: Offsets | None = None
    remnants: tuple[Array, ...] = ()
    simulated: Basis | None = None

    @cached_property
    def noise(self) -> float:
        """The SD of a time point's real part."""
        return transient_noise(self.fids, self.axes)

    def of(self, condition: int) -> Array:
        return np.flatnonzero(self.conditions == condition)

    @property
    def members(self) -> list[Array]:
        return [self.of(condition) for condition in range(len(self.scheme.conditions))]

    def with_remnants(self, fids: Array) -> Array:
        """Those FIDs, and then the remnants, cut to their length."""
        return np.vstack([fids, *(remnant[: fids.shape[1]] for remnant in self.remnants)])

    def polarity_rad(self) -> Array:
        """For each transient, the phase by which the scanner turned its whole condition, where that is large."""
        phases = np.array([circular_mean(self.rough.phase_rad[members]) for members in self.members])
        relative = wrap(phases - phases[-1])
        return np.where(np.abs(relative) > np.radians(DELIBERATE_PHASE_DEG), relative, 0.0)[self.conditions]


def cycles_of(conditions: Array) -> Array:
    """Each transient's cycle: the k-th transient of every condition belongs to cycle k."""
    cycles = np.zeros(len(conditions), int)
    for condition in np.unique(conditions):
        cycles[conditions == condition] = np.arange(np.sum(conditions == condition))
    return cycles


def in_blocks(conditions: Array) -> bool:
    """Whether each condition has several transients, and was finished before the next began."""
    return bool(0 < np.count_nonzero(np.diff(conditions)) == conditions.max() < len(conditions) - 1)


def condition_means(values: Array, conditions: Array, weights: Array | None = None) -> Array:
    """The weighted mean of each condition's rows."""
    shares = (conditions == np.arange(conditions.max() + 1)[:, None]) * (1.0 if weights is None else weights)
    return (shares / shares.sum(axis=1, keepdims=True)).astype(values.dtype) @ values
