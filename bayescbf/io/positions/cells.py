"""Any file or frame of positions as cells of text, with the numbers of their lines."""

import csv
import io
from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, is_unnamed, spelling
from bayescbf.io.formats.objects import Stored
from bayescbf.io.formats.opening import Loader
from bayescbf.io.positions.headers import AMOUNTS, role
from bayescbf.io.sheet import Sheet, Text
from bayescbf.io.table import unguard
from bayescbf.support.errors import InputError

type Rows = Mapping[int, Sequence[object]]


def _delimited(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if row and not row[0].startswith("# "):
            yield reader.line_num, row


def _rows_of_text(text: Text) -> tuple[Rows, str]:
    """Take the delimiter from the header, since titles and notices may outnumber the positions."""
    for delimiter in "\t;|,":
        try:
            rows = dict(_delimited(text.raw.decode(), delimiter))
        except csv.Error:
            continue
        for row in rows.values():
            roles = {role(cell) for cell in row if len(cell) < 40}
            if "asset" in roles and roles & set(AMOUNTS):
                return rows, delimiter
    return _rows(text.sheet), text.sheet.delimiter


def _rows(table: Stored) -> Rows:
    if isinstance(table, Text):
        return _rows_of_text(table)[0]
    if isinstance(table, Sheet):
        return {line: table.row(i) for i, line in enumerate(table.lines)}
    if isinstance(table, pd.DataFrame):
        counted = table.index.name is None and table.index.dtype.kind == "i" and table.shape[1] > 1
        has_names = counted and any(role(str(header)) == "asset" for header in table)
        table = table if has_names or is_unnamed(table.index) else table.reset_index()
        header = [] if is_unnamed(table) else [list(table)]
        return dict(enumerate(header + table.to_numpy(object).tolist(), 1 - len(header)))
    values, (names, *_) = table
    frame = pd.DataFrame(np.atleast_1d(values.squeeze()))
    frame = frame if names is None or len(names) != len(frame) else frame.assign(names=names)
    return dict(enumerate(frame.to_numpy(object).tolist(), 1))


def cells_of(table: Stored) -> pd.DataFrame:
    """Lay a table out as text, by line, without empty rows and columns."""
    return _laid_out(_rows(table))


def _laid_out(rows: Rows) -> pd.DataFrame:
    cells = pd.DataFrame(zip_longest(*rows.values()), columns=list(rows), dtype=object).T
    cells = cells.map(lambda cell: "" if pd.isna(cell) else unguard(spelling(cell)))
    filled = cells != ""
    if not filled.any(axis=None):
        raise InputError("It holds no positions. Check that it was saved whole.")
    return cells.loc[filled.any(axis=1), filled.any(axis=0)]


def read_cells(path: Path) -> tuple[pd.DataFrame, str]:
    """Read a file's table of positions. Also give its delimiter, if it is text."""
    tables = Loader(None, None).open(path)
    named = [name for name in tables if role(name) == "position"]
    if len(tables) != 1 and len(named) != 1:
        raise InputError(f"It holds {abridge(list(tables)) or 'nothing'}. Keep one table.")
    table = tables[(named or list(tables))[0]]
    rows, delimiter = _rows_of_text(table) if isinstance(table, Text) else (_rows(table), "")
    return _laid_out(rows), delimiter
