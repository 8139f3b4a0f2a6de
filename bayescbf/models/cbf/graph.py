"""The paper's model as a PyTensor graph, on either back end."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import override

import numpy as np

from bayescbf.backend.kernels.packing import Series
from bayescbf.core.parameters import Arrays, Declare, Graph, Tensors
from bayescbf.data.array import MATRIX
from bayescbf.distributions.innovations import LARGEST_NU
from bayescbf.models.cbf.asymmetry import Reparametrisation, among_fallen
from bayescbf.models.cbf.filter import filter_for
from bayescbf.models.cbf.linear import State, congruence
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Specification
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor, pm, pt


@dataclass(frozen=True, eq=False)
class ConditionalGraph(Graph):
    """Its parameters are Ω, A, B and ν. On the fast back end it prepares a `Series`.

    Attributes
    ----------
    beside
        The names of the constants that have a row for each day.
    """

    model: Specification
    backend: str
    reparametrisation: Reparametrisation
    beside: tuple[str, ...] = ()

    @property
    @override
    def key(self) -> Hashable:
        model, dynamics = self.model, self.model.recursion
        law = dynamics.kernel(model.innovation).__name__
        plain = (dynamics, model.innovation, self.beside) if self.backend == "graph" else None
        return law, dynamics.asymmetric, model.parametrisation.graph_key, plain

    @override
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
        from bayescbf.distributions.restricted import Between

        model = self.model
        length = pm.modelcontext(None).dim_lengths["term"]
        Omega, terms, S = model.parametrisation.build(declare, data)
        A = terms[: data["terms_in_A"]]
        B = terms[data["terms_in_A"] :]
        asymmetric = model.recursion.asymmetric
        if asymmetric:  # The variables are those of the reparametrised model.
            Omega = Omega + congruence(A[-1], data["falls_floor"])
            A = pt.concatenate([A[:-1], data["falls_gain"] * A[-1:]])
        most = np.float64(LARGEST_NU)
        names = model.innovation.names
        nu = pt.concatenate(
            [declare(k, Between(), data[f"{k}_least"], most).ravel() for k in names]
        )
        if frozen:
            return [Omega, A, B, nu]

        # The likelihood reads the named variables, so that `pm.do` on one of them takes effect.
        G = _named("G", A[-1:], None) if asymmetric else A[:0]
        A = _named("A", A[:-1] if asymmetric else A, length)
        S = pm.Deterministic("S", pt.as_tensor(S), dims=MATRIX)
        B = _named("B", B, length) if model.recursion.terms_B else B
        if model.targeting:
            C = pt.concatenate([A, B])
            carried = S * (C.T @ C) if C.ndim == 2 else (C @ S @ C.mT).sum(axis=0)
            carried += congruence(G[0], data["falls_mean"]) if asymmetric else 0
            Omega = pm.Deterministic("Omega", S - carried, dims=MATRIX)
        return [Omega, pt.concatenate([A, G]), B, nu]

    @override
    def reads(self) -> Sequence[str]:
        return "presample_Y", "presample_Sigma", *self.reparametrisation.constants(), *self.beside

    @override
    def prepare(self, Y: np.ndarray, data: Arrays) -> Arrays:
        presample = State(data["presample_Y"], data["presample_Sigma"])
        if Y.shape[1:] != presample.Y.shape[1:] or any(len(data[k]) != len(Y) for k in self.beside):
            raise InputError(f"The new days, {Y.shape}, do not fit this model. Build another.")
        falls = _falls(np, Y, data) if "fell" in data else None
        series = self.model.recursion.prepare(Y, presample, falls)
        order = self.model.innovation.positions(Y.shape[1])
        return series._replace(order=order, weights=data.get("observed", series.weights))._asdict()

    def _kernel(self, parameters: Sequence[Tensor], data: Tensors) -> Sequence[Tensor]:
        series = (data[name] for name in Series._fields)
        return self.model.recursion.kernel_graph(self.model.innovation, *parameters, *series)

    @override
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        if self.backend != "graph":
            return self._kernel(parameters, data)[-1]
        Omega, A, B, nu = parameters
        presample = (data["presample_Y"], data["presample_Sigma"])
        dynamics, law = self.model.recursion, self.model.innovation
        if dynamics.asymmetric:
            Omega = Omega + congruence(A[-1], _falls(pt, Y, data)[:-1])
        Sigma = dynamics.scan(Y, Omega, A, B, presample, nu)
        return law.logp(Y, Sigma, nu) * data.get("observed", 1.0)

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
        model_filter = filter_for(self.model, values, presample, self.reparametrisation)
        return model_filter.simulate(model_filter.start, days, 1, rng).matrices()[0]


def _falls(xp: ModuleType, Y: Tensor, data: Tensors) -> Tensor:
    return xp.concatenate([data["falls_mean"][None], among_fallen(Y, data["fell"])])


def _named(name: str, terms: Tensor, length: Tensor) -> Tensor:
    """Record coefficients as matrices, along any ``term`` axis, and read them back from there."""
    count = terms.shape[0]
    n = terms.shape[1]
    matrices = terms if terms.ndim == 3 else terms[:, :, None] * pt.eye(n)
    if length is None:
        named = pm.Deterministic(name, matrices[0], dims=MATRIX)[None]
    else:
        padded = pt.zeros((length, n, n))[:count].set(matrices)
        named = pm.Deterministic(name, padded, dims=("term", *MATRIX))[:count]
    return named if terms.ndim == 3 else named[:, pt.arange(n), pt.arange(n)]
