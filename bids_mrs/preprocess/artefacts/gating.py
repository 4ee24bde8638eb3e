"""A window that shuts out strong spurious echoes. It needs no alignment, so it can come before everything else."""

import numpy as np
import scipy.fft
from scipy.ndimage import gaussian_filter1d

from bids_mrs.spectrum import Array, Axes

# Both sides of water, since the data may be conjugated.
FROM_WATER_PPM = (0.5, 3.8)
SAMPLED_TRANSIENTS = 48
# Times are for 3 T.
JUDGED_S = 0.4
SMOOTHING_S = 0.012  # evens out the beats of creatine and choline
FASTEST_DECAY_S = 0.025  # of the power: the null of a phantom's multiplet must not pass for the end of the signal
TOLERATED_RISE = 2.0
PADDING = 1.25  # or the start would wrap round to the end


def calm_window(fids: Array, axes: Axes) -> Array:
    """A weight for each time. The power of a FID can only fall, so the weight drops wherever it rises again."""
    short = axes.truncated(JUDGED_S / axes.width_scale)
    sample = fids[np.unique(np.linspace(0, len(fids) - 1, SAMPLED_TRANSIENTS).astype(int)), : short.points]
    padded = scipy.fft.next_fast_len(int(PADDING * short.points))
    from_water_ppm = np.abs(np.fft.fftfreq(padded, axes.dwell_s)) / axes.frequency_mhz
    in_band = (from_water_ppm > FROM_WATER_PPM[0]) & (from_water_ppm < FROM_WATER_PPM[1])
    signals = scipy.fft.ifft(scipy.fft.fft(sample, padded) * in_band)[:, : short.points]
    smoothing = SMOOTHING_S / axes.width_scale / axes.dwell_s
    power = gaussian_filter1d(np.mean(np.abs(signals) ** 2, axis=0, dtype=float), smoothing) + 1e-300
    least = power[0] * np.exp(-short.time_s * axes.width_scale / FASTEST_DECAY_S)
    expected = np.maximum(np.minimum.accumulate(power), least)
    weights = np.minimum(TOLERATED_RISE * expected / power, 1.0)
    return np.pad(weights, (0, axes.points - short.points), constant_values=1.0).astype(np.float32)
