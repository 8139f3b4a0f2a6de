"""What makes a covariance matrix usable, and what to tell a user about one that is not."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bayescbf.data.array import (
    abridge,
    align_assets,
    as_numbers,
    assets_in,
    chunks,
    coerce,
    describe_day,
    format_label,
    from_pandas,
    symmetric,
)
from bayescbf.data.types import Label, TableLike
from bayescbf.support.errors import InputError

_ROUNDING = 1e-6  # The largest asymmetry, in units of correlation, that is put down to rounding.
_ABSENT_DAYS = 10  # A variance is not zero so many times in a row by chance.
_SINGULAR = 1e-13  # The least share of an asset's variance that the others may leave unexplained.


def is_definite(matrices: np.ndarray) -> np.ndarray:
    """Tell, for each symmetric matrix, whether it is positive definite by more than rounding."""
    try:
        pivots = np.linalg.cholesky(matrices).diagonal(axis1=-2, axis2=-1) ** 2
    except np.linalg.LinAlgError:
        if matrices.ndim == 2 or len(matrices) == 1:
            return np.zeros(matrices.shape[:-2], dtype=bool)
        return np.concatenate([is_definite(half) for half in np.array_split(matrices, 2)])
    return np.asarray((pivots > _SINGULAR * matrices.diagonal(axis1=-2, axis2=-1)).all(axis=-1))


def is_asymmetric(matrices: np.ndarray) -> np.ndarray:
    """Mark the entries that differ from their mirror images by more than rounding."""
    scale = np.sqrt(np.abs(matrices.diagonal(axis1=-2, axis2=-1)))
    return np.abs(matrices - matrices.mT) > _ROUNDING * scale[..., None] * scale[..., None, :]


def find_bad_days(values: np.ndarray, definite: bool = True) -> np.ndarray:
    """Find the positions of the matrices that are not finite, symmetric and, if asked, definite."""
    bad = np.zeros(len(values), dtype=bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for days in chunks(values):
            part = values[days]
            bad[days] = ~np.isfinite(part).all(axis=(1, 2))
            if not np.array_equal(part, part.mT):
                bad[days] |= is_asymmetric(part).any(axis=(1, 2))
            if definite:
                bad[days] |= ~is_definite(part)
    return np.flatnonzero(bad)


def explain_fault(matrix: np.ndarray, assets: Sequence[Label]) -> tuple[str, str]:
    """Say what is wrong with a bad matrix, and what to do about such a day."""
    if not np.isfinite(matrix).all():
        i, j = np.argwhere(~np.isfinite(matrix))[0]
        kind = "missing (NaN)" if np.isnan(matrix[i, j]) else "infinite"
        absent = [str(assets[k]) for k in range(len(matrix)) if np.isnan(matrix[k, k])]
        whose = f", as {abridge(absent)} has no variance" * (0 < len(absent) < len(matrix))
        return (
            f"entry ({assets[i]}, {assets[j]}) is {kind}{whose}",
            "Use fill_missing, or drop the day.",
        )
    asymmetric = is_asymmetric(matrix)
    if asymmetric.any():
        i, j = np.argwhere(asymmetric)[0]
        return (
            f"the matrix is not symmetric: ({assets[i]}, {assets[j]}) is {matrix[i, j]:.8g} "
            f"but ({assets[j]}, {assets[i]}) is {matrix[j, i]:.8g}",
            "Correct the entry, or average the matrix with its transpose.",
        )
    remedy = "Correct or drop the day, or drop the asset. MarketHAR takes singular matrices."
    if (matrix.diagonal() <= 0).any():
        i = int(np.argmax(matrix.diagonal() <= 0))
        cause = f"the variance of {assets[i]} is {matrix[i, i]:.4g}"
        remedy += " If it did not trade, use fill_missing." * (not matrix[i].any())
    else:
        i = next(i for i in range(len(matrix)) if not is_definite(matrix[: i + 1, : i + 1]))
        others = abridge([str(name) for name in assets[:i]])
        cause = f"the covariances of {assets[i]} with {others} leave it no variance of its own"
    return f"the matrix is not positive definite: {cause}", remedy


def _refuse_absence(Y: xr.DataArray, suspects: np.ndarray) -> None:
    """Name the assets that start late or end early, whether NaN marks that or a run of zeros."""
    variances = Y.to_numpy().diagonal(axis1=1, axis2=2)
    time = Y.indexes["time"]
    present = np.nan_to_num(variances) != 0
    lives = []
    for i in suspects[present[:, suspects].any(axis=0)]:
        first, last = np.flatnonzero(present[:, i])[[0, -1]]
        if max(first, len(time) - 1 - last) >= _ABSENT_DAYS:
            ends = " to ".join(format_label(day) for day in time[[first, last]])
            lives.append(f"{assets_in(Y)[i]} (from {ends})")
    if lives:
        raise InputError(
            f"The data run from {format_label(time[0])} to {format_label(time[-1])}, but these "
            f"assets have a variance on only some of the days: {abridge(lives, 20)}. This model "
            "needs every asset on every day. Use MarketHAR, which takes NaN for an absent one; or "
            "cut the days with start= and end=, or for a halt use fill_missing."
        )


def validate(Y: TableLike, definite: bool = True) -> xr.DataArray:
    """Label the data, and refuse them if any day is unusable. The result may share memory."""
    labelled = coerce(Y)
    values = labelled.to_numpy()
    ends = np.nan_to_num(values[[0, -1]].diagonal(axis1=1, axis2=2))
    _refuse_absence(labelled, np.flatnonzero((ends == 0).any(axis=0)))
    bad = find_bad_days(values, definite)
    if len(bad):
        fault, remedy = explain_fault(values[bad[0]], assets_in(labelled))
        others = [format_label(day) for day in labelled.indexes["time"][bad[1:]]]
        also = f" Other bad days: {abridge(others)}." if others else ""
        raise InputError(f"On {describe_day(labelled, int(bad[0]))}, {fault}. {remedy}{also}")
    return labelled


def validate_ragged(Y: TableLike) -> xr.DataArray:
    """Label matrices in which an absent asset has a row of NaN, and which may be singular."""
    labelled = coerce(Y)
    values = labelled.to_numpy()
    absent = np.isnan(values.diagonal(axis1=1, axis2=2))
    outside = absent[:, None] | absent[..., None]
    validate(labelled.copy(data=np.where(outside, np.eye(values.shape[1]), values)), definite=False)
    return labelled.copy(data=np.where(outside, np.nan, values))


def as_stack(new: TableLike) -> TableLike:
    """Give a single matrix an axis of days."""
    new = from_pandas(new)
    if np.asanyarray(new).ndim != 2:
        return new
    return new.expand_dims("time") if isinstance(new, xr.DataArray) else np.asarray(new)[None]


def validate_new_days(
    new: TableLike, assets: Sequence[Label], definite: bool = True
) -> xr.DataArray:
    """Check one matrix, or several, against the assets of earlier days."""
    return align_assets(validate(as_stack(new), definite), "the new days", assets)


def validate_matrices(values: object, what: str, assets: Sequence[Label]) -> np.ndarray:
    """Check one definite n x n matrix, or a stack of them, that a user gave as a setting."""
    matrices = as_numbers(align_assets(values, what, assets), what)
    n = len(assets)
    if matrices.ndim == 0 and n == 1:
        matrices = matrices.reshape(1, 1)
    if matrices.ndim not in (2, 3) or matrices.shape[-2:] != (n, n):
        raise InputError(f"{what} must be {n} x {n}, but its shape is {matrices.shape}.")
    stack = matrices.reshape(-1, n, n)
    bad = find_bad_days(stack)
    if len(bad):
        fault, _ = explain_fault(stack[bad[0]], assets)
        raise InputError(f"In {what}, {fault}. Give a symmetric positive definite matrix.")
    return symmetric(matrices)
