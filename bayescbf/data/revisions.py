"""Why days that were seen have come again with other values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescbf.data.quotes import Quotes, previous, previous_rows, upcoming

_EQUAL = 1e-5  # Relative: what single precision may change.
_SAME_CLOSE = 1e-9
_SPLIT, _BAD_PRICE = 0.2, 0.05  # The smallest of each, in logs.
_CENT, _ENOUGH_CLOSES = 0.01, 20


def ticks(closes: np.ndarray) -> np.ndarray:
    """Find the unit to which each asset's closes were rounded; zero if they were not."""
    units = np.zeros(closes.shape[1])
    for decimals in range(6, -1, -1):
        is_rounded = ~(np.abs(closes - closes.round(decimals)) > 1e-7 * closes)
        units[is_rounded.all(axis=0)] = 10.0**-decimals
    few = np.isfinite(closes).sum(axis=0) < _ENOUGH_CLOSES  # They may be round by chance.
    return np.where(few, units.clip(max=_CENT), units)


def _sizes(quotes: Quotes) -> np.ndarray:
    return np.sqrt(np.nansum(quotes.returns**2, axis=1))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The same days before an update and after it. All marks are by (day, asset).

    Attributes
    ----------
    seen
        Marks the days that the result has, in one column.
    given, leading, extended
        Where the update has a price; the first of those, if the move to it had to be worked out
        from a stored close; and where it completes an unfinished day.
    incomplete
        Where it has only a part of the returns that the day sums.
    """

    before: Quotes
    after: Quotes
    seen: np.ndarray
    given: np.ndarray
    leading: np.ndarray
    extended: np.ndarray
    incomplete: np.ndarray
    scale: float
    refit: bool

    @cached_property
    def _change(self) -> np.ndarray:
        return np.nan_to_num(self.after.totals) - np.nan_to_num(self.before.totals)

    @cached_property
    def _restatement(self) -> np.ndarray:
        """The log of each new close over the stored one."""
        return np.nan_to_num(np.log(self.after.closes / self.before.closes))

    @cached_property
    def _rounding(self) -> np.ndarray:
        """How far rounding can move a return, for the assets whose history was adjusted."""
        restated = np.abs(self._restatement) > _SAME_CLOSE
        unknown = self.given & self.before.quoted & np.isnan(self.before.closes)
        adjusted = (restated.sum(axis=0) > 2) | ((restated & self.leading) | unknown).any(axis=0)
        given_closes = np.where(self.given, self.after.closes, np.nan)[:, adjusted]
        stored_closes = self.before.closes[:, adjusted]
        new = ticks(given_closes) / self.after.closes[:, adjusted]
        old = ticks(stored_closes) / stored_closes
        errors = np.zeros(restated.shape)
        errors[:, adjusted] = np.nan_to_num(new + np.where(np.isnan(old), new, old)) / 2
        return np.asarray(abs(self.scale) * (errors + previous(errors, self.after.quoted, 0)))

    def _differs(self, relative: float, rounding: np.ndarray | float) -> np.ndarray:
        sizes = _sizes(self.before)
        typical = np.sqrt(np.square(sizes).sum() / max(1, np.count_nonzero(sizes)))
        allowed = relative * (sizes + 10 * typical)
        intervals = len(self.after.intervals)
        in_total = np.abs(self._change) > allowed + rounding
        in_size = np.abs(_sizes(self.after) - sizes) > allowed + rounding * intervals**0.5
        return np.asarray(in_total | in_size)

    @cached_property
    def _changed(self) -> np.ndarray:
        """Marks where the returns differ by more than rounding, and all of a day not seen."""
        return self._differs(_EQUAL, self._rounding) | ~self.seen

    @cached_property
    def _after_change(self) -> np.ndarray:
        quoted = self.before.quoted | self.after.quoted
        return previous(self._changed & ~self._artefact, quoted, 0) > 0

    @cached_property
    def late(self) -> np.ndarray:
        """Marks the prices that come after an asset's last one, on days that others have made."""
        stored = self.before.quoted
        after_last = ~stored & (upcoming(stored, stored, 0) == 0)
        arrived = after_last & self.after.quoted & (previous_rows(stored) >= 0)
        longer = (np.isnan(self.before.returns) & ~np.isnan(self.after.returns)).any(axis=1)
        completed = self.extended & (longer | self._differs(1e-12, 0))
        return np.asarray(self.seen & (arrived | completed))

    @cached_property
    def backfill(self) -> np.ndarray:
        """Marks the returns from before the result first saw an asset."""
        first = (previous_rows(self.before.quoted) < 0) & np.isnan(self.before.returns[:, 0])
        known = ~np.isnan(self.after.returns[:, 0]) | ~self.before.quoted
        return np.asarray(self.seen & first & known & self.after.quoted)

    @cached_property
    def _artefact(self) -> np.ndarray:
        """Marks a first new close that differs only since its history was adjusted."""
        again = self.given & self.before.quoted & ~self.extended
        next_changed = upcoming(self._changed, again)
        has_later = upcoming(self.given, self.given, 0) > 0
        logs, old, new = (
            x / self.scale for x in (self._change, self.before.totals, self.after.totals)
        )
        like_split = (np.abs(logs) > _SPLIT) & (np.abs(new) > np.abs(old))
        like_repair = (np.abs(logs) > _BAD_PRICE) & (2 * np.abs(new) < np.abs(old))
        like_dividend = np.isnan(next_changed) & (logs < 0) & ~like_repair & (not self.refit)
        adjusted = (next_changed == 0) | (has_later & (like_split | like_dividend))
        restated = np.abs(self._restatement) > _SAME_CLOSE
        return np.asarray(self.leading & again & restated & adjusted)

    @cached_property
    def assumed(self) -> np.ndarray:
        """Marks those that no second close confirms, and that are too large to be rounding."""
        again = self.given & self.before.quoted & ~self.extended
        return self._artefact & self._changed & (upcoming(again, again, 0) == 0)

    @cached_property
    def _standing(self) -> np.ndarray:
        """Marks the stored returns that stand, whatever the new prices imply."""
        beyond_update = ~self.given & self.after.quoted & self.before.quoted & ~self._after_change
        return self.seen & (self._artefact | beyond_update | self.incomplete)

    @cached_property
    def adjusted(self) -> np.ndarray:
        """Marks the day of a split or a dividend, for which all earlier closes were adjusted."""
        again = self.given & self.before.quoted
        earlier = previous(self._restatement, again, 0)
        is_step = (np.abs(self._restatement) < np.abs(earlier)) & ~self._after_change
        anchored = previous(~self.leading | self._artefact, again, 0) > 0
        return np.asarray(self._changed & again & is_step & anchored & ~self._standing)

    @cached_property
    def revised(self) -> np.ndarray:
        """Marks the real revisions. A move that was stored as unknown may be known without one."""
        unknown = np.isnan(self.before.returns[:, 0]) & np.isnan(self.before.closes)
        without_closes = self.before.quoted & np.isnan(self.before.closes)
        learned = unknown & ~np.isnan(self.after.closes) & without_closes.any(axis=0)
        explained = self.late | self.backfill | self.adjusted | self._standing | learned
        return np.asarray(self.seen & self._changed & ~explained)

    @cached_property
    def replaced(self) -> np.ndarray:
        """Marks where the new values are taken."""
        if not self.refit:
            return ~self.seen | self.late | self.adjusted
        ranges = np.abs(self.after.ranges - self.before.ranges) > 1e-9 * self.before.ranges
        differs = self._differs(1e-12, 0) | ranges | (self.after.quoted != self.before.quoted)
        return np.asarray(~self.seen | (differs & ~self._standing))
