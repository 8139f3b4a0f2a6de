"""A filter of the factor matrices, seen from the assets."""

from typing import override

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import Filter, Rng, State
from bayescbf.families.contract.paths import Paths
from bayescbf.families.factor.lift import Lifted
from bayescbf.families.factor.structure import Structure


class FactorFilter(Filter):
    """Its state is the inner filter's. The n x n matrices have no density."""

    def __init__(self, inner: Filter, structure: Structure, form: str) -> None:
        self.inner, self.structure, self.lift = inner, structure, structure.lift(form)
        self.start, self.has_draws = inner.start, inner.has_draws
        self.paths, self.pure = inner.paths, inner.pure

    @override
    def advance(self, state: State, days: Days) -> State:
        return self.inner.advance(state, self.structure.project(days))

    @override
    def means(self, state: State, days: Days, horizons: np.ndarray) -> np.ndarray:
        return self.lift(self.inner.means(state, self.structure.project(days), horizons))

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        return Lifted(self.inner.simulate(state, steps, count, rng), self.lift)
