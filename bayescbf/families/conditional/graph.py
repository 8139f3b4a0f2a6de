"""The paper's model as a PyTensor graph, on either back end."""

from collections.abc import Hashable, Sequence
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
from bayescbf.families.contract.graph import Arrays, Declare, Graph, Tensors
from bayescbf.kernels.packing import Series
from bayescbf.support.errors import InputError


@dataclass(frozen=True)
class ConditionalGraph(Graph):
    """Its parameters are Ω, A, B and ν. On the fast back end it prepares a `Series`.

    Attributes
    ----------
    beside
        The names of the constants that have a row for each day.
    """

    model: Specification
    backend: str
    beside: tuple[str, ...] = ()

    @property
    @override
    def key(self) -> Hashable:
        plain = (self.model.dynamics, self.beside) if self.backend == "graph" else None
        return self.model.innovation, self.model.parametrisation.graph_key, plain

    @override
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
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
        if frozen:
            return [Omega, A, B, nu]
        # The likelihood reads the named variables, so that `pm.do` on one of them takes effect.
        A, S = _named("A", A, length), pm.Deterministic("S", pt.as_tensor(S), dims=MATRIX)
        B = _named("B", B, length) if model.dynamics.terms_B else B
        if model.targeting:
            C = pt.concatenate([A, B])
            carried = S * (C.T @ C) if C.ndim == 2 else (C @ S @ C.mT).sum(axis=0)
            Omega = pm.Deterministic("Omega", S - carried, dims=MATRIX)
        return [Omega, A, B, nu]

    @override
    def reads(self) -> Sequence[str]:
        return "presample_Y", "presample_Sigma", *self.beside

    @override
    def prepare(self, Y: np.ndarray, data: Arrays) -> Arrays:
        presample = State(data["presample_Y"], data["presample_Sigma"])
        if Y.shape[1:] != presample.Y.shape[1:] or any(len(data[k]) != len(Y) for k in self.beside):
            raise InputError(f"The new days, {Y.shape}, do not fit this model. Build another.")
        series = self.model.dynamics.prepare(Y, presample)
        return series._replace(weights=data.get("intact", series.weights))._asdict()

    def _kernel(self, parameters: Sequence[Tensor], data: Tensors) -> Any:
        series = (data[name] for name in Series._fields)
        return self.model.dynamics.kernel_graph(self.model.innovation, *parameters, *series)

    @override
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        if self.backend != "graph":
            return self._kernel(parameters, data)[-1]
        (Omega, A, B, nu), presample = parameters, (data["presample_Y"], data["presample_Sigma"])
        Sigma = self.model.dynamics.scan(Y, Omega, A, B, presample)
        return self.model.innovation.logp(Y, Sigma, nu) * data.get("intact", 1.0)

    @override
    def total(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        if self.backend == "graph":
            return super().total(Y, parameters, data)
        return self._kernel(parameters, data)[0]

    @override
    def draw(
        self, days: int, rng: np.random.Generator, parameters: Sequence[np.ndarray], data: Arrays
    ) -> np.ndarray:
        values = Parameters(*(np.array(value, order="C") for value in parameters))
        presample = State(data["presample_Y"], data["presample_Sigma"])
        return draw_paths(self.model, values, presample, days, 1, rng).Y[0]


def _named(name: str, terms: Tensor, length: Tensor) -> Tensor:
    """Record coefficients as matrices along the ``term`` axis, and read them back from there."""
    count, n = terms.shape[0], terms.shape[1]
    matrices = terms if terms.ndim == 3 else terms[:, :, None] * pt.eye(n)
    padded = pt.zeros((length, n, n))[:count].set(matrices)
    named = pm.Deterministic(name, padded, dims=("term", *MATRIX))[:count]
    return named if terms.ndim == 3 else named[:, pt.arange(n), pt.arange(n)]
