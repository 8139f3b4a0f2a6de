"""Every reading of a table or array that its shape and its labels allow."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbf.data.array import abridge, format_label, spelling
from bayescbf.data.types import Labels
from bayescbf.io.dates import is_date, numeric_dates
from bayescbf.io.layouts import Candidate, find_pairs, in_order, pairs_among, row_candidates
from bayescbf.io.limits import MOST_ASSETS, Budget, require_shape
from bayescbf.io.sheet import spread
from bayescbf.io.table import Label, Table
from bayescbf.io.words import commonest, plain_role
from bayescbf.support.errors import InputError

FILLED = "filled"  # The column or vector that marks the days which `fill_missing` completed.
_NEVER_DATA = ("date", "time", "index", "year", "month")


def are_dates(values: ArrayLike | pd.Series | Labels) -> bool:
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
    """Give names that differ only in letter case or Unicode form their most frequent spelling."""
    usual = commonest(names.value_counts(sort=False).items())
    return names if len(set(usual.values())) == len(usual) else names.map(usual)


def _are_twins(a: pd.Series, b: pd.Series) -> bool:
    """Tell whether two columns list the same assets; text may have a few strays."""
    first, second = (set(column.unique()) for column in (a, b))
    return first == second or (
        a.dtype.kind == "O" and 2 * len(first & second) >= len(first | second)
    )


def _twins(table: Table) -> tuple[int, int] | None:
    """Find the two columns of assets that a long table has."""
    columns = [_filled(label.values) for label in table.labels] if len(table.labels) > 2 else []
    twins = [(i, j) for j, b in enumerate(columns) for i in range(j) if _are_twins(columns[i], b)]
    return twins[-1] if twins else None


def measures(table: Table) -> dict[str, Table]:
    """Part a long table that has several measures, in columns or in rows; else give nothing."""
    twins = _twins(table) if table.headers else None
    if not twins:
        return {}
    if table.values.shape[1] > 1:
        header = [str(name) for name in table.headers[-1]]
        marks = [i for i, name in enumerate(header) if plain_role(name) == FILLED]
        parts = {
            name: table.only([i, *marks])
            for i, name in enumerate(header)
            if plain_role(name) not in _NEVER_DATA and (table.values[:, i] % 1).any()
        }
        others = [name for i, name in enumerate(header) if name not in parts and i not in marks]
        note = f"These columns hold whole numbers, and were left out: {abridge(others)}."
        if len(parts) > 1 or not others:
            return parts if len(parts) > 1 else {}
        return {name: replace(part, notes=[*part.notes, note]) for name, part in parts.items()}
    for k, (_, column) in enumerate(table.labels):
        if (
            k not in twins
            and 1 < column.nunique() <= 20
            and column.dtype.kind == "O"
            and not are_dates(column)
        ):
            rest = replace(table, labels=table.labels[:k] + table.labels[k + 1 :])
            if len(rest.labels) > 2 and any(are_dates(label.values) for label in rest.labels):
                return {str(name): rest.only([0], column == name) for name in column.unique()}
    return {}


def _names(column: Iterable[Hashable]) -> list[Hashable]:
    return [int(x) if isinstance(x, float) and x.is_integer() else x for x in column]


def _has_two_forms(names: pd.Series) -> bool:
    distinct = names.unique()
    return len(set(map(spelling, distinct))) < len(distinct)


def _long(table: Table) -> Candidate | None:
    """Read rows of (day, asset, asset, value)."""
    twins = _twins(table) if table.values.shape[1] == 1 else None
    if not twins:
        return None
    i, j = twins
    columns = [_filled(label.values) for label in table.labels]
    days = _days([Label(x.name, columns[k]) for k, x in enumerate(table.labels) if k not in (i, j)])
    assert days is not None
    day_codes, day_names = pd.factorize(days)
    listed = pd.Series(np.column_stack([columns[i], columns[j]]).ravel())
    if set(columns[i].unique()) != set(columns[j].unique()) or _has_two_forms(listed):
        listed = one_spelling(listed)
    codes, names = pd.factorize(listed)
    n = len(names)
    require_shape(len(day_names), n)
    given = _names(names)
    assets = in_order(given)
    rows, others = (
        pd.Index(assets, dtype=object)
        .get_indexer(pd.Index(given, dtype=object))[codes]
        .reshape(-1, 2)
        .T
    )
    Budget(table.values.nbytes).require(8 * len(day_names) * n * n)
    place = (day_codes * n + rows) * n + others
    repeated = pd.Index(place).duplicated()
    if repeated.any():
        at = int(repeated.argmax())
        raise InputError(
            f"The pair ({columns[i][at]}, {columns[j][at]}) is repeated on "
            f"{format_label(days[at])}. Keep one row for it."
        )
    matrices = np.full((len(day_names), n, n), np.nan)
    matrices[day_codes, others, rows] = table.values[:, 0]
    matrices[day_codes, rows, others] = table.values[:, 0]
    return Candidate("long", matrices, days=day_names, assets=assets, stated=True)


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
    blocks = table.values.reshape(-1, n, n)
    days = []
    stated = False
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
            assets = assets or _names(cells[0])
            stated = label.values.dtype.kind not in "iuf"
        elif (cells == cells[:, :1]).all():
            days.append(Label(label.name, pd.Series(cells[:, 0])))
        elif label.values.dtype.kind not in "iuf" and are_dates(label.values):
            return None
        elif len(set(order[0])) == n and (order == order[0]).all():
            assets = _names(cells[0])
    upper = ~np.tri(n, dtype=bool)
    if n > 1 and any(np.isnan(blocks[:, half]).all() for half in (upper, upper.T)):
        blocks = np.where(np.isnan(blocks), blocks.mT, blocks)  # One triangle was left blank.
    return Candidate("stacked", blocks, days=_days(days), assets=assets, stated=stated)


def _of_table(table: Table) -> Iterator[Candidate]:
    long = _long(table)
    if long:
        yield long
    header = table.headers[-1] if table.headers else None
    days = _days(table.labels)
    days_across = header is not None and are_dates(header)
    days_down = days is not None and are_dates(days)
    if days_down or not days_across:
        if days_down or days is None or not find_pairs([days.tolist()[: 10**5]]) or len(days) == 1:
            yield from row_candidates(table.values, find_pairs(table.headers), days)
        stacked = _stacked(table)
        if stacked:
            yield stacked
    if not days_down and len(table.values) <= MOST_ASSETS**2:
        rows = [
            _names(label.values) for label in table.labels if label.values.dtype.kind not in "iuf"
        ]
        named = header if days_across else None
        beside = None if table.labels or days_across else _stacked(Table(table.values.T))
        if beside:
            yield replace(beside, time_last=True)
        yield from row_candidates(table.values.T, find_pairs(rows[-2:]), named, time_last=True)


def without_marks(table: Table) -> tuple[Table, Callable[[Candidate], np.ndarray] | None]:
    """Take out a column that marks filled days. The function gives a reading's marks by day."""
    header = [str(name).strip().lower() for name in table.headers[-1]] if table.headers else []
    if FILLED not in header:
        return table, None
    at = header.index(FILLED)
    if not np.isin(table.values[:, at], (0, 1)).all():
        return table, None
    marks = table.values[:, at] == 1
    rest = replace(table.peeled(at), labels=table.labels)

    def by_day(candidate: Candidate) -> np.ndarray:
        if len(candidate.values) == len(marks):
            return marks
        days = rest.labels[0].values if rest.labels and are_dates(rest.labels[0].values) else None
        if days is None:
            return np.asarray(marks.reshape(len(candidate.values), -1).any(axis=1))
        return np.bincount(pd.factorize(_filled(days))[0], marks) > 0

    return rest, by_day


def without_strangers(table: Table) -> Table:
    """Leave out, with a note, the columns that stand beside those of the pairs."""
    if not all(label.values.is_unique for label in table.labels if are_dates(label.values)):
        return table  # Its rows are not days.
    if len(table.headers) != 1 or find_pairs(table.headers):
        return table
    kept = pairs_among(table.headers[0])
    if not kept:
        return table
    others = sorted(set(range(table.values.shape[1])) - set(kept))
    labels = [
        i
        for i in others
        if (i < kept[0] and _could_be_labels(table.values[:, i:])) or are_dates(table.values[:, i])
    ]
    names = [str(table.headers[0][i]) for i in others if i not in labels]
    if names:
        note = f"These columns name no pair of assets, and were left out: {abridge(names)}."
        return replace(table.only(labels + kept), notes=[*table.notes, note])
    return table


def table_candidates(table: Table) -> list[Candidate]:
    """List the readings, with up to four leading columns of whole numbers taken as labels."""
    readings: list[Candidate] = []
    for _ in range(5):
        if not table.values.size:
            break
        name = str(table.headers[-1][0]).strip() if table.headers else "no header"
        peelable = _could_be_labels(table.values)
        if not (peelable and (not name or plain_role(name) in _NEVER_DATA)):
            readings += _of_table(table)
        if not peelable:
            break
        table = table.peeled()
    if table.values.shape[1] > 1 and len(table.values) and numeric_dates(table.values[:, -1]):
        readings += _of_table(table.peeled(table.values.shape[1] - 1))
    return readings


def array_candidates(values: np.ndarray, axes: list[Labels | None]) -> list[Candidate]:
    """List the readings of a three-way array; `axes` holds any labels of its axes."""
    readings = []
    for last, (time, row, column) in ((False, (0, 1, 2)), (True, (2, 0, 1))):
        if values.shape[row] == values.shape[column]:
            names = axes[row] if axes[row] is not None else axes[column]
            candidate = Candidate("array", values.transpose(time, row, column), time_last=last)
            assets = None if names is None else list(names)
            readings.append(replace(candidate, days=axes[time], assets=assets))
    # Where T equals n, dates tell which axis is time.
    return [c for c in readings if c.days is not None and are_dates(c.days)] or readings
