"""Products with R = αC + (1 - α)T, and with its inverse, for one day or for many at once.

Between two targets, R changes only by a few rows and by its scalings. So conjugate gradients solve
all those days from one factorization, in products that BLAS shares among them.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy

from bayescbf.core.covariance import cholesky, solved
from bayescbf.models.market.sums import Sums

_TOLERANCE = 1e-8  # Of a residual, relative to its right-hand side.
_MOST_ITERATIONS = 60
_JITTER = 1e-4  # It keeps the preconditioner definite in single precision.

type Request = tuple[Shrunk, np.ndarray]


class Shrunk:
    """R on one day, among the assets `at` some positions. Vectors are rows.

    Attributes
    ----------
    solutions, products
        Those that were found together with other days', by the vector's bytes.
    """

    def __init__(self, sums: Sums, T: np.ndarray, alpha: float, at: np.ndarray) -> None:
        self.sums = sums
        self.T = T
        self.alpha = alpha
        self.at = at
        self.solutions: dict[bytes, np.ndarray] = {}
        self.products: dict[bytes, np.ndarray] = {}

    def matrix(self, at: np.ndarray) -> np.ndarray:
        """Give R among the assets at any positions."""
        return self.sums.shrunk(self.T, self.alpha, at, np.ones(len(at)), np.zeros(len(at)))

    @cached_property
    def root(self) -> np.ndarray | None:
        """R's Cholesky factor; None if R is not definite."""
        return cholesky(self.matrix(self.at), overwrite=True)

    @property
    def is_definite(self) -> bool:
        """Conjugate gradients converge only if it is."""
        return bool(self.solutions) or self.root is not None

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply by R⁻¹."""
        known = _recalled(self.solutions, vectors)
        return solved(self.root, vectors) if known is None else known

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply by R."""
        known = _recalled(self.products, vectors)
        if known is not None:
            return known
        stack = _Stack([(self, vectors)])
        return stack.times(stack.vectors)[:, self.at]


def _recalled(known: dict[bytes, np.ndarray], vectors: np.ndarray) -> np.ndarray | None:
    if known and all(vector.tobytes() in known for vector in vectors):
        return np.array([known[vector.tobytes()] for vector in vectors])
    return None


class _Stack:
    """Some days' vectors, by (vector, asset). The days share their matrices, and come in order."""

    def __init__(self, requests: Sequence[Request]) -> None:
        self.requests = requests
        self.last = requests[-1][0]
        counts = [len(vectors) for _, vectors in requests]
        self.spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *counts]))]
        rows, n = self.last.sums.rows.shape
        self.vectors = np.zeros((sum(counts), n))
        self.is_included = np.zeros(self.vectors.shape, bool)
        self.weights = np.zeros((2, len(self.vectors), rows))
        self.scales = np.zeros((2, len(self.vectors), 1))
        self.scalings, self.unlisted = np.zeros((2, 2, *self.vectors.shape))
        for (day, vectors), span in zip(requests, self.spans, strict=True):
            self.vectors[span, day.at] = vectors
            self.is_included[span, day.at] = True
            self.weights[:, span, : len(day.sums.rows)] = day.sums.weights[:, None]
            self.scales[:, span, 0] = day.sums.scales[:, None]
            self.scalings[:, span] = day.sums.scalings(day.alpha)[:, None]
            self.unlisted[:, span] = day.sums.unlisted[:, None]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each by its day's R."""
        rows = self.last.sums.rows
        products = (1 - self.last.alpha) * (vectors @ self.last.T)
        for i, matrix in enumerate(self.last.sums.matrices):
            scaled = vectors * self.scalings[i]
            of_sum = self.scales[i] * (scaled @ matrix)
            of_sum += (scaled @ rows.T * self.weights[i]) @ rows
            of_sum += scaled * self.unlisted[i]
            products += of_sum * self.scalings[i]
        return np.asarray(products * self.is_included)

    def by_day(self, results: np.ndarray) -> list[dict[bytes, np.ndarray]]:
        """Give each day its results, by the bytes of its vectors."""
        return [
            dict(zip(map(np.ndarray.tobytes, vectors), results[span, day.at], strict=True))
            for (day, vectors), span in zip(self.requests, self.spans, strict=True)
        ]


class _Preconditioner:
    """The inverse of the middle day's R, with each day's own rows by Woodbury's identity."""

    def __init__(self, stack: _Stack) -> None:
        self.stack = stack
        self.at = np.flatnonzero(stack.is_included.any(axis=0))
        position = len(stack.requests) // 2
        middle = stack.spans[position].start
        matrix = stack.requests[position][0].matrix(self.at).astype(np.float32)
        np.fill_diagonal(matrix, 1 + _JITTER)
        self.root = scipy.linalg.lapack.spotrf(matrix.T, True, False, overwrite_a=True)[0]
        rows = stack.last.sums.rows[:, self.at] * stack.scalings[:, middle, None][..., self.at]
        rows = rows.reshape(-1, len(self.at))
        self.solved_rows = self._solve(rows)
        products = self.solved_rows @ rows.T
        weights = stack.weights * stack.scales[:, middle, None] / stack.scales
        firsts = [span.start for span in stack.spans]
        changes = np.concatenate(weights[:, firsts] - weights[:, [middle]], axis=1)
        identity = np.eye(len(rows))
        self.cores = np.linalg.inv(identity + changes[..., None] * products) * changes[:, None]

    def _solve(self, vectors: np.ndarray) -> np.ndarray:
        single = vectors.T.astype(np.float32)
        return np.asarray(scipy.linalg.lapack.spotrs(self.root, single, lower=True)[0].T, float)

    def __call__(self, residuals: np.ndarray) -> np.ndarray:
        included = residuals[:, self.at]
        along_rows = included @ self.solved_rows.T
        for core, span in zip(self.cores, self.stack.spans, strict=True):
            along_rows[span] = along_rows[span] @ core
        steps = np.zeros_like(residuals)
        steps[:, self.at] = self._solve(included) - along_rows @ self.solved_rows
        return np.asarray(steps * self.stack.is_included)


def _ratios(numerators: np.ndarray, denominators: np.ndarray) -> np.ndarray:
    return np.asarray(numerators / np.where(denominators, denominators, 1.0))[:, None]


def solve_together(requests: Sequence[Request]) -> None:
    """Leave each day its solutions. If they do not converge, each day will factorize its own R."""
    stack = _Stack(requests)
    precondition = _Preconditioner(stack)
    solutions = np.zeros_like(stack.vectors)
    residuals = stack.vectors
    directions = steps = precondition(residuals)
    first_sizes = sizes = np.vecdot(residuals, steps)
    for _ in range(_MOST_ITERATIONS):
        products = stack.times(directions)
        lengths = _ratios(sizes, np.vecdot(directions, products))
        solutions += lengths * directions
        residuals = residuals - lengths * products
        steps = precondition(residuals)
        earlier_sizes = sizes
        sizes = np.vecdot(residuals, steps)
        if (np.abs(sizes) <= _TOLERANCE**2 * first_sizes).all():
            for (day, _), known in zip(requests, stack.by_day(solutions + steps), strict=True):
                day.solutions |= known
            return
        # Polak and Ribière's form, since the preconditioner is exact only to single precision.
        kept = -lengths * _ratios(np.vecdot(steps, products), earlier_sizes)
        directions = steps + kept * directions


def multiply_together(requests: Sequence[Request]) -> None:
    """Leave each day its products."""
    stack = _Stack(requests)
    for (day, _), known in zip(requests, stack.by_day(stack.times(stack.vectors)), strict=True):
        day.products |= known
