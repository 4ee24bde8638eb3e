"""Linear registration of an image to values that are expected at known points.

    expected(p) ≈ gain(p) · image(A p) + offset

The gain is linear in position, which absorbs most of a bias field. Gauss-Newton steps find it together with A.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mrs.anatomy.volume import Volume, rms_movement_mm, transform
from bids_mrs.spectrum import Array

MOST_STEPS = 30
SETTLED_VOXELS = 0.02  # the RMS movement of the points in a step
OUTLIER_SD = 2.0  # Cauchy's scale: lesions and large ventricles must not pull


def match(points: Array, expected: Array, image: Volume, start: Array, rigid: bool = False) -> tuple[Array, float]:
    """The matrix from the points' mm to the image's, and the correlation of the two under it."""
    centre = points.mean(axis=0)
    arms = points - centre
    linear = np.c_[arms, np.ones(len(arms))]
    nudges_mm = 0.5 * image.spacing_mm.min() * np.eye(3)
    matrix, weights, correlation = start, np.ones(len(points)), 0.0
    for _ in range(MOST_STEPS):
        values = image.at(transform(matrix, points))
        if np.ptp(values) == 0:
            return matrix, 0.0
        levels = np.c_[values[:, None] * linear, np.ones(len(points))]
        gains = _solve(levels, expected, weights)
        residual = expected - levels @ gains
        correlation = float(np.corrcoef(expected, values)[0, 1])
        weights = 1 / (1 + (residual / (OUTLIER_SD * residual.std() + 1e-12)) ** 2)

        ahead, behind = (image.at(transform(matrix, points[:, None] + side * nudges_mm)) for side in (1, -1))
        slopes = (ahead - behind) / (2 * nudges_mm[0, 0]) * (linear @ gains[:4])[:, None]
        motions = np.c_[np.cross(arms, slopes), slopes] if rigid else _outer(slopes, linear)
        step = _solve(np.c_[motions, levels], residual, weights)[: motions.shape[1]]
        change = _motion(step, centre)
        matrix = matrix @ change
        if rms_movement_mm(change, points) < SETTLED_VOXELS * image.spacing_mm.min():
            break
    return matrix, correlation


def _outer(slopes: Array, linear: Array) -> Array:
    return (slopes[:, :, None] * linear[:, None, :]).reshape(len(slopes), -1)


def _solve(columns: Array, values: Array, weights: Array) -> Array:
    weighted = columns.T * weights
    normal = weighted @ columns
    scale = np.sqrt(np.diag(normal)) + 1e-30
    return np.linalg.lstsq(normal / np.outer(scale, scale), weighted @ values / scale, rcond=1e-10)[0] / scale


def _motion(step: Array, centre: Array) -> Array:
    """Six numbers are a turn and a shift; twelve are added to the rows of the identity. Both act about `centre`."""
    change = np.eye(4)
    if len(step) == 6:
        change[:3] = np.c_[Rotation.from_rotvec(step[:3]).as_matrix(), step[3:]]
    else:
        change[:3] += step.reshape(3, 4)
    change[:3, 3] += centre - change[:3, :3] @ centre
    return change
