"""What is learned from past returns, each over the forecast of its volatility."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from bayescbf.backend.kernels.parents import draw_absent
from bayescbf.core.covariance import CovarianceForecast
from bayescbf.core.filter import Filter
from bayescbf.data.presence import Presence
from bayescbf.risk import serial
from bayescbf.risk.overnight import CloseToClose, to_returns, usual_ratio
from bayescbf.risk.serial import SerialCorrelation
from bayescbf.statistics.bootstrap import HALF_LIFE, ResidualPool
from bayescbf.statistics.replicas import (
    REFRESH,
    WINDOW,
    Regressions,
    Replicas,
    pairwise_correlations,
    spreads_of,
)

_PERIOD = 1009
_DEGREES_OF_FREEDOM = 5
LARGEST_Z = 10.0  # So that one split, or one broken peg, is not most of a portfolio's variance.
_BURN_IN = 22
_YOUNG = 5
_SPREAD_DECAY = 0.5 ** (1 / 20)
_FEW_ASSETS = 10
_FEW_DAYS = 100
_LARGEST_REVISION = 1.0  # Of a log variance, in a day.


@lru_cache(maxsize=4)
def _table(count: int) -> np.ndarray:
    """Give a fixed table of Student's t with variance one, by (day, series)."""
    draws = np.random.default_rng(0).standard_t(_DEGREES_OF_FREEDOM, (count, _PERIOD))
    return np.ascontiguousarray((draws / draws.std(axis=1, keepdims=True)).T)


def residuals(days: np.ndarray, count: int) -> np.ndarray:
    """Give so many series of noise, which depend only on the numbers of the days."""
    return np.asarray(_table(count)[days % _PERIOD])


def _with_moves_shared(draws: np.ndarray, z: np.ndarray, is_spanning: np.ndarray) -> np.ndarray:
    """Shift each gap's draws equally, so that they sum to the move across it."""
    is_known = np.isfinite(z)
    gaps = is_known.cumsum(axis=0) - is_known + (len(z) + 1) * np.arange(z.shape[1])
    lengths = np.bincount(gaps.ravel())
    totals = np.bincount(gaps.ravel(), draws.ravel())
    closed = gaps[is_spanning]
    shifts = np.zeros(len(lengths))
    shifts[closed] = (z[is_spanning] * np.sqrt(lengths[closed]) - totals[closed]) / lengths[closed]
    return np.asarray(draws + shifts[gaps])


class Standardized(NamedTuple):
    """Some days' returns over their volatilities, by (day, asset).

    Attributes
    ----------
    known, squares
        The returns that are of their own day alone, with zeros for the rest; and their squares.
    with_gaps, z, is_spanning
        The assets that lack some; their returns, NaN if absent; and marks of those after a gap.
    """

    days: np.ndarray
    known: np.ndarray
    squares: np.ndarray
    z: np.ndarray
    is_spanning: np.ndarray
    with_gaps: np.ndarray

    @classmethod
    def of(cls, days: np.ndarray, z: np.ndarray, is_spanning: np.ndarray) -> Self:
        """Set the assets with gaps apart."""
        is_unknown = np.isnan(z) | is_spanning
        known = np.where(is_unknown, 0.0, z)
        at = np.flatnonzero(is_unknown.any(axis=0))
        return cls(days, known, np.square(known), z[:, at], is_spanning[:, at], at)

    def between(self, first: int, end: int) -> Self:
        """Keep the days from the first, and before the end, without a copy."""
        rows = slice(*self.days.searchsorted([first, end]))
        days, known, squares, z, is_spanning = (by_day[rows] for by_day in self[:-1])
        return type(self)(days, known, squares, z, is_spanning, self.with_gaps)

    def completed(self, precision: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Give `z` with each NaN as the others imply it, plus a residual.

        `precision` gives some assets' rows of the inverse correlations. A return that spans a gap
        is shared among the gap's days. The answer depends on no seed and no order of the assets.
        """
        is_unknown = np.isnan(self.z) | self.is_spanning
        counts = is_unknown.sum(axis=0)
        z = self.known[:, self.with_gaps]
        order = np.lexsort((np.abs(z).sum(axis=0), -counts))[: np.count_nonzero(counts)]
        if not len(order):
            return z
        rows = precision(self.with_gaps[order])
        absent = is_unknown.take(order, axis=1)
        draws = residuals(self.days, len(order))
        draw_absent(rows.take(self.with_gaps[order], axis=1), absent, self.known @ -rows.T, draws)
        draws = np.where(absent, draws, z[:, order])
        z[:, order] = draws
        at = np.flatnonzero(self.is_spanning.any(axis=0))
        if len(at):
            z[:, at] = _with_moves_shared(z[:, at], self.z[:, at], self.is_spanning[:, at])
        return z


class _Daily(NamedTuple):
    """By day. No entry depends on a later day than its own, or than the next for a revision.

    Attributes
    ----------
    variances
        The filter's forecasts, by asset, of all the days that a return spans.
    z
        The returns over their roots; NaN where an asset is absent or too young.
    revisions
        The mean change in the log forecasts that the day brought about.
    latest
        What was last found at a refresh, by name.
    """

    variances: np.ndarray
    z: np.ndarray
    is_spanning: np.ndarray
    revisions: np.ndarray
    latest: dict[str, tuple[Any, Any]]


def _row_means(values: np.ndarray) -> np.ndarray:
    is_known = np.isfinite(values)
    return np.asarray(np.where(is_known, values, 0).sum(axis=1) / is_known.sum(axis=1).clip(1))


@dataclass(frozen=True, eq=False)
class PastReturns:
    """The returns of a pool's days, for the `active` assets, which have a forecast."""

    filter: Filter
    pool: ResidualPool
    active: np.ndarray

    def _standardize(self) -> _Daily:
        days = self.pool.days
        spans = Presence().spans(days)
        variances = self.filter.plain_variances(self.pool.state, days)
        variances = np.where(days.present & (variances > 0), variances, np.nan)
        is_known = days.observed[:, None] & (days.present.cumsum(axis=0) > _YOUNG)
        z = np.where(is_known, days.require_returns() / np.sqrt(variances), np.nan)
        revisions = _row_means(np.diff(np.log(variances / spans), axis=0, append=np.nan))
        revisions = revisions.clip(-_LARGEST_REVISION, _LARGEST_REVISION)
        return _Daily(variances, z, (spans > 1) & np.isfinite(z), revisions, {})

    @cached_property
    def _daily(self) -> _Daily:
        return self.pool.days.keep_for((self.filter, "returns"), self.pool.state, self._standardize)

    @property
    def revisions(self) -> np.ndarray:
        """By day: the mean change in the log forecasts that it brought; zero for the last."""
        return np.append(self._daily.revisions[: self.pool.end - 1], 0.0)

    def _refreshed[T](self, name: str, find: Callable[[int], T], every: int = REFRESH) -> T:
        """Find something from the days up to the last refresh, once for all origins since."""
        end = self.pool.end
        end -= end % every if end > _FEW_DAYS else 0
        key = end, self.pool.half_life, self.active.tobytes()
        latest = self._daily.latest.get(name)
        if latest is None or latest[0] != key:
            latest = self._daily.latest[name] = key, find(end)
        return latest[1]

    @property
    def _usual_ratio(self) -> float:
        """That of the returns' variances to the matrices'."""
        if self.pool.days.are_daily_returns:
            return 1.0
        variances = self._daily.variances
        return self._refreshed(
            "ratio", lambda end: usual_ratio(replace(self.pool, end=end), variances)
        )

    def _standardized(self, first: int, end: int) -> Standardized:
        """Give the days that are past the filter's first, and on which some asset has a return."""
        days = np.arange(max(first, min(_BURN_IN, self.pool.end // 4)), end)
        days = days[np.isfinite(self._daily.z[days]).any(axis=1)]
        z = self._daily.z[days].take(self.active, axis=1) / self._usual_ratio**0.5
        is_spanning = self._daily.is_spanning[days].take(self.active, axis=1)
        return Standardized.of(days, z.clip(-LARGEST_Z, LARGEST_Z, out=z), is_spanning)

    @property
    def standardized(self) -> Standardized:
        """The pool's days. They are cut from a run that serves every origin until a refresh."""

        def run(end: int) -> Standardized:
            first = replace(self.pool, end=end).positions[0]
            return self._standardized(first, min(end + REFRESH, len(self.pool.days)))

        return self._refreshed("days", run).between(self.pool.positions[0], self.pool.end)

    def _serial_correlation(self, end: int) -> SerialCorrelation:
        past = self._standardized(end - 4 * serial.HALF_LIFE, end)

        def precision(assets: np.ndarray) -> np.ndarray:
            weights = np.ones(past.known.shape)
            weights[:, past.with_gaps] = np.isfinite(past.z) & ~past.is_spanning
            C = pairwise_correlations(past.known[:, None], weights)
            regressions = Regressions.select(C, weights.sum(axis=0), past.squares.sum(axis=0))
            return np.asarray(regressions.precision()[assets])

        past.known[:, past.with_gaps] = past.completed(precision)
        variances = self._daily.variances[past.days].take(self.active, axis=1)
        variances[self._daily.is_spanning[past.days].take(self.active, axis=1)] = np.nan
        growth = np.nan_to_num(np.sqrt(variances[1:] / variances[:-1]), nan=1.0)
        return SerialCorrelation.of(past.known, growth.clip(0.5, 2))

    @property
    def serial_correlation(self) -> SerialCorrelation:
        """That of the standardized returns, found anew every 20 days."""
        return self._refreshed("serial", self._serial_correlation)

    def _for_replicas(
        self, days: slice | np.ndarray, assets: slice | np.ndarray = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give some days as `Replicas` takes them."""
        daily = self._daily
        arrays = self.pool.days.require_returns(), daily.variances, daily.z, daily.is_spanning
        returns, variances, z, is_spanning = (array[:, assets][days] for array in arrays)
        forecasts = np.where(np.isfinite(z) & ~is_spanning, variances * self._usual_ratio, np.nan)
        return np.nan_to_num(returns[:, None]), forecasts

    def spreads(self, replicas: Replicas, days: np.ndarray) -> np.ndarray:
        """Give each replica's spread over its volatility then, or noise where it has none."""
        assets = np.unique(np.append(*replicas.regressions[:2]))
        spreads, is_known = spreads_of(
            replicas.at_step(assets, 1), *self._for_replicas(days, assets)
        )
        spreads = spreads[:, 0] * is_known
        by_day = [np.square(spreads), is_known]
        squares, counts = scipy.signal.lfilter([0, 1], [1, -_SPREAD_DECAY], by_day, axis=1)
        is_known &= (counts > _YOUNG) & (squares > 0)
        z = spreads * np.sqrt(counts / squares.clip(1e-300))
        return np.where(is_known, z.clip(-LARGEST_Z, LARGEST_Z), residuals(days, z.shape[1]))

    def close_to_close(self, matrices: CovarianceForecast) -> CovarianceForecast:
        """Turn the forecast of the matrices into that of the daily returns."""
        if self.pool.days.are_daily_returns:
            return matrices

        def transform(end: int) -> np.ndarray:
            half_life = HALF_LIFE if np.isinf(self.pool.half_life) else self.pool.half_life
            recent = replace(self.pool, end=end, half_life=half_life)
            # A model of matrices may have run too low of late, as its bootstrap allows for too.
            return to_returns(
                recent, self._daily.variances, self.active, not self.filter.tracks_level
            )

        def replicas(end: int) -> tuple[Replicas, int]:
            window = slice(max(0, end - WINDOW), end)
            factors = np.flatnonzero(self.pool.days.differenced).tolist()
            return Replicas.find(*self._for_replicas(window), self.active, 1.0, factors), end

        A = self._refreshed("A", transform, REFRESH if len(self.active) > _FEW_ASSETS else 1)
        at_refresh, end = self._refreshed("replicas", replicas)
        return CloseToClose(
            matrices, A, at_refresh.after(*self._for_replicas(slice(end, self.pool.end)))
        )
