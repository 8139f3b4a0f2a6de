"""A filter whose assets come and go, and whose paths are multiples of its means."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import Self, override

import numpy as np
import scipy

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.core.filter import Filter, NextDay, Rng, State
from bayescbf.data.observations import Observations
from bayescbf.statistics.bootstrap import ResidualPool, root
from bayescbf.statistics.paths import Paths
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import quantiles

_PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
TAILS = 2 + np.geomspace(0.3, 500, 40)
_ENOUGH = 100
_SCORES = np.linspace(-6, 6, 241)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
BURN_IN = 22
_LARGEST_DRAW = 1e8  # Numbers, in the whole matrices of a forecast's paths.
GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class RatioLaw:
    """The F distribution of a variance over its forecast, scaled to a mean. ν₁ is whole."""

    nu1: int
    nu2: float
    mean: float = 1.0

    @classmethod
    def of(cls, ratios: np.ndarray, daily: bool, unbiased: bool = True) -> Self:
        """Find the one that puts the quantiles of past ratios nearest to their probabilities."""
        ratios = ratios[np.isfinite(ratios)]
        if not ratios.any():
            return cls(1, 6.0)
        nu1 = np.unique(np.geomspace(1, 1 if daily else 400, 30).round())[:, None, None]
        nu2 = TAILS[:, None]
        seen = np.quantile(ratios, _PROBABILITIES)
        means = np.ones((len(nu1), len(nu2), 1))
        if not unbiased and len(ratios) >= _ENOUGH and seen[2] > 0:
            means = seen[2] / scipy.special.fdtri(nu1, nu2, 0.5) / (1 - 2 / nu2)
        misses = scipy.special.fdtr(nu1, nu2, seen / means / (1 - 2 / nu2)) - _PROBABILITIES
        distances = np.square(misses / (_PROBABILITIES * (1 - _PROBABILITIES))).sum(axis=-1)
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        return cls(int(nu1.flat[i]), float(TAILS[j]), float(means[i, j, 0]))

    @property
    def _scale(self) -> float:
        return self.mean * (1 - 2 / self.nu2)

    def pit(self, ratios: np.ndarray, spread: float = 0.0) -> np.ndarray:
        """Give the probability of less, if the mean itself is lognormal with this `spread`."""
        if spread:
            levels = np.exp(spread * _NODES - spread**2 / 2)
            return np.asarray(self.pit(ratios[..., None] / levels) @ _WEIGHTS / _WEIGHTS.sum())
        return np.asarray(scipy.special.fdtr(self.nu1, self.nu2, ratios / self._scale))

    @cached_property
    def _log_quantiles(self) -> np.ndarray:
        quantiles = scipy.special.fdtri(self.nu1, self.nu2, scipy.special.ndtr(_SCORES))
        return np.asarray(np.log(quantiles * self._scale))

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Turn standard normal draws into draws of the ratio."""
        return np.asarray(np.exp(np.interp(scores, _SCORES, self._log_quantiles)))

    def matrices(self, mean: np.ndarray, count: int, rng: Rng) -> np.ndarray:
        """Draw X′X for ν₁ rows that are jointly Student's t. Each w′X′Xw then has this F."""
        X = rng.standard_normal((count, self.nu1, len(mean))) @ root(mean).T
        return np.asarray(
            X.mT @ X * ((self.nu2 - 2) / self.nu1 / rng.chisquare(self.nu2, (count, 1, 1)))
        )


@lru_cache(maxsize=32)
def _places(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.modf((np.arange(1, count + 1) * (size + 1) / (count + 1) - 1).clip(0, size - 1))


def evenly(ranked: np.ndarray, count: int) -> np.ndarray:
    """Give so many evenly spread quantiles of sorted values."""
    shares, below = _places(len(ranked), count)
    at = below.astype(int)
    low = ranked.take(at)
    return np.asarray(low + shares * (ranked.take(at + 1, mode="clip") - low))


@dataclass(frozen=True, eq=False)
class ScaledPaths(Paths):
    """The means times shocks by (path, step). A portfolio's quantiles mix those of the kinds.

    Attributes
    ----------
    ratios
        Variances over their means. The kinds of portfolio, along the first axis, are the market,
        one asset, and any of `CovarianceForecast.shares`.
    by_draw
        A posterior's forecasts under some of its draws, among which the paths are shared out.
    law, seed, levels
        For whole matrices: what gives an asset's `RatioLaw`, their seed, and their factors.
    """

    outlook: CovarianceForecast
    ratios: np.ndarray
    law: Callable[[], RatioLaw]
    seed: int
    levels: np.ndarray | float = 1.0
    by_draw: Sequence[CovarianceForecast] = ()

    def _by_path(self, measure: Callable[[CovarianceForecast, int], np.ndarray]) -> np.ndarray:
        """Measure each step of the forecast that each path has, or of the one that all have."""
        forecasts = self.by_draw or [self.outlook]
        values = np.array([[measure(forecast, t) for t in self._steps] for forecast in forecasts])
        return values[np.arange(self.ratios.shape[1]) % len(values)] if self.by_draw else values

    @property
    def _steps(self) -> range:
        return range(1, self.ratios.shape[-1] + 1)

    @cached_property
    def _matrices(self) -> np.ndarray:
        if not self.has_matrices:
            raise InputError(
                f"Whole matrices of {len(self.outlook.active)} assets are too large to draw. Ask "
                'for of="variance", or of="volatility" with weights; or for fewer draws.'
            )
        law = self.law()
        rng = np.random.default_rng(self.seed)
        count = self.ratios.shape[1]
        forecasts = self.by_draw[:count] or [self.outlook]
        n = len(self.outlook.active)
        Y = np.empty((count, len(self._steps), n, n))
        for (i, forecast), step in product(enumerate(forecasts), self._steps):
            paths = Y[i :: len(forecasts), step - 1]
            paths[:] = law.matrices(forecast.covariance(step).matrix, len(paths), rng)
        return np.asarray(Y * np.asarray(self.levels)[..., None, None])

    @property
    @override
    def has_matrices(self) -> bool:
        return self.ratios[0].size * len(self.outlook.active) ** 2 <= _LARGEST_DRAW

    @override
    def matrices(self) -> np.ndarray:
        return self._matrices

    @override
    def diagonal(self, assets: np.ndarray) -> np.ndarray:
        variances = self._by_path(lambda forecast, step: forecast.variances(step)[assets])
        return np.asarray(self.ratios[1, ..., None] * variances)

    @override
    def pit(self, assets: np.ndarray, actual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        levels = np.linspace(0, 1, 201)
        ratios = quantiles(self.ratios[1, :, 0], levels, weights)
        return np.asarray(np.interp(actual / self.outlook.variances(1)[assets], ratios, levels))

    @override
    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        means = self._by_path(lambda forecast, step: forecast.covariance(step).variance(weights))
        return np.asarray(np.tensordot(self.outlook.shares(weights), self.ratios, 1) * means)


class RaggedFilter(Filter):
    """Its bootstrap resamples typical portfolios' shocks: an optimiser has seen the residuals."""

    tracks_level = True
    half_life = np.inf

    @abstractmethod
    def expect(self, state: State) -> CovarianceForecast:
        """Give the outlook of a state."""

    @abstractmethod
    def market(self, state: State, days: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Give, by day, the market's variance and the forecast of that."""

    def by_draw(self, state: State) -> Sequence[CovarianceForecast]:
        """Give the forecasts under some draws of a posterior; none for one set of parameters."""
        return ()

    @override
    def outlook(self, state: State, days: Observations, steps: int) -> CovarianceForecast:
        return self.expect(state)

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        means = np.full((len(days) + 1, len(horizons), days.n, days.n), np.nan)
        for row, outlook in zip(means, map(self.expect, self.walk(state, days)), strict=True):
            for mean, step in zip(row, horizons if len(outlook.active) else (), strict=False):
                mean[np.ix_(outlook.active, outlook.active)] = outlook.covariance(int(step)).matrix
        return means

    @override
    def standardise(self, state: State, days: Observations) -> np.ndarray:
        """Give the market's shocks by day, and those of an asset that runs through the ranks."""
        realized, forecast = self.market(state, days)
        with np.errstate(all="ignore"):
            means = self.plain_variances(state, days)
            ratios = np.array([realized / forecast, sampled(days.variances / means)])
        ratios[:, : BURN_IN if len(days) > 2 * BURN_IN else len(days) // 4] = np.nan
        return ratios

    def pools(self, state: State, past: ResidualPool, usable: np.ndarray) -> list[np.ndarray]:
        """Give the sorted shocks of each kind of portfolio but the market."""
        return [np.sort(past.shocks(self)[1, usable])]

    def _usable(self, past: ResidualPool) -> np.ndarray:
        usable = np.isfinite(past.shocks(self)[:, past.index]).all(axis=0)
        if not usable.any():
            raise InputError("No past day has a return and a forecast to resample. Use more days.")
        return np.asarray(usable)

    def _paths(
        self, state: State, past: ResidualPool, usable: np.ndarray, at: np.ndarray
    ) -> ScaledPaths:
        """Give each kind of portfolio the shock with the market's rank on the chosen day."""
        market = past.shocks(self)[0].take(usable)
        pools = self.pools(state, past, usable)
        order = market.argsort()
        ranked = np.array([market.take(order), *(evenly(pool, len(usable)) for pool in pools)])
        ratios = ranked.take(order.argsort().take(at), axis=1)
        law = partial(RatioLaw.of, pools[0], False)
        return ScaledPaths(self.expect(state), ratios, law, int(at.sum()), 1.0, self.by_draw(state))

    @override
    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> ScaledPaths:
        usable = past.positions[self._usable(past)]
        at = np.where(
            np.isin(chosen, usable), np.searchsorted(usable, chosen), chosen % len(usable)
        )
        return self._paths(state, past, usable, at)

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        marks = self._usable(past)
        usable = past.positions[marks]
        weights = past.weights[marks]
        paths = self._paths(state, past, usable, np.arange(len(usable))[:, None])
        return NextDay(paths, usable[:, None], weights / weights.sum())


def sampled(values: np.ndarray) -> np.ndarray:
    """Take a value from each row, at ranks that spread evenly. The assets' order is immaterial."""
    ranks = np.isfinite(values).sum(axis=1) * (np.arange(len(values)) * GOLDEN % 1)
    return np.sort(values, axis=1)[np.arange(len(values)), ranks.astype(int)]
