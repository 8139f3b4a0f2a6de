"""Laying new quotes over old ones, and why days that were seen come again with other values."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.quotes import (
    Grid,
    Quotes,
    last_marked,
    log_moves,
    previous,
    previous_rows,
    upcoming,
)
from bayescbf.data.types import Label
from bayescbf.support.errors import InputError

_EQUAL = 1e-5  # Relative: what single precision may change.
_SAME_CLOSE = 1e-9
_SPLIT, _BAD_PRICE = 0.2, 0.05  # The smallest of each, in logs.
_CENT, _ENOUGH_CLOSES = 0.01, 20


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


def common_intervals(old: Quotes, new: Quotes, grid: Grid | None) -> list[Label]:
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
    differenced: np.ndarray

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
        return np.asarray(self.scale * log_moves(closes, others, self.differenced, self.scale))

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
        old = self.old
        merged = self._chosen()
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


def ticks(closes: np.ndarray) -> np.ndarray:
    """Find the unit to which each asset's closes were rounded; zero if they were not."""
    units = np.zeros(closes.shape[1])
    for decimals in range(6, -1, -1):
        is_rounded = ~(np.abs(closes - closes.round(decimals)) > 1e-7 * closes)
        units[is_rounded.all(axis=0)] = 10.0**-decimals
    few = np.isfinite(closes).sum(axis=0) < _ENOUGH_CLOSES  # They may be round by chance.
    return np.where(few, units.clip(max=_CENT), units)


def _sizes(quotes: Quotes) -> np.ndarray:
    return np.sqrt(np.nansum(quotes.returns**2, axis=1))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The same days before an update and after it. All marks are by (day, asset).

    Attributes
    ----------
    seen
        Marks the days that the result has, in one column.
    given, leading, extended
        Where the update has a price; the first of those, if the move to it had to be worked out
        from a stored close; and where it completes an unfinished day.
    incomplete
        Where it has only a part of the returns that the day sums.
    """

    before: Quotes
    after: Quotes
    seen: np.ndarray
    given: np.ndarray
    leading: np.ndarray
    extended: np.ndarray
    incomplete: np.ndarray
    scale: float
    refit: bool
    differenced: np.ndarray

    @cached_property
    def _change(self) -> np.ndarray:
        return np.nan_to_num(self.after.totals) - np.nan_to_num(self.before.totals)

    @cached_property
    def _restatement(self) -> np.ndarray:
        """The log of each new close over the stored one."""
        closes = self.after.closes, self.before.closes
        return np.nan_to_num(log_moves(*closes, self.differenced, self.scale))

    @cached_property
    def _rounding(self) -> np.ndarray:
        """How far rounding can move a return, for the assets whose history was adjusted."""
        restated = np.abs(self._restatement) > _SAME_CLOSE
        unknown = self.given & self.before.quoted & np.isnan(self.before.closes)
        adjusted = (restated.sum(axis=0) > 2) | ((restated & self.leading) | unknown).any(axis=0)
        adjusted &= ~self.differenced
        given_closes = np.where(self.given, self.after.closes, np.nan)[:, adjusted]
        stored_closes = self.before.closes[:, adjusted]
        new = ticks(given_closes) / self.after.closes[:, adjusted]
        old = ticks(stored_closes) / stored_closes
        errors = np.zeros(restated.shape)
        errors[:, adjusted] = np.nan_to_num(new + np.where(np.isnan(old), new, old)) / 2
        return np.asarray(abs(self.scale) * (errors + previous(errors, self.after.quoted, 0)))

    def _differs(self, relative: float, rounding: np.ndarray | float) -> np.ndarray:
        sizes = _sizes(self.before)
        typical = np.sqrt(np.square(sizes).sum() / max(1, np.count_nonzero(sizes)))
        allowed = relative * (sizes + 10 * typical)
        intervals = len(self.after.intervals)
        in_total = np.abs(self._change) > allowed + rounding
        in_size = np.abs(_sizes(self.after) - sizes) > allowed + rounding * intervals**0.5
        return np.asarray(in_total | in_size)

    @cached_property
    def _changed(self) -> np.ndarray:
        """Marks where the returns differ by more than rounding, and all of a day not seen."""
        return self._differs(_EQUAL, self._rounding) | ~self.seen

    @cached_property
    def _after_change(self) -> np.ndarray:
        quoted = self.before.quoted | self.after.quoted
        return previous(self._changed & ~self._artefact, quoted, 0) > 0

    @cached_property
    def late(self) -> np.ndarray:
        """Marks the prices that come after an asset's last one, on days that others have made."""
        stored = self.before.quoted
        after_last = ~stored & (upcoming(stored, stored, 0) == 0)
        arrived = after_last & self.after.quoted & (previous_rows(stored) >= 0)
        longer = (np.isnan(self.before.returns) & ~np.isnan(self.after.returns)).any(axis=1)
        completed = self.extended & (longer | self._differs(1e-12, 0))
        return np.asarray(self.seen & (arrived | completed))

    @cached_property
    def backfill(self) -> np.ndarray:
        """Marks the returns from before the result first saw an asset."""
        first = (previous_rows(self.before.quoted) < 0) & np.isnan(self.before.returns[:, 0])
        known = ~np.isnan(self.after.returns[:, 0]) | ~self.before.quoted
        return np.asarray(self.seen & first & known & self.after.quoted)

    @cached_property
    def _artefact(self) -> np.ndarray:
        """Marks a first new close that differs only since its history was adjusted."""
        again = self.given & self.before.quoted & ~self.extended
        next_changed = upcoming(self._changed, again)
        has_later = upcoming(self.given, self.given, 0) > 0
        logs, old, new = (
            x / self.scale for x in (self._change, self.before.totals, self.after.totals)
        )
        like_split = (np.abs(logs) > _SPLIT) & (np.abs(new) > np.abs(old))
        like_repair = (np.abs(logs) > _BAD_PRICE) & (2 * np.abs(new) < np.abs(old))
        like_dividend = np.isnan(next_changed) & (logs < 0) & ~like_repair & (not self.refit)
        adjusted = (next_changed == 0) | (has_later & (like_split | like_dividend))
        restated = np.abs(self._restatement) > _SAME_CLOSE
        return np.asarray(self.leading & again & restated & adjusted)

    @cached_property
    def assumed(self) -> np.ndarray:
        """Marks those that no second close confirms, and that are too large to be rounding."""
        again = self.given & self.before.quoted & ~self.extended
        return self._artefact & self._changed & (upcoming(again, again, 0) == 0)

    @cached_property
    def _standing(self) -> np.ndarray:
        """Marks the stored returns that stand, whatever the new prices imply."""
        beyond_update = ~self.given & self.after.quoted & self.before.quoted & ~self._after_change
        return self.seen & (self._artefact | beyond_update | self.incomplete)

    @cached_property
    def adjusted(self) -> np.ndarray:
        """Marks the day of a split or a dividend, for which all earlier closes were adjusted."""
        again = self.given & self.before.quoted
        earlier = previous(self._restatement, again, 0)
        is_step = (
            ~self.differenced & (np.abs(self._restatement) < np.abs(earlier)) & ~self._after_change
        )
        anchored = previous(~self.leading | self._artefact, again, 0) > 0
        return np.asarray(self._changed & again & is_step & anchored & ~self._standing)

    @cached_property
    def revised(self) -> np.ndarray:
        """Marks the real revisions. A move that was stored as unknown may be known without one."""
        unknown = np.isnan(self.before.returns[:, 0]) & np.isnan(self.before.closes)
        without_closes = self.before.quoted & np.isnan(self.before.closes)
        learned = unknown & ~np.isnan(self.after.closes) & without_closes.any(axis=0)
        explained = self.late | self.backfill | self.adjusted | self._standing | learned
        return np.asarray(self.seen & self._changed & ~explained)

    @cached_property
    def replaced(self) -> np.ndarray:
        """Marks where the new values are taken."""
        if not self.refit:
            return ~self.seen | self.late | self.adjusted
        ranges = np.abs(self.after.ranges - self.before.ranges) > 1e-9 * self.before.ranges
        differs = self._differs(1e-12, 0) | ranges | (self.after.quoted != self.before.quoted)
        return np.asarray(~self.seen | (differs & ~self._standing))
