"""Scoring a model at each origin, on the assets that are present on the day."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayescbf.core.covariance import Covariance, CovarianceForecast
from bayescbf.core.filter import History, State
from bayescbf.data.array import abridge
from bayescbf.data.calendar import LONGEST_GAP
from bayescbf.data.observations import Observations
from bayescbf.data.periods import days_per_year
from bayescbf.data.presence import Presence
from bayescbf.evaluation.distributions import (
    draw_paths,
    inside,
    ranked_inside,
    score_paths,
    score_risk,
)
from bayescbf.evaluation.losses import Loss
from bayescbf.evaluation.plan import Plan, RefitWindow
from bayescbf.evaluation.runner import Block
from bayescbf.evaluation.tables import ROOTS
from bayescbf.evaluation.training import DayByDay
from bayescbf.forecast.means import long_only
from bayescbf.risk.payoff import equal_weights
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.statistics.replicas import pairwise_correlations
from bayescbf.support.errors import DataWarning, warn

_WINDOW = 500
_FEWEST = 4
LOSSES = (
    "frobenius",
    "squared_frobenius",
    "qlike",
    "portfolio_variance",
    "variance_ratio",
    "long_only_variance",
    "hedge_variance_ratio",
)
TURNOVERS = {"turnover": "weights", "long_only_turnover": "long_only_weights"}


class Hedges(NamedTuple):
    """Each is long one asset, and short its regression on the most correlated other."""

    assets: np.ndarray
    others: np.ndarray
    slopes: np.ndarray

    @classmethod
    def closest(cls, past: Observations, is_eligible: np.ndarray) -> Self:
        """Choose the closest tenth, among the assets that were present on most of the last days."""
        recent = past[-_WINDOW:]
        at = np.flatnonzero(is_eligible & (recent.present.mean(axis=0) > 0.5))
        if len(at) < 2:
            return cls(at[:0], at[:0], np.zeros(0))
        X = recent.intervals[..., at]
        present = recent.present[:, at]
        closeness = np.abs(pairwise_correlations(X, 1.0 * present))
        np.fill_diagonal(closeness, -1)
        assets = np.argsort(-closeness.max(axis=1))[: max(_FEWEST, len(at) // 10)]
        others = closeness[assets].argmax(axis=1)
        hedging = X[..., others] * present[:, None, assets]
        squares = np.square(hedging).sum(axis=(0, 1)).clip(1e-300)
        return cls(at[assets], at[others], (X[..., assets] * hedging).sum(axis=(0, 1)) / squares)

    def variance_ratio(self, forecast: Covariance, X: np.ndarray, at: np.ndarray) -> float:
        """Give their mean of realized over forecast variance. Both are of the assets `at`."""
        is_scored = np.isin(self.assets, at) & np.isin(self.others, at)
        assets, others, slopes = (field[is_scored] for field in self)
        i = at.searchsorted(assets)
        j = at.searchsorted(others)
        B = forecast.base
        variances = B[i, i] - 2 * slopes * B[i, j] + slopes**2 * B[j, j]
        variances += forecast.delta * (forecast.ones[i] - slopes * forecast.ones[j]) ** 2
        realized = np.square(X[:, i] - slopes * X[:, j]).sum(axis=0)
        ratios = realized[variances > 0] / variances[variances > 0]
        return float(ratios.mean()) if len(ratios) else np.nan


def eligible(days: Observations, min_age: int) -> np.ndarray:
    """Mark, by (origin, asset), those that have had so many days, and are not gone."""

    def find() -> np.ndarray:
        missed = np.vstack([Presence().missed_before(days)[1:], Presence().after(days).missed])
        return np.asarray((missed <= LONGEST_GAP) & (days.present.cumsum(axis=0) >= min_age))

    return days.keep((eligible, min_age), find)


def unpriced(days: Observations, origins: range, steps: int) -> np.ndarray:
    """Mark, by (origin, asset), those that have no return on any of the next days."""
    return ~days.present[np.add.outer(range(1, steps + 1), origins)].any(axis=0)


def warn_if_absent(is_held: np.ndarray, days: Observations, min_age: int, origins: range) -> None:
    """Warn if some of a portfolio's positions cannot be measured at every origin."""
    measured = eligible(days, min_age)[origins]
    doubts = {
        "are unlisted, too young or gone at so many origins: {}. The value at risk there, and the "
        "return, are those of the rest of the portfolio.": ~measured,
        "have no price on the day after so many origins: {}. A value at risk is not scored over "
        "days on which a position has none at all.": measured & unpriced(days, origins, 1),
    }
    for message, marks in doubts.items():
        counts = (marks & is_held).sum(axis=0)
        if counts.any():
            each = [f"{days.assets[i]} ({counts[i]})" for i in np.flatnonzero(counts)]
            warn("These positions " + message.format(abridge(each, 20)), DataWarning)


def _portfolios(
    forecast: Covariance, X: np.ndarray, free: np.ndarray, is_held: np.ndarray
) -> dict[str, float | np.ndarray]:
    """Score the minimum-variance portfolios of the marked assets, and give their weights."""
    forecast = forecast.among(is_held)
    weights = np.zeros((2, len(is_held)))
    weights[:, is_held] = forecast.weights, long_only(forecast.base, free[is_held])
    realized = np.square(X @ weights.T).sum(axis=0)
    return {
        "weights": weights[0],
        "long_only_weights": weights[1],
        "portfolio_variance": realized[0],
        "long_only_variance": realized[1],
        "variance_ratio": realized[0] / (forecast.least + forecast.delta),
    }


def measure(
    forecast: Covariance,
    X: np.ndarray,
    free: np.ndarray,
    user_losses: Mapping[str, Loss],
    differenced: np.ndarray | bool = False,
) -> dict[str, float | np.ndarray]:
    """Score a forecast of X′X, without making that. `free` guesses what is held long-only.

    Beside prices, no portfolio holds a differenced series, whose units would decide its weight.
    """
    B = forecast.base
    delta = forecast.delta
    ones = forecast.ones
    n = X.shape[1]
    size = np.vdot(B, B) + (2 * delta * ones @ B @ ones + (delta * ones.sum()) ** 2 if delta else 0)
    cross = np.vdot(X @ B, X) + delta * np.square(X @ ones).sum()
    squared = max(size - 2 * cross + np.square(X @ X.T).sum(), 0)
    scores: dict[str, float | np.ndarray] = {
        "frobenius": squared**0.5,
        "squared_frobenius": squared,
    }
    scores |= {name: float(loss(forecast.matrix, X.T @ X)) for name, loss in user_losses.items()}
    if not forecast.is_definite:
        return scores
    scores["qlike"] = (forecast.logdet + forecast.distance(X)) / n
    return scores | _portfolios(forecast, X, free, equal_weights(np.full(n, differenced)) > 0)


class Scorer:
    """Scores one fit at the origins up to the next. It remembers the last long-only portfolios.

    Attributes
    ----------
    losses, turnovers
        What it measures at single origins; and each turnover, with the weights that give it.
    reserved
        Other names that a user's losses cannot have.
    least_fits
        How many fits a block of work holds at least.
    """

    losses: ClassVar[tuple[str, ...]] = LOSSES
    turnovers: ClassVar[dict[str, str]] = TURNOVERS
    reserved: ClassVar[tuple[str, ...]] = tuple(ROOTS)
    least_fits = 1

    def __init__(self, plan: Plan, window: RefitWindow, history: History) -> None:
        self.plan = plan
        self.window = window
        self.history = history
        self.filter = history.filter
        self.days = plan.days

    @classmethod
    def attrs(cls, days: Observations) -> dict[str, int]:
        """Give what a table needs in order to show the losses."""
        return {"days_per_year": days_per_year(days.time)}

    @classmethod
    def require_suited(cls, min_age: int) -> None:
        """Refuse settings that would have no effect."""

    @classmethod
    def shapes(cls, plan: Plan) -> dict[str, tuple[int, ...]]:
        """Give the shape of each thing that is recorded at an origin."""
        n = plan.days.n
        horizons = len(plan.horizons)
        by_horizon = *cls.losses, *plan.losses, *plan.risk.scores, "inside"
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(by_horizon, (horizons,))
        shapes |= dict.fromkeys(cls.turnovers.values(), (horizons, n))
        shapes |= {"log_score": (), "coverage": (), "own_coverage": ()}
        shapes["risk"] = len(plan.risk.portfolios), 2, len(plan.risk.levels), len(plan.risk_steps)
        return shapes | ({"forecasts": (horizons, n, n)} if plan.keep_forecasts else {})

    def blocks(self) -> Iterator[Block]:
        """Yield the scores of successive origins, with a leading axis for them."""
        plan, window, origins = self.plan, self.window, self.window.origins
        self.eligible = eligible(self.days, plan.min_age)
        self._per_day = self.days.keep("per day", lambda: Presence().per_day(self.days))
        self._hedges = Hedges.closest(self.days[: origins.start + 1], self.eligible[origins.start])
        self._differenced = self.days.differenced
        self._free = np.zeros((len(plan.horizons), self.days.n), bool)
        between = window.days(origins.start + 1, origins.stop)
        seen = Observations.concat([window.sample, between])
        past = ResidualPool(
            self.history.before, seen, 0, plan.risk.half_life or self.filter.half_life
        )
        for t, state in zip(origins, self.filter.walk(self.history.state, between), strict=True):
            yield self._score(state, replace(past, end=t + 1 - window.first), t)

    def _means(self, outlook: CovarianceForecast, t: int, scores: Block) -> None:
        days, active = self.days, outlook.active
        for h, step in enumerate(self.plan.horizons):
            marks = (self.eligible[t] & days.present[t + step])[active]
            if not marks.any():
                continue
            whole = outlook.one_day(step)
            at = active[marks]
            measured = measure(
                whole.among(marks),
                self._per_day.intervals[t + step][:, at],
                self._free[h, at],
                self.plan.losses,
                self._differenced[at],
            )
            for name, value in measured.items():
                scores[name][h] = 0 if np.ndim(value) else value
                if np.ndim(value):
                    scores[name][h, at] = value
            X = self._per_day.intervals[t + step][:, at]
            scores["hedge_variance_ratio"][h] = self._hedges.variance_ratio(
                whole.among(marks), X, at
            )
            self._free[h] = scores["long_only_weights"][h] > 0
            if self.plan.keep_forecasts:
                scores["forecasts"][h][np.ix_(active, active)] = outlook.covariance(step).matrix
            if (
                self._has_distribution
                and self.filter.has_draws
                and self.plan.risk.method == "simulation"
            ):
                scores["inside"][h] = inside(
                    outlook.pit(step, days.variances[t + step, active])[marks]
                )

    def _next_day(
        self, state: State, outlook: CovarianceForecast, past: ResidualPool, t: int, scores: Block
    ) -> None:
        days, active, risk = self.days, outlook.active, self.plan.risk
        marks = (self.eligible[t] & days.present[t + 1])[active]
        if marks.any() and self.filter.has_draws:
            pit = outlook.pit(1, days.variances[t + 1, active])[marks]
            scores["coverage"][...] = scores["own_coverage"][...] = inside(pit)
            if self.filter.has_density:
                scores["log_score"][...] = outlook.log_score(
                    1, np.where(marks, days.require_returns()[t + 1, active], np.nan)
                )
        payoff = risk.payoff(t, self.eligible[t]).among(active)
        if days.returns is not None and payoff.deltas.any():
            steps = self.plan.risk_steps
            scores["risk"][:] = score_risk(risk, self.filter, state, past, outlook, payoff, steps)
        if risk.method == "bootstrap" and marks.any():
            first = self.filter.next_day(state, past)
            actual = days.variances[t + 1, active[marks]]
            scores["coverage"][...] = inside(
                first.paths.pit(np.flatnonzero(marks), actual, first.weights)
            )
            scores["inside"][:] = np.where(
                np.equal(self.plan.horizons, 1), scores["coverage"], np.nan
            )

    def _draws(
        self, state: State, active: np.ndarray, past: ResidualPool, t: int, scores: Block
    ) -> None:
        days, risk, horizons = self.days, self.plan.risk, self.plan.horizons
        rng = np.random.default_rng([self.plan.seed, t])
        weights = risk.payoff(t, self.eligible[t]).deltas[0, active]
        paths = draw_paths(risk, self.filter, state, past, horizons[-1], rng)
        if paths is None:
            return
        for h, step in enumerate(horizons):
            marks = (self.eligible[t] & days.present[t + step])[active]
            if marks.any():
                X = days.intervals[t + step][:, active[marks]]
                if np.isnan(scores["inside"][h]):
                    draws = paths.diagonal(np.flatnonzero(marks))[:, step - 1]
                    scores["inside"][h] = ranked_inside(draws, np.square(X).sum(axis=0))
                for name, value in score_paths(
                    risk.scores, paths, step, marks, weights, X.T @ X
                ).items():
                    scores[name][h] = value

    @property
    def _has_distribution(self) -> bool:
        """False for a user's forecaster, which is scored on its means alone."""
        return not isinstance(self.filter, DayByDay)

    def _score(self, state: State, past: ResidualPool, t: int) -> Block:
        scores = {name: np.full(shape, np.nan) for name, shape in self.shapes(self.plan).items()}
        outlook = self.filter.outlook(state, self.days[:0], self.plan.horizons[-1])
        self._means(outlook, t, scores)
        if self._has_distribution:
            self._next_day(state, outlook, past, t, scores)
            if self.plan.risk.scores:
                self._draws(state, outlook.active, past, t, scores)
        return {name: values[None] for name, values in scores.items()}
