"""The errors of a finished fit, and what further signals its residual would support."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dpotri

from bids_mrs.fit.amplitudes import RIDGE
from bids_mrs.fit.engine import Engine, State
from bids_mrs.spectrum import Array


@dataclass(frozen=True)
class Uncertainty:
    """Covariances of the amplitudes: given the noise alone; given the residual; and the part owed to artefacts.

    A true change v of the amplitudes is measured as v − `from_priors` · v.
    """

    bound: Array
    covariance: Array
    from_remnants: Array
    from_priors: Array
    leaks: dict[str, tuple[float, float]]
    absent_scores: dict[str, float]


def uncertainty_of(engine: Engine, state: State, absent: dict[str, Array] | None = None) -> Uncertainty:
    """From the full information matrix of the amplitudes and all other parameters."""
    rows = np.concatenate([state.at.columns, engine.signal.slopes(state.at, state.amplitudes)], axis=1)
    count = len(engine.components)
    prior = block_diag(engine.priors.T @ engine.priors, np.diag(engine.precision))
    pairs = zip(engine.noise, engine.metrics, strict=True)
    ideal = engine.whiten(rows, [engine.metric(np.full(rows.shape[-1], sd), m.smoothness_ppm) for sd, m in pairs])
    whitened = engine.whiten(rows, engine.metrics)
    information = whitened @ whitened.T + prior
    misfit = max(state.cost / len(state.residual), 1.0)
    covariance = _inverse(information)
    unspanned = engine.signal.unspanned_shares() * state.amplitudes
    clean = covariance
    if len(engine.signal.remnant_places):
        others = np.delete(np.arange(len(prior)), count + engine.signal.remnant_places)
        clean = _inverse(information[np.ix_(others, others)])
    added = _added(
        engine, state, _leaks(engine, state) | _as_fitted(engine, state, absent or {}), whitened, information
    )
    return Uncertainty(
        bound=_inverse(ideal @ ideal.T + prior)[:count, :count],
        covariance=misfit * covariance[:count, :count] + np.diag(unspanned**2),
        from_remnants=misfit * (covariance[:count, :count] - clean[:count, :count]),
        from_priors=covariance[:count, :count] @ prior[:count, :count],
        leaks={key: (added[key][0], added[key][1] * np.sqrt(misfit)) for key in engine.signal.leaks},
        absent_scores={name: added[name][0] / added[name][1] / np.sqrt(misfit) for name in absent or {}},
    )


def _leaks(engine: Engine, state: State) -> dict[str, Array]:
    leaks = {key: engine.signal.observe(fids) for key, fids in engine.signal.leaks.items()}
    if engine.signal.keys[0] != "sum":
        return leaks
    # The fitted sum is free of the noise and the artefacts in the measured one.
    fitted = state.amplitudes @ state.at.columns[0]
    return {key: leak.any(axis=-1, keepdims=True) * fitted for key, leak in leaks.items()}


def _as_fitted(engine: Engine, state: State, signals: dict[str, Array]) -> dict[str, Array]:
    """With the lineshape of the largest metabolite."""
    largest = max(engine.signal.from_basis, key=lambda index: state.amplitudes[index])
    envelope = state.at.envelopes[largest]
    return {name: engine.signal.observe(fids * envelope) * state.at.turn for name, fids in signals.items()}


def _added(
    engine: Engine, state: State, signals: dict[str, Array], whitened: Array, information: Array
) -> dict[str, tuple[float, float]]:
    """The amount of each signal that one more linear term would find, the rest being free to adapt; and its SD."""
    if not signals:
        return {}
    theta = state.at.theta
    free = np.r_[(state.amplitudes != 0) | engine.signed, (theta > engine.low) & (theta < engine.high)]
    residual = state.residual[: whitened.shape[1]]
    pull = np.r_[engine.priors.T @ engine.priors @ state.amplitudes, engine.precision * (theta - engine.expected)]
    gradient = (whitened @ residual - pull)[free]
    terms = engine.whiten(np.stack(list(signals.values()), axis=1), engine.metrics)
    overlap = terms @ whitened[free].T
    absorbed = overlap @ _inverse(information[np.ix_(free, free)])
    precision = np.maximum(np.sum(terms**2, axis=1) - np.sum(absorbed * overlap, axis=1), 1e-12)
    shares = (terms @ residual - absorbed @ gradient) / precision
    return dict(zip(signals, zip(shares, precision**-0.5, strict=True), strict=True))


def _inverse(information: Array) -> Array:
    norms = np.sqrt(information.diagonal() + 1e-300)
    scale = np.outer(norms, norms)
    lifted = information / scale + RIDGE * np.eye(len(scale))
    factor, failed = dpotrf(lifted, lower=True)
    if failed:
        return np.linalg.inv(lifted) / scale
    lower = dpotri(factor, lower=True)[0]
    return (lower + np.tril(lower, -1).T) / scale
