"""What spec2nii cannot read of a Bruker ParaVision scan: raw transients, the reference scan, editing parameters."""

import re
from pathlib import Path

import numpy as np

from bids_mrs.editing import EditMetadata, Lobes
from bids_mrs.io.metadata import localisation_in
from bids_mrs.io.nifti_mrs import MOST_COILS, MOST_DATA_BYTES, POINT_LIMITS
from bids_mrs.io.text import NUMBER, read_text, require_file
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Acquisition, Array, Axes, Scan

DEFAULT_GROUP_DELAY = 68  # points (Guo 2018)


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
    """`rawdata.job0` or `fid.refscan`, without the digital filter's delay, on the scale of `fid`.

    `fid` sums each repetition's averages, and ParaVision scales the reference scan to match.
    """
    require_file(path)
    points = int(parameters.number("PVM_SpecMatrix", None, *POINT_LIMITS))
    size, row_bytes = path.stat().st_size, 8 * points * parameters.coils
    if size > MOST_DATA_BYTES:
        raise InputError(f"{path} is past the limit of {MOST_DATA_BYTES >> 30} GiB.", "too-large")
    if not size or size % row_bytes:
        raise InputError(
            f"{path} does not hold whole transients of {points} points and {parameters.coils} coils. Copy it again."
        )
    pairs = np.fromfile(path, ">i4" if parameters.values.get("BYTORDA") == "big" else "<i4").astype(np.float32)
    delay = int(parameters.number("PVM_DigShift", DEFAULT_GROUP_DELAY, 0, points / 2))
    fids = pairs.view(np.complex64).reshape(-1, parameters.coils, points)[..., delay:]
    axes = Axes(
        points - delay,
        1 / parameters.number("PVM_SpecSWH", None, 100, 1e6),
        parameters.number("PVM_FrqWork", None, 15, 1300),
    )
    scale = parameters.averages if path.name.startswith("rawdata") else 1
    return Scan(fids * np.float32(scale), axes, parameters.acquisition(), parameters.voxel())
