"""From a raw scan and its water references to single-channel transients, the right way round."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mrs.messages import InputError, Message
from bids_mrs.preprocess.artefacts.gating import calm_window
from bids_mrs.preprocess.coils import coil_weights, combine_coils
from bids_mrs.preprocess.reference import is_conjugated, sharpness, water_offset_hz
from bids_mrs.preprocess.transients import screen, select
from bids_mrs.preprocess.water_reference import Water, average_water, corrected_water, eddy_phase
from bids_mrs.spectrum import Array, Scan, remove_offsets

SAME_ECHO_S = 0.002
TOLERATED_BLUNTING = 0.99
JUDGED_TRANSIENTS = 64


@dataclass(frozen=True)
class Channels:
    """Coil-combined transients.

    Attributes
    ----------
    calm : a weight for each time, which shuts out spurious echoes
    unit : what 1 in `fids` is in the file; near 1, products of signals stay within single precision
    places : each transient's place in the file
    slots : guesses at its place in the editing cycle, as left-out transients may or may not have taken a turn
    water : the reference for concentrations
    """

    fids: Array
    calm: Array
    unit: float
    places: Array
    slots: list[Array]
    water: Water | None
    steps: list[tuple[str, str]]
    messages: list[Message]


def single_channel(scan: Scan, references: list[Scan], whiten: bool) -> Channels:
    """Water at the scan's own echo time corrects eddy currents; that at the shortest gives concentrations."""
    screening = screen(scan)
    messages, steps = list(screening.messages), []
    if screening.water.any() and not references:
        references = [select(scan, screening.water, scan.acquisition.echo_time_s)]
    references = sorted(_matching_coils(scan, references, messages), key=_rank_for_concentrations)
    raw = scan.fids if np.isfinite(scan.fids[~screening.usable]).all() else np.nan_to_num(scan.fids, posinf=0, neginf=0)
    guide = next((r for r in references if np.isfinite(r.fids).all() and r.fids.any()), None)
    weights = coil_weights(raw, scan.axes, guide, whiten)
    fids = combine_coils(raw, weights)[screening.usable]
    unit = 2.0 ** round(float(np.log2(np.abs(fids).max())))
    fids = (fids / unit).astype(np.complex64, copy=False)
    if len(weights) > 1:
        method = "noise-whitened" if whiten else "signal over noise squared"
        steps.append(("RF coil combination", f"{method}, weights from {'water' if guide else 'the scan itself'}"))
    waters = _average(references, weights, messages)

    if offset_hz := water_offset_hz(fids, scan.axes):
        fids = remove_offsets(fids, scan.axes, offset_hz)
    calm = calm_window(fids, scan.axes)
    if is_conjugated(fids, scan.axes, calm):
        fids, waters = fids.conj(), [replace(water, fid=water.fid.conj()) for water in waters]
        messages.append(Message("conjugated", "The data were stored conjugated, and were turned round.", "info"))
    if waters and (corrected := _without_eddy_currents(fids, scan, waters, calm)) is not None:
        fids = corrected
        steps.append(("Eddy current correction", "phase of the water reference (Klose 1990)"))
    elif waters:
        text = "Eddy-current correction broadened the lines and was left out."
        messages.append(Message("eddy-skipped", text, "info"))

    places = np.flatnonzero(screening.usable)
    slots = [np.cumsum(~screening.water)[places] - 1, places, np.arange(len(places))]
    return Channels(fids, calm, unit, places, slots, corrected_water(waters[0]) if waters else None, steps, messages)


def _rank_for_concentrations(water: Scan) -> tuple[bool, float]:
    return water.acquisition.for_eddy_currents, water.acquisition.echo_time_s or 0.0


def _without_eddy_currents(fids: Array, scan: Scan, waters: list[Water], calm: Array) -> Array | None:
    """None if it does harm, as with water of another sequence, or data that the scanner has corrected."""
    echo_s = scan.acquisition.echo_time_s or 0.0
    gaps_s = [abs((water.acquisition.echo_time_s or echo_s) - echo_s) for water in waters]
    nearest = min(
        zip(gaps_s, waters, strict=True), key=lambda pair: (pair[0], not pair[1].acquisition.for_eddy_currents)
    )
    corrected = fids * np.exp(-1j * eddy_phase(nearest[1], scan.axes)).astype(fids.dtype)
    gain = sharpness(corrected[:JUDGED_TRANSIENTS], scan.axes, calm) / sharpness(
        fids[:JUDGED_TRANSIENTS], scan.axes, calm
    )
    return corrected if gain > (TOLERATED_BLUNTING if min(gaps_s) < SAME_ECHO_S else 1.0) else None


def _matching_coils(scan: Scan, references: list[Scan], messages: list[Message]) -> list[Scan]:
    matching = [reference for reference in references if reference.fids.shape[1] == scan.fids.shape[1]]
    if len(matching) < len(references):
        text = (
            f"A water reference was not used: it does not have the scan's {scan.fids.shape[1]} coil channels, so "
            "its scale is unknown. Convert both from the same kind of file."
        )
        messages.append(Message("water-unusable", text))
    return matching


def _average(references: list[Scan], weights: Array, messages: list[Message]) -> list[Water]:
    waters = []
    for reference in references:
        try:
            waters.append(average_water(combine_coils(reference.fids, weights), reference.axes, reference.acquisition))
        except InputError as error:
            messages.append(Message("water-unusable", f"A water reference was not used: {error}. Convert it again."))
    return waters
