"""A model with values for its parameters, as pure functions of an explicit state."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, override

import numpy as np
import pandas as pd

from bayescbf.core.covariance import CovarianceForecast, DenseForecast
from bayescbf.data.observations import Observations
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import Label
from bayescbf.data.validation import is_definite
from bayescbf.statistics.bootstrap import (
    HALF_LIFE,
    ResidualPool,
    Shocks,
    capped,
    recentred,
    resampled,
    rescale,
    root,
)
from bayescbf.statistics.paths import DensePaths, Paths, Rescaled, join
from bayescbf.support.errors import InputError, ModelWarning, warn
from bayescbf.support.numerics import batches

type State = Any  # All that a filter needs in order to go on. Only that filter looks inside.
type Rng = np.random.Generator

NEXT_DAY = np.array([1])


class CheckStatistics(NamedTuple):
    """What the predictive checks measure on each day of a series, observed or replicated.

    Attributes
    ----------
    variances, ratios
        The variances, and each over its conditional mean.
    pit
        The probability integral transform of each variance, and then of one portfolio's.
    extremes
        The smallest and the largest standardised value, such as eigenvalues.
    residuals
        Numbers of mean zero, which are independent from day to day under the model.
    """

    variances: np.ndarray
    ratios: np.ndarray
    pit: np.ndarray
    extremes: np.ndarray
    residuals: np.ndarray


class NextDay(NamedTuple):
    """All that a bootstrap can draw for the next day: paths, their past days and their weights."""

    paths: Paths
    chosen: np.ndarray
    weights: np.ndarray


class Filter(ABC):
    """Runs a model over days. Wherever a method takes both, `state` is that before the days.

    Attributes
    ----------
    start
        The state before the first day of the sample.
    has_draws, has_density
        Whether it has `simulate`; and the methods from `log_density` on.
    resamples
        Whether it has a bootstrap: `replay`.
    recentres
        Whether that scales the shocks to the mean I. A recursion that bounds them needs them as
        they came, or its paths would fall away.
    paths
        How many a forecast has unless it is told.
    half_life
        That of the bootstrap's weights, unless it is told.
    tracks_level
        Whether its means need no correction for having lately been too low or too high.
    draws_returns
        Whether `simulate` gives returns too, from which their risk then comes.
    finds_replicas
        Whether it forecasts some assets through others.
    pure
        False if a state may change when it is advanced, so that it can be advanced only once.
    state_types, state_key
        For a state that is expensive to find, and so is saved: the classes that it is made of,
        beside arrays and what `start` holds; and the parameters on which it depends.
    """

    start: State = None
    has_draws = False
    has_density = False
    resamples = recentres = True
    paths = 4000
    half_life = HALF_LIFE
    tracks_level = draws_returns = finds_replicas = False
    pure = True
    state_types: tuple[type, ...] = ()
    state_key: object = None

    @abstractmethod
    def advance(self, state: State, days: Observations) -> State:
        """Give the state after the days."""

    @abstractmethod
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        """Forecast from the state, and from that after each day: (origin, horizon, n, n)."""

    def walk(self, state: State, days: Observations) -> Iterator[State]:
        """Yield the state before the days, and that after each. Only the last can be advanced."""
        yield state
        for t in range(len(days)):
            state = self.advance(state, days[t : t + 1])
            yield state

    def outlook(self, state: State, days: Observations, steps: int) -> CovarianceForecast:
        """Forecast from the state alone. The days only show the assets."""
        return DenseForecast(self.means(state, days[:0], np.arange(1, steps + 1))[0])

    def fitted_variances(self, state: State, days: Observations) -> np.ndarray:
        """Give the diagonal of `fitted`."""
        return self.fitted(state, days).diagonal(axis1=1, axis2=2)

    def plain_variances(self, state: State, days: Observations) -> np.ndarray:
        """Give `fitted_variances`, without any small correction that is expensive."""
        return self.fitted_variances(state, days)

    def resume(self, state: State, days: Observations, variances: np.ndarray) -> None:
        """Take note of the saved state after the first days, and of their `plain_variances`."""
        return

    def fitted(self, state: State, days: Observations) -> np.ndarray:
        """Give each day's mean, given the days before it."""
        return self.means(state, days[:-1], NEXT_DAY)[:, 0]

    def states(self, days: Observations) -> dict[str, np.ndarray]:
        """Give, by (draw, day), what a user's own model holds before each day from `start` on."""
        return {}

    def tables(self, assets: list[Label]) -> dict[str, pd.DataFrame]:
        """Give what a summary shows of a model that has no likelihood."""
        return {}

    def assuming(self, state: State, exog: np.ndarray) -> State:
        """Give the state from which forecasts follow a scenario for the regressors."""
        return state

    def reopened(self, state: State, active: np.ndarray) -> State:
        """Give the state in which the marked assets trade today, and all others are gone."""
        return state

    def responses(self, days: Observations, steps: int) -> np.ndarray:
        """Give the generalised impulse responses of the variances, by (source, step, asset).

        A source's variance comes in one standard deviation above its mean, and all else as it then
        does on average. The steps run from that day, which is 0, to `steps`.
        """
        raise InputError(
            "This model has no impulse responses. For them use CBF, LogCorrelation or Custom."
        )

    def standardise(self, state: State, days: Observations) -> Any:
        """Give what the bootstrap resamples of each day."""
        means = self.fitted(state, days)
        bad = np.flatnonzero(~is_definite(means))
        if len(bad):
            warn(
                f"{len(bad)} of the conditional means are not positive definite. The bootstrap "
                "takes their absolute eigenvalues; a model with definite means needs no such "
                "repair.",
                ModelWarning,
            )
        inverse = root(means, -1)
        z = None if days.returns is None else np.matvec(inverse, days.returns)
        return Shocks(capped(inverse @ days.Y @ inverse.mT), z)

    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> Paths:
        """Run on with the shocks of the past days that were chosen for each (path, step)."""
        raise InputError("A forecaster of your own has no bootstrap. Use one of the package's.")

    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        """Give the bootstrap's next day exactly, with a path for each past day."""
        chosen = past.positions[:, None]
        return NextDay(self.replay(state, past, chosen), chosen, past.weights)

    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        """Draw continuations from the model's own distribution."""
        _no_distribution()

    def log_density(self, state: State, days: Observations) -> np.ndarray:
        """Give each day's log density, given the days before it; zero if it was filled."""
        _no_distribution()

    def log_score(
        self, state: State, days: Observations, steps: int, count: int, rng: Rng
    ) -> np.ndarray:
        """Give each day's log density given the state alone, over the paths of `simulate`."""
        _no_distribution()

    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Give the probability of a smaller variance, by (day, asset), or by day a portfolio's."""
        _no_distribution()

    def redraw(self, state: State, days: Observations, rng: Rng) -> np.ndarray:
        """Draw each day afresh, given the observed days before it."""
        _no_distribution()

    @property
    def redraws(self) -> bool:
        """Whether it has `redraw`. A density of returns alone draws no whole matrices."""
        return type(self).redraw is not Filter.redraw

    def checked(self, days: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Mark the days that the checks count, and give the positions of their assets."""
        return days.observed, np.arange(days.n)

    def statistics(self, days: Observations, weights: np.ndarray) -> CheckStatistics:
        """Measure the days from `start`."""
        _no_distribution()

    def replications(
        self, days: Observations, weights: np.ndarray, count: int, rng: Rng
    ) -> Iterator[CheckStatistics]:
        """Measure so many simulated series, each as long as the days."""
        _no_distribution()


def surprise_covariances(matrices: np.ndarray) -> np.ndarray:
    """Give the sample covariance of each variance with the whole matrix."""
    errors = matrices - matrices.mean(axis=0)
    return np.tensordot(errors.diagonal(0, 1, 2), errors, (0, 0)) / len(errors)


def _no_distribution() -> NoReturn:
    raise InputError(
        "This model has no distribution of its own. For one, use CBF, LogCorrelation or Custom."
    )


def rescaled_day(mean: np.ndarray, owner: Filter, past: ResidualPool) -> NextDay:
    """Give a bootstrap's next day about this mean."""
    shocks, centre = recentred(past, owner)
    P = root(mean)
    at = past.index
    return NextDay(Rescaled(P @ centre, shocks.Delta[at]), past.positions[:, None], past.weights)


class Recursion(Filter):
    """A filter made of one step. Its state is a tuple of arrays, with a leading axis of length 1.

    States joined along that axis are stepped and forecast together.

    Attributes
    ----------
    entrywise
        Whether each entry of the mean is linear in that entry's own past, and in no other.
    """

    entrywise = False

    @abstractmethod
    def step(self, states: State, Y: np.ndarray) -> State:
        """Move each state on by its own new matrix."""

    @abstractmethod
    def expect(self, states: State, steps: int) -> np.ndarray:
        """Give the mean of the coming days from each state: (state, step, n, n)."""

    def check(self, days: Observations) -> None:
        """Refuse days that this filter cannot take."""

    def follow(
        self,
        states: State,
        Y: np.ndarray,
        returns: np.ndarray | None,
        exog: np.ndarray | None = None,
    ) -> State:
        """Take a `step`. A filter that returns or regressors drive replaces this."""
        return self.step(states, Y)

    def surprises(self, days: Observations) -> tuple[State, np.ndarray]:
        """Give a typical state, and the covariances there of each variance with the matrix."""
        errors = (days.Y - self.fitted(self.start, days))[days.observed]
        return self.start, surprise_covariances(errors)

    @override
    def responses(self, days: Observations, steps: int) -> np.ndarray:
        state, covariances = self.surprises(days)
        n = days.n
        impulses = covariances / np.sqrt(np.einsum("iii->i", covariances))[:, None, None]
        Y = self.expect(state, 1)[:, 0] + np.concatenate([impulses, np.zeros((1, n, n))])
        states = self.spread(state, n + 1)
        spreads = np.sqrt(np.abs(Y.diagonal(0, 1, 2)))
        signs = (0,) if days.returns is None else (1, -1)  # Prices rise or fall with equal odds.
        means = np.mean([self.expect(self.follow(states, Y, x * spreads), steps) for x in signs], 0)
        variances = np.hstack([Y[:, None], means]).diagonal(0, 2, 3)
        return np.asarray(variances[:-1] - variances[-1])

    def spread(self, state: State, count: int, part: slice | np.ndarray = slice(None)) -> State:
        """Give a state for each of so many paths, or for some of them, sharing out any draws."""
        owners = (np.arange(count) * len(state[0]) // count)[part]
        if len(state[0]) == 1:
            return tuple(np.broadcast_to(x, (len(owners), *x.shape[1:])) for x in state)
        return tuple(x[owners] for x in state)

    def run(
        self,
        state: State,
        steps: int,
        draw: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray | None]],
    ) -> DensePaths:
        """Make paths from one state. `draw` takes a step and its means, and gives Y and returns."""
        made = [draw(0, self.expect(state, 1)[:, 0])]
        states = self.spread(state, len(made[0][0]))
        for t in range(1, steps):
            states = self.follow(states, *made[-1])
            made.append(draw(t, self.expect(states, 1)[:, 0]))
        Y, returns = zip(*made, strict=True)
        return DensePaths(
            np.stack(Y, axis=1), None if returns[0] is None else np.stack(returns, axis=1)
        )

    @override
    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> Paths:
        return self.replay_shocks(state, *recentred(past, self), chosen)

    def replay_shocks(
        self, state: State, shocks: Shocks, centre: np.ndarray, chosen: np.ndarray
    ) -> Paths:
        """Do `replay`, given the answer of `recentred`."""

        def run(part: slice) -> DensePaths:
            states = state if len(state[0]) == 1 else self.spread(state, len(chosen), part)
            return (linear and resampled(*linear, shocks, centre, chosen[part])) or self.run(
                states, steps, lambda t, V: rescale(V, shocks, centre, chosen[part, t])
            )

        steps = chosen.shape[1]
        linear = None
        if self.entrywise and steps > 1:
            means = self.expect(state, steps)
            linear = means, self._unit_responses(state, means[0])
        size = centre.size * steps + sum(x[0].size for x in state) * (steps > 1)
        return join([run(part) for part in batches(len(chosen), 4 * size)])

    def _unit_responses(self, state: State, means: np.ndarray) -> np.ndarray:
        """Give the change in each entry of the later means, for a unit of surprise in it."""
        spreads = np.sqrt(np.abs(means[0].diagonal()))
        surprise = np.outer(spreads, spreads).clip(1e-300)
        later = self.expect(self.step(state, means[:1] + surprise), len(means) - 1)[0]
        return np.asarray((later - means[1:]) / surprise)

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        return rescaled_day(self.expect(state, 1)[:, 0].mean(axis=0), self, past)

    @override
    def walk(self, state: State, days: Observations) -> Iterator[State]:
        self.check(days)
        yield state
        for t in range(len(days)):
            beside = [x if x is None else x[t : t + 1] for x in (days.returns, days.exog)]
            state = self.follow(state, days.Y[t : t + 1], *beside)
            yield state

    @override
    def advance(self, state: State, days: Observations) -> State:
        for state in self.walk(state, days):  # noqa: B007, B020
            pass
        return state

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        walk = self.walk(state, days)
        steps = int(horizons[-1])
        means = np.empty((len(days) + 1, len(horizons), days.n, days.n))
        for part in batches(
            len(means), sum(x.size for x in state) + len(state[0]) * steps * days.n**2
        ):
            states = [next(walk) for _ in range(part.stop - part.start)]
            joined = tuple(np.concatenate(arrays) for arrays in zip(*states, strict=True))
            by_draw = self.expect(joined, steps)[:, horizons - 1]
            means[part] = by_draw.reshape(len(states), -1, *means.shape[1:]).mean(axis=1)
        return means


@dataclass(frozen=True, eq=False)
class History:
    """A filter, the days that it has seen, and the state after them.

    Attributes
    ----------
    parts
        The sample, and then the days of each update. They are joined only on demand.
    known
        The state, where it is already known.
    earlier
        Gives the state before the first of the days, if those before them were not kept.
    """

    filter: Filter
    parts: tuple[Observations, ...]
    known: State = None
    earlier: Callable[[], State] | None = None

    @cached_property
    def days(self) -> Observations:
        """All the days."""
        return Observations.concat(self.parts)

    @cached_property
    def state(self) -> State:
        """The state after the last day."""
        if self.known is not None:
            return self.known
        return self.filter.advance(self.filter.start, self.days)

    @cached_property
    def before(self) -> State:
        """The state before the first day."""
        return self.earlier() if self.earlier else self.filter.start

    def with_provenance(self, provenance: Provenance) -> "History":
        """Change what the last days remember, which the filter does not see."""
        parts = *self.parts[:-1], self.parts[-1].replace(provenance=provenance)
        return History(self.filter, parts, vars(self).get("state", self.known), self.earlier)

    def followed_by(self, new: Observations) -> "History":
        """Add days, at the cost of those days alone."""
        state = self.filter.advance(self.state, new)
        return History(self.filter, (*self.parts, new), state, self.earlier)
