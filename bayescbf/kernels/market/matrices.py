"""Putting a covariance matrix together, and its likelihood under each shrinkage."""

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
    at: np.ndarray,
    alpha: float,
    spreads: np.ndarray,
    loadings: np.ndarray,
) -> np.ndarray:
    """Give ll′ + D(αC + (1 - α)I)D, where C mixes two sums, each scaled to a unit diagonal.

    It is of the assets `at` some positions in the sums.
    """
    n = len(spreads)
    matrix, first, second = np.empty((n, n)), np.empty(n), np.empty(n)
    for i in range(n):
        first[i] = spreads[i] * math.sqrt(alpha * FAST_SHARE / fast[at[i], at[i]])
        second[i] = spreads[i] * math.sqrt(alpha * (1 - FAST_SHARE) / slow[at[i], at[i]])
    for i in range(n):
        a, b, c = first[i], second[i], loadings[i]
        row, x, y = matrix[i], fast[at[i]], slow[at[i]]
        for j in range(n):
            row[j] = a * first[j] * x[at[j]] + b * second[j] * y[at[j]] + c * loadings[j]
        matrix[i, i] = spreads[i] ** 2 + c**2
    return matrix


@kernel
def profile(
    diagonal: np.ndarray, beside: np.ndarray, vectors: np.ndarray, alphas: np.ndarray
) -> np.ndarray:
    """Give -½ ln det Σ - (n/2) ln tr(Σ⁻¹X′X) for each Σ = ll′ + αC + (1 - α)I.

    C is tridiagonal, and the columns of `vectors` are l and then the rows of X.
    """
    (n, count), values = vectors.shape, np.empty(len(alphas))
    for k, alpha in enumerate(alphas):
        solved, with_l = np.zeros(count), np.zeros(count)
        logdet, squares, pivot = 0.0, 0.0, 1.0
        for i in range(n):
            below = alpha * beside[i - 1] if i else 0.0
            factor = below / pivot
            pivot = alpha * diagonal[i] + 1 - alpha - factor * below
            logdet += math.log(pivot)
            for j in range(count):
                solved[j] = vectors[i, j] - factor * solved[j]
                with_l[j] += solved[0] * solved[j] / pivot
                squares += solved[j] ** 2 / pivot if j else 0.0
        trace = squares - (with_l[1:] ** 2).sum() / (1 + with_l[0])
        values[k] = -(logdet + math.log1p(with_l[0]) + n * math.log(trace)) / 2
    return values
