"""A rectangle of numbers with its headers and label columns, and where those lie in a sheet."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from itertools import chain, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayescbf.data.array import abridge
from bayescbf.io.dates import is_date, numeric_dates
from bayescbf.io.sheet import Sheet, spread
from bayescbf.io.words import detect_decimal, is_missing, is_number, meaning, parse_numbers
from bayescbf.support.errors import EmptyError, InputError

_POINT = re.compile(r"\d\.(\d\d?|\d{4,})$")  # One that marks no thousands.
_GUARDED = re.compile(r"'*[=+\-@\t\r]")
_CELLS_AT_ONCE = 2**16
_MOST_TITLES = 2000
_FEWEST_ROWS = 3


def guard(text: str) -> str:
    """Prefix text that a spreadsheet would run as a formula."""
    return f"'{text}" if _GUARDED.match(text) else text


def unguard(text: str) -> str:
    """Undo `guard`."""
    return text[1:] if text.startswith("'") and _GUARDED.match(text) else text


def texts_of(sheet: Sheet, rows: np.ndarray, column: int) -> pd.Series:
    """Give a column of labels, without any `guard`."""
    cells = sheet.column(rows, column)
    return cells.map(unguard) if cells.str.startswith("'").any() else cells


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


class Body(NamedTuple):
    """What a sample of the rows shows about all of them."""

    width: int
    text: list[int]  # The columns of labels.
    dated: list[int]  # Those of them that hold dates.
    decimal: str

    @property
    def numeric(self) -> list[int]:
        """The columns of numbers."""
        return [column for column in range(self.width) if column not in self.text]


def _survey(sheet: Sheet, decimal: str | None) -> Body:
    typical = int(np.median(np.diff(sheet.starts)))
    rows = [sheet.row(i) for i in spread(len(sheet.lines), max(5, min(60, 20_000 // typical)))]
    rows = [row for row in rows if any(map(is_number, row[:50]))]
    if not rows:
        if len(sheet.lines) == 1 < typical:
            raise EmptyError("It holds no numbers below its header. Check that it was saved whole.")
        raise InputError("It holds no numbers. If it is a table, give its delimiter=.")
    widths = Counter(map(len, rows[len(rows) > 1 and len(rows[0]) < len(rows[-1]) :]))
    width = max(widths, key=lambda size: (widths[size] >= max(widths.values()) / 3, size))
    rows = [row for row in rows if len(row) == width]
    rows = rows[1:] or rows  # The first may be the header.
    text, dated = [], []
    for column in range(width) if width <= 40 else (*range(4), width - 2, width - 1):
        cells = [row[column] for row in rows if not is_missing(row[column])]
        if 2 * sum(map(is_number, cells)) < len(cells):
            text.append(column)
            dated += [column] * (2 * sum(map(is_date, cells)) > len(cells))
    columns = [[row[i] for row in rows] for i in range(min(width, 200)) if i not in text]
    plain = [cells for cells in columns if "," not in "".join(cells)]
    pointed = sum(any(map(_POINT.search, cells)) for cells in plain)
    if sheet.delimiter == "," and pointed >= len(columns) - len(plain):
        columns = plain  # The rest hold lists of codes, such as "12,37".
    return Body(width, text, dated, detect_decimal(chain(*columns), decimal))


def _counts_or_dates(cells: list[str]) -> bool:
    """Tell whether numbers are 0, 1, 2, … or 1, 2, 3, … or increasing dates: a header."""
    if not cells or not all(cell.isascii() and cell.isdigit() for cell in cells):
        return False
    numbers = np.array(cells, dtype=float)
    if len(numbers) == 1:
        return bool(numbers[0] == 0)
    counts = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    steps = np.diff(numbers)
    return bool(counts or (abs(np.sign(steps).sum()) == len(steps) and numeric_dates(numbers)))


def _is_data(row: list[str], body: Body) -> bool:
    """Tell a row of data from a header or a title. A row with one garbled cell is still data."""
    cells = [row[i] for i in body.numeric if i < len(row)]
    if any(i < len(row) and is_date(row[i]) for i in body.dated) and len(row) > 1:
        return any(map(is_number, cells)) or len(row) == body.width
    filled = [cell for cell in cells if not is_missing(cell)]
    if len(row) < body.width - 1 and (len(row) == 1 or not all(map(_is_value, row))):
        return False
    if not filled:
        return len(row) == body.width and all(row[i] for i in body.numeric + body.dated)
    if len(row) == body.width and any(not _is_value(row[i]) for i in body.dated):
        return False
    if len(row) == body.width and any(not row[i] for i in body.text[:1]):
        return False
    corner = 0 in body.numeric and len(row) > 1 and (not row[0] or not _is_value(row[0]))
    if _counts_or_dates(row[1:] if corner else filled) or (corner and len(cells) == 2):
        return False
    return 2 * sum(map(is_number, filled)) > len(filled)


def _has_dates_last(sheet: Sheet, first: int, body: Body) -> bool:
    """Tell whether it is the last column, and not the first, that needs no header."""
    rows = np.arange(first, min(first + 20, len(sheet.lines)))
    cells = sheet.column(rows, body.width - 1)
    is_numbered = cells.str.fullmatch(r"(18|19|20)\d{4}(\d\d)?").all()
    are_dates = body.dated == [body.width - 1] or (
        is_numbered and numeric_dates(cells.to_numpy(float))
    )
    return bool(are_dates) and 0 in body.numeric and not sheet.row(first)[0].isdigit()


def _find_headers(sheet: Sheet, first: int, body: Body) -> list[list[str]]:
    """Take the rows above the data that have a cell for every column of numbers."""
    above = [sheet.row(i) for i in range(max(0, first - 3), first)]
    above = above or ([[cell.strip() for cell in sheet.comment]] if sheet.comment else [])
    headers: list[list[str]] = []
    for row in above:
        if row is above[-1] and len(row) == body.width - 1 and row[:1] != [""]:
            if _has_dates_last(sheet, first, body):
                headers.append([*map(unguard, row), ""])
                continue
            row = ["", *row]  # As R writes it.
        if len(row) == body.width and (
            _blocks(row, body) or all(row[i] for i in body.numeric[2:] or body.numeric[-1:])
        ):
            headers.append([unguard(cell) for cell in row])
        elif row is not above[-1] and sum(map(bool, row)) > 1 and _blocks(above[-1], body):
            headers.append([unguard(cell) for cell in [*row, *[""] * body.width][: body.width]])
    return headers


def _blocks(header: list[str], body: Body) -> bool:
    """Tell a header whose fields repeat side by side, under a name for each block."""
    prices = [x for x in header if meaning(x).role in ("close", "adjusted", "price", "bid")]
    return len(set(prices)) < len(prices) and len(header) == body.width


def _is_footer(row: list[str], body: Body) -> bool:
    """Tell a remark, or a trailer such as END and a count, from a row of data that was cut."""
    if any(map(is_number, row[:50])):
        return 2 * len(row) < body.width and row[0].isalpha() and (0 in body.numeric + body.dated)
    return not ((len(row) >= body.width and all(map(_is_value, row[-1:]))) or is_date(row[0]))


def _body_rows(
    sheet: Sheet, first: int, body: Body, notes: list[str]
) -> tuple[np.ndarray, pd.Series | None]:
    """Find the rows of data, and each one's caption if blocks are headed by their dates."""
    count = len(sheet.lines)
    widths = np.diff(sheet.starts)
    while count - 1 > first and _is_footer(sheet.row(count - 1), body):
        count -= 1
        start = sheet.row(count)[0][:40]
        notes.append(f"Line {sheet.lines[count]} holds no data and was left out: {start!r}.")
    rows = np.arange(first, count)
    header = sheet.row(first - 1) if first else []
    lead = sheet.column(rows, body.width - 1)
    suspects = (widths[rows] < body.width) | (lead == (header or [""])[-1]).to_numpy()
    longer = rows[widths[rows] > body.width]
    if longer.size:
        extra = sheet.cells(longer, np.arange(body.width, min(widths.max(), body.width + 20)))
        filled = (extra.to_pandas().str.strip() != "").to_numpy().reshape(len(longer), -1)
        suspects[longer[filled.any(axis=1)] - first] = True

    captions = pd.Series(None, range(len(rows)), dtype=object)
    dropped = np.zeros(len(rows), bool)
    for at in np.flatnonzero(suspects):
        row = sheet.row(rows[at])
        if row == header or (len(row) == 1 < body.width and not body.dated and is_date(row[0])):
            dropped[at] = True
            captions[at] = None if row == header else row[0]
        elif not len(row) <= body.width <= widths[rows[at]]:
            raise InputError(
                f"Line {sheet.lines[rows[at]]} has {len(row)} cells where the others have "
                f"{body.width}. The file may be cut short or edited: correct or remove that line."
            )
    if not captions.notna().any():
        return rows[~dropped], None
    above = (sheet.row(i) for i in range(first - 1, max(-1, first - 3), -1))
    captions[0] = next((row[0] for row in above if len(row) == 1 and is_date(row[0])), "")
    return rows[~dropped], captions.ffill()[~dropped].reset_index(drop=True)


class Outline(NamedTuple):
    """A sheet's columns, its full rows of headers, its rows of data and any captions of those."""

    body: Body
    headers: list[list[str]]
    rows: np.ndarray
    captions: pd.Series | None
    notes: list[str]


def _of_blank_days(sheet: Sheet) -> Outline | None:
    """Recognise a header over dates that have no values, as a failed feed leaves them."""
    rows = np.arange(1, len(sheet.lines))
    body = map(sheet.row, range(1, len(sheet.lines)))
    blank = (is_date(x[0]) and all(map(is_missing, x[1:])) for x in body if x)
    header = sheet.row(0) if len(rows) else []
    if not (len(header) > 1 and all(blank)) or is_date(header[0]):
        return None
    return Outline(Body(len(header), [0], [0], "."), [list(map(unguard, header))], rows, None, [])


def _first_table(sheet: Sheet, notes: list[str]) -> Sheet:
    """Cut a sheet where numbers are followed by a title, a header and other numbers."""
    rows = np.arange(2, len(sheet.lines) - 2)
    if not len(rows):
        return sheet
    is_alone = np.asarray(pc.equal(sheet.cells(rows, np.array([1])), ""))
    rows = rows[is_alone & ~np.r_[False, is_alone[:-1]]]
    for at in rows[:_MOST_TITLES].tolist():
        before, *after = map(sheet.row, range(at - 1, min(at + 5, len(sheet.lines))))
        titles = len(list(takewhile(lambda row: len(row) == 1 and not is_date(row[0]), after)))
        header, data = [*after[titles:], [], []][:2]
        has_numbers = [sum(map(is_number, row)) > len(row) / 3 for row in (before, header, data)]
        if titles and has_numbers == [True, False, True] and at > _FEWEST_ROWS:
            notes.append(
                f"A second table starts in line {sheet.lines[at]}, {after[0][0][:40]!r}. Only the "
                "first was read; save any other in a file of its own."
            )
            return replace(sheet, rows=sheet.rows[:at], lines=sheet.lines[:at])
    return sheet


def outline(sheet: Sheet, decimal: str | None) -> Outline:
    """Find the table in a sheet."""
    blank = _of_blank_days(sheet)
    if blank:
        return blank
    notes = list[str]()
    sheet = _first_table(sheet, notes)
    body = _survey(sheet, decimal)
    candidates = range(min(len(sheet.lines), 200))
    first = next((i for i in candidates if _is_data(sheet.row(i), body)), None)
    if first is None:
        raise InputError("No row of data was found below its header. Check that it is whole.")
    while first and any(is_date(x) for i in body.dated for x in sheet.row(first - 1)[i : i + 1]):
        first -= 1  # A day with too few values to be recognised.
    named = len(sheet.row(first - 1)) if first else 0
    if body.width < named <= np.diff(sheet.starts)[first]:
        body = body._replace(width=named)  # The last columns have a header but no values.
    headers = _find_headers(sheet, first, body)
    for column in body.numeric[:4] if headers else ():  # Tickers may be digits, such as 0700.
        role = meaning(headers[-1][column]).role
        if role in ("symbol", None):
            rows = first + spread(len(sheet.lines) - first, 2000)
            cells = sheet.column(rows, column)
            if cells.nunique() < len(cells) / 2 and any(
                re.fullmatch(r"0\d+", x) or (role and not _is_value(x)) for x in cells.unique()
            ):
                body = body._replace(text=sorted([*body.text, column]))
    return Outline(body, headers, *_body_rows(sheet, first, body, notes), notes)


class Label(NamedTuple):
    """A column that is not data, such as dates or names."""

    name: str
    values: pd.Series


@dataclass(frozen=True)
class Table:
    """Numbers by (row, column), up to two rows of `headers` for them, and the other columns."""

    values: np.ndarray
    headers: list[list[Hashable]] = field(default_factory=list)
    labels: list[Label] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def only(self, columns: Sequence[int], rows: slice | pd.Series = slice(None)) -> "Table":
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
        if column.dtype.kind not in "iuf":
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
    values = np.empty((len(rows), len(columns)))
    step = max(1, _CELLS_AT_ONCE // len(columns))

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
        labels.append(Label(headers[-1][column] if headers else "", texts_of(sheet, rows, column)))
    empty = np.flatnonzero(np.isnan(values[:1]).all(axis=0))
    empty = empty[np.isnan(values[:, empty]).all(axis=0)]
    if 0 < len(empty) < len(columns):
        places = abridge([headers[-1][i] if headers else str(i + 1) for i in columns[empty]])
        notes.append(f"These columns hold no values, and were left out: {places}.")
        values = np.delete(values, empty, axis=1)
        columns = np.delete(columns, empty)
    return Table(values, [[row[i] for i in columns] for row in headers], labels, notes)
