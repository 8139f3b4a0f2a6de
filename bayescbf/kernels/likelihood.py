"""Recursion, density and adjoint in sequence: the log-likelihood and its gradient."""

from collections.abc import Callable
from types import ModuleType

import numpy as np

from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES
from bayescbf.kernels.packing import pack
from bayescbf.kernels.recursion import backward, forward

type ValueAndSlopes = tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@kernel
def _totals(daily: np.ndarray, days: int) -> np.ndarray:
    totals = np.empty(len(daily))
    for row in range(len(daily)):
        total = 0.0
        for t in range(days):
            total += daily[row, t]
        totals[row] = total
    return totals


def log_density(law: ModuleType, Y: np.ndarray, Sigma: np.ndarray, nu: np.ndarray) -> np.ndarray:
    """Find the log density of each matrix in a stack, given a stack of means."""
    filler = np.broadcast_to(np.eye(Y.shape[-1]), (LANES, *Y.shape[1:]))
    days, means = (pack(np.concatenate([stack, filler])) for stack in (Y, Sigma))
    logdet = np.linalg.slogdet(Y).logabsdet
    daily = law.density(np.array([means, means]), 0, days, np.int32(0), logdet, nu, Y.shape[-1])
    return daily[0, : len(Y)]


def compose(law: ModuleType) -> Callable[..., ValueAndSlopes]:
    """Make the log-likelihood of one density module, as a function that Python or Numba can run.

    It takes Ω, A, B, ν and the fields of a `Series`, all C-contiguous, and returns the value and
    its slopes in the first four. Where the value is -inf, the slopes are zero.
    """

    def log_likelihood(
        Omega: np.ndarray,
        A: np.ndarray,
        B: np.ndarray,
        nu: np.ndarray,
        drivers: np.ndarray,
        offsets: np.ndarray,
        lags: np.ndarray,
        initial: np.ndarray,
        logdet: np.ndarray,
    ) -> ValueAndSlopes:
        first, days = initial.shape[1], len(logdet)
        work = forward(Omega, A, B, drivers, offsets, lags, initial, days)
        daily = law.density(work, first, drivers, offsets[-1], logdet, nu, len(Omega))
        totals = _totals(daily, days)
        usable = days if totals[0] > -np.inf else 0
        in_Omega, in_A, in_B = backward(work, A, B, drivers, offsets, lags, first, usable)
        return totals[0], in_Omega, in_A, in_B, totals[1:]

    log_likelihood.__qualname__ = f"{law.__name__}_likelihood"
    return log_likelihood
