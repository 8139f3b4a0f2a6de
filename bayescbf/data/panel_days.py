"""From quotes to the days of a panel, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbf.data.array import are_named
from bayescbf.data.calendar import LONGEST_GAP, Calendar, carried_forward, day_numbers, weekdays_of
from bayescbf.data.observations import Observations
from bayescbf.data.presence import frozen
from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import Grid, Quotes, last_marked, previous_rows
from bayescbf.data.types import Label

_WEEK = 7
_SUNDAY = 6
_MOST_PENDING = 20  # Dates. Any earlier ones are summed into the first of them.


class Dated(NamedTuple):
    """Quotes under a calendar.

    Attributes
    ----------
    is_day
        Marks the dates that are days.
    carried
        Marks, by (date, asset), the prices that were only carried forward.
    """

    quotes: Quotes
    is_day: np.ndarray
    carried: np.ndarray

    @classmethod
    def of(cls, quotes: Quotes, calendar: Calendar) -> Self:
        """Find the days."""
        carried = carried_forward(quotes)
        return cls(quotes, calendar.includes(quotes, carried), carried)

    def days(self) -> tuple[Quotes, np.ndarray]:
        """Give the days, without carried or frozen prices; and mark the frozen ones."""
        quotes = self.quotes
        if self.carried.any():
            on_no_day = self.carried & ~self.is_day[:, None]
            quotes = quotes.without_returns(self.carried).where(~on_no_day)
        days = quotes if self.is_day.all() else quotes.on_days(self.is_day)
        is_frozen = frozen(days.returns)
        return days.without_returns(is_frozen), is_frozen

    def first_closes(self, days: Quotes, has_base: bool, made: Provenance) -> Quotes | None:
        """Give the prices from which first returns run, where no day of the panel has them.

        They are those of a first day that `has_base` alone, and of dates that are no days.
        """
        quotes = self.quotes
        day_rows = self.is_day.cumsum() - self.is_day
        is_early = (has_base <= day_rows) & (day_rows < min(len(days), LONGEST_GAP))
        is_first = quotes.quoted & (previous_rows(quotes.quoted) < 0)
        is_first &= (is_early & ~self.is_day)[:, None]
        is_first &= ~np.isnan(days.returns[day_rows.clip(max=len(days) - 1), 0])
        closes = np.where(is_first, quotes.closes, np.nan)
        moves = np.nan_to_num(quotes.totals)
        differenced = are_named(quotes.assets, made.differences)
        growth = np.exp(np.where(differenced, 0, moves) / (made.scale or 1.0))
        closes = closes / growth - moves * differenced
        if has_base:
            closes[self.is_day.argmax()] = days.closes[0]
        known = np.isfinite(closes).any(axis=1)
        return Quotes.of(quotes.dates, quotes.assets, [], closes=closes)[known] or None

    def pending(self) -> Quotes | None:
        """Give the dates after the last day."""
        later = self.quotes[np.flatnonzero(self.is_day)[-1] + 1 :]
        later = later[later.quoted.any(axis=1)]
        if len(later) > _MOST_PENDING:
            later = later.on_days(np.arange(len(later)) >= len(later) - _MOST_PENDING)
        return later or None

    def beyond(self, calendar: Calendar) -> str:
        """Say so if the calendar has run out, or has had no day for a week of prices."""
        later = self.quotes.dates[np.flatnonzero(self.is_day)[-1] + 1 :]
        has_ended = bool(calendar.dates) and (day_numbers(later) > calendar.dates[-1]).any()
        if not (has_ended or len(later) > _WEEK):
            return ""
        return (
            f"The prices from {later[0]:%Y-%m-%d} on are not on the calendar, which is {calendar}. "
            "They count only once it has a later day; if they should now, give another calendar."
        )

    def _seven_day(self) -> dict[str, int]:
        """Find the first Sunday on which each asset moved, after a Saturday on which it did."""
        dates = day_numbers(self.quotes.dates)
        moved = (np.abs(self.quotes.totals) > 0) & ~self.is_day[:, None]
        is_sunday = (weekdays_of(dates[1:]) == _SUNDAY) & (np.diff(dates) == 1)
        both = moved[:-1] & moved[1:] & is_sunday[:, None]
        return {
            str(self.quotes.assets[i]): int(dates[1 + both[:, i].argmax()])
            for i in np.flatnonzero(both.any(axis=0))
        }

    def remembered(self, provenance: Provenance, days: Quotes) -> Provenance:
        """Note what later prices will need, in order to continue these days."""
        is_last = last_marked(days.quoted)
        rows = is_last.argmax(axis=0)
        columns = np.arange(len(days.assets))
        last = {
            name: getattr(days, name)[rows, columns][None]
            for name in ("closes", "lows", "starts", "ends")
        }
        pending = self.pending()
        has_closes = np.isfinite(last["closes"]).any()
        moved = (self.quotes.quoted & ~self.quotes.unchanged)[~self.is_day].any(axis=0)
        off_calendar = [*provenance.off_calendar, *(days.assets[i] for i in np.flatnonzero(moved))]
        return replace(
            provenance.with_seven_day(self._seven_day()),
            intervals=tuple(days.intervals),
            last=Quotes.of(days.dates[-1:], days.assets, [], **last)
            if has_closes or pending
            else None,
            pending=pending,
            off_calendar=() if has_closes else tuple(dict.fromkeys(off_calendar)),
        )


def _with_times_of_moves(quotes: Quotes, grid: Grid) -> Quotes:
    """Say when an asset had certainly started to trade, and had not yet stopped."""
    moved = np.abs(quotes.returns[:, 1:]) > 0
    if not moved.any():
        return quotes
    ends = grid.step * grid.numbers(quotes.intervals)
    known = moved.any(axis=1) & ~np.isnan(quotes.closes)
    first = ends[moved.argmax(axis=1)] - 1
    last = ends[::-1][moved[:, ::-1].argmax(axis=1)] - grid.step + 1
    return replace(
        quotes, starts=np.where(known, first, np.nan), ends=np.where(known, last, np.nan)
    )


def _with_known(quotes: Quotes, known: Quotes, marks: np.ndarray) -> Quotes:
    """Put the closes and times of a table of one row into each asset's marked row."""
    known = known.reindexed(known.dates, quotes.assets)
    arrays = {
        name: np.where(marks & ~np.isnan(getattr(known, name)), getattr(known, name), values)
        for name, values in vars(quotes).items()
        if name in ("closes", "lows", "starts", "ends")
    }
    return replace(quotes, **arrays)


def _stacked(earlier: Quotes, later: Quotes, assets: list[object], grid: Grid | None) -> Quotes:
    dates = pd.DatetimeIndex(earlier.dates.union(later.dates))
    intervals = earlier.intervals or later.intervals
    if grid is not None:
        intervals = grid.labels(np.union1d(*(grid.numbers(x.intervals) for x in (earlier, later))))
    earlier, later = (x.reindexed(dates, assets, intervals) for x in (earlier, later))
    return later.where(later.quoted, earlier)


def stored_quotes(days: Observations, intervals: Sequence[Label]) -> Quotes:
    """Give just the arrays that a panel holds, under these labels for its intervals."""
    by_cell = {"closes": days.closes, "ranges": days.ranges}
    return Quotes.of(days.time, days.assets, list(intervals), days.values, **by_cell)


def quotes_of(days: Observations) -> Quotes:
    """Give a panel's quotes again, with any closes before its first day and after its last."""
    provenance, grid = days.provenance, days.provenance.grid
    quotes = stored_quotes(days, provenance.intervals)
    if grid is not None:
        quotes = _with_times_of_moves(quotes, grid)
    if provenance.first is not None and provenance.starts_at(days.time[0]):
        first_row = (np.arange(len(quotes)) == 0)[:, None]
        quotes = _with_known(quotes, provenance.first, first_row)
        closes = provenance.first_closes
        if closes is not None:
            quotes = _stacked(closes[closes.dates < days.time[-1]], quotes, days.assets, grid)
    stood_still = np.isnan(quotes.totals) & np.isclose(
        quotes.closes, quotes.previous_closes, 1e-12, 0
    )
    if stood_still.any():
        in_session = ~np.isnan(quotes.returns).all(axis=2, keepdims=True)
        in_session[:, 0] = True
        returns = np.where(in_session & stood_still[:, None], 0.0, quotes.returns)
        quotes = replace(quotes, returns=returns)
    if provenance.last is not None and provenance.ends_at(days.time[-1]):
        quotes = _with_known(quotes, provenance.last, last_marked(quotes.quoted))
        if provenance.pending is not None:
            quotes = _stacked(quotes, provenance.pending, days.assets, grid)
    return quotes
