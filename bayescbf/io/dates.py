"""Dates in any usual spelling, decided from the whole column."""

import calendar
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike

from bayescbf.data.types import Labels
from bayescbf.support.errors import InputError

type ByPosition = np.ndarray | Sequence[pd.Series] | Mapping[int, pd.Series]  # Columns.

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = (
    r"(?i:jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|"
    r"sep(?:tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)"
)
_FILLER = {"mon", "tue", "wed", "thu", "fri", "sat", "sun", "st", "nd", "rd", "th", "x", "of"}
# A time of day: 9:30, 09:30:00.5, 093000500, 9-PM, each perhaps with a zone.
CLOCK = (
    r"(?P<hour>\d\d?)(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d)[.,: ]?(?P<fraction>\d*))?)?"
    r"(?:[ -]?(?P<half>[AaPp][Mm]))?"
    r"(?P<zone> ?(?:Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<east>\d\d?):?(?P<past>\d\d)?)?)"
    r"(?: ?[\[(]?(?P<name>[A-Z][A-Za-z][\w/+ -]*)[\])]?)?"
)
# The day ends where the time starts. A time without a colon follows only a day in digits.
_STAMP = re.compile(
    r"(?P<day>\d{8}|\d{1,4}[-./]\d\d?[-./]\d{1,4}\b)[ T,_-]*(?P<clock>\d{4}.*|\d\d?[ -]?[AaPp][Mm])"
    r"|(?P<other>.*?)(?:(?:[ T,_-]+|(?<=\d{4}):|(?<=\d)D)(?P<colon>\d\d?:\d\d.*))?"
)
CLOCK_DAYS = {date(1899, 12, 30), date(1899, 12, 31), date(1900, 1, 1), date(1904, 1, 1)}
# The range of each day count that is taken for dates (1954 to 2119), and its count at 1970-01-01.
_SERIALS = {"Excel serial": (20_000, 80_000, 25_569), "MATLAB datenum": (693_962, 773_960, 719_529)}
_PERIOD = re.compile(r"(\d{4})\W?[WwMmQq]?(\d\d?)")  # Such as 2006-01, a week or a month.
_PARTS = {
    "year": "year yyyy yy yr y jahr année annee año ano anno 年",
    "month": "month mm mon m monat mois mes mês mese 月",
    "day": "day dd d tag jour día dia giorno 日",
    "hour": "hour hh hr stunde",
    "minute": "minute min",
    "second": "second sec ss",
}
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


def _parts(text: str) -> tuple[str, str]:
    """Cut a stamp into its day and its time of day."""
    match = _STAMP.fullmatch(text)
    return (
        (match["day"] or match["other"], match["clock"] or match["colon"] or "")
        if match
        else ("", "")
    )


def has_clock(text: str) -> bool:
    """Tell whether a stamp goes past midnight."""
    return bool(re.match(r"[0:.]*[1-9]", _parts(text)[1]))


def is_date(text: str) -> bool:
    """Tell whether a cell could be a date, with or without a time."""
    text = text.strip()[:60]
    day, clock = _parts(text)
    if ":" in day or (clock and (text.isdigit() or not re.fullmatch(CLOCK, clock))):
        return False
    return any(_read_day(day, order) for order in _ORDERS.values())


def read_clock(texts: ArrayLike | pd.Series) -> tuple[np.ndarray, np.ndarray | None]:
    """Give nanoseconds since midnight, and any offsets or zones. An empty text is midnight."""
    codes, distinct = pd.factorize(pd.Series(texts, dtype=str).fillna(""))
    fields = pc.extract_regex(pa.array(distinct.where(distinct != "", "0")), rf"^\s*{CLOCK}\s*$")
    if isinstance(fields, pa.ChunkedArray):
        fields = fields.combine_chunks()

    def number(name: str, digits: int = 0) -> np.ndarray:
        padded = pc.utf8_slice_codeunits(pc.utf8_rpad(fields.field(name), digits or 1, "0"), 0, 9)
        return np.asarray(pc.cast(padded, pa.int64()))

    hour, minute, second = map(number, ("hour", "minute", "second"))
    wrong = np.asarray(fields.is_null()) | (hour > 24) | (minute > 59) | (second > 60)
    if wrong.any():
        raise InputError(f"{distinct[wrong.argmax()]!r} is no time of day. Write it as 09:30:00.")
    half, zone, sign = (
        np.asarray(pc.utf8_lower(fields.field(x)).to_pandas()) for x in ("half", "zone", "sign")
    )
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    clock = ((60 * hour + minute) * 60 + second) * 10**9 + number("fraction", 9)
    east = np.where(sign == "-", -1, 1) * (60 * number("east") + number("past")) * 60 * 10**9
    names = np.asarray(fields.field("name").to_pandas(), object)
    offset = (zone != "") & (zone != " ")
    named = (names != "") & ~offset
    if named.any():
        return clock[codes], np.where(named, names, np.where(offset, east.astype(object), ""))[
            codes
        ]
    return clock[codes], east[codes] if offset.any() else None


def _is_sorted(days: list[date | None]) -> bool:
    """Tell whether all the days were read, and run forwards or backwards."""
    ordered = sorted(filter(None, days))
    return days in (ordered, ordered[::-1])


def _read_days(texts: list[str], dayfirst: bool | None) -> list[date | None]:
    orders = _ORDERS.values() if dayfirst is None else [_ORDERS[dayfirst]]
    readings = [[_read_day(text, order) for text in texts] for order in orders]
    whole = [days for days in readings if None not in days]
    if not whole:
        wrong = texts[min(readings, key=lambda days: days.count(None)).index(None)]
        raise InputError(
            f"{wrong!r} stands among the dates, but is not a date in the way that the others are. "
            "Correct it, or remove that row."
        )
    if dayfirst is None and not any(map(_is_sorted, whole)):
        year_first = [_read_day(text, "ymd") for text in texts]
        if _is_sorted(year_first):
            return year_first
    if len(whole) == 1 or whole[0] == whole[1] or all("." in text for text in texts):
        return whole[0]  # Dates with points have the day first.
    ordered = [days for days in whole if _is_sorted(days)]
    if len(ordered) == 1:
        return ordered[0]
    text, day = next((t, a) for t, a, b in zip(texts, *whole, strict=True) if a != b and a)
    raise InputError(
        f"The dates could have the day or the month first: {text!r} may be {day.day} "
        f"{calendar.month_name[day.month]} or {day.month} {calendar.month_name[day.day]}. "
        "Give dayfirst=True or dayfirst=False."
    )


def _cut(column: pd.Series, sample: list[str]) -> tuple[pd.Series, pd.Series]:
    """Apply `_parts` to a column; at once, if the days and the gaps after them have one width."""
    places = {
        (len(day), len(text) - len(clock)) for text in sample for day, clock in [_parts(text)]
    }
    if len(places) == 1:
        end, start = places.pop()
        days = column.str[:end]
        gaps = column.str[end:start]
        if (
            gaps.nunique() == 1
            and start > end
            and all(_parts(f"{x} 0:00")[0] == x for x in days.unique())
        ):
            return days, column.str[start:]
    codes, distinct = pd.factorize(column)
    days, clocks = (
        pd.Series(x, dtype=str).take(codes) for x in zip(*map(_parts, distinct), strict=True)
    )
    return days, clocks


def _from_text(
    column: pd.Series, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, np.ndarray | None] | None:
    """Give the times as written, and any offsets from UTC in nanoseconds."""
    sample = column.iloc[np.linspace(0, len(column) - 1, min(50, len(column))).astype(int)].tolist()
    if not sample or 2 * sum(map(is_date, sample)) < len(sample):
        return None
    for unit in ("us", "ns"):  # The usual case, at the speed of Arrow's parser.
        with suppress(pa.ArrowInvalid):
            return pd.DatetimeIndex(
                pc.cast(pa.array(column), pa.timestamp(unit)).to_numpy(False)
            ), None
    days, clocks = _cut(column, sample)
    codes, texts = pd.factorize(days)
    stamps = pd.DatetimeIndex(_read_days(list(texts), dayfirst))[codes]
    clock, east = read_clock(clocks)
    return (stamps + clock.astype("m8[ns]") if clock.any() else stamps), east


def _part(values: np.ndarray | pd.Series) -> pd.Series:
    """Give whole numbers, or those of months' names; NaN for anything else."""
    column = pd.Series(values)
    if column.dtype.kind in "iuf":
        return column.where(column % 1 == 0)
    return column.astype(str).str[:3].str.lower().map(dict(zip(_MONTHS, range(1, 13), strict=True)))


def joined_parts(
    names: list[str], column: Callable[[int], np.ndarray | pd.Series]
) -> tuple[list[int], Callable[[ByPosition], pd.Series]] | None:
    """Put together a date, or else a time of day, from columns. Give those, and what makes it."""
    places = {
        part: i
        for i, name in reversed(list(enumerate(names)))
        for part, words in _PARTS.items()
        if name.strip().lower() in words.split() and _part(column(i)).notna().mean() > 0.9
    }
    dated = {"year", "month", "day"} <= set(places)
    if not dated:
        places = {part: places[part] for part in list(_PARTS)[3:] if part in places}
    if not (dated or {"hour", "minute"} <= set(places)):
        return None

    def join(values: ByPosition) -> pd.Series:
        parts = pd.DataFrame({k: _part(values[i]) for k, i in places.items()})
        parts = parts if dated else parts.assign(year=1970, month=1, day=1)
        parts["year"] += (parts["year"] < 100) * np.where(parts["year"] >= 69, 1900, 2000)
        stamps = pd.to_datetime(parts, errors="coerce")
        if stamps.hasnans:
            raise InputError(f"The date of row {stamps.isna().argmax() + 1} is none. Correct it.")
        return stamps if dated else stamps - pd.Timestamp(0)

    return sorted(places.values()), join


def from_hhmmss(values: np.ndarray) -> np.ndarray | None:
    """Turn numbers such as 93000 into seconds since midnight, if all of them are such times."""
    hours, rest = np.divmod(values, 10_000)
    minutes, seconds = np.divmod(rest, 100)
    fits = values.min() >= 0 and hours.max() <= 24 and max(minutes.max(), seconds.max()) < 60
    return 3600 * hours + 60 * minutes + seconds if fits else None


def _yyyymm(values: np.ndarray) -> pd.DatetimeIndex | None:
    """Read months or quarters as their last days, unless they may be twelve days as yymmdd."""
    if not 180_001 <= values.min() <= values.max() <= 220_012 or (values % 1).any():
        return None
    years, months = np.divmod(values.astype(np.int64), 100)
    counts = 12 * (years - 1970) + months
    may_be_days = 1 <= years[0] % 100 <= 12 and np.ptp(years) == 0
    if may_be_days or np.ptp(counts) == 0 or not np.isin(months, range(1, 13)).all():
        return None
    return pd.DatetimeIndex(counts.astype("M8[M]").astype("M8[us]")) - pd.Timedelta(days=1)


def numeric_dates(values: np.ndarray) -> tuple[pd.DatetimeIndex, str] | None:
    """Read yyyymmdd, Excel serials or MATLAB datenums, and say which they were."""
    if not len(values) or not np.isfinite(values).all():
        return None
    low = values.min()
    high = values.max()
    if 18_000_101 <= low <= high <= 22_001_231 and (values % 1 == 0).all():
        codes, numbers = pd.factorize(values.astype(np.int64))
        return pd.DatetimeIndex(_read_days(list(map(str, numbers)), None))[codes], "yyyymmdd"
    months = _yyyymm(values)
    if months is not None:
        return months, "yyyymm"
    if 100_101 <= low <= high <= int(f"{date.today():%y}1231") and (values % 1 == 0).all():
        with suppress(InputError):
            with_century = numeric_dates(values + 20_000_000)
            return with_century and (with_century[0], "yymmdd")
    if low > 1.9e16:  # Milliseconds follow, which a double of this size cannot hold.
        values = np.round(values / 1000)
    for digits in (4, 6):  # yyyymmddHHMM and yyyymmddHHMMSS
        days, clock = np.divmod(values, 10**digits)
        if 19_000_101 <= days.min() <= days.max() <= 22_001_231 and (values % 1 == 0).all():
            codes, numbers = pd.factorize(days.astype(np.int64))
            dates = [_read_day(str(x), "ymd") for x in numbers]
            seconds = from_hhmmss(clock * 10 ** (6 - digits))
            if None not in dates and seconds is not None:
                return pd.DatetimeIndex(dates)[codes] + pd.to_timedelta(
                    seconds, "s"
                ), "yyyymmddHHMMSS"[: 8 + digits]
    for kind, (least, most, epoch) in _SERIALS.items():
        if least <= low <= high <= most:
            seconds = (values - epoch) * 86_400
            # A fraction of a day that was rounded must not move a stamp past a point of the grid.
            off = abs(seconds - seconds.round())
            whole = off.max() < 0.05 or (values.round(5) == values).all()
            milliseconds = np.round(1000 * (seconds.round() if whole else seconds)).astype(np.int64)
            return pd.to_datetime(milliseconds, unit="ms"), kind
    return None


def serial_date_note(values: np.ndarray) -> str | None:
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
    match = _PERIOD.fullmatch(text)
    if match:
        return 100 * int(match[1]) + int(match[2])
    day = _read_day(f"1 {text}", "dmy")
    return 100 * day.year + day.month if day else None


def read_stamps(
    labels: Labels, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, np.ndarray | None, str] | None:
    """Read labels as dates if they are dates; also give any offsets from UTC, and their form."""
    column = pd.Series(labels)
    if column.dtype.kind in "iuf":
        dates = numeric_dates(column.to_numpy(float))
        return dates and (dates[0], None, dates[1])
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        column = pd.Series(pd.DatetimeIndex(column))
        if column.hasnans:
            raise InputError(
                f"Row {column.isna().argmax() + 1} has no date. Fill it in or drop it."
            )
        return pd.DatetimeIndex(column), None, "dates"
    written = _from_text(column.astype(str).fillna("").str.strip(), dayfirst)
    return written and (*written, "dates")


def parse_dates(labels: Labels, dayfirst: bool | None) -> tuple[pd.DatetimeIndex, str] | None:
    """Read labels as dates if they are dates, in their own zone, and say how they were written."""
    stamps = read_stamps(labels, dayfirst)
    if not stamps:
        return None
    local, offsets = stamps[0].tz_localize(None), stamps[1]
    if offsets is not None and not local.is_unique:
        # When the clocks go back, the hour that comes again is set apart by a microsecond.
        first_offsets = pd.Series(offsets).groupby(local).transform("first")
        local = local + pd.to_timedelta(1 * (first_offsets != offsets).to_numpy(), "us")
    return local, stamps[2]


def read_dates(path: Path, dayfirst: bool | None) -> pd.DatetimeIndex:
    """Read the dates that start the lines of a text file, under any header."""
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(
            f"{path}: {error.strerror}. Give a file with a date on each line."
        ) from None
    cells = [re.split(r"[,;\t]", line)[0].strip(' "') for line in lines]
    cells = [cell for cell in cells if re.search(r"\d", cell)]
    dates = parse_dates(pd.Index(cells), dayfirst) if cells else None
    if dates is None:
        raise InputError(f"{path} must start each line with a date, such as 2024-03-28.")
    return dates[0]


def unit_of(time: pd.Index) -> str:
    """Tell days from weeks and months, by the dates or by labels such as 2006-52."""
    if time.dtype.kind == "M":
        gap = np.median(np.diff(time) / pd.Timedelta(days=1))
        return "month" if gap > 20 else "week" if gap > 4 else "day"
    numbers = [period_number(str(label)) for label in time] if time.dtype.kind == "O" else [None]
    if None in numbers:
        return "day"
    return "month" if max(number % 100 for number in numbers if number) <= 12 else "week"
