"""Which assets have a forecast, and how many days their next moves span."""

from typing import NamedTuple, Self

import numpy as np

from bayescbf.data.absence import missed_days
from bayescbf.data.calendar import LONGEST_GAP
from bayescbf.data.days import Days


def widened(values: np.ndarray, n: int, axes: tuple[int, ...] = (0,), fill: int = 0) -> np.ndarray:
    """Copy an array, with room for new assets."""
    if values.shape[axes[0]] == n:
        return values.copy()
    shape = [n if axis in axes else size for axis, size in enumerate(values.shape)]
    wider = np.full(shape, fill, values.dtype)
    wider[tuple(map(slice, values.shape))] = values
    return wider


class Presence(NamedTuple):
    """What is known of each asset's absences.

    Attributes
    ----------
    ages
        Its days with a return.
    missed
        The days since the last; -1 before the first.
    longest
        The longest gap that it has come back from.
    trades_weekends
        Whether a weekend without a return counts as missed.
    spans_gaps
        Whether its next return holds the missed days' moves.
    """

    ages: np.ndarray = np.zeros(0, int)
    missed: np.ndarray = np.zeros(0, int)
    longest: np.ndarray = np.zeros(0, int)
    trades_weekends: np.ndarray = np.zeros(0, bool)
    spans_gaps: bool = False

    def _counts(self, days: Days) -> tuple[np.ndarray, np.ndarray]:
        earlier = widened(self.missed, days.n, fill=-1)
        return missed_days(
            days.present, days.weekend, earlier, widened(self.trades_weekends, days.n)
        )

    def after(self, days: Days) -> Self:
        """Count more days."""
        missed, trades_weekends = self._counts(days)
        ages = widened(self.ages, days.n) + days.present.sum(axis=0)
        gaps = (missed[:-1] * days.present).max(axis=0, initial=0)
        longest = np.maximum(widened(self.longest, days.n), gaps)
        return type(self)(ages, missed[-1], longest, trades_weekends, days.spans_gaps)

    def missed_before(self, days: Days) -> np.ndarray:
        """Count, by (day, asset), the days since the last return; -1 before the first."""
        return self._counts(days)[0][:-1]

    def spans(self, days: Days) -> np.ndarray:
        """Count, by (day, asset), the days whose moves a return holds."""
        if not days.spans_gaps:
            return np.ones(days.present.shape)
        return 1.0 + self.missed_before(days).clip(0)

    def per_day(self, days: Days) -> Days:
        """Divide each move by the root of the days that it spans, which makes it one day's."""
        spans = self.spans(days)
        if not (spans[days.present] > 1).any():
            return days
        return days.rescaled(spans**-0.5)

    def reopened(self, active: np.ndarray) -> Self:
        """Take the marked assets as trading today, and all others as gone."""
        return self._replace(missed=np.where(active & (self.ages > 0), 0, -1))

    @property
    def held(self) -> np.ndarray:
        """The positions of the assets that have been present, and are not gone."""
        return np.flatnonzero((self.missed >= 0) & (self.missed <= LONGEST_GAP))

    @property
    def status(self) -> np.ndarray:
        """Theirs. An absence is a holiday if the asset has come back from as long a one."""
        missed, longest = self.missed[self.held], self.longest[self.held]
        return np.where(missed == 0, "open", np.where(missed <= longest, "shut", "halted"))

    @property
    def carried(self) -> np.ndarray:
        """The missed days that their next returns will hold."""
        return np.asarray(self.missed[self.held] * self.spans_gaps)
