"""What the distributions with a degree of freedom for each asset share."""

from abc import abstractmethod
from typing import ClassVar, override

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.transforms import CholeskyCovTransform, _default_transform
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from bayescbf.distributions.cone import diagonal, in_cone
from bayescbf.distributions.innovations import Innovation
from bayescbf.distributions.matrix_rv import MatrixRV
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor

_DRAWS, _DAYS_THAT_SHARE_THEM = 199, 16


def log_pivots(factor: Tensor) -> TensorVariable:
    """Give the terms of ln|X|ₐ = Σ aᵢ ln Lᵢᵢ², from the Cholesky factor L."""
    return 2 * pt.log(diagonal(factor))


def log_gammas(degrees: Tensor) -> TensorVariable:
    """Give the logarithm of the generalised gamma function that normalises a Bartlett factor."""
    n = degrees.shape[-1]
    return n * (n - 1) / 4 * np.log(np.pi) + pt.gammaln(degrees / 2).sum(axis=-1)


class MeanRV(MatrixRV):
    """A matrix with two degrees of freedom and a mean, drawn as CTT′C′ with CC′ that mean."""

    needs: ClassVar[str]

    @staticmethod
    @abstractmethod
    def draw_root(
        nu1: Tensor, nu2: Tensor, n: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        """Give the next generator, and T."""

    @staticmethod
    @abstractmethod
    def admits(nu1: Tensor, nu2: Tensor, n: Tensor) -> list[Tensor]:
        """List the conditions on the degrees of freedom."""

    @classmethod
    def checked(cls, value: Tensor, nu1: Tensor, nu2: Tensor, mean: Tensor, **how: bool) -> Tensor:
        """Guard a value against parameters that are out of range."""
        conditions = *cls.admits(nu1, nu2, mean.shape[-1]), in_cone(mean)
        return check_parameters(value, *conditions, msg=f"{cls.needs}, and a definite mean", **how)

    @classmethod
    @override
    def draw(
        cls, nu1: Tensor, nu2: Tensor, mean: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        next_rng, root = cls.draw_root(nu1, nu2, mean.shape[-1], batch, rng)
        root = pt.linalg.cholesky(mean) @ root
        return next_rng, cls.checked(root @ root.mT, nu1, nu2, mean, can_be_replaced_by_ninf=False)


@_default_transform.register(MeanRV)
def _cholesky_transform(op: MeanRV, rv: TensorVariable) -> CholeskyCovTransform:
    return CholeskyCovTransform(n=rv.type.shape[-1] or rv.owner.inputs[-1].shape[-1])


class ByMean(Continuous):
    """A PyMC distribution of a `MeanRV`."""

    @classmethod
    def dist(cls, nu1: Tensor, nu2: Tensor, mean: Tensor, **kwargs: object) -> TensorVariable:
        """Make the distribution without adding it to a model.

        Parameters
        ----------
        nu1, nu2, mean, **kwargs
            As for the class.

        Returns
        -------
        TensorVariable (..., n, n)

        Examples
        --------
        >>> cbf.TWishart.dist(8, 10, mean=np.eye(2)).ndim
        2
        """
        *degrees, mean = (
            pt.as_tensor(x, dtype="float64" if np.isscalar(x) else None).astype("float64")
            for x in (nu1, nu2, mean)
        )
        if mean.ndim < 2 or len(set(mean.type.shape[-2:]) - {None}) > 1:
            raise InputError(f"{cls.__name__} needs a square mean, not shape {mean.type.shape}.")
        ones = pt.ones(mean.shape[-1], dtype="float64")
        each = [
            x * ones if rank else x for x, rank in zip(degrees, cls.rv_type.ranks, strict=False)
        ]
        return super().dist([*each, mean], **kwargs)


def mean_point(
    rv: TensorVariable, size: Tensor, nu1: Tensor, nu2: Tensor, mean: Tensor
) -> TensorVariable:
    """Give the mean, as the point from which a sampler starts."""
    return pt.full_like(rv, mean)


class RieszInnovation(Innovation):
    """Each portfolio's variance has a distribution of its own, with no closed form."""

    distribution: ClassVar[type[ByMean]]

    @override
    def logp(self, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
        n = Y.shape[-1]
        nu1 = nu[:n]
        nu2 = nu[n:] if "nu2" in self.by_asset else nu[n]
        if self.order:
            at = np.array(self.order)
            Y, Sigma = (x[..., at[:, None], at] for x in (Y, Sigma))
            nu1 = nu1[at]
            nu2 = nu2[at] if nu2.ndim else nu2
        return pm.logp(self.distribution.dist(nu1, nu2, Sigma), Y, warn_rvs=False)

    @override
    def below(
        self, ratios: np.ndarray, Sigma: np.ndarray, weights: np.ndarray, nu: np.ndarray
    ) -> np.ndarray:
        """Rank each ratio among simulated ones. A few days share the draws, which take no seed."""
        n = Sigma.shape[-1]
        rng = np.random.default_rng(0)
        probabilities = np.empty(ratios.shape)
        directions = weights @ self.factor(Sigma)
        directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
        shared = _DAYS_THAT_SHARE_THEM if nu.ndim == 1 else 1
        for start in range(0, len(probabilities), shared):
            days = slice(start, start + shared)
            roots = self.draw_roots(nu if nu.ndim == 1 else nu[start], n, _DRAWS, rng)
            squares = directions[days, :, :, None] * directions[days, :, None, :]
            drawn = squares.reshape(-1, n * n) @ (roots.mT @ roots).reshape(_DRAWS, -1).T
            ranks = (drawn < ratios[days].reshape(-1, 1)).sum(axis=1).reshape(-1, len(weights))
            probabilities[days] = (ranks + 0.5) / (_DRAWS + 1)
        return probabilities
