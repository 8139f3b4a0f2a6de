"""What each row of a table of positions is: long or short, cash, a total or a heading."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayescbf.data.currencies import CODES
from bayescbf.io.positions.amounts import (
    is_amount,
    numbers,
)
from bayescbf.io.positions.blocks import Block
from bayescbf.io.positions.headers import mentions, words
from bayescbf.io.positions.roles import Roles
from bayescbf.io.words import is_missing
from bayescbf.support.errors import InputError

CASH = re.compile(
    r"(?i)(?<![a-z])(cash|money market|sweep|kasse|bargeld|liquidit\w+|espèces|efectivo"
    r"|deposits?|pending activity)(?![a-z])"
)
_CASH_CLASS = re.compile(r"(?i)cash|(cash (and|&) |held in )?money market")
_SUMS = r"(sub-?)?totals?|totaal|totale|sum|summe|gesamt\w*|合计"
_TOTAL = re.compile(rf"(?i)({_SUMS})\b( \S+){{0,4}}:?|(\S+ ){{1,3}}({_SUMS}):?")
_SHORT = r"(sell |sold )?short( (stock|sale|sell|positions?))?|shorts"
_LONG = r"long( (stock|positions?))?|longs"
_SOLD = rf"{_SHORT}|sell|sold|s|ss|sht|verkauf|cr|-1?"
_BOUGHT = rf"{_LONG}|buy|bought|l|b|by|lng|kauf|dr|\+?1|\+"
_ROUNDING = 2e-3  # Of the gross amount: how far a total may be from its lines.


def _match(pattern: str, cells: np.ndarray) -> np.ndarray:
    return np.array([bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in cells], bool)


@dataclass(eq=False)
class Rows:
    """One block, with its roles."""

    block: Block
    roles: Roles
    decimal: str

    @cached_property
    def names(self) -> np.ndarray:
        """Each row's; empty if it has none."""
        cells = self.block.cells[:, self.roles.asset]
        return np.where(self.is_known, cells, ["" if is_missing(x) else x for x in cells])

    @property
    def is_known(self) -> np.ndarray:
        """Marks the rows whose names are assets'."""
        return self.block.known[:, self.roles.asset]

    @cached_property
    def texts(self) -> list[int]:
        """The columns that describe a line."""
        roles = self.roles
        taken = [roles.asset, roles.date, *roles.all_of("portfolio"), *roles.amounts[1]]
        labels = [j for j in roles.numeric if mentions(roles.headers[j], "account|konto|depot")]
        columns = [j for j in range(len(roles.headers)) if j not in roles.numeric or j in labels]
        return [j for j in columns if j not in taken]

    def says(self, matches: Callable[[str], object]) -> np.ndarray:
        """Mark the rows in which any column that describes them matches."""
        rows = self.block.cells[:, self.texts]
        return np.array([any(map(matches, row)) for row in rows], bool)

    @cached_property
    def is_total(self) -> np.ndarray:
        """Marks the sums of other rows."""
        by_name = np.array([bool(_TOTAL.fullmatch(name)) for name in self.names])
        by_text = (self.names == "") & self.says(_TOTAL.fullmatch)
        return (by_name | by_text) & ~self.is_known & ~self.is_cash

    @cached_property
    def is_cash(self) -> np.ndarray:
        """Marks cash, by its name or its class."""
        by_name = np.array([bool(CASH.search(name)) or name in CODES for name in self.names])
        by_text = (self.names == "") & self.says(CASH.search)
        by_class = self.says(_CASH_CLASS.fullmatch)
        return (by_name | by_text | by_class) & ~self.is_known

    @cached_property
    def is_position(self) -> np.ndarray:
        """Marks all but totals, titles, notices, and lots that a summary line holds already."""
        has_number = np.array([any(map(is_amount, row)) for row in self.block.cells])
        is_prose = np.array([" " in name or name[-1:] in ("", ":") for name in self.names])
        is_line = self.is_known | has_number | ~(is_prose | self.is_cash)
        if self.says(lambda cell: cell.lower() == "summary").any():
            is_line &= ~self.says(lambda cell: cell.lower() == "lot")
        return is_line & ~self.is_total & (self._headings == "")

    @cached_property
    def _headings(self) -> np.ndarray:
        """Give the word of each row that only says long, short, or a currency."""
        words = np.array(
            [" ".join(filter(None, row)).strip(":") for row in self.block.cells], object
        )
        says_more = _match("|".join([_SHORT, _LONG, *CODES]), words) & ~self.block.known.any(axis=1)
        return np.where(says_more, words, "")

    def sections(self, pattern: str) -> np.ndarray:
        """Give each position the last heading above it that matches, or the block's title."""
        headings = np.append(self.block.title, self._headings)
        latest = pd.Series(headings).where(_match(pattern, headings)).ffill().fillna("")
        return latest.to_numpy(object)[1:][self.is_position]

    def column(self, position: int | None) -> np.ndarray:
        """Give the positions' cells in a column, or empty ones."""
        cells = self.block.cells[self.is_position]
        return np.full(len(cells), "", object) if position is None else cells[:, position]

    @cached_property
    def places(self) -> np.ndarray:
        """Where the positions stand."""
        return self.block.places[self.is_position]

    @cached_property
    def owners(self) -> list[str]:
        """Their names and places, for messages."""
        pairs = zip(self.names[self.is_position], self.places, strict=True)
        return [f"{name or 'no name'} ({place})" for name, place in pairs]

    def optional(self, name: str) -> np.ndarray:
        """Read the numbers of a role; NaN where there are none."""
        cells = self.column(next(iter(self.roles.numeric_of(name)), None))
        return numbers(list(cells), self.owners, self.decimal)

    def require_total(self, column: int, values: np.ndarray, signed: np.ndarray) -> None:
        """Refuse a total unless lines just above or below sum to it, with or without cash."""
        places = self.block.places[self.is_total]
        totals = numbers(list(self.block.cells[self.is_total, column]), list(places), self.decimal)
        lines_above = self.is_position.cumsum()[self.is_total]
        lines = [signed, values, np.where(self.is_cash[self.is_position], 0, signed)]
        sums = np.pad(np.cumsum(lines, axis=1), ((0, 0), (1, 0)))
        for total, above, place in zip(totals, lines_above, places, strict=True):
            is_first = above == 0
            runs = sums[:, 1:] if is_first else sums[:, above, None] - sums[:, :above]
            gaps = np.abs(np.append(runs, sums[:, -1]) - total)
            if gaps.min() > _ROUNDING * np.abs(values).sum():
                raise InputError(
                    f"The total in {place} is {total:,.10g}, but the lines sum to "
                    f"{sums[0, above or -1]:,.10g}. Check that none is lost, or remove the total."
                )

    def _sides(self, column: int) -> np.ndarray:
        """Read a column as 1 for long and -1 for short; 0 where it does not say."""
        header = self.roles.headers[column]
        cells = self.column(column)
        if re.fullmatch(r"(is )?short", words(header)):
            return -1 * _match(r"y|yes|true|1|x|short", cells)
        is_sold = _match(_SOLD, cells)
        is_bought = _match(_BOUGHT, cells)
        is_said = is_sold | is_bought | self.is_cash[self.is_position]
        if self.roles.roles[column] == "side":
            for line in np.flatnonzero(~is_said & ~_match(r"|--+|n/a", cells)):
                raise InputError(
                    f"{self.owners[line]} has the {header} {cells[line]!r}. Write long or short."
                )
        elif column not in self.texts or mentions(header, "term|period|duration|maturity|rating"):
            return np.zeros(len(cells), int)
        elif not (is_said.all() and _match(r"\w*", cells).all()):
            return -1 * _match(_SHORT, cells)
        return (1 * is_bought - is_sold) * is_sold.any()

    @cached_property
    def signs(self) -> np.ndarray:
        """The same from any such column or a heading; or else from a negative quantity."""
        signs = -1 * (self.optional("quantity") < 0)
        signs -= _match(_SHORT, self.sections(f"{_SHORT}|{_LONG}")) & (signs == 0)
        for column in range(len(self.roles.headers)):
            sides = self._sides(column)
            signs = np.where(sides, sides, signs)
        return signs * ~self.is_cash[self.is_position]
