"""The correlations of MarketHAR's residuals: R = αC + (1 - α)T."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from bayescbf.data.presence import widened
from bayescbf.models.market.solving import Shrunk
from bayescbf.models.market.sums import SHARES, UNLISTED, Sums, add_products
from bayescbf.statistics.replicas import Regressions, leading_eigenpairs

LEAST_ALPHA = 0.4
DAYS_PER_ASSET = 5  # With so many effective days for each asset, α is ½.
COMPONENTS = 5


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
        ones = np.ones(len(self.assets))
        return self.sums.shrunk(self.sums.matrices[0], 1.0, self.assets, ones, 0 * ones)

    @cached_property
    def precision(self) -> np.ndarray:
        """That of the residuals under their regressions on their parents."""
        return Regressions.select(self._correlations(), self.days).precision()

    @cached_property
    def usual_squares(self) -> np.ndarray:
        """The mean of an asset's Z′Z on a day, in each sum."""
        means = self.sums.diagonals[:, self.assets].mean(axis=1)
        return np.asarray(means * UNLISTED / self.sums.unseen)

    def _among_assets(self) -> np.ndarray:
        """Keep C's leading components, and regress each asset on its parents in what they leave."""
        C = self._correlations()
        n = len(C)
        count = min(COMPONENTS, n // 10)
        values, vectors = leading_eigenpairs(C, count) if count else (np.ones(0), np.zeros((n, 0)))
        loadings = vectors * np.sqrt(values)
        rest = add_products(C, loadings.T, -1.0)
        spreads = np.sqrt(rest.diagonal().clip(1e-12))
        rest /= spreads
        rest /= spreads[:, None]
        T = Regressions.select(rest, self.days).implied()
        spreads /= np.sqrt(T.diagonal())
        T *= spreads
        T *= spreads[:, None]
        return add_products(T, loadings.T)

    @cached_property
    def _by_size(self) -> dict[int, np.ndarray]:
        return {}

    def matrix(self, n: int) -> np.ndarray:
        """Give T for so many assets. One that did not count is uncorrelated."""
        if n not in self._by_size:
            T = self._among_assets() if len(self.assets) else np.eye(0)
            if len(T) < n:
                positions = np.full(n, len(T))
                positions[self.assets] = np.arange(len(T))
                T = widened(T, len(T) + 1, (0, 1))[positions].take(positions, axis=1)
            np.fill_diagonal(T, 1.0)
            self._by_size[n] = T
        return self._by_size[n]


def _effective_days(decays: np.ndarray, count: int) -> float:
    """Give (Σw)² / Σw² for the weights that C puts on so many days."""
    weights = decays[:, None] ** np.arange(count)
    mixed = SHARES / weights.sum(axis=1) @ weights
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
            root = np.linalg.inv(np.linalg.cholesky(rows[:, is_unknown[t]]))
            Z[t][:, unknown] = -Z[t][:, assets] @ rows.T @ root.T @ root
            errors.append((unknown, root, self.target.usual_squares * decays ** (len(Z) - 1 - t)))
        sums = self.sums.after(Z, counted, decays)
        for error in errors:
            sums = sums.plus_block(*error)
        return replace(self, sums=sums)

    def folded(self) -> Self:
        """Take the sums' rows into their matrices, which makes the coming days cheaper."""
        return replace(self, sums=self.sums.folded())

    def retargeted(
        self, assets: np.ndarray, count: int, decays: np.ndarray, per_day: float
    ) -> Self:
        """Find T anew after `count` days, each of which is worth `per_day` observations."""
        days = per_day * _effective_days(decays, count)
        return replace(self, target=Target(self.sums, assets, days))

    def shares_matrices(self, other: Self) -> bool:
        """Tell whether two days' systems can be solved together."""
        return self.target is other.target and self.sums.matrices[0] is other.sums.matrices[0]

    @cached_property
    def _by_assets(self) -> dict[bytes, Shrunk]:
        return {}

    def among(self, at: np.ndarray) -> Shrunk:
        """Give R for the assets at these positions."""
        shrunk = Shrunk(self.sums, self.target.matrix(self.sums.n), self.target.alpha, at)
        return self._by_assets.setdefault(at.tobytes(), shrunk)

    def covariance(self, at: np.ndarray, spreads: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Give ll′ + DRD for the assets at these positions."""
        T = self.target.matrix(self.sums.n)
        return self.sums.shrunk(T, self.target.alpha, at, spreads, loadings)
