"""Simulated paths, in whatever form is cheapest for the model that made them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import override

import numpy as np


class Paths(ABC):
    """Draws of the coming matrices. Every answer is by (path, step), and then its own axes."""

    @abstractmethod
    def matrices(self) -> np.ndarray:
        """Give the whole matrices."""

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give some entries."""
        return self.matrices()[..., rows, columns]

    def portfolio(self, weights: np.ndarray) -> np.ndarray:
        """Give w′Yw."""
        return self.matrices() @ weights @ weights


@dataclass(frozen=True, eq=False)
class Whole(Paths):
    """Paths that are held as matrices."""

    Y: np.ndarray

    @override
    def matrices(self) -> np.ndarray:
        return self.Y

    @classmethod
    def join(cls, parts: Sequence[Paths]) -> "Whole":
        """Put paths together."""
        return cls(np.concatenate([part.matrices() for part in parts]))
