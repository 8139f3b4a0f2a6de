"""Which of a panel's sources are returns and which prices, and how the two are joined."""

import os
from collections.abc import Iterator
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.alignment import missing_codes
from bayescbf.data.array import abridge, assets_in, positions
from bayescbf.data.observations import Observations
from bayescbf.data.panel import Panel
from bayescbf.data.panel_days import quotes_of
from bayescbf.data.periods import (
    days_per_year,
    is_dated,
)
from bayescbf.data.presence import places
from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import Quotes
from bayescbf.data.types import ReadOptions, Sources
from bayescbf.data.units import PER_UNIT, plain_units, units_of
from bayescbf.io import return_tables
from bayescbf.io.prices.levels import are_differenced, wander
from bayescbf.support.errors import (
    InputError,
)

_MOST_KINDS = 10  # More sources are taken to be of one kind.


def is_undated(source: object) -> bool:
    """Tell a frame of numbers alone, whose rows are only counted."""
    if not (isinstance(source, pd.DataFrame) and isinstance(source.index, pd.RangeIndex)):
        return False
    return all(kind.kind == "f" for kind in source.dtypes)


def kind_of(source: Sources, options: ReadOptions) -> str:
    """Tell whether a table, or the first of several, holds prices or returns."""
    if options.get("columns") or isinstance(source, Iterator):  # A look would use a stream up.
        return "prices"
    return return_tables.kind_of_source(source, options)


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


def parted_by_kind(
    source: Sources, of: str | None, options: ReadOptions
) -> tuple[pd.DataFrame | None, list[Sources]] | None:
    """Part tables of returns from the prices and levels beside them; None if there are not both."""
    parts = list(source) if isinstance(source, list | tuple) else [source]
    is_table = all(isinstance(part, str | os.PathLike | pd.DataFrame) for part in parts)
    may_be_mixed = options["differences"] or (of is None and 1 < len(parts) <= _MOST_KINDS)
    if of == "prices" or not (is_table and may_be_mixed) or any(map(is_undated, parts)):
        return None
    if any(isinstance(x, str | os.PathLike) and return_tables.holds_array(Path(x)) for x in parts):
        return None
    returns = []
    prices = []
    for part in parts:
        if (of or kind_of(part, options)) == "prices":
            prices.append(part)
            continue
        table = return_tables.read_table(part, options)
        is_level = are_differenced(list(table), options["differences"]) & wander(table.to_numpy())
        prices += [table.loc[:, is_level]] * int(is_level.any())
        returns += [table.loc[:, ~is_level]] * int(not is_level.all())
    if not (returns and prices):
        return None if returns or of is None else (None, prices)
    return pd.concat(returns, axis=1, sort=True), prices


def with_returns(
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
    is_change = are_differenced(returns.assets, made.options.get("differences"))
    changes: list[Any] = list(compress(returns.assets, is_change))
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
