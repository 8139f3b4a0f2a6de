"""Graph pieces shared by the distributions on positive definite matrices."""

from typing import TYPE_CHECKING

import numpy as np

from bayescbf.support.lazy import Tensor, pt

if TYPE_CHECKING:
    from pytensor.graph import Variable


def diagonal(matrix: Tensor) -> Tensor:
    """Take the diagonal of each matrix."""
    return pt.diagonal(matrix, axis1=-2, axis2=-1)


def log_determinant(matrix: Tensor) -> Tensor:
    """Find log|matrix|, which is not finite unless the matrix is definite."""
    return 2 * pt.log(diagonal(pt.linalg.cholesky(matrix))).sum(axis=-1)


def in_cone(matrix: Tensor) -> Tensor:
    """Tell whether each matrix is positive definite, and symmetric up to rounding."""
    scale = pt.sqrt(pt.abs(diagonal(matrix)))
    tolerance = 1e-6 * scale[..., :, None] * scale[..., None, :]
    symmetric = pt.all(pt.abs(matrix - matrix.mT) <= tolerance, axis=(-2, -1))
    return symmetric & (pt.abs(log_determinant(matrix)) < np.inf)


def log_multigamma(a: Tensor, n: Tensor) -> Tensor:
    """Find ln Γₙ(a), for an n that need not be known until run time."""
    terms = pt.gammaln(pt.as_tensor(a)[..., None] - pt.arange(n, dtype="float64") / 2)
    return n * (n - 1) / 4 * np.log(np.pi) + terms.sum(axis=-1)


def bartlett(
    degrees: Tensor, batch: tuple[Tensor, ...], rng: "Variable"
) -> tuple["Variable", Tensor]:
    """Give the next generator, and a lower triangle of normals under roots of χ² variables."""
    n = degrees.shape[-1]
    rng, squares = pt.random.chisquare(degrees, size=(*batch, n), rng=rng, return_next_rng=True)
    rng, normals = pt.random.normal(size=(*batch, n, n), rng=rng, return_next_rng=True)
    return rng, normals * pt.tri(n, k=-1) + pt.sqrt(squares)[..., None] * pt.eye(n)
