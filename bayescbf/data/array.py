"""The labelled array of covariance matrices."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.support.errors import InputError, require_choice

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
        remedy = "bayescbf.read converts tables with one matrix in each row."
    raise InputError(f"Y must have shape (days, assets, assets), not {values.shape}. {remedy}")


def coerce(Y: Any) -> xr.DataArray:
    """Label a DataArray or plain array in the standard way, checking only its shape."""
    if isinstance(Y, xr.DataArray) and Y.ndim == 3:
        return _from_data_array(Y)
    return label(_as_matrices(Y))


def assets_in(array: xr.DataArray | xr.Dataset) -> list[Any]:
    """List the assets' names."""
    return list(array["asset"].to_numpy().tolist())


def from_pandas(value: Any) -> Any:
    """Turn a matrix or a vector that pandas labels by asset into a DataArray."""
    if not isinstance(value, pd.DataFrame | pd.Series) or value.index.inferred_type != "string":
        return value
    if isinstance(value, pd.DataFrame) and set(value.index) != set(value.columns):
        return value
    dims = MATRIX[: value.ndim]
    return xr.DataArray(value.to_numpy(), dict(zip(dims, map(list, value.axes), strict=True)), dims)


def align_assets(value: Any, what: str, assets: Sequence[Any]) -> Any:
    """Put a labelled array's assets in the given order. Unnamed assets go by position."""
    value = from_pandas(value)
    if not isinstance(value, xr.DataArray) or "asset" not in value.indexes:
        return value
    own = assets_in(value)
    if set(own) == set(assets):
        return value.sel({dim: list(assets) for dim in MATRIX if dim in value.indexes})
    if len(own) == len(assets) and default_assets(len(own)) in (own, list(assets)):
        return value.assign_coords({dim: list(assets) for dim in MATRIX if dim in value.dims})
    raise InputError(
        f"The assets of {what} are {abridge(list(map(str, own)), 12)}, but these are needed: "
        f"{abridge(list(map(str, assets)), 12)}. Select the same assets; a plain array of the "
        "right size is matched by position."
        + " If one was halted, use fill_missing."
        * (what == "the new days" and set(own) < set(assets))
    )


def portfolio_weights(weights: Any, assets: Sequence[Any]) -> np.ndarray:
    """Read a weight for each asset, in order or by name; by default they are equal."""
    if weights is None:
        return np.full(len(assets), 1 / len(assets))
    if isinstance(weights, xr.DataArray) and "asset" in weights.indexes:
        weights = weights.to_series()
    if isinstance(weights, pd.DataFrame) and 1 in weights.shape:
        weights = weights.iloc[:, 0] if weights.shape[1] == 1 else weights.iloc[0]
    if isinstance(weights, Mapping | pd.Series):
        named = dict(weights)
        for name in named:
            require_choice("asset", str(name), map(str, assets))
        weights = [named.get(name, named.get(str(name), 0.0)) for name in assets]
    values = as_numbers(weights, "weights")
    if values.shape != (len(assets),) or not np.isfinite(values).all() or not values.any():
        raise InputError(f"weights must be {len(assets)} finite numbers, not all zero: {weights}.")
    return values


def symmetric(matrices: np.ndarray) -> np.ndarray:
    """Average with the transpose, into a new C-contiguous array."""
    return np.ascontiguousarray((matrices + matrices.mT) / 2)
