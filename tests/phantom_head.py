"""A head with known tissue everywhere, and an oblique voxel in it."""

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.io.atomic import write_bytes
from bids_mrs.io.images import volume_bytes

VOXEL = np.eye(4)
VOXEL[:3, :3] = Rotation.from_euler("xyz", (20, -15, 35), degrees=True).as_matrix() * [30, 22, 17]
VOXEL[:3, 3] = (7.3, -11.1, 4.6)
RAS = np.array([[1.5, 0, 0, -48], [0, 1.5, 0, -51], [0, 0, 1.5, -47], [0, 0, 0, 1]])
LAS = np.array([[-1.5, 0, 0, 48], [0, 1.5, 0, -51], [0, 0, 1.5, -47], [0, 0, 0, 1]])
SAGITTAL = np.array([[0, 0, 1.5, -48], [-1.5, 0, 0, 45], [0, -1.5, 0, 47], [0, 0, 0, 1]])


def shares(points):
    x, y, z = np.moveaxis(points, -1, 0)
    inside = x**2 + (y / 1.1) ** 2 + (z / 0.9) ** 2 < 44**2
    csf = 1 / (1 + np.exp(-(z - 12)))
    white = (1 - csf) / (1 + np.exp(-(x + 0.5 * y - 4)))
    return {"GM": (1 - csf - white) * inside, "WM": white * inside, "CSF": csf * inside}


SAMPLES = transform(VOXEL, np.random.default_rng(0).uniform(-0.5, 0.5, (500_000, 3)))
TRUTH = {name: share.mean() for name, share in shares(SAMPLES).items()}


def head(affine=RAS):
    maps = shares(transform(affine, np.moveaxis(np.indices((64, 64, 64)), 0, -1)))
    return maps, 60 * maps["GM"] + 100 * maps["WM"] + 15 * maps["CSF"]


def save(path, values, affine=RAS):
    write_bytes(path, volume_bytes(Volume(np.asarray(values, np.float32), affine)))
