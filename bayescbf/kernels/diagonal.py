"""Building blocks of the recursion when coefficients are diagonal.

X ↦ AXA′ is then the entrywise product of X with aa′, so every strip runs on its own.
Each function here has a namesake in `dense`, which takes all strips at once.
"""

import numpy as np

from bayescbf.kernels.jit import helper
from bayescbf.kernels.lanes import LANES, load, splat, store
from bayescbf.kernels.packing import strips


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
def pull_back(coefficients: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Turn the slope in the packed weights into the slope in the coefficients."""
    terms, n = coefficients.shape
    result = np.zeros((terms, n))
    for term in range(terms):
        for i in range(n):
            for j in range(n):
                high, low = max(i, j), min(i, j)
                result[term, i] += (
                    2.0 * slope[term, high * (high + 1) // 2 + low] * coefficients[term, j]
                )
    return result


@helper
def drive(
    sigma: np.ndarray,
    strip: int,
    first: int,
    days: int,
    constant: np.ndarray,
    weight: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Set each day of `sigma` to the constant plus the weighted drivers."""
    out = (strip * sigma.shape[1] + first) * LANES
    base = load(constant, strip * LANES)
    for term in range(len(weight)):
        w = load(weight, term * weight.shape[1] + strip * LANES)
        source = (strip * drivers.shape[1] + offsets[term]) * LANES
        for t in range(0, days * LANES, LANES):
            so_far = load(sigma, out + t) if term else base
            store(sigma, out + t, so_far + w * load(drivers, source + t))


@helper
def feed_back(
    series: np.ndarray,
    strip: int,
    first: int,
    days: int,
    step: int,
    weight: np.ndarray,
    lags: np.ndarray,
) -> None:
    """Add its own weighted lags to each day in turn, forwards (step 1) or backwards (-1)."""
    stride = step * LANES
    at = (strip * series.shape[1] + first) * LANES
    # The first term is always lag 1, which stays in a register.
    nearest, previous = load(weight, strip * LANES), load(series, at - stride)
    for _ in range(days):
        value = load(series, at)
        for term in range(1, len(weight)):
            w = load(weight, term * weight.shape[1] + strip * LANES)
            value += w * load(series, at - lags[term] * stride)
        previous = value + nearest * previous
        store(series, at, previous)
        at += stride


@helper
def correlate(
    slope: np.ndarray,
    term: int,
    adjoint: np.ndarray,
    strip: int,
    first: int,
    days: int,
    source: np.ndarray,
    offset: int,
) -> None:
    """Find the slope in one term's weights, from the adjoint and the series it acts on."""
    left = (strip * adjoint.shape[1] + first) * LANES
    right = (strip * source.shape[1] + offset) * LANES
    even = odd = splat(0.0)  # Two sums hide the latency of one.
    for t in range(0, days * LANES, 2 * LANES):
        even += load(adjoint, left + t) * load(source, right + t)
        odd += load(adjoint, left + t + LANES) * load(source, right + t + LANES)
    store(slope, term * slope.shape[1] + strip * LANES, even + odd)
