"""Numbers and headers as people write them. Every reader takes its vocabulary from here."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bayescbf.data.types import Label
from bayescbf.support.errors import InputError

# What programs, spreadsheets in any language and vendors write for "not available".
_MISSING = (
    r"(?i)^(|[.\-–—]|--|-?nan|null|none|<na>|#n[av]|n[./]?[adv]\.?|k\.a\.|"
    r"#n/a.*|#\S/\S(\s.*)?|#[^\s\d][^\s]*[!?]|err:\d+|\$\$er.*)$"
)
_SPACES = " \u00a0\u202f"
_LAKHS = r"[1-9]\d?(?:,\d\d)+,\d{3}"  # India's 2,40,000.
_LOOKS_NUMERIC = re.compile(
    rf"[+\-−]?[$€£¥]?(?:(?:{_LAKHS}|\d{{1,3}}(?:[{_SPACES}'’.,]\d{{3}})+|\d+)(?:[.,]\d*)?|[.,]\d+)"
    r"(?:[ed][+\-−]?\d+)?|[+-]?\d*\.\d+[+-]\d{3}|[+\-−]?inf(?:inity)?"
    r"|\([$€£¥]?[\d,]*\d[.,]\d+\)",
    re.IGNORECASE,
)
_PLAIN = r"(?i)^-?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
# Of a header's words, the one whose role comes first here decides: "bid size" is a size.
_WORDS = {
    "other": "prev previous change chg return returns ret pct vwap avg average spread factor "
    "limit interest openint sequence seq condition conditions exchange splits dividend dividends "
    "coefficient flag flags ratio cfacpr cfacshr facpr ajexdi series currency board segment status "
    "dlyfacprc 均价 复权因子 涨跌幅 涨跌额 昨收",
    "size": "size sizes volume vol tickvol qty quantity amount shares turnover count siz "
    "bidsiz asksiz ofrsiz bidsize asksize 成交量 成交额",
    "seconds": "seconds secs",
    "time": "time timestamp datetime dt ts stamp unix epoch clock utc gmt zeit uhrzeit heure "
    "hora 时间",
    "date": "date dates day tradedate dtyyyymmdd yyyymmdd datadate datum fecha caldt 日期",
    "suffix": "suffix class",
    "symbol": "symbol ticker asset sym ric name permno instrument code isin stock security pair "
    "cusip sedol figi gvkey secid conid tic 代码 股票代码",
    "open": "open first opening eröffnung ouverture apertura 开盘 开盘价",
    "high": "high hoch haut 最高 最高价",
    "low": "low tief bas 最低 最低价",
    "bid": "bid geld",
    "ask": "ask offer ofr brief",
    "adjusted": "adj adjusted adjustment adjclose closeadj",
    "close": "close closing last settle settlement schluss schlusskurs zuletzt clôture "
    "cierre clspric legalcloseprice 收盘 收盘价",
    "price": "price prices prc prccd px mid midpoint kurs preis prix precio",
    "filled": "filled",
    "year": "year",
    "month": "month",
    "index": "index unnamed",
}
_ROLE = {word: role for role, words in _WORDS.items() for word in words.split()}
_LETTERS = {"t": "time", "o": "open", "h": "high", "l": "low", "c": "close", "v": "size"}
_WIDEST_BAR = 30
_FILLERS = {"official", "dly", "trade", "best", "nat", "root", "local", "event", "split"}
_WORD = re.compile(r"[A-Z]+(?=[A-Z][a-z]{2})|[A-Z]?[^\W\dA-Z_]+|[A-Z]+|\d+")
MEASURE = r"r?cov(?:ariance)?|r?var(?:iance)?|rc|rv|rk|sigma"
MEASURE_IN_WORDS = rf"{MEASURE}|reali[sz]ed|kernel|daily|of|between"
CORRELATION = re.compile(r"(?i)r?(corr|rho)")
DEVIATION = re.compile(r"(?i)(sd|std|stdev|vol|volatility)[\W_]")
NO_NAME = re.compile(rf"(?i)(v|x|y|col|column|value|{MEASURE})?[ _.]?\d*")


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
    votes = {".": 0, ",": 0}
    doubtful = None
    for cell in filter(is_number, map(str.strip, cells)):
        marks = [character for character in cell if character in votes]
        if len(set(marks)) == 1 and re.fullmatch(r"[+\-−(]?[1-9]\d{0,2}([.,]\d{3})+\)?", cell):
            doubtful = cell if marks == [","] else doubtful
        elif marks == [","] * len(marks) and len(marks) > 1:
            votes["."] += 1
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
    replace(r"^\(([^-+].*)\)$", r"-\1")  # An accountant's minus.
    replace(r"^\+?(-?)[$€£¥]?", r"\1")
    separator = f"[{_SPACES}'’{',' if decimal == '.' else '.'}]"
    grouped = pc.match_substring_regex(
        cells, rf"^-?({_LAKHS}|[1-9]\d{{0,2}}({separator}\d{{3}})+)(\{decimal}\d*)?$"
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
    wrong = pc.index(pc.match_substring_regex(tidy, _PLAIN), False).as_py()
    if wrong >= 0:
        raise InputError(
            f"{place(wrong)} holds {cells[wrong].as_py()[:40]!r}, which is not a number with the "
            f"decimal mark {decimal!r}. Correct it, or leave it empty."
        )
    return pc.cast(tidy, pa.float64()).to_numpy(zero_copy_only=False)


class Meaning(NamedTuple):
    """A column's role, if its header names one, and the rest of the header, such as an asset."""

    role: str | None
    owner: str


def meaning(header: object) -> Meaning:
    """Read one header, less any numbering such as "4. close"."""
    text = re.sub(r"^\d+[a-z]?\. ", "", str(header).strip())
    if text.lower() in _ROLE:
        return Meaning(_ROLE[text.lower()], "")
    words = [x for x in _WORD.finditer(text) if x[0].lower() in _ROLE]
    # In LOW_close, the capitals are an asset's name.
    if len(words) > 1 and not text.isupper():
        words = [x for x in words if not x[0].isupper() or x[0] in ("UTC", "GMT")] or words
    roles = {_ROLE[word[0].lower()] for word in words}
    for word in reversed(words):
        text = text[: word.start()] + text[word.end() :]
    rest = [word for word in _WORD.findall(text) if word.lower() not in _FILLERS]
    owner = text.strip(" _.-:/|<>()[]#*") if rest else ""
    return Meaning(next((role for role in _WORDS if role in roles), None), owner)


def meanings(headers: Iterable[object]) -> list[Meaning]:
    """Read a row of headers. Single letters count only where they spell a whole bar."""
    texts = [str(header).strip() for header in headers]
    cut = [re.fullmatch(r"(|\w+_|\w*[a-z](?=[A-Z]))([A-Za-z])", text) for text in texts]
    endings: dict[str, set[str]] = {}
    for match in filter(None, cut):
        endings.setdefault(match[1], set()).add(match[2].lower())
    # Among hundreds of tickers, O, H, L and C may all be there.
    bars = {
        x for x, letters in endings.items() if set("ohlc") <= letters and len(texts) <= _WIDEST_BAR
    }
    return [
        meaning(f"{x[1]} {_LETTERS[x[2].lower()]}")
        if x and x[1] in bars and x[2].lower() in _LETTERS
        else meaning(text)
        for x, text in zip(cut, texts, strict=True)
    ]


def plain_role(header: object) -> str | None:
    """Give the role of a header that says nothing else."""
    role, owner = meaning(header)
    return role if owner in ("", "0") else None


def spelling_key(name: Label) -> str:
    """Give what names share that differ only in letter case or in Unicode form."""
    return unicodedata.normalize("NFKC", str(name).strip()).casefold()


def commonest[T: Label](counts: Iterable[tuple[T, int]]) -> dict[T, T]:
    """Map each name to the most frequent of its spellings."""
    tally = Counter(dict(counts))
    best = dict[str, T]()
    return {name: best.setdefault(spelling_key(name), name) for name, _ in tally.most_common()}
