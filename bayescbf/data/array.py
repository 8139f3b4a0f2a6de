"""The labelled array of covariance matrices, and the one place where names are matched."""

import unicodedata
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.types import Label, Labels, TableLike, WeightsLike
from bayescbf.support.errors import InputError, require_choice

MATRIX = ("asset", "asset_aux")
DIMS = ("time", *MATRIX)
_CHUNK_NUMBERS = 2**20


def asset_coords(assets: Sequence[Label]) -> dict[str, list[Label]]:
    """Label both axes of a matrix."""
    return {dim: list(assets) for dim in MATRIX}


def default_assets(n: int) -> list[str]:
    """Name assets by position."""
    return [f"asset_{i}" for i in range(n)]


def plain_index(index: pd.Index) -> pd.Index:
    """Reduce day labels to local time stamps, numbers or text, which every format can hold."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype == object and index.inferred_type == "datetime":  # Their offsets may differ.
        index = pd.Index([stamp.replace(tzinfo=None) for stamp in index], name=index.name)
    if index.inferred_type in ("date", "datetime", "datetime64") or index.dtype.kind == "M":
        return pd.DatetimeIndex(index).tz_localize(None)
    return index if index.dtype.kind in "iuf" else pd.Index(map(str, index), dtype=object)


def label(
    values: np.ndarray,
    time: Labels | None = None,
    assets: Labels | None = None,
    filled: np.ndarray | None = None,
) -> xr.DataArray:
    """Wrap a (T, n, n) array, without copying or checking its numbers."""
    days, n, _ = values.shape
    names: Sequence[Label] = default_assets(n) if assets is None else list(assets)
    if len(names) != n:
        raise InputError(f"The data hold {n} assets but {len(names)} names were given: {names}.")
    if not all(isinstance(name, Integral) for name in names):
        names = [unicodedata.normalize("NFC", str(name)) for name in names]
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
    variables = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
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


def format_label(value: object) -> str:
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
        if isinstance(values, np.ma.MaskedArray):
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


def _as_matrices(Y: TableLike) -> np.ndarray:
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


def coerce(Y: TableLike) -> xr.DataArray:
    """Label a DataArray or plain array in the standard way, checking only its shape."""
    if isinstance(Y, xr.DataArray) and "interval" in Y.dims:
        raise InputError("This needs a matrix for each day, and the data are a panel of returns.")
    if isinstance(Y, xr.DataArray) and Y.ndim == 3:
        return _from_data_array(Y)
    return label(_as_matrices(Y))


def assets_in(array: xr.DataArray | xr.Dataset) -> list[Label]:
    """List the assets' names."""
    return list(array["asset"].to_numpy().tolist())


def symmetric(matrices: np.ndarray) -> np.ndarray:
    """Average with the transpose, into a new C-contiguous array."""
    return np.ascontiguousarray((matrices + matrices.mT) / 2)


def spelling(name: object) -> str:
    """Write a name so that 7203, 7203.0 and "7203" are one, as are an accent's two encodings."""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    return unicodedata.normalize("NFC", str(name).strip())


def positions(names: Iterable[Label], among: Iterable[Label], what: str) -> np.ndarray:
    """Find each name among the labels of `what`; -1 if it is not there."""
    spellings = pd.Index([spelling(name) for name in among], dtype=object)
    if spellings.has_duplicates:
        raise InputError(
            f"{spellings[spellings.duplicated()][0]} is named twice in {what}. Keep one."
        )
    return spellings.get_indexer(pd.Index([spelling(name) for name in names], dtype=object))


def are_named(assets: Sequence[Label], names: Collection[Label]) -> np.ndarray:
    """Mark the assets that have any of these names."""
    if not names:
        return np.zeros(len(assets), bool)
    wanted = set(map(spelling, names))
    return np.array([spelling(asset) in wanted for asset in assets], bool)


def is_unnamed(labels: Iterable[Label]) -> bool:
    """Tell labels that only count, from 0 or 1, from names."""
    names = list(labels)
    counts = list(range(len(names) + 1))
    return names in (counts[:-1], counts[1:], default_assets(len(names)))


def known_names(names: list[Label], known: list[Label]) -> list[Label]:
    """Spell the assets of new days as a result does. Unnamed ones are its own, in order."""
    if is_unnamed(names) and len(names) == len(known) and set(names) != set(known):
        return known
    places = positions(names, known, "the result")
    if places.max() < 0:
        raise InputError(f"The new days hold none of the result's assets, such as {known[0]}.")
    return [name if at < 0 else known[at] for name, at in zip(names, places, strict=True)]


def arrangement(labels: Sequence[Label], wanted: Sequence[Label], what: str) -> np.ndarray | None:
    """Find each wanted label among one's own; None if any is not there.

    If either side has no names, and both are as long, they are matched by position.
    """
    places = positions(wanted, labels, what)
    if (places >= 0).all():
        return places
    unnamed = is_unnamed(labels) or is_unnamed(wanted)
    return np.arange(len(labels)) if unnamed and len(labels) == len(wanted) else None


def own_sources(shares: xr.DataArray) -> xr.DataArray:
    """Put the sources of spillovers in the order of their assets."""
    assets, sources = (list(shares.indexes[dim]) for dim in ("asset", "source"))
    at = positions(assets, sources, "the sources")
    if len(assets) != len(sources) or at.min() < 0:
        raise InputError("Spillovers need the same names as assets and as sources. Select both.")
    return shares.isel(source=at)


def from_pandas[T](value: T) -> T | xr.DataArray:
    """Turn a matrix or a vector that pandas labels by asset into a DataArray."""
    if not isinstance(value, pd.DataFrame | pd.Series) or is_unnamed(value.index):
        return value
    rows = list(value.index)
    if isinstance(value, pd.Series):
        return xr.DataArray(np.asarray(value), {MATRIX[0]: rows}, MATRIX[:1])
    if len(rows) != len(value.columns):
        return value
    at = positions(rows, value.columns, "a matrix")
    if at.min() < 0:
        return value
    return xr.DataArray(np.asarray(value)[:, at], dict.fromkeys(MATRIX, rows), MATRIX)


def align_assets[T](given: T, what: str, assets: Sequence[Label]) -> T | xr.DataArray:
    """Put a labelled array's assets in the given order, whatever their dimension is called."""
    value = from_pandas(given)
    if not isinstance(value, xr.DataArray):
        return value
    for dim in [dim for dim in value.dims if dim in value.indexes and dim != "time"]:
        labels = value.indexes[dim].tolist()
        if dim not in MATRIX and (is_unnamed(labels) or positions(assets, labels, what).max() < 0):
            continue
        at = arrangement(labels, assets, what)
        if at is None or len(labels) > len(assets):
            raise InputError(_other_assets(labels, assets, what))
        if labels != list(assets):
            value = value.isel({dim: at}).assign_coords({dim: list(assets)})
    return value


def _other_assets(labels: Sequence[Label], assets: Sequence[Label], what: str) -> str:
    extra, lacking = (
        [str(name) for name, at in zip(some, positions(some, others, what), strict=True) if at < 0]
        for some, others in ((labels, assets), (assets, labels))
    )
    facts = [f"{abridge(extra, 12)} would be new"] * bool(extra)
    facts += [f"{abridge(lacking, 12)} would be lacking"] * bool(lacking)
    return (
        f"The assets of {what} are {abridge(list(map(str, labels)), 12)}, but these are needed: "
        f"{abridge(list(map(str, assets)), 12)}. So {', and '.join(facts)}. Select the same assets "
        "with Y.sel, or fit again; a plain array of the right size is matched by position."
        + " If one was halted, use fill_missing."
        * (what == "the new days" and not extra)
    )


def by_name(values: Any, names: Sequence[Label], kind: str, absent: float) -> np.ndarray:
    """Read weights: by their labels if they have any, with `absent` for names left out."""
    if isinstance(values, xr.DataArray):
        values = values.squeeze(drop=True) if values.size > 1 else values
        if values.ndim == 1 and values.dims[0] not in values.indexes and values.coords:
            named = [coord for coord in values.coords.values() if coord.ndim]
            values = pd.Series(values, named[0].to_numpy()) if named else values
        values = values.to_pandas() if getattr(values, "indexes", None) else values
    if isinstance(values, pd.DataFrame) and 1 in values.shape:
        values = values.iloc[:, 0] if values.shape[1] == 1 else values.iloc[0]
    if not isinstance(values, Mapping | pd.Series):
        return as_numbers(values, "weights")
    labels = list(values.keys())
    numbers = as_numbers([x for _, x in values.items()], "weights")
    at = positions(labels, names, f"the {kind}s")
    if at.min(initial=0) < 0:
        if isinstance(values, pd.Series) and values.index.equals(pd.RangeIndex(len(names))):
            return numbers
        require_choice(kind, spelling(labels[at.argmin()]), map(spelling, names))
    at = positions(names, labels, "the weights")
    return np.r_[numbers, absent][at]


def portfolio_weights(weights: WeightsLike | None, assets: Sequence[Label]) -> np.ndarray:
    """Read a weight for each asset, in order or by name; by default they are equal."""
    if weights is None:
        return np.full(len(assets), 1 / len(assets))
    values = by_name(weights, assets, "asset", 0.0)
    finite = np.isfinite(values)
    if values.shape == (len(assets),) and not finite.all():
        raise InputError(
            f"The weight of {assets[int(finite.argmin())]} is no finite number. Give one."
        )
    if values.shape != (len(assets),) or not values.any():
        raise InputError(f"weights must be {len(assets)} finite numbers, not all zero: {weights}.")
    return values
