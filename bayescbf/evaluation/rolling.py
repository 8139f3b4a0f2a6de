"""One block of a backtest: fit, run the filter on, and score every origin."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayescbf.data.array import symmetric
from bayescbf.data.days import Days
from bayescbf.evaluation import universe
from bayescbf.evaluation.checkpoint import Block
from bayescbf.evaluation.distributions import RiskSettings, score_distribution
from bayescbf.evaluation.losses import LOSSES, Loss, measure
from bayescbf.evaluation.scores import inside
from bayescbf.evaluation.training import Trainer
from bayescbf.families.contract.filters import History, State
from bayescbf.families.contract.mixture import shared_means
from bayescbf.families.contract.residual_pool import ResidualPool
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError


@dataclass(frozen=True)
class Plan:
    """What all the blocks share."""

    days: Days
    models: dict[str, Any]
    window: int
    horizons: list[int]
    refit_every: int
    expanding: bool
    posterior: dict[str, Any] | None
    keep_forecasts: bool
    seed: int
    risk: RiskSettings
    losses: dict[str, Loss]
    min_age: int = 1

    @property
    def measured(self) -> tuple[tuple[str, ...], dict[str, str]]:
        """The losses of single origins; and each turnover, with the weights that give it."""
        if self.days.is_ragged:
            return (*universe.LOSSES, *self.losses, *self.risk.scores), universe.BOOKS
        return (*LOSSES[:-1], *self.losses, *self.risk.scores), {"turnover": "weights"}

    @property
    def risk_steps(self) -> list[int]:
        """The days over which a value at risk is found: the next, and up to each horizon."""
        return sorted({1, *self.horizons})

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Give the shape of each thing that is recorded at an origin."""
        n, h = self.days.n, len(self.horizons)
        shapes: dict[str, Any] = dict.fromkeys((*self.measured[0], "inside"), (h,))
        shapes |= dict.fromkeys(self.measured[1].values(), (h, n))
        shapes |= {"log_score": (), "coverage": (), "own_coverage": ()}
        shapes |= {"risk": (2, len(self.risk.levels), len(self.risk_steps))}
        return shapes | ({"forecasts": (h, n, n)} if self.keep_forecasts else {})


class _Stretch:
    """The origins from one fit to the next. Its models share each run of days, and so work."""

    def __init__(self, plan: Plan, trainer: Trainer, origins: range) -> None:
        self.plan, self.trainer, self.origins = plan, trainer, origins
        self.first, self._runs = (
            0 if plan.expanding else origins.start + 1 - plan.window,
            dict[Any, Days](),
        )

    def _days(self, start: int, stop: int) -> Days:
        if (start, stop) not in self._runs:
            self._runs[start, stop] = self.plan.days[start:stop]
        return self._runs[start, stop]

    def _score(self, history: History, state: State, origins: range) -> Block:
        """Score successive origins together, from the state at the first."""
        plan, own, steps = self.plan, history.filter, np.array(self.plan.horizons)
        between, coming = (self._days(origins.start + 1, origins.stop + last) for last in (0, 1))
        if len(origins) < len(self.origins):  # Too large to keep for another model, or at fault.
            between = plan.days[origins.start + 1 : origins.stop]
        made = steps if plan.days.returns is None else np.array(plan.risk_steps)
        if not np.isfinite(every := shared_means(own, state, between, made)).all():
            raise InputError("The forecast is not finite.")
        means = every[:, -len(steps) :]
        scores = measure(symmetric(means), plan.days.Y[np.add.outer(origins, steps)], plan.losses)
        if own.has_density:
            scores["log_score"] = own.log_density(state, coming)
            scores["coverage"] = scores["own_coverage"] = inside(own.pit(state, coming))
        if plan.risk.method or plan.days.returns is not None:
            seen, each = self._days(self.first, origins.stop), []
            past = ResidualPool(history.before, seen, 0, plan.risk.half_life or own.half_life)
            for t, mean, at in zip(origins, every, own.walk(state, between), strict=True):
                rng = np.random.default_rng([plan.seed, t])
                ahead = plan.days.Y[t + 1 : t + 1 + steps[-1]]
                known = replace(past, end=t + 1 - self.first)
                around = known, ahead, dict(zip(made.tolist(), mean, strict=True)), steps, rng
                each.append(score_distribution(plan.risk, own, at, *around))
            scores |= {key: np.array([found[key] for found in each]) for key in each[0]}
        if steps[0] == 1 and "inside" in scores and "coverage" in scores:
            scores["inside"][:, 0] = scores["coverage"]  # It is exact.
        return scores | ({"forecasts": means} if plan.keep_forecasts else {})

    def _walk(self, history: History) -> Iterator[Block]:
        """Score assets that come and go, one origin at a time."""
        plan, origins, own = self.plan, self.origins, history.filter
        between = self._days(origins.start + 1, origins.stop)
        scorer = universe.Scorer(plan, own, origins.start)
        seen = Days.lasting([self._days(self.first, origins.start + 1), between])
        past = ResidualPool(history.before, seen, 0, plan.risk.half_life or own.half_life)
        for t, state in zip(origins, own.walk(history.state, between), strict=True):
            yield scorer.score(state, replace(past, end=t + 1 - self.first), t)

    def run(self, model: Any) -> tuple[list[Block], str]:
        """Fit at the first origin and score them all. After a failure, say what went wrong."""
        plan, origins, at, scored = self.plan, self.origins, self.origins.start, list[Block]()
        size = 8 * len(plan.horizons) * plan.days.n**2
        pieces = [origins[part] for part in batches(len(origins), size)]
        try:
            history = self.trainer.train(model, self._days(self.first, at + 1))
            if plan.days.is_ragged:
                scored.extend(self._walk(history))
                return scored, ""
            state = history.state
            while pieces:
                piece = pieces.pop(0)
                if piece.start > at:
                    passed = plan.days[at + 1 : piece.start + 1]
                    state, at = history.filter.advance(state, passed), piece.start
                try:
                    scored.append(self._score(history, state, piece))
                except Exception:
                    if len(piece) == 1:
                        raise
                    pieces[:0] = [piece[:1], piece[1:]]  # The origins before the fault must stand.
                if len(piece) < len(origins):
                    self._runs = {
                        key: x for key, x in self._runs.items() if key[1] == origins.start + 1
                    }
        except Exception as error:  # A user's forecaster may raise anything; the run goes on.
            return scored, f"{type(error).__name__}: {error}"
        return scored, ""


def run_block(plan: Plan, job: tuple[list[str], range]) -> Block:
    """Run some models over some origins, and give arrays by (model, origin).

    A failure takes the origins up to the next fit with it.
    """
    (names, origins), trainer = job, Trainer(plan.expanding, plan.horizons[-1], plan.posterior)
    size = len(names), len(origins)
    block = {key: np.full((*size, *shape), np.nan) for key, shape in plan.shapes().items()}
    messages = np.full(size, "", dtype=object)
    for first in range(0, len(origins), plan.refit_every):
        if plan.posterior is not None:
            seed = np.random.SeedSequence(plan.seed, spawn_key=(origins[first],))
            trainer.posterior = {"cores": 1, **plan.posterior, "random_seed": seed}
        stretch = _Stretch(plan, trainer, origins[first : first + plan.refit_every])
        for i, name in enumerate(names):
            (scored, message), row = stretch.run(plan.models[name]), first
            for scores in scored:
                for key, values in scores.items():
                    block[key][i, row : row + len(values)] = values
                row += len(values)
            if message:
                messages[i, row] = message
    return block | {"message": messages.astype(str), "doubtful": np.array(trainer.doubtful)}
