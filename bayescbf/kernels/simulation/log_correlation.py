"""The log-correlation model's variances along paths, and its map back to correlations."""

import math

import numpy as np

from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES, all_positive, load, splat, store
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
    """Fill the variances by (path, step, asset). Give the first step that overflows, or -1.

    A log variance is its push, plus `phi` times the logarithms of its windows' means. That is by
    (path or all, common or own, window), and the `levels` by (path or all, asset) are added too.
    """
    (count, steps, n), k, failed = out.shape, len(windows), -1
    size = n * LANES
    sums, path, logs = blank(k * size), blank(steps * size), blank(size)
    weights, level, start = blank(2 * k * LANES), blank(size), np.zeros((k, n))
    for j in range(k):
        for t in range(len(past) - windows[j], len(past)):
            for i in range(n):
                start[j, i] += past[t, i]
    for first in range(0, count, LANES):
        for lane in range(LANES):
            own = min(first + lane, count - 1)
            for j in range(2 * k if len(phi) > 1 or not first else 0):
                weights[j * LANES + lane] = phi[own % len(phi), j // k, j % k]
            for i in range(n if len(phi) > 1 or not first else 0):
                level[i * LANES + lane] = levels[own % len(phi), i]
            for t in range(steps):
                for i in range(n):
                    path[t * size + i * LANES + lane] = pushes[own, t, i]
        for j in range(k):
            for i in range(n):
                store(sums, j * size + i * LANES, splat(start[j, i]))
        for t in range(steps):
            common = splat(0.0)
            for at in range(0, size, LANES):
                store(logs, at, load(level, at) + load(path, t * size + at))
            for j in range(k):
                shared, slope, total = (
                    load(weights, j * LANES),
                    load(weights, (k + j) * LANES),
                    splat(0.0),
                )
                for at in range(0, size, LANES):
                    driver = ln(load(sums, j * size + at) * (1.0 / windows[j]))
                    total += driver
                    store(logs, at, load(logs, at) + slope * driver)
                common += (shared - slope) * total * (1.0 / n)
            for at in range(0, size, LANES):
                store(path, t * size + at, exp(load(logs, at) + common))
            for i in range(n):
                value = load(path, t * size + i * LANES)
                if not all_positive(value) and (failed < 0 or t < failed):
                    failed = t
                for j in range(k):
                    at, lag = j * size + i * LANES, t - windows[j]
                    old = (
                        load(path, lag * size + i * LANES)
                        if lag >= 0
                        else splat(past[len(past) + lag, i])
                    )
                    store(sums, at, load(sums, at) - old + value)
        for lane in range(min(LANES, count - first)):
            for t in range(steps):
                for i in range(n):
                    out[first + lane, t, i] = path[t * size + i * LANES + lane]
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
