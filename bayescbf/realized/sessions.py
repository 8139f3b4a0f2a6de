"""Trades cut into trading days."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import time
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd

from bayescbf.data.provenance import REMEMBERED
from bayescbf.data.quotes import DAY
from bayescbf.realized.trades import Trades
from bayescbf.support.errors import DataWarning, InputError, warn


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
        at = self.bounds[:-1][known := np.isfinite(log_prices)]
        return replace(
            self,
            times=np.insert(self.times, at, times[known]),
            log_prices=np.insert(self.log_prices, at, log_prices[known]),
            bounds=self.bounds + np.r_[0, known.cumsum()],
        )

    def own(self, asset: int) -> slice:
        """Give one asset's positions."""
        return slice(self.bounds[asset], self.bounds[asset + 1])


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


def closing_times(dates: pd.DatetimeIndex, ends: np.ndarray) -> dict[str, float]:
    """Give the latest of the assets' times, for each of the last dates."""
    latest = pd.DataFrame(ends, dates.strftime("%Y-%m-%d"))[-REMEMBERED:].max(axis=1)
    return {str(date): float(time) for date, time in latest.dropna().items()}


def _time_of_day(value: Any) -> int:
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
    def of(cls, hours: Any, early_closes: Mapping[Any, Any] | None) -> Self:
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

    def by_day(self, trades: Trades) -> Iterator[tuple[int, int, Any]]:
        """Yield each day with trades in the hours, its grid's origin, and their positions."""
        days = (trades.clock - min(self.opens, 0)) // DAY
        order = None if (days[1:] >= days[:-1]).all() else np.argsort(days, kind="stable")
        days = days if order is None else days[order]
        edges = [0, *np.flatnonzero(days[1:] != days[:-1]) + 1, len(days)] if len(days) else []
        for start, stop in pairwise(edges):
            day, chosen = (
                int(days[start]),
                np.arange(start, stop) if order is None else order[start:stop],
            )
            moment = trades.clock[chosen] - day * DAY
            if len(
                chosen := chosen[
                    (self.opens <= moment) & (moment <= self.early.get(day, self.closes))
                ]
            ):
                first = chosen[trades.instant[chosen].argmin()]
                yield (
                    day,
                    day * DAY + self.opens + int(trades.instant[first] - trades.clock[first]),
                    chosen,
                )
