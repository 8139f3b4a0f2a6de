"""The labelled array of covariance matrices."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.support.errors import InputError

MATRIX = ("asset", "asset_aux")
DIMS = ("time", *MATRIX)

_CHUNK_NUMBERS = 2**20


def asset_coords(assets: Sequence[Any]) -> dict[str, list[Any]]:
    """Label both axes of a matrix."""
    return {dim: list(assets) for dim in MATRIX}


def default_assets(n: int) -> list[str]:
    """Name assets by position."""
    return [f"asset_{i}" for i in range(n)]


def plain_index(index: pd.Index) -> pd.Index:
    """Reduce day labels to local time stamps, numbers or text, which every format can hold."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime", "datetime64"):
        return pd.DatetimeIndex(index).tz_localize(None)
    return index if index.dtype.kind in "iuf" else pd.Index(map(str, index), dtype=object)


def label(
    values: np.ndarray, time: Any = None, assets: Any = None, filled: np.ndarray | None = None
) -> xr.DataArray:
    """Wrap a (T, n, n) array, without copying or checking its numbers."""
    days, n, _ = values.shape
    names = default_assets(n) if assets is None else list(assets)
    if len(names) != n:
        raise InputError(f"The data hold {n} assets but {len(names)} names were given: {names}.")
    if not all(isinstance(name, Integral) for name in names):
        names = [str(name) for name in names]
    index = pd.RangeIndex(days) if time is None else plain_index(pd.Index(time))
    owners = pd.Index(names, dtype=object if isinstance(names[0], str) else None)
    for kind, labels in (("asset name", owners), ("day", index)):
        if labels.has_duplicates:
            repeated = [format_label(x) for x in labels[labels.duplicated()].unique()]
            raise InputError(
                f"Each {kind} must occur once, but these are repeated: {abridge(repeated)}. "
                "Remove or rename the copies."
            )
    # Ready-made indexes skip xarray's inference, which costs as much as a tenth of a small fit.
    axes = zip(DIMS, (index, owners, owners), strict=True)
    indexes = {dim: xr.indexes.PandasIndex(labels.rename(dim), dim) for dim, labels in axes}
    variables = {dim: own.create_variables()[dim] for dim, own in indexes.items()}
    if filled is not None:
        variables["filled"] = xr.Variable("time", filled)
    return xr.DataArray(values, xr.Coordinates(variables, indexes), DIMS, name="Y")


def filled_in(Y: xr.DataArray) -> np.ndarray | None:
    """Give the marks that `fill_missing` left, if it has been run."""
    return np.array(Y["filled"], dtype=bool, ndmin=1) if "filled" in Y.coords else None


def abridge(items: Sequence[str], most: int = 5) -> str:
    """List the first few items and count the rest."""
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


def format_label(value: Any) -> str:
    """Write a day or name as a user would."""
    if isinstance(value, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    return str(value)


def describe_day(Y: xr.DataArray, position: int) -> str:
    """Name a day by its label and its position."""
    name = format_label(Y.indexes["time"][position])
    if name == str(position):
        return f"day {position} (counting from 0)"
    return f"{name} (day {position}, counting from 0)"


def chunks(values: np.ndarray) -> Iterator[slice]:
    """Cut the days into runs small enough that temporary copies do not matter."""
    step = max(1, _CHUNK_NUMBERS // max(1, values[:1].size))
    return (slice(start, start + step) for start in range(0, len(values), step))


def as_numbers(values: Any, what: str) -> np.ndarray:
    """Convert to doubles, copying only if needed; masked entries become NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if np.ma.isMaskedArray(values):
            return np.ma.filled(values.astype(float), np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a regular array of real numbers ({error}).") from None


def _from_data_array(Y: xr.DataArray) -> xr.DataArray:
    if set(Y.dims) == set(DIMS):
        Y = Y.transpose(*DIMS)
    time, rows, columns = (Y.indexes.get(dim) for dim in Y.dims)
    if rows is not None and columns is not None and not rows.equals(columns):
        if len(rows) != len(columns) or set(rows) != set(columns):
            raise InputError(
                f"The rows name the assets {list(rows)} but the columns {list(columns)}. "
                "Select the same on both axes: Y.sel(asset=names, asset_aux=names)."
            )
        Y = Y.sel({Y.dims[2]: list(rows)})
    if isinstance(time, pd.DatetimeIndex) and not time.is_monotonic_increasing:
        raise InputError("The days are not in order, oldest first. Use Y.sortby('time').")
    return label(_as_matrices(Y.to_numpy()), time, columns if rows is None else rows, filled_in(Y))


def _as_matrices(Y: Any) -> np.ndarray:
    values = as_numbers(Y, "Y")
    if values.ndim == 3 and values.shape[1] == values.shape[2] and values.size:
        return values
    if values.ndim == 3 and values.shape[0] == values.shape[1] and values.size:
        remedy = "Time seems to come last: use np.moveaxis(Y, -1, 0)."
    elif values.ndim == 1:
        remedy = "For a single asset use Y.reshape(-1, 1, 1)."
    else:
        remedy = "bayescbf.read converts tables of matrices, and bayescbf.panel returns and prices."
    raise InputError(f"Y must have shape (days, assets, assets), not {values.shape}. {remedy}")


def coerce(Y: Any) -> xr.DataArray:
    """Label a DataArray or plain array in the standard way, checking only its shape."""
    if isinstance(Y, xr.DataArray) and "interval" in Y.dims:
        raise InputError("This needs a matrix for each day, and the data are a panel of returns.")
    if isinstance(Y, xr.DataArray) and Y.ndim == 3:
        return _from_data_array(Y)
    return label(_as_matrices(Y))


def assets_in(array: xr.DataArray | xr.Dataset) -> list[Any]:
    """List the assets' names."""
    return list(array["asset"].to_numpy().tolist())


def symmetric(matrices: np.ndarray) -> np.ndarray:
    """Average with the transpose, into a new C-contiguous array."""
    return np.ascontiguousarray((matrices + matrices.mT) / 2)
