"""Aligning and finding unstable artefacts, in turn: each misleads the other."""

from dataclasses import replace

import numpy as np

from bids_mrs.preprocess.align.likelihood import align_within_conditions
from bids_mrs.preprocess.align.offsets import Transients
from bids_mrs.preprocess.artefacts.unstable import Unstable, find_unstable
from bids_mrs.spectrum import Array, Axes, Remnant, remove_offsets

TURNS = 3


def steadied(transients: Transients, calm: Array) -> tuple[Transients, Unstable | None]:
    """The transients less the variation of any artefacts, and what was found. `calm` shuts out strong echoes."""
    fids, axes = transients.fids, transients.axes
    noise, found, clean = transients.noise, None, fids
    within = align_within_conditions(replace(transients, fids=fids * calm))
    for turn in range(TURNS):
        unstable = find_unstable(
            within.remove_from(fids, axes), axes, transients.conditions, noise, calm, turn < TURNS - 1
        )
        if unstable is None:
            break
        found = unstable
        clean = fids - remove_offsets(found.variation, axes, -within.frequency_hz, -within.phase_rad)
        within = align_within_conditions(replace(transients, fids=clean * _shutter(found, calm), rough=within))
    remnants = tuple(fid for _, fid in found.remnants) if found else ()
    return replace(transients, fids=clean, within=within, remnants=remnants), found


def _shutter(found: Unstable, calm: Array) -> Array:
    """Subtracting an echo also takes the signal that lay under it, so its time is of no use to the aligner."""
    return calm * found.free_of_echoes


def unstable_remnants(unstable: Unstable | None, shifts_hz: Array, axes: Axes, unit: float) -> tuple[Remnant, ...]:
    """`shifts_hz` is how far each condition has been moved since the artefacts were found."""
    remnants = []
    for number, (condition, fid) in enumerate(unstable.remnants if unstable else []):
        only = (np.arange(len(shifts_hz)) == condition)[:, None]
        fids = only * remove_offsets(fid.astype(complex), axes, shifts_hz[condition]) * unit / np.sqrt(2)
        remnants += [Remnant(f"unstable {number}, real", fids), Remnant(f"unstable {number}, imaginary", 1j * fids)]
    return tuple(remnants)
