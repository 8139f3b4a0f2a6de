"""Headers that name pairs of assets, such as ``IBM_MSFT``, ``cov(IBM, MSFT)`` or ``Y21``."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bayescbf.io.words import CORRELATION, DEVIATION, MEASURE, MEASURE_IN_WORDS, commonest
from bayescbf.support.errors import InputError

SEPARATORS = (
    ":",
    "|",
    "~",
    "_",
    "-",
    ".",
    "/",
    ",",
    ";",
    "*",
    "&",
    "__",
    "x",
    "vs",
    " and ",
    " ",
    "",
)
_MEASURE = re.compile(rf"(?i)^(?:{MEASURE})[ _.:(\[]+")
_WORDING = re.compile(rf"(?i)(?<![^\W_])(?:{MEASURE_IN_WORDS})(?![^\W_])")


class Pairs(NamedTuple):
    """The assets, and the row and column of each value."""

    assets: list[Any]
    rows: np.ndarray
    columns: np.ndarray


def in_order(names: list[Any]) -> list[Any]:
    """Keep names in order of appearance, but sort those that count from 0 or 1."""
    texts = [str(name) for name in names]
    if any(set(texts) == {str(i + start) for i in range(len(texts))} for start in (0, 1)):
        return sorted(names, key=int)
    return names


def index_pairs(firsts: Sequence[Any], seconds: Sequence[Any]) -> Pairs | None:
    """Place explicit pairs, if they make up exactly one triangle or the whole matrix."""
    assets = in_order([a for a, b in zip(firsts, seconds, strict=True) if a == b])
    position, n = {name: i for i, name in enumerate(assets)}, len(assets)
    if not {*firsts, *seconds} <= position.keys() or len(position) < n:
        return None
    rows, columns = (np.array([position[name] for name in side]) for side in (firsts, seconds))
    whole = len(set(rows * n + columns)) == n * n == len(rows)
    folded = set(np.maximum(rows, columns) * n + np.minimum(rows, columns))
    if whole or len(folded) == n * (n + 1) // 2 == len(rows):
        return Pairs(assets, rows, columns)
    return None


def _unwrapped(headers: list[str]) -> Iterator[list[str]]:
    """Yield the headers as they are, and then without what wraps the names."""
    yield headers
    bare = [re.sub(r"[()\[\]{}'\"]", "", _MEASURE.sub("", header)).strip() for header in headers]
    yield bare
    yield [re.sub(r"[()\[\]{}'\"]", "", _WORDING.sub("", x)).strip(" _.:") for x in headers]
    first, last = min(bare), max(bare)  # What these two share at the start, all share.
    shared = next(first[:end] for end in range(len(first), -1, -1) if last.startswith(first[:end]))
    for prefix in (re.sub(r"[^\W_]*$", "", shared), shared.rstrip("0123456789")):
        yield [header[len(prefix) :].strip("._ ") for header in bare]


def _split(headers: list[str], separator: str) -> Pairs | None:
    """Split at a separator, which the names may hold too: the variances show what they are."""
    joint = rf"\s*{re.escape(separator)}\s*"
    doubled = re.compile(rf"(.+?){joint}\1")
    matches = (doubled.fullmatch(header) for header in headers if separator in header)
    names = {match[1] for match in matches if match}
    if not names and separator:  # The variances may be headed by a single name.
        names = {header for header in headers if separator not in header}
    if not (0 < len(names) ** 2 <= 2 * len(headers)):
        return None
    pairs = []
    for header in headers:
        cuts = ((header[: m.start()], header[m.end() :]) for m in re.finditer(joint, header))
        found = [cut for cut in cuts if set(cut) <= names] or [(header, header)] * (header in names)
        if len(found) != 1:
            return None
        pairs += found
    return index_pairs(*zip(*pairs, strict=True))


def _in_one_spelling(headers: list[str]) -> list[str]:
    """Give each word of the headers its most frequent spelling."""
    texts, word = (
        [unicodedata.normalize("NFC", header) for header in headers],
        re.compile(r"[^\W_]+"),
    )
    spelling = commonest(Counter(word.findall(" ".join(texts))).items())
    return [word.sub(lambda found: spelling[found[0]], text) for text in texts]


def pairs_among(headers: Sequence[Any]) -> list[int]:
    """Find the columns that make up whole matrices of several assets, among unrelated ones."""
    given = _in_one_spelling([str(header).strip() for header in headers])
    for bare, separator in product(list(_unwrapped(given))[:3], SEPARATORS[:-1]):
        if separator not in "\n".join(bare):
            continue
        joint = re.compile(rf"\s*{re.escape(separator)}\s*")
        cuts = [[(x[: m.start()], x[m.end() :]) for m in joint.finditer(x)] for x in bare]
        doubled = {a for own in cuts for a, b in own if a == b}
        names = doubled or set(bare)
        paired = {i: cut for i, own in enumerate(cuts) for cut in own if set(cut) <= names}
        used = {name for cut in paired.values() for name in cut}
        kept = [
            i for i, header in enumerate(bare) if i in paired or (header in used and not doubled)
        ]
        if len(used) > 1 and find_pairs([[given[i] for i in kept]]):
            return kept
    return []


def find_pairs(headers: Sequence[Sequence[Any]]) -> Pairs | None:
    """Read one or two rows of headers as pairs, if every column is named so."""
    if not headers or not len(headers[-1]):
        return None
    if len(headers) == 2:
        return index_pairs(*headers) or find_pairs(headers[1:]) or find_pairs(headers[:1])
    given = [str(header).strip() for header in headers[-1]]
    if len(given) == 1:  # A lone "x" or "V1" names nothing; "IBM:IBM" does.
        return next(filter(None, (_split(given, s) for s in SEPARATORS[:4] if s in given[0])), None)
    tried = []
    for spelling in (given, _in_one_spelling(given)):
        for bare in _unwrapped(spelling):
            if bare not in tried:
                tried.append(bare)
                if pairs := next(filter(None, (_split(bare, s) for s in SEPARATORS)), None):
                    return pairs
    return None


def doubt_headers(headers: Sequence[Any]) -> list[str]:
    """Question headers that name no pairs, where they suggest other numbers than covariances."""
    names = [str(header) for header in headers]
    if found := [name for name in names if CORRELATION.match(name)]:
        raise InputError(
            f"The column {found[0]!r} seems to hold a correlation. Multiply it by the two standard "
            "deviations; if it is a covariance, give layout=."
        )
    stems, mixed = {re.sub(r"[\W\d_]", "", x) for x in names}, "cov" in " ".join(names).lower()
    if mixed and (found := [name for name in names if DEVIATION.match(name)]):
        raise InputError(
            f"The column {found[0]!r} seems to hold a standard deviation. Square it; if it is a "
            "variance, give layout=."
        )
    lettered = len(names) > 3 and max(map(len, names)) == 1
    if not 3 <= len(names) == len(stems) <= 10 or mixed or lettered:
        return []  # Larger matrices are hardly ever definite by chance.
    return [
        f"The columns {', '.join(names)} were read as the variances and covariances of fewer "
        "assets. If they are variances alone, and so separate series, read one at a time."
    ]
