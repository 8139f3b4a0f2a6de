"""Functions of symmetric matrices, through their eigenvalues."""

import numpy as np


def with_eigenvalues(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Put matrices together from their eigenvectors and eigenvalues."""
    return np.asarray(vectors * values[..., None, :] @ vectors.mT)


def power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Raise positive definite matrices to a power, such as 1/2 for the symmetric root."""
    values, vectors = np.linalg.eigh(matrices)
    return with_eigenvalues(vectors, values**exponent)
