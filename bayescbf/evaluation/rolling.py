"""One block of a backtest: fit, run the filter on, and score every origin."""

from typing import Any

import numpy as np

from bayescbf.data.days import Days
from bayescbf.evaluation.checkpoint import Block
from bayescbf.evaluation.dense_scorer import DenseScorer
from bayescbf.evaluation.plan import Plan, RefitWindow
from bayescbf.evaluation.training import Trainer
from bayescbf.evaluation.universe import Scorer


def scorer_for(days: Days) -> type[Scorer]:
    """Choose the faster scorer where the days allow it."""
    return Scorer if days.is_ragged else DenseScorer


def _run(plan: Plan, trainer: Trainer, window: RefitWindow, model: Any) -> tuple[list[Block], str]:
    """Fit at the first origin and score them all. After a failure, say what went wrong."""
    scored: list[Block] = []
    try:
        history = trainer.train(model, window.sample)
        scored.extend(scorer_for(plan.days)(plan, window, history).blocks())
    except Exception as error:  # A user's forecaster may raise anything; the run goes on.
        return scored, f"{type(error).__name__}: {error}"
    return scored, ""


def run_block(plan: Plan, job: tuple[list[str], range]) -> Block:
    """Run some models over some origins, and give arrays by (model, origin).

    A failure takes the origins up to the next fit with it.
    """
    (names, origins), trainer = job, Trainer(plan.expanding, plan.horizons[-1], plan.posterior)
    size = len(names), len(origins)
    block = {
        key: np.full((*size, *shape), np.nan)
        for key, shape in scorer_for(plan.days).shapes(plan).items()
    }
    messages = np.full(size, "", dtype=object)
    for first in range(0, len(origins), plan.refit_every):
        if plan.posterior is not None:
            seed = np.random.SeedSequence(plan.seed, spawn_key=(origins[first],))
            trainer.posterior = {"cores": 1, **plan.posterior, "random_seed": seed}
        window = RefitWindow(plan, origins[first : first + plan.refit_every])
        for i, name in enumerate(names):
            (scored, message), row = _run(plan, trainer, window, plan.models[name]), first
            for scores in scored:
                for key, values in scores.items():
                    block[key][i, row : row + len(values)] = values
                row += len(values)
            if message:
                messages[i, row] = message
    return block | {"message": messages.astype(str), "doubtful": np.array(trainer.doubtful)}
