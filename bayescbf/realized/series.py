"""A series of realized covariance matrices from prices, one day at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, format_label, label
from bayescbf.data.validation import find_bad_days
from bayescbf.realized import measures
from bayescbf.realized.sessions import DAY, Calendar, Session
from bayescbf.realized.trades import PriceReader
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from bayescbf.support.progress import progress

_PERIODS = {"weekly": "W", "monthly": "M"}
METHODS = ("plain", "arvm", "tarvm", "kernel", "composite", *_PERIODS)
_HINTS = ("variable", "dayfirst", "decimal", "delimiter", "encoding")
_MOST_NOTES = 5


class _Day(NamedTuple):
    assets: list[str]
    matrix: np.ndarray
    first: np.ndarray
    last: np.ndarray


def _nanoseconds(every: Any) -> int:
    try:
        step = 0 if isinstance(every, int | float) else pd.Timedelta(every).value
    except ValueError:
        step = 0
    if not 10**7 <= step < DAY:
        raise InputError(
            f"every must be a span within the day, such as '5min' or '30s', not {every!r}. "
            "For daily prices use method='weekly' or 'monthly'."
        )
    return step


@dataclass(frozen=True)
class _Estimator:
    method: str
    step: int
    grids: int
    debias: bool
    threshold: float | None
    bandwidth: int | None
    notes: list[str]

    def __call__(self, session: Session) -> np.ndarray:
        match self.method:
            case "plain":
                return measures.plain(session, self.step)
            case "kernel":
                return measures.kernel(session, self.bandwidth)
            case "composite":
                return measures.composite(session, self.bandwidth)
            case "weekly" | "monthly":
                return np.zeros((0, 0))
        matrix, failed = measures.arvm(session, self.step, self.grids, self.debias)
        if failed:
            self.notes.append(
                f"On {format_label(session.date)} the noise correction would make the variance of "
                f"{abridge(failed)} negative, so it was not applied."
            )
        if self.method == "arvm":
            return matrix
        return measures.thresholded(matrix, self.threshold, len(session.grid(self.step)) - 1)


def _by_period(closes: pd.DataFrame, frequency: str, notes: list[str]) -> tuple[np.ndarray, Any]:
    returns = closes.ffill().diff().iloc[1:]
    if len(complete := returns.dropna()) < len(returns):
        late = abridge(list(returns.columns[returns.isna().any()]))
        notes.append(
            f"The first {len(returns) - len(complete)} day(s) were left out: {late} had no price."
        )
    groups = [
        group
        for _, group in complete.groupby(pd.DatetimeIndex(complete.index).to_period(frequency))
    ]
    if not groups:
        raise InputError("There are no daily returns for all the assets. Give a longer history.")
    matrices = np.array([group.to_numpy().T @ group.to_numpy() for group in groups])
    return matrices, [group.index[-1] for group in groups]


def _assemble(
    days: dict[pd.Timestamp, _Day], method: str, overnight: bool, notes: list[str]
) -> xr.DataArray:
    dates = sorted(days)
    assets = pd.Index(list(dict.fromkeys(asset for date in dates for asset in days[date].assets)))
    opens, closes = (np.full((len(dates), len(assets)), np.nan) for _ in range(2))
    matrices = np.zeros((0 if method in _PERIODS else len(dates), len(assets), len(assets)))
    for t, date in enumerate(dates):
        day = days.pop(date)
        at = assets.get_indexer(pd.Index(day.assets))
        opens[t, at], closes[t, at] = day.first, day.last
        if len(matrices):
            matrices[t][np.ix_(at, at)] = day.matrix
    last = pd.DataFrame(closes, pd.DatetimeIndex(dates), assets)
    if method in _PERIODS:
        return label(*_by_period(last, _PERIODS[method], notes), assets)
    if not matrices.any():
        raise InputError(
            "No price moves within any day. For daily prices use method='weekly' or 'monthly'."
        )
    if overnight:
        for t, gap in enumerate(np.nan_to_num(opens[1:] - last.ffill().to_numpy()[:-1]), 1):
            matrices[t] += np.outer(gap, gap)
    if len(idle := np.argwhere(np.isnan(closes))):
        places = [f"{assets[i]} on {format_label(dates[t])}" for t, i in idle]
        notes.append(f"No trades, and so a variance of zero, for {abridge(places)}.")
    return label(matrices, dates, assets)


def realized_covariance(
    prices: Any,
    every: Any = "5min",
    method: str = "plain",
    *,
    hours: Any = None,
    early_closes: Mapping[Any, Any] | None = None,
    timezone: str | None = None,
    source_timezone: str | None = None,
    overnight: bool = False,
    scale: float = 100.0,
    grids: int = 5,
    debias: bool = True,
    threshold: float | None = None,
    bandwidth: int | None = None,
    drop_bad_prices: bool = False,
    **hints: Any,
) -> xr.DataArray:
    """Turn prices into a series of realized covariance matrices.

    Parameters
    ----------
    prices : DataFrame or path, or an iterable of them
        Wide, with a time and a column for each asset, or long, with time, symbol and price.
        Sources are read one at a time, and each must hold whole days.
    every : str or Timedelta
        The grid's step, for the first three methods.
    method : {"plain", "arvm", "tarvm", "kernel", "composite", "weekly", "monthly"}
        The last two sum daily returns.
    hours : (str, str), optional
        The trading hours, such as ``("09:30", "16:00")``. By default the whole calendar day.
    early_closes : mapping, optional
        The closing time of each half day, needed only if trades go on after it.
    timezone : str, optional
        The exchange's zone, to which stamps that have a zone are converted.
    source_timezone : str, optional
        The zone of stamps that have none, if it is not the exchange's.
    overnight : bool
        Add the return from the previous close to the open.
    scale : float
        The factor on log returns; 100 gives squared percent.
    grids, debias : int, bool
        For ARVM and TARVM: how many shifted grids, and whether to correct variances for noise.
    threshold : float, optional
        For TARVM, in the units of the result. By default each day has its own.
    bandwidth : int, optional
        For the kernels. By default each day has its own.
    drop_bad_prices : bool
        Leave out prices that are zero, negative or missing, with a warning in place of an error.
    **hints
        ``variable``, ``dayfirst``, ``decimal``, ``delimiter`` and ``encoding``, as for `read`.

    Returns
    -------
    DataArray (time, asset, asset_aux)
    """
    require_choice("method", method, METHODS)
    for hint in hints:
        require_choice("option", hint, _HINTS)
    require_positive("scale", scale)
    require_positive("threshold", threshold or 0, zero=True)
    if threshold is not None and method != "tarvm":
        raise InputError(f"threshold belongs to method='tarvm', not {method!r}.")
    if bandwidth is not None and method not in ("kernel", "composite"):
        raise InputError(f"bandwidth belongs to method='kernel' or 'composite', not {method!r}.")
    notes: list[str] = []
    estimator = _Estimator(
        method,
        0 if method in _PERIODS else _nanoseconds(every),
        require_count("grids", grids),
        debias,
        None if threshold is None else threshold / scale**2,
        None if bandwidth is None else require_count("bandwidth", bandwidth, 0),
        notes,
    )
    calendar, days = Calendar.of(hours, early_closes), dict[pd.Timestamp, _Day]()
    reader = PriceReader(timezone, source_timezone, drop_bad_prices, hints, notes)
    with progress("Reading prices") as job:
        for trades in reader.read_all(prices):
            for session in calendar.sessions(trades):
                job.title = f"Measuring {format_label(session.date)}"
                if session.date in days:
                    raise InputError(
                        f"{format_label(session.date)} occurs in two of the sources. Put all of a "
                        "day's prices in one, or check timezone and hours."
                    )
                ends = (
                    session.log_prices[at] for at in (session.bounds[:-1], session.bounds[1:] - 1)
                )
                days[session.date] = _Day(session.assets, estimator(session), *ends)
            del trades  # Before the next source is read.
    if not days:
        raise InputError("No price lies within the trading hours. Check hours and timezone.")
    Y = _assemble(days, method, overnight, notes)
    Y *= scale**2

    if len(notes := list(dict.fromkeys(notes))) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"There are {len(notes) - _MOST_NOTES} more such notes."]
    if len(bad := find_bad_days(Y.to_numpy())):
        dates = abridge([format_label(day) for day in Y.indexes["time"][bad]])
        notes.append(
            f"{len(bad)} of {len(Y)} matrices are not positive definite ({dates}). A Factor model "
            "takes them as they are; for others see replace_days and nearest_definite."
        )
    for note in notes:
        warn(note, DataWarning)
    return Y.assign_attrs({"method": method} | ({"notes": " ".join(notes)} if notes else {}))
