"""A factor model's bootstrap, which carries what lies beyond the factors.

A path's day is a whole past matrix Y, with its factor matrix X = F′YF moved to the X* that the
inner model's bootstrap gives: MYM′, where M = I + G(T - I)F′ and TXT′ = X*. That is as definite as
Y, and an entry of it needs no n x n work.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.paths import Paths
from bayescbf.families.contract.residual_pool import root
from bayescbf.support.batch import batches


@dataclass(frozen=True, eq=False)
class Remainders:
    """The past days, and their products with the loadings."""

    days: Days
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
class Carried(Paths):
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
        Y, (rows, columns) = np.empty((*self.chosen.shape, n, n)), np.tril_indices(n)
        Y[..., rows, columns] = Y[..., columns, rows] = self.entries(rows, columns)
        return Y

    @override
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        past, values = self.past, self.past.days.Y[:, rows, columns][self.chosen]
        sides = past.YF[:, rows], past.YF[:, columns]
        for part in batches(len(values), 8 * values[0].size * past.G.shape[1]):
            days, moves = self.chosen[part], self._moves[part]
            left, right = past.G[rows] @ moves, past.G[columns] @ moves
            values[part] += np.vecdot(left, sides[1][days])
            values[part] += np.vecdot(right, sides[0][days] + left @ past.X[days])
        return values

    @override
    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        past, days = self.past, self.chosen
        move = (weights @ past.G) @ self._moves
        across = 2 * (weights @ past.YF)[days] + np.matvec(past.X[days], move)
        return np.asarray((past.days.Y @ weights @ weights)[days] + np.vecdot(move, across))
