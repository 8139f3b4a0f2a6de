"""The distributions of the standardised matrix Δ, whose mean is the identity.

An `Innovation` is all that the rest of the package knows about a distribution. Degrees of freedom
travel as one vector, `nu`, in the order of `names`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, override

import numpy as np
import scipy

from bayescbf.backend.kernels import matrix_f, wishart
from bayescbf.data.types import ByName, Label
from bayescbf.distributions.cone import diagonal, log_determinant, log_multigamma
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor, pm, pt
from bayescbf.support.numerics import with_eigenvalues

LARGEST_NU = 1e6  # Stands in for infinity: past it, rounding swamps what is left to gain.


@dataclass(frozen=True)
class Innovation(ABC):
    """A distribution for Y given its mean Σ.

    Attributes
    ----------
    by_asset
        The degrees of freedom that have a value for each asset. They make the order matter.
    nests
        The names of its special cases, each with whether it lies on a boundary.
    priors
        The mean and the deviation of each degree of freedom's logarithm.
    order
        The assets' positions, first to last; by default as they come.
    """

    title: ClassVar[str]
    names: ClassVar[tuple[str, ...]] = ("nu1", "nu2")
    by_asset: ClassVar[tuple[str, ...]] = ()
    nests: ClassVar[dict[str, bool]] = {}
    priors: ClassVar[dict[str, tuple[float, float]]] = {"nu1": (3.5, 1.5), "nu2": (3.5, 1.5)}
    kernel: ClassVar[ModuleType]

    order: tuple[int, ...] = ()

    def positions(self, n: int) -> np.ndarray:
        """Give the order of n assets."""
        if len(self.order) not in (0, n):
            raise InputError(f"order lists {len(self.order)} assets, but the data have {n}.")
        return np.array(self.order or range(n), dtype=np.int32)

    def labels(self, assets: Sequence[Label]) -> list[str]:
        """Name each entry of `nu`."""
        each = ([f"{k}[{x}]" for x in assets] if k in self.by_asset else [k] for k in self.names)
        return [label for labels in each for label in labels]

    def split(self, nu: np.ndarray, n: int) -> dict[str, np.ndarray]:
        """Give each degree of freedom by its name; `nu` may have leading dimensions."""
        parts, start = {}, 0
        for name in self.names:
            parts[name] = nu[..., start : start + n] if name in self.by_asset else nu[..., start]
            start += n if name in self.by_asset else 1
        return parts

    def join(self, parts: ByName, n: int) -> np.ndarray:
        """Undo `split`. One number may stand for every asset's."""
        each = [np.asarray(parts[name], dtype=float) for name in self.names]
        return np.concatenate(
            [
                value * np.ones(n) if name in self.by_asset else value[..., None]
                for name, value in zip(self.names, each, strict=True)
            ],
            axis=-1,
        )

    @abstractmethod
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        """Build each day's log density in PyTensor."""

    @abstractmethod
    def lower_bounds(self, n: int) -> np.ndarray:
        """Give the values that the degrees of freedom must exceed."""

    @abstractmethod
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draw matrices R such that R′R is distributed as Δ, with the assets in `order`.

        `nu` may have a row for each.
        """

    def factor(self, Sigma: np.ndarray) -> np.ndarray:
        """Give the C in Y = CΔC′: the Cholesky factor in `order`, its rows put back."""
        at = self.positions(Sigma.shape[-1])
        return np.linalg.cholesky(Sigma[..., at[:, None], at])[..., at.argsort(), :]

    @abstractmethod
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        """Say why moments of this order do not exist, if they do not."""

    @abstractmethod
    def below(
        self, ratios: np.ndarray, Sigma: np.ndarray, weights: np.ndarray, nu: np.ndarray
    ) -> np.ndarray:
        """Give the probability that w′Yw / w′Σw is below each ratio, by (day, row w of weights).

        `nu` may have a row for each day.
        """

    @abstractmethod
    def residuals(self, values: np.ndarray, vectors: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Give matrices of mean zero from the spectrum of Δ: the score, where that is simple."""


class Isotropic(Innovation):
    """A distribution of Δ that no rotation changes. All portfolios share one; any root will do."""

    @abstractmethod
    def variance_factors(self, nu: np.ndarray, n: int) -> tuple[float, float]:
        """Give (u, v) with cov(Yᵢⱼ, Yₖₗ | Σ) = u ΣᵢⱼΣₖₗ + v (ΣᵢₖΣⱼₗ + ΣᵢₗΣⱼₖ)."""

    @abstractmethod
    def portfolio_cdf(self, x: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        """Give the probability that w′Yw / w′Σw is below x; `nu` may have leading dimensions."""

    @abstractmethod
    def score(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Give the eigenvalues of the score residual from those of Δ."""

    @override
    def below(
        self, ratios: np.ndarray, Sigma: np.ndarray, weights: np.ndarray, nu: np.ndarray
    ) -> np.ndarray:
        return self.portfolio_cdf(ratios, nu[..., None, :], Sigma.shape[-1])

    @override
    def residuals(self, values: np.ndarray, vectors: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return with_eigenvalues(vectors, self.score(values, nu))


class PaperInnovation(Isotropic):
    """A distribution for which the inner-product tests have been derived."""

    @abstractmethod
    def score_damping(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Give the eigenvalues of M, where a change dΔ moves the score residual by M dΔ M."""


def bartlett(degrees: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw upper triangular matrices: normal, with the roots of χ² variables on the diagonal."""
    n = degrees.shape[-1]
    root = np.zeros((size, n, n))
    rows, columns = np.triu_indices(n, 1)
    root[:, rows, columns] = rng.standard_normal((size, len(rows)))
    root[:, range(n), range(n)] = np.sqrt(rng.chisquare(degrees, (size, n)))
    return root


def divide(root: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Overwrite each root R by U′⁻¹R, for the upper triangular denominator U."""
    for i in range(root.shape[1]):  # Forward substitution, across all draws at once.
        root[:, i] -= (denominator[:, None, :i, i] @ root[:, :i])[:, 0]
        root[:, i] /= denominator[:, i, i, None]
    return root


@dataclass(frozen=True)
class MatrixFInnovation(PaperInnovation):
    """The heavy-tailed distribution of the CBF model."""

    title = "matrix-F"
    nests: ClassVar[dict[str, bool]] = {"Wishart": True}
    kernel: ClassVar[ModuleType] = matrix_f

    @override
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        from bayescbf.distributions.matrix_f import MatrixF

        return pm.logp(MatrixF.dist(nu[0], nu[1], mean=Sigma), Y, warn_rvs=False)

    @override
    def lower_bounds(self, n: int) -> np.ndarray:
        return np.array([n - 1.0, n + 1.0])

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        both = [bartlett(nu[..., k, None] - np.arange(n), size, rng) for k in range(2)]
        return np.sqrt(self._c(nu.T[..., None, None], n)) * divide(*both)

    @override
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        extra = 2 * order - 1
        if nu[1] > n + extra:
            return None
        return f"nu2 = {nu[1]:.4g} is not above n + {extra} = {n + extra}"

    @override
    def variance_factors(self, nu: np.ndarray, n: int) -> tuple[float, float]:
        nu1 = nu[0]
        excess = nu[1] - n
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
class WishartInnovation(PaperInnovation):
    """The distribution of the CAW model. PyMC's own Wishart takes whole degrees of freedom only."""

    title = "Wishart"
    names = ("nu1",)
    kernel: ClassVar[ModuleType] = wishart

    @override
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        n = Y.shape[-1]
        half = nu[0] / 2
        solved = pt.linalg.cho_solve((pt.linalg.cholesky(Sigma), True), Y, b_ndim=2)
        exponent = n * pt.log(half) - log_determinant(Sigma) - diagonal(solved).sum(axis=-1)
        density = (
            half * exponent + (half - (n + 1) / 2) * log_determinant(Y) - log_multigamma(half, n)
        )
        return pt.switch(pt.isnan(density) | (nu[0] <= n - 1), -np.inf, density)

    @override
    def lower_bounds(self, n: int) -> np.ndarray:
        return np.array([n - 1.0])

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        return bartlett(nu - np.arange(n), size, rng) / np.sqrt(nu[..., None])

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
