"""Reading realized covariance matrices from files, frames and arrays."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import format_label, label
from bayescbf.data.observations import Observations
from bayescbf.data.periods import between
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import Label, Labels, MatricesLike, TableLike
from bayescbf.data.validation import find_bad_days, validate
from bayescbf.io.candidates import (
    FILLED,
    are_dates,
)
from bayescbf.io.dates import parse_dates, period_number, serial_date_note
from bayescbf.io.formats.arrays import from_data_array, from_dataset
from bayescbf.io.formats.objects import Array, Objects, stack_matrices
from bayescbf.io.formats.opening import Loader
from bayescbf.io.formats.panels import read_panel, stored_provenance
from bayescbf.io.layouts import LAYOUTS
from bayescbf.io.selection import Hints, select, vectors_in
from bayescbf.io.sheet import FALLBACK
from bayescbf.support.errors import DataWarning, InputError, require_choice, warn


def companions(
    others: Objects, shape: tuple[int, ...], days: Labels | None, assets: Labels | None
) -> tuple[Labels | None, Labels | None]:
    """Complete the labels of so many days and assets from a file's vectors, where just one fits."""
    vectors = vectors_in(others)
    count, n = shape
    dated = [v for v in vectors if len(v) == count and are_dates(v)]
    texts = [v for v in vectors if v.dtype.kind in "US" and not are_dates(v)]
    names = [v.astype(str) for v in texts if len(v) == n]
    by_name = {key.lower(): vectors_in({key: item}) for key, item in others.items()}
    dated = [v for v in by_name.get("time", []) if len(v) == count] or dated
    names = [v for v in by_name.get("assets", []) if len(v) == n] or names
    days = days if days is not None or len(dated) != 1 else dated[0]
    if assets is None and len(names) == 1:
        return days, [name.strip() if isinstance(name, str) else name for name in names[0].tolist()]
    return days, assets


def _marks(objects: Objects, days: int) -> np.ndarray | None:
    """Find the marks of filled days, which a file of arrays holds beside the matrices."""
    vectors = vectors_in({name: item for name, item in objects.items() if name == FILLED})
    return next((np.array(vector, dtype=bool) for vector in vectors if len(vector) == days), None)


def _renamed(stored: Labels | None, given: Label | Labels) -> list[Label]:
    """Take the given names, unless they are the data's own in another order."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    names = list(given)
    new = list(map(str, names))
    old = [] if stored is None else list(map(str, stored))
    if new != old and sorted(new) == sorted(old):
        raise InputError(
            f"assets= renames, and would swap the names that the data have: {old}. To reorder "
            "them, use Y.sel(asset=names, asset_aux=names)."
        )
    return names


def read_days(
    days: Labels | None, dayfirst: bool | None, facts: dict[str, str], notes: list[str]
) -> pd.Index | None:
    """Turn labels into dates where they are dates, noting their form and any ambiguity."""
    if days is None:
        return None
    index = pd.Index(days)
    if index.dtype.kind == "O" and all(re.fullmatch(r"\d+", str(day)) for day in index):
        index = index.astype(np.int64)
    parsed = parse_dates(index, dayfirst)
    if parsed:
        other = parsed[1] == "Excel serial" and serial_date_note(index.to_numpy(float))
        if other:
            notes.append(
                f"The days were read as Excel serials, from {format_label(parsed[0][0])}. If they "
                f"are {other}, write them as 2001-02-01."
            )
        index, facts["dates"] = parsed
    elif index.dtype.kind == "f" and (index.to_numpy() % 1 == 0).all():
        index = index.astype(np.int64)
    return index


def _in_order(Y: xr.DataArray, notes: list[str]) -> xr.DataArray:
    time = Y.indexes["time"]
    certain = time.dtype.kind == "M"
    if time.dtype.kind == "O":
        if not all(map(period_number, time)):
            return Y
        certain = all(re.fullmatch(r".+\W\d{4}", day) for day in time)  # Such as Dec 2004.
        time = pd.Index(map(period_number, time))
    if time.is_monotonic_increasing or not (time.is_monotonic_decreasing or certain):
        return Y
    state = "newest first" if time.is_monotonic_decreasing else "out of order"
    notes.append(f"The days were {state}, and have been put in order, oldest first.")
    return Y.isel(time=time.argsort())


def _without_empty_start(
    Y: xr.DataArray, notes: list[str], earlier: Observations | None
) -> xr.DataArray:
    """Drop the days with no values at the start, which a rolling window leaves.

    After `earlier` days they are a failed feed's, and stay. Days from before those are dropped.
    """
    time = Y.indexes["time"]
    empty = next((i for i, day in enumerate(Y.to_numpy()) if not np.isnan(day).all()), 0)
    if earlier is not None and len(earlier):
        if time.dtype.kind == earlier.time.dtype.kind == "M":
            before = int((time < earlier.time[0].normalize()).sum())
            return Y[before:] if before < len(Y) else Y
        if format_label(time[empty]) != format_label(earlier.time[0]):
            return Y
    if empty:
        last = format_label(Y.indexes["time"][empty - 1])
        notes.append(f"The first {empty} day(s), up to {last}, hold no values and were left out.")
    return Y[empty:]


def _check(Y: xr.DataArray, notes: list[str]) -> None:
    """Refuse bad days, unless most are singular or indefinite: those are MarketHAR's data."""
    bad = find_bad_days(Y.to_numpy())
    if not len(bad):
        return
    try:
        validate(Y, definite=2 * len(bad) <= len(Y) or Y.shape[1] < 3)
    except InputError as error:
        raise InputError(f"{error} To load the data and repair them, give strict=False.") from None
    notes.append(
        f"{len(bad)} of the {len(Y)} matrices are not positive definite, so use MarketHAR, or a "
        "Factor model."
    )


def _by_day(matrices: Iterable[TableLike], days: Labels | None) -> Objects:
    items = [Array(np.asarray(x), list(getattr(x, "axes", [None, None]))) for x in matrices]
    stacked = stack_matrices(items, days)
    return {"matrices": stacked} if stacked else {}


def _in_memory(source: object) -> Objects:
    if isinstance(source, xr.Dataset):
        return from_dataset(source)
    if isinstance(source, xr.DataArray):
        marks = {FILLED: Array.plain(source[FILLED])} if FILLED in source.coords else {}
        return {"array": from_data_array(source), **marks}
    if isinstance(source, pd.DataFrame | pd.Series):
        return {"frame": pd.DataFrame(source)}
    if isinstance(source, dict):
        return _by_day(source.values(), list(source))
    if isinstance(source, list | tuple) and any(isinstance(x, pd.DataFrame) for x in source):
        return _by_day(source, None)
    try:
        return {"array": Array.plain(np.ma.filled(np.ma.asarray(source), np.nan))}
    except (TypeError, ValueError) as error:
        raise InputError(f"It is not a path, a frame or a regular array ({error}).") from None


def read(
    source: MatricesLike,
    *,
    layout: str | None = None,
    time: str | None = None,
    variable: str | None = None,
    assets: Label | Labels = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    start: Label = None,
    end: Label = None,
    strict: bool = True,
) -> xr.DataArray:
    """Read a series of covariance matrices. Hints are needed only where an error asks for one.

    Parameters
    ----------
    source : path, DataFrame, DataArray or array
        A text, Excel, Parquet, Feather, Stata, NumPy, MATLAB, R, HDF5 or netCDF file, perhaps
        compressed.
    layout : str, optional
        ``"lower-by-column"``, ``"lower-by-row"``, ``"full"``, ``"variances-first"``,
        ``"variances-first-by-row"``, ``"stacked"``, ``"long"``, ``"pairs"`` or ``"array"``.
    time : {"first", "last"}, optional
        The axis of the days: in a table, rows or columns.
    variable : str, optional
        The object, sheet or archive member to read, or the measure of a long table.
    assets : sequence of str, optional
        Names for the assets, in the file's order.
    dayfirst : bool, optional
        Whether 01/02/2001 is the first of February.
    decimal, delimiter, encoding : str, optional
        How a text file is written.
    start, end : date or label, optional
        The first and the last day to keep.
    strict : bool
        Refuse days that are incomplete, asymmetric or not definite. Turn it off to keep them as
        they are, missing entries as NaN, for `fill_missing` and the other ways to repair them.

    Returns
    -------
    DataArray (time, asset, asset_aux)
        Its ``attrs`` say which layout was taken, and hold any notes.

    Examples
    --------
    >>> cbf.write(Y, "rcov.csv")
    >>> read("rcov.csv", start="2010-01-01").shape
    (108, 3, 3)
    """
    text = {"dayfirst": dayfirst, "decimal": decimal, "delimiter": delimiter, "encoding": encoding}
    chosen = {"variable": variable, "assets": assets, "start": start, "end": end}
    return read_after(source, None, strict, layout=layout, time=time, **chosen, **text)


def read_after(
    source: MatricesLike, earlier: Observations | None, strict: bool, **hints: Any
) -> xr.DataArray:
    """Do `read`, for days that may continue earlier ones."""
    layout, time, variable, assets = map(hints.get, ("layout", "time", "variable", "assets"))
    dayfirst, decimal, start, end = map(hints.get, ("dayfirst", "decimal", "start", "end"))
    if layout is not None:
        require_choice("layout", layout, LAYOUTS)
    if time is not None:
        require_choice("axis of time", time, ("first", "last"))
    path = source if isinstance(source, str | os.PathLike) else None
    stored_panel = None if path is None else read_panel(path)
    if stored_panel is not None:
        return between(stored_panel, start, end)
    loader = Loader(hints.get("encoding"), hints.get("delimiter"))
    try:
        objects = _in_memory(source) if path is None else loader.open(Path(path).expanduser())
        name, candidate, notes = select(objects, variable, Hints(layout, time, decimal))
        facts = {"layout": str(candidate)} | (
            {"variable": name} if variable or (len(objects) > 1 and name in objects) else {}
        )
        if path is not None:
            facts["format"] = " > ".join(dict.fromkeys(loader.formats))
            facts |= stored_provenance(path) if str(path).endswith(".nc") else {}
        others = {k: v for k, v in objects.items() if k != name}
        days, names = companions(
            others, (len(candidate.values), candidate.n), candidate.days, candidate.assets
        )
        if assets is not None:
            names = _renamed(names, assets)
        marks = (
            candidate.filled
            if candidate.filled is not None
            else _marks(objects, len(candidate.values))
        )
        Y = label(candidate.matrices(), read_days(days, dayfirst, facts, notes), names, marks)
        Y = _without_empty_start(between(_in_order(Y, notes), start, end), notes, earlier)
        if loader.assumed_encoding and not "".join(map(str, Y.indexes["asset"])).isascii():
            notes.append(f"The text was read as {FALLBACK}. If names look wrong, give encoding=.")
        if strict:
            _check(Y, notes)
    except InputError as error:
        raise InputError(f"{'The data' if path is None else path}: {error}") from None
    for note in notes:
        warn(note, DataWarning)
    return Y.assign_attrs(facts | ({"notes": " ".join(notes)} if notes else {}))


def as_matrices(Y: TableLike) -> TableLike:
    """Read a frame that a user passed as Y, and refuse a path."""
    if isinstance(Y, str | os.PathLike):
        raise InputError(f"Y is the path {Y}. Read it first, with bayescbf.read or bayescbf.panel.")
    if isinstance(Y, pd.DataFrame | pd.Series):
        return read(Y, strict=False).assign_attrs(Provenance.of(Y).attrs)
    return Y
