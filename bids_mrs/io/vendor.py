"""Scanner files to scans, through spec2nii."""

import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from bids_mrs.io import bruker
from bids_mrs.io.metadata import load_scan
from bids_mrs.io.names import is_nifti
from bids_mrs.io.text import require_file
from bids_mrs.messages import InputError
from bids_mrs.spectrum import Scan

BRUKER_FILES = ("fid", "fid.refscan", "fid_proc.64", "rawdata.job0")
# spec2nii names its further outputs by endings like these.
NOT_SPECTRA = ("noise", "feedback", "other", "phs", "phase", "mrsi")


@dataclass(frozen=True)
class Converted:
    """One acquisition in a scanner file. `averages` is the number summed into each stored transient."""

    scan: Scan
    description: dict[str, str]
    is_water: bool = False
    is_short_echo: bool = False
    averages: int | None = None


def read_scanner_file(path: Path) -> list[Converted]:
    if path.name in BRUKER_FILES or (path / "method").exists():
        return _read_bruker(path)
    if not path.is_dir():
        require_file(path)
    if is_nifti(path):
        loaded = load_scan(path)
        return [Converted(loaded.scan, loaded.description)]
    if path.suffix.lower() in (".sdat", ".spar"):
        return _spec2nii(path, "philips", *(str(_sibling(path, suffix)) for suffix in (".sdat", ".spar")))
    return _spec2nii(path, "auto", str(path.absolute()))


def _sibling(path: Path, suffix: str) -> Path:
    found = [one for one in (path.with_suffix(suffix), path.with_suffix(suffix.upper())) if one.exists()]
    if not found:
        raise InputError(f"{path} needs its {suffix} file beside it.")
    return found[0].absolute()


def _spec2nii(source: Path, *arguments: str) -> list[Converted]:
    """In a process of its own, since it prints, prompts and exits."""
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-c",
            "from spec2nii.spec2nii import main; main()",
            *arguments,
            "-o",
            folder,
            "-f",
            "scan",
        ]
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", check=False
        )
        outputs = [
            path
            for path in sorted(Path(folder).glob("*.nii*"))
            if arguments[0] == "bruker" or not any(w in path.name for w in NOT_SPECTRA)
        ]
        if done.returncode or not outputs:
            reason = (done.stderr.strip().splitlines() or ["it wrote nothing"])[-1]
            raise InputError(
                f"spec2nii could not read {source}: {reason} If its own options can, "
                "convert its NIfTI-MRS output instead."
            )
        converted = []
        for path in outputs:
            try:
                loaded = load_scan(path)
            except InputError as error:
                raise InputError(str(error).replace(str(path), str(source)).replace(path.name, source.name)) from None
            labels = path.name if arguments[0] != "bruker" else ""
            converted.append(Converted(loaded.scan, loaded.description, "ref" in labels, "short_te" in labels))
        return converted


def _read_bruker(path: Path) -> list[Converted]:
    """Of a folder, `fid` is taken if there is one, unless its coils were combined and the reference scan's were not."""
    folder = path if path.is_dir() else path.parents[2] if path.name == "fid_proc.64" else path.parent
    parameters = bruker.Parameters(folder)
    if path.is_dir():
        names = ("rawdata.job0", "fid") if parameters.coils > 1 else ("fid", "rawdata.job0")
        path = next((folder / name for name in names if (folder / name).exists()), folder / names[0])
    require_file(path)
    is_raw = path.name == "rawdata.job0"
    if path.name == "fid.refscan" or (is_raw and not parameters.is_paravision_360):
        scan = bruker.read_transients(path, parameters)
    else:
        scan = _spec2nii(path, "bruker", "-m", "RAWDATA" if is_raw else "FID", str(path.absolute()))[0].scan
    description = {
        "Manufacturer": "Bruker",
        "SoftwareVersions": parameters.values.get("ACQ_sw_version", "").strip("<>"),
    }
    is_water = path.name == "fid.refscan" or not parameters.suppresses_water
    found = [
        Converted(
            replace(scan, acquisition=parameters.acquisition()),
            description,
            is_water,
            False,
            1 if is_raw else parameters.averages,
        )
    ]
    if not is_water and (folder / "fid.refscan").exists():
        found.append(Converted(bruker.read_transients(folder / "fid.refscan", parameters), description, True))
    return found
