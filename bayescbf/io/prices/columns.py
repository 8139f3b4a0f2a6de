"""A table as columns that are converted only once their roles are known."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayescbf.io.dates import joined_parts
from bayescbf.io.limits import MOST_ASSETS, require_shape
from bayescbf.io.numbers import detect_decimal, is_missing, is_number, parse_numbers
from bayescbf.io.outline import Outline, outline, unguard
from bayescbf.io.selection import to_table
from bayescbf.io.sheet import Sheet, Text, split_text, spread
from bayescbf.io.table import parse_cells
from bayescbf.io.words import meaning
from bayescbf.support.errors import EmptyError, InputError

type Loaded = dict[int, pd.Series]

_SAMPLE_ROWS, _SAMPLE_BYTES = 2000, 2**17
_USUAL_GAPS = ("", ".", "-", "--", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")


@dataclass(frozen=True)
class Columns:
    """The headers, a sample of each column, and the way to the whole.

    Attributes
    ----------
    headers
        Each column's, from the top; none if the table has none.
    sample
        A few runs of successive rows. Columns of numbers are converted.
    load
        Takes the positions of the columns wanted as labels, and of those wanted as numbers.
    """

    headers: list[tuple[str, ...]]
    sample: list[pd.Series]
    load: Callable[[list[int], list[int]], Loaded]
    notes: list[str] = field(default_factory=list)

    def name(self, position: int) -> str:
        """Name a column for a message."""
        header = " ".join(self.headers[position]).strip()
        return f"{position + 1} ({header})" if header else str(position + 1)


def _runs(count: int) -> np.ndarray:
    length = min(count, _SAMPLE_ROWS) // 4 + 1
    return np.unique(np.add.outer(spread(count, 5), np.arange(length)).clip(max=count - 1))


def _as_numbers(column: pd.Series, name: str, decimal: str | None = None) -> pd.Series:
    if column.dtype.kind in "iuf":
        return pd.Series(column.to_numpy(float, na_value=np.nan))
    cells = pa.array(column.astype(str).fillna("").tolist(), pa.string())
    mark = decimal or detect_decimal(cells[:200].to_pylist())
    return pd.Series(parse_numbers(cells, mark, lambda row: f"Row {row + 1} of column {name}"))


def _typed(column: pd.Series, decimal: str | None = None) -> pd.Series:
    """Convert a sample that holds numbers. One that cannot be is reported when it is loaded."""
    if column.dtype.kind in "iuf":
        return _as_numbers(column, "")
    cells = column.astype(str).fillna("")
    probe = [cell for cell in cells.iloc[spread(len(cells), 30)] if not is_missing(cell)]
    if column.dtype.kind in "Mmb" or 2 * sum(map(is_number, probe)) <= len(probe):
        return column.reset_index(drop=True)
    with suppress(InputError):
        return _as_numbers(cells, "", decimal)
    with suppress(InputError):
        return _as_numbers(cells.where(cells.map(is_number), ""), "", decimal)
    return pd.to_numeric(cells, "coerce").astype(float).reset_index(drop=True)


def _of_frame(frame: pd.DataFrame) -> Columns:
    require_shape(0, frame.shape[1] // 8)
    counts, depth = isinstance(frame.columns, pd.RangeIndex), frame.columns.nlevels
    headers = [() if counts else tuple(map(str, x if depth > 1 else [x])) for x in frame.columns]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex):
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        headers[:0] = [(str(own.name or "index"),) for own in levels]
        columns[:0] = map(pd.Series, levels)
    columns = [column.reset_index(drop=True) for column in columns]
    if not len(frame):
        raise EmptyError("It holds no prices. Check that it was saved whole.")

    def load(labels: list[int], numbers: list[int]) -> Loaded:
        found = {i: _as_numbers(columns[i], " ".join(headers[i])) for i in numbers}
        return found | {i: columns[i] for i in labels}

    rows = _runs(len(frame))
    return Columns(headers, [_typed(own.iloc[rows].infer_objects()) for own in columns], load)


def _text(sheet: Sheet, rows: np.ndarray, column: int) -> pd.Series:
    cells = sheet.cells(rows, np.array([column])).to_pandas().str.strip()
    return cells.map(unguard) if cells.str.startswith("'").any() else cells


def _from_cells(sheet: Sheet, found: Outline, labels: list[int], numbers: list[int]) -> Loaded:
    values: Any = (
        parse_cells(sheet, found.rows, np.array(numbers), found.body.decimal).T if numbers else []
    )
    loaded = dict(zip(numbers, map(pd.Series, values), strict=True))
    return loaded | {i: _text(sheet, found.rows, i) for i in labels}


def _of_sheet(
    sheet: Sheet, found: Outline, load: Callable[..., Loaded], notes: list[str]
) -> Columns:
    width, rows = found.body.width, found.rows[_runs(len(found.rows))]
    require_shape(0, width if width > 8 * MOST_ASSETS else 0)
    for header in found.headers if width > MOST_ASSETS else ():  # Before any column is converted.
        require_shape(0, len({meaning(name).owner for name in header} - {""}))
    rows = rows[: max(20, 10**6 // width)]
    headers = list(zip(*found.headers, strict=True)) or [()] * width
    return Columns(
        headers,
        [_typed(_text(sheet, rows, i), found.body.decimal) for i in range(width)],
        load,
        notes,
    )


def _lean_type(sample: pd.Series) -> pa.DataType:
    """Choose a type for labels that spares millions of strings: ISO times, or a few names."""
    if sample.str.fullmatch(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?").all():
        return pa.timestamp("ns")
    if sample.str.fullmatch(r"[A-Za-z][\w.]*").all():
        return pa.dictionary(pa.int32(), pa.string())
    return pa.large_string()


def _of_long_text(text: Text, decimal: str | None) -> Columns:
    """Judge a long file by pieces of it, and let Arrow read just the columns that are needed."""
    raw, notes = text.raw, list[str]()
    size = max(_SAMPLE_BYTES // 4, 30 * (len(raw) - raw.rfind(b"\n", 0, -2)))
    starts = [raw.rfind(b"\n", 0, at) + 1 for at in spread(len(raw) - 4 * size, 4)]
    pieces = [raw[at : raw.rfind(b"\n", at, at + size) + 1] for at in starts]
    found = outline(sheet := split_text(b"".join(pieces), text.delimiter), decimal)

    def by_arrow(kinds: dict[int, pa.DataType]) -> Loaded:
        skipped, types = int(sheet.lines[found.rows[0]]) - 1, {f"f{i}": x for i, x in kinds.items()}
        table = pyarrow.csv.read_csv(
            pa.py_buffer(raw),
            pyarrow.csv.ReadOptions(
                skip_rows=skipped, autogenerate_column_names=True, block_size=max(2**22, size)
            ),
            pyarrow.csv.ParseOptions(delimiter=sheet.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=found.body.decimal,
                null_values=_USUAL_GAPS,
                check_utf8=False,
            ),
        )
        return {i: table[f"f{i}"].to_pandas() for i in kinds}

    def load(labels: list[int], numbers: list[int]) -> Loaded:
        lean = {i: _lean_type(_text(sheet, found.rows, i)) for i in labels}
        attempts = lean, dict.fromkeys(labels, pa.large_string())
        for kinds in attempts if sheet.delimiter in ",;|\t" else ():
            with suppress(pa.ArrowException):
                return by_arrow(kinds | dict.fromkeys(numbers, pa.float64()))
        whole = outline(text.sheet, decimal)  # Slower, but it mends more, or names the fault.
        notes.extend(whole.notes)
        return _from_cells(text.sheet, whole, labels, numbers)

    return _of_sheet(sheet, found, load, notes)


def columns_of(item: Any, decimal: str | None) -> Columns:
    """Take a frame, a sheet, a text or an array. A date in several columns moves to the first."""
    table = _plain_columns(item, decimal)
    names = [own[-1] if own else "" for own in table.headers]
    if not (found := joined_parts(names, table.sample.__getitem__)):
        return table
    (places, join), headers, sample = found, list(table.headers), list(table.sample)
    for i in places:
        headers[i] = ("flag",) * len(headers[i])
    headers[places[0]], sample[places[0]] = ("time",) * len(headers[places[0]]), join(sample)
    counted = {i for i in places if table.sample[i].dtype.kind == "f"}

    def load(labels: list[int], numbers: list[int]) -> Loaded:
        loaded = table.load(sorted({*labels, *places} - counted), sorted({*numbers, *counted}))
        return loaded | {places[0]: join(loaded)}

    return Columns(headers, sample, load, table.notes)


def _plain_columns(item: Any, decimal: str | None) -> Columns:
    if isinstance(item, Text) and len(item.raw) > max(
        4 * _SAMPLE_BYTES, 200 * (len(item.raw) - item.raw.rfind(b"\n", 0, -2))
    ):
        return _of_long_text(item, decimal)
    if isinstance(item, Sheet | Text):
        found = outline(sheet := item.sheet if isinstance(item, Text) else item, decimal)
        return _of_sheet(sheet, found, partial(_from_cells, sheet, found), found.notes)
    if not isinstance(item, pd.DataFrame):
        table = to_table(item, decimal)
        names = table.headers[-1] if table.headers else None
        item = pd.DataFrame(table.values, [own.values for own in table.labels] or None, names)
    return _of_frame(item)
