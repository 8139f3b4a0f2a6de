"""Tables that could be read under their roles, but would then give wrong matrices."""

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge
from bayescbf.data.quotes import DAY
from bayescbf.io.prices.columns import Columns
from bayescbf.io.prices.files import OWN_HEADER
from bayescbf.io.prices.roles import Roles
from bayescbf.io.prices.times import kind_of
from bayescbf.io.words import plain_role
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
