"""Three ways to turn a PyTensor graph into a plain function of arrays.

Around the likelihood Op, a model's graph is a hundred operations on tiny arrays. As NumPy calls
they take several times as long as a small likelihood, and Numba takes half a minute to compile
them. A tape needs no compiling and is as quick, unless many of its operations have to call back
into NumPy.
"""

import operator
import threading
from collections.abc import Callable
from functools import reduce, singledispatch
from itertools import accumulate, pairwise
from typing import Any

import numba
import numpy as np
import pytensor
import scipy
from numba.core.dispatcher import Dispatcher
from pytensor import scalar
from pytensor.compile.mode import Mode
from pytensor.graph import Apply, Constant, FunctionGraph, Op, Variable, rewrite_graph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.link.numba.linker import NumbaLinker
from pytensor.link.utils import fgraph_to_python
from pytensor.tensor.basic import Alloc, Join, MakeVector, Split
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape_i
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor, unflatten_index_variables

type Function = Callable[..., Any]

# These search the whole graph for special matrices, which takes longer than a fit.
_SLOW_REWRITES = (
    "useless_symmetric_transpose",
    "selection_dot_to_indexing",
    "dot_diag_to_elemwise",
)


class _UnlockedLinker(NumbaLinker):
    def jit_compile(self, fn_and_cache: tuple[Dispatcher, str | None]) -> Dispatcher:
        function, key = fn_and_cache
        # Skip PyTensor's outer wrapper: each level optimises the whole graph again.
        graph = function.py_func.__globals__.get("jitable_func", function).py_func
        cache = key is not None
        if cache:
            CACHED_SRC_FUNCTIONS[graph] = f"{key}_unlocked"
            # Numba names the cache after the source file, which is a new temporary one each time.
            graph.__code__ = graph.__code__.replace(co_filename="<string>")
        return numba.njit(graph, nogil=True, no_cfunc_wrapper=True, cache=cache)


def link_numba(inputs: list[Variable], outputs: list[Variable]) -> Function:
    """Compile, with a cache on disk. The function releases the GIL, so chains run side by side."""
    mode = Mode(_UnlockedLinker(), RewriteDatabaseQuery(include=["fast_run", "numba"]))
    return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore").vm.jit_fn


def link_numpy(inputs: list[Variable], outputs: list[Variable]) -> Function:
    """Write the graph as NumPy calls. Nothing is compiled."""
    return as_source(simplified(inputs, outputs))


def simplified(inputs: list[Variable], outputs: list[Variable]) -> FunctionGraph:
    """Make the rewrites that are quick."""
    graph = FunctionGraph(inputs, outputs, clone=True)
    rewrite_graph(graph, include=("canonicalize", "ShapeOpt", "merge2"), exclude=_SLOW_REWRITES)
    return graph


def as_source(graph: FunctionGraph) -> Function:
    """Write one NumPy call for each node."""

    def named(op: Op, node: Apply, **_: object) -> Function:
        function = translate(op, node)
        if function.__name__ == "<lambda>":  # The generated source calls it by its name.
            function.__name__ = "operation"
        return function

    function = fgraph_to_python(
        graph,
        named,
        type_conversion_fn=lambda value, **_: value,
    )
    return np.errstate(all="ignore")(function)


_one_at_a_time = threading.RLock()  # An Op with an inner graph keeps its storage between calls.


@singledispatch
def translate(op: Op, node: Apply) -> Function:
    """Run any Op by its `perform`. The special cases only avoid that method's overhead."""
    if type(op) in _DIRECT:
        return _DIRECT[type(op)](op)
    op.prepare_node(node, None, None, "py")
    count = len(node.outputs)
    tensors = [isinstance(variable, pytensor.tensor.TensorVariable) for variable in node.inputs]

    def perform(*values: object) -> object:
        storage = [[None] for _ in range(count)]
        given = [np.asarray(x) if tensor else x for x, tensor in zip(values, tensors, strict=True)]
        with _one_at_a_time:
            op.perform(node, given, storage)
        return storage[0][0] if count == 1 else [cell[0] for cell in storage]

    return perform


_ELEMENTWISE: dict[type, Function] = {
    scalar.Add: operator.add,
    scalar.Mul: operator.mul,
    scalar.Sub: operator.sub,
    scalar.Neg: operator.neg,
    scalar.TrueDiv: operator.truediv,
    scalar.Sigmoid: scipy.special.expit,
    scalar.Softplus: lambda x: np.logaddexp(0.0, x),
    scalar.Second: lambda like, x: np.full(np.broadcast(like, x).shape, x),
    scalar.Cast: np.float64,
}


@translate.register
def _(op: Elemwise, node: Apply) -> Function:
    # NumPy may choose another type than PyTensor did, unless it has doubles or flags to give.
    if node.outputs[0].dtype not in ("float64", "bool"):
        return translate.dispatch(object)(op, node)
    function = _ELEMENTWISE.get(type(op.scalar_op))
    if isinstance(op.scalar_op, scalar.Cast) and node.outputs[0].dtype == "bool":
        function = None
    spec = op.nfunc_spec or getattr(op.scalar_op, "nfunc_spec", None)
    if function is None and spec:
        function = getattr(np, spec[0], None)
    if function is None:
        return translate.dispatch(object)(op, node)
    if op.scalar_op.nin == -1 and len(node.inputs) != 2:
        return lambda *values: reduce(function, values)
    return function


@translate.register
def _(op: DimShuffle, node: Apply) -> Function:
    order = [*op.drop, *op.shuffle]
    index = (*(0 for _ in op.drop), *(None if a == "x" else slice(None) for a in op.new_order))
    if order == sorted(order):
        return lambda x: x[index]
    return lambda x: x.transpose(order)[index]


@translate.register
def _(op: Blockwise, node: Apply) -> Function:
    if op.batch_ndim(node):
        return translate.dispatch(object)(op, node)
    return translate(op.core_op, op.core_op.make_node(*node.inputs))


@translate.register
def _(op: Subtensor | AdvancedSubtensor, node: Apply) -> Function:
    if all(isinstance(x, Constant) for x in node.inputs[1:]):
        fixed = unflatten_index_variables([x.data[()] for x in node.inputs[1:]], op.idx_list)
        return lambda x, *_: x[fixed]
    return lambda x, *index: x[unflatten_index_variables(index, op.idx_list)]


def _split(x: np.ndarray, sizes: np.ndarray, axis: int) -> list[np.ndarray]:
    before = (slice(None),) * axis
    ends = accumulate(sizes.tolist(), initial=0)
    return [x[*before, start:stop] for start, stop in pairwise(ends)]


_DIRECT: dict[type, Callable[[Op], Function]] = {
    Alloc: lambda op: lambda x, *shape: np.full(shape, x),
    Dot: lambda op: np.dot,
    Join: lambda op: lambda *parts: np.concatenate(parts, op.axis),
    MakeVector: lambda op: lambda *entries: np.array(entries, op.dtype),
    Reshape: lambda op: lambda x, shape: x.reshape(shape),
    Shape_i: lambda op: lambda x: np.int64(x.shape[op.i]),
    Split: lambda op: lambda x, sizes: _split(x, sizes, op.axis),
    Sum: lambda op: lambda x: np.add.reduce(x, op.axis),
}
