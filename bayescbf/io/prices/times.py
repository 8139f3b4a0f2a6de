"""The columns that say when, and the instants that they make up in their time zones."""

import re
from collections.abc import Iterable
from datetime import date
from functools import cache
from typing import NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from bayescbf.io.dates import (
    CLOCK,
    CLOCK_DAYS,
    from_hhmmss,
    has_clock,
    is_date,
    numeric_dates,
    read_clock,
    read_stamps,
    unix_times,
)
from bayescbf.io.sheet import spread
from bayescbf.support.errors import DataWarning, InputError, warn

# Standard time, summer time, and any word for both.
_ABBREVIATIONS = {
    "America/New_York": "EST EDT ET",
    "America/Chicago": "CST CDT CT",
    "America/Denver": "MST MDT MT",
    "America/Los_Angeles": "PST PDT PT",
    "Europe/Berlin": "CET CEST MEZ MESZ",
    "Europe/Athens": "EET EEST",
    "Europe/London": "WET BST WEST",
    "Australia/Sydney": "AEST AEDT",
    "Pacific/Auckland": "NZST NZDT",
    "Asia/Tokyo": "JST KST",
    "Asia/Singapore": "SGT HKT",
    "Europe/Moscow": "MSK",
    "Asia/Kolkata": "IST",
    "Africa/Johannesburg": "SAST",
    "America/Sao_Paulo": "BRT BRST",
}
_ZONES = {word: zone for zone, words in _ABBREVIATIONS.items() for word in words.split()}
_AMBIGUOUS = ("CST", "IST", "BST")
NO_DATE = (
    "Its times count the seconds since midnight, or give only the time of day, and there is no "
    "date. Add a column of dates, or put the date in the file's name, as in AAA_2025-01-14.csv."
)


@cache
def _zone(name: str) -> str | None:
    return _ZONES.get(name) or (name if name in available_timezones() else None)


def zone_in(text: str) -> str | None:
    """Find a zone that is beyond doubt, as in the header "Time (UTC)"."""
    if re.search(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[+-])", text):
        return "UTC"
    words = re.findall(r"[A-Z]\w+/[\w/+-]+|(?<![A-Za-z])[A-Z]{1,3}T\b(?![+-])", text)
    return next(filter(None, (_zone(word) for word in words if word not in _AMBIGUOUS)), None)


def localised(stamps: pd.DatetimeIndex, zone: str, assets: np.ndarray) -> pd.DatetimeIndex:
    """Put times in a zone. In the repeated hour, each asset's second pass is in standard time."""
    first, second = (stamps.tz_localize(zone, np.full(len(stamps), x)) for x in (True, False))
    at = np.flatnonzero(first != second)
    if not len(at):
        return first
    at = at[:: 1 if stamps[0] <= stamps[-1] else -1]
    later = np.zeros(len(stamps), bool)
    keys = [np.broadcast_to(assets, len(stamps))[at], stamps[at].normalize()]
    for _, group in pd.Series(stamps[at], at).groupby(keys):
        back = group.diff() < pd.Timedelta(
            0
        )  # A table that was sorted has each stamp twice instead.
        later[group.index] = (
            back.cummax()
            if back.any()
            else group.duplicated() & (group.nunique() * 2 == len(group))
        )
    return first.where(~later, second)


def offsets(
    stamps: pd.DatetimeIndex, marks: np.ndarray, source: str | None, assets: np.ndarray
) -> np.ndarray:
    """Turn each stamp's offset or zone into nanoseconds east of UTC."""
    codes, distinct = pd.factorize(marks)
    east = np.zeros(len(marks), np.int64)
    for code, mark in enumerate(distinct):
        if not isinstance(mark, str):
            east[codes == code] = mark
            continue
        zone = _zone(mark)
        rows = codes == code
        local = stamps[rows]
        pair = _ABBREVIATIONS.get(zone or "", "").split()[:2]
        told = mark in pair and len(set(pair) & set(distinct)) == 2
        if zone is None or (mark in _AMBIGUOUS and not told):
            if source is None:
                warn(
                    f"The stamps' time zone {mark!r} is {'ambiguous' if zone else 'unknown'}, and "
                    f"was taken as {zone or 'UTC'}. Name it, as in "
                    "source_timezone='Asia/Shanghai'.",
                    DataWarning,
                )
            zone = source or zone or "UTC"
        if told:
            localized = local.tz_localize(zone, np.full(len(local), mark == pair[1]))
        else:
            localized = localised(local, zone, np.broadcast_to(assets, len(marks))[rows])
        east[rows] = (local - localized.tz_convert(None)).to_numpy("m8[ns]").view(np.int64)
    return east


class Times(NamedTuple):
    """The exchange's wall-clock time, and the time that really passes, both in nanoseconds."""

    clock: np.ndarray
    instant: np.ndarray
    in_utc: bool


def _kind_of_numbers(values: np.ndarray, named: bool) -> str | None:
    values = values[np.isfinite(values)]
    if not len(values):
        return None
    try:
        dates = numeric_dates(values)
    except InputError:  # Eight digits, but no dates.
        dates = None
    # Seconds since midnight look like Excel's days, but run for decades or into the future.
    if dates and dates[1] == "Excel serial":
        sparse = np.ptp(values) > 10 * len(np.unique(values.round())) and np.ptp(values) > 3650
        if dates[0].max().year > date.today().year + 1 or (sparse and (values % 1).any()):
            return "clock"
    if dates:
        return "date" if dates[0].is_normalized else "stamp"
    times = unix_times(values)
    if times is not None:  # Unless they number the trades.
        counts = len(values) > 9 and np.median(np.abs(np.diff(values))) == 1
        if named or not (counts or times.max().year > date.today().year + 1):
            return "unix"
    return "clock" if named and values.min() >= 0 else None


def kind_of(column: pd.Series, named: bool) -> str | None:
    """Tell from a sample whether a column is a ``stamp``, ``unix``, a ``date`` or a ``clock``.

    Any number may be a clock if the column is `named` as a time.
    """
    if column.dtype.kind in "iuf":
        return _kind_of_numbers(column.to_numpy(float), named)
    if column.dtype.kind in "mb":
        return "clock" if column.dtype.kind == "m" else None
    texts = column.iloc[spread(len(column), 40)].astype(str).fillna("").str.strip().tolist()
    if 2 * sum(map(is_date, texts)) <= len(texts):
        return (
            "clock"
            if 2 * sum(":" in x and bool(re.fullmatch(CLOCK, x)) for x in texts) > len(texts)
            else None
        )
    if {text[:10] for text in texts} <= {str(day) for day in CLOCK_DAYS}:
        return "clock"  # A time of day that has been through a spreadsheet.
    return "stamp" if any(map(has_clock, texts)) else "date"


def _clock_of_numbers(values: np.ndarray, seconds: bool) -> np.ndarray:
    """Read a share of a day, hhmm, hhmmss or seconds; the last two also in smaller units."""
    if not np.isfinite(values).all():
        raise InputError(
            f"Row {np.isfinite(values).argmin() + 1} has no time. Fill it in or drop it."
        )
    unit = next((unit for unit in (1, 10**3, 10**6, 10**9) if values.max() <= 240_000 * unit), 1)
    scaled = values / unit
    if seconds:
        clock = None
    elif scaled.max() <= 1:
        clock = (86_400 * scaled).round(3)
    else:
        clock = from_hhmmss(
            scaled * (100 if scaled.max() <= 2400 and not (scaled % 1).any() else 1)
        )
    if clock is None and scaled.max() > 86_400:
        raise InputError(
            "Its column of times is not hhmm, hhmmss or seconds. Write them as 09:30:00."
        )
    return np.round((scaled if clock is None else clock) * 1e9).astype(np.int64)


def _time_of_day(column: pd.Series, seconds: bool) -> tuple[np.ndarray, np.ndarray | None]:
    if column.dtype.kind in "iuf":
        return _clock_of_numbers(column.to_numpy(float), seconds), None
    if column.dtype.kind == "m":
        return column.to_numpy("m8[ns]").view(np.int64), None
    texts = column.astype(str).fillna("").str.strip()
    if (texts == "").any():
        raise InputError(f"Row {(texts == '').argmax() + 1} has no time. Fill it in or drop it.")
    return read_clock(texts.str[11:] if is_date(texts.iloc[0]) else texts)


def date_in(names: Iterable[str]) -> pd.Timestamp | None:
    """Find the one date in the first of these names that has any."""
    for name in names:
        matches = re.findall(
            r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[012])[-_.]?(0[1-9]|[12]\d|3[01])(?!\d)", name
        )
        if matches:
            return (
                pd.to_datetime("-".join(matches[0]), errors="coerce")
                if len(set(matches)) == 1
                else None
            )
    return None


def _nanoseconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return (
        (stamps if stamps.unit == "ns" else stamps.as_unit("ns")).to_numpy("M8[ns]").view(np.int64)
    )


def read_times(
    days: pd.Series,
    clock: pd.Series | None,
    seconds: bool,
    dayfirst: bool | None,
    zones: tuple[str | None, str | None, str | None],
    assets: np.ndarray,
) -> Times:
    """Put together stamps, or dates and a clock.

    The zones are the exchange's, the source's, and any that the table names beside its times.
    """
    unix = (
        unix_times(days.to_numpy(float))
        if days.dtype.kind in "iuf" and days.notna().all()
        else None
    )
    parsed = read_stamps(days, dayfirst) if unix is None else (unix, None, "")
    if not parsed:
        raise InputError("Its time column cannot be read. Write times as 2001-02-01 09:30:00.")
    stamps, east, _ = parsed
    exchange, source, named = zones
    if clock is not None:
        since, east = _time_of_day(clock, seconds)
        stamps = stamps.tz_localize(None).normalize() + since.astype("m8[ns]")
    written = stamps.tz_localize(None)
    source = source or (named if named and not written.is_normalized else None)
    try:
        if east is not None:
            east = offsets(written, east, source, assets) if east.dtype.kind == "O" else east
            stamps = (stamps - east.astype("m8[ns]")).tz_localize("UTC")
        elif stamps.tz is None and source:
            stamps = localised(stamps, source, assets)
        local = stamps.tz_convert(exchange).tz_localize(None) if stamps.tz and exchange else written
    except (KeyError, ValueError) as error:
        raise InputError(
            f"The times cannot be put in that zone ({error}). Name one such as "
            "'America/New_York', or give the stamps their offsets from UTC."
        ) from None
    wall = _nanoseconds(local)
    instant = _nanoseconds(stamps) if stamps.tz else wall
    return Times(wall, instant, bool(stamps.tz and not exchange and (wall == instant).all()))
