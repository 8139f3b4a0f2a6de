"""What a source of prices holds, judged from samples of its first table."""

import pandas as pd

from bayescbf.data.array import abridge
from bayescbf.data.quotes import DAY
from bayescbf.data.types import ReadOptions, Sources
from bayescbf.io.prices.columns import sources
from bayescbf.io.prices.reader import PriceReader
from bayescbf.io.prices.times import kind_of
from bayescbf.support.errors import InputError


def survey(prices: Sources, hints: ReadOptions) -> tuple[dict[str, str], pd.DataFrame, bool]:
    """Give facts, each column's role, and whether it is plainly prices and not matrices."""
    files = list(sources(prices))
    try:
        table, roles, _, asset = next(PriceReader(None, None, False, hints, []).tables(*files[0]))
    except InputError as error:
        raise InputError(f"{files[0][0]}: {error}") from None
    if roles.symbols:
        assets = f"named in column {table.name(roles.symbols[0])}"
    else:
        by_file = dict.fromkeys(name for _, name in files) if len(files) > 1 else [asset]
        assets = abridge([name for name, _ in roles.prices if name] or list(by_file), 12)
    facts = {
        "Files": f"{len(files)}, of which the first is {files[0][0].name}",
        "Assets": assets,
        "Price": roles.describe(),
    }
    used = {
        roles.days,
        roles.clock,
        *roles.symbols,
        *(i for _, columns in roles.prices for i in columns),
    }
    rows = [
        (" ".join(header), roles.each.get(i, "other"), i in used)
        for i, header in enumerate(table.headers)
    ]
    listing = pd.DataFrame(
        rows, pd.RangeIndex(1, len(rows) + 1, name="column"), ["header", "role", "used"]
    )
    stamps = None if roles.days is None else table.sample[roles.days]
    # Matrices may be stamped at the close, but then no day has two times.
    many = stamps is not None and stamps.nunique() > 1.5 * stamps.astype(str).str[:10].nunique()
    if stamps is None:  # Numbers that might be seconds may as well count the days.
        intraday = roles.clock is not None and table.sample[roles.clock].dtype.kind not in "iuf"
    else:
        intraday = roles.clock is not None or many or kind_of(stamps, True) == "unix"
    named = (
        not roles.guessed
        and "asset" not in roles.each.values()
        and any(table.headers[roles.prices[0][1][0]])
    )
    return (
        facts,
        listing,
        intraday or (named and bool({"close", "adjusted", "bid"} & set(roles.each.values()))),
    )


def is_daily(prices: Sources, hints: ReadOptions) -> bool:
    """Tell whether the first table has one moment a day for each asset."""
    first = next(PriceReader(None, None, True, hints, []).read_all(prices), None)
    if first is None:
        return False
    moments = pd.DataFrame({"asset": first.asset, "day": first.clock // DAY, "at": first.clock})
    return bool(moments.groupby(["asset", "day"])["at"].nunique().max() == 1)
