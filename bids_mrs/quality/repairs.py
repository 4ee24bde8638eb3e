"""The record of what was found in a scan and removed, or put right."""

import numpy as np

from bids_mrs.fit.estimates import Fit
from bids_mrs.messages import Message
from bids_mrs.preprocess.pipeline import Preprocessed
from bids_mrs.records.quality import Repairs
from bids_mrs.spectrum import Artefact, to_spectrum

SINGLET_BAND_PPM = (2.85, 3.12)  # creatine, and the floor beside it
# Less than these is in the record, but gets no message.
NOTABLE_HEIGHT = 0.05
NOTABLE_GAIN = 0.01


def repairs(prepared: Preprocessed, fit: Fit | None) -> tuple[Repairs, list[Message]]:
    """Entries for the quality record, and messages. Sizes are over creatine's height."""
    spectra, change = prepared.spectra, prepared.change
    creatine = float(np.ptp(to_spectrum(spectra.least_edited).real[spectra.axes.band(*SINGLET_BAND_PPM)]))
    gains = dict(zip(spectra.scheme.conditions, prepared.gains.round(4).tolist(), strict=True))
    messages = [
        _artefact_message(one, one.height / creatine)
        for one in prepared.artefacts
        if one.time_s or one.height > NOTABLE_HEIGHT * creatine
    ]
    if np.ptp(prepared.gains) > NOTABLE_GAIN:
        sizes = ", ".join(f"{name} {100 * (gain - 1):+.1f}%" for name, gain in gains.items())
        messages.append(Message("gain-unequal", f"The conditions differed in size ({sizes}), and were evened.", "info"))
    record: Repairs = {
        "Artefacts": [
            {"Kind": one.kind, "Height": one.height / creatine, "ShiftPpm": one.shift_ppm, "Time": one.time_s}
            for one in prepared.artefacts
        ],
        "ConditionGains": gains,
        "EchoTopSamples": prepared.echo_top + _fitted_delay_s(fit, spectra.axes.frequency_mhz) / spectra.axes.dwell_s,
        "SignalChange": None
        if change is None
        else {
            "Transient": int(prepared.places[change.first]) + 1,
            "Gain": change.gain,
            "BroadeningHz": change.broadening_hz,
        },
    }
    return record, messages


def _fitted_delay_s(fit: Fit | None, frequency_mhz: float) -> float:
    """The last fraction of a sample shows in the fit's first-order phase, which is in radians a ppm."""
    slope = fit.details.get("SharedParameters", {}).get("first-order phase", 0.0) if fit else 0.0
    return float(-slope / (2 * np.pi * frequency_mhz))


def _artefact_message(artefact: Artefact, height: float) -> Message:
    when = f" and {artefact.time_s:.2f} s" if artefact.time_s else ""
    text = (
        f"Removed: {artefact.kind} at {artefact.shift_ppm:.1f} ppm{when}, {height:.2g} times as tall as creatine. "
        "What may remain of it is in the standard errors."
    )
    return Message("artefact-removed", text, "info")
