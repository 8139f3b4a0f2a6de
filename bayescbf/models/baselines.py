"""Simple forecasters to beat."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple, Self, override

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from bayescbf.data.array import describe_day
from bayescbf.data.days import Days
from bayescbf.dynamics.bekk import WINDOWS, check_windows
from bayescbf.families.contract.family import Trainer
from bayescbf.families.contract.filters import Filter, History, Recursion, State
from bayescbf.families.universe.baselines import PanelSmoother, Shrunk
from bayescbf.io.inputs import take_for
from bayescbf.models.saving import Registered, registered
from bayescbf.results.base import BaselineFit
from bayescbf.support.errors import InputError, require_count, require_probability
from bayescbf.support.numerics import batches

_triangle = lru_cache(maxsize=4)(np.tril_indices)


class Regression(NamedTuple):
    """HAR regressions of several series: slopes by (series, window)."""

    windows: tuple[int, ...]
    intercepts: np.ndarray
    slopes: np.ndarray
    variances: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray, windows: tuple[int, ...], pooled: bool = False) -> Self:
        """Fit each column by least squares; `pooled` gives all the same slopes."""
        longest, days = windows[-1], len(series)
        if days < (needed := longest + 5 * (len(windows) + 1)):
            raise InputError(f"Too few days: the regression needs {needed}, and there are {days}.")
        sums = np.concatenate([np.zeros((1, series.shape[1])), (series - series.mean(0)).cumsum(0)])
        X = np.stack([(sums[longest:-1] - sums[longest - w : -1 - w]) / w for w in windows], -1)
        X, y = (X + series.mean(axis=0)[:, None]).transpose(1, 0, 2), series[longest:].T
        X_mean, y_mean = X.mean(axis=1), y.mean(axis=1)
        X, y = X - X_mean[:, None], (y - y_mean[:, None])[..., None]
        gram, moment = X.mT @ X, X.mT @ y
        if pooled:
            gram, moment = gram.sum(axis=0), moment.sum(axis=0)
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
        widths, lags = np.array(self.windows), np.arange(recent.shape[1], 0, -1)[:, None]
        band = ((lags <= widths) / widths).T
        for t in range(steps):
            before = np.hstack([recent[:, t:], path[:, :t]])[:, -len(lags) :] if t else recent
            path[:, t] = self.intercepts + np.einsum("pws,sw->ps", band @ before, self.slopes)
        return path


def _from_triangle(entries: np.ndarray, n: int, offset: int) -> np.ndarray:
    matrices, (rows, columns) = np.ones((*entries.shape[:-1], n, n)), _triangle(n, offset)
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices


class EntryHAR(Recursion):
    """A HAR for each entry. The state is the last days' `numbers`."""

    entrywise = True

    def __init__(self, days: Days, windows: tuple[int, ...]) -> None:
        self.check(days)
        series, self.n = self.numbers(days.Y), days.n
        self.regression = self.regress(series, windows)
        self.start = (np.tile(series.mean(axis=0), (1, windows[-1], 1)),)

    def numbers(self, Y: np.ndarray) -> np.ndarray:
        """Give the series that are regressed."""
        return Y[:, *_triangle(Y.shape[1])]

    def regress(self, series: np.ndarray, windows: tuple[int, ...]) -> Regression:
        """Estimate."""
        return Regression.of(series, windows)

    def _rows(self, assets: list[Any]) -> dict[str, int]:
        """Name the regressions worth showing."""
        return {f"variance of {name}": i * (i + 3) // 2 for i, name in enumerate(assets)}

    @override
    def tables(self, assets: list[Any]) -> dict[str, pd.DataFrame]:
        rows, windows = self._rows(assets), self.regression.windows
        slopes = self.regression.slopes[list(rows.values())]
        table = pd.DataFrame(slopes, list(rows), [f"window {w}" for w in windows])
        return {"Least-squares slopes": table.assign(persistence=slopes.sum(axis=1))}

    @override
    def step(self, states: State, Y: np.ndarray) -> State:
        return (np.concatenate([states[0][:, 1:], self.numbers(Y)[:, None]], axis=1),)

    @override
    def advance(self, state: State, days: Days) -> State:
        self.check(days)
        memory = state[0].shape[1]
        return (np.hstack([state[0], self.numbers(days.Y[-memory:])[None]])[:, -memory:],)

    @override
    def means(self, state: State, days: Days, horizons: np.ndarray) -> np.ndarray:
        self.check(days)
        (recent,), steps = state[0], int(horizons[-1])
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
    def check(self, days: Days) -> None:
        if len(bad := np.argwhere(days.Y.diagonal(axis1=1, axis2=2) <= 0)):
            raise InputError(
                f"On {describe_day(days.labelled, int(bad[0, 0]))} the variance of "
                f"{days.assets[bad[0, 1]]} is not positive, so it has no logarithm. "
                "Use replace_days."
            )

    @override
    def numbers(self, Y: np.ndarray) -> np.ndarray:
        variances, (i, j) = Y.diagonal(axis1=1, axis2=2), _triangle(Y.shape[1], -1)
        correlations = Y[:, i, j] / np.sqrt(variances[:, i] * variances[:, j])
        return np.hstack([np.log(variances), correlations])

    @override
    def regress(self, series: np.ndarray, windows: tuple[int, ...]) -> Regression:
        own = Regression.of(series[:, : self.n], windows)
        pooled = Regression.of(series[:, self.n :], windows, pooled=True)
        return Regression(windows, *map(np.concatenate, zip(own[1:], pooled[1:], strict=True)))

    @override
    def _rows(self, assets: list[Any]) -> dict[str, int]:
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
    def of(cls, days: Days, decay: float) -> Self:
        """Start from the sample mean, which has no weight once a day has been seen."""
        settled = decay ** len(days) < 1e-9  # From then on, every new day has the same weight.
        return cls(decay, (days.Y.mean(axis=0)[None], np.zeros((1, 1, 1))), settled)

    @override
    def step(self, states: State, Y: np.ndarray) -> State:
        past = self.decay * states[1]
        return (past * states[0] + Y) / (past + 1), past + 1

    @override
    def advance(self, state: State, days: Days) -> State:
        weights = self.decay ** np.arange(len(days))[::-1]
        total = (past := self.decay ** len(days) * state[1]) + weights.sum()
        return (past * state[0] + np.tensordot(weights, days.Y, 1)) / total, total

    @override
    def expect(self, states: State, steps: int) -> np.ndarray:
        return np.repeat(states[0][:, None], steps, axis=1)


class Baseline(Registered):
    """A forecaster with no law of its own, estimated in closed form. Y need not be definite."""

    @abstractmethod
    def estimate(self, days: Days) -> Filter:
        """Give the filter. Loading a saved result repeats this on the saved days."""

    @override
    def train(self, days: Days, trainer: Trainer) -> History:
        return History(self.estimate(days), (days,))

    def fit(
        self, Y: Any, *, returns: Any = None, exog: Any = None, priors: None = None
    ) -> BaselineFit:
        """Estimate from the data.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        returns : frame or array, optional
            Each day's close-to-close returns. With them, forecasts have a value at risk.
        exog, priors : None
            A baseline takes neither.

        Returns
        -------
        BaselineFit
            It has no law, so its intervals come from the bootstrap.

        Examples
        --------
        >>> cbf.EWMA().fit(Y, returns=R).forecast(1).value_at_risk(0.05).shape
        (1,)
        """
        if priors is not None:
            raise InputError(f"{self.name} has no likelihood, and so takes no priors.")
        days = take_for(self, Y, returns, exog)
        return BaselineFit(self, History(self.estimate(days), (days,)))


@dataclass(frozen=True)
class _HARBaseline(Baseline):
    windows: tuple[int, ...] = WINDOWS

    def __post_init__(self) -> None:
        object.__setattr__(self, "windows", check_windows(self.windows))


@registered
@dataclass(frozen=True)
class VARHAR(_HARBaseline):
    r"""The paper's diagonal VAR-HAR: a HAR regression for each entry. It can turn indefinite.

    .. math:: y_{ij,t} = c_{ij} + \sum_v a_{ijv} \bar y_{ij,t-1,v} + e_{ij,t}

    Parameters
    ----------
    windows : sequence of int
        The lengths v of the averages.

    Examples
    --------
    >>> VARHAR((1, 3, 12)).fit(Y).forecast(2).mean.shape
    (2, 3, 3)
    """

    family = "var-har"
    name = "VAR-HAR"

    @override
    def estimate(self, days: Days) -> Filter:
        return EntryHAR(days, self.windows)


@registered
@dataclass(frozen=True)
class LogHARDRD(_HARBaseline):
    r"""A HAR for each log variance, and one scalar HAR for all the correlations.

    A variance is forecast by exp(log forecast + s²/2), with s² the regression's residual variance.

    .. math:: \ln y_{ii,t} = c_i + \sum_v a_{iv} \overline{\ln y}_{ii,t-1,v} + e_{it}, \qquad
        R_t = \bar R + \sum_v b_v (\bar R_{t-1,v} - \bar R) + E_t

    Parameters
    ----------
    windows : sequence of int
        The lengths v of the averages.

    Examples
    --------
    >>> LogHARDRD((1, 3, 12)).fit(Y).forecast(2).mean.shape
    (2, 3, 3)
    """

    family = "log-har-drd"
    name = "log-HAR-DRD"

    @override
    def estimate(self, days: Days) -> Filter:
        return SplitHAR(days, self.windows)


@registered
@dataclass(frozen=True)
class RandomWalk(Baseline):
    r"""The last matrix, at every horizon.

    .. math:: \Sigma_{t+h} = Y_t

    Examples
    --------
    >>> np.allclose(RandomWalk().fit(Y).forecast().matrix(), Y[-1])
    True
    """

    family = "random-walk"
    name = "random walk"

    @override
    def estimate(self, days: Days) -> Filter:
        return Smoother.of(days, 0.0)


@registered
@dataclass(frozen=True)
class EWMA(Baseline):
    r"""An exponentially weighted mean of the past matrices, at every horizon. It takes panels too.

    .. math:: \Sigma_{t+1} = \lambda \Sigma_t + (1 - \lambda) Y_t

    Parameters
    ----------
    decay : float
        λ, the factor by which a day's weight falls each day.

    Examples
    --------
    >>> EWMA(0.8).fit(Y).forecast(2).mean.shape
    (2, 3, 3)
    """

    family = "ewma"
    name = "EWMA"
    takes_panels = True
    decay: float = 0.94

    def __post_init__(self) -> None:
        require_probability("decay", self.decay)

    @override
    def estimate(self, days: Days) -> Filter:
        return PanelSmoother(self.decay) if days.is_panel else Smoother.of(days, self.decay)


@registered
@dataclass(frozen=True)
class LedoitWolf(Baseline):
    r"""The mean of the last matrices, shrunk towards a multiple of I, at every horizon.

    This is the linear shrinkage of Ledoit and Wolf (2004), about a mean return of zero. It takes
    panels, and matrices that are singular or lack assets.

    .. math:: \Sigma = (1 - s) \bar Y + s \frac{\text{tr} \bar Y}{n} I

    Parameters
    ----------
    window : int
        How many days.

    Examples
    --------
    >>> LedoitWolf(250).fit(cbf.panel(stocks[-300:])).forecast().matrix().shape
    (20, 20)
    """

    family = "ledoit-wolf"
    name = "Ledoit-Wolf"
    takes_panels = takes_absence = True
    equivariant = False
    window: int = 500

    def __post_init__(self) -> None:
        require_count("window", self.window, 2)

    @override
    def estimate(self, days: Days) -> Filter:
        return Shrunk(self.window)
