"""Past shocks, rescaled along simulated paths."""

import numpy as np

from bayescbf.kernels.blocks import multiply
from bayescbf.kernels.jit import kernel
from bayescbf.kernels.lanes import LANES, all_positive, load, splat, store
from bayescbf.kernels.packing import blank
from bayescbf.kernels.simulation.squares import exp, ln, product, square_root, squares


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
    (count, steps), n = chosen.shape, len(centre)
    side = n + n % 2
    space, work, surprises = squares(5, side), squares(4, side), squares(steps, side)
    P, K, shock, outer, half = space[0], space[1], space[2], space[3], space[4]
    spreads, vector = blank(n * LANES), blank((n + 1) * LANES)
    for i in range(n):
        for j in range(n):
            store(K, (side * i + j) * LANES, splat(centre[j, i]))
    for first in range(0, count, LANES):
        for t in range(steps):
            V = surprises[t]
            for lane in range(LANES):
                path = min(first + lane, count - 1)
                past, mean = chosen[path, t], means[path % len(means), t]
                for i in range(n):
                    vector[i * LANES + lane] = z[past, i] if len(z) else 0.0
                    for j in range(i + 1):
                        V[(side * i + j) * LANES + lane] = mean[i, j]
                        shock[(side * i + j) * LANES + lane] = Delta[past, i, j]
            for i in range(n):
                for j in range(i + 1):
                    at, mirror = (side * i + j) * LANES, (side * j + i) * LANES
                    total = load(V, at)
                    for s in range(t):
                        total += responses[t - s - 1, i, j] * load(surprises, s * len(V) + at)
                    store(V, at, total)
                    store(shock, mirror, load(shock, at))
                if not all_positive(total):
                    return False
                store(spreads, i * LANES, exp(0.5 * ln(total)))
                for j in range(i + 1):
                    at, both = (
                        (side * i + j) * LANES,
                        load(spreads, i * LANES) * load(spreads, j * LANES),
                    )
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
