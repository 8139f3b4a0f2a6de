"""Text cut into rows of cells."""

import csv
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayescbf.data.numbers import is_number
from bayescbf.errors import InputError

_COMMENT = r"^\s*(#|%|//)"
_SPREADSHEET_ERROR = r"^\s*#(N/A|[A-Z/0]+[!?](\s*[,;|]|\s+[-\d#]|\s*$)|##+[,;]\s*[-\d])"
_QUOTED = re.compile(r'"[^"]*"')
_WHITESPACE = " "
_INTERNAL = "\x1f"
_MOST_LINES = 10**8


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
    """

    rows: pa.Array
    lines: np.ndarray
    comment: list[str] | None = None

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each row starts among all the cells, and where the last one ends."""
        return np.asarray(self.rows.offsets, dtype=np.int64)

    def row(self, position: int) -> list[str]:
        """Give a row's trimmed cells, less any empty ones at its end."""
        cells = [cell.strip() for cell in self.rows[position].as_py()]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> pa.Array:
        """Gather cells row by row; those past a row's end are empty."""
        at = self.starts[rows, None] + columns
        beyond = at >= self.starts[rows + 1, None]
        if not beyond.any():
            return self.rows.values.take(at.ravel())
        return self.rows.values.take(pa.array(at.ravel(), mask=beyond.ravel())).fill_null("")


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


def _join_broken_quotes(lines: list[str]) -> list[str]:
    """Join the lines of a header cell that holds a line break; the others become empty."""
    for i in range(len(lines) - 1):
        if lines[i].count('"') % 2 and lines[i + 1].count('"') % 2:
            lines[i], lines[i + 1] = "", f"{lines[i]} {lines[i + 1]}"
    return lines


def split_text(text: str, delimiter: str | None = None) -> Sheet:
    """Cut text into cells, leaving out comments and empty lines."""
    if text.count("\n") > min(_MOST_LINES, 10**5 + len(text) // 4):
        raise InputError("It has too many lines, or too many empty ones. Save a part of it.")
    *head, rest = text.split("\n", 20)
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', head[0] if head else "", re.IGNORECASE):
        delimiter, head[0] = delimiter or declared[1], ""
    lines = pc.split_pattern(pa.array([rest], pa.large_string()), "\n").values
    lines = pa.concat_arrays([pa.array(_join_broken_quotes(head), pa.large_string()), lines])

    marked, broken = (pc.match_substring_regex(lines, x) for x in (_COMMENT, _SPREADSHEET_ERROR))
    comments = np.asarray(pc.and_not(marked, broken))
    kept = np.flatnonzero(~comments & ~np.asarray(pc.match_substring_regex(lines, r'^[\s,;|"]*$')))
    if not len(kept):
        raise InputError("It holds no data. Check that it was saved whole.")
    above = np.flatnonzero(comments[: kept[0]])
    comment = lines[int(above[-1])].as_py().strip().lstrip("#%/ ") if len(above) else None
    lines = lines.take(kept)
    if delimiter is None:
        sample = lines.take(spread(len(lines), 40)).to_pylist()
        delimiter = _detect_delimiter(sample, sample[0])
    elif len(delimiter := delimiter.replace("\\t", "\t")) != 1:
        raise InputError(f"delimiter must be one character, not {delimiter!r}.")
    header = _split_quoted(comment, delimiter) if comment else None
    return Sheet(_split_lines(lines, delimiter), kept + 1, header)


def _split_lines(lines: pa.Array, delimiter: str) -> pa.Array:
    """Split in Arrow, but for the few lines in which quotes hide a delimiter or a quote."""
    separator, needs_csv = r"\s" if delimiter == _WHITESPACE else re.escape(delimiter), None
    quoted = pc.match_substring(lines, '"')
    if pc.any(quoted).as_py():
        simple = rf'^(?:[^"]|"[^"{separator}]+"(?:$|[^"])|""(?:$|[^"]))*$'
        needs_csv = pc.and_not(quoted, pc.match_substring_regex(lines, simple))
        hard = [_split_quoted(line, delimiter) for line in lines.filter(needs_csv).to_pylist()]
        if delimiter == _WHITESPACE:  # Keep an empty quoted cell from vanishing.
            lines = pc.replace_substring(lines, '""', "\x1e")
        lines = pc.replace_substring(lines, '"', "")
    if delimiter == _WHITESPACE:
        lines = pc.replace_substring_regex(pc.utf8_trim(lines, " \t"), r"[ \t]+", _INTERNAL)
        lines, delimiter = pc.replace_substring(lines, "\x1e", ""), _INTERNAL
    if needs_csv is not None and hard:
        joined = pa.array(map(_INTERNAL.join, hard), pa.large_string())
        lines = pc.replace_substring(lines, delimiter, _INTERNAL)
        lines, delimiter = pc.replace_with_mask(lines, needs_csv, joined), _INTERNAL
    return pc.split_pattern(lines, delimiter)
