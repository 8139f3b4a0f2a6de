"""Plain tables of numbers by day, such as returns, from files, frames and arrays."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge, as_numbers, plain_index
from bayescbf.data.types import TableLike
from bayescbf.io.candidates import are_dates
from bayescbf.io.dates import joined_parts
from bayescbf.io.formats.objects import from_arrow
from bayescbf.io.formats.opening import Loader
from bayescbf.io.reading import read_days
from bayescbf.io.selection import to_table
from bayescbf.io.table import Label, Table
from bayescbf.io.words import plain_role
from bayescbf.support.errors import DataWarning, InputError, warn
from bayescbf.support.files import PathLike

_OF_DAYS = ("index", "time", "date")
_LARGEST_RETURN = 100


def _are_flags(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and bool(
        column.astype(str).str.fullmatch("(?i)true|false").all()
    )


def _with_numeric_dates(table: Table) -> Table:
    """Take a column of dates from among the numbers. One without a header is nothing else."""
    headers = [str(name).strip() for name in table.headers[-1]] if table.headers else []
    for j, header in enumerate(headers if len(headers) > 1 and any(headers) else ()):
        column = table.values[:, j]
        may_be_dates = not header or plain_role(header) in _OF_DAYS
        if may_be_dates and np.isfinite(column).all() and are_dates(column):
            return table.peeled(j)
        if not header and np.nanmin(column, initial=np.inf) > _LARGEST_RETURN:
            raise InputError(
                f"Column {j + 1} of the numbers has no header, and is no whole column of dates. "
                "Write its dates as 202401 or 2024-01-31, in every row; or give it a name."
            )
    return table


def _frame(table: Table, dayfirst: bool | None) -> pd.DataFrame:
    names = [str(name) for name in table.headers[-1]] if table.headers else []
    parts = joined_parts(names, table.values.T.__getitem__)
    days = parts[1](table.values.T) if parts else pd.Series()
    if parts and days.dtype.kind == "M":
        kept = np.setdiff1d(range(len(names)), parts[0])
        labels = [Label("date", days)]
        table = Table(table.values[:, kept], [[names[i] for i in kept]], labels + table.labels)
    first = table.values[:, :1].ravel()
    name = str(table.headers[-1][0]).strip() if table.headers and first.size else ""
    counts = len(first) > 2 and (np.diff(first) == 1).all()
    counts = counts and (name.lower() in ("", "t", "obs") or plain_role(name) in _OF_DAYS)
    if not table.labels and table.values.shape[1] > 1 and (counts or are_dates(first)):
        table = table.peeled()
    elif not any(are_dates(label.values.to_numpy()) for label in table.labels):
        table = _with_numeric_dates(table)
    texts = [x.values for x in table.labels if not _are_flags(x.values)]
    dated = next(
        (text for text in texts if are_dates(text.to_numpy())), texts[0] if texts else None
    )
    notes = list(table.notes)
    index = read_days(dated, dayfirst, {}, notes)
    for note in notes:
        warn(note, DataWarning)
    columns = table.headers[-1] if table.headers else None
    frame = pd.DataFrame(table.values, None if index is None else plain_index(index), columns)
    others = [text for text in texts if text is not dated]
    if len(others) == frame.shape[1] == 1 and frame.index.has_duplicates:  # A row for each asset.
        long = pd.Series(table.values[:, 0], [frame.index, others[0].to_numpy()])
        if not long.index.has_duplicates:
            return long.unstack()[others[0].unique()]
    for name, column in table.labels:
        if _are_flags(column):
            frame[name] = 1.0 * (column.astype(str).str.lower() == "true").to_numpy()
        elif column is not dated and not are_dates(column.to_numpy()):
            warn(f"The column {name!r} holds no numbers, and was left out.", DataWarning)
    return frame


def read_frame(
    path: PathLike,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    delimiter: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a file's one table, with its days as the index."""
    try:
        objects = Loader(encoding, delimiter).open(Path(path).expanduser())
        if len(objects) != 1:
            raise InputError(f"It holds {abridge(list(objects)) or 'nothing'}. Keep one table.")
        return _frame(to_table(next(iter(objects.values())), decimal), dayfirst)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_frame(source: TableLike, what: str, one_day: bool = False) -> pd.DataFrame:
    """Give a row for each day. If `one_day` is wanted, a vector is that day's row."""
    if isinstance(source, str | os.PathLike):
        return read_frame(source)
    source = source if isinstance(source, xr.DataArray) else from_arrow(source)
    if isinstance(source, xr.DataArray) and source.ndim <= 2:
        source = source.transpose("time", ..., missing_dims="ignore").to_pandas()
    if isinstance(source, pd.Series):
        by_name = one_day and not are_dates(source.index.to_numpy())
        source = source.to_frame().T if by_name else source.to_frame()
        if by_name and source.index.dtype.kind != "M":  # Its name is no date.
            source = source.reset_index(drop=True)
    if isinstance(source, pd.DataFrame):
        flags = {k: float for k, x in source.dtypes.items() if x.kind == "b"}
        source = source.astype(flags) if flags else source
        if source.index.nlevels == 1 and source.index.inferred_type != "string":
            local = plain_index(source.index)
            has_lost_offsets = source.index.is_unique and not local.is_unique
            source = source.set_axis(source.index.map(str) if has_lost_offsets else local)
        return _frame(to_table(source, None), None)
    values = as_numbers(source, what)
    if values.ndim > 2 or not values.size:
        raise InputError(f"{what} must have a row for each day, not the shape {values.shape}.")
    return pd.DataFrame(values.reshape(1, -1) if one_day and values.ndim < 2 else np.c_[values])
