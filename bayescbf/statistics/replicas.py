"""Each asset as a regression on a few others, its parents (Vecchia, 1988); and replicas.

The spread between them is noise that does not scale with their volatility, so it has a variance
of its own.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.backend.kernels import parents as kernel
from bayescbf.backend.kernels.parents import LEAST_UNEXPLAINED

REFRESH = 20  # Days after which parents, and all else that is expensive, are found anew.
WINDOW = 500
LEAST_R_SQUARED = 0.97
_HALF_LIFE = 120
_SPREAD_DECAYS = 0.5 ** (1 / np.array([[3], [20], [80]]))
_FEWEST_DAYS = 15
_LANCZOS_FROM = 250  # Assets. For fewer, LAPACK is quicker.
_LEAST_SELECTED = 0.9  # Gaps blur the R² of the selection, so the regression itself decides.


def effective_days(weights: np.ndarray) -> np.ndarray:
    """Give (Σw)² / Σw² along the first axis."""
    return np.asarray(weights.sum(axis=0) ** 2 / np.square(weights).sum(axis=0).clip(1e-300))


def pairwise_correlations(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Correlate each pair over the days that both have, which need not be definite.

    X is by (day, interval, asset). The weights are by (day, asset): the day's, or zero.
    """
    weighted = X * np.sqrt(weights)[:, None]
    squares = np.square(weighted).sum(axis=1)
    totals = squares.sum(axis=0).clip(1e-300)
    rows = weighted.reshape(-1, X.shape[2])
    rows /= np.sqrt(totals)
    C = rows.T @ rows
    is_known = weights > 0
    with_gaps = np.flatnonzero(~is_known[is_known.any(axis=1)].all(axis=0))
    if len(with_gaps):
        shares = is_known[:, with_gaps].T @ squares / totals
        roots = np.sqrt(shares.clip(1e-150))
        roots[:, with_gaps] *= roots[:, with_gaps].T
        C[with_gaps] /= roots
        C[:, with_gaps] = C[with_gaps].T
    return np.asarray(C)


def leading_eigenpairs(C: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the largest eigenvalues of a symmetric matrix in rising order, and their vectors."""
    n = len(C)
    if n < _LANCZOS_FROM or count == n:
        return tuple(scipy.linalg.eigh(C, subset_by_index=(n - count, n - 1)))
    symv = partial(scipy.linalg.blas.dsymv, 1.0, C.T)
    operator = scipy.sparse.linalg.LinearOperator(C.shape, symv, dtype=float)
    start = np.random.default_rng(0).standard_normal(n)
    return tuple(scipy.sparse.linalg.eigsh(operator, count, which="LA", v0=start, tol=1e-13))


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
        cls,
        C: np.ndarray,
        days: np.ndarray | float,
        variances: np.ndarray | float = 1.0,
        is_factor: np.ndarray | bool = False,
    ) -> Self:
        """Regress every asset, given correlations and the assets' effective days.

        The assets go by their sum of squared correlations, times their share of the days. Two
        alone always tie, and then the one with the smaller variance is the parent. Factors go
        first, whatever their variances.
        """
        n = len(C)
        days = np.full(n, days, dtype=float)
        centrality = np.vecdot(C, C) * days / days.max(initial=1e-300)
        is_factor = np.full(n, is_factor)
        order = np.lexsort((variances * ~is_factor, -centrality.round(9), ~is_factor))
        parents = np.repeat(np.arange(n)[:, None], kernel.MOST_PARENTS, axis=1)
        slopes = np.zeros(parents.shape)
        unexplained = np.ones(n)
        kernel.select(C, order, days[order], parents, slopes, unexplained)
        return cls(order, order[parents], slopes, unexplained)

    def take(self, marks: np.ndarray) -> Self:
        """Keep the marked children."""
        return type(self)(*(field[marks] for field in self))

    def keep_parents(self, marks: np.ndarray) -> bool:
        """Tell whether each marked child has all its parents among the marked assets."""
        return bool(marks[self.parents[marks[self.children]]].all())

    def among(self, marks: np.ndarray) -> Self:
        """Keep the marked assets, and number them anew. They must `keep_parents`."""
        children, parents, slopes, unexplained = self.take(marks[self.children])
        positions = marks.cumsum() - 1
        return type(self)(positions[children], positions[parents], slopes, unexplained)

    def from_errors(self, errors: np.ndarray) -> np.ndarray:
        """Multiply rows by (I - B)⁻¹, in place: each child's error becomes its value."""
        for child, parents, slopes in zip(*self[:3], strict=True):
            errors[:, child] += errors[:, parents] @ slopes
        return errors

    def passed_to_parents(self, weights: np.ndarray) -> np.ndarray:
        """Multiply rows by (I - B)⁻ᵀ: a weight on a child is also one on its parents."""
        weights = weights.astype(float)
        for child, parents, slopes in zip(*(field[::-1] for field in self[:3]), strict=True):
            weights[:, parents] += weights[:, child, None] * slopes
        return weights

    def error_precision_times(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply rows by (I - B)′V⁻¹(I - B), over these children's errors alone."""
        errors = vectors[:, self.children] - np.vecdot(vectors[:, self.parents], self.slopes)
        errors /= self.unexplained
        products = np.zeros(vectors.shape)
        products[:, self.children] = errors
        np.subtract.at(products.T, self.parents, self.slopes[..., None] * errors.T[:, None])
        return products

    def substitute(self, matrix: np.ndarray) -> np.ndarray:
        """Set each child's row to b′S[p, ·], and its variance to b′S[p, p]b + v, in place."""
        if len(self.children):
            kernel.substitute(matrix, *self)
        return matrix

    def implied(self) -> np.ndarray:
        """Give (I - B)⁻¹V(I - B)⁻ᵀ, the matrix that all assets' regressions imply."""
        matrix = np.zeros((len(self.children),) * 2)
        kernel.implied(matrix, *self)
        return matrix

    def precision(self) -> np.ndarray:
        """Give its inverse, (I - B)′V⁻¹(I - B)."""
        n = len(self.children)
        columns = np.column_stack([self.children, self.parents])
        values = np.column_stack([np.ones(n), -self.slopes]) / np.sqrt(self.unexplained)[:, None]
        rows = np.repeat(np.arange(n), columns.shape[1])
        factor = scipy.sparse.csr_array((values.ravel(), (rows, columns.ravel())), (n, n))
        return np.asarray((factor.T @ factor).toarray())


def _calmness(X: np.ndarray, forecasts: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Give each day one over the assets' mean of (forecast + r²/2) / sample variance."""
    n = len(variances)
    ratios = (forecasts[:, :n] + np.square(X[..., :n]).sum(axis=1) / 2) / variances
    return np.asarray(np.isfinite(ratios).sum(axis=1) / np.nansum(ratios, axis=1).clip(1e-300))


def _regress(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Regress the first asset on the rest. Give the slopes, R² and the first's variance."""
    rows = (X * np.sqrt(weights / weights.sum())[:, None, None]).reshape(-1, X.shape[2])
    sizes = np.linalg.norm(rows, axis=0).clip(1e-300)
    rows = rows / sizes
    slopes = np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0]
    r_squared = np.square(rows[:, 1:] @ slopes).sum()
    return slopes * sizes[0] / sizes[1:], r_squared, sizes[0] ** 2


def spreads_of(
    regressions: Regressions, X: np.ndarray, forecasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give r - b′r[p] by (day, interval, child), and mark the days on which it is known."""
    children, parents, slopes, _ = regressions
    is_known = np.isfinite(forecasts[:, children] + forecasts[:, parents].sum(axis=2))
    return X[..., children] - np.vecdot(X[..., parents], slopes), is_known


class Replicas(NamedTuple):
    """The assets with an R² above 0.97, and the weighted means of their squared spreads.

    Attributes
    ----------
    regressions
        Their `unexplained` is the least variance that a spread is given.
    inflation
        1 + 2 parents / effective days, for the error in the slopes.
    variances
        Those of all the assets in the window; NaN for one that was left out.
    sums, totals
        By (half-life, replica): the weighted sum of the squared spreads, and that of the weights.
    """

    regressions: Regressions = Regressions()
    r_squared: np.ndarray = np.zeros(0)
    inflation: np.ndarray = np.zeros(0)
    variances: np.ndarray = np.zeros(0)
    sums: np.ndarray = np.zeros((3, 0))
    totals: np.ndarray = np.zeros((3, 0))

    @classmethod
    def find(
        cls,
        X: np.ndarray,
        forecasts: np.ndarray,
        active: np.ndarray,
        per_day: float = 1.0,
        factors: Sequence[int] = (),
    ) -> Self:
        """Find them among the active assets.

        X is by (day, interval, asset), and a day is worth `per_day` observations. The forecasts
        are of each (day, asset)'s variance, and NaN where it has no return of that day alone.
        The `factors`, such as yields, are parents of the others, and never their children. Along a
        curve neighbours are so alike that an R² of 0.9 makes a factor's child a replica.
        """
        is_known = np.isfinite(forecasts) & np.isin(np.arange(X.shape[2]), active)
        counts = is_known.sum(axis=0)
        variances = (np.square(X).sum(axis=1) * is_known).sum(axis=0) / counts.clip(1)
        is_candidate = (counts >= _FEWEST_DAYS) & (variances > 0)
        variances[~is_candidate] = np.nan
        recency = 0.5 ** (np.arange(len(X))[::-1] / _HALF_LIFE)
        weights = (recency * _calmness(X, forecasts, variances))[:, None] * is_known
        active = np.flatnonzero(is_candidate)
        if len(active) < 2:
            return cls()
        of_active = weights.take(active, axis=1)
        C = pairwise_correlations(X.take(active, axis=2), of_active)
        days = per_day * effective_days(of_active)
        selected = Regressions.select(C, days, variances[active], np.isin(active, factors))
        selected = selected.take(selected.unexplained < 1 - _LEAST_SELECTED)
        regressions = selected._replace(
            children=active[selected.children], parents=active[selected.parents]
        )
        r_squared, inflation = np.zeros((2, len(regressions.children)))
        for i, child in enumerate(regressions.children):
            parents = regressions.parents[i, regressions.parents[i] != child]
            columns = [child, *parents]
            shared = weights[:, columns].min(axis=1)
            if np.count_nonzero(shared) >= _FEWEST_DAYS:
                slopes, r_squared[i], variance = _regress(X[..., columns], shared)
                regressions.slopes[i, : len(parents)] = slopes
                regressions.unexplained[i] = LEAST_UNEXPLAINED * variance
                inflation[i] = 1 + 2 * len(parents) / (per_day * effective_days(shared))
        follows_factor = np.isin(regressions.parents[:, 0], factors)
        kept = r_squared > np.where(follows_factor, _LEAST_SELECTED, LEAST_R_SQUARED)
        sums, totals = np.zeros((2, len(_SPREAD_DECAYS), kept.sum()))
        replicas = cls(
            regressions.take(kept), r_squared[kept], inflation[kept], variances, sums, totals
        )
        return replicas.after(X, forecasts)

    def after(self, X: np.ndarray, forecasts: np.ndarray) -> Self:
        """Take in the spreads of more days.

        The two slower means weigh a turbulent day less, or a crash would stay in them for a year.
        """
        if not len(self.r_squared):
            return self
        spreads, is_known = spreads_of(self.regressions, X, forecasts)
        later_days = is_known.sum(axis=0) - is_known.cumsum(axis=0)
        weights = is_known * _SPREAD_DECAYS[:, None] ** later_days
        weights[1:] *= _calmness(X, forecasts, self.variances)[:, None]
        past = _SPREAD_DECAYS ** is_known.sum(axis=0)
        sums = past * self.sums + (weights * np.square(spreads).sum(axis=1)).sum(axis=1)
        return self._replace(sums=sums, totals=past * self.totals + weights.sum(axis=1))

    def among(self, active: np.ndarray) -> Self:
        """Keep those that are active, with all their parents."""
        children, parents, _, _ = self.regressions
        if not len(children):
            return self
        is_active = np.zeros(max(len(self.variances), active.max(initial=0) + 1), bool)
        is_active[active] = True
        kept = is_active[children] & is_active[parents].all(axis=1)
        if kept.all():
            return self
        by_replica = self.regressions.take(kept), self.r_squared[kept], self.inflation[kept]
        return type(self)(*by_replica, self.variances, self.sums[:, kept], self.totals[:, kept])

    def at_step(self, active: np.ndarray, step: int) -> Regressions:
        """Give the regressions, by position among the active assets, with a step's variances.

        Each mean of a squared spread fades, at its own half-life, toward the slowest.
        """
        children, parents, slopes, least = self.regressions
        if not len(children):
            return self.regressions
        means = self.sums / self.totals
        faded = means[-1] + (means - means[-1]) * _SPREAD_DECAYS ** (step - 1)
        variances = np.maximum(self.inflation * faded.mean(axis=0), least)
        at = active.searchsorted
        return Regressions(at(children), at(parents), slopes, variances)
