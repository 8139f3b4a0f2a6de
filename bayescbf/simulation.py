"""Simulating a model forwards."""

from typing import Any

import numpy as np

from bayescbf.dynamics.linear import State
from bayescbf.dynamics.parameters import Parameters
from bayescbf.errors import InputError
from bayescbf.specification import Specification

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def generator(seed: Any) -> np.random.Generator:
    """Make a random generator, or explain what a seed is."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"random_seed must be a non-negative integer, not {seed!r}.") from None


def draw_paths(
    model: Specification,
    parameters: Parameters,
    state: State,
    steps: int,
    count: int,
    rng: np.random.Generator,
) -> State:
    """Draw `count` continuations of a state, with Y and Σ as (path, step, n, n)."""
    n = parameters.n
    roots = model.innovation.draw_roots(parameters.nu, n, count * steps, rng)
    paths = model.dynamics.extend(parameters, state, roots.reshape(count, steps, n, n))
    finite = np.isfinite(paths.Y).all(axis=(0, 2, 3))
    if not finite.all():
        raise InputError(
            f"The simulated matrices overflow or turn singular at step {finite.argmin() + 1}; the "
            f"stationarity radius is {parameters.radius:.4g}. Simulate fewer days, or use smaller "
            "coefficients or more degrees of freedom."
        )
    return paths
