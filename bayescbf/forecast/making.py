"""From a filter and its days to a forecast."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from bayescbf.data.array import abridge
from bayescbf.families.contract.filters import History
from bayescbf.forecast.forecast import Forecast
from bayescbf.forecast.predictor import METHODS, Predictor
from bayescbf.forecast.return_law import ReturnLaw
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
    if len(young := outlook.held[outlook.young]):
        warn(
            f"{abridge([str(last.assets[i]) for i in young], 20)}: under five days of returns, so "
            "forecast as the typical asset. The coordinate young marks these.",
            DataWarning,
        )
    chosen, as_of = bootstrap if method == "bootstrap" else law, next(iter(last.time[-1:]), None)
    returns = ReturnLaw(bootstrap, outlook, draws)
    return Forecast(outlook, steps, last.assets, as_of, False, returns, chosen, groups)
