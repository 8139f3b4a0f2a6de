"""Daily returns and regressors, matched to the days and assets of the matrices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, default_assets, format_label
from bayescbf.data.days import Days, Regressor
from bayescbf.support.errors import DataWarning, InputError, warn

_ENOUGH_TO_JUDGE = 20  # So many returns are all positive once in a million times.
_OTHER_UNITS = 25.0


def _counts(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu"


def _rows(frame: pd.DataFrame, days: Days, what: str) -> pd.DataFrame:
    """Pick each day's row: by label if both sides have dates or text, and else by position."""
    own, wanted = frame.index, days.time
    numbered = _counts(own) and _counts(wanted) and len(own) != len(wanted)
    if numbered and wanted[0] and not own.has_duplicates and wanted.isin(own).all():
        return frame.loc[wanted]
    if _counts(own) or _counts(wanted):
        if len(own) != len(wanted):
            raise InputError(
                f"There are {len(wanted)} matrices but {len(own)} rows of {what}. Give a row for "
                "each matrix, or dates on both."
            )
        return frame.sort_index() if own.dtype.kind == "M" else frame
    if own.dtype.kind == wanted.dtype.kind == "M" and wanted.normalize().is_unique:
        own, wanted = own.normalize(), wanted.normalize()  # Either may be stamped at the close.
    own, wanted = (pd.Index(map(format_label, labels)) for labels in (own, wanted))
    if own.has_duplicates:
        raise InputError(f"The {what} have {own[own.duplicated()][0]} twice. Keep one row a day.")
    found = own.get_indexer(wanted)
    if (lacking := (found < 0) & days.intact).any():
        raise InputError(
            f"The {what} lack {lacking.sum()} of the {len(wanted)} days: "
            f"{abridge(list(wanted[lacking]), 3)}. They run from {own[0]} to {own[-1]}, and the "
            f"matrices from {wanted[0]} to {wanted[-1]}. Add those days, or cut them from the data."
        )
    return frame.reset_index(drop=True).reindex(found)


def _columns(frame: pd.DataFrame, names: Sequence[Any], what: str, kind: str) -> pd.DataFrame:
    """Pick columns by name; if either side has no names, by position."""
    own, wanted = [str(name) for name in frame.columns], [str(name) for name in names]
    if set(wanted) <= set(own):
        if repeated := [name for name in wanted if own.count(name) > 1]:
            raise InputError(f"The {what} have two columns named {repeated[0]}. Keep one.")
        return frame.iloc[:, [own.index(name) for name in wanted]]
    unnamed = default_assets(len(own)) in (own, wanted) or _counts(frame.columns)
    if unnamed and len(own) == len(wanted):
        return frame
    raise InputError(
        f"The {what} have {len(own)} column(s), {abridge(own, 6)}, but the {len(wanted)} {kind} "
        f"are {abridge(wanted, 6)}. Give one column for each, under the same name."
    )


def _complete(frame: pd.DataFrame, days: Days, what: str) -> np.ndarray:
    values = frame.to_numpy(dtype=float, copy=True)
    if len(bad := np.argwhere(~np.isfinite(values) & days.intact[:, None])):
        raise InputError(
            f"The {what} have no number for {frame.columns[bad[0, 1]]} on "
            f"{format_label(days.time[bad[0, 0]])}, and {len(bad) - 1} other gap(s). Fill them in, "
            "or start the data later."
        )
    return np.where(np.isfinite(values), values, np.nan)


def _doubt_returns(seen: np.ndarray, days: Days) -> None:
    """Refuse sums of returns, and point out assets whose units differ."""
    ratios = np.diff(seen, axis=0).var(axis=0) / seen.var(axis=0)  # Two, if days are independent.
    if len(seen) >= 3 * _ENOUGH_TO_JUDGE and len(slow := np.flatnonzero(ratios < 0.3)):
        raise InputError(
            f"The returns of {days.assets[slow[0]]} wander like a level, so they look cumulative. "
            "Pass each day's own return."
        )
    scales = np.abs(seen).mean(axis=0) / np.sqrt(days.mean(days.Y.diagonal(0, 1, 2)).clip(1e-300))
    if scales.max() > _OTHER_UNITS * scales.min():
        warn(
            f"For their variances, the returns of {days.assets[scales.argmax()]} are "
            f"{scales.max() / scales.min():.3g} times those of {days.assets[scales.argmin()]}. A "
            "portfolio needs one unit for all, such as percent.",
            DataWarning,
        )


def match_returns(frame: pd.DataFrame, days: Days) -> np.ndarray:
    """Give the returns by (day, asset). On a filled day, one that is missing counts as zero."""
    own = _columns(_rows(frame, days, "returns"), days.assets, "returns", "assets")
    values = _complete(own, days, "returns")
    if len(seen := values[days.intact]) >= _ENOUGH_TO_JUDGE:
        if len(positive := np.flatnonzero((seen > 0).all(axis=0))):
            raise InputError(
                f"The returns of {days.assets[positive[0]]} are all positive, so they look like "
                "prices or gross returns. Pass their changes: 100 * np.log(prices).diff()."
            )
        if len(flat := np.flatnonzero(np.ptp(seen, axis=0) == 0)):
            raise InputError(f"The returns of {days.assets[flat[0]]} never change. Check them.")
        _doubt_returns(seen, days)
    return np.nan_to_num(values)


def match_exog(
    given: pd.DataFrame | Mapping[str, pd.DataFrame], days: Days, known: tuple[Regressor, ...] = ()
) -> tuple[np.ndarray, tuple[Regressor, ...]]:
    """Give the regressors by (day, regressor, asset), in the order of those already `known`."""
    if isinstance(given, pd.DataFrame):
        named = [str(name) for name in given.columns]
        by_asset = days.n > 1 and set(named) == set(map(str, days.assets))
        if by_asset or [own.by_asset for own in known] == [True]:
            given = {known[0].name if known else "exog": given}
        else:
            if known:
                named = [own.name for own in known]
                given = _columns(given, named, "regressors", "regressors of the model")
            elif _counts(given.columns):
                named = [f"exog_{name}" for name in named]
            if len(set(named)) < len(named):
                raise InputError(f"Each regressor needs a name of its own, not {abridge(named)}.")
            given = {name: given.iloc[:, [j]] for j, name in enumerate(named)}
    if not given or (known and set(given) != {own.name for own in known}):
        raise InputError(f"exog holds {list(given)}. It needs {[x.name for x in known] or 'some'}.")
    values, regressors = [], []
    for name in [own.name for own in known] or given:
        what = f"values of {name}"
        frame = _rows(given[name], days, what)
        if by_asset := frame.shape[1] > 1:
            frame = _columns(frame, days.assets, what, "assets")
        held = pd.DataFrame(_complete(frame, days, what)).ffill()  # Over the filled days.
        if held.isna().any(axis=None):
            raise InputError(f"The {what} have no number on the first day. Fill it in.")
        values.append(np.broadcast_to(held, (len(days), days.n)))
        regressors.append(Regressor(str(name), by_asset))
    return np.stack(values, axis=1), known or tuple(regressors)
