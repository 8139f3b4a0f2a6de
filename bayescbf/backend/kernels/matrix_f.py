"""The matrix-F log density and its gradients, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import (
    TILE,
    add_logdet,
    gather,
    impossible,
    invert,
    log,
    log_multigamma,
    scatter,
    trace_of_product,
)
from bayescbf.backend.kernels.jit import kernel
from bayescbf.backend.kernels.lanes import LANES, load, store
from bayescbf.backend.kernels.packing import aligned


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
    """Evaluate the matrix-F density whose mean is Σ."""
    nu1 = nu[0]
    nu2 = nu[1]
    days = len(logdet)
    n = len(order)
    if not (n - 1 < nu1 < math.inf and n + 1 < nu2 < math.inf):
        return impossible(3, days)
    c = (nu2 - n - 1) / nu1
    both = (nu1 + nu2) / 2
    gamma, digamma = log_multigamma(both, n)
    gamma1, digamma1 = log_multigamma(nu1 / 2, n)
    gamma2, digamma2 = log_multigamma(nu2 / 2, n)
    constant = gamma - gamma1 - gamma2
    log_c = n * math.log(c)

    sigma = work[0]
    gradient = work[1]
    size = work.shape[1] * TILE
    sigma_and_gradient = work.reshape((2 * len(sigma), work.shape[2], LANES))
    space = aligned(3 * size + 2 * n * LANES)
    P = space[:size]
    Q = space[size:]
    Y = space[2 * size :]
    panel = space[3 * size :]
    width = days + LANES
    daily = np.empty((3, width))
    for t in range(0, days, LANES):
        gather(sigma, first + t, P)
        gather(drivers, start + t, Y)
        for e in range(0, size, LANES):
            store(Q, e, load(P, e) + load(Y, e) * (1.0 / c))
        P_definite, P_mantissa, P_power = invert(P, n, panel, sigma_and_gradient, first + t + LANES)
        Q_definite, Q_mantissa, Q_power = invert(Q, n, panel, drivers, start + t + LANES)
        if not (P_definite and Q_definite):
            return impossible(3, days)
        log_V = log(P_mantissa, P_power) + log_c
        log_ratio = log(Q_mantissa / P_mantissa, Q_power - P_power)
        in_log_c = trace_of_product(Q, Y, n) * (both / c) - n * nu1 / 2
        store(daily, t, constant - nu1 / 2 * log_V - both * log_ratio)
        store(
            daily, width + t, (digamma - digamma1 - log_V - log_ratio) * 0.5 - in_log_c * (1 / nu1)
        )
        store(
            daily,
            2 * width + t,
            (digamma - digamma2 - log_ratio) * 0.5 + in_log_c * (1 / (c * nu1)),
        )
        for e in range(0, size, LANES):
            store(P, e, nu2 / 2 * load(P, e) - both * load(Q, e))
        scatter(P, gradient, first + t)
    add_logdet(daily, logdet, nu1, n)
    return daily
