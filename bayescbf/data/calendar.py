"""Which dates are a panel's days, and the rule by which an absent asset is gone."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayescbf.data.array import positions, spelling
from bayescbf.data.periods import SATURDAY
from bayescbf.data.quotes import Quotes, previous
from bayescbf.support.errors import InputError, require_choice

LONGEST_GAP = 10  # Days of the panel without a return. After one more, an asset is gone.
LISTED_FOR = 14  # The same span in dates, for which an asset has a say in the calendar.
UNDATED = -(10**9)
_NEARLY_ALL = 0.75
_RULES = {
    "majority": "the dates on which at least half of the listed assets trade",
    "weekdays": "Monday to Friday",
    "all": "every date on which an asset trades",
}


def day_numbers(dates: pd.Index) -> np.ndarray:
    """Count the days since 1970."""
    return dates.to_numpy().astype("M8[D]").astype(np.int64)


def weekdays_of(numbers: np.ndarray) -> np.ndarray:
    """Count from Monday; -1 for `UNDATED`."""
    return np.where(numbers == UNDATED, -1, (numbers + 3) % 7)


def listed(quotes: Quotes) -> np.ndarray:
    """Mark, by (date, asset), those whose price has moved lately. No later date counts."""
    moved = quotes.quoted & ~quotes.unchanged
    today = np.broadcast_to(day_numbers(quotes.dates)[:, None], moved.shape)
    yesterday = np.vstack([today[:1], today[:-1]])
    last_move = previous(today, moved, -np.inf)
    return np.asarray(moved | (today - last_move <= LISTED_FOR) | (last_move == yesterday))


def carried_forward(quotes: Quotes) -> np.ndarray:
    """Mark the unchanged prices that are no trades: at a weekend, or where nearly all are."""
    if not quotes.unchanged.any():
        return quotes.unchanged
    counted = quotes.quoted & listed(quotes)
    unchanged = (quotes.unchanged & counted).sum(axis=1)
    holiday = (unchanged > 1) & (unchanged >= _NEARLY_ALL * counted.sum(axis=1))
    follows_at_once = np.diff(day_numbers(quotes.dates), prepend=-np.inf) == 1
    weekend = (quotes.dates.day_of_week >= SATURDAY) & follows_at_once
    return np.asarray(quotes.unchanged & (holiday | weekend)[:, None])


@dataclass(frozen=True)
class Calendar:
    """A rule for the days. Under any rule, a date on which nothing trades is no day.

    Attributes
    ----------
    rule
        ``"majority"``, ``"weekdays"``, ``"all"``, or the name of an asset.
    dates
        If there are any, they are the days in the rule's place; as `day_numbers`.
    """

    rule: str = "majority"
    dates: tuple[int, ...] = ()

    @classmethod
    def of(cls, given: object) -> Self:
        """Read a user's ``calendar``."""
        if given is None:
            return cls()
        if isinstance(given, str | int | np.integer):
            return cls(spelling(given))
        try:
            index = pd.Index(list(given) if isinstance(given, Iterable) else [])
            if index.dtype.kind in "iufb":
                raise ValueError("these are numbers")
            dates = pd.DatetimeIndex(index.astype(str).str[:10]).dropna()
            if dates.empty:
                raise ValueError("there is no date")
        except (TypeError, ValueError) as error:
            raise InputError(
                "calendar must be an asset's name, 'weekdays', 'all', or dates such as "
                f"2024-03-28 ({error})."
            ) from None
        return cls(dates=tuple(np.unique(day_numbers(dates)).tolist()))

    def __str__(self) -> str:
        if self.dates:
            first, last = self._numbers[[0, -1]].astype("M8[D]")
            return f"{len(self.dates)} given dates from {first} to {last}"
        return _RULES.get(self.rule, f"the dates on which {self.rule} trades")

    @cached_property
    def _numbers(self) -> np.ndarray:
        return np.array(self.dates, np.int64)

    def followed_by(self, later: Self) -> Self:
        """Let the dates of a later calendar replace these, from its first date on."""
        if not (self.dates and later.dates):
            return self
        earlier = (date for date in self.dates if date < later.dates[0])
        beyond = (date for date in self.dates if date > later.dates[-1])
        return type(self)(dates=(*earlier, *later.dates, *beyond))

    def includes(self, quotes: Quotes, carried: np.ndarray) -> np.ndarray:
        """Mark the dates that are days. The `carried` prices are no trades."""
        traded = quotes.quoted & ~carried
        if self.dates:
            chosen = np.isin(day_numbers(quotes.dates), self._numbers)
        elif self.rule == "majority":
            counted = listed(quotes)
            chosen = 2 * (traded & counted).sum(axis=1) >= counted.sum(axis=1)
        elif self.rule == "weekdays":
            chosen = quotes.dates.day_of_week < SATURDAY
        elif self.rule == "all":
            chosen = np.ones(len(quotes), bool)
        else:
            column = positions([self.rule], quotes.assets, "the assets")[0]
            if column < 0:
                names = ["weekdays", "all", *map(spelling, quotes.assets)]
                require_choice("calendar", self.rule, names)
            chosen = traded[:, column]
        return np.asarray(chosen & traded.any(axis=1))

    def lacking(self, dates: pd.Index) -> pd.DatetimeIndex:
        """List the given dates that lie between the first and the last of these, and are none."""
        numbers = day_numbers(dates)
        within = self._numbers[(numbers[0] < self._numbers) & (self._numbers < numbers[-1])]
        return pd.DatetimeIndex(np.setdiff1d(within, numbers).astype("M8[D]"))

    def following(self, numbers: np.ndarray, weekdays: tuple[int, ...]) -> np.ndarray:
        """Give the day after each: the next given date, or else the next of these weekdays."""
        if not weekdays:
            return np.full_like(numbers, UNDATED)
        week = [day in weekdays for day in range(7)]
        usual = np.busday_offset((numbers + 1).astype("M8[D]"), 0, "forward", week).astype(np.int64)
        usual = np.where(numbers == UNDATED, UNDATED, usual)
        if not self.dates:
            return usual
        places = self._numbers.searchsorted(numbers, "right")
        covered = (places > 0) & (places < len(self.dates))
        return np.where(covered, self._numbers.take(places, mode="clip"), usual)
