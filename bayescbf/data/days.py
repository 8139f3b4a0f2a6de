"""Validated days as plain arrays: the form in which the data go down to a family."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in, format_label, label, symmetric
from bayescbf.support.batch import batches


@dataclass(frozen=True, eq=False)
class Days:
    """Successive matrices and their labels. A slice is a view, and shares what is `derived`."""

    Y: np.ndarray
    time: pd.Index
    assets: list[Any]
    _whole: "Days | None" = None  # The days that these were cut from, and where.
    _offset: int = 0
    _kept: dict[Hashable, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, Y: xr.DataArray, copy: bool = True) -> Self:
        """Take a validated array. Without a copy, the days must not outlive the call."""
        values = symmetric(Y.to_numpy()) if copy else Y.to_numpy().view()
        values.flags.writeable = False
        return cls(values, Y.indexes["time"], assets_in(Y))

    @classmethod
    def join(cls, parts: Sequence["Days"]) -> "Days":
        """Put runs of days end to end. Labels of different kinds all become text."""
        if len(parts) == 1:
            return parts[0]
        times = [part.time for part in parts]
        if len({time.dtype.kind for time in times}) > 1:
            times = [pd.Index(map(format_label, time), dtype=object) for time in times]
        values = np.concatenate([part.Y for part in parts])
        values.flags.writeable = False
        return cls(values, times[0].append(times[1:]).rename("time"), parts[0].assets)

    def __len__(self) -> int:
        return len(self.Y)

    def __getitem__(self, span: slice) -> Self:
        start, stop, _ = span.indices(len(self))
        if stop - start == len(self):
            return self
        whole, offset = self if self._whole is None else self._whole, self._offset + start
        return type(self)(self.Y[span], self.time[span], self.assets, whole, offset)

    def holding(self, Y: np.ndarray, assets: list[Any] | None = None) -> Self:
        """Give the same days with other matrices."""
        return type(self)(Y, self.time, self.assets if assets is None else assets)

    def at(self, time: pd.Index) -> Self:
        """Give the same days with other labels."""
        return replace(self, time=time)

    @property
    def n(self) -> int:
        """The number of assets."""
        return len(self.assets)

    @cached_property
    def labelled(self) -> xr.DataArray:
        """The matrices with their labels."""
        return label(self.Y, self.time, self.assets)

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
