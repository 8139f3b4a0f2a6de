"""The score-driven recursion under the matrix-F distribution, and its adjoint.

It is the linear recursion with each Y replaced by K = γ Σ R, where R = (Σ + cY)⁻¹ Y. So only K and
its gradients need a pass of their own. A matrix here is square, with its rows padded to whole
vectors.
"""

import numpy as np

from bayescbf.backend.kernels import matrix_f
from bayescbf.backend.kernels.jit import helper, kernel, routine
from bayescbf.backend.kernels.lanes import LANES, broadcast, load, splat, store
from bayescbf.backend.kernels.likelihood import ValueAndGradients, add_up, weigh
from bayescbf.backend.kernels.packing import aligned
from bayescbf.backend.kernels.recursion import backward, forward


@helper
def _zeros(count: int, n: int) -> np.ndarray:
    width = (n + LANES - 1) // LANES * LANES
    space = aligned(count * n * width)
    for at in range(0, len(space), LANES):
        store(space, at, splat(0.0))
    return space.reshape((count, n, width))


@routine
def _unpack(series: np.ndarray, day: int, out: np.ndarray) -> None:
    e = 0
    for i in range(len(out)):
        for j in range(i + 1):
            out[i, j] = out[j, i] = series[e >> 3, day, e & 7]
            e += 1


@routine
def _add_packed(matrix: np.ndarray, factor: float, series: np.ndarray, day: int) -> None:
    e = 0
    for i in range(len(matrix)):
        for j in range(i + 1):
            series[e >> 3, day, e & 7] += factor * matrix[i, j]
            e += 1


@routine
def _multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    n, width = left.shape
    for i in range(0, n, 2):  # Two rows share each load.
        below = min(i + 1, n - 1)
        for j in range(0, width, LANES):
            first = second = splat(0.0)
            for k in range(n):
                row = load(right, k * width + j)
                first += broadcast(left, i * width + k) * row
                second += broadcast(left, below * width + k) * row
            store(out, i * width + j, first)
            store(out, below * width + j, second)


@routine
def _solve(Q: np.ndarray, Y: np.ndarray, R: np.ndarray) -> None:
    """Set R to Q⁻¹Y by Gauss-Jordan elimination, which overwrites the positive definite Q and Y."""
    n, width = Q.shape
    for k in range(n):
        inverse = 1.0 / Q[k, k]
        for i in range(n):
            if i != k:
                ratio = Q[i, k] * inverse
                at = i * width
                on = k * width
                for j in range(k & -LANES, width, LANES):
                    store(Q, at + j, load(Q, at + j) - ratio * load(Q, on + j))
                for j in range(0, width, LANES):
                    store(Y, at + j, load(Y, at + j) - ratio * load(Y, on + j))
        R[k, 0] = inverse
    for k in range(n):
        inverse = R[k, 0]
        for j in range(k * width, (k + 1) * width, LANES):
            store(R, j, inverse * load(Y, j))


@helper
def _outer(coefficients: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = coefficients[0, i] * coefficients[0, j]


@kernel
def scores(
    Omega: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    nu: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
    initial: np.ndarray,
    days: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the packed K, from that of the day before the first, and each day's R."""
    n = len(Omega)
    c = nu[0] / (nu[1] - n - 1)
    gamma = (nu[0] + nu[1]) / (nu[1] - n - 1)
    space = _zeros(7, n)
    R = _zeros(days, n)
    V = space[0]
    K = space[1]
    Y = space[2]
    Q = space[3]
    on_A = space[4]
    on_B = space[5]
    constant = space[6]
    _outer(A, on_A)
    _outer(B, on_B)
    for i in range(n):
        for j in range(n):
            constant[i, j] = Omega[i, j]
    packed = np.zeros((len(drivers), days + 1 + LANES, LANES))
    _unpack(initial, 0, V)
    _unpack(drivers, offsets[0], K)
    _add_packed(K, 1.0, packed, 0)
    for t in range(days):
        _unpack(drivers, offsets[-1] + t, Y)
        _unpack(packed, t, K)
        for e in range(0, V.size, LANES):
            mean = load(constant, e) + load(on_A, e) * load(K, e) + load(on_B, e) * load(V, e)
            store(V, e, mean)
            store(Q, e, mean + c * load(Y, e))
        _solve(Q, Y, R[t])
        _multiply(V, R[t], K)
        _add_packed(K, gamma, packed, t + 1)
    return packed, R


@helper
def _pull_back(
    work: np.ndarray,
    K: np.ndarray,
    R: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    nu: np.ndarray,
    days: int,
    in_nu: np.ndarray,
) -> None:
    """Add to each day's gradient in Σ, and to those in ν, what passes through that day's K.

    A change moves K by γ R′(c dΣ - Σ dc)R + K dγ/γ.
    """
    n = A.shape[1]
    excess = nu[1] - n - 1
    space = _zeros(7, n)
    c = nu[0] / excess
    gamma = (nu[0] + nu[1]) / excess
    total = space[0]
    in_K = space[1]
    X = space[2]
    turned = space[3]
    half = space[4]
    on_A = space[5]
    on_B = space[6]
    _outer(A, on_A)
    _outer(B, on_B)
    in_c = in_log_gamma = splat(0.0)
    for t in range(days - 1, -1, -1):
        _unpack(K, t + 1, X)
        for e in range(0, X.size, LANES):
            store(in_K, e, load(on_A, e) * load(total, e))
            in_log_gamma += load(in_K, e) * load(X, e)
        for i in range(n):
            for j in range(n):
                turned[j, i] = R[t, i, j]
        _multiply(R[t], in_K, half)
        _multiply(half, turned, in_K)
        _add_packed(in_K, gamma * c, work[1], t + 1)
        _unpack(work[0], t + 1, X)
        _unpack(work[1], t + 1, half)
        for e in range(0, X.size, LANES):
            in_c -= gamma * load(in_K, e) * load(X, e)
            store(total, e, load(half, e) + load(on_B, e) * load(total, e))
    lanes = np.empty((2, LANES))
    store(lanes, 0, in_c)
    store(lanes, LANES, in_log_gamma / gamma)
    for lane in range(LANES):
        in_nu[0] += (lanes[0, lane] + lanes[1, lane]) / excess
        in_nu[1] += ((1 - gamma) * lanes[1, lane] - c * lanes[0, lane]) / excess


@kernel
def log_likelihood(
    Omega: np.ndarray,
    A: np.ndarray,
    B: np.ndarray,
    nu: np.ndarray,
    drivers: np.ndarray,
    offsets: np.ndarray,
    lags: np.ndarray,
    initial: np.ndarray,
    order: np.ndarray,
    logdet: np.ndarray,
    weights: np.ndarray,
) -> ValueAndGradients:
    """Do what `likelihood.compose` does for a linear recursion."""
    days = len(logdet)
    at_start = np.zeros(1, np.int32)
    K, R = scores(Omega, A, B, nu, drivers, offsets, initial, days)
    work = forward(Omega, A, B, K, at_start, lags, initial, days)
    first = initial.shape[1]
    daily = matrix_f.density(work, first, drivers, offsets[-1], logdet, nu, order)
    weigh(daily, work[1], first, weights[:days])
    totals = add_up(daily, days)
    usable = days if totals[0] > -np.inf else 0
    _pull_back(work, K, R, A, B, nu, usable, totals[1:])
    in_Omega, in_A, in_B = backward(work, A, B, K, at_start, lags, first, usable)
    return totals[0], in_Omega, in_A, in_B, totals[1:], daily[0, :days].copy()
