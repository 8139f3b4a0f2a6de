"""The Wishart log density and its gradients, for eight days at a time; see `special`."""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import (
    TILE,
    add_logdet,
    entry,
    gather,
    gather_ahead,
    impossible,
    invert,
    log,
    log_multigamma,
    multiply,
    scatter,
    trace_of_product,
    unfold,
)
from bayescbf.backend.kernels.jit import borrower, helper, kernel
from bayescbf.backend.kernels.lanes import LANES, Lanes, load, splat, store
from bayescbf.backend.kernels.packing import blank


@helper
def blank_space(size: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Make two packed blocks, the panel of `invert`, and the three squares of `sandwich`."""
    side = n + n % 2
    panel = 2 * n * LANES
    space = blank(2 * size + panel + 3 * side * side * LANES)
    return space[:size], space[size:], space[2 * size :], space[2 * size + panel :]


@borrower
def read_inverse(
    sigma_and_gradient: np.ndarray, day: int, n: int, panel: np.ndarray, P: np.ndarray
) -> tuple[bool, Lanes]:
    """Set P to Σ⁻¹ of eight days. Tell whether all were definite, and give log|Σ|."""
    gather(sigma_and_gradient[: len(sigma_and_gradient) // 2], day, P)
    definite, mantissa, power = invert(P, n, panel, sigma_and_gradient, day + LANES)
    return definite, log(mantissa, power)


@borrower
def sandwich(
    P: np.ndarray, Y: np.ndarray, n: int, weight: Lanes, half: float, squares: np.ndarray
) -> None:
    """Replace P = Σ⁻¹ by the gradient in Σ, which is weight x PYP - half x P."""
    side = n + n % 2
    area = side * side * LANES
    other = squares[area:]
    product = squares[2 * area :]
    unfold(P, n, squares, side)
    unfold(Y, n, other, side)
    multiply(squares, other, product, side, False)
    multiply(product, squares, other, side, True)
    for i in range(n):
        for j in range(i + 1):
            at = entry(i, j)
            store(P, at, weight * load(other, (i * side + j) * LANES) - half * load(P, at))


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
    """Evaluate the Wishart density whose mean is Σ."""
    half = nu[0] / 2
    days = len(logdet)
    n = len(order)
    if not n - 1 < nu[0] < math.inf:
        return impossible(2, days)
    gamma, digamma = log_multigamma(half, n)
    log_half = n * math.log(half)

    sigma_and_gradient = work.reshape((2 * work.shape[1], work.shape[2], LANES))
    P, Y, panel, squares = blank_space(work.shape[1] * TILE, n)
    width = days + LANES
    daily = np.empty((2, width))
    for t in range(0, days, LANES):
        gather_ahead(drivers, start + t, Y)
        definite, log_Sigma = read_inverse(sigma_and_gradient, first + t, n, panel, P)
        if not definite:
            return impossible(2, days)
        exponent = log_half - log_Sigma - trace_of_product(P, Y, n)
        store(daily, t, half * exponent - gamma)
        store(daily, width + t, (exponent + (n - digamma)) * 0.5)
        sandwich(P, Y, n, splat(half), half, squares)
        scatter(P, work[1], first + t)
    add_logdet(daily, logdet, nu[0], n)
    return daily
