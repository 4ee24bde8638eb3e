"""Pulse shapes from scanners: Siemens .pta, Varian .RF and Bruker JCAMP files."""

import re
from pathlib import Path

import numpy as np

from bids_mrs.io.remembered import until_changed
from bids_mrs.io.text import NUMBER, read_text
from bids_mrs.messages import InputError
from bids_mrs.simulate.pulses import Shape, calibrate
from bids_mrs.spectrum import Array

MOST_STEPS = 1024


@until_changed
def read_pulse(path: Path) -> Shape:
    text = read_text(path)
    rows = [NUMBER.findall(line.split(";")[0]) for line in text.split("\n") if re.match(r"\s*[-+.\d]", line)]
    try:
        table = np.array([row for row in rows if row], float)
        with np.errstate(all="ignore"):
            waveform = _waveform(table, path.suffix.lower(), "##XYPOINTS" in text)
        if len(waveform) < 8 or not 0 < np.abs(waveform).max() < 1e30:
            raise ValueError
    except (ValueError, IndexError):
        raise InputError(
            f"{path} holds no pulse shape. Give a .pta, .RF or Bruker shape file with a row for each step.",
            "bad-pulse",
        ) from None
    if len(waveform) > MOST_STEPS:
        edges = np.interp(
            np.linspace(0, len(waveform), MOST_STEPS + 1),
            np.arange(len(waveform) + 1),
            np.r_[0, waveform.cumsum()],
        )
        waveform = np.diff(edges)
    return calibrate(path.name, waveform)


def _waveform(table: Array, suffix: str, is_bruker: bool) -> Array:
    if is_bruker:
        return table[:, 0] * np.exp(1j * np.radians(table[:, 1]))
    if suffix == ".pta":
        return table[:, 0] * np.exp(1j * table[:, 1])
    if suffix != ".rf":
        raise ValueError
    ticks = table[:, 2] if table.shape[1] > 2 else np.ones(len(table))
    if not (ticks.min() >= 0 and ticks.sum() < 1e6):
        raise ValueError
    return np.repeat(table[:, 1] * np.exp(1j * np.radians(table[:, 0])), np.round(ticks).astype(int))
