"""What a user should know of how dates became a panel's days."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.calendar import Calendar
from bayescbf.data.panel_days import Dated
from bayescbf.data.periods import (
    SATURDAY,
)
from bayescbf.data.plausibility import future_leap
from bayescbf.data.quotes import Quotes

_SPARSE = 3  # Days from one price to the next.
_FEWEST_GAPS = 3
_RECENT = 60


def _dates(dates: pd.Index) -> str:
    return abridge(list(map(format_label, dates)), 3)


def _names(quotes: Quotes, marks: np.ndarray) -> str:
    return abridge([str(quotes.assets[i]) for i in np.flatnonzero(marks)], 20)


def _of_other_dates(dated: Dated, calendar: Calendar) -> Iterator[str]:
    quotes = dated.quotes
    traded = quotes.quoted & ~dated.carried
    carried = ~dated.is_day & dated.carried.any(axis=1) & ~traded.any(axis=1)
    if carried.any():
        yield (
            f"On {carried.sum()} date(s) the prices are only carried forward, as at a weekend or "
            f"on a holiday: {_dates(quotes.dates[carried])}. They are no days."
        )
    off_calendar = ~dated.is_day & traded.any(axis=1)
    if off_calendar.any() and calendar == Calendar():
        yield (
            f"On {off_calendar.sum()} date(s) under half of the listed assets trade: "
            f"{_dates(quotes.dates[off_calendar])}. They are no days, and the moves of "
            f"{_names(quotes, traded[off_calendar].any(axis=0))} on them belong to the next day; "
            "to choose the days, give calendar=."
        )
    lacking = calendar.lacking(quotes.dates[quotes.quoted.any(axis=1)])
    if len(lacking):
        yield f"The calendar has {_dates(lacking)}, with no price. Those dates are left out."


def _of_sparse_assets(days: Quotes) -> Iterator[str]:
    moved = days.quoted & ~days.unchanged
    sparse = np.zeros(len(days.assets), bool)
    for column in np.flatnonzero(moved.sum(axis=0) < len(days) / 2):
        gaps = np.diff(np.flatnonzero(moved[:, column]))
        sparse[column] = len(gaps) >= _FEWEST_GAPS and np.median(gaps) >= _SPARSE
    if sparse.any():
        yield (
            f"These assets have a new price at a lower frequency than the rest: "
            f"{_names(days, sparse)}. Each move spans several days, so their correlations come "
            "out too small; give daily prices, leave them out, or take such an asset's days for "
            f"all, with calendar={days.assets[sparse.argmax()]!r}."
        )


def _of_weekends(days: Quotes) -> Iterator[str]:
    recent = days[-_RECENT:]
    weekend = recent.dates.day_of_week == SATURDAY
    present = ~np.isnan(recent.totals)
    shut = (present.sum(axis=0) > _RECENT / 3) & ~present[weekend].any(axis=0)
    if weekend.sum() > _RECENT / 10 and shut.any():
        yield (
            f"The days include weekends, on which these assets are shut: {_names(days, shut)}. "
            "A horizon then counts too many days for them; for their risk, give "
            "calendar='weekdays'."
        )


def notes_on(dated: Dated, days: Quotes, calendar: Calendar) -> list[str]:
    """List what was left out or joined, and what the calendar does not suit."""
    dates = dated.quotes.dates
    notes = [*_of_other_dates(dated, calendar), *_of_sparse_assets(days)]
    notes += _of_weekends(days) if calendar == Calendar() else []
    notes += [future_leap(dates[0], dates), dated.beyond(calendar)]
    return [note for note in notes if note]
