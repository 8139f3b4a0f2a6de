"""Matching by label: the one place where a name that a user gave meets a name that is known."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, abridge, as_numbers, default_assets
from bayescbf.support.errors import InputError, require_choice


def spelling(name: Any) -> str:
    """Write a name so that 7203, 7203.0 and "7203" are one, as are an accent's two encodings."""
    whole = isinstance(name, float) and name.is_integer()
    return unicodedata.normalize("NFC", str(int(name) if whole else name).strip())


def positions(names: Iterable[Any], among: Iterable[Any], what: str) -> np.ndarray:
    """Find each name among the labels of `what`; -1 if it is not there."""
    own = pd.Index([spelling(name) for name in among], dtype=object)
    if own.has_duplicates:
        raise InputError(f"{own[own.duplicated()][0]} is named twice in {what}. Keep one.")
    return own.get_indexer(pd.Index([spelling(name) for name in names], dtype=object))


def is_unnamed(labels: Iterable[Any]) -> bool:
    """Tell labels that only count, from 0 or 1, from names."""
    own = list(labels)
    counts = list(range(len(own) + 1))
    return own in (counts[:-1], counts[1:], default_assets(len(own)))


def known_names(names: list[Any], known: list[Any]) -> list[Any]:
    """Spell the assets of new days as a result does. Unnamed ones are its own, in order."""
    if is_unnamed(names) and len(names) == len(known) and set(names) != set(known):
        return known
    places = positions(names, known, "the result")
    if places.max() < 0:
        raise InputError(f"The new days hold none of the result's assets, such as {known[0]}.")
    return [name if at < 0 else known[at] for name, at in zip(names, places, strict=True)]


def arrangement(own: Sequence[Any], wanted: Sequence[Any], what: str) -> np.ndarray | None:
    """Find each wanted label among one's own; None if any is not there.

    If either side has no names, and both are as long, they are matched by position.
    """
    if ((found := positions(wanted, own, what)) >= 0).all():
        return found
    unnamed = is_unnamed(own) or is_unnamed(wanted)
    return np.arange(len(own)) if unnamed and len(own) == len(wanted) else None


def own_sources(shares: xr.DataArray) -> xr.DataArray:
    """Put the sources of spillovers in the order of their assets."""
    assets, sources = (list(shares.indexes[dim]) for dim in ("asset", "source"))
    if len(assets) != len(sources) or (at := positions(assets, sources, "the sources")).min() < 0:
        raise InputError("Spillovers need the same names as assets and as sources. Select both.")
    return shares.isel(source=at)


def from_pandas(value: Any) -> Any:
    """Turn a matrix or a vector that pandas labels by asset into a DataArray."""
    if not isinstance(value, pd.DataFrame | pd.Series) or is_unnamed(value.index):
        return value
    rows = list(value.index)
    if isinstance(value, pd.DataFrame):
        if len(rows) != value.shape[1] or (at := positions(rows, value, "a matrix")).min() < 0:
            return value
        value = value.iloc[:, at]
    return xr.DataArray(value.to_numpy(), dict.fromkeys(dims := MATRIX[: value.ndim], rows), dims)


def align_assets(value: Any, what: str, assets: Sequence[Any]) -> Any:
    """Put a labelled array's assets in the given order, whatever their dimension is called."""
    if not isinstance(value := from_pandas(value), xr.DataArray):
        return value
    for dim in [dim for dim in value.dims if dim in value.indexes and dim != "time"]:
        own = value.indexes[dim].tolist()
        if dim not in MATRIX and (is_unnamed(own) or positions(assets, own, what).max() < 0):
            continue
        if (at := arrangement(own, assets, what)) is None or len(own) > len(assets):
            raise InputError(_other_assets(own, assets, what))
        if own != list(assets):
            value = value.isel({dim: at}).assign_coords({dim: list(assets)})
    return value


def _other_assets(own: Sequence[Any], assets: Sequence[Any], what: str) -> str:
    extra, lacking = (
        [str(name) for name, at in zip(some, positions(some, others, what), strict=True) if at < 0]
        for some, others in ((own, assets), (assets, own))
    )
    facts = [f"{abridge(extra, 12)} would be new"] * bool(extra)
    facts += [f"{abridge(lacking, 12)} would be lacking"] * bool(lacking)
    return (
        f"The assets of {what} are {abridge(list(map(str, own)), 12)}, but these are needed: "
        f"{abridge(list(map(str, assets)), 12)}. So {', and '.join(facts)}. Select the same assets "
        "with Y.sel, or fit again; a plain array of the right size is matched by position."
        + " If one was halted, use fill_missing."
        * (what == "the new days" and not extra)
    )


def by_name(values: Any, names: Sequence[Any], kind: str, absent: float) -> np.ndarray:
    """Read weights: by their labels if they have any, with `absent` for names left out."""
    if isinstance(values, xr.DataArray):
        values = values.squeeze(drop=True) if values.size > 1 else values
        if values.ndim == 1 and values.dims[0] not in values.indexes and values.coords:
            named = [own for own in values.coords.values() if own.ndim]
            values = pd.Series(values, named[0].to_numpy()) if named else values
        values = values.to_pandas() if getattr(values, "indexes", None) else values
    if isinstance(values, pd.DataFrame) and 1 in values.shape:
        values = values.iloc[:, 0] if values.shape[1] == 1 else values.iloc[0]
    if not isinstance(values, Mapping | pd.Series):
        return as_numbers(values, "weights")
    labels, numbers = list(values.keys()), as_numbers([x for _, x in values.items()], "weights")
    if (at := positions(labels, names, f"the {kind}s")).min(initial=0) < 0:
        if isinstance(values, pd.Series) and values.index.equals(pd.RangeIndex(len(names))):
            return numbers
        require_choice(kind, spelling(labels[at.argmin()]), map(spelling, names))
    at = positions(names, labels, "the weights")
    return np.r_[numbers, absent][at]


def portfolio_weights(weights: Any, assets: Sequence[Any]) -> np.ndarray:
    """Read a weight for each asset, in order or by name; by default they are equal."""
    if weights is None:
        return np.full(len(assets), 1 / len(assets))
    values = by_name(weights, assets, "asset", 0.0)
    if values.shape == (len(assets),) and not (finite := np.isfinite(values)).all():
        raise InputError(
            f"The weight of {assets[int(finite.argmin())]} is no finite number. Give one."
        )
    if values.shape != (len(assets),) or not values.any():
        raise InputError(f"weights must be {len(assets)} finite numbers, not all zero: {weights}.")
    return values
