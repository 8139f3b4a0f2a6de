"""The laws of the standardised matrix Δ, whose mean is the identity.

An `Innovation` is all that the rest of the package knows about a law. Degrees of freedom travel
as one vector, `nu`, in the order of `names`.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar, override

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.special

from bayescbf.distributions.cone import Tensor, diagonal, log_determinant, log_multigamma
from bayescbf.distributions.matrix_f import MatrixF
from bayescbf.kernels import matrix_f, wishart

LARGEST_NU = 1e6  # Stands in for infinity: past it, rounding swamps what is left to gain.


@dataclass(frozen=True)
class Innovation(ABC):
    """A law for Y given its mean Σ."""

    title: ClassVar[str]
    names: ClassVar[tuple[str, ...]]
    kernel: ClassVar[ModuleType]

    @abstractmethod
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        """Build each day's log density in PyTensor."""

    @abstractmethod
    def lower_bounds(self, n: Any) -> tuple[Any, ...]:
        """Give the values that the degrees of freedom must exceed."""

    @abstractmethod
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw matrices R such that R′R has the law of Δ."""

    @abstractmethod
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        """Say why moments of this order do not exist, if they do not."""

    @abstractmethod
    def variance_factors(self, nu: np.ndarray, n: int) -> tuple[float, float]:
        """Give (u, v) with cov(Yᵢⱼ, Yₖₗ | Σ) = u ΣᵢⱼΣₖₗ + v (ΣᵢₖΣⱼₗ + ΣᵢₗΣⱼₖ)."""

    @abstractmethod
    def portfolio_cdf(self, x: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        """Give the probability that w′Yw / w′Σw is below x; `nu` may have leading dimensions."""

    @abstractmethod
    def score(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Give the eigenvalues of the score residual from those of Δ."""

    @abstractmethod
    def score_damping(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Give the eigenvalues of M, where a change dΔ moves the score residual by M dΔ M."""


def _bartlett(nu: float, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw upper triangular R with R′R standard Wishart."""
    root = np.zeros((size, n, n))
    rows, columns = np.triu_indices(n, 1)
    root[:, rows, columns] = rng.standard_normal((size, len(rows)))
    root[:, range(n), range(n)] = np.sqrt(rng.chisquare(nu - np.arange(n), (size, n)))
    return root


@dataclass(frozen=True)
class MatrixFInnovation(Innovation):
    """The heavy-tailed law of the CBF model."""

    title = "matrix-F"
    names = ("nu1", "nu2")
    kernel: ClassVar[ModuleType] = matrix_f

    @override
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        return pm.logp(MatrixF.dist(nu[0], nu[1], mean=Sigma), Y, warn_rvs=False)

    @override
    def lower_bounds(self, n: Any) -> tuple[Any, ...]:
        return n - 1, n + 1

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        root, denominator = _bartlett(nu[0], n, size, rng), _bartlett(nu[1], n, size, rng)
        for i in range(n):  # Forward substitution, across all draws at once.
            root[:, i] -= (denominator[:, None, :i, i] @ root[:, :i])[:, 0]
            root[:, i] /= denominator[:, i, i, None]
        return np.sqrt(self._c(nu, n)) * root

    @override
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        extra = 2 * order - 1
        if nu[1] > n + extra:
            return None
        return f"nu2 = {nu[1]:.4g} is not above n + {extra} = {n + extra}"

    @override
    def variance_factors(self, nu: np.ndarray, n: int) -> tuple[float, float]:
        nu1, excess = nu[0], nu[1] - n
        common = (excess - 1) / (nu1 * excess * (excess - 3))
        return common * (nu1 * (excess - 2) + 2) - 1, common * (nu1 + excess - 1)

    @override
    def portfolio_cdf(self, x: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        denominator = nu[..., 1] - n + 1
        return scipy.special.fdtr(nu[..., 0], denominator, x * denominator / (denominator - 2))

    @override
    def score(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        c = self._c(nu, eigenvalues.shape[-1])
        return nu.sum() / nu[0] * eigenvalues / (c + eigenvalues) - 1

    @override
    def score_damping(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        c = self._c(nu, eigenvalues.shape[-1])
        return np.sqrt(nu.sum() / nu[0] * c) / (c + eigenvalues)

    @staticmethod
    def _c(nu: np.ndarray, n: int) -> float:
        return (nu[1] - n - 1) / nu[0]


@dataclass(frozen=True)
class WishartInnovation(Innovation):
    """The law of the CAW model. PyMC's own Wishart takes whole degrees of freedom only."""

    title = "Wishart"
    names = ("nu1",)
    kernel: ClassVar[ModuleType] = wishart

    @override
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        n, half = Y.shape[-1], nu[0] / 2
        solved = pt.linalg.cho_solve((pt.linalg.cholesky(Sigma), True), Y, b_ndim=2)
        exponent = n * pt.log(half) - log_determinant(Sigma) - diagonal(solved).sum(axis=-1)
        density = (
            half * exponent + (half - (n + 1) / 2) * log_determinant(Y) - log_multigamma(half, n)
        )
        return pt.switch(pt.isnan(density) | (nu[0] <= n - 1), -np.inf, density)

    @override
    def lower_bounds(self, n: Any) -> tuple[Any, ...]:
        return (n - 1,)

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        return _bartlett(nu[0], n, size, rng) / np.sqrt(nu[0])

    @override
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        return None

    @override
    def variance_factors(self, nu: np.ndarray, n: int) -> tuple[float, float]:
        return 0.0, 1 / nu[0]

    @override
    def portfolio_cdf(self, x: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        return scipy.special.chdtr(nu[..., 0], x * nu[..., 0])

    @override
    def score(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return eigenvalues - 1

    @override
    def score_damping(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return np.ones_like(eigenvalues)
