"""MarketHAR's pass over the days, which gives its drivers and its residuals.

An exponentially weighted mean is a pair, the mean and its total weight, on the middle axis of
`series` and `assets`. Row 0 of `series` and of `ages` is the market's.

All is in plain loops over arrays that the caller makes: NumPy's functions take Numba seconds each
to compile, and a first fit waits for them.
"""

import math

import numpy as np

from bayescbf.backend.kernels.jit import borrower, lean, routine

# The half-lives of `series`: the capped variance, its reference, z, the squared range, its
# reference, and the variance as it came.
SERIES = (0, 1.5, 5, 20, 500, 80, 1.5, 10, 0, 1.5, 5, 20, 80, 20)
_MONTH, _REFERENCE, _Z, _RANGE, _RANGE_REFERENCE, _RAW = 3, 5, 6, 8, 12, 13
# Those of `assets`: the whole variance twice, and then the three of wX′f and of w v_f.
TOTAL = (80, 20)
_CROSS, _SQUARE = 2, 5
MATURE = 5
_CAP = 25.0
_OUTLYING = 10.0
_FLOOR = 1e-6  # Of the market's variance: what is left of an asset that is the whole market.

type Arrays = tuple[np.ndarray, ...]


@borrower
def _learn(means: np.ndarray, i: int, j: int, value: float, decay: float) -> None:
    weight = 1.0 + decay * means[i, 1, j]
    means[i, 1, j] = weight
    means[i, 0, j] += (value - means[i, 0, j]) / weight


@routine
def _median(values: np.ndarray, count: np.intp) -> float:
    """Give that of the first values, by Hoare's selection, which reorders them; 0 of none."""
    middle = int(count) // 2
    low = 0
    high = int(count) - 1
    while low < high:
        pivot = values[middle]
        i = low
        j = high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i += 1
                j -= 1
        low = i if j < middle else low
        high = j if middle < i else high
    below = values[middle] if count % 2 else 0.0
    for i in range(middle):
        below = values[i] if values[i] > below else below
    return (below + values[middle]) / 2 if count else 0.0


@routine
def _weigh(spreads: np.ndarray, among: np.ndarray, weights: np.ndarray, spare: np.ndarray) -> float:
    """Write the market's weights: inverse volatilities, to at most thrice their median.

    Give the weighted mean of the volatilities.
    """
    count = np.intp(0)  # A plain 0 would have a type of its own, and compile `_median` twice.
    for i in range(len(among)):
        weights[i] = 1 / spreads[i] if among[i] and spreads[i] > 0 else 0.0
        spare[count] = weights[i]
        count += weights[i] > 0
    cap = 3 * _median(spare, count)
    total = 0.0
    for i in range(len(among)):
        weights[i] = min(weights[i], cap) if count else 1.0 * among[i]
        total += weights[i]
    typical = 0.0
    for i in range(len(among) if total else 0):
        weights[i] /= total
        typical += weights[i] * spreads[i]
    return typical


@borrower
def _move(X: np.ndarray, i: int) -> float:
    total = 0.0
    for k in range(len(X)):
        total += X[k, i] * X[k, i]
    return math.sqrt(total)


@routine
def _cut_outliers(
    weights: np.ndarray, X: np.ndarray, spreads: np.ndarray, spare: np.ndarray
) -> None:
    """Cut the weight of an asset that moved alone, and by over ten times its usual size."""
    count = np.intp(0)
    for i in range(len(weights)):
        if weights[i] > 0 and spreads[i] > 0:
            spare[count] = _move(X, i) / spreads[i]
            count += 1
    if count < 3:
        return
    largest = _OUTLYING * max(1.0, _median(spare, count))
    total = 0.0
    for i in range(len(weights)):
        if spreads[i] > 0:
            weights[i] /= max(1.0, _move(X, i) / spreads[i] / largest)
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total


@routine
def _write_drivers(series: np.ndarray, size: int, drivers: np.ndarray) -> None:
    """Write each series' drivers, and after them its log reference."""
    for i in range(len(series)):
        reference = series[i, 0, _REFERENCE]
        of_ranges = series[i, 0, _RANGE_REFERENCE]
        drivers[i, size] = math.log(reference)
        for j in range(size):
            if not reference > 0 or (j >= 7 and not of_ranges > 0):
                drivers[i, j] = 0.0
            elif j < 5:
                drivers[i, j] = math.log((series[i, 0, j] / reference + 0.1) / 1.1)
            elif j < 7:
                drivers[i, j] = series[i, 0, _Z + j - 5]
            else:
                of_range = math.log((series[i, 0, _RANGE + j - 7] / of_ranges + 0.1) / 1.1)
                drivers[i, j] = of_range - drivers[i, j - 7]


@borrower
def _standing(series: np.ndarray, ages: np.ndarray, before: np.ndarray, i: int) -> int:
    """Rank an asset: 1 if it has moved, 2 if it is also mature, 3 if it also made the market."""
    if not series[i + 1, 0, _REFERENCE] > 0:
        return 0
    return 1 if ages[i + 1] < MATURE else 3 if before[i] else 2


@routine
def _split_drivers(
    series: np.ndarray,
    ages: np.ndarray,
    before: np.ndarray,
    drivers: np.ndarray,
    own: np.ndarray,
    common: np.ndarray,
    reference: np.ndarray,
) -> None:
    """Split the assets' drivers. One that is too young has those of the typical asset."""
    size = len(common)
    best = 1
    for i in range(len(before)):
        best = max(best, _standing(series, ages, before, i))
    count = 0
    typical = 0.0
    for i in range(len(before)):
        if _standing(series, ages, before, i) == best:
            count += 1
            typical += drivers[i + 1, size]
            for j in range(size):
                common[j] += drivers[i + 1, j]
    typical = typical / count if count else math.nan
    for j in range(size if count else 0):
        common[j] /= count
    for i in range(len(before)):
        if _standing(series, ages, before, i) < 2:
            reference[i] = math.exp(typical)
            continue
        reference[i] = series[i + 1, 0, _REFERENCE]
        own[size, i] = (typical - drivers[i + 1, size]) / math.sqrt(1 + ages[i + 1])
        for j in range(size):
            own[j, i] = drivers[i + 1, j] - common[j]


@routine
def _write_market(
    weights: np.ndarray,
    X: np.ndarray,
    returns: np.ndarray,
    ranges: np.ndarray,
    f: np.ndarray,
    day: np.ndarray,
) -> None:
    """Write its returns f, and in the first row of `day` its variance, return and squared range."""
    variance = 0.0
    for k in range(len(f)):
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * X[k, i]
        f[k] = total
        variance += total * total
    whole_return = 0.0
    squares = 0.0
    with_range = 0.0
    for i in range(len(weights)):
        whole_return += weights[i] * returns[i]
        if math.isfinite(ranges[i]):
            squares += weights[i] * ranges[i] * ranges[i]
            with_range += weights[i]
    day[0, 0] = variance
    day[0, 1] = whole_return
    day[0, 2] = squares / with_range


@routine
def _learn_series(
    series: np.ndarray,
    ages: np.ndarray,
    present: np.ndarray,
    day: np.ndarray,
    decays: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Take in the variance, the return and the squared range of the market and those present."""
    count = np.intp(0)
    for i in range(1, len(series)):
        if present[i - 1] and ages[i] >= MATURE and series[i, 0, _RAW] > 0:
            spare[count] = day[i, 0] / series[i, 0, _RAW]
            count += 1
    of_assets = _CAP * max(1.0, _median(spare, count))
    for i in range(len(series)):
        if i and not present[i - 1]:
            continue
        v = day[i, 0]
        squared = day[i, 2]
        usual = series[i, 0, _RAW]
        usual_range = series[i, 0, _RANGE + _MONTH]
        cap = of_assets if i else _CAP * max(1.0, v / usual if usual > 0 else 0.0)
        scale = series[i, 0, _MONTH] + v / 4
        z = min(3.0, max(-3.0, day[i, 1] / math.sqrt(scale))) if scale > 0 else 0.0
        capped = min(v, cap * usual) if ages[i] >= MATURE and usual > 0 else v
        if ages[i] >= MATURE and usual_range > 0 and squared > cap * usual_range:
            squared = cap * usual_range
        for j in range(_RANGE if math.isnan(squared) else _RAW):
            _learn(series, i, j, capped if j < _Z else z if j < _RANGE else squared, decays[j])
        _learn(series, i, _RAW, v, decays[_RAW])
        ages[i] += 1


def scratch(n: int, intervals: int, size: int) -> Arrays:
    """Make the arrays in which `run` works, for so many assets, intervals and drivers."""
    shapes = (n,), (n,), (n,), (intervals,), (n + 1, size + 1), (n + 1, 3), (n, 4)
    return tuple(map(np.zeros, shapes))


@lean
def run(
    memory: Arrays,
    data: Arrays,
    given: tuple[np.ndarray, np.ndarray, float, float, float],
    origins: Arrays,
    by_day: Arrays,
    work: Arrays,
) -> None:
    """Fill the arrays by origin and by day, which start at zero, and move the memory on."""
    assets, series, ages, before = memory
    X, present, returns, ranges, in_market = data
    decays, asset_decays, shrinkage_days, kappa, precision = given
    own, common, of_market, reference, market_reference, centres, gaps = origins
    variances, market, Z, grams = by_day
    spreads, weights, spare, f, drivers, day, beta_gaps = work
    n = len(before)
    size = common.shape[1]
    for t in range(len(present) + 1):
        _write_drivers(series, size, drivers)
        _split_drivers(series, ages, before, drivers, own[t], common[t], reference[t])
        for j in range(size):
            of_market[t, j] = drivers[0, j]
        market_reference[t] = series[0, 0, _REFERENCE]

        # The betas' centres, and how far each estimate lies from its centre.
        is_day = False
        for i in range(n):
            spreads[i] = math.sqrt(assets[i, 0, 0]) if ages[i + 1] >= MATURE else 0.0
            is_day |= t < len(present) and present[t, i]
        typical = _weigh(spreads, before, weights, spare)
        for i in range(n):
            centre = math.sqrt(spreads[i] / typical) if spreads[i] > 0 and typical > 0 else 1.0
            centres[t, i] = centre
            trust = ages[i + 1] / (ages[i + 1] + shrinkage_days)
            for j in range(3):
                squares = assets[i, 0, _SQUARE + j]
                gap = trust * (assets[i, 0, _CROSS + j] / squares - centre) if squares > 0 else 0.0
                beta_gaps[i, 1 + j] = gap
                gaps[t, j, i] = gap if ages[i + 1] >= MATURE else 0.0
        if not is_day:
            continue

        _weigh(spreads, in_market[t], weights, spare)
        _cut_outliers(weights, X[t], spreads, spare)
        _write_market(weights, X[t], returns[t], ranges[t], f, day)
        v_f = market[t, 0] = day[0, 0]
        r_f = market[t, 1] = day[0, 1]
        usual = series[0, 0, _RAW]
        crash = max(1.0, v_f / usual) if usual > 0 else 1.0

        # Take the market out of each asset, and learn its beta.
        for i in range(n):
            before[i] = in_market[t, i]
            if not present[t, i]:
                continue
            beta = centres[t, i] + 0.3 * (beta_gaps[i, 1] + beta_gaps[i, 2] + beta_gaps[i, 3])
            is_mature = ages[i + 1] >= MATURE
            v = 0.0
            cross = 0.0
            v_e = _FLOOR * v_f
            for k in range(len(f)):
                residual = X[t, k, i] - beta * f[k]
                v += X[t, k, i] * X[t, k, i]
                cross += X[t, k, i] * f[k]
                v_e += residual * residual
            variances[t, i] = day[i + 1, 0] = v_e
            day[i + 1, 1] = returns[t, i] - beta * r_f
            day[i + 1, 2] = ranges[t, i] * ranges[t, i]
            scale = kappa * series[i + 1, 0, _RAW] + (1 - kappa) * v_e
            for k in range(len(f) if is_mature and scale > 0 else 0):
                Z[t, k, i] = (X[t, k, i] - beta * f[k]) / math.sqrt(scale)
            if is_mature and v_f > 0:
                weight = precision * v_f / (series[i + 1, 0, _RAW] + v_e / 3)
                beta_gaps[i, 0] = cross / v_f - centres[t, i]
                for j in range(4):
                    for k in range(4):
                        grams[t, 4 * j + k] += weight * beta_gaps[i, j] * beta_gaps[i, k]
            news = v / assets[i, 0, 1] / crash if is_mature and assets[i, 0, 1] > 0 else 1.0
            w = 1 / math.sqrt((usual + v_f) * (2 + news)) if usual + v_f > 0 else 0.0
            for j in range(len(asset_decays)):
                value = v if j < _CROSS else w * (cross if j < _SQUARE else v_f)
                _learn(assets, i, j, value, asset_decays[j])
        _learn_series(series, ages, present[t], day, decays, spare)
