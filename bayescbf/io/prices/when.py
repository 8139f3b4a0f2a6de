"""Which columns of a table of prices say when."""

import numpy as np
import pandas as pd

from bayescbf.io.prices.columns import Columns
from bayescbf.io.prices.times import kind_of
from bayescbf.io.words import plain_role
from bayescbf.support.errors import InputError

WHEN = ("time", "date", "seconds")
_EARLIEST = 3600  # Below this, a first column with no header may as well count the rows.


def choose_when(
    table: Columns, each: dict[int, str], hinted: dict[int, str]
) -> tuple[int | None, int | None]:
    """Choose the stamps, or a date and a time of day. Numbers need a header or to be first."""
    forced = [i for i, role in hinted.items() if role in WHEN]
    kinds: dict[int, str | None] = {}
    for i, column in enumerate(table.sample):
        named, bare = (
            each.get(i) in WHEN,
            not "".join(table.headers[i]) or plain_role(table.headers[i][-1]) == "index",
        )
        after_date = bare and kinds.get(i - 1) == "date" and _is_clock(column)
        if i in hinted and not named:
            continue
        if named or column.dtype.kind not in "iuf" or (bare and i < 3) or not i:
            seconds = each.get(i) == "seconds" and column.dtype.kind in "iuf" and column.max() < 3e8
            kind = "clock" if seconds else kind_of(column, named or after_date)
            if named or column.dtype.kind not in "iuf" or after_date or not any(kinds.values()):
                kinds[i] = kind
    if not any(kinds.values()):  # Then look at any number: Unix times, or a first that steps on.
        free = [i for i in range(len(table.sample)) if i not in hinted]
        kinds = {i: "unix" for i in free if kind_of(table.sample[i], False) == "unix"}
        if not (kinds or any(table.headers)) and _is_clock(lead := table.sample[0]):
            kinds = {0: "clock"} if lead.min() > _EARLIEST else {}
    ranked = sorted(kinds, key=lambda i: (i not in forced, each.get(i) not in WHEN))
    first = {kinds[i]: i for i in reversed(ranked)}
    if "date" in first and "clock" not in first:  # Beside a date, seconds may look like more dates.
        numbers = [
            i
            for i in ranked
            if each.get(i) == "time"
            and table.sample[i].dtype.kind == "f"
            and table.sample[i].max() <= 86_400
        ]
        dates = [i for i in ranked if kinds[i] == "date" and i not in numbers]
        first |= {"date": dates[0], "clock": numbers[0]} if numbers and dates else {}
    options = [
        (first.get("stamp"), None),
        (first.get("date"), first.get("clock")),
        (first.get("unix"), None),
        (first.get("date"), None),
        (None, first.get("clock")),
    ]
    usable = [x for k, x in enumerate(options) if (None not in x if k == 1 else x != (None, None))]
    if not usable:
        raise InputError(
            "No column holds dates or times. Give a time column or a DatetimeIndex, or name one "
            "with columns={'time': 1}."
        )
    return next((x for x in usable if set(forced) <= set(x)), usable[0])


def _is_clock(column: pd.Series) -> bool:
    """Tell whether numbers without a header mostly step on through a day, as no price does."""
    if column.dtype.kind not in "iuf" or len(steps := np.diff(column)) < 3:
        return False
    return bool(
        max((steps >= 0).mean(), (steps <= 0).mean()) > 0.85 and column.max() > 1.05 * column.min()
    )
