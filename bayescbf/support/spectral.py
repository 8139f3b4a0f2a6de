"""Functions of symmetric matrices, through their eigenvalues."""

import numpy as np

_SINGULAR = 1e-8  # The least eigenvalue of a Hessian, scaled to a unit diagonal.


def with_eigenvalues(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Put matrices together from their eigenvectors and eigenvalues."""
    return np.asarray(vectors * values[..., None, :] @ vectors.mT)


def power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Raise positive definite matrices to a power, such as 1/2 for the symmetric root."""
    values, vectors = np.linalg.eigh(matrices)
    return with_eigenvalues(vectors, values**exponent)


def inverse_root(hessian: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give R with R′R the inverse over the free parameters; mark those that it cannot separate."""
    block = hessian[np.ix_(free, free)]
    scale = np.sqrt(np.abs(block.diagonal()) + np.finfo(float).tiny)
    values, vectors = np.linalg.eigh(block / scale / scale[:, None])
    kept, tangled = values > _SINGULAR, np.zeros(len(hessian), dtype=bool)
    root = np.zeros((kept.sum(), len(hessian)))
    root[:, free] = (vectors[:, kept] / np.sqrt(values[kept])).T / scale
    tangled[free] = (vectors[:, ~kept] ** 2).sum(axis=1) > 1e-3
    return root, tangled
