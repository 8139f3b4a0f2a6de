"""The portfolio of least variance."""

import numpy as np
import scipy

from bayescbf.data.validation import is_definite
from bayescbf.support.errors import InputError


def minimum_variance(covariance: np.ndarray, long_only: bool) -> np.ndarray:
    """Find weights that sum to one."""
    if not is_definite(covariance):
        raise InputError(
            "The forecast is not positive definite, so no portfolio has the least variance. Use a "
            "model whose forecasts are definite, such as CBF or LogCorrelation."
        )
    spread = np.sqrt(covariance.diagonal())
    root = np.linalg.cholesky(covariance / spread / spread[:, None])
    target = np.linalg.solve(root, spread.min() / spread)
    # Up to a factor, the weights minimise w′Σw - 2w′1, which is a least-squares problem.
    scaled = (
        scipy.optimize.nnls(root.T, target)[0] if long_only else np.linalg.solve(root.T, target)
    )
    return np.asarray(scaled / spread / (scaled / spread).sum())
