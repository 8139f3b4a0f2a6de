"""Checks that returns are returns, of the matrices' own days, and in one unit."""

import numpy as np
import pandas as pd
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bayescbf.data.array import format_label
from bayescbf.data.days import Days
from bayescbf.support.errors import DataWarning, InputError, warn

# Kenneth French's library and CRSP mark a gap with these; the last is -99.99 divided by 100.
_CODES = np.array([-99.99, -999, -999.99, -9999, -99, -88, -77, -66, -55, -44, -0.9999])
_ENOUGH_TO_JUDGE = 20  # So many returns are all positive once in a million times.
_OTHER_UNITS = 25.0
_RUNS = (1, 2, 3, 5, 10)


def missing_codes(values: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Mark vendors' codes for a missing return, where they are too large to be that asset's own."""
    if not (coded := np.isin(values.round(8), _CODES)).any():
        return coded
    others = pd.concat([pd.DataFrame(earlier), pd.DataFrame(values).mask(coded)])
    return coded & ~(np.abs(values) < 4 * others.abs().quantile(0.9).to_numpy())


def refuse_levels(seen: np.ndarray, assets: list[object]) -> None:
    """Refuse prices, constants and sums of returns."""
    if len(seen) < _ENOUGH_TO_JUDGE:
        return
    if len(positive := np.flatnonzero((seen > 0).all(axis=0))):
        raise InputError(
            f"The returns of {assets[positive[0]]} are all positive, so they look like "
            "prices or gross returns. Pass their changes: 100 * np.log(prices).diff()."
        )
    if len(flat := np.flatnonzero(np.ptp(seen, axis=0) == 0)):
        raise InputError(f"The returns of {assets[flat[0]]} never change. Check them.")
    ratios = np.diff(seen, axis=0).var(axis=0) / seen.var(axis=0)  # Two, if days are independent.
    if len(seen) >= 3 * _ENOUGH_TO_JUDGE and len(slow := np.flatnonzero(ratios < 0.3)):
        raise InputError(
            f"The returns of {assets[slow[0]]} wander like a level, so they look cumulative. "
            "Pass each day's own return."
        )


def _squares(days: Days) -> np.ndarray:
    """Divide the squared returns by their variances; NaN where that says nothing."""
    variances, squares = days.variances, days.require_returns() ** 2
    telling = days.observed[:, None] & (variances > 0) & (squares > 0)
    return np.divide(squares, variances, out=np.full(squares.shape, np.nan), where=telling)


def first_odd_run(squares: np.ndarray, first: int) -> tuple[int, float] | None:
    """Find the first run of days, from `first` on, whose squares are too far from one."""
    chance, found = min(1e-5, 1e-4 / (len(squares) - first)), []
    for length in (x for x in _RUNS if x <= len(squares)):
        runs = sliding_window_view(squares[max(0, first - length + 1) :], length, axis=0)
        counts, sums = np.isfinite(runs).sum(axis=(1, 2)), np.nansum(runs, axis=(1, 2))
        tiny = (sums < counts / _OTHER_UNITS**2) & (scipy.special.chdtr(counts, sums) < chance)
        huge = (runs > _OTHER_UNITS**2).sum(axis=(1, 2)) > np.maximum(counts / 2, 1 - (first > 0))
        for start in np.flatnonzero(tiny | huge)[:1]:
            day = max(0, first - length + 1) + int(start)
            found.append((day, float(np.sqrt(sums[start] / counts[start]))))
    return min(found, default=None)


def doubt_return_units(days: Days, first: int = 0) -> None:
    """Warn if, from the day `first` on, returns change their size against the variances."""
    squares = _squares(days)
    known = pd.DataFrame(squares[: first or None])
    blocks = known.groupby(np.arange(len(known)) // 10).mean()
    squares = squares / blocks.quantile(0.5, interpolation="lower").to_numpy()
    each = {f" of {name}": squares[:, [i]] for i, name in enumerate(days.assets[:100])}
    for whose, own in ({"": squares} | each).items():
        if odd := first_odd_run(own, first):
            warn(
                f"From about {format_label(days.time[odd[0]])} the returns{whose} are {odd[1]:.3g} "
                "times their usual size, for their variances. They seem to be prices, or in other "
                "units, such as percent for decimals, and a value at risk would be wrong. Give all "
                "the days in one unit.",
                DataWarning,
            )
            return


def _doubt_assets_units(days: Days) -> None:
    spread = np.sqrt(days.mean(days.Y.diagonal(0, 1, 2)).clip(1e-300))
    scales = days.mean(np.abs(days.require_returns())) / spread
    if scales.max() > _OTHER_UNITS * scales.min():
        warn(
            f"For their variances, the returns of {days.assets[scales.argmax()]} are "
            f"{scales.max() / scales.min():.3g} times those of {days.assets[scales.argmin()]}. A "
            "portfolio needs one unit for all, such as percent.",
            DataWarning,
        )


def _doubt_shift(days: Days) -> None:
    """Warn if the returns' sizes go with the day before's variances, or the day after's."""
    scale = pd.DataFrame(_squares(days)).median().to_numpy() / 0.45  # The median of a χ²(1).
    variances = np.where(days.Y.diagonal(0, 1, 2) > 0, days.Y.diagonal(0, 1, 2), np.nan) * scale

    def fit(shift: int) -> np.ndarray:  # The log density of a t law with 8 degrees of freedom.
        own = np.roll(variances, -shift, axis=0)
        return np.asarray(-np.log(own) / 2 - 4.5 * np.log1p(days.require_returns() ** 2 / own / 8))

    for shift, side in ((1, "next"), (-1, "previous")):
        gain = np.nan_to_num(fit(shift) - fit(0))[days.observed].mean(axis=1)
        if gain.mean() > 2.7 * gain.std() / np.sqrt(len(gain)):
            warn(
                f"The returns seem to be shifted by a day: their sizes go with the {side} day's "
                "variances more than with their own day's. That distorts a value at risk, and a "
                "backtest may then look ahead. Date each return by the day on which it ends: "
                f"returns.shift({shift}).",
                DataWarning,
            )


def doubt_returns(days: Days) -> None:
    """Voice any doubt that a whole sample of returns raises."""
    if days.observed.sum() >= _ENOUGH_TO_JUDGE and not days.is_ragged:
        _doubt_assets_units(days)
        doubt_return_units(days)
        _doubt_shift(days)
