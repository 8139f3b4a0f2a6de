"""How new days follow those already seen: which come again, which changed, and which are new."""

import re
from bisect import bisect
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.cleaning import filled_assets
from bayescbf.data.observations import Observations
from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.plausibility import likely_factor, warn_if_gap, warn_if_units_change
from bayescbf.data.types import Label
from bayescbf.support.errors import DataWarning, InputError, warn

_EQUAL = 1e-7  # In units of correlation: what writing a file and reading it back may change.
_MOST_UNDATED = 750
_UNDATED = r" \+\d+$"
_RECENT = 750
_COMPARED = 60
_LEAP = pd.Timedelta(days=300)


class RevisedError(InputError):
    """Days that were seen before have come again with other values."""


def refuse_skipped(days: pd.Index, last_seen: Label) -> None:
    """Refuse any new days that belong before the last one seen."""
    if len(days):
        raise RevisedError(
            f"The result already runs to {format_label(last_seen)}, and has not seen these earlier "
            f"days: {abridge(list(map(format_label, days)), 3)}. To take them in, estimate again "
            "with refit=True."
        )


def warn_of_backfill(assets: Sequence[object]) -> None:
    """Say that the history of assets which are new to a result was left out."""
    warn(
        f"The days of {abridge(list(map(str, assets)))} from before the result first saw them were "
        "left out. To take them in, estimate again with refit=True.",
        DataWarning,
    )


def _differ(old: Observations, new: Observations) -> np.ndarray:
    """Tell days apart by their values. One with nobody present is like no other."""
    return old.with_assets(new.assets).differs(new) | ~new.present.any(axis=1)


def latest(parts: Sequence[Observations], count: int) -> tuple[Observations, ...]:
    """Keep the last days alone, so that an update does not cost the whole past."""
    kept: list[Observations] = []
    for part in reversed(parts):
        if count > 0 and len(part):
            kept.insert(0, part[-count:])
            count -= len(part)
    return tuple(kept)


def tail(parts: Sequence[Observations], count: int) -> Observations:
    """Join the last days."""
    return Observations.join(latest(parts, count))


def repeats(parts: Sequence[Observations], new: Observations) -> int:
    """Count back to the day on which unlabelled matrices start; zero if they are all new."""
    total = sum(map(len, parts))
    count = min(len(parts[0]), len(new), 50)
    if count > 1 and not _differ(parts[0][:count], new[:count]).all():
        return total  # The whole growing file, in which days may have been revised.
    old = tail(parts, len(new))
    for start in np.flatnonzero(~_differ(old, new[:1])):
        if not _differ(old[start:], new[: len(old) - start]).any():
            return len(old) - int(start)
    return 0


def continued(last: pd.Index, count: int) -> pd.Index:
    """Label days that came with no labels. No calendar is known, so after a date they are text."""
    if last.dtype.kind in "iu":
        return last[-1] + 1 + pd.RangeIndex(count)
    return pd.Index([f"{format_label(last[-1])} +{day + 1}" for day in range(count)], object)


def _sort_key(label: str) -> tuple[float, ...]:
    return tuple(map(float, re.findall(r"\d+", label)))


def _places_of_text(known: pd.Index, given: pd.Index, places: np.ndarray) -> np.ndarray:
    """Order labels such as 2006-52 by their numbers. Others precede the next day that is known."""
    keys, new_keys = (list(map(_sort_key, labels)) for labels in (known, given))
    if all(a < b for a, b in pairwise(keys)) and all(new_keys):
        return np.array([bisect(keys, key) for key in new_keys])
    return pd.Series(places).where(places >= 0).bfill().fillna(len(known)).to_numpy(int)


class Overlap(NamedTuple):
    """New days among the old ones.

    Attributes
    ----------
    matches
        The position of each new day among the old, or -1.
    place
        How many old days come before each.
    """

    old: Observations
    new: Observations
    matches: np.ndarray
    place: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[Observations], new: Observations) -> Self:
        """Match by label, or else by value. Days from before the sample are left out."""
        old = Observations.join(parts).with_assets(new.assets)
        if new.time.equals(pd.RangeIndex(len(new))):
            at = len(old) - repeats(parts, new) + np.arange(len(new))
            later = continued(old.time, int((at >= len(old)).sum()))
            new = Observations.join(
                [
                    new[: len(new) - len(later)].replace(time=old.time[at[at < len(old)]]),
                    new[len(new) - len(later) :].replace(time=later),
                ]
            )
            return cls(old, new, np.where(at < len(old), at, -1), at.clip(max=len(old)))
        alike = old.time.dtype.kind == new.time.dtype.kind
        code = frequency(old.time) if alike and frequency(new.time) else None
        if not period_labels(old.time, code).is_unique:
            code = None
        known, given = (period_labels(days.time, code) for days in (old, new))
        if given.has_duplicates:
            raise InputError(
                f"The result has one matrix for each period, but the new days have several for "
                f"{given[given.duplicated()][0]}. Make them as the earlier ones were made."
            )
        places = known.get_indexer(given)
        for at in np.flatnonzero(known.str.contains(_UNDATED))[
            -_MOST_UNDATED:
        ]:  # Known by their values.
            same = np.flatnonzero((places < 0) & ~_differ(old[at : at + 1], new))
            if len(same):
                places[same[0]] = at
        if alike and old.time.dtype.kind != "O" and old.time.is_monotonic_increasing:
            place = old.time.searchsorted(new.time)
        else:
            place = _places_of_text(known, given, places)
        kept = np.flatnonzero((places >= 0) | (place > 0))
        if len(kept):
            new = new.take(kept)
            places = places[kept]
            place = place[kept]
        return cls(old, new, places, np.where(places < 0, place, places))

    def changes(self) -> dict[str, np.ndarray]:
        """Mark, for each kind of data, the new days that revise it."""
        again = np.flatnonzero(self.matches >= 0)
        old = self.old.take(self.matches[again])
        new = self.new.take(again)
        differs = {"matrix": old.differs(new)}
        for t in np.flatnonzero(differs["matrix"] & ~old.observed & ~new.observed):
            earlier = self.old[: self.matches[again[t]]]
            differs["matrix"][t] = not any(
                _agree(old.Y[t], new.Y[t], ~filled)
                for filled in filled_assets(earlier, new.Y[t], old.Y[t])
            )
        differs["matrix"] |= new.observed & ~old.observed
        for what, name in (("returns", "returns"), ("regressors", "exog")):
            before = getattr(old, name)
            after = getattr(new, name)
            if before is not None and after is not None and len(old) and not old.is_panel:
                same = np.isclose(before, after, _EQUAL, _EQUAL * np.nanmax(np.abs(before)), True)
                differs[what] = ~same.reshape(len(old), -1).all(axis=1)
        return {k: np.isin(np.arange(len(self.new)), again[x]) for k, x in differs.items()}

    def without_backfill(self) -> Self:
        """Blank, with a warning, an asset's returns from before the result first saw it."""
        again = self.matches >= 0
        new = self.new
        first = np.where(
            self.old.present.any(axis=0), self.old.present.argmax(axis=0), len(self.old)
        )
        early = again[:, None] & (self.matches[:, None] < first) & new.present
        if not early.any():
            return self
        warn_of_backfill([new.assets[i] for i in np.flatnonzero(early.any(axis=0))])
        blank = early[:, None] if new.is_panel else early[:, None] | early[..., None]
        returns = None if new.returns is None else np.where(early, np.nan, new.returns)
        return self._replace(
            new=new.replace(values=np.where(blank, np.nan, new.values), returns=returns)
        )

    def require_same(self) -> None:
        """Refuse a revision, and a day that belongs among those already seen."""
        old, new, places, place = self
        changes = self.changes()
        refuse_skipped(new.time[(places < 0) & (place < len(old))], old.time[-1])
        revised = np.flatnonzero(np.any(list(changes.values()), axis=0))
        if not len(revised):
            return
        first = revised[0]
        what = next(what for what, changed in changes.items() if changed[first])
        with np.errstate(all="ignore"):
            ratios = new.variances[first] / old.variances[places[first]]
        seen = format_label(old.time[places[first]])
        again = format_label(new.time[first])
        remedy = "If the revision is right, estimate again with refit=True."
        if what == "matrix" and np.allclose(ratios, ratios[0], 1e-4) and abs(np.log(ratios[0])) > 2:
            remedy = (
                f"It is {likely_factor(ratios[0])} times as large, so the units differ. {remedy}"
            )
        what = "returns" if old.is_panel else what
        day = "that day" if seen[:10] == again[:10] else f"that period, now dated {again},"
        raise RevisedError(
            f"The result has already seen {seen}, and the {what} of {day} changed, as did "
            f"{len(revised) - 1} later day(s). {remedy}"
        )


def _agree(old: np.ndarray, new: np.ndarray, observed: np.ndarray) -> bool:
    spread = np.sqrt(old.diagonal()[observed])
    among = np.ix_(observed, observed)
    return bool((np.abs(old - new)[among] <= _EQUAL * np.outer(spread, spread)).all())


class Continuation(NamedTuple):
    """What an update does: the first `kept` days stand, and these follow them.

    There may be none, and then their provenance is all that is new.
    """

    kept: int
    days: Observations


def require_later(old: pd.Index, added: pd.Index) -> None:
    """Refuse new days that do not follow the old ones, and point out a gap before them."""
    if added[0] <= old[-1]:
        raise InputError(
            f"The new days start on {format_label(added[0])}, but the result already runs to "
            f"{format_label(old[-1])}. Pass only the days after that."
        )
    warn_if_gap(old[-_RECENT:], added)


def _recent_time(parts: Sequence[Observations]) -> pd.Index:
    times = [part.time[-_RECENT:] for part in parts[-_RECENT:]]
    return times[0].append(times[1:]) if len({x.dtype.kind for x in times}) == 1 else times[-1]


def _wholly_later(parts: Sequence[Observations], new: Observations) -> Observations | None:
    """Label the new days if it is plain, without a look at the whole past, that all come later."""
    last = _recent_time(parts)
    added = new.time
    if added.equals(pd.RangeIndex(len(added))):
        return None if repeats(parts, new) else new.replace(time=continued(last, len(new)))
    if not (last.dtype.kind == added.dtype.kind != "O" and added.min() > last[-1]):
        return None
    labels = period_labels(last[-1:].append(added[:1]), frequency(last))
    return new if labels.is_unique or not frequency(added) else None


def _require_same_kinds(old: Observations, new: Observations) -> None:
    for name, what in (("returns", "returns"), ("exog", "regressors")):
        had, has = (getattr(days, name) is not None for days in (old, new))
        if had and not has:
            raise InputError(f"The result has seen {what}. Pass the new days' as {name}=.")
        if has and not had:
            raise InputError(f"The result was estimated without {what}. Fit it again with {name}=.")


def unseen(parts: Sequence[Observations], new: Observations, strict: bool = False) -> Observations:
    """Give the days that have not been seen, which may be none. Point out a gap before them.

    If `strict`, the earlier history of a new asset is a revision like any other.
    """
    _require_same_kinds(parts[0], new)
    later = _wholly_later(parts, new)
    if later is None:
        overlap = Overlap.of(parts, new)
        (overlap if strict else overlap.without_backfill()).require_same()
        later = overlap.new.take(np.flatnonzero(overlap.matches < 0))
    known = _recent_time(parts)
    if len(later) and known.dtype.kind == later.time.dtype.kind == "M":
        warn_if_gap(known, later.time)
    return later


def warn_if_discontinuous(parts: Sequence[Observations], new: Observations) -> None:
    """Warn if new days are implausible after the last ones seen."""
    if len(new) and sum(map(len, parts)):
        warn_if_units_change(tail(parts, _COMPARED).with_assets(new.assets), new)


def following(parts: Sequence[Observations], new: Observations) -> Observations:
    """Give the `unseen` days, and warn if they are implausible."""
    later = unseen(parts, new)
    warn_if_discontinuous(parts, later)
    return later


def _mistyped(overlap: Overlap) -> np.ndarray:
    """Find last days that leap into the future, once as many have come to take their place."""
    time = overlap.old.time
    real = (time < pd.Timestamp.now() + _LEAP / 50).sum() if time.dtype.kind == "M" else 0
    if not real:
        return np.arange(0)
    future = np.arange(real, len(time))
    arrived = (overlap.matches < 0) & (overlap.place == real)
    if not 0 < len(future) <= arrived.sum() or time[real] - overlap.new.time[-1] < _LEAP:
        return np.arange(0)
    days = abridge([format_label(day) for day in time[future]])
    warn(f"These days lie in the future, and were dropped: {days}.", DataWarning)
    return future


def merged(parts: Sequence[Observations], new: Observations) -> Observations:
    """Give the whole series: each new day replaces the one that it revises, or is put in."""
    try:
        later = unseen(parts, new, strict=True)
        warn_if_discontinuous(parts, later)
        return Observations.join([*parts, later])
    except RevisedError:
        old, new, places, place = overlap = Overlap.of(parts, new)
    taken = np.flatnonzero((places < 0) | np.any(list(overlap.changes().values()), axis=0))
    kept = np.setdiff1d(np.arange(len(old)), [*places[taken], *_mistyped(overlap)])
    again, added = (taken[side] for side in (places[taken] >= 0, places[taken] < 0))
    revised = old.take(places[again]).revised_by(new.take(again))
    order = np.argsort(np.r_[kept, places[again], place[added] - 0.5], kind="stable")
    whole = Observations.join([old.take(kept), revised, new.take(added)]).take(order)
    first, last = np.flatnonzero(order >= len(kept))[[0, -1]]
    warn_if_discontinuous([whole[: max(first, 1)]], whole[max(first, 1) : last + 4])
    return whole
