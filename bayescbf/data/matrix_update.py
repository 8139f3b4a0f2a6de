"""How matrices that were made from prices continue others: by the closes that both remember."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from bayescbf.data.array import format_label
from bayescbf.data.continuation import tail
from bayescbf.data.merging import ticks
from bayescbf.data.observations import Observations
from bayescbf.data.provenance import REMEMBERED, Provenance
from bayescbf.data.quotes import Quotes, previous
from bayescbf.data.units import PER_UNIT, conversion, measured_scale
from bayescbf.support.errors import InputError

_ROUNDINGS = 20  # How many ticks of a price a day's volatility can move by, from rounding alone.


def _with_overnight(
    days: Observations, row: int, prices: Quotes, previous_closes: np.ndarray
) -> Observations:
    """Let a day's overnight return run from other closes. `prices` are that day's."""
    before, during = np.nan_to_num(prices.returns[0])
    after = np.log(prices.closes[0] / previous_closes) - during
    after = np.where(np.isnan(after), before, after)
    values = days.values.copy()
    returns = days.returns
    if days.provenance.options["overnight"]:
        scale = days.provenance.scale or 1.0
        values[row] += scale**2 * (np.outer(after, after) - np.outer(before, before))
    if returns is not None:
        scale = measured_scale(returns[row], before + during, PER_UNIT[days.units or "percent"])
        if np.allclose(np.nan_to_num(returns[row]), scale * (before + during), 1e-6, 1e-12):
            returns = returns.copy()  # They are the prices' own, and from no other source.
            returns[row] += scale * (after - before)
    return days.replace(values=values, returns=returns)


def _closes_before(table: Quotes, date: pd.Timestamp, assets: list[object]) -> np.ndarray:
    dates = table.dates[table.dates < date].append(pd.DatetimeIndex([date]))
    closes = table.reindexed(pd.DatetimeIndex(dates), assets).closes
    return np.asarray(previous(closes, ~np.isnan(closes))[-1])


def _restated(stored: Quotes, made: Provenance, assets: list[object]) -> np.ndarray:
    """Mark, by (stored date, asset), the closes that have come again with other values."""
    closes = stored.reindexed(stored.dates, assets).closes
    tables = [x.reindexed(stored.dates, assets) for x in (made.first, made.last) if x is not None]
    return np.any([np.abs(np.log(x.closes / closes)) > 1e-9 for x in tables], axis=0)


def _without_rounding(old: Observations, new: Observations, adjusted: np.ndarray) -> Observations:
    """Leave out the days that were seen, and that differ only by an adjusted history's rounding."""
    made = new.provenance
    tables = [x.reindexed(x.dates, new.assets) for x in (made.first, made.last) if x is not None]
    closes = np.vstack([table.closes for table in tables])
    rounding = _ROUNDINGS * adjusted * ticks(closes) / pd.DataFrame(closes).min().to_numpy()
    rows = old.time.get_indexer(new.time)
    seen = old.with_assets(new.assets).take(rows)
    pairs = [(np.sqrt(np.abs(seen.variances)), np.sqrt(np.abs(new.variances)), made.scale or 1.0)]
    if seen.returns is not None and new.returns is not None:
        pairs.append((seen.returns, new.returns, PER_UNIT[new.units or "percent"]))
    differs = [np.abs(x - y) > scale * (rounding + 1e-9) for x, y, scale in pairs]
    return new.take(np.flatnonzero((rows < 0) | np.any(differs, axis=(0, 2))))


def _from_earlier_close(
    last_seen: Observations, new: Observations, stored: Quotes | None, is_seen: bool
) -> Observations:
    """Give the first new day its overnight return, or leave it out if it was seen with one."""
    made = new.provenance
    date = new.time[0]
    if made.first is None or not made.starts_at(date):
        return new
    first = made.first.reindexed(made.first.dates, new.assets)
    closes = np.full(new.n, np.nan) if stored is None else _closes_before(stored, date, new.assets)
    is_unknown = np.isnan(first.returns[0, 0]).all()
    is_needed = made.options["overnight"] or made.options["first_bar"] or new.returns is not None
    if is_seen and len(new) > 1 and is_needed and stored is not None:
        restated = _restated(stored, made, new.assets)[stored.dates >= date]
        if restated[:2].all(axis=0).any() and len(restated):  # Its history was adjusted.
            return new[1:]
    if not (is_unknown and is_needed):
        return new
    if not np.isnan(closes).all():
        return _with_overnight(new, 0, first, closes)
    if is_seen:
        return new[1:] if len(new) > 1 else new
    if date > last_seen.time[-1] and (made.options["overnight"] or made.options["returns"]):
        raise InputError(
            "The result does not know its last closes, from which the first new overnight return "
            f"runs. Give one more row: start the prices on {format_label(last_seen.time[-1])}."
        )
    return new


def _joint(stored: Provenance, made: Provenance, assets: list[object]) -> Provenance:
    if stored.last is None or made.last is None:
        return made
    dates = stored.last.dates.union(made.last.dates)[-REMEMBERED:]
    old, new = (x.reindexed(pd.DatetimeIndex(dates), assets) for x in (stored.last, made.last))
    overnight = np.where(np.isnan(new.returns[:, 0]), old.returns[:, 0], new.returns[:, 0])
    joined = np.log(new.closes / new.where(new.quoted, old).previous_closes) - new.returns[:, 1]
    is_newer = new.quoted & ~(new.ends < old.ends)
    last = new.with_first_interval(np.where(np.isnan(overnight), joined, overnight)).where(
        is_newer, old
    )
    return replace(stored.with_closing_times(made), last=last)


def continue_matrices(parts: Sequence[Observations], new: Observations) -> tuple[int, Observations]:
    """Count the days that stand, which are all but an unfinished one, and ready the new ones."""
    total = sum(map(len, parts))
    last_seen = tail(parts, 1)
    stored, made = last_seen.provenance, new.provenance
    if made.last is None or not (new.time.dtype.kind == last_seen.time.dtype.kind == "M"):
        return total, new.replace(provenance=stored)
    factor = conversion(made.scale, stored.scale, "the new matrices")
    made = replace(made, scale=stored.scale or made.scale)
    new = new.replace(values=factor**2 * new.values, provenance=made)
    day = last_seen.time[-1]
    old = Observations.join(parts)
    known = stored.last
    if known is not None and made.first is not None:
        known = known[known.dates <= day] if day in known.dates else None

    times = [x.closing_times.get(str(day)[:10], np.nan) for x in (stored, made)]
    if times[1] < times[0] and new.time[-1] == day:  # An unfinished day that has been seen whole.
        new = new[:-1]
    if times[1] > times[0] and day in new.time:
        total -= 1
        if made.first is not None and made.starts_at(day) and known is not None:
            _require_whole_day(known[-1:], made.first)
    if len(new):
        new = _from_earlier_close(last_seen, new, known, new.time[0] in old.time[:total])
    adjusted = np.zeros(new.n, bool)
    if known is not None:
        adjusted = _restated(known, made, new.assets).sum(axis=0) >= min(2, len(known))
    if adjusted.any():
        new = _without_rounding(old[:total], new, adjusted)
    return total, new.replace(provenance=_joint(stored, made, new.assets))


def _require_whole_day(stored: Quotes, first: Quotes) -> None:
    if np.nanmin(first.starts) > np.nanmin(stored.starts):
        raise InputError(
            f"The new prices start in the middle of {format_label(first.dates[0])}. A realized "
            "matrix needs its whole day: give that day's earlier prices too."
        )


def with_later_overnights(whole: Observations, stored: Provenance) -> Observations:
    """Let the days after an inserted or a corrected one start from its closes."""
    joint = whole.provenance.last
    if joint is None or stored.last is None or whole.provenance.first is None:
        return whole
    table = joint.reindexed(joint.dates, whole.assets)
    overnight = np.log(table.closes / table.previous_closes) - table.returns[:, 1]
    old = stored.last.reindexed(joint.dates, whole.assets)
    is_old = np.isclose(table.closes, old.closes, 1e-12, 0, equal_nan=True).all(axis=1)
    is_moved = (np.abs(np.log(table.previous_closes / old.previous_closes)) > 1e-12).any(axis=1)
    is_stale = (np.abs(overnight - table.returns[:, 0]) > 1e-12).any(axis=1)
    for row in np.flatnonzero(is_old & is_moved & is_stale & joint.dates.isin(whole.time)):
        position = int(whole.time.searchsorted(joint.dates[row]))
        whole = _with_overnight(whole, position, table[row : row + 1], table.previous_closes[row])
        table.returns[row, 0] = overnight[row]
    return whole.replace(provenance=replace(whole.provenance, last=table))
