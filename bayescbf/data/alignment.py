"""Daily returns and regressors: matched to the days and assets of the matrices, and checked."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bayescbf.data.array import abridge, arrangement, format_label
from bayescbf.data.observations import Observations, Regressor
from bayescbf.data.periods import days_between, frequency, period_labels, trading_week
from bayescbf.data.types import Label
from bayescbf.support.errors import DataWarning, InputError, warn

# Kenneth French's library and CRSP mark a gap with these; the last is -99.99 divided by 100.
_CODES = np.array([-99.99, -999, -999.99, -9999, -99, -88, -77, -66, -55, -44, -0.9999])
_ENOUGH_TO_JUDGE = 20  # So many returns are all positive once in a million times.
_OTHER_UNITS = 25.0
_RUNS = (1, 2, 3, 5, 10)


def missing_codes(values: np.ndarray, earlier: np.ndarray | None) -> np.ndarray:
    """Mark vendors' codes for a missing return, where they are too large to be that asset's own."""
    coded = np.isin(values.round(8), _CODES)
    if not coded.any():
        return coded
    others = pd.concat([pd.DataFrame(earlier), pd.DataFrame(values).mask(coded)])
    return coded & ~(np.abs(values) < 4 * others.abs().quantile(0.9).to_numpy())


def refuse_levels(seen: np.ndarray, assets: list[object]) -> None:
    """Refuse prices, constants and sums of returns."""
    if len(seen) < _ENOUGH_TO_JUDGE:
        return
    positive = np.flatnonzero((seen > 0).all(axis=0))
    if len(positive):
        raise InputError(
            f"The returns of {assets[positive[0]]} are all positive, so they look like "
            "prices or gross returns. Pass their changes: 100 * np.log(prices).diff()."
        )
    flat = np.flatnonzero(np.ptp(seen, axis=0) == 0)
    if len(flat):
        raise InputError(f"The returns of {assets[flat[0]]} never change. Check them.")
    ratios = np.diff(seen, axis=0).var(axis=0) / seen.var(axis=0)  # Two, if days are independent.
    slow = np.flatnonzero(ratios < 0.3)
    if len(seen) >= 3 * _ENOUGH_TO_JUDGE and len(slow):
        raise InputError(
            f"The returns of {assets[slow[0]]} wander like a level, so they look cumulative. "
            "Pass each day's own return."
        )


def _squares(days: Observations) -> np.ndarray:
    """Divide the squared returns by their variances; NaN where that says nothing."""
    variances = days.variances
    squares = days.require_returns() ** 2
    telling = days.observed[:, None] & (variances > 0) & (squares > 0)
    return np.divide(squares, variances, out=np.full(squares.shape, np.nan), where=telling)


def first_odd_run(squares: np.ndarray, first: int) -> tuple[int, float] | None:
    """Find the first run of days, from `first` on, whose squares are too far from one."""
    chance = min(1e-5, 1e-4 / (len(squares) - first))
    odd_runs = []
    for length in (x for x in _RUNS if x <= len(squares)):
        runs = sliding_window_view(squares[max(0, first - length + 1) :], length, axis=0)
        counts = np.isfinite(runs).sum(axis=(1, 2))
        sums = np.nansum(runs, axis=(1, 2))
        tiny = (sums < counts / _OTHER_UNITS**2) & (scipy.special.chdtr(counts, sums) < chance)
        huge = (runs > _OTHER_UNITS**2).sum(axis=(1, 2)) > np.maximum(counts / 2, 1 - (first > 0))
        for start in np.flatnonzero(tiny | huge)[:1]:
            day = max(0, first - length + 1) + int(start)
            odd_runs.append((day, float(np.sqrt(sums[start] / counts[start]))))
    return min(odd_runs, default=None)


def warn_if_return_units_change(days: Observations, first: int = 0) -> None:
    """Warn if, from the day `first` on, returns change their size against the variances."""
    squares = _squares(days)
    known = pd.DataFrame(squares[: first or None])
    blocks = known.groupby(np.arange(len(known)) // 10).mean()
    squares = squares / blocks.quantile(0.5, interpolation="lower").to_numpy()
    each = {f" of {name}": squares[:, [i]] for i, name in enumerate(days.assets[:100])}
    for whose, series in ({"": squares} | each).items():
        odd = first_odd_run(series, first)
        if odd:
            warn(
                f"From about {format_label(days.time[odd[0]])} the returns{whose} are {odd[1]:.3g} "
                "times their usual size, for their variances. They seem to be prices, or in other "
                "units, such as percent for decimals, and a value at risk would be wrong. Give all "
                "the days in one unit.",
                DataWarning,
            )
            return


def _warn_if_assets_differ_in_units(days: Observations) -> None:
    spread = np.sqrt(days.mean(days.Y.diagonal(0, 1, 2)).clip(1e-300))
    scales = days.mean(np.abs(days.require_returns())) / spread
    if scales.max() > _OTHER_UNITS * scales.min():
        warn(
            f"For their variances, the returns of {days.assets[scales.argmax()]} are "
            f"{scales.max() / scales.min():.3g} times those of {days.assets[scales.argmin()]}. A "
            "portfolio needs one unit for all, such as percent.",
            DataWarning,
        )


def _warn_if_shifted(days: Observations) -> None:
    """Warn if the returns' sizes go with the day before's variances, or the day after's."""
    scale = pd.DataFrame(_squares(days)).median().to_numpy() / 0.45  # The median of a χ²(1).
    variances = np.where(days.Y.diagonal(0, 1, 2) > 0, days.Y.diagonal(0, 1, 2), np.nan) * scale

    def fit(
        shift: int,
    ) -> np.ndarray:  # The log density of a t distribution with 8 degrees of freedom.
        shifted = np.roll(variances, -shift, axis=0)
        return np.asarray(
            -np.log(shifted) / 2 - 4.5 * np.log1p(days.require_returns() ** 2 / shifted / 8)
        )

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


def warn_if_returns_mismatch(days: Observations) -> None:
    """Warn if a whole sample of returns does not suit its matrices."""
    if days.observed.sum() >= _ENOUGH_TO_JUDGE and not days.is_ragged:
        _warn_if_assets_differ_in_units(days)
        warn_if_return_units_change(days)
        _warn_if_shifted(days)


def _counts(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu"


def _by_period(frame: pd.DataFrame, days: Observations, code: str, what: str) -> pd.DataFrame:
    """Give a row for each week or month: the sum of its returns, or its last regressors."""
    wanted = pd.DatetimeIndex(days.time)
    frame = frame.sort_index()
    dates = pd.DatetimeIndex(frame.index).normalize()
    periods = dates.to_period(code)
    if periods.is_unique or dates.has_duplicates:
        return frame
    spans = wanted.to_period(code)
    by_start = (wanted - spans.start_time < (spans.end_time - spans.start_time) / 5).all()
    ends = pd.Series((spans.end_time if by_start else wanted).normalize(), spans)
    inside = dates <= pd.DatetimeIndex(ends.reindex(periods))
    groups = frame[inside].groupby(periods[inside])
    if what != "returns":
        return groups.last(skipna=False).to_timestamp()
    totals = groups.sum(skipna=False)
    week = trading_week(dates)
    first, last = periods[[0, -1]]
    if days_between(first.start_time, dates[0], week) > 2:  # The returns start or end within these.
        totals = totals.drop(first, errors="ignore")
    if last in ends and days_between(dates[-1], ends[last], week) > by_start:
        totals = totals.drop(last, errors="ignore")
    unit = {"W": "week", "M": "month", "Q": "quarter"}[code[0]]
    warn(
        f"There is a matrix for each {unit}, so each {unit}'s returns were summed, as log returns.",
        DataWarning,
    )
    return totals.to_timestamp()


def _rows(frame: pd.DataFrame, days: Observations, what: str, code: str | None) -> pd.DataFrame:
    """Pick each day's row: by label if both sides have labels, and else by position.

    `code` is the `frequency` of the series to which the days belong.
    """
    labels, wanted = frame.index, days.time
    if _counts(labels) and _counts(wanted) and labels.is_unique and wanted.isin(labels).all():
        from_zero = wanted.equals(pd.RangeIndex(len(wanted)))  # Such days have no labels.
        if not from_zero or len(labels) == len(wanted):
            return frame.loc[wanted]
    if _counts(labels) or _counts(wanted):
        if len(labels) != len(wanted):
            raise InputError(
                f"There are {len(wanted)} matrices but {len(labels)} rows of {what}. Give a row "
                "for each matrix, or dates on both."
            )
        return frame.sort_index() if labels.dtype.kind == "M" else frame
    code = code if labels.dtype.kind == wanted.dtype.kind == "M" and frequency(wanted) else None
    if code not in (None, "D"):
        frame = _by_period(frame, days, str(code), what)
    given = period_labels(frame.index, code)
    needed = period_labels(wanted, code)
    if given.has_duplicates:
        raise InputError(
            f"The {what} have {given[given.duplicated()][0]} twice. Keep one row a day."
        )
    rows = given.get_indexer(needed)
    lacking = (rows < 0) & days.observed
    if lacking.any():
        ends = [format_label(day) for day in (labels[0], labels[-1], wanted[0], wanted[-1])]
        raise InputError(
            f"The {what} lack {lacking.sum()} of the {len(wanted)} days: "
            f"{abridge(list(needed[lacking]), 3)}. They run from {ends[0]} to {ends[1]}, and the "
            f"matrices from {ends[2]} to {ends[3]}. Add those days, or cut them from the data."
        )
    return frame.reset_index(drop=True).reindex(rows)


def _columns(frame: pd.DataFrame, names: Sequence[Label], what: str, kind: str) -> pd.DataFrame:
    """Pick columns by name; if either side has no names, by position."""
    headers = [str(name) for name in frame.columns]
    wanted = [str(name) for name in names]
    at = arrangement(list(frame.columns), names, f"the {what}")
    if at is not None:
        return frame.iloc[:, at]
    raise InputError(
        f"The {what} have {len(headers)} column(s), {abridge(headers, 6)}, but the "
        f"{len(wanted)} {kind} are {abridge(wanted, 6)}. Give one column for each, under the same "
        "name."
    )


def _complete(frame: pd.DataFrame, days: Observations, what: str) -> np.ndarray:
    values = frame.to_numpy(dtype=float, copy=True)
    needed = days.observed[:, None] & (days.present if what == "returns" else True)
    bad = np.argwhere(~np.isfinite(values) & needed)
    if len(bad):
        raise InputError(
            f"The {what} have no number for {frame.columns[bad[0, 1]]} on "
            f"{format_label(days.time[bad[0, 0]])}, and {len(bad) - 1} other gap(s). Fill them in, "
            "or start the data later."
        )
    return np.where(np.isfinite(values), values, np.nan)


def match_returns(
    frame: pd.DataFrame, days: Observations, earlier: Observations | None
) -> np.ndarray:
    """Give the returns by (day, asset). On a filled day, one that is missing drives nothing."""
    ordered = _columns(frame, days.assets, "returns", "assets")
    code = frequency((earlier or days).time)
    values = ordered.to_numpy(float)
    coded = missing_codes(values, earlier.with_assets(days.assets).returns if earlier else None)
    try:
        values = _complete(_rows(ordered.mask(coded), days, "returns", code), days, "returns")
    except InputError as error:
        if not coded.any():
            raise
        t, i = np.argwhere(coded)[0]
        raise InputError(
            f"{error} The return of {ordered.columns[i]} on {format_label(ordered.index[t])} is "
            f"{values[t, i]:g}, a vendor's code for a missing value, and counts as a gap."
        ) from None
    refuse_levels(values[days.observed & days.present.all(axis=1)], days.assets)
    return np.where(days.present, np.nan_to_num(values), np.nan)


def match_exog(
    given: pd.DataFrame | Mapping[str, pd.DataFrame],
    days: Observations,
    earlier: Observations | None,
) -> tuple[np.ndarray, tuple[Regressor, ...]]:
    """Give the regressors by (day, regressor, asset), in the order of any earlier days'."""
    known = earlier.regressors if earlier else ()
    code = frequency((earlier or days).time)
    if isinstance(given, pd.DataFrame):
        named = [str(name) for name in given.columns]
        by_asset = days.n > 1 and set(named) == set(map(str, days.assets))
        if by_asset or [regressor.by_asset for regressor in known] == [True]:
            given = {known[0].name if known else "exog": given}
        else:
            if known:
                named = [regressor.name for regressor in known]
                given = _columns(given, named, "regressors", "regressors of the model")
            elif _counts(given.columns):
                named = [f"exog_{name}" for name in named]
            if len(set(named)) < len(named):
                raise InputError(f"Each regressor needs a name of its own, not {abridge(named)}.")
            given = {name: given.iloc[:, [j]] for j, name in enumerate(named)}
    if not given or (known and set(given) != {regressor.name for regressor in known}):
        raise InputError(f"exog holds {list(given)}. It needs {[x.name for x in known] or 'some'}.")
    values, regressors = [], []
    for name in [regressor.name for regressor in known] or given:
        what = f"values of {name}"
        frame = _rows(given[name], days, what, code)
        by_asset = frame.shape[1] > 1
        if by_asset:
            frame = _columns(frame, days.assets, what, "assets")
        carried_forward = pd.DataFrame(
            _complete(frame, days, what)
        ).ffill()  # Over the filled days.
        if carried_forward.isna().any(axis=None):
            raise InputError(f"The {what} have no number on the first day. Fill it in.")
        values.append(np.broadcast_to(carried_forward, (len(days), days.n)))
        regressors.append(Regressor(str(name), by_asset))
    return np.stack(values, axis=1), known or tuple(regressors)
