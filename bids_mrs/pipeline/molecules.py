"""Molecules that a healthy brain lacks: they join the fit when its residual calls for them."""

from collections.abc import Callable

from bids_mrs.fit.estimates import Fit
from bids_mrs.messages import Message
from bids_mrs.simulate.spins import UNEXPECTED

# One is tried if a single linear step finds it at this many standard errors, and kept if the full fit finds it at
# that many. With five candidates and Gaussian errors, that would add one to 1 in 6,000 normal scans.
TRIED_FROM_SE = 3.3
KEPT_FROM_SE = 4.0
LEAST_OVER_CREATINE = 0.08  # less is within the normal range of alanine and acetate, and within the model's errors


def find_unexpected(fit: Fit, fit_with: Callable[[tuple[str, ...]], Fit]) -> tuple[str, ...]:
    """The clearest candidate goes first, since it may be what makes the others seem present."""
    kept: tuple[str, ...] = ()
    tried: set[str] = set()
    while scores := {name: score for name, score in fit.absent_scores.items() if name not in tried}:
        name = max(scores, key=lambda one: scores[one])
        if scores[name] < TRIED_FROM_SE:
            break
        tried.add(name)
        trial = fit_with((*kept, name))
        found = trial.estimates.get(name)
        if found and found.amplitude > KEPT_FROM_SE * found.amplitude_se and not found.ratio_tcr < LEAST_OVER_CREATINE:
            kept, fit = (*kept, name), trial
    return kept


def added_message(names: tuple[str, ...]) -> Message:
    listed = " and ".join(f"{UNEXPECTED[name]} ({name})" for name in names)
    return Message(
        "molecule-added",
        f"The residual called for {listed}, which was added to the model. --no-extra-molecules prevents this.",
    )
