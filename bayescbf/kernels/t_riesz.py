"""The t-Riesz log density and its slopes, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.kernels.blocks import TILE, log
from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES, load, splat, store
from bayescbf.kernels.packing import aligned
from bayescbf.kernels.special import impossible, log_multigamma
from bayescbf.kernels.triangular import factor, invert, read, whiten, write_slope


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
    """Evaluate the t-Riesz density whose mean is Σ = LDL′, from W = L⁻¹YL⁻ᵀ."""
    n, days = len(order), len(logdet)
    k, in_k, tail, s = np.empty(n), np.empty(n), nu[n], 0.0
    constant = -n * (n - 1) / 4 * math.log(math.pi)
    for i in range(n):
        k[i] = nu[order[i]]
        if not (i < k[i] < math.inf and 2 < tail < math.inf):
            return impossible(n + 2, days)
        gamma, digamma = log_multigamma((k[i] - i) / 2, 1)
        constant += k[i] / 2 * math.log(k[i] / (tail - 2)) - gamma
        in_k[i] = math.log(k[i] / (tail - 2)) + 1 - digamma
        s += k[i]
    both = (tail + s) / 2
    gamma, digamma = log_multigamma(both, 1)
    gamma2, digamma2 = log_multigamma(tail / 2, 1)
    constant += gamma - gamma2

    area, row, width = n * n * LANES, n * LANES, days + LANES
    space = aligned(4 * area + 7 * row + work.shape[1] * TILE)
    W, Y, L, U = space, space[area:], space[2 * area :], space[3 * area :]
    D, E = space[4 * area :], space[4 * area + 3 * row :]
    scratch, packed = space[4 * area + 6 * row :], space[4 * area + 7 * row :]
    daily = np.empty((n + 2, width))
    for t in range(0, days, LANES):
        read(drivers, start + t, order, packed, Y)
        factor(Y, n, L, E)
        read(work[0], first + t, order, packed, W)
        if not factor(W, n, L, D):
            return impossible(n + 2, days)
        invert(L, n, U)
        whiten(U, Y, n, scratch, W)

        q, value = splat(0.0), splat(constant)
        for i in range(n):
            q += k[i] * load(W, (n * i + i) * LANES) * load(D, row + i * LANES)
        spread, c = log(1.0 + q / (tail - 2), splat(0.0)), both / (tail - 2 + q)
        for i in range(n):
            at = i * LANES
            inverse, log_D, log_E = load(D, row + at), load(D, 2 * row + at), load(E, 2 * row + at)
            value += (k[i] - n - 1) / 2 * log_E - k[i] / 2 * log_D
            slope = (in_k[i] + digamma + log_E - log_D - spread) * 0.5
            store(daily, (1 + order[i]) * width + t, slope - c * inverse * load(W, n * at + at))
            for j in range(0, at + LANES, LANES):
                store(W, n * at + j, load(W, n * at + j) * load(D, row + j) * (c * k[i] * inverse))
            store(W, n * at + at, load(W, n * at + at) - k[i] / 2 * inverse)
        store(daily, t, value - both * spread)
        in_tail = (digamma - digamma2 - spread) * 0.5 + (c * q - s / 2) / (tail - 2)
        store(daily, (n + 1) * width + t, in_tail)
        write_slope(U, W, order, scratch, packed, work[1], first + t)
    return daily
