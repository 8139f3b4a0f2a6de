"""Numbers as people and programs write them."""

import re
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayescbf.support.errors import InputError

# What programs, spreadsheets in any language and vendors write for "not available".
_MISSING = (
    r"(?i)^(|[.\-–—]|--|-?nan|null|none|<na>|#num!|#n[av]|n[./]?[adv]\.?|k\.a\.|"
    r"#n/a.*|#\S/\S(\s.*)?|#saknas!|\$\$er.*)$"
)
_SPACES = " \u00a0\u202f"
_LOOKS_NUMERIC = re.compile(
    rf"[+\-−]?[$€£¥]?(?:(?:\d{{1,3}}(?:[{_SPACES}'’.,]\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+)"
    r"(?:[ed][+\-−]?\d+)?|[+-]?\d*\.\d+[+-]\d{3}|[+\-−]?inf(?:inity)?",
    re.IGNORECASE,
)
_PLAIN = r"(?i)^-?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"


def is_missing(cell: str) -> bool:
    """Tell whether a cell is one of the usual marks for a missing value."""
    return re.match(_MISSING, cell.strip()) is not None


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return _LOOKS_NUMERIC.fullmatch(cell.strip()) is not None


def detect_decimal(cells: Iterable[str], given: str | None = None) -> str:
    """Tell the decimal mark from a sample of cells; refuse if 1,234 could be either.

    A `given` mark holds unless every cell that tells has the other: it may be for another file.
    """
    votes, doubtful = {".": 0, ",": 0}, None
    for cell in filter(is_number, map(str.strip, cells)):
        marks = [character for character in cell if character in votes]
        if len(set(marks)) == 1 and re.fullmatch(r"[+\-−]?[1-9]\d{0,2}([.,]\d{3})+", cell):
            doubtful = cell if marks == [","] else doubtful
        elif marks:
            votes[marks[-1]] += 1
    if given not in (None, *votes):
        raise InputError(f"decimal must be '.' or ',', not {given!r}.")
    if given and (votes[given] or not any(votes.values())):
        return given
    if doubtful and not any(votes.values()):
        raise InputError(
            f"The comma in {doubtful!r} may mark decimals or thousands. Give decimal=',' or '.'."
        )
    return "," if votes[","] > votes["."] else "."


def _tidied(cells: pa.Array, decimal: str) -> pa.Array:
    def replace(pattern: str, replacement: str) -> None:
        nonlocal cells
        cells = pc.replace_substring_regex(cells, pattern, replacement)

    cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")
    replace(r"^\+?(-?)[$€£¥]?", r"\1")
    separator = f"[{_SPACES}'’{',' if decimal == '.' else '.'}]"
    grouped = pc.match_substring_regex(
        cells, rf"^-?[1-9]\d{{0,2}}({separator}\d{{3}})+(\{decimal}\d*)?$"
    )
    cells = pc.if_else(grouped, pc.replace_substring_regex(cells, separator, ""), cells)
    if decimal == ",":
        replace(r"^(.*\d)\.", r"\1?")  # A point is then no decimal mark: let it be reported.
        replace(",", ".")
    replace(r"^(-?[\d.]+)[dD]", r"\1e")  # Fortran's 1.0D-05,
    replace(r"^(-?\d*\.\d+)([+-]\d{3})$", r"\1e\2")  # and its 1.0-100.
    return cells


def parse_numbers(cells: pa.Array, decimal: str, place: Callable[[int], str]) -> np.ndarray:
    """Convert cells exactly, missing ones to NaN; `place` names a cell that is no number."""
    try:  # The usual case, at the speed of Arrow's parser.
        if decimal == ".":
            return np.asarray(pc.cast(cells, pa.float64()))
        if not pc.any(pc.match_substring(cells, ".")).as_py():
            return np.asarray(pc.cast(pc.replace_substring(cells, ",", "."), pa.float64()))
    except pa.ArrowInvalid:
        pass
    missing = pc.match_substring_regex(pc.utf8_trim_whitespace(cells), _MISSING)
    tidy = pc.if_else(missing, pa.scalar(None, cells.type), _tidied(cells, decimal))
    if (wrong := pc.index(pc.match_substring_regex(tidy, _PLAIN), False).as_py()) >= 0:
        raise InputError(
            f"{place(wrong)} holds {cells[wrong].as_py()[:40]!r}, which is not a number with the "
            f"decimal mark {decimal!r}. Correct it, or leave it empty."
        )
    return pc.cast(tidy, pa.float64()).to_numpy(zero_copy_only=False)
