"""The day, week, month or quarter for which a date stands, and spans of them."""

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import format_label
from bayescbf.data.types import Label
from bayescbf.support.errors import InputError

_WEEKS = ("W-SUN", "W-TUE", "W-WED", "W-THU", "W-SUN", "W-SAT", "W-SUN")  # By the labels' weekday.
_RECENT = 250
SATURDAY = 5


def is_dated(time: pd.Index) -> bool:
    """Tell whether the labels are dates, each later than the one before."""
    if not isinstance(time, pd.DatetimeIndex):
        return False
    return bool((np.diff(time.to_numpy().astype("M8[D]")) > np.timedelta64(0, "D")).all())


def frequency(time: pd.Index) -> str | None:
    """Give pandas' code for the period that each label stands for; None if they are no dates."""
    if not isinstance(time, pd.DatetimeIndex):
        return None
    recent = time[-_RECENT:].normalize()
    if not recent.is_unique:
        return None
    steps = np.diff(recent) / pd.Timedelta(days=1)
    if len(steps) < 2:
        return "D"
    usual = np.sort(steps)[len(steps) // 2]
    code = "D"
    if 6 <= usual <= 8:
        code = _WEEKS[np.bincount(recent.day_of_week).argmax()]
    elif 27 <= usual <= 35 and (steps != 28).any():
        code = "M"
    elif 85 <= usual <= 97:
        code = "Q"
    return code if recent.to_period(code).is_unique else "D"


def period_labels(time: pd.Index, code: str | None) -> pd.Index:
    """Write labels as text that is equal within a period."""
    if code and isinstance(time, pd.DatetimeIndex):
        return pd.Index(time.to_period(code).astype(str), dtype=object)
    return pd.Index(map(format_label, time), dtype=object)


def trading_week(time: pd.DatetimeIndex) -> str:
    """Give NumPy's mask of the weekdays on which a market trades."""
    shares = np.bincount(time.day_of_week, minlength=7) / max(len(time), 1)
    if (shares[5:] < 0.07).all():
        return "1111100"
    return "".join("01"[bool(share >= 0.07)] for share in shares) if len(time) > 20 else "1111111"


def days_between(first: pd.Timestamp, last: pd.Timestamp, week: str) -> int:
    """Count the trading days after the first date, up to the last."""
    ends = (np.datetime64(day.date()) + np.timedelta64(1, "D") for day in (first, last))
    return int(np.busday_count(next(ends), next(ends), week))


def days_per_year(time: pd.Index) -> int:
    """Count a year's periods, by the usual convention; 252 for labels that are no dates."""
    code = frequency(time)
    if code == "D":
        return 365 if trading_week(pd.DatetimeIndex(time)) == "1111111" else 252
    return {None: 252, "M": 12, "Q": 4}.get(code, 52)


def position(time: pd.Index, day: Label, name: str, last: bool = False) -> int:
    """Count the days before this one; with `last`, up to it. A month or a year is taken whole."""
    text = format_label(day)
    try:
        key = float(text) if time.dtype.kind in "iuf" else text
        if time.dtype.kind == "M" and not text[:4].isdigit():
            raise ValueError("it does not start with the year")
        if time.dtype.kind not in "iufM" and text not in time:
            raise KeyError(text)
        return int(time.slice_locs(key, key)[last])
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{name} is {day!r}, which names no day. Write it like the days, which run from "
            f"{format_label(time[0])} to {format_label(time[-1])}."
        ) from None


def span(time: pd.Index, start: Label, end: Label) -> slice:
    """Find the days from `start` to `end`, both included. None leaves that side as it is."""
    first = 0 if start is None else position(time, start, "start")
    stop = len(time) if end is None else position(time, end, "end", last=True)
    if stop <= first:
        raise InputError(
            f"No day lies between start and end. The days run from {format_label(time[0])} to "
            f"{format_label(time[-1])}."
        )
    return slice(first, stop)


def between(Y: xr.DataArray, start: Label, end: Label) -> xr.DataArray:
    """Keep that `span` of the days."""
    return Y if start is None and end is None else Y[span(Y.indexes["time"], start, end)]
