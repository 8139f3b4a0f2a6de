"""The returns of a stress: those that some shocks imply, or those of past days."""

import numpy as np
import pandas as pd

from bayescbf.data.array import format_label
from bayescbf.data.observations import Observations
from bayescbf.data.periods import frequency, period_labels, span
from bayescbf.data.types import Label
from bayescbf.support.errors import InputError

_WEEKEND = pd.Timedelta(days=2)


def implied(returns: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Fill in each NaN by the normal distribution's conditional mean, Σ₁₂Σ₂₂⁻¹r₂."""
    given = np.isfinite(returns)
    if not given.any():
        raise InputError("No asset with a forecast has a shock. Give at least one.")
    if given.all():
        return returns
    volatilities = np.sqrt(covariance.diagonal())
    slopes = covariance[:, given] / volatilities[given]
    correlations = slopes[given] / volatilities[given, None]
    scores = np.linalg.lstsq(correlations, (returns / volatilities)[given], rcond=1e-10)[0]
    return np.where(given, returns, slopes @ scores)


def _between(seen: Observations, dates: tuple[Label, ...]) -> slice:
    if len(dates) != 2 or None in dates:
        raise InputError("A range has a first and a last date, as in ('2020-02-20', '2020-03-23').")
    time = seen.time
    if time.dtype.kind == "M":
        span(time, *dates)  # It refuses what is no date.
        first, last = (pd.Period(format_label(date)).start_time for date in dates)
        if first < time[0] - (time[1] - time[0]) - _WEEKEND or last > time[-1] + _WEEKEND:
            raise InputError(
                f"The range {format_label(dates[0])} to {format_label(dates[1])} reaches "
                f"beyond the returns, which run from {format_label(time[0])} to "
                f"{format_label(time[-1])}. Shorten it, or fit on a longer history."
            )
    return span(time, *dates)


def _from(seen: Observations, date: Label, days: int) -> slice:
    code = frequency(seen.time)
    try:
        wanted = period_labels(pd.Index([pd.Timestamp(date) if code else date]), code)[0]
        first = int(np.flatnonzero(period_labels(seen.time, code) == wanted)[0])
    except (ValueError, IndexError):
        first = len(seen)
    if first + days > len(seen):
        raise InputError(
            f"The result holds no {days} day(s) of returns from {format_label(date)} on. Give "
            f"a day between {format_label(seen.time[0])} and {format_label(seen.time[-1])} on "
            "which it has some, or shocks by name, as in {'SPY': -10}."
        )
    return slice(first, first + days)


def replayed(seen: Observations, dates: Label, days: int) -> np.ndarray:
    """Give the returns of a range of dates, or of so many days from one, by (day, asset).

    While its market is shut a price stands, and the move comes on the day that it opens again.
    Unknown returns are NaN.
    """
    window = _between(seen, dates) if isinstance(dates, tuple) else _from(seen, dates, days)
    returns = seen.require_returns()[window]
    quoted = seen.present if seen.closes is None else seen.present | np.isfinite(seen.closes)
    is_listed = (np.arange(len(seen))[window, None] > quoted.argmax(axis=0)) & quoted.any(axis=0)
    returns = np.where(is_listed, np.nan_to_num(returns), returns)
    return np.where(seen.observed[window, None], returns, np.nan)


def replay(returns: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Sum days of returns. Before its listing, an asset moves as the others imply."""
    patterns, rows = np.unique(np.isnan(returns), axis=0, return_inverse=True)
    sums = (returns[rows == pattern].sum(axis=0) for pattern in range(len(patterns)))
    return np.sum([implied(total, covariance) for total in sums], axis=0)
