"""The editing pipeline, from raw transients to averaged, referenced conditions."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from bids_mrs.editing import MEGA_GABA, MEGA_GSH, MEGA_LAC, UNEDITED, Claim, Lobes, interpret
from bids_mrs.messages import InputError, Message
from bids_mrs.numerics import circular_mean, noise_sd
from bids_mrs.preprocess.align.methods import ALIGNERS
from bids_mrs.preprocess.align.offsets import Offsets, Transients, condition_means
from bids_mrs.preprocess.align.rough import align_roughly, polarity_only
from bids_mrs.preprocess.channels import single_channel
from bids_mrs.preprocess.layout.cues import Cues, Predictor
from bids_mrs.preprocess.layout.detect import Layout, find_layout
from bids_mrs.preprocess.outliers import balance, likeness
from bids_mrs.preprocess.reference import Bearings, find_singlets, match_models
from bids_mrs.preprocess.residual_water import remove_water
from bids_mrs.preprocess.water_reference import Water
from bids_mrs.spectrum import Array, Axes, Scan, Spectra, hadamard_matrix, remove_offsets

USUAL_SCHEMES = (UNEDITED, MEGA_GABA, MEGA_GSH, MEGA_LAC)


@dataclass(frozen=True)
class Preprocessed:
    """Averaged spectra, and the record of each transient that went into them.

    Attributes
    ----------
    places : where in the file each of the transients below lay
    unaligned, aligned : [transient, point], both on the spectra's shift axis
    frequency_hz : each transient's offset from the start of the scan, positive toward higher ppm
    weights : 0 for a rejected transient, else up to 1
    drift_hz : as `frequency_hz`, but measured even when no alignment was applied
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
    steps: list[tuple[str, str]] = field(default_factory=list)
    messages: list[Message] = field(default_factory=list)

    def average(self, weights: Array) -> Spectra:
        """The spectra that other weights give: for time courses and the bootstrap."""
        return average(self.aligned, self.spectra.axes, self.layout, weights)


def preprocess(
    scan: Scan,
    references: list[Scan],
    predict: Predictor,
    alignment: str = "likelihood",
    user: Claim | None = None,
) -> Preprocessed:
    """Combine coils, correct eddy currents, find the conditions, align, reject, average and reference."""
    axes, user = scan.axes, user or Claim()
    metadata, messages = _read_claim(scan, user)
    channels = single_channel(scan, references, whiten=alignment != "registration")
    likely = user.schemes or metadata.schemes or (USUAL_SCHEMES if len(channels.fids) > 1 else (UNEDITED,))
    rough, start = _first_bearings(channels.fids, axes, lambda: [predict(one).signals["sum"] for one in likely])
    fids = remove_offsets(channels.fids, axes, start.frequency_hz, start.phase_rad)
    aligned = rough.remove_from(fids, axes)
    layout = find_layout(Cues(aligned, axes, noise_sd(fids[:16], axes), predict), channels.slots, metadata, user)
    scheme, conditions = layout.scheme, layout.conditions
    if len(np.unique(conditions)) < len(scheme.conditions):
        raise InputError(f"{len(fids)} transients do not cover all conditions of {scheme.name}. Check --edit-order.")

    offsets = ALIGNERS[alignment](Transients(fids, axes, scheme, conditions, rough))
    if start.singlets < 2 and not start.creatine and scheme is not UNEDITED:
        offsets = _tie_conditions(offsets, rough, conditions)
    aligned = offsets.remove_from(fids, axes)
    weights = _weights(aligned, axes, layout, offsets)
    spectra = average(aligned, axes, layout, weights)
    final = find_singlets(spectra.combinations["sum"], axes)
    if min(start.singlets, final.singlets) < 2:
        final = match_models(spectra.combinations["sum"], axes, [predict(scheme).signals["sum"]])
        text = (
            "The NAA, creatine and choline singlets were not found together, so simulated signals set the shift axis."
        )
        messages.append(Message("weak-reference", text))
    spectra = replace(
        spectra, fids=channels.unit * remove_offsets(spectra.fids, axes, final.frequency_hz, final.phase_rad)
    )

    drift_hz = rough.frequency_hz if alignment == "none" else offsets.frequency_hz
    opening = np.flatnonzero(weights)[: max(len(scheme.conditions), len(weights) // 40)]
    steps = [
        *channels.steps,
        ("Frequency and phase correction", f"alignment: {alignment}"),
        ("Outlier removal", f"{np.sum(weights == 0)} of {len(weights)} transients rejected, in whole cycles"),
        ("Signal averaging", "weighted mean of each condition"),
        ("Nuisance peak removal", "HSVD of residual water"),
        ("Phasing", "zero order, with the shift axis referenced"),
    ]
    return Preprocessed(
        spectra=spectra,
        layout=layout,
        lobes_ppm=metadata.lobes_ppm if metadata.schemes == (scheme,) else None,
        water=channels.water,
        places=channels.places,
        unaligned=channels.unit * fids,
        aligned=channels.unit * remove_offsets(aligned, axes, final.frequency_hz, final.phase_rad),
        frequency_hz=offsets.frequency_hz - np.median(offsets.frequency_hz[opening]),
        phase_rad=offsets.plus(0.0, -circular_mean(offsets.phase_rad[conditions == conditions[0]])).phase_rad,
        weights=weights,
        drift_hz=drift_hz - np.median(drift_hz[opening]),
        steps=steps,
        messages=[*messages, *channels.messages, *layout.messages],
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


def _first_bearings(fids: Array, axes: Axes, models: Callable[[], list[Array]]) -> tuple[Offsets, Bearings]:
    """Rough offsets, and where they leave the spectrum."""

    def mean(offsets: Offsets) -> Array:
        return remove_water(offsets.remove_from(fids, axes).mean(axis=0, dtype=complex), axes)

    rough = align_roughly(fids, axes)
    bearings = find_singlets(fid := mean(rough), axes)
    # Two peaks can lie at the right distance by chance, so simulated signals must agree.
    if bearings.singlets == 3 or (bearings.singlets == 2 and bearings.near(match_models(fid, axes, models()), axes)):
        return rough, bearings
    # A phantom's conditions may have no peak in common to correlate. But a phantom keeps still.
    rough = polarity_only(fids, axes)
    return rough, match_models(mean(rough), axes, models())


def _tie_conditions(offsets: Offsets, rough: Offsets, conditions: Array) -> Offsets:
    """With no singlet in common, the conditions are taken to have the same mean frequency and, but for sign, phase."""
    phases = np.angle(condition_means(np.exp(1j * (offsets.phase_rad - rough.phase_rad)), conditions))
    tied = offsets.plus(-condition_means(offsets.frequency_hz, conditions)[conditions], -phases[conditions])
    return replace(tied, gain=None)


def _weights(aligned: Array, axes: Axes, layout: Layout, offsets: Offsets) -> Array:
    conditions = layout.conditions
    if offsets.rejected is None:
        own = likeness(aligned, axes, conditions, noise_sd(aligned[:16], axes)).weights
    else:
        own = 1.0 - offsets.rejected
    weights = balance(own, conditions)
    if not weights.any():
        raise InputError("Every cycle of conditions holds a spoilt transient. Acquire the scan again.", "all-rejected")
    return weights
