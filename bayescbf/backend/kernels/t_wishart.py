"""The t-Wishart log density and its gradients, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import (
    TILE,
    add_logdet,
    gather_ahead,
    impossible,
    log,
    log_multigamma,
    scatter,
    trace_of_product,
)
from bayescbf.backend.kernels.jit import kernel
from bayescbf.backend.kernels.lanes import LANES, splat, store
from bayescbf.backend.kernels.wishart import blank_space, read_inverse, sandwich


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
    k = nu[0]
    tail = nu[1]
    days = len(logdet)
    n = len(order)
    if not (n - 1 < k < math.inf and 2 < tail < math.inf):
        return impossible(3, days)
    both = (tail + n * k) / 2
    log_scale = n * math.log(k / (tail - 2))
    gamma, digamma = log_multigamma(both, 1)
    gamma1, digamma1 = log_multigamma(k / 2, n)
    gamma2, digamma2 = log_multigamma(tail / 2, 1)

    sigma_and_gradient = work.reshape((2 * work.shape[1], work.shape[2], LANES))
    P, Y, panel, squares = blank_space(work.shape[1] * TILE, n)
    width = days + LANES
    daily = np.empty((3, width))
    for t in range(0, days, LANES):
        gather_ahead(drivers, start + t, Y)
        definite, log_Sigma = read_inverse(sigma_and_gradient, first + t, n, panel, P)
        if not definite:
            return impossible(3, days)
        trace = trace_of_product(P, Y, n)
        level = log_scale - log_Sigma
        spread = log(1.0 + k / (tail - 2) * trace, splat(0.0))
        c = both / (tail - 2 + k * trace)
        store(daily, t, k / 2 * level - both * spread + (gamma - gamma1 - gamma2))
        in_k = (level + n * (1 + digamma - spread) - digamma1) * 0.5 - c * trace
        store(daily, width + t, in_k)
        in_tail = (digamma - digamma2 - spread) * 0.5 + (c * trace - n / 2) * (k / (tail - 2))
        store(daily, 2 * width + t, in_tail)
        sandwich(P, Y, n, c * k, k / 2, squares)
        scatter(P, work[1], first + t)
    add_logdet(daily, logdet, k, n)
    return daily
