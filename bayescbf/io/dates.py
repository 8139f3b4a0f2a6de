"""Dates in any usual spelling, decided from the whole column."""

import calendar
import re
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.support.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_FILLER = {"mon", "tue", "wed", "thu", "fri", "sat", "sun", "st", "nd", "rd", "th", "x", "of"}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d.*)?")
_OFFSET = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_CLOCK = (
    r"^(?P<day>.*?)(?:[ T,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[AaPp][Mm])?)?$"
)
# The range of each day count that is taken for dates (1954 to 2119), and its count at 1970-01-01.
_SERIALS = {"Excel serial": (20_000, 80_000, 25_569), "MATLAB datenum": (693_962, 773_960, 719_529)}
_PERIOD = re.compile(r"(\d{4})\W?[WwMmQq]?(\d\d?)")  # Such as 2006-01, a week or a month.
_ORDERS = {True: "dmy", False: "mdy"}


def _tokens(text: str) -> list[str]:
    words = re.findall(r"[^\W\d_]+|\d+", text.lower())
    tokens = [word for word in words if word[:3] not in _FILLER]
    if len(tokens) == 1 and len(tokens[0]) == 8:
        return [tokens[0][:4], tokens[0][4:6], tokens[0][6:]]
    return tokens


def _read_day(text: str, order: str) -> date | None:
    """Read three parts; a month's name or a leading four-digit year overrides the order."""
    parts = _tokens(text)
    if len(parts) != 3:
        return None
    named = [i for i, part in enumerate(parts) if not part.isdigit()]
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif named:
        order = "mdy" if named == [0] else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
        century = {2: 1900 if int(year) >= 69 else 2000, 4: 0}[len(year)]
        return date(century + int(year), number, int(day))
    except (KeyError, ValueError):
        return None


def is_date(text: str) -> bool:
    """Tell whether a cell could be a date, with or without a time."""
    match = re.match(_CLOCK, re.sub(_OFFSET, r"\1", text.strip()[:60]))
    return bool(match and any(_read_day(match["day"], order) for order in _ORDERS.values()))


def _is_sorted(days: list[Any]) -> bool:
    return days in (sorted(days), sorted(days, reverse=True))


def _read_days(texts: list[str], dayfirst: bool | None) -> list[Any]:
    orders = _ORDERS.values() if dayfirst is None else [_ORDERS[dayfirst]]
    readings = [[_read_day(text, order) for text in texts] for order in orders]
    if not (whole := [days for days in readings if None not in days]):
        wrong = texts[min(readings, key=lambda days: days.count(None)).index(None)]
        raise InputError(
            f"{wrong!r} stands among the dates, but is not a date in the way that the others are. "
            "Correct it, or remove that row."
        )
    if dayfirst is None and not any(map(_is_sorted, whole)):
        year_first = [_read_day(text, "ymd") for text in texts]
        if None not in year_first and _is_sorted(year_first):
            return year_first
    if len(whole) == 1 or whole[0] == whole[1] or all("." in text for text in texts):
        return whole[0]  # Dates with points have the day first.
    if len(ordered := [days for days in whole if _is_sorted(days)]) == 1:
        return ordered[0]
    text, day = next((t, a) for t, a, b in zip(texts, *whole, strict=True) if a != b and a)
    raise InputError(
        f"The dates could have the day or the month first: {text!r} may be {day.day} "
        f"{calendar.month_name[day.month]} or {day.month} {calendar.month_name[day.day]}. "
        "Give dayfirst=True or dayfirst=False."
    )


def _from_text(column: pd.Series, dayfirst: bool | None, local: bool) -> pd.DatetimeIndex | None:
    sample = column.iloc[:: max(1, len(column) // 50)].tolist()
    if 2 * sum(map(is_date, sample)) < len(sample):
        return None
    zoned = any(re.search(_OFFSET, text) for text in sample)
    if zoned and local:
        column = column.str.replace(_OFFSET, r"\1", regex=True)
    if all(map(_ISO.fullmatch, sample)):
        stamps = pd.to_datetime(column, format="ISO8601", errors="coerce", utc=zoned and not local)
        if not stamps.hasnans and column.str.len().min() >= len("2001-02-01"):
            return pd.DatetimeIndex(stamps)
    parts = column.str.extract(_CLOCK)
    codes, texts = pd.factorize(parts["day"].fillna(""))
    days = pd.DatetimeIndex(_read_days(list(texts), dayfirst))[codes]
    hour, minute, second = (
        pd.to_numeric(parts[name].str.replace(",", ".")).fillna(0).to_numpy(float)
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].fillna("").str.lower().to_numpy()
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    if not (seconds := 3600 * hour + 60 * minute + second).any():
        return days
    return days + pd.to_timedelta(np.round(seconds * 1e9).astype(np.int64), unit="ns")


def numeric_dates(values: np.ndarray) -> tuple[pd.DatetimeIndex, str] | None:
    """Read yyyymmdd, Excel serials or MATLAB datenums, and say which they were."""
    if not len(values) or not np.isfinite(values).all():
        return None
    low, high = values.min(), values.max()
    if 18_000_101 <= low <= high <= 22_001_231 and (values % 1 == 0).all():
        codes, numbers = pd.factorize(values.astype(np.int64))
        return pd.DatetimeIndex(_read_days(list(map(str, numbers)), None))[codes], "yyyymmdd"
    for kind, (least, most, epoch) in _SERIALS.items():
        if least <= low <= high <= most:
            seconds = (values - epoch) * 86_400
            # A fraction of a day that was rounded must not move a stamp past a point of the grid.
            off = abs(seconds - seconds.round())
            whole = off.max() < 0.05 or (values.round(5) == values).all()
            milliseconds = np.round(1000 * (seconds.round() if whole else seconds)).astype(np.int64)
            return pd.to_datetime(milliseconds, unit="ms"), kind
    return None


def doubt_serials(values: np.ndarray) -> str | None:
    """Name another way to count days that fits these Excel serials better."""
    if values.max() < _SERIALS["Excel serial"][2]:
        return "Stata's or R's count of days"
    months, days = np.divmod(values % 10_000, 100)
    return "yymmdd" if len(values) > 31 and months.max() <= 12 and days.max() <= 31 else None


def unix_times(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Read seconds since 1970, or their thousandths, millionths or billionths, as UTC."""
    for factor in (10**9, 10**6, 10**3, 1):
        if 3e17 < factor * values.min() <= factor * values.max() < 5e18:
            microseconds = np.round(values * (factor / 1000)).astype(np.int64)
            return pd.to_datetime(microseconds, unit="us", utc=True)
    return None


def period_number(text: str) -> int | None:
    """Give a number that orders labels such as 2006-01, 2004m12, Dec 2004 or 12/2004."""
    if match := _PERIOD.fullmatch(text):
        return 100 * int(match[1]) + int(match[2])
    day = _read_day(f"1 {text}", "dmy")
    return 100 * day.year + day.month if day else None


def parse_dates(
    labels: Any, dayfirst: bool | None, local: bool = True
) -> tuple[pd.DatetimeIndex, str] | None:
    """Read labels as dates if they are dates, and say how they were written.

    With `local`, offsets from UTC are dropped; otherwise stamps that have them come back in UTC.
    """
    column = pd.Series(labels)
    if column.dtype.kind in "iuf":
        return numeric_dates(column.to_numpy(float))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        if column.hasnans:
            raise InputError(
                f"Row {column.isna().argmax() + 1} has no date. Fill it in or drop it."
            )
        stamps = pd.DatetimeIndex(column)
        return (stamps.tz_localize(None) if local else stamps), "dates"
    found = _from_text(column.astype(str).fillna("").str.strip(), dayfirst, local)
    return None if found is None else (found, "dates")
