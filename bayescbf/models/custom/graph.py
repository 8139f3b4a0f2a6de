"""A model of a user's own as a PyTensor graph."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, override

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import graph_replace, vectorize_graph

from bayescbf.backend.compilation.functions import (
    Function,
    evaluated,
    numba_function,
    remembered,
    without_checks,
)
from bayescbf.backend.compilation.ops import LogLikelihood, ValueAndGradients
from bayescbf.backend.kernels.likelihood import pack_with_filler
from bayescbf.core.filter import Filter
from bayescbf.core.parameters import Arrays, Declare, Graph, Tensors
from bayescbf.distributions.priors import Priors
from bayescbf.models.custom.declaration import Declaration
from bayescbf.models.custom.entrywise import EntrywiseLikelihood, coefficients_of
from bayescbf.models.custom.steps import Day, Steps
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor

_DAYS = ("day_returns", "day_exog", "day_matrices", "day_packed", "day_logdet", "day_weights")
_LARGEST_KEPT_BLOCK = 31 * 2**20


def _replaced(outputs: list[Tensor], old: Sequence[Tensor], new: Sequence[Tensor]) -> list[Tensor]:
    swaps = {x: pt.specify_shape(y, x.type.shape) for x, y in zip(old, new, strict=True)}
    return list(graph_replace(outputs, swaps, strict=False))


def _gradients(
    outputs: Sequence[Tensor], weights: Sequence[Tensor], of: list[Tensor]
) -> list[Tensor]:
    total = sum((x * disconnected_grad(w)).sum() for x, w in zip(outputs, weights, strict=True))
    return list(pt.grad(total, of, disconnected_inputs="ignore"))


class Scan:
    """The recursion under parameters `p`: the moving ones, and then the constants.

    Attributes
    ----------
    states
        Those before each day.
    """

    def __init__(self, steps: Steps, p: Sequence[Tensor], days: Day) -> None:
        self.steps = steps
        self.p = list(p)
        self._inputs = [*steps.moving.values(), *steps.fixed.values()]
        self._day = {x: series for x, series in zip(steps.day, days, strict=True) if x is not None}
        self.first = _replaced(steps.start, self._inputs, p)
        later = self._scan(steps.next, self._day, dict(zip(steps.state, self.first, strict=True)))
        pairs = zip(self.first, later, strict=True)
        self.states = [pt.concatenate([first[None], rest[:-1]]) for first, rest in pairs]

    def _scan(
        self, outputs: list[Tensor], by_day: dict[Tensor, Tensor], carried: dict[Tensor, Tensor]
    ) -> list[Tensor]:
        scanned = pytensor.scan(
            lambda *given: _replaced(outputs, [*by_day, *carried, *self._inputs], given),
            sequences=list(by_day.values()),
            outputs_info=list(carried.values()),
            non_sequences=self.p,
            strict=True,
            return_updates=False,
        )
        return scanned if isinstance(scanned, list) else [scanned]

    def at_once(self, outputs: list[Tensor], states: list[Tensor]) -> list[Tensor]:
        """Give some outputs of one day for all the days."""
        swaps = dict(zip([*self._inputs, *self.steps.state], [*self.p, *states], strict=True))
        return list(vectorize_graph(outputs, swaps | self._day))

    def laws(self, states: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Give each day's mean, and the ν of each day or of all."""
        mean, nu = self.at_once([self.steps.mean, self.steps.nu], states)
        return pt.broadcast_to(
            mean, self._day[self.steps.day.Y].shape
        ) if mean.ndim == 2 else mean, nu

    def gradients(self, total: Tensor, held: list[Tensor]) -> list[Tensor]:
        """Differentiate a function of the `held` states in the moving parameters, through the scan.

        Only the states' gradients are carried back day by day. The parameters' follow for all the
        days at once, which is several times as fast as PyTensor's gradient of a scan.
        """
        steps = self.steps
        moving = self.p[: len(self.steps.moving)]
        real = [i for i, x in enumerate(steps.state) if x.dtype == "float64"]
        state, after, visited, first = (
            [x[i] for i in real] for x in (steps.state, steps.next, held, self.first)
        )
        direct = pt.grad(total, [*visited, *moving], disconnected_inputs="ignore")
        if not real:
            return list(direct)
        today, later = ([x.type() for x in state] for _ in range(2))
        back = [x + y for x, y in zip(today, _gradients(after, later, state), strict=True)]
        by_day = self._day | dict(zip([*steps.state, *today], [*held, *direct], strict=False))
        carried = {x: pt.zeros(x.type.shape, "float64") for x in later}
        back = [pt.specify_shape(x, like.type.shape) for x, like in zip(back, later, strict=True)]
        adjoints = [
            x[::-1] for x in self._scan(back, {k: x[::-1] for k, x in by_day.items()}, carried)
        ]
        ahead = [pt.concatenate([x[1:], pt.zeros_like(x[:1])]) for x in adjoints]
        outputs = [*self.at_once(after, held), *first]
        weights = [*ahead, *(x[0] for x in adjoints)]
        through = _gradients(outputs, weights, moving)
        return [x + y for x, y in zip(direct[len(real) :], through, strict=True)]


def _scan(steps: Steps, p: Sequence[Tensor], data: Tensors) -> Scan:
    Y = pt.specify_shape(data["day_matrices"], (None, steps.n, steps.n))
    return Scan(steps, p, Day(Y, data.get("day_returns"), data.get("day_exog")))


def _daily(scan: Scan, states: list[Tensor], data: Tensors, kernel: bool) -> Tensor:
    """Build each day's log density, under the distribution of all the days at once."""
    steps = scan.steps
    Y = data["day_matrices"]
    weights = data["day_weights"]
    if steps.law is None:
        return weights * pt.add(0.0, *scan.at_once(steps.terms, states))
    mean, nu = scan.laws(states)
    if kernel and not steps.nu_varies:
        days = data["day_packed"], steps.law.positions(steps.n), data["day_logdet"], weights
        return LogLikelihood(steps.law.kernel.__name__, given_means=True)(mean, nu, *days)[-1]
    one = steps.day.Y, steps.mean.type(), steps.nu.type()
    return weights * vectorize_graph(
        steps.law.logp(*one), dict(zip(one, (Y, mean, nu), strict=True))
    )


class _Compiled(ValueAndGradients):
    """The likelihood as one compiled function, which serves all priors and all days."""

    __props__ = ("key",)

    def __init__(self, steps: Steps, data: Tensors) -> None:
        self.steps = steps
        self.count = len(steps.moving)
        self.kinds = {
            name: pt.tensor(shape=(None,) * x.ndim, dtype="float64") for name, x in data.items()
        }
        self.key = "likelihood", steps.key

    def __str__(self) -> str:
        return f"LogLikelihood{{{self.steps.model.name}}}"

    def _compile(self) -> Function:
        # Once glibc has freed so large a block, it keeps smaller ones for the next call. Otherwise
        # each gradient has all its arrays paged in anew, which takes longer than the arithmetic.
        np.empty(_LARGEST_KEPT_BLOCK, np.uint8)
        p = [x.type() for x in (*self.steps.moving.values(), *self.steps.fixed.values())]
        scan = _scan(self.steps, p, self.kinds)
        held = [disconnected_grad(x) for x in scan.states]
        daily = _daily(scan, held, self.kinds, True)
        total = daily.owner.outputs[0] if isinstance(daily.owner.op, LogLikelihood) else daily.sum()
        outputs = without_checks([total, *scan.gradients(total, held), daily])
        return numba_function([*p, *self.kinds.values()], outputs)

    @override
    def direct(self, among_threads: bool) -> Callable[..., Any]:
        function = remembered(self.key, self._compile)

        def likelihood(*inputs: np.ndarray) -> Sequence[np.ndarray]:
            if not len(inputs[-2]):  # The prior alone.
                return [np.zeros(()), *map(np.zeros_like, inputs[: self.count]), np.zeros(0)]
            try:
                return function(*map(np.asarray, inputs))
            except np.linalg.LinAlgError:  # A sampler needs -inf, to reject the point.
                zeros = map(np.zeros_like, inputs[: self.count])
                return [np.array(-np.inf), *zeros, np.full(len(inputs[-2]), -np.inf)]

        return likelihood


@dataclass(frozen=True, eq=False)
class CustomGraph(Graph):
    """Its parameters are all that the declaration records, of which the moving ones come first."""

    declaration: Declaration
    priors_key: Hashable
    steps: Steps
    priors: Priors
    backend: str
    constants: Arrays
    filter: Callable[[list[np.ndarray]], Filter]

    compiles = False

    @property
    @override
    def key(self) -> Hashable:
        return self.priors_key, self.steps.key, *self.constants, self.backend

    @override
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
        return self.declaration.again(self.priors, frozen, data)

    @override
    def reads(self) -> Sequence[str]:
        return list(self.constants)

    @override
    def prepare(self, Y: np.ndarray, data: Arrays) -> Arrays:
        if Y.shape != self.declaration.days.Y.shape:
            raise InputError(f"The new days, {Y.shape}, do not fit this model. Build another.")
        logdet = np.linalg.slogdet(Y).logabsdet
        return {"day_matrices": Y, "day_packed": pack_with_filler(Y), "day_logdet": logdet}

    def _inputs(self, parameters: Sequence[Tensor], data: Tensors) -> list[Tensor]:
        constants = (data[f"constant_{name}"] for name in self.steps.fixed)
        return [*parameters[: len(self.steps.moving)], *constants]

    @override
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        days = {"day_matrices": Y, **data}
        scan = _scan(self.steps, self._inputs(parameters, data), days)
        return _daily(scan, scan.states, days, self.backend != "graph")

    @override
    def total(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        if self.backend == "graph":
            return super().total(Y, parameters, data)
        steps = self.steps
        inputs = self._inputs(parameters, data)
        traced = [*steps.moving.values(), *steps.fixed.values()]
        coefficients = coefficients_of(steps)
        if steps.law is None or coefficients is None or not self._are_symmetric(coefficients[0]):
            days = {name: data[name] for name in _DAYS if name in data}
            return _Compiled(steps, days)(*inputs, *days.values())[0]
        return EntrywiseLikelihood(steps.law.kernel.__name__)(
            *without_checks(_replaced(list(coefficients), traced, inputs)),
            data["day_packed"],
            steps.law.positions(steps.n),
            data["day_logdet"],
            data["day_weights"],
        )[0]

    def _are_symmetric(self, coefficients: Tensor) -> bool:
        """Try them away from the initial point, at which many variables are equal."""
        rng = np.random.default_rng(0)
        starts = self.declaration.starts
        moved = {k: x - 1e-3 * rng.random(x.shape) * (x - (x == 0)) for k, x in starts.items()}
        given = {x: self.constants[f"constant_{name}"] for name, x in self.steps.fixed.items()}
        try:
            values = self.declaration.at(moved)
        except (ValueError, ArithmeticError):  # The move has left some variable's support.
            return False
        given |= {x: values[name] for name, x in self.steps.moving.items()}
        (matrices,) = evaluated([coefficients], given)
        return bool(np.allclose(matrices, matrices.mT, rtol=1e-12, atol=0))

    @override
    def draw(
        self, days: int, rng: np.random.Generator, parameters: Sequence[np.ndarray], data: Arrays
    ) -> np.ndarray:
        model_filter = self.filter(
            [np.asarray(x)[None] for x in parameters[: len(self.steps.moving)]]
        )
        return model_filter.simulate(model_filter.start, days, 1, rng).matrices()[0]
