"""What MarketHAR learns as it goes: δ, a scale, and the distributions of returns and variances."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.core.covariance import Covariance
from bayescbf.core.filter import CheckStatistics, Rng
from bayescbf.inference.mixture import normal_scores
from bayescbf.models.market.means import FLOOR
from bayescbf.models.ragged_filter import GOLDEN, TAILS, RatioLaw
from bayescbf.support.errors import InputError

LAGS = 63
_LEVEL_DECAY = 0.5 ** (1 / 10)
_LEVEL_CAP = 5.0
_BOOKS, _ASSETS = 4, 16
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


class MinimumVarianceBias(NamedTuple):
    """Realized over forecast variance, for the minimum-variance books of each of the last days.

    Attributes
    ----------
    ratios, weights
        By the book's age: the weighted mean, and its weight.
    """

    books: np.ndarray = np.zeros((0, 0))
    ratios: np.ndarray = np.ones(LAGS)
    weights: np.ndarray = np.full(LAGS, _FIRST_DAYS)

    def after(self, forecast: Covariance, at: np.ndarray, X: np.ndarray) -> Self:
        """Score a day, whose forecast is of the assets at these positions."""
        k = min(len(self.books) + 1, LAGS)
        books = np.zeros((k, X.shape[1]))
        books[0, at] = forecast.weights
        books[1:, : self.books.shape[1]] = self.books[: k - 1]
        ratios = self.ratios.copy()
        weights = self.weights.copy()
        realized = np.minimum(
            np.square(books @ X.T).sum(axis=1) / forecast.least, _CAP * ratios[:k]
        )
        weights[:k] = 1 + _DECAY * weights[:k]
        ratios[:k] += (realized - ratios[:k]) / weights[:k]
        return type(self)(books, ratios, weights)

    def excess(self, step: int) -> float:
        """Give δ over the least variance. A book does not improve with age."""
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


def shocks_of(forecast: Covariance, X: np.ndarray, day: int) -> np.ndarray:
    """Give a day's variances over their forecasts, with NaN for what a few assets lack.

    They are of equal weights, the least variance, long-short portfolios and assets. All are chosen
    by rank, so that the assets' order is immaterial.
    """
    variances = forecast.diagonal
    n = X.shape[1]
    books = np.empty((2 + _BOOKS, n))
    ratios = np.full(2 + _BOOKS + _ASSETS, np.nan)
    phases = GOLDEN * np.arange(_BOOKS * day + 1, _BOOKS * (day + 1) + 1)[:, None] % 1
    turns = phases * variances.argsort().argsort() ** 2
    turns -= np.floor(turns)
    books[0] = forecast.ones
    books[1] = forecast.weights
    books[2:] = turns - turns @ np.full((n, 1), 1 / n)
    books = books[: None if n > 1 else 2]
    ratios[: len(books)] = np.square(X @ books.T).sum(axis=0) / forecast.variance(books)
    count = min(n, _ASSETS)
    ranks = ((np.arange(count) + GOLDEN * day % 1) * (n / count)).astype(int)
    ratios[-count:] = np.sort(np.square(X).sum(axis=0) / variances)[ranks]
    return ratios


@dataclass(frozen=True, eq=False)
class ResidualDistribution:
    """The laws of each kind of book, from some days' `shocks_of`."""

    days: tuple[np.ndarray, ...] = ()
    daily: bool = True
    distances: tuple[tuple[int, float], ...] = ()

    @cached_property
    def tail(self) -> float:
        """The ν of the returns, from each day's count of assets and squared distance."""
        return student_tail(self.distances)

    @cached_property
    def pools(self) -> list[np.ndarray]:
        """The sorted shocks of each kind. A lone asset stands in for the books that it lacks."""
        if not self.days:
            raise InputError(
                "No past day has a definite forecast to learn a law from. Use more days."
            )
        ratios = np.stack(self.days, axis=-1)
        kinds = (ratios[at] for at in (0, slice(-_ASSETS, None), slice(2, -_ASSETS), 1))
        pools = [np.sort(kind[np.isfinite(kind)]) for kind in kinds]
        return [pool if len(pool) else pools[0] for pool in pools]

    @cached_property
    def laws(self) -> list[RatioLaw]:
        """The F law of each kind's variance over its forecast. Only an asset's has mean one."""
        return [RatioLaw.of(pool, self.daily, kind == 1) for kind, pool in enumerate(self.pools)]
