"""Least squares with non-negative amplitudes, from the normal equations."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dposv
from scipy.optimize import nnls

from bids_mrs.spectrum import Array

RIDGE = 1e-10  # of each signal's own power; lets signals that cannot be told apart share an amplitude
MOST_EXCHANGES = 6


def best_amplitudes(gram: Array, overlap: Array, signed: Array, in_use: Array) -> Array:
    """The `signed` may be negative. `in_use` guesses which are not 0."""
    norms = np.sqrt(gram.diagonal() + 1e-12 * gram.diagonal().max())
    gram = gram / np.outer(norms, norms) + RIDGE * np.eye(len(gram))
    overlap = overlap / norms
    found = _by_exchanges(gram, overlap, signed, in_use | signed)
    return (_by_lawson_hanson(gram, overlap, signed) if found is None else found) / norms


def _by_exchanges(gram: Array, overlap: Array, signed: Array, in_use: Array) -> Array | None:
    """Block principal pivoting (Júdice 1994): quick from a good guess, but it may go round in circles."""
    for _ in range(MOST_EXCHANGES):
        amplitudes = np.zeros(len(gram))
        if not in_use.any():
            return None
        _, amplitudes[in_use], failed = dposv(gram[in_use][:, in_use], overlap[in_use])
        if failed:
            return None
        is_wrong = np.where(in_use, (amplitudes < 0) & ~signed, overlap > gram @ amplitudes)
        if not is_wrong.any():
            return amplitudes
        in_use = in_use ^ is_wrong
    return None


def _by_lawson_hanson(gram: Array, overlap: Array, signed: Array) -> Array:
    factor = np.linalg.cholesky(gram)
    projected = solve_triangular(factor, overlap, lower=True, check_finite=False)
    both = nnls(np.hstack([factor.T, -factor.T[:, signed]]), projected, maxiter=50 * len(gram))[0]
    amplitudes = both[: len(gram)]
    amplitudes[signed] -= both[len(gram) :]
    return amplitudes
