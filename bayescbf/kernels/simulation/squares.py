"""Functions of eight symmetric matrices at once, by products alone.

A square has entry (i, j) at ``8 * (side * i + j)``, and its side is n rounded up to even.
"""

import math

import numpy as np

from bayescbf.kernels.blocks import log, multiply
from bayescbf.kernels.jit import borrower, helper, routine
from bayescbf.kernels.lanes import LANES, Lanes, load, splat, store
from bayescbf.kernels.packing import blank

_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_MOST_ROUNDS = 30


@helper
def squares(count: int, side: int) -> np.ndarray:
    """Allocate so many squares of zeros."""
    return blank(count * side * side * LANES).reshape((count, side * side * LANES))


@borrower
def exp(x: Lanes) -> Lanes:
    """Exponentiate to 13 digits, as a short series that is then squared ten times."""
    x, series = x * (1 / 1024), splat(1.0)
    for k in range(8, 0, -1):
        series = series * x * (1.0 / k) + 1.0
    for _ in range(10):
        series = series * series
    return series


@borrower
def ln(x: Lanes) -> Lanes:
    """Take the logarithm of positive numbers."""
    return log(x, splat(0.0))


@borrower
def largest(value: Lanes, scratch: np.ndarray) -> float:
    """Give the largest lane, or NaN if any is."""
    store(scratch, 0, value)
    most = scratch[0]
    for lane in range(1, LANES):
        most = most if most >= scratch[lane] or most != most else scratch[lane]
    return most


@borrower
def sum_of_squares(X: np.ndarray) -> Lanes:
    """Give the square of the Frobenius norm."""
    total = splat(0.0)
    for at in range(0, len(X), LANES):
        total += load(X, at) * load(X, at)
    return total


@borrower
def add_to_diagonal(X: np.ndarray, side: int, value: float) -> None:
    """Add a multiple of the identity."""
    for at in range(0, len(X), (side + 1) * LANES):
        store(X, at, load(X, at) + value)


@routine
def product(left: np.ndarray, right: np.ndarray, out: np.ndarray, side: int) -> None:
    """Find left @ right′, where that is known to be symmetric."""
    multiply(left, right, out, side, True)
    for i in range(side):
        for j in range(i):
            store(out, (side * j + i) * LANES, load(out, (side * i + j) * LANES))


@routine
def exponential(X: np.ndarray, side: int, work: np.ndarray) -> None:
    """Replace X by its exponential: 13 terms in Paterson and Stockmeyer's order, then squarings."""
    X2, X3, X4, total, spare = work[0], work[1], work[2], work[3], work[4]
    halvings = work[5]
    store(spare, 0, sum_of_squares(X))
    most = 0
    for lane in range(LANES):  # Each has its own count, so that none depends on its neighbours.
        halvings[lane] = 0.0
        while spare[lane] > 0.25 * 4 ** halvings[lane] and halvings[lane] < 12:
            halvings[lane] += 1
        most, spare[lane] = max(most, int(halvings[lane])), 0.5 ** halvings[lane]
    for at in range(0, len(X), LANES):
        store(X, at, load(X, at) * load(spare, 0))
    product(X, X, X2, side)
    product(X2, X, X3, side)
    product(X2, X2, X4, side)
    for k in (8, 4, 0):
        if k < 8:
            product(total, X4, spare, side)
        higher, factor = (X4, _TAYLOR[12]) if k == 8 else (spare, 1.0)
        a, b, c = _TAYLOR[k + 1], _TAYLOR[k + 2], _TAYLOR[k + 3]
        for at in range(0, len(X), LANES):
            low = a * load(X, at) + b * load(X2, at) + c * load(X3, at)
            store(total, at, low + factor * load(higher, at))
        add_to_diagonal(total, side, _TAYLOR[k])
    for turn in range(most):
        product(total, total, spare, side)
        for lane in range(LANES):
            X2[lane] = 1.0 if turn < halvings[lane] else 0.0
        going = load(X2, 0)
        for at in range(0, len(X), LANES):
            store(total, at, going * load(spare, at) + (1.0 - going) * load(total, at))
    for at in range(0, len(X), LANES):
        store(X, at, load(total, at))


@routine
def square_root(X: np.ndarray, side: int, work: np.ndarray) -> bool:
    """Replace X by its symmetric root, by Newton and Schulz's iteration; tell if that settled.

    It does not for a matrix that is indefinite, or nearly singular.
    """
    Y, Z, T, spare = work[0], work[1], work[2], work[3]
    scale = exp(0.25 * ln(0.25 * sum_of_squares(X)))  # Then no eigenvalue is above two.
    for at in range(0, len(X), LANES):
        store(Y, at, load(X, at) / (scale * scale))
        store(Z, at, splat(0.0))
    add_to_diagonal(Z, side, 1.0)
    for _ in range(_MOST_ROUNDS):
        product(Z, Y, T, side)
        add_to_diagonal(T, side, -1.0)
        miss = largest(sum_of_squares(T), spare)
        for at in range(0, len(X), LANES):
            store(T, at, -0.5 * load(T, at))
        add_to_diagonal(T, side, 1.0)
        product(Y, T, spare, side)
        Y, spare = spare, Y
        if miss < 1e-11:
            break
        product(Z, T, spare, side)
        Z, spare = spare, Z
    for at in range(0, len(X), LANES):
        store(Y, at, load(Y, at) * scale)
    product(Y, Y, T, side)
    for at in range(0, len(X), LANES):
        store(T, at, load(T, at) - load(X, at))
        store(X, at, load(Y, at))
    return largest(sum_of_squares(T), spare) < 1e-18
