"""The one step that gives each column of prices a role: by a hint, its header or its values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, default_assets, spelling
from bayescbf.data.types import ColumnChoice, Label
from bayescbf.io.dates import read_stamps
from bayescbf.io.limits import require_shape
from bayescbf.io.prices.columns import Columns
from bayescbf.io.prices.headers import (
    DIVISOR,
    FACTOR,
    OF_PRICES,
    WHEN,
    asset_names,
    by_header,
    by_hint,
    choose_when,
)
from bayescbf.io.prices.patterns import by_values, find_adjusted, find_bar, is_price, no_assets
from bayescbf.io.prices.times import kind_of
from bayescbf.io.words import Meaning, plain_role
from bayescbf.support.errors import InputError

SOURCES = (("adjusted",), ("close",), ("price",), ("bid", "ask"), ("bid",), ("ask",))  # Best first.
_OFFICIAL = ("official", "clos|schluss|收盘", "settle")  # Of several closes, best first.
_WIDEST_BAR = 12  # Columns of numbers; more are taken for assets.
_ENOUGH_ROWS = 30
_FEW_CODES = 5  # A column with no more values describes the series of a long table.
_TICKER = re.compile(r"[\^A-Z\d][A-Z\d.=/^ -]*")
_OF_ROWS = ("index", "time", "date")
_FLAGS = ("true", "false", "buy", "sell", "bid", "ask", "b", "s", "y", "n", "", "nan")


@dataclass(frozen=True)
class Roles:
    """What each column is, and those that the prices are made from.

    Attributes
    ----------
    days, clock
        The columns of the stamps or dates, and of the time of day; either may be None.
    symbols
        Those that name the asset of each row.
    prices
        For each asset's name, the columns whose mean is its price. The name is empty if the rows or
        the file give it.
    guessed
        Whether the values alone said what the prices are.
    beside
        By role, the column of each price's open, high, low and factor; -1 where it has none.
    notes
        What was decided by the values, against the headers.
    """

    each: dict[int, str]
    days: int | None
    clock: int | None
    symbols: list[int]
    prices: list[tuple[str, list[int]]]
    guessed: bool
    beside: dict[str, list[int]]
    notes: list[str]

    def describe(self) -> str:
        """Say which columns give the price."""
        used = dict.fromkeys(self.each[i] for _, columns in self.prices for i in columns)
        words = {"asset": "a column for each asset", "adjusted": "the adjusted close"}
        return (
            "the mid of bid and ask"
            if len(used) == 2 and "bid" in used
            else ", ".join(words.get(x, f"the {x}") for x in used)
        )


def _are_codes(numbers: pd.Series) -> bool:
    return bool(((numbers % 1 == 0) & (numbers > 0)).any() and not (numbers % 1 > 0).any())


def _are_names(column: pd.Series) -> bool:
    """Tell text that may name assets from flags, times, and sizes or changes such as 1.2M or 3%."""
    if column.dtype.kind != "O" or kind_of(column, False):
        return False
    texts = column.astype(str).fillna("").str.lower()
    amounts = texts.str.fullmatch(r"[+-]?\d+[.,]\d+ ?[%kmb]").mean() > 0.5
    return not (amounts or texts.isin(_FLAGS).all())


def _distinguishing(table: Columns, each: dict[int, str], columns: list[int]) -> list[int]:
    """Keep the first column of text that, with the time, tells each row from the others."""
    times = [i for i, role in each.items() if role in WHEN and i not in columns]
    rows = pd.DataFrame({i: table.sample[i] for i in (*times, *columns)})
    keys = [
        i
        for i in columns
        if rows[i].nunique() < len(rows) / 2 and not rows.duplicated([*times, i]).any()
    ]
    return keys[:1] or columns


def _symbols(
    table: Columns,
    each: dict[int, str],
    read: list[Meaning],
    hinted: dict[int, str],
    long: bool,
    by_file: bool,
) -> list[int]:
    """Find the column that names each row's asset, and any that names its share class."""
    named = [
        i
        for i, role in each.items()
        if role == "symbol"
        and (
            i in hinted
            or table.sample[i].dtype.kind != "f"
            or (long and _are_codes(table.sample[i]))
        )
    ]
    named.sort(
        key=lambda i: (
            i not in hinted,
            bool(read[i].owner),
            "name" in str(table.headers[i]).lower(),
        )
    )
    if not named and long:
        named = [
            i
            for i, column in enumerate(table.sample)
            if i not in hinted and each.get(i, "time") in WHEN and _are_names(column)
        ]
        varied = [i for i in named if table.sample[i].nunique() > 1]
        if by_file:  # Under a header, one text throughout may be the market or the currency.
            named = [i for i in named if not any(table.headers[i])]
        named = _distinguishing(table, each, varied) or named[:1]
        if len(named) > 1:
            raise InputError(
                f"Several columns hold text: {abridge([table.name(i) for i in named])}. Name the "
                "one with the assets, as in columns={'symbol': 1}, or those without under 'other'."
            )
    classes = [i for i, role in each.items() if role == "suffix"]
    # One that is the same throughout, such as SP00 or A in a published table, tells none apart.
    if named and "symbol" not in each.values():
        classes = [i for i in classes if i in hinted or table.sample[i].nunique(dropna=False) > 1]
    return named[:1] and named[:1] + classes[:1]


def _sources(
    table: Columns, each: dict[int, str], read: list[Meaning], long: bool
) -> list[tuple[str, list[int]]]:
    """Choose each asset's price: an adjusted close, a close, a trade, or the mid of the quotes."""
    owners: dict[str, dict[str, list[int]]] = {}
    for i, role in sorted(each.items()):
        if role in OF_PRICES:
            owners.setdefault(read[i].owner, {}).setdefault(role, []).append(i)
    for owner, its_columns in list(owners.items()) if "" in owners else ():
        if owner and list(its_columns) == [
            "adjusted"
        ]:  # As in AdjC, the rest of its header names no asset.
            owners[""].setdefault("adjusted", owners.pop(owner)["adjusted"])
    sources = []
    for owner, listed in owners.items():
        # A column that is empty, zero or constant gives way to one that moves.
        moving = {k: [i for i in x if table.sample[i].nunique() > 1] for k, x in listed.items()}
        moving = {role: places for role, places in moving.items() if places}
        its_columns = moving if any(set(x) <= set(moving) for x in SOURCES) else listed
        for word in _OFFICIAL if len(its_columns.get("close", ())) > 1 else ():
            closes = [
                i for i in its_columns["close"] if re.search(word, " ".join(table.headers[i]), re.I)
            ]
            its_columns["close"] = closes or its_columns["close"]
        roles = next((x for x in SOURCES if set(x) <= set(its_columns)), None)
        if roles:
            sources.append(
                (
                    owner,
                    [i for role in roles for i in its_columns[role]],
                    len(its_columns) > 1,
                    len(roles),
                )
            )
    if any(not owner for owner, *_ in sources):
        sources = [source for source in sources if not source[0]]
    doubled = [
        i
        for _, columns, _, count in sources
        for i in columns
        if len(columns) > count or (long and len(sources) > 1)
    ]
    if doubled:
        raise InputError(
            f"Several columns could be the price: {abridge([table.name(i) for i in doubled])}. "
            f"Name one, as in columns={{'price': {doubled[0] + 1}}}."
        )
    named = len(sources) > 1 or len(table.headers[-1]) > 1
    return [
        (owner if not long and (named or is_bar) else "", columns)
        for owner, columns, is_bar, _ in sources
    ]


def _in_time_order(
    table: Columns, days: int | None, clock: int | None, symbols: list[int], dayfirst: bool | None
) -> tuple[np.ndarray, np.ndarray]:
    """Order the sample's rows by asset and time, and mark those that continue an asset."""
    rows = np.arange(len(table.sample[0]))
    stamps = None if days is None else table.sample[days]
    if stamps is not None and stamps.dtype.kind == "O":
        try:
            stamps = pd.Series((read_stamps(stamps, dayfirst) or [rows])[0])
        except InputError:  # It is reported when the whole column is read.
            stamps = None
    if stamps is not None and stamps.iloc[0] > stamps.iloc[-1]:
        rows = rows[::-1]
    codes = pd.factorize(table.sample[symbols[0]])[0][rows] if symbols else np.zeros(len(rows))
    order = np.argsort(codes, kind="stable")
    return rows[order], np.diff(codes[order]) == 0


def _are_tickers(table: Columns, each: dict[int, str], free: list[int]) -> bool:
    """Tell whether headers such as PX and LOW name assets, and not the prices of one."""
    worded = [i for i, role in each.items() if role in OF_PRICES]
    texts = any(x.dtype.kind == "O" for i, x in enumerate(table.sample) if i not in each)
    if texts or "symbol" in each.values():
        return False
    short = all(len(table.headers[i]) == 1 and len(table.headers[i][0]) <= 4 for i in worded)
    strangers = [i for i in free if i not in each and (table.sample[i] % 1).any()]
    if len(worded) > 1:  # One asset's prices lie close together.
        prices = pd.DataFrame({i: pd.to_numeric(table.sample[i], "coerce") for i in worded})
        capitals = all("".join(table.headers[i]).isupper() for i in worded)
        apart = (prices.max(axis=1) / prices.min(axis=1)).median() > 1.2
        return (short or len(strangers) > len(worded)) and capitals and apart
    if strangers and len(table.headers[worded[0]][-1]) > 4:
        raise InputError(
            f"Column {table.name(worded[0])} seems to be a price, and "
            f"{abridge([table.name(i) for i in strangers])} other assets. Give "
            f"columns={{'price': {worded[0] + 1}}}, or list the assets under 'asset'."
        )
    return bool(strangers)


def _wanders(column: pd.Series) -> bool:
    """Tell fractions that both rise and fall in small steps, as prices do and times do not."""
    if column.dtype.kind != "f" or not (column % 1).any():
        return False
    steps = column.diff() / column
    return bool(min((steps > 0).mean(), (steps < 0).mean()) > 0.2 and steps.abs().median() < 0.1)


def _likeliest_close(numbers: pd.DataFrame, same: np.ndarray) -> int:
    """Take the first price that is neither always the highest nor always the lowest."""
    prices = numbers[[i for i in numbers if is_price(numbers[i], same)]]
    edge = prices.eq(prices.max(axis=1), axis=0).all() | prices.eq(prices.min(axis=1), axis=0).all()
    return int(edge.idxmin())


def _second_look(
    table: Columns,
    each: dict[int, str],
    read: list[Meaning],
    bare: list[int],
    order: Callable[[], tuple[np.ndarray, np.ndarray]],
) -> list[str]:
    """Let the values overrule the headers of one asset's prices, and say so."""
    plain = [i for i, role in each.items() if role == "close" and not read[i].owner]
    worded = [
        i for i, role in each.items() if plain and role in ("close", "price") and read[i].owner
    ]
    at = {role: i for i, role in each.items() if i not in worded}
    if sum(role in OF_PRICES for role in each.values()) - len(worded) > len({*at} & {*OF_PRICES}):
        return []
    others = bare + worded
    if "close" in at and "adjusted" not in each.values() and others:
        rows, same = order()
        numbers = pd.DataFrame(
            {i: pd.to_numeric(table.sample[i], "coerce") for i in (at["close"], *others)}
        ).iloc[rows]
        adjusted = find_adjusted(numbers[others], numbers[at["close"]], same)
        each |= adjusted
        return [
            f"Column {table.name(i)} moves as an adjusted close, and was used. If it is none, "
            f"give columns={{'close': {at['close'] + 1}}}."
            for i in adjusted
        ]
    if {"price", "bid", "ask"} <= set(at) and not {"close", "adjusted"} & set(at):
        price, bid, ask = (
            pd.to_numeric(table.sample[at[x]], "coerce") for x in ("price", "bid", "ask")
        )
        if ((price < 2 * bid - ask) | (price > 2 * ask - bid)).mean() > 0.2 and bid.nunique() > 1:
            each[at["price"]] = "other"
            return [
                f"Column {table.name(at['price'])} often lies outside the quotes, as an order's "
                "price does, so the mid of bid and ask was used. If it holds trades, give "
                f"columns={{'price': {at['price'] + 1}}}."
            ]
    return []


def _sizes(
    table: Columns,
    each: dict[int, str],
    read: list[Meaning],
    numbers: pd.DataFrame,
    same: np.ndarray,
) -> list[int]:
    """Find what is no asset in a wide table. "Low Vol" may be one; "AAA volume" by AAA is not."""
    titles = {header[-1] for header in table.headers if header}

    def is_size(i: int) -> bool:
        title = table.headers[i][-1]
        if title.isupper():
            return False
        return read[i].owner in titles or " " not in title or not is_price(numbers[i], same)

    sizes = [i for i in numbers if each.get(i) in ("size", "other") and is_size(i)]
    rest = numbers.drop(columns=sizes)
    odd = no_assets(rest, same) if numbers.shape[1] <= _WIDEST_BAR else []
    if odd:
        raise InputError(
            f"Column {abridge([table.name(i) for i in odd])} holds no prices, so this may be one "
            "asset's bars, under unknown headers. Name the close, as in "
            f"columns={{'close': {_likeliest_close(rest.drop(columns=odd), same) + 1}}}; or, if "
            "the rest are assets, list that column under 'other'."
        )
    return sizes


def _beside(
    table: Columns, each: dict[int, str], read: list[Meaning], prices: list[tuple[str, list[int]]]
) -> dict[str, list[int]]:
    """Find the columns that go with each price."""
    by_role = {(role, read[i].owner): i for i, role in each.items() if role != "factor"}
    headers = {i: " ".join(table.headers[i]) for i, role in each.items() if role == "factor"}
    for i in sorted(headers, key=lambda i: bool(DIVISOR.search(headers[i]))):
        by_role["factor", next((x for x, _ in prices if x and x in headers[i].split()), "")] = i
    beside: dict[str, list[int]] = {role: [] for role in ("open", "high", "low", "factor")}
    for _, (i, *_) in prices:
        owner = read[i].owner if len(prices) > 1 or len(table.headers[-1]) > 1 else ""
        # An adjusted close has had its factor, and the open of a plain close beside it has not.
        stale = ["factor", *["open"] * (("close", owner) in by_role)] * (each[i] == "adjusted")
        for role, places in beside.items():
            places.append(-1 if role in stale else by_role.get((role, owner), -1))
    return beside


def _of_known_assets(table: Columns, assets: Sequence[Label]) -> list[int]:
    """List the columns of prices, if most are headed by assets that a result has seen."""
    known = set(map(spelling, assets))
    if not known or any(len(header) > 1 for header in table.headers):
        return []
    headers = {
        i: spelling(header[0])
        for i, (header, column) in enumerate(zip(table.headers, table.sample, strict=True))
        if header and header[0] and (column.dtype.kind == "f" or column.isna().all())
    }
    strangers = [i for i, name in headers.items() if name not in known]
    if len(headers) - len(strangers) <= max(1, len(strangers)):
        return []
    return [i for i in headers if i not in strangers or plain_role(headers[i]) not in _OF_ROWS]


def _may_be_bar(table: Columns, bar: dict[int, str], numbers: pd.DataFrame) -> bool:
    """Tell one asset's bar, under headers that are not known, from four assets at like prices.

    A close less its open is new in every row, while the spread between two assets wanders.
    """
    column = {role: i for i, role in bar.items()}
    if len(numbers) < _ENOUGH_ROWS:
        return not all(_TICKER.fullmatch(" ".join(table.headers[i])) for i in bar)
    spread = np.log(numbers[column["close"]] / numbers[column["open"]])
    return not spread.diff().var() < spread.var()


def find_roles(
    table: Columns,
    hints: Mapping[str, ColumnChoice] | None,
    dayfirst: bool | None,
    by_file: bool = False,
    known_assets: Sequence[Label] = (),
) -> Roles:
    """Give the columns their roles, or refuse and name the hint that would settle it.

    If `by_file`, the files' names tell the assets apart.
    """
    read = by_header(table)
    hinted = by_hint(table, hints)
    if not hinted:
        hinted = dict.fromkeys(_of_known_assets(table, known_assets), "asset")
    each = {i: x.role for i, x in enumerate(read) if x.role and x.role not in hinted.values()}
    if set(hinted.values()) & {*OF_PRICES[3:], "asset"}:  # A hint beats a better header.
        each = {i: role for i, role in each.items() if role not in OF_PRICES}
    numeric = [
        i
        for i, column in enumerate(table.sample)
        if column.dtype.kind == "f" or not column.astype(str).fillna("").str.strip().any()
    ]
    each = {i: role for i, role in each.items() if role not in OF_PRICES or i in numeric} | hinted
    for i in (i for i in numeric if i not in hinted and each.get(i) in WHEN):
        if "".join(table.headers[i]).isupper() and _wanders(table.sample[i]):  # The ticker DAY.
            del each[i]

    days, clock = choose_when(table, each, hinted)
    when = {
        i: "date" if i == days and clock is not None else "time"
        for i in (days, clock)
        if i is not None
    }
    when |= {i: "seconds" for i in when if each.get(i) == "seconds"}
    each |= {
        i: "time" for i, x in enumerate(table.sample) if x.dtype.kind != "f" and kind_of(x, False)
    } | when
    headed = any("".join(table.headers[i]) for i in numeric if i not in when)
    counting = [
        i
        for i in numeric
        if headed
        and (
            not "".join(table.headers[i])
            or (plain_role(table.headers[i][-1]) == "index" and not _wanders(table.sample[i]))
        )
    ]
    free = [i for i in numeric if i not in when and i not in counting and i not in hinted]

    notes = list[str]()
    bare = [i for i in free if i not in each]
    if not hinted and len(numeric) + len(when) >= len(table.sample):  # No column names an asset.
        order = partial(_in_time_order, table, days, clock, [], dayfirst)
        notes = _second_look(table, each, read, bare, order)
    priced = {role for role in each.values() if role in OF_PRICES}
    has_prices = any(set(roles) <= priced for roles in SOURCES) and (
        bool(hinted) or not _are_tickers(table, each, free)
    )
    for i, header in enumerate(table.headers if has_prices else ()):
        if each.get(i, "other") == "other" and i not in hinted and FACTOR.search(" ".join(header)):
            ratios = table.sample[i].astype(str).fillna("").str.fullmatch(r"|-?\d.*").all()
            each |= {i: "factor"} if ratios else {}
    bare = [i for i in free if i not in each]
    moving = [
        i for i in bare if table.sample[i].nunique() > min(_FEW_CODES, len(table.sample[i]) // 10)
    ]
    symbols = _symbols(
        table, each, read, hinted, has_prices or len(moving) <= 2 or not headed, by_file
    )
    guessed = not has_prices and "asset" not in hinted.values() and (bool(symbols) or not headed)
    order = partial(_in_time_order, table, days, clock, symbols, dayfirst)
    if has_prices and not set(hinted.values()) & {*OF_PRICES[3:], "asset"}:
        notes += _second_look(table, each, read, [i for i in bare if i not in symbols], order)
    if not has_prices and "asset" not in hinted.values():
        rows, same = order()
        looked = [i for i in (bare if guessed else free) if table.sample[i].dtype.kind == "f"]
        if symbols:  # What is constant for each asset describes it.
            moves = {i: table.sample[i].groupby(table.sample[symbols[0]]).nunique() for i in looked}
            looked = [i for i in looked if moves[i].max() > 1] or looked
        numbers = pd.DataFrame({i: table.sample[i].iloc[rows] for i in looked})
        bar = None if guessed or len(free) > _WIDEST_BAR else find_bar(numbers, same)
        if guessed:
            each |= by_values(numbers, same, bool(symbols))
        elif bar and _may_be_bar(table, bar, numbers):
            each = {i: x for i, x in each.items() if x not in OF_PRICES} | bar
            guessed = True
            read = [Meaning(meaning.role, "") for meaning in read]
        else:
            sizes = _sizes(table, each, read, numbers, same)
            each |= dict.fromkeys((i for i in free if i not in sizes), "asset")
    each |= dict(zip(symbols, ("symbol", "suffix"), strict=False))

    assets = [i for i, role in sorted(each.items()) if role == "asset"]
    require_shape(0, len(assets))
    names = asset_names(table, assets) if headed else default_assets(len(assets))
    if len(assets) == 1 and not headed:
        names = [""]
    prices = [(name, [i]) for name, i in zip(names, assets, strict=True)] or _sources(
        table, each, read, bool(symbols)
    )
    if not prices or (assets and symbols):
        raise InputError(
            "It is not clear which column holds the prices. Name it, as in columns={'price': 3}."
        )
    guessed = guessed and len(free) > 1 and not assets
    return Roles(
        each, days, clock, symbols, prices, guessed, _beside(table, each, read, prices), notes
    )
