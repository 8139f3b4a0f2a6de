"""Maximising a log density: BFGS, started from the Hessian.

SciPy's optimisers spend more on each step than a small model's gradient costs, and cannot take over
the curvature of a similar problem.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STEP = 1e-5
_AIM = 1e-9  # Stop when a Newton step promises less than this, in log-likelihood points.
_ACCEPT = 1e-4  # Where rounding or a kink stops progress sooner, this is close enough.
_FLATTEST = 1e-2  # Towards a boundary the curvature vanishes; do not take longer steps than this.
_TRIALS = 20
LONGEST = 4.0  # Step of an unconstrained parameter: a longer one may land where all is flat.
_ROUND = 60  # Iterations after which the Hessian is renewed, plus one for each parameter.


class Optimum(NamedTuple):
    """Where a search ended. `axes` maps whitened steps to steps in x."""

    x: np.ndarray
    value: float
    converged: bool
    iterations: int
    axes: np.ndarray


class _Point(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


def curvature(density: Density, x: np.ndarray, gradient: np.ndarray | None = None) -> np.ndarray:
    """Find minus the Hessian by differences of the gradient: one-sided if it is given at x."""
    rows = []
    for step in _STEP * np.eye(len(x)):
        behind = density(x - step)[1] if gradient is None else gradient
        rows.append((behind - density(x + step)[1]) / (_STEP * (2 if gradient is None else 1)))
    hessian = np.nan_to_num(np.array(rows), nan=0.0, posinf=0.0, neginf=0.0)
    return (hessian + hessian.T) / 2


def whitening(hessian: np.ndarray, flattest: float = _FLATTEST) -> np.ndarray:
    """Find axes along which the curvature is about one, also away from a maximum."""
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray(vectors / np.sqrt(np.maximum(np.abs(values), flattest)))


def _along(density: Density, at: _Point, step: np.ndarray, reach: float) -> _Point | None:
    """Find a higher point along a step. Towards a boundary the gradient fades slowly, so go on."""
    gradient = at.gradient @ step
    longest = reach / np.abs(step).max()
    best = None
    length = min(1.0, longest)
    for _ in range(_TRIALS):
        x = at.x + length * step
        tried = _Point(x, *density(x))
        gain = tried.value - at.value
        left = tried.gradient @ step
        # Near the top a gain is lost in rounding, and only the gradient tells.
        higher = gain > 1e-4 * length * gradient or (
            gain > -1e-12 * abs(at.value) and abs(left) < gradient / 2
        )
        if not (
            higher and math.isfinite(gain + left) and (best is None or tried.value > best.value)
        ):
            if best is not None:
                break
            length *= (
                max(0.1, gradient * length / (2 * (gradient * length - gain))) if gain < 0 else 0.3
            )
            continue
        if left < 0.3 * gradient or length >= longest:
            return tried
        best = tried
        length = min(3 * length, longest)
    return best


def _ascend(
    density: Density, at: _Point, axes: np.ndarray, iterations: int, reach: float
) -> tuple[_Point, int]:
    inverse = axes @ axes.T
    for used in range(iterations):
        step = inverse @ at.gradient
        promise = max(at.gradient @ step, np.square(at.gradient @ axes).sum()) / 2
        new = None if promise < _AIM else _along(density, at, step, reach)
        if new is None:
            return at, max(used, 1)
        moved = new.x - at.x
        turned = at.gradient - new.gradient
        at = new
        bend = moved @ turned
        if bend > 0:
            pulled = inverse @ turned
            half = (
                np.multiply.outer(moved, (0.5 + turned @ pulled / (2 * bend)) * moved - pulled)
                / bend
            )
            inverse += half + half.T
    return at, iterations


def maximise(
    density: Density,
    x: np.ndarray,
    max_iterations: int,
    axes: np.ndarray | None = None,
    reach: float = LONGEST,
) -> Optimum:
    """Climb from x. Convergence is judged by the gain that a Newton step promises.

    That is free of units, and unlike the optimiser's own verdict it is not fooled by small steps.
    `axes` from a similar problem save the first Hessian. No step in any x is longer than `reach`.
    """
    at = _Point(x, *density(x))
    used = 0
    gain = np.inf
    fresh = axes is None
    if not np.isfinite(at.value + at.gradient.sum()):
        return Optimum(x, -np.inf, False, 0, np.eye(len(x)))
    while True:
        if axes is None:
            axes = whitening(curvature(density, at.x, at.gradient))
            fresh = True
        promise = np.square(at.gradient @ axes).sum() / 2
        stalled = fresh and gain < _ACCEPT / 100
        if promise < 10 * _AIM or stalled or used >= max_iterations:
            return Optimum(at.x, at.value, bool(promise < _ACCEPT), used, axes)
        previous = at.value
        allowed = min(_ROUND + len(x), max_iterations - used)
        at, taken = _ascend(density, at, axes, allowed, reach)
        used = used + taken
        gain = at.value - previous
        if taken > len(x) or np.square(at.gradient @ axes).sum() > 2 * _AIM:
            axes = None  # After a short and clean climb, the curvature is still good.
