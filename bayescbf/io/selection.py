"""Which of a file's objects is the series of matrices, and how it is to be read."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge
from bayescbf.io.candidates import (
    FILLED,
    are_dates,
    array_candidates,
    measures,
    table_candidates,
    without_marks,
    without_strangers,
)
from bayescbf.io.dates import MONTH
from bayescbf.io.formats.objects import Array, Objects, Stored, stack_matrices
from bayescbf.io.layouts import (
    ROW_LAYOUTS,
    AmbiguityError,
    Candidate,
    MisfitError,
    choose,
    find_pairs,
    header_notes,
)
from bayescbf.io.sheet import Sheet, Text
from bayescbf.io.table import Label, Table, from_frame, from_sheet
from bayescbf.io.words import NO_NAME
from bayescbf.support.errors import InputError, require_choice

_OF_A_DAY = re.compile(rf"\d+|(?<![A-Za-z]){MONTH}(?![A-Za-z])")


def to_table(item: Stored | Table, decimal: str | None) -> Table:
    """Turn a sheet, a frame or an array of one or two axes into a table."""
    if isinstance(item, Table):
        return item
    if isinstance(item, Sheet | Text):
        return from_sheet(item.sheet if isinstance(item, Text) else item, decimal)
    if isinstance(item, pd.DataFrame):
        return from_frame(item)
    values, axes = item
    if values.dtype.names:
        return from_frame(pd.DataFrame(values))
    if values.dtype.kind not in "iuf" or values.ndim not in (1, 2):
        raise InputError(
            f"It is an array of {values.dtype} with shape {values.shape}. Give real numbers, in a "
            "table or with shape (days, assets, assets)."
        )
    rows, columns = [*axes, None][:2]
    labels = [] if rows is None else [Label("", pd.Series(rows))]
    headers = [] if columns is None else [list(columns)]
    return Table(values.astype(float, copy=False).reshape(len(values), -1), headers, labels)


def _refuse_variances(table: Table | None) -> None:
    """Say so if the columns of a table that is no series of matrices look like variances."""
    if table is None or not table.values.size or find_pairs(table.headers):
        return
    header = [str(name) for name in table.headers[-1]] if table.headers else [""]
    stems = {re.sub(r"[\W\d_]", "", name) for name in header}
    data = table.values[:, (table.values % 1 > 0).any(axis=0)]
    if data.shape[1] < 2 or len(data) < 3 or (data < 0).any() or len(stems) < data.shape[1]:
        return
    if not any("cov" in stem.lower() for stem in stems):
        moves = pd.DataFrame(np.log(np.where(data > 0, data, np.nan))).diff().abs().stack().median()
        raise MisfitError(
            "Its columns look like prices. Make matrices of them with realized_covariance."
            if moves < 0.05
            else "Its columns look like variances alone, one for each asset, with no covariances. "
            "Read one column at a time, or make matrices from prices with realized_covariance."
        )


@dataclass(frozen=True)
class Hints:
    """What a user has said of the layout."""

    layout: str | None
    time: str | None
    decimal: str | None

    def interpret(self, item: object) -> tuple[Candidate, list[str]]:
        """Choose the reading of one object; also give notes on it."""
        if isinstance(item, Array) and item.values.ndim == 3 and item.values.dtype.kind in "iuf":
            shape, notes, header, marks, table = item.values.shape, [], [], None, None
            candidates = array_candidates(*item) if item.values.size else []
        else:
            table, marks = without_marks(to_table(item, self.decimal))
            table = table if self.layout in ROW_LAYOUTS else without_strangers(table)
            shape = table.values.shape
            notes = table.notes
            candidates = table_candidates(table)
            header = table.headers[-1] if table.headers else []
        if not candidates:
            _refuse_variances(table)
            raise InputError(
                f"Its numbers have shape {shape}, which fits no layout. A row for each day needs "
                "n(n+1)/2 or n² of them (1, 3, 4, 6, 9, 10, 15, …), and an array two equal axes. "
                "Remove other columns, or add the missing ones."
            )
        allowed = [
            candidate
            for candidate in candidates
            if self.layout in (None, candidate.layout)
            and self.time in (None, "last" if candidate.time_last else "first")
        ]
        if not allowed:
            others = "; ".join(
                dict.fromkeys(str(candidate) for candidate in candidates if candidate.is_sensible())
            )
            raise InputError(
                f"Its numbers have shape {shape}, which does not fit the hints given."
                + f" It could be: {others}." * bool(others)
            )
        try:
            chosen = choose(allowed, trusted=self.layout is not None)
        except MisfitError:
            _refuse_variances(table)
            raise
        except AmbiguityError as error:
            if header_notes(header):
                raise AmbiguityError(
                    f"The columns {', '.join(map(str, header))} look like variances alone, with no "
                    f"covariances: read one at a time. If they are matrices: {error}"
                ) from None
            raise
        if (
            chosen.layout == "stacked"
            and not (chosen.stated or self.layout)
            and not chosen.is_sensible()
        ):
            _refuse_variances(table)
        if chosen.places and not (chosen.stated or chosen.time_last or self.layout):
            notes = [*notes, *header_notes(header[-chosen.values.shape[1] :])]
            if chosen.n == 1 and header and not NO_NAME.fullmatch(str(header[-1])):
                chosen = replace(chosen, assets=[str(header[-1])])
        return replace(chosen, filled=None if marks is None else marks(chosen)), notes


def vectors_in(objects: Objects) -> list[np.ndarray]:
    """List the objects that have a single row or column."""
    arrays = [item.values for item in objects.values() if isinstance(item, Array)]
    return [
        values.ravel()
        for values in arrays
        if values.ndim in (1, 2) and values.size == max(values.shape)
    ]


def _promise(item: object, hints: Hints) -> int:
    """Rate an object as the data: a series of matrices beats a lone matrix or a vector."""
    vectors = vectors_in({"": item})
    if vectors and (vectors[0].dtype.kind not in "iuf" or (vectors[0] % 1 == 0).all()):
        return 0  # Names, dates or counts.
    try:
        candidate, _ = hints.interpret(item)
    except AmbiguityError:
        return 3
    except MisfitError:  # Perhaps the data, gone wrong: a vector must not stand in for them.
        return 0 if vectors else 2
    except InputError:
        return 0
    if candidate.layout == "array" or min(candidate.n, len(candidate.values)) > 1:
        bad, total = candidate.misfits()
        return 2 if 2 * bad > total else 3
    return 1


def _square(item: object, decimal: str | None) -> Array:
    """Make an array of a table that holds one day's matrix."""
    if isinstance(item, Array):
        return item
    table = to_table(item, decimal)
    return Array(table.values, [table.headers[-1] if table.headers else None] * 2)


def _by_day(objects: Objects, decimal: str | None) -> Objects:
    """Stack objects that each hold one day's matrix, and whose names differ only in the day."""
    groups = dict[str, list[str]]()
    remaining = dict(objects)
    for name in objects:
        groups.setdefault(_OF_A_DAY.sub("#", name), []).append(name)
    for pattern, names in groups.items():
        parts = [list(_OF_A_DAY.finditer(name)) for name in names]
        days = [x[0].string[x[0].start() : x[-1].end()] if x else "" for x in parts]
        if len(names) > (1 if are_dates(days) else 2):
            if all(day.isdigit() for day in days):
                order = np.argsort([int(day) for day in days])
                days, names = ([sequence[i] for i in order] for sequence in (days, names))
            with suppress(InputError):
                stacked = stack_matrices([_square(objects[x], decimal) for x in names], days)
                if stacked:
                    remaining = {
                        k: v for k, v in remaining.items() if _OF_A_DAY.sub("#", k) != pattern
                    }
                    remaining[pattern] = stacked
    return remaining


def _unfolded(
    objects: Objects, variable: str | None, decimal: str | None
) -> Mapping[str, Stored | Table]:
    """Give the objects as series: a matrix for each day makes one, and each measure another."""
    if len(objects) > 1:
        return objects if variable in objects else _by_day(objects, decimal)
    for name, item in objects.items():
        if not isinstance(item, Array):
            table = to_table(item, decimal)
            return measures(table) or {name: table}
    return objects


def select(stored: Objects, variable: str | None, hints: Hints) -> tuple[str, Candidate, list[str]]:
    """Take the named object, or the only one that can be the data."""
    objects = _unfolded(stored, variable, hints.decimal)
    if not objects:
        raise InputError("It holds no array, table or list of matrices. Save the data as one.")
    if variable is not None:
        require_choice("variable", variable, objects)
    if variable is not None or len(objects.keys() - {FILLED}) == 1:
        name = variable or next(key for key in objects if key != FILLED)
        return name, *hints.interpret(objects[name])
    ranks = {name: _promise(item, hints) for name, item in objects.items()}
    best = [name for name, rank in ranks.items() if rank == max(ranks.values()) > 0]
    if len(best) == 1:
        return best[0], *hints.interpret(objects[best[0]])
    if len(best) > 1:
        raise InputError(f"Several objects can be the data: {abridge(best, 20)}. Give variable=.")
    raise InputError(
        f"None of its objects is clearly a series of covariance matrices: "
        f"{abridge(list(objects), 20)}. Give variable= to see what is wrong with one."
    )
