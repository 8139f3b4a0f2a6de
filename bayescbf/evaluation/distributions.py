"""Scoring a forecast's distribution at one origin: its intervals, and its value at risk."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from bayescbf.core.covariance import CovarianceForecast, DenseForecast
from bayescbf.core.filter import Filter, Rng, State
from bayescbf.data.types import Label
from bayescbf.evaluation.positions import PositionsByDay
from bayescbf.evaluation.runner import Block
from bayescbf.io.positions.holdings import SINGLE
from bayescbf.risk.distribution import ReturnDistribution
from bayescbf.risk.payoff import Payoff, equal_weights
from bayescbf.risk.simulated import SimulatedReturns
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.statistics.paths import Paths

# Each is a loss but the last two, which are shares inside the 90% intervals.
SCORES = ("crps", "portfolio_crps", "energy", "portfolio_coverage", "correlation_coverage")
_BOUNDS = np.array([0.05, 0.95])
_RISK_PATHS = 2000
# A day's rank among so many is in the central 90% exactly nine times in ten.
_SCORED_PATHS, _RANKED_PATHS = 99, 39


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
    i, j = np.tril_indices(matrices.shape[-1], -1)
    variances = matrices.diagonal(0, -2, -1)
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
    values = {}
    at = np.flatnonzero(marks)
    if "crps" in names:
        values["crps"] = crps(paths.diagonal(at)[:, step - 1], actual.diagonal()).mean()
    if {"portfolio_crps", "portfolio_coverage"} & set(names) and weights[at].any():
        draws = paths.portfolio(weights * marks)[:, step - 1]
        variance = actual @ weights[at] @ weights[at]
        values["portfolio_crps"] = crps(draws, variance)
        values["portfolio_coverage"] = ranked_inside(draws[:, None], variance)
    if {"energy", "correlation_coverage"} & set(names) and paths.has_matrices:
        draws = paths.matrices()[:, step - 1, at[:, None], at]
        values["energy"] = energy(draws, actual)
        if "correlation_coverage" in names and len(at) > 1:
            values["correlation_coverage"] = ranked_inside(*map(_correlations, (draws, actual)))
    return {name: float(values.get(name, np.nan)) for name in names}


@dataclass(frozen=True)
class RiskSettings:
    """How the distributions are made, and the portfolio whose risk is measured.

    The half-life is None for each model's own; the positions, for equal weights on whoever is
    present.
    """

    method: str | None
    half_life: float | None
    positions: PositionsByDay | None
    differenced: np.ndarray
    levels: np.ndarray
    scores: tuple[str, ...] = ()

    @property
    def portfolios(self) -> list[Label]:
        """Their names."""
        return [SINGLE] if self.positions is None else self.positions.names

    def payoff(self, t: int, marks: np.ndarray) -> Payoff:
        """Give a day's positions in the marked assets, or equal weights on those."""
        if self.positions is None:
            return Payoff.linear(equal_weights(self.differenced, marks))
        payoff = self.positions.on(t)
        return payoff.holding(payoff.values * ~payoff.needs(~marks))


def score_risk(
    settings: RiskSettings,
    model_filter: Filter,
    state: State,
    past: ResidualPool,
    forecast: CovarianceForecast,
    payoff: Payoff,
    steps: list[int],
) -> np.ndarray:
    """Give the `tails` of the days up to each step."""
    pool = replace(past, half_life=settings.half_life or np.inf)
    distribution = ReturnDistribution(model_filter, pool, forecast, steps[-1], _RISK_PATHS)
    if model_filter.draws_returns and settings.method != "bootstrap":
        distribution = SimulatedReturns(
            model_filter, pool, forecast, steps[-1], _RISK_PATHS, 0, state
        )
    return distribution.tails(payoff, settings.levels, steps, True)


def draw_paths(
    settings: RiskSettings,
    model_filter: Filter,
    state: State,
    past: ResidualPool,
    steps: int,
    rng: Rng,
) -> Paths | None:
    """Draw a few paths by the chosen method, if the filter has it."""
    count = _SCORED_PATHS if settings.scores else _RANKED_PATHS
    if settings.method == "bootstrap" and model_filter.resamples:
        return model_filter.replay(state, past, past.choose(count, steps, rng))
    if settings.method == "simulation" and model_filter.has_draws:
        return model_filter.simulate(state, steps, count, rng)
    return None


def score_distribution(
    settings: RiskSettings,
    model_filter: Filter,
    state: State,
    past: ResidualPool,
    payoff: Payoff,
    ahead: np.ndarray,
    means: Mapping[int, np.ndarray],
    horizons: np.ndarray,
    rng: Rng,
) -> Block:
    """Score what a filter can give, against the matrices `ahead`. `means` are by step."""
    scores = dict[str, np.ndarray]()
    each = np.arange(past.days.n)
    steps = int(horizons[-1])
    actual = ahead[:, each, each]
    has_returns = past.days.returns is not None
    resampled = settings.method == "bootstrap" and model_filter.resamples
    if has_returns and model_filter.resamples:
        forecast = DenseForecast(np.array(list(means.values())), list(means))
        scores["risk"] = score_risk(
            settings, model_filter, state, past, forecast, payoff, list(means)
        )
    if resampled:
        first = model_filter.next_day(state, past)
        scores["coverage"] = inside(first.paths.pit(each, actual[0], first.weights))
        scores["inside"] = np.full(len(horizons), np.nan)
    needless = resampled and steps == 1 and not settings.scores
    paths = None if needless else draw_paths(settings, model_filter, state, past, steps, rng)
    if paths is None:
        return scores
    shares = ranked_inside(paths.diagonal(each), actual)
    scores["inside"] = shares[horizons - 1]
    if not (resampled or model_filter.has_density):
        scores["coverage"] = shares[0]
    around = np.ones(len(each), bool), payoff.deltas[0]
    by_horizon = [score_paths(settings.scores, paths, h, *around, ahead[h - 1]) for h in horizons]
    return scores | {
        name: np.array([scored[name] for scored in by_horizon]) for name in settings.scores
    }
