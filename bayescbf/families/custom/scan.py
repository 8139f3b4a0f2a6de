"""A user's recursion over all the days, and its gradient, as PyTensor graphs."""

from collections.abc import Sequence

import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph import graph_replace, vectorize_graph

from bayescbf.families.custom.steps import Day, Steps
from bayescbf.support.lazy import Tensor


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
        self.steps, self.p, self._inputs = (
            steps,
            list(p),
            [*steps.moving.values(), *steps.fixed.values()],
        )
        self._day = {x: own for x, own in zip(steps.day, days, strict=True) if x is not None}
        self.first = _replaced(steps.start, self._inputs, p)
        later = self._scan(steps.next, self._day, dict(zip(steps.state, self.first, strict=True)))
        pairs = zip(self.first, later, strict=True)
        self.states = [pt.concatenate([first[None], rest[:-1]]) for first, rest in pairs]

    def _scan(
        self, outputs: list[Tensor], by_day: dict[Tensor, Tensor], carried: dict[Tensor, Tensor]
    ) -> list[Tensor]:
        found = pytensor.scan(
            lambda *given: _replaced(outputs, [*by_day, *carried, *self._inputs], given),
            sequences=list(by_day.values()),
            outputs_info=list(carried.values()),
            non_sequences=self.p,
            strict=True,
            return_updates=False,
        )
        return found if isinstance(found, list) else [found]

    def _at_once(self, outputs: list[Tensor], states: list[Tensor]) -> list[Tensor]:
        swaps = dict(zip([*self._inputs, *self.steps.state], [*self.p, *states], strict=True))
        return list(vectorize_graph(outputs, swaps | self._day))

    def laws(self, states: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Give each day's mean, and the ν of each day or of all."""
        mean, nu = self._at_once([self.steps.mean, self.steps.nu], states)
        return pt.broadcast_to(
            mean, self._day[self.steps.day.Y].shape
        ) if mean.ndim == 2 else mean, nu

    def gradients(self, total: Tensor, held: list[Tensor]) -> list[Tensor]:
        """Differentiate a function of the `held` states in the moving parameters, through the scan.

        Only the states' gradients are carried back day by day. The parameters' follow for all the
        days at once, which is several times as fast as PyTensor's gradient of a scan.
        """
        steps, moving = self.steps, self.p[: len(self.steps.moving)]
        real = [i for i, x in enumerate(steps.state) if x.dtype == "float64"]
        state, after, own, first = (
            [x[i] for i in real] for x in (steps.state, steps.next, held, self.first)
        )
        direct = pt.grad(total, [*own, *moving], disconnected_inputs="ignore")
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
        outputs, weights = (
            [*self._at_once(after, held), *first],
            [*ahead, *(x[0] for x in adjoints)],
        )
        through = _gradients(outputs, weights, moving)
        return [x + y for x, y in zip(direct[len(real) :], through, strict=True)]
