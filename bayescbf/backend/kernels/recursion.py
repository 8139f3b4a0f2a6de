"""The linear recursion for Σ, its adjoint, and its run past the data.

Coefficients of shape (term, n) are diagonals; those of shape (term, n, n) are full. Numba
compiles only the branch that the shape selects.
"""

import math

import numpy as np

from bayescbf.backend.kernels import dense, diagonal
from bayescbf.backend.kernels.jit import helper, kernel
from bayescbf.backend.kernels.lanes import LANES, load, splat, store
from bayescbf.backend.kernels.packing import aligned, strips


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
    n = len(Omega)
    first = initial.shape[1]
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
        on_A = diagonal.weights(A)
        on_B = diagonal.weights(B)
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
    sigma = work[0]
    adjoint = work[1]
    count, rows, _ = adjoint.shape
    n = A.shape[1]
    last = first + days - 1
    for strip in range(count):
        for row in range(first + days, rows):
            store(adjoint, (strip * rows + row) * LANES, splat(0.0))

    total = np.empty(count * LANES)
    if A.ndim == 2:
        on_B = diagonal.weights(B)
        in_A = np.empty((len(A), count * LANES))
        in_B = np.empty((len(B), count * LANES))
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
        gradient_A = diagonal.pull_back(A, in_A)
        gradient_B = diagonal.pull_back(B, in_B)
    else:
        if len(lags):
            dense.feed_back(adjoint, last, days, -1, dense.adjoint_weights(B), lags)
        for strip in range(count):
            _add_up(total, adjoint, strip, first, days)
        shape = (count * LANES, count * LANES)
        in_A = np.empty((len(A), *shape))
        in_B = np.empty((len(B), *shape))
        for term in range(len(A)):
            dense.correlate(in_A, term, adjoint, first, days, drivers, offsets[term])
        for term in range(len(B)):
            dense.correlate(in_B, term, adjoint, first, days, sigma, first - lags[term])
        gradient_A = dense.pull_back(A, in_A)
        gradient_B = dense.pull_back(B, in_B)

    gradient_Omega = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            gradient_Omega[i, j] = gradient_Omega[j, i] = total[i * (i + 1) // 2 + j]
    return gradient_Omega, gradient_A, gradient_B


@helper
def _add_term(total: np.ndarray, coefficient: np.ndarray, X: np.ndarray, AX: np.ndarray) -> None:
    """Add A X A′ to the total; `AX` is scratch space."""
    n = len(X)
    if coefficient.ndim == 1:
        for i in range(n):
            for j in range(n):
                total[i, j] += coefficient[i] * coefficient[j] * X[i, j]
    else:
        for i in range(n):
            for j in range(n):
                AX[i, j] = _dot(coefficient, i, X, j, n)
        for i in range(n):
            for j in range(i + 1):
                total[i, j] = total[j, i] = total[i, j] + _dot(AX, i, coefficient, j, n)


@helper
def _average(mean: np.ndarray, Y: np.ndarray, start: int, stop: int) -> None:
    flat = mean.reshape(mean.size)
    days = Y.reshape((len(Y), mean.size))
    for e in range(len(flat)):
        flat[e] = 0.0
    for t in range(stop - 1, start - 1, -1):
        for e in range(len(flat)):
            flat[e] += days[t, e] * (1.0 / (stop - start))


@helper
def _dot(left: np.ndarray, i: int, right: np.ndarray, j: int, length: int) -> float:
    total = 0.0
    for k in range(length):
        total += left[i, k] * right[j, k]
    return total


@helper
def _shock(
    Y: np.ndarray, Sigma: np.ndarray, root: np.ndarray, at: np.ndarray, L: np.ndarray, M: np.ndarray
) -> None:
    """Set Y to L Δ L′, with LL′ = Σ and Δ = root′ root, the assets taken in the order `at`.

    `L` and `M` are scratch space.
    """
    n = len(Y)
    for i in range(n):
        for j in range(i):
            L[i, j] = (Sigma[at[i], at[j]] - _dot(L, i, L, j, j)) / L[j, j]
        L[i, i] = math.sqrt(Sigma[at[i], at[i]] - _dot(L, i, L, i, i))
        for j in range(n):
            M[i, j] = _dot(L, i, root, j, i + 1)
        for j in range(i + 1):
            Y[at[i], at[j]] = Y[at[j], at[i]] = _dot(M, i, M, j, n)


@helper
def _bound(
    K: np.ndarray, Y: np.ndarray, Sigma: np.ndarray, bound: np.ndarray, L: np.ndarray, W: np.ndarray
) -> None:
    """Set K to γ Σ(Σ + cY)⁻¹Y, which is γ/c (Σ - WW′) for W = ΣL⁻ᵀ and LL′ = Σ + cY."""
    n = len(Y)
    c = bound[0]
    gamma = bound[1]
    for i in range(n):
        for j in range(i):
            L[i, j] = (Sigma[i, j] + c * Y[i, j] - _dot(L, i, L, j, j)) * L[j, j]
        L[i, i] = 1 / math.sqrt(Sigma[i, i] + c * Y[i, i] - _dot(L, i, L, i, i))
        for j in range(n):
            W[j, i] = (Sigma[i, j] - _dot(L, i, W, j, i)) * L[i, i]
    for i in range(n):
        for j in range(i + 1):
            K[i, j] = K[j, i] = gamma / c * (Sigma[i, j] - _dot(W, i, W, j, n))


@kernel
def extend(
    Omega: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    windows: np.ndarray,
    lags: np.ndarray,
    paths_Y: np.ndarray,
    paths_Sigma: np.ndarray,
    roots: np.ndarray,
    order: np.ndarray,
    steps: int,
    bound: np.ndarray,
    fallen: np.ndarray,
    falls: np.ndarray,
) -> None:
    """Fill the last `steps` days of each path's Y and Σ, which must be zero, from the days before.

    `roots` holds a square root of each step's innovation. Where it has no steps, Y is set to Σ,
    which gives the conditional mean because the recursion is linear. If there is a `bound`, a
    simulated day drives it through the score-driven K. A term of A beyond the windows' weighs
    `fallen` at first, and then Y ∘ dd′ for the d in `falls`, by (path, step).
    """
    n = len(Omega)
    first = np.empty((n, n))
    second = np.empty((n, n))
    K = np.empty((n, n))
    for path in range(len(paths_Y)):
        Y = paths_Y[path]
        Sigma = paths_Sigma[path]
        for step in range(steps):
            t = len(Y) - steps + step
            s = len(Sigma) - steps + step
            for term in range(len(A)):
                if term == len(windows):
                    for i in range(n):
                        for j in range(n):
                            first[i, j] = (
                                Y[t - 1, i, j] * falls[path, step - 1, i] * falls[path, step - 1, j]
                                if step
                                else fallen[i, j]
                            )
                elif not (step and len(bound)):
                    _average(first, Y, t - windows[term, 1], t - windows[term, 0] + 1)
                _add_term(Sigma[s], A[term], K if step and len(bound) else first, second)
            for term in range(len(B)):
                _add_term(Sigma[s], B[term], Sigma[s - lags[term]], second)
            for i in range(n):
                for j in range(n):
                    Y[t, i, j] = Sigma[s, i, j] = Sigma[s, i, j] + Omega[i, j]
            if roots.shape[1]:
                _shock(Y[t], Sigma[s], roots[path, step], order, first, second)
                if len(bound):
                    _bound(K, Y[t], Sigma[s], bound, first, second)
