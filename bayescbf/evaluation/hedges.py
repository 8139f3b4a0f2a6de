"""The closest hedges of a panel, and how well their variances are forecast."""

from typing import NamedTuple, Self

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.outlook import Covariance
from bayescbf.families.contract.parents import pairwise_correlations

_WINDOW = 500
_FEWEST = 4


class Hedges(NamedTuple):
    """Each is long one asset, and short its regression on the most correlated other."""

    assets: np.ndarray
    others: np.ndarray
    slopes: np.ndarray

    @classmethod
    def closest(cls, past: Days, is_eligible: np.ndarray) -> Self:
        """Choose the closest tenth, among the assets that were present on most of the last days."""
        recent = past[-_WINDOW:]
        at = np.flatnonzero(is_eligible & (recent.present.mean(axis=0) > 0.5))
        if len(at) < 2:
            return cls(at[:0], at[:0], np.zeros(0))
        X, present = recent.intervals[..., at], recent.present[:, at]
        closeness = np.abs(pairwise_correlations(X, 1.0 * present))
        np.fill_diagonal(closeness, -1)
        assets = np.argsort(-closeness.max(axis=1))[: max(_FEWEST, len(at) // 10)]
        others = closeness[assets].argmax(axis=1)
        hedging = X[..., others] * present[:, None, assets]
        squares = np.square(hedging).sum(axis=(0, 1)).clip(1e-300)
        return cls(at[assets], at[others], (X[..., assets] * hedging).sum(axis=(0, 1)) / squares)

    def variance_ratio(self, forecast: Covariance, X: np.ndarray, at: np.ndarray) -> float:
        """Give their mean of realized over forecast variance. Both are of the assets `at`."""
        is_scored = np.isin(self.assets, at) & np.isin(self.others, at)
        assets, others, slopes = (field[is_scored] for field in self)
        i, j, B = at.searchsorted(assets), at.searchsorted(others), forecast.base
        variances = B[i, i] - 2 * slopes * B[i, j] + slopes**2 * B[j, j]
        variances += forecast.delta * (1 - slopes) ** 2
        realized = np.square(X[:, i] - slopes * X[:, j]).sum(axis=0)
        ratios = realized[variances > 0] / variances[variances > 0]
        return float(ratios.mean()) if len(ratios) else np.nan
