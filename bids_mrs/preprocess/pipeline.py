"""The editing pipeline, from raw transients to averaged, referenced conditions."""

from dataclasses import dataclass, field, replace

import numpy as np

from bids_mrs.editing import UNEDITED, Claim, Lobes, interpret
from bids_mrs.messages import InputError, Message
from bids_mrs.numerics import circular_mean, transient_noise
from bids_mrs.preprocess.align.conditions import align_conditions
from bids_mrs.preprocess.align.methods import ALIGNERS
from bids_mrs.preprocess.align.offsets import Offsets, condition_means, in_blocks
from bids_mrs.preprocess.artefacts.change import Change, find_change
from bids_mrs.preprocess.artefacts.evening import Step, one_step
from bids_mrs.preprocess.artefacts.findings import (
    alignment_messages,
    change_between,
    change_message,
    imbalance_messages,
)
from bids_mrs.preprocess.artefacts.steadying import unstable_remnants
from bids_mrs.preprocess.labelling import label_transients
from bids_mrs.preprocess.layout.any_scheme import choose_layout
from bids_mrs.preprocess.layout.cues import Cues, Predictor
from bids_mrs.preprocess.layout.detect import Layout
from bids_mrs.preprocess.model_match import match_models
from bids_mrs.preprocess.opening import open_scan, top_once_steady
from bids_mrs.preprocess.outliers import FEWEST_TO_JUDGE, balance, likeness
from bids_mrs.preprocess.reference import find_singlets
from bids_mrs.preprocess.residual_water import remove_water
from bids_mrs.preprocess.water_reference import Water, early_decay
from bids_mrs.spectrum import Array, Artefact, Axes, Scan, Spectra, hadamard_matrix, remove_offsets, rotation

OPENING_PARTS = 40  # the first of so many parts sets the frequency at which the scan began


@dataclass(frozen=True)
class Preprocessed:
    """Averaged spectra, and the record of each transient that went into them.

    Attributes
    ----------
    places : where in the file each of the transients below lay
    unaligned, aligned : [transient, point], both on the spectra's shift axis; only `aligned` is free of artefacts
    frequency_hz : each transient's offset from the start of the scan, positive toward higher ppm
    weights : 0 for a rejected transient, else up to 1
    drift_hz : as `frequency_hz`, but measured even when no alignment was applied
    echo_top : the samples that were cut from the start
    gains : the size of each condition's signal over their mean, before that was evened out
    is_brainlike : whether the singlets vouch for the shift axis, and so for a model of the signals
    uneven : whether the conditions differed grossly in size or linewidth
    step : the one change that accounts for that, if there is one
    """

    spectra: Spectra
    layout: Layout
    lobes_ppm: tuple[Lobes, ...] | None
    water: Water | None
    places: Array
    unaligned: Array
    aligned: Array
    frequency_hz: Array
    phase_rad: Array
    weights: Array
    drift_hz: Array
    echo_top: float
    gains: Array
    is_brainlike: bool
    uneven: bool
    step: Step | None
    change: Change | None
    artefacts: list[Artefact] = field(default_factory=list)
    steps: list[tuple[str, str]] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)

    def average(self, weights: Array) -> Spectra:
        """The spectra that other weights give: for time courses and the bootstrap."""
        return replace(self.spectra, fids=average(self.aligned, self.spectra.axes, self.layout, weights).fids)

    def less(self, fids: Array) -> "Preprocessed":
        """Without a signal [condition, point]. Water is removed anew, since an artefact upsets its model."""
        cleaned = replace(self, aligned=self.aligned - fids.astype(self.aligned.dtype)[self.layout.conditions])
        return replace(cleaned, spectra=cleaned.average(self.weights))


def preprocess(
    scan: Scan,
    references: list[Scan],
    predict: Predictor,
    alignment: str = "likelihood",
    user: Claim | None = None,
    known_top: float | None = None,
) -> Preprocessed:
    """Find the echo top and the conditions, remove unstable artefacts, align, reject, average and reference."""
    user = user or Claim()
    metadata, messages = _read_claim(scan, user)
    whiten = alignment != "registration"
    opened = open_scan(scan, references, predict, user.schemes or metadata.schemes, whiten, known_top)
    axes, channels, rough, start = opened.axes, opened.channels, opened.rough, opened.bearings
    unaligned = remove_offsets(channels.fids, axes, start.frequency_hz, start.phase_rad)
    noise = transient_noise(unaligned, axes)

    def layout_of(aligned: Array) -> Layout:
        cues = Cues(aligned, axes, noise, predict, scan.acquisition.require_echo_time_s())
        return choose_layout(cues, channels.slots, metadata, user)

    layout, transients, unstable = label_transients(unaligned, opened, layout_of, predict)
    scheme, conditions = layout.scheme, layout.conditions
    offsets = ALIGNERS[alignment](transients)
    if start.singlets < 2 and not start.creatine and scheme is not UNEDITED:
        offsets = _tie_conditions(offsets, rough, conditions)
    aligned = offsets.remove_from(transients.fids, axes)
    change = find_change(aligned, axes, conditions)
    weights = _weights(aligned, axes, conditions, offsets, change)
    if change and offsets.balance and in_blocks(conditions):
        # Until now, the smaller part of a block counted as outliers.
        offsets = align_conditions(transients, offsets, weights)
        aligned = offsets.remove_from(transients.fids, axes)
    change = change or change_between(offsets.balance, conditions, axes)
    step = None
    if offsets.balance:
        step = one_step(transients, offsets, weights, change) if change and in_blocks(conditions) else None
        aligned *= (step.corrections if step else offsets.balance.corrections(axes))[conditions]
    spectra = average(aligned, axes, layout, weights)

    if unstable and known_top is None and (top := top_once_steady(spectra, opened, predict)) is not None:
        return preprocess(scan, references, predict, alignment, user, top)

    final = find_singlets(spectra.combinations["sum"] * channels.calm, axes)
    if not (is_brainlike := min(start.singlets, final.singlets) >= 2):
        final = match_models(spectra.combinations["sum"], axes, [predict(scheme, axes.points).signals["sum"]])
        text = (
            "The NAA, creatine and choline singlets were not found together, so simulated signals set the shift axis."
        )
        messages.append(Message("weak-reference", text))
    spectra = replace(
        spectra, fids=channels.unit * remove_offsets(spectra.fids, axes, final.frequency_hz, final.phase_rad)
    )
    since_found_hz = offsets.frequency_hz - (transients.within or rough).frequency_hz + final.frequency_hz
    remnants = unstable_remnants(unstable, condition_means(since_found_hz, conditions), axes, channels.unit)
    water_width_hz = early_decay(channels.water.fid, channels.water.axes)[1] if channels.water and not change else None

    drift_hz = rough.frequency_hz if alignment == "none" else offsets.frequency_hz
    opening = np.flatnonzero(weights)[: max(len(scheme.conditions), len(weights) // OPENING_PARTS)]
    log_gains = offsets.balance.log_gain if offsets.balance else np.zeros(len(scheme.conditions))
    steps = [
        *channels.steps,
        ("Frequency and phase correction", f"alignment: {alignment}"),
        ("Outlier removal", f"{np.sum(weights == 0)} of {len(weights)} transients rejected, in whole cycles"),
        ("Signal averaging", "weighted mean of each condition"),
        ("Nuisance peak removal", "HSVD of residual water"),
        ("Phasing", "zero order, with the shift axis referenced"),
    ]
    messages += [*channels.messages, *layout.messages, *alignment_messages(offsets, scheme)]
    messages += imbalance_messages(offsets.balance, axes)
    return Preprocessed(
        spectra=replace(spectra, remnants=remnants, water_width_hz=water_width_hz),
        layout=layout,
        lobes_ppm=user.lobes_ppm or (metadata.lobes_ppm if metadata.schemes == (scheme,) else None),
        water=channels.water,
        places=channels.places,
        unaligned=channels.unit * unaligned,
        aligned=aligned * (channels.unit * rotation(-final.frequency_hz, axes, aligned.dtype.type, -final.phase_rad)),
        frequency_hz=offsets.frequency_hz - np.median(offsets.frequency_hz[opening]),
        phase_rad=offsets.plus(0.0, -circular_mean(offsets.phase_rad[conditions == conditions[0]])).phase_rad,
        weights=weights,
        drift_hz=drift_hz - np.median(drift_hz[opening]),
        echo_top=opened.echo_top,
        gains=np.exp(log_gains - log_gains.mean()),
        is_brainlike=is_brainlike,
        uneven=bool(offsets.balance and (offsets.balance.gross or (change and in_blocks(conditions)))),
        step=step,
        change=change,
        artefacts=[replace(one, height=one.height * channels.unit) for one in unstable.found] if unstable else [],
        steps=steps,
        messages=messages + ([change_message(change, channels.places)] if change else []),
    )


def average(aligned: Array, axes: Axes, layout: Layout, weights: Array) -> Spectra:
    """Water is removed from the Hadamard combinations, so that its model's errors are not subtracted twice."""
    signs = hadamard_matrix(layout.scheme)
    combined = signs @ condition_means(aligned, layout.conditions, weights).astype(complex) / len(signs)
    return Spectra(signs.T @ np.array([remove_water(fid, axes) for fid in combined]), axes, layout.scheme)


def _read_claim(scan: Scan, user: Claim) -> tuple[Claim, list[Message]]:
    try:
        return interpret(scan.acquisition.editing), []
    except InputError as error:
        if not user.schemes:
            raise
        return Claim(), [Message(error.code, "EditPulse makes no known scheme; the lobes of --scheme are assumed.")]


def _tie_conditions(offsets: Offsets, rough: Offsets, conditions: Array) -> Offsets:
    """With no singlet in common, the conditions are taken to have the same mean frequency and, but for sign, phase."""
    phases = np.angle(condition_means(np.exp(1j * (offsets.phase_rad - rough.phase_rad)), conditions))
    tied = offsets.plus(-condition_means(offsets.frequency_hz, conditions)[conditions], -phases[conditions])
    return replace(tied, balance=None)


def _weights(aligned: Array, axes: Axes, conditions: Array, offsets: Offsets, change: Change | None) -> Array:
    """After a lasting change, transients are judged against their like, and so are kept."""
    if offsets.rejected is None:
        groups = conditions
        if change:
            split = 2 * conditions + (np.arange(len(conditions)) >= change.first)
            split = np.where(np.bincount(split)[split] < FEWEST_TO_JUDGE, split ^ 1, split)
            groups = np.unique(split, return_inverse=True)[1]
        own = likeness(aligned, axes, groups, transient_noise(aligned, axes)).weights
    else:
        own = 1.0 - offsets.rejected
    if change and not in_blocks(conditions):
        own[change.first - 1 : change.first + 1] = 0  # a cycle that straddles it has conditions of unequal size
    weights = balance(own, conditions)
    if not weights.any():
        raise InputError("Every cycle of conditions holds a spoilt transient. Acquire the scan again.", "all-rejected")
    return weights
