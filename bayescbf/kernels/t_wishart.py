"""The t-Wishart log density and its slopes: the t-Riesz's, with one k for all the assets."""

import numpy as np

from bayescbf.kernels import t_riesz
from bayescbf.kernels.jit import kernel


@kernel
def density(
    work: np.ndarray,
    first: int,
    drivers: np.ndarray,
    start: int,
    logdet: np.ndarray,
    nu: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """Evaluate the t-Wishart density whose mean is Σ."""
    n, each = len(order), np.empty(len(order) + 1)
    for i in range(n + 1):
        each[i] = nu[i // n]
    rows = t_riesz.density(work, first, drivers, start, logdet, each, order)
    daily = np.zeros((3, rows.shape[1]))
    for row in range(n + 2):
        for t in range(len(logdet)):
            daily[(row + n - 1) // n, t] += rows[row, t]
    return daily
