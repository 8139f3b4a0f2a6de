"""Log returns by (date, interval, asset) from prices. A return runs from one close to the next."""

from dataclasses import replace
from itertools import compress
from tempfile import SpooledTemporaryFile

import numpy as np
import pandas as pd

from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import DAY, Grid, Quotes, previous
from bayescbf.data.types import Label, Sources, Step
from bayescbf.io.limits import require_panel
from bayescbf.io.prices import splits
from bayescbf.io.prices.levels import are_differenced
from bayescbf.io.prices.reader import PriceReader
from bayescbf.io.prices.sessions import (
    IN_MEMORY,
    Spool,
    TradingHours,
    closing_times,
    jumps_within,
    nanoseconds,
    note_wrong_clock,
)
from bayescbf.io.prices.trades import Trades, clash
from bayescbf.support.errors import InputError
from bayescbf.support.progress import progress

_USUAL_STEP = 5 * 60 * 10**9
_DAILY = ("1d", "d", "day", "daily", "1 days 00:00:00")
_OF_A_DAY = {
    "instant": "last",
    "close": "last",
    "quoted": "last",
    "start": "min",
    "end": "max",
    "high": "max",
    "low": "min",
}


def _summed_up(table: pd.DataFrame) -> pd.DataFrame:
    how = {name: method for name, method in _OF_A_DAY.items() if name in table}
    return table.groupby(["code", "day"], as_index=False).agg(how)


def _by_day(trades: Trades, hours: TradingHours, of_bars: bool) -> tuple[pd.DataFrame, int | None]:
    """Give each asset's close, high and low by day; and the usual step within a day, if any.

    If `of_bars`, a day's only price is taken for a bar too, unless it has no time of day.
    """
    days = (trades.clock - min(hours.opens, 0)) // DAY
    moments = trades.clock - days * DAY
    columns = {
        "day": days,
        "code": trades.asset,
        "instant": trades.instant,
        "close": trades.log_price,
        "quoted": trades.log_price - trades.adjustment,
        "start": moments - hours.opens,
        "end": moments - hours.opens,
    }
    if trades.extremes is not None:
        columns |= dict(zip(("high", "low"), trades.extremes.T, strict=True))
    table = pd.DataFrame(columns).iloc[np.lexsort((trades.instant, trades.asset))]
    steps = table["instant"].diff()[(table[["day", "code"]].diff() == 0).all(axis=1)]
    steps = steps[steps > 0]
    if len(steps) or (of_bars and moments.any()):
        closes = table["day"].map(hours.early).fillna(hours.closes) - hours.opens
        table = table[table["end"].between(0, closes)]
    else:
        table = table.assign(start=0, end=DAY)
    if len(steps) or table.duplicated(["code", "day"]).any():
        table = _summed_up(table)
    return table, int(steps.median()) if len(steps) else None


def _one_row_each(tables: list[pd.DataFrame], assets: list[str]) -> pd.DataFrame:
    """Join the sources. Where two hold the same moment of an asset, they must agree."""
    table = pd.concat(tables, ignore_index=True)
    twice = table.duplicated(["code", "day"], keep=False) if len(tables) > 1 else []
    if not np.any(twice):
        return table
    spreads = table[twice].groupby(["code", "instant"])["close"].agg(np.ptp)
    clashes = spreads[spreads > 1e-9]
    if len(clashes):
        code, instant = clashes.index[0]
        raise clash("Two sources", assets[code], pd.Timestamp(instant))
    return _summed_up(table.sort_values("instant"))


def _wide(table: pd.DataFrame, days: np.ndarray, n: int) -> dict[str, np.ndarray]:
    """Lay each column out by (day, asset)."""
    cells = days.searchsorted(table["day"]), table["code"].to_numpy()
    arrays = {}
    for name in ("close", "quoted", "start", "end", "high", "low"):
        arrays[name] = np.full((len(days), n), np.nan)
        arrays[name][cells] = table.get(name, np.nan)
    return arrays


def _intraday(
    spool: Spool, step: int, days: np.ndarray, wide: dict[str, np.ndarray], jumps: list[splits.Jump]
) -> tuple[np.ndarray, np.ndarray]:
    """Give each day's returns, after a first from the previous close, and the intervals' numbers.

    The times in `wide` become those that really passed, which differ when the clocks change.
    """
    previous_closes = previous(wide["close"], ~np.isnan(wide["close"]))
    measured = []
    n = previous_closes.shape[1]
    with progress("Measuring the days", len(spool.days)) as job:
        for job.done, session in enumerate(spool.sessions()):
            jumps += jumps_within(session)
            t = days.searchsorted(session.date.value // DAY)
            grid = session.grid(step)
            require_panel(len(days), len(grid), n)
            columns = [spool.assets[name] for name in session.assets]
            prices = session.log_prices[session.previous_ticks(grid)]
            returns = np.diff(prices, axis=0, prepend=previous_closes[t, columns][None])
            measured.append((t, columns, (grid[1:] - session.origin) // step, returns))
            wide["start"][t, columns] = session.times[session.bounds[:-1]] - session.origin
            wide["end"][t, columns] = session.times[session.bounds[1:] - 1] - session.origin
    used = np.unique(np.concatenate([numbers for _, _, numbers, _ in measured]))
    require_panel(len(days), len(used) + 1, n)
    values = np.full((len(days), len(used) + 1, n), np.nan)
    for t, columns, numbers, returns in measured:
        values[t][np.ix_(np.r_[0, 1 + used.searchsorted(numbers)], columns)] = returns
    return values, used


def price_returns(
    source: Sources,
    reader: PriceReader,
    hours: TradingHours,
    every: Step | None,
    earlier: Provenance,
) -> tuple[tuple[Quotes, Provenance], list[splits.Jump]]:
    """Give log returns with their grid, and suspect jumps.

    By default the step is the prices' own, or five minutes. `earlier` is of prices that these
    continue, which tell whether a lone price is a bar.
    """
    is_daily = every is not None and str(every).lower() in _DAILY
    step = None if is_daily or every is None else nanoseconds(every)
    tables = []
    lone_prices = []
    steps = []
    jumps = list[splits.Jump]()
    with progress("Reading prices") as job, SpooledTemporaryFile(IN_MEMORY) as file:
        spool = Spool(hours, file)
        notes_by_kind = dict[str, str]()
        for trades in reader.read_all(source, job):
            note_wrong_clock(trades, hours, notes_by_kind)
            table, usual_step = _by_day(trades, hours, bool(earlier.closing_times))
            tables.append(table.assign(code=spool.codes(trades.assets)[table["code"]]))
            if usual_step:
                steps.append(usual_step)
            if usual_step and not is_daily:
                spool.add(trades)
            elif not is_daily:
                lone_prices.append(trades)
        reader.notes.extend(notes_by_kind.values())
        if not sum(map(len, tables)):
            cause = "Check hours and timezone." if reader.used else "The files are empty."
            raise InputError(f"No price lies within the trading hours. {cause}")
        assets = list(spool.assets)
        table = _one_row_each(tables, assets)
        days = np.unique(table["day"])
        require_panel(len(days), 1, len(assets))
        dates = pd.to_datetime(days * DAY)
        wide = _wide(table, days, len(assets))
        has_times = bool((table["end"] < DAY).any())
        times = closing_times(dates, wide["end"]) if has_times else {}
        intervals: list[Label]
        is_first_bar = len(days) == 1 and hours.opens <= 0
        if not is_daily and (steps or (earlier.grid and (has_times or is_first_bar))):
            for trades in lone_prices:
                spool.add(trades)
            grid = Grid(step or max(_USUAL_STEP, min(steps)), hours.opens)
            values, numbers = _intraday(spool, grid.step, days, wide, jumps)
            made = Provenance(grid=grid, closing_times=times)
            intervals = grid.labels(numbers)
        else:
            values = (wide["close"] - previous(wide["close"], ~np.isnan(wide["close"])))[:, None]
            made = Provenance(closing_times=times)
            intervals = [0]
    differenced = are_differenced(assets, reader.hints.get("differences"))
    made = replace(made, differences=tuple(compress(assets, differenced)))
    overnight = pd.DataFrame(values[:, 0], dates, assets).loc[:, ~differenced]
    jumps += splits.jumps_overnight(overnight, hours.opens) if overnight.size else []
    jumps = [jump for jump in jumps if jump.asset not in made.differences]
    quotes = Quotes.of(
        dates,
        assets,
        intervals,
        values,
        closes=np.exp(wide["quoted"], out=wide["quoted"], where=~differenced),
        ranges=wide["high"] - wide["low"],
        lows=wide["low"],
        starts=wide["start"],
        ends=wide["end"],
    )
    return (quotes, made), jumps
