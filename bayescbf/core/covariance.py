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


class Covariance:
    """A matrix B + δ11′, with δ given as a multiple of B's least variance. B is factorised once.

    A position in a differenced series costs nothing, so only the `priced` assets have a 1.
    """

    def __init__(
        self,
        base: np.ndarray,
        excess: float = 0.0,
        delta: float | None = None,
        priced: np.ndarray | None = None,
    ) -> None:
        self.base = base
        self.has_prices = priced is None or bool(priced.any())
        self.ones = 1.0 * priced if priced is not None and self.has_prices else np.ones(len(base))
        self._excess = excess
        self._delta = delta if self.has_prices else 0.0
        self._subsets: dict[bytes, Covariance] = {}

    @cached_property
    def root(self) -> np.ndarray | None:
        """B's Cholesky factor, in the lower triangle; None if B is not definite."""
        root, failed = scipy.linalg.lapack.dpotrf(self.base.T, lower=True, clean=False)
        definite = not failed and (root.diagonal() ** 2 > _LEAST_PIVOT * self.base.diagonal()).all()
        return root if definite else None

    def _solve(self, right: np.ndarray, transposed: bool = False) -> np.ndarray:
        return np.asarray(scipy.linalg.lapack.dtrtrs(self.root, right, True, transposed)[0])

    @cached_property
    def _ones(self) -> np.ndarray:
        return self._solve(self.ones)

    @cached_property
    def least(self) -> float:
        """The least variance under B of weights that sum to one."""
        return float(1 / (self._ones @ self._ones))

    @cached_property
    def weights(self) -> np.ndarray:
        """Those weights, which δ does not change."""
        return self._solve(self._ones, True) * self.least

    @cached_property
    def delta(self) -> float:
        """What is added to every entry of the priced assets."""
        if self._delta is not None:
            return self._delta
        return self._excess * self.least if self._excess and self.root is not None else 0.0

    @property
    def matrix(self) -> np.ndarray:
        """The whole of it."""
        if self.ones.all():
            return self.base + self.delta
        return self.base + self.delta * np.outer(self.ones, self.ones)

    @property
    def diagonal(self) -> np.ndarray:
        """The variances."""
        return np.asarray(self.base.diagonal() + self.delta * self.ones)

    def times(self, weights: np.ndarray) -> np.ndarray:
        """Give Σw, for each w along the last axis."""
        return np.asarray(
            weights @ self.base + np.multiply.outer(self.delta * weights @ self.ones, self.ones)
        )

    def variance(self, weights: np.ndarray) -> np.ndarray:
        """Give w′Σw likewise."""
        return np.asarray(np.vecdot(self.times(weights), weights))

    def among(self, marks: np.ndarray) -> "Covariance":
        """Keep the marked assets."""
        if marks.all():
            return self
        key = marks.tobytes()
        if key not in self._subsets:
            base = self.base[marks][:, marks]
            priced = (self.ones[marks] > 0) & self.has_prices
            self._subsets[key] = Covariance(base, delta=self.delta, priced=priced)
        return self._subsets[key]

    def inverse_correlations(self, rows: np.ndarray) -> np.ndarray:
        """Give some rows of the inverse of B's correlations; without one, those of a sparse fit."""
        spreads = np.sqrt(np.abs(self.base.diagonal()).clip(1e-300))
        if self.root is None:
            C = self.base / np.outer(spreads, spreads)
            return np.asarray(Regressions.select(C, _DAYS_BEHIND, spreads).precision()[rows])
        columns = np.zeros((len(spreads), len(rows)))
        columns[rows, np.arange(len(rows))] = spreads[rows]
        return np.asarray(self._solve(self._solve(columns), True).T * spreads)

    def forms(self, X: np.ndarray) -> tuple[float, float]:
        """Give ln det Σ and tr(Σ⁻¹X′X)."""
        white = self._solve(X.T)
        ratio = 1 + self.delta / self.least
        trace = np.square(white).sum() - self.delta / ratio * np.square(self._ones @ white).sum()
        return 2 * np.log(np.asarray(self.root).diagonal()).sum() + np.log(ratio), trace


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
            if step == 1 or len(self._kept) * covariance.base.size < _NUMBERS_KEPT:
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
        """Give the probability of smaller variances; NaN without a law."""
        return np.full(len(variances), np.nan)

    def log_score(self, step: int, returns: np.ndarray) -> float:
        """Give the log density of the returns that are not NaN; NaN without a law."""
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
