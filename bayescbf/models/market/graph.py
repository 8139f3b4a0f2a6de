"""MarketHAR's composite likelihood as a PyTensor graph, on either back end."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from types import ModuleType
from typing import override

import numpy as np

from bayescbf.backend.kernels.market import log_likelihood
from bayescbf.core.parameters import Declare, Graph, Tensors
from bayescbf.models.market.means import PARTS, Design, Equation
from bayescbf.support.lazy import Tensor, pt

_BOUNDS = {"nu1": (1e-2, 1e4), "tail": (-8.0, 8.0)}
_WIDEST = (-5.0, 5.0)  # No slope comes near it; it lets a bounded prior narrow the range.


def equations(xp: ModuleType, p: Tensors) -> dict[str, Equation]:
    """Arrange the variables, as arrays or as tensors."""
    own = {"market": xp.zeros(0), "own": p["own"][1:]}
    shared = {"market": [p["market"]], "own": [p["own"][:1], p["common"]]}
    nu = xp.stack([p["nu1"] if "nu1" in p else xp.ones(2), 2 + 2 * xp.exp(p["tail"])], axis=1)
    weekday = p["weekday"] if "weekday" in p else xp.zeros((len(PARTS), 7))
    return {
        part: Equation(own[part], xp.concatenate([*shared[part], weekday[i]]), nu[i])
        for i, part in enumerate(PARTS)
    }


def of_betas(xp: ModuleType, beta: Tensor, data: Tensors) -> Tensor:
    """Give each day's term for the betas, without its constant."""
    weights = xp.concatenate([[1.0], -beta])
    return -(data["beta_grams"] @ (weights[:, None] * weights).ravel()) / 2


def design_in(data: Tensors, part: str) -> Design:
    """Pick out the data of an equation."""
    return Design(*(data[f"{part}_{name}"] for name in Design._fields))


def _plain(equation: Equation, data: Design) -> Tensor:
    nu1 = equation.nu[0]
    nu2 = equation.nu[1]
    eta = (data.shared @ equation.shared)[:, None] + (data.own * equation.own[:, None]).sum(axis=1)
    counted = data.ratios > 0
    y = pt.switch(counted, data.ratios.astype("float64"), 1.0)
    x = nu1 / (nu2 - 2) * y * pt.exp(-eta)
    density = nu1 / 2 * pt.log(x) - (nu1 + nu2) / 2 * pt.log1p(x) - pt.log(y)
    return data.weights * (counted * (density - pt.special.betaln(nu1 / 2, nu2 / 2))).sum(axis=1)


@cache
def _fast() -> Callable[..., list[Tensor]]:
    from bayescbf.backend.compilation.ops import ValueAndGradients

    class VarianceLikelihood(ValueAndGradients):
        __props__ = ()
        count = 3

        @override
        def direct(self, among_threads: bool) -> Callable[..., tuple[np.ndarray, ...]]:
            return log_likelihood

    return VarianceLikelihood()


@dataclass(frozen=True, eq=False)
class MarketGraph(Graph):
    """Its parameters are its variables, which have these `names`."""

    names: tuple[str, ...]
    backend: str
    compiles = is_series = False

    @property
    @override
    def key(self) -> Hashable:
        return "market", self.names, self.backend

    @override
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
        from bayescbf.distributions.restricted import Between

        return [
            declare(x, Between(), *map(np.float64, _BOUNDS.get(x, _WIDEST))) for x in self.names
        ]

    @override
    def total(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        if self.backend == "graph":
            return super().total(Y, parameters, data)
        p = dict(zip(self.names, parameters, strict=True))
        each = (
            _fast()(*equation, *design_in(data, part))[0]
            for part, equation in equations(pt, p).items()
        )
        return sum(each) + of_betas(pt, p["beta"], data).sum()

    @override
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        p = dict(zip(self.names, parameters, strict=True))
        each = (
            _plain(equation, design_in(data, part)) for part, equation in equations(pt, p).items()
        )
        return sum(each) + of_betas(pt, p["beta"], data)
