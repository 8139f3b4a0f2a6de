"""Calling the likelihood from a compiled graph by a symbol's name.

Numba would otherwise copy the kernel into the graph, and optimise it again at every level of
PyTensor's wrappers, for every model. A name also survives in the disk cache, as an address cannot.
"""

from functools import cache
from typing import Any

from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.extending import intrinsic


def locate(function: Any, arguments: tuple[Any, ...]) -> tuple[int, Any]:
    """Compile a function for these types, and give its address and the type that it returns."""
    function.compile(arguments)
    compiled = function.overloads[arguments]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return address, compiled.signature.return_type


def emit_call(
    context: Any, builder: Any, callee: Any, returned: Any, arguments: tuple[Any, ...], given: Any
) -> Any:
    """Call a compiled function with a tuple, and pass on any exception."""
    # Read-only arrays have the same representation, and the kernel writes to no input.
    values = cgutils.unpack_tuple(builder, given, len(arguments))
    convention = context.call_conv
    status, result = convention.call_function(builder, callee, returned, arguments, values)
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


@cache
def by_name(function: Any, stem: str, arguments: tuple[Any, ...]) -> Any:
    """Compile a kernel for these types; the result takes them as a tuple."""
    address, returned = locate(function, arguments)
    name = "_".join([stem, *(f"{array.dtype}x{array.ndim}" for array in arguments)])
    add_symbol(name, address)

    @intrinsic
    def call(_: object, given: Any) -> Any:
        def emit(context: Any, builder: Any, _: object, args: Any) -> Any:
            kind = context.call_conv.get_function_type(returned, arguments)
            callee = cgutils.get_or_insert_function(builder.module, kind, name)
            return emit_call(context, builder, callee, returned, arguments, args[0])

        return returned(given), emit

    return call
