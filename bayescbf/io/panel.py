"""A panel of returns, from prices or from returns, for assets that come and go."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.alignment import missing_codes
from bayescbf.data.array import abridge, arrangement, assets_in, format_label, positions, spelling
from bayescbf.data.calendar import Calendar
from bayescbf.data.observations import Observations
from bayescbf.data.panel import CLOSE, RANGE, Panel, coerce_panel, label_panel
from bayescbf.data.panel_days import Dated, quotes_of
from bayescbf.data.periods import (
    SATURDAY,
    between,
    days_per_year,
    frequency,
    is_dated,
    period_labels,
    span,
)
from bayescbf.data.plausibility import future_leap
from bayescbf.data.presence import FROZEN, frozen, places
from bayescbf.data.provenance import ATTRIBUTE, Provenance
from bayescbf.data.quotes import Quotes, log_moves, previous
from bayescbf.data.types import Label
from bayescbf.data.units import PER_UNIT, conversion, plain_units, units_of, units_of_scale
from bayescbf.io import return_tables
from bayescbf.io.dates import read_dates
from bayescbf.io.prices.levels import REMEDY, are_differenced, listed, wander
from bayescbf.io.prices.options import reader_for, remembered, require_hints
from bayescbf.io.prices.price_returns import price_returns
from bayescbf.io.prices.reader import with_splits
from bayescbf.io.prices.sessions import TradingHours
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    by_kind,
    require_choice,
    require_positive,
    warn,
)

_SPARSE, _FEWEST_GAPS = 3, 3  # Days from one price to the next, and how many show it.
_RECENT = 60
_MOST_KINDS = 10  # More sources are taken to be of one kind.
_USUAL_RANGE = 2.0  # In absolute returns.
_OF_PRICES = ("every", "hours", "timezone", "source_timezone")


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


def without_codes(
    data: xr.DataArray, notes: list[str], earlier: Observations | None = None
) -> xr.DataArray:
    """Blank vendors' codes for a missing return."""
    values = data.to_numpy()
    past = None
    if earlier is not None:
        columns = positions(assets_in(data), earlier.assets, "the result")
        past = np.where(columns >= 0, earlier.require_returns()[:, columns], np.nan)
    coded = missing_codes(values.reshape(-1, data.shape[2]), past).reshape(data.shape)
    if not coded.any():
        return data
    notes.append(
        f"{values[coded][0]:g} is a vendor's code for a missing return, as in "
        f"{places(coded.any(axis=1), data.indexes['time'], assets_in(data))}. They count as "
        "absent then."
    )
    return data.where(~coded)


def _with_ranges(data: xr.DataArray, ranges: Any, hints: dict[str, Any]) -> xr.DataArray:
    table = return_tables.read_table(ranges, hints)
    time = data.indexes["time"]
    assets = assets_in(data)
    code = frequency(time)
    rows = period_labels(table.index, code).get_indexer(period_labels(time, code))
    columns = arrangement(list(table), assets, "the ranges")
    if columns is None:
        columns = positions(assets, table, "the ranges")
    if min(rows.max(), columns.max()) < 0 or (table < 0).any(axis=None):
        raise InputError("ranges must hold the log of high over low, for the same days and assets.")
    values = np.pad(table.to_numpy(float), (0, 1), constant_values=np.nan)[np.ix_(rows, columns)]
    scales = [PER_UNIT.get(units_of(given) or "") for given in (ranges, data)]
    moves = np.abs(data.sum("interval").to_numpy())
    known = (values > 0) & (moves > 0)
    if None in scales and known.sum() >= 20:  # Their size tells percent from decimals.
        ratio = np.median(values[known]) / np.median(moves[known]) / _USUAL_RANGE
        scales = [100.0, 1.0] if ratio > 20 else [1.0, 100.0] if ratio < 1 / 20 else scales
    values = values * conversion(scales[0], scales[1], "the ranges")
    return data.assign_coords({RANGE: (("time", "asset"), values)})


def _of_price_array(prices: xr.DataArray, scale: float, differences: Any) -> xr.DataArray:
    differenced = are_differenced(assets_in(prices), differences)
    levels = prices.to_numpy().reshape(-1, prices.shape[2])
    if (levels[:, ~differenced] <= 0).any():
        raise InputError(f"A price is zero or negative. Correct it, or blank it. {REMEDY}")
    moves = log_moves(levels, previous(levels, ~np.isnan(levels)), differenced, scale)
    returns = scale * moves.reshape(prices.shape)
    closes = pd.DataFrame(levels).ffill().to_numpy().reshape(prices.shape)[:, -1]
    closes = np.where(prices.isnull().all("interval"), np.nan, closes)
    coords = {CLOSE: (("time", "asset"), closes)}
    if RANGE in prices.coords:
        coords[RANGE] = ("time", "asset"), scale * prices[RANGE].to_numpy()
    return prices.copy(data=returns).assign_coords(coords).assign_attrs(units_of_scale(scale))


def read_quotes(
    source: Any, options: Mapping[str, Any], scale: float, earlier: Observations | None = None
) -> tuple[Quotes, Provenance, list[str]]:
    """Read tables of prices under the options of `panel`, and give notes on them."""
    hours = TradingHours.of(options.get("hours"), options.get("early_closes"))
    reader = reader_for(options, True, earlier)
    known = Provenance() if earlier is None else earlier.provenance

    def make(prices: Any, splits: Any) -> Any:
        reader.notes.clear()
        adjusting = replace(reader, splits=splits)
        return price_returns(prices, adjusting, hours, options.get("every"), known)

    splits = options.get("splits")
    (quotes, made), jumps = with_splits(make, source, splits, options.get("dayfirst"))
    made = replace(made, options=remembered(options), scale=scale)
    return quotes.scaled(scale, made.differences), made, reader.notes + jumps


def _by_kind(source: Any, of: str | None, options: dict[str, Any]) -> tuple[Any, list[Any]] | None:
    """Part tables of returns from the prices and levels beside them; None if there are not both."""
    parts = list(source) if isinstance(source, list | tuple) else [source]
    is_table = all(isinstance(part, str | os.PathLike | pd.DataFrame) for part in parts)
    may_be_mixed = options["differences"] or (of is None and 1 < len(parts) <= _MOST_KINDS)
    if of == "prices" or not (is_table and may_be_mixed) or any(map(_is_undated, parts)):
        return None
    if any(isinstance(x, str | os.PathLike) and return_tables.holds_array(Path(x)) for x in parts):
        return None
    returns = []
    prices = []
    for part in parts:
        if (of or _kind(part, options)) == "prices":
            prices.append(part)
            continue
        table = return_tables.read_table(part, options)
        is_level = are_differenced(list(table), options["differences"]) & wander(table.to_numpy())
        prices += [table.loc[:, is_level]] * int(is_level.any())
        returns += [table.loc[:, ~is_level]] * int(not is_level.all())
    if not (returns and prices):
        return None if returns or of is None else (None, prices)
    return pd.concat(returns, axis=1, sort=True), prices


def _with_returns(
    quotes: Quotes, made: Provenance, table: pd.DataFrame, notes: list[str]
) -> tuple[Quotes, Provenance]:
    """Put daily returns beside daily prices, in their units."""
    shared = [name for name in table if name in quotes.assets]
    if shared or made.grid or not is_dated(table.index):
        raise InputError(
            "Returns join prices only if both are dated by day, and are of other assets. Read them "
            "apart, or make prices of the returns."
        )
    data = without_codes(return_tables.table_returns(table), notes)
    returns = quotes_of(Panel.of(data))
    changes = list(
        compress(returns.assets, are_differenced(returns.assets, made.options.get("differences")))
    )
    yearly = (
        np.sqrt(days_per_year(table.index))
        * data.drop_sel(asset=changes).std("time").values.ravel()
    )
    units = units_of(table) or (plain_units(yearly[yearly > 0]) if len(yearly) else "percent")
    if units is None:
        raise InputError(
            "The returns' size does not show their units. Set the frame's attrs['units']."
        )
    notes.append(
        f"Beside the prices, the returns of {abridge(list(map(str, table)))} were taken as {units}."
    )
    returns = returns.scaled((made.scale or 1.0) / PER_UNIT[units], changes)
    dates = pd.DatetimeIndex(quotes.dates.union(returns.dates))
    assets = [*returns.assets, *quotes.assets]
    returns, quotes = (x.reindexed(dates, assets) for x in (returns, quotes))
    made = replace(
        made,
        differences=(*changes, *made.differences),
        options={**made.options, "has_returns": True},
    )
    return quotes.where(quotes.quoted, returns), made


def read_calendar(given: Any, dayfirst: bool | None) -> Calendar:
    """Read a user's ``calendar``, which may be a file of dates."""
    is_file = isinstance(given, str) and bool(Path(given).suffix) and Path(given).is_file()
    if is_file or isinstance(given, os.PathLike):
        given = read_dates(Path(given), dayfirst)
    return Calendar.of(given)


def _on_calendar(
    quotes: Quotes, made: Provenance, starts_with_closes: bool, notes: list[str]
) -> xr.DataArray:
    """Make days of the dates. If it `starts_with_closes`, the first day only gives those."""
    calendar = made.calendar
    needed = 1 + starts_with_closes
    dated = Dated.of(quotes, calendar)
    if dated.is_day.sum() < needed and calendar == Calendar():  # An update will judge them.
        dated = Dated(quotes, np.ones(len(quotes), bool), np.zeros_like(dated.carried))
    if not dated.is_day.any():
        raise InputError(
            f"No asset trades on the calendar, which is {calendar}. The data run from "
            f"{quotes.dates[0]:%Y-%m-%d} to {quotes.dates[-1]:%Y-%m-%d}: give days among those."
        )
    if dated.is_day.sum() < needed:
        raise InputError(
            "A return needs two closes, and there is one day. Add the day before; or, to add this "
            "day to a result, pass the prices themselves to its update."
        )
    days, is_frozen = dated.days()
    notes += notes_on(dated, days, calendar)
    if is_frozen.any():
        notes.append(FROZEN.format(places(is_frozen, days.dates, days.assets)))
    if made.grid is not None:  # Some intervals may have been those of other dates alone.
        in_use = np.r_[True, ~np.isnan(days.returns[:, 1:]).all(axis=(0, 2))]
        days = days.reindexed(days.dates, days.assets, list(compress(days.intervals, in_use)))
    closes = days.closes if np.isfinite(days.closes).any() else None
    if closes is not None:
        first_day = days[needed - 1 : needed]
        made = replace(
            made,
            first=Quotes.of(first_day.dates, days.assets, [], starts=first_day.starts),
            first_closes=dated.first_closes(days, starts_with_closes, made),
        )
    made = dated.remembered(made.until(quotes.dates[-1]), days)
    notes += filter(None, [made.unfinished(days.dates[-1])])
    ranges = days.ranges if np.isfinite(days.ranges).any() else None
    data = label_panel(days.returns, days.dates, days.assets, days.intervals, ranges, closes)
    return data[int(starts_with_closes) :].assign_attrs(made.attrs)


def _kind_of(values: np.ndarray, assets: list[Any], options: dict[str, Any]) -> str:
    is_priced = ~are_differenced(assets, options["differences"])
    return return_tables.kind_of_values(values[:, is_priced]) if is_priced.any() else "prices"


def _as_array(
    source: Any, of: str | None, options: dict[str, Any], scale: float, notes: list[str]
) -> tuple[xr.DataArray | None, bool]:
    """Read whatever is no table of prices. Also tell whether its first row holds only closes."""
    data = return_tables.three_way(source, options.get("variable"))
    is_table = data is None
    if data is not None:
        values = data.to_numpy()[-2000:].reshape(-1, data.shape[2])
        of = of or (
            "returns" if CLOSE in data.coords else _kind_of(values, assets_in(data), options)
        )
    elif isinstance(source, np.ndarray | xr.DataArray) or _is_undated(source):
        table = return_tables.read_table(source, options)
        of = of or _kind_of(table.to_numpy(), list(table), options)
        data = return_tables.table_returns(table)
    elif (of or _kind(source, options)) == "returns":
        data = return_tables.table_returns(return_tables.read_table(source, options))
    else:
        return None, False
    if options.get("splits") is not None:
        raise InputError("splits belong to a table of prices with dates. Adjust these beforehand.")
    if of == "prices":
        data = _of_price_array(data, scale, options["differences"])
        return _marked(data, options["differences"]), is_table and data.shape[1] == 1
    if any(options.get(name) for name in _OF_PRICES):
        raise InputError("every, hours and the zones belong to prices, and these are returns.")
    units = {"units": units_of(source)} if units_of(source) else {}
    return without_codes(data.copy(), notes).assign_attrs(units), False


def _without_calendar(data: xr.DataArray, calendar: Any, notes: list[str]) -> xr.DataArray:
    if calendar is not None:
        raise InputError("A calendar needs a date for each day, and the rows have none.")
    is_frozen = frozen(data.to_numpy())
    if is_frozen.any():
        notes.append(FROZEN.format(places(is_frozen, data.indexes["time"], assets_in(data))))
    return data.where(~is_frozen[:, None])


def panel(
    source: Any,
    of: str | None = None,
    *,
    calendar: Any = None,
    differences: Any = None,
    every: Any = None,
    hours: Any = None,
    early_closes: Mapping[Any, Any] | None = None,
    timezone: str | None = None,
    source_timezone: str | None = None,
    scale: float = 100.0,
    drop_bad_prices: bool = False,
    splits: Any = None,
    columns: Mapping[str, Any] | None = None,
    ranges: Any = None,
    start: Label = None,
    end: Label = None,
    **hints: Any,
) -> xr.DataArray:
    """Make a panel of returns, for assets that may list, halt and delist.

    A day runs from close to close. An asset is NaN before its listing, after its delisting, on a
    halt or a holiday, and while its price is frozen. Its next return holds the move over the gap.

    Parameters
    ----------
    source : DataFrame, array, file, folder or glob, or several of them
        Prices in any layout of `realized_covariance`, daily or within the day; a table of returns
        by (time, asset); or an array of (time, interval, asset). A list may hold both daily returns
        and daily prices.
    of : {"prices", "returns"}, optional
        What the source holds. It is inferred only where that is certain.
    calendar : name, {"weekdays", "all"}, dates or a file of them, optional
        The days: by default the dates on which at least half of the listed assets trade, and for a
        name those on which that asset does. A move between two days belongs to the later one.
        Dates may run past the data, to tell a forecast of the coming holidays.
    differences : name, sequence of names or True, optional
        The series, or all, whose plain changes are taken, in their own units: yields, spreads,
        and prices that can be negative. A position in one is money for each unit.
    every : str or Timedelta, optional
        For prices: the intervals' length, or ``"1D"`` for closes alone. By default the prices' own
        step, or five minutes if that is finer.
    hours, early_closes, timezone, source_timezone, scale
        As for `realized_covariance`.
    drop_bad_prices, splits, columns, start, end
        As for `realized_covariance`.
    ranges : DataFrame or file, optional
        The log of each day's high over its low, in the returns' units. Bars give their own.
    **hints
        ``variable``, ``dayfirst``, ``decimal``, ``delimiter`` and ``encoding``, as for `read`.

    Returns
    -------
    DataArray (time, interval, asset)
        Prices give log returns in percent, and returns keep their units. Within a day, the first
        interval runs from the previous close. The coordinates ``close`` and ``range`` hold any
        closes and ranges.

    Examples
    --------
    >>> closes = pd.DataFrame({"A": [100, 101, 99]}, pd.bdate_range("2024-01-02", periods=3))
    >>> panel(closes, "prices").round(2).values.ravel()
    array([ 1., -2.])
    """
    require_hints(hints)
    require_choice("kind of source", of or "prices", ("prices", "returns"))
    require_positive("scale", scale)
    options = hints | {
        "every": every,
        "hours": hours,
        "early_closes": early_closes,
        "timezone": timezone,
        "source_timezone": source_timezone,
        "drop_bad_prices": drop_bad_prices or None,
        "splits": splits,
        "columns": columns,
        "differences": listed(differences) or None,
    }
    chosen = read_calendar(calendar, hints.get("dayfirst"))
    notes: list[str] = []
    returns, prices = _by_kind(source, of, options) or (None, source)
    data, starts_with_closes = (
        _as_array(source, of, options, scale, notes) if prices is source else (None, False)
    )
    attrs = units_of_scale(scale) if data is None else dict(data.attrs)
    if data is None:
        quotes, made, notes = read_quotes(prices, options, scale)
        if returns is not None:
            quotes, made = _with_returns(quotes, made, returns, notes)
        made = replace(made, calendar=chosen)
        quotes = quotes[span(quotes.dates, None, end)]
        has_no_moves = returns is None or np.isnan(quotes.totals[0]).all()
        data = _on_calendar(quotes, made, not made.grid and has_no_moves, notes)
    elif not is_dated(data.indexes["time"]):
        data = _without_calendar(coerce_panel(data), calendar, notes)[int(starts_with_closes) :]
    elif calendar is not None or ATTRIBUTE not in attrs or differences:
        days = Panel.of(coerce_panel(data), copy=False)
        quotes = quotes_of(days)
        made = replace(days.provenance, calendar=chosen)
        starts_with_closes |= quotes.dates[0] < days.time[0]
        data = _on_calendar(quotes[span(quotes.dates, None, end)], made, starts_with_closes, notes)
        attrs.pop(ATTRIBUTE, None)
    data = between(coerce_panel(data.assign_attrs(attrs)), start, end)
    data = _marked(data, options["differences"])
    data = data if ranges is None else _with_ranges(data, ranges, hints)
    notes = by_kind(notes)
    for note in notes:
        warn(note, DataWarning)
    return data.assign_attrs({"notes": " ".join(notes)} if notes else {})


def _marked(data: xr.DataArray, differences: Any) -> xr.DataArray:
    """Note which series are changes, and refuse a name that is none of them."""
    if differences is None:
        return data
    names = list(map(spelling, assets_in(data)))
    for name in [] if differences is True else differences:
        require_choice("series in differences", spelling(name), names)
    chosen = tuple(compress(names, are_differenced(names, differences)))
    return data.assign_attrs(replace(Provenance.of(data), differences=chosen).attrs)


def _is_undated(source: Any) -> bool:
    """Tell a frame of numbers alone, whose rows are only counted."""
    plain = isinstance(source, pd.DataFrame) and isinstance(source.index, pd.RangeIndex)
    return plain and all(kind.kind == "f" for kind in source.dtypes)


def _kind(source: Any, options: dict[str, Any]) -> str:
    if options.get("columns") or isinstance(source, Iterator):  # A look would use a stream up.
        return "prices"
    return return_tables.kind_of_source(source, options)
