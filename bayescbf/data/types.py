"""What users may give, for annotations."""

import datetime
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Protocol

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

type Label = Hashable  # Of an asset, an interval or a day.
type Labels = Collection[Label] | np.ndarray | pd.Index | pd.Series
type TableLike = ArrayLike | pd.DataFrame | pd.Series | xr.DataArray | str | PathLike[str]
type RegressorsLike = TableLike | Mapping[str, TableLike]
type ByName = Mapping[str, object] | xr.Dataset  # Such as parameters.


class NamedPositions(Protocol):
    """A `Portfolio`, which lies further along the imports."""

    name: str
    base: str | None


type WeightsLike = TableLike | Mapping[str, float] | Mapping[int, float] | NamedPositions
type MatricesLike = TableLike | xr.Dataset | Sequence[TableLike] | Mapping[Label, TableLike]


class ArrowTable(Protocol):
    """A table of Arrow, Polars or the like."""

    def __arrow_c_stream__(self) -> object: ...


class LazyTable(Protocol):
    """A query that gives such a table."""

    def collect(self) -> ArrowTable:
        """Run it."""


# Prices, and the options on how they are read.
type Sources = TableLike | ArrowTable | LazyTable | Iterable[Sources] | Mapping[str, Sources]
type Step = str | datetime.timedelta | np.timedelta64
type TimeOfDay = str | datetime.time
type Hours = str | Sequence[TimeOfDay]
type Splits = str | PathLike[str] | pd.DataFrame | Mapping[str, Mapping[Label, float] | pd.Series]
type ColumnChoice = str | int | Sequence[str | int]  # Headers, or places from 1.
type Differences = bool | str | int | Iterable[Label] | None
type CalendarLike = str | int | PathLike[str] | Labels | None
type ReadOptions = Mapping[str, Any]  # By the keywords of `panel` and `realized_covariance`.
