"""Who has a forecast."""

from itertools import groupby
from typing import NamedTuple, Self

import numpy as np

_LONGEST_HOLIDAY = 10


def widened(values: np.ndarray, n: int, axes: tuple[int, ...] = (0,)) -> np.ndarray:
    """Copy an array, with zeros for new assets."""
    if values.shape[axes[0]] == n:
        return values.copy()
    wider = np.zeros([n if i in axes else k for i, k in enumerate(values.shape)], values.dtype)
    wider[tuple(map(slice, values.shape))] = values
    return wider


class Presence(NamedTuple):
    """For each asset: its days so far, the days since the last, and the longest gap between two."""

    ages: np.ndarray = np.zeros(0, int)
    away: np.ndarray = np.zeros(0, int)
    longest: np.ndarray = np.zeros(0, int)

    def after(self, present: np.ndarray) -> Self:
        """Count more days. One with nobody present is no one's absence."""
        ages, away, longest = (widened(own, present.shape[1]) for own in self)
        rows = present[present.any(axis=1)]
        for run in (list(alike) for _, alike in groupby(rows, np.ndarray.tobytes)):
            marks, count = run[0], len(run)
            longest = np.maximum(longest, away * (marks & (ages > 0)))
            ages, away = ages + count * marks, (away + count) * ~marks
        return type(self)(ages, away, longest)

    @property
    def held(self) -> np.ndarray:
        """The assets present on the last day, and those that have come back from such a gap."""
        return np.flatnonzero(
            (self.ages > 0) & (self.away <= np.minimum(self.longest, _LONGEST_HOLIDAY))
        )
