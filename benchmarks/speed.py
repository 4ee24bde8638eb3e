"""Speed and memory of the command, beside the alignment step alone of `suspect`."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.anatomy import MRICRON
from benchmarks.common import AXES_3T, Scoreboard, typical_scan
from benchmarks.datasets import write_dataset
from bids_mrs.anatomy.grids import onto
from bids_mrs.anatomy.volume import Volume
from bids_mrs.editing import HERCULES, MEGA_GABA
from bids_mrs.io.atomic import write_bytes
from bids_mrs.io.images import read_volume, volume_bytes
from bids_mrs.simulate.synthetic import Recipe

REPEATS = 3
# The peak that the process reports for itself; that of `wait4` would include this script's, from before the exec.
PROGRAM = """
import atexit, sys
from bids_mrs.cli.app import main
atexit.register(lambda: print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
sys.exit(main(sys.argv[1:]))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    mebibytes: float


def suspect_seconds() -> float:
    import suspect
    from suspect.processing.frequency_correction import correct_frequency_and_phase

    data = suspect.MRSData(
        typical_scan(MEGA_GABA, Recipe()).fids[:, 0].conj().astype(complex), AXES_3T.dwell_s, AXES_3T.frequency_mhz
    )
    times = []
    for _ in range(REPEATS):
        start = time.perf_counter()
        correct_frequency_and_phase(data, data[0], method="rats")
        times.append(time.perf_counter() - start)
    return min(times)


class Runner:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def command(self, *arguments: object, cold: bool = False) -> Cost:
        """Of a few runs, each with an empty output folder and, if `cold`, an empty cache.

        Other jobs only add time, so the least counts. The heap's layout moves memory either way, so the median does.
        """
        costs = []
        for _ in range(REPEATS):
            for name in ("out", "cache") if cold else ("out",):
                shutil.rmtree(self.folder / name, ignore_errors=True)
            environment = os.environ | {"BIDS_MRS_CACHE": str(self.folder / "cache"), "TMPDIR": str(self.folder)}
            start = time.perf_counter()
            done = subprocess.run(
                [sys.executable, "-c", PROGRAM, *map(str, arguments)], env=environment, capture_output=True, check=True
            )
            costs.append(Cost(time.perf_counter() - start, int(done.stdout.split()[-1]) / 1024))
        return Cost(min(one.seconds for one in costs), float(np.median([one.mebibytes for one in costs])))

    def run(self, root: Path, subjects: int, *options: object, cold: bool = False) -> Cost:
        labels = [f"{number + 1:04d}" for number in range(subjects)]
        return self.command(
            root, self.folder / "out", "participant", "--nprocs", 1, *options, "--participant-label", *labels, cold=cold
        )

    def one_more(self, root: Path, *options: object) -> float:
        return (self.run(root, 11, *options).seconds - self.run(root, 1, *options).seconds) / 10


def with_head(root: Path) -> Path:
    """One scan beside a whole head of 0.9 mm, with noise, as a scanner stores it."""
    head = read_volume(MRICRON / "ch2.nii.gz")
    grid = np.diag([0.9, 0.9, 0.9, 1])
    grid[:3, 3] = (-93, -132, -105)
    clean = 4 * onto(head, grid, (208, 256, 256)).data
    noise = np.random.default_rng(0).normal(0, 10, (2, *clean.shape))
    image = Volume(np.hypot(clean + noise[0], noise[1]).astype(np.int16), grid)
    write_bytes(write_dataset(root, 1) / "sub-0001/anat/sub-0001_T1w.nii.gz", volume_bytes(image))
    return root


def main(folder: Path) -> None:
    board, runner = Scoreboard(), Runner(folder)
    peer = suspect_seconds()
    print(f"suspect's alignment of 320 transients: {peer:.2f} s")
    mega, hercules = (
        write_dataset(folder / "mega", 100, distinct=4),
        write_dataset(folder / "hercules", 11, HERCULES, distinct=4),
    )
    board.check(
        "First run, empty cache, with report / suspect", runner.run(mega, 1, cold=True).seconds / peer, high=1.5
    )
    job = runner.run(with_head(folder / "head"), 1)
    board.check(
        f"One job with a 0.9 mm head and its report ({job.seconds:.1f} s) / suspect", job.seconds / peer, high=1
    )
    board.check("  peak MiB", job.mebibytes, high=600)
    board.check("--help, seconds", runner.command("--help").seconds, high=0.5)
    for name, root, limit in (("MEGA", mega, 1 / 15), ("HERCULES", hercules, 1 / 4)):
        plain = runner.one_more(root, "--no-reports")
        board.check(f"One more {name} scan ({plain:.2f} s) / suspect", plain / peer, high=limit)
        board.check("  with its report / without", runner.one_more(root) / plain, high=2)

    coils = write_dataset(folder / "coils", 1, recipe=Recipe(coils=32))
    board.check("A 32-coil scan, empty cache: peak MiB", runner.run(coils, 1, cold=True).mebibytes, high=450)
    long = write_dataset(folder / "long", 11, recipe=Recipe(transients=3200))
    board.check("One more scan of 3,200 transients / of 320", runner.one_more(long) / runner.one_more(mega), high=11)
    ten, hundred = runner.run(mega, 10), runner.run(mega, 100)
    board.check("100 subjects / 10: time", hundred.seconds / ten.seconds, high=11)
    board.check("100 subjects / 10: peak memory", hundred.mebibytes / ten.mebibytes, high=1.05)
    board.check(
        "Two processes / one, 100 subjects: throughput",
        hundred.seconds / runner.run(mega, 100, "--nprocs", 2).seconds,
        low=1.7,
    )
    crowd, alone = write_dataset(folder / "crowd", 1000), write_dataset(folder / "alone", 1)
    board.check(
        "One participant of 1,000 / alone", runner.run(crowd, 1).seconds / runner.run(alone, 1).seconds, high=1.2
    )
    board.finish()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
