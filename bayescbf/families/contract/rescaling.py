"""The arithmetic of a bootstrap of matrices: past days as shocks, and shocks about a new mean."""

from typing import Any, NamedTuple

import numpy as np

from bayescbf.data.validation import is_definite
from bayescbf.families.contract.paths import Whole
from bayescbf.families.contract.residual_pool import LARGEST_SHOCK, ResidualPool, root
from bayescbf.kernels.simulation import bootstrap
from bayescbf.support.errors import InputError
from bayescbf.support.spectral import with_eigenvalues

_LEAST_MEAN_SHOCK, _MOST_FOR_LANES = 0.8, 48


class Shocks(NamedTuple):
    """Days over their conditional means PP′: Δ = P⁻¹YP⁻ᵀ, and z = P⁻¹r if there are returns."""

    Delta: np.ndarray
    z: np.ndarray | None


def capped(Delta: np.ndarray) -> np.ndarray:
    """Bound the eigenvalues, so that one bad price cannot set the mean of all the shocks."""
    bound = LARGEST_SHOCK + (n := Delta.shape[-1])
    wild = np.flatnonzero(np.square(Delta).sum(axis=(1, 2)) > bound**2)
    values, vectors = np.linalg.eigh(Delta[wild].reshape(-1, n, n))
    Delta[wild] = with_eigenvalues(vectors, values.clip(-bound, bound))
    return Delta


def recentred(past: ResidualPool, owner: Any) -> tuple[Shocks, np.ndarray]:
    """Give a filter's shocks, and the K with which the KΔK′ that are drawn have mean I.

    Where the model's mean has lately been far too high, as after a bad price, the shocks are raised
    less, or not at all: the intervals then follow the data, and not that mean.
    """
    shocks = past.shocks(owner)
    key = owner, past.end, past.half_life
    return shocks, past.days.keep_for(
        key, past.state, lambda: _centre(past, shocks, owner.recentres)
    )


def _centre(past: ResidualPool, shocks: Shocks, recentres: bool) -> np.ndarray:
    if not is_definite(mean := past.average(shocks.Delta)):
        raise InputError("The past matrices are singular together. Use MarketHAR.")
    if not recentres:
        return np.eye(len(mean))
    values, vectors = np.linalg.eigh(mean)
    return with_eigenvalues(
        vectors, np.maximum(values, np.minimum(2 * _LEAST_MEAN_SHOCK - values, 1)) ** -0.5
    )


def resampled(
    means: np.ndarray, responses: np.ndarray, shocks: Shocks, centre: np.ndarray, chosen: np.ndarray
) -> Whole | None:
    """Run `bootstrap.resample`; None where it does not pay, or a mean is not clearly definite."""
    if (n := len(centre)) > _MOST_FOR_LANES:
        return None
    Y, returns = np.empty((*chosen.shape, n, n)), np.empty((*chosen.shape, n))
    z = np.empty((0, n)) if shocks.z is None else shocks.z
    arrays = (
        np.require(x, requirements=["C", "W"])
        for x in (means, responses, centre, shocks.Delta, z, chosen)
    )
    settled = bootstrap.resample(*arrays, Y, returns)  # type: ignore[call-arg]
    return Whole(Y, None if shocks.z is None else returns) if settled else None


def rescale(
    V: np.ndarray, shocks: Shocks, centre: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    """Turn past shocks into matrices with the means V, and into returns."""
    if len(V) > 1 and (day := resampled(V[:, None], V[:0], shocks, centre, chosen[:, None])):
        return day.Y[:, 0], None if day.returns is None else day.returns[:, 0]
    P = root(V)
    Y = (outer := P @ centre) @ shocks.Delta[chosen] @ outer.mT
    return (Y + Y.mT) / 2, None if shocks.z is None else np.matvec(P, shocks.z[chosen])
