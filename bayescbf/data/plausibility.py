"""Warnings about new days: a gap in the calendar, a change of units, or a bad price."""

import numpy as np
import pandas as pd

from bayescbf.data.alignment import first_odd_run, warn_if_return_units_change
from bayescbf.data.array import abridge, format_label
from bayescbf.data.observations import Observations
from bayescbf.support.errors import DataWarning, warn

_FACTORS = {252: "annualised", 100: "", 1e4: "percent squared", 252e4: "annualised percent squared"}
_JUMP = 60.0  # In the crashes of 2008, 2015 and 2020, the typical variance rose under half as much.
_QUARTER = 70  # Weekdays, at most.
_CRASH = 1000.0  # From the calmest month to the worst day of 2008, it rose 150-fold.
_ALONE = 200.0  # Relative to the other assets. On its own news, one may rise a hundredfold.


def future_leap(last: pd.Timestamp, dates: pd.Index) -> str:
    """Name a date after the last one that lies past tomorrow, and does not simply follow on.

    Simulated days may well run past today, with holidays among them.
    """
    tomorrow = pd.Timestamp.now().normalize() + pd.Timedelta(days=1)
    stamps = pd.DatetimeIndex(dates[dates > last]).insert(0, last).normalize()
    days = stamps.to_numpy().astype("M8[D]")
    longest = np.where(stamps[:-1] <= tomorrow, 2, _QUARTER)
    steps = np.busday_count(days[:-1], days[1:])
    leaps = (stamps[1:] > tomorrow) & (steps > np.maximum(longest, 2 * np.r_[0, steps[:-1]]))
    if not leaps.any():
        return ""
    return (
        f"There is a price for {format_label(stamps[1:][leaps][0])}, which lies in the future. "
        "Correct its date, or leave it out."
    )


def warn_if_gap(old: pd.Index, added: pd.Index, strict: bool = False) -> None:
    """Warn of a step that is unusual for the series. A weekend or a single holiday is not.

    If `strict`, a holiday is too, after a quarter without one.
    """
    if old.dtype.kind != "M" or len(old) < 3:
        return
    stamps = old.append(added)
    days = stamps.to_numpy().astype("M8[D]")
    week = "1111111" if (old.day_of_week >= 5).mean() > 0.1 else "1111100"
    steps = np.busday_count(days[:-1], days[1:], week)
    past = np.sort(steps[: len(old) - 1])
    coming = steps[len(old) - 1 :]
    # The third longest, since a closure such as that of September 2001 sets no precedent.
    holidays = not (strict and len(past) > _QUARTER and past[-1] <= 1)
    usual = max(1 + holidays, 1.5 * np.median(past), past[-3:][0])
    long = np.flatnonzero(coming > usual)
    if len(long):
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
    factor = min(
        _FACTORS, key=lambda candidate: abs(np.log(candidate) - size) + 0.7 * (candidate == 100)
    )
    if abs(np.log(factor) - size) > np.log(8):
        return f"{ratio:.2g}"
    return f"{factor:,.0f}" if ratio > 1 else f"1/{factor:,.0f}"


def _jumps(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Measure log levels from those of the five days before: each day's, and the next three's."""
    frame = pd.DataFrame(levels)
    before = frame.rolling(5, min_periods=1).median().shift().to_numpy()
    return levels - before, frame[::-1].rolling(3, min_periods=1).median().to_numpy()[::-1] - before


def _is_crash(old: Observations, day: Observations) -> bool:
    """Tell a crash from a change of units, which would leave the correlations as they were."""
    days = Observations.join([old, day])
    scale = np.nan_to_num(np.where(days.variances > 0, days.variances, np.nan) ** -0.5)
    together = (
        np.square(np.matvec(days.intervals, scale)).sum(axis=1)
        / days.present.sum(axis=1).clip(1) ** 2
    )
    return bool(together[-1] > np.quantile(together[:-1], 0.95) * (1 + 1e-9))


def _warn_if_all_rescaled(
    old: Observations, new: Observations, jumps: np.ndarray, persistent: np.ndarray
) -> bool:
    sizes = np.minimum(np.abs(jumps), np.abs(persistent))
    for t in np.flatnonzero(sizes > np.log(_JUMP)):
        if 0 < persistent[t] < np.log(_CRASH) and _is_crash(old, new[t : t + 1]):
            return False
        warn(
            f"From {format_label(new.time[t])} the variances are {np.exp(persistent[t]):.3g} times "
            "those before, so their units seem to differ by a factor of "
            f"{likely_factor(np.exp(persistent[t]))}. If so, rescale them, and pass them again "
            "with refit=True.",
            DataWarning,
        )
        return True
    return False


def _warn_if_one_jumps(new: Observations, jumps: np.ndarray) -> None:
    for i in np.flatnonzero((np.abs(jumps) > np.log(_JUMP)).any(axis=0)):
        others = pd.DataFrame(np.delete(jumps, i, axis=1))
        alone = jumps[:, i] - others.median(axis=1).fillna(0).to_numpy()
        days = np.flatnonzero((np.abs(alone) > np.log(_ALONE)) & (alone * jumps[:, i] > 0))
        if len(days):
            ratio = np.exp(jumps[days[0], i])
            warn(
                f"On {format_label(new.time[days[0]])} the variances of {new.assets[i]} jump to "
                f"{ratio:.3g} times those before, while the other assets' do not. That is a bad "
                f"price, a split, or units that differ by a factor of {likely_factor(ratio)}, and "
                "it distorts the forecast. If so, pass the corrected day with refit=True.",
                DataWarning,
            )


def _warn_if_returns_rescaled(old: Observations, new: Observations) -> None:
    """Judge days of few returns, which are too noisy for their squares to be taken as variances."""
    usual = pd.DataFrame(old.variances).mean().where(old.present.sum(axis=0) >= 10).to_numpy()
    with np.errstate(all="ignore"):
        squares = pd.DataFrame(new.variances / usual).replace([0, np.inf], np.nan)
    typical = squares.median(axis=1).to_numpy()
    outliers = np.argwhere(squares.to_numpy() > 3 * _ALONE * np.fmax(typical, 1)[:, None])
    odd = first_odd_run(squares.to_numpy(), 0)
    if odd:
        warn(
            f"From about {format_label(new.time[odd[0]])} the returns are {odd[1]:.3g} times their "
            "usual size, so their units seem to differ. If so, rescale them, and pass them again "
            "with refit=True.",
            DataWarning,
        )
    elif len(outliers):
        moves = [
            f"{new.assets[i]} by {new.require_returns()[t, i]:.3g} on {format_label(new.time[t])}"
            for t, i in outliers
        ]
        warn(
            f"These assets moved alone, and by over twenty times their usual size: "
            f"{abridge(moves, 20)}. "
            "If that is a bad price or a split, pass the corrected day with refit=True.",
            DataWarning,
        )


def warn_if_units_change(old: Observations, new: Observations) -> None:
    """Warn if the variances or the returns change in a way that no crash explains."""
    variances = np.vstack([old.variances, new.variances])
    if new.is_panel and new.values.shape[1] < 10:
        _warn_if_returns_rescaled(old, new)
        return
    logs = np.log(np.where(variances > 0, variances, np.nan))
    jumps, persistent = (x[len(old) :] for x in _jumps(logs))
    typical = (pd.DataFrame(x).median(axis=1).to_numpy() for x in (jumps, persistent))
    if _warn_if_all_rescaled(old, new, *typical):
        return
    if new.n > 1:
        _warn_if_one_jumps(new, jumps)
    if old.returns is not None and new.returns is not None and not new.is_panel:
        warn_if_return_units_change(Observations.join([old, new]), len(old))
