"""What MarketHAR's filter learns as it goes: the correlations, α, δ, a level, and laws."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.data.presence import widened
from bayescbf.families.contract.outlook import Covariance
from bayescbf.families.market.law import student_tail
from bayescbf.families.universe.filter import GOLDEN, Shocks
from bayescbf.families.universe.ratio_law import RatioLaw
from bayescbf.kernels.market.matrices import add_outer, assemble, profile
from bayescbf.support.errors import InputError

ALPHAS = 1 - 0.005 ** np.linspace(0, 1, 80)
LAGS = 63
_LEVEL_DECAY, _LEVEL_CAP = 0.5 ** (1 / 10), 5.0
_BOOKS, _ASSETS = 4, 16
_IDLE = 0.5  # What a day adds to the diagonal for an asset that does not count.
_DECAY, _CAP, _FIRST_DAYS = 0.5 ** (1 / 60), 25, 5.0


class Correlations(NamedTuple):
    """The fast and the slow sum of Z′Z, and the diagonal entry of an asset not yet seen."""

    sums: tuple[np.ndarray, ...] = (np.zeros((0, 0)),) * 2
    idle: tuple[float, ...] = (0.0, 0.0)

    def after(self, Z: np.ndarray, counted: np.ndarray, decays: np.ndarray) -> Self:
        """Add days."""
        sums, idle, n = [], [], Z.shape[2]
        for old, unseen, decay in zip(*self, decays, strict=True):
            weights, past = decay ** np.arange(len(Z) - 1, -1, -1), decay ** len(Z)
            if (known := len(old)) < n:
                old = widened(old, n, (0, 1))
                old[range(known, n), range(known, n)] = unseen
            if Z.size == n:
                new = add_outer(old, past, Z.ravel())
            else:
                rows = (Z * np.sqrt(weights)[:, None, None]).reshape(-1, n)
                new = rows.T @ rows + past * old
            if not counted.all():
                new.flat[:: n + 1] += _IDLE * weights @ ~counted
            sums.append(new)
            idle.append(past * unseen + _IDLE * weights.sum())
        return type(self)(tuple(sums), tuple(idle))

    def covariance(
        self, at: np.ndarray, alpha: float, spreads: np.ndarray, loadings: np.ndarray
    ) -> np.ndarray:
        """Give ll′ + DRD for the assets at these positions."""
        return assemble(self.sums[0], self.sums[1], at.astype(np.uint32), alpha, spreads, loadings)

    def profile(
        self, at: np.ndarray, spreads: np.ndarray, loadings: np.ndarray, X: np.ndarray
    ) -> np.ndarray:
        """Score a day's returns under each of the `ALPHAS`, from one reduction of C."""
        if (n := len(at)) < 2 or not X.any():
            return np.zeros(len(ALPHAS))
        C, lapack = self.covariance(at, 1.0, np.ones(n), np.zeros(n)), scipy.linalg.lapack
        reflectors, diagonal, beside, tau, _ = lapack.dsytrd(C.T, True, 32 * n, True)
        vectors = np.ascontiguousarray((np.vstack([loadings, X]) / spreads).T)
        vectors[1:] = lapack.dormqr("L", "T", reflectors[1:, :-1], tau, vectors[1:], len(X) + 1)[0]
        return profile(diagonal, beside, vectors, ALPHAS)


class Luck(NamedTuple):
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
        books = np.zeros((k := min(len(self.books) + 1, LAGS), X.shape[1]))
        books[0, at], books[1:, : self.books.shape[1]] = forecast.weights, self.books[: k - 1]
        ratios, weights = self.ratios.copy(), self.weights.copy()
        realized = np.minimum(
            np.square(books @ X.T).sum(axis=1) / forecast.least, _CAP * ratios[:k]
        )
        weights[:k] = 1 + _DECAY * weights[:k]
        ratios[:k] += (realized - ratios[:k]) / weights[:k]
        return type(self)(books, ratios, weights)

    def excess(self, step: int) -> float:
        """Give δ over the least variance. A book does not improve with age."""
        return float(max(self.ratios[0], self.ratios[min(step, LAGS) - 1]) - 1)


class Level(NamedTuple):
    """The weighted mean of tr(Σ⁻¹Y)/n, by which D² is scaled. A few assets say little about it."""

    mean: float = 1.0
    trust: float = 0.0

    def after(self, trace: float, n: int, daily: bool) -> Self:
        """Take in a day's trace, which was found under the `factor`."""
        ratio, terms = min(trace / n * self.factor(1), _LEVEL_CAP), n if daily else 5 * n
        return type(self)(ratio + _LEVEL_DECAY * (self.mean - ratio), terms / (terms + 100))

    def factor(self, step: int) -> float:
        """Give the scale, which fades with the step as its days do."""
        return 1 + self.trust * _LEVEL_DECAY ** (step - 1) * (self.mean - 1)


def shocks_of(forecast: Covariance, X: np.ndarray, returns: np.ndarray, day: int) -> np.ndarray:
    """Standardise a day for equal weights, the least variance, long-short books and assets.

    Give the ratios and the returns in two rows, with NaN for what a few assets lack. All are chosen
    by rank, so that the assets' order is immaterial.
    """
    variances, n = forecast.base.diagonal() + forecast.delta, X.shape[1]
    books, found = np.empty((2 + _BOOKS, n)), np.full((2, 2 + _BOOKS + _ASSETS), np.nan)
    phases = GOLDEN * np.arange(_BOOKS * day + 1, _BOOKS * (day + 1) + 1)[:, None] % 1
    turns = phases * variances.argsort().argsort() ** 2
    turns -= np.floor(turns)
    books[0], books[1], books[2:] = 1, forecast.weights, turns - turns @ np.full((n, 1), 1 / n)
    means = forecast.variance(books := books[: None if n > 1 else 2])
    found[0, : len(books)] = np.square(X @ books.T).sum(axis=0) / means
    found[1, : len(books)] = books @ np.where(np.isnan(returns), 0, returns) / means**0.5
    each = np.array([np.square(X).sum(axis=0) / variances, returns / variances**0.5])
    each.sort()
    few = ((np.arange(count := min(n, _ASSETS)) + GOLDEN * day % 1) * (n / count)).astype(int)
    found[:, -count:] = each[:, few]
    return found


@dataclass(frozen=True, eq=False)
class Scatter:
    """The laws of each kind of book, from some days' `shocks_of`."""

    days: tuple[np.ndarray, ...] = ()
    daily: bool = True
    distances: tuple[tuple[int, float], ...] = ()

    @cached_property
    def tail(self) -> float:
        """The ν of the returns, from each day's count of assets and squared distance."""
        return student_tail(self.distances)

    @cached_property
    def pools(self) -> list[Shocks]:
        """The sorted shocks of each kind. A lone asset stands in for the books that it lacks."""
        if not self.days:
            raise InputError(
                "No past day has a definite forecast to learn a law from. Use more days."
            )
        ratios, z = np.stack(self.days, axis=-1)
        kinds = [(ratios[at], z[at]) for at in (0, slice(-_ASSETS, None))]
        kinds += [(ratios[at], np.array([z[at], -z[at]])) for at in (slice(2, -_ASSETS), 1)]
        found = [Shocks(*(np.sort(own[np.isfinite(own)]) for own in kind)) for kind in kinds]
        return [own if len(own.z) else found[0] for own in found]

    @cached_property
    def laws(self) -> list[RatioLaw]:
        """The F law of each kind's variance over its forecast. Only an asset's has mean one."""
        return [
            RatioLaw.of(own.ratios, self.daily, kind == 1) for kind, own in enumerate(self.pools)
        ]
