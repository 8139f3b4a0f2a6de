"""Each asset as a regression on a few others, its parents (Vecchia, 1988)."""

from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.kernels import parents as kernel

REFRESH = 20  # Days after which parents, and all else that is expensive, are found anew.


def effective_days(weights: np.ndarray) -> np.ndarray:
    """Give (Σw)² / Σw² along the first axis."""
    return np.asarray(weights.sum(axis=0) ** 2 / np.square(weights).sum(axis=0).clip(1e-300))


def pairwise_correlations(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Correlate each pair over the days that both have, which need not be definite.

    X is by (day, interval, asset). The weights are by (day, asset): the day's, or zero.
    """
    weighted = X * np.sqrt(weights)[:, None]
    rows = weighted.reshape(-1, X.shape[2])
    squares = np.square(weighted).sum(axis=1)
    is_known = weights > 0
    with_gaps = ~is_known[is_known.any(axis=1)].all(axis=0)
    shared = np.repeat(squares.sum(axis=0)[:, None], len(with_gaps), axis=1)
    shared[:, with_gaps] = squares.T @ is_known[:, with_gaps]
    return np.asarray(rows.T @ rows / np.sqrt(shared * shared.T).clip(1e-300))


class Regressions(NamedTuple):
    """Children on their parents, in an order in which no child comes before a parent of its own.

    Attributes
    ----------
    parents, slopes
        By (child, parent). Unused places hold the child itself, with a slope of zero.
    unexplained
        The variance of each child's error.
    """

    children: np.ndarray = np.zeros(0, np.int64)
    parents: np.ndarray = np.zeros((0, kernel.MOST_PARENTS), np.int64)
    slopes: np.ndarray = np.zeros((0, kernel.MOST_PARENTS))
    unexplained: np.ndarray = np.zeros(0)

    @classmethod
    def select(
        cls, C: np.ndarray, days: np.ndarray | float, variances: np.ndarray | float = 1.0
    ) -> Self:
        """Regress every asset, given correlations and the assets' effective days.

        The assets go by their sum of squared correlations, times their share of the days. Two
        alone always tie, and then the one with the smaller variance is the parent.
        """
        n = len(C)
        days = np.full(n, days, dtype=float)
        centrality = np.square(C).sum(axis=1) * days / days.max(initial=1e-300)
        order = np.lexsort((np.full(n, variances), -centrality.round(9)))
        parents = np.repeat(np.arange(n)[:, None], kernel.MOST_PARENTS, axis=1)
        slopes = np.zeros(parents.shape)
        unexplained = np.ones(n)
        kernel.select(C[order].take(order, axis=1), days[order], parents, slopes, unexplained)
        return cls(order, order[parents], slopes, unexplained)

    def take(self, marks: np.ndarray) -> Self:
        """Keep the marked children."""
        return type(self)(*(field[marks] for field in self))

    def substitute(self, matrix: np.ndarray) -> np.ndarray:
        """Set each child's row to b′S[p, ·], and its variance to b′S[p, p]b + v, in place."""
        if len(self.children):
            kernel.substitute(matrix, *self)
        return matrix

    def precision(self) -> np.ndarray:
        """Give (I - B)′V⁻¹(I - B), the inverse of the matrix that all assets' regressions imply."""
        n = len(self.children)
        columns = np.column_stack([self.children, self.parents])
        values = np.column_stack([np.ones(n), -self.slopes]) / np.sqrt(self.unexplained)[:, None]
        rows = np.repeat(np.arange(n), columns.shape[1])
        factor = scipy.sparse.csr_array((values.ravel(), (rows, columns.ravel())), (n, n))
        return np.asarray((factor.T @ factor).toarray())
