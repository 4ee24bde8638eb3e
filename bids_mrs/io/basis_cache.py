"""Simulated lines on disk, so that a study simulates each sequence once."""

import contextlib
import io
import os
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from bids_mrs.io.atomic import locked, write_bytes
from bids_mrs.simulate.basis import Lines, fingerprint, simulate_lines
from bids_mrs.simulate.sequences import Sequence

CACHE_VARIABLE = "BIDS_MRS_CACHE"


def cache_folders(preferred: Path | None = None) -> list[Path]:
    """Where to look and to write, in order. The last one serves when HOME is read-only."""
    named = preferred or os.environ.get(CACHE_VARIABLE)
    user = Path(os.environ.get("XDG_CACHE_HOME") or Path(os.environ.get("HOME") or "/nonexistent") / ".cache")
    folders = [Path(named) if named else user / "bids-mrs"]
    with contextlib.suppress(OSError):
        private = Path(tempfile.gettempdir()) / f"bids-mrs-{os.getuid() if hasattr(os, 'getuid') else 'cache'}"
        # Another user's folder of that name could hold anything.
        if not private.exists() or not hasattr(os, "getuid") or private.stat().st_uid == os.getuid():
            folders.append(private)
    return folders


def cached_lines(
    sequences: tuple[Sequence, ...], metabolites: tuple[str, ...], folder: Path | None = None
) -> dict[str, Lines]:
    """`simulate_lines`, through the cache. Entries are written atomically, and a damaged one is made again."""
    entry_name = f"{fingerprint(sequences, metabolites)}.npz"
    paths = [place / entry_name for place in cache_folders(folder)]
    if (lines := _read_entry(paths, metabolites)) is not None:
        return lines
    # Of many jobs that start together, one simulates and the others wait for it.
    with locked(paths[0].parent, paths[0].stem):
        if (lines := _read_entry(paths, metabolites)) is None:
            lines = simulate_lines(sequences, metabolites)
            _write_entry(paths, lines)
    return lines


def _read_entry(paths: list[Path], metabolites: tuple[str, ...]) -> dict[str, Lines] | None:
    for path in paths:
        with (
            contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
            np.load(path) as entry,
        ):
            return {name: Lines(entry[f"{name}.shifts"], entry[f"{name}.amplitudes"]) for name in metabolites}
    return None


def _write_entry(paths: list[Path], lines: dict[str, Lines]) -> None:
    content = io.BytesIO()
    arrays = {f"{n}.shifts": one.shifts_ppm for n, one in lines.items()}
    np.savez(
        content,
        allow_pickle=False,
        **arrays,
        **{f"{n}.amplitudes": one.amplitudes for n, one in lines.items()},
    )
    for path in paths:
        with contextlib.suppress(OSError):
            write_bytes(path, content.getvalue())
            break
