"""The bootstrap of matrices: the days that it resamples, their shocks, and shocks about a mean."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bayescbf.backend.kernels import simulation as bootstrap
from bayescbf.data.observations import Observations
from bayescbf.data.validation import is_definite
from bayescbf.statistics.paths import DensePaths
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import with_eigenvalues

HALF_LIFE = 100.0
LARGEST_SHOCK = 10.0  # Plus the number of assets, with which ordinary eigenvalues spread.
_HALF_LIVES = 10  # All the days before these weigh a thousandth.
_FEWEST = 10
_LEAST_MEAN_SHOCK, _MOST_FOR_LANES = 0.8, 48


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
    days: Observations
    end: int
    half_life: float

    @cached_property
    def positions(self) -> np.ndarray:
        """The days that can be drawn."""
        reach = _HALF_LIVES * (HALF_LIFE if np.isinf(self.half_life) else self.half_life)
        first = int(max(0, self.end - max(reach, 10 * _FEWEST)))
        observed = first + np.flatnonzero(self.days.observed[first : self.end])
        if len(observed) < _FEWEST:
            raise InputError(
                f"The bootstrap needs at least {_FEWEST} past matrices, and has {len(observed)}. "
                "Use more days. A factor model saved in format 1 holds none: fit it again."
            )
        return observed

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
        drawn = values[self.index]
        return np.asarray(self.weights @ drawn.reshape(len(drawn), -1)).reshape(drawn.shape[1:])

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


class Shocks(NamedTuple):
    """Days over their conditional means PP′: Δ = P⁻¹YP⁻ᵀ, and z = P⁻¹r if there are returns."""

    Delta: np.ndarray
    z: np.ndarray | None


def capped(Delta: np.ndarray) -> np.ndarray:
    """Bound the eigenvalues, so that one bad price cannot set the mean of all the shocks."""
    n = Delta.shape[-1]
    bound = LARGEST_SHOCK + n
    wild = np.flatnonzero(np.square(Delta).sum(axis=(1, 2)) > bound**2)
    values, vectors = np.linalg.eigh(Delta[wild].reshape(-1, n, n))
    Delta[wild] = with_eigenvalues(vectors, values.clip(-bound, bound))
    return Delta


def recentred(past: ResidualPool, owner: Any) -> tuple[Shocks, np.ndarray]:
    """Give a filter's shocks, and the K with which the KΔK′ that are drawn have mean I.

    Where the model's mean has lately been far too high, as after a bad price, the shocks are raised
    less, or not at all: the intervals then follow the data, and not that mean.
    """
    shocks = past.shocks(owner)
    key = owner, past.end, past.half_life
    return shocks, past.days.keep_for(
        key, past.state, lambda: _centre(past, shocks, owner.recentres)
    )


def _centre(past: ResidualPool, shocks: Shocks, recentres: bool) -> np.ndarray:
    mean = past.average(shocks.Delta)
    if not is_definite(mean):
        raise InputError("The past matrices are singular together. Use MarketHAR.")
    if not recentres:
        return np.eye(len(mean))
    values, vectors = np.linalg.eigh(mean)
    return with_eigenvalues(
        vectors, np.maximum(values, np.minimum(2 * _LEAST_MEAN_SHOCK - values, 1)) ** -0.5
    )


def resampled(
    means: np.ndarray, responses: np.ndarray, shocks: Shocks, centre: np.ndarray, chosen: np.ndarray
) -> DensePaths | None:
    """Run `bootstrap.resample`; None where it does not pay, or a mean is not clearly definite."""
    n = len(centre)
    if n > _MOST_FOR_LANES:
        return None
    Y = np.empty((*chosen.shape, n, n))
    returns = np.empty((*chosen.shape, n))
    z = np.empty((0, n)) if shocks.z is None else shocks.z
    arrays = (
        np.require(x, requirements=["C", "W"])
        for x in (means, responses, centre, shocks.Delta, z, chosen)
    )
    settled = bootstrap.resample(*arrays, Y, returns)  # type: ignore[call-arg]
    return DensePaths(Y, None if shocks.z is None else returns) if settled else None


def rescale(
    V: np.ndarray, shocks: Shocks, centre: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Turn past shocks into matrices with the means V, and into returns."""
    day = resampled(V[:, None], V[:0], shocks, centre, chosen[:, None]) if len(V) > 1 else None
    if day:
        return day.Y[:, 0], None if day.returns is None else day.returns[:, 0]
    P = root(V)
    outer = P @ centre
    Y = outer @ shocks.Delta[chosen] @ outer.mT
    return (Y + Y.mT) / 2, None if shocks.z is None else np.matvec(P, shocks.z[chosen])
