"""One block of a backtest: fit, run the filter on, and score every origin."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescbf.data.array import symmetric
from bayescbf.data.days import Days
from bayescbf.evaluation.checkpoint import Block
from bayescbf.evaluation.losses import LOSSES, measure
from bayescbf.evaluation.training import Trainer
from bayescbf.families.contract.filters import Filter, State
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError

_COVERAGE = 0.9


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


def _score(plan: Plan, own: Filter, state: State, origins: range) -> Block:
    """Score successive origins together, from the state at the first."""
    steps, coming = np.array(plan.horizons), plan.days[origins.start + 1 : origins.stop + 1]
    means = own.means(state, coming[:-1], steps)
    if not np.isfinite(means).all():
        raise InputError("The forecast is not finite.")
    scores = measure(symmetric(means), plan.days.Y[np.add.outer(origins, steps)])
    if own.has_density:
        scores["log_score"] = own.log_density(state, coming)
        scores["coverage"] = (np.abs(own.pit(state, coming) - 0.5) < _COVERAGE / 2).mean(axis=1)
    return scores | ({"forecasts": means} if plan.keep_forecasts else {})


def _stretch(plan: Plan, model: Any, trainer: Trainer, origins: range) -> tuple[list[Block], str]:
    """Fit at the first origin and score them all. After a failure, say what went wrong."""
    days, at, scored = plan.days, origins.start, []
    pieces = [origins[part] for part in batches(len(origins), 8 * len(plan.horizons) * days.n**2)]
    try:
        history = trainer.train(model, days[0 if plan.expanding else at + 1 - plan.window : at + 1])
        own, state = history.filter, history.state
        while pieces:
            piece = pieces.pop(0)
            if piece.start > at:
                state, at = own.advance(state, days[at + 1 : piece.start + 1]), piece.start
            try:
                scored.append(_score(plan, own, state, piece))
            except Exception:
                if len(piece) == 1:
                    raise
                pieces[:0] = [piece[:1], piece[1:]]  # The origins before the fault must stand.
    except Exception as error:  # A user's forecaster may raise anything; the run goes on.
        return scored, f"{type(error).__name__}: {error}"
    return scored, ""


def run_block(plan: Plan, job: tuple[str, range]) -> Block:
    """Run one model over some origins. A failure takes the origins up to the next fit with it."""
    (name, origins), n, h = job, plan.days.n, len(plan.horizons)
    shapes = dict.fromkeys(LOSSES[:-1], (h,)) | {"weights": (h, n), "log_score": (), "coverage": ()}
    shapes |= {"forecasts": (h, n, n)} if plan.keep_forecasts else {}
    block = {key: np.full((len(origins), *shape), np.nan) for key, shape in shapes.items()}
    messages, trainer = [""] * len(origins), Trainer(plan.expanding, plan.posterior)
    for row in range(0, len(origins), plan.refit_every):
        if plan.posterior is not None:
            seed = np.random.SeedSequence(plan.seed, spawn_key=(origins[row],))
            trainer.posterior = {"cores": 1, **plan.posterior, "random_seed": seed}
        stretch = origins[row : row + plan.refit_every]
        scored, message = _stretch(plan, plan.models[name], trainer, stretch)
        for scores in scored:
            for key, values in scores.items():
                block[key][row : row + len(values)] = values
            row += len(values)
        if message:
            messages[row] = message
    return block | {"message": np.array(messages), "doubtful": np.array([trainer.doubtful])}
