"""Removing the artefacts that only a model of the metabolites can tell from signal.

The averages are fitted; what the fit leaves is searched for steady echoes and for unequal gain between conditions;
and whatever is found joins the model. In the end its fitted share is subtracted, so that every later step sees clean
spectra. Its uncertainty stays in the standard errors.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from bids_mrs.fit.echoes import find_echoes
from bids_mrs.fit.estimates import Fit
from bids_mrs.preprocess.align.offsets import change_terms
from bids_mrs.preprocess.artefacts.evening import Step, gaussian_sd
from bids_mrs.preprocess.pipeline import Preprocessed
from bids_mrs.spectrum import Array, Remnant, Spectra, hadamard_matrix

MOST_SEARCHES = 3
# Most scans have equal gain. In the others, a difference holds a share of the sum with this SD: ON is 3% off OFF.
UNEQUAL_GAIN_ODDS = 0.1
UNEQUAL_GAIN_SD = 0.015
NOTABLE_PROBABILITY = 0.05
# An echo on the singlets misleads the alignment of the conditions: SDs of what that leaves, in radians and Hz.
MISALIGNED_RAD = 0.08
MISALIGNED_HZ = 0.8
# What may be left after a gross difference between two conditions was evened out: SDs of its gain and width at 3 T.
IMBALANCE_LOG_GAIN, IMBALANCE_HZ = 0.1, 0.3
NO_STEP_BY_CHANCE = 0.02
MOST_LOG_EVIDENCE = 50.0  # guards against overflow


def fit_and_clean(prepared: Preprocessed, fit_spectra: Callable[..., Fit]) -> tuple[Preprocessed, Fit]:
    """The scan without its artefacts, and its fit. `fit_spectra` takes spectra, and may take an `earlier` solution."""
    axes = prepared.spectra.axes
    # A built scheme may leave its conditions too few signals in common to align on, so there the model finishes that.
    has_echo = any(one.time_s for one in prepared.artefacts)
    may_be_misaligned = prepared.spectra.scheme.is_built or prepared.uneven or has_echo
    prepared = _doubting(prepared, _misalignment(prepared.spectra)) if may_be_misaligned else prepared
    fit = fit_spectra(prepared.spectra)
    if prepared.uneven and fit.model_fids:
        prepared, fit = _fit_evened(prepared, fit, fit_spectra)
    # Of an unknown sample, what the model lacks or has too much of would pass for an echo.
    for search in range(MOST_SEARCHES if prepared.is_brainlike else 0):
        if not (echoes := find_echoes(prepared.spectra, fit.model_fids)):
            break
        remnants = _misalignment(prepared.spectra) if search == 0 and not may_be_misaligned else ()
        for echo in echoes:
            remnants += echo.remnants(prepared.spectra, f"echo {len(prepared.artefacts)}")
            prepared = replace(prepared, artefacts=[*prepared.artefacts, echo.described(axes)])
        prepared = _doubting(prepared, remnants).less(np.sum([echo.fids(axes) for echo in echoes], axis=0))
        fit = fit_spectra(prepared.spectra)
    if gain_sds := _gain_sds(fit):
        total, signs_of = fit.without_remnants().model_fids["sum"], prepared.spectra.scheme.combinations
        leaks = tuple(Remnant(f"gain in {key}", sd * np.outer(signs_of[key], total)) for key, sd in gain_sds.items())
        prepared = _doubting(prepared, leaks)
        is_slight = max(gain_sds.values()) < UNEQUAL_GAIN_SD
        fit = fit_spectra(prepared.spectra, earlier=fit.solution if is_slight else None)
        for key, sd in gain_sds.items():
            share = sd * fit.remnant_amounts.get(f"gain in {key}", 0.0)
            prepared = replace(prepared, gains=prepared.gains * (1 + share * np.array(signs_of[key])))
    if not fit.remnant_fids:
        return prepared, fit
    return prepared.less(_by_condition(fit.remnant_fids, prepared.spectra)), fit.without_remnants()


def _by_condition(combinations: dict[str, Array], spectra: Spectra) -> Array:
    fids = np.array([combinations.get(key, np.zeros(spectra.axes.points)) for key in spectra.combinations])
    return hadamard_matrix(spectra.scheme)[: len(fids)].T @ fids


def _fit_evened(prepared: Preprocessed, fit: Fit, fit_spectra: Callable[..., Fit]) -> tuple[Preprocessed, Fit]:
    """Each condition may be off in its own way; but one step costs less precision, and is taken if it fits as well.

    The remnants are made from the fitted signals: the measured ones share their noise with the differences.
    """
    spectra = prepared.spectra
    models = _by_condition(fit.without_remnants().model_fids, spectra) * spectra.axes.signal_window
    broadening_hz = prepared.change.broadening_hz if prepared.change else 0.0
    lorentzian_sd = IMBALANCE_HZ * spectra.axes.width_scale + abs(broadening_hz)
    sds = np.array([IMBALANCE_LOG_GAIN, lorentzian_sd, gaussian_sd(broadening_hz, spectra.axes)])
    terms = change_terms(spectra.axes)
    any_imbalance = tuple(
        Remnant(f"imbalance {contrast}, order {power}", term * signs[:, None] / 2 * models)
        for contrast, signs in enumerate(hadamard_matrix(spectra.scheme)[1:])
        for power, term in enumerate(sds[:, None] * terms)
    )
    loose = _doubting(prepared, any_imbalance)
    loose_fit = fit_spectra(loose.spectra)
    if prepared.step is None:
        return loose, loose_fit
    tight = _doubting(prepared, _errors_of_step(prepared.step, sds, terms, models))
    tight_fit = fit_spectra(tight.spectra)
    gained_by_loose = tight_fit.chi_squared[0] - loose_fit.chi_squared[0]
    is_no_step = gained_by_loose > chdtri(len(any_imbalance), NO_STEP_BY_CHANCE)
    return (loose, loose_fit) if is_no_step else (tight, tight_fit)


def _errors_of_step(step: Step, sds: Array, terms: Array, models: Array) -> tuple[Remnant, ...]:
    """The same terms, but on what came after the change, and narrowed by what its own block tells."""
    covariance = np.linalg.inv(step.information + np.diag(sds**-2))
    terms = np.linalg.cholesky(covariance).T @ terms
    changed = (step.changed_share - step.changed_share.mean(axis=0)) * models
    return tuple(Remnant(f"step, term {number}", term * changed) for number, term in enumerate(terms))


def _doubting(prepared: Preprocessed, remnants: tuple[Remnant, ...]) -> Preprocessed:
    return replace(prepared, spectra=replace(prepared.spectra, remnants=prepared.spectra.remnants + remnants))


def _misalignment(spectra: Spectra) -> tuple[Remnant, ...]:
    turns = {"phase": 1j * MISALIGNED_RAD, "frequency": 2j * np.pi * MISALIGNED_HZ * spectra.axes.time_s}
    return tuple(
        Remnant(f"{name} in {key}", turn * np.array(signs)[:, None] * spectra.fids * spectra.axes.signal_window, True)
        for key, signs in list(spectra.scheme.combinations.items())[1:]
        for name, turn in turns.items()
    )


def _gain_sds(fit: Fit) -> dict[str, float]:
    """For each difference that may hold some of the sum, a prior SD of that share.

    It is chosen so that the fit keeps the measured share in proportion to the probability that the gain is unequal.
    """
    sds = {}
    for key, (share, error) in fit.leaks.items():
        spread = np.hypot(error, UNEQUAL_GAIN_SD)
        log_evidence = np.log(error / spread) + share**2 / 2 * (1 / error**2 - 1 / spread**2)
        odds = UNEQUAL_GAIN_ODDS * np.exp(min(log_evidence, MOST_LOG_EVIDENCE))
        if odds / (1 + odds) > NOTABLE_PROBABILITY:
            sds[key] = float(min(error * np.sqrt(odds), max(UNEQUAL_GAIN_SD, abs(share))))
    return sds
