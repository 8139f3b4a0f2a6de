"""The PyMC model: the one definition that MAP and NUTS both use."""

from collections.abc import Mapping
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

from bayescbf import priors as prior_tools
from bayescbf.data.array import DIMS, MATRIX, asset_coords
from bayescbf.distributions.cone import Tensor
from bayescbf.distributions.innovations import LARGEST_NU
from bayescbf.distributions.restricted import Between, Region, restricted
from bayescbf.dynamics.linear import State
from bayescbf.dynamics.parameters import Parameters
from bayescbf.dynamics.parametrisation import Arrays
from bayescbf.errors import require_choice
from bayescbf.kernels.packing import Series
from bayescbf.priors import PriorChoice, Priors
from bayescbf.simulation import draw_paths
from bayescbf.specification import Observations, Specification

BACKENDS = ("numba", "graph")
INSIDE = 0.01  # How far from a boundary a search starts.


def first_guess(observations: Observations) -> Parameters:
    """Guess parameters typical of daily data: persistent, and the same for every asset."""
    model, S = observations.model, observations.mean
    dynamics, n = model.dynamics, len(S)

    def spread(total: float, terms: list[Any]) -> np.ndarray:
        weights = np.array([0.0 if term.copy else 0.5**term.near for term in terms])
        roots = np.sqrt(total * weights / (weights.sum() or 1.0))
        return np.multiply.outer(roots, np.eye(n) if dynamics.structure == "full" else np.ones(n))

    on_Sigma = 0.6 if dynamics.terms_B else 0.0
    A, B = spread(0.9 - on_Sigma, dynamics.terms_A), spread(on_Sigma, dynamics.terms_B)
    nu = np.array(model.innovation.lower_bounds(n)) + 10.0 + 2 * n
    return Parameters(S, A, B, nu).targeting(S)


def variables_at(observations: Observations, parameters: Parameters, floor: float) -> Arrays:
    """Give the values of the model's variables at some parameters, or just inside a boundary."""
    model = observations.model
    values = model._parametrisation.variables(parameters, observations.mean, floor)
    nu = np.minimum(parameters.nu, LARGEST_NU * (1 - floor) if floor < INSIDE else LARGEST_NU / 100)
    return values | dict(zip(model.innovation.names, map(np.array, nu), strict=True))


class SeriesRV(MeasurableOp, RNGConsumerOp, Op):
    """The whole series as one random variable: its draws run the recursion.

    The inputs are a generator, the number of days, Ω, A, B, ν, the pre-sample Y and Σ, and, on the
    fast back end, the fields of a `Series`. There the density reads those fields, not its value.
    """

    __props__ = ("model",)
    name = "series"
    ndim_supp = 3
    default_output = 1
    _print_name = ("Series", "\\operatorname{Series}")

    def __init__(self, model: Specification) -> None:
        self.model = model

    def make_node(self, rng: Any, *inputs: Tensor) -> Apply:
        """Declare the outputs."""
        return Apply(self, [rng, *map(pt.as_tensor, inputs)], [rng.type(), pt.dtensor3()])

    def perform(self, node: Apply, inputs: list[Any], outputs: list[list[Any]]) -> None:
        """Simulate one series."""
        rng = np.random.Generator(inputs[0].bit_generator.jumped(0))
        parameters = Parameters(*(np.array(value, order="C") for value in inputs[2:6]))
        series = draw_paths(self.model, parameters, State(*inputs[6:8]), int(inputs[1]), 1, rng)
        outputs[0][0], outputs[1][0] = rng, series.Y[0]

    def update(self, node: Apply) -> dict[Any, Any]:
        """Say how the generator advances."""
        return {node.inputs[0]: node.outputs[0]}


@_logprob.register(SeriesRV)
def _series_logp(op: SeriesRV, values: Any, *inputs: Tensor, **_: Any) -> Tensor:
    (Y,), (Omega, A, B, nu), presample, series = values, inputs[2:6], inputs[6:8], inputs[8:]
    dynamics, innovation = op.model.dynamics, op.model.innovation
    if series:
        return dynamics.kernel_graph(innovation, Omega, A, B, nu, *series)
    return innovation.logp(Y, dynamics.scan(Y, Omega, A, B, presample), nu).sum()


@dataclass(frozen=True)
class Blueprint:
    """What a PyMC model is built from. Equal `graph_key`s differ only in their `data`."""

    observations: Observations
    priors: Priors
    backend: str
    starts: Arrays

    @classmethod
    def of(cls, observations: Observations, priors: PriorChoice, backend: str = "numba") -> Self:
        """Complete the priors and choose a starting point."""
        require_choice("backend", backend, BACKENDS)
        starts = variables_at(observations, first_guess(observations), INSIDE)
        return cls(
            observations, prior_tools.resolve(priors, starts, observations.mean), backend, starts
        )

    def starting_at(self, starts: Mapping[str, np.ndarray]) -> Self:
        """Change the model's initial point."""
        return replace(self, starts={**self.starts, **starts})

    @property
    def graph_key(self) -> tuple[Any, ...]:
        """What decides the graph, data aside."""
        model = self.observations.model
        recursion = model.dynamics if self.backend == "graph" else None
        priors = tuple((name, prior_tools.graph_key(prior)) for name, prior in self.priors.items())
        return model.innovation, model._parametrisation.graph_key, recursion, priors

    @cached_property
    def data(self) -> Arrays:
        """The values of the model's `pm.Data` containers."""
        observations, model = self.observations, self.observations.model
        data = model._parametrisation.constants(observations.mean)
        data["presample_Y"], data["presample_Sigma"] = observations.presample
        data["terms_in_A"] = np.array(len(model.dynamics.terms_A))
        if self.backend == "graph":
            data["days"] = observations.values
        else:
            data |= observations.series._asdict()
        for name, prior in self.priors.items():
            data[f"{name}_start"] = self.starts[name]
            data |= dict(prior_tools.numbers(name, prior))
        return {  # The types that pm.Data would choose.
            name: np.require(array, np.int32 if array.dtype.kind == "i" else float, ["C", "W"])
            for name, array in data.items()
        }

    def build(self) -> pm.Model:
        """Build the model."""
        observations, model = self.observations, self.observations.model
        matrix = asset_coords(observations.assets)
        axes = {"Omega": matrix} | model._parametrisation.coordinates(observations.assets)
        coords = {"time": observations.Y.indexes["time"], "term": model.dynamics.labels, **matrix}
        for name in self.priors:
            coords |= axes.get(name, {})

        with pm.Model(coords=coords) as built:
            data = {name: _container(name, value) for name, value in self.data.items()}

            def declare(name: str, region: Region, *context: Tensor) -> Tensor:
                start = data[f"{name}_start"]
                prior = prior_tools.instantiate(name, self.priors[name], data, start)
                if isinstance(region, Between):
                    context, start = _narrow(context, prior_tools.support(prior), start)
                dims = tuple(axes.get(name, ())) or None
                return restricted(name, prior, start, region, *context, dims=dims)

            Omega, terms, S = model._parametrisation.build(declare, data)
            A, B = terms[: data["terms_in_A"]], terms[data["terms_in_A"] :]
            bounds = model.innovation.lower_bounds(data["sample_mean"].shape[0].astype("float64"))
            nu = pt.stack(
                [
                    declare(name, Between(), bound, np.float64(LARGEST_NU))
                    for name, bound in zip(model.innovation.names, bounds, strict=True)
                ]
            )

            pm.Deterministic("A", _padded(A, built.dim_lengths["term"]), dims=("term", *MATRIX))
            if model.dynamics.terms_B:
                pm.Deterministic("B", _padded(B, built.dim_lengths["term"]), dims=("term", *MATRIX))
            if model.targeting:
                pm.Deterministic("Omega", Omega, dims=MATRIX)
            pm.Deterministic("S", pt.as_tensor(S), dims=MATRIX)

            inputs = [Omega, A, B, nu, data["presample_Y"], data["presample_Sigma"]]
            inputs += [data[name] for name in Series._fields if name in data]
            series = SeriesRV(model)(normalize_rng_param(None), built.dim_lengths["time"], *inputs)
            built.register_rv(
                series, "Y", observed=data.get("days", observations.values), dims=DIMS
            )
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


def _padded(terms: Tensor, length: Tensor) -> Tensor:
    n = terms.shape[1]
    matrices = terms if terms.ndim == 3 else terms[:, :, None] * pt.eye(n)
    return pt.zeros((length, n, n))[: terms.shape[0]].set(matrices)
