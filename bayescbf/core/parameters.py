"""Parameters as one vector with labels, and a family's part of the PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.data.array import arrangement, as_numbers
from bayescbf.data.types import ByName, Labels
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor
from bayescbf.support.numerics import Batched

type Axes = dict[str, dict[str, Any]]  # Each variable's dimensions, and their labels.
type Arrays = dict[str, np.ndarray]
type Tensors = Mapping[str, Tensor]
type Declare = Callable[..., Tensor]  # Takes a name, a region and its context; gives the variable.


@dataclass(frozen=True)
class Flat(Batched):
    """All the parameters, along the last axis."""

    vector: np.ndarray


def shape_of(dims: Mapping[str, Labels]) -> tuple[int, ...]:
    """Give a variable's shape."""
    return tuple(map(len, dims.values()))


def split(axes: Axes, vector: np.ndarray) -> Arrays:
    """Cut vectors into the variables."""
    shapes = [shape_of(dims) for dims in axes.values()]
    parts = np.split(vector, np.cumsum([prod(shape) for shape in shapes])[:-1], axis=-1)
    return {k: x.reshape((*x.shape[:-1], *s)) for k, x, s in zip(axes, parts, shapes, strict=True)}


def joined(axes: Axes, values: ByName) -> np.ndarray:
    """Undo `split`; raise ValueError if the shapes do not fit."""
    parts = []
    for name, dims in axes.items():
        array = np.asarray(values[name], dtype=float)
        leading = array.ndim - len(dims)
        if array.shape[leading:] != shape_of(dims):
            raise ValueError("the parameters do not match the model")
        parts.append(array.reshape((*array.shape[:leading], prod(shape_of(dims)))))
    return np.concatenate(parts, axis=-1)


def entry_names(axes: Axes) -> list[str]:
    """Name each entry of the vector, as in ``phi[variance, 5]``."""
    return [
        f"{name}[{', '.join(map(str, entry))}]" if entry else name
        for name, dims in axes.items()
        for entry in product(*dims.values())
    ]


def labelled(axes: Axes, values: Arrays, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Label the variables."""
    coords = {dim: labels for dims in axes.values() for dim, labels in dims.items()}
    return xr.Dataset({k: ((*leading, *dims), values[k]) for k, dims in axes.items()}, coords)


def read_value(name: str, given: object, dims: Mapping[str, Labels]) -> np.ndarray:
    """Check a value that a user gave. Labels are matched, and one number stands for all entries."""
    if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
        given = given.transpose(*dims)
        for dim, labels in given.indexes.items():
            at = arrangement(list(labels), list(dims[dim]), name)
            if at is None:
                raise InputError(f"{name} has the {dim} {list(labels)}, not {list(dims[dim])}.")
            given = given.isel({dim: at})
    value = as_numbers(given, name)
    shape = shape_of(dims)
    if value.shape != shape and value.size != 1:
        raise InputError(f"{name} has shape {value.shape}, but this model needs {shape}.")
    if not np.isfinite(value).all():
        raise InputError(f"{name} must be finite, not {value}.")
    return np.broadcast_to(value if value.shape == shape else value.item(), shape).copy()


class Graph(ABC):
    """It is hashable, and writes no size or number of the data into the graph.

    So one compiled graph serves every data set.

    Attributes
    ----------
    compiles
        Whether Numba can compile the whole of a frozen model.
    is_series
        False for a composite likelihood: a potential of prepared data, which draws nothing.
    """

    compiles = is_series = True

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Equal for graphs whose log densities differ in their data alone."""

    @abstractmethod
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
        """Declare the variables, and give the parameters."""

    def reads(self) -> Sequence[str]:
        """Name the constants that the methods below need."""
        return ()

    def prepare(self, Y: np.ndarray, data: Arrays) -> Arrays:
        """Find what the likelihood needs of a series, and no parameter changes."""
        return {}

    @abstractmethod
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        """Build each day's log density. The data include what was prepared."""

    def total(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        """Build their sum."""
        return self.logp(Y, parameters, data).sum()

    def draw(
        self, days: int, rng: np.random.Generator, parameters: Sequence[np.ndarray], data: Arrays
    ) -> np.ndarray:
        """Simulate a series."""
        raise NotImplementedError
