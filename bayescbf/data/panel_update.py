"""How new quotes continue a dated panel."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, are_named, format_label
from bayescbf.data.calendar import LISTED_FOR, LONGEST_GAP, day_numbers
from bayescbf.data.continuation import (
    Continuation,
    RevisedError,
    refuse_skipped,
    tail,
    warn_if_discontinuous,
    warn_of_backfill,
)
from bayescbf.data.merging import Comparison, Overlay, common_intervals, matched_dates
from bayescbf.data.observations import Observations
from bayescbf.data.panel import Panel
from bayescbf.data.panel_days import Dated, quotes_of, stored_quotes
from bayescbf.data.plausibility import future_leap, likely_factor, warn_if_gap
from bayescbf.data.presence import FROZEN, places
from bayescbf.data.provenance import Provenance
from bayescbf.data.quotes import Grid, Quotes, previous, previous_rows
from bayescbf.data.types import Label
from bayescbf.support.errors import DataWarning, InputError, warn

# Takes the log moves that join two pieces, by (date, asset), and the dates from which they run.
# Gives the logs of any splits in them.
type SplitFinder = Callable[[pd.DataFrame, np.ndarray], np.ndarray]

_CONTEXT = 60  # Days before the new ones, for the calendar and the checks.


def _are_among(assets: Iterable[Label], others: Iterable[Label]) -> np.ndarray:
    """Do pandas' `isin`, which takes milliseconds on text."""
    known = set(others)
    return np.array([asset in known for asset in assets], bool)


def _recent(parts: Sequence[Observations], new: Quotes) -> Observations:
    """Join the days that the new quotes can touch, from a move of each asset on."""
    first = new.dates[0] - pd.Timedelta(days=LISTED_FOR)
    overlapping = sum(len(part) - part.time.searchsorted(first) for part in parts)
    days = tail(parts, int(overlapping) + _CONTEXT)
    has_moved = (np.abs(days.require_returns()[:_CONTEXT]) > 0).any(axis=0)
    is_quoted = _are_among(days.assets, compress(new.assets, new.quoted.any(axis=0)))
    return days if has_moved[is_quoted].all() else Observations.join(parts)


def _check_future(seen: pd.Index, dates: pd.DatetimeIndex) -> None:
    leap = future_leap(seen[0], seen.union(dates)) if dates[-1] > seen[-1] else ""
    if leap:
        raise InputError(leap)
    tomorrow = pd.Timestamp.now() + pd.Timedelta(days=1)
    if seen[-1] <= tomorrow < dates[-1].normalize():
        warn(f"The days up to {format_label(dates[-1])} lie in the future.", DataWarning)


def _on_one_grid(
    old: Quotes, new: Quotes, old_grid: Grid | None, new_grid: Grid | None
) -> tuple[Quotes, Quotes, Grid | None]:
    """Where the intervals' labels cannot be matched, give one table those of the other."""
    counts = len(old.intervals), len(new.intervals)
    if (counts[0] == 1 and not old_grid) != (counts[1] == 1 and not new_grid):
        raise InputError(
            f"The result has seen {counts[0]} interval(s) a day, and the new days have "
            f"{counts[1]}. Make them with the same every=."
        )
    same_kind = isinstance(old.intervals[-1], str) == isinstance(new.intervals[-1], str)
    if old_grid == new_grid and (old_grid or (same_kind and counts[0] > 1)):
        return old, new, old_grid
    if (old_grid and new_grid) or max(counts) > 1.25 * min(counts):
        warn(
            f"The result has seen {counts[0]} intervals a day, and the {counts[1]} of the new days "
            "are other ones. If the prices were read with every= or hours=, give the same again.",
            DataWarning,
        )
    grid, labels = (old_grid, old.intervals) if old_grid else (new_grid, new.intervals)
    if grid is None:
        labels = max(old.intervals, new.intervals, key=len)
    else:
        numbers = grid.numbers(labels)
        added = numbers.max(initial=0) + 1 + np.arange(max(counts) - len(labels))
        labels = grid.labels(np.r_[numbers, added])
    old, new = (replace(x, intervals=labels[: len(x.intervals)]) for x in (old, new))
    if old_grid:
        new = replace(new, starts=np.nan * new.starts, ends=np.nan * new.ends)
    return old, new, grid


def _with_splits(overlay: Overlay, merged: Quotes, find_splits: SplitFinder) -> Quotes:
    """Take any split out of the moves that join the two tables."""
    joins = overlay.leading & ~overlay.old.quoted & ~overlay.differenced
    if not joins.any():
        return merged
    first = merged.returns[:, 0]
    moves = pd.DataFrame(
        np.where(joins, first / overlay.scale, np.nan), merged.dates, merged.assets
    )
    dates = np.broadcast_to(day_numbers(merged.dates)[:, None], joins.shape)
    splits = find_splits(moves, previous(dates, merged.quoted))
    return merged.with_first_interval(first + overlay.scale * splits * joins)


def _require_earlier_closes(overlay: Overlay, merged: Quotes) -> None:
    """Ask for one more row, if the result lacks the close from which a first return runs."""
    old = overlay.old
    joins = overlay.leading & ~old.quoted & (previous_rows(old.quoted) >= 0)
    lacking = (joins & np.isnan(merged.previous_closes)).any(axis=0)
    lacking &= old.quoted[old.quoted.any(axis=1)][-LONGEST_GAP - 1 :].any(axis=0)
    if not lacking.any():
        return
    since = old.dates[previous_rows(old.quoted)[-1, lacking].min()]
    names = abridge([str(old.assets[i]) for i in np.flatnonzero(lacking)])
    fact = f"The result does not know the last close of {names}"
    remedy = f"Give one more row: start the prices on {format_label(since)} or earlier."
    if lacking.sum() == overlay.leading.sum():
        raise InputError(f"{fact}, from which the first new return runs. {remedy}")
    warn(f"{fact}, so the first move after it was left out. {remedy}", DataWarning)


def _require_same_differences(overlay: Overlay, stored: Provenance, made: Provenance) -> None:
    """Refuse to continue a series' plain changes with its log returns, or the other way round."""
    assets = overlay.old.assets
    is_other = are_named(assets, stored.differences) != are_named(assets, made.differences)
    is_other &= overlay.old.quoted.any(axis=0) & np.isfinite(overlay.new.closes).any(axis=0)
    if is_other.any():
        raise InputError(
            f"{abridge([str(assets[i]) for i in np.flatnonzero(is_other)])}: differenced in the "
            "result or in the new days, but not in both. Give the same differences=."
        )


def _compare(
    overlay: Overlay, merged: Quotes, seen: pd.Index, provenance: Provenance
) -> tuple[Comparison, Dated, np.ndarray]:
    """Put the merged quotes on the calendar, and set them against the days that were seen."""
    old, new = overlay.old, overlay.new
    dated = Dated.of(merged, provenance.calendar)
    was_day = merged.dates.isin(seen)
    is_day = dated.is_day | was_day | (old.quoted.any(axis=1) & (merged.dates < seen[0]))
    dates = merged.dates[is_day]
    given = new.where(overlay.taken).on_days(is_day).quoted
    is_first = given & (previous_rows(given) < 0)
    incomplete = np.zeros_like(given)
    if not overlay.has_closes:  # The stored days hold the returns of other dates already.
        summed_again = np.zeros_like(new.quoted)
        summed_again[is_day] = given & ~new.quoted[is_day] & was_day[is_day, None]
        merged = merged.where(~summed_again)
        first, last = day_numbers(merged.dates[overlay.given.any(axis=1)])[[0, -1]]
        numbers = day_numbers(dates)
        starts_late = (np.r_[-np.inf, numbers[:-1]] + 1 < first) & (first <= numbers)
        off_calendar = _are_among(merged.assets, provenance.off_calendar)
        incomplete = (starts_late[:, None] & off_calendar) | (numbers > last)[:, None]
    dated = Dated(merged, is_day, dated.carried)
    after, frozen = dated.days()
    stored = (merged.dates <= seen[-1])[:, None]
    comparison = Comparison(
        before=old.where(stored)[is_day],
        after=after,
        seen=(was_day | (merged.dates < seen[0]))[is_day, None],
        given=given,
        leading=is_first & overlay.leading.any(axis=0),
        extended=overlay.extended[is_day],
        incomplete=incomplete,
        scale=overlay.scale,
        differenced=overlay.differenced,
        refit=overlay.refit,
    )
    return comparison, dated, frozen


def _named(quotes: Quotes, marks: np.ndarray) -> str:
    cells = np.argwhere(marks)
    return abridge([f"{quotes.assets[i]} on {format_label(quotes.dates[t])}" for t, i in cells])


def _require_no_revision(comparison: Comparison, seen: pd.Index) -> None:
    before, after = comparison.before, comparison.after
    refuse_skipped(after.dates[~comparison.seen[:, 0] & (after.dates < seen[-1])], seen[-1])
    revised = comparison.revised & (after.dates >= seen[0])[:, None]
    if not revised.any():
        return
    row, column = np.argwhere(revised)[0]
    old = before.totals[row, column]
    new = after.totals[row, column]
    remedy = "If the revision is right, estimate again with refit=True."
    with np.errstate(all="ignore"):
        ratios = np.square(after.totals / before.totals)[revised]
    if len(ratios) > 1 and np.allclose(ratios, ratios[0], 1e-4) and not 0.1 < ratios[0] < 10:
        remedy = (
            f"Their squares are {likely_factor(ratios[0])} times as large, so the units differ."
        )
    raise RevisedError(
        f"The result has already seen {format_label(after.dates[row])}, and these returns changed: "
        f"{_named(after, revised)}. The first was {old:.4g}, and is {new:.4g}. {remedy}"
    )


def _report(comparison: Comparison, frozen: np.ndarray, seen: pd.Index) -> None:
    """Say what was made of the days that came again, and of frozen prices."""
    after = comparison.after
    backfill = comparison.backfill & ~np.isnan(after.totals) & (after.dates >= seen[0])[:, None]
    if backfill.any() and not comparison.refit:
        warn_of_backfill([after.assets[i] for i in np.flatnonzero(backfill.any(axis=0))])
    if comparison.adjusted.any():
        warn(
            "Earlier closes were adjusted for a split or a dividend, so these returns were "
            f"replaced by the true ones: {_named(after, comparison.adjusted)}.",
            DataWarning,
        )
    if comparison.assumed.any():
        warn(
            f"These closes are not the stored ones: {_named(after, comparison.assumed)}. They were "
            "taken as adjusted for a split or a dividend, which changes no earlier return. If they "
            "are corrections, give the day before too, with refit=True.",
            DataWarning,
        )
    newly_frozen = frozen & comparison.replaced
    if newly_frozen.any():
        warn(FROZEN.format(places(newly_frozen, after.dates, after.assets)), DataWarning)


def _check_later_days(recent: Observations, later: Observations) -> None:
    calendar = later.provenance.calendar
    if calendar.dates:
        skipped = calendar.lacking(recent.time[-1:].append(later.time))
        if len(skipped):
            warn(
                f"There is a gap: the calendar has {abridge(list(map(format_label, skipped)))}, "
                "with no price. If days are missing, pass them later, with refit=True.",
                DataWarning,
            )
    else:
        warn_if_gap(recent.time, later.time, strict=True)
    if later.ranges is None or recent.ranges is None:
        return
    had_ranges = np.pad(np.isfinite(recent.ranges).any(axis=0), (0, later.n - recent.n))
    lacking = later.present & had_ranges
    if lacking.any() and not np.isfinite(later.ranges[lacking]).any():
        warn(
            "The result has seen ranges, and the new days have none, so the forecast keeps the "
            "last ones. Give bars with their highs and lows, or a panel with ranges=.",
            DataWarning,
        )
    ratio = pd.Series(later.ranges.ravel()).median() / pd.Series(recent.ranges.ravel()).median()
    if ratio > 30 or 0 < ratio < 1 / 30:
        raise InputError(
            f"The new ranges are {ratio:.3g} times the earlier ones, so their units differ. Give "
            "them in the returns' units."
        )


def _joint(seen: Provenance, new: Provenance, grid: Grid | None, scale: float | None) -> Provenance:
    options = {**seen.options, **new.options}
    if seen.scale is not None and seen.grid != new.grid:
        options = dict(seen.options)
    return replace(
        seen.with_closing_times(new).with_seven_day(new.seven_day),
        calendar=seen.calendar.followed_by(new.calendar),
        options=options,
        scale=scale,
        grid=grid,
        differences=tuple(dict.fromkeys([*seen.differences, *new.differences])),
    )


def continue_panel(
    parts: Sequence[Observations],
    new: Quotes,
    made: Provenance,
    refit: bool,
    find_splits: SplitFinder,
) -> Continuation:
    """Take in quotes, which have the result's units and its names for the assets.

    `made` says how they were read.
    """
    total = sum(map(len, parts))
    recent = _recent(parts, new)
    stored = recent.provenance
    _check_future(recent.time[-3:], new.dates)
    old, new, grid = _on_one_grid(quotes_of(recent), new, stored.grid, made.grid)
    old_intervals = old.intervals[: recent.values.shape[1]] if not stored.grid else stored.intervals
    is_seen = old.dates.isin(recent.time)
    old = replace(old, dates=matched_dates(old.dates, new.dates))
    seen = old.dates[is_seen]

    assets = list(dict.fromkeys([*old.assets, *new.assets]))
    labels = pd.DatetimeIndex(old.dates.union(new.dates)), assets, common_intervals(old, new, grid)
    given = np.outer(labels[0].isin(new.dates), _are_among(assets, new.assets))
    scale = stored.scale or made.scale
    old = old.reindexed(*labels)
    new = new.reindexed(*labels)
    provenance = _joint(stored, made, grid, scale)
    differenced = are_named(assets, provenance.differences)
    knows_times = stored.ends_at(recent.time[-1])
    overlay = Overlay(old, new, given, scale or 1, grid, refit, knows_times, differenced)
    _require_same_differences(overlay, stored, made)
    merged = _with_splits(overlay, overlay.merged(), find_splits)
    _require_earlier_closes(overlay, merged)

    comparison, dated, frozen = _compare(overlay, merged, seen, provenance)
    if not refit:
        _require_no_revision(comparison, seen)
    _report(comparison, frozen, seen)

    after, replaced = comparison.after, comparison.replaced
    standing = comparison.before.without_returns(
        comparison.before.unchanged & np.isnan(after.totals)
    )
    days = after.where(replaced, standing)
    in_use = ~np.isnan(days.returns).all(axis=(0, 2)) | pd.Index(days.intervals).isin(old_intervals)
    intervals = [label for label, used in zip(days.intervals, in_use, strict=True) if used]
    in_sample = days.dates >= seen[0]
    days = days[in_sample].reindexed(days.dates[in_sample], assets, intervals)
    provenance = dated.remembered(provenance, replace(after, intervals=intervals))

    for note in filter(
        None, [dated.beyond(provenance.calendar), provenance.unfinished(days.dates[-1])]
    ):
        warn(note, DataWarning)

    changed = replaced[in_sample].any(axis=1)
    first = int(changed.argmax()) if changed.any() else len(days)
    later = Panel.of_quotes(days[first:], recent, provenance)
    kept = total - len(recent) + first
    if len(days) > len(recent):
        fresh = later[int(later.time.searchsorted(seen[-1], "right")) :]
        _check_later_days(tail(parts, 750), fresh)
    if len(later):
        warn_if_discontinuous([recent[: max(first, 1)]], later)
    if intervals[: len(old_intervals)] != list(old_intervals):  # The stored days get the new ones.
        quotes = stored_quotes(Observations.join(parts)[:kept], old_intervals)
        quotes = quotes.reindexed(quotes.dates, assets, intervals)
        earlier = Panel.of_quotes(quotes, recent, provenance)
        return Continuation(0, Observations.join([earlier, later]))
    return Continuation(kept, later)
