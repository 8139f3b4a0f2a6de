"""A rectangle of numbers with its headers and label columns, from a sheet or a frame."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayescbf.data.array import abridge
from bayescbf.io.numbers import detect_decimal, is_number, parse_numbers
from bayescbf.io.outline import outline, unguard
from bayescbf.io.sheet import Sheet, spread

_CELLS_AT_ONCE = 2**16


class Label(NamedTuple):
    """A column that is not data, such as dates or names."""

    name: str
    values: pd.Series


@dataclass(frozen=True)
class Table:
    """Numbers by (row, column), up to two rows of `headers` for them, and the other columns."""

    values: np.ndarray
    headers: list[list[Any]] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def only(self, columns: Any, rows: Any = slice(None)) -> "Table":
        """Keep some columns of numbers, and some rows."""
        headers = [[row[i] for i in columns] for row in self.headers]
        labels = [Label(x.name, x.values[rows].reset_index(drop=True)) for x in self.labels]
        return Table(self.values[rows][:, columns], headers, labels, self.notes)

    def peeled(self, column: int = 0) -> "Table":
        """Take a column of numbers as one of labels."""
        name = str(self.headers[-1][column]) if self.headers else ""
        label = Label(name, pd.Series(self.values[:, column]))
        values = self.values[:, 1:] if column == 0 else np.delete(self.values, column, axis=1)
        headers = [[*row[:column], *row[column + 1 :]] for row in self.headers]
        return Table(values, headers, [*self.labels, label], self.notes)


def from_frame(frame: pd.DataFrame) -> Table:
    """Split a frame into numbers and labels; its index is a label unless it only counts."""
    labels, numbers, kept = [], [], []
    if not frame.index.equals(pd.RangeIndex(len(frame))):
        for level, name in enumerate(frame.index.names):
            labels.append(Label(str(name or ""), pd.Series(frame.index.get_level_values(level))))
    for position, (name, column) in enumerate(frame.items()):
        column = column.reset_index(drop=True).infer_objects()
        if column.dtype.kind in "iuf":
            numbers.append(column.to_numpy(float, na_value=np.nan))
        else:
            sample = column.iloc[spread(len(column), 50)].dropna().astype(str).tolist()
            codes = any(re.fullmatch(r"0\d+", cell) for cell in sample) and not column.is_unique
            if (
                codes
                or column.dtype.kind == "M"
                or 2 * sum(map(is_number, sample)) <= len(sample) > 0
            ):
                labels.append(Label(str(name[0] if isinstance(name, tuple) else name), column))
                continue
            cells = pa.array(column.astype(str).fillna("").tolist(), pa.string())
            place = f"Row {{}} of column {str(name).replace('{', '(').replace('}', ')')}".format
            numbers.append(parse_numbers(cells, detect_decimal(sample), place))
        kept.append(position)
    columns = frame.columns[kept]
    headers = [list(columns.get_level_values(level)) for level in range(columns.nlevels)]
    values = np.array(numbers).T if numbers else np.empty((len(frame), 0))
    return Table(values, [] if isinstance(frame.columns, pd.RangeIndex) else headers[-2:], labels)


def parse_cells(sheet: Sheet, rows: np.ndarray, columns: np.ndarray, decimal: str) -> np.ndarray:
    """Convert cells to numbers in pieces that fit the cache, on as many threads as Arrow has."""
    values, step = np.empty((len(rows), len(columns))), max(1, _CELLS_AT_ONCE // len(columns))

    def convert(start: int) -> None:
        part = rows[start : start + step]

        def place(cell: int) -> str:
            row, column = divmod(cell, len(columns))
            return f"Line {sheet.lines[part[row]]}, column {columns[column] + 1},"

        parsed = parse_numbers(sheet.cells(part, columns), decimal, place)
        values[start : start + step] = parsed.reshape(len(part), -1)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        list(pool.map(convert, range(0, len(rows), step)))
    return values


def _are_units(row: list[str], columns: list[int]) -> bool:
    return len({row[i] for i in columns}) == 1 < len(columns)


def from_sheet(sheet: Sheet, decimal: str | None = None) -> Table:
    """Find the headers and the labels, and convert the rest to numbers."""
    body, above, rows, captions, notes = outline(sheet, decimal)
    headers = above[:1] + [row for row in above[1:] if not _are_units(row, body.numeric)]
    headers = headers[-2:]
    gaps = np.flatnonzero(np.diff(sheet.lines[rows]) > 1)
    if not body.text and 0 < len(gaps) < len(rows) // body.width - 1:  # Too few to part blocks.
        places = abridge([str(line + 1) for line in sheet.lines[rows[gaps]]])
        notes.append(f"These lines hold no values, and were not counted as days: {places}.")

    columns = np.array(body.numeric)
    values = parse_cells(sheet, rows, columns, body.decimal)
    if (
        not (headers or body.text)
        and (values[0] % 1 == 0).all()
        and (values[1:9] % 1).all()
        and len(rows) > 9
    ):
        notes.append(
            f"Line {sheet.lines[rows[0]]}, unlike the next ones, holds whole numbers, and was read "
            "as data. If it is a header, remove it or start it with #."
        )

    labels = [] if captions is None else [Label("", captions)]
    for column in body.text:
        cells = sheet.cells(rows, np.array([column])).to_pandas().str.strip()
        if cells.str.startswith("'").any():
            cells = cells.map(unguard)
        labels.append(Label(headers[-1][column] if headers else "", cells))
    empty = np.flatnonzero(np.isnan(values[:1]).all(axis=0))
    if 0 < len(empty := empty[np.isnan(values[:, empty]).all(axis=0)]) < len(columns):
        places = abridge([headers[-1][i] if headers else str(i + 1) for i in columns[empty]])
        notes.append(f"These columns hold no values, and were left out: {places}.")
        values, columns = np.delete(values, empty, axis=1), np.delete(columns, empty)
    return Table(values, [[row[i] for i in columns] for row in headers], labels, notes)
