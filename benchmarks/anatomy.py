"""Segmentation: agreement with FSL FAST, whole head against stripped, and cost."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.common import Scoreboard, data_folder
from bids_mrs.anatomy.registration import onto
from bids_mrs.anatomy.segmentation import segment
from bids_mrs.anatomy.tissue import TissueMaps, tissue_fractions
from bids_mrs.anatomy.volume import Volume, transform
from bids_mrs.io.images import read_volume
from bids_mrs.spectrum import Array

MRICRON = Path("/usr/share/mricron/templates")
TISSUES = ("GM", "WM", "CSF")


def place_voxels(brain: Volume, depth_mm: tuple[float, float], count: int = 40) -> list[Array]:
    """Cubes of 30 mm, their centres at random within a range of depths below the brain's surface."""
    solid = ndimage.binary_fill_holes(ndimage.binary_closing(brain.data > 0, iterations=3))
    depth = ndimage.distance_transform_edt(solid, brain.spacing_mm)
    centres = np.random.default_rng(0).permutation(np.argwhere((depth > depth_mm[0]) & (depth < depth_mm[1])))[:count]
    return [
        np.block([[30 * np.eye(3), centre[:, None]], [np.zeros(3), 1]]) for centre in transform(brain.affine, centres)
    ]


def fractions(voxels: list[Array], maps: TissueMaps) -> Array:
    found = [tissue_fractions(voxel, maps)[0] or {} for voxel in voxels]
    return np.array([[one.get(name, np.nan) for name in TISSUES] for one in found])


def differences_from_fast(maps: TissueMaps | None = None) -> Array:
    folder = data_folder() / "anatomy"
    t1w = read_volume(folder / "brain_T1w.nii.gz")
    fast = {name: read_volume(folder / f"brain_fast-{name}.nii.gz") for name in ("GM", "WM")}
    fast = {name: Volume(volume.data / volume.data.max(), volume.affine) for name, volume in fast.items()}
    fast["CSF"] = Volume(np.clip((t1w.data > 0) - fast["GM"].data - fast["WM"].data, 0, 1), t1w.affine)
    voxels = place_voxels(t1w, (17, 99))
    return np.abs(fractions(voxels, maps or segment(t1w).maps) - fractions(voxels, fast)).mean(axis=0)


def whole_against_stripped(board: Scoreboard) -> None:
    head, stripped = (read_volume(MRICRON / name) for name in ("ch2.nii.gz", "ch2bet.nii.gz"))
    places = {"deep": place_voxels(stripped, (20, 99)), "near the skull": place_voxels(stripped, (13, 17))}
    reference = segment(stripped).maps
    ramp = np.tensordot([0.4, 0.35, 0.25], np.indices(head.data.shape) / np.reshape(head.data.shape, (3, 1, 1, 1)), 1)
    bias = 1 + 0.3 * np.clip((ramp - ramp[stripped.data > 0].mean()) / np.ptp(ramp[stripped.data > 0]), -1, 1)
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_rotvec(np.radians(15) * np.array([0.8, 0.36, 0.48])).as_matrix()
    roomy = head.affine @ np.block([[np.eye(3), np.full((3, 1), -20)], [np.zeros(3), 1]])
    cases = {
        "whole head": (head, np.eye(4)),
        "30% bias field": (Volume((head.data * bias).astype(np.float32), head.affine), np.eye(4)),
        "turned by 15°": (
            onto(Volume(head.data, turn @ head.affine), roomy, tuple(np.add(head.data.shape, 40))),
            turn,
        ),
    }
    for label, (image, motion) in cases.items():
        maps = segment(image).maps
        for where, voxels in places.items():
            gaps = np.abs(fractions([motion @ voxel for voxel in voxels], maps) - fractions(voxels, reference))
            board.check(f"{label}, {where}: largest gap (mean {gaps.mean(axis=0).max():.3f})", gaps.max(), high=0.03)


def cost(board: Scoreboard) -> None:
    program = (
        "import sys, time; from pathlib import Path; start = time.perf_counter();"
        "from bids_mrs.anatomy.segmentation import segment; from bids_mrs.io.images import read_volume;"
        "segment(read_volume(Path(sys.argv[1])));"
        "print(time.perf_counter() - start, open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    output = subprocess.run([sys.executable, "-c", program, MRICRON / "ch2.nii.gz"], capture_output=True, check=True)
    seconds, kib = map(float, output.stdout.split())
    board.check("A 1 mm whole head: seconds", seconds, high=45)
    board.check("A 1 mm whole head: peak GB", kib * 1024 / 1e9, high=2)


if __name__ == "__main__":
    scoreboard = Scoreboard()
    for tissue, gap in zip(TISSUES, differences_from_fast(), strict=True):
        scoreboard.check(f"Mean difference from FAST in {tissue}", gap, high=0.05)
    if not (MRICRON / "ch2.nii.gz").exists():
        sys.exit("The other figures need Debian's mricron-data.")
    whole_against_stripped(scoreboard)
    cost(scoreboard)
    scoreboard.finish()
