"""Tables of prices as lists of trades, and those tables that would give wrong ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, spelling
from bayescbf.data.quotes import DAY
from bayescbf.io.limits import require_shape
from bayescbf.io.prices.columns import OWN_HEADER, Columns
from bayescbf.io.prices.roles import Roles
from bayescbf.io.prices.times import kind_of
from bayescbf.io.table import unguard
from bayescbf.io.words import commonest, plain_role
from bayescbf.support.errors import EmptyError, InputError

_FAR_APART = 0.003  # For the logarithms of one asset's prices at one moment.
_MOST_ROWS = 100_000


def refuse_other_shapes(table: Columns, roles: Roles) -> None:
    """Refuse a row for each field, and assets that each have dates of their own."""
    if OWN_HEADER.search(",".join(own[-1] for own in table.headers if own)):
        raise EmptyError("It holds matrices or forecasts, not prices. Open it with read.")
    for i, column in enumerate(table.sample):
        if column.dtype.kind != "O" or roles.each.get(i) == "other":
            continue
        fields = set(map(plain_role, column.unique())) if column.nunique() < 12 else set()
        if i not in roles.symbols and ({"bid", "ask"} == fields or {"open", "close"} <= fields):
            raise InputError(
                f"Column {table.name(i)} says which kind of price each row holds. Keep the rows of "
                "one kind, or give each kind a column, as DataFrame.pivot does. If all rows are "
                f"trades, give columns={{'other': {i + 1}}}."
            )
    if roles.days is None:
        return
    places, first = [own[0] for _, own in roles.prices], table.sample[roles.days]
    for i in set(range(min(places), max(places))) - set(places):
        column = table.sample[i]
        dated = roles.each.get(i) != "other" and kind_of(column.dropna(), False)
        if dated and dated == kind_of(first, False) and not column.equals(first):
            raise InputError(
                "The assets lie side by side with dates of their own, and those in column "
                f"{table.name(i)} differ from the first. Give each asset a file or a frame, as in "
                "{'AAA': first, 'BBB': second}."
            )


def _parts_assets(column: pd.Series, prices: pd.Series, symbols: list[pd.Series]) -> bool:
    """Tell whether prices keep far closer together within this column's groups than across them."""
    if not 1 < column.nunique() <= len(column) / 2:
        return False
    logs = np.log(prices.where(prices > 0))
    groups = logs.groupby([*symbols, column])
    levels = groups.transform("median").groupby(symbols or (lambda _: 0)).std().mean()
    return bool(levels > 3 * groups.diff().abs().mean())


def mixed_assets(
    table: Columns, roles: Roles, asset: np.ndarray, clock: np.ndarray, log_price: np.ndarray
) -> list[str]:
    """Notice, in the first week, prices far apart that share a time and an asset."""
    rows = np.flatnonzero(np.abs(clock - clock[0]) < 7 * DAY)[:_MOST_ROWS]
    rows = rows[np.lexsort((clock[rows], asset[rows]))]
    shared = (np.diff(clock[rows]) == 0) & (np.diff(asset[rows]) == 0)
    gaps = np.abs(np.diff(log_price[rows]))[shared]
    if len(gaps) < max(3, 0.2 * len(rows)) or np.median(gaps) < _FAR_APART:
        return []
    fact = "Many rows share a time, with prices far apart, as if they were of several assets."
    prices, symbols = table.sample[roles.prices[-1][1][0]], [table.sample[i] for i in roles.symbols]
    if len(roles.prices) > 1:
        prices = next((x for x in table.sample if x.dtype.kind == "f" and (x % 1).any()), prices)
    found = [
        i
        for i, column in enumerate(table.sample)
        if i not in (roles.days, roles.clock, *roles.symbols)
        and not (column.dtype.kind == "f" and (column % 1).any())
        and _parts_assets(column, prices, symbols)
    ]
    if not found:
        return [f"{fact} The last of each counted. If a column names them, give columns=."]
    raise InputError(
        f"{fact} Column {abridge([table.name(i) for i in found])} tells them apart: give "
        f"columns={{'{'suffix' if symbols else 'symbol'}': {found[0] + 1}}}."
    )


@dataclass(frozen=True)
class Trades:
    """One source's trades, oldest first if they came in either order.

    `clock` is the exchange's wall-clock time and `instant` the time that really passes, both in
    nanoseconds. They differ by more than a constant only across a change of the clocks.
    `extremes` holds the logarithms of each bar's high and low, and `log_open` that of its open.
    `adjustment` is what splits have added to the log prices.
    `zoned` says that the stamps had a zone, and `in_utc` that this is UTC and was kept.
    """

    source: str
    assets: list[str]
    asset: np.ndarray
    clock: np.ndarray
    instant: np.ndarray
    log_price: np.ndarray
    extremes: np.ndarray | None = None
    log_open: np.ndarray | None = None
    adjustment: np.ndarray | float = 0.0
    zoned: bool = False
    in_utc: bool = False


def _name(value: Any) -> str:
    return "" if pd.isna(value) else unguard(spelling(value))


def read_symbols(columns: list[pd.Series]) -> tuple[np.ndarray, list[str]]:
    """Give each row's asset, and their names in order. A share class follows a point."""
    codes, distinct = pd.factorize(columns[0], use_na_sentinel=False)
    require_shape(0, len(distinct))
    names = list(map(_name, distinct))
    if "" in names:
        row = int((codes == names.index("")).argmax())
        raise InputError(f"Row {row + 1} has no symbol. Fill it in or drop it.")
    for column in columns[1:]:
        own, classes = pd.factorize(column, use_na_sentinel=False)
        codes, pairs = pd.factorize(codes * len(classes) + own)
        names = [
            f"{names[x // len(classes)]}.{_name(classes[x % len(classes)])}".removesuffix(".")
            for x in pairs
        ]
    counts = pd.Series(np.bincount(codes), names).groupby(level=0, sort=False).sum()
    usual = commonest(counts.items())
    numbered = all(name.isdigit() for name in names)
    assets = sorted(set(usual.values()), key=(lambda x: (int(x), x)) if numbered else None)
    return pd.Index(assets).get_indexer(pd.Index([usual[x] for x in names])).astype(np.int16)[
        codes
    ], assets


def mid_quotes(sides: list[pd.Series], codes: Any, clock: np.ndarray) -> pd.Series:
    """Average the bid and the ask. Where a row leaves one blank, that day's latest stands."""
    quotes = pd.concat(sides, axis=1)
    if (one_sided := quotes.isna().sum(axis=1) == 1).any():
        days = quotes.groupby(clock // DAY * 2**16 + codes)
        quotes = quotes.mask(one_sided, days.ffill() if clock[0] <= clock[-1] else days.bfill())
    return quotes.where(quotes > 0).mean(axis=1, skipna=False)


def marks_quotes(prices: np.ndarray, codes: np.ndarray) -> bool:
    """Tell whether the negative prices, without their minus, lie close to those before them.

    One negative number throughout is rather a code for a gap.
    """
    logs = pd.Series(np.log(np.abs(np.where(prices == 0, np.nan, prices))))
    steps = logs.groupby(codes).diff().abs()[prices < 0]
    close = bool((steps < 0.15).sum() > 0.8 * steps.count())
    return close and len(np.unique(prices[prices < 0])) > 1


def doubt_changes(prices: np.ndarray, codes: np.ndarray, assets: list[str]) -> list[str]:
    """Refuse returns, plain or gross. What may as well be a pegged price gets a note."""
    negative, counts = (
        np.bincount(codes, own, len(assets)) for own in (prices < 0, np.isfinite(prices))
    )
    if len(odd := np.flatnonzero((negative > 0.2 * counts) & (negative > 2))):
        percent = bool(np.nanmedian(np.abs(prices)) > 0.1)
        raise InputError(
            f"Many values of {abridge([assets[i] for i in odd])} are negative, so they look like "
            "returns or changes, and not prices. For returns, use bayescbf.panel with "
            "of='returns'; or make prices of simple returns in "
            f"{'percent' if percent else 'decimals'} with (1 + r{' / 100' * percent}).cumprod(). "
            "Keep such files out of a folder of prices."
        )
    own = pd.Series(prices[:5000][codes[:5000] == codes[0]])
    own /= (base := 100 if own.median() > 10 else 1)
    centred = len(own) > 20 and abs(np.nanmedian(prices[:5000]) / base - 1) < own.std()
    if not (centred and own.diff().var() > 1.3 * own.var()):
        return []
    fact = (
        f"The values of {assets[codes[0]]} scatter about {base}, so they look like gross returns, "
        f"and not prices. If they are, make prices of them with {'r' if base == 1 else '(r / 100)'}"
        ".cumprod()."
    )
    if base == 1 and 0.002 < (own - 1).abs().median() < 0.1:
        raise InputError(fact)
    return [fact]


def clash(sources: str, asset: str, day: pd.Timestamp) -> InputError:
    """Say that two sources hold other prices of one asset."""
    return InputError(
        f"{sources} both hold {asset} on {day:%Y-%m-%d}, with other prices. Leave one out, or name "
        f"each source's asset: {{'AAA': first, 'BBB': second}}. If {asset} is no asset, list the "
        "column that holds it in columns=, under 'other'."
    )
