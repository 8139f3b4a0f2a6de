"""What the loaders share."""

from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import ArrayLike

from bayescbf.data.types import Labels
from bayescbf.io.sheet import Sheet, Text
from bayescbf.support.errors import InputError

type Stored = Array | pd.DataFrame | Sheet | Text  # What a file may hold.
type Objects = dict[str, Stored]


class Array(NamedTuple):
    """Values, with the labels of each axis or None."""

    values: np.ndarray
    axes: list[Labels | None]

    @classmethod
    def plain(cls, values: ArrayLike) -> "Array":
        """Wrap values that have no labels."""
        return cls(np.asarray(values), [None] * np.ndim(values))


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that belongs to an extra, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"This needs the package {module}. Install it with `pip install {module}`, or with "
            f'`pip install ".[{extra}]"` in a clone of bayescbf.'
        ) from None


def from_arrow(source: object) -> Any:
    """Turn a table of Arrow, Polars or the like into a frame, and leave all else as it is."""
    source = (
        source.collect()
        if hasattr(source, "collect_schema") and hasattr(source, "collect")
        else source
    )
    if isinstance(source, pd.DataFrame | pd.Series) or not hasattr(source, "__arrow_c_stream__"):
        return source
    return pa.table(source).to_pandas()


def stack_matrices(items: Sequence[object], names: Labels | None = None) -> Array | None:
    """Turn a list of square matrices of one size into a three-way array with time first."""
    arrays = [item for item in items if isinstance(item, Array) and item.values.dtype.kind in "iuf"]
    arrays = [  # A series of one day, as n x n x 1, is a matrix.
        Array(x.values[..., 0], x.axes[:2]) if x.values.shape[2:] == (1,) else x for x in arrays
    ]
    shapes = {array.values.shape for array in arrays}
    if not items or len(arrays) < len(items) or len(shapes) > 1:
        return None
    shape = shapes.pop()
    if len(shape) != 2 or shape[0] != shape[1]:
        return None
    labels = [[None if axis is None else list(axis) for axis in array.axes] for array in arrays]
    odd = next((i for i, other in enumerate(labels) if other != labels[0]), None)
    if odd is not None:
        raise InputError(
            f"Matrix {odd + 1} of the list names other assets than the first, or has them in "
            "another order. Give every matrix the same rows and columns."
        )
    return Array(np.array([array.values for array in arrays]), [names, *arrays[0].axes])
