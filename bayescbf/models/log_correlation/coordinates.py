"""From a matrix to its log variances x and its log correlations γ, and back.

γ is the strict lower triangle of the matrix logarithm of the correlation matrix, and every γ gives
exactly one such matrix (Archakov and Hansen, 2021, "A new parametrization of correlation
matrices").
"""

from functools import cache

import numpy as np

from bayescbf.backend.kernels import simulation as kernel
from bayescbf.backend.kernels.lanes import LANES
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches, with_eigenvalues
from bayescbf.support.threads import in_threads

LEAST_EIGENVALUE = 1e-9  # Below it, a logarithm says more of the data's rounding than of the day.
_MOST_ROUNDS, _MOST_FOR_LANES = 2000, 64


@cache
def pairs(n: int) -> tuple[np.ndarray, ...]:
    """Give the rows and columns of γ."""
    return np.tril_indices(n, -1)


def hollow(gamma: np.ndarray, n: int) -> np.ndarray:
    """Put γ in symmetric matrices with zero diagonals."""
    G = np.zeros((*gamma.shape[:-1], n, n))
    rows, columns = pairs(n)
    G[..., rows, columns] = G[..., columns, rows] = gamma
    return G


def rescaled(matrices: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Multiply each row and column by the root of its factor."""
    roots = np.sqrt(factors)
    return np.asarray(matrices * (roots[..., :, None] * roots[..., None, :]))


def _spectrum(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.linalg.eigh(rescaled(Y, 1 / Y.diagonal(axis1=-2, axis2=-1)))


def log_correlations(Y: np.ndarray) -> np.ndarray:
    """Find γ for a stack of matrices; NaN for one that is too near singular."""
    values, vectors = _spectrum(Y)
    logs = np.log(np.where(values < LEAST_EIGENVALUE, np.nan, values))
    rows, columns = pairs(Y.shape[-1])
    return with_eigenvalues(vectors, logs)[:, rows, columns]


def correlations(
    gamma: np.ndarray, n: int, tolerance: float = 1e-12, start: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Find the correlation matrix of each γ, and the diagonal of its logarithm.

    The diagonal is the fixed point of x ← x - log diag exp(G + diag x), here from `start` and with
    a secant step. Each matrix stops by itself, so that it does not depend on the rest of the stack.
    """
    stack = gamma.shape[:-1]
    x = np.broadcast_to(start, (*stack, n)).reshape(-1, n).astype(float)
    flat = np.require(gamma.reshape(len(x), gamma.shape[-1]), float, ["C", "W"])
    R = np.empty((len(x), n, n))
    left = np.ones(len(x), bool)
    if len(x) >= LANES and n <= _MOST_FOR_LANES:

        def settle(part: slice) -> np.ndarray:
            return kernel.correlations(flat[part], x[part], tolerance, R[part])

        left = ~np.concatenate(list(in_threads(settle, list(batches(len(x), 64 * n**2)))))
    if left.any():
        R[left], x[left] = by_eigenvalues(flat[left], x[left], tolerance)
    return R.reshape(*stack, n, n), x.reshape(*stack, n)


def by_eigenvalues(
    flat: np.ndarray, x: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Do the same for a plain stack, and overwrite `x`. It suits few, large or extreme matrices."""
    n = x.shape[1]
    R = np.empty((len(x), n, n))
    diagonal = np.arange(n)
    for part in batches(len(x), 16 * n**2):
        G = hollow(flat[part], n)
        at = np.arange(part.start, part.stop)
        earlier = None
        for _ in range(_MOST_ROUNDS):
            G[:, diagonal, diagonal] = x[at]
            values, vectors = np.linalg.eigh(G)
            values = np.exp(values - values[:, -1:])
            miss = np.log((vectors**2 @ values[..., None])[..., 0])
            miss -= miss.mean(axis=1, keepdims=True)  # A common factor does no harm.
            x[at] = plain = x[at] - miss
            if earlier is not None:
                change = miss - earlier[0]
                step = np.vecdot(change, miss) / (np.vecdot(change, change) + 1e-300)
                x[at] -= step[:, None] * (plain - earlier[1])
            going = np.abs(miss).max(axis=1) > tolerance
            R[at[~going]] = with_eigenvalues(vectors[~going], values[~going])
            G = G[going]
            at = at[going]
            earlier = (miss[going], plain[going])
            if not len(at):
                break
        else:
            raise InputError(
                "The log correlations are so large that their matrix is singular to rounding. "
                "Use a smaller sigma, scale or persistence."
            )
        R[part] = rescaled(R[part] + R[part].mT, 0.5 / R[part].diagonal(axis1=1, axis2=2))
    return R, x


def log_jacobian(Y: np.ndarray) -> np.ndarray:
    """Find ln|∂ vech Y / ∂(x, γ)| for a stack of matrices, at a cost of n⁴ each."""
    n = Y.shape[-1]
    values, vectors = _spectrum(Y)
    i, j = np.tril_indices(n)
    # The divided differences of exp, written so that equal eigenvalues need no care.
    half = (np.log(values[:, i]) - np.log(values[:, j])) / 2 + 1e-100
    xi = np.sqrt(values[:, i] * values[:, j]) * np.sinh(half) / half
    weights = np.sqrt(xi * np.where(i == j, 1, 2))
    log_H = np.empty(len(Y))
    for part in batches(len(Y), 4 * n**3):
        root = vectors[part][:, :, i] * vectors[part][:, :, j] * weights[part, None]
        log_H[part] = np.linalg.slogdet(root @ root.mT).logabsdet
    x = np.log(Y.diagonal(axis1=1, axis2=2))
    return np.asarray((n + 1) / 2 * x.sum(axis=1) + np.log(xi).sum(axis=1) - log_H)


def _whiten(values: np.ndarray) -> np.ndarray:
    """Multiply by (Z′Z)^(-1/2), where Z′Z = (n - 2)I + 11′."""
    n = values.shape[-1]
    mean = values.mean(axis=-1, keepdims=True)
    return np.asarray((values - mean) / np.sqrt(n - 2) + mean / np.sqrt(2 * n - 2))


def spread(r: np.ndarray, n: int) -> np.ndarray:
    """Give Br, the part of γ that each asset's correlation with the rest accounts for."""
    if n < 3:
        return r
    each = _whiten(r)
    rows, columns = pairs(n)
    return each[..., rows] + each[..., columns]


def split(gamma: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Part γ into r = B′γ and the rest u, which has no entries for up to three assets."""
    if n < 3:
        return gamma, gamma[..., :0]
    sums = np.empty((len(gamma), n))
    for part in batches(len(gamma), n**2):
        sums[part] = hollow(gamma[part], n).sum(axis=-1)
    r = _whiten(sums)
    return r, gamma - spread(r, n) if n > 3 else gamma[..., :0]


def merge(r: np.ndarray, u: np.ndarray, n: int) -> np.ndarray:
    """Undo `split`."""
    return spread(r, n) + u if n > 3 else spread(r, n)
