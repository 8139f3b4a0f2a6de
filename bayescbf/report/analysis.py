"""What the report finds out about a data set."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.validation import find_bad_days
from bayescbf.diagnostics.checks import Checks
from bayescbf.dynamics.bekk import BEKK
from bayescbf.dynamics.har import HAR, WINDOWS
from bayescbf.evaluation.backtest import backtest
from bayescbf.evaluation.comparison import criteria_table
from bayescbf.evaluation.scorecard import Backtest
from bayescbf.forecast.forecast import Forecast
from bayescbf.models.baselines import EWMA, LogHARDRD
from bayescbf.models.conditional import CAW, CBF
from bayescbf.models.factor import Factor
from bayescbf.support.errors import ConvergenceWarning, InputError
from bayescbf.support.seeds import generator

MANY_ASSETS = 15
_LEAST_DAYS = 60
_MOST_ORIGINS = 250


@dataclass(frozen=True)
class Analysis:
    """The findings. `Y` is the data as read, and `used` the same without its bad days."""

    Y: xr.DataArray
    used: xr.DataArray
    factor_reason: str | None
    criteria: pd.DataFrame
    backtest: Backtest | None
    fit: Any
    posterior: Any
    checks: Checks
    forecast: Forecast


def _windows(time: pd.Index) -> tuple[int, ...]:
    """Choose HAR windows that suit the spacing of the dates."""
    gap = np.median(np.diff(time) / pd.Timedelta(days=1)) if time.dtype.kind == "M" else 1
    return (1, 3, 12) if gap > 20 else (1, 4, 13) if gap > 4 else WINDOWS


def analyse(
    Y: xr.DataArray, horizon: int, draws: int, rank: int | None, seed: int | None
) -> Analysis:
    """Compare four models, and sample, check and forecast the one with the lowest BIC."""
    rng, n = generator(seed), Y.shape[1]
    reason = (
        "a rank was given"
        if rank
        else f"there are {n} assets, over {MANY_ASSETS}"
        if n > MANY_ASSETS
        else None
    )
    if not reason and 2 * len(find_bad_days(Y.to_numpy())) > len(Y):
        reason = "most of the matrices are not positive definite"
    bad = find_bad_days(Y.to_numpy(), definite=reason is None)
    used = Y.drop_isel(time=bad) if len(bad) else Y
    if len(used) < _LEAST_DAYS:
        raise InputError(f"A report needs {_LEAST_DAYS} usable days, and there are {len(used)}.")

    windows = _windows(used.indexes["time"])
    models: dict[str, Any] = {
        f"{family.__name__}-{dynamics.name}": family(dynamics)
        for family in (CBF, CAW)
        for dynamics in (HAR(windows), BEKK())
    }
    models = {name: Factor(model, rank) if reason else model for name, model in models.items()}
    with warnings.catch_warnings():  # The page says all that these would.
        warnings.simplefilter("ignore", ConvergenceWarning)
        fits = {name: model.fit(used) for name, model in models.items()}
        criteria = criteria_table(fits)

        scores, origins = None, min(_MOST_ORIGINS, len(used) // 3)
        if origins >= 30:
            rivals = {name: models[name] for name in criteria.index}
            rivals |= {"log-HAR-DRD": LogHARDRD(windows), "EWMA": EWMA()}
            window = len(used) - origins - 4
            scores = backtest(used, rivals, window, (1, 5), refit_every=50, workers=1)
        posterior = models[criteria.index[0]].sample(used, draws, random_seed=rng)
    checks, forecast = (
        posterior.check(random_seed=rng),
        posterior.forecast(horizon, random_seed=rng),
    )
    return Analysis(
        Y, used, reason, criteria, scores, fits[criteria.index[0]], posterior, checks, forecast
    )
