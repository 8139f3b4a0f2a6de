"""Repairs that run only when asked, and report what they change: outliers, and missing entries."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import (
    abridge,
    align_assets,
    asset_coords,
    assets_in,
    coerce,
    describe_day,
    filled_in,
    format_label,
    label,
    positions,
    symmetric,
)
from bayescbf.data.observations import Observations, is_panel
from bayescbf.data.types import Label, Labels, TableLike
from bayescbf.data.validation import find_bad_days, validate
from bayescbf.support.errors import (
    DataWarning,
    InputError,
    require_count,
    require_positive,
    require_probability,
    warn,
)

_MAD_TO_SD = 1.4826
_DECAY = 0.8
_LONGEST_END = 22  # An asset that has been silent for longer has ended, and is not halted.


def flag_outliers(Y: TableLike, threshold: float = 5.0, window: int = 21) -> pd.DataFrame:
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


def _positions(time: pd.Index, days: Label | Labels | pd.DataFrame) -> np.ndarray:
    if isinstance(days, pd.DataFrame):
        days = days.index
    days = list(days) if isinstance(days, Iterable) and not isinstance(days, str) else [days]
    rows = pd.Index(map(format_label, time)).get_indexer(pd.Index(map(format_label, days)))
    if (rows < 0).any():
        raise InputError(
            f"The data have no day {format_label(days[rows.argmin()])}. Name days by their "
            f"labels, which run from {format_label(time[0])} to {format_label(time[-1])}."
        )
    return np.unique(rows)


def replace_days(
    Y: TableLike, days: Label | Labels | pd.DataFrame, neighbours: int = 5
) -> tuple[xr.DataArray, pd.DataFrame]:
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
    >>> repaired, changes = replace_days(Y, ["2008-10-31"])
    """
    labelled = coerce(Y)
    side = require_count("neighbours", neighbours)
    time = labelled.indexes["time"]
    old = labelled.to_numpy()
    chosen = _positions(time, days)
    values = old.copy()
    rows = []
    usable = np.setdiff1d(np.arange(len(old)), [*chosen, *find_bad_days(old, definite=False)])
    if not len(usable):
        raise InputError("No day is left to take a mean over. Replace fewer days.")
    for day, at in zip(chosen, np.searchsorted(usable, chosen), strict=True):
        near = usable[max(0, at - side) : at + side]
        values[day] = old[near].mean(axis=0)
        rows.append((np.trace(old[day]), np.trace(values[day]), len(near)))
    report = pd.DataFrame(rows, time[chosen], ["trace_before", "trace_after", "days_used"])
    return labelled.copy(data=values).drop_attrs(), report


def nearest_definite(Y: TableLike, floor: float = 1e-3) -> tuple[xr.DataArray, pd.DataFrame]:
    """Move each matrix that is not positive definite to a near one with the same variances.

    The eigenvalues of its correlation matrix are raised to `floor`, and the diagonal is restored.
    Other days are left as they are.

    Parameters
    ----------
    Y : array (time, asset, asset)
        Covariance matrices, oldest first.
    floor : float
        The least eigenvalue that a repaired correlation matrix is given.

    Returns
    -------
    DataArray, DataFrame
        The new series, and for each changed day the correlation matrix's smallest eigenvalue
        before, and the largest change in a correlation.

    Examples
    --------
    >>> bad = Y.copy()
    >>> bad[5, 0, 1] = bad[5, 1, 0] = 1000
    >>> repaired, changes = nearest_definite(bad)
    >>> len(changes)
    1
    """
    require_probability("floor", floor)
    labelled = validate(Y, definite=False)
    time = labelled.indexes["time"]
    values = labelled.to_numpy().copy()
    rows = []
    changed = find_bad_days(values)
    for day in changed:
        variances = values[day].diagonal()
        if variances.min() <= 0:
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


def missing_assets(matrix: np.ndarray) -> np.ndarray:
    """Mark a day's assets that have no variance, and as few more as leave the rest complete."""
    gaps = ~np.isfinite(matrix)
    missing = gaps.diagonal() | ~np.nan_to_num(matrix).any(axis=1)  # A zero row: no trade.
    while True:
        counts = ((gaps | gaps.T) & ~missing & ~missing[:, None]).sum(axis=1)
        if not counts.any():
            return missing
        missing[counts.argmax()] = True


def require_whole_lives(Y: xr.DataArray, missing: np.ndarray, earlier: np.ndarray) -> None:
    """Refuse an asset that starts late or ends early.

    `missing` is by (day, asset), and `earlier` marks the observed ones among any days before.
    """
    time = Y.indexes["time"]
    assets = [str(name) for name in assets_in(Y)]
    first = (~missing).argmax(axis=0)
    last = len(time) - 1 - (~missing)[::-1].argmax(axis=0)
    already = len(earlier) - 1 - np.flatnonzero(earlier).max(initial=-1)
    silent = np.where(missing.all(axis=0), already + len(time), len(time) - 1 - last)
    short = (silent > _LONGEST_END) | (missing[0] & (not len(earlier)))
    if not short.any():
        return
    names = [format_label(day) for day in time]
    lives = [
        f"{assets[i]} has no data"
        if missing[:, i].all()
        else f"{assets[i]} runs from {names[first[i]]} to {names[last[i]]}"
        for i in np.flatnonzero(short)
    ]
    whole = np.flatnonzero(~missing.any(axis=1))
    others = [name for name, is_short in zip(assets, short, strict=True) if not is_short]
    remedies = []
    if len(whole):
        ends = [f"--start {format_label(time[whole[0]])}"] * bool(whole[0])
        ends += [f"--end {format_label(time[whole[-1]])}"] * bool(
            whole[-1] < len(time) - 1 - _LONGEST_END
        )
        remedies.append(f"cut the days with {' '.join(ends)}")
    if others:
        listed = abridge(others, 30).replace(", ", ",")
        remedies.append(f"fit a model to the other assets with --only {listed}")
    raise InputError(
        f"The data run from {format_label(time[0])} to {format_label(time[-1])}, but "
        f"{abridge(lives)}, and so much cannot be filled. MarketHAR needs no filling. Or you can "
        f"{' or '.join(remedies) or 'repair them'}; in Python, select with Y.sel."
    )


def complete(matrix: np.ndarray, missing: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Regress the missing assets on the others under V. The result is as definite as they are."""
    m = np.flatnonzero(missing)
    o = np.flatnonzero(~missing)
    whole = matrix.copy()
    spread = np.sqrt(V.diagonal()[o])
    inverse = np.linalg.pinv(V[np.ix_(o, o)] / spread / spread[:, None], hermitian=True)
    beta = V[np.ix_(m, o)] / spread @ inverse / spread
    whole[np.ix_(m, o)] = across = beta @ matrix[np.ix_(o, o)]
    whole[np.ix_(o, m)] = across.T
    whole[np.ix_(m, m)] = symmetric(V[np.ix_(m, m)] + (across - V[np.ix_(m, o)]) @ beta.T)
    return whole


def _running_sum(days: Observations, decay: float) -> tuple[np.ndarray, float]:
    weights = decay ** np.arange(len(days))[::-1]
    return np.tensordot(weights, days.Y, 1), weights.sum()


def filled_assets(earlier: Observations, *versions: np.ndarray) -> Iterator[np.ndarray]:
    """Mark the filled assets in each version of a day: to fill one again changes nothing."""
    total, weight = _running_sum(earlier, _DECAY)
    for matrix in versions if weight else ():
        again = (complete(matrix, one, total / weight) for one in np.eye(len(matrix), dtype=bool))
        yield np.array([np.allclose(repeated, matrix, 1e-6, 0) for repeated in again])


def fill_missing(Y: TableLike, decay: float = _DECAY) -> xr.DataArray:
    """Complete the days on which some assets, or all, are missing. No later day is used.

    An asset is missing if its variance is NaN or its row is zero. Its row becomes what a running
    mean of the past matrices predicts from that day's other assets, whose entries are kept.

    Parameters
    ----------
    Y : array (time, asset, asset)
        Covariance matrices, oldest first.
    decay : float
        The factor by which a day's weight in the running mean falls each day.

    Returns
    -------
    DataArray
        With a boolean coordinate ``filled`` along time. Filled days drive a model's recursion, but
        count in no likelihood, check, bootstrap or backtest loss.

    Examples
    --------
    >>> holed = Y.copy()
    >>> holed[100] = np.nan
    >>> int(fill_missing(holed)["filled"].sum())
    1
    """
    require_probability("decay", decay)
    labelled = coerce(Y).assign_attrs(getattr(Y, "attrs", {}))
    return _filled(labelled, decay, Observations.of(labelled[:0]))


def _filled(labelled: xr.DataArray, decay: float, earlier: Observations) -> xr.DataArray:
    values = labelled.to_numpy().copy()
    time = labelled.indexes["time"]
    if np.isinf(values).any():
        bad = describe_day(labelled, int(np.isinf(values).any(axis=(1, 2)).argmax()))
        raise InputError(
            f"On {bad} an entry is infinite. Correct it, or blank it to have it filled."
        )
    missing = np.array([missing_assets(matrix) for matrix in values])
    require_whole_lives(labelled, missing, earlier.observed)
    total, weight = _running_sum(earlier, decay)
    for day, lacking in enumerate(missing):
        if lacking.any():
            values[day] = complete(values[day], lacking, symmetric(total) / weight)
        total = decay * total + values[day]
        weight = decay * weight + 1
    filled = missing.any(axis=1)
    if filled.any():
        warn(
            f"Filled {filled.sum()} of {len(values)} day(s), {missing.all(axis=1).sum()} of them "
            f"whole: {abridge([format_label(day) for day in time[filled]])}.",
            DataWarning,
        )
    marked = filled_in(labelled)
    if marked is not None:
        filled |= marked
    return label(values, time, assets_in(labelled), filled).assign_attrs(labelled.attrs)


def fill_after(Y: xr.DataArray, earlier: Observations | None) -> xr.DataArray:
    """Fill new days with the help of those already seen. An asset that they lack is missing."""
    if is_panel(Y):  # Its gaps are no faults.
        return Y
    if earlier is None:
        return fill_missing(Y)
    at = positions(assets_in(Y), earlier.assets, "Y")
    if Y.shape[1] < earlier.n and at.min() >= 0:
        Y = Y.assign_coords(asset_coords([earlier.assets[i] for i in at]))
        Y = Y.reindex(asset_coords(earlier.assets))
    Y, time = align_assets(Y, "the new days", earlier.assets), Y.indexes["time"]
    if time.dtype.kind == earlier.time.dtype.kind == "M":
        count = int((earlier.time < time[0].normalize()).sum())
    else:
        again = np.flatnonzero(np.isclose(earlier.Y, Y[0], 1e-7, 0).all(axis=(1, 2)))
        count = int(again[0]) if len(again) else len(earlier)
    return _filled(Y, _DECAY, earlier[:count])
