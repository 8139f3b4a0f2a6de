"""The log-correlation model's variances along paths, and its map back to correlations."""

import math

import numpy as np

from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES, all_positive, broadcast, load, prefetch, splat, store
from bayescbf.kernels.packing import blank
from bayescbf.kernels.simulation.squares import exp, exponential, ln, squares

_MOST_ROUNDS = 100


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
    (steps, n, count), k, failed = out.shape, len(windows), -1
    assert count % LANES == 0
    size = n * LANES
    sums, path, logs, last = blank(k * size), blank(steps * size), blank(size), blank(size)
    weights, level, start = blank(2 * k * LANES), blank(size), np.zeros((k, n))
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
            common, finite, row = splat(0.0), True, t * n * count + first
            for i in range(n):
                store(logs, i * LANES, load(level, i * LANES) + load(pushes, row + i * count))
                prefetch(pushes, row + i * count + LANES)
            for j in range(k):
                slope, total, share = load(weights, (k + j) * LANES), splat(0.0), 1 / windows[j]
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
                    at, value = j * size + i * LANES, load(path, t * size + i * LANES)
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
    space, work, settled = squares(2, side), squares(6, side), np.zeros(count, np.bool_)
    G, E = space[0], space[1]
    vectors = blank(6 * n * LANES).reshape((6, n * LANES))
    now, miss, plain, last_miss, last_plain = (
        vectors[0],
        vectors[1],
        vectors[2],
        vectors[3],
        vectors[4],
    )
    scales = vectors[5]
    for first in range(0, count, LANES):
        for lane in range(LANES):
            own, e = min(first + lane, count - 1), 0
            for i in range(n):
                now[i * LANES + lane] = x[own, i]
                for j in range(i):
                    G[(side * i + j) * LANES + lane] = G[(side * j + i) * LANES + lane] = gamma[
                        own, e
                    ]
                    e += 1
        left = min(LANES, count - first)
        for turn in range(_MOST_ROUNDS):
            for at in range(0, len(G), LANES):
                store(E, at, load(G, at))
            for i in range(n):
                store(E, (side + 1) * i * LANES, load(now, i * LANES))
            exponential(E, side, work)
            mean, along, length = splat(0.0), splat(0.0), splat(1e-300)
            for i in range(n):
                store(miss, i * LANES, ln(load(E, (side + 1) * i * LANES)))
                mean += load(miss, i * LANES) * (1.0 / n)
            for at in range(0, n * LANES, LANES):
                store(miss, at, load(miss, at) - mean)
                store(plain, at, load(now, at) - load(miss, at))
                change = load(miss, at) - load(last_miss, at)
                along, length = along + change * load(miss, at), length + change * change
            for at in range(0, n * LANES, LANES):
                step = along / length * (load(plain, at) - load(last_plain, at))
                store(now, at, load(plain, at) - step if turn else load(plain, at))
                store(last_miss, at, load(miss, at))
                store(last_plain, at, load(plain, at))
            for lane in range(min(LANES, count - first)):
                own, close = first + lane, not settled[first + lane]
                for i in range(n):
                    close = close and abs(miss[i * LANES + lane]) <= tolerance
                    close = close and 0 < E[(side + 1) * i * LANES + lane] < math.inf
                for i in range(n if close else 0):
                    x[own, i], R[own, i, i] = now[i * LANES + lane], 1.0
                    scales[i] = 1 / math.sqrt(E[(side + 1) * i * LANES + lane])
                    for j in range(i):
                        R[own, i, j] = R[own, j, i] = (
                            E[(side * i + j) * LANES + lane] * scales[i] * scales[j]
                        )
                settled[own], left = settled[own] or close, left - close
            if not left:
                break
    return settled
