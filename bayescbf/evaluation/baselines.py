"""Simple forecasters to beat. Each has `fit`; its result has `forecast` and `update`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self, override

import numpy as np
import xarray as xr

from bayescbf.data.array import append, assets_in, describe_day, symmetric
from bayescbf.data.reading import accept
from bayescbf.data.validation import validate_new_days
from bayescbf.dynamics.har import WINDOWS, check_windows
from bayescbf.errors import InputError, require_count, require_probability
from bayescbf.forecast.forecast import Forecast


class Baseline(ABC):
    """A forecaster of the mean alone. The matrices need not be definite."""

    name: ClassVar[str]

    def _estimate(self, Y: np.ndarray) -> Any:
        return None

    def _check(self, Y: xr.DataArray) -> None:  # noqa: B027  Most baselines take any data.
        """Refuse days that this baseline cannot use."""

    @abstractmethod
    def _predict(self, estimates: Any, Y: np.ndarray, horizon: int) -> np.ndarray: ...

    def fit(self, Y: Any) -> "BaselineFit":
        """Estimate from the data."""
        labelled = accept(Y, definite=False)
        self._check(labelled := labelled.copy(deep=False, data=symmetric(labelled.to_numpy())))
        return BaselineFit(self, labelled, self._estimate(labelled.to_numpy()))


@dataclass(frozen=True, eq=False, repr=False)
class BaselineFit:
    """A fitted baseline."""

    model: Baseline
    Y: xr.DataArray
    _estimates: Any

    def __repr__(self) -> str:
        return f"<Fit: {self.model.name}, {self.Y.shape[1]} asset(s), {len(self.Y)} days>"

    def forecast(self, horizon: int = 1, *, random_seed: Any = None) -> Forecast:
        """Forecast the mean of the next days. The seed is not needed, and is ignored."""
        steps = require_count("horizon", horizon)
        return Forecast(
            self.model._predict(self._estimates, self.Y.to_numpy(), steps), assets_in(self.Y)
        )

    def update(self, Y: Any) -> Self:
        """Add later days without estimating again."""
        self.model._check(new := validate_new_days(Y, assets_in(self.Y), definite=False))
        return replace(self, Y=append(self.Y, new))


class _Regression(NamedTuple):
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

    def run(self, series: np.ndarray, steps: int) -> np.ndarray:
        """Iterate the regressions from the end of the series."""
        path = np.concatenate([series[-self.windows[-1] :], np.empty((steps, series.shape[1]))])
        for t in range(len(path) - steps, len(path)):
            means = np.array([path[t - window : t].mean(axis=0) for window in self.windows])
            path[t] = self.intercepts + (means.T * self.slopes).sum(axis=1)
        return path[-steps:]


def _from_triangle(entries: np.ndarray, n: int, offset: int) -> np.ndarray:
    matrices, (rows, columns) = np.ones((len(entries), n, n)), np.tril_indices(n, offset)
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


@dataclass(frozen=True)
class _HARBaseline(Baseline):
    windows: tuple[int, ...] = WINDOWS

    def __post_init__(self) -> None:
        object.__setattr__(self, "windows", check_windows(self.windows))


@dataclass(frozen=True)
class VARHAR(_HARBaseline):
    """The paper's diagonal VAR-HAR: a HAR regression for each entry. It can turn indefinite."""

    name = "VAR-HAR"

    @override
    def _estimate(self, Y: np.ndarray) -> _Regression:
        return _Regression.of(Y[:, *np.tril_indices(Y.shape[1])], self.windows)

    @override
    def _predict(self, estimates: _Regression, Y: np.ndarray, horizon: int) -> np.ndarray:
        recent = Y[-self.windows[-1] :, *np.tril_indices(Y.shape[1])]
        return _from_triangle(estimates.run(recent, horizon), Y.shape[1], 0)


@dataclass(frozen=True)
class LogHARDRD(_HARBaseline):
    """A HAR for each log variance, and one scalar HAR for all the correlations.

    A variance is forecast by exp(log forecast + s²/2), with s² the regression's residual variance.
    """

    name = "log-HAR-DRD"

    @override
    def _check(self, Y: xr.DataArray) -> None:
        if len(bad := np.argwhere(Y.to_numpy().diagonal(axis1=1, axis2=2) <= 0)):
            raise InputError(
                f"On {describe_day(Y, int(bad[0, 0]))} the variance of {assets_in(Y)[bad[0, 1]]} "
                "is not positive, so it has no logarithm. Use replace_days."
            )

    @staticmethod
    def _split(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        variances, (i, j) = Y.diagonal(axis1=1, axis2=2), np.tril_indices(Y.shape[1], -1)
        return np.log(variances), Y[:, i, j] / np.sqrt(variances[:, i] * variances[:, j])

    @override
    def _estimate(self, Y: np.ndarray) -> tuple[_Regression, _Regression]:
        logs, correlations = self._split(Y)
        return _Regression.of(logs, self.windows), _Regression.of(correlations, self.windows, True)

    @override
    def _predict(self, estimates: Any, Y: np.ndarray, horizon: int) -> np.ndarray:
        (of_logs, of_correlations), (logs, correlations) = (
            estimates,
            self._split(Y[-self.windows[-1] :]),
        )
        spread = np.exp((of_logs.run(logs, horizon) + of_logs.variances / 2) / 2)
        R = _from_triangle(of_correlations.run(correlations, horizon), Y.shape[1], -1)
        return np.asarray(R * (spread[:, :, None] * spread[:, None, :]))


@dataclass(frozen=True)
class RandomWalk(Baseline):
    """The last matrix, at every horizon."""

    name = "random walk"

    @override
    def _predict(self, estimates: None, Y: np.ndarray, horizon: int) -> np.ndarray:
        return np.repeat(Y[-1:], horizon, axis=0)


@dataclass(frozen=True)
class EWMA(Baseline):
    """An exponentially weighted mean of the past matrices, at every horizon.

    Parameters
    ----------
    decay : float
        The factor by which a day's weight falls each day.
    """

    name = "EWMA"
    decay: float = 0.94

    def __post_init__(self) -> None:
        require_probability("decay", self.decay)

    @override
    def _predict(self, estimates: None, Y: np.ndarray, horizon: int) -> np.ndarray:
        weights = self.decay ** np.arange(len(Y))[::-1]
        return np.repeat(np.tensordot(weights / weights.sum(), Y, 1)[None], horizon, axis=0)
