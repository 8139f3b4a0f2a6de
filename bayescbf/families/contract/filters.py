"""A model with values for its parameters, as pure functions of an explicit state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, override

import numpy as np
import pandas as pd

from bayescbf.data.days import Days
from bayescbf.families.contract.paths import Paths
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError

type State = Any  # All that a filter needs in order to go on. Only that filter looks inside.
type Rng = np.random.Generator

NEXT_DAY = np.array([1])


class Traits(NamedTuple):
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


class Filter(ABC):
    """Runs a model over days. Wherever a method takes both, `state` is that before the days.

    Attributes
    ----------
    start
        The state before the first day of the sample.
    has_draws, has_density
        Whether the methods of a law are there: `simulate`, and those from `log_density` on.
    paths
        How many a forecast has unless it is told.
    pure
        False if a state may change when it is advanced, so that it can be advanced only once.
    """

    start: State = None
    has_draws = False
    has_density = False
    paths = 4000
    pure = True

    @abstractmethod
    def advance(self, state: State, days: Days) -> State:
        """Give the state after the days."""

    @abstractmethod
    def means(self, state: State, days: Days, horizons: np.ndarray) -> np.ndarray:
        """Forecast from the state, and from that after each day: (origin, horizon, n, n)."""

    def fitted(self, state: State, days: Days) -> np.ndarray:
        """Give each day's mean, given the days before it."""
        return self.means(state, days[:-1], NEXT_DAY)[:, 0]

    def tables(self, assets: list[Any]) -> dict[str, pd.DataFrame]:
        """Give what a summary shows of a model that has no likelihood."""
        return {}

    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        """Draw continuations from the model's own law."""
        _no_law()

    def log_density(self, state: State, days: Days) -> np.ndarray:
        """Give each day's log density, given the days before it."""
        _no_law()

    def log_score(self, state: State, days: Days, steps: int, count: int, rng: Rng) -> np.ndarray:
        """Give each day's log density given the state alone, over the paths of `simulate`."""
        _no_law()

    def pit(self, state: State, days: Days, weights: np.ndarray | None = None) -> np.ndarray:
        """Give the probability of a smaller variance, by (day, asset), or by day a portfolio's."""
        _no_law()

    def redraw(self, state: State, days: Days, rng: Rng) -> np.ndarray:
        """Draw each day afresh, given the observed days before it."""
        _no_law()

    def traits(self, days: Days, weights: np.ndarray, rng: Rng | None = None) -> Traits:
        """Measure the days from `start`; given a generator, a replicated series as long."""
        _no_law()


def _no_law() -> NoReturn:
    raise InputError("This model has no law of its own. For one, use CBF.")


class Recursion(Filter):
    """A filter made of one step. Its state is a tuple of arrays, with a leading axis of length 1.

    States joined along that axis are stepped and forecast together.
    """

    @abstractmethod
    def step(self, states: State, Y: np.ndarray) -> State:
        """Move each state on by its own new matrix."""

    @abstractmethod
    def expect(self, states: State, steps: int) -> np.ndarray:
        """Give the mean of the coming days from each state: (state, step, n, n)."""

    def check(self, days: Days) -> None:
        """Refuse days that this filter cannot take."""

    def _walk(self, state: State, days: Days) -> Iterator[State]:
        self.check(days)
        yield state
        for Y in days.Y:
            yield (state := self.step(state, Y[None]))

    @override
    def advance(self, state: State, days: Days) -> State:
        for state in self._walk(state, days):  # noqa: B007, B020
            pass
        return state

    @override
    def means(self, state: State, days: Days, horizons: np.ndarray) -> np.ndarray:
        walk, steps = self._walk(state, days), int(horizons[-1])
        means = np.empty((len(days) + 1, len(horizons), days.n, days.n))
        for part in batches(len(means), sum(array.size for array in state) + steps * days.n**2):
            states = [next(walk) for _ in range(part.stop - part.start)]
            joined = tuple(np.concatenate(arrays) for arrays in zip(*states, strict=True))
            means[part] = self.expect(joined, steps)[:, horizons - 1]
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
    """

    filter: Filter
    parts: tuple[Days, ...]
    known: State = None

    @cached_property
    def days(self) -> Days:
        """All the days."""
        return Days.join(self.parts)

    @cached_property
    def state(self) -> State:
        """The state after the last day."""
        if self.known is not None:
            return self.known
        return self.filter.advance(self.filter.start, self.days)

    def followed_by(self, new: Days) -> "History":
        """Add days, at the cost of those days alone."""
        return History(self.filter, (*self.parts, new), self.filter.advance(self.state, new))
