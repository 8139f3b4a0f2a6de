"""What the report finds out about a data set."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.periods import days_per_year
from bayescbf.data.units import units_of
from bayescbf.data.validation import find_bad_days
from bayescbf.diagnostics.checks import Checks
from bayescbf.families.contract.family import unwrapped
from bayescbf.forecast.forecast import Forecast
from bayescbf.io.dates import unit_of
from bayescbf.report.contest import OF_PANELS, PAPER, Contest, candidates, hold_contest
from bayescbf.report.portfolio import Exposure, Portfolio
from bayescbf.support.errors import ConvergenceWarning, InputError, ModelWarning
from bayescbf.support.seeds import generator
from bayescbf.support.threads import alone

TOO_MANY_ASSETS = 60
_MOST_FOR_NUTS = 15
_PANEL_WINDOW, _PANEL_ORIGINS = 1000, 400
_REPLICATIONS = 120  # Five times as many make a failed check certain.
_LEAST_DAYS, _WINDOW, _MOST_ORIGINS = 60, 800, 1750


@dataclass(frozen=True)
class Paper:
    """The paper's model on all the days."""

    fit: Any
    posterior: Any
    checks: Checks


@dataclass(frozen=True)
class Analysis:
    """The findings.

    Attributes
    ----------
    Y, used
        The data as read, and without their bad days.
    result, forecast
        The chosen model on all the days, and its forecast.
    paper
        None for a panel.
    """

    Y: xr.DataArray
    used: xr.DataArray
    portfolio: Portfolio
    contest: Contest
    result: Any
    forecast: Forecast
    paper: Paper | None = None
    factor_reason: str | None = None

    @cached_property
    def unit(self) -> str:
        """What a step is: a day, a week or a month."""
        return unit_of(self.Y.indexes["time"])

    @property
    def year(self) -> int:
        """How many steps a year has."""
        return {"week": 52, "month": 12}.get(self.unit) or days_per_year(self.Y.indexes["time"])

    def span(self, steps: int) -> str:
        """Name the coming steps, taken together."""
        return f"next {self.unit}" if steps == 1 else f"next {steps} {self.unit}s together"

    @cached_property
    def exposure(self) -> Exposure | None:
        """The portfolio under the forecast, if there are returns."""
        days = self.result.history.days
        return None if days.returns is None else Exposure(self.portfolio, self.forecast, days)


@contextmanager
def _quietly() -> Iterator[None]:
    """Hold back the warnings whose facts the page gives."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", ModelWarning)
        warnings.filterwarnings("ignore", "These positions are absent")
        yield


def _require_days(count: int) -> None:
    if count < _LEAST_DAYS:
        raise InputError(f"A report needs {_LEAST_DAYS} usable days, and there are {count}.")


def analyse_panel(
    data: xr.DataArray, horizon: int, seed: int | None, portfolio: Portfolio, cores: int | None
) -> Analysis:
    """Set MarketHAR against the baselines on the last days, and forecast with the best."""
    _require_days(len(data))
    rng, origins = generator(seed), _PANEL_ORIGINS if data.shape[2] <= 600 else 250
    window = min(_PANEL_WINDOW, max(len(data) // 2, len(data) - origins, 40))
    options = {"weights": portfolio.weights, "workers": cores, "min_age": min(21, window // 4)}
    with _quietly():
        results = {"MarketHAR": OF_PANELS["MarketHAR"].fit(data)}
        results["MarketHAR"].forecast().volatility(portfolio.weights)  # Refuse what is gone, early.
        contest = hold_contest(
            data[-window - origins :], OF_PANELS, window, "qlike", horizon, **options
        )
        result = results.get(contest.chosen) or OF_PANELS[contest.chosen].fit(data)
        method = contest.table["method"][contest.chosen]
        forecast = result.forecast(horizon, method=method, random_seed=rng)
    return Analysis(data, data, portfolio, contest, result, forecast)


def analyse(
    Y: xr.DataArray,
    horizon: int,
    draws: int,
    rank: int | None,
    seed: int | None,
    returns: pd.DataFrame | None = None,
    portfolio: Portfolio | None = None,
    cores: int | None = None,
) -> Analysis:
    """Choose a model out of sample and forecast with it; also sample and check the paper's."""
    portfolio = portfolio or Portfolio(None, False, units_of(Y if returns is None else returns))
    rng, n, unit = generator(seed), Y.shape[1], unit_of(Y.indexes["time"])
    singular, large = 2 * len(find_bad_days(Y.to_numpy())) > len(Y), n > TOO_MANY_ASSETS
    reasons = {
        "a rank was given": rank,
        "most of the matrices are not positive definite": singular,
        f"there are {n} assets, over {TOO_MANY_ASSETS}": large,
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    kept = np.setdiff1d(np.arange(len(Y)), find_bad_days(Y.to_numpy(), definite=reason is None))
    _require_days(len(used := Y[kept] if len(kept) < len(Y) else Y))
    if returns is not None and len(returns) == len(Y):
        returns = returns.iloc[kept] if returns.index.dtype.kind == "i" else returns

    window = min(_WINDOW, max(len(used) // 2, 40))
    span = slice(-window - (_MOST_ORIGINS if n <= 30 else 250), None)
    models, options = candidates(unit, window, bool(reason), rank, large), dict[str, Any]()
    if returns is not None:
        by_place = len(returns) == len(used)
        options = {
            "returns": returns.iloc[span] if by_place else returns,
            "weights": portfolio.weights,
        }
    with _quietly():
        contest = hold_contest(
            used[span],
            models,
            window,
            "frobenius" if singular else "stein",
            horizon,
            workers=cores,
            random_seed=int(rng.integers(2**31)),
            **options,
        )
        result = models[contest.chosen].fit(used, returns=returns)
        method = contest.table["method"][contest.chosen]
        forecast = result.forecast(horizon, method=method, random_seed=rng)
        fit = models[PAPER].fit(used)
        if unwrapped(fit).history.days.n <= _MOST_FOR_NUTS:
            posterior = models[PAPER].sample(used, draws, random_seed=rng, cores=cores)
        else:
            posterior = models[PAPER].laplace(used, max(draws, 100), random_seed=rng)
    with alone() if cores == 1 else nullcontext():
        checks = posterior.check(replications=_REPLICATIONS, random_seed=rng)
    return Analysis(
        Y, used, portfolio, contest, result, forecast, Paper(fit, posterior, checks), reason
    )
