"""Building blocks of the recursion when coefficients are full matrices.

X ↦ AXA′ is held as a matrix on packed triangles: ``weight[term, f, e]`` is the effect of entry f
of X on entry e of the result. Up to a dozen assets that costs less than two n x n products.
Each function here has a namesake in `diagonal`.
"""

import numpy as np

from bayescbf.backend.kernels.jit import helper
from bayescbf.backend.kernels.lanes import LANES, broadcast, load, splat, store
from bayescbf.backend.kernels.packing import strips


@helper
def _locate(series: np.ndarray, entry: int, day: int) -> int:
    return int((entry // LANES * series.shape[1] + day) * LANES + entry % LANES)


@helper
def weights(coefficients: np.ndarray) -> np.ndarray:
    """Write each term's map as a matrix on packed triangles."""
    terms, n, _ = coefficients.shape
    packed = np.zeros((terms, n * (n + 1) // 2, strips(n) * LANES))
    for term in range(terms):
        A = coefficients[term]
        for k in range(n):
            for m in range(k + 1):
                half = 0.5 if k == m else 1.0
                for i in range(n):
                    for j in range(i + 1):
                        effect = half * (A[i, k] * A[j, m] + A[i, m] * A[j, k])
                        packed[term, k * (k + 1) // 2 + m, i * (i + 1) // 2 + j] = effect
    return packed


@helper
def adjoint_weights(coefficients: np.ndarray) -> np.ndarray:
    """Write the adjoint maps, X ↦ A′XA, in the same way."""
    terms, n, _ = coefficients.shape
    transposed = np.empty((terms, n, n))
    for term in range(terms):
        for i in range(n):
            for j in range(n):
                transposed[term, i, j] = coefficients[term, j, i]
    return weights(transposed)


@helper
def pull_back(coefficients: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """Turn the gradient in the packed weights into the gradient in the coefficients."""
    terms, n, _ = coefficients.shape
    result = np.zeros((terms, n, n))
    for term in range(terms):
        for i in range(n):
            for j in range(n):
                e = max(i, j) * (max(i, j) + 1) // 2 + min(i, j)
                for k in range(n):
                    for m in range(n):
                        f = max(k, m) * (max(k, m) + 1) // 2 + min(k, m)
                        result[term, i, k] += 2.0 * gradient[term, f, e] * coefficients[term, j, m]
    return result


@helper
def drive(
    sigma: np.ndarray,
    first: int,
    days: int,
    constant: np.ndarray,
    weight: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
) -> None:
    """Set each day of `sigma` to the constant plus the weighted drivers, four days at a time."""
    terms, entries, width = weight.shape
    for t in range(0, days, 4):
        for strip in range(len(sigma)):
            a = b = c = d = load(constant, strip * LANES)
            for term in range(terms):
                for f in range(entries):
                    w = load(weight, (term * entries + f) * width + strip * LANES)
                    at = _locate(drivers, f, offsets[term] + t)
                    a += w * broadcast(drivers, at)
                    b += w * broadcast(drivers, at + LANES)
                    c += w * broadcast(drivers, at + 2 * LANES)
                    d += w * broadcast(drivers, at + 3 * LANES)
            out = (strip * sigma.shape[1] + first + t) * LANES
            store(sigma, out, a)
            store(sigma, out + LANES, b)
            store(sigma, out + 2 * LANES, c)
            store(sigma, out + 3 * LANES, d)


@helper
def feed_back(
    series: np.ndarray, first: int, days: int, step: int, weight: np.ndarray, lags: np.ndarray
) -> None:
    """Add its own weighted lags to each day in turn, forwards (step 1) or backwards (-1)."""
    terms, entries, width = weight.shape
    for t in range(first, first + days * step, step):
        for strip in range(len(series)):
            at = (strip * series.shape[1] + t) * LANES
            value = load(series, at)
            other = splat(0.0)
            for term in range(terms):
                day = t - step * lags[term]
                for f in range(entries):
                    w = load(weight, (term * entries + f) * width + strip * LANES)
                    # Two sums take turns, to hide the latency of one.
                    value, other = other, value + w * broadcast(series, _locate(series, f, day))
            store(series, at, value + other)


@helper
def correlate(
    gradient: np.ndarray,
    term: int,
    adjoint: np.ndarray,
    first: int,
    days: int,
    source: np.ndarray,
    offset: int,
) -> None:
    """Find the gradient in one term's weights, from the adjoint and the series it acts on."""
    _, entries, width = gradient.shape
    for strip in range(len(adjoint)):
        left = (strip * adjoint.shape[1] + first) * LANES
        for f in range(0, entries, 4):  # Four entries share each load of the adjoint.
            right = _locate(source, f, offset)
            a = b = c = d = splat(0.0)
            for t in range(0, days * LANES, LANES):
                value = load(adjoint, left + t)
                a += value * broadcast(source, right + t)
                b += value * broadcast(source, right + t + 1)
                c += value * broadcast(source, right + t + 2)
                d += value * broadcast(source, right + t + 3)
            at = (term * entries + f) * width + strip * LANES
            store(gradient, at, a)
            store(gradient, at + width, b)
            store(gradient, at + 2 * width, c)
            store(gradient, at + 3 * width, d)
