"""Estimating the models of a backtest, window after window."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, override

import numpy as np

from bayescbf.core.filter import Filter, History, NextDay, Rng, State
from bayescbf.core.model import Family, Forecaster, as_family
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.forecast.forecast import Forecast
from bayescbf.inference.maximum_likelihood import Estimate, estimate, reestimate
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.statistics.paths import Paths
from bayescbf.support.errors import InputError


@dataclass(eq=False)
class Origin:
    """A forecaster at one origin.

    Attributes
    ----------
    behind
        The history from which its forecast came, if that was a `Forecast`.
    """

    history: History
    means: np.ndarray
    behind: History | None
    following: "Origin | None" = None

    @property
    def own(self) -> History:
        """The history behind the forecast, which must be there."""
        if self.behind is None:
            raise InputError("The forecaster gave a Forecast at one origin, and not at another.")
        return self.behind


class DayByDay(Filter):
    """Makes a pure filter of a user's forecaster. One that has no update is fitted every day."""

    def __init__(
        self, refit: Callable[[Observations], History], expanding: bool, steps: int, first: History
    ) -> None:
        self.refit = refit
        self.expanding = expanding
        self.steps = np.arange(1, steps + 1)
        self.first = self._stop(first)
        for name in ("has_draws", "has_density", "resamples"):
            setattr(
                self, name, self.first.behind is not None and getattr(self.first.own.filter, name)
            )

    def _stop(self, history: History) -> Origin:
        means = history.filter.means(history.state, history.parts[-1][:0], self.steps)[0]
        made = getattr(history.filter, "last_forecast", None)
        return Origin(history, means, made.history if isinstance(made, Forecast) else None)

    def _stops(self, state: Origin, days: Observations) -> Iterator[Origin]:
        yield state
        for t in range(len(days)):
            if state.following is None:
                try:
                    history = state.history.followed_by(days[t : t + 1])
                except NotImplementedError:
                    window = Observations.join([state.history.days, days[t : t + 1]])
                    history = self.refit(window if self.expanding else window[1:])
                state.following = self._stop(history)
            state = state.following
            yield state

    @override
    def advance(self, state: Origin, days: Observations) -> Origin:
        return list(self._stops(state, days))[-1]

    @override
    def means(self, state: Origin, days: Observations, horizons: np.ndarray) -> np.ndarray:
        return np.array([stop.means[horizons - 1] for stop in self._stops(state, days)])

    def _each(self, state: Origin, days: Observations, method: str) -> np.ndarray:
        each = enumerate(stop.own for stop in self._stops(state, days[:-1]))
        return np.concatenate(
            [getattr(x.filter, method)(x.state, days[t : t + 1]) for t, x in each]
        )

    @override
    def log_density(self, state: Origin, days: Observations) -> np.ndarray:
        return self._each(state, days, "log_density")

    @override
    def pit(
        self, state: Origin, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        return self._each(state, days, "pit")

    @override
    def simulate(self, state: Origin, steps: int, count: int, rng: Rng) -> Paths:
        return state.own.filter.simulate(state.own.state, steps, count, rng)

    @override
    def replay(self, state: Origin, past: ResidualPool, chosen: np.ndarray) -> Paths:
        return state.own.filter.replay(
            state.own.state, replace(past, state=state.own.before), chosen
        )

    @override
    def next_day(self, state: Origin, past: ResidualPool) -> NextDay:
        return state.own.filter.next_day(state.own.state, replace(past, state=state.own.before))

    @override
    def plain_variances(self, state: State, days: Observations) -> np.ndarray:
        return self.first.own.filter.plain_variances(self.first.own.before, days)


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
    _previous: list[tuple[object, list[Label], Estimate]] = field(default_factory=list)

    def train(self, model: Forecaster, days: Observations) -> History:
        """Estimate any model."""
        # The days remember what was fitted to them, for an average that holds the same model.
        fitted = days.keep(self.train, list[tuple[object, History]])
        for other, known in fitted:
            if other is model or (isinstance(model, Family) and other == model):
                return known
        fitted.append((model, self._train(model, days)))
        return fitted[-1][1]

    def _train(self, model: Forecaster, days: Observations) -> History:
        history = as_family(model).train(days, self)
        if history.filter.pure:
            return history
        day_by_day = DayByDay(
            partial(as_family(model).train, trainer=self), self.expanding, self.steps, history
        )
        return History(day_by_day, (days,), day_by_day.first)

    def infer(self, model: Any, days: Observations) -> History:
        """Estimate a model by its likelihood."""
        if self.posterior is not None:
            posterior = model.sample(days, **self.posterior)
            self.doubtful += not posterior.converged
            return posterior.history
        bound = model.bind(days)
        bound.require_enough_days()
        same = [x for x in self._previous if x[0] is model and x[1] == days.assets]
        fitted = reestimate(bound, same[0][2]) if same else estimate(bound)
        if not fitted.converged:
            raise InputError("The optimiser did not converge.")
        others = [x for x in self._previous if not (same and x is same[0])]
        self._previous = [*others, (model, days.assets, fitted)]
        return History(bound.filter(fitted.parameters.flattened()), (days,))
