"""The amounts, currencies and dates of one table of positions."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge
from bayescbf.data.currencies import CODES, currency_code, main_unit
from bayescbf.data.types import Labels
from bayescbf.io.dates import is_date, parse_dates
from bayescbf.io.positions.amounts import (
    amount,
    numbers,
    required_numbers,
)
from bayescbf.io.positions.headers import mentions, named_currency
from bayescbf.io.positions.holdings import SINGLE, UNSAID, Holdings, columns_for
from bayescbf.io.positions.rows import Rows
from bayescbf.io.words import is_missing
from bayescbf.support.errors import InputError

LARGEST_WEIGHT = 10.0  # A larger position is money.
_OPTION = re.compile(r"(?i)(\w+ )*(options?|warrants?)|opt|fop|put|call")
_SMALL_UNITS = ("JPY", "KRW", "INR", "IDR", "HUF", "MXN", "SEK", "NOK", "HKD", "CNY", "TWD", "ZAR")
_FACTORS = {"000s?|thousands?|k": 1e3, "mm|mn|m|mio|millions?": 1e6, "bn|billions?": 1e9}
_CLOSED = re.compile(r"(?i)closed")
_BOND = re.compile(r"(?i)((corporate|government|municipal) )?bonds?|fixed income")
_SAME = 0.03  # How far a value may be from its quantity times its price.


def _dates(cells: Sequence[str] | np.ndarray) -> Labels:
    """Read dates. One alone that may have its day or its month first dates nothing."""
    try:
        dates = parse_dates(pd.Index(cells, dtype=str), None)
    except InputError as error:
        if len(set(cells)) == 1:
            return [pd.NaT] * len(cells)
        raise InputError(
            f"{str(error).partition(' Give dayfirst')[0]} Write dates as 2024-03-28."
        ) from None
    if dates is None:
        raise InputError(f"{cells[0]!r} is no date. Write it as 2024-03-28.")
    return dates[0].normalize()


class Lines(Rows):
    """Reads the rows that are positions."""

    def _weights(self, values: np.ndarray, column: int, count: int) -> tuple[str, np.ndarray]:
        """Tell per cent from fractions, in `count` portfolios. Some hold money under this name."""
        header = self.roles.headers[column]
        if any(amount(cell).is_percent for cell in self.column(column)):
            return "weight", values
        net = values.sum() / count
        largest = np.abs(values).max()
        says_percent = mentions(header, "pct|percent\\w*") or "%" in header
        if mentions(header, "bps?|basis points"):
            return "weight", values / 1e4
        if largest > 200 and not says_percent:
            return UNSAID, values
        if says_percent and abs(net - 1) >= 0.02 and np.abs(values).sum() / count < 3:
            raise InputError(
                f"{header!r} sums to {net:.4g}, so it may hold per cents or fractions. Write each "
                "as 6%, or take the per cent sign out of the header."
            )
        if (
            (says_percent and abs(net - 1) >= 0.02)
            or largest > LARGEST_WEIGHT
            or abs(net - 100) < 10
        ):
            note = f"{header!r} sums to {net:.4g}, and was taken as per cent."
            self.roles.notes += [note] * (not says_percent)
            return "weight", values / 100
        return "weight", values

    def _currencies(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the currency in which each line is priced, and that of its amount."""
        priced, denominated = (
            np.array(["" if is_missing(x) else currency_code(x) for x in self.column(j)], object)
            for j in self.roles.currencies
        )
        headed = np.array(list(map(currency_code, self.sections("|".join(CODES)))), object)
        if self.roles.currencies[0] is None:
            priced = headed
            denominated = denominated if self.roles.is_in_base(column) else headed
        written = np.array([amount(cell).currency for cell in self.column(column)], object)
        stated = named_currency(self.roles.headers[column])
        is_plain = np.isin(written, CODES) | (denominated == "")
        denominated = np.where(is_plain & (written != ""), written, denominated)
        denominated = np.where(denominated == "", stated, denominated)
        prices = [self.roles.headers[j] for j in self.roles.numeric_of("price")]
        if self.roles.amounts[0] == "quantity" and any(mentions(x, "p|pence") for x in prices):
            priced = np.where((priced == "GBP") & ~self.is_cash[self.is_position], "GBX", priced)
        if self.roles.amounts[0] == "value":
            denominated = self._by_the_prices(column, priced, denominated)
        return np.where(priced == "", written, priced), denominated

    def _by_the_prices(
        self, column: int, priced: np.ndarray, denominated: np.ndarray
    ) -> np.ndarray:
        """Doubt that values are in their lines' currencies, unless quantity times price."""
        worth = self.optional("quantity") * self.optional("price")
        worth *= np.nan_to_num(self.optional("multiplier"), nan=1.0)
        values = numbers(list(self.column(column)), self.owners, self.decimal)
        ratios = np.abs(values / np.where(worth, worth, np.nan))
        is_local = (priced == denominated) & ~self.is_cash[self.is_position]
        units = np.array([main_unit(code)[0] for code in denominated], object)
        in_main_units = is_local & (units != denominated) & (np.abs(100 * ratios - 1) < _SAME)
        denominated = np.where(in_main_units, units, denominated)
        differs = is_local & ~in_main_units & (np.abs(ratios - 1) > _SAME)
        agreeing = set(denominated[is_local & (np.abs(ratios - 1) <= _SAME) | in_main_units])
        if len(set(priced) - {""}) < 2 or not differs.any() or set(priced[differs]) & agreeing:
            return denominated
        base = "" if len(agreeing) != 1 else agreeing.pop()
        self.roles.notes.append(
            f"The values in {abridge(sorted(set(priced[differs])))} are not their quantities times "
            f"their prices, so all were taken to be in {base or 'the base currency'} already."
        )
        return np.full(len(priced), base, object)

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
        if self.roles.date is None:
            return columns_for(names)
        cells = pd.Series(self.column(self.roles.date))
        dates = _dates(cells.mask(cells.map(is_missing)).ffill().bfill().to_numpy())
        lines = pd.DataFrame(
            {"portfolio": names, "name": self.names[self.is_position], "date": dates}
        )
        is_history = lines.groupby(["portfolio", "name"])["date"].nunique().max() > 1
        is_doubtful = lines.groupby("portfolio")["date"].nunique().max() > 1 and not is_history
        if is_doubtful and "date" not in self.roles.given:
            header = self.roles.headers[self.roles.date]
            raise InputError(
                f"No name comes on two dates under {header!r}. If each date has all that was held "
                f"then, give columns={{'date': {header!r}}}; if all are held now, "
                "columns={'date': None}."
            )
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
        by_column = []
        for j in columns:
            cells = [cell or "0" * (len(columns) > 1) for cell in self.column(j)]
            values = required_numbers(cells, self.owners, self.decimal)
            signs = np.full(len(values), -1) if self.roles.is_short(j) else self.signs
            signed = np.where(signs, signs * np.abs(values), values)
            if is_one_currency:
                self.require_total(j, values, signed)
            values = signed * (self._factor(j) if kind == "value" else 1)
            if kind == "weight":
                kind, values = self._weights(values, j, count)
            if kind == "quantity":
                values *= np.nan_to_num(self.optional("multiplier"), nan=1.0)
            by_column.append(values)
        amounts = np.column_stack(by_column)
        return kind, amounts.sum(axis=1, keepdims=True) if self.roles.has_two_sides else amounts

    def _factor(self, column: int) -> float:
        """Read the thousands or millions of a header, or of a title that says "in thousands"."""
        title = re.search(r"(?i)\bin (thousands|millions|billions)", self.block.title)
        said = f"{self.roles.headers[column]} {title[1] if title else ''}"
        return next((factor for words, factor in _FACTORS.items() if mentions(said, words)), 1.0)

    def _described(self, kind: str, priced: np.ndarray, denominated: np.ndarray) -> pd.DataFrame:
        """Give the lines of `Holdings`. Cash is in the currency that its name has, if any."""
        columns = self.roles.amounts[1]
        is_cash = self.is_cash[self.is_position]
        is_bare = len(self.roles.numeric) == len(columns) and not (denominated != "").any()
        is_bare &= self._factor(columns[0]) == 1 and not self.roles.has_market_values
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
            "is_worth": kind == "value" and self.roles.has_market_values,
            "currency": priced,
            "denomination": np.where(is_local | (kind == "quantity"), priced, denominated),
        }
        return pd.DataFrame(fields, dtype=object)

    def _attributes(self) -> pd.DataFrame:
        headers = self.roles.headers
        columns = {headers[j]: self.column(j) for j in self.texts if headers[j]}
        table = pd.DataFrame(columns, range(len(self.places)))
        return table.map(lambda cell: None if is_missing(cell) else cell)

    def _note_suspect_lines(self) -> None:
        """Name the lines whose words say that their amounts may not be what is held."""
        notes_by_pattern = {
            _CLOSED: "marked closed, and counted all the same. Remove what is not held."
        }
        if self.roles.amounts[0] == "quantity":
            notes_by_pattern[_BOND] = (
                "a bond, whose quantity is multiplied by its whole price, unless it is of a yield. "
                "If that is a face value, give the market values."
            )
        for pattern, note in notes_by_pattern.items():
            lines = np.flatnonzero(self.says(pattern.fullmatch)[self.is_position])
            if len(lines):
                self.roles.notes.append(f"{abridge([self.owners[i] for i in lines])}: {note}")

    def holdings(self) -> Holdings:
        """Read the lines."""
        for row in np.flatnonzero(self.says(_OPTION.fullmatch) & self.is_position):
            raise InputError(
                f"{self.names[row]} ({self.block.places[row]}) is an option, whose gain is not "
                "that of a price. Put its delta times the underlying's value in its place."
            )
        self._note_suspect_lines()
        columns = self.roles.amounts[1]
        priced, denominated = self._currencies(columns[0])
        is_one_currency = len(set(denominated) - {""}) <= 1
        labels = self._labels()
        kind, amounts = self._amounts(is_one_currency, 1 if labels is None else labels.nunique())
        lines = self._described(kind, priced, denominated)
        attributes = self._attributes()
        rates, base = self._rates(lines["denomination"].to_numpy())
        worth = rates * np.where(lines["kind"] == "quantity", self.optional("price"), 1)
        headers = self._column_labels(columns[: amounts.shape[1]])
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
