"""Prices that stand still, and moves that span several days."""

from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.quotes import previous, previous_rows

_FROZEN_DAYS = 5
FROZEN = (
    "These prices are frozen: {}. They count as halted then, and their next move spans the halt."
)


def run_lengths(unchanged: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Count, by (day, asset), the unchanged prices since the last move."""
    counts = unchanged.cumsum(axis=0)
    return np.asarray((counts - previous(counts, present & ~unchanged, 0)) * unchanged)


def frozen(values: np.ndarray) -> np.ndarray:
    """Mark a price from its fifth day without a move; in bars, from its first.

    `values` are returns by (day, interval, asset). No later day counts.
    """
    present = ~np.isnan(values).all(axis=1)
    unchanged = present & ~(np.abs(values) > 0).any(axis=1)
    if not unchanged.any():
        return np.asarray(unchanged)
    has_bars = (~np.isnan(values)).sum(axis=1) > 2
    return np.asarray((unchanged & has_bars) | (run_lengths(unchanged, present) >= _FROZEN_DAYS))


def long_runs(unchanged: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Mark the whole of each run of five or more unchanged prices, for a message."""
    lengths = run_lengths(unchanged, present) + run_lengths(unchanged[::-1], present[::-1])[::-1]
    return np.asarray(lengths > _FROZEN_DAYS)


def places(marks: np.ndarray, time: pd.Index, assets: list[Any]) -> str:
    """Name each marked asset, with its count of days and the first."""
    each = [
        f"{assets[i]} ({marks[:, i].sum()} day(s) from {format_label(time[marks[:, i].argmax()])})"
        for i in np.flatnonzero(marks.any(axis=0))
    ]
    return abridge(each, 50)


def missed_days(
    present: np.ndarray, weekend: np.ndarray, earlier: np.ndarray, trades_weekends: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Count the days whose moves an asset's next return will hold besides its own.

    A weekend counts only for an asset that has traded on one, and a day on which nobody is present
    for none. `earlier` is the count before these days, which is -1 before an asset's first return.

    Returns
    -------
    counts : (day + 1, asset)
        Before each day, and after the last.
    trades_weekends : (asset)
        The same marks after the last day.
    """
    counts = np.vstack([earlier, np.zeros(present.shape, int)])
    trades_after = trades_weekends | present[weekend].any(axis=0)
    with_gaps = ~present.all(axis=0)
    if not with_gaps.any():
        return counts, trades_after
    is_day = present.any(axis=1, keepdims=True)
    present, earlier, weekend = present[:, with_gaps], earlier[with_gaps], weekend[:, None]
    traded = np.logical_or.accumulate(present & weekend, axis=0) | trades_weekends[with_gaps]
    missed = ~present & is_day & (traded | ~weekend)
    totals = np.vstack([np.zeros_like(earlier), missed]).cumsum(axis=0)
    last_present = previous_rows(np.vstack([present, present[:1]]))
    since_present = totals - np.take_along_axis(totals, last_present + 1, axis=0)
    since_earlier = np.where(earlier < 0, -1, earlier + totals)
    counts[:, with_gaps] = np.where(last_present >= 0, since_present, since_earlier)
    return counts, trades_after
