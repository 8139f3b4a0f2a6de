"""Choosing which of a block's columns give the names, the amounts and their currencies."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from bayescbf.data.array import abridge
from bayescbf.data.currencies import CODES, currency_code
from bayescbf.io.dates import is_date
from bayescbf.io.positions.amounts import amount, is_amount
from bayescbf.io.positions.blocks import Block
from bayescbf.io.positions.headers import AMOUNTS, is_plain, mentions, named_currency, role
from bayescbf.io.positions.holdings import UNSAID
from bayescbf.io.words import is_missing
from bayescbf.support.errors import InputError, require_choice

_LOCAL = "local|lokale?|native|trading|quote"
_OF_ONE_PORTFOLIO = f"{_LOCAL}|market|mkt|notional|exposure|net|gross|base|total|current"


@dataclass(eq=False)
class Roles:
    """The columns of a block, by position. `given` are a user's headers, by role."""

    block: Block
    given: Mapping[str, str]
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.headers = self.block.headers
        for header in filter(None, self.given.values()):
            require_choice("column", header, self.headers)
        chosen = {header: name for name, header in self.given.items() if header}
        guessed = [None if role(x) in self.given else role(x) for x in self.headers]
        self.roles = [chosen.get(x, guess) for x, guess in zip(self.headers, guessed, strict=True)]
        if not set(self.roles) & set(AMOUNTS):  # Then a column headed Portfolio holds the amounts.
            self.roles = [None if x == "portfolio" else x for x in self.roles]

    def all_of(self, name: str) -> list[int]:
        """List the columns whose headers have a role."""
        return [j for j, its_role in enumerate(self.roles) if its_role == name]

    @cached_property
    def asset(self) -> int:
        """The column that names most assets; among equals, one that is headed so."""
        if "asset" in self.given:
            return self.all_of("asset")[0]
        is_text = [x not in (*AMOUNTS, "price", "currency", "multiplier") for x in self.roles]
        counts = self.block.known.sum(axis=0) * is_text
        is_symbol = [mentions(header, "symbol|ticker") for header in self.headers]
        return max(
            range(len(counts)),
            key=lambda j: (counts[j], self.roles[j] == "asset", is_symbol[j], -j),
        )

    @cached_property
    def numeric(self) -> list[int]:
        """The columns with numbers, apart from the names and a count of the rows."""
        cells = self.block.cells
        others = [j for j in range(cells.shape[1]) if j != self.asset]
        numeric = [j for j in others if any(map(is_amount, cells[:, j]))]
        counted = list(map(str, range(len(cells))))
        numeric = [j for j in numeric if self.roles[j] != "side"]
        return [j for j in numeric if cells[:, j].tolist() != counted] or numeric or others[:1]

    def numeric_of(self, name: str) -> list[int]:
        """List the columns of numbers whose headers have a role."""
        return [j for j in self.all_of(name) if j in self.numeric]

    def is_in_base(self, column: int) -> bool:
        """Tell whether a column's header says that all its values are in one currency."""
        header = self.headers[column]
        return bool(named_currency(header)) or mentions(header, "base|reporting|account|fund")

    def _of_one_kind(self) -> tuple[str, list[int]]:
        for kind in AMOUNTS:
            if kind in self.given:
                return kind, self.all_of(kind)
        values, weights, quantities, unsaid = map(self.numeric_of, AMOUNTS)
        values, weights = (
            [j for j in each if is_plain(self.headers[j])] for each in (values, weights)
        )
        if not (values or weights or quantities or unsaid):
            values, weights = map(self.numeric_of, ("value", "weight"))
        if values:
            local = [j for j in values if mentions(self.headers[j], _LOCAL)]
            converted = [j for j in values if self.is_in_base(j) and j not in local]
            return "value", converted or [j for j in values if j not in local] or local
        if weights or quantities:
            kind = "weight" if weights else "quantity"
            return ("value", unsaid) if unsaid and not weights else (kind, weights or quantities)
        has_price = any(mentions(self.headers[j], "price|avg|average") for j in self.numeric)
        if unsaid and (has_price or self.numeric_of("price")):
            if not mentions(self.headers[unsaid[0]], "pos|positions?|holdings?|size"):
                raise self._unclear(unsaid, "may be money, or a count of shares", "quantity")
            return "quantity", unsaid
        plain = [j for j in self.numeric if self.roles[j] in (None, UNSAID, "asset", "portfolio")]
        if unsaid or (plain and len(plain) == len(self.numeric)) or len(plain) == 1:
            return UNSAID, unsaid or plain
        raise self._unclear(self.numeric, "is no value, quantity or weight for certain", "value")

    def _unclear(self, columns: list[int], problem: str, kind: str) -> InputError:
        named = [self.headers[j] for j in columns]
        return InputError(
            f"{' or '.join(map(repr, named[:12]))} {problem}. Say which column holds what, as in "
            f"columns={{'{kind}': {named[0]!r}}}."
        )

    @cached_property
    def amounts(self) -> tuple[str, list[int]]:
        """The kind of the amounts, and their column; or one for each portfolio or date."""
        kind, columns = self._of_one_kind()
        headers = [self.headers[j] for j in columns]
        are_readings = any(mentions(header, _OF_ONE_PORTFOLIO) for header in headers)
        if (
            len(columns) > 1
            and kind != UNSAID
            and not _are_two_sides(headers)
            and (are_readings or columns != self.numeric)
        ):
            digits = [[_plain(cell) for cell in self.block.cells[:, j]] for j in columns]
            if any(other != digits[0] for other in digits):
                raise self._unclear(columns, "may be meant, and they differ", kind)
            columns = columns[:1]
        others = [
            j for j in self.numeric if j not in columns and self.roles[j] not in ("date", "side")
        ]
        if others and not set(self.given) & set(AMOUNTS):
            self.notes.append(
                f"The names were taken from {self.headers[self.asset]!r}, and each {kind} from "
                f"{abridge([repr(self.headers[j]) for j in columns])}. To choose another, give "
                f"columns={{'value': 'its header'}} or the like."
            )
        return kind, columns

    @property
    def has_two_sides(self) -> bool:
        """Whether one column holds the long positions, and one the short."""
        kind, columns = self.amounts
        return kind != UNSAID and _are_two_sides([self.headers[j] for j in columns])

    def is_short(self, column: int) -> bool:
        """Tell the second of those."""
        return self.has_two_sides and mentions(self.headers[column], "short")

    @property
    def has_market_values(self) -> bool:
        """Whether the values are plainly what the positions are worth."""
        return bool(self.numeric_of("quantity")) or mentions(
            self.headers[self.amounts[1][0]], "market|mkt"
        )

    @cached_property
    def currencies(self) -> tuple[int | None, int | None]:
        """The column of the currency in which a line is priced, and that of its value."""
        if "currency" in self.given:
            columns = self.all_of("currency")
        else:
            columns = [j for j in range(len(self.headers)) if self._holds_currencies(j)]
        if not columns:
            return None, None
        local = [j for j in columns if mentions(self.headers[j], f"{_LOCAL}|market")]
        plain = [j for j in columns if j not in local]
        based = [j for j in plain if self.is_in_base(j) and len(columns) > 1]
        priced = (local or [j for j in plain if j not in based] or plain)[0]
        value = self.amounts[1][0]
        if self.is_in_base(value):
            return priced, next(iter(based), None)
        if mentions(self.headers[value], _LOCAL):
            return priced, priced
        return priced, next((j for j in plain if j not in based), priced)

    def _holds_currencies(self, column: int) -> bool:
        cells = [cell for cell in self.block.cells[:, column] if not is_missing(cell)]
        are_codes = [currency_code(cell) in CODES for cell in cells]
        is_headed = self.roles[column] == "currency"
        return column != self.asset and any(are_codes) and (is_headed or all(are_codes))

    @cached_property
    def date(self) -> int | None:
        """The column of the dates on which the positions are held."""
        columns = self.all_of("date")
        dated = [j for j in columns if any(map(is_date, self.block.cells[:, j]))]
        return next(iter(columns if "date" in self.given else dated), None)


def _are_two_sides(headers: list[str]) -> bool:
    is_long = [mentions(header, "long") for header in headers]
    is_short = [mentions(header, "short") for header in headers]
    return len(headers) == 2 and is_long[0] != is_long[1] and is_long == is_short[::-1]


def _plain(cell: str) -> tuple[str, int]:
    """Write an amount so that 1,200.00 and 1200 are alike."""
    digits, sign, *_ = amount(cell)
    return re.sub(r"[.,]00?$|[^\d-]", "", digits), sign
