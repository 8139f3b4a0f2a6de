"""Excel workbooks."""

import io
import warnings
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from bayescbf.io.dates import CLOCK_DAYS
from bayescbf.io.formats.objects import Objects, optional
from bayescbf.io.limits import Budget
from bayescbf.io.sheet import Sheet
from bayescbf.io.words import meaning
from bayescbf.support.errors import InputError

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, timedelta):
        value = datetime(1900, 1, 1) + value
    if isinstance(value, datetime) and value.date() in CLOCK_DAYS:
        value = value.time()
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value)


def _count_from_1904(grid: np.ndarray) -> None:
    """Move the unformatted dates of a 1904 workbook to the usual count, which starts in 1900."""
    for place, column in enumerate(grid.T):
        numbers = pd.to_numeric(pd.Series(column), errors="coerce").dropna()
        roles = (
            {meaning(cell).role for cell in column[: numbers.index.min()]}
            if len(numbers)
            else set()
        )
        in_order = numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing
        dated = roles & {"date", "time"} or (in_order and not place)
        if dated and len(numbers) and numbers.between(18_000, 79_000).all():
            column[numbers.index] = [_text(float(number) + 1462) for number in numbers]


def _to_sheet(rows: Iterable[Iterable[Any]], budget: Budget, from_1904: bool) -> Sheet | None:
    cells, lines = [], []
    for line, values in enumerate(rows, 1):
        row = [_text(value) for value in values]
        budget.spend(8 * len(row) + 8)
        if any(map(str.strip, row)) and not row[0].startswith("# "):
            cells.append(row)
            lines.append(line)
    if not cells:
        return None
    width = max(map(len, cells))
    budget.require(8 * width * len(cells))
    # A worksheet does not record the empty cells at a row's end.
    grid = np.array([row + [""] * (width - len(row)) for row in cells], dtype=object)
    filled = grid != ""
    margin = filled[2 * filled.sum(axis=1) > filled.sum(axis=1).max()].any(axis=0).argmax()
    kept = filled[:, margin:].any(axis=1)  # A title may stand to the left of the table.
    if from_1904:
        _count_from_1904(grid[:, margin:])
    return Sheet(
        pa.array(grid[kept, margin:].tolist(), pa.list_(pa.string())), np.array(lines)[kept]
    )


def load_xlsx(raw: bytes, budget: Budget) -> Objects:
    """Read each worksheet's values; formulas give the result that was saved with them."""
    openpyxl = optional("openpyxl", "files")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some writers state them wrongly.
        sheets = {
            s.title: _to_sheet(s.iter_rows(values_only=True), budget, book.epoch.year == 1904)
            for s in book.worksheets
        }
    return {name: sheet for name, sheet in sheets.items() if sheet}


def load_xls(raw: bytes, budget: Budget) -> Objects:
    """Read a workbook in the format of Excel 97 to 2003."""
    xlrd = optional("xlrd", "files")
    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        special = {xlrd.XL_CELL_ERROR: "#N/A", xlrd.XL_CELL_BOOLEAN: str(bool(cell.value))}
        return special.get(cell.ctype, cell.value)

    sheets = {
        s.name: _to_sheet((map(value, row) for row in s.get_rows()), budget, book.datemode == 1)
        for s in book.sheets()
    }
    return {name: sheet for name, sheet in sheets.items() if sheet}


def save_xlsx(frame: pd.DataFrame, file: BinaryIO) -> None:
    """Write a frame's columns. Text is marked as text, so that no cell is a formula."""
    openpyxl = optional("openpyxl", "files")
    if len(frame) >= _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise InputError(f"A table of shape {frame.shape} does not fit a worksheet. Write a CSV.")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("Y")

    def cell(value: object) -> Any:
        if isinstance(value, float):  # openpyxl would round to 16 digits.
            value, kind = (repr(value), "n") if np.isfinite(value) else (str(value), "s")
        elif isinstance(value, str):
            kind = "s"
        else:
            return value
        written = openpyxl.cell.WriteOnlyCell(sheet, value)
        written.data_type = kind
        return written

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(file)
