"""Returns and closes on every date that has a price, before a calendar makes days of them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbf.data.array import are_named
from bayescbf.data.types import Label

DAY = 86_400 * 10**9  # Nanoseconds.
OVERNIGHT = "night"
BY_CELL = ("closes", "ranges", "lows", "starts", "ends")
_MINUTE = 60 * 10**9
_LATE = "+"  # Marks the intervals of the 25th hour, on the day that the clocks go back.


class Grid(NamedTuple):
    """The intervals' length, and the day's opening from midnight, both in nanoseconds."""

    step: int
    opens: int

    def labels(self, numbers: np.ndarray) -> list[Label]:
        """Name the overnight interval, and then these by the time at which they end."""
        elapsed = np.asarray(numbers, np.int64) * self.step
        pattern = "%H:%M" if self.step % _MINUTE == 0 else "%H:%M:%S.%f"
        times = pd.to_datetime(self.opens + elapsed + DAY).strftime(pattern)
        late = np.where(elapsed > DAY, _LATE, "")
        return [OVERNIGHT, *(time + mark for time, mark in zip(times, late, strict=True))]

    def numbers(self, labels: Sequence[Label]) -> np.ndarray:
        """Undo `labels`: the interval k ends k steps after the opening."""
        numbers = []
        for label in map(str, labels[1:]):
            time = label.removesuffix(_LATE)
            clock = pd.Timedelta(time if time.count(":") == 2 else f"{time}:00").value
            elapsed = (clock - self.opens - 1) % DAY + 1 + DAY * label.endswith(_LATE)
            numbers.append(round(elapsed / self.step))
        return np.array(numbers, np.int64)


def previous_rows(marks: np.ndarray) -> np.ndarray:
    """Give, by (row, asset), the last earlier row that is marked; -1 if there is none."""
    rows = np.where(marks, np.arange(len(marks))[:, None], -1)
    before_first = np.full((1, marks.shape[1]), -1)
    return np.maximum.accumulate(np.vstack([before_first, rows]), axis=0)[:-1]


def previous(values: np.ndarray, marks: np.ndarray, default: float = np.nan) -> np.ndarray:
    """Give, by (row, asset), the value in the last earlier row that is marked."""
    rows = previous_rows(marks)
    return np.where(rows >= 0, np.take_along_axis(values, rows, axis=0), default)


def upcoming(values: np.ndarray, marks: np.ndarray, default: float = np.nan) -> np.ndarray:
    """Give, by (row, asset), the value in the first later row that is marked."""
    return previous(values[::-1], marks[::-1], default)[::-1]


def last_marked(marks: np.ndarray) -> np.ndarray:
    """Keep each asset's last mark alone."""
    return marks & (marks[::-1].cumsum(axis=0)[::-1] == 1)


def log_moves(
    closes: np.ndarray, earlier: np.ndarray, differenced: np.ndarray, scale: float
) -> np.ndarray:
    """Give the returns between closes, over `scale`. A differenced series' is its plain change."""
    ratios = np.where(differenced, 1.0, closes) / np.where(differenced, 1.0, earlier)
    return np.where(differenced, (closes - earlier) / scale, np.log(ratios))


def add_known(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two arrays. The sum is NaN only where both are."""
    return np.where(np.isnan(first), second, first + np.nan_to_num(second))


@dataclass(frozen=True, eq=False)
class Quotes:
    """What is known of each date and asset. Whatever is unknown is NaN.

    Attributes
    ----------
    returns
        By (date, interval, asset). The first interval runs from the asset's previous close.
    closes
        The last prices, as they were quoted.
    ranges, lows
        The log of the high over the low, and that of the low, in the returns' units.
    starts, ends
        When the first and the last price came, in nanoseconds from the day's opening.
    """

    dates: pd.DatetimeIndex
    assets: list[Label]
    intervals: list[Label]
    returns: np.ndarray
    closes: np.ndarray
    ranges: np.ndarray
    lows: np.ndarray
    starts: np.ndarray
    ends: np.ndarray

    @classmethod
    def of(
        cls,
        dates: pd.Index,
        assets: Sequence[Label],
        intervals: list[Label],
        returns: np.ndarray | None = None,
        **by_cell: np.ndarray | None,
    ) -> Self:
        """Fill in NaN for the arrays that are not given."""
        if returns is None:
            returns = np.full((len(dates), len(intervals), len(assets)), np.nan)
        unknown = np.broadcast_to(np.nan, (len(dates), len(assets)))
        given = {name: values for name, values in by_cell.items() if values is not None}
        arrays = dict.fromkeys(BY_CELL, unknown) | given
        return cls(pd.DatetimeIndex(dates), list(assets), intervals, returns, **arrays)

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """Undo `to_json`."""
        arrays = {name: np.array(stored[name]) for name in ("returns", *BY_CELL) if name in stored}
        dates = pd.DatetimeIndex(stored["dates"])
        return cls.of(dates, stored["assets"], stored["intervals"], **arrays)

    def to_json(self) -> dict[str, object]:
        """Write the labels, and the arrays that hold a number, as lists."""
        labels = {"dates": list(map(str, self.dates)), "assets": self.assets}
        known = {name: x.tolist() for name, x in self._arrays.items() if not np.isnan(x).all()}
        return labels | {"intervals": self.intervals} | known

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: slice | np.ndarray) -> Self:
        arrays = {name: values[rows] for name, values in self._arrays.items()}
        return type(self)(self.dates[rows], self.assets, self.intervals, **arrays)

    @property
    def _arrays(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in ("returns", *BY_CELL)}

    @cached_property
    def totals(self) -> np.ndarray:
        """The returns from close to close."""
        absent = np.isnan(self.returns).all(axis=1)
        return np.where(absent, np.nan, np.nansum(self.returns, axis=1))

    @cached_property
    def quoted(self) -> np.ndarray:
        """Marks where there is a close or a return."""
        return ~np.isnan(self.closes) | ~np.isnan(self.totals)

    @cached_property
    def unchanged(self) -> np.ndarray:
        """Marks where the price is the previous close throughout."""
        return ~np.isnan(self.returns[:, 0]) & ~(np.abs(self.returns) > 0).any(axis=1)

    @cached_property
    def previous_closes(self) -> np.ndarray:
        """The close from which each return runs."""
        return previous(self.closes, self.quoted)

    def reindexed(
        self, dates: pd.DatetimeIndex, assets: list[Label], intervals: list[Label] | None = None
    ) -> Self:
        """Arrange by other labels, with NaN for those that are new."""
        intervals = self.intervals if intervals is None else intervals
        rows = self.dates.get_indexer(dates)
        columns = pd.Index(self.assets).get_indexer(pd.Index(assets))
        slots = pd.Index(self.intervals).get_indexer(pd.Index(intervals))
        arrays = {}
        for name, values in self._arrays.items():
            places = (rows, slots, columns) if values.ndim == 3 else (rows, columns)
            sources = np.ix_(*(place[place >= 0] for place in places))
            targets = np.ix_(*(place >= 0 for place in places))
            arrays[name] = np.full([len(place) for place in places], np.nan)
            arrays[name][targets] = values[sources]
        return type(self)(dates, assets, intervals, **arrays)

    def where(self, marks: np.ndarray, other: Self | None = None) -> Self:
        """Keep the marked (date, asset). Elsewhere take those of a like table, or nothing."""
        arrays = {}
        for name, values in self._arrays.items():
            kept = marks[:, None] if values.ndim == 3 else marks
            arrays[name] = np.where(kept, values, np.nan if other is None else getattr(other, name))
        return type(self)(self.dates, self.assets, self.intervals, **arrays)

    def with_first_interval(self, returns: np.ndarray) -> Self:
        """Replace the returns of the first interval."""
        return replace(self, returns=np.hstack([returns[:, None], self.returns[:, 1:]]))

    def without_returns(self, marks: np.ndarray) -> Self:
        """Blank the marked returns. Their closes stay, so that no later move is lost."""
        return replace(self, returns=np.where(marks[:, None], np.nan, self.returns))

    def scaled(self, factor: float, differences: Collection[Label] = ()) -> Self:
        """Change the returns' units. The series with these names keep their own."""
        factors = np.where(are_named(self.assets, differences), 1.0, factor)
        returns, ranges, lows = (factors * x for x in (self.returns, self.ranges, self.lows))
        return replace(self, returns=returns, ranges=ranges, lows=lows)

    def on_days(self, is_day: np.ndarray) -> Self:
        """Keep the marked dates. A move on any other joins the first interval of the next day."""
        days = self[is_day]
        returns = days.returns.copy()
        closes = days.closes.copy()
        ends = days.ends.copy()
        next_days = is_day.cumsum()
        for row in np.flatnonzero(~is_day & (next_days < len(days))):
            day = next_days[row]
            traded = self.quoted[row] & ~self.unchanged[row]
            returns[day, 0] = add_known(returns[day, 0], np.where(traded, self.totals[row], np.nan))
            latest = traded & ~days.quoted[day]
            closes[day, latest] = self.closes[row, latest]
            ends[day, latest] = self.ends[row, latest] - (days.dates[day] - self.dates[row]).value
        return replace(days, returns=returns, closes=closes, ends=ends)
