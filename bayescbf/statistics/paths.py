"""Simulated paths, in whatever form is cheapest for the model that made them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np

from bayescbf.support.numerics import ranks


class Paths(ABC):
    """Draws of the coming matrices. Every answer is by (path, step), and then its own axes."""

    @property
    def has_matrices(self) -> bool:
        """Whether `matrices` and `entries` can be asked."""
        return True

    @abstractmethod
    def matrices(self) -> np.ndarray:
        """Give the whole matrices."""

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give some entries."""
        return self.matrices()[..., rows, columns]

    def diagonal(self, assets: np.ndarray) -> np.ndarray:
        """Give some variances. Each has its right distribution, but together they need not."""
        return self.entries(assets, assets)

    def pit(self, assets: np.ndarray, actual: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Give the probability of smaller variances on the first step, under weighted paths."""
        return ranks(self.diagonal(assets)[:, 0], actual, weights)

    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        """Give w′Yw."""
        return self.matrices() @ weights @ weights


@dataclass(frozen=True, eq=False)
class DensePaths(Paths):
    """Paths that are held as matrices, with any returns."""

    Y: np.ndarray
    returns: np.ndarray | None = None

    @override
    def matrices(self) -> np.ndarray:
        return self.Y


@dataclass(frozen=True, eq=False)
class Rescaled(Paths):
    """One step of the matrices MΔM′, for one M, of which only what is asked for is made."""

    M: np.ndarray
    Delta: np.ndarray

    @cached_property
    def _matrices(self) -> np.ndarray:
        Y = self.M @ self.Delta[:, None] @ self.M.T
        return np.asarray((Y + Y.mT) / 2)

    @override
    def matrices(self) -> np.ndarray:
        return self._matrices

    @override
    def diagonal(self, assets: np.ndarray) -> np.ndarray:
        pairs = (self.M[assets, :, None] * self.M[assets, None]).reshape(len(assets), -1)
        return np.asarray(self.Delta.reshape(len(self.Delta), -1) @ pairs.T)[:, None]


@dataclass(frozen=True, eq=False)
class _Joined(Paths):
    parts: Sequence[Paths]

    @property
    @override
    def has_matrices(self) -> bool:
        return all(part.has_matrices for part in self.parts)

    @override
    def matrices(self) -> np.ndarray:
        return np.concatenate([part.matrices() for part in self.parts])

    @override
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.concatenate([part.entries(rows, columns) for part in self.parts])

    @override
    def diagonal(self, assets: np.ndarray) -> np.ndarray:
        return np.concatenate([part.diagonal(assets) for part in self.parts])

    @override
    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        return np.concatenate([part.portfolio(weights) for part in self.parts])


def join(parts: Sequence[Paths]) -> Paths:
    """Put paths together, leaving each in its own form."""
    if len(parts) == 1:
        return parts[0]
    whole = [part for part in parts if isinstance(part, DensePaths)]
    if len(whole) < len(parts):
        return _Joined(parts)
    returns = [part.returns for part in whole if part.returns is not None]
    Y = np.concatenate([part.Y for part in whole])
    return DensePaths(Y, np.concatenate(returns) if len(returns) == len(parts) else None)
