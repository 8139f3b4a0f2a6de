"""Recursion, density and adjoint in sequence: the log-likelihood and its gradient."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from bayescbf.backend.kernels.jit import kernel
from bayescbf.backend.kernels.lanes import LANES
from bayescbf.backend.kernels.packing import blank, pack
from bayescbf.backend.kernels.recursion import backward, forward
from bayescbf.support.threads import kernel_threads

_WORK_FOR_A_THREAD = 8e6  # Days times n³: about a millisecond, several times a thread's start-up.

type ValueAndGradients = tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def weigh(daily: np.ndarray, gradients: np.ndarray, first: int, weights: np.ndarray) -> None:
    """Scale each day's log density and gradients by its weight, in place."""
    for t in range(len(weights)):
        if weights[t] != 1.0:
            for row in range(len(daily)):
                daily[row, t] = daily[row, t] * weights[t] if weights[t] else 0.0
            for strip in range(len(gradients)):
                for lane in range(LANES):
                    gradients[strip, first + t, lane] *= weights[t]


@kernel
def add_up(daily: np.ndarray, days: int) -> np.ndarray:
    """Sum each row over the days."""
    totals = np.empty(len(daily))
    for row in range(len(daily)):
        total = 0.0
        for t in range(days):
            total += daily[row, t]
        totals[row] = total
    return totals


def pack_with_filler(stack: np.ndarray) -> np.ndarray:
    """Pack matrices, and identities to fill the last block of eight days."""
    filler = np.broadcast_to(np.eye(stack.shape[-1]), (LANES, *stack.shape[1:]))
    return pack(np.concatenate([stack, filler]))


def log_density(
    law: ModuleType, Y: np.ndarray, Sigma: np.ndarray, nu: np.ndarray, order: np.ndarray
) -> np.ndarray:
    """Find the log density of each matrix in a stack, given a stack of means."""
    days = pack_with_filler(Y)
    means = pack_with_filler(Sigma)
    logdet = np.linalg.slogdet(Y).logabsdet
    daily = law.density(np.array([means, means]), 0, days, np.int32(0), logdet, nu, order)
    return daily[0, : len(Y)]


def compose(law: ModuleType | SimpleNamespace) -> Callable[..., ValueAndGradients]:
    """Make the log-likelihood of one density module, as a function that Python or Numba can run.

    It takes Ω, A, B, ν and the fields of a `Series`, all C-contiguous, and returns the value, its
    gradients in the first four, and each day's term. Where the value is -inf, the gradients are
    zero. The module of a recursion that is not linear has such a function of its own.
    """
    if hasattr(law, "log_likelihood"):
        return law.log_likelihood

    def log_likelihood(
        Omega: np.ndarray,
        A: np.ndarray,
        B: np.ndarray,
        nu: np.ndarray,
        drivers: np.ndarray,
        offsets: np.ndarray,
        lags: np.ndarray,
        initial: np.ndarray,
        order: np.ndarray,
        logdet: np.ndarray,
        weights: np.ndarray,
    ) -> ValueAndGradients:
        first = initial.shape[1]
        days = len(logdet)
        work = forward(Omega, A, B, drivers, offsets, lags, initial, days)
        daily = law.density(work, first, drivers, offsets[-1], logdet, nu, order)
        weigh(daily, work[1], first, weights[:days])
        totals = add_up(daily, days)
        usable = days if totals[0] > -np.inf else 0
        in_Omega, in_A, in_B = backward(work, A, B, drivers, offsets, lags, first, usable)
        return totals[0], in_Omega, in_A, in_B, totals[1:], daily[0, :days].copy()

    log_likelihood.__qualname__ = f"{law.__name__}_likelihood"
    return log_likelihood


def compose_density(
    law: ModuleType,
) -> Callable[..., tuple[float, np.ndarray, np.ndarray, np.ndarray]]:
    """Make the log-likelihood of given means, like `compose`: value, gradients, and daily terms.

    It takes the means (day, n, n), ν, the days from `pack_with_filler`, and the last three fields
    of a `Series`.
    """

    def log_likelihood(
        Sigma: np.ndarray,
        nu: np.ndarray,
        packed: np.ndarray,
        order: np.ndarray,
        logdet: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        days = len(logdet)
        n = len(order)
        in_Sigma = np.zeros(Sigma.shape)
        work = blank(2 * packed.size).reshape((2, len(packed), packed.shape[1], LANES))
        for i in range(n):
            for j in range(i + 1):
                strip, lane = divmod(i * (i + 1) // 2 + j, LANES)
                for t in range(days + LANES):
                    work[0, strip, t, lane] = (
                        (Sigma[t, i, j] + Sigma[t, j, i]) / 2 if t < days else i == j
                    )
        daily = law.density(work, 0, packed, np.int32(0), logdet, nu, order)
        weigh(daily, work[1], 0, weights)
        totals = add_up(daily, days)
        for i in range(n if totals[0] > -np.inf else 0):
            for j in range(i + 1):
                strip, lane = divmod(i * (i + 1) // 2 + j, LANES)
                for t in range(days):
                    in_Sigma[t, i, j] = in_Sigma[t, j, i] = work[1, strip, t, lane]
        return totals[0], in_Sigma, totals[1:], daily[0, :days].copy()

    log_likelihood.__qualname__ = f"{law.__name__}_density"
    return log_likelihood


composed = cache(compose)


@cache
def fused(
    law: ModuleType, given_means: bool = False
) -> Callable[..., tuple[float | np.ndarray, ...]]:
    """Compile `compose` or `compose_density` as one call, which gives up the GIL just once."""
    function = compose_density(law) if given_means else compose(law)
    return function if hasattr(function, "compile") else kernel(function)


def _density_in_threads(law: ModuleType, threads: int, *arguments: Any) -> np.ndarray:
    work, first, drivers, start, logdet, nu, order = arguments
    size = LANES * -(-len(logdet) // (LANES * threads))

    def part(t: int) -> np.ndarray:
        block_logdet = logdet[t : t + size]
        return law.density(work, first + t, drivers, np.int32(start + t), block_logdet, nu, order)[
            :, : len(block_logdet)
        ]

    with ThreadPoolExecutor(threads - 1) as pool:
        later = pool.map(part, range(size, len(logdet), size))
        return np.concatenate([part(0), *later], axis=1)


def evaluate(law: ModuleType, *arguments: np.ndarray) -> ValueAndGradients:
    """Run `compose(law)` from Python, sharing a large density's days among any idle cores.

    The days are summed in the same order, so the threads do not change the result.
    """
    Omega, *_, logdet, _ = arguments  # The prior alone has no logdet, but keeps its weights.
    wanted = int(len(logdet) * len(Omega) ** 3 / _WORK_FOR_A_THREAD)
    threads = wanted and min(kernel_threads(), wanted)
    if threads < 2 or not hasattr(law, "density"):
        return composed(law)(*arguments)
    shared = SimpleNamespace(__name__="", density=partial(_density_in_threads, law, threads))
    return compose(shared)(*arguments)
