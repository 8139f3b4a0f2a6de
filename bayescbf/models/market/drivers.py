"""What MarketHAR takes from the days. None of it depends on a parameter."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bayescbf.backend.kernels import drivers as kernel
from bayescbf.data.calendar import UNDATED, weekdays_of
from bayescbf.data.observations import Observations
from bayescbf.data.presence import Presence, trades_all_week, widened

_RECENT = 100  # Days, which show the weekdays on which the market trades.
_FEWEST_KEPT = 20
_FEWEST_IN_MARKET = 3  # With fewer prices, differenced series join the market.
_LAST_DAY = "variance, last day"
NAMES = (_LAST_DAY, *(f"variance, half-life {h}" for h in (1.5, 5, 20, 500)))
NAMES += ("return, half-life 1.5", "return, half-life 10")
RANGE_NAMES = ("range, last day", *(f"range, half-life {h}" for h in (1.5, 5, 20)))


def decays(half_lives: tuple[float, ...]) -> np.ndarray:
    """Give the factor by which a weight falls each day."""
    return np.array([0.5 ** (1 / h) if h else 0.0 for h in half_lives])


@dataclass(frozen=True)
class Settings:
    """What the kind of data decides.

    Attributes
    ----------
    daily
        Whether a day has one interval.
    weekdays
        Those on which the market trades; none if the days have no dates, or are all taken alike.
    """

    daily: bool
    has_ranges: bool
    weekdays: tuple[int, ...]

    @classmethod
    def of(cls, days: Observations, weekdays: bool = True) -> Self:
        """Look at the estimation days."""
        counts = weekdays * np.bincount(weekdays_of(days.dates[-_RECENT:]) + 1, minlength=8)[1:]
        traded = np.flatnonzero(counts > 0.2 * counts.max()).tolist()
        return cls(
            days.has_one_interval,
            days.ranges is not None and bool(np.isfinite(days.ranges).any()),
            tuple(traded),
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The drivers of a variance."""
        return NAMES + RANGE_NAMES * self.has_ranges

    @property
    def beta_half_lives(self) -> tuple[float, ...]:
        """Those of the three estimates of a beta."""
        return (15, 60, 250) if self.daily else (3, 15, 80)

    @property
    def correlation_half_lives(self) -> tuple[float, ...]:
        """Those of the fast and the slow correlations."""
        return (120, 750) if self.daily else (30, 250)

    @cached_property
    def indicators(self) -> np.ndarray:
        """Seven for each weekday, centred on the days that are traded; and zeros for -1."""
        traded = np.isin(np.arange(7), self.weekdays) / max(1, len(self.weekdays))
        return np.vstack([np.eye(7) - traded, np.zeros(7)])


class Memory(NamedTuple):
    """The kernel's weighted means, the ages, who last made the market, and the last date."""

    assets: np.ndarray = np.zeros((0, 2, 8))
    series: np.ndarray = np.zeros((1, 2, len(kernel.SERIES)))
    ages: np.ndarray = np.zeros(1, np.int64)
    before: np.ndarray = np.zeros(0, bool)
    date: int = UNDATED
    presence: Presence = Presence()
    changes: np.ndarray = np.zeros((0, 2))  # Of differenced series: the sum of squares, the days.


class Drivers(NamedTuple):
    """What is known at each origin, or at one. The assets are on the last axis.

    Attributes
    ----------
    own, common, market
        The variances' drivers. The last of `own` is youth.
    reference, market_reference
        The variances that they multiply.
    centre, gaps
        A beta's centre, and how far three estimates lie from it.
    date
        That of the day forecast, as `day_numbers`.
    """

    own: np.ndarray
    common: np.ndarray
    market: np.ndarray
    reference: np.ndarray
    market_reference: np.ndarray
    centre: np.ndarray
    gaps: np.ndarray
    date: np.ndarray

    def at(self, origins: int | slice) -> "Drivers":
        """Pick some origins."""
        return Drivers(*(field[origins] for field in self))


class Track(NamedTuple):
    """The drivers before each day and after the last, and what each day then brought.

    Attributes
    ----------
    variances, market
        The residuals' variances; and the market's variance and return. NaN if absent.
    Z
        The standardized residuals.
    grams
        Each day's weighted products of the realized betas' gap and the three others.
    counted
        Marks the assets that are present, and old enough to count.
    spans
        The days whose moves each return holds. All the rest is of one day's moves.
    """

    drivers: Drivers
    variances: np.ndarray
    market: np.ndarray
    Z: np.ndarray
    grams: np.ndarray
    counted: np.ndarray
    spans: np.ndarray
    memory: Memory


def track(settings: Settings, memory: Memory, days: Observations) -> Track:
    """Run over the days. The result is kept with them, unless they are a morning's few."""
    if memory.ages[0] and len(days) < _FEWEST_KEPT:
        return _track(settings, memory, days)
    if memory.ages[0]:
        return days.keep_for((settings, "later"), memory, lambda: _track(settings, memory, days))
    return days.keep((settings, memory.date), lambda: _extended(settings, memory, days))


def _extended(settings: Settings, memory: Memory, days: Observations) -> Track:
    """Go on from the track of the days' first part, such as a sample that was fitted."""
    if not days.parts or days.parts[0].values.shape[1:] != days.values.shape[1:]:
        return _track(settings, memory, days)
    first, *later = days.parts
    is_one_part = len(later) == 1 and later[0].values.shape[1:] == days.values.shape[1:]
    head = track(settings, memory, first)
    tail = track(settings, head.memory, later[0] if is_one_part else days[len(first) :])
    drivers = map(np.concatenate, zip(head.drivers.at(slice(-1)), tail.drivers, strict=True))
    by_day = map(np.concatenate, zip(head[1:-1], tail[1:-1], strict=True))
    return Track._make((Drivers._make(drivers), *by_day, tail.memory))


def _in_market(days: Observations) -> np.ndarray:
    """Mark the assets that make each day's market: not yields, nor a few that trade all week."""
    present = days.present
    priced = present & ~days.differenced
    present = np.where(priced.sum(axis=1, keepdims=True) >= _FEWEST_IN_MARKET, priced, present)
    on_calendar = present & ~trades_all_week(days)
    are_most = 2 * on_calendar.sum(axis=1, keepdims=True) >= present.sum(axis=1, keepdims=True)
    return np.where(are_most, on_calendar, present)


def _sizes(memory: Memory, days: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Give, by (origin, asset), the multiple of a 1% move that each differenced series has had.

    The kernel sees them over it, so that their units change nothing. Give their new memory too.
    """
    at = np.flatnonzero(days.differenced)
    changes = widened(memory.changes, days.n)
    each_day = np.stack([np.nan_to_num(days.variances[:, at]), days.present[:, at]], axis=-1)
    sums = np.vstack([changes[None, at], each_day]).cumsum(axis=0)
    changes[at] = sums[-1]
    one_percent = (days.scale or 100) / 100
    sizes = np.ones((len(days) + 1, days.n))
    has_moved = sums[..., 0] > 0
    sizes[:, at] = np.where(
        has_moved, np.sqrt(sums[..., 0] / sums[..., 1].clip(1)) / one_percent, 1
    )
    return sizes, changes


def _track(settings: Settings, memory: Memory, days: Observations) -> Track:
    spans = memory.presence.spans(days)
    presence = memory.presence.after(days)
    days = memory.presence.per_day(days)
    T = len(days)
    n = days.n
    size = len(settings.names)
    state = tuple(widened(x, n + extra) for x, extra in zip(memory[:4], (0, 1, 1, 0), strict=True))
    counted = days.present & (state[2][1:] + days.present.cumsum(axis=0) > kernel.MATURE)
    returns = np.zeros((T, n)) if days.returns is None else np.nan_to_num(days.returns)
    ranges = (
        days.ranges if settings.has_ranges and days.ranges is not None else np.full((T, n), np.nan)
    )
    intervals = days.intervals
    sizes, changes = _sizes(memory, days) if days.differenced.any() else (None, memory.changes)
    if sizes is not None:
        intervals = intervals / sizes[1:, None]
        returns = returns / sizes[1:]
        ranges = ranges / sizes[1:]
    arrays = intervals, days.present, returns, ranges, _in_market(days)
    data = tuple(np.require(array, requirements=["C", "W"]) for array in arrays)
    of_assets = decays(kernel.TOTAL + 2 * settings.beta_half_lives)
    numbers = (10.0, 0.75, 1.0) if settings.daily else (2.0, 0.3, 10.0)
    shapes = (size + 1, n), (size,), (size,), (n,), (), (n,), (3, n)
    origins = tuple(np.zeros((T + 1, *x), np.float32 if len(x) > 1 else float) for x in shapes)
    by_day = (
        np.full((T, n), np.nan),
        np.full((T, 2), np.nan),
        np.zeros(data[0].shape),
        np.zeros((T, 16)),
    )
    given = decays(kernel.SERIES), of_assets, *numbers
    kernel.run(state, data, given, origins, by_day, kernel.scratch(n, intervals.shape[1], size))
    dates = np.r_[memory.date, days.dates]
    drivers = Drivers._make(
        (*origins, days.provenance.calendar.following(dates, settings.weekdays))
    )
    if sizes is not None:
        drivers.reference[:] *= sizes**2
        drivers.centre[:] *= sizes
        drivers = drivers._replace(gaps=drivers.gaps * sizes[:, None])
        by_day[0][:] *= sizes[1:] ** 2
    memory = Memory._make((*state, int(dates[-1]), presence, changes))
    return Track(drivers, *by_day, counted, spans, memory)
