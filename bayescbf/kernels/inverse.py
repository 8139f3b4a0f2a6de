"""Inverses and determinants of a block of eight definite matrices.

The matrix is factorised as L D L′. Then X = L′⁻¹D⁻¹L⁻¹ follows from its last column to its first,
by Takahashi's equations XL = L′⁻¹D⁻¹. Both steps work in place on tiles of 2 x 2, whose sums stay
in registers even with AVX2. An odd matrix has its first column taken alone. The `panel` holds two
columns, or rows, of L side by side.
"""

import numpy as np

from bayescbf.kernels.blocks import fetch, row_start
from bayescbf.kernels.jit import borrower
from bayescbf.kernels.lanes import LANES, Lanes, all_positive, frexp, load, splat, store

_PAIR = 2 * LANES


@borrower
def _less(tile: Lanes, upper: Lanes, below: Lanes, panel: np.ndarray, k: int) -> Lanes:
    left, right = load(panel, k * _PAIR), load(panel, k * _PAIR + LANES)
    a, b, c, d = tile
    return a - upper * left, b - upper * right, c - below * left, d - below * right


@borrower
def _put(block: np.ndarray, at: int, value: Lanes, beside: Lanes) -> None:
    store(block, at, value)
    store(block, at + LANES, beside)


@borrower
def factorise(block: np.ndarray, n: int, panel: np.ndarray) -> tuple[bool, Lanes, Lanes]:
    """Leave LD below the diagonal, and D⁻¹ on it."""
    definite, mantissa, power = True, splat(1.0), splat(0.0)
    if n % 2:
        mantissa = load(block, 0)
        definite = all_positive(mantissa)
        store(block, 0, 1.0 / mantissa)
    for j in range(n % 2, n, 2):
        top, low, column = row_start(j), row_start(j + 1), j * LANES
        d0, m = load(block, top + column), load(block, low + column)
        d1 = load(block, low + column + LANES)
        for k in range(j):
            upper, below = load(block, top + k * LANES), load(block, low + k * LANES)
            scale = load(block, row_start(k + 1) - LANES)
            left, right = upper * scale, below * scale
            _put(panel, k * _PAIR, left, right)
            d0, m, d1 = d0 - upper * left, m - below * left, d1 - below * right
        scale = 1.0 / d0
        link = m * scale
        d1 -= link * m
        store(block, top + column, scale)
        _put(block, low + column, m, 1.0 / d1)
        definite &= all_positive(d0) & all_positive(d1)
        mantissa, extra = frexp(mantissa * (d0 * d1))
        power += extra
        for i in range(j + 2, n, 2):
            top, low = row_start(i), row_start(i + 1)
            a, b = load(block, top + column), load(block, top + column + LANES)
            tile = a, b, load(block, low + column), load(block, low + column + LANES)
            for k in range(j):
                upper, below = load(block, top + k * LANES), load(block, low + k * LANES)
                tile = _less(tile, upper, below, panel, k)
            _put(block, top + column, tile[0], tile[1] - tile[0] * link)
            _put(block, low + column, tile[2], tile[3] - tile[2] * link)
    return definite, mantissa, power


@borrower
def _rows_by_panel(block: np.ndarray, i: int, first: int, n: int, panel: np.ndarray) -> Lanes:
    """Multiply two rows of a symmetric matrix, from column `first` on, by minus the panel."""
    tile = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    top, low = row_start(i), row_start(i + 1)
    for k in range(first, i + 1):
        tile = _less(tile, load(block, top + k * LANES), load(block, low + k * LANES), panel, k)
    at = low + i * LANES
    for k in range(i + 1, n):  # Past the diagonal, the rows go on down their columns.
        tile = _less(tile, load(block, at), load(block, at + LANES), panel, k)
        at += (k + 1) * LANES
    return tile


@borrower
def invert(
    block: np.ndarray, n: int, panel: np.ndarray, ahead: np.ndarray, day: int
) -> tuple[bool, Lanes, Lanes]:
    """Replace the matrices by their inverses. `panel` is scratch space of 2n vectors.

    Meanwhile it fetches the series `ahead` at `day`, a tile at a time so that it never waits.

    Returns
    -------
    definite, mantissa, power
        Whether all were definite, and the determinants in a form that cannot overflow.
    """
    found, fetched = factorise(block, n, panel), 0
    for j in range(n - 2, -1, -2):
        top, low = row_start(j) + j * LANES, row_start(j + 1) + j * LANES
        x00, x11 = load(block, top), load(block, low + LANES)
        link, corner = load(block, low) * x00, (x00, splat(0.0), splat(0.0), x11)
        for k in range(j + 2, n):
            at = row_start(k) + j * LANES
            _put(panel, k * _PAIR, load(block, at) * x00, load(block, at + LANES) * x11)
        for i in range(j + 2, n, 2):
            if fetched < len(ahead):
                fetch(ahead, fetched, day)
                fetched += 1
            a, b, c, d = _rows_by_panel(block, i, j + 2, n, panel)
            a, c = a - b * link, c - d * link
            _put(block, row_start(i) + j * LANES, a, b)
            _put(block, row_start(i + 1) + j * LANES, c, d)
            corner = _less(_less(corner, a, b, panel, i), c, d, panel, i + 1)
        x00, _, x10, x11 = corner
        x10 -= x11 * link
        store(block, top, x00 - x10 * link)
        _put(block, low, x10, x11)
    if n % 2:
        x00 = load(block, 0)
        for k in range(1, n):
            store(panel, k * _PAIR, load(block, row_start(k)) * x00)
        for i in range(1, n, 2):
            a, _, c, _ = _rows_by_panel(block, i, 1, n, panel)
            store(block, row_start(i), a)
            store(block, row_start(i + 1), c)
            x00 = x00 - a * load(panel, i * _PAIR) - c * load(panel, (i + 1) * _PAIR)
        store(block, 0, x00)
    return found
