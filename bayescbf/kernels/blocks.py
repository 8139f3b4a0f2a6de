"""Linear algebra on a block of eight days at once.

A block is a packed triangle whose every entry is a vector of eight days: entry e starts at
``8 * e``. No step branches on the data, so the eight days share every instruction.
"""

import math

import numpy as np

from bayescbf.kernels.jit import helper
from bayescbf.kernels.lanes import (
    LANES,
    Lanes,
    all_positive,
    frexp,
    load,
    prefetch,
    splat,
    store,
    transpose,
)

TILE = LANES * LANES


@helper
def fetch(series: np.ndarray, strip: int, day: int) -> None:
    """Fetch a tile early: there are too many strips for the processor to foresee."""
    for row in range(LANES):
        prefetch(series, (strip * series.shape[1] + day + row) * LANES)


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
def _take(block: np.ndarray, i: int, j: int, n: int) -> Lanes:
    """Remove an entry, leaving zero. Past its edge, the matrix continues as the identity."""
    if max(i, j) >= n:
        return splat(1.0 if i == j else 0.0)
    value = load(block, entry(i, j))
    store(block, entry(i, j), splat(0.0))
    return value


@helper
def _eliminate(
    block: np.ndarray, i: int, k: int, n: int, lower: Lanes, reciprocals: Lanes, panel: np.ndarray
) -> Lanes:
    """Take row i of the four pivot columns times L′⁻¹; also put it in the panel, times D⁻¹."""
    if k <= i < k + 4:
        w0, w1 = splat(-1.0 * (i == k)), splat(-1.0 * (i == k + 1))
        w2, w3 = splat(-1.0 * (i == k + 2)), splat(-1.0 * (i == k + 3))
    else:
        w0, w1 = _take(block, i, k, n), _take(block, i, k + 1, n)
        w2, w3 = _take(block, i, k + 2, n), _take(block, i, k + 3, n)
    l10, l20, l30, l21, l31, l32 = lower
    w1 = w1 - l10 * w0
    w2 = w2 - l20 * w0 - l21 * w1
    w3 = w3 - l30 * w0 - l31 * w1 - l32 * w2
    store(panel, 4 * i * LANES, w0 * reciprocals[0])
    store(panel, (4 * i + 1) * LANES, w1 * reciprocals[1])
    store(panel, (4 * i + 2) * LANES, w2 * reciprocals[2])
    store(panel, (4 * i + 3) * LANES, w3 * reciprocals[3])
    return w0, w1, w2, w3


@helper
def _load_four(panel: np.ndarray, i: int) -> Lanes:
    at = 4 * i * LANES
    first, second = load(panel, at), load(panel, at + LANES)
    return first, second, load(panel, at + 2 * LANES), load(panel, at + 3 * LANES)


@helper
def _less(value: Lanes, row: Lanes, column: Lanes) -> Lanes:
    return value - row[0] * column[0] - row[1] * column[1] - row[2] * column[2] - row[3] * column[3]


@helper
def sweep(
    block: np.ndarray, n: int, panel: np.ndarray, ahead: np.ndarray, day: int
) -> tuple[bool, Lanes, Lanes]:
    """Replace positive definite matrices by minus their inverses, by the sweep operator.

    The pivots and the work are those of a Cholesky factorisation and inversion, but it is one
    regular loop with no square root. Four pivots are swept in each pass, so that an entry is
    loaded and stored once for four multiplications. `panel` is scratch space of 4n vectors.

    Meanwhile it fetches the series `ahead` at `day`, a tile at a time so that it never waits.

    Returns
    -------
    definite, mantissa, power
        Whether all were definite, and the determinants in a form that cannot overflow.
    """
    definite, mantissa, power = True, splat(1.0), splat(0.0)
    fetched = 0
    for k in range(0, n, 4):
        # Factorise the 4 x 4 pivot block as L D L′, in registers.
        d0, m10 = _take(block, k, k, n), _take(block, k + 1, k, n)
        m20, m30 = _take(block, k + 2, k, n), _take(block, k + 3, k, n)
        r0 = 1.0 / d0
        l10, l20, l30 = m10 * r0, m20 * r0, m30 * r0
        d1 = _take(block, k + 1, k + 1, n) - l10 * m10
        m21 = _take(block, k + 2, k + 1, n) - l20 * m10
        m31 = _take(block, k + 3, k + 1, n) - l30 * m10
        r1 = 1.0 / d1
        l21, l31 = m21 * r1, m31 * r1
        d2 = _take(block, k + 2, k + 2, n) - l20 * m20 - l21 * m21
        m32 = _take(block, k + 3, k + 2, n) - l30 * m20 - l31 * m21
        r2 = 1.0 / d2
        l32 = m32 * r2
        d3 = _take(block, k + 3, k + 3, n) - l30 * m30 - l31 * m31 - l32 * m32
        r3 = 1.0 / d3
        definite &= all_positive(d0) & all_positive(d1) & all_positive(d2) & all_positive(d3)
        mantissa, extra = frexp(mantissa * (d0 * d1) * (d2 * d3))
        power += extra

        # With the pivots' rows and columns cleared, and -I in the place of the pivot block, one
        # update of rank four does the whole sweep.
        lower, reciprocals = (l10, l20, l30, l21, l31, l32), (r0, r1, r2, r3)
        if n % 2:
            row = _eliminate(block, 0, k, n, lower, reciprocals, panel)
            store(block, 0, _less(load(block, 0), row, _load_four(panel, 0)))
        for i in range(n % 2, n, 2):  # Two rows share each load from the panel.
            if fetched < len(ahead):
                fetch(ahead, fetched, day)
                fetched += 1
            upper = _eliminate(block, i, k, n, lower, reciprocals, panel)
            below = _eliminate(block, i + 1, k, n, lower, reciprocals, panel)
            at, gap = entry(i, 0), (i + 1) * LANES
            for j in range(i + 1):
                column = _load_four(panel, j)
                store(block, at, _less(load(block, at), upper, column))
                store(block, at + gap, _less(load(block, at + gap), below, column))
                at += LANES
            store(block, at + gap, _less(load(block, at + gap), below, _load_four(panel, i + 1)))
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
def unfold(block: np.ndarray, n: int, square: np.ndarray, side: int) -> None:
    """Copy a packed block into both triangles of a square one."""
    at = 0
    for i in range(n):
        for j in range(i + 1):
            value = load(block, at)
            store(square, (i * side + j) * LANES, value)
            store(square, (j * side + i) * LANES, value)
            at += LANES


@helper
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray, side: int, lower: bool) -> None:
    """Find left @ right′, or its lower triangle, for square blocks of an even side."""
    width = side * LANES
    for i in range(0, side, 2):
        for j in range(0, i + 1 if lower else side, 2):
            a = b = c = d = splat(0.0)  # A 2 x 2 tile needs one load for each multiplication.
            for k in range(0, width, LANES):
                upper, below = load(left, i * width + k), load(left, (i + 1) * width + k)
                first, second = load(right, j * width + k), load(right, (j + 1) * width + k)
                a += upper * first
                b += upper * second
                c += below * first
                d += below * second
            at = i * width + j * LANES
            store(out, at, a)
            store(out, at + LANES, b)
            store(out, at + width, c)
            store(out, at + width + LANES, d)
