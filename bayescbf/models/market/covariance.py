"""A day's covariance of many assets, kept in its parts. A matrix is made only if asked for."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, override

import numpy as np

from bayescbf.core.covariance import Covariance
from bayescbf.models.market.correlations import Correlations
from bayescbf.models.market.solving import Request, Shrunk
from bayescbf.statistics.replicas import Regressions


@dataclass(frozen=True, eq=False)
class Parts:
    """B = ll′ + c DRD for the assets `at` some positions, with each replica's regression put in."""

    correlations: Correlations
    at: np.ndarray
    loadings: np.ndarray
    spreads: np.ndarray
    scale: float
    replicas: Regressions

    def matrix(self) -> np.ndarray:
        """Give B."""
        spreads = self.spreads * self.scale**0.5
        base = self.correlations.covariance(self.at, spreads, self.loadings)
        return self.replicas.substitute(base)

    def among(self, marks: np.ndarray) -> Self:
        """Keep the marked assets, which must include the parents of their replicas."""
        return replace(
            self,
            at=self.at[marks],
            loadings=self.loadings[marks],
            spreads=self.spreads[marks],
            replicas=self.replicas.among(marks),
        )

    def covariance(self, excess: float, priced: np.ndarray | None, in_parts: bool) -> Covariance:
        """Add δ. An asset with no variance of its own needs the dense form."""
        if in_parts and (self.spreads > 0).all():
            return FactorCovariance(self, excess, priced=priced)
        return Covariance(self.matrix(), excess, priced=priced)


class FactorCovariance(Covariance):
    """All steps and draws of a forecast share R, and so one factorization.

    With e = r - b′r[p] for a replica, the other assets' returns and the e are uncorrelated. Among
    those others, B⁻¹ follows from R⁻¹ by Sherman and Morrison's formula.
    """

    is_dense = False

    def __init__(
        self,
        parts: Parts,
        excess: float = 0.0,
        delta: float | None = None,
        priced: np.ndarray | None = None,
    ) -> None:
        self.parts = parts
        self._set_delta(len(parts.at), excess, delta, priced)
        self._others = np.delete(np.arange(len(parts.at)), parts.replicas.children)
        self._spreads = parts.spreads[self._others]
        self._ratios = parts.loadings[self._others] / self._spreads

    @cached_property
    def _correlations(self) -> Shrunk:
        return self.parts.correlations.among(self.parts.at[self._others])

    @cached_property
    @override
    def base(self) -> np.ndarray:
        return self.parts.matrix()

    @property
    @override
    def is_definite(self) -> bool:
        return self._correlations.is_definite

    @cached_property
    @override
    def base_diagonal(self) -> np.ndarray:
        parts = self.parts
        variances = parts.loadings**2 + parts.scale * parts.spreads**2
        if len(parts.replicas.children):
            is_involved = np.zeros(len(variances), bool)
            is_involved[np.append(*parts.replicas[:2])] = True
            variances[is_involved] = parts.among(is_involved).matrix().diagonal()
        return np.asarray(variances)

    @override
    def _base_times(self, weights: np.ndarray) -> np.ndarray:
        if "base" in vars(self):
            return super()._base_times(weights)
        replicas = self.parts.replicas
        exposures = replicas.passed_to_parents(np.atleast_2d(weights))
        scaled = exposures[:, self._others] * self._spreads
        of_others = self.parts.scale * self._correlations.times(scaled)
        of_others += np.outer(scaled @ self._ratios, self._ratios)
        exposures[:, self._others] = of_others * self._spreads
        exposures[:, replicas.children] *= replicas.unexplained
        return replicas.from_errors(exposures).reshape(weights.shape)

    @cached_property
    def _solved_ratios(self) -> np.ndarray:
        return np.asarray(self._correlations.solve(self._ratios[None])[0])

    @override
    def solve(self, vectors: np.ndarray) -> np.ndarray:
        replicas = self.parts.replicas
        scale = self.parts.scale
        solved = self._correlations.solve(vectors[:, self._others] / self._spreads)
        along_market = solved @ self._ratios / (scale + self._solved_ratios @ self._ratios)
        solved -= np.outer(along_market, self._solved_ratios)
        solutions = np.zeros(vectors.shape)
        solutions[:, self._others] = solved / (scale * self._spreads)
        return solutions + replicas.error_precision_times(vectors)

    @override
    def _base_distance(self, X: np.ndarray) -> float:
        return float(np.vdot(self.solve(X), X))

    @override
    def _base_logdet(self) -> float:
        scale = self.parts.scale
        pivots = np.asarray(self._correlations.root).diagonal() * self._spreads
        of_market = np.log1p(self._solved_ratios @ self._ratios / scale)
        of_replicas = np.log(self.parts.replicas.unexplained).sum()
        return float(np.log(scale * pivots**2).sum() + of_market + of_replicas)

    @override
    def _subset(self, marks: np.ndarray, priced: np.ndarray) -> Covariance:
        if not self.parts.replicas.keep_parents(marks):
            return super()._subset(marks, priced)
        return FactorCovariance(self.parts.among(marks), delta=self.delta, priced=priced)

    def systems(self, marks: np.ndarray, X: np.ndarray) -> list[Request]:
        """Give all that scoring the marked assets' returns X will ask of R⁻¹, at any scale."""
        if marks.all():
            vectors = np.vstack([self.ones, self.parts.loadings, X])
            return [(self._correlations, vectors[:, self._others] / self._spreads)]
        subset = FactorCovariance(self.parts.among(marks), priced=self.priced_among(marks))
        whole = self.systems(np.ones_like(marks), np.zeros((0, len(marks))))
        return whole + subset.systems(marks[marks], X)

    def products(self, weights: np.ndarray) -> Request:
        """Give what some portfolios' variances will ask of R."""
        exposures = self.parts.replicas.passed_to_parents(weights)
        return self._correlations, exposures[:, self._others] * self._spreads
