"""Sparse regressions of assets on each other, and draws of absent returns given the rest."""

import math

import numpy as np

from bayescbf.backend.kernels.jit import borrower, kernel, lean

MOST_PARENTS = 5
LEAST_UNEXPLAINED = 1e-8  # As a share of a variance. It keeps identical columns definite.
_LEAST_EVIDENCE = 20.0
_TILE = 16


@borrower
def _best_candidate(cross: np.ndarray, variances: np.ndarray, days: np.ndarray, child: int) -> int:
    """Find the earlier asset that explains most of what is left of the child; -1 if none can."""
    best = -1
    best_score = 0.0
    for j in range(child):
        if variances[j] > LEAST_UNEXPLAINED:
            score = min(days[child], days[j]) * cross[j] ** 2 / variances[j]
            if score > best_score:
                best = j
                best_score = score
    return best


@kernel
def select(
    C: np.ndarray,
    order: np.ndarray,
    days: np.ndarray,
    parents: np.ndarray,
    slopes: np.ndarray,
    unexplained: np.ndarray,
) -> None:
    """Regress each asset on some before it, by forward selection from their correlations.

    A parent is taken while -d ln(1 - partial R²) ≥ 20, with d the pair's effective days. All but C
    go by the assets' `order`. The last three are filled in, and start as each asset's own position,
    zero and one.
    """
    n = len(C)
    basis = np.empty((MOST_PARENTS, n))  # Covariances with the parents, made orthonormal.
    cross = np.empty(n)
    variances = np.empty(n)
    for i in range(n):
        for j in range(i):
            cross[j] = C[order[i], order[j]]
            variances[j] = 1.0
        count = 0
        while count < MOST_PARENTS and unexplained[i] > LEAST_UNEXPLAINED:
            parent = _best_candidate(cross, variances, days, i)
            if parent < 0:
                break
            spread = math.sqrt(variances[parent])
            loading = cross[parent] / spread
            left = max(unexplained[i] - loading**2, LEAST_UNEXPLAINED)
            if min(days[i], days[parent]) * math.log(unexplained[i] / left) < _LEAST_EVIDENCE:
                break
            new = basis[count]
            for j in range(i):
                new[j] = C[order[parent], order[j]]
            for k in range(count):
                overlap = basis[k, parent]
                for j in range(i):
                    new[j] -= overlap * basis[k, j]
            for j in range(i):
                new[j] /= spread
                cross[j] -= loading * new[j]
                variances[j] -= new[j] ** 2
            parents[i, count] = parent
            slopes[i, count] = loading
            unexplained[i] = left
            count += 1
        for k in range(count - 1, -1, -1):
            for later in range(k + 1, count):
                slopes[i, k] -= basis[k, parents[i, later]] * slopes[i, later]
            slopes[i, k] /= basis[k, parents[i, k]]


@kernel
def substitute(
    S: np.ndarray, children: np.ndarray, parents: np.ndarray, slopes: np.ndarray, noise: np.ndarray
) -> None:
    """Make each child, in turn and in place, its regression plus an error of variance `noise`."""
    row = np.empty(len(S))
    for c in range(len(children)):
        for j in range(len(S)):
            row[j] = 0.0
            for k in range(MOST_PARENTS):
                row[j] += slopes[c, k] * S[parents[c, k], j]
        variance = noise[c]
        for k in range(MOST_PARENTS):
            variance += slopes[c, k] * row[parents[c, k]]
        child = children[c]
        row[child] = variance
        for j in range(len(S)):
            S[child, j] = row[j]
            S[j, child] = row[j]


@lean
def implied(
    S: np.ndarray, children: np.ndarray, parents: np.ndarray, slopes: np.ndarray, noise: np.ndarray
) -> None:
    """Do `substitute` in a matrix of zeros, if every asset is a child. It is by rows, and quicker.

    The rows first become (I - B)⁻¹V, and after a transposition they are regressed again.
    """
    n = len(children)
    for c in range(n):
        S[children[c], children[c]] = noise[c]
    for is_last in (False, True):
        for c in range(n):
            row = S[children[c]]
            for k in range(MOST_PARENTS):
                slope = slopes[c, k]
                parent = S[parents[c, k]]
                for j in range(n if slope else 0):
                    row[j] += slope * parent[j]
        for first in range(0, 0 if is_last else n, _TILE):
            for i in range(first, n):
                for j in range(first, min(first + _TILE, i)):
                    S[i, j], S[j, i] = S[j, i], S[i, j]


@borrower
def _factorize_from(first: int, count: int, at: np.ndarray, P: np.ndarray, L: np.ndarray) -> None:
    """Find the rows from `first` on of the Cholesky factor of P among the positions `at`."""
    for a in range(first, count):
        for b in range(a + 1):
            total = P[at[a], at[b]]
            for k in range(b):
                total -= L[a, k] * L[b, k]
            L[a, b] = total / L[b, b] if b < a else math.sqrt(total)


@kernel
def draw_absent(P: np.ndarray, absent: np.ndarray, pulls: np.ndarray, draws: np.ndarray) -> None:
    """Turn each day's standard `draws` of its absent assets into draws given the present ones.

    Among the absent, the precision is P = LL′, and the draw is L⁻ᵀ(L⁻¹ pulls + draws). Days share
    the leading rows of L, so the assets that are absent most often should come first.
    """
    n = len(P)
    L = np.empty((n, n))
    x = np.empty(n)
    at = np.zeros(n, np.int64)
    count = 0
    for t in range(len(absent)):
        shared = count
        count = 0
        for i in range(n):
            if absent[t, i]:
                if at[count] != i:
                    shared = min(shared, count)
                at[count] = i
                count += 1
        _factorize_from(shared, count, at, P, L)
        for a in range(count):
            total = pulls[t, at[a]]
            for k in range(a):
                total -= L[a, k] * x[k]
            x[a] = total / L[a, a]
        for a in range(count):
            x[a] += draws[t, at[a]]
        for a in range(count - 1, -1, -1):
            value = x[a] / L[a, a]
            draws[t, at[a]] = value
            for k in range(a):
                x[k] -= L[a, k] * value
