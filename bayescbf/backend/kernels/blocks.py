"""Linear algebra on a block of eight days at once, and what the density kernels share.

A density module has one kernel, `density`. It takes the work array of `recursion.forward`, leaves
each day's gradient in Σ in its second half, and returns an array whose rows are the daily log
density and its gradient in each degree of freedom. A Σ that is not definite, or degrees of freedom
out of range, make every day -inf.

A block is a packed triangle whose every entry is a vector of eight days: entry e starts at
``8 * e``. No step branches on the data, so the eight days share every instruction.

The matrix is factorised as L D L′. Then X = L′⁻¹D⁻¹L⁻¹ follows from its last column to its first,
by Takahashi's equations XL = L′⁻¹D⁻¹. Both steps work in place on tiles of 2 x 2, whose sums stay
in registers even with AVX2. An odd matrix has its first column taken alone. The `panel` holds two
columns, or rows, of L side by side.
"""

import math

import numpy as np

from bayescbf.backend.kernels.jit import borrower, helper
from bayescbf.backend.kernels.lanes import (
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
type View = tuple[int, int, int]  # Where a square block starts, and the steps down and along it.
_PAIR = 2 * LANES


@helper
def log_multigamma(a: float, n: int) -> tuple[float, float]:
    """Find ln Γₙ(a) and its derivative."""
    value = n * (n - 1) / 4 * math.log(math.pi)
    gradient = 0.0
    for i in range(n):
        x = a - i / 2
        value += math.lgamma(x)
        while x < 16.0:  # Step up to where the asymptotic series of the digamma is exact.
            gradient -= 1.0 / x
            x += 1.0
        r = 1.0 / (x * x)
        series = r * (1 / 12 - r * (1 / 120 - r * (1 / 252 - r * (1 / 240 - r / 132))))
        gradient += math.log(x) - 0.5 / x - series
    return value, gradient


@borrower
def add_logdet(daily: np.ndarray, logdet: np.ndarray, nu: float, n: int) -> None:
    """Add the term (ν - n - 1)/2 log|Y|, and its gradient in ν, the first degree of freedom."""
    for t in range(len(logdet)):
        daily[0, t] += (nu - n - 1) / 2 * logdet[t]
        daily[1, t] += logdet[t] / 2


@helper
def impossible(rows: int, days: int) -> np.ndarray:
    """Give the result for parameters under which the data cannot occur."""
    daily = np.zeros((rows, days + LANES))
    for t in range(days + LANES):
        daily[0, t] = -math.inf
    return daily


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
    square = z * z
    series = splat(0.0)
    for odd in range(21, 0, -2):
        series = series * square + 2.0 / odd
    return series * z + (power + extra) * math.log(2.0)


@borrower
def trace_of_product(left: np.ndarray, right: np.ndarray, n: int) -> Lanes:
    """Find tr(left @ right) for symmetric matrices."""
    total = splat(0.0)
    at = 0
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
    row = origin + i * down
    column = origin + j * down
    at = row + j * along
    a = b = c = d = splat(0.0)  # Such a tile needs one load for each multiplication.
    for _ in range(count):
        upper = load(left, row)
        below = load(left, row + down)
        first = load(right, column)
        second = load(right, column + down)
        a += upper * first
        b += upper * second
        c += below * first
        d += below * second
        row = row + along
        column = column + along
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


@borrower
def _less(tile: Lanes, upper: Lanes, below: Lanes, panel: np.ndarray, k: int) -> Lanes:
    left = load(panel, k * _PAIR)
    right = load(panel, k * _PAIR + LANES)
    a, b, c, d = tile
    return a - upper * left, b - upper * right, c - below * left, d - below * right


@borrower
def _put(block: np.ndarray, at: int, value: Lanes, beside: Lanes) -> None:
    store(block, at, value)
    store(block, at + LANES, beside)


@borrower
def factorise(block: np.ndarray, n: int, panel: np.ndarray) -> tuple[bool, Lanes, Lanes]:
    """Leave LD below the diagonal, and D⁻¹ on it."""
    definite = True
    mantissa = splat(1.0)
    power = splat(0.0)
    if n % 2:
        mantissa = load(block, 0)
        definite = all_positive(mantissa)
        store(block, 0, 1.0 / mantissa)
    for j in range(n % 2, n, 2):
        top = row_start(j)
        low = row_start(j + 1)
        column = j * LANES
        d0 = load(block, top + column)
        m = load(block, low + column)
        d1 = load(block, low + column + LANES)
        for k in range(j):
            upper = load(block, top + k * LANES)
            below = load(block, low + k * LANES)
            scale = load(block, row_start(k + 1) - LANES)
            left = upper * scale
            right = below * scale
            _put(panel, k * _PAIR, left, right)
            d0 = d0 - upper * left
            m = m - below * left
            d1 = d1 - below * right
        scale = 1.0 / d0
        link = m * scale
        d1 -= link * m
        store(block, top + column, scale)
        _put(block, low + column, m, 1.0 / d1)
        definite &= all_positive(d0) & all_positive(d1)
        mantissa, extra = frexp(mantissa * (d0 * d1))
        power += extra
        for i in range(j + 2, n, 2):
            top = row_start(i)
            low = row_start(i + 1)
            a = load(block, top + column)
            b = load(block, top + column + LANES)
            tile = a, b, load(block, low + column), load(block, low + column + LANES)
            for k in range(j):
                upper = load(block, top + k * LANES)
                below = load(block, low + k * LANES)
                tile = _less(tile, upper, below, panel, k)
            _put(block, top + column, tile[0], tile[1] - tile[0] * link)
            _put(block, low + column, tile[2], tile[3] - tile[2] * link)
    return definite, mantissa, power


@borrower
def _rows_by_panel(block: np.ndarray, i: int, first: int, n: int, panel: np.ndarray) -> Lanes:
    """Multiply two rows of a symmetric matrix, from column `first` on, by minus the panel."""
    tile = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    top = row_start(i)
    low = row_start(i + 1)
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
    is_definite = factorise(block, n, panel)
    fetched = 0
    for j in range(n - 2, -1, -2):
        top = row_start(j) + j * LANES
        low = row_start(j + 1) + j * LANES
        x00 = load(block, top)
        x11 = load(block, low + LANES)
        link = load(block, low) * x00
        corner = (x00, splat(0.0), splat(0.0), x11)
        for k in range(j + 2, n):
            at = row_start(k) + j * LANES
            _put(panel, k * _PAIR, load(block, at) * x00, load(block, at + LANES) * x11)
        for i in range(j + 2, n, 2):
            if fetched < len(ahead):
                fetch(ahead, fetched, day)
                fetched += 1
            a, b, c, d = _rows_by_panel(block, i, j + 2, n, panel)
            a = a - b * link
            c = c - d * link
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
    return is_definite
