"""The log-likelihood of Σₜ₊₁ = Ω + A ∘ Yₜ + B ∘ Σₜ, for any symmetric Ω, A and B."""

from collections.abc import Callable
from functools import cache
from types import ModuleType

import numpy as np

from bayescbf.backend.kernels.diagonal import advance, retreat
from bayescbf.backend.kernels.jit import helper, kernel
from bayescbf.backend.kernels.lanes import LANES, load, store
from bayescbf.backend.kernels.likelihood import add_up, weigh
from bayescbf.backend.kernels.packing import aligned, strips

FIRST, OMEGA, ON_Y, ON_SIGMA = range(4)  # The order of the coefficients, which start with Σ₁.

type Result = tuple[float, np.ndarray, np.ndarray, np.ndarray]


@helper
def _packed(matrices: np.ndarray) -> np.ndarray:
    count, n, _ = matrices.shape
    packed = np.zeros((count, 1, strips(n) * LANES))
    for k in range(count):
        for i in range(n):
            for j in range(i + 1):
                packed[k, 0, i * (i + 1) // 2 + j] = (matrices[k, i, j] + matrices[k, j, i]) / 2
    return packed


@helper
def _unpacked(packed: np.ndarray, n: int) -> np.ndarray:
    matrices = np.empty((len(packed), n, n))
    for k in range(len(packed)):
        for i in range(n):
            for j in range(i + 1):
                matrices[k, i, j] = matrices[k, j, i] = packed[k, i * (i + 1) // 2 + j]
    return matrices


@cache
def log_likelihood_of(law: ModuleType) -> Callable[..., Result]:
    """Compile it for one density module. It takes and gives what `compose_density` does.

    But in place of the means it has the four coefficients, by (coefficient, asset, asset).
    """

    def log_likelihood(
        coefficients: np.ndarray,
        nu: np.ndarray,
        Y: np.ndarray,
        order: np.ndarray,
        logdet: np.ndarray,
        weights: np.ndarray,
    ) -> Result:
        days = len(logdet)
        count, rows, _ = Y.shape
        packed = _packed(coefficients)
        work = aligned(2 * Y.size).reshape((2, count, rows, LANES))
        sigma = work[0]
        offsets = np.zeros(1, np.int32)
        lags = np.ones(1, np.int32)
        for strip in range(count):
            start = strip * rows * LANES
            first = load(packed[FIRST], strip * LANES)
            store(sigma, start, first)
            recursion = packed[OMEGA], packed[ON_Y], packed[ON_SIGMA], Y, offsets, lags
            advance(sigma, strip, 1, days - 1, *recursion)
            for row in range(days, days + LANES):  # The last block must be of valid matrices.
                store(sigma, start + row * LANES, first)
        daily = law.density(work, 0, Y, np.int32(0), logdet, nu, order)
        weigh(daily, work[1], 0, weights[:days])
        totals = add_up(daily, days)
        gradients = np.zeros((4, count * LANES))
        for strip in range(count if days and totals[0] > -np.inf else 0):
            at = strip * LANES
            sums = retreat(work, strip, 1, days - 1, packed[ON_SIGMA], Y, 0, lags)
            in_first = load(work[1], rows * at)
            if days > 1:
                in_first += load(packed[ON_SIGMA], at) * load(work[1], rows * at + LANES)
            store(gradients[FIRST], at, in_first)
            store(gradients[OMEGA], at, sums[0])
            store(gradients[ON_Y], at, sums[1])
            store(gradients[ON_SIGMA], at, sums[2])
        return totals[0], _unpacked(gradients, len(order)), totals[1:], daily[0, :days].copy()

    log_likelihood.__qualname__ = f"{law.__name__}_entrywise"
    return kernel(log_likelihood)
