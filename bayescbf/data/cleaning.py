"""Cleaning that runs only when asked, and reports what it changed."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import assets_in, coerce, format_label, symmetric
from bayescbf.data.validation import find_bad_days, validate
from bayescbf.support.errors import InputError, require_count, require_positive, require_probability

_MAD_TO_SD = 1.4826


def flag_outliers(Y: Any, threshold: float = 5.0, window: int = 21) -> pd.DataFrame:
    """List the days on which a variance is far from those around it. Nothing is changed.

    Parameters
    ----------
    Y : array (time, asset, asset)
        Covariance matrices, oldest first.
    threshold : float
        The distance of a log variance from its local median, in robust standard deviations.
    window : int
        The number of days, centred, over which the median is taken.

    Returns
    -------
    DataFrame
        By day: the most extreme ``asset``, its ``variance``, the ``typical`` one nearby, and the
        ``score``, which is infinite for a variance that is missing or not positive.

    Examples
    --------
    >>> list(flag_outliers(Y))
    ['asset', 'variance', 'typical', 'score']
    """
    require_positive("threshold", threshold, zero=True)
    labelled = coerce(Y)
    variances = labelled.to_numpy().diagonal(axis1=1, axis2=2)
    logs = pd.DataFrame(
        np.log(np.where(np.isfinite(variances) & (variances > 0), variances, np.nan))
    )
    typical = logs.rolling(require_count("window", window, 3), center=True, min_periods=1).median()
    distance = logs - typical
    scores = (distance / (_MAD_TO_SD * distance.abs().median() + 1e-12)).fillna(np.inf).to_numpy()
    worst = np.arange(len(scores)), np.abs(scores).argmax(axis=1)
    columns = {
        "asset": np.array(assets_in(labelled))[worst[1]],
        "variance": variances[worst],
        "typical": np.exp(typical.to_numpy()[worst]),
        "score": scores[worst],
    }
    return pd.DataFrame(columns, labelled.indexes["time"])[np.abs(scores[worst]) > threshold]


def _positions(time: pd.Index, days: Any) -> np.ndarray:
    if isinstance(days, pd.DataFrame):
        days = days.index
    days = list(days) if isinstance(days, Iterable) and not isinstance(days, str) else [days]
    found = pd.Index(map(format_label, time)).get_indexer(pd.Index(map(format_label, days)))
    if (found < 0).any():
        raise InputError(
            f"The data have no day {format_label(days[found.argmin()])}. Name days by their "
            f"labels, which run from {format_label(time[0])} to {format_label(time[-1])}."
        )
    return np.unique(found)


def replace_days(Y: Any, days: Any, neighbours: int = 5) -> tuple[xr.DataArray, pd.DataFrame]:
    """Replace days by the mean of their neighbours, as the paper does with two flash crashes.

    The later neighbours look ahead, which flatters a backtest over those days.

    Parameters
    ----------
    Y : array (time, asset, asset)
        Covariance matrices, oldest first.
    days : labels, or the frame from `flag_outliers`
    neighbours : int
        How many of the nearest days on each side, leaving out those being replaced and any with
        missing values.

    Returns
    -------
    DataArray, DataFrame
        The new series, and for each replaced day its trace before and after and the days used.

    Examples
    --------
    >>> mended, changes = replace_days(Y, ["2008-10-31"])
    """
    labelled, side = coerce(Y), require_count("neighbours", neighbours)
    time, old = labelled.indexes["time"], labelled.to_numpy()
    chosen, values, rows = _positions(time, days), old.copy(), []
    usable = np.setdiff1d(np.arange(len(old)), [*chosen, *find_bad_days(old, definite=False)])
    if not len(usable):
        raise InputError("No day is left to take a mean over. Replace fewer days.")
    for day, at in zip(chosen, np.searchsorted(usable, chosen), strict=True):
        near = usable[max(0, at - side) : at + side]
        values[day] = old[near].mean(axis=0)
        rows.append((np.trace(old[day]), np.trace(values[day]), len(near)))
    report = pd.DataFrame(rows, time[chosen], ["trace_before", "trace_after", "days_used"])
    return labelled.copy(data=values).drop_attrs(), report


def nearest_definite(Y: Any, floor: float = 1e-3) -> tuple[xr.DataArray, pd.DataFrame]:
    """Move each matrix that is not positive definite to a near one with the same variances.

    The eigenvalues of its correlation matrix are raised to `floor`, and the diagonal is restored.
    Other days are left as they are.

    Parameters
    ----------
    Y : array (time, asset, asset)
        Covariance matrices, oldest first.
    floor : float
        The least eigenvalue that a mended correlation matrix is given.

    Returns
    -------
    DataArray, DataFrame
        The new series, and for each changed day the correlation matrix's smallest eigenvalue
        before, and the largest change in a correlation.

    Examples
    --------
    >>> bad = Y.copy()
    >>> bad[5, 0, 1] = bad[5, 1, 0] = 1000
    >>> mended, changes = nearest_definite(bad)
    >>> len(changes)
    1
    """
    require_probability("floor", floor)
    labelled = validate(Y, definite=False)
    time, values, rows = labelled.indexes["time"], labelled.to_numpy().copy(), []
    for day in (changed := find_bad_days(values)):
        if (variances := values[day].diagonal()).min() <= 0:
            raise InputError(
                f"On {format_label(time[day])} the variance of "
                f"{assets_in(labelled)[variances.argmin()]} is {variances.min():g}, so no near "
                "matrix is sensible. Use replace_days first."
            )
        scale = np.sqrt(np.outer(variances, variances))
        before = symmetric(values[day]) / scale
        eigenvalues, vectors = np.linalg.eigh(before)
        root = vectors * np.sqrt(np.maximum(eigenvalues, floor))
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        values[day] = root @ root.T * scale
        rows.append((eigenvalues[0], np.abs(root @ root.T - before).max()))
    report = pd.DataFrame(rows, time[changed], ["smallest_eigenvalue", "largest_change"])
    return labelled.copy(data=values).drop_attrs(), report
