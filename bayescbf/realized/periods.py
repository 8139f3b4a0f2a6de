"""Weekly and monthly matrices, from daily closes."""

from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.data.periods import days_between, trading_week
from bayescbf.data.spans import position
from bayescbf.support.errors import InputError

PERIODS = {"weekly": "W", "monthly": "M"}
_HOLIDAYS = 2  # The most trading days at a period's end that `end` can declare to be holidays.


def _reaches(end: Any, days: pd.DatetimeIndex) -> bool:
    return position(days, end, "end", last=True) == len(days)


def _whole_periods(
    time: pd.DatetimeIndex, code: str, end: Any, notes: list[str], continues: bool
) -> pd.PeriodIndex:
    """Leave out a last period that is not over, and point out a first that began long before."""
    periods, week = time.to_period(code).unique(), trading_week(time)
    first, last, eve = periods[0], periods[-1], periods[0].start_time - pd.Timedelta(days=1)
    rest = pd.bdate_range(time[-1], last.end_time, freq="C", weekmask=week, inclusive="right")
    if len(rest) and len(rest) > (_HOLIDAYS if end is not None and _reaches(end, rest) else 0):
        periods = periods[:-1]
        if end is None or _reaches(end, time):
            notes.append(
                f"The prices end on {format_label(time[-1])}, before {last} is over, so that "
                "period was left out. It will count once a later price is there."
                + f" If the market was shut until then, give end='{rest[-1]:%Y-%m-%d}'."
                * (len(rest) <= _HOLIDAYS)
            )
    if continues and len(periods) > 1:
        return periods[1:]
    if 0.45 < days_between(eve, time[0], week) / days_between(eve, first.end_time, week) < 1:
        notes.append(
            f"The prices start on {format_label(time[0])}, well into {first}, so that period's "
            "matrix is too small. Leave it out with start=."
        )
    return periods


def by_period(
    closes: pd.DataFrame, method: str, end: Any, notes: list[str], continues: bool
) -> tuple[np.ndarray, pd.DataFrame]:
    """Sum each period's products of daily log returns, and the returns. An absent asset is NaN.

    If it `continues` a result, the first period only gives the close that the second starts from.
    """
    if start := int(closes.ffill().isna().any(axis=1).sum()):
        late = abridge(list(closes.columns[closes.iloc[0].isna()]))
        notes.append(f"The first {start} day(s) were left out: {late} had no price.")
    closes, code = closes.iloc[start:], PERIODS[method]
    time, returns = pd.DatetimeIndex(closes.index), closes.ffill().diff().iloc[1:]
    whole, matrices, gains = _whole_periods(time, code, end, notes, continues), [], {}
    for period, group in returns.groupby(time[1:].to_period(code)):
        if period in whole:
            quoted = closes.loc[group.index].notna()
            # A holiday's move comes with the next price. After a last price there is none.
            lost = quoted[::-1].cummax().eq(False).sum() > len(group) / 2
            group = group.where(np.broadcast_to(~lost, group.shape))
            matrices.append(group.to_numpy().T @ group.to_numpy())
            gains[group.index[-1]] = group.sum(skipna=False)
    if not matrices:
        raise InputError(
            f"No {method[:-2]} has daily returns for all the assets, and is over. Give a longer "
            "history."
        )
    return np.array(matrices), pd.DataFrame(gains).T.rename_axis("time")
