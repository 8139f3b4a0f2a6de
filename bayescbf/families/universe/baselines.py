"""Moving averages of the days' matrices, for assets that come and go."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, override

import numpy as np
import pandas as pd

from bayescbf.data.days import Days
from bayescbf.data.presence import Presence, widened
from bayescbf.families.contract.filters import State
from bayescbf.families.contract.outlook import Covariance, Outlook
from bayescbf.families.universe.filter import Universe

_MATURE = 5


class _Flat(Outlook):
    """One matrix at every step. A young asset has the typical one's variance and covariances."""

    def __init__(self, presence: Presence, matrix: Callable[[np.ndarray], np.ndarray]) -> None:
        young = presence.ages[held := presence.held] < _MATURE
        super().__init__(held, young & ~young.all(), presence)
        self._matrix = matrix

    @override
    def make(self, step: int) -> Covariance:
        if step > 1:
            return self.one_day(1)
        known = self._matrix(self.held[~self.young])
        if not self.young.any():
            return Covariance(known)
        mix = np.full((len(self.held), len(known)), 1 / len(known))
        mix[~self.young] = np.eye(len(known))
        own = np.diag(self.young * (known.diagonal().mean() - known.mean()))
        return Covariance(mix @ known @ mix.T + own)


class _Average(Universe):
    _last: tuple[State, Outlook] | None = None

    @abstractmethod
    def matrix(self, state: State, at: np.ndarray) -> np.ndarray:
        """Give the average for the assets at these positions."""

    @override
    def expect(self, state: State) -> Outlook:
        if (last := self._last) is None or last[0] is not state:
            last = self._last = state, _Flat(state[0], partial(self.matrix, state))
        return last[1]

    @abstractmethod
    def smooth(self, series: pd.DataFrame) -> Any:
        """Give the same average of single series, up to each day."""

    def _forecasts(self, series: np.ndarray) -> np.ndarray:
        return np.asarray(self.smooth(pd.DataFrame(series)).mean().shift())

    @override
    def fitted_variances(self, state: State, days: Days) -> np.ndarray:
        """Give each variance's own average, from the first of these days on."""
        spans = Presence().spans(days)
        return np.where(days.present, spans * self._forecasts(days.variances / spans), np.nan)

    @override
    def reopened(self, state: State, active: np.ndarray) -> State:
        return state[0].reopened(active), *state[1:]

    @override
    def market(self, state: State, days: Days) -> tuple[np.ndarray, np.ndarray]:
        days = Presence().per_day(days)
        counts = np.where(days.present.any(axis=1), days.present.sum(axis=1), np.nan)
        variances = np.square(days.intervals.sum(axis=2)).sum(axis=1) / counts**2
        return variances, self._forecasts(variances)[:, 0]


@dataclass(eq=False)
class PanelSmoother(_Average):
    """An EWMA. An entry is divided by the root of both assets' weights: it stays semidefinite."""

    decay: float
    start: State = Presence(), np.zeros((0, 0)), np.zeros(0)

    @override
    def smooth(self, series: pd.DataFrame) -> Any:
        return series.ewm(alpha=1 - self.decay)

    @override
    def advance(self, state: State, days: Days) -> State:
        weights, past = self.decay ** np.arange(len(days))[::-1], self.decay ** len(days)
        X = (state[0].per_day(days).intervals * np.sqrt(weights)[:, None, None]).reshape(-1, days.n)
        sums = past * widened(state[1], days.n, (0, 1)) + X.T @ X
        return (
            state[0].after(days),
            sums,
            past * widened(state[2], days.n) + weights @ days.present,
        )

    @override
    def matrix(self, state: State, at: np.ndarray) -> np.ndarray:
        _, sums, weights = state
        return np.asarray(sums[at][:, at] / np.sqrt(np.outer(weights[at], weights[at])))


@dataclass(eq=False)
class Shrunk(_Average):
    """Ledoit and Wolf's (2004) shrinkage towards a multiple of I. A day is one observation."""

    window: int
    start: State = Presence(), None

    @override
    def smooth(self, series: pd.DataFrame) -> Any:
        return series.rolling(self.window, min_periods=1)

    @override
    def advance(self, state: State, days: Days) -> State:
        new = state[0].per_day(days)[-self.window :]
        recent = new if state[1] is None else Days.join([state[1], new])
        return state[0].after(days), recent[-self.window :]

    @override
    def matrix(self, state: State, at: np.ndarray) -> np.ndarray:
        days, n = state[1], len(at)
        counts = days.present[:, at].sum(axis=0).clip(1)
        X = days.intervals.take(at, axis=-1) / np.sqrt(counts)
        S = (rows := X.reshape(-1, n)).T @ rows
        mean, size = S.trace() / n, np.vdot(S, S)
        noise = np.square(X @ X.mT).sum() - size / days.present[:, at].any(axis=1).sum()
        share = np.clip(noise / max(size - n * mean**2, 1e-300), 0, 1)
        S *= 1 - share
        S.flat[:: n + 1] += share * mean
        return np.asarray(S)
