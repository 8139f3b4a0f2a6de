"""Simulated paths, eight to a vector: rescaled shocks, and the log-correlation model's.

A square has entry (i, j) at ``8 * (side * i + j)``, and its side is n rounded up to even.
"""

import math

import numpy as np

from bayescbf.backend.kernels.blocks import log, multiply
from bayescbf.backend.kernels.jit import borrower, helper, kernel, routine
from bayescbf.backend.kernels.lanes import (
    LANES,
    Lanes,
    all_positive,
    broadcast,
    load,
    prefetch,
    splat,
    store,
)
from bayescbf.backend.kernels.packing import blank

_TAYLOR = tuple(1 / math.factorial(k) for k in range(13))
_MOST_ROOT_ROUNDS = 30
_MOST_ROUNDS = 100


@helper
def squares(count: int, side: int) -> np.ndarray:
    """Allocate so many squares of zeros."""
    return blank(count * side * side * LANES).reshape((count, side * side * LANES))


@borrower
def exp(x: Lanes) -> Lanes:
    """Exponentiate to 13 digits, as a short series that is then squared ten times."""
    x = x * (1 / 1024)
    series = splat(1.0)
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
    X2 = work[0]
    X3 = work[1]
    X4 = work[2]
    total = work[3]
    spare = work[4]
    halvings = work[5]
    store(spare, 0, sum_of_squares(X))
    most = 0
    for lane in range(LANES):  # Each has its own count, so that none depends on its neighbours.
        halvings[lane] = 0.0
        while spare[lane] > 0.25 * 4 ** halvings[lane] and halvings[lane] < 12:
            halvings[lane] += 1
        most = max(most, int(halvings[lane]))
        spare[lane] = 0.5 ** halvings[lane]
    for at in range(0, len(X), LANES):
        store(X, at, load(X, at) * load(spare, 0))
    product(X, X, X2, side)
    product(X2, X, X3, side)
    product(X2, X2, X4, side)
    for k in (8, 4, 0):
        if k < 8:
            product(total, X4, spare, side)
        higher, factor = (X4, _TAYLOR[12]) if k == 8 else (spare, 1.0)
        a = _TAYLOR[k + 1]
        b = _TAYLOR[k + 2]
        c = _TAYLOR[k + 3]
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
    Y = work[0]
    Z = work[1]
    T = work[2]
    spare = work[3]
    scale = exp(0.25 * ln(0.25 * sum_of_squares(X)))  # Then no eigenvalue is above two.
    for at in range(0, len(X), LANES):
        store(Y, at, load(X, at) / (scale * scale))
        store(Z, at, splat(0.0))
    add_to_diagonal(Z, side, 1.0)
    for _ in range(_MOST_ROOT_ROUNDS):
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


@kernel
def resample(
    means: np.ndarray,
    responses: np.ndarray,
    centre: np.ndarray,
    Delta: np.ndarray,
    z: np.ndarray,
    chosen: np.ndarray,
    Y: np.ndarray,
    returns: np.ndarray,
) -> bool:
    """Fill Y = PKΔK′P′ and r = Pz by (path, step), where PP′ is the day's mean and K the centre.

    That mean is `means`, by (path or all, step), plus each earlier day's surprise times the
    `responses` at its lag, entry by entry. Tell whether every root was found.
    """
    count, steps = chosen.shape
    n = len(centre)
    side = n + n % 2
    space = squares(5, side)
    work = squares(4, side)
    surprises = squares(steps, side)
    P = space[0]
    K = space[1]
    shock = space[2]
    outer = space[3]
    half = space[4]
    spreads = blank(n * LANES)
    vector = blank((n + 1) * LANES)
    for i in range(n):
        for j in range(n):
            store(K, (side * i + j) * LANES, splat(centre[j, i]))
    for first in range(0, count, LANES):
        for t in range(steps):
            V = surprises[t]
            for lane in range(LANES):
                path = min(first + lane, count - 1)
                past = chosen[path, t]
                mean = means[path % len(means), t]
                for i in range(n):
                    vector[i * LANES + lane] = z[past, i] if len(z) else 0.0
                    for j in range(i + 1):
                        V[(side * i + j) * LANES + lane] = mean[i, j]
                        shock[(side * i + j) * LANES + lane] = Delta[past, i, j]
            for i in range(n):
                for j in range(i + 1):
                    at = (side * i + j) * LANES
                    mirror = (side * j + i) * LANES
                    total = load(V, at)
                    for s in range(t):
                        total += responses[t - s - 1, i, j] * load(surprises, s * len(V) + at)
                    store(V, at, total)
                    store(shock, mirror, load(shock, at))
                if not all_positive(total):
                    return False
                store(spreads, i * LANES, exp(0.5 * ln(total)))
                for j in range(i + 1):
                    at = (side * i + j) * LANES
                    both = load(spreads, i * LANES) * load(spreads, j * LANES)
                    store(P, at, load(V, at) / both)
                    store(P, (side * j + i) * LANES, load(P, at))
            store(P, len(P) - LANES, splat(1.0))  # The last variance, or the padding.
            if not square_root(P, side, work):
                return False
            for i in range(n):
                for at in range(side * i * LANES, (side * i + n) * LANES, LANES):
                    store(P, at, load(P, at) * load(spreads, i * LANES))
            multiply(P, K, outer, side, False)
            multiply(outer, shock, half, side, False)
            product(half, outer, work[0], side)
            day = work[0]
            for i in range(n):
                total = splat(0.0)
                for j in range(n):
                    at = (side * i + j) * LANES
                    total += load(P, at) * load(vector, j * LANES)
                    store(V, at, load(day, at) - load(V, at))
                store(spreads, i * LANES, total)
            for lane in range(min(LANES, count - first)):
                for i in range(n):
                    returns[first + lane, t, i] = spreads[i * LANES + lane]
                    for j in range(n):
                        Y[first + lane, t, i, j] = day[(side * i + j) * LANES + lane]
    return True


@kernel
def variances(
    past: np.ndarray,
    windows: np.ndarray,
    phi: np.ndarray,
    levels: np.ndarray,
    pushes: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill the variances by (step, asset, path). Give the first step that overflows, or -1.

    A log variance is its push, plus `phi` times the logarithms of its windows' means. That is by
    (path or all, common or own, window), and the `levels` by (path or all, asset) are added too.
    The paths of `pushes` and `out` fill whole vectors.
    """
    steps, n, count = out.shape
    k = len(windows)
    failed = -1
    assert count % LANES == 0
    size = n * LANES
    sums = blank(k * size)
    path = blank(steps * size)
    logs = blank(size)
    last = blank(size)
    weights = blank(2 * k * LANES)
    level = blank(size)
    start = np.zeros((k, n))
    for j in range(k):
        for t in range(len(past) - windows[j], len(past)):
            for i in range(n):
                start[j, i] += past[t, i]
    for first in range(0, count, LANES):
        for lane in range(LANES if len(phi) > 1 or not first else 0):
            own = min(first + lane, len(phi) - 1)
            for j in range(2 * k):
                weights[j * LANES + lane] = phi[own, j // k, j % k]
            for i in range(n):
                level[i * LANES + lane] = levels[own, i]
        for j in range(k):
            for i in range(n):
                store(sums, j * size + i * LANES, broadcast(start, j * n + i))
        for t in range(steps):
            common = splat(0.0)
            finite = True
            row = t * n * count + first
            for i in range(n):
                store(logs, i * LANES, load(level, i * LANES) + load(pushes, row + i * count))
                prefetch(pushes, row + i * count + LANES)
            for j in range(k):
                slope = load(weights, (k + j) * LANES)
                total = splat(0.0)
                share = 1 / windows[j]
                known = t > 0 and windows[j] == 1
                for at in range(0, size, LANES):
                    driver = load(last, at) if known else ln(load(sums, j * size + at) * share)
                    total += driver
                    store(logs, at, load(logs, at) + slope * driver)
                common += (load(weights, j * LANES) - slope) * total * (1.0 / n)
            for i in range(n):
                store(last, i * LANES, load(logs, i * LANES) + common)
                value = exp(load(last, i * LANES))
                store(path, t * size + i * LANES, value)
                store(out, row + i * count, value)
                finite &= all_positive(value)
            if not finite and (failed < 0 or t < failed):
                failed = t
            for j in range(k):
                lag = t - windows[j]
                for i in range(n):
                    at = j * size + i * LANES
                    value = load(path, t * size + i * LANES)
                    if lag >= 0:
                        old = load(path, lag * size + i * LANES)
                    else:
                        old = broadcast(past, (len(past) + lag) * n + i)
                    store(sums, at, load(sums, at) - old + value)
    return failed


@kernel
def correlations(gamma: np.ndarray, x: np.ndarray, tolerance: float, R: np.ndarray) -> np.ndarray:
    """Do the iteration of `coordinates.correlations`, from `x`. Mark those that it settles."""
    count, n = x.shape
    side = n + n % 2
    space = squares(2, side)
    work = squares(6, side)
    settled = np.zeros(count, np.bool_)
    G = space[0]
    E = space[1]
    vectors = blank(6 * n * LANES).reshape((6, n * LANES))
    now = vectors[0]
    miss = vectors[1]
    plain = vectors[2]
    last_miss = vectors[3]
    last_plain = vectors[4]
    scales = vectors[5]
    for first in range(0, count, LANES):
        for lane in range(LANES):
            path = min(first + lane, count - 1)
            e = 0
            for i in range(n):
                now[i * LANES + lane] = x[path, i]
                for j in range(i):
                    G[(side * i + j) * LANES + lane] = G[(side * j + i) * LANES + lane] = gamma[
                        path, e
                    ]
                    e += 1
        left = min(LANES, count - first)
        for turn in range(_MOST_ROUNDS):
            for at in range(0, len(G), LANES):
                store(E, at, load(G, at))
            for i in range(n):
                store(E, (side + 1) * i * LANES, load(now, i * LANES))
            exponential(E, side, work)
            mean = splat(0.0)
            along = splat(0.0)
            length = splat(1e-300)
            for i in range(n):
                store(miss, i * LANES, ln(load(E, (side + 1) * i * LANES)))
                mean += load(miss, i * LANES) * (1.0 / n)
            for at in range(0, n * LANES, LANES):
                store(miss, at, load(miss, at) - mean)
                store(plain, at, load(now, at) - load(miss, at))
                change = load(miss, at) - load(last_miss, at)
                along = along + change * load(miss, at)
                length = length + change * change
            for at in range(0, n * LANES, LANES):
                step = along / length * (load(plain, at) - load(last_plain, at))
                store(now, at, load(plain, at) - step if turn else load(plain, at))
                store(last_miss, at, load(miss, at))
                store(last_plain, at, load(plain, at))
            for lane in range(min(LANES, count - first)):
                path = first + lane
                close = not settled[first + lane]
                for i in range(n):
                    close = close and abs(miss[i * LANES + lane]) <= tolerance
                    close = close and 0 < E[(side + 1) * i * LANES + lane] < math.inf
                for i in range(n if close else 0):
                    x[path, i] = now[i * LANES + lane]
                    R[path, i, i] = 1.0
                    scales[i] = 1 / math.sqrt(E[(side + 1) * i * LANES + lane])
                    for j in range(i):
                        R[path, i, j] = R[path, j, i] = (
                            E[(side * i + j) * LANES + lane] * scales[i] * scales[j]
                        )
                settled[path] = settled[path] or close
                left = left - close
            if not left:
                break
    return settled
