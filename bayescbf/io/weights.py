"""A portfolio from a file or from a line of text, as people and spreadsheets write it."""

import re
from collections.abc import Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayescbf.data.array import abridge, is_unnamed, positions, spelling
from bayescbf.data.types import Label
from bayescbf.io.formats.opening import Loader
from bayescbf.io.sheet import Sheet, Text
from bayescbf.io.table import unguard
from bayescbf.io.words import detect_decimal, is_missing, is_number, parse_numbers
from bayescbf.support.errors import InputError

_WEIGHT = re.compile(r"(?i)weight|position|holding|exposure|value|amount|wert|valeur|^w$")
_COUNTED = re.compile(r"(?i)quantit|qty|shares|units|lots|contracts|anzahl|stück")
_NO_BOOK = re.compile(r"(?i)price|close|last|cost|p&?n?l|beta|rate|return|kurs|prix|\bid\b")
_SIDES = {"long": 1, "buy": 1, "l": 1, "b": 1, "short": -1, "sell": -1, "s": -1}
_CURRENCY = re.compile(
    r"^([-−+(]*)(?:[A-Z]{3} |[A-Z]{0,2}[$€£¥₹] ?)|\s?(?:[$€£¥₹]| [A-Z]{3})(\)?)$"
)
_TOTAL = re.compile(r"(?i)(grand |net )?total:?|sum|summe|gesamt")
_DATED = re.compile(r"(?i)date|time|as.?of:?")


def _bare(cell: str) -> tuple[str, float]:
    """Take off a currency, an accountant's brackets and a per cent sign; give their factor."""
    text = _CURRENCY.sub(r"\1\2", " ".join(cell.split()))
    factor = 1.0
    if re.fullmatch(r"\([^-−+].*\)%?", text):
        text = re.sub(r"[()]", "", text)
        factor = -1.0
    return (text[:-1].strip(), factor / 100) if text.endswith("%") else (text, factor)


def _is_weight(cell: str) -> bool:
    return is_number(_bare(cell)[0])


def _is_word(cell: str) -> bool:
    """Tell a header from a weight, and from what a spreadsheet leaves of a broken one."""
    return not (is_missing(cell) or _is_weight(cell) or re.match(r"[^a-zA-Z]*[#\d]|Err:", cell))


def _decimal(texts: Sequence[str], given: str | None) -> str:
    """Tell the decimal mark. Sums of money may show it only by their groups of thousands."""
    for mark, other in (",.", ".,"):
        if any(re.fullmatch(rf"[-−+]?\d{{1,3}}(\{mark}\d{{3}}){{2,}}", text) for text in texts):
            return other
    marked = [text for text in texts if set(text) & set(",.") and not given]
    grouped = all(re.fullmatch(r"[-−+]?[1-9]\d{0,2}\.\d{3}", text) for text in marked)
    if marked and grouped and any(re.match(r"[-−+]?([3-9]|\d\d)", text) for text in texts):
        raise InputError(
            f"If the point in {marked[0]!r} marks thousands, give decimal=','. If it marks "
            "decimals, give decimal='.'."
        )
    return detect_decimal(texts, given)


def _numbers(cells: Any, owners: Any, decimal: str | None) -> np.ndarray:
    for cell, owner in zip(cells, owners, strict=True):
        if not _is_weight(cell):
            raise InputError(
                f"The weight of {owner} is {repr(cell) if cell else 'blank'}. Give a number such "
                "as 0.7, 70% or (0.7); for no position, 0."
            )
    texts, factors = zip(*map(_bare, cells), strict=True)
    place = [f"The weight of {owner}" for owner in owners].__getitem__
    values = parse_numbers(pa.array(texts), _decimal(texts, decimal), place)
    shares = np.abs(factors) < 1
    large = np.flatnonzero(~shares & (np.abs(values) > 2))
    if shares.any() and len(large):
        raise InputError(
            f"Some weights are in per cent, but that of {owners[large[0]]} is {cells[large[0]]}. "
            "Write them all alike."
        )
    return values * factors


def _cells(item: Any) -> np.ndarray:
    """Lay out any table as text, without empty rows and columns."""
    if isinstance(item, Sheet | Text):
        sheet = item.sheet if isinstance(item, Text) else item
        frame = pd.DataFrame(zip_longest(*map(sheet.row, range(len(sheet.lines))))).T
    elif isinstance(item, pd.DataFrame):
        item = item if is_unnamed(item.index) else item.reset_index()
        frame = pd.DataFrame([list(item)] * (not is_unnamed(item)) + item.to_numpy(object).tolist())
    else:
        values, (names, *_) = item
        frame = pd.DataFrame(np.atleast_1d(values.squeeze()))
        frame = frame if names is None or len(names) != len(frame) else frame.assign(names=names)
    cells = frame.map(lambda x: "" if pd.isna(x) else unguard(spelling(x))).to_numpy(object)
    return cells[(cells != "").any(axis=1)][:, (cells != "").any(axis=0)]


def _by_position(cells: np.ndarray, assets: Sequence[Label], decimal: str | None) -> np.ndarray:
    def counts(line: np.ndarray) -> bool:
        return all(x.isdigit() for x in line) and is_unnamed(map(int, line))

    for table in (cells, cells.T):
        lines = [line[-len(assets) :] for line in table if len(line) - len(assets) in (0, 1)]
        labelled = all(_is_word(x) or x in ("", "0") for x in table[:, : -len(assets)].flat)
        if lines and labelled and all(map(counts, lines[:-1])):
            return _numbers(lines[-1], list(map(str, assets)), decimal)
    words = [x for x in cells.flat if x and not _is_weight(x)]
    raise InputError(
        f"It names none of the assets, {abridge(list(map(str, assets)))}, and is no row or column "
        f"of {len(assets)} numbers" + f": it holds {abridge(words)}" * bool(words) + "."
    )


def _from_cells(
    cells: np.ndarray, assets: Sequence[Label], decimal: str | None, several: bool
) -> Any:
    known = (positions(cells.flat, assets, "the assets") >= 0).reshape(cells.shape)
    if 1 in cells.shape or not known.any():
        return _by_position(cells, assets, decimal)
    if known.sum(axis=1).max() > known.sum(axis=0).max() or (
        known.sum() == 1 and not any(map(_is_weight, cells[known.any(axis=1)][0]))
    ):  # The names run along a row.
        cells, known = cells.T, known.T
    column = int(known.sum(axis=0).argmax())
    names = cells[:, column]
    rest = np.delete(cells, column, axis=1)
    first = known[:, column].argmax()
    # Above the first asset, a row is a title or a header unless it has a name and a number.
    while first and names[first - 1] and not all(_is_word(x) or not x for x in rest[first - 1]):
        if _DATED.fullmatch(names[first - 1]):
            break
        first -= 1
    headers = rest[first - 1] if first else np.full(rest.shape[1], "")
    kept = known[first:, column] | [not _TOTAL.fullmatch(name) for name in names[first:]]
    names = names[first:][kept]
    rest = rest[first:][kept]
    chosen = _columns(headers, rest, several)
    signs = _signs(rest)
    books = {
        headers[j] or str(j + 1): _numbers(
            [x or "0" for x in rest[:, j]] if len(chosen) > 1 else rest[:, j], names, decimal
        )
        for j in chosen
    }
    if len(books) < len(chosen):
        raise InputError("Two portfolios have the same name. Rename one.")
    table = pd.DataFrame(books, names)
    table = table if signs is None else table.abs().mul(signs, axis=0)
    return table if len(chosen) > 1 else table.iloc[:, 0].rename(None)


def _columns(headers: np.ndarray, rest: np.ndarray, several: bool) -> list[int]:
    """Choose the column of the weights, or one for each of several portfolios."""
    numeric = [j for j in range(rest.shape[1]) if any(map(_is_weight, rest[:, j]))] or [0]
    numeric = [j for j in numeric if rest[:, j].tolist() != _counted(len(rest))] or numeric
    sums = [j for j in numeric if not _COUNTED.search(headers[j])]
    if not sums or all(
        _NO_BOOK.search(headers[j]) and not _WEIGHT.search(headers[j]) for j in sums
    ):
        raise InputError(
            f"It holds {abridge(list(headers[numeric]))}. Add a column named value, with each "
            "position in money."
        )
    plain = [j for j in sums if not _NO_BOOK.search(headers[j])]
    named = [j for j in plain or sums if _WEIGHT.search(headers[j])]
    named = [j for j in named if not re.search("(?i)position|holding", headers[j])] or named
    chosen = named or sums
    if len(chosen) > 1 and not (several and chosen == numeric == plain):
        raise InputError(f"It has {len(chosen)} numbers for each asset. Keep the weights alone.")
    return chosen


def _signs(rest: np.ndarray) -> list[int] | None:
    """Read a column that says long or short."""
    sides = ([_SIDES.get(cell.lower(), 0) for cell in column] for column in rest.T)
    return next((side for side in sides if all(side) and min(side) < 0), None)


def _counted(size: int) -> list[str]:
    return list(map(str, range(size)))


def read_weights(
    source: str, assets: Sequence[Label], decimal: str | None = None, several: bool = False
) -> Any:
    """Read a file with a row or a column of weights, or text: 0.5,0.5 or IBM=0.5,MSFT=50%.

    If there may be `several`, a file with a column for each portfolio gives a frame.
    """
    if Path(source).is_file():
        try:
            objects = Loader(None, None).open(Path(source))
            if len(objects) != 1:
                raise InputError(f"It holds {abridge(list(objects)) or 'nothing'}. Keep one table.")
            return _from_cells(_cells(*objects.values()), assets, decimal, several)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
    names, _, cells = zip(*(part.rpartition("=") for part in source.split(",")), strict=True)
    if not all(map(_is_weight, cells)) or any(names) != all(names):
        raise InputError(
            f"--weights takes a file, or numbers as in 0.5,0.5 or IBM=0.5,MSFT=0.5, not {source!r}."
        )
    values = _numbers(cells, [name or "an asset" for name in names], ".")
    return pd.Series(values, names) if all(names) else values
