"""Philips SDAT/SPAR and data/list files. The scanner puts a scan and its water on one scale."""

import re
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_mrs.io.scanners.converted import Converted, Source
from bids_mrs.io.scanners.spec2nii_runs import Output, converted_from, run_spec2nii
from bids_mrs.io.text import read_text, to_number
from bids_mrs.messages import InputError

# Older releases leave these out, and spec2nii insists on them.
USUAL_ENTRIES = {
    "spectrum_inversion_time": "0",
    "offset_frequency": "0",
    "nucleus": "1H",
    "volume_selection_enable": '"yes"',
    "scan_id": "unnamed",
}
NEEDED_ENTRIES = ("samples", "rows", "sample_frequency", "synthesizer_frequency", "echo_time", "repetition_time")
PRIVATE_ENTRIES = ("patient_name", "patient_birth_date", "patient_position", "patient_orientation")
HYPER_ECHOES_S = {"short_te": 0.035, "edited": 0.08}
# `averages` is those in each row, unless single transients were exported. Nobody sums so many in each of so many rows.
MOST_AVERAGES_IN_EACH = 31
ECHO_CONTRAST = 1.15  # water at 35 ms is about 1.6 times that at 80 ms


def sibling(path: Path, suffix: str) -> Path | None:
    """The file of the same name with another ending, in any case."""
    wanted = f"{path.stem}{suffix}".lower()
    return next((one for one in sorted(path.parent.iterdir()) if one.name.lower() == wanted), None)


def _required(path: Path, suffix: str) -> Path:
    if (found := sibling(path, suffix)) is None:
        raise InputError(f"{path} needs its {suffix} file beside it.")
    return found.absolute()


def read_sdat(source: Source) -> list[Converted]:
    entries = _read_spar(_required(source.path, ".spar"))
    outputs = _run(source, entries, "philips", _required(source.path, ".sdat"))
    rows, averages = (int(to_number(entries.get(key)) or 1) for key in ("rows", "averages"))
    is_single = averages > MOST_AVERAGES_IN_EACH and rows % averages == 0
    return [replace(_converted(output, source), averages=1 if is_single else averages) for output in outputs]


def read_data_list(source: Source) -> list[Converted]:
    """These files hold no parameters, so those come from the scan's SPAR file."""
    spars = [one for one in sorted(source.path.parent.iterdir()) if one.suffix.lower() == ".spar"]
    scans = [one for one in spars if not one.stem.lower().endswith("_ref")]
    spar = sibling(source.path, ".spar") or sibling(source.path, "_act.spar") or (len(scans) == 1 and scans[0])
    if not spar:
        raise InputError(f"{source} needs the scan's SPAR file beside it, as {source.path.stem}.spar.")
    files = (_required(source.path, suffix) for suffix in (".data", ".list"))
    found = []
    for output in _run(source, _read_spar(spar), "philips_dl", *files):
        parts = _by_echo_time(output) if output.ending.endswith("hyper_water_ref") else [output]
        found += [replace(_converted(part, source), averages=1) for part in parts]
    return found


def _read_spar(path: Path) -> dict[str, str]:
    pairs = re.findall(r"^([^!:\n][^:\n]*):(.*)$", read_text(path), re.M)
    entries = USUAL_ENTRIES | {key.strip(): value.strip() for key, value in pairs if value.strip()}
    if missing := [key for key in NEEDED_ENTRIES if to_number(entries.get(key)) is None]:
        raise InputError(f"{path} has no number for {missing[0]}. Add it, or export the scan again.")
    return entries | dict.fromkeys(PRIVATE_ENTRIES, "x") | {"scan_id": repr(entries["scan_id"].strip('"'))}


def _run(source: Source, entries: dict[str, str], command: str, *files: Path) -> list[Output]:
    with tempfile.TemporaryDirectory() as folder:
        spar = Path(folder) / "complete.spar"
        spar.write_bytes("".join(f"{key} : {value}\n" for key, value in entries.items()).encode("ascii", "replace"))
        return run_spec2nii(source, command, *files, spar)


def _converted(output: Output, source: Source) -> Converted:
    """spec2nii labels HYPER's short-TE water, and its short-TE scan from data/list files, with the long echo time."""
    echo_s = next((echo_s for ending, echo_s in HYPER_ECHOES_S.items() if output.ending.endswith(ending)), None)
    return converted_from(output, source, {"EchoTime": echo_s} if echo_s else {})


def _by_echo_time(output: Output) -> list[Output]:
    """HYPER's water alternates between its echo times. The stronger transients have the shorter."""
    fids = output.content.fids
    sizes = np.linalg.norm(fids[..., : fids.shape[-1] // 32], axis=(1, 2))
    is_short = sizes * ECHO_CONTRAST > sizes.max()
    if is_short.all():
        text = "HYPER's water shows one echo time only. It was taken to be the SPAR file's; check that."
        return [replace(output, warnings=(*output.warnings, text))]
    parts = {"_ref_short_te": is_short, "_ref_edited": ~is_short}
    return [
        replace(output, ending=ending, content=replace(output.content, fids=fids[own], per_transient={}))
        for ending, own in parts.items()
    ]
