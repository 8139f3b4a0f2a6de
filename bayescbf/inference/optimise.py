"""Maximising a log density: L-BFGS in coordinates whitened by the Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

type Density = Callable[[np.ndarray], tuple[float, np.ndarray]]

_STEP = 1e-5
_AIM = 1e-9  # Stop when a Newton step promises less than this, in log-likelihood points.
_ACCEPT = 1e-4  # Where rounding or a kink stops progress sooner, this is close enough.
_FLATTEST = 1e-2  # Towards a boundary the curvature vanishes; do not take longer steps than this.
_ROUND = 60  # Iterations after which the Hessian is renewed, plus one for each parameter.


class Optimum(NamedTuple):
    """Where a search ended. `axes` maps whitened steps to steps in x."""

    x: np.ndarray
    value: float
    converged: bool
    iterations: int
    axes: np.ndarray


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


def _descend(
    density: Density, x: np.ndarray, value: float, axes: np.ndarray, iterations: int
) -> tuple[np.ndarray, int]:
    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        height, gradient = density(x + axes @ z)
        if not np.isfinite(height + gradient.sum()):  # Overflow far out: make the search back off.
            return 10.0 + z @ z, 2 * z
        return value - height, -(gradient @ axes)

    options = {"maxiter": iterations, "maxcor": 30, "ftol": 1e-14, "maxls": 15}
    options["gtol"] = np.sqrt(_AIM / len(x))
    result = scipy.optimize.minimize(
        loss, np.zeros(len(x)), jac=True, method="L-BFGS-B", options=options
    )
    return x + axes @ result.x, max(result.nit, 1)


def maximise(
    density: Density, x: np.ndarray, max_iterations: int, axes: np.ndarray | None = None
) -> Optimum:
    """Climb from x. Convergence is judged by the gain that a Newton step promises.

    That is free of units, and unlike the optimiser's own verdict it is not fooled by small steps.
    `axes` from a similar problem save the first Hessian.
    """
    value, gradient = density(x)
    used, gain, fresh = 0, np.inf, axes is None
    if not np.isfinite(value + gradient.sum()):
        return Optimum(x, -np.inf, False, 0, np.eye(len(x)))
    while True:
        if axes is None:
            axes, fresh = whitening(curvature(density, x, gradient)), True
        promise = np.sum((gradient @ axes) ** 2) / 2
        stalled = fresh and gain < _ACCEPT / 100
        if promise < 10 * _AIM or stalled or used >= max_iterations:
            return Optimum(x, value, bool(promise < _ACCEPT), used, axes)
        budget = min(_ROUND + len(x), max_iterations - used)
        x, taken = _descend(density, x, value, axes, budget)
        previous, (value, gradient) = value, density(x)
        used, gain, axes = used + taken, value - previous, None
