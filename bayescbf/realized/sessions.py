"""Trades cut into trading days."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from bayescbf.realized.trades import Trades
from bayescbf.support.errors import DataWarning, InputError, warn

DAY = 86_400 * 10**9


@dataclass(frozen=True)
class Session:
    """One day's trades, asset after asset, each with increasing times and no time twice.

    Asset i has the positions from ``bounds[i]`` up to ``bounds[i + 1]``. Grids count from `origin`.
    """

    date: pd.Timestamp
    assets: list[str]
    times: np.ndarray
    log_prices: np.ndarray
    bounds: np.ndarray
    origin: int

    def grid(self, step: int, shift: int = 0) -> np.ndarray:
        """Give the grid's times from the last one before any trade to the first one after all."""
        first, last = (int(t) - self.origin - shift for t in (self.times.min(), self.times.max()))
        return self.origin + shift + step * np.arange(first // step, -(-last // step) + 1)

    def previous_ticks(self, grid: np.ndarray) -> np.ndarray:
        """Find each asset's last trade at each time, or its first if it has not traded yet."""
        positions = [
            start + np.maximum(np.searchsorted(self.times[start:stop], grid, "right") - 1, 0)
            for start, stop in zip(self.bounds, self.bounds[1:], strict=False)
        ]
        return np.array(positions).T

    def own(self, asset: int) -> slice:
        """Give one asset's positions."""
        return slice(self.bounds[asset], self.bounds[asset + 1])


def _time_of_day(value: Any) -> int:
    text = str(value).strip()
    try:
        moment = pd.Timedelta(text if text.count(":") == 2 else f"{text}:00").value
    except ValueError:
        moment = -1
    if not 0 <= moment <= DAY:
        raise InputError(f"{value!r} is no time of day. Write it as '09:30'.")
    return moment


@dataclass(frozen=True)
class Calendar:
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
            days = [pd.Timestamp(day).value // DAY for day in early_closes or {}]
        except ValueError as error:
            raise InputError(f"early_closes must map dates to times ({error}).") from None
        early = dict(zip(days, map(_time_of_day, (early_closes or {}).values()), strict=True))
        return cls(opens - DAY * (opens >= closes), closes, early)

    def sessions(self, trades: Trades) -> Iterator[Session]:
        """Yield each day's trades within the hours. Of those with one stamp, the last counts."""
        days = (trades.clock - min(self.opens, 0)) // DAY
        order = np.argsort(days, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(days[order])) + 1):
            if not len(chosen):
                continue
            day = int(days[chosen[0]])
            moment = trades.clock[chosen] - day * DAY
            chosen = chosen[(self.opens <= moment) & (moment <= self.early.get(day, self.closes))]
            if not len(chosen):
                continue
            chosen = chosen[np.argsort(trades.instant[chosen], kind="stable")]
            first = chosen[0]
            origin = day * DAY + self.opens + int(trades.instant[first] - trades.clock[first])
            codes = trades.asset[chosen].astype(np.min_scalar_type(len(trades.assets)))
            chosen = chosen[np.argsort(codes, kind="stable")]
            asset, times = trades.asset[chosen], trades.instant[chosen]
            last = np.append((np.diff(asset) != 0) | (np.diff(times) != 0), True)
            present, starts = np.unique(asset[last], return_index=True)
            yield Session(
                pd.Timestamp(day * DAY),
                [trades.assets[code] for code in present],
                times[last],
                trades.log_price[chosen[last]],
                np.append(starts, last.sum()),
                origin,
            )
