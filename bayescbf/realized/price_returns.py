"""Returns by (day, interval, asset) from prices. A day runs from one close to the next."""

from tempfile import SpooledTemporaryFile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.panel import label_panel
from bayescbf.io.limits import require_panel
from bayescbf.io.prices.times import DAY
from bayescbf.realized import splits
from bayescbf.realized.clocks import doubt_clock
from bayescbf.realized.reader import PriceReader
from bayescbf.realized.series import IN_MEMORY, nanoseconds
from bayescbf.realized.sessions import TradingHours
from bayescbf.realized.spool import Spool
from bayescbf.realized.trades import Trades, clash
from bayescbf.support.errors import InputError
from bayescbf.support.progress import progress

_USUAL_STEP = 5 * 60 * 10**9


def _by_day(trades: Trades, trading: TradingHours) -> tuple[pd.DataFrame, int | None]:
    """Give each asset's close, high and low by day; and the usual step within a day, if any."""
    days = (trades.clock - min(trading.opens, 0)) // DAY
    columns = {
        "day": days,
        "code": trades.asset,
        "instant": trades.instant,
        "close": trades.log_price,
    }
    if trades.extremes is not None:
        columns |= dict(zip(("high", "low"), trades.extremes.T, strict=True))
    table = pd.DataFrame(columns).iloc[np.lexsort((trades.instant, trades.asset))]
    steps = table["instant"].diff()[(table[["day", "code"]].diff() == 0).all(axis=1)]
    if len(steps := steps[steps > 0]):
        moment = trades.clock[table.index] - table["day"] * DAY
        table = table[(trading.opens <= moment) & (moment <= trading.closes)]
    how = {"instant": "last", "close": "last", "high": "max", "low": "min"}
    if len(steps) or table.duplicated(["code", "day"]).any():
        table = table.groupby(["code", "day"], as_index=False).agg(
            {k: how[k] for k in columns if k in how}
        )
    return table, int(steps.median()) if len(steps) else None


def _wide(table: pd.DataFrame, days: np.ndarray, n: int, column: str) -> np.ndarray:
    values = np.full((len(days), n), np.nan)
    values[days.searchsorted(table["day"]), table["code"]] = table[column]
    return values


def _one_row_each(tables: list[pd.DataFrame], assets: list[str]) -> pd.DataFrame:
    """Join the sources. Where two hold the same moment of an asset, they must agree."""
    table = pd.concat(tables, ignore_index=True)
    if len(tables) == 1 or not (twice := table.duplicated(["code", "day"], keep=False)).any():
        return table
    spreads = table[twice].groupby(["code", "instant"])["close"].agg(np.ptp)
    if len(clashes := spreads[spreads > 1e-9]):
        code, instant = clashes.index[0]
        raise clash("Two sources", assets[code], pd.Timestamp(instant))
    how = {k: x for k, x in {"close": "last", "high": "max", "low": "min"}.items() if k in table}
    return table.sort_values("instant").groupby(["code", "day"], as_index=False).agg(how)


def _previous(closes: np.ndarray, time: pd.DatetimeIndex) -> np.ndarray:
    """Give each asset's last close, or NaN after a gap. A weekday when it never trades is none."""
    traded = pd.DataFrame(~np.isnan(closes))
    on_weekday = traded.groupby(time.day_of_week).cummax().to_numpy()
    skipped = ~traded & (on_weekday | (time.day_of_week < 5)[:, None])
    last = pd.DataFrame(closes).mask(skipped, np.inf).ffill().shift().to_numpy()
    return np.where(np.isinf(last), np.nan, last)


def _intraday(
    spool: Spool, step: int, previous: np.ndarray, days: np.ndarray, jumps: list[splits.Jump]
) -> tuple[np.ndarray, list[str]]:
    """Put each day's returns on one grid, after a first interval from the previous close."""
    found, n = [], previous.shape[1]
    with progress("Measuring the days", len(spool.days)) as job:
        for job.done, session in enumerate(spool.sessions()):
            jumps += splits.jumps_within(session)
            t, grid = days.searchsorted(session.date.value // DAY), session.grid(step)
            require_panel(len(days), len(grid), n)
            at, prices = (
                [spool.assets[x] for x in session.assets],
                session.log_prices[session.previous_ticks(grid)],
            )
            bins = (grid[1:] - session.origin) // step
            found.append((t, at, bins, np.diff(prices, axis=0, prepend=previous[t, at][None])))
    used = np.unique(np.concatenate([bins for _, _, bins, _ in found]))
    require_panel(len(days), len(used) + 1, n)
    values = np.full((len(days), len(used) + 1, n), np.nan)
    for t, at, bins, returns in found:
        values[t][np.ix_(np.r_[0, 1 + used.searchsorted(bins)], at)] = returns
    ends = pd.to_datetime(spool.trading.opens + used * step + DAY)
    return values, ["night", *ends.strftime("%H:%M" if step % (60 * 10**9) == 0 else "%H:%M:%S.%f")]


def price_returns(
    source: Any, reader: PriceReader, trading: TradingHours, every: Any
) -> tuple[xr.DataArray, list[splits.Jump]]:
    """Give log returns, and suspect jumps. By default the step is the prices', or five minutes."""
    daily = every is not None and str(every).lower() in (
        "1d",
        "d",
        "day",
        "daily",
        "1 days 00:00:00",
    )
    step, tables, sparse, steps = None if daily or every is None else nanoseconds(every), [], [], []
    with progress("Reading prices") as job, SpooledTemporaryFile(IN_MEMORY) as file:
        spool = Spool(trading, file)
        doubts, jumps = dict[str, str](), list[splits.Jump]()
        for trades in reader.read_all(source, job):
            doubt_clock(trades, trading, doubts)
            table, usual = _by_day(trades, trading)
            tables.append(table.assign(code=spool.codes(trades.assets)[table["code"]]))
            if usual and not daily:
                spool.add(trades)
                steps.append(usual)
            elif not daily:
                sparse.append(trades)
        reader.notes.extend(doubts.values())
        if not sum(map(len, tables)):
            cause = "Check hours and timezone." if reader.used else "The files are empty."
            raise InputError(f"No price lies within the trading hours. {cause}")
        assets = list(spool.assets)
        table = _one_row_each(tables, assets)
        require_panel(len(days := np.unique(table["day"])), 1, len(assets))
        time, closes = pd.to_datetime(days * DAY), _wide(table, days, len(assets), "close")
        previous, labels = _previous(closes, time), None
        if steps:
            for trades in sparse:
                spool.add(trades)
            step = step or max(_USUAL_STEP, min(steps))
            values, labels = _intraday(spool, step, previous, days, jumps)
        else:
            values = (closes - previous)[:, None]
    jumps += splits.jumps_overnight(pd.DataFrame(values[:, 0], time, assets), trading.opens)
    ranges = None
    if "high" in table:
        ranges = np.subtract(*(_wide(table, days, len(assets), side) for side in ("high", "low")))
    found = label_panel(values, time, assets, labels, ranges)
    if len(found) < 2 and not steps:
        raise InputError("A return needs two closes, and there is one day. Add the day before.")
    return found if steps else found[1:], jumps
