"""What users may give, for annotations."""

from collections.abc import Hashable, Mapping
from os import PathLike
from typing import Protocol

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

type Label = Hashable  # Of an asset, an interval or a day.
type TableLike = ArrayLike | pd.DataFrame | pd.Series | xr.DataArray | str | PathLike[str]
type RegressorsLike = TableLike | Mapping[str, TableLike]


class NamedPositions(Protocol):
    """A `Portfolio`, which lies further along the imports."""

    name: str
    base: str | None


type WeightsLike = TableLike | Mapping[str, float] | Mapping[int, float] | NamedPositions
