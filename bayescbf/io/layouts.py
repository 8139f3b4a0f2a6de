"""The ways in which numbers hold a series of matrices, and headers that name pairs of assets."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from math import isqrt
from typing import NamedTuple

import numpy as np

from bayescbf.data.types import Label, Labels
from bayescbf.data.validation import find_bad_days, is_definite
from bayescbf.io.limits import require_shape
from bayescbf.io.sheet import spread
from bayescbf.io.words import CORRELATION, DEVIATION, MEASURE, MEASURE_IN_WORDS, commonest
from bayescbf.support.errors import InputError

ROW_LAYOUTS = (
    "lower-by-column",
    "lower-by-row",
    "full",
    "variances-first",
    "variances-first-by-row",
)
LAYOUTS = (*ROW_LAYOUTS, "stacked", "long", "pairs", "array")
_SLACK = 1e-5  # Of each variance: lets singular matrices that were rounded count as fitting.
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


class AmbiguityError(InputError):
    """Data that can be read in more than one way."""


class MisfitError(InputError):
    """Numbers that have the shape of covariance matrices, but are not such matrices."""


def positions(layout: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the row and column of each of a day's numbers, in one of the `ROW_LAYOUTS`."""
    if layout == "full":
        return np.divmod(np.arange(n * n), n)
    below = int(layout.startswith("variances"))
    by_row = layout.endswith("by-row")
    rows, columns = np.tril_indices(n, -below) if by_row else np.triu_indices(n, below)[::-1]
    diagonal = np.arange(n * below)
    return np.concatenate([diagonal, rows]), np.concatenate([diagonal, columns])


class Pairs(NamedTuple):
    """The assets, and the row and column of each value."""

    assets: list[Label]
    rows: np.ndarray
    columns: np.ndarray


@dataclass(frozen=True)
class Candidate:
    """One reading: `values` by (day, number), with the place of each number in the matrix.

    Without `places`, `values` are the matrices already. `stated` marks a reading that the file's
    own labels dictate.
    """

    layout: str
    values: np.ndarray
    places: Pairs | None = None
    time_last: bool = False
    days: Labels | None = None
    assets: list[Label] | None = None
    stated: bool = False
    filled: np.ndarray | None = None

    def __str__(self) -> str:
        return self.layout + (", time last" if self.time_last else "")

    @property
    def n(self) -> int:
        """The number of assets."""
        return len(self.places.assets) if self.places else self.values.shape[1]

    def matrices(self, days: slice | np.ndarray = slice(None)) -> np.ndarray:
        """Build the matrices of some or all days."""
        if self.places is None:
            return np.array(self.values[days], dtype=float, order="C")
        _, rows, columns = self.places
        source = np.empty((self.n, self.n), dtype=np.intp)
        source[columns, rows] = np.arange(len(rows))
        source[rows, columns] = np.arange(len(rows))
        return np.ascontiguousarray(self.values[days], dtype=float).take(source, axis=1)

    def misfits(self) -> tuple[int, int]:
        """Count, in a sample of complete days, those that are no covariance matrix, and all."""
        sample = self.matrices(spread(len(self.values), max(10, min(400, 2**21 // self.n**2))))
        sample = sample[np.isfinite(sample).all(axis=(1, 2))]
        variances = sample.diagonal(axis1=1, axis2=2)
        fits = (variances >= 0).all(axis=1) & variances.any(axis=1)
        fits[find_bad_days(sample, definite=False)] = False
        slack = _SLACK * variances + 1e-12 * variances.max(axis=1, keepdims=True, initial=0)
        fits[fits] = is_definite((sample + slack[:, None] * np.eye(self.n))[fits])
        return int((~fits).sum()), len(fits)

    def is_sensible(self) -> bool:
        """Tell whether most days have positive variances and no correlation far beyond one."""
        sample = self.matrices(spread(len(self.values), 10))
        variances = sample.diagonal(axis1=1, axis2=2)
        within = sample**2 <= 1.1 * variances[:, None] * variances[..., None]
        fits = (within | np.isnan(sample)).all(axis=(1, 2)) & ~(variances < 0).any(axis=1)
        fits[find_bad_days(np.nan_to_num(sample), definite=False)] = False
        return bool(fits.mean() > 0.5)


def row_candidates(
    values: np.ndarray, pairs: Pairs | None, days: Labels | None, time_last: bool = False
) -> Iterator[Candidate]:
    """Yield each way to read a table that has one day in each row; first by any named `pairs`."""
    if pairs:
        yield Candidate("pairs", values, pairs, time_last, days, pairs.assets, stated=True)
    width = values.shape[1]
    for layout in ROW_LAYOUTS:
        n = isqrt(width if layout == "full" else 2 * width)
        if n and width == (n * n if layout == "full" else n * (n + 1) // 2):
            places = Pairs(list(range(n)), *positions(layout, n))
            yield Candidate(layout, values, places, time_last, days)


def _same(a: Candidate, b: Candidate) -> bool:
    if (len(a.values), a.n) != (len(b.values), b.n):
        return False
    days = spread(len(a.values), 20)
    return np.allclose(a.matrices(days), b.matrices(days), rtol=1e-6, atol=0, equal_nan=True)


def _distinct(candidates: list[Candidate]) -> list[Candidate]:
    kept: list[Candidate] = []
    for candidate in candidates:
        if not any(_same(candidate, other) for other in kept):
            kept.append(candidate)
    return kept


def _hint(candidate: Candidate, others: list[Candidate]) -> str:
    hint = f"layout={candidate.layout!r}"
    if len({other.time_last for other in others}) > 1:
        hint += f", time={'last' if candidate.time_last else 'first'!r}"
    return f"{hint} ({len(candidate.values)} day(s) of {candidate.n} asset(s))"


def choose(candidates: list[Candidate], trusted: bool) -> Candidate:
    """Keep the readings under which the matrices are definite, and ask if several are left.

    A reading is ruled out only by clearly more bad days than the best has, so that a few bad days
    cannot change the choice. With `trusted`, a lone candidate is taken whatever it holds.
    """
    stated = [candidate for candidate in candidates if candidate.stated]
    for candidate in stated or candidates[:1]:
        require_shape(len(candidate.values), candidate.n)
    candidates = _distinct(stated[:1] or candidates)
    if len(candidates) == 1 and (trusted or stated or candidates[0].layout == "array"):
        return candidates[0]
    counts = [candidate.misfits() for candidate in candidates]
    shares = [bad / total if total else 1.0 for bad, total in counts]
    best = min(shares)
    if best > 0.5:
        options = " or ".join(
            _hint(candidate, candidates) for candidate in candidates if candidate.is_sensible()
        )
        raise MisfitError(
            "Most of its matrices are not symmetric and positive definite in any layout of that "
            "shape. Check that it holds covariances and nothing else, with none missing."
            + f" To read it all the same, give {options}."
            * bool(options)
        )
    fitting = [
        candidate
        for candidate, share, (_, total) in zip(candidates, shares, counts, strict=True)
        if share <= 0.5 and share - best <= max(0.05, 1.001 / total)
    ]
    if len(fitting) > 1:
        options = " or ".join(_hint(candidate, fitting) for candidate in fitting)
        raise AmbiguityError(f"Its matrices are definite in more than one layout. Give {options}.")
    return fitting[0]


def in_order(names: list[Label]) -> list[Label]:
    """Keep names in order of appearance, but sort those that count from 0 or 1."""
    texts = [str(name) for name in names]
    if any(set(texts) == {str(i + start) for i in range(len(texts))} for start in (0, 1)):
        return sorted(names, key=lambda name: int(str(name)))
    return names


def index_pairs(firsts: Sequence[Label], seconds: Sequence[Label]) -> Pairs | None:
    """Place explicit pairs, if they make up exactly one triangle or the whole matrix."""
    assets = in_order([a for a, b in zip(firsts, seconds, strict=True) if a == b])
    position = {name: i for i, name in enumerate(assets)}
    n = len(assets)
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
        possible = [cut for cut in cuts if set(cut) <= names] or [(header, header)] * (
            header in names
        )
        if len(possible) != 1:
            return None
        pairs += possible
    return index_pairs(*zip(*pairs, strict=True))


def _in_one_spelling(headers: list[str]) -> list[str]:
    """Give each word of the headers its most frequent spelling."""
    texts = [unicodedata.normalize("NFC", header) for header in headers]
    word = re.compile(r"[^\W_]+")
    spelling = commonest(Counter(word.findall(" ".join(texts))).items())
    return [word.sub(lambda match: spelling[match[0]], text) for text in texts]


def pairs_among(headers: Sequence[Label]) -> list[int]:
    """Find the columns that make up whole matrices of several assets, among unrelated ones."""
    given = _in_one_spelling([str(header).strip() for header in headers])
    for bare, separator in product(list(_unwrapped(given))[:3], SEPARATORS[:-1]):
        if separator not in "\n".join(bare):
            continue
        joint = re.compile(rf"\s*{re.escape(separator)}\s*")
        cuts = [[(x[: m.start()], x[m.end() :]) for m in joint.finditer(x)] for x in bare]
        doubled = {a for options in cuts for a, b in options if a == b}
        names = doubled or set(bare)
        paired = {i: cut for i, options in enumerate(cuts) for cut in options if set(cut) <= names}
        used = {name for cut in paired.values() for name in cut}
        kept = [
            i for i, header in enumerate(bare) if i in paired or (header in used and not doubled)
        ]
        if len(used) > 1 and find_pairs([[given[i] for i in kept]]):
            return kept
    return []


def find_pairs(headers: Sequence[Sequence[Label]]) -> Pairs | None:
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
                pairs = next(filter(None, (_split(bare, s) for s in SEPARATORS)), None)
                if pairs:
                    return pairs
    return None


def header_notes(headers: Sequence[Label]) -> list[str]:
    """Question headers that name no pairs, where they suggest other numbers than covariances."""
    names = [str(header) for header in headers]
    suspects = [name for name in names if CORRELATION.match(name)]
    if suspects:
        raise InputError(
            f"The column {suspects[0]!r} seems to hold a correlation. Multiply it by the two "
            "standard deviations; if it is a covariance, give layout=."
        )
    stems = {re.sub(r"[\W\d_]", "", x) for x in names}
    mixed = "cov" in " ".join(names).lower()
    suspects = [name for name in names if DEVIATION.match(name)]
    if mixed and suspects:
        raise InputError(
            f"The column {suspects[0]!r} seems to hold a standard deviation. Square it; if it is a "
            "variance, give layout=."
        )
    lettered = len(names) > 3 and max(map(len, names)) == 1
    if not 3 <= len(names) == len(stems) <= 10 or mixed or lettered:
        return []  # Larger matrices are hardly ever definite by chance.
    return [
        f"The columns {', '.join(names)} were read as the variances and covariances of fewer "
        "assets. If they are variances alone, and so separate series, read one at a time."
    ]
