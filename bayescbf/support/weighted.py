"""Quantiles and tail means of draws that may have unequal weights."""

import numpy as np


def quantiles(values: np.ndarray, levels: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Find quantiles along the first axis, by level.

    Weighted draws are few, so they take the positions that equal weights would give as i/(N + 1).
    A new draw then falls below the quantile at the stated rate.
    """
    if weights is None and values.ndim == 1:  # NumPy's own takes ten times as long as the sort.
        return np.interp(levels * (len(values) - 1), np.arange(len(values)), np.sort(values))
    if weights is None:
        return np.quantile(np.ascontiguousarray(np.moveaxis(values, 0, -1)), levels, axis=-1)
    if values.ndim > 1:
        return np.apply_along_axis(quantiles, 0, values, levels, weights)
    own, one = weights.take(order := values.argsort()), weights @ weights
    return np.interp(levels, (own.cumsum() - (own - one) / 2) / (1 + one), values.take(order))


def ranks(values: np.ndarray, actual: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the level at which each column's weighted `quantiles` reach a number, with no sort."""
    gaps = np.subtract(values.T, actual[:, None], order="C")
    below, one, each = gaps < 0, weights @ weights, np.arange(len(actual))
    nearness = 1 / (gaps + 1e-300)  # Its extremes are the neighbours below and above.
    low, high = nearness.argmin(1), nearness.argmax(1)
    share = gaps[each, low] / (gaps[each, low] - gaps[each, high] - 1e-300)
    inner = below @ weights + (share * (weights[low] + weights[high]) - weights[low]) / 2
    return np.where(below.all(1), 1, np.where(below.any(1), (inner + one / 2) / (1 + one), 0))


def tail_risk(gains: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Find the value at risk and the expected shortfall, each by level, with losses positive."""
    ranked = np.sort(gains)
    bounds = np.interp(levels * (len(gains) - 1), np.arange(len(gains)), ranked)
    worst = ranked[: int(levels.max() * len(gains)) + 1]
    beyond = np.maximum(bounds[:, None] - worst, 0).sum(axis=1) / len(gains)
    return np.array([-bounds, beyond / levels - bounds])


def tail_masses(gains: np.ndarray, level: float) -> np.ndarray:
    """Give the weights on the draws under which their mean is minus the expected shortfall."""
    share, below = np.modf(level * (len(gains) - 1))
    ranks = np.minimum([int(below), int(below) + 1], len(gains) - 1)
    order = np.argpartition(gains, ranks)
    masses = np.zeros(len(gains))
    masses[order[: ranks[0] + 1]] = 1 / (len(gains) * level)
    np.add.at(masses, order[ranks], (1 - masses.sum()) * np.array([1 - share, share]))
    return masses
