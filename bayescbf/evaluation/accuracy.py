"""Tests of equal predictive accuracy, which keep their size with few and overlapping origins.

Both rest on a series' lowest cosine transforms (Lazarus, Lewis, Stock and Watson, 2018). Under the
null those are nearly independent and normal, with the law of the scaled mean itself.
"""

import numpy as np
import scipy

from bayescbf.support.errors import InputError, ModelWarning, warn

TIE = 1e-6  # Relative to the losses' size: less is the tolerance of a fit.
_FEW_TERMS = 4
_ROTATIONS = 10_000


def least_origins(horizon: int) -> int:
    """Count the origins that a test needs."""
    return 2 * horizon + 4


def _terms(count: int, horizon: int) -> int:
    """Count the cosines. They must be slower than the overlap of the forecasts."""
    return max(1, int(min(0.4 * count ** (2 / 3), count / (2 * horizon))))


def _transforms(series: np.ndarray, horizon: int) -> np.ndarray:
    """Give the scaled mean along the first axis, and then the cosine transforms."""
    if len(series) < least_origins(horizon):
        raise InputError(
            f"{len(series)} origins are too few to test at horizon {horizon}. Use more."
        )
    return np.asarray(
        scipy.fft.dct(series, axis=0, norm="ortho")[: 1 + _terms(len(series), horizon)]
    )


def doubt_origins(count: int, horizon: int) -> None:
    """Warn where a test could tell hardly any models apart."""
    if _terms(count, horizon) < _FEW_TERMS:
        warn(
            f"{count} origins at horizon {horizon} hold only about {count // horizon} independent "
            "forecasts, so the test has little power and its level is rough. Use more origins.",
            ModelWarning,
        )


def are_tied(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell losses that differ by no more than rounding."""
    return bool(np.abs(first - second).mean() <= TIE * np.abs(first).mean())


def diebold_mariano(first: np.ndarray, second: np.ndarray, horizon: int) -> tuple[float, float]:
    """Give the statistic, positive where the first losses are larger, and its two-sided p-value."""
    mean, *cosines = _transforms(first - second, horizon)
    if are_tied(first, second):
        return 0.0, 1.0
    statistic = float(mean / max(np.mean(np.square(cosines)), 1e-300) ** 0.5)
    return statistic, float(2 * scipy.special.stdtr(len(cosines), -abs(statistic)))


def confidence_set(losses: np.ndarray, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Give each column's p-value in Hansen, Lunde and Nason's (2011) set, by the range statistic.

    A pair's t statistic rises with the cosine between its transforms and the first axis. Under the
    null any other direction would do as well, so random directions give the law of the largest.
    """
    transforms, count = _transforms(losses, horizon).T, losses.shape[1]
    twins = [next(j for j in range(count) if are_tied(own, losses[:, j])) for own in losses.T]
    for i, j in enumerate(twins):
        twins[i] = twins[j]
    directions = rng.standard_normal((transforms.shape[1], _ROTATIONS))
    directions /= np.linalg.norm(directions, axis=0)
    left, pvalues, least = sorted(set(twins)), np.ones(count), 0.0
    while len(left) > 1:
        gaps = transforms[left, None] - transforms[left]
        gaps /= np.linalg.norm(gaps, axis=-1, keepdims=True).clip(1e-300)
        largest = np.abs(gaps[np.triu_indices(len(left), 1)] @ directions).max(axis=0)
        least = max(least, (largest >= gaps[..., 0].max()).mean())
        pvalues[left.pop(gaps[..., 0].max(axis=1).argmax())] = least
    return pvalues[twins]
