"""Scoring a forecast's distribution at one origin: its intervals, and its value at risk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayescbf.evaluation.checkpoint import Block
from bayescbf.evaluation.scores import inside, ranked_inside, score_paths
from bayescbf.families.contract.filters import Filter, Rng, State
from bayescbf.families.contract.outlook import Dense, Outlook
from bayescbf.families.contract.paths import Paths
from bayescbf.families.contract.residual_pool import ResidualPool
from bayescbf.forecast.return_distribution import ReturnDistribution

_RISK_PATHS = 2000
# A day's rank among so many is in the central 90% exactly nine times in ten.
_SCORED_PATHS, _RANKED_PATHS = 99, 39


@dataclass(frozen=True)
class RiskSettings:
    """How the distributions are made, and the portfolio whose risk is measured.

    The half-life is None for each model's own; the weights, for equal ones on whoever is present.
    """

    method: str | None
    half_life: float | None
    weights: np.ndarray | None
    levels: np.ndarray
    scores: tuple[str, ...] = ()


def portfolio(settings: RiskSettings, marks: np.ndarray) -> np.ndarray:
    """Give the weights whose risk is measured: those on the marked assets, or equal ones."""
    if settings.weights is None:
        return np.asarray(marks / marks.sum(axis=-1, keepdims=True).clip(1))
    return np.asarray(settings.weights * marks)


def score_risk(
    settings: RiskSettings,
    own: Filter,
    past: ResidualPool,
    outlook: Outlook,
    weights: np.ndarray,
    steps: list[int],
) -> np.ndarray:
    """Give the value at risk and the shortfall of the days up to each step: (2, level, step)."""
    pool = replace(past, half_life=settings.half_life or np.inf)
    distribution = ReturnDistribution(own, pool, outlook, steps[-1], _RISK_PATHS)
    return distribution.tails(weights, settings.levels, steps, True)


def draw_paths(
    settings: RiskSettings, own: Filter, state: State, past: ResidualPool, steps: int, rng: Rng
) -> Paths | None:
    """Draw a few paths by the chosen method, if the filter has it."""
    count = _SCORED_PATHS if settings.scores else _RANKED_PATHS
    if settings.method == "bootstrap" and own.resamples:
        return own.replay(state, past, past.choose(count, steps, rng))
    if settings.method == "simulation" and own.has_draws:
        return own.simulate(state, steps, count, rng)
    return None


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
    weights = portfolio(settings, np.ones(past.days.n, bool))
    scores, each, steps = dict[str, Any](), np.arange(past.days.n), int(horizons[-1])
    actual, has_returns = ahead[:, each, each], past.days.returns is not None
    resampled = settings.method == "bootstrap" and own.resamples
    if has_returns and own.resamples:
        outlook = Dense(np.array(list(means.values())), list(means))
        scores["risk"] = score_risk(settings, own, past, outlook, weights, list(means))
    if resampled:
        first = own.next_day(state, past)
        scores["coverage"] = inside(first.paths.pit(each, actual[0], first.weights))
        scores["inside"] = np.full(len(horizons), np.nan)
    needless = resampled and steps == 1 and not settings.scores
    if needless or (paths := draw_paths(settings, own, state, past, steps, rng)) is None:
        return scores
    shares = ranked_inside(paths.diagonal(each), actual)
    scores["inside"] = shares[horizons - 1]
    if not (resampled or own.has_density):
        scores["coverage"] = shares[0]
    around = np.ones(len(each), bool), weights
    found = [score_paths(settings.scores, paths, h, *around, ahead[h - 1]) for h in horizons]
    return scores | {name: np.array([own[name] for own in found]) for name in settings.scores}
