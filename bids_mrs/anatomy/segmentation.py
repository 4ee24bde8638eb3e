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

BRAIN_LITRES = (0.7, 2.3)
BRIDGE_MM = 3.0  # links from brain to scalp are thinner than twice this
SULCUS_MM = 7.0
RIM_MM = 1.0


@dataclass(frozen=True)
class Segmentation:
    """`from_template` takes MNI mm to the T1w's mm."""

    maps: TissueMaps
    from_template: Array


def segment(t1w: Volume) -> Segmentation:
    """Find the brain with the template's help, correct the bias field, and unmix the tissues."""
    from_template = locate_template(t1w)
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
    return np.exp(
        ndimage.affine_transform(logarithm, np.full(3, 0.25), output_shape=image.data.shape, order=1, mode="nearest")
    )


def _distance_to(mask: Array) -> Array:
    image = sitk.GetImageFromArray(mask.astype(np.uint8))
    return sitk.GetArrayFromImage(sitk.SignedMaurerDistanceMap(image, squaredDistance=False))


def _extract_brain(flat: Array, depth_mm: Array) -> Array:
    """Keep what is as bright as brain and thickly joined to the template's core, then close the sulci."""
    fluid, grey, white = _tissue_levels(flat[depth_mm > 4])
    smooth = ndimage.gaussian_filter(flat, 0.6)
    tissue = (smooth > fluid + 0.4 * (grey - fluid)) & (smooth < white + 1.4 * (white - grey)) & (depth_mm > -8)
    labels = ndimage.label((_distance_to(~tissue) > BRIDGE_MM) | (tissue & (depth_mm > 10)))[0]
    core = labels == np.argmax(np.bincount(labels[labels > 0]))
    cortex = tissue & (_distance_to(core) <= BRIDGE_MM + 1.5)
    grown = ndimage.binary_fill_holes(_distance_to(cortex) <= SULCUS_MM)
    return (_distance_to(~grown) > SULCUS_MM - RIM_MM) | (depth_mm > 14)


def _tissue_levels(values: Array) -> Array:
    """The mean intensities of CSF, GM and WM, by k-means. Stripping leaves zeros, which belong to no tissue."""
    values = np.sort(values[values > 0].astype(float))
    values = values[: int(0.998 * len(values))]  # vessels
    if len(values) < 1000:
        raise InputError("no brain was found in it")
    totals = np.r_[0, np.cumsum(values)]
    levels = np.quantile(values, [0.05, 0.45, 0.85])
    for _ in range(100):
        bounds = np.r_[0, np.searchsorted(values, (levels[1:] + levels[:-1]) / 2), len(values)]
        levels = np.diff(totals[bounds]) / np.maximum(np.diff(bounds), 1)
    return levels


def _unmix(values: Array) -> list[Array]:
    """A voxel between two tissues' means is a mixture of the two, as in FAST (Zhang 2001)."""
    levels = _tissue_levels(values)
    return [np.interp(values, levels, pure).astype(np.float32) for pure in np.eye(3)]
