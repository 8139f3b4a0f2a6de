"""Absence: frozen prices, moves that span several days, and who has a forecast."""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.calendar import LONGEST_GAP, UNDATED, Calendar
from bayescbf.data.observations import Observations
from bayescbf.data.quotes import previous, previous_rows
from bayescbf.data.types import Label

_FROZEN_DAYS = 5
FROZEN = (
    "These prices are frozen: {}. They count as halted then, and their next move spans the halt."
)
_WORKING_DAYS = (0, 1, 2, 3, 4)
_LONGEST_WEEKEND = 4  # Dates between two days. A sparser calendar sums the moves of all assets.


def run_lengths(unchanged: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Count, by (day, asset), the unchanged prices since the last move."""
    counts = unchanged.cumsum(axis=0)
    return np.asarray((counts - previous(counts, present & ~unchanged, 0)) * unchanged)


def frozen(values: np.ndarray) -> np.ndarray:
    """Mark a price from its fifth day without a move; in bars, from its first.

    `values` are returns by (day, interval, asset). No later day counts.
    """
    present = ~np.isnan(values).all(axis=1)
    unchanged = present & ~(np.abs(values) > 0).any(axis=1)
    if not unchanged.any():
        return np.asarray(unchanged)
    has_bars = (~np.isnan(values)).sum(axis=1) > 2
    return np.asarray((unchanged & has_bars) | (run_lengths(unchanged, present) >= _FROZEN_DAYS))


def long_runs(unchanged: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Mark the whole of each run of five or more unchanged prices, for a message."""
    lengths = run_lengths(unchanged, present) + run_lengths(unchanged[::-1], present[::-1])[::-1]
    return np.asarray(lengths > _FROZEN_DAYS)


def places(marks: np.ndarray, time: pd.Index, assets: list[Label]) -> str:
    """Name each marked asset, with its count of days and the first."""
    each = [
        f"{assets[i]} ({marks[:, i].sum()} day(s) from {format_label(time[marks[:, i].argmax()])})"
        for i in np.flatnonzero(marks.any(axis=0))
    ]
    return abridge(each, 50)


def missed_days(
    present: np.ndarray, weekend: np.ndarray, earlier: np.ndarray, trades_weekends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Count the days whose moves an asset's next return will hold besides its own.

    A weekend counts only for an asset that has traded on one, and a day on which nobody is present
    for none. `earlier` is the count before these days, which is -1 before an asset's first return.

    Returns
    -------
    counts : (day + 1, asset)
        Before each day, and after the last.
    trades_weekends : (asset)
        The same marks after the last day.
    """
    counts = np.vstack([earlier, np.zeros(present.shape, int)])
    trades_after = trades_weekends | present[weekend].any(axis=0)
    with_gaps = ~present.all(axis=0)
    if not with_gaps.any():
        return counts, trades_after
    is_day = present.any(axis=1, keepdims=True)
    present = present[:, with_gaps]
    earlier = earlier[with_gaps]
    weekend = weekend[:, None]
    traded = np.logical_or.accumulate(present & weekend, axis=0) | trades_weekends[with_gaps]
    missed = ~present & is_day & (traded | ~weekend)
    totals = np.vstack([np.zeros_like(earlier), missed]).cumsum(axis=0)
    last_present = previous_rows(np.vstack([present, present[:1]]))
    since_present = totals - np.take_along_axis(totals, last_present + 1, axis=0)
    since_earlier = np.where(earlier < 0, -1, earlier + totals)
    counts[:, with_gaps] = np.where(last_present >= 0, since_present, since_earlier)
    return counts, trades_after


def _dates_between(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    between = np.where(earlier == UNDATED, 0, later - earlier - 1)
    return np.where((between > 0) & (between <= _LONGEST_WEEKEND), between, 0)


def trades_all_week(days: Observations) -> np.ndarray:
    """Mark, by (day, asset), those that are known by then to trade on weekends that are no days."""
    if not days.provenance.seven_day:
        return np.zeros((len(days), days.n), bool)
    since = [days.provenance.seven_day.get(str(name), np.inf) for name in days.assets]
    return np.asarray(np.array(since) <= days.dates[:, None])


def widened(values: np.ndarray, n: int, axes: tuple[int, ...] = (0,), fill: int = 0) -> np.ndarray:
    """Copy an array, with room for new assets."""
    if values.shape[axes[0]] == n:
        return values.copy()
    shape = [n if axis in axes else size for axis, size in enumerate(values.shape)]
    wider = np.full(shape, fill, values.dtype)
    wider[tuple(map(slice, values.shape))] = values
    return wider


class Presence(NamedTuple):
    """What is known of each asset's absences.

    Attributes
    ----------
    ages
        Its days with a return.
    missed
        The days since the last; -1 before the first.
    longest
        The longest gap that it has come back from.
    trades_weekends
        Whether a weekend without a return counts as missed.
    spans_gaps
        Whether its next return holds the missed days' moves.
    seven_day
        The positions of those that also trade on the dates between two days.
    date, calendar
        The last day, and what follows it.
    """

    ages: np.ndarray = np.zeros(0, int)
    missed: np.ndarray = np.zeros(0, int)
    longest: np.ndarray = np.zeros(0, int)
    trades_weekends: np.ndarray = np.zeros(0, bool)
    spans_gaps: bool = False
    seven_day: np.ndarray = np.zeros(0, int)
    date: int = UNDATED
    calendar: Calendar = Calendar()

    def _counts(self, days: Observations) -> tuple[np.ndarray, np.ndarray]:
        earlier = widened(self.missed, days.n, fill=-1)
        return missed_days(
            days.present, days.weekend, earlier, widened(self.trades_weekends, days.n)
        )

    def after(self, days: Observations) -> Self:
        """Count more days."""
        missed, trades_weekends = self._counts(days)
        ages = widened(self.ages, days.n) + days.present.sum(axis=0)
        gaps = (missed[:-1] * days.present).max(axis=0, initial=0)
        longest = np.maximum(widened(self.longest, days.n), gaps)
        counted = type(self)(ages, missed[-1], longest, trades_weekends, days.spans_gaps)
        if not len(days):
            return counted._replace(
                seven_day=self.seven_day, date=self.date, calendar=self.calendar
            )
        last = days[-1:]
        return counted._replace(
            seven_day=np.flatnonzero(trades_all_week(last)),
            date=int(last.dates[0]),
            calendar=days.provenance.calendar,
        )

    def missed_before(self, days: Observations) -> np.ndarray:
        """Count, by (day, asset), the days since the last return; -1 before the first."""
        return self._counts(days)[0][:-1]

    def spans(self, days: Observations) -> np.ndarray:
        """Count, by (day, asset), the days whose moves a return holds."""
        if not days.spans_gaps:
            return np.ones(days.present.shape)
        spans = 1.0 + self.missed_before(days).clip(0)
        if days.provenance.seven_day:
            dates = days.dates
            between = _dates_between(np.r_[self.date, dates[:-1]], dates)
            spans += between[:, None] * trades_all_week(days)
        return spans

    def per_day(self, days: Observations) -> Observations:
        """Divide each move by the root of the days that it spans, which makes it one day's."""
        spans = self.spans(days)
        if not (spans[days.present] > 1).any():
            return days
        return days.rescaled(spans**-0.5)

    def reopened(self, active: np.ndarray) -> Self:
        """Take the marked assets as trading today, and all others as gone."""
        return self._replace(missed=np.where(active & (self.ages > 0), 0, -1))

    @property
    def active(self) -> np.ndarray:
        """The positions of the assets that have been present, and are not gone."""
        return np.flatnonzero((self.missed >= 0) & (self.missed <= LONGEST_GAP))

    @property
    def status(self) -> np.ndarray:
        """Theirs. An absence is a holiday if the asset has come back from as long a one."""
        missed = self.missed[self.active]
        longest = self.longest[self.active]
        return np.where(missed == 0, "open", np.where(missed <= longest, "shut", "halted"))

    def carried(self, step: int) -> np.ndarray:
        """Count the other dates whose moves a step's returns hold: missed days, and weekends."""
        active = self.active
        counts = self.missed[active] * (step == 1)
        if len(self.seven_day):
            earlier = later = np.array(self.date)
            for _ in range(step):
                earlier = later
                later = self.calendar.following(later, _WORKING_DAYS)
            counts = counts + _dates_between(earlier, later) * np.isin(active, self.seven_day)
        return np.asarray(counts * self.spans_gaps)
