"""Eight doubles as one Numba value, so that vector code reads like scalar code.

LLVM lowers the type to whatever the processor has: one AVX-512 register, two AVX registers,
or four of SSE2 or NEON. `load` and `store` count in doubles from the start of a C-contiguous
array, and check no bounds.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

if TYPE_CHECKING:
    from numba.core.base import BaseContext
    from numba.core.datamodel import DataModelManager
    from numba.core.typing import Signature

LANES = 8

type Lanes = Any
type _Intrinsic = tuple[Signature, Callable[..., ir.Value]]
type Values = Sequence[ir.Value]

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORDS = ir.VectorType(ir.IntType(64), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


def _shuffle(builder: ir.IRBuilder, left: ir.Value, right: ir.Value, order: list[int]) -> ir.Value:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), LANES), order)
    return builder.shuffle_vector(left, right, mask)


def _widen(
    context: BaseContext, builder: ir.IRBuilder, value: ir.Value, numba_type: types.Type
) -> ir.Value:
    if numba_type == _lanes:
        return value
    scalar = context.cast(builder, value, numba_type, types.float64)
    first = builder.insert_element(ir.Constant(_DOUBLES, None), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * LANES)


def _address(
    context: BaseContext,
    builder: ir.IRBuilder,
    array_type: types.Array,
    array: ir.Value,
    offset: ir.Value,
) -> ir.Value:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _DOUBLES.as_pointer())


def _require_contiguous(array: types.Array) -> None:
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError(f"Lanes need a C-contiguous array of doubles, not {array}.")


@intrinsic
def splat(_: object, scalar: types.Type) -> _Intrinsic:
    """Repeat a number in every lane."""
    return _lanes(scalar), lambda context, builder, _, args: _widen(
        context, builder, args[0], scalar
    )


@intrinsic
def load(_: object, array: types.Array, offset: types.Type) -> _Intrinsic:
    """Read eight adjacent doubles."""
    _require_contiguous(array)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        return builder.load(_address(context, builder, array, *args), typ=_DOUBLES, align=8)

    return _lanes(array, types.intp), emit


@intrinsic
def broadcast(_: object, array: types.Array, offset: types.Type) -> _Intrinsic:
    """Read one double into every lane."""
    _require_contiguous(array)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        data = context.make_array(array)(context, builder, args[0]).data
        return _widen(context, builder, builder.load(builder.gep(data, args[1:])), types.float64)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: object, array: types.Array, offset: types.Type, value: types.Type) -> _Intrinsic:
    """Write eight adjacent doubles."""
    _require_contiguous(array)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def prefetch(_: object, array: types.Array, offset: types.Type) -> _Intrinsic:
    """Start fetching a line into the second-level cache. Any offset is safe."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        flags = [ir.IntType(32)(flag) for flag in (0, 2, 1)]  # For reading, locality 2, data.
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@intrinsic
def transpose(
    _: object, source: types.Array, start: types.Type, target: types.Array, at: types.Type
) -> _Intrinsic:
    """Copy the 8 x 8 tile at `start` in `source` to `at` in `target`, transposed."""
    _require_contiguous(source)
    _require_contiguous(target)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        read = _address(context, builder, source, *args[:2])
        write = _address(context, builder, target, *args[2:])
        steps = [ir.IntType(64)(row) for row in range(LANES)]
        rows = [builder.load(builder.gep(read, [step]), typ=_DOUBLES, align=8) for step in steps]
        for bit in (1, 2, 4):  # Exchange the off-diagonal blocks of size 1, then 2, then 4.
            low = [j - bit + LANES if j & bit else j for j in range(LANES)]
            high = [j + LANES if j & bit else j + bit for j in range(LANES)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low)
                for i in range(LANES)
            ]
        for step, row in zip(steps, rows, strict=True):
            builder.store(row, builder.gep(write, [step]), align=8)
        return context.get_dummy_value()

    return types.none(source, types.intp, target, types.intp), emit


@intrinsic
def all_positive(_: object, value: types.Type) -> _Intrinsic:
    """Tell whether every lane is finite and above zero."""

    def emit(
        _context: BaseContext, builder: ir.IRBuilder, _signature: object, args: Values
    ) -> ir.Value:
        above = builder.fcmp_ordered(">", args[0], _DOUBLES([0.0] * LANES))
        finite = builder.fcmp_ordered("<", args[0], _DOUBLES([float("inf")] * LANES))
        bits = builder.bitcast(builder.and_(above, finite), ir.IntType(LANES))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(_lanes), emit


@intrinsic
def frexp(_: object, value: types.Type) -> _Intrinsic:
    """Split positive numbers into a mantissa in [√½, √2) and a power of two."""
    pair = types.UniTuple(_lanes, 2)

    def emit(context: BaseContext, builder: ir.IRBuilder, _: object, args: Values) -> ir.Value:
        root_half = _WORDS([0x3FE6A09E667F3BCD] * LANES)
        fraction_bits = _WORDS([52] * LANES)
        bits = builder.bitcast(args[0], _WORDS)
        power = builder.ashr(builder.sub(bits, root_half), fraction_bits)
        mantissa = builder.bitcast(builder.sub(bits, builder.shl(power, fraction_bits)), _DOUBLES)
        # AVX2 converts 32-bit integers to doubles in one instruction, but not 64-bit ones.
        short = builder.trunc(power, ir.VectorType(ir.IntType(32), LANES))
        return cgutils.pack_array(builder, [mantissa, builder.sitofp(short, _DOUBLES)])

    return pair(_lanes), emit


def _define(instruction: str, *operators: Callable[..., object]) -> None:
    """Give the operators a meaning between lanes, and between lanes and a number."""

    def typer(_: object) -> Callable[..., object]:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Values
    ) -> ir.Value:
        operands = zip(args, signature.args, strict=True)
        left, right = (_widen(context, builder, *operand) for operand in operands)
        return getattr(builder, instruction)(left, right, flags=("contract",))

    for function in operators:
        type_callable(function)(typer)
        for operands in ((_lanes, _lanes), (_lanes, types.Number), (types.Number, _lanes)):
            lower_builtin(function, *operands)(emit)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
