"""A whitened log density as a C function, which a sampler's threads call without the GIL.

For a small model, handing the GIL from chain to chain takes as long as the gradient. The function
plays a tape, calls a likelihood at its address, and plays another tape. It finds them all in a
table of addresses, so it is compiled once for all likelihoods whose arguments have the same types.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, literal_unroll, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from bayescbf.backend.compilation.interpreter import play
from bayescbf.backend.compilation.linking import emit_call, locate
from bayescbf.backend.kernels.jit import c_function, helper

_NUMBERS = types.CPointer(types.float64)
_OWN_ROWS = 10  # Of the table, before the likelihood's arguments.
_FROM_PYTHON = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *4 * [ctypes.c_void_p])
_DIVERGED, _FAILED = 1, -1


class Callback(NamedTuple):
    """A graph that is one likelihood between two tapes.

    Attributes
    ----------
    start, before, after, pool
        The buffer, the two runs of instructions, and their places.
    output
        The places of the log density and its gradient.
    targets
        Where the likelihood's value and its gradients go; negative if nowhere.
    places, data
        The likelihood's arguments: first those in the buffer, one for each gradient.
    """

    likelihood: Any
    start: np.ndarray
    before: np.ndarray
    after: np.ndarray
    pool: np.ndarray
    output: np.ndarray
    targets: np.ndarray
    places: Sequence[np.ndarray]
    data: Sequence[np.ndarray]

    @property
    def signature(self) -> str:
        """The types of the likelihood's arguments, as text that Numba can use as a cache key."""
        sides = (
            [f"float64:{x.ndim}" for x in self.places],
            [f"{x.dtype}:{x.ndim}" for x in self.data],
        )
        return ";".join(map(",".join, sides))

    def table(self, centre: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Give a row of address and shape for each array, and the arrays, which must be kept."""
        gathered = np.concatenate([x.ravel() for x in self.places])
        buffers = centre, axes, *self[1:-2], gathered
        arrays = [np.ascontiguousarray(x) for x in (*buffers, *self.data)]
        rows = [(x.ctypes.data, *x.shape, 1, 1)[:4] for x in arrays]
        offsets = accumulate((8 * x.size for x in self.places), initial=0)
        moving = [(at, *x.shape, 1, 1)[:4] for at, x in zip(offsets, self.places, strict=False)]
        address = locate(self.likelihood, _types(self.signature)[0])[0]
        rows[len(buffers) : len(buffers)] = [(address, 0, 0, 0), *moving]
        return np.array(rows, np.int64), arrays

    def function(self, size: int) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Give the C function to Python too, for which one call is quicker than three."""
        kept = self.table(np.zeros(size), np.eye(size))
        density = _FROM_PYTHON(callbacks(self.signature)[0].address)
        address = kept[0].ctypes.data

        def call(x: np.ndarray, _: object = kept) -> tuple[float, np.ndarray]:
            numbers = np.empty(2 * size + 1)
            numbers[:size], at = x, numbers.ctypes.data
            if density(size, at, at + 8 * size, at + 16 * size, address) == _FAILED:
                raise MemoryError("There is too little memory for the likelihood.")
            return numbers.item(-1), numbers[size:-1]

        return call


def _types(signature: str) -> tuple[tuple[types.Array, ...], types.Tuple]:
    """Give the types that a likelihood takes, and those of its value, gradients and daily terms."""
    moving, fixed = (
        [types.Array(getattr(types, x[:-2]), int(x[-1]), "C") for x in side.split(",")]
        for side in signature.split(";")
    )
    return (*moving, *fixed), types.Tuple((types.float64, *moving, types.float64[::1]))


@intrinsic
def _pointer(_: object, address: types.Integer) -> tuple[Signature, Callable[..., ir.Value]]:
    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), emit


@intrinsic(prefer_literal=True)
def _call(
    _: object, signature: types.StringLiteral, table: types.Array, gathered: types.Array
) -> tuple[Signature, Callable[..., ir.Value]]:
    """Call the likelihood on the table's arrays. The first lie at offsets into `gathered`."""
    taken, returned = _types(signature.literal_value)

    def emit(
        context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        rows = context.make_array(table)(context, builder, args[1]).data
        arrays = []
        base = context.make_array(gathered)(context, builder, args[2]).data

        def cell(row: int, column: int) -> ir.Value:
            return builder.load(cgutils.gep(builder, rows, 4 * (_OWN_ROWS + row) + column))

        for i, kind in enumerate(taken):
            address = cell(i, 0)
            array = context.make_array(kind)(context, builder)
            if i < len(returned) - 2:
                address = builder.add(address, builder.ptrtoint(base, address.type))
            shape = [cell(i, 1 + axis) for axis in range(kind.ndim)]
            size = address.type(kind.dtype.bitwidth // 8)
            strides = list(accumulate(shape[:0:-1], builder.mul, initial=size))[::-1]
            data = builder.inttoptr(address, array.data.type)
            context.populate_array(
                array, data=data, shape=shape, strides=strides, itemsize=size, meminfo=None
            )
            arrays.append(array._getvalue())  # noqa: SLF001
        pointer = context.call_conv.get_function_type(returned, taken).as_pointer()
        given = context.make_tuple(builder, types.Tuple(taken), arrays)
        callee = builder.inttoptr(cell(-1, 0), pointer)
        return emit_call(context, builder, callee, returned, taken, given)

    return returned(signature, table, gathered), emit


@helper
def _vector(row: np.ndarray, dtype: type) -> np.ndarray:
    return carray(_pointer(row[0]), (row[1] * row[2] * row[3],), dtype)


@helper
def _matrix(row: np.ndarray, dtype: type) -> np.ndarray:
    return carray(_pointer(row[0]), (row[1], row[2]), dtype)


@helper
def _before(z: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Play the first tape; give the buffer, and the likelihood's arguments that lie in it."""
    centre = _vector(table[0], np.float64)
    axes = _matrix(table[1], np.float64)
    buffer = _vector(table[2], np.float64).copy()
    places = _vector(table[8], np.int64)
    for i in range(len(z)):
        total = centre[i]
        for j in range(len(z)):
            total += axes[i, j] * z[j]
        buffer[2 + i] = total
    play(buffer, _matrix(table[3], np.int64), _vector(table[5], np.uint32), True)
    gathered = np.empty(len(places))
    for i in range(len(places)):
        gathered[i] = buffer[places[i]]
    return buffer, gathered


@helper
def _after(
    buffer: np.ndarray, kernel_output: Any, gradient: np.ndarray, table: np.ndarray
) -> float:
    axes = _matrix(table[1], np.float64)
    output = _vector(table[6], np.int64)
    targets = _vector(table[7], np.int64)
    k = 0
    buffer[targets[0]] = kernel_output[0]
    for part in literal_unroll(kernel_output[1:-1]):
        values = part.ravel()
        k = k + 1
        for i in range(len(values) if targets[k] >= 0 else 0):
            buffer[targets[k] + i] = values[i]
    play(buffer, _matrix(table[4], np.int64), _vector(table[5], np.uint32), True)
    gradient[:] = 0.0
    for i in range(len(gradient)):
        for j in range(len(gradient)):
            gradient[j] += buffer[output[1 + i]] * axes[i, j]
    return buffer[output[0]]


def _copy(size: int, _: int, z: types.CPointer, out: types.CPointer, table: types.CPointer) -> int:
    for i in range(size):
        out[i] = z[i]
    return 0


@cache
def callbacks(signature: str) -> tuple[Any, Any]:
    """Compile the density, and the function that stores a draw, with nutpie's signatures."""

    def evaluate(
        size: int,
        z: types.CPointer,
        gradient: types.CPointer,
        value: types.CPointer,
        address: types.CPointer,
    ) -> int:
        gradients = carray(gradient, (size,))
        table = carray(address, (_OWN_ROWS, 4), np.int64)
        try:
            buffer, gathered = _before(carray(z, (size,)), table)
            total = value[0] = _after(buffer, _call(signature, table, gathered), gradients, table)
        except Exception:
            return _FAILED
        for array in gradients:
            total += array
        return 0 if math.isfinite(total) else _DIVERGED

    density = types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.voidptr)
    copy = types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.voidptr)
    return c_function(density, evaluate), c_function(copy, _copy)


def nutpie_model(
    callback: Callback, centre: np.ndarray, axes: np.ndarray, start: Callable[[int], np.ndarray]
) -> object:
    """Hand nutpie the density of z, where x = centre + axes z, as a C function."""
    from nutpie.compile_pymc import CompiledPyMCModel

    table, arrays = callback.table(centre, axes)
    logp, store = callbacks(callback.signature)
    return CompiledPyMCModel(
        dims={},
        compiled_logp_func=logp,
        compiled_expand_func=store,
        initial_point_func=start,
        shared_data=dict(enumerate(arrays)),  # It keeps them alive.
        shared_var_keys={},
        user_data=table,
        n_expanded=len(centre),
        shape_info=(["z"], [slice(0, len(centre))], [centre.shape]),
        logp_func=None,
        expand_func=None,
        _n_dim=len(centre),
        _shapes={"z": centre.shape},
        _coords={},
    )
