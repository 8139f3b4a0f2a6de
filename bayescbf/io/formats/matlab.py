"""MATLAB files, of the old kind and the HDF5 kind."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterable, Iterator
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayescbf.io.formats.objects import Array, Objects, stack_matrices
from bayescbf.io.limits import MOST_OBJECTS, Budget, require_depth

if TYPE_CHECKING:
    import h5py

_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18, _MATRIX}
_CELL, _STRUCT, _OBJECT, _TEXT, _SPARSE, _LAST_NUMERIC = 1, 2, 3, 4, 5, 15
_COMPLEX = 0x800


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # A small element shares eight bytes with its tag.
            yield kind & 0xFFFF, data[at + 4 : at + 4 + (kind >> 16)]
            at += 8
            continue
        if at + 8 + size > len(data):
            raise ValueError("an element runs past the end")
        yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_matrix(data: memoryview, order: str, budget: Budget, depth: int) -> None:
    require_depth(depth)
    parts = list(_elements(data, order))
    if not parts:
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    if any(kind not in _ELEMENT_TYPES for kind, _ in parts) or len(parts[0][1]) != 8:
        raise ValueError("an element has an unknown type")
    children = [body for kind, body in parts if kind == _MATRIX]
    kind = flags & 0xFF
    if kind <= _LAST_NUMERIC:
        count = prod(np.frombuffer(parts[1][1], f"{order}i4").tolist())
        budget.require(8 * abs(count))
        needed = {_CELL: 3 + count, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6}.get(kind, 4)
        if len(parts) < needed + bool(flags & _COMPLEX) or (kind >= _TEXT and children):
            raise ValueError("an array is incomplete")
    for child in children:
        _check_matrix(child, order, budget, depth + 1)


def _check(raw: bytes, budget: Budget) -> None:
    """Walk the file's tags first: SciPy trusts them, and a damaged one can crash the process."""
    order = "<" if raw[126:128] == b"IM" else ">"
    for kind, body in _elements(memoryview(raw)[128:], order):
        if kind == _COMPRESSED:
            expanded = zlib.decompressobj().decompress(body, budget.left + 1)
            budget.spend(len(expanded))
            kind, body = next(_elements(memoryview(expanded), order))
        if kind != _MATRIX:
            raise ValueError("a variable is not an array")
        _check_matrix(body, order, budget, 0)


def _gather(name: str, value: object) -> Objects:
    """Flatten structs (dicts) and cells (lists) into named arrays."""
    if isinstance(value, Array):
        return {name: value}
    if isinstance(value, dict):
        return _gather_all((f"{name}.{key}".lstrip("."), item) for key, item in value.items())
    if not isinstance(value, list) or len(value) > MOST_OBJECTS:
        return {}
    stacked = stack_matrices(value)
    if stacked:
        return {name: stacked}
    if all(isinstance(item, Array) and item.values.dtype.kind == "U" for item in value):
        return {name: Array.plain(["".join(item.values.ravel()) for item in value])}
    return _gather_all((f"{name}{{{i}}}", item) for i, item in enumerate(value[:100], 1))


def _gather_all(members: Iterable[tuple[str, object]]) -> Objects:
    return {key: array for member in members for key, array in _gather(*member).items()}


def _from_scipy(value: object) -> object:
    if type(value) is not np.ndarray:  # Sparse matrices, and classes such as table and datetime.
        return None
    if value.dtype.names and value.size == 1:
        return {field: _from_scipy(value[field].item()) for field in value.dtype.names}
    if value.dtype.names:
        return {field: _from_scipy(value[field]) for field in value.dtype.names}
    if value.dtype == object:
        return [_from_scipy(item) for item in value.ravel(order="F")]
    return Array.plain(value)


def load_mat(raw: bytes, budget: Budget) -> Objects:
    """Read a file of version 4 to 7."""
    if raw.startswith(b"MATLAB"):
        _check(raw, budget)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        variables = scipy.io.loadmat(io.BytesIO(raw), spmatrix=False)
    return _gather("", {k: _from_scipy(v) for k, v in variables.items() if not k.startswith("__")})


def load_hdf5_mat(file: "h5py.File", budget: Budget) -> Objects:
    """Read a file of version 7.3, whose arrays are stored with their axes reversed."""
    import h5py

    def convert(node: "h5py.Group | h5py.Dataset", depth: int) -> object:
        require_depth(depth)
        budget.spend(1000)
        if isinstance(node, h5py.Group):
            return {key: convert(node[key], depth + 1) for key in node if not key.startswith("#")}
        if node.attrs.get("MATLAB_empty") or node.attrs.get("MATLAB_object_decode"):
            return None
        budget.spend(8 * node.size)
        values = np.asarray(node[()]).T
        if values.dtype == object:
            return [convert(file[item], depth + 1) for item in values.ravel(order="F")]
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return Array.plain(["".join(map(chr, row)) for row in np.atleast_2d(values)])
        return Array.plain(values)

    return _gather("", convert(file, 0))
