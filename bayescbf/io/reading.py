"""Reading realized covariance matrices from files, frames and arrays."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, format_label, label
from bayescbf.data.spans import between
from bayescbf.data.validation import find_bad_days, validate
from bayescbf.io.candidates import (
    FILLED,
    are_dates,
    array_candidates,
    table_candidates,
    without_marks,
)
from bayescbf.io.dates import doubt_serials, parse_dates, period_number
from bayescbf.io.decoding import FALLBACK
from bayescbf.io.formats.arrays import from_data_array, from_dataset
from bayescbf.io.formats.objects import Array, Objects, stack_matrices
from bayescbf.io.formats.opening import Loader
from bayescbf.io.layouts import LAYOUTS, AmbiguityError, Candidate, MisfitError, choose
from bayescbf.io.pairs import doubt_headers
from bayescbf.io.sheet import Sheet
from bayescbf.io.table import Label, Table, from_frame, from_sheet
from bayescbf.support.errors import DataWarning, InputError, require_choice, warn

_NO_NAME = re.compile(r"(?i)(v|x|y|var|col|column|value|r?cov|rv|rk)?[ _.]?\d*")


def to_table(item: Any, decimal: str | None) -> Table:
    """Turn a sheet, a frame or an array of one or two axes into a table."""
    if isinstance(item, Sheet):
        return from_sheet(item, decimal)
    if isinstance(item, pd.DataFrame):
        return from_frame(item)
    values, axes = item
    if values.dtype.names:
        return from_frame(pd.DataFrame(values))
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        raise InputError(
            f"It is an array of {values.dtype} with shape {values.shape}. Give real numbers, in a "
            "table or with shape (days, assets, assets)."
        )
    rows, columns = [*axes, None][:2]
    labels = [] if rows is None else [Label("", pd.Series(rows))]
    headers = [] if columns is None else [list(columns)]
    return Table(values.astype(float, copy=False).reshape(len(values), -1), headers, labels)


@dataclass(frozen=True)
class _Hints:
    layout: str | None
    time: str | None
    decimal: str | None

    def interpret(self, item: Any) -> tuple[Candidate, list[str]]:
        """Choose the reading of one object; also give notes on it."""
        if isinstance(item, Array) and item.values.ndim == 3 and item.values.dtype.kind in "iuf":
            shape, notes, header, marks = item.values.shape, [], [], None
            candidates = array_candidates(*item) if item.values.size else []
        else:
            table, marks = without_marks(to_table(item, self.decimal))
            shape, notes, candidates = table.values.shape, table.notes, table_candidates(table)
            header = table.headers[-1] if table.headers else []
        if not candidates:
            raise InputError(
                f"Its numbers have shape {shape}, which fits no layout. A row for each day needs "
                "n(n+1)/2 or n² of them (1, 3, 4, 6, 9, 10, 15, …), and an array two equal axes. "
                "Remove other columns, or add the missing ones."
            )
        allowed = [
            candidate
            for candidate in candidates
            if self.layout in (None, candidate.layout)
            and self.time in (None, "last" if candidate.time_last else "first")
        ]
        if not allowed:
            raise InputError(
                f"Its numbers have shape {shape}, which does not fit the hints given. It could "
                f"be: {'; '.join(dict.fromkeys(map(str, candidates)))}."
            )
        found = choose(allowed, trusted=self.layout is not None)
        if found.places and not (found.stated or found.time_last or self.layout):
            notes = [*notes, *doubt_headers(header[-found.values.shape[1] :])]
            if found.n == 1 and header and not _NO_NAME.fullmatch(name := str(header[-1])):
                found = replace(found, assets=[name])
        return replace(found, filled=None if marks is None else marks(found)), notes


def _vectors(objects: Objects) -> list[np.ndarray]:
    arrays = [item.values for item in objects.values() if isinstance(item, Array)]
    return [
        values.ravel()
        for values in arrays
        if values.ndim in (1, 2) and values.size == max(values.shape)
    ]


def _promise(item: Any, hints: _Hints) -> int:
    """Rate an object as the data: a series of matrices beats a lone matrix or a vector."""
    vectors = _vectors({"": item})
    if vectors and (vectors[0].dtype.kind not in "iuf" or (vectors[0] % 1 == 0).all()):
        return 0  # Names, dates or counts.
    try:
        found, _ = hints.interpret(item)
    except AmbiguityError:
        return 3
    except MisfitError:  # Perhaps the data, gone wrong: a vector must not stand in for them.
        return 0 if vectors else 2
    except InputError:
        return 0
    if found.layout == "array" or min(found.n, len(found.values)) > 1:
        bad, total = found.misfits()
        return 2 if 2 * bad > total else 3
    return 1


def _select(
    objects: Objects, variable: str | None, hints: _Hints
) -> tuple[str, Candidate, list[str]]:
    """Take the named object, or the only one that can be the data."""
    if not objects:
        raise InputError("It holds no array, table or list of matrices. Save the data as one.")
    if variable is not None:
        require_choice("variable", variable, objects)
    if variable is not None or len(objects.keys() - {FILLED}) == 1:
        name = variable or next(key for key in objects if key != FILLED)
        return name, *hints.interpret(objects[name])
    ranks = {name: _promise(item, hints) for name, item in objects.items()}
    best = [name for name, rank in ranks.items() if rank == max(ranks.values()) > 0]
    if len(best) == 1:
        return best[0], *hints.interpret(objects[best[0]])
    if len(best) > 1:
        raise InputError(f"Several objects can be the data: {abridge(best, 20)}. Give variable=.")
    raise InputError(
        f"None of its objects is clearly a series of covariance matrices: "
        f"{abridge(list(objects), 20)}. Give variable= to see what is wrong with one."
    )


def _companions(found: Candidate, others: Objects) -> tuple[Any, Any]:
    """Complete the labels from a file's other vectors, where just one fits."""
    vectors = _vectors(others)
    dated = [v for v in vectors if len(v) == len(found.values) and are_dates(v)]
    texts = [v for v in vectors if v.dtype.kind in "US" and not are_dates(v)]
    names = [v.astype(str) for v in texts if len(v) == found.n]
    by_name = {key.lower(): _vectors({key: item}) for key, item in others.items()}
    dated = [v for v in by_name.get("time", []) if len(v) == len(found.values)] or dated
    names = [v for v in by_name.get("assets", []) if len(v) == found.n] or names
    days = found.days if found.days is not None or len(dated) != 1 else dated[0]
    if found.assets is None and len(names) == 1:
        return days, [name.strip() if isinstance(name, str) else name for name in names[0].tolist()]
    return days, found.assets


def _marks(objects: Objects, days: int) -> np.ndarray | None:
    """Find the marks of filled days, which a file of arrays holds beside the matrices."""
    vectors = _vectors({name: item for name, item in objects.items() if name == FILLED})
    return next((np.array(own, dtype=bool) for own in vectors if len(own) == days), None)


def _renamed(own: Any, given: Any) -> Any:
    """Take the given names, unless they are the data's own in another order."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    names = list(given)
    new, own = ([str(name) for name in side] for side in (names, [] if own is None else own))
    if new != own and sorted(new) == sorted(own):
        raise InputError(
            f"assets= renames, and would swap the names that the data have: {own}. To reorder "
            "them, use Y.sel(asset=names, asset_aux=names)."
        )
    return names


def read_days(
    days: Any, dayfirst: bool | None, facts: dict[str, str], notes: list[str]
) -> pd.Index | None:
    """Turn labels into dates where they are dates, noting their form and any doubt."""
    if days is None:
        return None
    index = pd.Index(days)
    if index.dtype.kind == "O" and all(re.fullmatch(r"\d+", str(day)) for day in index):
        index = index.astype(np.int64)
    if parsed := parse_dates(index, dayfirst):
        if parsed[1] == "Excel serial" and (other := doubt_serials(index.to_numpy(float))):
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


def _without_empty_start(Y: xr.DataArray, notes: list[str]) -> xr.DataArray:
    """Drop the days with no values at the start, which a rolling window leaves."""
    empty = next((i for i, day in enumerate(Y.to_numpy()) if not np.isnan(day).all()), 0)
    if empty:
        last = format_label(Y.indexes["time"][empty - 1])
        notes.append(f"The first {empty} day(s), up to {last}, hold no values and were left out.")
    return Y[empty:]


def _check(Y: xr.DataArray, notes: list[str]) -> None:
    """Refuse bad days, unless most are singular or indefinite: those are a factor model's data."""
    if not len(bad := find_bad_days(Y.to_numpy())):
        return
    try:
        validate(Y, definite=2 * len(bad) <= len(Y) or Y.shape[1] < 3)
    except InputError as error:
        raise InputError(f"{error} To load the data and mend them, give strict=False.") from None
    notes.append(
        f"{len(bad)} of the {len(Y)} matrices are not positive definite, so only a Factor model "
        "can use these data as they are."
    )


def _in_memory(source: Any) -> Objects:
    if isinstance(source, xr.Dataset):
        return from_dataset(source)
    if isinstance(source, xr.DataArray):
        marks = {FILLED: Array.plain(source[FILLED])} if FILLED in source.coords else {}
        return {"array": from_data_array(source)} | marks
    if isinstance(source, pd.DataFrame | pd.Series):
        return {"frame": pd.DataFrame(source)}
    frames = isinstance(source, list | tuple) and any(isinstance(x, pd.DataFrame) for x in source)
    if frames or isinstance(source, dict):  # Matrices by day.
        matrices, days = (source, None) if frames else (source.values(), list(source))
        items = [Array(np.asarray(x), list(getattr(x, "axes", [None, None]))) for x in matrices]
        return {"matrices": stacked} if (stacked := stack_matrices(items, days)) else {}
    try:
        return {"array": Array.plain(np.ma.filled(np.ma.asarray(source), np.nan))}
    except (TypeError, ValueError) as error:
        raise InputError(f"It is not a path, a frame or a regular array ({error}).") from None


def read(
    source: Any,
    *,
    layout: str | None = None,
    time: str | None = None,
    variable: str | None = None,
    assets: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
    start: Any = None,
    end: Any = None,
    strict: bool = True,
) -> xr.DataArray:
    """Read a series of covariance matrices. Hints are needed only where an error asks for one.

    Parameters
    ----------
    source : path, DataFrame, DataArray or array
        A text, Excel, Parquet, NumPy, MATLAB, R or netCDF file, perhaps compressed.
    layout : str, optional
        ``"lower-by-column"``, ``"lower-by-row"``, ``"full"``, ``"variances-first"``,
        ``"variances-first-by-row"``, ``"stacked"``, ``"long"``, ``"pairs"`` or ``"array"``.
    time : {"first", "last"}, optional
        The axis of the days: in a table, rows or columns.
    variable : str, optional
        The object, sheet or archive member to read.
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
        they are, missing entries as NaN, for `fill_missing` and the other ways to mend them.

    Returns
    -------
    DataArray (time, asset, asset_aux)
        Its ``attrs`` say which layout was taken, and hold any notes.
    """
    if layout is not None:
        require_choice("layout", layout, LAYOUTS)
    if time is not None:
        require_choice("axis of time", time, ("first", "last"))
    is_path, loader = isinstance(source, str | os.PathLike), Loader(encoding, delimiter)
    try:
        objects = loader.open(Path(source).expanduser()) if is_path else _in_memory(source)
        name, found, notes = _select(objects, variable, _Hints(layout, time, decimal))
        facts = {"layout": str(found)} | ({"variable": name} if len(objects) > 1 else {})
        facts |= {"format": " > ".join(dict.fromkeys(loader.formats))} if is_path else {}
        days, names = _companions(found, {k: v for k, v in objects.items() if k != name})
        if assets is not None:
            names = _renamed(names, assets)
        marks = found.filled if found.filled is not None else _marks(objects, len(found.values))
        Y = label(found.matrices(), read_days(days, dayfirst, facts, notes), names, marks)
        Y = _without_empty_start(between(_in_order(Y, notes), start, end), notes)
        if loader.assumed_encoding and not "".join(map(str, Y.indexes["asset"])).isascii():
            notes.append(f"The text was read as {FALLBACK}. If names look wrong, give encoding=.")
        if strict:
            _check(Y, notes)
    except InputError as error:
        raise InputError(f"{source if is_path else 'The data'}: {error}") from None
    for note in notes:
        warn(note, DataWarning)
    return Y.assign_attrs(facts | ({"notes": " ".join(notes)} if notes else {}))


def accept(Y: Any, definite: bool = True) -> xr.DataArray:
    """Validate what a user passed as Y; a frame is read first."""
    if isinstance(Y, str | os.PathLike):
        raise InputError(f"Y is the path {Y}. Read the file first: bayescbf.read(path).")
    is_frame = isinstance(Y, pd.DataFrame | pd.Series)
    return validate(read(Y, strict=False) if is_frame else Y, definite)
