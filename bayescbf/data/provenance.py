"""What data remember of the prices behind them, so that later prices can continue them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import pandas as pd

from bayescbf.data.calendar import Calendar
from bayescbf.data.quotes import Grid, Quotes
from bayescbf.data.types import Label, ReadOptions
from bayescbf.support.errors import InputError

ATTRIBUTE = "provenance"
REMEMBERED = 50  # Dates, which hold a whole month and the close before it.
_FEWEST_DAYS = 5
_TABLES = ("first", "first_closes", "last", "pending")


@dataclass(frozen=True, eq=False)
class Provenance:
    """It travels as JSON in an attribute. Its tables are dated, so a slice can tell them stale.

    Attributes
    ----------
    options
        Those with which the prices were read.
    scale
        The factor on the log returns, if they were made from prices.
    grid
        That of a panel's intervals, if it was made from prices within the day.
    intervals
        Their labels.
    first
        The first day's row, with the time of each asset's first price.
    first_closes
        The prices from which a panel's first returns run, on their own dates.
    last
        On the last day's row, each asset's last close and its time. For matrices, the last weeks.
    pending
        The dates after the last day. Their moves belong to the next one.
    off_calendar
        The assets that have traded on dates that are no days.
    seven_day
        By name, the first Sunday on which an asset had moved on a whole weekend that is no day.
    first_variances
        Those of the first matrix, by asset, which tell whether the matrices were rescaled.
    closing_times
        For bars: when each of the last dates ended, in nanoseconds from its opening.
    differences
        The names of the series whose returns are plain changes.
    """

    calendar: Calendar = field(default_factory=Calendar)
    options: ReadOptions = field(default_factory=dict)
    scale: float | None = None
    grid: Grid | None = None
    intervals: tuple[Label, ...] = ()
    first: Quotes | None = None
    first_closes: Quotes | None = None
    last: Quotes | None = None
    pending: Quotes | None = None
    off_calendar: tuple[Label, ...] = ()
    seven_day: Mapping[str, int] = field(default_factory=dict)
    first_variances: Mapping[Label, float] = field(default_factory=dict)
    closing_times: Mapping[str, float] = field(default_factory=dict)
    differences: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: object) -> Self:
        """Read it from an array's attributes."""
        text = getattr(data, "attrs", {}).get(ATTRIBUTE, "{}")
        try:
            stored = json.loads(text)
            stored |= {name: Quotes.from_json(stored[name]) for name in _TABLES if name in stored}
            rule, dates = stored.get("calendar", (Calendar().rule, ()))
            stored["calendar"] = Calendar(rule, tuple(dates))
            stored["grid"] = Grid(*stored["grid"]) if "grid" in stored else None
            stored |= {x: tuple(stored.get(x, ())) for x in ("off_calendar", "differences")}
            return cls(**stored)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"The attribute {ATTRIBUTE} of the data is damaged ({error}). Delete it, or read "
                "the prices again."
            ) from None

    @property
    def attrs(self) -> dict[str, str]:
        """The attribute that `of` reads; none if there is nothing to remember."""
        stored = {name: value for name, value in vars(self).items() if value}
        stored |= {name: stored[name].to_json() for name in _TABLES if name in stored}
        stored["calendar"] = self.calendar.rule, self.calendar.dates
        stored.pop("intervals", None)  # The array has them as labels.
        if self.calendar == Calendar():
            del stored["calendar"]
        return {ATTRIBUTE: json.dumps(stored, sort_keys=True)} if stored else {}

    def starts_at(self, day: object) -> bool:
        """Tell whether `first` is that of data which start on this day."""
        return self.first is not None and self.first.dates[-1] == day

    def ends_at(self, day: object) -> bool:
        """Tell whether `last` and `pending` are those of data which end on this day."""
        return self.last is not None and self.last.dates[-1] == day

    def with_closing_times(self, later: Self) -> Self:
        """Add those of later prices."""
        times = pd.concat([pd.Series(x.closing_times, dtype=float) for x in (self, later)])
        latest = times.groupby(level=0).max().iloc[-REMEMBERED:]
        return replace(self, closing_times={str(day): time for day, time in latest.items()})

    def with_seven_day(self, sundays: Mapping[str, int]) -> Self:
        """Add assets that trade all week, with the earliest Sunday that is known of each."""
        earlier = {name: min(day, sundays.get(name, day)) for name, day in self.seven_day.items()}
        return replace(self, seven_day={**sundays, **earlier})

    def until(self, date: object) -> Self:
        """Forget the closing times of later dates."""
        times = {day: time for day, time in self.closing_times.items() if day <= str(date)}
        return replace(self, closing_times=times)

    def unfinished(self, day: object) -> str:
        """Say so if the prices of this day stop earlier than nine days in ten do."""
        times = pd.Series(self.closing_times, dtype=float).sort_index()
        date = str(day)[:10]
        if (
            len(times) <= _FEWEST_DAYS
            or times.index[-1] != date
            or date in self.options.get("early_closes", {})
        ):
            return ""
        step = self.grid.step if self.grid else pd.Timedelta(minutes=5).value
        steps = -(-times // step)
        missing = steps.iloc[:-1].quantile(0.1, interpolation="lower") - steps.iloc[-1]
        if missing <= 0:
            return ""
        minutes = missing * step / pd.Timedelta(minutes=1).value
        return (
            f"The prices of {date} stop {minutes:.4g} minutes earlier than usual, so that day is "
            "unfinished and its variance too small. An update replaces it when it comes whole; "
            "for a half day, give early_closes=."
        )
