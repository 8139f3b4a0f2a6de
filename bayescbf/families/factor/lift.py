"""From the matrices that a model describes to those of the assets."""

from dataclasses import dataclass
from typing import override

import numpy as np

from bayescbf.families.contract.paths import Paths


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
        X, G = self.factors.matrices(), self.lift.G
        weights = (G[rows, :, None] * G[columns, None, :]).reshape(len(rows), -1)
        return X.reshape(*X.shape[:-2], -1) @ weights.T + self.lift.C[rows, columns]

    @override
    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        return self.factors.portfolio(weights @ self.lift.G) + self.lift.C @ weights @ weights
