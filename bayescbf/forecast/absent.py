"""Standardized returns for the days on which an asset had none."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np

from bayescbf.kernels.parents import draw_absent

_PERIOD = 1009
_DEGREES_OF_FREEDOM = 5


@lru_cache(maxsize=4)
def _table(count: int) -> np.ndarray:
    """Give a fixed table of Student's t with variance one, by (day, series)."""
    draws = np.random.default_rng(0).standard_t(_DEGREES_OF_FREEDOM, (count, _PERIOD))
    return np.ascontiguousarray((draws / draws.std(axis=1, keepdims=True)).T)


def residuals(days: np.ndarray, count: int) -> np.ndarray:
    """Give so many series of noise, which depend only on the numbers of the days."""
    return np.asarray(_table(count)[days % _PERIOD])


def _with_moves_shared(draws: np.ndarray, z: np.ndarray, is_spanning: np.ndarray) -> np.ndarray:
    """Shift each gap's draws equally, so that they sum to the move across it."""
    is_known = np.isfinite(z)
    gaps = is_known.cumsum(axis=0) - is_known + (len(z) + 1) * np.arange(z.shape[1])
    lengths = np.bincount(gaps.ravel())
    totals = np.bincount(gaps.ravel(), draws.ravel())
    closed = gaps[is_spanning]
    shifts = np.zeros(len(lengths))
    shifts[closed] = (z[is_spanning] * np.sqrt(lengths[closed]) - totals[closed]) / lengths[closed]
    return np.asarray(draws + shifts[gaps])


class Standardized(NamedTuple):
    """Some days' returns over their volatilities, by (day, asset).

    Attributes
    ----------
    known, squares
        The returns that are of their own day alone, with zeros for the rest; and their squares.
    with_gaps, z, is_spanning
        The assets that lack some; their returns, NaN if absent; and marks of those after a gap.
    """

    days: np.ndarray
    known: np.ndarray
    squares: np.ndarray
    z: np.ndarray
    is_spanning: np.ndarray
    with_gaps: np.ndarray

    @classmethod
    def of(cls, days: np.ndarray, z: np.ndarray, is_spanning: np.ndarray) -> Self:
        """Set the assets with gaps apart."""
        is_unknown = np.isnan(z) | is_spanning
        known = np.where(is_unknown, 0.0, z)
        at = np.flatnonzero(is_unknown.any(axis=0))
        return cls(days, known, np.square(known), z[:, at], is_spanning[:, at], at)

    def between(self, first: int, end: int) -> Self:
        """Keep the days from the first, and before the end, without a copy."""
        rows = slice(*self.days.searchsorted([first, end]))
        days, known, squares, z, is_spanning = (by_day[rows] for by_day in self[:-1])
        return type(self)(days, known, squares, z, is_spanning, self.with_gaps)

    def completed(self, precision: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Give `z` with each NaN as the others imply it, plus a residual.

        `precision` gives some assets' rows of the inverse correlations. A return that spans a gap
        is shared among the gap's days. The answer depends on no seed and no order of the assets.
        """
        is_unknown = np.isnan(self.z) | self.is_spanning
        counts = is_unknown.sum(axis=0)
        z = self.known[:, self.with_gaps]
        order = np.lexsort((np.abs(z).sum(axis=0), -counts))[: np.count_nonzero(counts)]
        if not len(order):
            return z
        rows = precision(self.with_gaps[order])
        absent = is_unknown.take(order, axis=1)
        draws = residuals(self.days, len(order))
        draw_absent(rows.take(self.with_gaps[order], axis=1), absent, self.known @ -rows.T, draws)
        draws = np.where(absent, draws, z[:, order])
        if self.is_spanning.any():
            draws = _with_moves_shared(draws, self.z[:, order], self.is_spanning[:, order])
        z[:, order] = draws
        return z
