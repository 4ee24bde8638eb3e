"""Spoilt twins of a scan: each kind of artefact, drawn at random over wide ranges."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bids_mrs.numerics import noise_sd
from bids_mrs.simulate import artefacts
from bids_mrs.spectrum import Array, Scan


@dataclass(frozen=True)
class Subject:
    """A scan to spoil.

    Attributes
    ----------
    edited : the transients with a lobe at 1.9 ppm
    creatine : its height in the spectrum of one transient
    frequency_hz, phase_rad : each transient's own offsets, which a steady artefact shares
    averaged : how many transients each stored one holds; unstable artefacts shrink with its root
    """

    scan: Scan
    waters: list[Scan]
    edited: Array
    conditions: Array
    creatine: float
    frequency_hz: Array
    phase_rad: Array
    averaged: int = 1

    @property
    def fids(self) -> Array:
        return self.scan.fids[:, 0]

    def with_fids(self, fids: Array) -> "Subject":
        return replace(self, scan=replace(self.scan, fids=fids[:, None].astype(np.complex64)))

    def plus(self, artefact: Array) -> "Subject":
        moving = artefacts.following_motion(artefact, self.scan.axes, self.frequency_hz, self.phase_rad)
        return self.with_fids(self.fids + moving)

    def faded(self, kept: Array, rng: np.random.Generator) -> "Subject":
        """The noise must not weaken with the signal, so what it loses is made up with new noise."""
        fresh = np.sqrt(2) * noise_sd(self.fids, self.scan.axes) * artefacts.random_amplitudes(rng, *self.fids.shape)
        return self.with_fids(self.fids * kept + np.sqrt(1 - kept**2) * fresh)

    def with_water(self, change: Callable[[Array], Array]) -> "Subject":
        waters = [replace(one, fids=change(one.fids[:, 0])[:, None].astype(np.complex64)) for one in self.waters]
        return replace(self.with_fids(change(self.fids)), waters=waters)


def lipid(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    axes, lines = subject.scan.axes, rng.integers(3, 8)
    heights = np.where(subject.edited, 1.0, rng.uniform(0.25, 1.0)) * rng.uniform(0.4, 1.0) * size * subject.creatine
    widths_hz = rng.uniform(15, 40, lines) * axes.width_scale
    shifts_ppm = rng.uniform(1.2, 2.4, lines)
    return subject.plus(artefacts.scalp_lipid(axes, shifts_ppm, widths_hz, heights / subject.averaged**0.5, rng))


def _echo(subject: Subject, heights: Array, rng: np.random.Generator) -> Subject:
    place = rng.uniform(2.8, 4.0), rng.uniform(0.1, 0.3), rng.uniform(0.008, 0.025)
    echo = artefacts.spurious_echo(subject.scan.axes, *place, heights * subject.creatine, cusped=rng.random() < 0.3)
    return subject.plus(echo)


def unstable_echo(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    heights = artefacts.random_amplitudes(rng, len(subject.fids)) / subject.averaged**0.5
    return _echo(subject, size * np.exp(rng.uniform(np.log(0.4), np.log(4))) * heights, rng)


def steady_echo(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    phasors = np.exp(2j * np.pi * rng.random(4))[subject.conditions]
    return _echo(subject, size * rng.uniform(0.06, 0.2) * phasors, rng)


def wandering_echo(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    walk_rad = np.cumsum(rng.normal(0, 0.3 * subject.averaged**0.5, len(subject.fids)))
    return _echo(subject, size * rng.uniform(0.2, 0.7) * np.exp(1j * walk_rad), rng)


def weaker_on(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    gain = 1 - size * rng.uniform(0.02, 0.04)
    return subject.with_fids(artefacts.weakened(subject.fids, subject.scan.axes, subject.edited, gain))


def lost_signal(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    fids, axes = subject.fids, subject.scan.axes
    later = np.arange(len(fids)) >= rng.uniform(0.3, 0.7) * len(fids)
    loss = rng.uniform(0.7, 0.85) ** size, size * rng.uniform(0.5, 2.5) * axes.width_scale
    return subject.faded(artefacts.weakened(np.ones(fids.shape), axes, later, *loss), rng)


def early_start(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    samples = size * rng.uniform(0.0005, 0.003) / subject.scan.axes.dwell_s
    return subject.with_water(lambda fids: artefacts.started_early(fids, samples))


def filter_delay(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    samples = size * rng.uniform(20, 77)
    return subject.with_water(lambda fids: artefacts.filter_delayed(fids, samples))


def three_at_once(subject: Subject, size: float, rng: np.random.Generator) -> Subject:
    kinds = (lipid, unstable_echo, steady_echo, weaker_on, early_start)
    for index in np.sort(rng.choice(len(kinds), 3, replace=False)):
        subject = kinds[index](subject, size, rng)
    return subject


KINDS = {
    kind.__name__.replace("_", " "): kind
    for kind in (
        lipid,
        unstable_echo,
        steady_echo,
        wandering_echo,
        weaker_on,
        lost_signal,
        early_start,
        filter_delay,
        three_at_once,
    )
}
