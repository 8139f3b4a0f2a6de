"""Writing realized covariance matrices, and tables as files or as LaTeX."""

import gzip
import json
import re
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.data.array import assets_in, coerce, filled_in, format_label
from bayescbf.data.observations import is_panel
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import TableLike
from bayescbf.data.validation import is_asymmetric
from bayescbf.io.candidates import FILLED
from bayescbf.io.formats.excel import save_xlsx
from bayescbf.io.formats.panels import write_panel
from bayescbf.io.formats.r import save_r
from bayescbf.io.layouts import LAYOUTS, ROW_LAYOUTS, SEPARATORS, positions
from bayescbf.io.table import guard
from bayescbf.support.errors import DataWarning, InputError, require_choice, warn
from bayescbf.support.files import PathLike, atomic, write_netcdf

_SPELT = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_SPELT |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
TABLE_SUFFIXES = (
    *_DELIMITERS,
    ".gz",
    ".zip",
    ".xlsx",
    ".parquet",
    ".feather",
    ".rds",
    ".rda",
    ".rdata",
)
REPORT_SUFFIXES = (*TABLE_SUFFIXES, ".tex", ".json")  # For tables that are not read back.
_ARRAY_SUFFIXES = (".nc", ".npy", ".npz", ".mat")


def escape(text: object) -> str:
    """Keep LaTeX from reading a user's text as commands."""
    return re.sub(r"[\\~^<>|[*&%$#_{}]", lambda x: _SPELT.get(x[0], "\\" + x[0]), str(text))


def ruled(columns: int, *blocks: Iterable[Iterable[str]], note: str = "") -> str:
    """Write blocks of rows between rules, and any note below. All are LaTeX already."""
    lines = [rf"\begin{{tabular}}{{l{'r' * (columns - 1)}}}", r"\hline"]
    for block in blocks:
        lines += [*(" & ".join(row) + r" \\" for row in block), r"\hline"]
    notes = [rf"\multicolumn{{{columns}}}{{l}}{{\footnotesize {x}}}" for x in note.splitlines()]
    lines += [" \\\\\n".join(notes)] * bool(note)
    return "\n".join([*lines, r"\end{tabular}", ""])


def tabular(cells: pd.DataFrame) -> str:
    """Write a frame's columns of text."""
    rows = (map(escape, row) for row in cells.itertuples(index=False))
    return ruled(cells.shape[1], [map(escape, cells.columns)], rows)


def _guarded(frame: pd.DataFrame) -> pd.DataFrame:
    def protect(value: object) -> object:
        return guard(value) if isinstance(value, str) else value

    result = frame.rename(columns=protect)
    for position in np.flatnonzero([dtype.kind == "O" for dtype in frame.dtypes]):
        result.isetitem(position, frame.iloc[:, position].map(protect))
    return result


def to_csv(frame: pd.DataFrame, delimiter: str = ",") -> str:
    """Write a frame's columns as text, in which no cell can run as a formula."""
    return _guarded(frame).to_csv(sep=delimiter, index=False, lineterminator="\n", na_rep="NaN")


def _with_guarded_quotes(frame: pd.DataFrame) -> pd.DataFrame:
    """Guard only what reading would unguard, since a worksheet's cells are typed as text."""

    def protect(value: object) -> object:
        return guard(value) if isinstance(value, str) and value[:1] == "'" else value

    return frame.rename(columns=protect).map(protect)


def write_workbook(sheets: Mapping[str, pd.DataFrame], path: PathLike) -> None:
    """Write frames' columns atomically, as named sheets that are formatted for reading."""
    with atomic(path) as file:
        save_xlsx({title: _with_guarded_quotes(x) for title, x in sheets.items()}, file, True)


def _to_json(frame: pd.DataFrame) -> str:
    """Write records. Pandas would round to 15 decimal places, and so lose small numbers."""
    records = json.loads(frame.to_json(orient="records", date_format="iso"))
    for record, row in zip(records, frame.itertuples(index=False), strict=True):
        for name, value in zip(record, row, strict=True):
            if isinstance(value, float) and np.isfinite(value):
                record[name] = value
    return json.dumps(records, indent=1)


def write_table(frame: pd.DataFrame, path: PathLike) -> None:
    """Write a frame's columns atomically, in the format that the suffix names."""
    name = Path(path)
    suffix = name.suffix.lower()
    require_choice("kind of table file", suffix, REPORT_SUFFIXES)
    with atomic(path) as file:
        if suffix == ".tex":
            cells = frame.map(lambda x: f"{x:.5g}" if isinstance(x, float) else format_label(x))
            cells = cells.mask(frame.isna(), "")
            file.write(tabular(cells).encode())
        elif suffix == ".json":
            file.write(_to_json(frame).encode())
        elif suffix == ".xlsx":
            save_xlsx({"Y": _with_guarded_quotes(frame)}, file, False)
        elif suffix == ".parquet":
            frame.to_parquet(file, index=False, write_page_checksum=True)
        elif suffix == ".feather":
            frame.to_feather(file)
        elif suffix in (".rds", ".rda", ".rdata"):
            dates = [column for column in frame if frame[column].dtype.kind == "M"]
            save_r(
                frame.assign(**{column: frame[column].map(format_label) for column in dates}),
                file,
                suffix,
            )
        else:
            inner = name.with_suffix("") if suffix in (".gz", ".zip") else name
            text = to_csv(frame, _DELIMITERS.get(inner.suffix.lower(), ",")).encode()
            if suffix == ".zip":
                with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
                    archive.writestr(inner.name if inner.suffix else f"{inner.name}.csv", text)
            else:
                file.write(gzip.compress(text, 6) if suffix == ".gz" else text)


def to_frame(Y: xr.DataArray, layout: str = ROW_LAYOUTS[0]) -> pd.DataFrame:
    """Lay the matrices out as a table whose headers or labels name the pairs."""
    frame = _laid_out(Y, layout)
    marks = filled_in(Y)
    if marks is not None:
        frame[FILLED] = marks.repeat(len(frame) // len(Y)).astype(float)
    return frame


def _laid_out(Y: xr.DataArray, layout: str) -> pd.DataFrame:
    values = Y.to_numpy()
    time = Y.indexes["time"]
    n = Y.shape[1]
    names = np.array([str(name) for name in assets_in(Y)], dtype=object)
    if layout == "stacked":
        taken = sorted({"time", "asset", FILLED} & set(names))
        if taken:
            raise InputError(f"The stacked layout has a column {taken[0]} of its own. Use another.")
        frame = pd.DataFrame(values.reshape(-1, n), columns=names)
        frame.insert(0, "asset", np.tile(names, len(time)))
        frame.insert(0, "time", time.repeat(n))
        return frame
    rows, columns = positions("lower-by-column" if layout == "long" else layout, n)
    if layout == "long":
        first, second = (np.tile(names[side], len(time)) for side in (rows, columns))
        labels = {"time": time.repeat(len(rows)), "asset": first, "asset_aux": second}
        return pd.DataFrame(labels | {"value": values[:, rows, columns].ravel()})
    separator = next((s for s in SEPARATORS[:4] if s not in "".join(names)), SEPARATORS[0])
    frame = pd.DataFrame(values[:, rows, columns], columns=names[rows] + separator + names[columns])
    frame.insert(0, "time", time)
    return frame


def _write_array(Y: xr.DataArray, path: PathLike, suffix: str) -> None:
    if suffix == ".nc":
        write_netcdf(path, Y, {"Y": {"fletcher32": True}})
        return
    time = Y.indexes["time"]
    assets = np.array(assets_in(Y))
    days = time.to_numpy() if time.dtype.kind in "iuf" else np.array(list(map(format_label, time)))
    filled = filled_in(Y)
    marks: dict[str, np.ndarray] = {} if filled is None else {FILLED: filled.astype(np.uint8)}
    with atomic(path) as file:
        if suffix == ".npy":
            if filled is not None and filled.any():
                warn("A .npy file cannot mark the filled days. A .npz file does.", DataWarning)
            np.save(file, Y.to_numpy(), allow_pickle=False)
        elif suffix == ".npz":
            np.savez(file, Y=Y.to_numpy(), time=days, assets=assets, allow_pickle=False, **marks)
        else:  # MATLAB's habit is time last, and text in cells.
            labels = {"time": days, "assets": assets}
            labels = {k: v.astype(object) if v.dtype.kind == "U" else v for k, v in labels.items()}
            scipy.io.savemat(file, {"Y": np.moveaxis(Y.to_numpy(), 0, -1), **labels, **marks})


def write(Y: TableLike, path: PathLike, *, layout: str | None = None) -> None:
    """Write a series of covariance matrices, atomically, so that `read` gives it back exactly.

    Parameters
    ----------
    Y : array
        Matrices; or a panel, for which the suffix is ``.parquet`` or ``.nc``.
    path : path
        Its suffix chooses the format: ``.csv``, ``.tsv``, ``.txt`` (also with ``.gz`` or ``.zip``),
        ``.xlsx``, ``.parquet``, ``.feather``, ``.rds``, ``.rda``, ``.RData``, ``.nc``, ``.npz``,
        ``.mat``, or ``.npy``, which alone keeps no labels.
    layout : str, optional
        For tables, one of the layouts of `read`; by default ``"lower-by-column"``.

    Examples
    --------
    >>> write(Y, "long.csv", layout="long")
    """
    if is_panel(Y):
        write_panel(Y, path)
        return
    labelled = coerce(Y)
    suffix = Path(path).suffix.lower()
    require_choice("kind of file", suffix, (*TABLE_SUFFIXES, *_ARRAY_SUFFIXES))
    if suffix in _ARRAY_SUFFIXES:
        if layout not in (None, "array"):
            raise InputError(f"A {suffix} file holds a three-way array. Leave out the layout.")
        _write_array(labelled.assign_attrs(Provenance.of(Y).attrs), path, suffix)
        return
    layout = layout or ROW_LAYOUTS[0]
    require_choice("layout", layout, LAYOUTS)
    if layout == "array":
        raise InputError(f"A {suffix} file holds a table. For an array, write a .nc or .npz file.")
    layout = ROW_LAYOUTS[0] if layout == "pairs" else layout  # Its headers name the pairs.
    values = labelled.to_numpy()
    uneven = np.argwhere(is_asymmetric(values))
    if layout not in ("full", "stacked") and len(uneven):
        raise InputError(
            f"The matrix of {format_label(labelled.indexes['time'][uneven[0, 0]])} is not "
            'symmetric, so a triangle would lose values. Repair it, or give layout="full".'
        )
    write_table(to_frame(labelled, layout), path)
