"""From a filter and its days to a forecast."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.data.array import abridge
from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.outlook import Outlook
from bayescbf.forecast.forecast import Forecast
from bayescbf.forecast.predictor import METHODS, Predictor
from bayescbf.forecast.returns import Resampling
from bayescbf.io.inputs import take_scenario
from bayescbf.support.errors import (
    DataWarning,
    ModelWarning,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from bayescbf.support.seeds import Seed, generator


def _warn_of_flags(outlook: Outlook, last: Days) -> None:
    """Name the assets whose forecasts are unlike the others', and a day that is unfinished."""

    def names(marks: np.ndarray) -> str:
        return abridge([str(last.assets[i]) for i in outlook.held[marks]], 20)

    if outlook.young.any():
        warn(
            f"{names(outlook.young)}: under five days of returns, so forecast as the typical "
            "asset. The coordinate young marks these.",
            DataWarning,
        )
    absent = [
        f"{names(outlook.status == x)} ({x})" for x in ("shut", "halted") if x in outlook.status
    ]
    if absent:
        spanning = (
            " Their next moves span the gap."
            if outlook.carried(1)[outlook.status != "open"].any()
            else ""
        )
        warn(
            f"These assets are absent on the last day, and keep a forecast: {'; '.join(absent)}."
            f"{spanning} The coordinate status marks them.",
            DataWarning,
        )
    if len(last) and last.provenance.unfinished(last.time[-1]):
        warn(last.provenance.unfinished(last.time[-1]), DataWarning)


def forecast_from(
    history: History,
    horizon: int,
    draws: int | None = None,
    random_seed: Seed = None,
    method: str = "simulation",
    half_life: float | None = None,
    exog: Any = None,
    groups: Callable[[], dict[str, xr.Dataset]] = dict,
) -> Forecast:
    """Forecast the days after the last one that a filter has seen."""
    own, steps, last = history.filter, require_count("horizon", horizon), history.parts[-1]
    count = require_count("draws", own.paths if draws is None else draws)
    require_choice("method", method, METHODS)
    if half_life is not None:
        require_positive("half_life", half_life)
    scenario = None if exog is None else take_scenario(exog, last, steps)
    if last.regressors and scenario is None and steps > 1:
        warn(
            "Beyond the first step, the regressors are held at their last values. Give their "
            "coming values as exog=.",
            ModelWarning,
        )
    seed = int(generator(random_seed).integers(2**63))
    bootstrap = Predictor(history, steps, count, seed, half_life or own.half_life, scenario)
    law = replace(bootstrap, half_life=None) if own.has_draws else None
    outlook = own.outlook(bootstrap.state, last, steps)
    _warn_of_flags(outlook, last)
    chosen, as_of = bootstrap if method == "bootstrap" else law, next(iter(last.time[-1:]), None)
    returns = Resampling(history, half_life, draws, seed)
    return Forecast(outlook, steps, last.assets, as_of, False, returns, chosen, groups)
