"""The matrix-F distribution, for PyMC."""

from typing import ClassVar, override

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import CholeskyCovTransform, _default_transform
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from bayescbf.distributions.cone import bartlett, in_cone, log_determinant, log_multigamma
from bayescbf.distributions.matrix_rv import MatrixRV
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor

_CONDITIONS = "nu1 > n - 1, nu2 > n - 1 (n + 1 if the mean is given), and a positive definite scale"


def _is_valid(nu1: Tensor, nu2: Tensor, scale: Tensor) -> list[TensorVariable]:
    n = scale.shape[-1]
    return [nu1 > n - 1, nu2 > n - 1, in_cone(scale)]


class MatrixFRV(MatrixRV):
    """Draws as L T₁ (T₂T₂′)⁻¹ T₁′ L′, with LL′ the scale and T₁, T₂ Bartlett factors."""

    name = "matrix_f"
    extended_signature = "[rng],[size],(),(),(n,n)->[rng],(n,n)"
    _print_name = ("MatrixF", "\\operatorname{MatrixF}")
    ranks: ClassVar[list[int]] = [0, 0, 2]

    @classmethod
    @override
    def draw(
        cls, nu1: Tensor, nu2: Tensor, scale: Tensor, batch: tuple[Tensor, ...], rng: Variable
    ) -> tuple[Variable, Tensor]:
        n = scale.shape[-1]
        next_rng, numerator = bartlett(nu1[..., None] - pt.arange(n), batch, rng)
        next_rng, denominator = bartlett(nu2[..., None] - pt.arange(n), batch, next_rng)
        root = pt.linalg.solve_triangular(
            denominator, (pt.linalg.cholesky(scale) @ numerator).mT, lower=True, b_ndim=2
        )
        is_valid = _is_valid(nu1, nu2, scale)
        return next_rng, check_parameters(
            root.mT @ root, *is_valid, msg=_CONDITIONS, can_be_replaced_by_ninf=False
        )


class MatrixF(Continuous):
    r"""The matrix-F distribution on positive definite n x n matrices.

    .. math:: f(Y) \propto |V|^{\nu_2/2} |Y|^{(\nu_1-n-1)/2} |V + Y|^{-(\nu_1+\nu_2)/2}

    It is a Wishart whose scale is inverse Wishart, and tends to the Wishart as `nu2` grows.
    Leading dimensions of the parameters are batch dimensions. As a prior, it is sampled through
    its Cholesky factor.

    Parameters
    ----------
    nu1 : tensor_like of float
        Degrees of freedom of the numerator, above n - 1.
    nu2 : tensor_like of float
        Degrees of freedom of the denominator, above n - 1. Smaller values give heavier tails.
        The mean exists above n + 1, and the variance above n + 3.
    scale : tensor_like, optional
        The matrix V.
    mean : tensor_like, optional
        The mean, ``nu1 / (nu2 - n - 1) * scale``. Give either this or `scale`.

    Examples
    --------
    >>> with pm.Model():
    ...     Sigma = MatrixF("Sigma", nu1=5, nu2=8, mean=np.eye(2))
    """

    rv_type = MatrixFRV
    rv_op = MatrixFRV.rv_op

    @classmethod
    def dist(
        cls, nu1: Tensor, nu2: Tensor, scale: Tensor = None, mean: Tensor = None, **kwargs: object
    ) -> TensorVariable:
        """Make the distribution without adding it to a model.

        Parameters
        ----------
        nu1, nu2, scale, mean, **kwargs
            As for the class.

        Returns
        -------
        TensorVariable (..., n, n)

        Examples
        --------
        >>> pm.draw(MatrixF.dist(5, 8, mean=np.eye(2)), 10, random_seed=1).shape
        (10, 2, 2)
        """
        if (scale is None) == (mean is None):
            raise InputError("MatrixF needs exactly one of `scale` and `mean`.")
        nu1, nu2, matrix = (
            pt.as_tensor(value, dtype="float64") if np.isscalar(value) else pt.as_tensor(value)
            for value in (nu1, nu2, mean if scale is None else scale)
        )
        if matrix.ndim < 2 or len(set(matrix.type.shape[-2:]) - {None}) > 1:
            raise InputError(f"MatrixF needs a square matrix, not shape {matrix.type.shape}.")
        if scale is None:
            matrix = ((nu2 - matrix.shape[-1] - 1) / nu1)[..., None, None] * matrix
        return super().dist([value.astype("float64") for value in (nu1, nu2, matrix)], **kwargs)

    def support_point(
        rv: TensorVariable, size: Tensor, nu1: Tensor, nu2: Tensor, scale: Tensor
    ) -> TensorVariable:
        """Give the mean where it exists, and otherwise the scale times nu1 / nu2."""
        excess = nu2 - scale.shape[-1] - 1
        point = (nu1 / pt.switch(excess > 0, excess, nu2))[..., None, None] * scale
        if rv_size_is_none(size):
            return point
        return pt.full(pt.concatenate([size, scale.shape[-2:]]), point)

    def logp(value: object, nu1: Tensor, nu2: Tensor, scale: Tensor) -> TensorVariable:
        """Give the log density, which is -inf outside the positive definite cone."""
        n = scale.shape[-1]
        both = (nu1 + nu2) / 2
        density = (
            log_multigamma(both, n)
            - log_multigamma(nu1 / 2, n)
            - log_multigamma(nu2 / 2, n)
            + (nu1 - n - 1) / 2 * log_determinant(value)
            + nu2 / 2 * log_determinant(scale)
            - both * log_determinant(scale + value)
        )
        density = pt.switch(in_cone(value), density, -np.inf)
        return check_parameters(density, *_is_valid(nu1, nu2, scale), msg=_CONDITIONS)


@_default_transform.register(MatrixFRV)
def _cholesky_transform(op: MatrixFRV, rv: TensorVariable) -> CholeskyCovTransform:
    return CholeskyCovTransform(n=rv.type.shape[-1] or rv.owner.inputs[-1].shape[-1])
