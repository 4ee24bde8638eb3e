"""Segmentation of an adult human T1w, whole or skull-stripped, into partial volumes of GM, WM and CSF."""

from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from bids_mrs.anatomy.registration import locate_template, onto, template, to_itk
from bids_mrs.anatomy.tissue import TissueMaps
from bids_mrs.anatomy.volume import Volume
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

SEGMENTATION_VERSION = 1  # raise it when a change alters the maps, so that saved ones are made again
LEAST_TEMPLATE_CORRELATION = 0.45
BRAIN_LITRES = (0.7, 2.3)
BRIDGE_MM = 3.0  # links from brain to scalp are thinner than twice this
SULCUS_MM = 7.0
RIM_MM = 1.0
MIXTURES = np.linspace(0, 1, 11)


@dataclass(frozen=True)
class Segmentation:
    """`from_template` takes MNI mm to the T1w's mm."""

    maps: TissueMaps
    from_template: Array


def segment(t1w: Volume) -> Segmentation:
    """Find the brain with the template's help, correct the bias field, and unmix the tissues."""
    extent_mm = np.array(t1w.data.shape) * t1w.spacing_mm
    if extent_mm.min() < 90 or extent_mm.max() > 600 or t1w.spacing_mm.max() > 4 or np.ptp(t1w.data) == 0:
        raise InputError("it does not cover a human brain at 4 mm or finer")
    try:
        from_template, likeness = locate_template(t1w)
    except (RuntimeError, IndexError, ValueError):
        raise InputError("no head was found in it") from None
    if likeness < LEAST_TEMPLATE_CORRELATION:
        raise InputError(f"it does not look like a T1w of an adult brain (correlation {likeness:.2f} with the template)")
    # The work is done at 1 mm on the template's axes, so that the head's pose and the file's layout do not matter.
    grid, shape = _working_grid(from_template)
    image = onto(t1w, grid, shape)
    atlas = template()[1]
    depth = ndimage.distance_transform_edt(atlas.data) - ndimage.distance_transform_edt(1 - atlas.data)
    depth_mm = 2 * onto(Volume(depth.astype(np.float32) + 50, from_template @ atlas.affine), grid, shape).data - 100

    flat = image.data / _bias_field(image, (depth_mm > 4) & (image.data > 0))
    brain = _extract_brain(flat, depth_mm)
    bias = _bias_field(image, brain & (flat > 0.35 * np.median(flat[brain])))
    if not BRAIN_LITRES[0] < brain.sum() / 1e6 < BRAIN_LITRES[1]:
        raise InputError(f"the brain found in it has an implausible {brain.sum() / 1e6:.2f} litres")

    inside = onto(Volume(brain.astype(np.float32), grid), t1w.affine, t1w.data.shape).data > 0.5
    native = t1w.data[inside] / onto(Volume(bias, grid), t1w.affine, t1w.data.shape).data[inside]
    maps = {}
    for name, shares in zip(("CSF", "GM", "WM"), _unmix(native), strict=True):
        maps[name] = Volume(np.zeros(t1w.data.shape, np.float32), t1w.affine)
        maps[name].data[inside] = shares
        if not 0.03 < shares.mean() < 0.7:
            raise InputError(f"it came out as {100 * shares.mean():.0f}% {name}, which is implausible")
    return Segmentation(maps, from_template)


def _working_grid(from_template: Array) -> tuple[Array, tuple[int, ...]]:
    left, sizes, right = np.linalg.svd(from_template[:3, :3])
    shape = np.ceil(np.array([176, 212, 186]) * min(sizes.max(), 1.3)).astype(int)
    grid = np.eye(4)
    grid[:3, :3] = left @ right
    grid[:3, 3] = (from_template @ [0, -17, 5, 1])[:3] - grid[:3, :3] @ shape / 2
    return grid, tuple(shape)


def _bias_field(image: Volume, mask: Array) -> Array:
    """N4 (Tustison 2010), estimated at 4 mm."""
    coarse = (slice(None, None, 4),) * 3
    affine = image.affine @ np.diag([4, 4, 4, 1])
    small = to_itk(Volume(np.maximum(image.data[coarse], 1e-3 * image.data.max()), affine))
    corrector = sitk.N4BiasFieldCorrectionImageFilter()
    corrector.SetMaximumNumberOfIterations([30, 30, 20])
    corrector.SetConvergenceThreshold(1e-5)
    corrector.Execute(small, to_itk(Volume(mask[coarse].astype(np.uint8), affine)))
    logarithm = sitk.GetArrayFromImage(corrector.GetLogBiasFieldAsImage(small)).T
    return np.exp(ndimage.affine_transform(logarithm, np.full(3, 0.25), output_shape=image.data.shape, order=1, mode="nearest"))


def _distance_to(mask: Array) -> Array:
    image = sitk.GetImageFromArray(mask.astype(np.uint8))
    return sitk.GetArrayFromImage(sitk.SignedMaurerDistanceMap(image, squaredDistance=False))


def _extract_brain(flat: Array, depth_mm: Array) -> Array:
    """Keep what is as bright as brain and thickly joined to the template's core, then close the sulci."""
    fluid, grey, white = _tissue_levels(flat[depth_mm > 4])[0]
    smooth = ndimage.gaussian_filter(flat, 0.6)
    tissue = (smooth > fluid + 0.55 * (grey - fluid)) & (smooth < white + 1.2 * (white - grey)) & (depth_mm > -8)
    labels = ndimage.label((_distance_to(~tissue) > BRIDGE_MM) | (tissue & (depth_mm > 10)))[0]
    core = labels == np.argmax(np.bincount(labels[labels > 0]))
    cortex = tissue & (_distance_to(core) <= BRIDGE_MM + 1.5)
    grown = ndimage.binary_fill_holes(_distance_to(cortex) <= SULCUS_MM)
    return (_distance_to(~grown) > SULCUS_MM - RIM_MM) | (depth_mm > 14)


def _tissue_levels(values: Array) -> tuple[Array, Array, Array]:
    """Fit three pure tissues and two families of mixtures to the histogram, by expectation maximisation.

    Gives the pure intensities, the histogram's bin centres, and each bin's expected shares [tissue, bin].
    """
    counts, edges = np.histogram(values, 200, (0, 1.05 * np.quantile(values, 0.999)))
    counts[0] = counts[1]  # stripping leaves zeros, which are no tissue's level
    centres = (edges[1:] + edges[:-1]) / 2
    inner = MIXTURES[1:-1]
    shares = np.vstack([np.eye(3), np.c_[1 - inner, inner, 0 * inner], np.c_[0 * inner, 1 - inner, inner]])
    family = np.r_[0:3, [3] * len(inner), [4] * len(inner)]
    levels = np.interp([0.03, 0.4, 0.88], np.cumsum(counts) / counts.sum(), centres)
    variances = np.full(3, (0.05 * levels[2]) ** 2)
    weights = 1 / np.bincount(family)[family]
    for _ in range(60):
        means, spreads = shares @ levels, shares @ variances
        posterior = weights[:, None] * np.exp(-0.5 * (centres - means[:, None]) ** 2 / spreads[:, None]) / np.sqrt(spreads)[:, None]
        posterior /= posterior.sum(axis=0) + 1e-300
        members = posterior * counts
        totals = members.sum(axis=1) + 1e-9
        levels = np.linalg.solve(shares.T * (totals / spreads) @ shares, shares.T @ (members @ centres / spreads))
        scatter = (members * (centres - (shares @ levels)[:, None]) ** 2).sum(axis=1)
        variances = np.maximum(shares.T @ scatter / (shares.T @ totals), (0.01 * levels[2]) ** 2)
        weights = (np.bincount(family, totals) / np.bincount(family))[family]
    expected = shares.T @ posterior
    expected[:, centres < levels[0] - np.sqrt(variances[0])] = [[1], [0], [0]]
    expected[:, centres > levels[2] + np.sqrt(variances[2])] = [[0], [0], [1]]
    return levels, centres, expected


def _unmix(values: Array) -> list[Array]:
    _, centres, expected = _tissue_levels(values)
    return [np.interp(values, centres, shares).astype(np.float32) for shares in expected]
