"""The options with which prices are read, in a form that a result can keep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayescbf.data.observations import Observations
from bayescbf.data.quotes import DAY
from bayescbf.data.types import Label, ReadOptions, Sources
from bayescbf.io.prices.reader import PriceReader
from bayescbf.io.prices.splits import read_splits
from bayescbf.support.errors import require_choice

HINTS = ("variable", "dayfirst", "decimal", "delimiter", "encoding")


@dataclass(frozen=True)
class Increment:
    """Prices or returns for an update, with options that go before the result's own."""

    source: Sources
    options: ReadOptions = field(default_factory=dict)
    only: Sequence[Label] | None = None


def _plain(value: object) -> object:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return list(map(_plain, value))
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        return value.item()
    return value if isinstance(value, str | int | float) else str(value)


def remembered(options: ReadOptions) -> ReadOptions:
    """Write the options that were given in JSON's types. A file of splits is read."""
    given = {name: value for name, value in options.items() if value is not None}
    splits = given.get("splits", "detected")
    if not (isinstance(splits, str) and splits == "detected"):
        given["splits"] = {}
        for split in read_splits(splits, given.get("dayfirst")):
            given["splits"].setdefault(split.asset, {})[pd.Timestamp(split.clock)] = split.ratio
    early_closes = given.pop("early_closes", {})
    if early_closes:
        given["early_closes"] = {f"{pd.Timestamp(k):%Y-%m-%d}": x for k, x in early_closes.items()}
    return {name: _plain(value) for name, value in given.items()}


def require_hints(hints: Mapping[str, object]) -> None:
    """Refuse an option that is not known."""
    for hint in hints:
        require_choice("option", hint, HINTS)


def reader_for(options: ReadOptions, for_panel: bool, earlier: Observations | None) -> PriceReader:
    """Make a reader, for prices that may continue earlier days."""
    return PriceReader(
        options.get("timezone"),
        options.get("source_timezone"),
        bool(options.get("drop_bad_prices")),
        {name: options.get(name) for name in (*HINTS, "columns", "differences")},
        [],
        for_panel,
        known_assets=() if earlier is None else earlier.assets,
        known_until=-np.inf if earlier is None else earlier.time[-1].normalize().value + DAY,
    )
