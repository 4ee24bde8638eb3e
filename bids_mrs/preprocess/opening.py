"""The first look at a scan: one channel that starts at the echo top, roughly aligned and roughly referenced."""

from collections.abc import Callable
from dataclasses import dataclass

from bids_mrs.editing import MEGA_GABA, MEGA_GSH, MEGA_LAC, UNEDITED, Scheme
from bids_mrs.messages import Message
from bids_mrs.preprocess.align.offsets import Offsets
from bids_mrs.preprocess.align.rough import align_roughly, polarity_only
from bids_mrs.preprocess.channels import Channels, single_channel
from bids_mrs.preprocess.echo_top import (
    NEGLIGIBLE_S,
    SEARCHED_S,
    filter_delay,
    from_top,
    stated_top,
    top_from_phases,
    water_top,
)
from bids_mrs.preprocess.layout.cues import Predictor
from bids_mrs.preprocess.model_match import match_models
from bids_mrs.preprocess.reference import Bearings, find_singlets
from bids_mrs.preprocess.residual_water import remove_water
from bids_mrs.spectrum import Array, Axes, Scan, Spectra

USUAL_SCHEMES = (UNEDITED, MEGA_GABA, MEGA_GSH, MEGA_LAC)
TOP_REFINEMENTS = 2  # the second takes up what the decay over a long delay did to the first
SAME_TOP_SAMPLES = 1.5


@dataclass(frozen=True)
class Opened:
    """`echo_top` is the samples that were cut."""

    channels: Channels
    axes: Axes
    rough: Offsets
    bearings: Bearings
    echo_top: float


def open_scan(
    scan: Scan,
    waters: list[Scan],
    predict: Predictor,
    claimed: tuple[Scheme, ...],
    whiten: bool,
    known_top: float | None,
) -> Opened:
    """A stated echo top is checked against the data too, since converters may have cut those samples already.

    A `known_top`, in samples, takes the place of that search.
    """
    stated = stated_top(scan)
    whole, lead, more = scan, float(filter_delay(scan)), 0.0
    if stated is not None and abs(stated - lead) < SAME_TOP_SAMPLES:
        lead = stated
    elif stated is not None:
        more = stated
    more, refinements = (more, TOP_REFINEMENTS) if known_top is None else (known_top - lead, 0)
    for turn in range(refinements + 1):
        if turn or known_top is not None:
            more *= abs(more) * whole.axes.dwell_s * whole.axes.width_scale > NEGLIGIBLE_S
        scan = from_top(whole, lead + more)
        axes = scan.axes
        channels = single_channel(scan, [_water_from_top(water, more * axes.dwell_s) for water in waters], whiten)
        likely = claimed or (USUAL_SCHEMES if len(channels.fids) > 1 else (UNEDITED,))

        def models(likely: tuple[Scheme, ...] = likely, points: int = axes.points) -> list[Array]:
            return [predict(one, points).signals["sum"] for one in likely]

        rough = align_roughly(channels.fids, axes, channels.calm)
        mean = _mean(channels, axes, rough)
        if turn == refinements or not (left_s := top_from_phases(mean, axes, models, more * axes.dwell_s)):
            break
        more += left_s / axes.dwell_s
    if top := lead + more:
        channels.steps.insert(0, ("Time-domain shift", f"{top:.2f} samples, to the echo top"))
        channels.messages.append(_top_message(top, stated, axes))
    return Opened(channels, axes, *_bearings(channels, axes, rough, mean, models), top)


def top_once_steady(spectra: Spectra, opened: Opened, predict: Predictor) -> float | None:
    """In samples: another echo top, if the averages show one that unstable artefacts hid from the first look."""
    axes, total = spectra.axes, spectra.combinations["sum"] * opened.channels.calm
    cut_s = min(opened.echo_top * axes.dwell_s, SEARCHED_S[1])  # a longer one is a filter's, and beyond doubt
    left_s = top_from_phases(total, axes, lambda: [predict(spectra.scheme, axes.points).signals["sum"]], cut_s)
    return opened.echo_top + left_s / axes.dwell_s if left_s else None


def _water_from_top(water: Scan, scan_top_s: float) -> Scan:
    stated, lead = stated_top(water), filter_delay(water)
    if stated is not None and lead and abs(stated - lead) < SAME_TOP_SAMPLES:
        return from_top(water, stated)
    water = from_top(water, lead)
    if stated is not None and abs(stated * water.axes.dwell_s - scan_top_s) < water.axes.dwell_s:
        return from_top(water, stated)
    return from_top(water, water_top(water, scan_top_s if stated is None else stated * water.axes.dwell_s))


def _top_message(top: float, stated: float | None, axes: Axes) -> Message:
    where = f"{abs(top):.1f} samples ({1e3 * abs(top) * axes.dwell_s:.2f} ms) {'before' if top > 0 else 'after'}"
    source = "AcquisitionStartTime says" if top == stated else "the data show"
    return Message("echo-top", f"Sampling began {where} the echo top, as {source}. That was corrected.", "info")


def _mean(channels: Channels, axes: Axes, offsets: Offsets) -> Array:
    return remove_water(offsets.remove_from(channels.fids, axes).mean(axis=0, dtype=complex), axes)


def _bearings(
    channels: Channels, axes: Axes, rough: Offsets, mean: Array, models: Callable[[], list[Array]]
) -> tuple[Offsets, Bearings]:
    """The rough offsets to go on with, and where they leave the spectrum."""
    bearings = find_singlets(mean * channels.calm, axes)
    # Two peaks can lie at the right distance by chance, so simulated signals must agree.
    if bearings.singlets == 3 or (bearings.singlets == 2 and bearings.near(match_models(mean, axes, models()), axes)):
        return rough, bearings
    # A phantom's conditions may have no peak in common to correlate. But a phantom keeps still.
    rough = polarity_only(channels.fids, axes)
    return rough, match_models(_mean(channels, axes, rough), axes, models())
