"""The linear recursion for Σ, and its adjoint.

Coefficients of shape (term, n) are diagonals; those of shape (term, n, n) are full. Numba
compiles only the branch that the shape selects.
"""

import numpy as np

from bayescbf.kernels import dense, diagonal
from bayescbf.kernels.jit import helper, kernel
from bayescbf.kernels.lanes import LANES, load, splat, store
from bayescbf.kernels.packing import aligned, strips


@kernel
def forward(
    Omega: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
    initial: np.ndarray,
    days: int,
) -> np.ndarray:
    """Run the recursion.

    Returns
    -------
    ndarray (2, strip, row, 8)
        Σ, whose first day follows the pre-sample rows, and room of the same shape for the gradient
        of the log density in Σ. One allocation is reused by malloc; two would be paged in anew.
    """
    n, first = len(Omega), initial.shape[1]
    rows = 2 * first + days + LANES
    work = aligned(2 * strips(n) * rows * LANES).reshape((2, strips(n), rows, LANES))
    sigma = work[0]
    constant = np.zeros(strips(n) * LANES)
    for i in range(n):
        for j in range(i + 1):
            constant[i * (i + 1) // 2 + j] = Omega[i, j]
    for strip in range(len(sigma)):
        for row in range(first):
            for lane in range(LANES):
                sigma[strip, row, lane] = initial[strip, row, lane]

    if A.ndim == 2:
        on_A, on_B = diagonal.weights(A), diagonal.weights(B)
        for strip in range(len(sigma)):
            diagonal.advance(
                sigma, strip, first, days, constant, on_A, on_B, drivers, offsets, lags
            )
    else:
        dense.drive(sigma, first, days, constant, dense.weights(A), drivers, offsets)
        if len(lags):
            dense.feed_back(sigma, first, days, 1, dense.weights(B), lags)

    # Repeat the last day, so that the density's final block is full of valid matrices.
    for strip in range(len(sigma) if days else 0):
        end = (strip * rows + first + days) * LANES
        for row in range(LANES):
            store(sigma, end + row * LANES, load(sigma, end - LANES))
    return work


@helper
def _add_up(total: np.ndarray, series: np.ndarray, strip: int, first: int, days: int) -> None:
    start = (strip * series.shape[1] + first) * LANES
    even = odd = splat(0.0)
    for at in range(start, start + days * LANES, 2 * LANES):
        even += load(series, at)
        odd += load(series, at + LANES)
    store(total, strip * LANES, even + odd)


@kernel
def backward(
    work: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
    first: int,
    days: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Turn each day's gradient in Σ into those in Ω, A and B, and overwrite it."""
    sigma, adjoint = work[0], work[1]
    count, rows, _ = adjoint.shape
    n, last = A.shape[1], first + days - 1
    for strip in range(count):
        for row in range(first + days, rows):
            store(adjoint, (strip * rows + row) * LANES, splat(0.0))

    total = np.empty(count * LANES)
    if A.ndim == 2:
        on_B = diagonal.weights(B)
        in_A, in_B = np.empty((len(A), count * LANES)), np.empty((len(B), count * LANES))
        for strip in range(count):
            sums = diagonal.retreat(work, strip, first, days, on_B, drivers, offsets[0], lags)
            store(total, strip * LANES, sums[0])
            if len(A):
                store(in_A, strip * LANES, sums[1])
            if len(B):
                store(in_B, strip * LANES, sums[2])
            for term in range(1, len(A)):
                diagonal.correlate(in_A, term, adjoint, strip, first, days, drivers, offsets[term])
            for term in range(1, len(B)):
                lagged = first - lags[term]
                diagonal.correlate(in_B, term, adjoint, strip, first, days, sigma, lagged)
        gradient_A, gradient_B = diagonal.pull_back(A, in_A), diagonal.pull_back(B, in_B)
    else:
        if len(lags):
            dense.feed_back(adjoint, last, days, -1, dense.adjoint_weights(B), lags)
        for strip in range(count):
            _add_up(total, adjoint, strip, first, days)
        shape = (count * LANES, count * LANES)
        in_A, in_B = np.empty((len(A), *shape)), np.empty((len(B), *shape))
        for term in range(len(A)):
            dense.correlate(in_A, term, adjoint, first, days, drivers, offsets[term])
        for term in range(len(B)):
            dense.correlate(in_B, term, adjoint, first, days, sigma, first - lags[term])
        gradient_A, gradient_B = dense.pull_back(A, in_A), dense.pull_back(B, in_B)

    gradient_Omega = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            gradient_Omega[i, j] = gradient_Omega[j, i] = total[i * (i + 1) // 2 + j]
    return gradient_Omega, gradient_A, gradient_B
