"""Days that are stored as returns, with NaN where an asset is absent."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import as_numbers, assets_in, format_label, label
from bayescbf.data.days import Days
from bayescbf.data.units import units_of
from bayescbf.support.errors import InputError

DIMS = ("time", "interval", "asset")
RANGE = "range"
_EQUAL = 1e-5  # Relative: what single precision, or prices adjusted anew, may change.


def is_panel(data: Any) -> bool:
    """Tell a panel from matrices."""
    return isinstance(data, xr.DataArray) and "interval" in data.dims


def label_panel(
    values: np.ndarray,
    time: Any,
    assets: Any,
    intervals: Any = None,
    ranges: np.ndarray | None = None,
) -> xr.DataArray:
    """Wrap a (day, interval, asset) array, without copying or checking its numbers."""
    days, count, n = values.shape
    named = label(np.broadcast_to(0.0, (days, n, n)), time, assets).indexes
    coords: dict[str, Any] = {dim: named[dim] for dim in ("time", "asset")}
    coords["interval"] = np.arange(count) if intervals is None else intervals
    coords |= {} if ranges is None else {RANGE: (("time", "asset"), ranges)}
    return xr.DataArray(values, coords, DIMS, "returns")


def coerce_panel(data: xr.DataArray) -> xr.DataArray:
    """Label a panel in the standard way, and refuse one that cannot be used."""
    if "time" not in data.dims and "time" in data.coords:
        data = data.expand_dims("time")
    if set(data.dims) != set(DIMS) or not data.size:
        raise InputError(f"A panel needs the dimensions {DIMS}, not {dict(data.sizes)}.")
    data = data.transpose(*DIMS)
    time, intervals, assets = map(data.indexes.get, DIMS)
    if isinstance(time, pd.DatetimeIndex) and not time.is_monotonic_increasing:
        raise InputError("The days are not in order, oldest first. Use .sortby('time').")
    ranges = None
    if RANGE in data.coords:
        ranges = as_numbers(
            data[RANGE].broadcast_like(data[:, 0]).transpose("time", "asset"), RANGE
        )
    found = label_panel(as_numbers(data.to_numpy(), "A panel"), time, assets, intervals, ranges)
    if len(bad := np.argwhere(np.isinf(found.to_numpy()))):
        raise InputError(
            f"The return of {assets_in(found)[bad[0, 2]]} on "
            f"{format_label(found.indexes['time'][bad[0, 0]])} is infinite. Correct it, or "
            "blank it."
        )
    return found.assign_attrs(data.attrs)


@dataclass(frozen=True, eq=False)
class Panel(Days):
    """Its `values` are returns by (day, interval, asset). It never makes a matrix for each day."""

    is_panel = True

    @classmethod
    @override
    def of(cls, Y: xr.DataArray, copy: bool = True) -> Self:
        values = np.array(Y.to_numpy(), order="C", copy=copy or None).view()
        values.flags.writeable = False
        returns = np.where(np.isnan(values).all(axis=1), np.nan, np.nansum(values, axis=1))
        ranges = np.array(Y[RANGE]) if RANGE in Y.coords else None
        return cls(
            values, Y.indexes["time"], assets_in(Y), returns, ranges=ranges, units=units_of(Y)
        )

    @property
    @override
    def Y(self) -> np.ndarray:
        raise InputError("This needs a matrix for each day, and the data are a panel of returns.")

    @cached_property
    @override
    def present(self) -> np.ndarray:
        return ~np.isnan(self.require_returns())

    @cached_property
    @override
    def intervals(self) -> np.ndarray:
        return np.where(np.isnan(self.values), 0.0, self.values)

    @cached_property
    @override
    def variances(self) -> np.ndarray:
        return np.where(self.present, np.nansum(self.values**2, axis=1), np.nan)

    @cached_property
    @override
    def labelled(self) -> xr.DataArray:
        found = label_panel(self.values, self.time, self.assets, None, self.ranges)
        return found.assign_attrs({"units": self.units} if self.units else {})

    def counts(self) -> np.ndarray:
        """Count the intervals of each (day, asset)."""
        return np.asarray((~np.isnan(self.values)).sum(axis=1))

    @override
    def differs(self, new: Self) -> np.ndarray:
        """Mark revisions. A file that lacks an asset or its first interval revises nothing."""
        sizes = _EQUAL * np.sqrt(
            np.nanmean(np.r_[self.variances.ravel(), new.variances.ravel(), 0])
        )
        pairs = (
            (self.require_returns(), new.require_returns()),
            (np.sqrt(self.variances), np.sqrt(new.variances)),
        )
        apart = np.any([~np.isclose(x, y, _EQUAL, 10 * sizes) for x, y in pairs], axis=0)
        return np.asarray((apart & new.present & (new.counts() >= self.counts())).any(axis=1))

    @override
    def revised_by(self, new: Self) -> Self:
        both, kept = Days.join([self, new]), new.counts() < self.counts()
        old, later = both[: len(self)], both[len(self) :]
        arrays = {"values": np.where(kept[:, None], old.values, later.values)}
        for name in ("returns", "ranges") if both.ranges is not None else ("returns",):
            arrays[name] = np.where(kept, getattr(old, name), getattr(later, name))
        return new.but(**arrays)
