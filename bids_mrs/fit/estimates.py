"""What any fit gives."""

from dataclasses import dataclass, field
from math import nan
from typing import Any

from bids_mrs.messages import Message
from bids_mrs.spectrum import Array

SUMS = {
    "tCr": ("Cr", "PCr"),
    "tNAA": ("NAA", "NAAG"),
    "tCho": ("GPC", "PCh", "Cho"),
    "Glx": ("Glu", "Gln"),
    "GABA+": ("GABA", "MM30"),
}


@dataclass(frozen=True)
class Estimate:
    """One metabolite by one model. `amplitude` is per molecule, in the data's units; nan means not measured."""

    metabolite: str
    model: str
    amplitude: float
    amplitude_se: float = nan
    ratio_tcr: float = nan
    ratio_tcr_se: float = nan
    crlb_percent: float = nan
    fit_error_percent: float = nan
    area_ratio_cr: float = nan
    area: float = nan
    fwhm_hz: float = nan
    snr: float = nan


@dataclass(frozen=True)
class Curves:
    """A fit as it is drawn: real spectra over `ppm`. `model` includes the baseline."""

    title: str
    ppm: Array
    data: Array
    model: Array
    baseline: Array
    components: dict[str, Array] = field(default_factory=dict)


@dataclass(frozen=True)
class Fit:
    """A model's results.

    For each combination, `model_fids` holds the whole fitted signal with its baseline, and
    `metabolite_fids` the metabolites alone.
    """

    estimates: dict[str, Estimate]
    curves: list[Curves]
    details: dict[str, Any] = field(default_factory=dict)
    messages: list[Message] = field(default_factory=list)
    model_fids: dict[str, Array] = field(default_factory=dict)
    metabolite_fids: dict[str, Array] = field(default_factory=dict)
