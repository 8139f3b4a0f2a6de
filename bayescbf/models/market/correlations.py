"""The correlations of MarketHAR's residuals: R = αC + (1 - α)T."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.backend.kernels.market import FAST_SHARE, add_outer, assemble
from bayescbf.data.presence import widened
from bayescbf.statistics.replicas import Regressions

LEAST_ALPHA = 0.4
DAYS_PER_ASSET = 5  # With so many effective days for each asset, α is ½.
COMPONENTS = 5
_LANCZOS_FROM = 1000  # Assets. For fewer, LAPACK is quicker.
_UNLISTED = 0.5  # What a day adds to the diagonal for an asset that is unlisted or too young.


class Sums(NamedTuple):
    """The fast and the slow sum of Z′Z, and the diagonal entry of an asset not yet seen."""

    matrices: tuple[np.ndarray, ...] = (np.zeros((0, 0)),) * 2
    unseen: tuple[float, ...] = (0.0, 0.0)

    def after(self, Z: np.ndarray, counted: np.ndarray, decays: np.ndarray) -> Self:
        """Add days."""
        n = Z.shape[2]
        matrices, entries = [], []
        for old, unseen, decay in zip(*self, decays, strict=True):
            weights = decay ** np.arange(len(Z) - 1, -1, -1)
            past = decay ** len(Z)
            new_assets = np.arange(len(old), n)
            if len(new_assets):
                old = widened(old, n, (0, 1))
                old[new_assets, new_assets] = unseen
            if Z.size == n:
                new = add_outer(old, past, Z.ravel())
            else:
                rows = (Z * np.sqrt(weights)[:, None, None]).reshape(-1, n)
                new = rows.T @ rows + past * old
            if not counted.all():
                new.flat[:: n + 1] += _UNLISTED * weights @ ~counted
            matrices.append(new)
            entries.append(past * unseen + _UNLISTED * weights.sum())
        return type(self)(tuple(matrices), tuple(entries))


@dataclass(frozen=True, eq=False)
class Target:
    """T, as of one day. All its parts are found when first needed.

    Attributes
    ----------
    assets
        The positions of those that counted then.
    days
        The effective observations in C.
    """

    sums: Sums
    assets: np.ndarray
    days: float

    @property
    def alpha(self) -> float:
        """The weight on C: max(0.4, d / (d + 5n))."""
        if not len(self.assets):
            return LEAST_ALPHA
        return max(LEAST_ALPHA, self.days / (self.days + DAYS_PER_ASSET * len(self.assets)))

    def _correlations(self) -> np.ndarray:
        fast, slow = self.sums.matrices
        ones = np.ones(len(self.assets))
        return assemble(fast, slow, slow, self.assets.astype(np.uint32), 1.0, ones, 0 * ones)

    @cached_property
    def precision(self) -> np.ndarray:
        """That of the residuals under their regressions on their parents."""
        return Regressions.select(self._correlations(), self.days).precision()

    @cached_property
    def _among_assets(self) -> np.ndarray:
        """Keep C's leading components, and regress each asset on its parents in what they leave."""
        C = self._correlations()
        n = len(C)
        loadings = _leading_components(C)
        rest = C - loadings @ loadings.T
        spreads = np.sqrt(rest.diagonal().clip(1e-12))
        scales = np.outer(spreads, spreads)
        T = Regressions.select(rest / scales, self.days).substitute(np.eye(n))
        spreads /= np.sqrt(T.diagonal())
        return np.asarray(T * np.outer(spreads, spreads) + loadings @ loadings.T)

    @cached_property
    def _by_size(self) -> dict[int, np.ndarray]:
        return {}

    def matrix(self, n: int) -> np.ndarray:
        """Give T for so many assets. One that did not count is uncorrelated."""
        if n not in self._by_size:
            self._by_size[n] = np.eye(n)
            if len(self.assets):
                self._by_size[n][np.ix_(self.assets, self.assets)] = self._among_assets
        return self._by_size[n]


def _leading_components(C: np.ndarray) -> np.ndarray:
    n = len(C)
    count = min(COMPONENTS, n // 10)
    if not count:
        return np.zeros((n, 0))
    if n < _LANCZOS_FROM:
        values, vectors = scipy.linalg.eigh(C, subset_by_index=(n - count, n - 1))
    else:
        start = np.random.default_rng(0).standard_normal(n)
        values, vectors = scipy.sparse.linalg.eigsh(C, count, which="LA", v0=start)
    return np.asarray(vectors * np.sqrt(values))


def _effective_days(decays: np.ndarray, count: int) -> float:
    """Give (Σw)² / Σw² for the weights that C puts on so many days."""
    weights = decays[:, None] ** np.arange(count)
    mixed = [FAST_SHARE, 1 - FAST_SHARE] / weights.sum(axis=1) @ weights
    return float(1 / (mixed @ mixed))


@dataclass(frozen=True, eq=False)
class Correlations:
    """The sums behind C, and the target toward which it is shrunk."""

    sums: Sums = Sums()  # noqa: RUF009
    target: Target = Target(Sums(), np.zeros(0, int), 0.0)

    def after(
        self, Z: np.ndarray, counted: np.ndarray, is_ordinary: np.ndarray, decays: np.ndarray
    ) -> Self:
        """Add days. `is_ordinary` marks the returns that are of their own day alone.

        While its market is shut, and on the day that it reopens, an asset of the target adds what
        is expected of it given the others. So holidays leave its correlations as they were.
        """
        assets = self.target.assets
        is_unknown = ~is_ordinary[:, assets]
        gap_days = np.flatnonzero(is_unknown.any(axis=1))
        if not len(gap_days):
            return replace(self, sums=self.sums.after(Z, counted, decays))
        Z = Z.copy()
        counted = counted.copy()
        counted[:, assets] |= is_unknown
        errors = []
        for t in gap_days:
            unknown = assets[is_unknown[t]]
            Z[t][:, unknown] = 0
            rows = self.target.precision[is_unknown[t]]
            covariance = np.linalg.inv(rows[:, is_unknown[t]])
            Z[t][:, unknown] = -Z[t][:, assets] @ rows.T @ covariance
            errors.append((t, unknown, covariance))
        sums = self.sums.after(Z, counted, decays)
        for matrix, decay, usual in zip(sums.matrices, decays, self._usual_squares, strict=True):
            for t, unknown, covariance in errors:
                matrix[np.ix_(unknown, unknown)] += decay ** (len(Z) - 1 - t) * usual * covariance
        return replace(self, sums=sums)

    @property
    def _usual_squares(self) -> list[float]:
        """The mean of an asset's Z′Z on a day, in each sum, as of the target."""
        matrices, unseen = self.target.sums
        diagonals = (matrix.diagonal()[self.target.assets] for matrix in matrices)
        return [x.mean() * _UNLISTED / total for x, total in zip(diagonals, unseen, strict=True)]

    def retargeted(
        self, assets: np.ndarray, count: int, decays: np.ndarray, per_day: float
    ) -> Self:
        """Find T anew after `count` days, each of which is worth `per_day` observations."""
        days = per_day * _effective_days(decays, count)
        return replace(self, target=Target(self.sums, assets, days))

    def covariance(self, at: np.ndarray, spreads: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Give ll′ + DRD for the assets at these positions."""
        fast, slow = self.sums.matrices
        T = self.target.matrix(len(fast))
        return assemble(fast, slow, T, at.astype(np.uint32), self.target.alpha, spreads, loadings)
