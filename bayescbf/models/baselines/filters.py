"""The filters of the simple forecasters: HAR regressions, and moving averages."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TYPE_CHECKING, NamedTuple, Self, override

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayescbf.core.covariance import Covariance, CovarianceForecast
from bayescbf.core.filter import Recursion, State
from bayescbf.data.array import describe_day
from bayescbf.data.observations import Observations
from bayescbf.data.presence import Presence, widened
from bayescbf.data.types import Label
from bayescbf.models.ragged_filter import RaggedFilter
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches

if TYPE_CHECKING:
    from pandas.api.typing import ExponentialMovingWindow, Rolling

_triangle = lru_cache(maxsize=4)(np.tril_indices)
_MATURE = 5


class Regression(NamedTuple):
    """HAR regressions of several series: slopes by (series, window)."""

    windows: tuple[int, ...]
    intercepts: np.ndarray
    slopes: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, windows: tuple[int, ...], pooled: bool = False) -> Self:
        """Fit each column by least squares; `pooled` gives all the same slopes."""
        longest = windows[-1]
        days = len(series)
        needed = longest + 5 * (len(windows) + 1)
        if days < needed:
            raise InputError(f"Too few days: the regression needs {needed}, and there are {days}.")
        sums = np.concatenate([np.zeros((1, series.shape[1])), (series - series.mean(0)).cumsum(0)])
        X = np.stack([(sums[longest:-1] - sums[longest - w : -1 - w]) / w for w in windows], -1)
        X = (X + series.mean(axis=0)[:, None]).transpose(1, 0, 2)
        y = series[longest:].T
        X_mean = X.mean(axis=1)
        y_mean = y.mean(axis=1)
        X = X - X_mean[:, None]
        y = (y - y_mean[:, None])[..., None]
        gram = X.mT @ X
        moment = X.mT @ y
        if pooled:
            gram = gram.sum(axis=0)
            moment = moment.sum(axis=0)
        slopes = np.broadcast_to(
            (np.linalg.pinv(gram, hermitian=True) @ moment)[..., 0], X_mean.shape
        )
        variances = ((y - X @ slopes[..., None]) ** 2).sum(axis=(1, 2)) / (
            y.shape[1] - len(windows) - 1
        )
        return cls(windows, y_mean - (X_mean * slopes).sum(axis=1), slopes, variances)

    def run(self, recent: np.ndarray, steps: int) -> np.ndarray:
        """Iterate the regressions from recent days, by (state, day, series)."""
        path = np.empty((len(recent), steps, recent.shape[2]))
        widths = np.array(self.windows)
        lags = np.arange(recent.shape[1], 0, -1)[:, None]
        band = ((lags <= widths) / widths).T
        for t in range(steps):
            before = np.hstack([recent[:, t:], path[:, :t]])[:, -len(lags) :] if t else recent
            path[:, t] = self.intercepts + np.einsum("pws,sw->ps", band @ before, self.slopes)
        return path


def _from_triangle(entries: np.ndarray, n: int, offset: int) -> np.ndarray:
    matrices = np.ones((*entries.shape[:-1], n, n))
    rows, columns = _triangle(n, offset)
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


class EntryHAR(Recursion):
    """A HAR for each entry. The state is the last days' `numbers`."""

    entrywise = True

    def __init__(self, days: Observations, windows: tuple[int, ...]) -> None:
        self.check(days)
        series = self.numbers(days.Y)
        self.n = days.n
        self.regression = self.regress(series, windows)
        self.start = (np.tile(series.mean(axis=0), (1, windows[-1], 1)),)

    def numbers(self, Y: np.ndarray) -> np.ndarray:
        """Give the series that are regressed."""
        return Y[:, *_triangle(Y.shape[1])]

    def regress(self, series: np.ndarray, windows: tuple[int, ...]) -> Regression:
        """Estimate."""
        return Regression.of(series, windows)

    def _rows(self, assets: list[Label]) -> dict[str, int]:
        """Name the regressions worth showing."""
        return {f"variance of {name}": i * (i + 3) // 2 for i, name in enumerate(assets)}

    @override
    def tables(self, assets: list[Label]) -> dict[str, pd.DataFrame]:
        rows = self._rows(assets)
        windows = self.regression.windows
        slopes = self.regression.slopes[list(rows.values())]
        table = pd.DataFrame(slopes, list(rows), [f"window {w}" for w in windows])
        return {"Least-squares slopes": table.assign(persistence=slopes.sum(axis=1))}

    @override
    def step(self, states: State, Y: np.ndarray) -> State:
        return (np.concatenate([states[0][:, 1:], self.numbers(Y)[:, None]], axis=1),)

    @override
    def advance(self, state: State, days: Observations) -> State:
        self.check(days)
        memory = state[0].shape[1]
        return (np.hstack([state[0], self.numbers(days.Y[-memory:])[None]])[:, -memory:],)

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        self.check(days)
        (recent,) = state[0]
        steps = int(horizons[-1])
        states = sliding_window_view(
            np.vstack([recent, self.numbers(days.Y)]), len(recent), axis=0
        ).mT
        parts = batches(len(states), (len(recent) + steps) * self.n**2)
        return np.concatenate([self.expect((states[x],), steps)[:, horizons - 1] for x in parts])

    @override
    def expect(self, states: State, steps: int) -> np.ndarray:
        return _from_triangle(self.regression.run(states[0], steps), self.n, 0)


class SplitHAR(EntryHAR):
    """A HAR for each log variance, and one for all the correlations."""

    entrywise = False

    @override
    def check(self, days: Observations) -> None:
        bad = np.argwhere(days.Y.diagonal(axis1=1, axis2=2) <= 0)
        if len(bad):
            raise InputError(
                f"On {describe_day(days.labelled, int(bad[0, 0]))} the variance of "
                f"{days.assets[bad[0, 1]]} is not positive, so it has no logarithm. "
                "Use replace_days."
            )

    @override
    def numbers(self, Y: np.ndarray) -> np.ndarray:
        variances = Y.diagonal(axis1=1, axis2=2)
        i, j = _triangle(Y.shape[1], -1)
        correlations = Y[:, i, j] / np.sqrt(variances[:, i] * variances[:, j])
        return np.hstack([np.log(variances), correlations])

    @override
    def regress(self, series: np.ndarray, windows: tuple[int, ...]) -> Regression:
        of_variances = Regression.of(series[:, : self.n], windows)
        pooled = Regression.of(series[:, self.n :], windows, pooled=True)
        return Regression(
            windows, *map(np.concatenate, zip(of_variances[1:], pooled[1:], strict=True))
        )

    @override
    def _rows(self, assets: list[Label]) -> dict[str, int]:
        rows = {f"log variance of {name}": i for i, name in enumerate(assets)}
        return rows | ({"correlations": self.n} if self.n > 1 else {})

    @override
    def expect(self, states: State, steps: int) -> np.ndarray:
        path = self.regression.run(states[0], steps)
        spread = np.exp((path[..., : self.n] + self.regression.variances[: self.n] / 2) / 2)
        R = _from_triangle(path[..., self.n :], self.n, -1)
        return np.asarray(R * (spread[..., :, None] * spread[..., None, :]))


@dataclass(eq=False)
class Smoother(Recursion):
    """A weighted mean of the past matrices. The state is that mean and its total weight."""

    decay: float
    start: State
    entrywise: bool = False

    @classmethod
    def of(cls, days: Observations, decay: float) -> Self:
        """Start from the sample mean, which has no weight once a day has been seen."""
        settled = decay ** len(days) < 1e-9  # From then on, every new day has the same weight.
        return cls(decay, (days.Y.mean(axis=0)[None], np.zeros((1, 1, 1))), settled)

    @override
    def step(self, states: State, Y: np.ndarray) -> State:
        past = self.decay * states[1]
        return (past * states[0] + Y) / (past + 1), past + 1

    @override
    def advance(self, state: State, days: Observations) -> State:
        weights = self.decay ** np.arange(len(days))[::-1]
        past = self.decay ** len(days) * state[1]
        total = past + weights.sum()
        return (past * state[0] + np.tensordot(weights, days.Y, 1)) / total, total

    @override
    def expect(self, states: State, steps: int) -> np.ndarray:
        return np.repeat(states[0][:, None], steps, axis=1)


class _Flat(CovarianceForecast):
    """One matrix at every step. A young asset has the typical one's variance and covariances."""

    def __init__(self, presence: Presence, matrix: Callable[[np.ndarray], np.ndarray]) -> None:
        active = presence.active
        young = presence.ages[active] < _MATURE
        super().__init__(active, young & ~young.all(), presence)
        self._matrix = matrix

    @override
    def make(self, step: int) -> Covariance:
        if step > 1:
            return self.one_day(1)
        known = self._matrix(self.active[~self.young])
        if not self.young.any():
            return Covariance(known)
        mix = np.full((len(self.active), len(known)), 1 / len(known))
        mix[~self.young] = np.eye(len(known))
        unexplained = np.diag(self.young * (known.diagonal().mean() - known.mean()))
        return Covariance(mix @ known @ mix.T + unexplained)


class _Average(RaggedFilter):
    _last: tuple[State, CovarianceForecast] | None = None

    @abstractmethod
    def matrix(self, state: State, at: np.ndarray) -> np.ndarray:
        """Give the average for the assets at these positions."""

    @override
    def expect(self, state: State) -> CovarianceForecast:
        last = self._last
        if last is None or last[0] is not state:
            last = self._last = state, _Flat(state[0], partial(self.matrix, state))
        return last[1]

    @abstractmethod
    def smooth(self, series: pd.DataFrame) -> "ExponentialMovingWindow | Rolling":
        """Give the same average of single series, up to each day."""

    def _forecasts(self, series: np.ndarray) -> np.ndarray:
        return np.asarray(self.smooth(pd.DataFrame(series)).mean().shift())

    @override
    def fitted_variances(self, state: State, days: Observations) -> np.ndarray:
        """Give each variance's own average, from the first of these days on."""
        spans = Presence().spans(days)
        return np.where(days.present, spans * self._forecasts(days.variances / spans), np.nan)

    @override
    def reopened(self, state: State, active: np.ndarray) -> State:
        return state[0].reopened(active), *state[1:]

    @override
    def market(self, state: State, days: Observations) -> tuple[np.ndarray, np.ndarray]:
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
    def smooth(self, series: pd.DataFrame) -> "ExponentialMovingWindow":
        return series.ewm(alpha=1 - self.decay)

    @override
    def advance(self, state: State, days: Observations) -> State:
        weights = self.decay ** np.arange(len(days))[::-1]
        past = self.decay ** len(days)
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
    def smooth(self, series: pd.DataFrame) -> "Rolling":
        return series.rolling(self.window, min_periods=1)

    @override
    def advance(self, state: State, days: Observations) -> State:
        new = state[0].per_day(days)[-self.window :]
        recent = new if state[1] is None else Observations.join([state[1], new])
        return state[0].after(days), recent[-self.window :]

    @override
    def matrix(self, state: State, at: np.ndarray) -> np.ndarray:
        days = state[1]
        n = len(at)
        counts = days.present[:, at].sum(axis=0).clip(1)
        X = days.intervals.take(at, axis=-1) / np.sqrt(counts)
        rows = X.reshape(-1, n)
        S = rows.T @ rows
        mean = S.trace() / n
        size = np.vdot(S, S)
        noise = np.square(X @ X.mT).sum() - size / days.present[:, at].any(axis=1).sum()
        share = np.clip(noise / max(size - n * mean**2, 1e-300), 0, 1)
        S *= 1 - share
        S.flat[:: n + 1] += share * mean
        return np.asarray(S)
