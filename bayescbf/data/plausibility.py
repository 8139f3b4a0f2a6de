"""Doubts about new days: a gap in the calendar, or a change of units."""

import numpy as np
import pandas as pd

from bayescbf.data.array import format_label
from bayescbf.data.days import Days
from bayescbf.support.errors import DataWarning, warn

_FACTORS = {252: "annualised", 100: "", 1e4: "percent squared", 252e4: "annualised percent squared"}
_JUMP = 60.0  # In the crashes of 2008, 2015 and 2020, the typical variance rose under half as much.
_ALONE = 2000.0  # One asset may jump some hundredfold on its own news.
_RETURN_JUMP = 25.0


def doubt_calendar(old: pd.Index, added: pd.Index) -> None:
    """Warn of a step that is unusual for the series. A weekend or a single holiday is not."""
    if old.dtype.kind != "M" or len(old) < 3:
        return
    stamps = old.append(added)
    days = stamps.to_numpy().astype("M8[D]")
    week = "1111111" if (old.day_of_week >= 5).mean() > 0.1 else "1111100"
    steps = np.busday_count(days[:-1], days[1:], week)
    past, coming = np.sort(steps[: len(old) - 1]), steps[len(old) - 1 :]
    # The third longest, since a closure such as that of September 2001 sets no precedent.
    usual = max(2, 1.5 * np.median(past), past[-3:][0])
    if len(long := np.flatnonzero(coming > usual)):
        before, after = map(format_label, stamps[len(old) - 1 + long[0] :][:2])
        warn(
            f"There is a gap: {after} comes long after {before}, {coming[long[0]]} days on where "
            f"{np.median(past):.0f} is usual. It is taken to follow at once. If days are missing, "
            "pass them later, with refit=True.",
            DataWarning,
        )


def likely_factor(ratio: float) -> str:
    """Name the usual change of units that is nearest to a ratio."""
    size = abs(np.log(ratio))
    factor = min(_FACTORS, key=lambda own: abs(np.log(own) - size) + 0.7 * (own == 100))
    if abs(np.log(factor) - size) > np.log(8):
        return f"{ratio:.2g}"
    return f"{factor:,.0f}" if ratio > 1 else f"1/{factor:,.0f}"


def _jump(levels: np.ndarray, first: int, limit: float) -> tuple[int, float] | None:
    """Find the first day from which log levels stay far from those of the five days before."""
    series = pd.Series(levels)
    before = series.rolling(5, min_periods=1).median().shift().to_numpy()
    after = series[::-1].rolling(3, min_periods=1).median().to_numpy()[::-1]
    far = np.minimum(np.abs(levels - before), np.abs(after - before)) > np.log(limit)
    days = first + np.flatnonzero(far[first:])
    return (int(days[0]), float(np.exp((after - before)[days[0]]))) if len(days) else None


def doubt_units(old: Days, new: Days) -> None:
    """Warn if the variances or the returns change by more than any crash explains."""
    variances = (
        np.abs(np.vstack([days.Y.diagonal(axis1=1, axis2=2) for days in (old, new)])) + 1e-300
    )
    relative = np.log(variances) - np.median(np.log(variances[: len(old)]), axis=0)
    whose, jump = "the variances", _jump(np.median(relative, axis=1), len(old), _JUMP)
    traded = (variances > 1e-290).all(axis=0)
    for i in () if jump else np.flatnonzero(traded & (np.ptp(relative, axis=0) > np.log(_ALONE))):
        if jump := _jump(relative[:, i], len(old), _ALONE):
            whose = f"the variances of {new.assets[i]}"
            break
    if jump:
        warn(
            f"From {format_label(new.time[jump[0] - len(old)])} {whose} are {jump[1]:.3g} times "
            f"those before, so their units seem to differ by a factor of {likely_factor(jump[1])}. "
            "If so, rescale them, and pass them again with refit=True.",
            DataWarning,
        )
    elif old.returns is not None and new.returns is not None:
        sizes = np.abs(np.vstack([old.returns, new.returns])) / np.sqrt(variances)
        before, after = (part[part > 0] for part in np.split(sizes, [len(old)]))
        if not (before.size and after.size):
            return
        ratio = np.median(after) / np.median(before)
        # A few returns can well be tiny, but not huge.
        if ratio > _RETURN_JUMP or (ratio < 1 / _RETURN_JUMP and after.size >= 5):
            warn(
                f"For their variances, the new returns are {ratio:.3g} times the earlier ones. "
                "They seem to be prices, or in other units, such as percent for decimals.",
                DataWarning,
            )
