"""LCModel's .RAW and .BASIS text formats. Like NIfTI-MRS, they hold the conjugate of our FIDs."""

import re
from pathlib import Path

import numpy as np

from bids_mrs.io.text import read_text, to_number
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Array, Axes

_NAMELIST = re.compile(r"[$&]([A-Z][A-Z0-9]*)\s(.*?)(?:[$&]END|^\s*/\s*$)([^$&]*)", re.S | re.M | re.I)
_VALUE = re.compile(r"([A-Z_0-9]+)\s*=\s*(?:'([^']*)'|([^\s,]+))", re.I)


def _blocks(path: Path) -> list[tuple[str, dict[str, str], Array]]:
    """Each namelist's name, its values, and the complex numbers that follow it."""
    blocks = []
    for name, body, tail in _NAMELIST.findall(read_text(path)):
        try:
            # Fixed-width Fortran columns run together when a number is negative.
            numbers = np.array(re.sub(r"(?<=\d)-", " -", tail.upper().replace("D", "E")).split(), float)
            data = numbers.reshape(-1, 2) @ [1, 1j]
        except ValueError:
            raise InputError(
                f"{path}: the data after ${name} are not pairs of numbers. Export it again.", "bad-basis"
            ) from None
        values = {key.upper(): (quoted or bare).strip() for key, quoted, bare in _VALUE.findall(body)}
        blocks.append((name.upper(), values, data))
    if not any(len(data) for _, _, data in blocks):
        raise InputError(f"{path} holds no LCModel data. Export it again.", "bad-basis")
    return blocks


def _setting(blocks: list[tuple[str, dict[str, str], Array]], *keys: str) -> float | None:
    found = (to_number(values.get(key)) for _, values, _ in blocks for key in keys)
    return next((value for value in found if value and value > 0), None)


def read_raw(path: Path) -> tuple[Array, float | None, float | None]:
    """The FID, with its dwell time in s and frequency in MHz where the file gives them."""
    blocks = _blocks(path)
    scale = (_setting(blocks, "TRAMP") or 1.0) / (_setting(blocks, "VOLUME") or 1.0)
    return blocks[-1][2].conj() * scale, _setting(blocks, "DELTAT", "BADELT"), _setting(blocks, "HZPPPM")


def read_basis(path: Path) -> tuple[dict[str, Array], float | None, float | None]:
    """FIDs by metabolite, with the dwell time in s and the frequency in MHz."""
    blocks = _blocks(path)
    points = _setting(blocks, "NDATAB")
    fids = {}
    for block in blocks:
        name, values, spectrum = block
        if name == "BASIS":
            if not len(spectrum) or len(spectrum) != (points or len(spectrum)):
                raise InputError(f"{path} is cut short in {values.get('METABO')}. Copy it again.", "bad-basis")
            scale = (
                (_setting([block], "TRAMP") or 1)
                / (_setting([block], "VOLUME") or 1)
                / (_setting([block], "CONC") or 1)
            )
            shifted = np.roll(spectrum, -int((to_number(values.get("ISHIFT")) or 0) % len(spectrum)))
            fids[values.get("METABO", "")] = np.fft.ifft(shifted, norm="ortho").conj() * scale
    return fids, _setting(blocks, "BADELT"), _setting(blocks, "HZPPPM")


def basis_text(fids: dict[str, Array], axes: Axes, linewidth_hz: float, echo_ms: float, sequence: str) -> str:
    points = 2 * axes.points
    parts = [
        f" $SEQPAR\n FWHMBA = {linewidth_hz / axes.frequency_mhz:.6f},\n HZPPPM = {axes.frequency_mhz:.6f},\n"
        f" ECHOT = {echo_ms:.2f},\n SEQ = '{sequence}'\n $END\n"
        f" $BASIS1\n IDBASI = 'bids-mrs',\n FMTBAS = '(6E13.5)',\n BADELT = {axes.dwell_s:.9E},\n"
        f" NDATAB = {points}\n $END\n"
    ]
    for name, fid in fids.items():
        numbers = [f"{value:13.5E}" for value in np.fft.fft(fid.conj(), points, norm="ortho").view(float)]
        parts.append(
            f" $NMUSED\n FILRAW = '{name}'\n $END\n"
            f" $BASIS\n ID = '{name}',\n METABO = '{name}',\n CONC = 1.,\n TRAMP = 1.,\n VOLUME = 1.,\n"
            " ISHIFT = 0\n $END\n"
        )
        parts += ["".join(numbers[start : start + 6]) + "\n" for start in range(0, len(numbers), 6)]
    return "".join(parts)
