"""What the report finds out about a data set."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.validation import find_bad_days
from bayescbf.diagnostics.checks import Checks
from bayescbf.families.contract.family import unwrapped
from bayescbf.forecast.forecast import Forecast
from bayescbf.io.dates import unit_of
from bayescbf.report.contest import PAPER, Contest, candidates, hold_contest
from bayescbf.support.errors import ConvergenceWarning, InputError, ModelWarning
from bayescbf.support.seeds import generator
from bayescbf.support.threads import alone

TOO_MANY_ASSETS = 60
_MOST_FOR_NUTS = 15
_PATHS, _REPLICATIONS = 2000, 120  # Four rounds of the latter make a failed check certain.
_LEAST_DAYS, _WINDOW, _MOST_ORIGINS = 60, 800, 1750


@dataclass(frozen=True)
class Analysis:
    """The findings.

    Attributes
    ----------
    Y, used
        The data as read, and without their bad days.
    unit
        What a step is: a day, a week or a month.
    result, forecast
        The chosen model on all the days, and its forecast.
    fit, posterior, checks
        Those of the paper's model.
    """

    Y: xr.DataArray
    used: xr.DataArray
    unit: str
    factor_reason: str | None
    weights: Any
    contest: Contest
    result: Any
    forecast: Forecast
    fit: Any
    posterior: Any
    checks: Checks


def analyse(
    Y: xr.DataArray,
    horizon: int,
    draws: int,
    rank: int | None,
    seed: int | None,
    returns: pd.DataFrame | None = None,
    weights: Any = None,
    cores: int | None = None,
) -> Analysis:
    """Choose a model out of sample and forecast with it; also sample and check the paper's."""
    rng, n, unit = generator(seed), Y.shape[1], unit_of(Y.indexes["time"])
    singular, large = 2 * len(find_bad_days(Y.to_numpy())) > len(Y), n > TOO_MANY_ASSETS
    reasons = {
        "a rank was given": rank,
        "most of the matrices are not positive definite": singular,
        f"there are {n} assets, over {TOO_MANY_ASSETS}": large,
    }
    reason = next((text for text, holds in reasons.items() if holds), None)
    kept = np.setdiff1d(np.arange(len(Y)), find_bad_days(Y.to_numpy(), definite=reason is None))
    if len(used := Y[kept] if len(kept) < len(Y) else Y) < _LEAST_DAYS:
        raise InputError(f"A report needs {_LEAST_DAYS} usable days, and there are {len(used)}.")
    if returns is not None and len(returns) == len(Y):
        returns = returns.iloc[kept] if returns.index.dtype.kind == "i" else returns

    window = min(_WINDOW, max(len(used) // 2, 40))
    span = slice(-window - (_MOST_ORIGINS if n <= 30 else 250), None)
    models, options = candidates(unit, window, bool(reason), rank, large), dict[str, Any]()
    if returns is not None:
        by_place = len(returns) == len(used)
        options = {"returns": returns.iloc[span] if by_place else returns, "weights": weights}
    with warnings.catch_warnings():  # The page says all that these would.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", ModelWarning)
        contest = hold_contest(
            used[span],
            models,
            window,
            "frobenius" if singular else "stein",
            workers=cores,
            random_seed=int(rng.integers(2**31)),
            **options,
        )
        result = models[contest.chosen].fit(used, returns=returns)
        method = contest.table["method"][contest.chosen]
        forecast = result.forecast(horizon, method=method, draws=_PATHS, random_seed=rng)
        fit = models[PAPER].fit(used)
        if unwrapped(fit).history.days.n <= _MOST_FOR_NUTS:
            posterior = models[PAPER].sample(used, draws, random_seed=rng, cores=cores)
        else:
            posterior = models[PAPER].laplace(used, max(draws, 100), random_seed=rng)
    with alone() if cores == 1 else nullcontext():
        checks = posterior.check(replications=_REPLICATIONS, random_seed=rng)
    return Analysis(
        Y, used, unit, reason, weights, contest, result, forecast, fit, posterior, checks
    )
