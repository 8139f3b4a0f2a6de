"""A panel of returns, from prices or from returns, for assets that come and go."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import arrangement, assets_in, positions, spelling
from bayescbf.data.calendar import Calendar
from bayescbf.data.observations import Observations
from bayescbf.data.panel import CLOSE, RANGE, Panel, coerce_panel, label_panel
from bayescbf.data.panel_days import Dated, quotes_of
from bayescbf.data.periods import (
    between,
    frequency,
    is_dated,
    period_labels,
    span,
)
from bayescbf.data.presence import FROZEN, frozen, places
from bayescbf.data.provenance import ATTRIBUTE, Provenance
from bayescbf.data.quotes import Quotes, log_moves, previous
from bayescbf.data.types import (
    CalendarLike,
    ColumnChoice,
    Differences,
    Hours,
    Label,
    ReadOptions,
    Sources,
    Splits,
    Step,
    TimeOfDay,
)
from bayescbf.data.units import PER_UNIT, conversion, units_of, units_of_scale
from bayescbf.io import return_tables
from bayescbf.io.calendar_notes import notes_on
from bayescbf.io.dates import read_dates
from bayescbf.io.prices.levels import REMEDY, are_differenced, listed
from bayescbf.io.prices.options import reader_for, remembered, require_hints
from bayescbf.io.prices.price_returns import price_returns
from bayescbf.io.prices.reader import with_splits
from bayescbf.io.prices.sessions import TradingHours
from bayescbf.io.prices.splits import Jump, Split
from bayescbf.io.source_kinds import (
    is_undated,
    kind_of,
    parted_by_kind,
    with_returns,
    without_codes,
)
from bayescbf.support.errors import (
    InputError,
    require_choice,
    require_positive,
    warn_by_kind,
)

_USUAL_RANGE = 2.0  # In absolute returns.
_OF_PRICES = ("every", "hours", "timezone", "source_timezone")


def _with_ranges(data: xr.DataArray, ranges: Sources, hints: ReadOptions) -> xr.DataArray:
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


def _of_price_array(prices: xr.DataArray, scale: float, differences: Differences) -> xr.DataArray:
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
    source: Sources, options: ReadOptions, scale: float, earlier: Observations | None = None
) -> tuple[Quotes, Provenance, list[str]]:
    """Read tables of prices under the options of `panel`, and give notes on them."""
    hours = TradingHours.of(options.get("hours"), options.get("early_closes"))
    reader = reader_for(options, True, earlier)
    known = Provenance() if earlier is None else earlier.provenance

    def make(
        prices: Sources, splits: Sequence[Split]
    ) -> tuple[tuple[Quotes, Provenance], list[Jump]]:
        reader.notes.clear()
        adjusting = replace(reader, splits=splits)
        return price_returns(prices, adjusting, hours, options.get("every"), known)

    splits = options.get("splits")
    (quotes, made), jumps = with_splits(make, source, splits, options.get("dayfirst"))
    made = replace(made, options=remembered(options), scale=scale)
    return quotes.scaled(scale, made.differences), made, reader.notes + jumps


def read_calendar(given: CalendarLike, dayfirst: bool | None) -> Calendar:
    """Read a user's ``calendar``, which may be a file of dates."""
    if isinstance(given, str) and Path(given).suffix and Path(given).is_file():
        given = Path(given)
    if isinstance(given, os.PathLike):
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


def _kind_of(values: np.ndarray, assets: list[Label], options: ReadOptions) -> str:
    is_priced = ~are_differenced(assets, options["differences"])
    return return_tables.kind_of_values(values[:, is_priced]) if is_priced.any() else "prices"


def _as_array(
    source: Sources, of: str | None, options: ReadOptions, scale: float, notes: list[str]
) -> tuple[xr.DataArray | None, bool]:
    """Read whatever is no table of prices. Also tell whether its first row holds only closes."""
    data = return_tables.three_way(source, options.get("variable"))
    is_table = data is None
    if data is not None:
        values = data.to_numpy()[-2000:].reshape(-1, data.shape[2])
        of = of or (
            "returns" if CLOSE in data.coords else _kind_of(values, assets_in(data), options)
        )
    elif isinstance(source, np.ndarray | xr.DataArray) or is_undated(source):
        table = return_tables.read_table(source, options)
        of = of or _kind_of(table.to_numpy(), list(table), options)
        data = return_tables.table_returns(table)
    elif (of or kind_of(source, options)) == "returns":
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


def _without_calendar(data: xr.DataArray, calendar: CalendarLike, notes: list[str]) -> xr.DataArray:
    if calendar is not None:
        raise InputError("A calendar needs a date for each day, and the rows have none.")
    is_frozen = frozen(data.to_numpy())
    if is_frozen.any():
        notes.append(FROZEN.format(places(is_frozen, data.indexes["time"], assets_in(data))))
    return data.where(~is_frozen[:, None])


def panel(
    source: Sources,
    of: str | None = None,
    *,
    calendar: CalendarLike = None,
    differences: Differences = None,
    every: Step | None = None,
    hours: Hours | None = None,
    early_closes: Mapping[Label, TimeOfDay] | None = None,
    timezone: str | None = None,
    source_timezone: str | None = None,
    scale: float = 100.0,
    drop_bad_prices: bool = False,
    splits: Splits | None = None,
    columns: Mapping[str, ColumnChoice] | None = None,
    ranges: Sources | None = None,
    start: Label = None,
    end: Label = None,
    **hints: str | bool | None,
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
    options: ReadOptions = hints | {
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
    chosen = read_calendar(calendar, options.get("dayfirst"))
    notes: list[str] = []
    returns, prices = parted_by_kind(source, of, options) or (None, source)
    data, starts_with_closes = (
        _as_array(source, of, options, scale, notes) if prices is source else (None, False)
    )
    attrs = units_of_scale(scale) if data is None else dict(data.attrs)
    if data is None:
        quotes, made, notes = read_quotes(prices, options, scale)
        if returns is not None:
            quotes, made = with_returns(quotes, made, returns, notes)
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
    notes = warn_by_kind(notes)
    return data.assign_attrs({"notes": " ".join(notes)} if notes else {})


def _marked(data: xr.DataArray, differences: Literal[True] | list[Label] | None) -> xr.DataArray:
    """Note which series are changes, and refuse a name that is none of them."""
    if differences is None:
        return data
    names = list(map(spelling, assets_in(data)))
    for name in [] if differences is True else differences:
        require_choice("series in differences", spelling(name), names)
    chosen = tuple(compress(names, are_differenced(names, differences)))
    return data.assign_attrs(replace(Provenance.of(data), differences=chosen).attrs)
