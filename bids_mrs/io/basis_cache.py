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
    """`simulate_lines`, through the cache. An entry gains metabolites as they are asked for.

    Entries are written atomically, and a damaged one is made again.
    """
    paths = [place / f"{fingerprint(sequences)}.npz" for place in cache_folders(folder)]
    lines = _read_entries(paths)
    if not lines.keys() >= set(metabolites):
        # Of many jobs that start together, one simulates and the others wait for it.
        with locked(paths[0].parent, paths[0].stem):
            lines = _read_entries(paths)
            if missing := tuple(name for name in metabolites if name not in lines):
                lines |= simulate_lines(sequences, missing)
                _write_entry(paths, lines)
    return {name: lines[name] for name in metabolites}


def _read_entries(paths: list[Path]) -> dict[str, Lines]:
    lines: dict[str, Lines] = {}
    for path in reversed(paths):
        with (
            contextlib.suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
            np.load(path) as entry,
        ):
            names = [key.removesuffix(".shifts") for key in entry.files if key.endswith(".shifts")]
            lines |= {name: Lines(entry[f"{name}.shifts"], entry[f"{name}.amplitudes"]) for name in names}
    return lines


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
