"""The numerical steps of one scan, with no reading of scans and no writing."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bids_mrs.fit.estimates import Fit
from bids_mrs.fit.lcm import fit_lcm
from bids_mrs.fit.peaks import fit_peaks
from bids_mrs.messages import Message
from bids_mrs.pipeline.bases import Modelling, choose_modelling, landmark_basis, peak_basis
from bids_mrs.preprocess.pipeline import Preprocessed, preprocess
from bids_mrs.settings import Settings
from bids_mrs.spectrum import Basis, Scan, Spectra


@dataclass(frozen=True)
class Analysis:
    """`fits` always holds the peak fits, which quality control needs, and `lcm` if it was asked for."""

    prepared: Preprocessed
    fits: dict[str, Fit]
    modelling: Modelling | None
    peak_basis: Basis | None

    @property
    def messages(self) -> list[Message]:
        modelling = self.modelling.messages if self.modelling else []
        return [*self.prepared.messages, *modelling, *(m for fit in self.fits.values() for m in fit.messages)]

    def refit(self, spectra: Spectra, model: str) -> Fit:
        """Fit another average of the same transients in the same way."""
        if model == "peaks" or self.modelling is None:
            return fit_peaks(spectra, None, self.peak_basis)
        return fit_lcm(spectra, self.modelling.basis, self.modelling.model, linewidth_hz(self.fits["peaks"]))


def prepare(scan: Scan, references: list[Scan], settings: Settings) -> Preprocessed:
    scan.acquisition.require_echo_time_s()
    return preprocess(scan, references, partial(landmark_basis, scan, settings), settings.alignment, settings.claim)


def analyse(scan: Scan, references: list[Scan], settings: Settings) -> Analysis:
    prepared = prepare(scan, references, settings)
    water = prepared.water
    simulated = peak_basis(scan, prepared, settings)
    fits = {"peaks": fit_peaks(prepared.spectra, (water.fid, water.axes) if water else None, simulated)}
    modelling = choose_modelling(scan, prepared, settings) if "lcm" in settings.models else None
    if modelling:
        fits["lcm"] = fit_lcm(prepared.spectra, modelling.basis, modelling.model, linewidth_hz(fits["peaks"]))
    return Analysis(prepared, fits, modelling, simulated)


def linewidth_hz(peaks: Fit) -> float:
    """Creatine's width or, in a phantom without it, that of NAA or water."""
    candidates = [peaks.estimates.get(name) for name in ("tCr", "tNAA", "H2O")]
    tallest = max(peaks.estimates[name].snr for name in ("tCr", "tNAA"))
    clear = [one for one in candidates if one and one.snr > max(10, 0.2 * tallest) and one.fit_error_percent < 30]
    return clear[0].fwhm_hz if clear else np.nan
