"""Estimating the models of a backtest, window after window."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bayescbf.data.days import Days
from bayescbf.evaluation.day_by_day import DayByDay
from bayescbf.families.contract.family import Family
from bayescbf.families.contract.filters import History
from bayescbf.families.foreign import as_family
from bayescbf.inference.maximum_likelihood import Estimate, estimate, reestimate
from bayescbf.support.errors import InputError


@dataclass(eq=False)
class Trainer:
    """Fits models on successive windows, each from its last estimate.

    Attributes
    ----------
    steps
        The longest horizon.
    posterior
        The arguments of ``sample``, or None for point estimates.
    doubtful
        How many posteriors have mixed poorly.
    """

    expanding: bool
    steps: int
    posterior: dict[str, Any] | None
    doubtful: int = 0
    _previous: list[tuple[Any, list[Any], Estimate]] = field(default_factory=list)

    def train(self, model: Any, days: Days) -> History:
        """Estimate any model."""
        # The days remember what was fitted to them, for an average that holds the same model.
        fitted = days.keep(self.train, list[tuple[Any, History]])
        for other, known in fitted:
            if other is model or (isinstance(model, Family) and other == model):
                return known
        fitted.append((model, self._train(model, days)))
        return fitted[-1][1]

    def _train(self, model: Any, days: Days) -> History:
        history = as_family(model).train(days, self)
        if history.filter.pure:
            return history
        own = DayByDay(
            partial(as_family(model).train, trainer=self), self.expanding, self.steps, history
        )
        return History(own, (days,), own.first)

    def infer(self, model: Any, days: Days) -> History:
        """Estimate a model by its likelihood."""
        if self.posterior is not None:
            posterior = model.sample(days, **self.posterior)
            self.doubtful += not posterior.converged
            return posterior.history
        (bound := model.bind(days)).require_enough_days()
        same = [x for x in self._previous if x[0] is model and x[1] == days.assets]
        found = reestimate(bound, same[0][2]) if same else estimate(bound)
        if not found.converged:
            raise InputError("The optimiser did not converge.")
        others = [x for x in self._previous if not (same and x is same[0])]
        self._previous = [*others, (model, days.assets, found)]
        return History(bound.filter(found.parameters.flattened()), (days,))
