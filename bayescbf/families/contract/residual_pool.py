"""The days that a bootstrap resamples, and the root by which it standardises them."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from bayescbf.data.days import Days
from bayescbf.support.errors import InputError
from bayescbf.support.spectral import with_eigenvalues

HALF_LIFE = 100.0
LARGEST_SHOCK = 10.0  # Plus the number of assets, with which ordinary eigenvalues spread.
_HALF_LIVES = 10  # All the days before these weigh a thousandth.
_FEWEST = 10


@lru_cache(maxsize=4)
def _halving(half_life: float, count: int) -> np.ndarray:
    return 0.5 ** (np.arange(count) / half_life)


@dataclass(frozen=True, eq=False)
class ResidualPool:
    """The observed days before `end`, with weights that halve every `half_life` days back.

    Under an infinite half-life, the last 1000 days weigh the same.

    Attributes
    ----------
    state
        The filter's state before the first day.
    days
        They may run past `end`, so that the origins of a backtest share what is found from them.
    """

    state: Any
    days: Days
    end: int
    half_life: float

    @cached_property
    def positions(self) -> np.ndarray:
        """The days that can be drawn."""
        reach = _HALF_LIVES * (HALF_LIFE if np.isinf(self.half_life) else self.half_life)
        first = int(max(0, self.end - max(reach, 10 * _FEWEST)))
        found = first + np.flatnonzero(self.days.observed[first : self.end])
        if len(found) < _FEWEST:
            raise InputError(
                f"The bootstrap needs at least {_FEWEST} past matrices, and has {len(found)}. Use "
                "more days. A factor model saved in format 1 holds none: fit it again."
            )
        return found

    @property
    def index(self) -> slice | np.ndarray:
        """The same, as a slice if they have no gap, which copies nothing."""
        at = self.positions
        return slice(at[0], at[-1] + 1) if at[-1] - at[0] < len(at) else at

    @cached_property
    def weights(self) -> np.ndarray:
        """Their probabilities."""
        weights = _halving(self.half_life, len(self.days))[self.positions[-1] - self.positions]
        return np.asarray(weights / weights.sum())

    def choose(self, count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a day for each (path, step)."""
        bounds = self.weights.cumsum()
        return self.positions[bounds.searchsorted(rng.random((count, steps)) * bounds[-1])]

    def average(self, values: np.ndarray) -> np.ndarray:
        """Give the mean of what is drawn from an array by day."""
        own = values[self.index]
        return np.asarray(self.weights @ own.reshape(len(own), -1)).reshape(own.shape[1:])

    def shocks(self, owner: Any) -> Any:
        """Give a filter's standardised days, which are found once."""
        state, days = self.state, self.days
        return days.keep_for((owner, "shocks"), state, lambda: owner.standardise(state, days))


def root(V: np.ndarray, exponent: int = 1) -> np.ndarray:
    """Give P with PP′ = V, or its inverse: the deviations times the correlations' symmetric root.

    It does not depend on the assets' order. An indefinite V is taken by its absolute eigenvalues.
    """
    spread = np.sqrt(np.abs(V.diagonal(axis1=-2, axis2=-1)))[..., None]
    with np.errstate(all="ignore"):
        scaled = V / spread / spread.mT
    if not np.isfinite(scaled).all():
        raise InputError(
            "A conditional mean in the bootstrap has a variance of zero, or overflows. Use a "
            "shorter horizon, or a model with smoother means."
        )
    values, vectors = np.linalg.eigh(scaled)
    if exponent < 0 and np.abs(values).min() < 1e-12:
        raise InputError(
            "Some of the model's conditional means are singular, so the bootstrap cannot "
            "standardise the days by them. Use MarketHAR."
        )
    middle = with_eigenvalues(vectors, np.abs(values) ** (exponent / 2))
    return np.asarray(spread * middle if exponent > 0 else middle / spread.mT)
