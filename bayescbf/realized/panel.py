"""A panel of returns, from prices or from returns, for assets that come and go."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in
from bayescbf.data.labels import arrangement, positions
from bayescbf.data.panel import RANGE, coerce_panel
from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.returns import missing_codes
from bayescbf.data.spans import between
from bayescbf.data.units import units_of_scale
from bayescbf.realized import return_tables
from bayescbf.realized.frozen import long_runs, places
from bayescbf.realized.price_returns import price_returns
from bayescbf.realized.reader import PriceReader, with_splits
from bayescbf.realized.series import HINTS
from bayescbf.realized.sessions import TradingHours
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    by_kind,
    require_choice,
    require_positive,
    warn,
)


def _without_frozen(found: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """Blank the days on which a price stood still, and the move with which it then caught up."""
    values, intraday = found.to_numpy(), found.shape[1] > 2
    absent = np.isnan(values).all(axis=1)
    frozen = ~absent & ~(np.abs(values) > 0).any(axis=1)
    frozen = frozen if intraday else long_runs(frozen, absent)
    if not frozen.any():
        return found
    notes.append(
        f"These prices are frozen: {places(frozen, found.indexes['time'], assets_in(found))}. "
        "They count as absent then."
    )
    values = np.where(frozen[:, None], np.nan, values)
    for t, i in np.argwhere(frozen[:-1] & ~frozen[1:]):
        values[t + 1, (np.abs(values[t + 1, :, i]) > 0).argmax(), i] = np.nan
    return found.copy(data=values)


def _without_codes(found: xr.DataArray, notes: list[str]) -> xr.DataArray:
    coded = missing_codes(found.to_numpy().reshape(-1, found.shape[2]), None).reshape(found.shape)
    if not coded.any():
        return found
    notes.append(
        f"{found.to_numpy()[coded][0]:g} is a vendor's code for a missing return, as in "
        f"{places(coded.any(axis=1), found.indexes['time'], assets_in(found))}. They count as "
        "absent then."
    )
    return found.where(~coded)


def _with_ranges(found: xr.DataArray, ranges: Any, hints: dict[str, Any]) -> xr.DataArray:
    table, time, assets = (
        return_tables.read_table(ranges, hints),
        found.indexes["time"],
        assets_in(found),
    )
    code = frequency(time)
    rows = period_labels(table.index, code).get_indexer(period_labels(time, code))
    if (columns := arrangement(list(table), assets, "the ranges")) is None:
        columns = positions(assets, table, "the ranges")
    if min(rows.max(), columns.max()) < 0 or (table < 0).any(axis=None):
        raise InputError("ranges must hold the log of high over low, for the same days and assets.")
    padded = np.pad(table.to_numpy(float), (0, 1), constant_values=np.nan)
    return found.assign_coords({RANGE: (("time", "asset"), padded[np.ix_(rows, columns)])})


def _of_price_array(prices: xr.DataArray) -> xr.DataArray:
    if (prices <= 0).any():
        raise InputError("A price is zero or negative. Correct it, or blank it.")
    logs = np.log(prices.to_numpy()).reshape(-1, prices.shape[2])
    return prices.copy(data=np.diff(logs, axis=0, prepend=np.nan).reshape(prices.shape))


def panel(
    source: Any,
    of: str | None = None,
    *,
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
    start: Any = None,
    end: Any = None,
    **hints: Any,
) -> xr.DataArray:
    """Make a panel of returns, for assets that may list, halt and delist.

    A day runs from close to close. An asset is NaN before its listing, after its delisting, on a
    halt or a holiday, while its price is frozen, and for the move over any such gap.

    Parameters
    ----------
    source : DataFrame, array, file, folder or glob, or several of them
        Prices in any layout of `realized_covariance`, daily or within the day; a table of returns
        by (time, asset); or an array of (time, interval, asset).
    of : {"prices", "returns"}, optional
        What the source holds. It is inferred only where that is certain.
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
        interval runs from the previous close. Any ranges are the coordinate ``range``.

    Examples
    --------
    >>> closes = pd.DataFrame({"A": [100, 101, 99]}, pd.bdate_range("2024-01-02", periods=3))
    >>> panel(closes, "prices").round(2).values.ravel()
    array([ 1., -2.])
    """
    for hint in hints:
        require_choice("option", hint, HINTS)
    require_choice("kind of source", of or "prices", ("prices", "returns"))
    require_positive("scale", scale)
    notes: list[str] = []
    if (found := return_tables.three_way(source, hints.get("variable"))) is not None:
        of = of or return_tables.kind_of_values(
            found.to_numpy()[-2000:].reshape(-1, found.shape[2])
        )
        found = _of_price_array(found) if of == "prices" else found
    elif isinstance(source, np.ndarray | xr.DataArray) or _is_undated(source):
        found = return_tables.table_returns(table := return_tables.read_table(source, hints))
        of = of or return_tables.kind_of_values(table.to_numpy())
        found = _of_price_array(found)[1:] if of == "prices" else found
    elif (of := of or _kind(source, columns, hints)) == "returns":
        found = return_tables.table_returns(return_tables.read_table(source, hints))
    else:
        options, trading = (
            (timezone, source_timezone, drop_bad_prices),
            TradingHours.of(hours, early_closes),
        )

        def make(prices: Any, applied: Any) -> tuple[xr.DataArray, list[Any]]:
            notes.clear()
            reader = PriceReader(*options, hints | {"columns": columns}, notes, True, applied)
            return price_returns(prices, reader, trading, every)

        found, jumps = with_splits(make, source, splits, hints.get("dayfirst"))
        notes, splits = notes + jumps, None
    if splits is not None:
        raise InputError("splits belong to a table of prices with dates. Adjust these beforehand.")
    if of == "prices":
        found = (scale * found).assign_attrs(units_of_scale(scale))
        found = (
            found.assign_coords({RANGE: scale * found[RANGE]}) if RANGE in found.coords else found
        )
    elif every or hours or timezone or source_timezone:
        raise InputError("every, hours and the zones belong to prices, and these are returns.")
    else:
        found = _without_codes(found.copy(), notes)
    found = between(_without_frozen(coerce_panel(found), notes), start, end)
    found = found if ranges is None else _with_ranges(found, ranges, hints)
    for note in (notes := by_kind(notes)):
        warn(note, DataWarning)
    return found.assign_attrs({"notes": " ".join(notes)} if notes else {})


def _is_undated(source: Any) -> bool:
    """Tell a frame of numbers alone, whose rows are only counted."""
    plain = isinstance(source, pd.DataFrame) and isinstance(source.index, pd.RangeIndex)
    return plain and all(kind.kind == "f" for kind in source.dtypes)


def _kind(source: Any, columns: Any, hints: dict[str, Any]) -> str:
    if columns or isinstance(source, Iterator):  # A look at a stream would use it up.
        return "prices"
    return return_tables.kind_of_source(source, hints)
