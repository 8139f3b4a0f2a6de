"""Folders of price files, and each table as columns that are converted once they have roles."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayescbf.data.types import Sources
from bayescbf.io.dates import MONTH, joined_parts
from bayescbf.io.formats.objects import from_arrow
from bayescbf.io.limits import MOST_ASSETS, require_shape
from bayescbf.io.selection import to_table
from bayescbf.io.sheet import Sheet, Text, split_text, spread
from bayescbf.io.table import Outline, outline, parse_cells, texts_of
from bayescbf.io.words import detect_decimal, is_missing, is_number, meaning, parse_numbers
from bayescbf.support.errors import DataWarning, EmptyError, InputError, warn
from bayescbf.support.files import PathLike

_SUFFIXES = (
    r"(?i)(\.(csv|tsv|txt|dat|asc|prn|gz|bz2|xz|zst|zip|parquet|feather|json|jsonl|ndjson|dta|"
    r"xlsx?|rds|rda|rdata))+$"
)
_NOT_DATA = re.compile(
    r"(?i)^[._~]|^(readme|licen[sc]e|thumbs)|\.(md|html?|pdf|png|toml|py|r|nc|lock|tex|checksum|checkpoint)$"
)
_NOISE = re.compile(
    r"(?i)\d+|\d*(m|min|mins|minute|minutes|h|hour|s|sec|d|day)([1-8]|1[025]|[236]0|\d{6,})?|t|dat|"
    r"ascii|data|prices?|bars?|trades?|quotes?|ticks?|ohlcv?|candles?|candlestick|klines?|"
    r"intraday|export|full|adjusted|\d[\d.]+|\(\d+\)|[0-9a-f]{16,}|\d*[qw]\d\d?|"
    rf"((part|chunk|page|year|month|week)\d*)+|\d*{MONTH}\d*"
)
OWN_HEADER = re.compile(r"[,;\t]\"?(?:(.+):\1|asset_aux|as_of)\"?(?:[,;\t\r]|$)")
_DATE = re.compile(r"(19|20)\d\d((0[1-9]|1[012])([0-3]\d)?)?")
_PERIOD = re.compile(r"(\w+=)?((19|20)\d\d([-_]?\d\d){0,2}|\d\d)")
type Source = Path | pd.DataFrame
type Loaded = dict[int, pd.Series]
_SAMPLE_ROWS = 2000
_SAMPLE_BYTES = 2**17
_USUAL_GAPS = ("", ".", "-", "--", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")


def _is_ours(path: Path) -> bool:
    """Tell a text of matrices, forecasts or risk that this package wrote beside the prices."""
    with suppress(OSError), path.open("rb") as file:
        if path.suffix != ".parquet" and OWN_HEADER.search(
            file.readline(4000).decode(errors="replace")
        ):
            warn(f"{path} holds results, not prices, and was left out.", DataWarning)
            return True
    return False


def _files(source: PathLike) -> list[Path]:
    path = Path(source).expanduser()
    if path.is_dir():
        files = [
            x for x in path.rglob("*") if not any(map(_NOT_DATA.search, x.parts[len(path.parts) :]))
        ]
        tables = {x.with_suffix(".txt") for x in files if x.suffix == ".csv"}
        files = [x for x in files if x not in tables]  # Such a text is a note on its table.
        if any(x.suffix not in ("", ".json") for x in files):  # So is JSON among other tables.
            files = [x for x in files if x.suffix != ".json"]
    elif not path.exists() and set("*?[") & set(str(path)):
        files = list(map(Path, glob.glob(str(path), recursive=True)))  # noqa: PTH207  It may be absolute.
    else:
        return [path]
    files = sorted((x for x in files if x.is_file() and not _is_ours(x)), key=lambda x: x.parts)
    if not files:
        raise InputError(
            f"{source}: There is no file there. Check the name and the working folder."
        )
    return files


def _telling(words: list[str], name: str) -> set[str]:
    """Leave out the words that say only when or how a file was sampled."""
    first = words[0] if words else ""
    code = first.isdigit() and ((first == name and len(name) < 8) or not _DATE.fullmatch(first))
    lead = {first} if code or len(first) == 1 else set()  # A ticker such as 0700 or T.
    return lead | {word for word in words if not _NOISE.fullmatch(word)}


def _shorten(names: set[str]) -> dict[str, list[str]]:
    """Cut the names of one folder's entries down to their assets, split at the underscores."""
    pieces = {name: re.findall(r"([_ ,-]*)([^_ ,-]+)", name) for name in names}
    words = {name: [word for _, word in parts] for name, parts in pieces.items()}
    kept = {name: _telling(words[name], name) for name in names}
    common = set.intersection(*map(set, words.values()))
    if any(words - common for words in kept.values()):
        # Each entry is an asset. So where DAY or D1 is all that sets one apart, it is a ticker.
        for name, name_words in kept.items():
            if not name_words - common:
                name_words |= {
                    x for i, x in enumerate(words[name]) if x[0].isalpha() or not i
                } - common
    joined = {
        name: "".join(("-" if gap == "-" else "_") + x for gap, x in parts if x in kept[name])
        for name, parts in pieces.items()
    }
    return {name: text[1:].split("_") if text else [] for name, text in joined.items()}


def _place(path: Path, resolved: Callable[[Path], Path]) -> tuple[Path, str]:
    """Give the nearest folder that is no period, and the stem unless it is a month or a day."""
    folder = resolved(path.parent)
    stem = re.sub(_SUFFIXES, "", path.name)
    while _PERIOD.fullmatch(folder.name):
        folder = folder.parent
        stem = "" if re.fullmatch(r"\d\d?", stem) else stem
    return folder, stem


def asset_names(paths: Sequence[Path]) -> list[str]:
    """Name each file's asset by what sets its name apart, or else its folder's name."""
    resolved = cache(Path.resolve)
    places = [_place(path, resolved) for path in paths]
    stems = dict[Path, set[str]]()
    for folder, stem in places:
        stems.setdefault(folder, set()).add(stem)
    by_file = {folder: _shorten(in_folder) for folder, in_folder in stems.items()}
    titles = {folder: folder.name.rpartition("=")[2] for folder in stems}  # As in symbol=AAA.
    by_folder = _shorten(set(titles.values())) if stems else {}
    words = [by_file[x][stem] or by_folder[titles[x]] or ["asset", "0"] for x, stem in places]
    shared = set.intersection(*map(set, words)) if len(set(map(tuple, words))) > 1 else set()
    shortened = ["_".join(word for word in each if word not in shared) for each in words]
    if all(len(name) > 1 for name in shortened) or (
        all(shortened) and all(x.islower() for x in shared)
    ):
        return shortened
    return ["_".join(each) for each in words]


def sources(prices: Sources) -> Iterator[tuple[Source, str]]:
    """Yield each frame or file, with the name of its asset should it hold only one."""
    if isinstance(prices, Mapping):
        for name, item in prices.items():
            yield from ((source, str(name)) for source, _ in sources(item))
        return
    prices = from_arrow(prices)
    single = isinstance(prices, str | os.PathLike | pd.DataFrame | pd.Series)
    if not single and (isinstance(prices, np.ndarray) or not hasattr(prices, "__iter__")):
        raise InputError("prices must be a DataFrame or a path, or several of them.")
    paths: list[Path] = []
    for source in [prices] if single else map(from_arrow, prices):
        if isinstance(source, str | os.PathLike):
            paths += _files(source)
        elif isinstance(source, pd.DataFrame | pd.Series):
            yield pd.DataFrame(source), ""
        else:
            raise InputError(f"prices must be DataFrames or paths, not {type(source).__name__}.")
    yield from zip(paths, asset_names(paths), strict=True)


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


def _require_few_assets(header_rows: Iterable[Iterable[object]], width: int) -> None:
    """Refuse too many by their headers, before any column is converted."""
    require_shape(0, width if width > 8 * MOST_ASSETS else 0)
    for header in header_rows if width > MOST_ASSETS else ():
        require_shape(0, len({meaning(str(name)).owner for name in header} - {""}))


def _of_frame(frame: pd.DataFrame) -> Columns:
    counts = isinstance(frame.columns, pd.RangeIndex)
    depth = frame.columns.nlevels
    _require_few_assets(map(frame.columns.get_level_values, range(depth)), frame.shape[1])
    headers = [() if counts else tuple(map(str, x if depth > 1 else [x])) for x in frame.columns]
    columns = [frame.iloc[:, i] for i in range(frame.shape[1])]
    if not isinstance(frame.index, pd.RangeIndex):
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        headers[:0] = [(str(level.name or "index"),) for level in levels]
        columns[:0] = map(pd.Series, levels)
    columns = [column.reset_index(drop=True) for column in columns]
    if not len(frame):
        raise EmptyError("It holds no prices. Check that it was saved whole.")

    def load(labels: list[int], numbers: list[int]) -> Loaded:
        converted = {i: _as_numbers(columns[i], " ".join(headers[i])) for i in numbers}
        return converted | {i: columns[i] for i in labels}

    rows = _runs(len(frame))
    return Columns(headers, [_typed(series.iloc[rows].infer_objects()) for series in columns], load)


def _from_cells(sheet: Sheet, layout: Outline, labels: list[int], numbers: list[int]) -> Loaded:
    values: Iterable[np.ndarray] = (
        parse_cells(sheet, layout.rows, np.array(numbers), layout.body.decimal).T if numbers else []
    )
    loaded = dict(zip(numbers, map(pd.Series, values), strict=True))
    return loaded | {i: texts_of(sheet, layout.rows, i) for i in labels}


def _of_sheet(
    sheet: Sheet, layout: Outline, load: Callable[..., Loaded], notes: list[str]
) -> Columns:
    width = layout.body.width
    rows = layout.rows[_runs(len(layout.rows))]
    _require_few_assets(layout.headers, width)
    rows = rows[: max(20, 10**6 // width)]
    headers = list(zip(*layout.headers, strict=True)) or [()] * width
    return Columns(
        headers,
        [_typed(texts_of(sheet, rows, i), layout.body.decimal) for i in range(width)],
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
    raw = text.raw
    notes = list[str]()
    size = max(_SAMPLE_BYTES // 4, 30 * (len(raw) - raw.rfind(b"\n", 0, -2)))
    starts = [raw.rfind(b"\n", 0, at) + 1 for at in spread(len(raw) - 4 * size, 4)]
    pieces = [raw[at : raw.rfind(b"\n", at, at + size) + 1] for at in starts]
    sheet = split_text(b"".join(pieces), text.delimiter)
    layout = outline(sheet, decimal)

    def by_arrow(kinds: dict[int, pa.DataType]) -> Loaded:
        skipped = int(sheet.lines[layout.rows[0]]) - 1
        types = {f"f{i}": x for i, x in kinds.items()}
        table = pyarrow.csv.read_csv(
            pa.py_buffer(raw),
            pyarrow.csv.ReadOptions(
                skip_rows=skipped, autogenerate_column_names=True, block_size=max(2**22, size)
            ),
            pyarrow.csv.ParseOptions(delimiter=sheet.delimiter),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=layout.body.decimal,
                null_values=_USUAL_GAPS,
                check_utf8=False,
            ),
        )
        return {i: table[f"f{i}"].to_pandas() for i in kinds}

    def load(labels: list[int], numbers: list[int]) -> Loaded:
        lean = {i: _lean_type(texts_of(sheet, layout.rows, i)) for i in labels}
        attempts = lean, dict.fromkeys(labels, pa.large_string())
        for kinds in attempts if sheet.delimiter in ",;|\t" else ():
            with suppress(pa.ArrowException):
                return by_arrow(kinds | dict.fromkeys(numbers, pa.float64()))
        whole = outline(text.sheet, decimal)  # Slower, but it repairs more, or names the fault.
        notes.extend(whole.notes)
        return _from_cells(text.sheet, whole, labels, numbers)

    return _of_sheet(sheet, layout, load, notes)


def columns_of(item: object, decimal: str | None) -> Columns:
    """Take a frame, a sheet, a text or an array. A date in several columns moves to the first."""
    table = _plain_columns(item, decimal)
    names = [header[-1] if header else "" for header in table.headers]
    parts = joined_parts(names, table.sample.__getitem__)
    if not parts:
        return table
    places, join = parts
    headers = list(table.headers)
    sample = list(table.sample)
    for i in places:
        headers[i] = ("flag",) * len(headers[i])
    headers[places[0]] = ("time",) * len(headers[places[0]])
    sample[places[0]] = join(sample)
    counted = {i for i in places if table.sample[i].dtype.kind == "f"}

    def load(labels: list[int], numbers: list[int]) -> Loaded:
        loaded = table.load(sorted({*labels, *places} - counted), sorted({*numbers, *counted}))
        return loaded | {places[0]: join(loaded)}

    return Columns(headers, sample, load, table.notes)


def _plain_columns(item: object, decimal: str | None) -> Columns:
    if isinstance(item, Text) and len(item.raw) > max(
        4 * _SAMPLE_BYTES, 200 * (len(item.raw) - item.raw.rfind(b"\n", 0, -2))
    ):
        return _of_long_text(item, decimal)
    if isinstance(item, Sheet | Text):
        sheet = item.sheet if isinstance(item, Text) else item
        layout = outline(sheet, decimal)
        return _of_sheet(sheet, layout, partial(_from_cells, sheet, layout), layout.notes)
    if not isinstance(item, pd.DataFrame):
        table = to_table(item, decimal)
        names = table.headers[-1] if table.headers else None
        item = pd.DataFrame(table.values, [label.values for label in table.labels] or None, names)
    return _of_frame(item)
