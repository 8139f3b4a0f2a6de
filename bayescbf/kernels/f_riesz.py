"""The F-Riesz log density and its slopes, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.kernels.blocks import TILE
from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES, load, splat, store
from bayescbf.kernels.packing import aligned
from bayescbf.kernels.special import impossible, log_multigamma
from bayescbf.kernels.triangular import factor, invert, read, weighted_gram, whiten, write_slope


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
    """Evaluate the F-Riesz density whose mean is Σ = LDL′, from P = D/m + L⁻¹YL⁻ᵀ."""
    n, days = len(order), len(logdet)
    k, tail, m, in_k, in_tail = np.empty(n), np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    constant, earlier = -n * (n - 1) / 4 * math.log(math.pi), 0.0
    for i in range(n):
        k[i], tail[i], later = nu[order[i]], nu[n + order[i]], n - 1 - i
        if not (i < k[i] < math.inf and later + 2 < tail[i] < math.inf):
            return impossible(2 * n + 1, days)
        m[i] = (k[i] + earlier) / (tail[i] - later - 2)
        earlier += m[i]
        gamma, digamma = log_multigamma((k[i] + tail[i] - later) / 2, 1)
        gamma1, digamma1 = log_multigamma((k[i] - i) / 2, 1)
        gamma2, digamma2 = log_multigamma((tail[i] - later) / 2, 1)
        constant += gamma - gamma1 - gamma2 - tail[i] / 2 * math.log(m[i])
        in_k[i], in_tail[i] = digamma - digamma1, digamma - digamma2 - math.log(m[i])

    area, row, width = n * n * LANES, n * LANES, days + LANES
    space = aligned(4 * area + 10 * row + work.shape[1] * TILE)
    P, Y, L, U = space, space[area:], space[2 * area :], space[3 * area :]
    D, E, F = space[4 * area :], space[4 * area + 3 * row :], space[4 * area + 6 * row :]
    scratch, packed = space[4 * area + 9 * row :], space[4 * area + 10 * row :]
    daily = np.empty((2 * n + 1, width))
    for t in range(0, days, LANES):
        read(drivers, start + t, order, packed, Y)
        factor(Y, n, L, E)
        read(work[0], first + t, order, packed, P)
        if not factor(P, n, L, D):
            return impossible(2 * n + 1, days)
        invert(L, n, U)
        whiten(U, Y, n, scratch, P)
        for i in range(n):
            at = (n * i + i) * LANES
            store(P, at, load(P, at) + load(D, i * LANES) * (1.0 / m[i]))
        if not factor(P, n, L, F):
            return impossible(2 * n + 1, days)
        invert(L, n, Y)
        for i in range(n):
            store(F, i * LANES, load(F, row + i * LANES) * ((k[i] + tail[i]) / 2))
        weighted_gram(Y, F, n, scratch, P)  # The slope of the last determinant in P.

        value, through_later = splat(constant), splat(0.0)
        for i in range(n - 1, -1, -1):
            at = i * LANES
            log_D, log_E = load(D, 2 * row + at), load(E, 2 * row + at)
            log_F = load(F, 2 * row + at)
            value += ((k[i] - n - 1) * log_E + tail[i] * log_D - (k[i] + tail[i]) * log_F) * 0.5
            in_m = (load(P, n * at + at) * load(D, at) * (1.0 / m[i]) - tail[i] / 2) * (1.0 / m[i])
            pull = (in_m + through_later) * (1.0 / (tail[i] - n + i - 1))
            through_later += pull
            store(daily, (1 + order[i]) * width + t, (in_k[i] + log_E - log_F) * 0.5 + pull)
            slope = (in_tail[i] + log_D - log_F) * 0.5 - pull * m[i]
            store(daily, (1 + n + order[i]) * width + t, slope)
            for j in range(i + 1):
                store(P, n * at + j * LANES, load(P, n * at + j * LANES) * (-1.0 / m[j]))
            store(P, n * at + at, load(P, n * at + at) + tail[i] / 2 * load(D, row + at))
        store(daily, t, value)
        write_slope(U, P, order, scratch, packed, work[1], first + t)
    return daily
