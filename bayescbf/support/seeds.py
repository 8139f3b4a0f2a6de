"""Random seeds."""

from typing import Any

import numpy as np

from bayescbf.support.errors import InputError

type Seed = int | np.random.Generator | np.random.SeedSequence | None


def generator(seed: Any) -> np.random.Generator:
    """Make a random generator, or explain what a seed is."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"random_seed must be a non-negative integer, not {seed!r}.") from None
