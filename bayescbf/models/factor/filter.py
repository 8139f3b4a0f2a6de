"""A filter of the factor matrices, seen from the assets.

A path's day is a whole past matrix Y, with its factor matrix X = F′YF moved to the X* that the
inner model's bootstrap gives: MYM′, where M = I + G(T - I)F′ and TXT′ = X*. That is as definite as
Y, and an entry of it needs no n x n work.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import override

import numpy as np

from bayescbf.core.filter import Filter, NextDay, Rng, State
from bayescbf.data.observations import Observations
from bayescbf.models.factor.structure import Lifted, Structure
from bayescbf.statistics.bootstrap import ResidualPool, root
from bayescbf.statistics.paths import DensePaths, Paths
from bayescbf.support.numerics import batches

_REDRAWS = 39


@dataclass(frozen=True, eq=False)
class Remainders:
    """The past days, and their products with the loadings."""

    days: Observations
    X: np.ndarray
    F: np.ndarray
    G: np.ndarray

    @cached_property
    def YF(self) -> np.ndarray:
        """By (day, asset, factor)."""
        return self.days.Y @ self.F

    @cached_property
    def inverse_roots(self) -> np.ndarray:
        """Those of the factor matrices."""
        return root(self.X, -1)


@dataclass(frozen=True, eq=False)
class FactorPaths(Paths):
    """Paths of the factor matrices, with the past day that each step resampled."""

    factors: Paths
    chosen: np.ndarray
    past: Remainders

    @cached_property
    def _moves(self) -> np.ndarray:
        """T - I, by (path, step)."""
        T = root(self.factors.matrices()) @ self.past.inverse_roots[self.chosen]
        return T - np.eye(T.shape[-1])

    @override
    def matrices(self) -> np.ndarray:
        n = self.past.days.n
        Y = np.empty((*self.chosen.shape, n, n))
        rows, columns = np.tril_indices(n)
        Y[..., rows, columns] = Y[..., columns, rows] = self.entries(rows, columns)
        return Y

    @override
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        past = self.past
        values = self.past.days.Y[:, rows, columns][self.chosen]
        sides = past.YF[:, rows], past.YF[:, columns]
        for part in batches(len(values), 8 * values[0].size * past.G.shape[1]):
            days = self.chosen[part]
            moves = self._moves[part]
            left = past.G[rows] @ moves
            right = past.G[columns] @ moves
            values[part] += np.vecdot(left, sides[1][days])
            values[part] += np.vecdot(right, sides[0][days] + left @ past.X[days])
        return values

    @override
    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        past, days = self.past, self.chosen
        move = (weights @ past.G) @ self._moves
        across = 2 * (weights @ past.YF)[days] + np.matvec(past.X[days], move)
        return np.asarray((past.days.Y @ weights @ weights)[days] + np.vecdot(move, across))


class FactorFilter(Filter):
    """Its state is the inner filter's. The n x n matrices have no density."""

    def __init__(self, inner: Filter, structure: Structure, form: str) -> None:
        self.inner = inner
        self.structure = structure
        self.lift = structure.lift(form)
        self.start, self.has_draws = inner.start, inner.has_draws
        self.paths, self.pure, self.resamples = inner.paths, inner.pure, inner.resamples

    @override
    def advance(self, state: State, days: Observations) -> State:
        return self.inner.advance(state, self.structure.project(days))

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        return self.lift(self.inner.means(state, self.structure.project(days), horizons))

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        return Lifted(self.inner.simulate(state, steps, count, rng), self.lift)

    @override
    def fitted(self, state: State, days: Observations) -> np.ndarray:
        return self.lift(self.inner.fitted(state, self.structure.project(days)))

    @override
    def fitted_variances(self, state: State, days: Observations) -> np.ndarray:
        fitted = self.inner.fitted(state, self.structure.project(days))
        each = np.arange(days.n)
        return Lifted(DensePaths(fitted), self.lift).diagonal(each)

    @override
    def assuming(self, state: State, exog: np.ndarray) -> State:
        return self.inner.assuming(state, exog[..., : len(self.structure.names)])

    @override
    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Rank each day among a few draws of it."""
        factors = self.structure.project(days)
        rng = np.random.default_rng(0)
        drawn = [self.inner.redraw(state, factors, rng) for _ in range(_REDRAWS)]
        paths = Lifted(DensePaths(np.array(drawn)), self.lift)
        each = np.arange(days.n)
        if weights is None:
            below = paths.entries(each, each) < days.Y[:, each, each]
        else:
            below = paths.portfolio(weights) < days.Y @ weights @ weights
        return np.asarray((below.sum(axis=0) + 0.5) / (_REDRAWS + 1))

    @override
    def standardise(self, state: State, days: Observations) -> Remainders:
        return Remainders(days, self.structure.project(days).Y, self.structure.F, self.lift.G)

    def _of_factors(self, past: ResidualPool) -> ResidualPool:
        return replace(past, days=self.structure.project(past.days))

    @override
    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> Paths:
        factors = self.inner.replay(state, self._of_factors(past), chosen)
        return FactorPaths(factors, chosen, past.shocks(self))

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        inner = self.inner.next_day(state, self._of_factors(past))
        return inner._replace(paths=FactorPaths(inner.paths, inner.chosen, past.shocks(self)))
