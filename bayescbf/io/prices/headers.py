"""What the headers of a table of prices say, and what a user says of them."""

import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayescbf.data.array import abridge
from bayescbf.io.prices.columns import Columns
from bayescbf.io.prices.when import WHEN
from bayescbf.io.words import Meaning, meanings, plain_role
from bayescbf.support.errors import InputError, require_choice

OF_PRICES = ("open", "high", "low", "close", "adjusted", "bid", "ask", "price")
ROLES = (*WHEN, "symbol", "suffix", *OF_PRICES, "size", "asset", "other")
FACTOR = re.compile(r"(?i)fac(tor|pr)|ajexdi|split|复权因子")
DIVISOR = re.compile(r"(?i)c(um)?facpr|ajexdi")  # CRSP's and Compustat's running factors.


def by_header(table: Columns) -> list[Meaning]:
    """Read the headers. Of several rows, one gives the roles and another the assets."""
    depth = max(map(len, table.headers))
    rows = [
        [own[min(k, len(own) - 1)] if own else "" for own in table.headers] for k in range(depth)
    ]
    if not rows:
        return [Meaning(None, "")] * len(table.headers)
    read = [meanings(row) for row in rows]
    best = max(range(depth), key=lambda k: (sum(x.role in OF_PRICES for x in read[k]), k))
    if depth == 1:
        return read[0]
    others = [row for k, row in enumerate(rows) if k != best]
    named = max(others, key=lambda row: len(set(row)))
    owners = pd.Series(named).replace(["", "-"], None).ffill().fillna("").tolist()  # Merged cells.
    priced = [(x.role, owners[i]) for i, x in enumerate(read[best]) if x.role in OF_PRICES]
    if len(dict(priced)) == len(priced) and len({owner for _, owner in priced}) > 1:
        owners = [""] * len(owners)  # No role comes twice, so these are groups and not assets.
    found = [Meaning(own.role, owner) for own, owner in zip(read[best], owners, strict=True)]
    return [
        x if x.role else next((row[i] for row in read if row[i].role in (*WHEN, "symbol")), x)
        for i, x in enumerate(found)
    ]


def by_hint(table: Columns, hints: Mapping[str, Any] | None) -> dict[int, str]:
    """Give the roles that a user has named."""
    if not isinstance(hints := hints or {}, Mapping):
        raise InputError("columns must map roles to columns, as in {'close': 'Last', 'time': 1}.")
    found, names = dict[int, str](), [" ".join(own).strip() for own in table.headers]
    for word, given in hints.items():
        role = word if word in ROLES else plain_role(word)
        require_choice("role", role or word, ROLES)
        for own in given if isinstance(given, list | tuple) else [given]:
            places = [
                i
                for i, x in enumerate(table.headers)
                if str(own).lower() in map(str.lower, (*x, names[i]))
            ]
            if not (isinstance(own, str) and places):
                if not (str(own).isdigit() and 1 <= int(own) <= len(names)):
                    listed = abridge([table.name(i) for i in range(len(names))], 12)
                    raise InputError(
                        f"It has no column {own!r}. Give a header, or a place from 1: {listed}."
                    )
                places = [int(own) - 1]
            found |= dict.fromkeys(places, str(role))
    return found


def asset_names(table: Columns, assets: list[int]) -> list[str]:
    """Take the lowest row of headers that tells the most columns apart, and so none of units."""
    rows = zip(*(reversed(table.headers[i] or ("",)) for i in assets), strict=False)
    return [name.strip() for name in max(rows, key=lambda row: len(set(row)), default=())]
