"""Linear algebra on a block of eight days at once.

A block is a packed triangle whose every entry is a vector of eight days: entry e starts at
``8 * e``. No step branches on the data, so the eight days share every instruction.
"""

import math

import numpy as np

from bayescbf.kernels.jit import helper
from bayescbf.kernels.lanes import LANES, Lanes, all_positive, frexp, load, splat, store, transpose

TILE = LANES * LANES


@helper
def gather(series: np.ndarray, day: int, block: np.ndarray) -> None:
    """Copy eight days of a packed series into a block."""
    for strip in range(len(series)):
        transpose(series, (strip * series.shape[1] + day) * LANES, block, strip * TILE)


@helper
def scatter(block: np.ndarray, series: np.ndarray, day: int) -> None:
    """Copy a block into eight days of a packed series."""
    for strip in range(len(series)):
        transpose(block, strip * TILE, series, (strip * series.shape[1] + day) * LANES)


@helper
def entry(i: int, j: int) -> int:
    """Locate entry (i, j) of a symmetric matrix in a block."""
    high, low = max(i, j), min(i, j)
    return ((high * (high + 1) >> 1) + low) * LANES


@helper
def log(mantissa: Lanes, power: Lanes) -> Lanes:
    """Take the logarithm of mantissa x 2^power, to double precision, by the series of artanh."""
    mantissa, extra = frexp(mantissa)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = z * z, splat(0.0)
    for odd in range(21, 0, -2):
        series = series * square + 2.0 / odd
    return series * z + (power + extra) * math.log(2.0)


@helper
def sweep(block: np.ndarray, n: int, column: np.ndarray) -> tuple[bool, Lanes, Lanes]:
    """Replace positive definite matrices by minus their inverses, by the sweep operator.

    The pivots are those of the Cholesky factorisation and the work is the same, but it is one
    regular loop with no square root.

    Returns
    -------
    definite, mantissa, power
        Whether all were definite, and the determinants in a form that cannot overflow.
    """
    definite, mantissa, power = True, splat(1.0), splat(0.0)
    for k in range(n):
        for i in range(n):
            store(column, i * LANES, load(block, entry(i, k)))
            store(block, entry(i, k), splat(0.0))
        pivot = load(column, k * LANES)
        definite &= all_positive(pivot)
        mantissa, extra = frexp(mantissa * pivot)
        power += extra
        # With row k cleared and -1 in the pivot's place, one rank-1 update does the whole sweep.
        store(column, k * LANES, splat(-1.0))
        inverse, at = 1.0 / pivot, 0
        for i in range(n):
            factor = load(column, i * LANES) * inverse
            for j in range(0, (i + 1) * LANES, LANES):
                store(block, at + j, load(block, at + j) - factor * load(column, j))
            at += (i + 1) * LANES
    return definite, mantissa, power


@helper
def trace_of_product(left: np.ndarray, right: np.ndarray, n: int) -> Lanes:
    """Find tr(left @ right) for symmetric matrices."""
    total, at = splat(0.0), 0
    for i in range(n):
        row = splat(0.0)
        for _ in range(i):
            row += load(left, at) * load(right, at)
            at += LANES
        total += 2.0 * row + load(left, at) * load(right, at)
        at += LANES
    return total


@helper
def multiply(block: np.ndarray, vector: np.ndarray, out: np.ndarray, n: int, rows: int) -> None:
    """Find the first `rows` entries of a symmetric matrix times a vector, two at a time."""
    for i in range(0, rows, 2):
        other = min(i + 1, rows - 1)
        upper = lower = splat(0.0)
        for k in range(n):
            factor = load(vector, k * LANES)
            upper += load(block, entry(i, k)) * factor
            lower += load(block, entry(other, k)) * factor
        store(out, i * LANES, upper)
        store(out, other * LANES, lower)
