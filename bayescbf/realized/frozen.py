"""Prices that stand still."""

from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label

_FROZEN_DAYS = 5


def long_runs(still: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """Keep, by (day, asset), the days without a move that come five or more in a row."""
    still = still.copy()
    for i in np.flatnonzero(still.any(axis=0)):
        runs = (~still[:, i] & ~absent[:, i]).cumsum()
        still[:, i] &= np.bincount(runs, still[:, i])[runs] >= _FROZEN_DAYS
    return still


def places(marks: np.ndarray, time: pd.Index, assets: list[Any]) -> str:
    """Name each marked asset, with its count of days and the first."""
    each = [
        f"{assets[i]} ({marks[:, i].sum()} day(s) from {format_label(time[marks[:, i].argmax()])})"
        for i in np.flatnonzero(marks.any(axis=0))
    ]
    return abridge(each, 50)
