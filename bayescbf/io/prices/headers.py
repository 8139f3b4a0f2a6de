"""What the headers of a table of prices say, and what a user says of them."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge
from bayescbf.data.types import ColumnChoice
from bayescbf.io.prices.columns import Columns
from bayescbf.io.prices.times import kind_of
from bayescbf.io.words import Meaning, meanings, plain_role
from bayescbf.support.errors import InputError, require_choice

WHEN = ("time", "date", "seconds")
_EARLIEST = 3600  # Below this, a first column with no header may as well count the rows.
OF_PRICES = ("open", "high", "low", "close", "adjusted", "bid", "ask", "price")
ROLES = (*WHEN, "symbol", "suffix", *OF_PRICES, "size", "asset", "other")
FACTOR = re.compile(r"(?i)fac(tor|pr)|ajexdi|split|复权因子")
DIVISOR = re.compile(r"(?i)c(um)?facpr|ajexdi")  # CRSP's and Compustat's running factors.


def choose_when(
    table: Columns, each: dict[int, str], hinted: dict[int, str]
) -> tuple[int | None, int | None]:
    """Choose the stamps, or a date and a time of day. Numbers need a header or to be first."""
    forced = [i for i, role in hinted.items() if role in WHEN]
    kinds: dict[int, str | None] = {}
    for i, column in enumerate(table.sample):
        named = each.get(i) in WHEN
        bare = not "".join(table.headers[i]) or plain_role(table.headers[i][-1]) == "index"
        after_date = bare and kinds.get(i - 1) == "date" and _is_clock(column)
        if i in hinted and not named:
            continue
        if named or column.dtype.kind not in "iuf" or (bare and i < 3) or not i:
            seconds = each.get(i) == "seconds" and column.dtype.kind in "iuf" and column.max() < 3e8
            kind = "clock" if seconds else kind_of(column, named or after_date)
            if named or column.dtype.kind not in "iuf" or after_date or not any(kinds.values()):
                kinds[i] = kind
    if not any(kinds.values()):  # Then look at any number: Unix times, or a first that steps on.
        free = [i for i in range(len(table.sample)) if i not in hinted]
        kinds = {i: "unix" for i in free if kind_of(table.sample[i], False) == "unix"}
        if not (kinds or any(table.headers)) and _is_clock(table.sample[0]):
            kinds = {0: "clock"} if table.sample[0].min() > _EARLIEST else {}
    ranked = sorted(kinds, key=lambda i: (i not in forced, each.get(i) not in WHEN))
    first = {kinds[i]: i for i in reversed(ranked)}
    if "date" in first and "clock" not in first:  # Beside a date, seconds may look like more dates.
        numbers = [
            i
            for i in ranked
            if each.get(i) == "time"
            and table.sample[i].dtype.kind == "f"
            and table.sample[i].max() <= 86_400
        ]
        dates = [i for i in ranked if kinds[i] == "date" and i not in numbers]
        first |= {"date": dates[0], "clock": numbers[0]} if numbers and dates else {}
    options = [
        (first.get("stamp"), None),
        (first.get("date"), first.get("clock")),
        (first.get("unix"), None),
        (first.get("date"), None),
        (None, first.get("clock")),
    ]
    usable = [x for k, x in enumerate(options) if (None not in x if k == 1 else x != (None, None))]
    if not usable:
        raise InputError(
            "No column holds dates or times. Give a time column or a DatetimeIndex, or name one "
            "with columns={'time': 1}."
        )
    return next((x for x in usable if set(forced) <= set(x)), usable[0])


def _is_clock(column: pd.Series) -> bool:
    """Tell whether numbers without a header mostly step on through a day, as no price does."""
    if column.dtype.kind not in "iuf" or len(column) < 4:
        return False
    steps = np.diff(column)
    return bool(
        max((steps >= 0).mean(), (steps <= 0).mean()) > 0.85 and column.max() > 1.05 * column.min()
    )


def by_header(table: Columns) -> list[Meaning]:
    """Read the headers. Of several rows, one gives the roles and another the assets."""
    depth = max(map(len, table.headers))
    rows = [
        [header[min(k, len(header) - 1)] if header else "" for header in table.headers]
        for k in range(depth)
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
    owned = [
        Meaning(meaning.role, owner) for meaning, owner in zip(read[best], owners, strict=True)
    ]
    return [
        x if x.role else next((row[i] for row in read if row[i].role in (*WHEN, "symbol")), x)
        for i, x in enumerate(owned)
    ]


def by_hint(table: Columns, hints: Mapping[str, ColumnChoice] | None) -> dict[int, str]:
    """Give the roles that a user has named."""
    hints = hints or {}
    if not isinstance(hints, Mapping):
        raise InputError("columns must map roles to columns, as in {'close': 'Last', 'time': 1}.")
    roles = dict[int, str]()
    names = [" ".join(header).strip() for header in table.headers]
    for word, given in hints.items():
        role = word if word in ROLES else plain_role(word)
        require_choice("role", role or word, ROLES)
        for choice in given if isinstance(given, list | tuple) else [given]:
            places = [
                i
                for i, x in enumerate(table.headers)
                if str(choice).lower() in map(str.lower, (*x, names[i]))
            ]
            if not (isinstance(choice, str) and places):
                if not (str(choice).isdigit() and 1 <= int(str(choice)) <= len(names)):
                    listed = abridge([table.name(i) for i in range(len(names))], 12)
                    raise InputError(
                        f"It has no column {choice!r}. Give a header, or a place from 1: {listed}."
                    )
                places = [int(str(choice)) - 1]
            roles |= dict.fromkeys(places, str(role))
    return roles


def asset_names(table: Columns, assets: list[int]) -> list[str]:
    """Take the lowest row of headers that tells the most columns apart, and so none of units."""
    rows = zip(*(reversed(table.headers[i] or ("",)) for i in assets), strict=False)
    return [name.strip() for name in max(rows, key=lambda row: len(set(row)), default=())]
