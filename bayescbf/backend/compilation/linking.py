"""Calling the likelihood from a compiled graph by a symbol's name.

Numba would otherwise copy the kernel into the graph, and optimise it again at every level of
PyTensor's wrappers, for every model. A name also survives in the disk cache, as an address cannot.
"""

from collections.abc import Callable, Sequence
from functools import cache

from llvmlite import ir
from llvmlite.binding import add_symbol
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.dispatcher import Dispatcher
from numba.core.typing import Signature
from numba.extending import intrinsic


def locate(function: Dispatcher, arguments: tuple[types.Type, ...]) -> tuple[int, types.Type]:
    """Compile a function for these types, and give its address and the type that it returns."""
    function.compile(arguments)
    compiled = function.overloads[arguments]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return address, compiled.signature.return_type


def emit_call(
    context: BaseContext,
    builder: ir.IRBuilder,
    callee: ir.Value,
    returned: types.Type,
    arguments: tuple[types.Type, ...],
    given: Sequence[ir.Value],
) -> ir.Value:
    """Call a compiled function with a tuple, and pass on any exception."""
    # Read-only arrays have the same representation, and the kernel writes to no input.
    values = cgutils.unpack_tuple(builder, given, len(arguments))
    convention = context.call_conv
    status, result = convention.call_function(builder, callee, returned, arguments, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


@cache
def by_name(
    function: Dispatcher, stem: str, arguments: tuple[types.Type, ...]
) -> Callable[..., object]:
    """Compile a kernel for these types; the result takes them as a tuple."""
    address, returned = locate(function, arguments)
    name = "_".join([stem, *(f"{array.dtype}x{array.ndim}" for array in arguments)])
    add_symbol(name, address)

    @intrinsic
    def call(_: object, given: types.Tuple) -> tuple[Signature, Callable[..., ir.Value]]:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, _: object, args: Sequence[ir.Value]
        ) -> ir.Value:
            kind = context.call_conv.get_function_type(returned, arguments)
            callee = cgutils.get_or_insert_function(builder.module, kind, name)
            return emit_call(context, builder, callee, returned, arguments, args[0])

        return returned(given), emit

    return call
