"""A file's bytes as text, cut into rows of cells."""

import codecs
import csv
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayescbf.io.words import is_number
from bayescbf.support.errors import EmptyError, InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LONE_RETURN = re.compile(rb"\r(?!\r?\n)")
FALLBACK = "cp1252"
_COMMENT = r"^\s*(#|%|//)"
_SPREADSHEET_ERROR = r"^\s*#(N/A|[A-Z/0]+[!?](\s*[,;|]|\s+[-\d#]|\s*$)|##+[,;]\s*[-\d])"
_QUOTED = re.compile(r'"[^"]*"')
_WHITESPACE = " "
_INTERNAL = "\x1f"
_MOST_LINES = 10**8
_BYTES_AT_ONCE = 2**18


def detect_encoding(head: bytes) -> str:
    """Tell the Unicode encoding from a file's first bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    head = head[:4096]
    for encoding, half in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if half.count(0) > 0.6 * len(half) > 0:
            return encoding
    return "utf-8"


def _decode(raw: bytes, encoding: str | None) -> tuple[str, bool]:
    chosen = encoding or detect_encoding(raw)
    try:
        return raw.decode(chosen), False
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if encoding or chosen != "utf-8":
            raise InputError(
                f"The text is not valid {chosen} ({error}). Give encoding=, or save it as UTF-8."
            ) from None
        return raw.decode(FALLBACK, errors="replace"), True


def to_utf8(raw: bytes, encoding: str | None = None) -> tuple[bytes, bool]:
    """Recode, with newlines made uniform; also tell whether a legacy code page was assumed."""
    text, assumed = raw, False
    if encoding or detect_encoding(raw) != "utf-8" or not raw.isascii():
        decoded, assumed = _decode(raw, encoding)
        text = decoded.lstrip("\ufeff").encode()
    if b"\r" in text:
        text = (
            re.sub(rb"\r(?:\r?\n)?", b"\n", text)
            if _LONE_RETURN.search(text)
            else text.replace(b"\r", b"")
        )
    text = text.rstrip(b"\x1a")
    if b"\0" in text:
        raise InputError(
            "It holds zero bytes, so it is damaged text or a kind of file that cannot be read. "
            "Save it again, as CSV."
        )
    return text, assumed


@dataclass(frozen=True)
class Sheet:
    """The rows that hold anything, from a text file or a worksheet.

    Attributes
    ----------
    rows
        A list of text cells for each row.
    lines
        Each row's line in the file, counted from 1.
    comment
        The cells of the last comment above the first row, which may be the header.
    marks
        The characters, such as the delimiter, that end a cell and are no part of it.
    delimiter
        What parted the cells of a text file.
    """

    rows: pa.Array
    lines: np.ndarray
    comment: list[str] | None = None
    marks: str = ""
    delimiter: str = ""

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each row starts among all the cells, and where the last one ends."""
        return np.asarray(self.rows.offsets, dtype=np.int64)

    def row(self, position: int) -> list[str]:
        """Give a row's trimmed cells, less any empty ones at its end."""
        cells = [cell.rstrip(self.marks).strip() for cell in self.rows[position].as_py()]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> pa.Array:
        """Gather cells row by row; those past a row's end are empty."""
        at = self.starts[rows, None] + columns
        beyond = at >= self.starts[rows + 1, None]
        cells = self.rows.values.take(
            pa.array(at.ravel(), mask=beyond.ravel() if beyond.any() else None)
        )
        return pc.ascii_rtrim(cells, self.marks).fill_null("")

    def column(self, rows: np.ndarray, position: int) -> pd.Series:
        """Give one column's trimmed cells in these rows."""
        return self.cells(rows, np.array([position])).to_pandas().str.strip()


def spread(count: int, most: int) -> np.ndarray:
    """Pick at most `most` of `count` positions, evenly."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _detect_delimiter(sample: list[str], first: str) -> str:
    lines = [_QUOTED.sub("q", line[:2000]).strip(" ") for line in sample]
    lines = [line for line in lines if re.search(r"\d", line)] or lines
    for delimiter in "\t;|":
        if 2 * sum(delimiter in line.lstrip("\t") for line in lines) > len(lines):
            return delimiter
    if 2 * sum("," in line for line in lines) <= len(lines):
        return _WHITESPACE

    def decimal_commas(line: str) -> bool:  # As in "2001-02-01 1,5 0,25", or a lone "1,5".
        words = [word for word in line.split() if "," in word]
        return all(is_number(word) and "." not in word for word in words)

    body = lines[1:] or lines
    has_comma_header = "," in first and not decimal_commas(first)
    return _WHITESPACE if all(map(decimal_commas, body)) and not has_comma_header else ","


def _split_quoted(line: str, delimiter: str) -> list[str]:
    if delimiter == _WHITESPACE:
        line = line.replace("\t", " ").strip()
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def _join_broken_quotes(lines: pa.Array) -> pa.Array:
    """Join the lines of a header cell that holds a line break; the others become empty."""
    head = lines[:20].to_pylist()
    joined = head.copy()
    for i in range(len(head) - 1):
        if joined[i].count('"') % 2 and joined[i + 1].count('"') % 2:
            joined[i], joined[i + 1] = "\n", f"{joined[i][:-1]} {joined[i + 1]}"
    if joined == head:
        return lines
    return pa.concat_arrays([pa.array(joined, lines.type), lines[len(head) :]])


def _offsets(strings: pa.Array) -> np.ndarray:
    return np.frombuffer(strings.buffers()[1], np.int64)[strings.offset :][: len(strings) + 1]


def _cut(
    text: bytes | pa.Buffer, start: int, stop: int, mark: str, most: float = np.inf
) -> pa.Array:
    """Cut bytes after each newline and `mark`. A copy would cost more than the parsing."""
    codes = np.frombuffer(text, np.uint8)[:stop]
    ends = [np.array([start])]
    count = 0
    for at in range(start, stop, _BYTES_AT_ONCE):
        part = codes[at : at + _BYTES_AT_ONCE]
        ends.append(np.flatnonzero((part == ord("\n")) | (part == ord(mark))) + (at + 1))
        count = count + len(ends[-1])
        if count > most:
            raise InputError("It has too many lines, or too many empty ones. Save a part of it.")
    offsets = pa.py_buffer(np.concatenate(ends, dtype=np.int64))
    return pa.LargeStringArray.from_buffers(count, offsets, pa.py_buffer(text))


@dataclass(frozen=True)
class Text:
    """UTF-8 text, which is cut into cells only when they are needed."""

    raw: bytes
    delimiter: str | None

    @cached_property
    def sheet(self) -> Sheet:
        """All the cells."""
        return split_text(self.raw, self.delimiter)


def split_text(text: bytes, delimiter: str | None = None) -> Sheet:
    """Cut UTF-8 text into cells, leaving out comments and empty lines."""
    declared = re.match(rb'(?i)"?sep=(.)"?[ \t]*(?=\n)', text)
    if declared:
        delimiter = delimiter or declared[1].decode()
        text = text[declared.end() :]
    text += b"" if text.endswith(b"\n") else b"\n"
    most = min(_MOST_LINES, 10**5 + len(text) // 4)
    lines = _join_broken_quotes(_cut(text, 0, len(text), "\n", most))

    marked, broken = (pc.match_substring_regex(lines, x) for x in (_COMMENT, _SPREADSHEET_ERROR))
    comments = np.asarray(pc.and_not(marked, broken))
    kept = np.flatnonzero(~comments & ~np.asarray(pc.match_substring_regex(lines, r'^[\s,;|"]*$')))
    if not len(kept):
        raise EmptyError("It holds no data. Check that it was saved whole.")
    above = np.flatnonzero(comments[: kept[0]])
    comment = lines[int(above[-1])].as_py().strip().lstrip("#%/ ") if len(above) else None
    unbroken = kept[-1] - kept[0] < len(kept)
    lines = lines[kept[0] : kept[-1] + 1] if unbroken else lines.take(kept)
    if delimiter is None:
        sample = [line[:-1] for line in lines.take(spread(len(lines), 40)).to_pylist()]
        delimiter = _detect_delimiter(sample, sample[0])
    delimiter = delimiter.replace("\\t", "\t")
    if len(delimiter) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    header = _split_quoted(comment, delimiter) if comment else None

    lines, mark = _plainly_delimited(lines, delimiter)
    bounds = _offsets(lines)
    cells = _cut(lines.buffers()[2], bounds[0], bounds[-1], mark)
    rows = pa.LargeListArray.from_arrays(np.searchsorted(_offsets(cells), bounds), cells)
    return Sheet(rows, kept + 1, header, f"{mark}\n", delimiter)


def _plainly_delimited(lines: pa.Array, delimiter: str) -> tuple[pa.Array, str]:
    """Resolve quotes and runs of spaces, so that one byte ends every cell; give that byte."""
    separator = r"\s" if delimiter == _WHITESPACE else re.escape(delimiter)
    hard = []
    quoted = pc.match_substring_regex(lines, '"')  # Far quicker than match_substring.
    if pc.any(quoted).as_py():  # Arrow will do, unless quotes hide a delimiter or a quote.
        simple = rf'^(?:[^"]|"[^"{separator}]+"[^"]|""[^"])*$'
        needs_csv = pc.and_not(quoted, pc.match_substring_regex(lines, simple))
        hard = [_split_quoted(line[:-1], delimiter) for line in lines.filter(needs_csv).to_pylist()]
        if delimiter == _WHITESPACE:  # Keep an empty quoted cell from vanishing.
            lines = pc.replace_substring(lines, '""', "\x1e")
        lines = pc.replace_substring(lines, '"', "")
    if delimiter == _WHITESPACE:
        for pattern, plain in (("\t", " "), ("  +", " "), ("^ ", ""), (" \n$", "\n"), ("\x1e", "")):
            if pc.any(pc.match_substring_regex(lines, pattern)).as_py():
                lines = pc.replace_substring_regex(lines, pattern, plain)
    if hard or not delimiter.isascii():
        lines = pc.replace_substring(lines, delimiter, _INTERNAL)
        delimiter = _INTERNAL
    if hard:
        joined = pa.array([f"{_INTERNAL.join(cells)}\n" for cells in hard], lines.type)
        lines = pc.replace_with_mask(lines, needs_csv, joined)
    return lines, delimiter
