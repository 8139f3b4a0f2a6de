"""A mixture of filters: the draws of a posterior."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, override

import numpy as np
from scipy.special import logsumexp

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import Filter, Rng, State
from bayescbf.families.contract.paths import Paths, Whole
from bayescbf.support.progress import progress


class Mixture(Filter):
    """Filters of equal weight. Its state is a list of theirs."""

    def __init__(self, members: Sequence[Filter]) -> None:
        self.members, self.weights = members, np.full(len(members), 1 / len(members))
        self.start, self.paths = [member.start for member in members], len(members)
        self.has_draws = all(member.has_draws for member in members)
        self.has_density = all(member.has_density for member in members)

    def _average(self, state: State, answer: Callable[[Filter, State], np.ndarray]) -> np.ndarray:
        answers = map(answer, self.members, state)
        return np.asarray(sum(w * x for w, x in zip(self.weights, answers, strict=True)))

    def _shares(self, state: State, count: int) -> Iterator[tuple[Filter, Any, int]]:
        """Yield each member that has a share of so many paths, its state and that share."""
        chosen = np.arange(count) * len(self.members) // count
        with progress("Simulating the forecast", count) as job:
            for i, share in zip(*np.unique(chosen, return_counts=True), strict=True):
                yield self.members[i], state[i], int(share)
                job.done += share

    @override
    def advance(self, state: State, days: Days) -> State:
        return [m.advance(own, days) for m, own in zip(self.members, state, strict=True)]

    @override
    def means(self, state: State, days: Days, horizons: np.ndarray) -> np.ndarray:
        return self._average(state, lambda member, own: member.means(own, days, horizons))

    @override
    def fitted(self, state: State, days: Days) -> np.ndarray:
        return self._average(state, lambda member, own: member.fitted(own, days))

    @override
    def pit(self, state: State, days: Days, weights: np.ndarray | None = None) -> np.ndarray:
        return self._average(state, lambda member, own: member.pit(own, days, weights))

    @override
    def log_density(self, state: State, days: Days) -> np.ndarray:
        each = [m.log_density(own, days) for m, own in zip(self.members, state, strict=True)]
        return np.asarray(logsumexp(each, axis=0, b=self.weights[:, None]))

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        shares = self._shares(state, count)
        return Whole.join([m.simulate(own, steps, share, rng) for m, own, share in shares])

    @override
    def log_score(self, state: State, days: Days, steps: int, count: int, rng: Rng) -> np.ndarray:
        each = [
            member.log_score(own, days, steps, share, rng) + np.log(share / count)
            for member, own, share in self._shares(state, count)
        ]
        return np.asarray(logsumexp(each, axis=0))
