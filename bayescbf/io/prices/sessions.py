"""Trades cut into trading days: their hours, their clock, and a spool for many sources."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import time
from itertools import combinations, pairwise
from typing import IO, NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbf.data.provenance import REMEMBERED
from bayescbf.data.quotes import DAY
from bayescbf.data.types import Hours, Label, Step, TimeOfDay
from bayescbf.io.limits import require_shape
from bayescbf.io.prices.splits import Jump, suspect_jumps
from bayescbf.io.prices.trades import Trades, clash
from bayescbf.support.errors import DataWarning, InputError, warn

_HOUR = DAY // 24
_MOST_ROWS = 200_000
_EXAMPLE = "timezone='America/New_York'"
IN_MEMORY = 2**28  # Bytes of trades; more go to a temporary file.
_KINDS = np.int16, np.int64, np.float64  # Of a trade's asset, time and log price.


@dataclass(frozen=True)
class Session:
    """One day's trades, asset after asset, each with increasing times and no time twice.

    Asset i has the positions from ``bounds[i]`` up to ``bounds[i + 1]``. Grids count from `origin`.
    The wall clock is `east` ahead of the times.
    """

    date: pd.Timestamp
    assets: list[str]
    times: np.ndarray
    log_prices: np.ndarray
    bounds: np.ndarray
    origin: int
    east: int = 0

    def grid(self, step: int, shift: int = 0) -> np.ndarray:
        """Give the grid's times from the last one before any trade to the first one after all."""
        first, last = (int(t) - self.origin - shift for t in (self.times.min(), self.times.max()))
        return self.origin + shift + step * np.arange(first // step, -(-last // step) + 1)

    def previous_ticks(self, grid: np.ndarray) -> np.ndarray:
        """Find each asset's last trade at each time, or its first if it has not traded yet."""
        seen = [
            self.times[start:stop].searchsorted(grid, "right")
            for start, stop in pairwise(self.bounds)
        ]
        return np.maximum(np.array(seen).T - 1, 0) + self.bounds[:-1]

    def starting_at(self, times: np.ndarray, log_prices: np.ndarray) -> Self:
        """Put a trade before each asset's first, where its price is not NaN."""
        known = np.isfinite(log_prices)
        at = self.bounds[:-1][known]
        return replace(
            self,
            times=np.insert(self.times, at, times[known]),
            log_prices=np.insert(self.log_prices, at, log_prices[known]),
            bounds=self.bounds + np.r_[0, known.cumsum()],
        )

    def rows_of(self, asset: int) -> slice:
        """Give one asset's positions."""
        return slice(self.bounds[asset], self.bounds[asset + 1])


def nanoseconds(every: Step) -> int:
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


def closing_times(dates: pd.DatetimeIndex, ends: np.ndarray) -> dict[str, float]:
    """Give the latest of the assets' times, for each of the last dates."""
    latest = pd.DataFrame(ends, dates.strftime("%Y-%m-%d"))[-REMEMBERED:].max(axis=1)
    return {str(date): float(time) for date, time in latest.dropna().items()}


def _time_of_day(value: object) -> int:
    text = str(value.replace(tzinfo=None) if isinstance(value, time) else value).strip()
    try:
        moment = pd.Timedelta(text if text.count(":") == 2 else f"{text}:00").value
    except ValueError:
        moment = -1
    if not 0 <= moment <= DAY:
        raise InputError(f"{value!r} is no time of day. Write it as '09:30'.")
    return moment


@dataclass(frozen=True)
class TradingHours:
    """Trading hours, in nanoseconds from midnight; `opens` is negative for the evening before."""

    opens: int
    closes: int
    early: dict[int, int]

    @classmethod
    def of(cls, hours: Hours | None, early_closes: Mapping[Label, TimeOfDay] | None) -> Self:
        """Read a user's settings."""
        hours = hours.split("-") if isinstance(hours, str) else hours
        if hours is not None and len(hours) != 2:
            raise InputError(f"hours must be a pair such as ('09:30', '16:00'), not {hours!r}.")
        opens, closes = (0, DAY - 1) if hours is None else map(_time_of_day, hours)
        if closes <= opens < DAY // 2 and closes:
            warn(
                f"With hours={hours!r} a day opens on the morning before its date. For a close in "
                "the afternoon, use the 24-hour clock.",
                DataWarning,
            )
        if not isinstance(early_closes, Mapping | None):
            raise InputError("early_closes must map dates to times, as in {'2020-12-24': '13:00'}.")
        try:
            days = [pd.Timestamp(day).tz_localize(None).value // DAY for day in early_closes or {}]
        except ValueError as error:
            raise InputError(f"early_closes must map dates to times ({error}).") from None
        early = dict(zip(days, map(_time_of_day, (early_closes or {}).values()), strict=True))
        return cls(opens - DAY * (opens >= closes), closes, early)

    @property
    def is_given(self) -> bool:
        """Whether the hours are a user's, and not the whole day."""
        return (self.opens, self.closes) != (0, DAY - 1)

    def by_day(self, trades: Trades) -> Iterator[tuple[int, int, np.ndarray]]:
        """Yield each day with trades in the hours, its grid's origin, and their positions."""
        days = (trades.clock - min(self.opens, 0)) // DAY
        order = None if (days[1:] >= days[:-1]).all() else np.argsort(days, kind="stable")
        days = days if order is None else days[order]
        edges = [0, *np.flatnonzero(days[1:] != days[:-1]) + 1, len(days)] if len(days) else []
        for start, stop in pairwise(edges):
            day = int(days[start])
            chosen = np.arange(start, stop) if order is None else order[start:stop]
            moment = trades.clock[chosen] - day * DAY
            chosen = chosen[(self.opens <= moment) & (moment <= self.early.get(day, self.closes))]
            if len(chosen):
                first = chosen[trades.instant[chosen].argmin()]
                yield (
                    day,
                    day * DAY + self.opens + int(trades.instant[first] - trades.clock[first]),
                    chosen,
                )


def _weekdays(clock: np.ndarray) -> np.ndarray:
    return np.asarray((clock // DAY + 3) % 7)


def _remedy(trades: Trades, zone: str) -> str:
    return zone if trades.zoned else f"{zone} and, if the stamps are in UTC, source_timezone='UTC'"


def _midnights(trades: Trades) -> Iterator[tuple[str, str]]:
    """Notice daily prices on Sunday evenings, which is Monday's midnight further east."""
    weekdays = _weekdays(trades.clock)
    moments = trades.clock % DAY
    early = (weekdays == 6) & (moments >= 10 * _HOUR)
    early &= ~np.isin(trades.asset, trades.asset[weekdays == 5])
    if early.any():
        hours, minutes = divmod(int(DAY - (trades.instant[early] % DAY).min()) // (60 * 10**9), 60)
        zone = f"timezone='+{hours:02}:{minutes:02}'"
        yield (
            "midnights",
            (
                f"Daily prices of {trades.assets[trades.asset[early.argmax()]]} fall on Sundays, "
                "as if stamped at midnight in a time zone further east. They then count a day "
                f"early, which spoils the correlations. Give {_remedy(trades, zone)}."
            ),
        )


def _shifted(clock: np.ndarray, trading: TradingHours) -> bool:
    """Tell whether many sessions both open and close early, or both late, by about as much."""
    days = pd.Series(clock).groupby((clock - min(trading.opens, 0)) // DAY).agg(["min", "max"])
    midnights = days.index.to_numpy()[:, None] * DAY
    first, last = (days.to_numpy() - midnights - (trading.opens, trading.closes)).T / _HOUR
    apart = (np.minimum(abs(first), abs(last)) >= 0.75) & (abs(first - last) <= 0.5)
    return bool(apart.mean() > 0.2)


def _hours(trades: Trades, trading: TradingHours, clock: np.ndarray) -> Iterator[tuple[str, str]]:
    moments = np.unique(
        (clock - min(trading.opens, 0)) % DAY + min(trading.opens, 0), return_counts=True
    )
    if trading.is_given:
        inside = (trading.opens <= moments[0]) & (moments[0] <= trading.closes)
        lost = 1 - moments[1][inside].sum() / len(clock)
        kept = moments[0][inside]
        unfilled = len(kept) and np.ptp(kept) < 0.7 * (trading.closes - trading.opens)
        if (trades.in_utc and lost > 0.02) or (unfilled and lost > 0.2) or _shifted(clock, trading):
            fact = (
                "The stamps are in UTC, and" if trades.in_utc else "The hours are not filled, yet"
            )
            yield (
                "hours",
                (
                    f"{fact} {lost:.0%} of the prices lie outside the hours. Those are the "
                    f"exchange's, so name its time zone, as in {_remedy(trades, _EXAMPLE)}."
                ),
            )
    elif len(moments[0]) > 3:
        gaps = np.diff(moments[0])
        at_midnight = DAY - np.ptp(moments[0])
        if gaps.max() >= max(3 * _HOUR, 2.5 * at_midnight, 2.5 * np.median(gaps)):
            yield (
                "midnight",
                (
                    "The sessions run across midnight, and were cut in two there. Name the "
                    f"exchange's time zone, as in {_remedy(trades, _EXAMPLE)}; or give hours= "
                    "that open in the evening."
                ),
            )


def _repeated_hour(trades: Trades) -> Iterator[tuple[str, str]]:
    """Notice times that step back, or repeat, on a Sunday night and at no other time."""
    night = (_weekdays(trades.clock) == 6) & (trades.clock % DAY < 4 * _HOUR)
    if not night.any():
        return
    order = np.argsort(trades.asset, kind="stable")
    steps = np.diff(trades.clock[order])
    same = np.diff(trades.asset[order]) == 0
    for odd in (same & (steps < 0), same & (steps == 0) & (np.diff(trades.log_price[order]) != 0)):
        if odd.any() and night[order][1:][odd].all():
            day = pd.Timestamp(trades.clock[order][1:][odd][0])
            yield (
                "repeated",
                (
                    f"On {day:%Y-%m-%d} an hour comes twice, as when the clocks go back, and the "
                    "two were merged. Name the stamps' time zone, as in "
                    "source_timezone='Europe/Berlin'."
                ),
            )


def note_wrong_clock(trades: Trades, trading: TradingHours, notes_by_kind: dict[str, str]) -> None:
    """Add a source's notes, of which the first of each kind is kept."""
    clock = trades.clock[:: 1 + len(trades.clock) // _MOST_ROWS]
    first = trades.clock[:_MOST_ROWS][trades.asset[:_MOST_ROWS] == trades.asset[0]]
    if len(np.unique(first // DAY)) == len(np.unique(first)):
        signs = [*_midnights(trades)] if len(first) > 1 else []
    else:
        signs = [
            *_hours(trades, trading, clock),
            *(() if trades.zoned else _repeated_hour(trades)),
        ]
    notes_by_kind |= {kind: note for kind, note in signs if kind not in notes_by_kind}


class _Piece(NamedTuple):
    source: str
    place: int
    size: int
    origin: int


class Spool:
    """Holds one source in memory at a time, and then one day."""

    def __init__(self, trading: TradingHours, file: IO[bytes]) -> None:
        self.trading, self.file = trading, file
        self.assets: dict[str, int] = {}
        self.days: dict[int, list[_Piece]] = {}
        # By day and asset: the time and the log of the first bar's open.
        self.opens: dict[tuple[int, int], tuple[int, float]] = {}

    def codes(self, names: list[str]) -> np.ndarray:
        """Give assets numbers, in the order in which they come."""
        codes = np.array([self.assets.setdefault(name, len(self.assets)) for name in names])
        require_shape(len(self.days), len(self.assets))
        return codes

    def add(self, trades: Trades) -> None:
        """Put a source's trades aside."""
        codes = self.codes(trades.assets)
        for day, origin, chosen in self.trading.by_day(trades):
            self.days.setdefault(day, []).append(
                _Piece(trades.source, self.file.tell(), len(chosen), origin)
            )
            arrays = codes[trades.asset[chosen]], trades.instant[chosen], trades.log_price[chosen]
            if trades.log_open is not None:
                order = np.argsort(arrays[1], kind="stable")
                for at in order[np.unique(arrays[0][order], return_index=True)[1]]:
                    key = (day, int(arrays[0][at]))
                    openings = (arrays[1][at], trades.log_open[chosen[at]])
                    self.opens[key] = min(self.opens.get(key, openings), openings)
            for array, kind in zip(arrays, _KINDS, strict=True):
                self.file.write(array.astype(kind, copy=False).data)

    def _read(self, piece: _Piece) -> list[np.ndarray]:
        self.file.seek(piece.place)
        return [
            np.frombuffer(self.file.read(piece.size * kind().itemsize), kind) for kind in _KINDS
        ]

    def _refuse_clashes(
        self, date: pd.Timestamp, pieces: list[_Piece], parts: list[list[np.ndarray]]
    ) -> None:
        """Let two sources share an asset's day only where they follow or repeat each other."""
        holders: dict[int, list[int]] = {}
        for k, (codes, *_) in enumerate(parts):
            for code in np.flatnonzero(np.bincount(codes)).tolist():
                holders.setdefault(code, []).append(k)
        for code, held_by in holders.items():
            for pair in combinations(held_by, 2):
                a, b = (
                    pd.Series(x[2][x[0] == code], x[1][x[0] == code]).groupby(level=0).last()
                    for x in (parts[k] for k in pair)
                )
                both = slice(max(a.index[0], b.index[0]), min(a.index[-1], b.index[-1]))
                if not a.loc[both].equals(b.loc[both]):
                    sources = " and ".join(pieces[k].source for k in pair)
                    raise clash(sources, list(self.assets)[code], date)

    def sessions(self) -> Iterator[Session]:
        """Yield the days in order. Of an asset's trades with one stamp, the last counts."""
        names = list(self.assets)
        for day, pieces in sorted(self.days.items()):
            date = pd.Timestamp(day * DAY)
            parts = list(map(self._read, pieces))
            if len(parts) > 1:
                self._refuse_clashes(date, pieces, parts)
            asset, times, prices = map(np.concatenate, zip(*parts, strict=True))
            order = np.argsort(asset, kind="stable")
            if ((np.diff(times[order]) < 0) & (np.diff(asset[order]) == 0)).any():
                order = np.lexsort((times, asset))
            asset = asset[order]
            times = times[order]
            last = np.append((np.diff(asset) != 0) | (np.diff(times) != 0), True)
            counts = np.bincount(asset[last])
            bounds = np.append(0, counts[counts > 0].cumsum())
            present = np.flatnonzero(counts)
            yield Session(
                date,
                [names[i] for i in present],
                times[last],
                prices[order[last]],
                bounds,
                pieces[0].origin,
                day * DAY + self.trading.opens - pieces[0].origin,
            )


def jumps_within(session: Session) -> list[Jump]:
    """Find each asset's first jump in a day that may be a split. One that is undone is none."""
    steps = np.diff(session.log_prices)
    jumps = dict[int, Jump]()
    steps[session.bounds[1:-1] - 1] = 0.0
    for at in np.flatnonzero(np.abs(steps) > 0.21)[::-1]:
        i = int(session.bounds.searchsorted(at, "right")) - 1
        logs = session.log_prices[session.rows_of(i)]
        persistent = steps[at] * (abs(logs[-1] - logs[0] - steps[at]) < abs(steps[at]) / 2)
        clock = int(session.times[at + 1]) + session.east
        when = f"on {session.date:%Y-%m-%d}"
        for jump in suspect_jumps([Jump(session.assets[i], clock, when, steps[at], persistent)]):
            jumps[i] = jump
    return [jumps[i] for i in sorted(jumps)]
