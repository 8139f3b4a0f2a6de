"""Proper scores of a forecast's draws."""

from collections.abc import Collection

import numpy as np
import scipy

from bayescbf.families.contract.paths import Paths

# Each is a loss but the last two, which are shares inside the 90% intervals.
SCORES = ("crps", "portfolio_crps", "energy", "portfolio_coverage", "correlation_coverage")
_BOUNDS = np.array([0.05, 0.95])


def inside(pit: np.ndarray) -> np.ndarray:
    """Give the share of the last axis that lies inside its 90% intervals."""
    return np.asarray(((_BOUNDS[0] < pit) & (pit < _BOUNDS[1])).mean(axis=-1))


def ranked_inside(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Give the same by the rank among draws, which lie along the first axis."""
    return inside(((draws < actual).sum(axis=0) + 0.5) / (len(draws) + 1))


def crps(draws: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """Estimate E|X - y| - E|X - X′|/2 without bias (Ferro, 2014), along the first axis."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    spread = np.tensordot(ranks, np.sort(draws, axis=0), 1)
    return np.asarray(np.abs(draws - actual).mean(axis=0) - spread)


def energy(draws: np.ndarray, actual: np.ndarray) -> float:
    """Estimate the same for matrices, under the Frobenius norm (Gneiting and Raftery, 2007)."""
    errors = (draws - actual).reshape(len(draws), -1)
    spread = scipy.spatial.distance.pdist(errors).mean() / 2
    return float(np.linalg.norm(errors, axis=1).mean() - spread)


def _correlations(matrices: np.ndarray) -> np.ndarray:
    (i, j), variances = np.tril_indices(matrices.shape[-1], -1), matrices.diagonal(0, -2, -1)
    return np.asarray(matrices[..., i, j] / np.sqrt(np.abs(variances[..., i] * variances[..., j])))


def score_paths(
    names: Collection[str],
    paths: Paths,
    step: int,
    marks: np.ndarray,
    weights: np.ndarray,
    actual: np.ndarray,
) -> dict[str, float]:
    """Score one step of the paths against the matrix of the marked assets."""
    found, at = {}, np.flatnonzero(marks)
    if "crps" in names:
        found["crps"] = crps(paths.diagonal(at)[:, step - 1], actual.diagonal()).mean()
    if {"portfolio_crps", "portfolio_coverage"} & set(names) and weights[at].any():
        draws, variance = (
            paths.portfolio(weights * marks)[:, step - 1],
            actual @ weights[at] @ weights[at],
        )
        found["portfolio_crps"] = crps(draws, variance)
        found["portfolio_coverage"] = ranked_inside(draws[:, None], variance)
    if {"energy", "correlation_coverage"} & set(names) and paths.has_matrices:
        draws = paths.matrices()[:, step - 1, at[:, None], at]
        found["energy"] = energy(draws, actual)
        if "correlation_coverage" in names and len(at) > 1:
            found["correlation_coverage"] = ranked_inside(*map(_correlations, (draws, actual)))
    return {name: float(found.get(name, np.nan)) for name in names}
