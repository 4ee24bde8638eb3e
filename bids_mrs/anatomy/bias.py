"""The bias field of a T1w.

    log image(x) = log tissue(x) + field(x)

The atlas gives a first, quadratic field. It is then refined as in N3 and N4 (Sled 1998; Tustison 2010): the field
blurs the histogram, so the histogram is sharpened, and what that would change is smoothed and added to the field.
"""

import itertools

import numpy as np
from scipy.linalg import toeplitz

from bids_mrs.anatomy.grids import smoothed, smoothers
from bids_mrs.anatomy.tissue import T1W_LEVELS
from bids_mrs.anatomy.volume import Volume
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

FEWEST_SAMPLES = 1000
MOST_LOG_BIAS = 1.2
SMOOTH_MM = 15.0  # an SD; about the resolution of N4's third level
DAMPING = 0.3  # slows the field where there is little brain to judge it by
BINS = 100
# The blur's FWHM, over the logarithm of WM / GM. With a usual T1w that is near N4's 0.15. Were it fixed, tissue of
# middling brightness, such as the brainstem, would be drawn to GM in one contrast and to WM in another.
BLUR_OVER_CONTRAST = 0.6
LEAST_CONTRAST = 0.05
WIENER_NOISE = 0.01
HISTOGRAM_QUANTILES = (0.001, 0.999)
MOST_HALVINGS = 60  # smaller numbers would be slow, and change nothing


def first_field(image: Volume, mask: Array, priors: Array) -> Array:
    """The field's logarithm. `priors` is shaped [CSF, GM, WM; the image's shape]."""
    mask = _usable(image, mask)
    sides = [np.linspace(-1, 1, size, dtype=np.float32) for size in mask.shape]
    factors = [np.ones(mask.shape, np.float32), *np.meshgrid(*sides, indexing="ij")]
    terms = np.array([one * other for one, other in itertools.combinations_with_replacement(factors, 2)])
    excess = np.log(image.data[mask] / (np.array(T1W_LEVELS) @ priors[:, mask]))
    # White matter varies least between brains. What is far darker than expected is a large ventricle or a lesion.
    weights = priors[2, mask] * (excess > np.median(excess) + np.log(0.5))
    coefficients = np.linalg.lstsq(terms[:, mask].T * weights[:, None], excess * weights, rcond=None)[0]
    field = np.tensordot(coefficients.astype(np.float32), terms, 1)
    return np.clip(field - field[mask].mean(), -MOST_LOG_BIAS, MOST_LOG_BIAS)


def refined_field(image: Volume, mask: Array, field: Array, levels: Array, rounds: int) -> Array:
    """`levels` are the intensities of CSF, GM and WM under the `field` so far."""
    mask, blur_fwhm = _usable(image, mask), BLUR_OVER_CONTRAST * max(np.log(levels[2] / levels[1]), LEAST_CONTRAST)
    logarithm, changes = np.log(image.data[mask]), np.zeros((1, *mask.shape), np.float32)
    smoothing = smoothers(mask.shape, SMOOTH_MM / image.spacing_mm)
    support = smoothed(mask[None].astype(np.float32), smoothing)[0] + DAMPING
    for _ in range(rounds):
        flat = logarithm - field[mask]
        changes[0, mask] = flat - _sharpened(flat, blur_fwhm)
        field = field + smoothed(changes, smoothing)[0] / support
    return field


def _usable(image: Volume, mask: Array) -> Array:
    mask = mask & (image.data > 0)
    if np.count_nonzero(mask) < FEWEST_SAMPLES or np.ptp(image.data[mask]) == 0:
        raise InputError("no brain was found in it")
    return mask


def _sharpened(values: Array, blur_fwhm: float) -> Array:
    """For each value, the mean of the true values that the field could have blurred into it."""
    counts, edges = np.histogram(values, BINS, tuple(np.quantile(values, HISTOGRAM_QUANTILES)))
    centres = (edges[1:] + edges[:-1]) / 2
    blur = toeplitz(0.5 ** np.minimum((2 * (centres - centres[0]) / blur_fwhm) ** 2, MOST_HALVINGS))
    blur /= blur.sum(axis=0).max()
    true_counts = np.maximum(np.linalg.solve(blur @ blur + WIENER_NOISE * np.eye(BINS), blur @ counts), 1e-9)
    means = blur @ (true_counts * centres) / (blur @ true_counts)
    nearest = np.clip((values - edges[0]) / (edges[1] - edges[0]), 0, BINS - 1).astype(int)
    return values + (means - centres)[nearest]
