"""The PyMC model: the one definition that MAP and NUTS both use."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp, _logprob
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Apply, Op
from pytensor.tensor.random.op import RNGConsumerOp

from bayescbf.data.array import DIMS
from bayescbf.distributions.cone import Tensor
from bayescbf.distributions.restricted import Between, Region, restricted
from bayescbf.families.contract import priors as prior_tools
from bayescbf.families.contract.priors import Priors

type Arrays = dict[str, np.ndarray]
type Axes = dict[str, dict[str, Any]]  # Each variable's dimensions, and their labels.
type Declare = Callable[..., Tensor]  # Takes a name, a region and its context; gives the variable.

BACKENDS = ("numba", "graph")


class Graph(ABC):
    """A family's part of the PyMC model. It is hashable, and holds no size or number of the data.

    So one compiled graph serves every data set.
    """

    @property
    @abstractmethod
    def key(self) -> Hashable:
        """Equal for graphs whose log densities differ in their data alone."""

    @abstractmethod
    def build(self, declare: Declare, data: Mapping[str, Tensor]) -> tuple[list[Any], list[Any]]:
        """Declare the variables. Give the parameters, and the data that the next two need."""

    @abstractmethod
    def logp(self, Y: Tensor, *inputs: Tensor) -> Tensor:
        """Build the log-likelihood of a series, from the parameters and those data."""

    @abstractmethod
    def draw(self, days: int, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        """Simulate a series, from the values of the same."""


class SeriesRV(MeasurableOp, RNGConsumerOp, Op):
    """The whole series as one random variable: its draws run the recursion.

    The inputs are a generator, the number of days, and what `Graph.build` gave.
    """

    __props__ = ("graph",)
    name = "series"
    ndim_supp = 3
    default_output = 1
    _print_name = ("Series", "\\operatorname{Series}")

    def __init__(self, graph: Graph) -> None:
        self.graph = graph

    def make_node(self, rng: Any, *inputs: Tensor) -> Apply:
        """Declare the outputs."""
        return Apply(self, [rng, *map(pt.as_tensor, inputs)], [rng.type(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Simulate one series."""
        rng = np.random.Generator(inputs[0].bit_generator.jumped(0))
        outputs[0][0], outputs[1][0] = rng, self.graph.draw(int(inputs[1]), rng, *inputs[2:])

    def update(self, node: Apply) -> dict[Any, Any]:
        """Say how the generator advances."""
        return {node.inputs[0]: node.outputs[0]}


@_logprob.register(SeriesRV)
def _series_logp(op: SeriesRV, values: Any, *inputs: Tensor, **_: Any) -> Tensor:
    return op.graph.logp(values[0], *inputs[2:])


@dataclass(frozen=True)
class Blueprint:
    """What a PyMC model is built from: plain arrays, with no way back to the sample.

    Attributes
    ----------
    constants
        The family's `pm.Data`. If ``days`` is among them, it is what is observed.
    starts
        The initial value of each variable that has a prior.
    shapes
        Those of the parameters that the graph gives.
    counter
        The constant whose length tells the fast back end how many days there are.
    """

    graph: Graph
    Y: np.ndarray
    constants: Arrays
    coords: dict[str, Any]
    axes: Axes
    priors: Priors
    starts: Arrays
    shapes: Sequence[tuple[int, ...]]
    counter: str

    def starting_at(self, starts: Mapping[str, np.ndarray]) -> Self:
        """Change the model's initial point."""
        return replace(self, starts={**self.starts, **starts})

    @property
    def graph_key(self) -> Hashable:
        """What decides the graph, data aside."""
        priors = tuple((name, prior_tools.graph_key(prior)) for name, prior in self.priors.items())
        return self.graph.key, priors

    @cached_property
    def data(self) -> Arrays:
        """The values of the model's `pm.Data` containers."""
        data = dict(self.constants)
        for name, prior in self.priors.items():
            data[f"{name}_start"] = self.starts[name]
            data |= dict(prior_tools.numbers(name, prior))
        return {  # The types that pm.Data would choose.
            name: np.require(array, np.int32 if array.dtype.kind == "i" else float, ["C", "W"])
            for name, array in data.items()
        }

    def build(self) -> pm.Model:
        """Build the model."""
        coords = dict(self.coords)
        for name in self.priors:
            coords |= self.axes.get(name, {})
        with pm.Model(coords=coords) as built:
            data = {name: _container(name, value) for name, value in self.data.items()}

            def declare(name: str, region: Region, *context: Tensor) -> Tensor:
                start = data[f"{name}_start"]
                prior = prior_tools.instantiate(name, self.priors[name], data, start)
                if isinstance(region, Between):
                    context, start = _narrow(context, prior_tools.support(prior), start)
                dims = tuple(self.axes.get(name, ())) or None
                return restricted(name, prior, start, region, *context, dims=dims)

            parameters, fixed = self.graph.build(declare, data)
            rng, days = normalize_rng_param(None), built.dim_lengths["time"]
            series = SeriesRV(self.graph)(rng, days, *parameters, *fixed)
            built.register_rv(series, "Y", observed=data.get("days", self.Y), dims=DIMS)
        return built


def _container(name: str, value: np.ndarray) -> Tensor:
    container = pm.Data(name, value)
    container.set_value(value, borrow=True)  # A copy would lose the alignment of the drivers.
    return container


def _narrow(interval: Any, support: Any, start: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Cut an interval down to a prior's support, and move the start inside."""
    (lower, upper), (least, most) = interval, support
    if least is None and most is None:
        return interval, start
    lower = lower if least is None else pt.maximum(lower, least)
    upper = upper if most is None else pt.minimum(upper, most)
    inside = (lower < start) & (start < upper)
    return (lower, upper), pt.switch(inside, start, lower + pt.minimum((upper - lower) / 2, 10))
