"""Triangular factors of eight days at once, for the distributions that depend on the assets' order.

Factors are L D L′ with a unit diagonal in L, so no square root is taken. A square block has entry
(i, j) at ``8 * (side * i + j)``. Its side is n rounded up to even, and it starts as zeros, which a
triangular one keeps above its diagonal.
"""

import numpy as np

from bayescbf.backend.kernels.blocks import (
    View,
    entry,
    factorise,
    gather_ahead,
    log,
    multiply_tile,
    row_start,
    scatter,
)
from bayescbf.backend.kernels.jit import borrower, routine
from bayescbf.backend.kernels.lanes import LANES, load, splat, store


@routine
def read(
    series: np.ndarray, day: int, order: np.ndarray, scratch: np.ndarray, block: np.ndarray
) -> None:
    """Copy eight days into a packed block, with the assets in this order."""
    gather_ahead(series, day, scratch)
    for i in range(len(order)):
        for j in range(i + 1):
            store(block, row_start(i) + j * LANES, load(scratch, entry(order[i], order[j])))


@routine
def factor(block: np.ndarray, n: int, scratch: np.ndarray, D: np.ndarray) -> bool:
    """Leave LD below a packed block's diagonal, and tell whether all were definite.

    D has two rows of n: the pivots' reciprocals, and the pivots' logarithms.
    """
    definite, _, _ = factorise(block, n, scratch)
    for i in range(n):
        reciprocal = load(block, row_start(i + 1) - LANES)
        store(D, i * LANES, reciprocal)
        store(D, (n + i) * LANES, 0.0 - log(reciprocal, splat(0.0)))
    return definite


@routine
def invert(block: np.ndarray, D: np.ndarray, n: int, scratch: np.ndarray, U: np.ndarray) -> None:
    """Set the square U to the inverse of L, from what `factor` left."""
    width = (n + n % 2) * LANES
    for i in range(n):
        for k in range(0, i * LANES, LANES):
            store(scratch, k, load(block, row_start(i) + k) * load(D, k))
        for j in range(0, i, 2):
            a = b = splat(0.0)
            for k in range(j, i):
                at = k * width + j * LANES
                link = load(scratch, k * LANES)
                a = a - link * load(U, at)
                b = b - link * load(U, at + LANES)
            store(U, i * width + j * LANES, a)
            store(U, i * width + (j + 1) * LANES, b)
        store(U, i * width + i * LANES, splat(1.0))


@borrower
def _mirror(side: int) -> View:
    """Reflect squares in their other diagonal, which turns U′MU into a product like UMU′."""
    return (side * side - 1) * LANES, -LANES, -side * LANES


@borrower
def _times_transpose(M: np.ndarray, U: np.ndarray, side: int, view: View, out: np.ndarray) -> None:
    """Find the lower triangle of MU′."""
    for i in range(0, side, 2):
        for j in range(0, i + 1, 2):
            multiply_tile(M, U, out, view, i, j, j + 2)


@borrower
def _congruence(U: np.ndarray, M: np.ndarray, side: int, view: View, scratch: np.ndarray) -> None:
    """Replace the lower triangle of a symmetric M by that of UMU′."""
    for i in range(0, side, 2):
        for j in range(0, i + 1, 2):
            multiply_tile(U, M, scratch, view, i, j, i + 2)
    _times_transpose(scratch, U, side, view, M)


@routine
def whiten(U: np.ndarray, Y: np.ndarray, n: int, scratch: np.ndarray) -> None:
    """Replace the lower triangle of the square Y by that of UYU′."""
    side = n + n % 2
    _congruence(U, Y, side, (0, side * LANES, LANES), scratch)


@routine
def weighted_gram(
    U: np.ndarray, weights: np.ndarray, n: int, scratch: np.ndarray, G: np.ndarray
) -> None:
    """Set the lower triangle of G to that of U′ diag(weights) U."""
    side = n + n % 2
    for i in range(n):
        for at in range(side * i * LANES, (side * i + i + 1) * LANES, LANES):
            store(scratch, at, load(U, at) * load(weights, i * LANES))
    _times_transpose(scratch, U, side, _mirror(side), G)


@routine
def write_gradient(
    U: np.ndarray,
    M: np.ndarray,
    order: np.ndarray,
    scratch: np.ndarray,
    block: np.ndarray,
    series: np.ndarray,
    day: int,
) -> None:
    """Put U′MU into eight days of a packed series. M is given by its lower triangle."""
    n = len(order)
    side = n + n % 2
    for i in range(n):
        for j in range(i):
            store(M, (side * j + i) * LANES, load(M, (side * i + j) * LANES))
    _congruence(U, M, side, _mirror(side), scratch)
    for i in range(n):
        for j in range(i + 1):
            store(block, entry(order[i], order[j]), load(M, (side * i + j) * LANES))
    scatter(block, series, day)
