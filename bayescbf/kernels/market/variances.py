"""The likelihood of variances that scatter about their forecasts by an F law."""

import math
from typing import Any

import numpy as np

from bayescbf.kernels.jit import helper, kernel
from bayescbf.kernels.special import log_multigamma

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


@kernel
def log_likelihood(
    of_own: np.ndarray,
    of_shared: np.ndarray,
    nu: np.ndarray,
    own: np.ndarray,
    shared: np.ndarray,
    ratios: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> Any:
    """Give the total, its gradient in the first three arguments, and each day's term.

    `ratios` are the variances over their references by (day, asset), or zero if they do not count.
    `sums` holds each day's count of them, and the sum of their logarithms.
    """
    (days, size, n), half, c = own.shape, (nu[0] + nu[1]) / 2, nu[0] / (nu[1] - 2)
    by_own, by_shared, by_nu = np.zeros(size), np.zeros(len(of_shared)), np.zeros(2)
    (both, psi), first, second = (
        log_multigamma(half, 1),
        log_multigamma(nu[0] / 2, 1),
        log_multigamma(nu[1] / 2, 1),
    )
    width, daily = -(-n // _FOLDS), np.zeros(days)
    eta, terms, products = np.empty(n), np.ones(_FOLDS * width), np.empty(width)
    for t in range(days):
        level, y, count = 0.0, ratios[t], sums[t, 0]
        for j in range(len(of_shared)):
            level += of_shared[j] * shared[t, j]
        for i in range(n):
            eta[i] = level
        for j in range(size):
            driver, slope = own[t, j], of_own[j]
            for i in range(n):
                eta[i] += slope * driver[i]
        etas = shares = logs = 0.0
        for i in range(n):
            x = WIDEST if eta[i] > WIDEST else eta[i]
            eta[i] = -WIDEST if x < -WIDEST else x
        for i in range(n):
            terms[i] = 1 + c * y[i] * _exp(-eta[i])
        for i in range(n):
            counted, share = 1.0 if y[i] > 0 else 0.0, 1 - 1 / terms[i]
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
            driver, total = own[t, j], 0.0
            for i in range(n):
                total += eta[i] * driver[i]
            by_own[j] += weights[t] * total
    return np.array(daily.sum()), by_own, by_shared, by_nu, daily
