"""What MarketHAR learns as it goes: δ, a scale, and the distributions of returns and variances."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.core.covariance import Covariance
from bayescbf.core.filter import CheckStatistics, Rng
from bayescbf.inference.mixture import normal_scores
from bayescbf.models.market.covariance import FactorCovariance
from bayescbf.models.market.means import FLOOR
from bayescbf.models.market.solving import multiply_together
from bayescbf.models.ragged_filter import GOLDEN, TAILS, RatioLaw
from bayescbf.support.errors import InputError

LAGS = 63
RECORD = 250  # δ is learned from so many of the estimation days, and from all later ones.
_REMEMBERED = 500  # Days, for the distributions.
_LEVEL_DECAY = 0.5 ** (1 / 10)
_LEVEL_CAP = 5.0
_LONG_SHORT = 4
_ASSETS = 16
_DECAY = 0.5 ** (1 / 60)
_CAP = 25
_FIRST_DAYS = 5.0


def log_student(
    n: np.ndarray | int, distance: np.ndarray | float, nu: np.ndarray | float
) -> np.ndarray:
    """Give the log density of Student's t with the covariance I, at a squared distance."""
    gammas = scipy.special.gammaln((nu + n) / 2) - scipy.special.gammaln(nu / 2)
    return np.asarray(
        gammas - n / 2 * np.log(np.pi * (nu - 2)) - (nu + n) / 2 * np.log1p(distance / (nu - 2))
    )


def student_tail(distances: tuple[tuple[int, float], ...]) -> float:
    """Find the likeliest ν for past days' counts of assets and squared distances."""
    if not distances:
        return 6.0
    counts, squares = np.transpose(distances)
    return float(TAILS[log_student(counts, squares, TAILS[:, None]).sum(axis=1).argmax()])


def statistics(
    law: RatioLaw, means: np.ndarray, ratios: np.ndarray, of_portfolio: np.ndarray
) -> CheckStatistics:
    """Measure variances, given as ratios to their means, beside a portfolio's transform."""
    pit = law.pit(ratios)
    ratios = ratios.clip(FLOOR)
    extremes = np.column_stack([ratios.min(axis=1), ratios.max(axis=1)])
    return CheckStatistics(
        means * ratios, ratios, np.column_stack([pit, of_portfolio]), extremes, pit - 0.5
    )


def replications(
    law: RatioLaw, means: np.ndarray, pit: np.ndarray, count: int, rng: Rng
) -> Iterator[CheckStatistics]:
    """Draw each day afresh about its mean, under a normal copula like the data's."""
    for z in normal_scores(pit, len(means), count, rng):
        yield statistics(law, means, law.at_scores(z[:, :-1]), scipy.special.ndtr(z[:, -1]))


class Outcome(NamedTuple):
    """A day's returns, each as of one day, for the assets that were forecast and are present.

    Attributes
    ----------
    marks, at
        Those assets among the forecast's, and their positions among all.
    intervals
        The returns of all assets, by (interval, asset).
    returns
        The whole day's, as one row, if the model gives them a density.
    """

    marks: np.ndarray
    at: np.ndarray
    intervals: np.ndarray
    returns: np.ndarray | None

    @property
    def X(self) -> np.ndarray:
        """The `intervals` of the present assets."""
        return self.intervals[:, self.at]

    @property
    def rows(self) -> np.ndarray:
        """Every vector that is scored."""
        if self.returns is None or np.array_equal(self.returns, self.X):
            return self.X
        return np.concatenate([self.X, self.returns])


class MinimumVarianceBias(NamedTuple):
    """Realized over forecast variance, for each of the last days' minimum-variance portfolios.

    Attributes
    ----------
    ratios, weights
        By the portfolio's age: the weighted mean, and its weight.
    """

    portfolios: np.ndarray = np.zeros((0, 0))
    ratios: np.ndarray = np.ones(LAGS)
    weights: np.ndarray = np.full(LAGS, _FIRST_DAYS)

    def after(self, forecast: Covariance, outcome: Outcome) -> Self:
        """Score a day."""
        X = outcome.intervals
        k = min(len(self.portfolios) + 1, LAGS)
        portfolios = np.zeros((k, X.shape[1]))
        portfolios[0, outcome.at] = forecast.weights
        portfolios[1:, : self.portfolios.shape[1]] = self.portfolios[: k - 1]
        ratios = self.ratios.copy()
        weights = self.weights.copy()
        realized = np.minimum(
            np.square(portfolios @ X.T).sum(axis=1) / forecast.least, _CAP * ratios[:k]
        )
        weights[:k] = 1 + _DECAY * weights[:k]
        ratios[:k] += (realized - ratios[:k]) / weights[:k]
        return type(self)(portfolios, ratios, weights)

    def excess(self, step: int) -> float:
        """Give δ as a multiple of the minimum variance. It is never below its one-day value."""
        return float(max(self.ratios[0], self.ratios[min(step, LAGS) - 1]) - 1)


class ScaleCorrection(NamedTuple):
    """The weighted mean of tr(Σ⁻¹Y)/n, by which D² is scaled. A few assets say little about it."""

    mean: float = 1.0
    trust: float = 0.0

    def after(self, trace: float, n: int, daily: bool) -> Self:
        """Take in a day's trace, which was found under the `factor`."""
        ratio = min(trace / n * self.factor(1), _LEVEL_CAP)
        terms = n if daily else 5 * n
        return type(self)(ratio + _LEVEL_DECAY * (self.mean - ratio), terms / (terms + 100))

    def factor(self, step: int) -> float:
        """Give the scale, which fades with the step as its days do."""
        return 1 + self.trust * _LEVEL_DECAY ** (step - 1) * (self.mean - 1)


def _typical_portfolios(forecast: Covariance, day: int) -> np.ndarray:
    """Give equal weights, the minimum variance, and some long-short portfolios.

    Those are chosen by the variances' ranks, so that the assets' order is immaterial.
    """
    if len(forecast.ones) == 1:
        return np.array([forecast.ones, forecast.weights])
    phases = GOLDEN * np.arange(_LONG_SHORT * day + 1, _LONG_SHORT * (day + 1) + 1)[:, None] % 1
    turns = phases * forecast.diagonal.argsort().argsort() ** 2
    turns -= np.floor(turns)
    turns -= turns.mean(axis=1, keepdims=True)
    return np.concatenate([[forecast.ones, forecast.weights], turns])


def _shocks(forecast: Covariance, X: np.ndarray, day: int, portfolios: np.ndarray) -> np.ndarray:
    """Give the portfolios' and some assets' variances over their forecasts; NaN for any lacking."""
    n = X.shape[1]
    ratios = np.full(2 + _LONG_SHORT + _ASSETS, np.nan)
    realized = np.square(X @ portfolios.T).sum(axis=0)
    ratios[: len(portfolios)] = realized / forecast.variance(portfolios)
    count = min(n, _ASSETS)
    ranks = ((np.arange(count) + GOLDEN * day % 1) * (n / count)).astype(int)
    ratios[-count:] = np.sort(np.square(X).sum(axis=0) / forecast.diagonal)[ranks]
    return ratios


def shocks_of(scored: Sequence[tuple[Covariance, np.ndarray, int]]) -> list[np.ndarray]:
    """Give the shocks of days that share their matrices, from each one's forecast, X and number."""
    portfolios = [_typical_portfolios(forecast, day) for forecast, _, day in scored]
    requests = [
        forecast.products(weights)
        for (forecast, _, _), weights in zip(scored, portfolios, strict=True)
        if isinstance(forecast, FactorCovariance)
    ]
    if len(requests) > 1:
        multiply_together(requests)
    return [_shocks(*day, weights) for day, weights in zip(scored, portfolios, strict=True)]


@dataclass(frozen=True, eq=False)
class ResidualDistribution:
    """The distributions of each kind of portfolio, from some days' `shocks_of`."""

    days: tuple[np.ndarray, ...] = ()
    daily: bool = True
    distances: tuple[tuple[int, float], ...] = ()

    @cached_property
    def tail(self) -> float:
        """The ν of the returns, from each day's count of assets and squared distance."""
        return student_tail(self.distances)

    @cached_property
    def pools(self) -> list[np.ndarray]:
        """The sorted shocks of each kind. A lone asset stands in for any kind that it lacks."""
        if not self.days:
            raise InputError(
                "No past day has a definite forecast to learn a distribution from. Use more days."
            )
        ratios = np.stack(self.days, axis=-1)
        kinds = (ratios[at] for at in (0, slice(-_ASSETS, None), slice(2, -_ASSETS), 1))
        pools = [np.sort(kind[np.isfinite(kind)]) for kind in kinds]
        return [pool if len(pool) else pools[0] for pool in pools]

    @cached_property
    def laws(self) -> list[RatioLaw]:
        """Those of each kind's variance over its forecast. Only an asset's has mean one."""
        return [RatioLaw.of(pool, self.daily, kind == 1) for kind, pool in enumerate(self.pools)]


class Records(NamedTuple):
    """All that has been learned from past days' forecasts.

    Attributes
    ----------
    distances, shocks
        Those of the last days, from which the `distributions` are estimated now and then.
    """

    level: ScaleCorrection = ScaleCorrection()
    bias: MinimumVarianceBias = MinimumVarianceBias()
    distances: tuple[tuple[int, float], ...] = ()
    shocks: tuple[np.ndarray, ...] = ()
    distributions: ResidualDistribution = ResidualDistribution()

    def after(self, forecast: Covariance, outcome: Outcome, daily: bool) -> Self:
        """Score the forecast of the assets that were present."""
        count = len(outcome.at)
        level = self.level.after(forecast.distance(outcome.X), count, daily)
        bias = self.bias.after(forecast, outcome) if forecast.has_prices else self.bias
        distances = self.distances
        if outcome.returns is not None:
            distances = *distances[-RECORD:], (count, forecast.distance(outcome.returns))
        return self._replace(level=level, bias=bias, distances=distances)

    def with_shocks(self, shocks: list[np.ndarray], is_due: bool, daily: bool) -> Self:
        """Add some days' shocks, and estimate the distributions anew if that is due."""
        added = self._replace(shocks=(*self.shocks, *shocks)[-_REMEMBERED:])
        if not is_due:
            return added
        distributions = ResidualDistribution(added.shocks, daily, self.distances)
        return added._replace(distributions=distributions)
