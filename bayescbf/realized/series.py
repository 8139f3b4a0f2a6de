"""A series of realized covariance matrices from prices, one day at a time."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, assets_in, format_label, label
from bayescbf.data.spans import between
from bayescbf.data.units import units_of_scale
from bayescbf.data.validation import find_bad_days
from bayescbf.io.limits import require_room
from bayescbf.io.prices.times import DAY
from bayescbf.realized import measures, splits
from bayescbf.realized.periods import PERIODS, by_period
from bayescbf.realized.sessions import Calendar, Session
from bayescbf.realized.spool import Spool
from bayescbf.realized.trades import PriceReader
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    by_kind,
    require_choice,
    require_count,
    require_positive,
    warn,
)
from bayescbf.support.progress import Job, progress

METHODS = ("plain", "arvm", "tarvm", "kernel", "composite", "bipower", "preaveraged", *PERIODS)
ON_A_GRID = ("plain", "arvm", "tarvm", "bipower")
HINTS = ("variable", "dayfirst", "decimal", "delimiter", "encoding")
IN_MEMORY = 2**28  # Bytes of trades; more go to a temporary file.


def nanoseconds(every: Any) -> int:
    """Read a length of time, such as "5min"."""
    try:
        step = 0 if isinstance(every, int | float) else pd.Timedelta(every).value
    except ValueError:
        step = 0
    if not 10**7 <= step < DAY:
        raise InputError(
            f"every must be a span within the day, such as '5min' or '30s', not {every!r}. "
            "For daily prices use bayescbf.panel, or method='weekly' or 'monthly'."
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
            case "bipower":
                return measures.bipower(session, self.step)
            case "preaveraged":
                return measures.preaveraged(session, self.bandwidth)
        matrix, failed = measures.arvm(session, self.step, self.grids, self.debias)
        if failed:
            self.notes.append(
                f"On {format_label(session.date)} the noise correction would make the variance of "
                f"{abridge(failed)} negative. It was not applied there."
            )
        if self.method == "arvm":
            return matrix
        return measures.thresholded(matrix, self.threshold, len(session.grid(self.step)) - 1)


def _assemble(
    spool: Spool, estimator: _Estimator, overnight: bool, returns: bool, end: Any, job: Job
) -> tuple[xr.DataArray, pd.DataFrame]:
    """Measure each day. Also give the returns from close to close."""
    assets, method, notes = pd.Index(list(spool.assets)), estimator.method, estimator.notes
    dates = pd.DatetimeIndex([pd.Timestamp(day * DAY) for day in sorted(spool.days)], name="time")
    count = len(dates.to_period(PERIODS[method]).unique()) if method in PERIODS else len(dates)
    require_room(count, len(assets))
    opens, closes = (np.full((len(dates), len(assets)), np.nan) for _ in range(2))
    matrices = np.full((0 if method in PERIODS else count, len(assets), len(assets)), np.nan)
    for job.done, session in enumerate(spool.sessions()):
        t, at = job.done, [spool.assets[name] for name in session.assets]
        opens[t, at], closes[t, at] = (
            session.log_prices[x] for x in (session.bounds[:-1], session.bounds[1:] - 1)
        )
        notes += splits.within(session)
        if len(matrices):
            matrices[t][np.ix_(at, at)] = estimator(session)

    last = pd.DataFrame(closes, dates, assets)
    gaps = (opens - last.ffill().shift()).fillna(0.0)
    if overnight or returns or method in PERIODS:
        notes += splits.overnight(gaps)
    if method in PERIODS:
        matrices, gains = by_period(last, method, end, notes)
        return label(matrices, gains.index, assets), gains
    if not (matrices.diagonal(axis1=1, axis2=2) > 0).any():
        raise InputError(
            "No price moves within any day. For daily prices use bayescbf.panel, or "
            "method='weekly' or 'monthly'. If a column holds the time of day, "
            "name it, as in columns={'time': 2}."
        )
    for t, gap in enumerate(gaps.to_numpy() if overnight else ()):
        matrices[t] += np.outer(gap, gap)
    return label(matrices, dates, assets), gaps + (closes - opens)


def _faults(Y: xr.DataArray) -> Iterator[str]:
    """Say which assets are absent, and which of the other matrices are not definite."""
    values, time = Y.to_numpy(), Y.indexes["time"]
    absent = np.isnan(values.diagonal(axis1=1, axis2=2))
    for i in np.flatnonzero(absent.any(axis=0)):
        days = abridge([format_label(day) for day in time[absent[:, i]]], 3)
        yield (
            f"No trades for {assets_in(Y)[i]} on {days}. Those entries are NaN: for a halt see "
            "fill_missing, and for assets that come and go use MarketHAR."
        )
    if len(bad := np.setdiff1d(find_bad_days(values), np.flatnonzero(absent.any(axis=1)))):
        dates = abridge([format_label(day) for day in time[bad]])
        yield (
            f"{len(bad)} of {len(Y)} matrices are not positive definite ({dates}). MarketHAR and "
            "Factor take them as they are; for others see replace_days and nearest_definite."
        )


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
    columns: Mapping[str, Any] | None = None,
    start: Any = None,
    end: Any = None,
    returns: bool = False,
    **hints: Any,
) -> Any:
    """Turn prices into a series of realized covariance matrices.

    Parameters
    ----------
    prices : DataFrame, file, folder or glob, or several of them
        Trades, quotes or bars: a column for each asset, a row for each, or a file for each. A
        mapping names the asset of each source. Only one source is in memory at a time.
    every : str or Timedelta
        The grid's step, for plain, ARVM, TARVM and bipower.
    method : {"plain", "arvm", "tarvm", "kernel", "composite", "bipower", "preaveraged"}
        Or ``"weekly"`` or ``"monthly"``, which sum the products of daily returns.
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
        For the kernels, the lags; for pre-averaging, the window. By default each day has its own.
    drop_bad_prices : bool
        Leave out prices that are zero, negative or missing, with a warning in place of an error.
    columns : mapping, optional
        Roles that the headers and values do not settle, each with a header or a place from 1, as in
        ``{"close": "Last", "time": 1}``.
    start, end : date, optional
        The first and the last day to keep.
    returns : bool
        Also give each day's log return from close to close; on the first day, from its open.
    **hints
        ``variable``, ``dayfirst``, ``decimal``, ``delimiter`` and ``encoding``, as for `read`.

    Returns
    -------
    DataArray (time, asset, asset_aux)
        With `returns`, a pair of that and a DataFrame.
    """
    require_choice("method", method, METHODS)
    for hint in hints:
        require_choice("option", hint, HINTS)
    require_positive("scale", scale)
    require_positive("threshold", threshold or 0, zero=True)
    if threshold is not None and method != "tarvm":
        raise InputError(f"threshold belongs to method='tarvm', not {method!r}.")
    if bandwidth is not None and method not in ("kernel", "composite", "preaveraged"):
        raise InputError(f"bandwidth belongs to the kernels and to pre-averaging, not {method!r}.")
    notes: list[str] = []
    estimator = _Estimator(
        method,
        0 if method in PERIODS else nanoseconds(every),
        require_count("grids", grids),
        debias,
        None if threshold is None else threshold / scale**2,
        None if bandwidth is None else require_count("bandwidth", bandwidth, 0),
        notes,
    )
    reader = PriceReader(
        timezone, source_timezone, drop_bad_prices, hints | {"columns": columns}, notes
    )
    with progress("Reading prices") as job, SpooledTemporaryFile(IN_MEMORY) as file:
        spool = Spool(Calendar.of(hours, early_closes), file)
        for trades in reader.read_all(prices):
            spool.add(trades)
            job.title = f"Reading prices, {len(reader.used)} table(s) done"
            del trades  # Before the next source is read.
        if not spool.days:
            cause = "Check hours and timezone." if reader.used else "The files are empty."
            raise InputError(f"No price lies within the trading hours. {cause}")
        job.title, job.total = "Measuring the days", len(spool.days)
        Y, gains = _assemble(spool, estimator, overnight, returns, end, job)
    Y = between(Y, start, end)
    Y *= scale**2
    for note in (notes := by_kind([*notes, *_faults(Y)])):
        warn(note, DataWarning)
    made = {
        "method": method,
        "prices": f"{'; '.join(dict.fromkeys(reader.used))}, from {len(reader.used)} table(s)",
    }
    made |= {"every": str(every)} if method in ON_A_GRID else {}
    Y = Y.assign_attrs(made | ({"notes": " ".join(notes)} if notes else {}))
    if not returns:
        return Y
    gains = scale * gains.loc[Y.indexes["time"]]
    gains.attrs = units_of_scale(scale)
    return Y, gains
