"""Validated days as plain arrays: the form in which the data go down to a family."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import (
    are_named,
    assets_in,
    filled_in,
    format_label,
    label,
    symmetric,
)
from bayescbf.data.calendar import UNDATED, day_numbers, weekdays_of
from bayescbf.data.periods import SATURDAY, days_per_year
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import Label, TableLike
from bayescbf.data.units import PER_UNIT, checked_units, measured_scale, units_of_scale
from bayescbf.data.validation import as_stack, validate, validate_new_days, validate_ragged
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches

_EQUAL = 1e-7  # In units of correlation: what writing a file and reading it back may change.
_PARTS = "parts"
BY_ASSET = ("returns", "ranges", "closes")
_BY_DAY = ("values", "time", "exog", "filled", *BY_ASSET)


def _padded(values: np.ndarray, size: int, axis: int) -> np.ndarray:
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, size - values.shape[axis]
    return np.pad(values, widths, constant_values=np.nan) if widths[axis][1] else values


def _roots(Y: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(np.nan_to_num(Y))
    return np.asarray((vectors * np.sqrt(values.clip(0))[:, None]).mT)


def is_panel(data: object) -> TypeGuard[xr.DataArray]:
    """Tell a panel from matrices."""
    return isinstance(data, xr.DataArray) and "interval" in data.dims


class Requirements(Protocol):
    """What a model asks of matrices. `Family` explains each."""

    needs_definite: bool
    takes_absence: bool


class ModelRequirements(Requirements, Protocol):
    """Those, and what else a model takes."""

    takes_exog: bool
    takes_panels: bool

    @property
    def name(self) -> str:
        """The name in messages."""


class Regressor(NamedTuple):
    """A regressor's name, and whether it differs between assets."""

    name: str
    by_asset: bool


@dataclass(frozen=True, eq=False)
class Observations:
    """Successive matrices and their labels. A slice is a view, and shares what is `derived`.

    Attributes
    ----------
    values
        What is stored of each day: here its matrix, in which an absent asset's row is NaN.
    returns, exog
        By (day, asset), and by (day, regressor, asset), where a user gave them.
    filled
        Marks the days that drive a recursion but are not evidence.
    ranges
        The log of each high over its low, by (day, asset), in the returns' units.
    closes
        Each asset's last price of the day, for a panel that was made from prices.
    units
        Those of the returns, where they are known.
    """

    is_panel: ClassVar[bool] = False
    holds_returns: ClassVar[bool] = False  # If the values are returns, none come beside them.

    values: np.ndarray
    time: pd.Index
    assets: list[Label]
    returns: np.ndarray | None = None
    exog: np.ndarray | None = None
    regressors: tuple[Regressor, ...] = ()
    filled: np.ndarray | None = None
    ranges: np.ndarray | None = None
    closes: np.ndarray | None = None
    units: str | None = None
    provenance: Provenance = field(default_factory=Provenance)
    _whole: "Observations | None" = None  # The days that these were cut from, and where.
    _offset: int = 0
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, Y: xr.DataArray, copy: bool = True) -> Self:
        """Take a validated array. Without a copy, the days must not outlive the call."""
        values = symmetric(Y.to_numpy()) if copy else Y.to_numpy().view()
        values.flags.writeable = False
        return cls(values, Y.indexes["time"], assets_in(Y), filled=filled_in(Y))

    @classmethod
    def validated(cls, Y: TableLike, definite: bool, copy: bool, ragged: bool) -> "Observations":
        """Take a user's array, or refuse it. If `ragged`, matrices may lack assets."""
        days = cls.of(validate_ragged(Y) if ragged else validate(Y, definite), copy)
        return with_measured_units(days.replace(provenance=Provenance.of(Y)))

    @classmethod
    def join(cls, parts: Sequence["Observations"]) -> "Observations":
        """Put runs of days end to end. Labels of different kinds all become text."""
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        widest = max(parts, key=lambda part: part.n).assets
        parts = [part.with_assets(widest) for part in parts]
        times = [part.time for part in parts]
        if len({time.dtype.kind for time in times}) > 1:
            times = [pd.Index(map(format_label, time), dtype=object) for time in times]
        rows = max(part.values.shape[1] for part in parts)  # Days may differ in their intervals.
        values = np.concatenate([_padded(part.values, rows, 1) for part in parts])
        values.flags.writeable = False
        beside: dict[str, np.ndarray] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("returns", "exog", "ranges")
            if all(getattr(part, name) is not None for part in parts)
        }
        if any(part.closes is not None for part in parts):
            unknown = np.full(len(widest), np.nan)
            each = [np.tile(unknown, (len(x), 1)) if x.closes is None else x.closes for x in parts]
            beside["closes"] = np.concatenate(each)
        if any(part.filled is not None for part in parts):
            beside["filled"] = ~np.concatenate([part.observed for part in parts])
        time = times[0].append(times[1:]).rename("time")
        return parts[0].replace(values=values, time=time, provenance=parts[-1].provenance, **beside)

    @classmethod
    def concat(cls, parts: Sequence["Observations"]) -> "Observations":
        """Join runs of days that outlive the result, and so can keep what is `derived`."""
        whole = cls.join(parts)
        if whole not in parts and all(x.n == whole.n for x in parts):
            whole.keep(_PARTS, lambda: tuple(parts))
        return whole

    @property
    def differenced(self) -> np.ndarray:
        """Marks the assets whose returns are plain changes, in their own units."""
        return are_named(self.assets, self.provenance.differences)

    def checked_units(self, given: str | None, volatilities: np.ndarray) -> str:
        """Settle the returns' units, against the daily volatilities of any assets with prices."""
        if not len(volatilities):
            return "decimal"
        is_measured = self.provenance.scale is not None and self.closes is not None
        yearly = np.sqrt(days_per_year(self.time)) * volatilities
        return checked_units(given, self.units, is_measured, yearly)

    @property
    def standing_closes(self) -> np.ndarray:
        """The last close up to each day, by (day, asset); NaN where none is known."""

        def find() -> np.ndarray:
            closes = np.full((len(self), self.n), np.nan) if self.closes is None else self.closes
            closes = pd.DataFrame(closes).ffill().to_numpy(copy=True)
            last = self.provenance.last
            if self.closes is None and last is not None and self.provenance.ends_at(self.time[-1]):
                closes[-1] = last.reindexed(last.dates, self.assets).closes[-1]
            return np.asarray(closes)

        return self.keep("standing closes", find)

    @property
    def parts(self) -> tuple["Observations", ...]:
        """The runs of days from which `concat` made these, if it did."""
        return self.keep(_PARTS, tuple[Observations, ...])

    def __len__(self) -> int:
        return len(self.values)

    def _arrays(self, names: Sequence[str]) -> dict[str, np.ndarray | pd.Index]:
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def _rows(self, index: slice | np.ndarray) -> dict[str, Any]:
        return {name: array[index] for name, array in self._arrays(_BY_DAY).items()}

    def __getitem__(self, span: slice) -> Self:
        start, stop, _ = span.indices(len(self))
        if stop - start == len(self):
            return self
        whole = self if self._whole is None else self._whole
        offset = self._offset + start
        return replace(self, **self._rows(span), _whole=whole, _offset=offset, _kept={})

    def take(self, positions: np.ndarray) -> Self:
        """Copy the days at these positions."""
        return self.replace(**self._rows(positions))

    def with_assets(self, assets: list[Label]) -> Self:
        """Add absent assets after these, to make up the given ones."""
        n = len(assets)
        if n == self.n:
            return self
        beside = {name: _padded(array, n, -1) for name, array in self._arrays(BY_ASSET).items()}
        values = _padded(self.values, n, -1)
        return self.replace(
            values=values if self.is_panel else _padded(values, n, 1), assets=assets, **beside
        )

    def with_order(self, assets: list[Label], at: np.ndarray) -> Self:
        """Take these assets from the positions `at`. Under -1, one is absent on every day."""
        wider = self.with_assets([*self.assets, None])
        beside = {name: array[:, at] for name, array in wider._arrays(BY_ASSET).items()}  # noqa: SLF001
        values = wider.values[..., at] if self.is_panel else wider.values[:, at[:, None], at]
        return self.replace(values=np.ascontiguousarray(values), assets=assets, **beside)

    def with_first_assets(self, n: int) -> Self:
        """Undo `with_assets`."""
        if n == self.n:
            return self
        beside = {name: array[:, :n] for name, array in self._arrays(BY_ASSET).items()}
        values = self.values[:, : None if self.is_panel else n, :n]
        return self.replace(values=values, assets=self.assets[:n], **beside)

    def replace(self, **changes: Any) -> Self:
        """Change some fields, and forget what was derived."""
        return replace(self, **changes, _whole=None, _offset=0, _kept={})

    def equals(self, other: "Observations") -> bool:
        """Tell whether other days hold the same numbers."""
        names = "values", "returns", "ranges", "exog", "observed"
        pairs = [(getattr(self, name), getattr(other, name)) for name in names]
        return all(
            x is y or np.array_equal(x, y, x is not None and y is not None) for x, y in pairs
        )

    def differs(self, new: Self) -> np.ndarray:
        """Mark the days that differ in as many `new` ones, or in a single one."""
        spread = np.sqrt(np.abs(self.variances))
        apart = np.abs(self.Y - new.Y) > _EQUAL * spread[:, None] * spread[..., None]
        return np.asarray((apart | (np.isnan(self.Y) & ~np.isnan(new.Y))).any(axis=(1, 2)))

    def revised_by(self, new: Self) -> Self:
        """Give as many `new` days, with whatever they do not replace of these."""
        return new

    @property
    def scale(self) -> float | None:
        """The factor on the log returns, where it is known."""
        return PER_UNIT.get(self.units or "", self.provenance.scale)

    @property
    def spans_gaps(self) -> bool:
        """Whether the first day after an absence holds the whole move across it.

        Returns do, but matrices of the trading hours alone do not.
        """
        return self.returns is not None and self.provenance.options.get("overnight", True)

    def rescaled(self, factors: np.ndarray) -> Self:
        """Multiply the returns by factors, by (day, asset)."""
        rows = 1 if self.is_panel else factors[..., None]
        values = self.values * rows * factors[:, None]
        return self.replace(values=values, returns=self.require_returns() * factors)

    @property
    def Y(self) -> np.ndarray:
        """The matrices."""
        return self.values

    def matrices(self, at: np.ndarray) -> np.ndarray:
        """Give each day's matrix of the assets at these positions."""
        return np.asarray(self.values[:, at[:, None], at])

    def scaled_sum(self, days: np.ndarray, at: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Sum those of some days, with each row and column times its scale by (day, asset)."""
        values = np.nan_to_num(self.values[days][..., at]) * scales[:, None]
        return np.asarray(np.einsum("dij,di->ij", values[:, at], scales))

    @property
    def has_one_interval(self) -> bool:
        """Whether each day's matrix is the product of one vector of returns."""
        Y = np.nan_to_num(self.Y)
        squared_traces = Y.trace(axis1=1, axis2=2) ** 2
        return self.n > 1 and np.allclose(np.square(Y).sum(axis=(1, 2)), squared_traces, 1e-6, 0)

    @property
    def are_daily_returns(self) -> bool:
        """Whether the values are the returns from close to close, and nothing else."""
        return False

    def labelled_means(
        self, matrices: Callable[[], np.ndarray], variances: Callable[[], np.ndarray]
    ) -> xr.DataArray:
        """Label the days' conditional means: whole, or their diagonals if they would not fit."""
        return self.labelled.copy(deep=False, data=matrices().copy()).rename("Sigma")

    def without_other_returns(self, returns: TableLike | None) -> Self:
        """Refuse returns beside days that hold their own."""
        if self.holds_returns and returns is not None:
            raise InputError("A panel holds its own returns. Leave out returns=.")
        return self

    def read_later(self, Y: TableLike, definite: bool, ragged: bool) -> "Observations":
        """Validate later days, which must be of the same kind. If `ragged`, assets may differ."""
        if is_panel(Y):
            raise InputError(
                "The result has seen matrices, and the new days are a panel. Fit it again."
            )
        if ragged:
            return Observations.of(validate_ragged(as_stack(Y))).replace(
                provenance=Provenance.of(Y)
            )
        days = Observations.of(validate_new_days(Y, self.assets, definite))
        return days.replace(provenance=Provenance.of(Y))

    @classmethod
    def suit(cls, model: ModelRequirements) -> bool:
        """Tell whether a model takes days of this class."""
        return True

    @property
    def variances(self) -> np.ndarray:
        """By (day, asset); NaN where one is absent."""
        return self.Y.diagonal(axis1=1, axis2=2)

    @cached_property
    def present(self) -> np.ndarray:
        """Mark, by (day, asset), those that have a variance."""
        return ~np.isnan(self.variances)

    @property
    def dates(self) -> np.ndarray:
        """The days since 1970; `UNDATED` where the labels are no dates."""
        return (
            day_numbers(self.time) if self.time.dtype.kind == "M" else np.full(len(self), UNDATED)
        )

    @property
    def weekend(self) -> np.ndarray:
        """Marks the Saturdays and Sundays."""
        return weekdays_of(self.dates) >= SATURDAY

    @property
    def is_ragged(self) -> bool:
        """Whether the assets may differ from day to day."""
        return self.is_panel or not self.present.all()

    @property
    def intervals(self) -> np.ndarray:
        """An X by (day, interval, asset) with X′X the day's matrix; zero for an absent asset."""
        return self.derived(_roots)

    def revised(self, Y: np.ndarray) -> Self:
        """Put other matrices in the place of these. What lies beside them needs as many."""
        if len(Y) == len(self):
            return self.replace(values=Y)
        return type(self)(Y, pd.RangeIndex(len(Y)), self.assets)

    @cached_property
    def observed(self) -> np.ndarray:
        """Mark the days that were observed in full."""
        return np.ones(len(self), dtype=bool) if self.filled is None else ~self.filled

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Average something over the observed days."""
        return np.asarray((values if self.observed.all() else values[self.observed]).mean(axis=0))

    def require_returns(self) -> np.ndarray:
        """Give the returns, to a model that cannot do without them."""
        if self.returns is None:
            raise InputError("This model is driven by daily returns. Pass them as returns=.")
        return self.returns

    def require_exog(self) -> np.ndarray:
        """Give the regressors, to a model that has them."""
        if self.exog is None:
            raise InputError("This model has regressors. Pass their values as exog=.")
        return self.exog

    @property
    def n(self) -> int:
        """The number of assets."""
        return len(self.assets)

    @cached_property
    def labelled(self) -> xr.DataArray:
        """The matrices with their labels."""
        return label(self.Y, self.time, self.assets, self.filled).assign_attrs(
            self.provenance.attrs
        )

    def derived(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a function of single matrices, once to each day however many windows hold it."""
        whole = self if self._whole is None else self._whole
        parts = self.parts
        if parts:  # Each has found its own.
            return self.keep(
                (function, _PARTS), lambda: np.concatenate([x.derived(function) for x in parts])
            )
        shape = (len(whole), *function(self.Y[:0]).shape[1:])
        values, done = whole.keep(function, lambda: (np.empty(shape), np.zeros(len(whole), bool)))
        span = slice(self._offset, self._offset + len(self))
        missing = self._offset + np.flatnonzero(~done[span])
        for part in batches(len(missing), 4 * self.n**2):
            values[missing[part]] = function(whole.Y[missing[part]])
            done[missing[part]] = True
        return values[span]

    def keep_for[T](self, key: Hashable, state: object, compute: Callable[[], T]) -> T:
        """Do `keep` for something that also depends on a filter's state, which has no hash."""
        known: list[tuple[object, T]] = self.keep(key, list)
        for earlier, value in known:
            if earlier is state:
                return value
        known.append((state, compute()))
        return known[-1][1]

    def keep[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something of exactly these days once, such as what all draws share."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]


def with_measured_units(days: Observations) -> Observations:
    """Take the scale of the matrices, and the returns' units, from what the prices gave."""
    provenance = days.provenance
    if provenance.scale is None or provenance.last is None:
        return days
    if provenance.starts_at(days.time[0]):
        variances = dict(zip(days.assets, days.variances[0].tolist(), strict=True))
        ratios = (pd.Series(variances) / pd.Series(provenance.first_variances)).dropna()
        if len(ratios) and ratios.iloc[0] > 0 and np.allclose(ratios, ratios.iloc[0], 1e-6, 0):
            scale = provenance.scale * float(ratios.iloc[0]) ** 0.5
            days = days.replace(
                provenance=replace(provenance, scale=scale, first_variances=variances)
            )
    if days.returns is None or days.units is None or days.time.dtype.kind != "M":
        return days
    moves = provenance.last.reindexed(pd.DatetimeIndex(days.time), days.assets).totals
    scale = measured_scale(days.returns, moves, PER_UNIT[days.units])
    return days.replace(units=units_of_scale(scale).get("units"))
