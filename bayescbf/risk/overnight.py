"""From matrices of the trading hours, in any units, to the covariance of daily returns."""

from typing import override

import numpy as np

from bayescbf.core.covariance import Covariance, CovarianceForecast
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.statistics.replicas import Replicas
from bayescbf.support.numerics import batches, power

_LARGEST_RATIO = 25.0  # Of a day's variance to its forecast, so that a split sets no scale.
_DAYS_PER_ASSET = 25  # For half of the sample's weight.
_DAYS_PER_SCALE = 300
_MEDIAN_SQUARE = 0.45  # That of a standard normal.


def usual_ratio(pool: ResidualPool, variances: np.ndarray) -> float:
    """Give a robust mean of the squared returns over the forecasts of the matrices' variances."""
    squares = pool.days.require_returns()[pool.positions] ** 2
    ratios = np.where(squares > 0, squares / variances[pool.positions], np.nan)
    return float(np.nanmedian(ratios) / _MEDIAN_SQUARE)


def _equicorrelated(moments: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give all the assets the mean variance, and all the pairs the mean covariance."""
    variance = moments.trace() / counts.trace()
    covariance = (moments.sum() - moments.trace()) / max(counts.sum() - counts.trace(), 1e-300)
    covariance = np.clip(covariance, -0.99 * variance / len(moments), 0.9999 * variance)
    return np.asarray(covariance + (variance - covariance) * np.eye(len(moments)))


def to_returns(
    pool: ResidualPool, variances: np.ndarray, active: np.ndarray, corrects_level: bool
) -> np.ndarray:
    """Find the A for which ARA′ is the covariance of returns over the matrices' volatilities.

    It takes the mean of the standardized matrices to that of the returns' products, once both
    are shrunk towards equal variances and correlations. So it adds an overnight return that the
    matrices lack, takes out the noise of bars, and changes to the returns' units.
    """
    at, weights = pool.positions, pool.weights
    returns = pool.days.require_returns()[at]
    largest = np.maximum(pool.days.variances[at], returns**2 / usual_ratio(pool, variances))
    scales = np.nan_to_num(np.maximum(variances[at], largest / _LARGEST_RATIO) ** -0.5)
    scales = scales[:, active] * np.sqrt(weights)[:, None]
    returns = np.nan_to_num(returns[:, active]) * scales
    of_returns = returns.T @ returns
    parts = batches(len(at), pool.days.values[0].size)
    realized = np.sum([pool.days.scaled_sum(at[part], active, scales[part]) for part in parts], 0)
    counts = ((scales > 0).T * weights) @ (scales > 0)
    effective = 1 / (weights @ weights)

    usual = of_returns.trace() / realized.trace()
    ratios = of_returns.diagonal() / (usual * realized.diagonal()).clip(1e-300)
    seen = effective * counts.diagonal()
    sizes = np.sqrt(1 + seen / (seen + _DAYS_PER_SCALE) * (ratios - 1))
    returns_target = _equicorrelated(of_returns, counts) * np.outer(sizes, sizes)
    realized_target = _equicorrelated(realized, counts)
    kept = effective / (effective + _DAYS_PER_ASSET * len(active))
    of_returns = kept * of_returns + (1 - kept) * returns_target
    realized = kept * realized + (1 - kept) * realized_target

    half = power(realized, 0.5)
    inverse = power(realized, -0.5)
    A = inverse @ power(half @ of_returns @ half, 0.5) @ inverse  # The one that moves least.
    return np.asarray(A * np.sqrt(realized_target[0, 0]) if corrects_level else A)


class CloseToClose(CovarianceForecast):
    """AΣA′, in which each replica of daily returns is substituted.

    Bars are too noisy to show how closely two daily returns agree.
    """

    def __init__(self, matrices: CovarianceForecast, A: np.ndarray, replicas: Replicas) -> None:
        super().__init__(matrices.active, matrices.young, matrices.presence)
        volatilities = matrices.volatilities
        self.matrices = matrices
        self.replicas = replicas
        self.A = volatilities[:, None] * A / volatilities

    @override
    def make(self, step: int) -> Covariance:
        day = self.matrices.one_day(step)
        base = self.A @ day.base @ self.A.T
        base = self.replicas.at_step(self.active, step).substitute((base + base.T) / 2)
        # δ stays on 11′, or an optimiser would dodge it.
        priced = day.ones > 0
        delta = day.delta * np.mean((self.A @ day.ones)[priced] ** 2)
        return Covariance(base, delta=delta, priced=priced)
