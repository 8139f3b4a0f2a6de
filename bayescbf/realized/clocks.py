"""Signs that prices are stamped by another clock than the exchange's."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayescbf.data.quotes import DAY
from bayescbf.realized.sessions import TradingHours
from bayescbf.realized.trades import Trades

_HOUR = DAY // 24
_MOST_ROWS = 200_000
_EXAMPLE = "timezone='America/New_York'"


def _weekdays(clock: np.ndarray) -> np.ndarray:
    return np.asarray((clock // DAY + 3) % 7)


def _remedy(trades: Trades, zone: str) -> str:
    return zone if trades.zoned else f"{zone} and, if the stamps are in UTC, source_timezone='UTC'"


def _midnights(trades: Trades) -> Iterator[tuple[str, str]]:
    """Notice daily prices on Sunday evenings, which is Monday's midnight further east."""
    weekdays, moments = _weekdays(trades.clock), trades.clock % DAY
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
        lost, kept = 1 - moments[1][inside].sum() / len(clock), moments[0][inside]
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
        gaps, at_midnight = np.diff(moments[0]), DAY - np.ptp(moments[0])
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
    steps, same = np.diff(trades.clock[order]), np.diff(trades.asset[order]) == 0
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


def doubt_clock(trades: Trades, trading: TradingHours, doubts: dict[str, str]) -> None:
    """Add a source's doubts, of which the first of each kind is kept."""
    clock = trades.clock[:: 1 + len(trades.clock) // _MOST_ROWS]
    first = trades.clock[:_MOST_ROWS][trades.asset[:_MOST_ROWS] == trades.asset[0]]
    if len(np.unique(first // DAY)) == len(np.unique(first)):
        found = [*_midnights(trades)] if len(first) > 1 else []
    else:
        found = [
            *_hours(trades, trading, clock),
            *(() if trades.zoned else _repeated_hour(trades)),
        ]
    doubts |= {kind: note for kind, note in found if kind not in doubts}
