"""What the density kernels share.

A density module has one kernel, `density`. It takes the work array of `recursion.forward`, leaves
each day's gradient in Σ in its second half, and returns an array whose rows are the daily log
density and its gradient in each degree of freedom. A Σ that is not definite, or degrees of freedom
out of range, make every day -inf.
"""

import math

import numpy as np

from bayescbf.kernels.jit import borrower, helper
from bayescbf.kernels.lanes import LANES


@helper
def log_multigamma(a: float, n: int) -> tuple[float, float]:
    """Find ln Γₙ(a) and its derivative."""
    value, gradient = n * (n - 1) / 4 * math.log(math.pi), 0.0
    for i in range(n):
        x = a - i / 2
        value += math.lgamma(x)
        while x < 16.0:  # Step up to where the asymptotic series of the digamma is exact.
            gradient -= 1.0 / x
            x += 1.0
        r = 1.0 / (x * x)
        series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
        gradient += math.log(x) - 0.5 / x - series
    return value, gradient


@borrower
def add_logdet(daily: np.ndarray, logdet: np.ndarray, nu: float, n: int) -> None:
    """Add the term (ν - n - 1)/2 log|Y|, and its gradient in ν, the first degree of freedom."""
    for t in range(len(logdet)):
        daily[0, t] += (nu - n - 1) / 2 * logdet[t]
        daily[1, t] += logdet[t] / 2


@helper
def impossible(rows: int, days: int) -> np.ndarray:
    """Give the result for parameters under which the data cannot occur."""
    daily = np.zeros((rows, days + LANES))
    for t in range(days + LANES):
        daily[0, t] = -math.inf
    return daily
