"""Excel workbooks."""

import io
import re
import warnings
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, timedelta
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from bayescbf.io.dates import CLOCK_DAYS
from bayescbf.io.formats.objects import Objects, optional
from bayescbf.io.limits import Budget
from bayescbf.io.sheet import Sheet
from bayescbf.io.words import meaning
from bayescbf.support.errors import InputError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from xlrd.sheet import Cell

_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384
_LONGEST_TITLE = 31
_WIDEST_COLUMN = 120
_FIRST_YEAR = (
    1905  # Earlier dates are written as text, since the first ones stand for times of day.
)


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


def _to_sheet(rows: Iterable[Iterable[object]], budget: Budget, from_1904: bool) -> Sheet | None:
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

    def value(cell: "Cell") -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        special = {xlrd.XL_CELL_ERROR: "#N/A", xlrd.XL_CELL_BOOLEAN: str(bool(cell.value))}
        return special.get(cell.ctype, cell.value)

    sheets = {
        s.name: _to_sheet((map(value, row) for row in s.get_rows()), budget, book.datemode == 1)
        for s in book.sheets()
    }
    return {name: sheet for name, sheet in sheets.items() if sheet}


def _number_format(column: pd.Series) -> str:
    """Show large sums whole, and other numbers with at least three digits for a typical one."""
    sizes = column[np.isfinite(column) & (column != 0)].abs()
    places = int(np.clip(2 - np.floor(np.log10(sizes.median())), 0, 8)) if len(sizes) else 0
    return "#,##0" + "." * bool(places) + "0" * places


def _add_sheet(book: "Workbook", title: str, frame: pd.DataFrame, is_formatted: bool) -> None:
    openpyxl = optional("openpyxl", "files")
    if len(frame) >= _MOST_ROWS or frame.shape[1] > _MOST_COLUMNS:
        raise InputError(f"A table of shape {frame.shape} does not fit a worksheet. Write a CSV.")
    sheet = book.create_sheet(re.sub(r"[][:*?/\\]", " ", title)[:_LONGEST_TITLE])
    formats: list[str | None] = [None] * frame.shape[1]
    if is_formatted:
        sheet.freeze_panes = "A2"
        for number, (header, column) in enumerate(frame.items()):
            is_float = column.dtype.kind == "f"
            formats[number] = _number_format(column) if is_float else None
            width = max(map(len, [str(header), *(["0" * 13] if is_float else map(str, column))]))
            letter = openpyxl.utils.get_column_letter(number + 1)
            sheet.column_dimensions[letter].width = min(width + 2, _WIDEST_COLUMN)

    def cell(value: object, number_format: str | None = None) -> object:
        if pd.isna(value):
            return None
        if isinstance(value, date) and value.year < _FIRST_YEAR:
            value = value.isoformat()
        if not isinstance(value, str | float):
            return value
        is_number = isinstance(value, float) and np.isfinite(value)
        # As a number, openpyxl would round it to 16 digits.
        text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))
        written = openpyxl.cell.WriteOnlyCell(sheet, text)
        written.data_type = "n" if is_number else "s"
        if number_format:
            written.number_format = number_format
        return written

    sheet.append(list(map(cell, frame.columns)))
    for row in frame.itertuples(index=False):
        sheet.append(list(map(cell, row, formats)))


def save_xlsx(sheets: Mapping[str, pd.DataFrame], file: BinaryIO, is_formatted: bool) -> None:
    """Write frames' columns. Text is marked as text, so that no cell is a formula."""
    book = optional("openpyxl", "files").Workbook(write_only=True)
    for title, frame in sheets.items():
        _add_sheet(book, title, frame, is_formatted)
    book.save(file)
