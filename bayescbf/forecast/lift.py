"""From the matrices that a model describes to those of the assets."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Lift:
    """The map X ↦ G X G′ + C from r x r to n x n matrices. C may differ by horizon."""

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

    def entries(self, X: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Lift some entries only, along a last axis."""
        weights = (self.G[rows, :, None] * self.G[columns, None, :]).reshape(len(rows), -1)
        return X.reshape(*X.shape[:-2], -1) @ weights.T + self.C[..., rows, columns]

    def portfolio(self, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Find w′(lifted X)w."""
        exposure = weights @ self.G
        return np.asarray(X @ exposure @ exposure + self.C @ weights @ weights)
