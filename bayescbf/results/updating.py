"""What an update makes of whatever it is given: prices, returns or matrices."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in, format_label, from_pandas, known_names, positions
from bayescbf.data.calendar import day_numbers
from bayescbf.data.continuation import Continuation, following, merged, tail
from bayescbf.data.matrix_update import continue_matrices, with_later_overnights
from bayescbf.data.observations import Observations, Requirements
from bayescbf.data.panel import Panel, coerce_panel
from bayescbf.data.panel_days import quotes_of
from bayescbf.data.panel_update import continue_panel
from bayescbf.data.periods import between, days_per_year, is_dated, span
from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import DAY, Quotes
from bayescbf.data.types import Label, ReadOptions, RegressorsLike, Sources, TableLike
from bayescbf.data.units import PER_UNIT, conversion, plain_units, units_of
from bayescbf.io import return_tables
from bayescbf.io.inputs import take_new
from bayescbf.io.panel import read_calendar, read_quotes
from bayescbf.io.prices.options import HINTS, Increment
from bayescbf.io.prices.splits import detected, jumps_overnight, read_splits
from bayescbf.io.source_kinds import without_codes
from bayescbf.realized.series import measured
from bayescbf.support.errors import DataWarning, InputError, warn, warn_by_kind

_OF_LAYOUT = (*HINTS, "columns")
_RECENT = 250


def _as_increment(source: Sources | Increment) -> Increment:
    if isinstance(source, pd.Series) and source.index.dtype.kind != "M":  # One row of a frame.
        source = source.to_frame().T.infer_objects()
    if isinstance(source, xr.DataArray) and source.ndim == 2:
        source = source.transpose("time", ...).to_pandas()
    return source if isinstance(source, Increment) else Increment(source)


def _with_options[T](
    read: Callable[[dict[str, Any]], T], new: Increment, earlier: Observations
) -> T:
    """Read under the result's options. Those on a file's layout may not suit this source."""
    options = {**earlier.provenance.options, **new.options}
    kept = {k: x for k, x in options.items() if k not in _OF_LAYOUT or k in new.options}
    try:
        return read(options)
    except InputError as error:
        if kept.keys() == options.keys() or isinstance(new.source, Iterator):
            raise
        try:
            return read(kept)
        except InputError:
            raise error from None


def _holds_returns(new: Increment, earlier: Observations) -> bool:
    """Tell returns from prices, by what the result has seen if the numbers do not show it."""
    if "of" in new.options or earlier.closes is not None:
        return bool(new.options.get("of") == "returns")
    try:
        values = return_tables.read_table(new.source, dict(new.options)).to_numpy(float)
    except InputError:
        return False  # The reader of prices knows more layouts.
    if (values <= 0).mean() > 0.1:
        return True
    typical = np.nanmean(np.abs(earlier.require_returns()))
    return earlier.units is None and np.nanmedian(values) < 10 * typical


def _scale(earlier: Observations) -> float:
    if earlier.provenance.scale is not None:
        return earlier.provenance.scale
    variances = pd.DataFrame(earlier.require_returns() ** 2).mean().dropna().to_numpy()
    units = earlier.units or plain_units(np.sqrt(days_per_year(earlier.time) * variances))
    if units is None:
        raise InputError(
            "The units of the result's returns are unknown, so prices cannot be turned into them. "
            "Pass bayescbf.panel(prices, scale=), with 100 for percent or 1 for decimals."
        )
    return PER_UNIT[units]


def _among(names: list[Label], only: Sequence[Label] | None) -> np.ndarray:
    kept = np.ones(len(names), bool) if only is None else positions(names, only, "--only") >= 0
    if not kept.any():
        raise InputError("The new days hold none of the chosen assets.")
    return kept


def read_for_panel(
    source: Sources | Increment, earlier: Observations
) -> xr.DataArray | tuple[Quotes, Provenance]:
    """Read returns as an array, or prices as quotes. No calendar is applied to either."""
    new = _as_increment(source)
    start = new.options.get("start")
    end = new.options.get("end")
    data = return_tables.three_way(new.source, new.options.get("variable"))
    if data is None and earlier.provenance.options.get("has_returns"):
        raise InputError(
            "The result's panel joins returns and prices. Make the new days in the same way, with "
            "bayescbf.panel, and from the last day seen on."
        )
    if data is None and _holds_returns(new, earlier):
        table = return_tables.read_table(new.source, dict(new.options))
        notes: list[str] = []
        data = without_codes(return_tables.table_returns(table), notes, earlier)
        units = new.options.get("units") or units_of(new.source)
        data = data.assign_attrs({"units": units} if units else {})
        warn_by_kind(notes)
    if data is not None:
        return between(data, start, end)[..., _among(assets_in(data), new.only)]

    def read(options: dict[str, Any]) -> tuple[Quotes, Provenance, list[str]]:
        grid = earlier.provenance.grid
        if grid is not None:
            options.setdefault("every", pd.Timedelta(grid.step))
        elif earlier.values.shape[1] == 1:
            options.setdefault("every", "1D")
        for name in ("of", "start", "end", "calendar", "units"):
            options.pop(name, None)
        return read_quotes(new.source, options, _scale(earlier), earlier)

    quotes, made, notes = _with_options(read, new, earlier)
    warn_by_kind(notes)
    quotes = quotes[span(quotes.dates, start, end)]
    names = [
        name for name, x in zip(quotes.assets, _among(quotes.assets, new.only), strict=True) if x
    ]
    calendar = read_calendar(new.options.get("calendar"), new.options.get("dayfirst"))
    made = replace(made, calendar=calendar).until(quotes.dates[-1])
    return quotes.reindexed(quotes.dates, names), made


def are_prices(source: object) -> bool:
    """Tell files and tables of prices from what stands for matrices."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(are_prices, source))
    if isinstance(source, pd.DataFrame):
        is_numeric = all(dtype.kind in "iuf" for dtype in source.dtypes)
        is_matrix = is_numeric and source.index.dtype.kind != "M" and len(source) == source.shape[1]
        return not (is_matrix or isinstance(from_pandas(source), xr.DataArray))
    is_row = isinstance(source, pd.Series) and isinstance(source.name, pd.Timestamp)
    return is_row or isinstance(source, Increment | str | os.PathLike | Mapping)


def read_for_matrices(
    source: Sources | Increment, earlier: Observations
) -> tuple[xr.DataArray, pd.DataFrame]:
    """Make matrices and returns as the result's were made."""
    if "method" not in earlier.provenance.options:
        raise InputError(
            "The result does not know how its matrices were made, so it takes no prices or paths. "
            "Pass matrices, from bayescbf.read or realized_covariance."
        )
    new = _as_increment(source)

    def read(options: dict[str, Any]) -> tuple[xr.DataArray, pd.DataFrame]:
        start = options.pop("start", None)
        end = options.pop("end", None)
        options["returns"] = earlier.returns is not None
        return measured(new.source, options, start, end, earlier)

    Y, returns = _with_options(read, new, earlier)
    kept = _among(assets_in(Y), new.only)
    return Y[:, kept][:, :, kept], returns


def find_splits(options: ReadOptions, moves: pd.DataFrame, since: np.ndarray) -> np.ndarray:
    """Give the logs of the splits in moves that run from earlier dates, and name other jumps."""
    given = options.get("splits", {})
    splits = (
        detected(jumps_overnight(moves, 0)) if given == "detected" else read_splits(given, None)
    )
    logs = np.zeros(moves.shape)
    dates = day_numbers(moves.index)
    notes = []
    for split in splits:
        column = positions([split.asset], moves.columns, "the assets")[0]
        inside = (since[:, column] < split.clock // DAY) & (split.clock // DAY <= dates)
        inside &= moves.iloc[:, column].notna().to_numpy() & (column >= 0)
        logs[inside, column] += np.log(split.ratio)
        notes += [f"{split.applied}. Those changes are not counted as returns."] * int(inside.any())
    warn_by_kind(notes + [jump.note for jump in jumps_overnight(moves + logs, 0)])
    return logs


def _as_quotes(data: xr.DataArray, recent: Observations) -> tuple[Quotes, Provenance]:
    """Undo a panel's calendar as far as it can be, and give it the result's units."""
    days = Panel.of(coerce_panel(data))
    if len(days) == 1 and recent.closes is not None:  # One row cannot show its own units.
        closes = pd.DataFrame(recent.closes[recent.time < days.time[0]]).ffill().to_numpy()
        columns = positions(days.assets, recent.assets, "the result")
        if len(closes):
            days = days.with_measured_units(np.where(columns >= 0, closes[-1, columns], np.nan))
    factor = conversion(days.scale, recent.scale, "the new days")
    scale = days.provenance.scale and days.provenance.scale * factor
    return quotes_of(days).scaled(factor, days.provenance.differences), replace(
        days.provenance, scale=scale
    )


def _of_panel(
    Y: TableLike | Observations, parts: Sequence[Observations], model: Requirements, refit: bool
) -> Continuation:
    recent = tail(parts, _RECENT)
    if not is_dated(recent.time) or any(part.time.dtype.kind != "M" for part in parts):
        return _by_label(parts, take_new(Y, parts, model), refit)
    new = read_for_panel(Y, recent)
    if isinstance(new, xr.DataArray):
        if not is_dated(coerce_panel(new).indexes["time"]):
            return _by_label(parts, take_new(new, parts, model), refit)
        new = _as_quotes(new, recent)
    quotes, made = new
    quotes = replace(quotes, assets=known_names(quotes.assets, recent.assets))
    finder = partial(find_splits, {**recent.provenance.options, **made.options})
    return continue_panel(parts, quotes, made, refit, finder)


def _by_label(parts: Sequence[Observations], new: Observations, refit: bool) -> Continuation:
    """Match the days by their labels or their values, with no look at any closes."""
    if not len(new):
        return Continuation(sum(map(len, parts)), new)
    if refit:
        return Continuation(0, merged(parts, new).replace(provenance=new.provenance))
    later = following(parts, new)
    return Continuation(sum(map(len, parts)), later.replace(provenance=new.provenance))


def new_matrices(
    Y: TableLike | Observations,
    parts: Sequence[Observations],
    model: Requirements,
    returns: TableLike | None,
    exog: RegressorsLike | None,
) -> tuple[int, Observations]:
    """Validate matrices, or make them of prices. Also count the days seen that stand."""
    if are_prices(Y):
        Y, daily_returns = read_for_matrices(Y, parts[-1])
        if returns is None and parts[-1].returns is not None:
            returns = daily_returns
    return continue_matrices(parts, take_new(Y, parts, model, returns, exog))


def _of_matrices(
    parts: Sequence[Observations], kept: int, new: Observations, refit: bool
) -> Continuation:
    stored = parts[-1].provenance
    standing = parts if kept == sum(map(len, parts)) else [Observations.join(parts)[:kept]]
    kept, days = _by_label(standing, new, refit)
    if len(days) and days.provenance.unfinished(days.time[-1]):
        warn(days.provenance.unfinished(days.time[-1]), DataWarning)
    return Continuation(kept, with_later_overnights(days, stored) if refit and len(days) else days)


def continuation(
    Y: TableLike | Observations,
    parts: Sequence[Observations],
    model: Requirements,
    returns: TableLike | None,
    exog: RegressorsLike | None,
    refit: bool,
) -> Continuation:
    """Read an update's data, and set them against the days seen. Refuse what cannot follow them."""
    parts[0].without_other_returns(returns)
    if parts[0].is_panel:
        change = _of_panel(Y, parts, model, refit)
        expects_a_day = True
    else:
        change = _of_matrices(parts, *new_matrices(Y, parts, model, returns, exog), refit)
        expects_a_day = are_prices(Y)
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
