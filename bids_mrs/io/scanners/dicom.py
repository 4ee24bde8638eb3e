"""Sorting DICOM files into spectroscopy series, whatever their names and folders."""

import hashlib
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from bids_mrs.io.scanners.converted import Converted, Source
from bids_mrs.io.scanners.spec2nii_runs import Output, converted_from, run_spec2nii
from bids_mrs.messages import InputError

# The standard's class for spectroscopy, and the private ones of Siemens and Philips.
SPECTROSCOPY_CLASSES = ("1.2.840.10008.5.1.4.1.1.4.2", "1.3.12.2.1107.5.9.1", "1.3.46.670589.11.0.0.12.1")
SIEMENS_CONTENT = (0x0029, 0x1008)  # its private class also holds reports and physiological logs
TAGS = ["SOPClassUID", "Manufacturer", "PatientID", "SeriesInstanceUID", "SeriesNumber", "SeriesDate", SIEMENS_CONTENT]
MAKERS = {"siemens": "Siemens DICOM", "philips": "Philips DICOM", "uih": "UIH DICOM"}
MAGIC, MAGIC_AT = b"DICM", 128


def is_dicom(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(MAGIC_AT + len(MAGIC))[MAGIC_AT:] == MAGIC


def find_series(paths: list[Path]) -> list[Source]:
    """In the order of acquisition. A second copy of a file is left out."""
    series: dict[tuple[str, int, str, str], dict[str, Path]] = defaultdict(dict)
    patients = set()
    for path in paths:
        header = _header(path)
        content = str(header[SIEMENS_CONTENT].value) if SIEMENS_CONTENT in header else "SPEC"
        if header.get("SOPClassUID") not in SPECTROSCOPY_CLASSES or "SPEC" not in content:
            continue
        maker = str(header.get("Manufacturer", "")).lower()
        kind = next((kind for word, kind in MAKERS.items() if word in maker), f"{maker or 'unnamed'} DICOM")
        key = str(header.get("SeriesDate") or ""), int(header.get("SeriesNumber") or 0)
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        series[(*key, str(header.get("SeriesInstanceUID")), kind)].setdefault(digest, path)
        patients.add(str(header.get("PatientID")))
    if len(patients) > 1:
        raise InputError(f"{paths[0].parent} holds spectra of {len(patients)} patients. Give the folder of one visit.")
    sources = []
    for (_, number, _, kind), by_digest in sorted(series.items()):
        files = tuple(by_digest.values())
        sources.append(Source(kind, files[0], files, f"{files[0].parent}, series {number}"))
    return sources


def _header(path: Path) -> Any:
    import pydicom

    try:
        with warnings.catch_warnings(action="ignore"):
            return pydicom.dcmread(path, stop_before_pixels=True, specific_tags=TAGS)  # type: ignore[arg-type]
    except (pydicom.errors.InvalidDicomError, OSError, EOFError, ValueError) as error:
        raise InputError(f"{path} is a damaged DICOM file ({error}). Copy it again, or remove it.") from None


def run_on_series(source: Source, command: str) -> list[Output]:
    """spec2nii takes a folder, and goes by file endings."""
    with tempfile.TemporaryDirectory() as folder:
        for number, path in enumerate(source.files):
            (Path(folder) / f"{number:06d}.dcm").symlink_to(path.absolute())
        return run_spec2nii(source, command, folder)


def read_other_dicom(source: Source) -> list[Converted]:
    command = "uih" if source.format == MAKERS["uih"] else "philips_dcm"
    return [converted_from(output, source) for output in run_on_series(source, command)]
