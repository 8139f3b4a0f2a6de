"""The F-Riesz (Blasques, Lucas, Opschoor and Rossini): a matrix-F with tails by asset."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, override

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from bayescbf.backend.kernels import f_riesz
from bayescbf.distributions import cone
from bayescbf.distributions.innovations import bartlett, divide
from bayescbf.distributions.riesz import (
    ByMean,
    MeanRV,
    RieszInnovation,
    log_gammas,
    log_pivots,
    mean_point,
)
from bayescbf.support.lazy import Tensor
from bayescbf.support.numerics import with_eigenvalues


def _means(xp: ModuleType, k: Tensor, degrees: Tensor) -> Tensor:
    """Solve mᵢ = (kᵢ + the earlier m) / (degreesᵢ - 2), with NumPy or PyTensor as `xp`."""
    growth = xp.cumprod(1 + 1 / (degrees - 2), axis=-1)
    sums = growth * xp.cumsum(k / (degrees - 2) / growth, axis=-1)
    return (k + sums) / (degrees - 1)


class FRieszRV(MeanRV):
    """The random variable."""

    name = "f_riesz"
    extended_signature = "[rng],[size],(n),(n),(n,n)->[rng],(n,n)"
    _print_name = ("FRiesz", "\\operatorname{FRiesz}")
    ranks: ClassVar[list[int]] = [1, 1, 2]
    needs = "each nu1 above the number of assets before it, each nu2 above 2 plus that after it"

    @staticmethod
    @override
    def draw_root(
        nu1: Tensor, nu2: Tensor, n: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        degrees = nu2 - pt.arange(n)[::-1]
        rng, above = cone.bartlett(nu1 - pt.arange(n), batch, rng)
        rng, below = cone.bartlett(degrees, batch, rng)
        root = pt.linalg.solve_triangular(below, above, lower=True, b_ndim=2)
        return rng, root / pt.sqrt(_means(pt, nu1, degrees))[..., None]

    @staticmethod
    @override
    def admits(nu1: Tensor, nu2: Tensor, n: Tensor) -> list[Tensor]:
        return [nu1 > pt.arange(n), nu2 > pt.arange(n)[::-1] + 2]


class FRiesz(ByMean):
    """The F-Riesz distribution on positive definite matrices. It depends on the assets' order.

    Parameters
    ----------
    nu1 : tensor_like of float
        One for each asset, above the number of assets before it.
    nu2 : tensor_like of float
        One for each asset, above 2 plus the number after it. Smaller values give heavier tails.
    mean : tensor_like
        The mean, n x n. Leading dimensions of the parameters are batch dimensions.

    Examples
    --------
    >>> pm.draw(FRiesz.dist([8, 9], [12, 10], np.eye(2)), random_seed=1).shape
    (2, 2)
    """

    rv_type = FRieszRV
    rv_op = FRieszRV.rv_op
    support_point = mean_point

    def logp(value: object, nu1: Tensor, nu2: Tensor, mean: Tensor) -> TensorVariable:
        """Give the log density, which is -inf outside the positive definite cone."""
        n = mean.shape[-1]
        degrees = nu2 - pt.arange(n)[::-1]
        root = pt.linalg.cholesky(mean) / pt.sqrt(_means(pt, nu1, degrees))[..., None, :]
        each = (
            nu2 * log_pivots(root)
            + (nu1 - n - 1) * log_pivots(pt.linalg.cholesky(value))
            - (nu1 + nu2) * log_pivots(pt.linalg.cholesky(root @ root.mT + value))
        )
        constant = log_gammas(nu1 + degrees) - log_gammas(degrees) - log_gammas(nu1 - pt.arange(n))
        density = pt.switch(cone.in_cone(value), constant + each.sum(axis=-1) / 2, -np.inf)
        return FRieszRV.checked(density, nu1, nu2, mean)


@dataclass(frozen=True)
class FRieszInnovation(RieszInnovation):
    """The distribution in a model."""

    title = "F-Riesz"
    by_asset = ("nu1", "nu2")
    nests: ClassVar[dict[str, bool]] = {"matrix-F": False, "Wishart": True}
    kernel: ClassVar[ModuleType] = f_riesz
    distribution = FRiesz

    @override
    def lower_bounds(self, n: int) -> np.ndarray:
        before = self.positions(n).argsort()
        return np.r_[before, n + 1.0 - before]

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        k = nu[..., self.positions(n)]
        tails = nu[..., n + self.positions(n)]
        degrees = tails - np.arange(n)[::-1]
        above = bartlett(k - np.arange(n), size, rng)
        below = bartlett(degrees, size, rng)
        root = divide(np.ascontiguousarray(above.mT), below).mT
        return np.ascontiguousarray(root / np.sqrt(_means(np, k, degrees))[..., None, :])

    @override
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        bounds = self.lower_bounds(n)[n:] + 2 * (order - 1)
        if (nu[n:] > bounds).all():
            return None
        worst = (nu[n:] - bounds).argmin()
        return f"one asset's nu2 = {nu[n + worst]:.4g} is not above {bounds[worst]:g}"

    @override
    def residuals(self, values: np.ndarray, vectors: np.ndarray, nu: np.ndarray) -> np.ndarray:
        return with_eigenvalues(vectors, values - 1)
