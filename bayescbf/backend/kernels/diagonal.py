"""Building blocks of the recursion when coefficients are diagonal.

X ↦ AXA′ is then the entrywise product of X with aa′, so every strip runs on its own.
Full coefficients mix the strips; see `dense`.
"""

import numpy as np

from bayescbf.backend.kernels.jit import borrower, helper
from bayescbf.backend.kernels.lanes import LANES, Lanes, load, splat, store
from bayescbf.backend.kernels.packing import strips


@helper
def weights(coefficients: np.ndarray) -> np.ndarray:
    """Pack aa′ for each term."""
    terms, n = coefficients.shape
    packed = np.zeros((terms, strips(n) * LANES))
    for term in range(terms):
        for i in range(n):
            for j in range(i + 1):
                packed[term, i * (i + 1) // 2 + j] = coefficients[term, i] * coefficients[term, j]
    return packed


@helper
def pull_back(coefficients: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Turn the gradient in the packed weights into the gradient in the coefficients."""
    terms, n = coefficients.shape
    result = np.zeros((terms, n))
    for term in range(terms):
        for i in range(n):
            for j in range(n):
                high = max(i, j)
                low = min(i, j)
                result[term, i] += (
                    2.0 * gradient[term, high * (high + 1) // 2 + low] * coefficients[term, j]
                )
    return result


@borrower
def _nearest(weight: np.ndarray, strip: int) -> Lanes:
    """Load the first term's weights, which stay in a register."""
    return load(weight, strip * LANES) if len(weight) else splat(0.0)


@borrower
def _farther(
    value: Lanes,
    weight: np.ndarray,
    strip: int,
    series: np.ndarray,
    at: int,
    shifts: np.ndarray,
    stride: int,
) -> Lanes:
    """Add the terms after the first, each from its own row of a series."""
    for term in range(1, len(weight)):
        w = load(weight, term * weight.shape[1] + strip * LANES)
        value += w * load(series, at + shifts[term] * stride)
    return value


@borrower
def advance(
    sigma: np.ndarray,
    strip: int,
    first: int,
    days: int,
    constant: np.ndarray,
    on_A: np.ndarray,
    on_B: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
) -> None:
    """Run one strip through the days. The first term of B is always lag 1."""
    at = (strip * sigma.shape[1] + first) * LANES
    source = strip * drivers.shape[1] * LANES
    base = load(constant, strip * LANES)
    a = _nearest(on_A, strip)
    b = _nearest(on_B, strip)
    previous = load(sigma, at - LANES) if len(lags) else base
    ahead = offsets[0] * LANES
    for _ in range(days):
        value = base + a * load(drivers, source + ahead)
        value = _farther(value, on_A, strip, drivers, source, offsets, LANES)
        previous = _farther(value, on_B, strip, sigma, at, lags, -LANES) + b * previous
        store(sigma, at, previous)
        at = at + LANES
        source = source + LANES


@borrower
def retreat(
    work: np.ndarray,
    strip: int,
    first: int,
    days: int,
    on_B: np.ndarray,
    drivers: np.ndarray,
    offset: int,
    lags: np.ndarray,
) -> Lanes:
    """Turn one strip's daily gradients into its adjoint, from the last day to the first.

    On the way it sums the gradients in the constant and in the first terms of A and of B.
    """
    half = work.size // 2
    back = LANES if len(lags) else 0
    at = (strip * work.shape[2] + first + days) * LANES
    source = (strip * drivers.shape[1] + offset + days) * LANES
    b = _nearest(on_B, strip)
    adjoint = total = in_A = in_B = splat(0.0)
    for _ in range(days):
        at = at - LANES
        source = source - LANES
        value = _farther(load(work, half + at), on_B, strip, work, half + at, lags, LANES)
        adjoint = value + b * adjoint
        store(work, half + at, adjoint)
        total += adjoint
        in_A += adjoint * load(drivers, source)
        in_B += adjoint * load(work, at - back)
    return total, in_A, in_B


@borrower
def correlate(
    gradient: np.ndarray,
    term: int,
    adjoint: np.ndarray,
    strip: int,
    first: int,
    days: int,
    source: np.ndarray,
    offset: int,
) -> None:
    """Find the gradient in one term's weights, from the adjoint and the series it acts on."""
    left = (strip * adjoint.shape[1] + first) * LANES
    right = (strip * source.shape[1] + offset) * LANES
    even = odd = splat(0.0)  # Two sums hide the latency of one.
    for t in range(0, days * LANES, 2 * LANES):
        even += load(adjoint, left + t) * load(source, right + t)
        odd += load(adjoint, left + t + LANES) * load(source, right + t + LANES)
    store(gradient, term * gradient.shape[1] + strip * LANES, even + odd)
