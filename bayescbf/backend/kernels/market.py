"""MarketHAR's loops: the drivers, the likelihood of the variances, and a day's matrix.

An exponentially weighted mean is a pair, the mean and its total weight, on the middle axis of
`series` and `assets`. Row 0 of `series` and of `ages` is the market's.
"""

import math
from typing import Any

import numpy as np

from bayescbf.backend.kernels.blocks import log_multigamma
from bayescbf.backend.kernels.jit import borrower, helper, kernel

# The half-lives of `series`: the capped variance, its reference, z, the squared range, its
# reference, and the variance as it came.
SERIES = (0, 1.5, 5, 20, 500, 80, 1.5, 10, 0, 1.5, 5, 20, 80, 20)
_MONTH, _REFERENCE, _Z, _RANGE, _RANGE_REFERENCE, _RAW = 3, 5, 6, 8, 12, 13
# Those of `assets`: the whole variance twice, and then the three of wX′f and of w v_f.
TOTAL = (80, 20)
_CROSS, _SQUARE = 2, 5
MATURE = 5
_CAP, _WILDEST = 25.0, 10.0
_FLOOR = 1e-6  # Of the market's variance: what is left of an asset that is the whole market.
_FOLDS = 16  # So many terms are multiplied before a logarithm is taken.
WIDEST = 25.0  # Of a log forecast over its reference. Those products then stay finite.
FAST_SHARE = 0.25


@borrower
def _learn(means: np.ndarray, i: int, j: int, value: float, decays: np.ndarray) -> None:
    means[i, 1, j] = 1.0 + decays[j] * means[i, 1, j]
    means[i, 0, j] += (value - means[i, 0, j]) / means[i, 1, j]


@helper
def _market_weights(spreads: np.ndarray, among: np.ndarray) -> np.ndarray:
    known = among & (spreads > 0)
    if not known.any():
        return among / max(1, among.sum())
    weights = np.where(known, 1 / spreads, 0.0)
    weights = np.minimum(weights, 3 * np.median(weights[known]))
    return weights / weights.sum()


@helper
def _tamed(a: np.ndarray, X: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Cut the weight of an asset that moved alone, and by over ten times its usual size."""
    known = (a > 0) & (spreads > 0)
    if known.sum() < 3:
        return a
    moves = np.where(known, np.sqrt((X * X).sum(axis=0)) / spreads, 0.0)
    a = a / np.maximum(1.0, moves / (_WILDEST * max(1.0, np.median(moves[known]))))
    return a / a.sum()


@borrower
def _drivers(series: np.ndarray, i: int, out: np.ndarray) -> None:
    reference = series[i, 0, _REFERENCE]
    of_ranges = series[i, 0, _RANGE_REFERENCE]
    out[:] = 0.0
    if reference > 0:
        for j in range(5):
            out[j] = math.log((series[i, 0, j] / reference + 0.1) / 1.1)
        out[5] = series[i, 0, _Z]
        out[6] = series[i, 0, _Z + 1]
        for j in range(len(out) - 7 if of_ranges > 0 else 0):
            out[7 + j] = math.log((series[i, 0, _RANGE + j] / of_ranges + 0.1) / 1.1) - out[j]


@helper
def _variance_drivers(memory: Any, origins: Any, t: int) -> None:
    """Split the assets' drivers. One that is too young has those of the typical asset."""
    (_, series, ages, before), (own, common, market, reference, market_reference, _, _) = (
        memory,
        origins,
    )
    n = len(before)
    size = common.shape[1]
    whole = np.empty((n, size))
    logs = np.log(series[1:, 0, _REFERENCE])
    _drivers(series, 0, market[t])
    market_reference[t] = series[0, 0, _REFERENCE]
    mature = (ages[1:] >= MATURE) & (logs > -np.inf)
    among = mature & before
    if not among.any():
        among = mature if mature.any() else logs > -np.inf
    typical = 0.0
    count = among.sum()
    for i in range(n):
        _drivers(series, i + 1, whole[i])
        if among[i]:
            typical += logs[i] / count
            for j in range(size):
                common[t, j] += whole[i, j] / count
    for i in range(n):
        reference[t, i] = math.exp(typical) if count else np.nan
        if mature[i]:
            reference[t, i] = series[i + 1, 0, _REFERENCE]
            own[t, size, i] = (typical - logs[i]) / math.sqrt(1 + ages[i + 1])
            for j in range(size):
                own[t, j, i] = whole[i, j] - common[t, j]


@helper
def _betas(memory: Any, spreads: np.ndarray, k: float, centre: np.ndarray) -> np.ndarray:
    """Write the centres, and give the gaps."""
    assets, _, ages, before = memory
    typical = (_market_weights(spreads, before) * spreads).sum()
    gaps = np.zeros((3, len(before)))
    for i in range(len(before)):
        centre[i] = math.sqrt(spreads[i] / typical) if spreads[i] > 0 and typical > 0 else 1.0
        for j in range(3):
            if assets[i, 0, _SQUARE + j] > 0:
                beta = assets[i, 0, _CROSS + j] / assets[i, 0, _SQUARE + j]
                gaps[j, i] = ages[i + 1] / (ages[i + 1] + k) * (beta - centre[i])
    return gaps


@helper
def _learn_series(memory: Any, rows: np.ndarray, day: np.ndarray, decays: np.ndarray) -> None:
    """Take in the variance, the return and the squared range of some rows of `series`."""
    _, series, ages, _ = memory
    ratios = np.empty(len(rows))
    count = 0
    for i in rows:
        if ages[i] >= MATURE and series[i, 0, _RAW] > 0:
            ratios[count] = day[0, i] / series[i, 0, _RAW]
            count += 1
    cap = _CAP * (max(1.0, np.median(ratios[:count])) if count else 1.0)
    for i in rows:
        v = day[0, i]
        squared = day[2, i]
        usual = series[i, 0, _RAW]
        usual_range = series[i, 0, _RANGE + _MONTH]
        scale = series[i, 0, _MONTH] + v / 4
        z = min(3.0, max(-3.0, day[1, i] / math.sqrt(scale))) if scale > 0 else 0.0
        capped = min(v, cap * usual) if ages[i] >= MATURE and usual > 0 else v
        if ages[i] >= MATURE and usual_range > 0 and squared > cap * usual_range:
            squared = cap * usual_range
        for j in range(_RANGE if np.isnan(squared) else _RAW):
            _learn(series, i, j, capped if j < _Z else z if j < _RANGE else squared, decays)
        _learn(series, i, _RAW, v, decays)
        ages[i] += 1


@helper
def _day(
    memory: Any, data: Any, by_day: Any, t: int, a: np.ndarray, betas: Any, given: Any
) -> None:
    """Take the market with the weights `a` out of a day, and learn from it."""
    (assets, series, ages, _), (X, present, returns, ranges, _) = memory, data
    (variances, market, Z, grams), (centre, gaps) = by_day, betas
    decays, asset_decays, _, kappa, precision = given
    intervals, n = X.shape[1:]
    f = np.zeros(intervals)
    day = np.zeros((3, n + 1))
    row = np.empty(4)
    for k in range(intervals):
        for i in range(n):
            f[k] += a[i] * X[t, k, i]
    with_range = np.isfinite(ranges[t]) * a
    v_f = (f * f).sum()
    r_f = (a * returns[t]).sum()
    usual = series[0, 0, _RAW]
    day[0, 0], day[1, 0] = market[t, 0], market[t, 1] = v_f, r_f
    day[2, 0] = np.nansum(with_range * ranges[t] ** 2) / with_range.sum()
    crash = max(1.0, v_f / usual) if usual > 0 else 1.0
    rows: Any = np.flatnonzero(present[t])
    for i in rows:
        beta = centre[i] + 0.3 * (gaps[0, i] + gaps[1, i] + gaps[2, i])
        mature = ages[i + 1] >= MATURE
        v = 0.0
        cross = 0.0
        v_e = _FLOOR * v_f
        for k in range(intervals):
            Z[t, k, i] = X[t, k, i] - beta * f[k]
            v += X[t, k, i] ** 2
            cross += X[t, k, i] * f[k]
            v_e += Z[t, k, i] ** 2
        variances[t, i] = day[0, i + 1] = v_e
        day[1, i + 1] = returns[t, i] - beta * r_f
        day[2, i + 1] = ranges[t, i] ** 2
        scale = kappa * series[i + 1, 0, _RAW] + (1 - kappa) * v_e
        for k in range(intervals):
            Z[t, k, i] *= 1 / math.sqrt(scale) if mature and scale > 0 else 0.0
        if mature and v_f > 0:
            weight = precision * v_f / (series[i + 1, 0, _RAW] + v_e / 3)
            row[0] = cross / v_f - centre[i]
            row[1] = gaps[0, i]
            row[2] = gaps[1, i]
            row[3] = gaps[2, i]
            for j in range(16):
                grams[t, j] += weight * row[j // 4] * row[j % 4]
        news = v / assets[i, 0, 1] / crash if mature and assets[i, 0, 1] > 0 else 1.0
        w = 1 / math.sqrt((usual + v_f) * (2 + news)) if usual + v_f > 0 else 0.0
        for j in range(_SQUARE + 3):
            _learn(
                assets, i, j, v if j < _CROSS else w * (cross if j < _SQUARE else v_f), asset_decays
            )
    _learn_series(memory, rows + 1, day, decays)
    _learn_series(memory, np.zeros(1, np.int64), day, decays)


@kernel
def run(memory: Any, data: Any, given: Any, origins: Any, by_day: Any) -> None:
    """Fill the arrays by origin and by day, which start at zero, and move the memory on."""
    assets, _, ages, before = memory
    present = data[1]
    in_market = data[4]
    for t in range(len(present) + 1):
        spreads = np.sqrt(assets[:, 0, 0]) * (ages[1:] >= MATURE)
        _variance_drivers(memory, origins, t)
        gaps = _betas(memory, spreads, given[2], origins[5][t])
        for j in range(3):
            for i in range(len(before)):
                origins[6][t, j, i] = gaps[j, i] * (ages[i + 1] >= MATURE)
        if t < len(present) and present[t].any():
            a = _tamed(_market_weights(spreads, in_market[t]), data[0][t], spreads)
            _day(memory, data, by_day, t, a, (origins[5][t], gaps), given)
            for i in range(len(before)):
                before[i] = in_market[t, i]


@helper
def _exp(x: float) -> float:
    """Find exp for |x| up to `WIDEST`, in a form that the compiler can vectorise."""
    x *= 1 / 64
    tail = 1 / 120 + x * (1 / 720 + x * (1 / 5040 + x * (1 / 40320 + x * (1 / 362880))))
    value = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * tail))))
    value *= value
    value *= value * value * value
    value *= value
    return value * value * value * value


@kernel
def log_likelihood(
    of_own: np.ndarray,
    of_shared: np.ndarray,
    nu: np.ndarray,
    own: np.ndarray,
    shared: np.ndarray,
    ratios: np.ndarray,
    sums: np.ndarray,
    weights: np.ndarray,
) -> Any:
    """Give the total, its gradient in the first three arguments, and each day's term.

    `ratios` are the variances over their references by (day, asset), or zero if they do not count.
    `sums` holds each day's count of them, and the sum of their logarithms.
    """
    days, size, n = own.shape
    half = (nu[0] + nu[1]) / 2
    c = nu[0] / (nu[1] - 2)
    by_own = np.zeros(size)
    by_shared = np.zeros(len(of_shared))
    by_nu = np.zeros(2)
    both, psi = log_multigamma(half, 1)
    first = log_multigamma(nu[0] / 2, 1)
    second = log_multigamma(nu[1] / 2, 1)
    width = -(-n // _FOLDS)
    daily = np.zeros(days)
    eta = np.empty(n)
    terms = np.ones(_FOLDS * width)
    products = np.empty(width)
    for t in range(days):
        level = 0.0
        y = ratios[t]
        count = sums[t, 0]
        for j in range(len(of_shared)):
            level += of_shared[j] * shared[t, j]
        for i in range(n):
            eta[i] = level
        for j in range(size):
            driver = own[t, j]
            slope = of_own[j]
            for i in range(n):
                eta[i] += slope * driver[i]
        etas = shares = logs = 0.0
        for i in range(n):
            x = WIDEST if eta[i] > WIDEST else eta[i]
            eta[i] = -WIDEST if x < -WIDEST else x
        for i in range(n):
            terms[i] = 1 + c * y[i] * _exp(-eta[i])
        for i in range(n):
            counted = 1.0 if y[i] > 0 else 0.0
            share = 1 - 1 / terms[i]
            etas += counted * eta[i]
            shares += share
            eta[i] = half * share - counted * nu[0] / 2  # From here on, the gradient in it.
        for i in range(width):
            products[i] = 1.0
        for k in range(_FOLDS):
            part = terms[k * width : (k + 1) * width]
            for i in range(width):
                products[i] *= part[i]
        for i in range(width):
            logs += math.log(products[i])
        centred = count * math.log(c) + sums[t, 1] - etas
        daily[t] = count * (both - first[0] - second[0]) + nu[0] / 2 * centred
        daily[t] = weights[t] * (daily[t] - sums[t, 1] - half * logs)
        slope = weights[t] * (half * shares - count * nu[0] / 2)
        by_nu[0] += weights[t] * (count * (psi - first[1]) + centred - logs) / 2 - slope / nu[0]
        by_nu[1] += weights[t] * (count * (psi - second[1]) - logs) / 2 + slope / (nu[1] - 2)
        for j in range(len(of_shared)):
            by_shared[j] += slope * shared[t, j]
        for j in range(size):
            driver = own[t, j]
            total = 0.0
            for i in range(n):
                total += eta[i] * driver[i]
            by_own[j] += weights[t] * total
    return np.array(daily.sum()), by_own, by_shared, by_nu, daily


@kernel
def add_outer(old: np.ndarray, decay: float, z: np.ndarray) -> np.ndarray:
    """Give decay old + zz′, in one pass."""
    new = np.empty_like(old)
    for i in range(len(z)):
        row = new[i]
        before = old[i]
        z_i = z[i]
        for j in range(len(z)):
            row[j] = decay * before[j] + z_i * z[j]
    return new


@kernel
def assemble(
    fast: np.ndarray,
    slow: np.ndarray,
    T: np.ndarray,
    at: np.ndarray,
    alpha: float,
    spreads: np.ndarray,
    loadings: np.ndarray,
) -> np.ndarray:
    """Give ll′ + D(αC + (1 - α)T)D, where C mixes two sums, each scaled to a unit diagonal.

    It is of the assets `at` some positions in the sums and in T.
    """
    n = len(spreads)
    matrix = np.empty((n, n))
    first = np.empty(n)
    second = np.empty(n)
    for i in range(n):
        first[i] = spreads[i] * math.sqrt(alpha * FAST_SHARE / fast[at[i], at[i]])
        second[i] = spreads[i] * math.sqrt(alpha * (1 - FAST_SHARE) / slow[at[i], at[i]])
    for i in range(n):
        a = first[i]
        b = second[i]
        c = loadings[i]
        d = (1 - alpha) * spreads[i]
        row = matrix[i]
        x = fast[at[i]]
        y = slow[at[i]]
        z = T[at[i]]
        for j in range(n):
            sample = a * first[j] * x[at[j]] + b * second[j] * y[at[j]]
            row[j] = sample + d * spreads[j] * z[at[j]] + c * loadings[j]
        matrix[i, i] = spreads[i] ** 2 + c**2
    return matrix
