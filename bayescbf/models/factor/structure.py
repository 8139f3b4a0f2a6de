"""The loadings, and the ways between the assets and the factors."""

from dataclasses import dataclass
from typing import Self, override

import numpy as np

from bayescbf.data.array import chunks, describe_day, symmetric
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.data.validation import find_bad_days
from bayescbf.statistics.paths import Paths
from bayescbf.support.errors import InputError

FORMS = ("definite", "paper")
MOST_CHOSEN = 10  # The highest rank that is chosen unasked.


@dataclass(frozen=True)
class Lift:
    """The map X ↦ G X G′ + C from r x r to n x n matrices."""

    G: np.ndarray
    C: np.ndarray

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """Lift whole matrices."""
        lifted = np.empty((*X.shape[:-2], *self.C.shape[-2:]))
        static = np.broadcast_to(self.C, lifted.shape)
        for at in np.ndindex(X.shape[:-3] if len(self.G) < 64 else X.shape[:-2]):
            part = self.G @ X[at] @ self.G.T
            lifted[at] = (part + part.mT) / 2 + static[at]
        return lifted


@dataclass(frozen=True, eq=False)
class Lifted(Paths):
    """Paths of the factor matrices, of which only what is asked for is lifted."""

    factors: Paths
    lift: Lift

    @override
    def matrices(self) -> np.ndarray:
        return self.lift(self.factors.matrices())

    @override
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        X = self.factors.matrices()
        G = self.lift.G
        weights = (G[rows, :, None] * G[columns, None, :]).reshape(len(rows), -1)
        return X.reshape(*X.shape[:-2], -1) @ weights.T + self.lift.C[rows, columns]

    @override
    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        return self.factors.portfolio(weights @ self.lift.G) + self.lift.C @ weights @ weights


def eigenvalue_ratios(eigenvalues: np.ndarray) -> np.ndarray:
    """Divide each eigenvalue by the next; those lost in rounding count as equal."""
    floored = np.maximum(eigenvalues, 1e-14 * eigenvalues[0] + np.finfo(float).tiny)
    return np.asarray(floored[:-1] / floored[1:])


@dataclass(frozen=True, eq=False)
class Structure:
    """The loadings F, the sample mean Ȳ, and the eigenvalues of S̄ = mean of (Y - Ȳ)²."""

    assets: list[Label]
    F: np.ndarray
    mean: np.ndarray
    eigenvalues: np.ndarray

    @classmethod
    def of(cls, days: Observations, rank: int | None) -> Self:
        """Estimate, holding only a few days' deviations at a time."""
        values = days.Y if days.observed.all() else days.Y[days.observed]
        n = days.n
        if rank is not None and rank > n:
            raise InputError(f"rank is {rank}, but there are only {n} assets. Lower it.")
        mean = symmetric(values.mean(axis=0))
        squares = np.zeros((n, n))
        for part in chunks(values):
            deviations = (values[part] - mean).reshape(-1, n)
            squares += deviations.T @ deviations
        eigenvalues, vectors = (x[..., ::-1] for x in np.linalg.eigh(squares / len(values)))
        if rank is None:
            ratios = eigenvalue_ratios(eigenvalues)[: min(MOST_CHOSEN, n // 2)]
            rank = int(ratios.argmax()) + 1 if len(ratios) else 1
        F = vectors[:, :rank]
        F = F * np.sign(F[np.abs(F).argmax(axis=0), range(rank)])
        return cls(days.assets, F, mean, eigenvalues.copy())

    @property
    def names(self) -> list[str]:
        """Name the factors."""
        return [f"factor_{i + 1}" for i in range(self.F.shape[1])]

    def project(self, days: Observations) -> Observations:
        """Find the factor matrices F′YF, which must be definite, and the factors' returns."""
        return days.keep(self, lambda: self._project(days))

    def _project(self, days: Observations) -> Observations:
        projected = np.empty((len(days), len(self.names), len(self.names)))
        for part in chunks(days.Y):
            projected[part] = symmetric(self.F.T @ days.Y[part] @ self.F)
        bad = find_bad_days(projected)
        if len(bad):
            raise InputError(
                f"On {describe_day(days.labelled, int(bad[0]))}, and {len(bad) - 1} other day(s), "
                f"the {len(self.names)} x {len(self.names)} factor matrix is not positive "
                "definite. Use a lower rank, or repair those days with nearest_definite or "
                "replace_days."
            )
        projected.flags.writeable = False
        returns = None if days.returns is None else days.returns @ self.F
        exog = None if days.exog is None else days.exog[..., : len(self.names)]
        return days.replace(values=projected, assets=self.names, returns=returns, exog=exog)

    def lift(self, form: str) -> Lift:
        """Give Σ ↦ G(Σ - F′ȲF)G′ + Ȳ: the paper has G = F, the definite form ȲF(F′ȲF)⁻¹."""
        core = self.F.T @ self.mean @ self.F
        G = self.F if form == "paper" else np.linalg.solve(core, self.F.T @ self.mean).T
        return Lift(G, symmetric(self.mean - G @ core @ G.T))
