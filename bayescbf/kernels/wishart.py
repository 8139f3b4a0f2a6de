"""The Wishart log density and its slopes, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.kernels.blocks import (
    TILE,
    entry,
    gather,
    log,
    multiply,
    scatter,
    sweep,
    trace_of_product,
)
from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES, load, splat, store
from bayescbf.kernels.packing import aligned
from bayescbf.kernels.special import impossible, log_multigamma


@kernel
def density(
    work: np.ndarray,
    first: int,
    drivers: np.ndarray,
    start: int,
    logdet: np.ndarray,
    nu: np.ndarray,
    n: int,
) -> np.ndarray:
    """Evaluate the Wishart density whose mean is Σ."""
    half, days = nu[0] / 2, len(logdet)
    if not n - 1 < nu[0] < math.inf:
        return impossible(2, days)
    gamma, digamma = log_multigamma(half, n)
    log_half = n * math.log(half)

    sigma, slope, size = work[0], work[1], work.shape[1] * TILE
    space = aligned(3 * size + 2 * n * LANES)
    P, G, Y = space[:size], space[size:], space[2 * size :]
    column, product = space[3 * size :], space[3 * size + n * LANES :]
    width = days + LANES
    daily = np.empty((2, width))
    for e in range(0, size, LANES):
        store(G, e, splat(0.0))
    for t in range(0, days, LANES):
        gather(sigma, first + t, P)
        gather(drivers, start + t, Y)
        definite, mantissa, power = sweep(P, n, column)
        if not definite:
            return impossible(2, days)
        exponent = log_half - log(mantissa, power) + trace_of_product(P, Y, n)
        store(daily, t, half * exponent - gamma)
        store(daily, width + t, (exponent + (n - digamma)) * 0.5)
        for i in range(n):  # Row i of the slope, ν/2 (Σ⁻¹YΣ⁻¹ - Σ⁻¹).
            for k in range(n):
                store(column, k * LANES, load(P, entry(i, k)))
            multiply(Y, column, product, n, n)
            store(product, i * LANES, load(product, i * LANES) + 1.0)
            multiply(P, product, column, n, i + 1)
            for j in range(i + 1):
                store(G, entry(i, j), half * load(column, j * LANES))
        scatter(G, slope, first + t)
    for t in range(days):
        daily[0, t] += (half - (n + 1) / 2) * logdet[t]
        daily[1, t] += logdet[t] / 2
    return daily
