"""The lines of one table of positions: names, amounts, cash and totals."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.currencies import CODES, currency_code
from bayescbf.io.dates import is_date, parse_dates
from bayescbf.io.positions.amounts import (
    amount,
    is_amount,
    numbers,
    required_numbers,
)
from bayescbf.io.positions.blocks import Block
from bayescbf.io.positions.headers import mentions, named_currency
from bayescbf.io.positions.holdings import SINGLE, UNSAID, Holdings, columns_for
from bayescbf.io.positions.roles import Roles
from bayescbf.io.words import is_missing
from bayescbf.support.errors import InputError

LARGEST_WEIGHT = 10.0  # A larger position is money.
CASH = re.compile(
    r"(?i)(?<![a-z])(cash|money market|sweep|kasse|bargeld|liquidit\w+|espèces|efectivo)(?![a-z])"
)
_CASH_CLASS = re.compile(r"(?i)cash|(cash (and|&) |held in )?money market")
_SUMS = r"(sub-?)?totals?|totaal|totale|sum|summe|gesamt\w*|合计"
_TOTAL = re.compile(rf"(?i)({_SUMS})\b( \S+){{0,4}}:?|(\S+ ){{1,3}}({_SUMS}):?")
_OPTION = re.compile(r"(?i)(\w+ )*(options?|warrants?)|opt|fop|put|call")
_SIDES = {"long": 1, "buy": 1, "l": 1, "b": 1, "short": -1, "sell": -1, "s": -1}
_SMALL_UNITS = ("JPY", "KRW", "INR", "IDR", "HUF", "MXN", "SEK", "NOK", "HKD", "CNY", "TWD", "ZAR")
_ROUNDING = 2e-3  # Of the gross amount: how far a total may be from its lines.


def _dates(cells: Any) -> Any:
    """Read dates. One alone that may have its day or its month first dates nothing."""
    try:
        dates = parse_dates(pd.Index(cells, dtype=str), None)
    except InputError:
        if len(set(cells)) == 1:
            return [pd.NaT] * len(cells)
        raise
    if dates is None:
        raise InputError(f"{cells[0]!r} is no date. Write it as 2024-03-28.")
    return dates[0].normalize()


@dataclass(eq=False)
class Lines:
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

    def _says(self, matches: Callable[[str], object]) -> np.ndarray:
        """Mark the rows in which any column that describes them matches."""
        rows = self.block.cells[:, self.texts]
        return np.array([any(map(matches, row)) for row in rows], bool)

    @cached_property
    def is_total(self) -> np.ndarray:
        """Marks the sums of other rows."""
        by_name = np.array([bool(_TOTAL.fullmatch(name)) for name in self.names])
        by_text = (self.names == "") & self._says(_TOTAL.fullmatch)
        return (by_name | by_text) & ~self.is_known & ~self.is_cash

    @cached_property
    def is_cash(self) -> np.ndarray:
        """Marks cash, by its name or its class."""
        by_name = np.array([bool(CASH.search(name)) or name in CODES for name in self.names])
        by_text = (self.names == "") & self._says(CASH.search)
        by_class = self._says(_CASH_CLASS.fullmatch)
        return (by_name | by_text | by_class) & ~self.is_known

    @cached_property
    def is_position(self) -> np.ndarray:
        """Marks all but totals, titles, notices, and lots that a summary line holds already."""
        has_number = np.array([any(map(is_amount, row)) for row in self.block.cells])
        is_prose = np.array([" " in name or name[-1:] in ("", ":") for name in self.names])
        is_line = self.is_known | has_number | ~(is_prose | self.is_cash)
        if self._says(lambda cell: cell.lower() == "summary").any():
            is_line &= ~self._says(lambda cell: cell.lower() == "lot")
        return is_line & ~self.is_total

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

    def _require_total(self, column: int, values: np.ndarray) -> None:
        """Refuse a total unless lines just above or below sum to it, with or without cash."""
        places = self.block.places[self.is_total]
        totals = numbers(list(self.block.cells[self.is_total, column]), list(places), self.decimal)
        lines_above = self.is_position.cumsum()[self.is_total]
        lines = [values, np.where(self.is_cash[self.is_position], 0, values)]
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

    def _signs(self) -> np.ndarray | None:
        """Read a column that says long or short."""
        is_cash = self.is_cash[self.is_position]
        for j in self.texts:
            sides = np.array([_SIDES.get(cell.lower(), 0) for cell in self.column(j)])
            if sides[~is_cash].all() and sides.min() < 0:
                return sides
        return None

    def _weights(self, values: np.ndarray, column: int, count: int) -> tuple[str, np.ndarray]:
        """Tell per cent from fractions, in `count` portfolios. Some hold money under this name."""
        header = self.roles.headers[column]
        if any(amount(cell).is_percent for cell in self.column(column)):
            return "weight", values
        net = values.sum() / count
        largest = np.abs(values).max()
        if mentions(header, "pct|percent\\w*") or "%" in header:
            return "weight", values if abs(net - 1) < 0.02 else values / 100
        if largest > 200:
            return UNSAID, values
        if largest > LARGEST_WEIGHT or abs(net - 100) < 10:
            self.roles.notes.append(f"{header!r} sums to {net:.4g}, and was taken as per cent.")
            return "weight", values / 100
        return "weight", values

    def _currencies(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the currency in which each line is priced, and that of its amount."""
        priced, denominated = (
            np.array(["" if is_missing(x) else currency_code(x) for x in self.column(j)], object)
            for j in self.roles.currencies
        )
        written = np.array([amount(cell).currency for cell in self.column(column)], object)
        stated = named_currency(self.roles.headers[column])
        is_plain = np.isin(written, CODES) | (denominated == "")
        denominated = np.where(is_plain & (written != ""), written, denominated)
        denominated = np.where(denominated == "", stated, denominated)
        return np.where(priced == "", written, priced), denominated

    def _rates(self, denominations: np.ndarray) -> tuple[np.ndarray, str]:
        """Give what a unit of each line's amount is worth in the file's base, and that base."""
        rates = self.optional("rate")
        base = next(iter(denominations[rates == 1]), "")
        is_small = np.isin(denominations, _SMALL_UNITS) & (base not in _SMALL_UNITS)
        is_inverse = (rates[is_small] > 1).any()
        with np.errstate(divide="ignore"):
            return (1 / rates if is_inverse else rates), base

    def _labels(self) -> pd.MultiIndex | None:
        """Give each row's portfolio and date, if columns hold them."""
        portfolio = next(iter(self.roles.all_of("portfolio")), None)
        if portfolio is None and self.roles.date is None:
            return None
        names = [name or SINGLE for name in self.column(portfolio)]
        dates = pd.NaT if self.roles.date is None else _dates(self.column(self.roles.date))
        return columns_for(names, dates)

    def _column_labels(self, columns: list[int]) -> pd.MultiIndex:
        headers = [self.roles.headers[j] or str(number + 1) for number, j in enumerate(columns)]
        if len(set(headers)) < len(headers):
            raise InputError("Two portfolios or dates have the same name. Rename one.")
        if all(map(is_date, headers)):
            return columns_for([SINGLE] * len(headers), _dates(headers))
        return columns_for(headers if len(headers) > 1 else [SINGLE])

    def _amounts(self, is_one_currency: bool, count: int) -> tuple[str, np.ndarray]:
        """Give the kind of the amounts, and those by (line, column), in `count` portfolios."""
        kind, columns = self.roles.amounts
        signs = self._signs()
        by_column = []
        for j in columns:
            cells = [cell or "0" * (len(columns) > 1) for cell in self.column(j)]
            values = required_numbers(cells, self.owners, self.decimal)
            values = values if signs is None else np.where(signs, signs * np.abs(values), values)
            if is_one_currency:
                self._require_total(j, values)
            if kind == "weight":
                kind, values = self._weights(values, j, count)
            if kind == "quantity":
                values *= np.nan_to_num(self.optional("multiplier"), nan=1.0)
            by_column.append(values)
        return kind, np.column_stack(by_column)

    def _described(self, kind: str, priced: np.ndarray, denominated: np.ndarray) -> pd.DataFrame:
        """Give the lines of `Holdings`. Cash is in the currency that its name has, if any."""
        columns = self.roles.amounts[1]
        is_cash = self.is_cash[self.is_position]
        is_bare = len(self.roles.numeric) == len(columns) and not (denominated != "").any()
        if kind == "value" and is_bare and "value" not in self.roles.given:
            kind = UNSAID
        names = self.names[self.is_position]
        codes = [next(iter(set(re.findall("[A-Z]+", name)) & set(CODES)), "") for name in names]
        priced = np.where(is_cash & (np.array(codes) != ""), codes, priced)
        is_local = is_cash & (denominated == "") & (not self.roles.is_in_base(columns[0]))
        fields = {
            "asset": np.where(is_cash, "", np.where(names == "", "no name", names)),
            "place": self.places,
            "kind": np.where(is_cash & (kind == "quantity"), "value", kind),
            "currency": priced,
            "denomination": np.where(is_local | (kind == "quantity"), priced, denominated),
        }
        return pd.DataFrame(fields, dtype=object)

    def _attributes(self) -> pd.DataFrame:
        headers = self.roles.headers
        columns = {headers[j]: self.column(j) for j in self.texts if headers[j]}
        table = pd.DataFrame(columns, range(len(self.places)))
        return table.map(lambda cell: None if is_missing(cell) else cell)

    def holdings(self) -> Holdings:
        """Read the lines."""
        for row in np.flatnonzero(self._says(_OPTION.fullmatch) & self.is_position):
            raise InputError(
                f"{self.names[row]} ({self.block.places[row]}) is an option, whose gain is not "
                "that of a price. Put its delta times the underlying's value in its place."
            )
        columns = self.roles.amounts[1]
        priced, denominated = self._currencies(columns[0])
        is_one_currency = len(set(denominated) - {""}) <= 1
        labels = self._labels()
        kind, amounts = self._amounts(is_one_currency, 1 if labels is None else labels.nunique())
        lines = self._described(kind, priced, denominated)
        attributes = self._attributes()
        rates, base = self._rates(lines["denomination"].to_numpy())
        worth = rates * np.where(lines["kind"] == "quantity", self.optional("price"), 1)
        headers = self._column_labels(columns)
        frames = [pd.DataFrame(x, columns=headers) for x in (amounts, amounts * worth[:, None])]
        if labels is not None:
            lines, attributes, frames = _pivoted(lines, attributes, frames, labels)
        if is_one_currency and self.roles.currencies[0] != self.roles.currencies[1]:
            base = max(denominated)  # The values were converted already.
        return Holdings(
            lines, attributes, frames[0], frames[1] if np.isfinite(worth).any() else None, base
        )


def _pivoted(
    lines: pd.DataFrame, attributes: pd.DataFrame, frames: list[pd.DataFrame], labels: pd.MultiIndex
) -> tuple[pd.DataFrame, pd.DataFrame, list[pd.DataFrame]]:
    """Give each portfolio and date a column, and make one line of those that are alike."""
    described = pd.concat([lines.drop(columns="place"), attributes], axis=1, ignore_index=True)
    rows = described.groupby(list(described), sort=False, dropna=False).ngroup().to_numpy()
    first = np.unique(rows, return_index=True)[1]
    columns = labels.unique()
    cells = rows, columns.get_indexer(labels)
    pivoted = []
    for frame in frames:
        parts = []
        for name, values in frame.items():
            sums = np.zeros((len(first), len(columns)))
            np.add.at(sums, cells, values.to_numpy())
            names = columns.get_level_values(0) if frame.shape[1] == 1 else [name[0]] * len(columns)
            parts.append(
                pd.DataFrame(sums, columns=columns_for(names, columns.get_level_values(1)))
            )
        pivoted.append(pd.concat(parts, axis=1))
    lines, attributes = (x.iloc[first].reset_index(drop=True) for x in (lines, attributes))
    return lines, attributes, pivoted
