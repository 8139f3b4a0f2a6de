"""Naming days by their labels, and cutting a series to a span of them."""

from typing import Any

import pandas as pd
import xarray as xr

from bayescbf.data.array import format_label
from bayescbf.support.errors import InputError


def position(time: pd.Index, day: Any, name: str, last: bool = False) -> int:
    """Count the days before this one; with `last`, up to it. A month or a year is taken whole."""
    key: Any = format_label(day)
    try:
        if time.dtype.kind in "iuf":
            key = float(key)
        elif time.dtype.kind == "M" and not key[:4].isdigit():
            raise ValueError("it does not start with the year")
        elif time.dtype.kind != "M" and key not in time:
            raise KeyError(key)
        return int(time.slice_locs(key, key)[last])
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f"{name} is {day!r}, which names no day. Write it like the days, which run from "
            f"{format_label(time[0])} to {format_label(time[-1])}."
        ) from None


def span(time: pd.Index, start: Any, end: Any) -> slice:
    """Find the days from `start` to `end`, both included. None leaves that side as it is."""
    first = 0 if start is None else position(time, start, "start")
    stop = len(time) if end is None else position(time, end, "end", last=True)
    if stop <= first:
        raise InputError(
            f"No day lies between start and end. The days run from {format_label(time[0])} to "
            f"{format_label(time[-1])}."
        )
    return slice(first, stop)


def between(Y: xr.DataArray, start: Any, end: Any) -> xr.DataArray:
    """Keep that `span` of the days."""
    return Y if start is None and end is None else Y[span(Y.indexes["time"], start, end)]
