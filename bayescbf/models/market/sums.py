"""The fast and the slow weighted sum of Z′Z, from which MarketHAR's correlations come."""

from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.backend.kernels.market import assemble
from bayescbf.data.presence import widened

SHARES = np.array([0.25, 0.75])  # Of the fast and the slow sum in C.
UNLISTED = 0.5  # What a day adds to the diagonal for an asset that is unlisted or too young.
_ASSETS_PER_ROW = 8  # Rows are kept apart while they are so few.


def add_products(matrix: np.ndarray, rows: np.ndarray, sign: float = 1.0) -> np.ndarray:
    """Add ± rows′ rows to a symmetric matrix, in place."""
    if not rows.size:
        return matrix
    gemm = scipy.linalg.blas.dgemm
    return np.asarray(gemm(sign, rows.T, rows.T, 1.0, matrix.T, trans_b=True, overwrite_c=True).T)


class Sums(NamedTuple):
    """Each is  scale M + rows′ diag(weights) rows + diag(unlisted).

    A day only adds its rows, so it writes no matrix until the rows are `folded` into M.

    Attributes
    ----------
    matrices, scales, weights, unlisted
        One for each sum.
    unseen
        The diagonal entries of an asset that has not been seen yet.
    """

    matrices: tuple[np.ndarray, ...] = (np.zeros((0, 0)),) * 2
    scales: np.ndarray = np.ones(2)
    rows: np.ndarray = np.zeros((0, 0))
    weights: np.ndarray = np.zeros((2, 0))
    unlisted: np.ndarray = np.zeros((2, 0))
    unseen: np.ndarray = np.zeros(2)

    @property
    def n(self) -> int:
        """The number of assets."""
        return self.rows.shape[1]

    @property
    def diagonals(self) -> np.ndarray:
        """By (sum, asset)."""
        of_matrices = self.scales[:, None] * [matrix.diagonal() for matrix in self.matrices]
        return np.asarray(of_matrices + self.weights @ np.square(self.rows) + self.unlisted)

    def _widened(self, n: int) -> Self:
        if n == self.n:
            return self
        new_assets = np.repeat(self.unseen[:, None], n - self.n, axis=1)
        return self._replace(
            matrices=tuple(widened(matrix, n, (0, 1)) for matrix in self.matrices),
            rows=widened(self.rows, n, (1,)),
            unlisted=np.hstack([self.unlisted, new_assets]),
        )

    def after(self, Z: np.ndarray, counted: np.ndarray, decays: np.ndarray) -> Self:
        """Add days, by (day, interval, asset)."""
        count, intervals, n = Z.shape
        earlier = self._widened(n)
        by_day = decays[:, None] ** np.arange(count - 1, -1, -1)
        past = decays**count
        faded = earlier._replace(
            scales=past * earlier.scales,
            weights=past[:, None] * earlier.weights,
            unlisted=past[:, None] * earlier.unlisted + UNLISTED * by_day @ ~counted,
            unseen=past * earlier.unseen + UNLISTED * by_day.sum(axis=1),
        )
        return faded.plus(Z.reshape(-1, n), by_day.repeat(intervals, axis=1))

    def plus_block(self, at: np.ndarray, root: np.ndarray, weights: np.ndarray) -> Self:
        """Add root′ root among some assets, with a weight for each sum."""
        if _ASSETS_PER_ROW * len(root) <= self.n:
            rows = np.zeros((len(root), self.n))
            rows[:, at] = root
            return self.plus(rows, np.repeat(weights[:, None], len(rows), axis=1))
        matrices = tuple(map(np.copy, self.matrices))
        block = root.T @ root
        for matrix, weight in zip(matrices, weights / self.scales, strict=True):
            matrix[np.ix_(at, at)] += weight * block
        return self._replace(matrices=matrices)

    def plus(self, rows: np.ndarray, weights: np.ndarray) -> Self:
        """Add rows, with weights by (sum, row)."""
        rows = np.concatenate([self.rows, rows])
        added = self._replace(rows=rows, weights=np.concatenate([self.weights, weights], axis=1))
        return added.folded() if _ASSETS_PER_ROW * len(rows) > self.n else added

    def folded(self) -> Self:
        """Take the rows into the matrices."""
        if not len(self.rows):
            return self
        matrices = tuple(
            add_products(scale * matrix, self.rows * roots[:, None])
            for matrix, scale, roots in zip(
                self.matrices, self.scales, np.sqrt(self.weights), strict=True
            )
        )
        no_rows = np.zeros((0, self.n)), np.zeros((2, 0))
        return type(self)(matrices, np.ones(2), *no_rows, self.unlisted, self.unseen)

    def scalings(self, alpha: float) -> np.ndarray:
        """Give, by (sum, asset), the a for which αC is the total of the sums times aa′."""
        return np.asarray(np.sqrt(alpha * SHARES[:, None] / self.diagonals))

    def shrunk(
        self, T: np.ndarray, alpha: float, at: np.ndarray, spreads: np.ndarray, loadings: np.ndarray
    ) -> np.ndarray:
        """Give ll′ + D(αC + (1 - α)T)D for the assets at these positions."""
        scalings = self.scalings(alpha)[:, at] * spreads
        of_matrices = scalings * np.sqrt(self.scales)[:, None]
        factors = np.concatenate([of_matrices, [np.sqrt(1 - alpha) * spreads, loadings]])
        fast, slow = self.matrices
        matrix = assemble(fast, slow, T, at.astype(np.uint32), factors)
        if len(self.rows):
            rows = np.sqrt(self.weights)[..., None] * self.rows[:, at] * scalings[:, None]
            matrix = add_products(matrix, rows.reshape(-1, len(at)))
        np.fill_diagonal(matrix, spreads**2 + loadings**2)
        return matrix
