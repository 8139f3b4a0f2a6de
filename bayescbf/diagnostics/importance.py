"""Pareto-smoothed importance weights."""

import numpy as np


def trusted_k(draws: int) -> float:
    """Give the largest Pareto k at which so many draws are enough, as ArviZ does."""
    return float(min(1 - 1 / np.log10(max(draws, 2)), 0.7))


def smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Give normalised log weights and the Pareto k of their tail."""
    if np.ptp(log_ratios) == 0:
        return np.full(len(log_ratios), -np.log(len(log_ratios))), -np.inf
    from arviz_stats.base import array_stats

    # ArviZ expects log-likelihoods to leave out, which are minus the log ratios.
    weights, k = array_stats.psislw(-np.maximum(log_ratios, log_ratios.max() - 700))
    return weights, float(k)
