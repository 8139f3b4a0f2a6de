"""The paper's model as a PyTensor graph, on either back end."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any, override

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayescbf.data.array import MATRIX
from bayescbf.distributions.cone import Tensor
from bayescbf.distributions.innovations import LARGEST_NU
from bayescbf.distributions.restricted import Between
from bayescbf.dynamics.linear import State
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.filter import draw_paths
from bayescbf.families.conditional.specification import Specification
from bayescbf.families.contract.blueprint import Declare, Graph
from bayescbf.kernels.packing import Series


@dataclass(frozen=True)
class ConditionalGraph(Graph):
    """Its inputs are Ω, A, B, ν, the pre-sample Y and Σ, and on the fast back end a `Series`."""

    model: Specification
    backend: str

    @property
    @override
    def key(self) -> Hashable:
        recursion = self.model.dynamics if self.backend == "graph" else None
        return self.model.innovation, self.model.parametrisation.graph_key, recursion

    @override
    def build(self, declare: Declare, data: Mapping[str, Tensor]) -> tuple[list[Any], list[Any]]:
        model, length = self.model, pm.modelcontext(None).dim_lengths["term"]
        Omega, terms, S = model.parametrisation.build(declare, data)
        A, B = terms[: data["terms_in_A"]], terms[data["terms_in_A"] :]
        bounds = model.innovation.lower_bounds(data["sample_mean"].shape[0].astype("float64"))
        nu = pt.stack(
            [
                declare(name, Between(), bound, np.float64(LARGEST_NU))
                for name, bound in zip(model.innovation.names, bounds, strict=True)
            ]
        )
        pm.Deterministic("A", _padded(A, length), dims=("term", *MATRIX))
        if model.dynamics.terms_B:
            pm.Deterministic("B", _padded(B, length), dims=("term", *MATRIX))
        if model.targeting:
            pm.Deterministic("Omega", Omega, dims=MATRIX)
        pm.Deterministic("S", pt.as_tensor(S), dims=MATRIX)
        names = ("presample_Y", "presample_Sigma", *Series._fields)
        return [Omega, A, B, nu], [data[name] for name in names if name in data]

    @override
    def logp(self, Y: Tensor, *inputs: Tensor) -> Tensor:
        (Omega, A, B, nu), presample, series = inputs[:4], inputs[4:6], inputs[6:]
        dynamics, innovation = self.model.dynamics, self.model.innovation
        if series:
            return dynamics.kernel_graph(innovation, Omega, A, B, nu, *series)
        return innovation.logp(Y, dynamics.scan(Y, Omega, A, B, presample), nu).sum()

    @override
    def draw(self, days: int, rng: np.random.Generator, *inputs: np.ndarray) -> np.ndarray:
        parameters = Parameters(*(np.array(value, order="C") for value in inputs[:4]))
        return draw_paths(self.model, parameters, State(*inputs[4:6]), days, 1, rng).Y[0]


def _padded(terms: Tensor, length: Tensor) -> Tensor:
    n = terms.shape[1]
    matrices = terms if terms.ndim == 3 else terms[:, :, None] * pt.eye(n)
    return pt.zeros((length, n, n))[: terms.shape[0]].set(matrices)
