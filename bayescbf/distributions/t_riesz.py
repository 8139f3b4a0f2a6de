"""The t-Riesz distribution (Stollenwerk): a Riesz matrix over one χ² variable."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, override

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from bayescbf.backend.kernels import t_riesz
from bayescbf.distributions import cone
from bayescbf.distributions.innovations import bartlett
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


class TRieszRV(MeanRV):
    """The random variable."""

    name = "t_riesz"
    extended_signature = "[rng],[size],(n),(),(n,n)->[rng],(n,n)"
    _print_name = ("TRiesz", "\\operatorname{TRiesz}")
    ranks: ClassVar[list[int]] = [1, 0, 2]
    needs = "each nu1 above the number of assets before it, nu2 > 2"

    @staticmethod
    @override
    def draw_root(
        nu1: Tensor, nu2: Tensor, n: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        rng, root = cone.bartlett(nu1 - pt.arange(n), batch, rng)
        rng, mixing = pt.random.chisquare(nu2, size=batch, rng=rng, return_next_rng=True)
        return rng, root * pt.sqrt(((nu2 - 2) / mixing)[..., None] / nu1)[..., None]

    @staticmethod
    @override
    def admits(nu1: Tensor, nu2: Tensor, n: Tensor) -> list[Tensor]:
        return [nu1 > pt.arange(n), nu2 > 2]


def log_t_riesz(value: Tensor, k: Tensor, nu: Tensor, mean: Tensor) -> TensorVariable:
    """Build the log density, which is -inf outside the positive definite cone."""
    n = mean.shape[-1]
    s = k.sum(axis=-1)
    outer = pt.linalg.cholesky(mean)
    value_root = pt.linalg.cholesky(value)
    Z = (pt.linalg.solve_triangular(outer, value_root, lower=True, b_ndim=2) ** 2).sum(axis=-1)
    each = k * (pt.log(k) - log_pivots(outer)) + (k - n - 1) * log_pivots(value_root)
    density = (
        each.sum(axis=-1) / 2
        + pt.gammaln((nu + s) / 2)
        - pt.gammaln(nu / 2)
        - log_gammas(k - pt.arange(n))
        - s / 2 * pt.log(nu - 2)
        - (nu + s) / 2 * pt.log1p((k * Z).sum(axis=-1) / (nu - 2))
    )
    return TRieszRV.checked(pt.switch(cone.in_cone(value), density, -np.inf), k, nu, mean)


class TRiesz(ByMean):
    """The t-Riesz distribution on positive definite matrices. It depends on the assets' order.

    Parameters
    ----------
    nu1 : tensor_like of float
        One for each asset, above the number of assets before it. Larger is less noisy.
    nu2 : tensor_like of float
        Above 2. Smaller values give heavier tails, common to all the entries.
    mean : tensor_like
        The mean, n x n. Leading dimensions of the parameters are batch dimensions.

    Examples
    --------
    >>> pm.draw(TRiesz.dist([8, 9], 10, np.eye(2)), random_seed=1).shape
    (2, 2)
    """

    rv_type = TRieszRV
    rv_op = TRieszRV.rv_op
    support_point = mean_point
    logp = log_t_riesz


def draw_roots(k: np.ndarray, nu: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw R such that R′R is t-Riesz with the identity as its mean."""
    root = bartlett(k - np.arange(k.shape[-1]), size, rng)
    nu = nu[..., None, None]
    return np.asarray(root * np.sqrt((nu - 2) / rng.chisquare(nu, (size, 1, 1)) / k[..., None, :]))


def lacking_moment(nu: float, order: int) -> str | None:
    """Say why the χ² denominator leaves no moments of this order, if it does not."""
    return None if nu > 2 * order else f"nu2 = {nu:.4g} is not above {2 * order}"


@dataclass(frozen=True)
class TRieszInnovation(RieszInnovation):
    """The distribution in a model."""

    title = "t-Riesz"
    by_asset = ("nu1",)
    nests: ClassVar[dict[str, bool]] = {"t-Wishart": False, "Wishart": True}
    priors: ClassVar[dict[str, tuple[float, float]]] = {"nu1": (3.5, 1.5), "nu2": (3.0, 1.5)}
    kernel: ClassVar[ModuleType] = t_riesz
    distribution = TRiesz

    @override
    def lower_bounds(self, n: int) -> np.ndarray:
        return np.r_[self.positions(n).argsort(), 2.0]

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        return draw_roots(nu[..., self.positions(n)], nu[..., n], size, rng)

    @override
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        return lacking_moment(nu[n], order)

    @override
    def residuals(self, values: np.ndarray, vectors: np.ndarray, nu: np.ndarray) -> np.ndarray:
        n = values.shape[-1]
        Delta = with_eigenvalues(vectors, values)
        q = Delta.diagonal(axis1=1, axis2=2) @ nu[self.positions(n)]
        return Delta * (nu.sum() / (nu[n] - 2 + q))[:, None, None] - np.eye(n)
