"""The t-Wishart law: a Wishart matrix over one χ² variable, and so a t-Riesz with equal nu1."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar, override

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from bayescbf.backend.kernels import t_wishart
from bayescbf.distributions.innovations import Isotropic
from bayescbf.distributions.riesz import ByMean, MeanRV, mean_point
from bayescbf.distributions.t_riesz import TRieszRV, draw_roots, lacking_moment, log_t_riesz
from bayescbf.support.lazy import Tensor


class TWishartRV(MeanRV):
    """The random variable."""

    name = "t_wishart"
    extended_signature = "[rng],[size],(),(),(n,n)->[rng],(n,n)"
    _print_name = ("TWishart", "\\operatorname{TWishart}")
    ranks: ClassVar[list[int]] = [0, 0, 2]
    needs = "nu1 > n - 1, nu2 > 2"

    @staticmethod
    @override
    def draw_root(
        nu1: Tensor, nu2: Tensor, n: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        return TRieszRV.draw_root(nu1[..., None] * pt.ones(n), nu2, n, batch, rng)

    @staticmethod
    @override
    def admits(nu1: Tensor, nu2: Tensor, n: Tensor) -> list[Tensor]:
        return [nu1 > n - 1, nu2 > 2]


class TWishart(ByMean):
    r"""The t-Wishart distribution on positive definite matrices.

    .. math:: Y = \frac{\nu_2 - 2}{\chi^2(\nu_2)} W, \qquad
        W \sim \text{Wishart}(\nu_1, \Sigma / \nu_1)

    Parameters
    ----------
    nu1 : tensor_like of float
        The Wishart's degrees of freedom, above n - 1.
    nu2 : tensor_like of float
        Above 2. Smaller values give heavier tails, common to all the entries.
    mean : tensor_like
        The mean, n x n. Leading dimensions of the parameters are batch dimensions.

    Examples
    --------
    >>> pm.draw(TWishart.dist(8, 10, np.eye(2)), random_seed=1).shape
    (2, 2)
    """

    rv_type = TWishartRV
    rv_op = TWishartRV.rv_op
    support_point = mean_point

    def logp(value: object, nu1: Tensor, nu2: Tensor, mean: Tensor) -> TensorVariable:
        """Give the log density, which is -inf outside the positive definite cone."""
        return log_t_riesz(value, nu1[..., None] * pt.ones(mean.shape[-1]), nu2, mean)


@dataclass(frozen=True)
class TWishartInnovation(Isotropic):
    """The distribution in a model."""

    title = "t-Wishart"
    nests: ClassVar[dict[str, bool]] = {"Wishart": True}
    priors: ClassVar[dict[str, tuple[float, float]]] = {"nu1": (3.5, 1.5), "nu2": (3.0, 1.5)}
    kernel: ClassVar[ModuleType] = t_wishart

    @override
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        return pm.logp(TWishart.dist(nu[0], nu[1], Sigma), Y, warn_rvs=False)

    @override
    def lower_bounds(self, n: int) -> np.ndarray:
        return np.array([n - 1.0, 2.0])

    @override
    def draw_roots(self, nu: np.ndarray, n: int, size: int, rng: np.random.Generator) -> np.ndarray:
        return draw_roots(nu[..., :1] * np.ones(n), nu[..., 1], size, rng)

    @override
    def missing_moment(self, nu: np.ndarray, n: int, order: int) -> str | None:
        return lacking_moment(nu[1], order)

    @override
    def variance_factors(self, nu: np.ndarray, n: int) -> tuple[float, float]:
        mixing = (nu[1] - 2) / (nu[1] - 4)  # The mean square of the common factor.
        return mixing - 1, mixing / nu[0]

    @override
    def portfolio_cdf(self, x: np.ndarray, nu: np.ndarray, n: int) -> np.ndarray:
        return scipy.special.fdtr(nu[..., 0], nu[..., 1], x * nu[..., 1] / (nu[..., 1] - 2))

    @override
    def score(self, eigenvalues: np.ndarray, nu: np.ndarray) -> np.ndarray:
        total = eigenvalues.sum(axis=-1, keepdims=True)
        return (
            eigenvalues * (nu[1] + eigenvalues.shape[-1] * nu[0]) / (nu[1] - 2 + nu[0] * total) - 1
        )
