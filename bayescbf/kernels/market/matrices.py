"""Putting a covariance matrix together."""

import math

import numpy as np

from bayescbf.kernels.jit import kernel

FAST_SHARE = 0.25


@kernel
def add_outer(old: np.ndarray, decay: float, z: np.ndarray) -> np.ndarray:
    """Give decay old + zz′, in one pass."""
    new = np.empty_like(old)
    for i in range(len(z)):
        row, before, own = new[i], old[i], z[i]
        for j in range(len(z)):
            row[j] = decay * before[j] + own * z[j]
    return new


@kernel
def assemble(
    fast: np.ndarray,
    slow: np.ndarray,
    T: np.ndarray,
    at: np.ndarray,
    alpha: float,
    spreads: np.ndarray,
    loadings: np.ndarray,
) -> np.ndarray:
    """Give ll′ + D(αC + (1 - α)T)D, where C mixes two sums, each scaled to a unit diagonal.

    It is of the assets `at` some positions in the sums and in T.
    """
    n = len(spreads)
    matrix, first, second = np.empty((n, n)), np.empty(n), np.empty(n)
    for i in range(n):
        first[i] = spreads[i] * math.sqrt(alpha * FAST_SHARE / fast[at[i], at[i]])
        second[i] = spreads[i] * math.sqrt(alpha * (1 - FAST_SHARE) / slow[at[i], at[i]])
    for i in range(n):
        a, b, c, d = first[i], second[i], loadings[i], (1 - alpha) * spreads[i]
        row, x, y, z = matrix[i], fast[at[i]], slow[at[i]], T[at[i]]
        for j in range(n):
            sample = a * first[j] * x[at[j]] + b * second[j] * y[at[j]]
            row[j] = sample + d * spreads[j] * z[at[j]] + c * loadings[j]
        matrix[i, i] = spreads[i] ** 2 + c**2
    return matrix
