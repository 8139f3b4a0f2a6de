"""Calling the likelihood from a compiled graph by a symbol's name.

Numba would otherwise copy the kernel into the graph, and optimise it again at every level of
PyTensor's wrappers, for every model. A name also survives in the disk cache, as an address cannot.
"""

from functools import cache
from importlib import import_module
from typing import Any

from llvmlite.binding import add_symbol
from numba.core import cgutils
from numba.extending import intrinsic

from bayescbf.kernels.likelihood import fused


@cache
def by_name(law: str, arguments: tuple[Any, ...]) -> Any:
    """Compile a density module's likelihood for these types; the result takes them as a tuple."""
    function = fused(import_module(law))
    function.compile(arguments)
    compiled = function.overloads[arguments]
    returned = compiled.signature.return_type
    name = "_".join([law, *(f"{array.dtype}x{array.ndim}" for array in arguments)])
    add_symbol(name, compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    @intrinsic
    def call(_: Any, given: Any) -> Any:
        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            convention = context.call_conv
            kind = convention.get_function_type(returned, arguments)
            callee = cgutils.get_or_insert_function(builder.module, kind, name)
            # Read-only arrays have the same representation, and the kernel writes to no input.
            values = cgutils.unpack_tuple(builder, args[0], len(arguments))
            status, result = convention.call_function(builder, callee, returned, arguments, values)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return result

        return returned(given), emit

    call.kept_alive = function
    return call
