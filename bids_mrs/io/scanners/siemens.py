"""Siemens DICOM, twix and RDA files. The protocol in each has the echo time that spec2nii can miss."""

import contextlib
import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from bids_mrs.io.scanners.converted import Converted, Source
from bids_mrs.io.scanners.dicom import run_on_series
from bids_mrs.io.scanners.spec2nii_runs import Output, converted_from, run_spec2nii
from bids_mrs.io.text import to_number
from bids_mrs.messages import InputError

Protocol = dict[str, str]

PROTOCOL_LINE = re.compile(rb"^(alT[ED]\[\d+\]|lAverages|lRepetitions|tSequenceFileName)[ \t]*=[ \t]*(\S+)", re.M)
MICROSECOND = 1e-6
MIXING_TIMES_S = (0.001, 0.5)
MOST_EARLY_SHARE = 0.25  # of the FID; a larger number in that place of the header counts something else


def read_dicom(source: Source) -> list[Converted]:
    """The scanner stores the mean of any averages, so scans and water compare as they are."""
    protocol = {key.decode(): value.decode("latin-1") for key, value in PROTOCOL_LINE.findall(source.path.read_bytes())}
    found = [converted_from(output, source, _stated(protocol, output)) for output in run_on_series(source, "dicom")]
    is_averaged = len(source.files) <= 2 * (1 + (to_number(protocol.get("lRepetitions")) or 0))
    averages = int(to_number(protocol.get("lAverages")) or 1) if is_averaged else 1
    return [replace(one, averages=None if one.is_water else averages) for one in found]


def read_rda(source: Source) -> list[Converted]:
    return [converted_from(output, source) for output in run_spec2nii(source, "rda", source.path.absolute())]


def read_twix(source: Source) -> list[Converted]:
    """The last measurement is the scan; any before it are the scanner's adjustments."""
    from mapvbvd import mapVBVD

    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mapped = mapVBVD(str(source.path), quiet=True)
        measurements = mapped if isinstance(mapped, list) else [mapped]
        image, entries = measurements[-1]["image"], measurements[-1]["hdr"]["MeasYaps"]
    except Exception as error:  # it has no error type of its own
        raise InputError(f"{source} is no whole twix file ({error!r}). Copy it from the scanner again.") from None
    protocol = {key[0] + "".join(f"[{part}]" for part in key[1:]): str(value) for key, value in entries.items()}
    outputs = run_spec2nii(source, "twix", "-q", "-e", "image", "-m", len(measurements), source.path.absolute())
    early = _samples_before_echo(image, _sequence(protocol))
    found = []
    for output in outputs:
        cut = early if early < MOST_EARLY_SHARE * output.content.fids.shape[-1] else 0
        content = replace(output.content, fids=output.content.fids[..., cut:])
        found.append(
            replace(converted_from(replace(output, content=content), source, _stated(protocol, output)), averages=1)
        )
    return found


def _samples_before_echo(image: Any, sequence: str) -> int:
    """Sequences keep the count in one of three places of each readout's header, as FID-A and Osprey record."""
    free, ice, cut_off = (np.atleast_2d(getattr(image, name))[0] for name in ("freeParam", "iceParam", "cutOff"))
    if re.search(r"svs_edit|529|859", sequence):
        return int(cut_off[0])
    return int(ice[4] if len(ice) > 4 and ice[4] else free[0])


def _sequence(protocol: Protocol) -> str:
    return re.split(r"[\\/]", protocol.get("tSequenceFileName", "").strip('"'))[-1].lower()


def _stated(protocol: Protocol, output: Output) -> dict[str, Any]:
    """Header entries from the protocol. spec2nii knows best the echo times of the parts of ISTHMUS."""
    sequence = _sequence(protocol)
    entries: dict[str, Any] = {"SequenceName": sequence} if sequence else {}
    if "alTE[0]" in protocol and not output.ending.endswith(("short_te", "edited")):
        entries["EchoTime"] = echo_time_s(protocol)
    mixing_s = MICROSECOND * (to_number(protocol.get("alTD[0]")) or 0)
    return entries | ({"MixingTime": mixing_s} if MIXING_TIMES_S[0] <= mixing_s <= MIXING_TIMES_S[1] else {})


def echo_time_s(protocol: Protocol) -> float:
    """Some sLASERs list their three echo times. Others give the whole first, and fill the list with one number."""
    first, second, third, fourth = (to_number(protocol.get(f"alTE[{index}]")) or 0.0 for index in range(4))
    sequence = _sequence(protocol)
    is_parted = "laser" in sequence and second and third and ("dkd" in sequence or not second == third == fourth)
    return MICROSECOND * (first + second + third if is_parted else first)
