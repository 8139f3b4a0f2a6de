"""The recursion run past the data, feeding on its own output."""

import math

import numpy as np

from bayescbf.kernels.jit import helper, kernel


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
    flat, days = mean.reshape(mean.size), Y.reshape((len(Y), mean.size))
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
    n, c, gamma = len(Y), bound[0], bound[1]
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
    first, second = np.empty((n, n)), np.empty((n, n))
    K = np.empty((n, n))
    for path in range(len(paths_Y)):
        Y, Sigma = paths_Y[path], paths_Sigma[path]
        for step in range(steps):
            t, s = len(Y) - steps + step, len(Sigma) - steps + step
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
