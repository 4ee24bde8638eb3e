"""A first alignment by cross-correlation, made before the conditions are known."""

import numpy as np
import scipy.fft
from scipy.ndimage import median_filter

from bids_mrs.numerics import noise_sd, peak_position, smooth_basis, without
from bids_mrs.preprocess.align.offsets import Offsets
from bids_mrs.spectrum import Array, Axes, band_spectrum, remove_offsets

BAND_PPM = (1.55, 4.1)
REACH_PPM = 0.6
JUMP_LOG_ODDS = 6.0  # the evidence that a transient needs to stray from its neighbours


def align_roughly(fids: Array, axes: Axes) -> Offsets:
    """Match each transient to a template that grows from the most typical one."""
    if len(fids) == 1:
        return Offsets(np.zeros(1), np.zeros(1))
    short = axes.truncated(0.25 / axes.width_scale)
    window = np.exp(-short.time_s * axes.width_scale / 0.12).astype(np.float32)
    spectra = band_spectrum(fids[:, : short.points] * window, short, short.band(*BAND_PPM))
    spectra = without(smooth_basis(short, *BAND_PPM, 0.35), spectra)
    signals = scipy.fft.ifft(spectra)
    size = np.linalg.norm(signals, axis=1, keepdims=True)
    signals *= np.minimum(np.median(size) / size, 1.0)  # no wild transient may dominate the template
    count = signals.shape[1]
    narrow = Axes(count, short.duration_s / count, axes.frequency_mhz)
    noise_power = 2 * noise_sd(fids[:16], axes) ** 2 * short.points / count * 0.5

    power = np.abs(spectra) / np.linalg.norm(spectra, axis=1, keepdims=True)
    template = signals[np.argmax(power**2 @ np.median(power, axis=0) ** 2)]
    lags = scipy.fft.next_fast_len(4 * count)
    lag_hz = np.fft.fftfreq(lags, narrow.dwell_s)
    for turn in range(4):
        correlation = np.abs(scipy.fft.fft(signals * template.conj(), lags)) ** 2
        evidence = correlation / max(noise_power * np.sum(np.abs(template) ** 2), 1e-9 * correlation.max())
        evidence[:, np.abs(lag_hz) > REACH_PPM * axes.frequency_mhz] = 0
        best = np.argmax(evidence, axis=1)
        if turn and len(fids) > 8:
            neighbours_hz = median_filter(lag_hz[best], 9, mode="mirror")
            near = np.abs(lag_hz - neighbours_hz[:, None]) < 0.06 * axes.frequency_mhz
            best = np.argmax(evidence + JUMP_LOG_ODDS * near, axis=1)
        frequency_hz = lag_hz[best] + (peak_position(correlation, best) - best) * lag_hz[1]
        moved = remove_offsets(signals, narrow, frequency_hz)
        phase_rad = np.angle(moved @ template.conj())
        centre_hz = np.median(frequency_hz)
        template = remove_offsets(moved, narrow, -centre_hz, phase_rad).mean(axis=0)
    return Offsets(frequency_hz - centre_hz, phase_rad.astype(float))


def polarity_only(fids: Array, axes: Axes) -> Offsets:
    """Turn back the transients whose start, which is mostly residual water, has the opposite sign."""
    early = fids[:, 1 : axes.truncated(0.05 / axes.width_scale).points].astype(complex)
    reversed_sign = (early @ early[np.argmax(np.linalg.norm(early, axis=1))].conj()).real < 0
    return Offsets(np.zeros(len(fids)), np.pi * reversed_sign)
