"""The returns of all assets, given those of some: by name, or as they were on past days."""

from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import format_label
from bayescbf.data.days import Days
from bayescbf.data.periods import frequency, period_labels
from bayescbf.support.errors import InputError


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


def replayed(seen: Days, date: Any, days: int) -> np.ndarray:
    """Give the returns of so many days from a past date on, by (day, asset); NaN if unknown.

    While its market is shut a price stands, and the move comes on the day that it opens again.
    """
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
    window = slice(first, first + days)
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
