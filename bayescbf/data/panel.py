"""Days that are stored as returns, with NaN where an asset is absent."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import as_numbers, assets_in, format_label, label
from bayescbf.data.observations import ModelRequirements, Observations, is_panel
from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import OVERNIGHT, Quotes, previous
from bayescbf.data.types import Labels, TableLike
from bayescbf.data.units import PER_UNIT, conversion, measured_scale, units_of, units_of_scale
from bayescbf.support.errors import InputError

DIMS = ("time", "interval", "asset")
RANGE, CLOSE = "range", "close"
_RECENT = 250
_EQUAL = 1e-5  # Relative: what single precision, or prices adjusted anew, may change.


def label_panel(
    values: np.ndarray,
    time: Labels | None,
    assets: Labels | None,
    intervals: Labels | None = None,
    ranges: np.ndarray | None = None,
    closes: np.ndarray | None = None,
) -> xr.DataArray:
    """Wrap a (day, interval, asset) array, without copying or checking its numbers."""
    days, count, n = values.shape
    named = label(np.broadcast_to(0.0, (days, n, n)), time, assets).indexes
    coords: dict[str, object] = {dim: named[dim] for dim in ("time", "asset")}
    coords["interval"] = np.arange(count) if intervals is None else intervals
    by_day = {RANGE: ranges, CLOSE: closes}
    coords |= {name: (("time", "asset"), x) for name, x in by_day.items() if x is not None}
    return xr.DataArray(values, coords, DIMS, "returns")


def _by_day(data: xr.DataArray, name: str) -> np.ndarray | None:
    if name not in data.coords:
        return None
    return as_numbers(data[name].broadcast_like(data[:, 0]).transpose("time", "asset"), name)


def with_panel_dims(array: object) -> xr.DataArray | None:
    """Name the axes of an array of (time, interval, asset). Give None for anything else."""
    if isinstance(array, np.ndarray) and array.ndim == len(DIMS):
        values = array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array
        return xr.DataArray(values, dims=DIMS)
    if not isinstance(array, xr.DataArray) or not (array.ndim == len(DIMS) or is_panel(array)):
        return None
    if "asset_aux" in array.dims:
        raise InputError("These are matrices. Pass them to the model as they are.")
    unused = (dim for dim in DIMS if dim not in array.dims)
    return array.rename({dim: next(unused) for dim in array.dims if dim not in DIMS})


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
    ranges, closes = (_by_day(data, name) for name in (RANGE, CLOSE))
    values = as_numbers(data.to_numpy(), "A panel")
    labelled = label_panel(values, time, assets, intervals, ranges, closes)
    bad = np.argwhere(np.isinf(labelled.to_numpy()))
    if len(bad):
        raise InputError(
            f"The return of {assets_in(labelled)[bad[0, 2]]} on "
            f"{format_label(labelled.indexes['time'][bad[0, 0]])} is infinite. Correct it, or "
            "blank it."
        )
    return labelled.assign_attrs(data.attrs)


@dataclass(frozen=True, eq=False)
class Panel(Observations):
    """Its `values` are returns by (day, interval, asset). It never makes a matrix for each day."""

    is_panel = holds_returns = True

    @classmethod
    @override
    def of(cls, Y: xr.DataArray, copy: bool = True) -> Self:
        values = np.array(Y.to_numpy(), order="C", copy=copy or None).view()
        values.flags.writeable = False
        returns = np.where(np.isnan(values).all(axis=1), np.nan, np.nansum(values, axis=1))
        ranges, closes = (np.array(Y[x]) if x in Y.coords else None for x in (RANGE, CLOSE))
        intervals = tuple(Y.indexes["interval"].tolist())
        provenance = replace(Provenance.of(Y), intervals=intervals)
        if (
            provenance.grid and intervals[0] != OVERNIGHT
        ):  # The returns no longer run from close to close.
            closes = None
            provenance = Provenance(
                provenance.calendar, intervals=intervals, differences=provenance.differences
            )
        days = cls(values, Y.indexes["time"], assets_in(Y), returns, ranges=ranges, closes=closes)
        days = days.replace(units=units_of(Y), provenance=provenance)
        first = provenance.first_closes
        if first is None or not provenance.starts_at(days.time[0]):
            return days.with_measured_units()
        return days.with_measured_units(first.reindexed(first.dates, days.assets).closes[0])

    @classmethod
    @override
    def validated(cls, Y: TableLike, definite: bool, copy: bool, ragged: bool) -> Self:
        assert isinstance(Y, xr.DataArray)
        return cls.of(coerce_panel(Y), copy)

    @classmethod
    def of_quotes(cls, quotes: Quotes, like: Observations, provenance: Provenance) -> Self:
        """Make days with the units of others, and with ranges if they have them."""
        return cls(
            quotes.returns,
            quotes.dates.rename("time"),
            quotes.assets,
            quotes.totals,
            ranges=None if like.ranges is None else quotes.ranges,
            closes=quotes.closes if np.isfinite(quotes.closes).any() else None,
            units=like.units,
            provenance=provenance,
        )

    def with_measured_units(self, earlier_closes: np.ndarray | float = np.nan) -> Self:
        """Take the units from the closes. Arithmetic changes the returns, and nothing else."""
        if self.closes is None:
            return self
        closes = self.closes[-_RECENT:]
        provenance = self.provenance
        before = previous(closes, ~np.isnan(closes))
        before[0] = earlier_closes if len(self) <= _RECENT else np.nan
        declared = provenance.scale or PER_UNIT[self.units or "percent"]
        is_priced = ~self.differenced
        moves = np.log(closes[:, is_priced] / before[:, is_priced])
        scale = measured_scale(self.require_returns()[-_RECENT:, is_priced], moves, declared)
        factor = scale / declared
        last, pending = (
            None if table is None else table.scaled(factor, provenance.differences)
            for table in (provenance.last, provenance.pending)
        )
        return self.replace(
            units=units_of_scale(scale).get("units"),
            ranges=None if self.ranges is None else abs(factor) * self.ranges,
            provenance=replace(provenance, scale=scale, last=last, pending=pending),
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
        intervals = list(self.provenance.intervals)
        labels = intervals if len(intervals) == self.values.shape[1] else None
        data = label_panel(self.values, self.time, self.assets, labels, self.ranges, self.closes)
        units = {"units": self.units} if self.units else {}
        return data.assign_attrs(units | self.provenance.attrs)

    @override
    def matrices(self, at: np.ndarray) -> np.ndarray:
        X = self.intervals[..., at]
        return np.asarray(X.mT @ X)

    @override
    def scaled_sum(self, days: np.ndarray, at: np.ndarray, scales: np.ndarray) -> np.ndarray:
        rows = (np.nan_to_num(self.values[days][..., at]) * scales[:, None]).reshape(-1, len(at))
        return np.asarray(rows.T @ rows)

    @property
    @override
    def has_one_interval(self) -> bool:
        return bool(self.values.shape[1] == 1)

    @property
    @override
    def are_daily_returns(self) -> bool:
        return self.has_one_interval

    @override
    def labelled_means(
        self, matrices: Callable[[], np.ndarray], variances: Callable[[], np.ndarray]
    ) -> xr.DataArray:
        coords = {"time": self.time, "asset": self.assets}
        return xr.DataArray(variances(), coords, list(coords), "Sigma")

    @override
    def read_later(self, Y: TableLike, definite: bool, ragged: bool) -> Observations:
        if not is_panel(Y):
            raise InputError(
                "The result has seen a panel. Make the new days one with bayescbf.panel."
            )
        days = Panel.of(coerce_panel(Y))
        if days.has_one_interval != self.has_one_interval:
            raise InputError(
                f"The result has seen {self.values.shape[1]} interval(s) a day, and the new days "
                f"have {days.values.shape[1]}. Make them with the same every=."
            )
        factor = conversion(days.scale, self.scale, "the new days")
        # Absent ranges leave their averages alone.
        ranges = np.full(days.present.shape, np.nan) if days.ranges is None else days.ranges
        return days.replace(
            values=factor * days.values,
            returns=factor * days.require_returns(),
            ranges=None if self.ranges is None else factor * ranges,
            provenance=self.provenance,
        )

    @classmethod
    @override
    def suit(cls, model: ModelRequirements) -> bool:
        return model.takes_panels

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
        both = Observations.join([self, new])
        kept = new.counts() < self.counts()
        old = both[: len(self)]
        later = both[len(self) :]
        arrays = {"values": np.where(kept[:, None], old.values, later.values)}
        for name in ("returns", "ranges") if both.ranges is not None else ("returns",):
            arrays[name] = np.where(kept, getattr(old, name), getattr(later, name))
        return new.replace(**arrays)


def kind_of(data: object) -> type[Observations]:
    """Give the class of observations that some data are, or would make."""
    if isinstance(data, Observations):
        return type(data)
    return Panel if is_panel(data) else Observations
