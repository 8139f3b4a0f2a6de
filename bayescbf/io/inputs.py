"""Where a user's data come in."""

from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.alignment import match_exog, match_returns, warn_if_returns_mismatch
from bayescbf.data.array import known_names, positions
from bayescbf.data.observations import (
    ModelRequirements,
    Observations,
    Requirements,
    with_measured_units,
)
from bayescbf.data.panel import kind_of
from bayescbf.data.types import RegressorsLike, TableLike
from bayescbf.data.units import PER_UNIT, conversion, units_of
from bayescbf.io.frames import as_frame
from bayescbf.io.reading import as_matrices
from bayescbf.support.errors import InputError


def _joined(
    days: Observations,
    returns: TableLike | None,
    exog: RegressorsLike | None,
    earlier: Observations | None = None,
) -> Observations:
    if returns is not None:
        frame = as_frame(returns, "returns", len(days) == 1)
        days = days.replace(returns=match_returns(frame, days, earlier), units=units_of(returns))
        days = with_measured_units(days)
        if earlier is None:
            warn_if_returns_mismatch(days)
        else:
            new_scale, scale = (PER_UNIT.get(x.units or "") for x in (days, earlier))
            factor = conversion(new_scale, scale, "the new returns")
            days = days.replace(
                returns=factor * days.require_returns(), units=earlier.units or days.units
            )
    if exog is None:
        return days
    if getattr(exog, "ndim", 0) == 3:
        by_regressor = np.swapaxes(np.asarray(exog), 0, 1)
        names = [regressor.name for regressor in earlier.regressors] if earlier else []
        names = names or [f"exog_{j}" for j in range(len(by_regressor))]
        exog = dict(zip(names, by_regressor, strict=False))
    given: pd.DataFrame | dict[str, pd.DataFrame]
    if isinstance(exog, Mapping):
        given = {str(k): as_frame(series, "exog", len(days) == 1) for k, series in exog.items()}
    else:
        given = as_frame(exog, "exog", len(days) == 1)
    values, regressors = match_exog(given, days, earlier)
    return days.replace(exog=values, regressors=regressors)


def take(
    Y: TableLike | Observations,
    definite: bool,
    copy: bool = True,
    returns: TableLike | None = None,
    exog: RegressorsLike | None = None,
    ragged: bool = False,
) -> Observations:
    """Validate the data. Days that a wrapping model hands on have been through here already.

    If `ragged`, matrices may lack assets.
    """
    if not isinstance(Y, Observations):
        Y = kind_of(Y).validated(as_matrices(Y), definite, copy, ragged)
    return _joined(Y.without_other_returns(returns), returns, exog)


def require_suited(model: ModelRequirements, Y: TableLike | Observations) -> None:
    """Refuse a panel to a model of matrices."""
    if not kind_of(Y).suit(model):
        raise InputError(
            f"{model.name} needs a matrix for each day, and the data are a panel of returns. Use "
            "MarketHAR, EWMA or LedoitWolf, or make matrices with realized_covariance."
        )


def take_for(
    model: ModelRequirements,
    Y: TableLike | Observations,
    returns: TableLike | None,
    exog: RegressorsLike | None,
    copy: bool = True,
) -> Observations:
    """Validate the data as a model needs them."""
    if exog is not None and not model.takes_exog:
        raise InputError(
            f"{model.name} takes no regressors. Leave out exog=, or use LogCorrelation."
        )
    require_suited(model, Y)
    try:
        return take(Y, model.needs_definite, copy, returns, exog, model.takes_absence)
    except InputError as error:
        if model.takes_panels and isinstance(Y, pd.DataFrame):
            error.args = (f"{error} If it holds prices or returns, pass bayescbf.panel(frame).",)
        raise


def _among(days: Observations, earlier: Observations) -> Observations:
    """Put the earlier assets first, and any new ones after them."""
    if days.assets == earlier.assets:
        return days
    days = days.replace(assets=known_names(days.assets, earlier.assets))
    assets = list(dict.fromkeys([*earlier.assets, *days.assets]))
    return days.with_order(assets, positions(assets, days.assets, "the new days"))


def take_new(
    Y: TableLike | Observations,
    parts: Sequence[Observations],
    model: Requirements,
    returns: TableLike | None = None,
    exog: RegressorsLike | None = None,
) -> Observations:
    """Validate one day or several against the assets and regressors of earlier days."""
    if isinstance(Y, Observations):
        return Y
    days = parts[0].read_later(Y, model.needs_definite, model.takes_absence)
    days = with_measured_units(_among(days.without_other_returns(returns), parts[-1]))
    return _joined(days, returns, exog, parts[0])


def _coming(source: TableLike | None, seen: pd.Index) -> TableLike | None:
    """Read a file or a frame. If it has dates, keep those after the days seen."""
    if not isinstance(source, str | PathLike | pd.DataFrame | pd.Series | xr.DataArray):
        return source
    if getattr(source, "ndim", 0) > 2:
        return source
    frame = as_frame(source, "exog")
    if frame.index.dtype.kind != "M":
        return frame if isinstance(source, str | PathLike) else source
    if not (len(seen) and seen.dtype.kind == "M"):
        return frame
    return frame[pd.DatetimeIndex(frame.index).normalize() > seen[-1]]


def take_scenario(exog: RegressorsLike | None, earlier: Observations, steps: int) -> np.ndarray:
    """Read the regressors of the coming days. The last day needs none, as it drives no other."""
    if not earlier.regressors:
        raise InputError("The model has no regressors, so it takes no scenario. Leave out exog=.")
    if isinstance(exog, Mapping):
        exog = {name: _coming(series, earlier.time) for name, series in exog.items()}
    else:
        exog = _coming(exog, earlier.time)
    first: Any = next(iter(exog.values()), ()) if isinstance(exog, Mapping) else exog
    count = len(first) if np.ndim(first) else 1
    if count < max(1, steps - 1):
        raise InputError(
            f"The scenario has {count} day(s) after the last one seen, and a horizon of {steps} "
            f"needs {steps - 1}: each day's value drives the day after it."
        )
    blank = Observations(np.empty((count, 0, 0)), pd.RangeIndex(count), earlier.assets)
    return _joined(blank, None, exog, earlier).require_exog()
