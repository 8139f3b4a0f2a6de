"""Parameters as one vector, and the labels by which users read and write them."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.data.array import as_numbers
from bayescbf.data.labels import arrangement
from bayescbf.families.contract.graph import Arrays
from bayescbf.support.batch import Batched
from bayescbf.support.errors import InputError

type Axes = dict[str, dict[str, Any]]  # Each variable's dimensions, and their labels.


@dataclass(frozen=True)
class Flat(Batched):
    """All the parameters, along the last axis."""

    vector: np.ndarray


def shape_of(dims: Mapping[str, Any]) -> tuple[int, ...]:
    """Give a variable's shape."""
    return tuple(map(len, dims.values()))


def split(axes: Axes, vector: np.ndarray) -> Arrays:
    """Cut vectors into the variables."""
    shapes = [shape_of(dims) for dims in axes.values()]
    parts = np.split(vector, np.cumsum([prod(shape) for shape in shapes])[:-1], axis=-1)
    return {k: x.reshape((*x.shape[:-1], *s)) for k, x, s in zip(axes, parts, shapes, strict=True)}


def joined(axes: Axes, values: Mapping[Any, Any]) -> np.ndarray:
    """Undo `split`; raise ValueError if the shapes do not fit."""
    parts = []
    for name, dims in axes.items():
        own = np.asarray(values[name], dtype=float)
        if own.shape[(leading := own.ndim - len(dims)) :] != shape_of(dims):
            raise ValueError("the parameters do not match the model")
        parts.append(own.reshape((*own.shape[:leading], prod(shape_of(dims)))))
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


def read_value(name: str, given: Any, dims: Mapping[str, Any]) -> np.ndarray:
    """Check a value that a user gave. Labels are matched, and one number stands for all entries."""
    if isinstance(given, xr.DataArray) and set(given.dims) == set(dims):
        given = given.transpose(*dims)
        for dim, own in given.indexes.items():
            if (at := arrangement(list(own), list(dims[dim]), name)) is None:
                raise InputError(f"{name} has the {dim} {list(own)}, not {list(dims[dim])}.")
            given = given.isel({dim: at})
    value, shape = as_numbers(given, name), shape_of(dims)
    if value.shape != shape and value.size != 1:
        raise InputError(f"{name} has shape {value.shape}, but this model needs {shape}.")
    if not np.isfinite(value).all():
        raise InputError(f"{name} must be finite, not {value}.")
    return np.broadcast_to(value if value.shape == shape else value.item(), shape).copy()
