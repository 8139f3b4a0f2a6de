"""Draws from any graph of PyMC distributions, for a whole stack of its inputs at once."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import graph_replace, vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable

from bayescbf.backend.compilation.functions import inlined, numpy_function, without_checks
from bayescbf.support.lazy import Tensor


class OnStacks:
    """Some outputs as a function of constants, and then of other inputs with a leading axis."""

    def __init__(
        self, constants: Sequence[Tensor], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
    ) -> None:
        stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in inputs}
        self._ranks = [x.ndim for x in outputs]
        self._function = numpy_function(
            [*constants, *stacks.values()], vectorize_graph(list(outputs), stacks)
        )

    def __call__(
        self, constants: Sequence[np.ndarray], stacks: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Give each output with that axis too."""
        count = len(stacks[0])
        outputs = map(np.asarray, self._function(*constants, *stacks))
        return [
            x
            if x.ndim > rank and len(x) == count
            else np.broadcast_to(x, (count, *x.shape[x.ndim - rank :]))
            for x, rank in zip(outputs, self._ranks, strict=True)
        ]


class _Elementary:
    """One of NumPy's distributions, or a user's function that draws."""

    def __init__(self, op: RandomVariable, arguments: OnStacks, has_size: bool) -> None:
        self.op = op
        self.arguments = arguments
        self.has_size = has_size
        self._takes_stacks: bool | None = None

    def _together(
        self, rng: np.random.Generator, parameters: list[np.ndarray], size: tuple[int, ...]
    ) -> np.ndarray:
        aligned = [
            np.expand_dims(x, tuple(range(1, len(size) + 2 + rank - x.ndim)))
            for x, rank in zip(parameters, self.op.ndims_params, strict=True)
        ]
        return np.asarray(self.op.rng_fn(rng, *aligned, (len(parameters[0]), *size)))

    def _in_turn(
        self, rng: np.random.Generator, parameters: list[np.ndarray], size: tuple[int, ...]
    ) -> np.ndarray:
        rows = zip(*parameters, strict=True)
        return np.array([self.op.rng_fn(rng, *row, size or None) for row in rows])

    def _can_stack(self, parameters: list[np.ndarray], size: tuple[int, ...]) -> bool:
        """Tell whether equal rows get different draws, of the shape that single rows get."""
        rng = np.random.default_rng(0)
        equal = [np.repeat(x[:1], 7, axis=0) for x in parameters]
        expected = self._in_turn(rng, equal, size)
        with suppress(Exception):  # A user's function may refuse a stack in any way.
            draws = self._together(rng, equal, size)
            differ = (draws != draws[0]).any() or expected.dtype.kind != "f"
            return draws.shape == expected.shape and bool(differ)
        return False

    def draw(self, rng: np.random.Generator, values: list[np.ndarray]) -> np.ndarray:
        """Draw once for each row of the size, if it has one, and of the parameters."""
        parameters = values[self.has_size :]
        ranks = zip(parameters, self.op.ndims_params, strict=True)
        implied = np.broadcast_shapes(*(x.shape[1 : x.ndim - rank] for x, rank in ranks))
        size = tuple(values[0][0].tolist()) if self.has_size else implied
        if self._takes_stacks is None:
            self._takes_stacks = self._can_stack(parameters, size)
        method = self._together if self._takes_stacks else self._in_turn
        return method(rng, parameters, size).astype(self.op.dtype)


class Sampler:
    """It takes the distributions apart into elementary ones, and draws those in order."""

    def __init__(
        self, constants: Sequence[Tensor], inputs: Sequence[Tensor], variables: Sequence[Tensor]
    ) -> None:
        graphs = inlined(list(variables))
        drawn: dict[Tensor, Tensor] = {}

        def of_draws(outputs: Sequence[Tensor]) -> OnStacks:
            replaced = graph_replace(list(outputs), drawn, strict=False) if drawn else outputs
            replaced = [drawn.get(old, new) for old, new in zip(outputs, replaced, strict=True)]
            return OnStacks(constants, [*inputs, *drawn.values()], without_checks(replaced))

        self._elementary = []
        for node in toposort(graphs):
            if isinstance(node.op, RandomVariable):
                size = node.op.size_param(node)
                has_size = isinstance(size, pt.TensorVariable)
                arguments = of_draws([size] * has_size + list(node.op.dist_params(node)))
                self._elementary.append(_Elementary(node.op, arguments, has_size))
                drawn[node.default_output()] = node.default_output().type()
        self._outputs = of_draws(graphs)

    def __call__(
        self, constants: Sequence[np.ndarray], stacks: list[np.ndarray], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw the variables once for each row of the stacks."""
        known = list(stacks)
        for elementary in self._elementary:
            known.append(elementary.draw(rng, elementary.arguments(constants, known)))
        return self._outputs(constants, known)
