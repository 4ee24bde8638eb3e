"""Density-matrix simulation of one spin group through one sequence.

Crushers are modelled by keeping a single coherence order after each pulse, and the voxel by
averaging over one spatial axis at a time (Zhang 2017).
"""

from functools import cache, reduce
from itertools import chain

import numpy as np

from bids_mrs.editing import Lobes
from bids_mrs.simulate.pulses import spinor
from bids_mrs.simulate.sequences import GRID_POINTS, Event, Sequence
from bids_mrs.simulate.spins import SpinGroup
from bids_mrs.spectrum import CENTRE_PPM, Array

# During a pulse, exact one-spin rotations alternate with the couplings. That is accurate while the
# spins of a group drift apart by only this many turns in each slice.
TURNS_PER_SLICE = 0.15
LONGEST_SLICE_S = 8e-4
BATCH_VALUES = 2**16  # of the rotations that are built together; they should fit the processor's cache
GRID_REACH = 0.7  # of a slice's width, to either side of its middle: far enough to take in its edges
SAMPLES_PER_TURN = 10  # of the modulation between two lobes


@cache
def _operators(spins: int) -> tuple[Array, Array]:
    """Each spin's raising operator, and its z projection in each state."""
    raising = np.array([[0.0, 1.0], [0.0, 0.0]])
    plus = [reduce(np.kron, [raising if k == j else np.eye(2) for k in range(spins)]) for j in range(spins)]
    z = 0.5 - ((np.arange(2**spins) >> np.arange(spins)[::-1, None]) & 1)
    return np.array(plus), z


def _kron(a: Array, b: Array) -> Array:
    """The joint rotation of all spins, from Cayley-Klein parameters shaped [..., spin]."""
    single = np.empty((*a.shape, 2, 2), a.dtype)
    single[..., 0, 0], single[..., 0, 1], single[..., 1, 0], single[..., 1, 1] = a, -b.conj(), b, a.conj()
    joint = single[..., -1, :, :]
    for spin in range(a.shape[-1] - 2, -1, -1):
        size = 2 * joint.shape[-1]
        joint = (single[..., spin, :, None, :, None] * joint[..., None, :, None, :]).reshape(*a.shape[:-1], size, size)
    return joint


class GroupSimulator:
    """Evolves one spin group at one field."""

    def __init__(self, group: SpinGroup, frequency_mhz: float) -> None:
        self.frequency_mhz = frequency_mhz
        self.offsets_hz = (group.shifts_ppm - CENTRE_PPM) * frequency_mhz + group.offsets_hz
        plus, z = _operators(len(group.shifts_ppm))
        self.raising, self.total_z = plus.sum(axis=0), z.sum(axis=0)
        self.orders = self.total_z[:, None] - self.total_z
        coupling = np.zeros_like(self.raising)
        for j, k in zip(*np.nonzero(np.triu(group.couplings_hz)), strict=True):
            exchange = plus[j] @ plus[k].T
            coupling += group.couplings_hz[j, k] * (np.diag(z[j] * z[k]) + (exchange + exchange.T) / 2)
        self.coupling = np.linalg.eigh(coupling)
        self.free = self._diagonalise(np.diag(self.offsets_hz @ z) + coupling)
        self._propagators: dict[tuple, Array] = {}
        self._delays: dict[float, Array] = {}

    def _diagonalise(self, hamiltonian: Array) -> tuple[Array, Array]:
        """Block by block, so that each eigenstate keeps its total z."""
        energies, states = np.zeros(len(hamiltonian)), np.zeros_like(hamiltonian)
        for level in np.unique(self.total_z):
            members = np.flatnonzero(self.total_z == level)
            block = np.ix_(members, members)
            energies[members], states[block] = np.linalg.eigh(hamiltonian[block])
        return energies, states

    @staticmethod
    def _evolution(eigensystem: tuple[Array, Array], duration_s: float) -> Array:
        energies, states = eigensystem
        return (states * np.exp(-2j * np.pi * energies * duration_s)) @ states.T

    def _shaped(self, field_hz: Array, duration_s: float, offsets_hz: Array) -> Array:
        """The propagator of a shaped pulse at each position; `offsets_hz` is [position, spin]."""
        step_s = duration_s / len(field_hz)
        if offsets_hz.shape[1] == 1:
            return _kron(*spinor(field_hz, step_s, offsets_hz))
        slice_s = min(LONGEST_SLICE_S, TURNS_PER_SLICE / max(np.ptp(self.offsets_hz), 1.0))
        steps = max(int(slice_s / step_s), 1)
        whole = len(field_hz) // steps * steps
        a, b = spinor(field_hz[:whole].reshape(-1, 1, 1, steps), step_s, offsets_hz)
        counts = [steps] * len(a)
        if whole < len(field_hz):
            last_a, last_b = spinor(field_hz[whole:], step_s, offsets_hz)
            a, b, counts = np.r_[a, last_a[None]], np.r_[b, last_b[None]], [*counts, len(field_hz) - whole]
        # Single precision is twice as quick, and far finer than the slicing.
        a, b = a.astype(np.complex64), b.astype(np.complex64)
        coupled = cache(lambda count: self._evolution(self.coupling, count * step_s / 2).astype(np.complex64))
        at_once = max(BATCH_VALUES // (a.shape[1] * self.raising.size), 1)
        batches = (_kron(a[first : first + at_once], b[first : first + at_once]) for first in range(0, len(a), at_once))
        total = coupled(steps)
        for rotation, count, following in zip(chain.from_iterable(batches), counts, [*counts[1:], 0], strict=True):
            total = coupled(count + following) @ (rotation @ total)
        return total

    def _hard(self, angle_rad: float) -> Array:
        ones = np.ones((1, len(self.offsets_hz)), complex)
        return _kron(np.cos(angle_rad / 2) * ones, -1j * np.sin(angle_rad / 2) * ones)

    def _editing(self, event: Event, lobes_ppm: Lobes) -> Array:
        """Simulated in the frame of the lobes' midpoint, where the waveform is slowest."""
        if not lobes_ppm or event.shape is None:
            return self.delay(event.duration_s)
        lobes_hz = (np.array(lobes_ppm) - CENTRE_PPM) * self.frequency_mhz
        carrier_hz = lobes_hz.mean()
        turns = np.ptp(lobes_hz) / 2 * event.duration_s
        repeats = int(SAMPLES_PER_TURN * turns / len(event.shape.field)) + 1
        field = np.repeat(event.shape.field, repeats)
        time_s = ((np.arange(len(field)) + 0.5) / len(field) - 0.5) * event.duration_s
        detuning_hz = (lobes_hz - carrier_hz)[:, None]
        droop = np.sinc(detuning_hz * event.duration_s / len(field))
        field_hz = field / event.duration_s * (np.exp(2j * np.pi * detuning_hz * time_s) / droop).sum(axis=0)
        propagator = self._shaped(field_hz, event.duration_s, (self.offsets_hz - carrier_hz)[None])[0]
        return np.exp(-2j * np.pi * carrier_hz * event.duration_s * self.total_z)[:, None] * propagator

    def _refocusing(self, event: Event, gradient_hz: Array) -> Array:
        if event.shape is None:
            return self._hard(np.pi)
        offsets_hz = self.offsets_hz + gradient_hz[:, None]
        return self._shaped(event.shape.field / event.duration_s, event.duration_s, offsets_hz)

    def lines(self, sequence: Sequence, gradient_hz: Array) -> tuple[Array, Array]:
        """The group's lines: their shifts in ppm, and complex amplitudes as [condition, line].

        `gradient_hz` is the offset that the slice gradient adds at each point of the grid.
        """
        flips = sum(event.kind in ("refocus", "store") for event in sequence.events)
        order, excited = (1, self.raising) if flips % 2 else (-1, self.raising.T)
        # [condition, position, state, state]; the first two axes grow only when a pulse needs them.
        state = excited[None, None].astype(complex) * 2 / len(excited)
        clock_s = 0.0
        for index, event in enumerate(sequence.events):
            wait = self.delay(event.time_s - event.duration_s / 2 - clock_s)
            pulse = self.propagator(event, sequence, gradient_hz)
            propagator, state = pulse @ wait.astype(pulse.dtype), state.astype(pulse.dtype, copy=False)
            order = {"refocus": -order, "edit": order, "store": 0, "recall": -1}[event.kind]
            state = propagator @ state @ propagator.conj().swapaxes(-1, -2) * (self.orders == order)
            later = sequence.events[index + 1 :]
            if event.kind == "refocus" and not any(e.kind == "refocus" and e.axis == event.axis for e in later):
                state = state.mean(axis=1, keepdims=True)
            clock_s = event.time_s + event.duration_s / 2
        shifts_ppm, amplitudes = self.detect(state[:, 0], sequence.echo_s - clock_s)
        return shifts_ppm, np.broadcast_to(amplitudes, (len(sequence.lobes_ppm), len(shifts_ppm)))

    def detect(self, state: Array, after_s: float) -> tuple[Array, Array]:
        """The lines that density matrices [condition, state, state] give after a last delay."""
        energies, states = self.free
        to_eigenbasis = states.T @ self.delay(after_s)
        state = to_eigenbasis @ state @ to_eigenbasis.conj().T
        detector = (states.T @ self.raising @ states).T
        rows, columns = np.nonzero(np.abs(detector) > 1e-9)
        amplitudes = state[:, rows, columns] * detector[rows, columns]
        return CENTRE_PPM + (energies[columns] - energies[rows]) / self.frequency_mhz, amplitudes

    def delay(self, duration_s: float) -> Array:
        if duration_s not in self._delays:
            self._delays[duration_s] = self._evolution(self.free, duration_s)
        return self._delays[duration_s]

    def propagator(self, event: Event, sequence: Sequence, gradient_hz: Array) -> Array:
        """A pulse's propagator, as [condition, position, state, state]."""
        setting = sequence.lobes_ppm if event.kind == "edit" else gradient_hz.tobytes()
        key = (event.kind, event.shape and event.shape.field.tobytes(), event.duration_s, setting)
        if key not in self._propagators:
            if event.kind == "edit":
                made = np.array([self._editing(event, lobes) for lobes in sequence.lobes_ppm], np.complex64)[:, None]
            elif event.kind == "refocus":
                made = self._refocusing(event, gradient_hz)[None]
            else:
                made = self._hard(np.pi / 2)[None]
            self._propagators[key] = made
        return self._propagators[key]


def group_lines(group: SpinGroup, sequences: tuple[Sequence, ...]) -> tuple[Array, Array]:
    """A group's shifts in ppm, and its amplitudes as [sequence, condition, line], all at one field."""
    simulator = GroupSimulator(group, sequences[0].frequency_mhz)
    proton = GroupSimulator(
        SpinGroup(np.array([CENTRE_PPM]), np.zeros(1), np.zeros((1, 1)), 1.0), simulator.frequency_mhz
    )
    results = [_voxel_lines(simulator, proton, sequence) for sequence in sequences]
    return results[0][0], group.weight * np.array([amplitudes for _, amplitudes in results])


def _voxel_lines(simulator: GroupSimulator, proton: GroupSimulator, sequence: Sequence) -> tuple[Array, Array]:
    """Lines over the voxel, scaled so that an uncoupled, unedited proton gives 1.

    The grid spans the displaced slices of all the group's spins, so the carrier does not matter.
    """
    shaped = next((e for e in sequence.events if e.kind == "refocus" and e.shape), None)
    grid_hz = np.zeros(1)
    if shaped and shaped.shape:
        half_span_hz = GRID_REACH * shaped.shape.time_bandwidth / shaped.duration_s + np.ptp(simulator.offsets_hz) / 2
        grid_hz = np.linspace(-half_span_hz, half_span_hz, GRID_POINTS)
    middle_hz = (simulator.offsets_hz.min() + simulator.offsets_hz.max()) / 2
    shifts_ppm, amplitudes = simulator.lines(sequence, grid_hz - middle_hz)
    unedited = Sequence(sequence.frequency_mhz, sequence.echo_s, tuple(e for e in sequence.events if e.kind != "edit"))
    return shifts_ppm, amplitudes / proton.lines(unedited, grid_hz)[1].sum()
