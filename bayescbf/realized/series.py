"""A series of realized covariance matrices from prices, one day at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from tempfile import SpooledTemporaryFile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, assets_in, format_label, label
from bayescbf.data.observations import Observations
from bayescbf.data.periods import between, span
from bayescbf.data.presence import long_runs, places
from bayescbf.data.provenance import REMEMBERED, Provenance
from bayescbf.data.quotes import DAY, OVERNIGHT, Quotes
from bayescbf.data.types import (
    ColumnChoice,
    Hours,
    Label,
    ReadOptions,
    Sources,
    Splits,
    Step,
    TimeOfDay,
)
from bayescbf.data.units import units_of_scale
from bayescbf.data.validation import find_bad_days
from bayescbf.io.limits import require_room
from bayescbf.io.prices.options import reader_for, remembered, require_hints
from bayescbf.io.prices.reader import PriceReader, with_splits
from bayescbf.io.prices.sessions import (
    IN_MEMORY,
    Session,
    Spool,
    TradingHours,
    closing_times,
    jumps_within,
    nanoseconds,
    note_wrong_clock,
)
from bayescbf.io.prices.splits import Jump, Split, jumps_overnight
from bayescbf.realized import measures
from bayescbf.realized.measures import PERIODS, by_period
from bayescbf.support.errors import (
    InputError,
    require_choice,
    require_count,
    require_positive,
    warn_by_kind,
)
from bayescbf.support.progress import Job, progress

METHODS = ("plain", "arvm", "tarvm", "kernel", "composite", "bipower", "preaveraged", *PERIODS)
ON_A_GRID = ("plain", "arvm", "tarvm", "bipower")
_NOTABLE_LOSS, _FEW_BARS = 0.025, 15  # With so few bars a day, any loss is worth a warning.


class _Wanted(NamedTuple):
    overnight: bool
    first_bar: bool
    returns: bool
    end: Label
    earlier: Quotes | None  # The last dates of a result that the prices continue.


class _Measured(NamedTuple):
    Y: xr.DataArray
    returns: pd.DataFrame
    quotes: Quotes  # By date: the overnight return and the rest, the close, and their times.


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


def _first_bars(spool: Spool, step: int, earlier: Quotes) -> Iterator[tuple[Session, Session]]:
    """Yield each day, and the same from each asset's open.

    Where bars have no open and the market has not closed, that is the day before's last price.
    """
    times = np.zeros(len(spool.assets), np.int64)
    closes = np.full(len(spool.assets), np.nan)
    for count, session in enumerate(spool.sessions()):
        if len(earlier) and not count:
            origin = session.origin - (session.date - earlier.dates[-1]).value
            times = origin + np.nan_to_num(earlier.ends[-1]).astype(np.int64)
            closes = np.log(earlier.closes[-1])
        at = [spool.assets[x] for x in session.assets]
        first = session.bounds[:-1]
        last = session.bounds[1:] - 1
        gaps = np.diff(session.times[: max(2, min(session.bounds[1], 200))])
        bar = int(np.median(gaps)) if len(gaps) and gaps.min() > 0 else step
        day = session.date.value // DAY
        opens = np.array([spool.opens.get((day, i), (0, np.nan))[1] for i in at])
        unbroken = np.isnan(opens) & (session.times[first] - times[at] <= max(step, 1.5 * bar))
        starts = np.where(unbroken, times[at], session.times[first] - bar)
        yield session, session.starting_at(starts, np.where(unbroken, closes[at], opens))
        times[at] = session.times[last]
        closes[at] = session.log_prices[last]


def _assemble(
    spool: Spool, estimator: _Estimator, wanted: _Wanted, job: Job
) -> tuple[_Measured, list[Jump]]:
    """Measure each day. Also give the returns from close to close, and any suspect jumps."""
    assets = pd.Index(list(spool.assets))
    method = estimator.method
    notes = estimator.notes
    dates = pd.DatetimeIndex([pd.Timestamp(day * DAY) for day in sorted(spool.days)], name="time")
    count = len(dates.to_period(PERIODS[method]).unique()) if method in PERIODS else len(dates)
    require_room(count, len(assets))
    opens, closes, skipped, starts, ends = np.full((5, len(dates), len(assets)), np.nan)
    earlier = wanted.earlier or Quotes.of(dates[:0], [], [])
    earlier = earlier.reindexed(earlier.dates[earlier.dates < dates[0]], list(assets))
    matrices = np.full((0 if method in PERIODS else count, len(assets), len(assets)), np.nan)
    jumps = list[Jump]()
    plain = ((session, session) for session in spool.sessions())
    bars = []
    for job.done, (bare, whole) in enumerate(
        _first_bars(spool, estimator.step, earlier) if len(matrices) else plain
    ):
        session = whole if wanted.first_bar else bare
        t = job.done
        at = [spool.assets[name] for name in session.assets]
        opens[t, at], closes[t, at] = (
            session.log_prices[x] for x in (session.bounds[:-1], session.bounds[1:] - 1)
        )
        starts[t, at] = bare.times[bare.bounds[:-1]] - bare.origin
        ends[t, at] = bare.times[bare.bounds[1:] - 1] - bare.origin
        skipped[t, at] = opens[t, at] - whole.log_prices[whole.bounds[:-1]]
        jumps += jumps_within(session)
        bars.append(np.diff(bare.bounds).max())
        if len(matrices):
            matrices[t][np.ix_(at, at)] = estimator(session)

    every_date = earlier.dates.append(dates).rename("time")
    last = pd.DataFrame(np.vstack([np.log(earlier.closes), closes]), every_date, assets)
    gaps = opens - last.ffill().shift()[len(earlier) :]
    moves = np.stack([gaps, closes - opens], axis=1)
    quotes = Quotes.of(
        dates,
        list(assets),
        [OVERNIGHT, "day"],
        moves,
        closes=np.exp(closes),
        starts=starts,
        ends=ends,
    )
    if wanted.overnight or wanted.returns or method in PERIODS:
        jumps += jumps_overnight(gaps, spool.trading.opens)
    still = (gaps == 0).to_numpy() & (opens == closes)
    frozen = long_runs(still, ~np.isnan(closes))
    if frozen.any():
        notes.append(
            f"These prices are frozen: {places(frozen, dates, list(assets))}. Their variances are "
            "then too small: leave them out, or use bayescbf.panel, where they count as absent."
        )
    if method in PERIODS:
        matrices, totals = by_period(last, method, wanted.end, notes, len(earlier) > 0)
        return _Measured(label(matrices, totals.index, assets), totals, quotes), jumps
    variances = matrices.diagonal(axis1=1, axis2=2)
    if not (variances > 0).any():
        raise InputError(
            "No price moves within any day. For daily prices use bayescbf.panel, or "
            "method='weekly' or 'monthly'. If a column holds the time of day, "
            "name it, as in columns={'time': 2}."
        )
    lost = np.nansum(skipped**2) / (np.nansum(skipped**2) + np.nansum(np.abs(variances)))
    if lost > _NOTABLE_LOSS * (np.median(bars) > _FEW_BARS) and not wanted.overnight:
        notes.append(
            f"Each day starts at the close of its first bar, which leaves out {lost:.1%} of the "
            "variance. To start at that bar's open, or at the last price of a market that never "
            "closes, give first_bar=True."
        )
    gaps = gaps.fillna(0.0)
    for t, gap in enumerate(gaps.to_numpy() if wanted.overnight else ()):
        matrices[t] += np.outer(gap, gap)
    return _Measured(label(matrices, dates, assets), gaps + (closes - opens), quotes), jumps


def _measure(
    reader: PriceReader,
    trading: TradingHours,
    estimator: _Estimator,
    wanted: _Wanted,
    prices: Sources,
    applied: Sequence[Split],
) -> tuple[_Measured, list[Jump]]:
    reader.notes.clear()
    reader.used.clear()
    with progress("Reading prices") as job, SpooledTemporaryFile(IN_MEMORY) as file:
        spool = Spool(trading, file)
        notes_by_kind = dict[str, str]()
        for trades in replace(reader, splits=applied).read_all(prices, job):
            note_wrong_clock(trades, trading, notes_by_kind)
            spool.add(trades)
            del trades  # Before the next source is read.
        if not spool.days:
            cause = "Check hours and timezone." if reader.used else "The files are empty."
            raise InputError(f"No price lies within the trading hours. {cause}")
        reader.notes.extend(notes_by_kind.values())
        job.title = "Measuring the days"
        job.total = len(spool.days)
        return _assemble(spool, estimator, wanted, job)


def _faults(Y: xr.DataArray) -> Iterator[str]:
    """Say which assets are absent, and which of the other matrices are not definite."""
    values = Y.to_numpy()
    time = Y.indexes["time"]
    absent = np.isnan(values.diagonal(axis1=1, axis2=2))
    for i in np.flatnonzero(absent.any(axis=0)):
        days = abridge([format_label(day) for day in time[absent[:, i]]], 3)
        yield (
            f"No trades for {assets_in(Y)[i]} on {days}. Those entries are NaN: for a halt see "
            "fill_missing, and for assets that come and go use MarketHAR."
        )
    bad = np.setdiff1d(find_bad_days(values), np.flatnonzero(absent.any(axis=1)))
    if len(bad):
        dates = abridge([format_label(day) for day in time[bad]])
        flat = np.flatnonzero((values.diagonal(axis1=1, axis2=2) == 0).any(axis=0))
        why = (
            f": the price of {abridge([str(assets_in(Y)[i]) for i in flat])} does not move"
            * bool(len(flat))
        )
        yield (
            f"{len(bad)} of {len(Y)} matrices are not positive definite ({dates}){why}. MarketHAR "
            "and Factor take them as they are; for others see replace_days and nearest_definite."
        )


def _estimator(options: ReadOptions, notes: list[str]) -> _Estimator:
    method = options["method"]
    scale = options["scale"]
    threshold = options.get("threshold")
    bandwidth = options.get("bandwidth")
    require_choice("method", method, METHODS)
    require_positive("scale", scale)
    require_positive("threshold", threshold or 0, zero=True)
    if threshold is not None and method != "tarvm":
        raise InputError(f"threshold belongs to method='tarvm', not {method!r}.")
    if bandwidth is not None and method not in ("kernel", "composite", "preaveraged"):
        raise InputError(f"bandwidth belongs to the kernels and to pre-averaging, not {method!r}.")
    if options["first_bar"] and method in PERIODS:
        raise InputError(f"first_bar belongs to the measures of a day, not to {method!r}.")
    return _Estimator(
        method,
        0 if method in PERIODS else nanoseconds(options["every"]),
        require_count("grids", options["grids"]),
        options["debias"],
        None if threshold is None else threshold / scale**2,
        None if bandwidth is None else require_count("bandwidth", bandwidth, 0),
        notes,
    )


def _provenance(Y: xr.DataArray, quotes: Quotes, options: ReadOptions) -> Provenance:
    """Keep the first day's prices and the last weeks', by which two pieces join."""
    has_bars = options["method"] not in PERIODS
    first = quotes.dates == Y.indexes["time"][0]
    return Provenance(
        options=remembered(options),
        scale=options["scale"],
        first=quotes[first] if has_bars else None,
        last=quotes[-REMEMBERED:],
        first_variances=dict(zip(quotes.assets, Y.to_numpy()[0].diagonal().tolist(), strict=True)),
        closing_times=closing_times(quotes.dates, quotes.ends) if has_bars else {},
    )


def measured(
    prices: Sources,
    options: ReadOptions,
    start: Label,
    end: Label,
    earlier: Observations | None = None,
) -> tuple[xr.DataArray, pd.DataFrame]:
    """Do `realized_covariance`, for prices that may continue earlier days."""
    reader = reader_for(options, False, earlier)
    estimator = _estimator(options, reader.notes)
    method = options["method"]
    scale = options["scale"]
    hours = TradingHours.of(options.get("hours"), options.get("early_closes"))
    known = None if earlier is None else earlier.provenance.last
    if earlier is not None and known is not None and method not in PERIODS:
        known = known[known.dates <= earlier.time[-1]] if earlier.time[-1] in known.dates else None
    wanted = _Wanted(options["overnight"], options["first_bar"], options["returns"], end, known)
    make = partial(_measure, reader, hours, estimator, wanted)
    result, jumps = with_splits(make, prices, options.get("splits"), options.get("dayfirst"))
    Y = between(result.Y, start, end)
    Y *= scale**2
    provenance = _provenance(Y, result.quotes[span(result.quotes.dates, None, end)], options)
    unfinished = provenance.unfinished(Y.indexes["time"][-1]) if earlier is None else ""
    notes = warn_by_kind(filter(None, [*reader.notes, *jumps, *_faults(Y), unfinished]))
    made = {
        "method": method,
        "prices": f"{'; '.join(dict.fromkeys(reader.used))}, from {len(reader.used)} table(s)",
    }
    made |= {"every": str(options["every"])} if method in ON_A_GRID else {}
    made |= {"notes": " ".join(notes)} if notes else {}
    returns = scale * result.returns.loc[Y.indexes["time"]]
    returns.attrs = units_of_scale(scale)
    return Y.assign_attrs(made | provenance.attrs), returns


def realized_covariance(
    prices: Sources,
    every: Step = "5min",
    method: str = "plain",
    *,
    hours: Hours | None = None,
    early_closes: Mapping[Label, TimeOfDay] | None = None,
    timezone: str | None = None,
    source_timezone: str | None = None,
    overnight: bool = False,
    first_bar: bool = False,
    scale: float = 100.0,
    grids: int = 5,
    debias: bool = True,
    threshold: float | None = None,
    bandwidth: int | None = None,
    drop_bad_prices: bool = False,
    splits: Splits | None = None,
    columns: Mapping[str, ColumnChoice] | None = None,
    start: Label = None,
    end: Label = None,
    returns: bool = False,
    **hints: str | bool | None,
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
    first_bar : bool
        Start each day at its first bar's open, and not at that bar's close. Without opens, a market
        that never closes starts at the day before's last price.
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
    splits : "detected", DataFrame, file or mapping, optional
        Apply the jumps that match a usual split; or a table with the columns asset, date and ratio;
        or ``{"AAPL": {"2020-08-31": 4}}``. A file's own factors are always applied.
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
        In squared percent, unless `scale` is changed. With `returns`, a pair of that and a
        DataFrame (time, asset) in percent.

    Examples
    --------
    >>> realized_covariance(stocks[["AAPL", "KO"]]["2020":"2021"], method="monthly").shape
    (24, 2, 2)
    """
    require_hints(hints)
    options = hints | {
        "every": every,
        "method": method,
        "hours": hours,
        "early_closes": early_closes,
        "timezone": timezone,
        "source_timezone": source_timezone,
        "overnight": overnight,
        "first_bar": first_bar,
        "scale": scale,
        "grids": grids,
        "debias": debias,
        "threshold": threshold,
        "bandwidth": bandwidth,
        "drop_bad_prices": drop_bad_prices,
        "splits": splits,
        "columns": columns,
        "returns": returns,
    }
    Y, daily_returns = measured(prices, options, start, end)
    return (Y, daily_returns) if returns else Y
