"""Laying new quotes over old ones, so that no move is lost and none is counted twice."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.quotes import Grid, Quotes, last_marked, previous_rows
from bayescbf.support.errors import InputError


def matched_dates(old: pd.DatetimeIndex, new: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Give the old dates, with the new one for any day, week or month that comes again."""
    code = frequency(old) if frequency(new) else None
    if not period_labels(old, code).is_unique:
        code = None
    given = period_labels(new, code)
    if given.has_duplicates:
        raise InputError(
            "The result has one row for each period, but the new days have several for "
            f"{given[given.duplicated()][0]}. Make them as the earlier ones were made."
        )
    rows = given.get_indexer(period_labels(old, code))
    return pd.DatetimeIndex(old.where(rows < 0, new[rows]))


def _numbers_in_use(quotes: Quotes, grid: Grid) -> np.ndarray:
    stamps = np.r_[quotes.starts.ravel(), quotes.ends.ravel()]
    stamps = stamps[stamps > 0]
    ends = np.ceil(np.r_[stamps.min(), stamps.max()] / grid.step) if len(stamps) else []
    return np.r_[grid.numbers(quotes.intervals), ends].astype(np.int64)


def common_intervals(old: Quotes, new: Quotes, grid: Grid | None) -> list[Any]:
    """List the intervals of both, in order."""
    if grid is not None:
        numbers = np.r_[_numbers_in_use(old, grid), _numbers_in_use(new, grid)]
        return grid.labels(np.arange(numbers.min(initial=1), numbers.max(initial=0) + 1))
    for longer, shorter in ((old, new), (new, old)):
        if set(shorter.intervals) <= set(longer.intervals):
            return longer.intervals
    return sorted({*old.intervals, *new.intervals}, key=lambda x: (x != "night", x))


@dataclass(frozen=True, eq=False)
class Overlay:
    """Old and new quotes, with the same labels and units. All marks are by (date, asset).

    Attributes
    ----------
    given
        Marks the cells of the new table, whether or not they hold a price.
    scale
        The factor on the log returns.
    knows_times
        Whether the time of each asset's last old price is exact.
    """

    old: Quotes
    new: Quotes
    given: np.ndarray
    scale: float
    grid: Grid | None
    refit: bool
    knows_times: bool

    @cached_property
    def has_closes(self) -> bool:
        """Whether the new quotes are prices, and not returns alone."""
        return bool(np.isfinite(self.new.closes).any())

    @cached_property
    def _is_later(self) -> np.ndarray:
        return previous_rows(self.new.quoted) >= 0

    @cached_property
    def taken(self) -> np.ndarray:
        """Marks the new quotes that count: all but an unfinished day that the old have whole."""
        last_date = last_marked(self.given.any(axis=1, keepdims=True))
        unfinished = last_date & (self.new.ends < self.old.ends)
        if self.grid is not None:
            lacking = np.isnan(self.new.returns) & ~np.isnan(self.old.returns)
            unfinished &= lacking[:, 1:].any(axis=1)
        return self.new.quoted & ~unfinished

    @cached_property
    def leading(self) -> np.ndarray:
        """Marks each asset's first new close, if the move to it is unknown."""
        unknown = np.isnan(self.new.returns[:, 0]) & ~np.isnan(self.new.closes)
        return self.taken & ~self._is_later & unknown

    @cached_property
    def extended(self) -> np.ndarray:
        """Marks an asset's last old date, if the new quotes run later into it."""
        is_last = last_marked(self.old.quoted)
        if self.has_closes:
            return is_last & (self.new.ends > self.old.ends) & self.knows_times
        same = np.isclose(self.old.returns, self.new.returns, 1e-5, 0)
        known = ~np.isnan(self.old.returns) & ~np.isnan(self.new.returns)
        return is_last & self.new.quoted & (same | ~known).all(axis=1)

    @cached_property
    def _partial(self) -> np.ndarray:
        """Marks the new quotes that start in the middle of a date of the old ones."""
        return self.leading & (self.new.starts > self.old.starts) & (self.old.ends >= 0)

    @cached_property
    def _blanked(self) -> np.ndarray:
        """Marks the old quotes that the new table leaves empty on purpose."""
        empty = self.given & self.old.quoted & ~self.new.quoted
        if not self.refit:
            return empty & self._is_later & self.has_closes
        rows = np.flatnonzero(self.given.any(axis=1))
        in_first_row = np.zeros_like(empty)
        if len(rows) == 1:
            in_first_row[rows] = empty.sum() <= self.new.quoted.sum()
        elif self.has_closes:
            in_first_row[rows[0]] = self.new.quoted[rows[1]]
        return empty & (self._is_later | in_first_row)

    def _log_ratio(self, closes: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.asarray(self.scale * np.log(closes / others))

    def _spliced(self, grid: Grid) -> np.ndarray:
        """Give the old intervals up to an asset's first new price, and the new ones after it."""
        old, new = self.old.returns, self.new.returns
        numbers = np.r_[-np.inf, grid.numbers(self.old.intervals)][:, None]
        joint = np.ceil(self.new.starts / grid.step)[:, None]
        spliced = np.where(numbers > joint, new, old)
        total = np.nansum(old, axis=1) + self._log_ratio(self.new.closes, self.old.closes)
        remainder = total - np.nansum(spliced, axis=1)
        return np.where(numbers == joint, np.nan_to_num(spliced) + remainder[:, None], spliced)

    def _on_whole_sessions(self, merged: Quotes, grid: Grid) -> Quotes:
        """Give an asset a zero in each interval of a date's session in which it did not move."""
        numbers = np.r_[-np.inf, grid.numbers(merged.intervals)]
        traded = merged.ends >= 0
        first = np.where(traded, merged.starts // grid.step + 1, np.inf).min(axis=1)
        last = np.where(traded, np.ceil(merged.ends / grid.step), -np.inf).max(axis=1)
        in_session = (first[:, None] <= numbers) & (numbers <= last[:, None])
        in_session[:, 1:] |= ~np.isnan(merged.returns[:, 1:]).all(axis=2)
        filled = in_session[..., None] & traded[:, None] & np.isnan(merged.returns)
        return replace(merged, returns=np.where(filled, 0.0, merged.returns))

    def _chosen(self) -> Quotes:
        """Take each cell from one table, or from both where each has a part of the date."""
        old, new, partial = self.old, self.new, self._partial
        merged = new.where(self.taken, old).where(~self._blanked)
        if not self.has_closes:
            known = ~np.isnan(new.returns)
            inside = np.logical_or.accumulate(known, 1) & (known[:, ::-1].cumsum(1)[:, ::-1] > 0)
            from_old = self.taken[:, None] & ~(inside if self.refit else known)
            return replace(merged, returns=np.where(from_old, old.returns, merged.returns))
        if partial.any():
            lows = np.fmin(old.lows, new.lows)
            highs = np.fmax(old.lows + old.ranges, new.lows + new.ranges)
            ranges = np.fmax(highs - lows, np.fmax(old.ranges, new.ranges))
            returns = merged.returns if self.grid is None else self._spliced(self.grid)
            joined = replace(merged, returns=returns, ranges=ranges, lows=lows, starts=old.starts)
            merged = joined.where(partial, merged)
        return merged if self.grid is None else self._on_whole_sessions(merged, self.grid)

    def merged(self) -> Quotes:
        """Let every return run from the close that now precedes it."""
        old, merged = self.old, self._chosen()
        merged = replace(merged, ranges=np.where(self._blanked, np.nan, self._ranges(merged)))
        if not self.has_closes:
            return merged
        whole_moves = self._log_ratio(merged.closes, merged.previous_closes)
        earlier_closes = np.where(self.taken, self.new.previous_closes, old.previous_closes)
        shifts = np.nan_to_num(self._log_ratio(earlier_closes, merged.previous_closes))
        shifts[np.isclose(merged.totals, whole_moves, 1e-9, 0)] = 0
        first = merged.returns[:, 0] + shifts

        # An old return of the same date may hold a split, which the closes do not show.
        corrections = np.nan_to_num(self._log_ratio(merged.closes, old.closes))
        corrections += np.nan_to_num(self._log_ratio(old.previous_closes, merged.previous_closes))
        totals = np.where(np.isnan(old.returns[:, 0]), whole_moves, old.totals + corrections)
        bridges = totals - np.nansum(merged.returns[:, 1:], axis=1)
        if self.grid is not None:
            same_opening = (self.extended & (old.ends >= 0)) | (old.quoted & np.isnan(old.closes))
            bridges = np.where(same_opening | self._partial, old.returns[:, 0], bridges)
        return merged.with_first_interval(np.where(self.leading, bridges, first))

    def _ranges(self, merged: Quotes) -> np.ndarray:
        """Keep the old ranges where the new quotes have none."""
        return np.where(np.isnan(merged.ranges), self.old.ranges, merged.ranges)
