"""MarketHAR's likelihood of the variances, and a day's matrix."""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import log_multigamma
from bayescbf.backend.kernels.jit import helper, kernel, lean

_FOLDS = 16  # So many terms are multiplied before a logarithm is taken.
WIDEST = 25.0  # Of a log forecast over its reference. Those products then stay finite.


@helper
def _exp(x: float) -> float:
    """Find exp for |x| up to `WIDEST`, in a form that the compiler can vectorise."""
    x *= 1 / 64
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    value *= value
    value *= value * value * value
    value *= value
    return value * value * value * value


def log_likelihood(
    of_own: np.ndarray, of_shared: np.ndarray, nu: np.ndarray, *data: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Give the total, its gradient in the first three arguments, and each day's term.

    The data are the fields of a `Design`.
    """
    days, _, n = data[0].shape
    width = -(-n // _FOLDS)
    results = tuple(map(np.zeros, (len(of_own), len(of_shared), 2, days)))
    scratch = np.empty(n), np.ones(_FOLDS * width), np.empty(width)
    _add_days(of_own, of_shared, nu, results, scratch, *data)
    return np.asarray(results[-1].sum()), *results


@lean
def _add_days(
    of_own: np.ndarray,
    of_shared: np.ndarray,
    nu: np.ndarray,
    results: tuple[np.ndarray, ...],
    scratch: tuple[np.ndarray, ...],
    own: np.ndarray,
    shared: np.ndarray,
    ratios: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Add up the results of `log_likelihood`.

    `ratios` are the variances over their references by (day, asset), or zero if they do not count.
    `sums` holds each day's count of them, and the sum of their logarithms.
    """
    by_own, by_shared, by_nu, daily = results
    eta, terms, products = scratch
    days, size, n = own.shape
    half = (nu[0] + nu[1]) / 2
    c = nu[0] / (nu[1] - 2)
    both, psi = log_multigamma(half, 1)
    first = log_multigamma(nu[0] / 2, 1)
    second = log_multigamma(nu[1] / 2, 1)
    width = len(products)
    for t in range(days):
        level = 0.0
        y = ratios[t]
        count = sums[t, 0]
        for j in range(len(of_shared)):
            level += of_shared[j] * shared[t, j]
        for i in range(n):
            eta[i] = level
        for j in range(size):
            driver = own[t, j]
            slope = of_own[j]
            for i in range(n):
                eta[i] += slope * driver[i]
        etas = shares = logs = 0.0
        for i in range(n):
            x = WIDEST if eta[i] > WIDEST else eta[i]
            eta[i] = -WIDEST if x < -WIDEST else x
        for i in range(n):
            terms[i] = 1 + c * y[i] * _exp(-eta[i])
        for i in range(n):
            counted = 1.0 if y[i] > 0 else 0.0
            share = 1 - 1 / terms[i]
            etas += counted * eta[i]
            shares += share
            eta[i] = half * share - counted * nu[0] / 2  # From here on, the gradient in it.
        for i in range(width):
            products[i] = 1.0
        for k in range(_FOLDS):
            part = terms[k * width : (k + 1) * width]
            for i in range(width):
                products[i] *= part[i]
        for i in range(width):
            logs += math.log(products[i])
        centred = count * math.log(c) + sums[t, 1] - etas
        daily[t] = count * (both - first[0] - second[0]) + nu[0] / 2 * centred
        daily[t] = weights[t] * (daily[t] - sums[t, 1] - half * logs)
        slope = weights[t] * (half * shares - count * nu[0] / 2)
        by_nu[0] += weights[t] * (count * (psi - first[1]) + centred - logs) / 2 - slope / nu[0]
        by_nu[1] += weights[t] * (count * (psi - second[1]) - logs) / 2 + slope / (nu[1] - 2)
        for j in range(len(of_shared)):
            by_shared[j] += slope * shared[t, j]
        for j in range(size):
            driver = own[t, j]
            total = 0.0
            for i in range(n):
                total += eta[i] * driver[i]
            by_own[j] += weights[t] * total


@kernel
def assemble(
    fast: np.ndarray, slow: np.ndarray, T: np.ndarray, at: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Give aa′ ∘ fast + bb′ ∘ slow + cc′ ∘ T + ll′, for the assets `at` some positions in those.

    The rows of `factors` are a, b, c and l.
    """
    n = len(at)
    matrix = np.empty((n, n))
    a = factors[0]
    b = factors[1]
    c = factors[2]
    loadings = factors[3]
    for i in range(n):
        a_i = a[i]
        b_i = b[i]
        c_i = c[i]
        loading = loadings[i]
        row = matrix[i]
        x = fast[at[i]]
        y = slow[at[i]]
        z = T[at[i]]
        for j in range(n):
            sample = a_i * a[j] * x[at[j]] + b_i * b[j] * y[at[j]]
            row[j] = sample + c_i * c[j] * z[at[j]] + loading * loadings[j]
    return matrix
