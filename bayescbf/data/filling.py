"""Completing missing entries from earlier days, and from the same day's healthy assets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.data.array import (
    abridge,
    asset_coords,
    assets_in,
    coerce,
    describe_day,
    filled_in,
    format_label,
    label,
    symmetric,
)
from bayescbf.data.days import Days, is_panel
from bayescbf.data.labels import align_assets, positions
from bayescbf.support.errors import DataWarning, InputError, require_probability, warn

_DECAY = 0.8
_LONGEST_END = 22  # An asset that has been silent for longer has ended, and is not halted.


def missing_assets(matrix: np.ndarray) -> np.ndarray:
    """Mark a day's assets that have no variance, and as few more as leave the rest complete."""
    gaps = ~np.isfinite(matrix)
    missing = gaps.diagonal() | ~np.nan_to_num(matrix).any(axis=1)  # A zero row: no trade.
    while (counts := ((gaps | gaps.T) & ~missing & ~missing[:, None]).sum(axis=1)).any():
        missing[counts.argmax()] = True
    return missing


def require_whole_lives(Y: xr.DataArray, missing: np.ndarray, earlier: np.ndarray) -> None:
    """Refuse an asset that starts late or ends early.

    `missing` is by (day, asset), and `earlier` marks the observed ones among any days before.
    """
    time, assets = Y.indexes["time"], [str(name) for name in assets_in(Y)]
    first, last = (~missing).argmax(axis=0), len(time) - 1 - (~missing)[::-1].argmax(axis=0)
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
    others, remedies = [name for name, own in zip(assets, short, strict=True) if not own], []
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
        f"{' or '.join(remedies) or 'mend them'}; in Python, select with Y.sel."
    )


def complete(matrix: np.ndarray, missing: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Regress the missing assets on the others under V. The result is as definite as they are."""
    m, o, whole = np.flatnonzero(missing), np.flatnonzero(~missing), matrix.copy()
    spread = np.sqrt(V.diagonal()[o])
    inverse = np.linalg.pinv(V[np.ix_(o, o)] / spread / spread[:, None], hermitian=True)
    beta = V[np.ix_(m, o)] / spread @ inverse / spread
    whole[np.ix_(m, o)] = across = beta @ matrix[np.ix_(o, o)]
    whole[np.ix_(o, m)] = across.T
    whole[np.ix_(m, m)] = symmetric(V[np.ix_(m, m)] + (across - V[np.ix_(m, o)]) @ beta.T)
    return whole


def _running_sum(days: Days, decay: float) -> tuple[np.ndarray, float]:
    weights = decay ** np.arange(len(days))[::-1]
    return np.tensordot(weights, days.Y, 1), weights.sum()


def filled_assets(earlier: Days, *versions: np.ndarray) -> Iterator[np.ndarray]:
    """Mark the filled assets in each version of a day: to fill one again changes nothing."""
    total, weight = _running_sum(earlier, _DECAY)
    for matrix in versions if weight else ():
        again = (complete(matrix, one, total / weight) for one in np.eye(len(matrix), dtype=bool))
        yield np.array([np.allclose(own, matrix, 1e-6, 0) for own in again])


def fill_missing(Y: Any, decay: float = _DECAY) -> xr.DataArray:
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
    return _filled(labelled, decay, Days.of(labelled[:0]))


def _filled(labelled: xr.DataArray, decay: float, earlier: Days) -> xr.DataArray:
    values, time = labelled.to_numpy().copy(), labelled.indexes["time"]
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
        total, weight = decay * total + values[day], decay * weight + 1
    if (filled := missing.any(axis=1)).any():
        warn(
            f"Filled {filled.sum()} of {len(values)} day(s), {missing.all(axis=1).sum()} of them "
            f"whole: {abridge([format_label(day) for day in time[filled]])}.",
            DataWarning,
        )
    if (marked := filled_in(labelled)) is not None:
        filled |= marked
    return label(values, time, assets_in(labelled), filled).assign_attrs(labelled.attrs)


def fill_after(Y: xr.DataArray, earlier: Days | None) -> xr.DataArray:
    """Fill new days with the help of those already seen. An asset that they lack is missing."""
    if is_panel(Y):  # Its gaps are no faults.
        return Y
    if earlier is None:
        return fill_missing(Y)
    if Y.shape[1] < earlier.n and (at := positions(assets_in(Y), earlier.assets, "Y")).min() >= 0:
        Y = Y.assign_coords(asset_coords([earlier.assets[i] for i in at]))
        Y = Y.reindex(asset_coords(earlier.assets))
    Y, time = align_assets(Y, "the new days", earlier.assets), Y.indexes["time"]
    if time.dtype.kind == earlier.time.dtype.kind == "M":
        count = int((earlier.time < time[0].normalize()).sum())
    else:
        again = np.flatnonzero(np.isclose(earlier.Y, Y[0], 1e-7, 0).all(axis=(1, 2)))
        count = int(again[0]) if len(again) else len(earlier)
    return _filled(Y, _DECAY, earlier[:count])
