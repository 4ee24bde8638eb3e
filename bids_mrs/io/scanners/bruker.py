"""Bruker ParaVision scans. spec2nii cannot read their raw transients, reference scans or editing parameters.

Every signal is brought to the scale of one average at a receiver gain of 1, so that scans and water compare.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_mrs.editing import EditMetadata, Lobes
from bids_mrs.io.nifti_mrs import MOST_COILS, MOST_DATA_BYTES, POINT_LIMITS
from bids_mrs.io.scanners.converted import Converted, Source
from bids_mrs.io.scanners.spec2nii_runs import converted_from, run_spec2nii
from bids_mrs.io.text import NUMBER, read_text, require_file
from bids_mrs.localisations import localisation_in
from bids_mrs.messages import InputError
from bids_mrs.numerics import noise_sd
from bids_mrs.spectrum import Acquisition, Array, Axes, Scan

DEFAULT_GROUP_DELAY = 68  # points (Guo 2018)
PROCESSED = "fid_proc.64"  # ParaVision 360's mean over averages and coils
DATA_FILES = ("fid", "fid.refscan", PROCESSED, "rawdata.job0")


class Parameters:
    """The `method` and `acqp` files of a scan's folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.values: dict[str, str] = {}
        for name in ("acqp", "method"):
            text = re.sub(r"^\$\$.*$", "", read_text(folder / name), flags=re.M)
            for entry in text.split("##$")[1:]:
                key, _, value = entry.partition("=")
                self.values[key] = re.sub(r"^\( [\d, ]+ \)", "", value.split("##")[0]).strip()

    def numbers(self, key: str) -> list[float]:
        found = [float(number) for number in NUMBER.findall(re.sub(r"<[^>]*>", "", self.values.get(key, "")))]
        return found if all(abs(number) < 1e12 for number in found) else []

    def number(self, key: str, default: float | None = None, low: float = 1e-6, high: float = 1e12) -> float:
        value = next(iter(self.numbers(key)), default)
        if value is None or not low <= value <= high:
            raise InputError(
                f"{self.folder / 'method'} has no plausible {key}. Give the folder of a single-voxel scan."
            )
        return value

    @property
    def is_paravision_360(self) -> bool:
        return "360" in self.values.get("ACQ_sw_version", "")

    @property
    def coils(self) -> int:
        return int(self.number("PVM_EncNReceivers", 1, 1, MOST_COILS))

    @property
    def suppresses_water(self) -> bool:
        return self.values.get("PVM_WsMode") != "NO_SUPPRESSION" and self.values.get("PVM_WsOnOff") != "Off"

    @property
    def averages(self) -> int:
        return int(self.number("PVM_NAverages", 1, 1))

    @property
    def gain(self) -> float:
        """Linear. From ParaVision 6 on it is the fifth number of the first job, and RG may be stale."""
        stated = [*self.numbers("ACQ_jobs")[4:5], *self.numbers("PVM_RgValue"), *self.numbers("RG")]
        return next((gain for gain in stated if gain > 0), 1.0)

    def acquisition(self) -> Acquisition:
        name = self.values.get("Method", "").lower()
        return Acquisition(
            echo_time_s=self.number("PVM_EchoTime") / 1e3,
            repetition_time_s=self.number("PVM_RepetitionTime") / 1e3,
            mixing_time_s=self.number("StTM") / 1e3 if self.numbers("StTM") else None,
            vendor="Bruker",
            localisation=localisation_in(name),
            editing=self._editing() if "mega" in name else EditMetadata(),
        )

    def _editing(self) -> EditMetadata:
        """Guo 2018's sequence holds its editing pulse in Pulq, and the pulse's offset on the second frequency list."""
        pulse, offsets_hz = self.numbers("Pulq"), self.numbers("ACQ_O2_list")
        if len(pulse) < 2 or not offsets_hz:
            return EditMetadata()
        lobes = [
            round(self.number("PVM_FrqWorkPpm", 4.7, -50) + hz / self.number("PVM_FrqWork"), 3) for hz in offsets_hz[:2]
        ]
        labelled: dict[str, Lobes] = dict(zip(("ON", "OFF"), ((lobe,) for lobe in lobes), strict=False))
        return EditMetadata(labelled, ("ON", "OFF"), pulse[0], pulse[1])

    def voxel(self) -> Array | None:
        """As spec2nii places it."""
        size, centre, axes = (
            np.array(self.numbers(f"PVM_VoxArr{name}")) for name in ("Size", "Position", "GradOrient")
        )
        if (len(size), len(centre), len(axes)) != (3, 3, 9) or abs(
            np.linalg.det(axes.reshape(3, 3)) * size.prod()
        ) < 1e-6:
            return None
        order = [1, 2, 0]
        return np.block([[axes.reshape(3, 3)[order].T * size[order], centre[order, None]], [np.zeros(3), 1]])


def read_transients(path: Path, parameters: Parameters) -> Scan:
    """`rawdata.job0`, `fid.refscan` or `fid_proc.64`, without the digital filter's delay."""
    require_file(path)
    points = int(parameters.number("PVM_SpecMatrix", None, *POINT_LIMITS))
    number, coils = (np.dtype("f8"), 1) if path.name == PROCESSED else (np.dtype("i4"), parameters.coils)
    size, row_bytes = path.stat().st_size, 2 * number.itemsize * points * coils
    if size > MOST_DATA_BYTES:
        raise InputError(f"{path} is past the limit of {MOST_DATA_BYTES >> 30} GiB.", "too-large")
    if not size or size % row_bytes:
        raise InputError(f"{path} does not hold whole transients of {points} points and {coils} coils. Copy it again.")
    pairs = np.fromfile(path, number.newbyteorder(">" if parameters.values.get("BYTORDA") == "big" else "<")).astype(
        np.float32
    )
    delay = int(parameters.number("PVM_DigShift", DEFAULT_GROUP_DELAY, 0, points / 2))
    fids = pairs.view(np.complex64).reshape(-1, coils, points)[..., delay:]
    axes = Axes(
        points - delay,
        1 / parameters.number("PVM_SpecSWH", None, 100, 1e6),
        parameters.number("PVM_FrqWork", None, 15, 1300),
    )
    return Scan(fids, axes, parameters.acquisition(), parameters.voxel())


def read_bruker(source: Source) -> list[Converted]:
    """Of a folder, `fid` is taken if there is one, unless its coils were combined and the reference scan's were not."""
    path = source.path
    folder = path if path.is_dir() else path.parents[2] if path.name == PROCESSED else path.parent
    parameters = Parameters(folder)
    if path.is_dir():
        names = ("rawdata.job0", "fid") if parameters.coils > 1 else ("fid", "rawdata.job0")
        path = next((folder / name for name in names if (folder / name).exists()), folder / names[0])
    main = _read_one(path, source, parameters)
    if main.is_water or not (folder / "fid.refscan").exists():
        return [main]
    return [main, _at_gain_of(main, _read_one(folder / "fid.refscan", source, parameters), parameters)]


def _read_one(path: Path, source: Source, parameters: Parameters) -> Converted:
    require_file(path)
    is_raw, is_reference = path.name == "rawdata.job0", path.name == "fid.refscan"
    warnings: tuple[str, ...] = ()
    if is_reference or path.name == PROCESSED or (is_raw and not parameters.is_paravision_360):
        scan = read_transients(path, parameters)
    else:
        output = run_spec2nii(path, "bruker", "-m", "RAWDATA" if is_raw else "FID", path.absolute())[0]
        read = converted_from(output, source, {"EchoTime": parameters.acquisition().echo_time_s})
        scan, warnings = read.scan, read.warnings
    # `fid` sums each repetition's averages, and ParaVision scales the reference scan to match.
    summed = 1 if is_raw or path.name == PROCESSED else parameters.averages
    scan = replace(scan, fids=scan.fids / np.float32(summed * parameters.gain), acquisition=parameters.acquisition())
    version = parameters.values.get("ACQ_sw_version", "").strip("<>")
    averages = 1 if is_raw else parameters.number("PVM_RefScanNA", 1, 1) if is_reference else parameters.averages
    return Converted(
        source,
        scan,
        {"Manufacturer": "Bruker", "SoftwareVersions": version},
        is_water=is_reference or not parameters.suppresses_water,
        averages=int(averages),
        warnings=warnings,
    )


def _at_gain_of(main: Converted, water: Converted, parameters: Parameters) -> Converted:
    """The reference scan has a gain of its own. The noise tells whether ParaVision has allowed for that already."""
    gain_ratio = parameters.number("PVM_RefScanRG", parameters.gain) / parameters.gain
    noise, water_noise = (noise_sd(one.scan.fids, one.scan.axes) * np.sqrt(one.averages or 1) for one in (main, water))
    if not (noise and water_noise) or abs(np.log(water_noise / noise)) < abs(np.log(water_noise / noise / gain_ratio)):
        return water
    return water.scaled(1 / gain_ratio)
