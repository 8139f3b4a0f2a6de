"""Sums of money, counts and shares, as people and spreadsheets write them."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayescbf.data.currencies import CODES, SYMBOLS, currency_code
from bayescbf.io.words import detect_decimal, is_missing, is_number, parse_numbers
from bayescbf.support.errors import InputError

_CURRENCY = re.compile(rf"[A-Z]{{0,2}}[{''.join(SYMBOLS)}]|(?<![A-Z])({'|'.join(CODES)})(?![A-Z])")
_NEGATIVE = re.compile(r"\(([^-−+].*)\)|([^-−+].*)-")


class Amount(NamedTuple):
    """A cell's digits, and what stood around them."""

    digits: str
    sign: int
    is_percent: bool
    currency: str


@lru_cache(maxsize=2**16)
def amount(cell: str) -> Amount:
    """Take off a currency, a per cent sign, and an accountant's brackets or trailing minus."""
    text = " ".join(cell.split())
    currency = _CURRENCY.search(text)
    if currency:
        text = text[: currency.start()].rstrip() + text[currency.end() :].lstrip()
    digits = re.sub(r" ?%(\)?)$", r"\1", text)
    negative = _NEGATIVE.fullmatch(digits)
    return Amount(
        (negative[1] or negative[2]).strip() if negative else digits,
        -1 if negative else 1,
        digits != text,
        currency_code(currency[0]) if currency else "",
    )


def is_amount(cell: str) -> bool:
    """Tell whether a cell holds a number in any of these ways."""
    return is_number(amount(cell).digits)


def is_word(cell: str) -> bool:
    """Tell a header from an amount, and from what a spreadsheet leaves of a broken one."""
    return not (is_missing(cell) or is_amount(cell) or re.match(r"[^a-zA-Z]*[#\d]|Err:", cell))


def decimal_mark(cells: Sequence[str], given: str | None, delimiter: str = "") -> str:
    """Tell the decimal mark. Sums of money may show it only by their groups of thousands.

    Between commas, or after a dollar sign, 1,234 has no decimals.
    """
    texts = [amount(cell).digits for cell in cells if is_amount(cell)]
    for mark, other in (",.", ".,"):
        groups = rf"[-−+]?\d{{1,3}}(\{mark}\d{{2,3}})+\{mark}\d{{3}}"
        if any(re.fullmatch(groups, text) for text in texts):
            return other
    marked = [text for text in texts if set(text) & set(",.") and not given]
    grouped = all(re.fullmatch(r"[-−+]?[1-9]\d{0,2}\.\d{3}", text) for text in marked)
    is_large = any(re.match(r"[-−+]?([3-9]|\d\d)", text) for text in texts)
    if marked and grouped and (is_large or delimiter == ";"):
        raise InputError(
            f"If the point in {marked[0]!r} marks thousands, give decimal=','. If it marks "
            "decimals, give decimal='.'."
        )
    is_english = delimiter == "," or any(amount(cell).currency in ("$", "GBP") for cell in cells)
    return detect_decimal(texts, given or ("." if is_english else None))


def numbers(cells: Sequence[str], places: Sequence[str], decimal: str) -> np.ndarray:
    """Read cells, with NaN for those that hold no amount. Per cents become fractions."""
    amounts = [amount(cell if is_amount(cell) else "") for cell in cells]
    digits = pa.array([x.digits for x in amounts], pa.string())
    values = parse_numbers(digits, decimal, lambda i: f"The position of {places[i]}")
    return values * [x.sign / 100**x.is_percent for x in amounts]


def required_numbers(cells: Sequence[str], places: Sequence[str], decimal: str) -> np.ndarray:
    """Read cells that must all hold amounts, written alike."""
    values = numbers(cells, places, decimal)
    for i in np.flatnonzero(~np.isfinite(values)).tolist():
        raise InputError(
            f"The position of {places[i]} is {repr(cells[i]) if cells[i] else 'blank'}. Give a "
            "number such as 0.7, 70% or (0.7); for no position, 0."
        )
    is_percent = np.array([amount(cell).is_percent for cell in cells], bool)
    large = np.flatnonzero(~is_percent & (np.abs(values) > 2))
    if is_percent.any() and len(large):
        raise InputError(
            f"Some weights are in per cent, but that of {places[large[0]]} is {cells[large[0]]}. "
            "Write them all alike."
        )
    return values


def read_inline(text: str) -> pd.Series | np.ndarray:
    """Read 0.5,0.5 or IBM=0.5,MSFT=50%."""
    names, _, cells = zip(*(part.rpartition("=") for part in text.split(",")), strict=True)
    if not all(map(is_amount, cells)) or any(names) != all(names):
        raise InputError(
            f"There is no file {text!r}. Give one of positions, or numbers as in 0.5,0.5 or "
            "IBM=0.5,MSFT=0.5."
        )
    values = required_numbers(cells, [name or "an asset" for name in names], ".")
    return pd.Series(values, [name.strip() for name in names]) if all(names) else values
