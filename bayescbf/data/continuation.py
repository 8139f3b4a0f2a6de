"""How new days follow those already seen."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.days import Days
from bayescbf.data.overlap import Overlap, RevisedError, continued, repeats, tail
from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.plausibility import doubt_calendar, doubt_units
from bayescbf.support.errors import DataWarning, InputError, warn

_RECENT = 750
_COMPARED = 60
_LEAP = pd.Timedelta(days=300)


class Continuation(NamedTuple):
    """What an update does: the first `kept` days stand, and these follow them.

    There may be none, and then their provenance is all that is new.
    """

    kept: int
    days: Days


def require_later(old: pd.Index, added: pd.Index) -> None:
    """Refuse new days that do not follow the old ones, and point out a gap before them."""
    if added[0] <= old[-1]:
        raise InputError(
            f"The new days start on {format_label(added[0])}, but the result already runs to "
            f"{format_label(old[-1])}. Pass only the days after that."
        )
    doubt_calendar(old[-_RECENT:], added)


def _recent_time(parts: Sequence[Days]) -> pd.Index:
    times = [part.time[-_RECENT:] for part in parts[-_RECENT:]]
    return times[0].append(times[1:]) if len({x.dtype.kind for x in times}) == 1 else times[-1]


def _wholly_later(parts: Sequence[Days], new: Days) -> Days | None:
    """Label the new days if it is plain, without a look at the whole past, that all come later."""
    last, added = _recent_time(parts), new.time
    if added.equals(pd.RangeIndex(len(added))):
        return None if repeats(parts, new) else new.but(time=continued(last, len(new)))
    if not (last.dtype.kind == added.dtype.kind != "O" and added.min() > last[-1]):
        return None
    labels = period_labels(last[-1:].append(added[:1]), frequency(last))
    return new if labels.is_unique or not frequency(added) else None


def _require_same_kinds(old: Days, new: Days) -> None:
    for name, what in (("returns", "returns"), ("exog", "regressors")):
        had, has = (getattr(days, name) is not None for days in (old, new))
        if had and not has:
            raise InputError(f"The result has seen {what}. Pass the new days' as {name}=.")
        if has and not had:
            raise InputError(f"The result was estimated without {what}. Fit it again with {name}=.")


def unseen(parts: Sequence[Days], new: Days, strict: bool = False) -> Days:
    """Give the days that have not been seen, which may be none. Point out a gap before them.

    If `strict`, the earlier history of a new asset is a revision like any other.
    """
    _require_same_kinds(parts[0], new)
    if (later := _wholly_later(parts, new)) is None:
        overlap = Overlap.of(parts, new)
        (overlap if strict else overlap.without_backfill()).require_same()
        later = overlap.new.take(np.flatnonzero(overlap.found < 0))
    if len(later) and (known := _recent_time(parts)).dtype.kind == later.time.dtype.kind == "M":
        doubt_calendar(known, later.time)
    return later


def doubt_following(parts: Sequence[Days], new: Days) -> None:
    """Warn if new days are implausible after the last ones seen."""
    if len(new) and sum(map(len, parts)):
        doubt_units(tail(parts, _COMPARED).with_assets(new.assets), new)


def following(parts: Sequence[Days], new: Days) -> Days:
    """Give the `unseen` days, and voice any doubt about them."""
    doubt_following(parts, later := unseen(parts, new))
    return later


def _mistyped(overlap: Overlap) -> np.ndarray:
    """Find last days that leap into the future, once as many have come to take their place."""
    time = overlap.old.time
    if time.dtype.kind != "M" or not (real := (time < pd.Timestamp.now() + _LEAP / 50).sum()):
        return np.arange(0)
    future, arrived = np.arange(real, len(time)), (overlap.found < 0) & (overlap.place == real)
    if not 0 < len(future) <= arrived.sum() or time[real] - overlap.new.time[-1] < _LEAP:
        return np.arange(0)
    days = abridge([format_label(day) for day in time[future]])
    warn(f"These days lie in the future, and were dropped: {days}.", DataWarning)
    return future


def merged(parts: Sequence[Days], new: Days) -> Days:
    """Give the whole series: each new day replaces the one that it revises, or is put in."""
    try:
        doubt_following(parts, later := unseen(parts, new, strict=True))
        return Days.join([*parts, later])
    except RevisedError:
        old, new, found, place = overlap = Overlap.of(parts, new)
    taken = np.flatnonzero((found < 0) | np.any(list(overlap.changes().values()), axis=0))
    kept = np.setdiff1d(np.arange(len(old)), [*found[taken], *_mistyped(overlap)])
    again, added = (taken[side] for side in (found[taken] >= 0, found[taken] < 0))
    revised = old.take(found[again]).revised_by(new.take(again))
    order = np.argsort(np.r_[kept, found[again], place[added] - 0.5], kind="stable")
    whole = Days.join([old.take(kept), revised, new.take(added)]).take(order)
    first, last = np.flatnonzero(order >= len(kept))[[0, -1]]
    doubt_following([whole[: max(first, 1)]], whole[max(first, 1) : last + 4])
    return whole
