"""Every reading of a table or array that its shape and its labels allow."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import format_label
from bayescbf.io.dates import is_date, numeric_dates
from bayescbf.io.layouts import Candidate, row_candidates
from bayescbf.io.limits import MOST_ASSETS, Budget
from bayescbf.io.pairs import Pairs, find_pairs, index_pairs
from bayescbf.io.sheet import spread
from bayescbf.io.table import Label, Table
from bayescbf.support.errors import InputError

FILLED = "filled"  # The column or vector that marks the days which `fill_missing` completed.
_NEVER_DATA = ("", "date", "time", "index", "unnamed: 0", "year", "month", "day")


def are_dates(values: Any) -> bool:
    """Tell from a sample whether labels are dates."""
    column = pd.Series(values)
    sample = column.iloc[spread(len(column), 20)]
    if sample.dtype.kind in "iuf" or all(str(value).isdecimal() for value in sample):
        return numeric_dates(sample.to_numpy(float)) is not None
    texts = [format_label(value) for value in sample if value != ""]
    return sample.dtype.kind == "M" or 2 * sum(map(is_date, texts)) > len(texts)


def _could_be_labels(values: np.ndarray) -> bool:
    """Tell whether a table's first column may be dates, a count, or codes beside the data."""
    column = values[:, 0]
    if values.shape[1] < 2 or not np.isfinite(column).all():
        return False
    if numeric_dates(column):
        return True
    counts = column[0] in (0, 1) and (np.diff(column) == 1).all()
    return bool((column % 1 == 0).all() and (counts or (values[:, -1] % 1 != 0).any()))


def _days(labels: list[Label]) -> pd.Series | None:
    """Pick the column that labels days: dates, else year-month-day, else text, else a count."""
    named = {label.name.strip().lower(): label.values for label in labels}
    if {"year", "month", "day"} <= named.keys():
        return 10_000 * named["year"] + 100 * named["month"] + named["day"]
    if {"year", "month"} <= named.keys() and len(named) == 2:
        return 100 * named["year"] + named["month"]
    columns = [
        label.values
        for label in labels
        if label.values.dtype.kind in "iufM" or label.values.ne("").any()
    ]
    dated = [column for column in columns if are_dates(column)]
    texts = [column for column in columns if column.dtype.kind not in "iuf" and column.is_unique]
    return next(iter(dated + texts + columns[::-1]), None)


def _filled(column: pd.Series) -> pd.Series:
    """Repeat a label down the empty cells below it, as merged cells leave them."""
    return column if column.dtype.kind in "iufM" else column.mask(column == "").ffill()


def one_spelling(names: pd.Series) -> pd.Series:
    """Give names that differ only in letter case the spelling that comes first."""
    first: dict[str, Any] = {}
    spelling = {name: first.setdefault(str(name).casefold(), name) for name in names.unique()}
    return names if len(first) == len(spelling) else names.map(spelling)


def _are_twins(a: pd.Series, b: pd.Series) -> bool:
    """Tell whether two columns list the same assets; text may have a few strays."""
    first, second = (set(column.unique()[: MOST_ASSETS + 1]) for column in (a, b))
    if len(first | second) > MOST_ASSETS:
        return False
    return first == second or (
        a.dtype.kind == "O" and 2 * len(first & second) >= len(first | second)
    )


def _names(column: Any) -> list[Any]:
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in column]


def _long(table: Table) -> Candidate | None:
    """Read rows of (day, asset, asset, value)."""
    if table.values.shape[1] != 1 or len(table.labels) < 3:
        return None
    columns = [_filled(label.values) for label in table.labels]
    twins = [(i, j) for j, b in enumerate(columns) for i in range(j) if _are_twins(columns[i], b)]
    if not twins:
        return None
    i, j = twins[-1]
    days = _days([Label(x.name, columns[k]) for k, x in enumerate(table.labels) if k not in (i, j)])
    assert days is not None
    day_codes, day_names = pd.factorize(days)
    listed = pd.Series(np.column_stack([columns[i], columns[j]]).ravel())
    if set(columns[i].unique()) != set(columns[j].unique()):
        listed = one_spelling(listed)
    codes, names = pd.factorize(listed)
    ordered = index_pairs(
        *np.array(_names(names), dtype=object)[np.indices((len(names),) * 2).reshape(2, -1)]
    )
    assert ordered is not None
    rows, others = ordered.columns[: len(names)][codes].reshape(-1, 2).T
    n = len(names)
    Budget(table.values.nbytes).require(8 * len(day_names) * n * n)
    place = (day_codes * n + rows) * n + others
    if (repeated := pd.Index(place).duplicated()).any():
        at = int(repeated.argmax())
        raise InputError(
            f"The pair ({columns[i][at]}, {columns[j][at]}) is repeated on "
            f"{format_label(days[at])}. Keep one row for it."
        )
    matrices = np.full((len(day_names), n, n), np.nan)
    matrices[day_codes, others, rows] = table.values[:, 0]
    matrices[day_codes, rows, others] = table.values[:, 0]
    return Candidate("long", matrices, days=day_names, assets=ordered.assets, stated=True)


def _day_by_day(table: Table) -> Table:
    """Bring each day's rows together, as they were before the table was sorted by asset."""
    rows, n = table.values.shape
    for column in (label.values for label in table.labels):
        if column.nunique() * n == rows and are_dates(column) and column.ne("").all():
            order = np.argsort(pd.factorize(column)[0], kind="stable")
            labels = [Label(x.name, _filled(x.values).iloc[order]) for x in table.labels]
            return replace(table, values=table.values[order], labels=labels)
    return table


def _stacked(table: Table) -> Candidate | None:
    """Read n rows for each day, perhaps labelled by day and by asset."""
    rows, n = table.values.shape
    if (n < 2 and len(table.labels) < 2) or rows % n:
        return None
    table = _day_by_day(table)
    blocks, days, stated = table.values.reshape(-1, n, n), [], False
    assets = list(table.headers[-1]) if table.headers else None
    for label in table.labels:
        cells = _filled(label.values).to_numpy().reshape(-1, n)
        order = np.array([str(x).strip().lower() for x in _names(cells.ravel())]).reshape(-1, n)
        wanted = [str(x).strip().lower() for x in assets or order[0]]
        if (
            len(set(wanted)) == n
            and (np.sort(order) == sorted(wanted)).all()
            and not are_dates(cells[0])
        ):
            # A column of names: put each block's rows in the order of the header.
            position = np.argsort(order)[:, np.argsort(np.argsort(wanted))]
            blocks = np.take_along_axis(blocks, position[:, :, None], axis=1)
            assets, stated = assets or _names(cells[0]), label.values.dtype.kind not in "iuf"
        elif (cells == cells[:, :1]).all():
            days.append(Label(label.name, pd.Series(cells[:, 0])))
        elif label.values.dtype.kind not in "iuf" and are_dates(label.values):
            return None
        elif len(set(order[0])) == n and (order == order[0]).all():
            assets = _names(cells[0])
    return Candidate("stacked", blocks, days=_days(days), assets=assets, stated=stated)


def _by_day(values: np.ndarray, pairs: Pairs | None, **labels: Any) -> Iterator[Candidate]:
    if pairs:
        yield Candidate("pairs", values, pairs, assets=pairs.assets, stated=True, **labels)
    yield from row_candidates(values, **labels)


def _of_table(table: Table) -> Iterator[Candidate]:
    if long := _long(table):
        yield long
    header = table.headers[-1] if table.headers else None
    days, days_across = _days(table.labels), header is not None and are_dates(header)
    days_down = days is not None and are_dates(days)
    if days_down or not days_across:
        if days_down or days is None or not find_pairs([days.tolist()[: 10**5]]) or len(days) == 1:
            yield from _by_day(table.values, find_pairs(table.headers), days=days)
        if stacked := _stacked(table):
            yield stacked
    if not days_down and len(table.values) <= MOST_ASSETS**2:
        rows = [
            _names(label.values) for label in table.labels if label.values.dtype.kind not in "iuf"
        ]
        named = header if days_across else None
        if not table.labels and not days_across and (beside := _stacked(Table(table.values.T))):
            yield replace(beside, time_last=True)
        yield from _by_day(table.values.T, find_pairs(rows[-2:]), days=named, time_last=True)


def without_marks(table: Table) -> tuple[Table, Callable[[Candidate], np.ndarray] | None]:
    """Take out a column that marks filled days. The function gives a reading's marks by day."""
    header = [str(name).strip().lower() for name in table.headers[-1]] if table.headers else []
    if (
        FILLED not in header
        or not np.isin(table.values[:, at := header.index(FILLED)], (0, 1)).all()
    ):
        return table, None
    marks, rest = table.values[:, at] == 1, replace(table.peeled(at), labels=table.labels)

    def by_day(found: Candidate) -> np.ndarray:
        if len(found.values) == len(marks):
            return marks
        days = rest.labels[0].values if rest.labels and are_dates(rest.labels[0].values) else None
        if days is None:
            return np.asarray(marks.reshape(len(found.values), -1).any(axis=1))
        return np.bincount(pd.factorize(_filled(days))[0], marks) > 0

    return rest, by_day


def table_candidates(table: Table) -> list[Candidate]:
    """List the readings, with up to four leading columns of whole numbers taken as labels."""
    found: list[Candidate] = []
    for _ in range(5):
        if not table.values.size:
            break
        name = str(table.headers[-1][0]).strip().lower() if table.headers else None
        peelable = _could_be_labels(table.values)
        if not (peelable and name in _NEVER_DATA):
            found += _of_table(table)
        if not peelable:
            break
        table = table.peeled()
    if table.values.shape[1] > 1 and len(table.values) and numeric_dates(table.values[:, -1]):
        found += _of_table(table.peeled(table.values.shape[1] - 1))
    return found


def array_candidates(values: np.ndarray, axes: list[Any]) -> list[Candidate]:
    """List the readings of a three-way array; `axes` holds any labels of its axes."""
    found = []
    for last, (time, row, column) in ((False, (0, 1, 2)), (True, (2, 0, 1))):
        if values.shape[row] == values.shape[column]:
            names = axes[row] if axes[row] is not None else axes[column]
            candidate = Candidate("array", values.transpose(time, row, column), time_last=last)
            assets = None if names is None else list(names)
            found.append(replace(candidate, days=axes[time], assets=assets))
    # Where T equals n, dates tell which axis is time.
    return [c for c in found if c.days is not None and are_dates(c.days)] or found
