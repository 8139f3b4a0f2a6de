"""A graph as a function of arrays, by the fast way if that works and else by PyTensor's own."""

import sys
import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from hashlib import sha256
from types import FunctionType
from typing import Any

import numpy as np

from bayescbf.backend.compilation.fallback import private
from bayescbf.support.lazy import Tensor, pt, pytensor

type Function = Callable[..., Sequence[np.ndarray]]

_KEPT = 128
_LIBRARIES = ("pytensor", "pymc", "numpy", "scipy", "builtins", "bayescbf")
_made: dict[Hashable, Any] = {}


class _Key:
    """A long tuple, whose hash is found once."""

    def __init__(self, parts: tuple[object, ...]) -> None:
        self.parts = parts
        self._hash = hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.parts == other.parts


def doubles() -> AbstractContextManager[None]:
    """Build in double precision whatever ``floatX`` is: a sum over the days needs the digits."""
    return pytensor.config.change_flags(floatX="float64")


def remembered[T](key: Hashable, make: Callable[[], T]) -> T:
    """Make what is expensive once in a process."""
    if key not in _made:
        if len(_made) >= _KEPT:
            del _made[next(iter(_made))]
        with doubles():
            _made[key] = make()
    return _made[key]


def is_of_a_library(item: object) -> bool:
    """Tell whether a class or a function is one that its name alone identifies."""
    module = getattr(item, "__module__", None) or ""
    name = getattr(item, "__name__", "")
    return (
        module.partition(".")[0] in _LIBRARIES and getattr(sys.modules.get(module), name, 0) is item
    )


def _identity(value: Any) -> object:
    """Describe a part of an Op. What no description can settle equals only itself."""
    if value is None or isinstance(value, str | int | float | slice | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, np.ndarray):
        return value.shape, str(value.dtype), sha256(value.tobytes()).hexdigest()
    if isinstance(value, Mapping):
        return _identity(list(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_identity, value))
    if isinstance(value, type | FunctionType):
        return value
    if not isinstance(value, pytensor.graph.Op):
        if is_of_a_library(type(value)):
            return type(value), str(value)
        return value if type(value).__hash__ is object.__hash__ else object()
    if hasattr(value, "inner_outputs"):
        return str(value), digest(value.inner_inputs, value.inner_outputs)
    if not (is_of_a_library(type(value)) or hasattr(value, "__props__")):
        return value
    properties = [getattr(value, name) for name in getattr(value, "__props__", ())]
    functions = [x for x in vars(value).values() if isinstance(x, FunctionType | partial)]
    theirs = [
        x for x in functions if (getattr(x, "__module__", "") or "").split(".")[0] not in _LIBRARIES
    ]
    return type(value), str(value), _identity(properties), tuple(theirs)


def digest(inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Hashable:
    """Give a key that is equal only for graphs that compute the same, down to their constants.

    It holds any function or class of a user's that an Op calls, so another one compiles again.
    """
    seen = {x: i for i, x in enumerate(inputs)}
    parts: list[object] = [str(x.type) for x in inputs]

    def number(x: Tensor) -> int:
        if x not in seen:
            value = x.get_value() if hasattr(x, "get_value") else getattr(x, "data", None)
            is_generator = isinstance(value, np.random.Generator)
            parts.append((str(x.type), None if is_generator else _identity(value)))
        return seen.setdefault(x, len(seen))

    for node in pytensor.graph.traversal.toposort(outputs, blockers=inputs):
        parts.append((_identity(node.op), tuple(map(number, node.inputs))))
        seen |= {x: len(seen) + i for i, x in enumerate(node.outputs)}
    numbers = tuple(map(number, outputs))  # It adds any output that is a constant to the parts.
    return _Key((*parts, numbers))


def _is_generator(variable: Tensor) -> bool:
    return isinstance(variable.type, pt.random.type.RandomType)


def inlined(graphs: list[Tensor]) -> list[Tensor]:
    """Open up each distribution that is built from others."""
    copies: dict[Tensor, Tensor] = {}
    for node in pytensor.graph.traversal.toposort(graphs):
        inputs = [copies.get(x, x) for x in node.inputs]
        is_random = any(_is_generator(x) for x in inputs)
        if is_random and isinstance(node.op, pytensor.compile.builders.OpFromGraph):
            outputs = inlined(node.op.fgraph.bind(inputs))
        elif inputs == node.inputs:
            outputs = node.outputs
        else:
            outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
        copies.update(zip(node.outputs, outputs, strict=True))
    return [copies.get(x, x) for x in graphs]


def without_generators(outputs: list[Tensor]) -> list[Tensor]:
    """Fix the generators of a graph that needs only its distributions' shapes, as a start does."""
    generators = [x for x in pytensor.graph.ancestors(outputs) if _is_generator(x) and not x.owner]
    if not generators:
        return outputs
    fixed = {x: pytensor.graph.Constant(x.type, np.random.default_rng(0)) for x in generators}
    return inlined(pytensor.graph.clone_replace(outputs, fixed))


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
    inputs: list[Tensor], outputs: list[Tensor], mode: object = "FAST_COMPILE"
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


def evaluated(
    outputs: list[Tensor], given: dict[Tensor, np.ndarray] | None = None
) -> list[np.ndarray]:
    """Evaluate a graph once. The same graph, built again, reuses the function."""
    if not outputs:
        return []
    inputs = list(given or {})
    outputs = without_generators(with_data_as_inputs(outputs)[0])
    function = remembered(digest(inputs, outputs), lambda: numpy_function(inputs, outputs))
    return [np.array(value) for value in function(*map(np.asarray, (given or {}).values()))]
