"""Validated days as plain arrays: the form in which the data go down to a family."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in, filled_in, format_label, label, symmetric
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError

_BESIDE = ("returns", "exog", "filled")


class Regressor(NamedTuple):
    """A regressor's name, and whether it differs between assets."""

    name: str
    by_asset: bool


@dataclass(frozen=True, eq=False)
class Days:
    """Successive matrices and their labels. A slice is a view, and shares what is `derived`.

    Attributes
    ----------
    returns, exog
        By (day, asset), and by (day, regressor, asset), where a user gave them.
    filled
        Marks the days that drive a recursion but are not evidence.
    """

    Y: np.ndarray
    time: pd.Index
    assets: list[Any]
    returns: np.ndarray | None = None
    exog: np.ndarray | None = None
    regressors: tuple[Regressor, ...] = ()
    filled: np.ndarray | None = None
    _whole: "Days | None" = None  # The days that these were cut from, and where.
    _offset: int = 0
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, Y: xr.DataArray, copy: bool = True) -> Self:
        """Take a validated array. Without a copy, the days must not outlive the call."""
        values = symmetric(Y.to_numpy()) if copy else Y.to_numpy().view()
        values.flags.writeable = False
        return cls(values, Y.indexes["time"], assets_in(Y), filled=filled_in(Y))

    @classmethod
    def join(cls, parts: Sequence["Days"]) -> "Days":
        """Put runs of days end to end. Labels of different kinds all become text."""
        if len(parts := [part for part in parts if len(part)] or parts[:1]) == 1:
            return parts[0]
        times = [part.time for part in parts]
        if len({time.dtype.kind for time in times}) > 1:
            times = [pd.Index(map(format_label, time), dtype=object) for time in times]
        values = np.concatenate([part.Y for part in parts])
        values.flags.writeable = False
        beside: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in _BESIDE[:2]
            if all(getattr(part, name) is not None for part in parts)
        }
        if any(part.filled is not None for part in parts):
            beside["filled"] = ~np.concatenate([part.observed for part in parts])
        return parts[0].but(Y=values, time=times[0].append(times[1:]).rename("time"), **beside)

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, span: slice) -> Self:
        start, stop, _ = span.indices(len(self))
        if stop - start == len(self):
            return self
        whole, offset = self if self._whole is None else self._whole, self._offset + start
        arrays = {k: getattr(self, k) for k in ("Y", "time", *_BESIDE)}
        cut = {name: array[span] for name, array in arrays.items() if array is not None}
        return replace(self, **cut, _whole=whole, _offset=offset, _kept={})

    def take(self, positions: np.ndarray) -> Self:
        """Copy the days at these positions."""
        arrays = {name: getattr(self, name) for name in ("Y", "time", *_BESIDE)}
        return self.but(**{k: array[positions] for k, array in arrays.items() if array is not None})

    def but(self, **changes: Any) -> Self:
        """Change some fields, and forget what was derived."""
        return replace(self, **changes, _whole=None, _offset=0, _kept={})

    def equals(self, other: "Days") -> bool:
        """Tell whether other days hold the same numbers."""
        names = "Y", "returns", "exog", "observed"
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def revised(self, Y: np.ndarray) -> Self:
        """Put other matrices in the place of these. What lies beside them needs as many."""
        if len(Y) == len(self):
            return self.but(Y=Y)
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
        return label(self.Y, self.time, self.assets, self.filled)

    def derived(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a function of single matrices, once to each day however many windows hold it."""
        whole = self if self._whole is None else self._whole
        shape = (len(whole), *function(self.Y[:0]).shape[1:])
        values, done = whole.keep(function, lambda: (np.empty(shape), np.zeros(len(whole), bool)))
        span = slice(self._offset, self._offset + len(self))
        missing = self._offset + np.flatnonzero(~done[span])
        for part in batches(len(missing), 4 * self.n**2):
            values[missing[part]] = function(whole.Y[missing[part]])
            done[missing[part]] = True
        return values[span]

    def keep[T](self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something of exactly these days once, such as what all draws share."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]
