"""What an update makes of whatever it is given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import format_label
from bayescbf.data.continuation import Continuation, following, merged
from bayescbf.data.days import Days
from bayescbf.data.labels import known_names, positions
from bayescbf.data.matrix_update import continue_matrices, with_later_nights
from bayescbf.data.overlap import tail
from bayescbf.data.panel import Panel, coerce_panel
from bayescbf.data.panel_days import quotes_of
from bayescbf.data.panel_update import continue_panel
from bayescbf.data.periods import is_dated
from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import Quotes
from bayescbf.data.units import conversion
from bayescbf.io.inputs import take_new
from bayescbf.realized import increments
from bayescbf.support.errors import DataWarning, warn

_RECENT = 250


def _as_quotes(data: xr.DataArray, recent: Days) -> tuple[Quotes, Provenance]:
    """Undo a panel's calendar as far as it can be, and give it the result's units."""
    days = Panel.of(coerce_panel(data))
    if len(days) == 1 and recent.closes is not None:  # One row cannot show its own units.
        closes = pd.DataFrame(recent.closes[recent.time < days.time[0]]).ffill().to_numpy()
        columns = positions(days.assets, recent.assets, "the result")
        if len(closes):
            days = days.with_measured_units(np.where(columns >= 0, closes[-1, columns], np.nan))
    factor = conversion(days.scale, recent.scale, "the new days")
    scale = days.provenance.scale and days.provenance.scale * factor
    return quotes_of(days).scaled(factor), replace(days.provenance, scale=scale)


def _of_panel(Y: Any, parts: Sequence[Days], model: Any, refit: bool) -> Continuation:
    recent = tail(parts, _RECENT)
    if not is_dated(recent.time) or any(part.time.dtype.kind != "M" for part in parts):
        return _by_label(parts, take_new(Y, parts, model), refit)
    new = increments.read_for_panel(Y, recent)
    if isinstance(new, xr.DataArray):
        if not is_dated(coerce_panel(new).indexes["time"]):
            return _by_label(parts, take_new(new, parts, model), refit)
        new = _as_quotes(new, recent)
    quotes, made = new
    quotes = replace(quotes, assets=known_names(quotes.assets, recent.assets))
    find_splits = partial(increments.find_splits, {**recent.provenance.options, **made.options})
    return continue_panel(parts, quotes, made, refit, find_splits)


def _by_label(parts: Sequence[Days], new: Days, refit: bool) -> Continuation:
    """Match the days by their labels or their values, with no look at any closes."""
    if not len(new):
        return Continuation(sum(map(len, parts)), new)
    if refit:
        return Continuation(0, merged(parts, new).but(provenance=new.provenance))
    later = following(parts, new)
    return Continuation(sum(map(len, parts)), later.but(provenance=new.provenance))


def new_matrices(
    Y: Any, parts: Sequence[Days], model: Any, returns: Any, exog: Any
) -> tuple[int, Days]:
    """Validate matrices, or make them of prices. Also count the days seen that stand."""
    if increments.are_prices(Y):
        Y, daily_returns = increments.read_for_matrices(Y, parts[-1])
        if returns is None and parts[-1].returns is not None:
            returns = daily_returns
    return continue_matrices(parts, take_new(Y, parts, model, returns, exog))


def _of_matrices(parts: Sequence[Days], kept: int, new: Days, refit: bool) -> Continuation:
    stored = parts[-1].provenance
    standing = parts if kept == sum(map(len, parts)) else [Days.join(parts)[:kept]]
    kept, days = _by_label(standing, new, refit)
    if len(days) and days.provenance.unfinished(days.time[-1]):
        warn(days.provenance.unfinished(days.time[-1]), DataWarning)
    return Continuation(kept, with_later_nights(days, stored) if refit and len(days) else days)


def continuation(
    Y: Any, parts: Sequence[Days], model: Any, returns: Any, exog: Any, refit: bool
) -> Continuation:
    """Read an update's data, and set them against the days seen. Refuse what cannot follow them."""
    parts[0].without_other_returns(returns)
    if parts[0].is_panel:
        change = _of_panel(Y, parts, model, refit)
        expects_a_day = True
    else:
        change = _of_matrices(parts, *new_matrices(Y, parts, model, returns, exog), refit)
        expects_a_day = increments.are_prices(Y)
    if expects_a_day and not len(change.days) and not refit:
        pending = change.days.provenance.pending
        warn(
            f"There is no new day, so the result stays as of {format_label(parts[-1].time[-1])}."
            + (
                f" The prices of {format_label(pending.dates[-1])} wait for one." if pending else ""
            ),
            DataWarning,
        )
    return change
