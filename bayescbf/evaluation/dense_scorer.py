"""Scoring many origins at once, where every asset is always present."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, override

import numpy as np

from bayescbf.core.filter import State
from bayescbf.data.array import symmetric
from bayescbf.data.observations import Observations
from bayescbf.evaluation.distributions import inside, score_distribution
from bayescbf.evaluation.losses import LOSSES, measure
from bayescbf.evaluation.runner import Block
from bayescbf.evaluation.scorer import Scorer
from bayescbf.inference.mixture import shared_means
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches


class DenseScorer(Scorer):
    """It is faster, and has the paper's losses, which need whole matrices."""

    losses = LOSSES[:-1]
    turnovers: ClassVar[dict[str, str]] = {"turnover": "weights"}
    reserved = ()
    least_fits = 5

    @classmethod
    @override
    def attrs(cls, days: Observations) -> dict[str, int]:
        return {}

    @classmethod
    @override
    def require_suited(cls, min_age: int) -> None:
        if min_age > 1:
            raise InputError(
                "min_age is for assets that come and go, and these are always present."
            )

    def _score_together(self, state: State, origins: range) -> Block:
        """Score successive origins together, from the state at the first."""
        plan = self.plan
        model_filter = self.filter
        steps = np.array(self.plan.horizons)
        between, coming = (
            self.window.days(origins.start + 1, origins.stop + last) for last in (0, 1)
        )
        if len(origins) < len(
            self.window.origins
        ):  # Too large to keep for another model, or at fault.
            between = plan.days[origins.start + 1 : origins.stop]
        made = steps if plan.days.returns is None else np.array(plan.risk_steps)
        every = shared_means(model_filter, state, between, made)
        if not np.isfinite(every).all():
            raise InputError("The forecast is not finite.")
        means = every[:, -len(steps) :]
        scores = measure(symmetric(means), plan.days.Y[np.add.outer(origins, steps)], plan.losses)
        if model_filter.has_density:
            scores["log_score"] = model_filter.log_density(state, coming)
            scores["coverage"] = scores["own_coverage"] = inside(model_filter.pit(state, coming))
        if plan.risk.method or plan.days.returns is not None:
            seen = self.window.days(self.window.first, origins.stop)
            each = []
            past = ResidualPool(
                self.history.before, seen, 0, plan.risk.half_life or model_filter.half_life
            )
            for t, mean, at in zip(origins, every, model_filter.walk(state, between), strict=True):
                rng = np.random.default_rng([plan.seed, t])
                ahead = plan.days.Y[t + 1 : t + 1 + steps[-1]]
                known = replace(past, end=t + 1 - self.window.first)
                payoff = plan.risk.payoff(t, np.ones(plan.days.n, bool))
                around = (
                    known,
                    payoff,
                    ahead,
                    dict(zip(made.tolist(), mean, strict=True)),
                    steps,
                    rng,
                )
                each.append(score_distribution(plan.risk, model_filter, at, *around))
            scores |= {key: np.array([scored[key] for scored in each]) for key in each[0]}
        if steps[0] == 1 and "inside" in scores and "coverage" in scores:
            scores["inside"][:, 0] = scores["coverage"]  # It is exact.
        return scores | ({"forecasts": means} if plan.keep_forecasts else {})

    @override
    def blocks(self) -> Iterator[Block]:
        origins, state = self.window.origins, self.history.state
        size = 8 * len(self.plan.horizons) * self.days.n**2
        pieces = [origins[part] for part in batches(len(origins), size)]
        reached = origins.start
        while pieces:
            piece = pieces.pop(0)
            if piece.start > reached:
                state = self.filter.advance(state, self.days[reached + 1 : piece.start + 1])
                reached = piece.start
            try:
                block = self._score_together(state, piece)
            except Exception:
                if len(piece) == 1:
                    raise
                pieces[:0] = [piece[:1], piece[1:]]  # The origins before the fault must stand.
            else:
                yield block
            if len(piece) < len(origins):
                self.window.forget()
