"""Triangular factors of eight days at once, for the laws that depend on the assets' order.

A square block has entry (i, j) at ``8 * (n * i + j)``. Factors are L D L′ with a unit diagonal in
L, so no square root is taken.
"""

import numpy as np

from bayescbf.kernels.blocks import entry, gather, log, scatter
from bayescbf.kernels.jit import borrower, routine
from bayescbf.kernels.lanes import LANES, Lanes, all_positive, load, splat, store


@borrower
def _dot(
    left: np.ndarray, at: int, gap: int, right: np.ndarray, on: int, hop: int, count: int
) -> Lanes:
    """Sum products along two runs, each given by its start and its stride in entries."""
    total = splat(0.0)
    for k in range(count):
        total += load(left, (at + k * gap) * LANES) * load(right, (on + k * hop) * LANES)
    return total


@routine
def read(
    series: np.ndarray, day: int, order: np.ndarray, packed: np.ndarray, out: np.ndarray
) -> None:
    """Copy eight days into a square block, with the assets in this order."""
    n = len(order)
    gather(series, day, packed)
    for i in range(n):
        for j in range(n):
            store(out, (n * i + j) * LANES, load(packed, entry(order[i], order[j])))


@routine
def factor(M: np.ndarray, n: int, L: np.ndarray, D: np.ndarray) -> bool:
    """Find L and D, and tell whether all were definite.

    D has three rows of n: the pivots, their reciprocals and their logarithms. The upper triangle of
    L is scratch space.
    """
    definite = True
    for i in range(n):
        for j in range(i):
            scaled = load(M, (n * i + j) * LANES) - _dot(L, i, n, L, n * j, 1, j)
            store(L, (n * j + i) * LANES, scaled)
            store(L, (n * i + j) * LANES, scaled * load(D, (n + j) * LANES))
        pivot = load(M, (n * i + i) * LANES) - _dot(L, i, n, L, n * i, 1, i)
        definite &= all_positive(pivot)
        store(D, i * LANES, pivot)
        store(D, (n + i) * LANES, 1.0 / pivot)
        store(D, (2 * n + i) * LANES, log(pivot, splat(0.0)))
    return definite


@routine
def invert(L: np.ndarray, n: int, U: np.ndarray) -> None:
    """Set the lower triangle of U to the inverse of L."""
    for i in range(n):
        store(U, (n * i + i) * LANES, splat(1.0))
        for j in range(i):
            store(U, (n * i + j) * LANES, 0.0 - _dot(L, n * i + j, 1, U, n * j + j, n, i - j))


@routine
def whiten(U: np.ndarray, Y: np.ndarray, n: int, scratch: np.ndarray, W: np.ndarray) -> None:
    """Set the lower triangle of W to that of U Y U′."""
    for i in range(n):
        for j in range(i + 1):
            store(scratch, j * LANES, _dot(U, n * i, 1, Y, n * j, 1, i + 1))
            store(W, (n * i + j) * LANES, _dot(scratch, 0, 1, U, n * j, 1, j + 1))


@routine
def weighted_gram(
    U: np.ndarray, weights: np.ndarray, n: int, scratch: np.ndarray, G: np.ndarray
) -> None:
    """Set the lower triangle of G to that of U′ diag(weights) U."""
    for i in range(n):
        for k in range(i, n):
            store(scratch, k * LANES, load(U, (n * k + i) * LANES) * load(weights, k * LANES))
        for j in range(i + 1):
            store(G, (n * i + j) * LANES, _dot(scratch, i, 1, U, n * i + j, n, n - i))


@routine
def write_slope(
    U: np.ndarray,
    M: np.ndarray,
    order: np.ndarray,
    scratch: np.ndarray,
    packed: np.ndarray,
    series: np.ndarray,
    day: int,
) -> None:
    """Put U′MU into eight days of a packed series. M is given by its lower triangle."""
    n = len(order)
    for i in range(n):
        for j in range(i):
            store(M, (n * j + i) * LANES, load(M, (n * i + j) * LANES))
    for j in range(n):
        for k in range(j, n):
            store(scratch, k * LANES, _dot(M, n * k + j, 1, U, n * j + j, n, n - j))
        for i in range(j, n):
            store(packed, entry(order[i], order[j]), _dot(scratch, i, 1, U, n * i + i, n, n - i))
    scatter(packed, series, day)
