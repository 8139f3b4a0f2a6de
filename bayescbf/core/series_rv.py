"""The random variable that carries a family's graph."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp, _logprob
from pytensor.graph import Apply, Op, Variable
from pytensor.link.numba.dispatch.basic import (
    register_funcify_and_cache_key,
)
from pytensor.tensor.random.op import RNGConsumerOp

from bayescbf.backend.compilation.ops import calling_python
from bayescbf.core.parameters import Graph
from bayescbf.support.lazy import Tensor

type Kinds = tuple[tuple[str, str, int], ...]  # The name, type and rank of each prepared array.


class Prepare(Op):
    """`Graph.prepare` inside a graph. It works again only when its inputs have changed."""

    __props__ = ("graph", "names", "kinds")

    def __init__(self, graph: Graph, names: tuple[str, ...], kinds: Kinds) -> None:
        self.graph, self.names, self.kinds = graph, names, kinds
        self._last: tuple[list[np.ndarray], list[np.ndarray]] = [], []

    def __str__(self) -> str:
        return "Prepare"

    def make_node(self, *inputs: Tensor) -> Apply:
        """Declare the outputs."""
        outputs = [pt.tensor(dtype=dtype, shape=(None,) * ndim) for _, dtype, ndim in self.kinds]
        return Apply(self, list(map(pt.as_tensor, inputs)), outputs)

    def compute(self, inputs: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
        """Give the prepared arrays. Vectors are copied, since later Ops may work in place."""
        seen, cached = self._last
        if not (seen and all(map(np.array_equal, inputs, seen))):
            seen = [np.array(value) for value in inputs]
            made = self.graph.prepare(seen[0], dict(zip(self.names, seen[1:], strict=True)))
            cached = [np.require(made[name], dtype, ["C", "W"]) for name, dtype, _ in self.kinds]
            self._last = seen, cached
        return tuple(array.copy() if array.ndim == 1 else array for array in cached)

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], outputs: list[list[np.ndarray | None]]
    ) -> None:
        """Evaluate outside Numba."""
        for storage, array in zip(outputs, self.compute(inputs), strict=True):
            storage[0] = array


@register_funcify_and_cache_key(Prepare)
def _compile_prepare(op: Prepare, node: Apply, **_: object) -> tuple[Callable[..., object], None]:
    return calling_python(op.compute, node)


class SeriesRV(MeasurableOp, RNGConsumerOp, Op):
    """The whole series as one random variable: its draws run the recursion.

    The inputs are a generator, the number of days, the parameters, and the data with these `names`.
    Its log density has a term for each day, given the days before.
    """

    __props__ = ("graph", "names", "kinds", "frozen")
    name = "series"
    ndim_supp = 2
    default_output = 1
    _print_name = ("Series", "\\operatorname{Series}")

    def __init__(self, graph: Graph, names: tuple[str, ...], kinds: Kinds, frozen: bool) -> None:
        self.graph, self.names, self.kinds, self.frozen = graph, names, kinds, frozen

    def make_node(self, rng: Variable, *inputs: Tensor) -> Apply:
        """Declare the outputs."""
        return Apply(self, [rng, *map(pt.as_tensor, inputs)], [rng.type(), pt.dtensor3()])

    def split(self, inputs: Sequence[Any]) -> tuple[Sequence[Any], dict[str, Any]]:
        """Pick the parameters and the data out of the inputs."""
        first = len(inputs) - len(self.names)
        return inputs[2:first], dict(zip(self.names, inputs[first:], strict=True))

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[object]]) -> None:
        """Simulate one series."""
        rng = np.random.Generator(inputs[0].bit_generator.jumped(0))
        outputs[0][0] = rng
        outputs[1][0] = self.graph.draw(int(inputs[1]), rng, *self.split(inputs))

    def update(self, node: Apply) -> dict[Variable, Variable]:
        """Say how the generator advances."""
        return {node.inputs[0]: node.outputs[0]}


@_logprob.register(SeriesRV)
def _series_logp(op: SeriesRV, values: Sequence[Tensor], *inputs: Tensor, **_: object) -> Tensor:
    (Y,) = values
    parameters, data = op.split(inputs)
    if op.frozen:
        return op.graph.total(Y, parameters, data)[None]
    if op.kinds:
        prepared = Prepare(op.graph, op.names, op.kinds)(Y, *data.values())
        data |= {name: array for (name, *_), array in zip(op.kinds, prepared, strict=True)}
    return op.graph.logp(Y, parameters, data)
