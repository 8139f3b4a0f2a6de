"""A whitened log density as a C function, which a sampler's threads call without the GIL.

For a small model, handing the GIL from chain to chain takes as long as the gradient. The function
plays a tape, calls a likelihood at its address, and plays another tape. It finds them all in a
table of addresses, so it is compiled once for every law and graph.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import carray, typeof, types
from numba.extending import intrinsic

from bayescbf.compilation.interpreter import play
from bayescbf.compilation.linking import emit_call, locate
from bayescbf.kernels.jit import c_function, helper

_VECTOR, _MATRIX, _STACK = (types.Array(types.float64, ndim, "C") for ndim in (1, 2, 3))
_INDICES, _NUMBERS = types.Array(types.int32, 1, "C"), types.CPointer(types.float64)
_SERIES = _STACK, _INDICES, _INDICES, _STACK, _INDICES, _VECTOR, _VECTOR
_TAKEN = _MATRIX, _MATRIX, _MATRIX, _VECTOR, *_SERIES
_RETURNED = types.Tuple((types.float64, *_TAKEN[:4], _VECTOR))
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
        Where the likelihood's value and four gradients go; negative if nowhere.
    arguments
        The places of Ω, A, B and ν, and then the fields of a `Series`.
    """

    likelihood: Any
    start: np.ndarray
    before: np.ndarray
    after: np.ndarray
    pool: np.ndarray
    output: np.ndarray
    targets: np.ndarray
    arguments: Sequence[np.ndarray]

    def is_diagonal(self) -> bool:
        """Tell whether the likelihood takes the types that the C function passes."""
        own = map(typeof, self.arguments[4:])
        found = [x.ndim for x in self.arguments[:4]], [x.copy(readonly=False) for x in own]
        return found == ([2, 2, 2, 1], list(_SERIES))

    def table(self, centre: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Give a row of address and shape for each array, and the arrays, which must be kept."""
        arrays = [np.ascontiguousarray(x) for x in (centre, axes, *self[1:-1], *self.arguments)]
        rows = [(x.ctypes.data, *x.shape, 1, 1)[:4] for x in arrays]
        return np.array([*rows, (locate(self.likelihood, _TAKEN)[0], 0, 0, 0)], np.int64), arrays

    def function(self, size: int) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        """Give the C function to Python too, for which one call is quicker than three."""
        kept = self.table(np.zeros(size), np.eye(size))
        density, address = _FROM_PYTHON(callbacks()[0].address), kept[0].ctypes.data

        def call(x: np.ndarray, _: Any = kept) -> tuple[float, np.ndarray]:
            numbers = np.empty(2 * size + 1)
            numbers[:size], at = x, numbers.ctypes.data
            if density(size, at, at + 8 * size, at + 16 * size, address) == _FAILED:
                raise MemoryError("There is too little memory for the likelihood.")
            return numbers.item(-1), numbers[size:-1]

        return call


@intrinsic
def _pointer(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), emit


@intrinsic
def _call(_: Any, address: Any, given: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        kind = context.call_conv.get_function_type(_RETURNED, _TAKEN).as_pointer()
        callee = builder.inttoptr(args[0], kind)
        return emit_call(context, builder, callee, _RETURNED, _TAKEN, args[1])

    return _RETURNED(address, given), emit


@helper
def _vector(row: np.ndarray, dtype: Any) -> np.ndarray:
    return carray(_pointer(row[0]), (row[1] * row[2] * row[3],), dtype)


@helper
def _matrix(row: np.ndarray, dtype: Any) -> np.ndarray:
    return carray(_pointer(row[0]), (row[1], row[2]), dtype)


@helper
def _stack(row: np.ndarray) -> np.ndarray:
    return carray(_pointer(row[0]), (row[1], row[2], row[3]), np.float64)


@helper
def _taken(buffer: np.ndarray, row: np.ndarray) -> np.ndarray:
    places, values = _vector(row, np.int64), np.empty(row[1] * row[2])
    for i in range(len(places)):
        values[i] = buffer[places[i]]
    return values.reshape((row[1], row[2]))


@helper
def _put(buffer: np.ndarray, target: int, values: np.ndarray) -> None:
    for i in range(len(values) if target >= 0 else 0):
        buffer[target + i] = values[i]


@helper
def _evaluate(z: np.ndarray, gradient: np.ndarray, table: np.ndarray) -> float:
    centre, axes = _vector(table[0], np.float64), _matrix(table[1], np.float64)
    buffer, pool = _vector(table[2], np.float64).copy(), _vector(table[5], np.uint32)
    output, targets = _vector(table[6], np.int64), _vector(table[7], np.int64)
    for i in range(len(z)):
        total = centre[i]
        for j in range(len(z)):
            total += axes[i, j] * z[j]
        buffer[2 + i], gradient[i] = total, 0.0
    play(buffer, _matrix(table[3], np.int64), pool)
    Omega, A, B = _taken(buffer, table[8]), _taken(buffer, table[9]), _taken(buffer, table[10])
    nu, drivers, initial = _taken(buffer, table[11]).ravel(), _stack(table[12]), _stack(table[15])
    offsets, lags = _vector(table[13], np.int32), _vector(table[14], np.int32)
    logdet, weights = _vector(table[17], np.float64), _vector(table[18], np.float64)
    series = drivers, offsets, lags, initial, _vector(table[16], np.int32), logdet, weights
    value, in_Omega, in_A, in_B, in_nu, _ = _call(table[19, 0], (Omega, A, B, nu, *series))
    buffer[targets[0]] = value
    for k, gradient in enumerate((in_Omega.ravel(), in_A.ravel(), in_B.ravel(), in_nu)):
        _put(buffer, targets[1 + k], gradient)
    play(buffer, _matrix(table[4], np.int64), pool)
    for i in range(len(z)):
        for j in range(len(z)):
            gradient[j] += buffer[output[1 + i]] * axes[i, j]
    return buffer[output[0]]


def _density(size: int, z: Any, gradient: Any, value: Any, table: Any) -> int:
    gradients = carray(gradient, (size,))
    try:
        value[0] = _evaluate(carray(z, (size,)), gradients, carray(table, (20, 4), np.int64))
    except Exception:
        return _FAILED
    total = value[0]
    for gradient in gradients:
        total += gradient
    return 0 if math.isfinite(total) else _DIVERGED


def _copy(size: int, _: int, z: Any, out: Any, table: Any) -> int:
    for i in range(size):
        out[i] = z[i]
    return 0


@cache
def callbacks() -> tuple[Any, Any]:
    """Compile the density, and the function that stores a draw, with nutpie's signatures."""
    density = types.int64(types.uint64, _NUMBERS, _NUMBERS, _NUMBERS, types.voidptr)
    copy = types.int64(types.uint64, types.uint64, _NUMBERS, _NUMBERS, types.voidptr)
    return c_function(density, _density), c_function(copy, _copy)
