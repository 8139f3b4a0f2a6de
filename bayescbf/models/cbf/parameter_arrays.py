"""A model's parameters as plain arrays, and the algebra of their coefficients."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayescbf.support.numerics import Batched


@dataclass(frozen=True)
class Parameters(Batched):
    """Ω, A, B and the degrees of freedom. All may share leading dimensions, such as draws.

    Diagonal and scalar coefficients are held as their diagonals, (term, n); full ones as
    (term, n, n).
    """

    Omega: np.ndarray
    A: np.ndarray
    B: np.ndarray
    nu: np.ndarray

    @property
    def n(self) -> int:
        """The number of assets."""
        return self.Omega.shape[-1]

    @property
    def full(self) -> bool:
        """Whether the coefficients are held as matrices."""
        return self.A.ndim > self.Omega.ndim

    @property
    def coefficients(self) -> np.ndarray:
        """The terms of A, then those of B."""
        return np.concatenate([self.A, self.B], axis=self.Omega.ndim - 2)

    def matrices(self, terms: np.ndarray) -> np.ndarray:
        """Write coefficients as n x n matrices."""
        return terms if self.full else terms[..., None] * np.eye(self.n)

    def carry(self, terms: np.ndarray, X: np.ndarray) -> np.ndarray:
        """Sum C X C′ over the given coefficients C."""
        if self.full:
            return (terms @ X[..., None, :, :] @ terms.mT).sum(axis=-3)
        return (terms.mT @ terms) * X

    def accumulate(self, X: np.ndarray) -> np.ndarray:
        """Solve M = X + Σ C M C′ over all the coefficients."""
        terms = self.coefficients
        if not self.full:
            return X / (1 - terms.mT @ terms)
        system = np.eye(self.n**2) - self._kronecker_sum()
        if system.ndim == 2:  # One factorisation serves any number of X.
            return np.linalg.solve(system, X.reshape(-1, self.n**2).T).T.reshape(X.shape)
        systems = system.reshape(-1, *system.shape[-2:])
        sides = X.reshape(-1, self.n**2, 1)
        return np.linalg.solve(systems, sides).reshape(X.shape)

    def _kronecker_sum(self) -> np.ndarray:
        terms = self.coefficients
        total = np.einsum("...tik,...tjl->...ijkl", terms, terms)
        return total.reshape(*terms.shape[:-3], self.n**2, self.n**2)

    def targeting(self, S: np.ndarray) -> Self:
        """Set Ω so that the unconditional mean is S."""
        Omega = S - self.carry(self.coefficients, S)
        return replace(self, Omega=(Omega + Omega.mT) / 2)

    @property
    def mean(self) -> np.ndarray:
        """The unconditional mean S, if the model is stationary."""
        S = self.accumulate(self.Omega)
        return (S + S.mT) / 2

    @property
    def diagonals(self) -> np.ndarray:
        """The diagonal of each coefficient."""
        terms = self.coefficients
        return terms.diagonal(axis1=-2, axis2=-1) if self.full else terms

    @property
    def persistence(self) -> np.ndarray:
        """The sum of each asset's squared diagonal coefficients."""
        return (self.diagonals**2).sum(axis=-2)

    @property
    def radius(self) -> np.ndarray:
        """The spectral radius of Σ C ⊗ C, which is below one in a stationary model."""
        if not self.full:
            return self.persistence.max(axis=-1)
        return np.abs(np.linalg.eigvals(self._kronecker_sum())).max(axis=-1)

    def with_positive_signs(self) -> Self:
        """Choose between C and -C, so that the first non-zero diagonal entry is positive."""
        if not self.full:  # Those are built from positive roots.
            return self

        def flip(terms: np.ndarray) -> np.ndarray:
            diagonals = terms.diagonal(axis1=-2, axis2=-1)
            first = np.take_along_axis(diagonals, (diagonals != 0).argmax(-1)[..., None], -1)
            return np.where(first[..., None] < 0, -terms, terms) + 0.0

        return replace(self, A=flip(self.A), B=flip(self.B))
