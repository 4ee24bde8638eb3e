"""Image registration through SimpleITK, and the MNI template that nilearn carries."""

from functools import cache

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array

LEAST_TEMPLATE_CORRELATION = 0.45
LEAST_MUTUAL_INFORMATION = 0.3  # in nats

# One thread: jobs keep to their allocation, and sums come out the same on every machine.
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
sitk.ProcessObject.SetGlobalWarningDisplay(False)


@cache
def template() -> tuple[Volume, Volume]:
    """The ICBM152 2009a brain (Fonov 2011), and its mask."""
    from nilearn.datasets import load_mni152_template

    image = load_mni152_template(resolution=1)
    brain = Volume(np.asarray(image.dataobj, np.float32), image.affine)
    coarse = resampled(brain, 2.0)
    mask = ndimage.binary_fill_holes(
        resampled(Volume((brain.data > 0).astype(np.float32), brain.affine), 2.0).data > 0.5
    )
    return coarse, Volume(mask.astype(np.float32), coarse.affine)


def resampled(volume: Volume, spacing_mm: float) -> Volume:
    """The image along the scanner's axes, at a new spacing."""
    corners = transform(volume.affine, np.indices((2, 2, 2)).reshape(3, -1).T * (np.array(volume.data.shape) - 1))
    affine = np.diag([spacing_mm] * 3 + [1.0])
    affine[:3, 3] = corners.min(axis=0)
    shape = tuple(np.ceil(np.ptp(corners, axis=0) / spacing_mm).astype(int) + 1)
    sigma = 0.4 * np.sqrt(np.clip((spacing_mm / volume.spacing_mm) ** 2 - 1, 0, None))
    return onto(Volume(ndimage.gaussian_filter(volume.data, sigma), volume.affine), affine, shape)


def onto(volume: Volume, affine: Array, shape: tuple[int, ...]) -> Volume:
    matrix = np.linalg.inv(volume.affine) @ affine
    return Volume(ndimage.affine_transform(volume.data, matrix, output_shape=shape, order=1, output=np.float32), affine)


def to_itk(volume: Volume) -> sitk.Image:
    """Both sides of a registration go through here, so ITK's own sign convention never matters."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.data.T))
    image.SetSpacing(volume.spacing_mm.tolist())
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.spacing_mm).ravel().tolist())
    return image


def _refine(
    fixed: Volume, moving: Volume, mask: Array, start: Array, rigid: bool, levels: list[int]
) -> tuple[Array, float]:
    """Maximise mutual information. Gives the matrix from fixed to moving mm, and the metric (lower is better)."""
    centre = transform(fixed.affine, np.array(ndimage.center_of_mass(mask)))
    motion = sitk.Euler3DTransform() if rigid else sitk.AffineTransform(3)
    motion.SetCenter(centre.tolist())
    motion.SetMatrix(start[:3, :3].ravel().tolist())
    motion.SetTranslation((transform(start, centre) - centre).tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(32)
    method.SetMetricFixedMask(to_itk(Volume(mask.astype(np.uint8), fixed.affine)))
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(3.0, 0.03, 80, 0.6, 1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel(levels)
    method.SetSmoothingSigmasPerLevel([0.4 * level * float(fixed.spacing_mm[0]) for level in levels])
    method.SetInitialTransform(motion, inPlace=True)
    method.Execute(to_itk(fixed), to_itk(moving))
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(motion.GetMatrix(), (3, 3))
    matrix[:3, 3] = motion.TransformPoint((0.0, 0.0, 0.0))
    return matrix, method.GetMetricValue()


def foreground(data: Array) -> Array:
    return data > 0.5 * data[data >= data.mean()].mean()


def locate_template(t1w: Volume, fine: bool = True) -> Array:
    """The affine matrix from template mm to the image's mm. An image that is no adult's T1w is an error."""
    extent_mm = np.array(t1w.data.shape) * t1w.spacing_mm
    if extent_mm.min() < 90 or extent_mm.max() > 600 or t1w.spacing_mm.max() > 4.5 or np.ptp(t1w.data) == 0:
        raise InputError("it does not show a whole human brain at 4 mm or finer")
    try:
        matrix, likeness = _search(t1w, fine)
    except (RuntimeError, IndexError, ValueError):
        raise InputError("no head was found in it") from None
    if likeness < LEAST_TEMPLATE_CORRELATION:
        raise InputError(
            f"it does not look like a T1w of an adult brain (correlation {likeness:.2f} with the template)"
        )
    return matrix


def _search(t1w: Volume, fine: bool) -> tuple[Array, float]:
    """The matrix, and the correlation of the two brains under it.

    The head may be anywhere in the image, tilted, and with or without scalp and neck. So a coarse search
    below the top of the head comes first.
    """
    brain, mask = template()
    moving = resampled(t1w, 2.0)
    moving = Volume(np.clip(moving.data, 0, np.quantile(moving.data[foreground(moving.data)], 0.99)), moving.affine)
    head = transform(moving.affine, np.argwhere(ndimage.binary_opening(foreground(moving.data), iterations=2)))
    top_mm = np.quantile(head[:, 2], 0.999)
    crown = np.array([*head[head[:, 2] > top_mm - 90, :2].mean(axis=0), top_mm])
    rim = ndimage.binary_dilation(mask.data > 0, iterations=1)
    points = transform(brain.affine, np.argwhere(rim[::4, ::4, ::4]) * 4)
    blurred_brain, blurred = (Volume(ndimage.gaussian_filter(one.data, 1.5), one.affine) for one in (brain, moving))
    expected, middle = blurred_brain.at(points), points.mean(axis=0)

    def likeness(matrix: Array) -> float:
        return float(
            np.nan_to_num(np.corrcoef(expected, blurred.at(transform(matrix, points)) + 1e-9 * points[:, 0])[0, 1])
        )

    starts = []
    for pitch, depth, forward in np.mgrid[-30:31:15, 62:96:8, -10:11:10].reshape(3, -1).T:
        start = np.eye(4)
        start[:3, :3] = 0.93 * Rotation.from_euler("x", pitch, degrees=True).as_matrix()
        start[:3, 3] = crown + np.array([0, forward, -depth]) - start[:3, :3] @ middle
        starts.append(start)
    rough = [_refine(brain, moving, rim, start, False, [4]) for start in sorted(starts, key=likeness)[-3:]]
    matrix = min(rough, key=lambda result: result[1])[0]
    if fine:
        matrix = _refine(brain, moving, rim, matrix, False, [2])[0]
    return matrix, likeness(matrix)


def register_sessions(fixed: Volume, moving: Volume) -> Array | None:
    """The rigid matrix from one image of a head to another, of any contrast; None if they do not come to agree."""
    if np.ptp(fixed.data) == 0 or np.ptp(moving.data) == 0:
        return None
    spacing_mm = float(np.max(np.array(moving.data.shape) * moving.spacing_mm)) / 110
    fixed, moving = resampled(fixed, spacing_mm), resampled(moving, spacing_mm)
    head = ndimage.binary_dilation(foreground(fixed.data), iterations=3)
    centred = np.eye(4)
    centres = [transform(one.affine, np.array(ndimage.center_of_mass(foreground(one.data)))) for one in (fixed, moving)]
    centred[:3, 3] = centres[1] - centres[0]
    try:
        matrix, metric = _refine(fixed, moving, head, centred, True, [4, 2])
    except RuntimeError:
        return None
    return matrix if -metric > LEAST_MUTUAL_INFORMATION else None
