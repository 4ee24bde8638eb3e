"""Raster figures: transients as an image, and voxels on anatomy."""

import base64
import io

import numpy as np
from PIL import Image
from scipy import ndimage

from bids_mrs.anatomy.tissue import TissueMaps
from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.spectrum import Array, Axes, broadened_spectrum

TRANSIENT_BAND_PPM = (1.8, 3.5)
PIXELS = 300
VOXEL_COLOUR = (255, 214, 0)
TISSUE_COLOURS = {"CSF": (70, 160, 255), "WM": (70, 220, 120)}
# Each view's directions: to the right of the picture, and down it.
VIEWS = {
    "sagittal": ((0, 1, 0), (0, 0, -1)),
    "coronal": ((1, 0, 0), (0, 0, -1)),
    "axial": ((1, 0, 0), (0, -1, 0)),
}


def data_uri(pixels: Array) -> str:
    content = io.BytesIO()
    Image.fromarray(np.clip(pixels, 0, 255).astype(np.uint8)).save(content, "PNG", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(content.getvalue()).decode()


def transient_image(fids: Array, axes: Axes, conditions: Array) -> str:
    """Magnitude spectra, one row each, grouped by condition; ppm falls to the right."""
    short = axes.truncated(0.2 / axes.width_scale)
    rows = fids[np.argsort(conditions, kind="stable")[:: len(fids) // 640 + 1], : short.points]
    # Broad signals, such as the tail of water, are gone once the first few ms are faded in.
    rows = rows * (1 - np.exp(-short.time_s * axes.width_scale / 0.008)).astype(np.float32) ** 2
    fine, spectra = broadened_spectrum(rows, short, 3 * axes.width_scale, fill=4)
    values = np.abs(spectra[:, fine.band(*TRANSIENT_BAND_PPM)])[:, ::-1]
    return data_uri(255 - np.floor(32 * values / (np.quantile(values, 0.995) or 1)) * 8)


def planes(volume: Volume, centre_mm: Array) -> list[Array]:
    """The points, in mm, of three views through `centre_mm` that each frame the whole image."""
    middle = transform(volume.affine, (np.array(volume.data.shape) - 1) / 2)
    steps = np.linspace(-0.48, 0.48, PIXELS) * np.max(np.array(volume.data.shape) * volume.spacing_mm)
    views = []
    for right, down in np.array(list(VIEWS.values())):
        origin = np.where(right + down != 0, middle, centre_mm)
        views.append(origin + steps[None, :, None] * right + steps[:, None, None] * down)
    return views


def greyscale(volume: Volume, views: list[Array]) -> Array:
    values = np.hstack([volume.at(points) for points in views])
    return np.repeat(255 * values[..., None] / (np.quantile(values, 0.997) or 1), 3, axis=-1).clip(0, 255)


def inside_voxel(voxel: Array, views: list[Array]) -> Array:
    return np.hstack([np.abs(transform(np.linalg.inv(voxel), points)).max(axis=-1) <= 0.5 for points in views])


def _edge(mask: Array, width: int = 1) -> Array:
    return mask & ~ndimage.binary_erosion(mask, iterations=width)


def voxel_overlay(background: Volume, maps: TissueMaps | None, voxel: Array) -> str:
    views = planes(background, voxel[:3, 3])
    pixels = greyscale(background, views)
    for name, colour in TISSUE_COLOURS.items() if maps else ():
        edge = _edge(np.hstack([maps[name].at(points) for points in views if maps]) > 0.5)
        pixels[edge] = 0.35 * pixels[edge] + 0.65 * np.array(colour)
    pixels[_edge(inside_voxel(voxel, views), 2)] = VOXEL_COLOUR
    return data_uri(pixels)


def overlap_image(template: Volume, voxels: list[Array]) -> str:
    """How many of the voxels cover each place: from red for few to yellow for all."""
    views = planes(template, np.median([voxel[:3, 3] for voxel in voxels], axis=0))
    shown = voxels[:: len(voxels) // 100 + 1]
    share = np.mean([inside_voxel(voxel, views) for voxel in shown], axis=0)[..., None]
    heat = np.array([255, 40, 0]) + share * np.array([0, 200, 0])
    pixels = greyscale(template, views)
    return data_uri(np.where(share > 0, 0.3 * pixels + 0.7 * heat, pixels))
