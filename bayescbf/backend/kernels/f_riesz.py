"""The F-Riesz log density and its gradients, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import TILE, impossible, log_multigamma, row_start, unfold
from bayescbf.backend.kernels.jit import kernel
from bayescbf.backend.kernels.lanes import LANES, load, splat, store
from bayescbf.backend.kernels.packing import blank
from bayescbf.backend.kernels.triangular import (
    factor,
    invert,
    read,
    weighted_gram,
    whiten,
    write_gradient,
)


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
    n = len(order)
    days = len(logdet)
    k = np.empty(n)
    tail = np.empty(n)
    m = np.empty(n)
    in_k = np.empty(n)
    in_tail = np.empty(n)
    constant = -n * (n - 1) / 4 * math.log(math.pi)
    earlier = 0.0
    for i in range(n):
        k[i] = nu[order[i]]
        tail[i] = nu[n + order[i]]
        later = n - 1 - i
        if not (i < k[i] < math.inf and later + 2 < tail[i] < math.inf):
            return impossible(2 * n + 1, days)
        m[i] = (k[i] + earlier) / (tail[i] - later - 2)
        earlier += m[i]
        gamma, digamma = log_multigamma((k[i] + tail[i] - later) / 2, 1)
        gamma1, digamma1 = log_multigamma((k[i] - i) / 2, 1)
        gamma2, digamma2 = log_multigamma((tail[i] - later) / 2, 1)
        constant += gamma - gamma1 - gamma2 - tail[i] / 2 * math.log(m[i])
        in_k[i] = digamma - digamma1
        in_tail[i] = digamma - digamma2 - math.log(m[i])

    side = n + n % 2
    size = work.shape[1] * TILE
    area = side * side * LANES
    row = n * LANES
    width = days + LANES
    space = blank(3 * area + 6 * row + size + max(area, size))
    P = space
    U = space[area:]
    V = space[2 * area :]
    D = space[3 * area :]
    E = space[3 * area + 2 * row :]
    F = space[3 * area + 4 * row :]
    block = space[3 * area + 6 * row :]
    scratch = space[3 * area + 6 * row + size :]
    daily = np.empty((2 * n + 1, width))
    over_m = np.empty(n)
    for i in range(n):
        over_m[i] = 1.0 / m[i]
    for t in range(0, days, LANES):
        read(drivers, start + t, order, scratch, block)
        unfold(block, n, P, side)
        factor(block, n, scratch, E)
        read(work[0], first + t, order, scratch, block)
        if not factor(block, n, scratch, D):
            return impossible(2 * n + 1, days)
        invert(block, D, n, scratch, U)
        whiten(U, P, n, scratch)
        for i in range(n):
            at = i * LANES
            offset = side * i * LANES
            store(E, at, over_m[i] / load(D, at))  # Of Y's pivots, only the logarithms are needed.
            for j in range(0, at, LANES):
                store(block, row_start(i) + j, load(P, offset + j))
            store(block, row_start(i) + at, load(P, offset + at) + load(E, at))
        if not factor(block, n, scratch, F):
            return impossible(2 * n + 1, days)
        invert(block, F, n, scratch, V)
        for i in range(n):
            store(F, i * LANES, load(F, i * LANES) * ((k[i] + tail[i]) / 2))
        weighted_gram(V, F, n, scratch, P)  # The gradient of the last determinant in P.

        value = splat(constant)
        through_later = splat(0.0)
        for i in range(n - 1, -1, -1):
            at = i * LANES
            offset = side * i * LANES
            log_D = load(D, row + at)
            log_E = load(E, row + at)
            log_F = load(F, row + at)
            value += ((k[i] - n - 1) * log_E + tail[i] * log_D - (k[i] + tail[i]) * log_F) * 0.5
            in_m = (load(P, offset + at) * load(E, at) - tail[i] / 2) * over_m[i]
            pull = (in_m + through_later) * (1.0 / (tail[i] - n + i - 1))
            through_later += pull
            store(daily, (1 + order[i]) * width + t, (in_k[i] + log_E - log_F) * 0.5 + pull)
            gradient = (in_tail[i] + log_D - log_F) * 0.5 - pull * m[i]
            store(daily, (1 + n + order[i]) * width + t, gradient)
            for j in range(i + 1):
                store(P, offset + j * LANES, load(P, offset + j * LANES) * -over_m[j])
            store(P, offset + at, load(P, offset + at) + tail[i] / 2 * load(D, at))
        store(daily, t, value)
        write_gradient(U, P, order, scratch, block, work[1], first + t)
    return daily
