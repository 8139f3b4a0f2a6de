"""Estimating the models of a backtest, window after window."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, override

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.family import Family
from bayescbf.families.contract.filters import Filter, History, State
from bayescbf.families.foreign import as_family
from bayescbf.inference.maximum_likelihood import Estimate, estimate, reestimate
from bayescbf.support.errors import InputError


@dataclass(eq=False)
class _Stop:
    """A filter at one origin. It keeps its forecast and its successor, to be asked only once."""

    history: History
    forecast: np.ndarray | None = None
    following: "_Stop | None" = None


class _DayByDay(Filter):
    """Makes a pure filter of a user's forecaster. One that has no update is fitted every day."""

    resamples = False

    def __init__(self, refit: Callable[[Days], History], expanding: bool) -> None:
        self.refit, self.expanding = refit, expanding

    @override
    def advance(self, state: State, days: Days) -> State:
        for t in range(len(days)):
            if state.following is None:
                try:
                    history = state.history.followed_by(days[t : t + 1])
                except NotImplementedError:
                    window = Days.join([state.history.days, days[t : t + 1]])
                    history = self.refit(window if self.expanding else window[1:])
                state.following = _Stop(history)
            state = state.following
        return state

    @override
    def means(self, state: State, days: Days, horizons: np.ndarray) -> np.ndarray:
        means = []
        for t in range(len(days) + 1):
            if state.forecast is None:
                own = state.history
                state.forecast = own.filter.means(own.state, days[:0], horizons)[0]
            means.append(state.forecast)
            state = self.advance(state, days[t : t + 1])
        return np.array(means)


@dataclass(eq=False)
class Trainer:
    """Fits models on successive windows, each from its last estimate.

    Attributes
    ----------
    posterior
        The arguments of ``sample``, or None for point estimates.
    doubtful
        How many posteriors have mixed poorly.
    """

    expanding: bool
    posterior: dict[str, Any] | None
    doubtful: int = 0
    _previous: dict[Any, Estimate] = field(default_factory=dict)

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
        own = _DayByDay(lambda window: as_family(model).train(window, self), self.expanding)
        return History(own, (days,), _Stop(history))

    def infer(self, model: Any, days: Days) -> History:
        """Estimate a model by its likelihood."""
        if self.posterior is not None:
            posterior = model.sample(days, **self.posterior)
            self.doubtful += not posterior.converged
            return posterior.history
        (bound := model.bind(days)).require_enough_days()
        previous = self._previous.get(key := (model, tuple(days.assets)))
        found = estimate(bound) if previous is None else reestimate(bound, previous)
        if not found.converged:
            raise InputError("The optimiser did not converge.")
        self._previous[key] = found
        return History(bound.filter(found.parameters.flattened()), (days,))
