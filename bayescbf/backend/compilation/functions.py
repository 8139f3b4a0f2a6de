"""A graph as a function of arrays, by the fast way if that works and else by PyTensor's own."""

import threading
from collections.abc import Callable, Hashable, Sequence
from hashlib import sha256
from typing import Any

import numpy as np

from bayescbf.backend.compilation.fallback import private
from bayescbf.support.lazy import Tensor, pt, pytensor

type Function = Callable[..., Sequence[np.ndarray]]

_KEPT = 128
_made: dict[Hashable, Any] = {}


def doubles() -> Any:
    """Build in double precision whatever ``floatX`` is: a sum over the days needs the digits."""
    return pytensor.config.change_flags(floatX="float64")


def remembered[T](key: Hashable, make: Callable[[], T]) -> T:
    """Make what is dear once in a process."""
    if key not in _made:
        if len(_made) >= _KEPT:
            del _made[next(iter(_made))]
        with doubles():
            _made[key] = make()
    return _made[key]


def digest(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> str:
    """Give a key that is equal for graphs that compute the same, down to their constants."""
    seen = {x: i for i, x in enumerate(inputs)}
    lines = [str(x.type) for x in inputs]

    def number(x: Tensor) -> int:
        if x not in seen:
            value: Any = x.get_value() if hasattr(x, "get_value") else getattr(x, "data", None)
            lines.append(f"{x.type} {value.tobytes().hex() if hasattr(value, 'tobytes') else ''}")
            lines.append(repr(value) if isinstance(value, slice | tuple | list | str) else "")
        return seen.setdefault(x, len(seen))

    for node in pytensor.graph.traversal.toposort(outputs, blockers=inputs):
        op = getattr(node.op, "core_op", node.op)
        inner = digest(op.inner_inputs, op.inner_outputs) if hasattr(op, "inner_outputs") else ""
        props = [str(getattr(op, name)) for name in getattr(op, "__props__", ())]
        lines.append(f"{node.op} {inner or props} {[number(x) for x in node.inputs]}")
        seen |= {x: len(seen) + i for i, x in enumerate(node.outputs)}
    lines.append(str([number(x) for x in outputs]))
    return sha256("\n".join(lines).encode()).hexdigest()


def with_data_as_inputs(
    outputs: list[Tensor], names: Sequence[str] = ()
) -> tuple[list[Tensor], list[Tensor]]:
    """Swap the named `pm.Data` containers for plain inputs, and any others for their values."""
    kinds = pytensor.compile.SharedVariable, pt.TensorVariable
    shared = [x for x in pytensor.graph.ancestors(outputs) if all(isinstance(x, k) for k in kinds)]
    inputs = {x: x.type(name=x.name) for x in shared if x.name in names}
    swaps = {x: x.type.make_constant(x.get_value()) for x in shared if x not in inputs} | inputs
    return pytensor.graph.clone_replace(outputs, swaps), sorted(inputs.values(), key=str)


def without_checks(outputs: list[Tensor]) -> list[Tensor]:
    """Make parameters out of range give a log density of -inf, as PyMC's samplers do."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.rewriting.basic import in2out

    rewrite = in2out(local_check_parameter_to_ninf_switch)
    return list(pytensor.graph.rewrite_graph(outputs, include=("merge1",), custom_rewrite=rewrite))


def public_function(
    inputs: list[Tensor], outputs: list[Tensor], mode: Any = "FAST_COMPILE"
) -> Function:
    """Use ``pytensor.function``, which threads must call in turn."""
    options = {"on_unused_input": "ignore", "allow_input_downcast": True, "accept_inplace": True}
    with doubles():
        function = pytensor.function(inputs, outputs, mode, **options)
        turn = threading.Lock()

    def call(*values: np.ndarray) -> Sequence[np.ndarray]:
        with turn, np.errstate(all="ignore"):
            return list(function(*values))

    return call


def numpy_function(inputs: list[Tensor], outputs: list[Tensor]) -> Function:
    """Run a graph as NumPy calls, with nothing to compile."""

    def fast() -> Function:
        from bayescbf.backend.compilation.linkers import link_numpy

        return link_numpy(inputs, outputs)

    return private(fast, lambda: public_function(inputs, outputs))


def numba_function(inputs: list[Tensor], outputs: list[Tensor]) -> Function:
    """Compile a graph with Numba."""

    def fast() -> Function:
        from bayescbf.backend.compilation.linkers import link_numba

        return link_numba(inputs, outputs)

    with doubles():
        return private(fast, lambda: public_function(inputs, outputs, "NUMBA"))


def evaluated(outputs: list[Tensor], given: dict[Tensor, Any] | None = None) -> list[np.ndarray]:
    """Evaluate a graph once. The same graph, built again, reuses the function."""
    inputs = list(given or {})
    outputs = with_data_as_inputs(outputs)[0]
    function = remembered(digest(inputs, outputs), lambda: numpy_function(inputs, outputs))
    return [np.array(value) for value in function(*map(np.asarray, (given or {}).values()))]
