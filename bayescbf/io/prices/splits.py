"""Splits: jumps that look like them, a user's table of them, and the factors that a file gives."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbf.data.array import spelling
from bayescbf.data.types import Splits
from bayescbf.io.dates import parse_dates
from bayescbf.io.formats.objects import Array
from bayescbf.io.formats.opening import Loader
from bayescbf.io.prices.headers import DIVISOR
from bayescbf.io.sheet import Sheet, Text
from bayescbf.io.words import is_missing, meaning
from bayescbf.support.errors import InputError

_ALWAYS = np.log(1.45)
_FORWARD = (2, 3, 4, 5, 6, 7, 8, 10, 15, 20, 25, 30, 40, 50, 100)
_REVERSE = (2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100)
# New shares, old shares, and how far a day's own move may take the jump from their ratio.
_USUAL = np.array(
    [
        (5, 4, 0.01),
        (4, 3, 0.01),
        (3, 2, 0.04),
        *((k, 1, 0.08) for k in _FORWARD),
        *((1, k, 0.08) for k in _REVERSE),
    ]
)
_RUNNING = re.compile(r"(?i)adj|cum|复权")
_RATIO = re.compile(r"(?i)ratio|split|factor|numerator|denominator")
_OLD_SHARES = re.compile(r"(?i)from|old|denominator|before|(?<![a-z])for")
_TABLE = "a table with the columns asset, date and ratio, where 2 is a 2-for-1 split"


class Split(NamedTuple):
    """From this wall-clock time on, in nanoseconds, so many shares stand for one."""

    asset: str
    clock: int
    ratio: float

    @property
    def applied(self) -> str:
        """Say that it was."""
        date = pd.Timestamp(self.clock)
        return f"A split of {self.asset} by {self.ratio:.4g} on {date:%Y-%m-%d} was applied"


class Jump(NamedTuple):
    """A suspect change in a log price. `excess` is what the market's own move leaves of it."""

    asset: str
    clock: int
    when: str
    size: float
    excess: float

    @property
    def terms(self) -> tuple[int, int] | None:
        """The new and the old shares of the usual split that it matches, if any."""
        gaps = np.abs(self.excess + np.log(_USUAL[:, 0] / _USUAL[:, 1]))
        new, old, allowed = _USUAL[gaps.argmin()]
        return (int(new), int(old)) if gaps.min() < allowed else None

    @property
    def note(self) -> str:
        """Say what it may be."""
        fact = f"The price of {self.asset} changes by {np.expm1(self.size):+.0%} {self.when}, which"
        if self.terms is None:
            return (
                f"{fact} may be news, a split or a bad price. It was counted as a return: correct "
                "it, or list it in splits=."
            )
        return (
            f"{fact} looks like a {self.terms[0]}-for-{self.terms[1]} split, or a bad price. It "
            "was counted as a return: give adjusted prices, or apply it with splits='detected'."
        )


def suspect_jumps(jumps: list[Jump]) -> list[Jump]:
    """Keep the jumps that are very large, or match a usual split."""
    return [jump for jump in jumps if abs(jump.size) > _ALWAYS or jump.terms]


def jumps_overnight(gaps: pd.DataFrame, opens: int) -> list[Jump]:
    """Find such jumps among those into each day, by (day, asset). A day starts at `opens`."""
    values = gaps.to_numpy()
    jumps = []
    for t, i in np.argwhere(np.abs(values) > 0.21):
        known = values[t][np.isfinite(values[t])]
        market = np.median(known) if len(known) > 4 and abs(values[t, i]) < _ALWAYS else 0.0
        clock = gaps.index[t].value + min(opens, 0)
        when = f"into {gaps.index[t]:%Y-%m-%d}"
        jumps.append(Jump(str(gaps.columns[i]), clock, when, values[t, i], values[t, i] - market))
    return suspect_jumps(jumps)


def detected(jumps: list[Jump]) -> list[Split]:
    """Take the jumps that match a usual split."""
    return [
        Split(jump.asset, jump.clock, jump.terms[0] / jump.terms[1]) for jump in jumps if jump.terms
    ]


def _ratio(cell: object, asset: str) -> float:
    terms = re.split(r"\s*(?::|/|-for-|for)\s*", str(cell).replace(",", ".").strip())
    values = pd.to_numeric(pd.Series([*terms, "1"][:2]), "coerce").to_numpy(float)
    if len(terms) > 2 or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"The ratio of {asset}'s split is {cell!r}. Write it as 2, 2:1 or 0.1.")
    return float(values[0] / values[1])


def read_splits(given: Splits, dayfirst: bool | None) -> list[Split]:
    """Read a frame or a file with a row for each, or a mapping such as {"A": {"2020-08-31": 4}}."""
    if isinstance(given, Mapping) and all(
        isinstance(x, Mapping | pd.Series) for x in given.values()
    ):
        rows = [(asset, *pair) for asset, by_date in given.items() for pair in by_date.items()]
        given = pd.DataFrame(rows, columns=["asset", "date", "ratio"])
    elif isinstance(given, str | os.PathLike) and Path(given).is_file():
        stored = next(iter(Loader().open(Path(given)).values()))
        if isinstance(stored, Array):
            raise InputError(f"splits must be {_TABLE}. {given} holds an array.")
        given = stored
    elif not isinstance(given, pd.DataFrame):
        raise InputError(f"splits must be 'detected', or {_TABLE}; not {given!r}.")
    if isinstance(given, Text | Sheet):  # Ratios such as 2:1 leave it no numbers.
        sheet = given.sheet if isinstance(given, Text) else given
        header, *cells = (row for row in map(sheet.row, range(len(sheet.lines))) if len(row) > 2)
        given = pd.DataFrame(cells, columns=header)
    table = given if isinstance(given.index, pd.RangeIndex) else given.reset_index()
    roles = {meaning(x).role: x for x in table}
    terms = [x for x in table if _RATIO.search(str(x)) and meaning(x).role not in ("date", "time")]
    old = [x for x in terms if _OLD_SHARES.search(str(x))]
    if not ("symbol" in roles and {"date", "time"} & set(roles) and len(terms) == len(old) + 1 < 3):
        raise InputError(f"splits must be {_TABLE}. It has {list(table)}.")
    dates = parse_dates(table[roles.get("date", roles.get("time"))], dayfirst)
    if len(table) and dates is None:
        raise InputError("The dates of the splits cannot be read. Write them as 2020-08-31.")
    cells = table[sorted(terms, key=old.count)].astype(str).fillna("").to_numpy().tolist()
    each = zip(map(spelling, table[roles["symbol"]]), dates[0] if dates else (), cells, strict=True)
    return [Split(asset, date.value, _ratio(":".join(terms), asset)) for asset, date, terms in each]


def factors_in(column: pd.Series, name: str) -> np.ndarray:
    """Read a file's column of factors, which may be text such as 2:1."""
    if column.dtype.kind == "f":
        return column.to_numpy()
    codes, cells = pd.factorize(column.astype(str).fillna(""))
    ratios = [_ratio(x, name) if x.strip("0., ") and not is_missing(x) else np.nan for x in cells]
    return np.take(ratios, codes)


def by_factor(header: str, factors: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """Give what a file's column adds to one asset's log prices, both in order of time.

    A factor may run on or mark single days, it may divide or multiply, and a vendor may have
    applied a split already. Where the header does not say, the jumps in the price do.
    """
    moves = np.diff(logs, prepend=logs[0])
    divides = DIVISOR.search(header)
    extra = bool(re.search(r"(?i)facpr$", header)) and not divides  # CRSP's count of added shares.
    values = pd.Series(np.log(np.where(factors + extra > 0, factors + extra, np.nan)))
    marks = values.fillna(0).to_numpy()
    running = values.ffill().bfill().fillna(0).to_numpy()
    if divides:
        return -running
    steps = marks * (np.diff(marks, prepend=0) != 0)
    if extra:
        return np.cumsum(steps)
    named = re.search("(?i)split", header) and not _RUNNING.search(header)
    if named or not (marks[[0, -1]].any() or (marks[:-1] * steps[1:]).any()):
        steps = np.where((abs(steps) > 0.2) & (moves * steps > 0), -steps, steps)
        return np.cumsum(steps * (np.abs(moves + steps) < np.abs(moves)))
    steps = np.diff(running, prepend=running[0])
    if np.count_nonzero(steps) > max(5, len(steps) / 2):
        return np.zeros(len(steps))  # What moves on most days is another kind of factor.
    return np.asarray(min((0, 1, -1), key=lambda k: np.square(moves + k * steps).sum()) * running)
