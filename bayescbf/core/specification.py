"""The PyMC model: the one definition that MAP and NUTS both use."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bayescbf.backend.compilation.functions import doubles
from bayescbf.core.parameters import Arrays, Axes, Graph
from bayescbf.data.array import DIMS
from bayescbf.data.types import Labels
from bayescbf.distributions import priors as prior_tools
from bayescbf.distributions.priors import Priors
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor, pm, pytensor

if TYPE_CHECKING:
    from pymc import Model

BACKENDS = ("numba", "graph")


class Built(NamedTuple):
    """A ``pm.Model``, and the tensors of the family's parameters."""

    model: "Model"
    parameters: list[Tensor]


@dataclass(frozen=True)
class ModelSpecification:
    """What a PyMC model is built from: plain arrays, with no way back to the sample.

    Attributes
    ----------
    constants
        The family's `pm.Data`.
    prepared
        What `Graph.prepare` gives for these days.
    starts
        The initial value of each variable that has a prior.
    shapes
        Those of the parameters that the graph gives.
    counters
        The prepared arrays that have a row for each day.
    """

    graph: Graph
    Y: np.ndarray
    constants: Arrays
    prepared: Arrays
    coords: dict[str, Labels]
    axes: Axes
    priors: Priors
    starts: Arrays
    shapes: Sequence[tuple[int, ...]]
    counters: tuple[str, ...]

    @property
    def graph_key(self) -> Hashable:
        """What decides the graph, data aside."""
        priors = tuple((name, prior_tools.graph_key(prior)) for name, prior in self.priors.items())
        return self.graph.key, priors

    @cached_property
    def data(self) -> Arrays:
        """The values of a frozen model's `pm.Data` containers."""
        data = self.constants | (self.prepared or {"days": self.Y})
        data |= {f"{name}_start": value for name, value in self.starts.items()}
        for name, prior in self.priors.items():
            data |= dict(prior_tools.numbers(name, prior))
        # The types that pm.Data would choose, but for large data that were prepared as singles.
        singles = {k: x.dtype for k, x in self.prepared.items() if x.dtype == np.float32}
        kinds = {k: np.int32 if x.dtype.kind == "i" else float for k, x in data.items()} | singles
        return {name: np.require(array, kinds[name], ["C", "W"]) for name, array in data.items()}

    def containers(self, frozen: bool) -> Arrays:
        """Give the values of the `pm.Data` in a model."""
        if frozen or not self.graph.is_series:
            return self.data
        return {k: v for k, v in self.data.items() if k not in self.prepared} | {
            "days": np.array(self.Y)
        }

    def initial_values(self, model: "Model") -> dict[Tensor, Tensor]:
        """Start each variable of a built model at its container, unless its region sees to that."""
        from bayescbf.distributions.restricted import Region

        unrestricted = [
            x for x in model.free_RVs if not isinstance(model.rvs_to_transforms[x], Region)
        ]
        return {x: model[f"{x.name}_start"] for x in unrestricted if x.name in self.starts}

    def build(self, frozen: bool = False) -> Built:
        """Build the model, which observes the container ``days`` and prepares whatever that holds.

        A `frozen` model is the same graph with the preparation done beforehand and the days summed.
        It is for the package's own samplers, since it cannot follow a change of the data.
        """
        from pymc.pytensorf import normalize_rng_param

        from bayescbf.core.series_rv import SeriesRV
        from bayescbf.distributions.restricted import Region, restricted

        arrays = self.containers(frozen)
        coords = dict(self.coords)
        for name in self.priors:
            coords |= self.axes.get(name, {})
        with doubles(), pm.Model(coords=coords) as built:
            data = {name: _container(name, value) for name, value in arrays.items()}

            def declare(name: str, region: Region, *context: Tensor) -> Tensor:
                start = data[f"{name}_start"]
                prior = prior_tools.instantiate(name, self.priors[name], data, start)
                bounds = prior_tools.support(prior)
                if any(bound is not None for bound in bounds):
                    try:
                        region, start, context = region.narrowed(*bounds, start, *context)
                    except ValueError as error:
                        raise InputError(
                            f"The prior of {name} is bounded, but {error}. Print model.priors(Y) "
                            "for priors that suit it."
                        ) from None
                dims = tuple(self.axes.get(name, ())) or None
                return restricted(name, prior, start, region, *context, dims=dims)

            parameters = self.graph.build(declare, data, frozen)
            if not self.graph.is_series:
                pm.Potential("Y", self.graph.total(None, parameters, data))
                return Built(built, parameters)
            names = (*self.graph.reads(), *(self.prepared if frozen else ()))
            kinds = tuple((k, self.data[k].dtype.name, v.ndim) for k, v in self.prepared.items())
            rng = normalize_rng_param(None)
            days = built.dim_lengths["time"]
            op = SeriesRV(self.graph, names, kinds, frozen)
            series = op(rng, days, *parameters, *(data[name] for name in names))
            built.register_rv(series, "Y", observed=data.get("days", self.Y), dims=DIMS)
        return Built(built, parameters)


def _container(name: str, value: np.ndarray) -> Tensor:
    if value.dtype == np.float32:
        container = pytensor.shared(value, name, borrow=True)
        pm.modelcontext(None).register_data_var(container)
        return container
    container = pm.Data(name, value)
    container.set_value(value, borrow=True)  # A copy would lose the alignment of the drivers.
    return container
