"""Artefacts to add to any scan, simulated or real. FIDs are [transient, point].

`height` is that of the artefact's peak in an unbroadened spectrum, in the units of `to_spectrum`.
"""

import numpy as np
from scipy.signal import resample

from bids_mrs.spectrum import Array, Axes, gaussian_decay, remove_offsets, rotation

FILTER_HALF_LENGTH = 24  # samples of a receiver filter's ringing on each side of a step
MIRRORED_SAMPLES = 128
FINE_STEPS = 16  # an early start is simulated to this fraction of a sample


def random_amplitudes(rng: np.random.Generator, *shape: int) -> Array:
    """A new size and phase for each, with an RMS of 1."""
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def scalp_lipid(axes: Axes, shifts_ppm: Array, widths_hz: Array, heights: Array, rng: np.random.Generator) -> Array:
    """Broad lines that each take a new size and phase in every transient. `heights` has one for each transient."""
    decays = gaussian_decay(widths_hz[:, None], axes.time_s)
    lines = rotation(axes.offset_hz(shifts_ppm), axes) * decays / decays.sum(axis=1, keepdims=True)
    return heights[:, None] * random_amplitudes(rng, len(heights), len(lines)) @ lines


def spurious_echo(axes: Axes, shift_ppm: float, time_s: float, sd_s: float, heights: Array, cusped: bool) -> Array:
    """An echo from outside the voxel, Gaussian or two-sided exponential, with a complex height for each transient."""
    distance = np.abs(axes.time_s - time_s) / sd_s
    envelope = np.exp(-np.sqrt(2) * distance if cusped else -(distance**2) / 2)
    return heights[:, None] * rotation(axes.offset_hz(shift_ppm), axes) * envelope / envelope.sum()


def weakened(fids: Array, axes: Axes, which: Array, gain: float, broadening_hz: float = 0.0) -> Array:
    """The transients in the mask `which` lose signal and shim, as after a movement."""
    return np.where(which[:, None], fids * gain * np.exp(-np.pi * broadening_hz * axes.time_s), fids)


def started_early(fids: Array, samples: float) -> Array:
    """Sampling begins before the echo top. The echo's rising side is taken to mirror its falling side."""
    top_phase = np.exp(2j * np.angle(fids[:, :1]))
    rising = fids[:, MIRRORED_SAMPLES:0:-1].conj() * top_phase
    fade_in = np.minimum(np.linspace(0, 2, MIRRORED_SAMPLES), 1.0)
    whole = np.hstack([rising * fade_in, fids])
    fine = resample(whole, FINE_STEPS * whole.shape[1], axis=1)
    first = round(FINE_STEPS * (MIRRORED_SAMPLES - samples))
    return fine[:, first::FINE_STEPS][:, : fids.shape[1]]


def filter_delayed(fids: Array, samples: float) -> Array:
    """A digital filter's group delay: the FID starts late, and rings about its start unless the delay is whole."""
    points = fids.shape[1]
    padded = np.pad(fids, ((0, 0), (0, int(samples) + FILTER_HALF_LENGTH)))
    turns = np.fft.fftfreq(padded.shape[1]) * samples
    return np.fft.ifft(np.fft.fft(padded) * np.exp(-2j * np.pi * turns))[:, :points]


def following_motion(artefact: Array, axes: Axes, frequency_hz: Array, phase_rad: Array) -> Array:
    """An artefact that drifts with the field, as the metabolites do."""
    return remove_offsets(artefact, axes, -frequency_hz, -phase_rad)
