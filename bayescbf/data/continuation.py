"""How new days follow those already seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.days import Days
from bayescbf.data.plausibility import doubt_calendar, doubt_units, likely_factor
from bayescbf.support.errors import DataWarning, InputError, warn

_EQUAL = 1e-7  # In units of correlation: what writing a file and reading it back may change.
_RECENT = 750
_UNDATED = r" \+\d+$"


class RevisedError(InputError):
    """Days that were seen before have come again with other values."""


def require_later(old: pd.Index, added: pd.Index) -> None:
    """Refuse new days that do not follow the old ones, and point out a gap before them."""
    if added[0] <= old[-1]:
        raise InputError(
            f"The new days start on {format_label(added[0])}, but the result already runs to "
            f"{format_label(old[-1])}. Pass only the days after that."
        )
    doubt_calendar(old[-_RECENT:], added)


def _differ(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    spread = np.sqrt(np.abs(old.diagonal(axis1=1, axis2=2)))
    return np.asarray(
        (np.abs(old - new) > _EQUAL * spread[:, None] * spread[..., None]).any((1, 2))
    )


def latest(parts: Sequence[Days], count: int) -> tuple[Days, ...]:
    """Keep the last days alone, so that an update does not cost the whole past."""
    kept: list[Days] = []
    for part in reversed(parts):
        if count > 0 and len(part):
            kept.insert(0, part[-count:])
            count -= len(part)
    return tuple(kept)


def _tail(parts: Sequence[Days], count: int) -> Days:
    return Days.join(latest(parts, count))


def _repeats(parts: Sequence[Days], new: Days) -> int:
    """Count back to the day on which unlabelled matrices start; zero if they are all new."""
    total = sum(map(len, parts))
    if total > 1 and len(new) > 1 and not _differ(parts[0].Y[:2], new.Y[:2]).all():
        return total  # The whole growing file, in which a day may have been revised.
    old = _tail(parts, len(new))
    for start in np.flatnonzero(~_differ(old.Y, new.Y[:1])):
        if not _differ(old.Y[start:], new.Y[: len(old) - start]).any():
            return len(old) - int(start)
    return 0


def _require_same(old: Days, again: Days) -> None:
    """Refuse a revision. Days that were filled both times are not compared."""
    compared, spread = old.intact | again.intact, np.sqrt(np.abs(old.Y.diagonal(0, 1, 2)))
    changes = {"matrix": _differ(old.Y, again.Y)}
    for what, name in (("returns", "returns"), ("regressors", "exog")):
        before, after = getattr(old, name), getattr(again, name)
        if before is not None and after is not None:
            same = np.isclose(before, after, _EQUAL, _EQUAL * np.abs(before).max())
            changes[what] = ~same.reshape(len(old), -1).all(axis=1)
    if not len(revised := np.flatnonzero(np.any(list(changes.values()), axis=0) & compared)):
        return
    first = revised[0]
    what = next(what for what, changed in changes.items() if changed[first])
    with np.errstate(all="ignore"):
        ratios = again.Y[first].diagonal() / spread[first] ** 2
    remedy = "If the revision is right, estimate again with refit=True."
    if what == "matrix" and np.allclose(ratios, ratios[0], 1e-4) and abs(np.log(ratios[0])) > 2:
        remedy = f"It is {likely_factor(ratios[0])} times as large, so the units differ. {remedy}"
    raise RevisedError(
        f"The result has already seen {format_label(old.time[first])}, and the {what} of that day "
        f"changed, as did {len(revised) - 1} later day(s). {remedy}"
    )


def _dates(time: pd.Index) -> pd.DatetimeIndex:
    """Read labels as dates, with NaT for those of the days that came with none."""
    texts = time.map(format_label)
    return pd.to_datetime(
        texts.where(~texts.str.contains(_UNDATED)), format="ISO8601", errors="coerce"
    )


def _as_known(parts: Sequence[Days], new: Days) -> Days:
    """Give a day that comes again the label that it has, though it was stamped at another hour."""
    last, added = parts[-1].time, new.time
    if not (isinstance(last, pd.DatetimeIndex) and isinstance(added, pd.DatetimeIndex)):
        return new
    if added[0].normalize() > last[-1] or any(x.time.dtype.kind != "M" for x in parts):
        return new
    old = pd.DatetimeIndex(last[:0].append([part.time for part in parts]))
    if not (old.normalize().is_unique and added.normalize().is_unique):
        return new
    found = old.normalize().get_indexer(added.normalize())
    return new.but(time=added.where(found < 0, old[found]))


def _unseen(parts: Sequence[Days], new: Days) -> Days:
    """Drop the days that were seen before, and label the others."""
    new = _as_known(parts, new)
    last, added = parts[-1].time, new.time
    if added.equals(pd.RangeIndex(len(added))):
        if back := _repeats(parts, new):
            _require_same(_tail(parts, back)[: len(new)], new[:back])
        new = new[back:]
        if last.dtype.kind in "iu":
            return new.but(time=last[-1] + 1 + pd.RangeIndex(len(new)))
        # No calendar is known, so every label becomes text.
        texts = [f"{format_label(last[-1])} +{day + 1}" for day in range(len(new))]
        return new.but(time=pd.Index(texts, object))
    if ordered := last.dtype.kind == added.dtype.kind != "O":
        if added[0] > last[-1]:
            return new
        new = new[int((added < parts[0].time[0]).sum()) :]  # The sample may have started later.
    else:
        new = new.but(time=pd.Index(map(format_label, added), object))
    old = Days.join(parts)
    known = old.time if new.time.dtype.kind != "O" else pd.Index(map(format_label, old.time))
    found = known.get_indexer(new.time)
    if not ordered and (found == 0).any():
        new, found = new[(found == 0).argmax() :], found[(found == 0).argmax() :]
    earlier = new.time <= last[-1] if ordered else found >= 0
    if not ordered and added.dtype.kind == "M":  # Days that came undated are known by their values.
        dates = _dates(old.time)
        for at in np.flatnonzero(dates.isna())[-_RECENT:]:
            if len(same := np.flatnonzero((found < 0) & ~_differ(old.Y[at : at + 1], new.Y))):
                found[same[0]] = at
        earlier = (found >= 0) | (added[len(added) - len(new) :] <= dates.max())
    count = int(np.flatnonzero(earlier).max(initial=-1) + 1)
    if not len(new) or (found[:count] < 0).any():
        late = abridge([format_label(day) for day in new.time[:count][found[:count] < 0]], 3)
        raise RevisedError(
            f"The result already runs to {format_label(last[-1])}, and has not seen these earlier "
            f"days: {late or 'all'}. To take them in, estimate again with refit=True."
        )
    if count:
        at = found[:count]
        beside = {k: getattr(old, k) for k in ("Y", "time", "returns", "exog", "filled")}
        _require_same(
            old.but(**{k: v[at] for k, v in beside.items() if v is not None}), new[:count]
        )
    return new[count:]


def following(parts: Sequence[Days], new: Days) -> Days:
    """Give the days that have not been seen, which may be none, and voice any doubt about them."""
    for name, what in (("returns", "returns"), ("exog", "regressors")):
        had, has = (getattr(days, name) is not None for days in (parts[0], new))
        if had and not has:
            raise InputError(f"The result has seen {what}. Pass the new days' as {name}=.")
        if has and not had:
            raise InputError(f"The result was estimated without {what}. Fit it again with {name}=.")
    if len(new := _unseen(parts, new)):
        times = [part.time[-_RECENT:] for part in parts[-_RECENT:]]
        if all(time.dtype.kind == new.time.dtype.kind != "O" for time in times):
            require_later(times[0].append(times[1:]), new.time)
        doubt_units(_tail(parts, 60), new)
    return new


def _without_future(old: Days, after: int) -> Days:
    """Drop last days that have yet to come, and so were mistyped, once earlier ones arrive."""
    if not old.time[after] > pd.Timestamp.now() + pd.Timedelta(days=7) > old.time[after - 1]:
        return old
    days = abridge([format_label(day) for day in old.time[after:]])
    warn(f"These days lie in the future, and were dropped: {days}.", DataWarning)
    return old[:after]


def merged(parts: Sequence[Days], new: Days) -> Days:
    """Give the whole series, in which the new days replace any that they revise."""
    old, new = Days.join(parts), _as_known(parts, new)
    try:
        return Days.join([old, later]) if len(later := following(parts, new)) else old
    except RevisedError:
        pass
    if new.time.equals(pd.RangeIndex(len(new))):  # It is the whole growing file.
        before, after = 0, len(new)
    elif old.time.dtype.kind == new.time.dtype.kind != "O":
        new = new[int((new.time < old.time[0]).sum()) :] or new
        before, after = (old.time < new.time[0]).sum(), (old.time <= new.time[-1]).sum()
        if after < len(old) and old.time.dtype.kind == "M":
            old = _without_future(old, after)
    else:
        known, given = (pd.Index(map(format_label, days.time)) for days in (old, new))
        shared = np.flatnonzero(known.isin(given))
        if not len(shared):
            raise InputError("These days cannot be placed among the others. Pass the whole series.")
        before, after = shared[0], shared[-1] + 1
    whole = Days.join([part for part in (old[:before], new, old[after:]) if len(part)])
    doubt_units(whole[:1], whole[1:])
    return whole
