"""Rigid registration between contrasts, through SimpleITK."""

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.spectrum import Array

HISTOGRAM_BINS = 32
SHRINKS = [4, 2]
SMOOTHING_VOXELS = 0.4
FIRST_STEP_MM, LAST_STEP_MM, MOST_STEPS = 3.0, 0.03, 80
STEP_AFTER_TURN = 0.6  # of the one before, whenever the gradient turns round

# One thread: jobs keep to their allocation, and sums come out the same on every machine.
sitk.ProcessObject.SetGlobalDefaultNumberOfThreads(1)
sitk.ProcessObject.SetGlobalWarningDisplay(False)


def _to_itk(volume: Volume) -> sitk.Image:
    """Both sides of a registration go through here, so ITK's own sign convention never matters."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.data.T))
    image.SetSpacing(volume.spacing_mm.tolist())
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.spacing_mm).ravel().tolist())
    return image


def maximise_information(fixed: Volume, moving: Volume, mask: Array, start: Array) -> tuple[Array, float]:
    """The matrix from fixed to moving mm, and the mutual information under it."""
    centre = transform(fixed.affine, np.array(ndimage.center_of_mass(mask)))
    motion = sitk.Euler3DTransform()
    motion.SetCenter(centre.tolist())
    motion.SetMatrix(start[:3, :3].ravel().tolist())
    motion.SetTranslation((transform(start, centre) - centre).tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMattesMutualInformation(HISTOGRAM_BINS)
    method.SetMetricFixedMask(_to_itk(Volume(mask.astype(np.uint8), fixed.affine)))
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(
        FIRST_STEP_MM, LAST_STEP_MM, MOST_STEPS, STEP_AFTER_TURN, gradientMagnitudeTolerance=1e-8
    )
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel(SHRINKS)
    method.SetSmoothingSigmasPerLevel([SMOOTHING_VOXELS * shrink * float(fixed.spacing_mm[0]) for shrink in SHRINKS])
    method.SetInitialTransform(motion, inPlace=True)
    method.Execute(_to_itk(fixed), _to_itk(moving))
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(motion.GetMatrix(), (3, 3))
    matrix[:3, 3] = motion.TransformPoint((0.0, 0.0, 0.0))
    return matrix, -method.GetMetricValue()
