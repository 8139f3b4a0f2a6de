"""Scoring a forecast's distribution at one origin: its intervals, and its value at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescbf.evaluation.checkpoint import Block
from bayescbf.families.contract.filters import Filter, NextDay, Rng, State
from bayescbf.families.contract.residual_pool import ResidualPool
from bayescbf.forecast.book import Book
from bayescbf.forecast.past_returns import PastReturns

_BOUNDS = np.array([0.05, 0.95])
_RISK_PATHS = 2000
_PATHS = 99  # A day's rank among so many is in the central 90% exactly nine times in ten.


@dataclass(frozen=True)
class RiskSettings:
    """How the distributions are made, and the portfolio whose risk is measured.

    The half-life is None for each model's own; the weights, for equal ones on whoever is present.
    """

    method: str | None
    half_life: float | None
    weights: Any
    levels: np.ndarray


def inside(pit: np.ndarray) -> np.ndarray:
    """Give the share of assets inside their 90% intervals."""
    return np.asarray(((_BOUNDS[0] < pit) & (pit < _BOUNDS[1])).mean(axis=-1))


def resampled_coverage(first: NextDay, assets: np.ndarray, actual: np.ndarray) -> float:
    """Give the same share for a bootstrap's next day."""
    low, high = first.paths.bounds(assets, _BOUNDS, first.weights)
    return float(((low <= actual) & (actual <= high)).mean())


def score_risk(
    settings: RiskSettings,
    past: PastReturns,
    first: NextDay,
    weights: np.ndarray,
    variances: Mapping[int, Any],
) -> np.ndarray:
    """Give the value at risk and the shortfall of the days up to each step: (2, level, step).

    `variances` are the portfolio's, at 1 and some later steps. Those between are interpolated.
    """
    steps = list(variances)
    between = np.interp(np.arange(1, steps[-1] + 1), steps, list(variances.values()))
    walk = past.walk(first, steps[-1], _RISK_PATHS, 0) if steps[-1] > 1 else None
    book = Book(first, weights, between, past.variance_ratios(steps[-1]), walk)
    return book.tails(settings.levels, steps, True)


def score_distribution(
    settings: RiskSettings,
    own: Filter,
    state: State,
    past: ResidualPool,
    ahead: np.ndarray,
    means: Mapping[int, np.ndarray],
    horizons: np.ndarray,
    rng: Rng,
) -> Block:
    """Score what a filter can give, against the matrices `ahead`. `means` are by step."""
    scores, each, steps = {}, np.arange(past.days.n), int(horizons[-1])
    actual, has_returns = ahead[:, each, each], past.days.returns is not None
    resampled, paths = settings.method == "bootstrap" and own.resamples, None
    if resampled or (has_returns and own.resamples):
        first = own.next_day(state, past)
        if has_returns:
            w = settings.weights
            variances = {step: mean @ w @ w for step, mean in means.items()}
            scores["risk"] = score_risk(settings, PastReturns(own, past), first, w, variances)
    if resampled:
        scores["coverage"] = resampled_coverage(first, each, actual[0])
        scores["inside"] = np.full(len(horizons), np.nan)
        paths = own.replay(state, past, past.choose(_PATHS, steps, rng)) if steps > 1 else None
    elif settings.method == "simulation" and own.has_draws:
        paths = own.simulate(state, steps, _PATHS, rng)
    if paths is not None:
        shares = inside(((paths.diagonal(each) < actual).sum(axis=0) + 0.5) / (_PATHS + 1))
        scores["inside"] = shares[horizons - 1]
        if not (resampled or own.has_density):
            scores["coverage"] = shares[0]
    return scores
