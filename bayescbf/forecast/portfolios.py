"""The portfolio of least variance."""

import numpy as np
import scipy

from bayescbf.data.validation import is_definite
from bayescbf.support.errors import InputError

_MOST_PIVOTS = 30  # They can cycle.


def minimum_variance(covariance: np.ndarray, long: bool) -> np.ndarray:
    """Find weights that sum to one."""
    if not is_definite(covariance):
        raise InputError(
            "The forecast is not positive definite, so no portfolio has the least variance. Use a "
            "model whose forecasts are definite, such as MarketHAR, CBF or LogCorrelation."
        )
    spread = np.sqrt(covariance.diagonal())
    root = np.linalg.cholesky(covariance / spread / spread[:, None])
    target = np.linalg.solve(root, spread.min() / spread)
    # Up to a factor, the weights minimise w′Σw - 2w′1, which is a least-squares problem.
    scaled = scipy.optimize.nnls(root.T, target)[0] if long else np.linalg.solve(root.T, target)
    return np.asarray(scaled / spread / (scaled / spread).sum())


def long_only(covariance: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Find the same for a definite matrix, by block pivoting from a guess at the assets held."""
    free = guess if guess.any() else covariance.diagonal() <= np.median(covariance.diagonal())
    for _ in range(_MOST_PIVOTS):
        rows, weights = covariance.take(at := np.flatnonzero(free), 0), np.zeros(len(free))
        weights[at] = own = scipy.linalg.lapack.dposv(rows.take(at, 1).T, np.ones(len(at)), 1, 1)[1]
        wrong = np.where(free, weights < 0, own @ rows < 1 - 1e-10)
        if not wrong.any():
            return np.asarray(weights / weights.sum())
        free = free ^ wrong
    return minimum_variance(covariance, True)
