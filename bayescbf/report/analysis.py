"""What the report finds out about a data set: the choice of a model, and its forecast."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.model import unwrapped
from bayescbf.data.observations import is_panel
from bayescbf.data.periods import days_per_year
from bayescbf.data.types import WeightsLike
from bayescbf.data.units import units_of
from bayescbf.data.validation import find_bad_days
from bayescbf.evaluation.backtest import backtest
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.forecast.forecast import Forecast
from bayescbf.inference.checks import Checks
from bayescbf.io.dates import unit_of
from bayescbf.models.average import Average
from bayescbf.models.baselines.model import EWMA, LedoitWolf, LogHARDRD
from bayescbf.models.cbf.bekk import HAR, WINDOWS
from bayescbf.models.cbf.model import CBF
from bayescbf.models.factor.model import Factor
from bayescbf.models.log_correlation.model import LogCorrelation
from bayescbf.models.market.model import MarketHAR
from bayescbf.report.portfolio import Exposure, Subject
from bayescbf.support.errors import ConvergenceWarning, InputError, ModelWarning
from bayescbf.support.numerics import generator
from bayescbf.support.threads import alone

PAPER = "CBF-HAR"
BASELINES = ("log-HAR-DRD", "EWMA", "Ledoit-Wolf")
OF_PANELS: dict[str, Any] = {
    "MarketHAR": MarketHAR(),
    "Ledoit-Wolf": LedoitWolf(),
    "EWMA": EWMA(0.99),
}
CALIBRATED = 0.05  # How far from 90% an interval's coverage may be.
_OWN_LAW_WILL_DO = 0.02
_WINDOWS = {"month": (1, 3, 12), "week": (1, 4, 13, 26)}
TOO_MANY_ASSETS = 60
_MOST_FOR_NUTS = 15
_PANEL_WINDOW, _PANEL_ORIGINS = 1000, 400
_REPLICATIONS = 120  # Five times as many make a failed check certain.
_LEAST_DAYS, _WINDOW, _MOST_ORIGINS = 60, 800, 1750


def candidates(
    unit: str, window: int, factors: bool, rank: int | None, large: bool
) -> dict[str, Any]:
    """Give the models, with only such averages as leave a window of this length enough days."""
    lengths = [x for x in _WINDOWS.get(unit, (*WINDOWS, 66)) if 2 * x + 10 <= window or x == 1]
    short = tuple(lengths[:3])
    models: dict[str, Any] = {
        PAPER: CBF(HAR(short)),
        "log-correlation": LogCorrelation(tuple(lengths)),
    }
    simple: dict[str, Any] = dict(zip(BASELINES, (LogHARDRD(short), EWMA()), strict=False))
    if factors:
        models = {name: Factor(model, rank) for name, model in models.items()}
    if large:
        simple = {name: Factor(model, rank) for name, model in simple.items()}
    return models | {"their average": Average(dict(models))} | simple


@dataclass(frozen=True)
class ModelSelection:
    """A backtest, and what follows from it.

    Attributes
    ----------
    table
        By model, one step ahead: the ``loss``, the ``log score``, the coverage of its ``own law``
        and of the ``bootstrap``, the better ``method`` of those two and its ``coverage``.
    baseline
        The best of the baselines, if any of them could be scored.
    of_risk
        A backtest that holds the chosen model's value at risk, if there are returns.
    """

    scores: Backtest
    of_risk: Backtest
    window: int
    refit_every: int
    loss: str
    table: pd.DataFrame
    chosen: str
    baseline: str | None

    @property
    def method(self) -> str:
        """How the chosen model's intervals are made."""
        return str(self.table["method"][self.chosen])

    @cached_property
    def risk_tests(self) -> pd.DataFrame:
        """The tests of the chosen model's value at risk, by (days, level)."""
        spans = sorted({1, int(self.of_risk.losses["horizon"][-1])})
        tables = {days: self.of_risk.risk_table(days).xs(self.chosen, level=1) for days in spans}
        return pd.concat(tables)

    @property
    def calibrated(self) -> bool:
        """Whether the chosen intervals held about as often as they should."""
        return bool(abs(self.table["coverage"][self.chosen] - 0.9) <= CALIBRATED)


def select_model(
    Y: xr.DataArray,
    models: dict[str, Any],
    window: int,
    refit_every: int,
    loss: str,
    horizon: int,
    returns: pd.DataFrame | None,
    weights: WeightsLike | None,
    **options: Any,
) -> ModelSelection:
    """Choose the least loss among the models whose intervals hold; failing any, among all.

    Any `returns` beside matrices play no part in that, so only the chosen model is tried on them.
    """
    further = max(1, min(horizon, (len(Y) - window) // 10))
    schedule = window, (1, further), refit_every
    of_panel = weights if returns is None else None
    scores = backtest(Y, models, *schedule, method="bootstrap", weights=of_panel, **options)
    means = scores.density.mean("origin").to_pandas()
    by_own_law = means["own_coverage"]
    resampled = means["coverage"]
    by_law = (by_own_law - 0.9).abs() <= np.maximum(_OWN_LAW_WILL_DO, (resampled - 0.9).abs())
    table = pd.DataFrame(
        {
            "loss": scores.table(loss)["1-step", loss],
            "log score": means["log_score"],
            "own law": by_own_law,
            "bootstrap": resampled,
            "method": by_law.map({True: "simulation", False: "bootstrap"}),
            "coverage": by_own_law.where(by_law, resampled),
        }
    ).dropna(subset="loss")
    holding = table[(table["coverage"] - 0.9).abs() <= CALIBRATED]
    chosen = str((holding if len(holding) else table)["loss"].idxmin())
    simple = table["loss"].filter(BASELINES)
    of_risk = scores
    if returns is not None:
        only = {chosen: models[chosen]}
        of_risk = backtest(Y, only, *schedule, returns=returns, weights=weights, **options)
    return ModelSelection(
        scores,
        of_risk,
        window,
        refit_every,
        loss,
        table,
        chosen,
        str(simple.idxmin()) if len(simple) else None,
    )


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
    portfolio: Subject
    selection: ModelSelection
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
        warnings.filterwarnings("ignore", "These positions (are unlisted|have no price)")
        yield


class _Design(NamedTuple):
    """What the kind of data decides: the usable days, the candidates and their backtest."""

    kept: np.ndarray
    models: dict[str, Any]
    window: int
    origins: int
    refit_every: int
    loss: str
    min_age: int = 1
    factor_reason: str | None = None


def _refit_every(window: int) -> int:
    return int(np.clip(window // 60 * 10, 10, 100))


def _for_panel(data: xr.DataArray, rank: int | None) -> _Design:
    if rank is not None:
        raise InputError(
            "The data are read as a panel, which has no factor model. Leave out --rank."
        )
    origins = _PANEL_ORIGINS if data.shape[2] <= 600 else 250
    window = min(_PANEL_WINDOW, max(len(data) // 2, len(data) - origins, 40))
    schedule = window, origins, 2 * _refit_every(window)
    return _Design(np.arange(len(data)), OF_PANELS, *schedule, "qlike", min(21, window // 4))


def _for_matrices(Y: xr.DataArray, rank: int | None) -> _Design:
    n = Y.shape[1]
    is_singular = 2 * len(find_bad_days(Y.to_numpy())) > len(Y)
    is_large = n > TOO_MANY_ASSETS
    reasons = {
        "a rank was given": rank,
        "most of the matrices are not positive definite": is_singular,
        f"there are {n} assets, over {TOO_MANY_ASSETS}": is_large,
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    kept = np.setdiff1d(np.arange(len(Y)), find_bad_days(Y.to_numpy(), definite=reason is None))
    window = min(_WINDOW, max(len(kept) // 2, 40))
    models = candidates(unit_of(Y.indexes["time"]), window, bool(reason), rank, is_large)
    schedule = window, _MOST_ORIGINS if n <= 30 else 250, _refit_every(window)
    loss = "frobenius" if is_singular else "stein"
    return _Design(kept, models, *schedule, loss, factor_reason=reason)


def _paper(
    model: Any, Y: xr.DataArray, draws: int, rng: np.random.Generator, cores: int | None
) -> Paper:
    with _quietly():
        fit = model.fit(Y)
        if unwrapped(fit).history.days.n <= _MOST_FOR_NUTS:
            posterior = model.sample(Y, draws, random_seed=rng, cores=cores)
        else:
            posterior = model.laplace(Y, max(draws, 100), random_seed=rng)
    with alone() if cores == 1 else nullcontext():
        return Paper(fit, posterior, posterior.check(replications=_REPLICATIONS, random_seed=rng))


def analyse(
    Y: xr.DataArray,
    horizon: int,
    draws: int,
    rank: int | None,
    seed: int | None,
    returns: pd.DataFrame | None = None,
    portfolio: Subject | None = None,
    cores: int | None = None,
) -> Analysis:
    """Choose a model out of sample and forecast with it.

    Where the paper's model is a candidate, also sample it and check it.
    """
    portfolio = portfolio or Subject(None, False, units_of(Y if returns is None else returns))
    rng = generator(seed)
    design = _for_panel(Y, rank) if is_panel(Y) else _for_matrices(Y, rank)
    used = Y[design.kept] if len(design.kept) < len(Y) else Y
    if len(used) < _LEAST_DAYS:
        raise InputError(f"A report needs {_LEAST_DAYS} usable days, and there are {len(used)}.")
    if returns is not None and len(returns) == len(Y) and returns.index.dtype.kind == "i":
        returns = returns.iloc[design.kept]
    span = slice(-design.window - design.origins, None)
    tested_returns = returns
    if returns is not None and len(returns) == len(used):
        tested_returns = returns.iloc[span]
    has_returns = returns is not None or PAPER not in design.models
    with _quietly():
        selection = select_model(
            used[span],
            design.models,
            design.window,
            design.refit_every,
            design.loss,
            horizon,
            returns=tested_returns,
            weights=portfolio.weights if has_returns else None,
            min_age=design.min_age,
            workers=cores,
            random_seed=int(rng.integers(2**31)),
        )
        result = design.models[selection.chosen].fit(used, returns=returns)
        forecast = result.forecast(horizon, method=selection.method, random_seed=rng)
        forecast.volatility(portfolio.weights)  # It refuses a position that is gone.
    paper = (
        _paper(design.models[PAPER], used, draws, rng, cores) if PAPER in design.models else None
    )
    return Analysis(Y, used, portfolio, selection, result, forecast, paper, design.factor_reason)
