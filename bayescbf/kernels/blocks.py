"""Linear algebra on a block of eight days at once.

A block is a packed triangle whose every entry is a vector of eight days: entry e starts at
``8 * e``. No step branches on the data, so the eight days share every instruction.
"""

import math

import numpy as np

from bayescbf.kernels.jit import borrower
from bayescbf.kernels.lanes import (
    LANES,
    Lanes,
    frexp,
    load,
    prefetch,
    splat,
    store,
    transpose,
)

TILE = LANES * LANES

type View = tuple[int, int, int]  # Where a square block starts, and the steps down and along it.


@borrower
def fetch(series: np.ndarray, strip: int, day: int) -> None:
    """Fetch a tile early: there are too many strips for the processor to foresee."""
    for row in range(LANES):
        prefetch(series, (strip * series.shape[1] + day + row) * LANES)


@borrower
def gather(series: np.ndarray, day: int, block: np.ndarray) -> None:
    """Copy eight days of a packed series into a block."""
    for strip in range(len(series)):
        transpose(series, (strip * series.shape[1] + day) * LANES, block, strip * TILE)


@borrower
def gather_ahead(series: np.ndarray, day: int, block: np.ndarray) -> None:
    """Copy eight days into a block, and fetch the next eight."""
    gather(series, day, block)
    for strip in range(len(series)):
        fetch(series, strip, day + LANES)


@borrower
def scatter(block: np.ndarray, series: np.ndarray, day: int) -> None:
    """Copy a block into eight days of a packed series."""
    for strip in range(len(series)):
        transpose(block, strip * TILE, series, (strip * series.shape[1] + day) * LANES)


@borrower
def row_start(i: int) -> int:
    """Locate row i in a block."""
    return (i * (i + 1) >> 1) * LANES


@borrower
def entry(i: int, j: int) -> int:
    """Locate entry (i, j) of a symmetric matrix in a block."""
    return row_start(max(i, j)) + min(i, j) * LANES


@borrower
def log(mantissa: Lanes, power: Lanes) -> Lanes:
    """Take the logarithm of mantissa x 2^power, to double precision, by the series of artanh."""
    mantissa, extra = frexp(mantissa)
    z = (mantissa - 1.0) / (mantissa + 1.0)
    square, series = z * z, splat(0.0)
    for odd in range(21, 0, -2):
        series = series * square + 2.0 / odd
    return series * z + (power + extra) * math.log(2.0)


@borrower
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


@borrower
def unfold(block: np.ndarray, n: int, square: np.ndarray, side: int) -> None:
    """Copy a packed block into both triangles of a square one."""
    at = 0
    for i in range(n):
        for j in range(i + 1):
            value = load(block, at)
            store(square, (i * side + j) * LANES, value)
            store(square, (j * side + i) * LANES, value)
            at += LANES


@borrower
def multiply_tile(
    left: np.ndarray, right: np.ndarray, out: np.ndarray, view: View, i: int, j: int, count: int
) -> None:
    """Find the 2 x 2 tile at (i, j) of left @ right′, from the first `count` columns of each."""
    origin, down, along = view
    row, column = origin + i * down, origin + j * down
    at = row + j * along
    a = b = c = d = splat(0.0)  # Such a tile needs one load for each multiplication.
    for _ in range(count):
        upper, below = load(left, row), load(left, row + down)
        first, second = load(right, column), load(right, column + down)
        a += upper * first
        b += upper * second
        c += below * first
        d += below * second
        row, column = row + along, column + along
    store(out, at, a)
    store(out, at + along, b)
    store(out, at + down, c)
    store(out, at + down + along, d)


@borrower
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, side: int, lower: bool) -> None:
    """Find left @ right′, or its lower triangle, for square blocks of an even side."""
    for i in range(0, side, 2):
        for j in range(0, i + 1 if lower else side, 2):
            multiply_tile(left, right, out, (0, side * LANES, LANES), i, j, side)
