"""The t-Riesz log density and its gradients, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import TILE, impossible, log, log_multigamma, unfold
from bayescbf.backend.kernels.jit import kernel
from bayescbf.backend.kernels.lanes import LANES, load, splat, store
from bayescbf.backend.kernels.packing import blank
from bayescbf.backend.kernels.triangular import factor, invert, read, whiten, write_gradient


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
    n = len(order)
    days = len(logdet)
    k = np.empty(n)
    in_k = np.empty(n)
    tail = nu[n]
    s = 0.0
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

    side = n + n % 2
    size = work.shape[1] * TILE
    area = side * side * LANES
    row = n * LANES
    width = days + LANES
    space = blank(2 * area + 4 * row + size + max(area, size))
    W = space
    U = space[area:]
    D = space[2 * area :]
    E = space[2 * area + 2 * row :]
    block = space[2 * area + 4 * row :]
    scratch = space[2 * area + 4 * row + size :]
    daily = np.empty((n + 2, width))
    for t in range(0, days, LANES):
        read(drivers, start + t, order, scratch, block)
        unfold(block, n, W, side)
        factor(block, n, scratch, E)
        read(work[0], first + t, order, scratch, block)
        if not factor(block, n, scratch, D):
            return impossible(n + 2, days)
        invert(block, D, n, scratch, U)
        whiten(U, W, n, scratch)

        q = splat(0.0)
        value = splat(constant)
        for i in range(n):
            q += k[i] * load(W, (side * i + i) * LANES) * load(D, i * LANES)
        spread = log(1.0 + q / (tail - 2), splat(0.0))
        c = both / (tail - 2 + q)
        for i in range(n):
            at = i * LANES
            offset = side * i * LANES
            inverse = load(D, at)
            log_D = load(D, row + at)
            log_E = load(E, row + at)
            value += (k[i] - n - 1) / 2 * log_E - k[i] / 2 * log_D
            gradient = (in_k[i] + digamma + log_E - log_D - spread) * 0.5
            store(daily, (1 + order[i]) * width + t, gradient - c * inverse * load(W, offset + at))
            weight = c * k[i] * inverse
            for j in range(0, at + LANES, LANES):
                store(W, offset + j, load(W, offset + j) * load(D, j) * weight)
            store(W, offset + at, load(W, offset + at) - k[i] / 2 * inverse)
        store(daily, t, value - both * spread)
        in_tail = (digamma - digamma2 - spread) * 0.5 + (c * q - s / 2) / (tail - 2)
        store(daily, (n + 1) * width + t, in_tail)
        write_gradient(U, W, order, scratch, block, work[1], first + t)
    return daily
