"""Returns by (day, interval, asset) from tables and arrays of returns."""

import os
import warnings
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, as_numbers, spelling
from bayescbf.data.panel import DIMS, coerce_panel, label_panel, with_panel_dims
from bayescbf.data.types import Label, ReadOptions, Sources
from bayescbf.io.formats.objects import Array
from bayescbf.io.formats.opening import Loader
from bayescbf.io.formats.panels import named_panel, read_panel
from bayescbf.io.frames import as_frame, read_frame
from bayescbf.io.limits import require_panel, require_shape
from bayescbf.io.prices.columns import columns_of, sources
from bayescbf.io.prices.levels import REMEDY, are_differenced, wander
from bayescbf.io.reading import companions, read_days
from bayescbf.io.words import meaning
from bayescbf.support.errors import InputError

_ARRAYS = (".npz", ".npy", ".mat", ".nc", ".h5")
_UNSURE = "Say which with of='prices' or of='returns'"


def _from_file(path: Path, variable: str | None) -> xr.DataArray | None:
    """Take a file's one three-way array, its labels, and any ``overnight`` returns beside it."""
    objects = Loader(None, None).open(path)
    arrays = {k: x for k, x in objects.items() if isinstance(x, Array)}
    cubes = [k for k, x in arrays.items() if x.values.ndim == 3 and variable in (None, k)]
    if len(cubes) > 1:
        raise InputError(f"{path} holds these arrays: {abridge(cubes)}. Give variable=.")
    if not cubes:
        return None
    named = named_panel(path, cubes[0])
    if named is not None:
        return coerce_panel(named)
    values = as_numbers(arrays[cubes[0]].values, cubes[0])
    days, _, names = arrays[cubes[0]].axes
    days, names = companions(objects, values.shape[::2], days, names)
    overnight = [
        x.values
        for k, x in arrays.items()
        if "night" in k.lower() and x.values.shape == values.shape[::2]
    ]
    labels = ["night", *map(str, range(1, values.shape[1] + 1))] if overnight else None
    values = np.hstack([*(x[:, None] for x in overnight[:1]), values])
    return label_panel(values, read_days(days, None, {}, []), names, labels)


def holds_array(path: Path) -> bool:
    """Tell a file that `three_way` reads from a table."""
    return path.suffix.lower() in _ARRAYS or read_panel(path) is not None


def three_way(source: Sources, variable: str | None) -> xr.DataArray | None:
    """Label a source that is, or holds, an array of (time, interval, asset); else give None."""
    if isinstance(source, str | os.PathLike):
        stored = read_panel(source)
        if stored is not None:
            return stored
        path = Path(source).expanduser()
        return (
            _from_file(path, variable)
            if path.suffix.lower() in _ARRAYS and path.is_file()
            else None
        )
    array = with_panel_dims(source)
    if array is None:
        return None
    require_panel(*(array.sizes.get(dim, 1) for dim in DIMS))
    return coerce_panel(array)


def kind_of_values(values: np.ndarray) -> str:
    """Tell returns from prices by (row, column), or refuse where that is not certain."""
    table = pd.DataFrame(values).dropna(axis=1, how="all")
    steps = np.log(table.abs().where(table != 0)).diff().abs()
    signed = (table < 0).sum(axis=None) > 0.1 * (table.abs() > 0).sum(axis=None)
    marked = len(table) > 20 and 0 < steps.median(axis=None) < 0.1  # CRSP's minus for a mid quote.
    crossing = (table < 0).any().to_numpy()
    if signed and wander(table.to_numpy()[:, crossing]).all() and not marked:
        raise InputError(f"These numbers wander like levels, and some are negative. {REMEDY}")
    if (signed and not marked) or not table.any(axis=None):
        return "returns"
    if len(table) > 1 and steps.median(axis=None) > 0.2:
        raise InputError(
            f"These numbers jump like returns, but few are negative. {_UNSURE}. {REMEDY}"
        )
    ratios = table.diff().var() / table.var()  # Two, if the rows are independent.
    if len(table) > 20 and ratios.median() > 1.2 and abs(table.median(axis=None) - 1) < 0.02:
        raise InputError(f"These look like gross returns, near one: subtract one. {_UNSURE}.")
    if len(table) < 2 and not (table > 10).any(axis=None):
        raise InputError(f"One row of positive numbers may be prices or returns. {_UNSURE}.")
    return "prices"


def kind_of_source(source: Sources, hints: ReadOptions) -> str:
    """Judge by a sample of the first table. If it is unreadable, the prices' reader says why."""
    first = next(sources(source), [None])[0]
    try:
        with warnings.catch_warnings(action="ignore"):
            if isinstance(first, Path):
                first = next(
                    iter(Loader(hints.get("encoding"), hints.get("delimiter")).open(first).values())
                )
            if isinstance(first, pd.DataFrame):
                first = first.iloc[:, :40]
            table = columns_of(first, hints.get("decimal"))
    except (InputError, StopIteration, TypeError):
        return "prices"
    columns = {
        i: x for i, x in enumerate(table.sample) if x.dtype.kind == "f" and (x % 1 > 0).any()
    }
    if hints.get("differences"):
        names = [" ".join(table.headers[i]) for i in columns]
        is_level = are_differenced(names, hints["differences"])
        columns = dict(compress(columns.items(), ~is_level)) if len(columns) > 1 else {}
    worded = [
        meaning(" ".join(table.headers[i])).role in ("close", "adjusted", "price", "bid")
        for i in columns
    ]
    if not columns or (any(worded) and len(columns) < 20):
        return "prices"
    values = np.column_stack(list(columns.values()))
    long = len(columns) == 1 and not (values < 0).any()  # Its rows may be of different assets.
    return "prices" if long else kind_of_values(values)


def read_table(source: Sources, hints: ReadOptions) -> pd.DataFrame:
    """Read numbers by (time, asset) from one table, or from one for each asset or period."""
    if isinstance(source, pd.DataFrame):
        require_shape(0, sum(dtype.kind == "f" for dtype in source.dtypes))
    if isinstance(source, np.ndarray | xr.DataArray):
        frame = as_frame(source, "The returns")
        require_shape(*frame.shape)
        return frame
    frames = []
    for part, name in sources(source):
        options = (hints.get(k) for k in ("dayfirst", "decimal", "delimiter", "encoding"))
        frame = (
            read_frame(part, *options) if isinstance(part, Path) else as_frame(part, "The returns")
        )
        require_shape(0, frame.shape[1])
        frames.append((frame, name))
    if len(frames) == 1:
        return frames[0][0]
    each: dict[Label, list[pd.Series]] = {}
    for frame, name in frames:
        for header, column in frame.items():
            asset = name if name and frame.shape[1] == 1 else header
            each.setdefault(spelling(asset) if isinstance(asset, str) else asset, []).append(column)
    return pd.concat({name: pd.concat(pieces) for name, pieces in each.items()}, axis=1, sort=True)


def wanders_like_prices(path: Path, hints: ReadOptions) -> bool:
    """Tell a table whose columns are all positive, and move by a few percent a row."""
    with warnings.catch_warnings(action="ignore"):
        table = read_table(path, hints)
    steps = np.log(table.where(table > 0)).diff().abs().median()
    return bool(len(table) > 20 and not (table < 0).any(axis=None) and steps.max() < 0.1)


def table_returns(frame: pd.DataFrame) -> xr.DataArray:
    """Make a day of the rows that share a date, with an interval for each time of day."""
    time = frame.index
    assets = None if isinstance(frame.columns, pd.RangeIndex) else frame.columns
    require_panel(len(frame), 1, frame.shape[1])
    if isinstance(time, pd.DatetimeIndex):
        frame = frame.sort_index(kind="stable")
        time = pd.DatetimeIndex(frame.index)
        dates = time.normalize()
        if time.is_unique and not dates.is_unique:
            rows, days = dates.factorize()
            columns, clock = (time - dates).factorize(sort=True)
            require_panel(len(days), len(clock), frame.shape[1])
            values = np.full((len(days), len(clock), frame.shape[1]), np.nan)
            values[rows, columns] = frame.to_numpy(float)
            return label_panel(values, days, assets, [str(x)[7:] for x in clock])
    return label_panel(frame.to_numpy(float)[:, None], time, assets)
