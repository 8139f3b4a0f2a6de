"""The ways in which an array of numbers can hold a series of matrices, and choosing among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isqrt
from typing import Any

import numpy as np

from bayescbf.data.validation import find_bad_days, is_definite
from bayescbf.io.limits import require_shape
from bayescbf.io.pairs import Pairs
from bayescbf.io.sheet import spread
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
    days: Any = None
    assets: list[Any] | None = None
    stated: bool = False
    filled: np.ndarray | None = None

    def __str__(self) -> str:
        return self.layout + (", time last" if self.time_last else "")

    @property
    def n(self) -> int:
        """The number of assets."""
        return len(self.places.assets) if self.places else self.values.shape[1]

    def matrices(self, days: Any = slice(None)) -> np.ndarray:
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


def row_candidates(values: np.ndarray, **labels: Any) -> Iterator[Candidate]:
    """Yield each way to read a table that has one day in each row."""
    width = values.shape[1]
    for layout in ROW_LAYOUTS:
        n = isqrt(width if layout == "full" else 2 * width)
        if n and width == (n * n if layout == "full" else n * (n + 1) // 2):
            yield Candidate(layout, values, Pairs(list(range(n)), *positions(layout, n)), **labels)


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
    if (best := min(shares)) > 0.5:
        options = " or ".join(_hint(own, candidates) for own in candidates if own.is_sensible())
        raise MisfitError(
            "Most of its matrices are not symmetric and positive definite in any layout of that "
            "shape. Check that it holds covariances and nothing else, with none missing."
            + f" To read it all the same, give {options}."
            * bool(options)
        )
    restarts = [
        candidate
        for candidate, share, (_, total) in zip(candidates, shares, counts, strict=True)
        if share <= 0.5 and share - best <= max(0.05, 1.001 / total)
    ]
    if len(restarts) > 1:
        options = " or ".join(_hint(restart, restarts) for restart in restarts)
        raise AmbiguityError(f"Its matrices are definite in more than one layout. Give {options}.")
    return restarts[0]
