"""The means of the coming days, in whatever form is cheapest for the model that made them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import override

import numpy as np
import scipy

from bayescbf.data.presence import Presence
from bayescbf.statistics.replicas import Regressions, Replicas

_NUMBERS_KEPT = 2**22
_DAYS_BEHIND = 100  # What a singular matrix is taken to be worth, when parents are chosen from it.
_LEAST_PIVOT = 1e-10  # As a share of its variance: less is rounding error.


def cholesky(matrix: np.ndarray, overwrite: bool = False) -> np.ndarray | None:
    """Give the factor, in the lower triangle; None if the matrix is not definite."""
    least_pivots = _LEAST_PIVOT * matrix.diagonal()
    root, failed = scipy.linalg.lapack.dpotrf(matrix.T, True, False, overwrite_a=overwrite)
    return root if not failed and (root.diagonal() ** 2 > least_pivots).all() else None


def _divided(root: np.ndarray | None, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
    if len(vectors) == 1:  # The routine for matrices would first copy the whole factor.
        return np.asarray(
            scipy.linalg.blas.dtrsv(root, vectors[0], lower=1, trans=transposed)[None]
        )
    return np.asarray(scipy.linalg.lapack.dtrtrs(root, vectors.T, True, transposed)[0].T)


def solved(root: np.ndarray | None, vectors: np.ndarray) -> np.ndarray:
    """Multiply rows by the inverse of the matrix that has this `cholesky` factor."""
    return _divided(root, _divided(root, vectors), transposed=True)


class Covariance:
    """A matrix Σ = B + δ11′, with δ given as a multiple of B's minimum variance.

    A position in a differenced series costs nothing, so only the `priced` assets have a 1. Here B
    is dense, and is factorized once. A subclass may keep it in parts.
    """

    is_dense = True

    def __init__(
        self,
        base: np.ndarray,
        excess: float = 0.0,
        delta: float | None = None,
        priced: np.ndarray | None = None,
    ) -> None:
        self._base = base
        self._set_delta(len(base), excess, delta, priced)

    def _set_delta(
        self, n: int, excess: float, delta: float | None, priced: np.ndarray | None
    ) -> None:
        self.has_prices = priced is None or bool(priced.any())
        self.ones = 1.0 * priced if priced is not None and self.has_prices else np.ones(n)
        self._excess = excess
        self._delta = delta if self.has_prices else 0.0
        self._subsets: dict[bytes, Covariance] = {}
        self._distances: dict[bytes, float] = {}

    @cached_property
    def base(self) -> np.ndarray:
        """B."""
        return self._base

    @cached_property
    def base_diagonal(self) -> np.ndarray:
        """B's diagonal."""
        return self.base.diagonal()

    @cached_property
    def _root(self) -> np.ndarray | None:
        return cholesky(self.base)

    @property
    def is_definite(self) -> bool:
        """Whether B is. Nothing that needs its inverse may be asked for otherwise."""
        return self._root is not None

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each row by B⁻¹."""
        return solved(self._root, vectors)

    def _base_times(self, weights: np.ndarray) -> np.ndarray:
        return np.asarray(weights @ self.base)

    def _base_distance(self, X: np.ndarray) -> float:
        return float(np.square(_divided(self._root, X)).sum())

    def _base_logdet(self) -> float:
        return float(2 * np.log(np.asarray(self._root).diagonal()).sum())

    @cached_property
    def _solved_ones(self) -> np.ndarray:
        return np.asarray(self.solve(self.ones[None])[0])

    @cached_property
    def least(self) -> float:
        """The minimum variance under B, of weights that sum to one."""
        return float(1 / (self.ones @ self._solved_ones))

    @cached_property
    def weights(self) -> np.ndarray:
        """Those weights, which δ does not change."""
        return self._solved_ones * self.least

    @cached_property
    def delta(self) -> float:
        """What is added to every entry of the priced assets."""
        if self._delta is not None:
            return self._delta
        return self._excess * self.least if self._excess and self.is_definite else 0.0

    @property
    def matrix(self) -> np.ndarray:
        """The whole of it."""
        if self.ones.all():
            return self.base + self.delta
        return self.base + self.delta * np.outer(self.ones, self.ones)

    @property
    def diagonal(self) -> np.ndarray:
        """The variances."""
        return np.asarray(self.base_diagonal + self.delta * self.ones)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Give Σw, for each w along the last axis."""
        of_delta = np.multiply.outer(self.delta * weights @ self.ones, self.ones)
        return np.asarray(self._base_times(weights) + of_delta)

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Give w′Σw likewise."""
        return np.asarray(np.vecdot(self.times(weights), weights))

    def priced_among(self, marks: np.ndarray) -> np.ndarray:
        """Mark those of the marked assets that have prices."""
        return np.asarray((self.ones[marks] > 0) & self.has_prices)

    def _subset(self, marks: np.ndarray, priced: np.ndarray) -> "Covariance":
        return Covariance(self.base[marks][:, marks], delta=self.delta, priced=priced)

    def among(self, marks: np.ndarray) -> "Covariance":
        """Keep the marked assets."""
        if marks.all():
            return self
        key = marks.tobytes()
        if key not in self._subsets:
            self._subsets[key] = self._subset(marks, self.priced_among(marks))
        return self._subsets[key]

    def inverse_correlations(self, rows: np.ndarray) -> np.ndarray:
        """Give some rows of the inverse of B's correlations; without one, those of a sparse fit."""
        spreads = np.sqrt(np.abs(self.base_diagonal).clip(1e-300))
        if not self.is_definite:
            C = self.base / np.outer(spreads, spreads)
            return np.asarray(Regressions.select(C, _DAYS_BEHIND, spreads).precision()[rows])
        units = np.zeros((len(rows), len(spreads)))
        units[np.arange(len(rows)), rows] = spreads[rows]
        return np.asarray(self.solve(units) * spreads)

    def distance(self, X: np.ndarray) -> float:
        """Give tr(Σ⁻¹X′X). A backtest and the filter both ask for a day's, which is found once."""
        key = X.tobytes()
        if key not in self._distances:
            shrinkage = self.delta / (1 + self.delta / self.least)
            along_ones = np.square(X @ self._solved_ones).sum()
            self._distances[key] = self._base_distance(X) - shrinkage * along_ones
        return self._distances[key]

    @cached_property
    def logdet(self) -> float:
        """The logarithm of Σ's determinant."""
        return self._base_logdet() + float(np.log1p(self.delta / self.least))


class CovarianceForecast(ABC):
    """What a filter expects from one state. Steps count from 1, and all is of the `active` assets.

    Attributes
    ----------
    active
        The positions of the assets that have a forecast.
    young
        Marks those of them that are forecast as the typical asset, for lack of days.
    presence
        What is known of their absences, if they can have any.
    replicas
        Those that are forecast through others.
    """

    replicas = Replicas()

    def __init__(
        self,
        active: np.ndarray,
        young: np.ndarray | None = None,
        presence: Presence | None = None,
    ) -> None:
        self.active = active
        self.young = np.zeros(len(active), bool) if young is None else young
        self.presence = presence
        self._kept: dict[int, Covariance] = {}

    @abstractmethod
    def make(self, step: int) -> Covariance:
        """Make a day's matrix."""

    @property
    def status(self) -> np.ndarray:
        """Whether each is ``open``, ``shut`` or ``halted``."""
        return np.full(len(self.active), "open") if self.presence is None else self.presence.status

    def carried(self, step: int) -> np.ndarray:
        """Count the other dates whose moves each one's return at a step will hold."""
        return np.zeros(len(self.active)) if self.presence is None else self.presence.carried(step)

    def covariance(self, step: int) -> Covariance:
        """Give the matrix of a step's returns. Two assets share the dates that both carry."""
        day = self.one_day(step)
        carried = self.carried(step)
        if not carried.any():
            return day
        base = day.base + np.minimum.outer(carried, carried) * day.matrix
        return Covariance(base, delta=day.delta, priced=day.ones > 0)

    def one_day(self, step: int) -> Covariance:
        """Give a day's matrix. The first is kept, and the others while they are small."""
        covariance = self._kept.get(step)
        if covariance is None:
            covariance = self.make(step)
            if step == 1 or len(self._kept) * len(self.active) ** 2 < _NUMBERS_KEPT:
                self._kept[step] = covariance
        return covariance

    def variances(self, step: int) -> np.ndarray:
        """Give its diagonal."""
        return self.covariance(step).diagonal

    @cached_property
    def volatilities(self) -> np.ndarray:
        """Those of the next day alone."""
        return np.asarray(np.sqrt(np.abs(self.one_day(1).diagonal).clip(1e-300)))

    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Say how far a portfolio is like the market, and like one asset: a Herfindahl index."""
        sizes = np.abs(weights) * np.sqrt(self.variances(1))
        alone = np.vecdot(sizes, sizes) / np.maximum(sizes.sum(axis=-1) ** 2, 1e-300)
        return np.array([1 - alone, alone])

    def pit(self, step: int, variances: np.ndarray) -> np.ndarray:
        """Give the probability of smaller variances; NaN without a distribution."""
        return np.full(len(variances), np.nan)

    def log_score(self, step: int, returns: np.ndarray) -> float:
        """Give the log density of the returns that are not NaN; NaN without a distribution."""
        return np.nan


class DenseForecast(CovarianceForecast):
    """Means that are held as matrices: of every step from the first, or of some."""

    def __init__(self, means: np.ndarray, steps: Sequence[int] | None = None) -> None:
        super().__init__(np.arange(means.shape[-1]))
        self.means = dict(zip(steps or range(1, len(means) + 1), means, strict=True))

    @override
    def make(self, step: int) -> Covariance:
        return Covariance(self.means[step])


class MixedForecast(CovarianceForecast):
    """The weighted mean of outlooks on the same assets."""

    def __init__(self, members: Sequence[CovarianceForecast], weights: np.ndarray) -> None:
        first = members[0]
        young = np.any([member.young for member in members], axis=0)
        super().__init__(first.active, young, first.presence)
        self.members, self.weights = members, weights

    @override
    def make(self, step: int) -> Covariance:
        each = zip(self.weights, self.members, strict=True)
        return Covariance(np.asarray(sum(w * member.one_day(step).matrix for w, member in each)))

    @override
    def pit(self, step: int, variances: np.ndarray) -> np.ndarray:
        return np.asarray(self.weights @ [member.pit(step, variances) for member in self.members])

    @override
    def log_score(self, step: int, returns: np.ndarray) -> float:
        each = [member.log_score(step, returns) for member in self.members]
        return float(scipy.special.logsumexp(each, b=self.weights))
