"""Segmentation of an adult human T1w, whole or skull-stripped, into partial volumes of GM, WM and CSF.

Intensity parts the tissues, at the image's own resolution. The atlas overrules it only where it is known to mislead:
the deep nuclei are nearly as bright as white matter, and the venous sinuses look like cortex.
"""

from dataclasses import dataclass

import numpy as np

from bids_mrs.anatomy.atlas import BRAIN_BOX_MM, atlas, depth_mm, sinuses
from bids_mrs.anatomy.bias import FEWEST_SAMPLES, first_field, refined_field
from bids_mrs.anatomy.brain import OUTERMOST_MM, extract_brain, lightly_smoothed
from bids_mrs.anatomy.grids import binned, box_around, box_of, cropped, enlarged, onto, steps_for, thinned
from bids_mrs.anatomy.morphology import shrunk
from bids_mrs.anatomy.nuclei import find_nuclei
from bids_mrs.anatomy.registration import locate_template
from bids_mrs.anatomy.tissue import TissueMaps
from bids_mrs.anatomy.volume import SHARE_STEPS, Volume
from bids_mrs.messages import InputError
from bids_mrs.numerics import robust_sd
from bids_mrs.spectrum import Array

BRAIN_LITRES = (0.7, 2.3)
PLAUSIBLE_SHARES = (0.03, 0.7)
FINEST_MM = 0.95
SAMPLE_MM = 4.0
CORE_DEPTH_MM = 4.0
NOISY = 0.15  # of the contrast between GM and WM
EDGE_MM = 5.0
PURE_FLUID = 0.2  # a quantile of the darkest class, most of which is mixed with cortex; set by comparison with FAST
BIAS_ROUNDS = 10, 40  # to find the brain, and then within it
EDGE = (0.3, 0.7)  # sharpens what interpolation has blurred
BINNED_BELOW_MM = 0.63
BELOW_VESSELS = 0.998  # a quantile of the brain
FIRST_QUANTILES = (0.05, 0.45, 0.85)


@dataclass(frozen=True)
class Segmentation:
    """`from_template` takes MNI mm to the T1w's mm."""

    maps: TissueMaps
    from_template: Array


def segment(t1w: Volume) -> Segmentation:
    """Find the brain with the template's help, correct the bias field, and unmix the tissues."""
    from_template = locate_template(t1w)
    whole = binned(t1w, FINEST_MM) if t1w.spacing_mm.min() < BINNED_BELOW_MM else t1w
    box = _head_box(whole, from_template)
    image = cropped(whole, box)
    image = Volume(np.ascontiguousarray(image.data), image.affine)
    samples = thinned(image, SAMPLE_MM)
    depth = Volume(_sampled(depth_mm(), from_template, samples, outside=2 * OUTERMOST_MM), samples.affine)
    grey, white = (_sampled(one, from_template, samples) for one in (atlas().grey, atlas().white))
    priors = np.array([np.maximum(1 - grey - white, 0), grey, white])

    core = depth.data > CORE_DEPTH_MM
    field = first_field(samples, core, priors)
    field = refined_field(samples, core, field, _tissue_levels((samples.data / np.exp(field))[core]), BIAS_ROUNDS[0])
    flat = _flattened(image, Volume(np.exp(field), samples.affine))
    levels = _tissue_levels(thinned(flat, SAMPLE_MM).data[core])
    brain = extract_brain(flat, levels, enlarged(depth, image))
    litres = np.count_nonzero(brain) * image.voxel_mm3 / 1e6
    if not BRAIN_LITRES[0] < litres < BRAIN_LITRES[1]:
        raise InputError(f"the brain found in it has an implausible {litres:.2f} litres")
    nuclei = find_nuclei(Volume(flat.data * brain, image.affine), levels, from_template)

    # The brain's edge is mixed with whatever lies outside, which differs between whole and stripped heads.
    inner = shrunk(brain, EDGE_MM, image.spacing_mm)
    inside = thinned(Volume(inner, image.affine), SAMPLE_MM).data & (thinned(flat, SAMPLE_MM).data > levels[0])
    field = refined_field(samples, inside, field, levels, BIAS_ROUNDS[1])
    flat = _flattened(image, Volume(np.exp(field), samples.affine))
    shares = _unmix(_quietened(flat.data, inner, levels), inner)
    # What is as dark as CSF stays so, wherever the atlas puts the nuclei.
    _relabel(shares, ("WM",), "GM", nuclei, image)
    # Blood holds next to no metabolites, and so counts as CSF.
    _relabel(shares, ("GM", "WM"), "CSF", Volume(sinuses().data, from_template @ sinuses().affine), image)
    del flat, image  # memory peaks in the last step
    return Segmentation({name: _placed(name, shares.pop(name), brain, whole, box) for name in [*shares]}, from_template)


def _head_box(image: Volume, from_template: Array) -> tuple[slice, ...]:
    box = box_around(image, from_template, *BRAIN_BOX_MM)
    samples = thinned(cropped(image, box), SAMPLE_MM)
    near = box_of(_sampled(depth_mm(), from_template, samples, outside=2 * OUTERMOST_MM) > OUTERMOST_MM, 1)
    steps = steps_for(image, SAMPLE_MM)
    return tuple(
        slice(outer.start + step * inner.start, min(outer.start + step * inner.stop, outer.stop))
        for outer, inner, step in zip(box, near, steps, strict=True)
    )


def _sampled(volume: Volume, to_image: Array, grid: Volume, outside: float = 0.0) -> Array:
    moved = Volume(volume.data - np.float32(outside), to_image @ volume.affine)
    return onto(moved, grid.affine, grid.data.shape).data + np.float32(outside)


def _flattened(image: Volume, bias: Volume) -> Volume:
    field = enlarged(bias, image)
    return Volume(np.divide(image.data, field, out=field), image.affine)


def _tissue_levels(values: Array) -> Array:
    """The mean intensities of CSF, GM and WM, by k-means. Stripping leaves zeros, which belong to no tissue."""
    values = np.sort(values[values > 0].astype(float))
    values = values[: int(BELOW_VESSELS * len(values))]
    if len(values) < FEWEST_SAMPLES:
        raise InputError("no brain was found in it")
    totals = np.r_[0, np.cumsum(values)]
    levels = np.quantile(values, FIRST_QUANTILES)
    for _ in range(100):
        bounds = np.r_[0, np.searchsorted(values, (levels[1:] + levels[:-1]) / 2), len(values)]
        levels = np.diff(totals[bounds]) / np.maximum(np.diff(bounds), 1)
    return levels


def _ramp(values: Array, low: float, high: float) -> Array:
    rising = values - np.float32(low)
    rising /= np.float32(high - low)
    return np.clip(rising, 0, 1, out=rising)


def _quietened(flat: Array, brain: Array, levels: Array) -> Array:
    """Noise in pure white matter can only pass for grey, never cancel. So a noisy image is smoothed a little."""
    sparse = (slice(None, None, 4), slice(None, None, 4))
    rows, is_white = flat[sparse], brain[sparse][..., 1:-1]
    is_white = is_white & (rows[..., :-2] > levels[1:].mean()) & (rows[..., 2:] > levels[1:].mean())
    noise = robust_sd(np.diff(rows, 2)[is_white]) / np.sqrt(6) if is_white.any() else 0.0
    return lightly_smoothed(flat) if noise > NOISY * (levels[2] - levels[1]) else flat


def _unmix(flat: Array, brain: Array) -> dict[str, Array]:
    """A voxel between two tissues' means is a mixture of the two, as in FAST (Zhang 2001)."""
    values = flat[::2, ::2, ::2][brain[::2, ::2, ::2]]
    fluid, grey, white = _tissue_levels(values)
    fluid = np.quantile(values[values < (fluid + grey) / 2], PURE_FLUID)
    shares = {"CSF": _ramp(flat, grey, fluid), "WM": _ramp(flat, grey, white)}
    return shares | {"GM": 1 - shares["CSF"] - shares["WM"]}


def _relabel(shares: dict[str, Array], sources: tuple[str, ...], target: str, region: Volume, image: Volume) -> None:
    low, high = np.array([(side.start, side.stop) for side in box_of(region.data > 0, 1)]).T
    box = box_around(image, region.affine, low, high)
    part = cropped(image, box)
    coarse = thinned(part, region.spacing_mm.min())
    within = _ramp(enlarged(onto(region, coarse.affine, coarse.data.shape), part), *EDGE)
    for source in sources:
        moved = shares[source][box] * within
        shares[source][box] -= moved
        shares[target][box] += moved


def _placed(name: str, shares: Array, brain: Array, whole: Volume, box: tuple[slice, ...]) -> Volume:
    shares *= brain
    mean = shares.sum() / np.count_nonzero(brain)
    if not PLAUSIBLE_SHARES[0] < mean < PLAUSIBLE_SHARES[1]:
        raise InputError(f"it came out as {100 * mean:.0f}% {name}, which is implausible")
    shares *= SHARE_STEPS
    data = np.zeros(whole.data.shape, np.float32, order="F")  # as NIfTI stores it
    data[box] = np.asfortranarray(np.rint(shares, out=shares).astype(np.uint8)) / np.float32(SHARE_STEPS)
    return Volume(data, whole.affine)
