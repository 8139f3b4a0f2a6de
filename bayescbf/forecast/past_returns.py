"""What a bootstrap's days say about returns: their scale, and how one day leads to the next."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bayescbf.families.contract.filters import Filter, NextDay
from bayescbf.families.contract.residual_pool import ResidualPool
from bayescbf.support.batch import batches
from bayescbf.support.spectral import power

_LARGEST_RATIO = 25.0  # Of a day's variance to its forecast, so that a split sets no scale.
_LARGEST_REVISION = 1.0  # Of a log variance, in a day.
_LAGS, _RECENT = 21, 1000
_DAYS_PER_ASSET, _DAYS_PER_SCALE, _DAYS_PER_LAG = 25, 300, 100  # For half of the sample's weight.


class Walk(NamedTuple):
    """By (step, path): which of the next day's draws is taken, and its volatility's multiple."""

    rows: np.ndarray
    levels: np.ndarray


class _Standardised(NamedTuple):
    """By day. No entry depends on a later day than its own, or than the next for a revision."""

    variances: np.ndarray
    revisions: np.ndarray
    products: np.ndarray


def _row_means(values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.asarray(np.where(known, values, 0).sum(axis=1) / known.sum(axis=1).clip(1))


@lru_cache(maxsize=2)
def _shuffles(steps: int, count: int, seed: int) -> np.ndarray:
    ordered = np.tile(np.arange(count), (steps, 1))
    return np.random.default_rng(seed).permuted(ordered, axis=1)


def _equicorrelated(moments: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give all the assets the mean variance, and all the pairs the mean covariance."""
    variance = moments.trace() / counts.trace()
    covariance = (moments.sum() - moments.trace()) / max(counts.sum() - counts.trace(), 1e-300)
    covariance = np.clip(covariance, -0.99 * variance / len(moments), 0.9999 * variance)
    return np.asarray(covariance + (variance - covariance) * np.eye(len(moments)))


@dataclass(frozen=True, eq=False)
class PastReturns:
    """The returns of a pool's days, each beside the filter's forecast of its variance."""

    filter: Filter
    pool: ResidualPool

    def _standardise(self) -> _Standardised:
        days = self.pool.days
        variances = self.filter.plain_variances(self.pool.state, days)
        variances = np.where(days.present & (variances > 0), variances, np.nan)
        revisions = _row_means(np.diff(np.log(variances), axis=0, append=np.nan))
        market = _row_means(days.require_returns() / np.sqrt(variances)) * days.observed
        padded = np.r_[np.zeros(_LAGS), market]
        lagged = np.lib.stride_tricks.sliding_window_view(padded, _LAGS + 1)[:, ::-1]
        revisions = revisions.clip(-_LARGEST_REVISION, _LARGEST_REVISION)
        return _Standardised(variances, revisions, market[:, None] * lagged)

    @property
    def _daily(self) -> _Standardised:
        key, state = (self.filter, "returns", id(self.pool.state)), self.pool.state
        return self.pool.days.keep(key, lambda: (state, self._standardise()))[1]

    @property
    def _recent(self) -> slice:
        return slice(max(self.pool.end - _RECENT, min(_LAGS, self.pool.end // 4)), self.pool.end)

    def variance_ratios(self, steps: int) -> np.ndarray:
        """Give the variance of a sum of 1, 2, ... days' returns, over the sum of their variances.

        It is Lo and MacKinlay's (1988) ratio for the market's standardised returns, with
        autocorrelations that are shrunk towards zero.
        """
        if steps == 1:
            return np.ones(1)
        products = self._daily.products[self._recent]
        sums, lags = np.ones(len(products)) @ products, np.arange(1, _LAGS + 1)
        days = np.arange(1, steps + 1)[:, None]
        ratios = 1 + 2 * (1 - lags / days).clip(0) @ sums[1:] / max(sums[0], 1e-300)
        trust = len(products) / (len(products) + _DAYS_PER_LAG * days[:, 0].clip(0, _LAGS))
        return np.asarray(1 + trust * (ratios.clip(0.25, 4) - 1))

    def _responses(self, steps: int) -> np.ndarray:
        """Regress the change in the log variances over 0, 1, ... days on its first day's."""
        revisions = self._daily.revisions[self._recent][:-1]
        revisions, lags = revisions - revisions.mean(), min(steps, len(revisions) // 2)
        covariances = np.correlate(np.append(revisions, np.zeros(lags - 1)), revisions)
        responses = np.minimum.accumulate(covariances.cumsum() / max(covariances[0], 1e-300))
        return np.concatenate([[0], responses.clip(0, 1), np.zeros(steps - lags)])[:-1]

    def walk(self, first: NextDay, steps: int, count: int, seed: int) -> Walk:
        """Draw a Latin hypercube of past days.

        Each revises the later days' log variances as it revised the filter's in its time, so a
        fall raises them. The mean of each day's variance stays the forecast.
        """
        bounds = first.weights.cumsum()
        table = np.searchsorted(bounds, (np.arange(count) + 0.5) / count * bounds[-1])
        rows, days = table.take(_shuffles(steps, count, seed)), first.chosen[:, 0]
        revisions = np.where(days < self.pool.end - 1, self._daily.revisions[days], 0.0)
        # In single precision, the exponentials take a fifth of the time.
        revisions, responses = (x.astype(np.float32) for x in (revisions, self._responses(steps)))
        means = np.log(np.exp(np.outer(responses, revisions)) @ first.weights).cumsum()
        lags = np.subtract.outer(*[np.arange(steps)] * 2).clip(0)
        logs = responses[lags] / 2 @ revisions.take(rows)
        logs -= means.astype(np.float32)[:, None] / 2
        return Walk(rows, np.exp(logs, out=logs))

    @cached_property
    def _scales(self) -> np.ndarray:
        """Give one over each forecast volatility, less on wild days and zero where unknown."""
        at, days = self.pool.positions, self.pool.days
        variances, squares = self._daily.variances[at], days.require_returns()[at] ** 2
        usual = np.nanmedian(np.where(squares > 0, squares / variances, np.nan)) / 0.45  # χ²(1)
        wild = np.maximum(days.variances[at], squares / usual) / _LARGEST_RATIO
        return np.nan_to_num(np.maximum(variances, wild) ** -0.5)

    def standardised(self, held: np.ndarray) -> np.ndarray:
        """Give the returns over their forecast volatilities, by (day, asset); NaN if unknown."""
        return self.pool.days.require_returns()[:, held] / np.sqrt(self._daily.variances[:, held])

    def _realized(self, held: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Sum the days' matrices, with each row and column multiplied by its scale."""
        days, at, total = self.pool.days, self.pool.positions, np.zeros((len(held),) * 2)
        for part in batches(len(at), days.values[0].size):
            values = np.nan_to_num(days.values[at[part]][..., held]) * scales[part, None]
            if days.is_panel:
                total += (rows := values.reshape(-1, len(held))).T @ rows
            else:
                total += np.einsum("dij,di->ij", values[:, held], scales[part])
        return total

    def transform(self, held: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Find the A for which AΣA′ is the covariance of a day's returns.

        It takes the mean of the standardised matrices to that of the returns' products, once both
        are shrunk towards equal variances and correlations. So it adds a night that the matrices
        lack, takes out the noise of bars, and changes to the returns' units.
        """
        days, weights = self.pool.days, self.pool.weights
        scales = self._scales[:, held] * np.sqrt(weights)[:, None]
        returns = np.nan_to_num(days.require_returns()[self.pool.positions][:, held]) * scales
        moments, counts = (returns.T @ returns, self._realized(held, scales)), scales > 0
        counts, effective = (counts.T * weights) @ counts, 1 / (weights @ weights)
        targets = [_equicorrelated(own, counts) for own in moments]
        usual, seen = moments[0].trace() / moments[1].trace(), effective * counts.diagonal()
        ratios = moments[0].diagonal() / (usual * moments[1].diagonal()).clip(1e-300)
        own = np.sqrt(1 + seen / (seen + _DAYS_PER_SCALE) * (ratios - 1))
        targets[0] = targets[0] * np.outer(own, own)
        kept = effective / (effective + _DAYS_PER_ASSET * len(held))
        of_returns, realized = (
            kept * x + (1 - kept) * target for x, target in zip(moments, targets, strict=True)
        )
        half, inverse = power(realized, 0.5), power(realized, -0.5)
        A = inverse @ power(half @ of_returns @ half, 0.5) @ inverse  # The one that moves least.
        # A model of matrices may have run too low of late, and its bootstrap allows for that too.
        level = 1.0 if self.filter.is_ragged else targets[1][0, 0]
        return np.asarray(np.sqrt(level * variances)[:, None] * A / np.sqrt(variances))
