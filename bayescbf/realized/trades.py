"""Tables of prices, in any layout, as lists of trades."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.io.decoding import FALLBACK
from bayescbf.io.formats.opening import Loader
from bayescbf.io.formats.r import NO_ZONE
from bayescbf.io.limits import require_shape
from bayescbf.io.outline import unguard
from bayescbf.io.prices.columns import Columns, Loaded, columns_of
from bayescbf.io.prices.doubts import mixed_assets, refuse_other_shapes
from bayescbf.io.prices.files import asset_names, sources
from bayescbf.io.prices.roles import Roles, find_roles
from bayescbf.io.prices.times import DAY, NO_DATE, Times, date_in, read_times
from bayescbf.io.words import commonest
from bayescbf.support.errors import EmptyError, InputError, require_choice


@dataclass(frozen=True)
class Trades:
    """One source's trades, oldest first if they came in either order.

    `clock` is the exchange's wall-clock time and `instant` the time that really passes, both in
    nanoseconds. They differ by more than a constant only across a change of the clocks.
    `extremes` holds the logarithms of each bar's high and low.
    """

    source: str
    assets: list[str]
    asset: np.ndarray
    clock: np.ndarray
    instant: np.ndarray
    log_price: np.ndarray
    extremes: np.ndarray | None = None


def _name(value: Any) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return "" if pd.isna(value) else unguard(str(int(value) if whole else value).strip())


def _symbols(columns: list[pd.Series]) -> tuple[np.ndarray, list[str]]:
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
    spelling = commonest(counts.items())
    numbered = all(name.isdigit() for name in names)
    assets = sorted(set(spelling.values()), key=(lambda x: (int(x), x)) if numbered else None)
    return pd.Index(assets).get_indexer(pd.Index([spelling[x] for x in names])).astype(np.int16)[
        codes
    ], assets


def _mid(sides: list[pd.Series], codes: Any, clock: np.ndarray) -> pd.Series:
    """Average the bid and the ask. Where a row leaves one blank, that day's latest stands."""
    quotes = pd.concat(sides, axis=1)
    if (one_sided := quotes.isna().sum(axis=1) == 1).any():
        days = quotes.groupby(clock // DAY * 2**16 + codes)
        quotes = quotes.mask(one_sided, days.ffill() if clock[0] <= clock[-1] else days.bfill())
    return quotes.where(quotes > 0).mean(axis=1, skipna=False)


def _refuse_changes(prices: np.ndarray, codes: np.ndarray, assets: list[str]) -> None:
    negative = np.bincount(codes, prices < 0, len(assets))
    if len(
        odd := np.flatnonzero(
            (negative > 0.2 * np.bincount(codes, minlength=len(assets))) & (negative > 2)
        )
    ):
        raise InputError(
            f"Many values of {abridge([assets[i] for i in odd])} are negative, so they look like "
            "returns or changes, and not prices. Give the prices; or for returns, use "
            "bayescbf.panel with of='returns'."
        )


@dataclass(frozen=True)
class PriceReader:
    """Reads sources of prices under one set of options, and collects notes on them.

    Attributes
    ----------
    used
        Which columns gave the prices, in words, for each source.
    for_panel
        Whether highs and lows are kept, and an empty cell is an absence that needs no note.
    zoned
        A source whose times have a zone, and one whose times have none.
    """

    timezone: str | None
    source_timezone: str | None
    drop_bad_prices: bool
    hints: dict[str, Any]
    notes: list[str]
    for_panel: bool = False
    used: list[str] = field(default_factory=list)
    zoned: dict[bool, str] = field(default_factory=dict)

    def tables(self, source: Any, asset: str) -> Iterator[tuple[Columns, Roles, list[str], str]]:
        """Yield a source's tables with their roles, the names that may date them, and an asset."""
        items, places, assets = [source], [list[str]()], [asset]
        if isinstance(source, Path):
            loader = Loader(self.hints.get("encoding"), self.hints.get("delimiter"))
            with warnings.catch_warnings():
                if self.timezone:
                    warnings.filterwarnings("ignore", re.escape(NO_ZONE))
                objects = loader.open(source)
            if loader.assumed_encoding:
                self.notes.append(
                    f"Text was read as {FALLBACK}. If names look wrong, give encoding=."
                )
            if (variable := self.hints.get("variable")) is not None:
                require_choice("variable", variable, objects)
                objects = {variable: objects[variable]}
            if len(objects) != 1 and not (objects and loader.formats[0] in ("zip", "Excel")):
                raise InputError(
                    f"It holds these objects: {abridge(list(objects))}. Give variable=."
                )
            items, places = list(objects.values()), [[x, *source.parts[:-3:-1]] for x in objects]
            assets = assets if len(items) == 1 else asset_names(list(map(Path, objects)))
        for item, names, own in zip(items, places, assets, strict=True):
            try:
                table = columns_of(item, self.hints.get("decimal"))
                roles = find_roles(table, self.hints.get("columns"), self.hints.get("dayfirst"))
                refuse_other_shapes(table, roles)
            except InputError as error:
                if len(items) == 1:
                    raise
                raise InputError(f"{names[0]}: {error} Or choose one with variable=.") from None
            yield table, roles, names, own

    def read_all(self, prices: Any) -> Iterator[Trades]:
        """Read one source or many, one at a time."""
        listed = list(sources(prices)) if not isinstance(prices, Iterator) else []  # It may stream.
        named = len({asset for _, asset in listed})
        for source, asset in listed or sources(prices):
            name = str(source) if isinstance(source, Path) else asset or "The prices"
            try:
                for found in self.tables(source, asset):
                    if not (
                        found[1].symbols or found[1].prices[0][0]
                    ):  # The files name the assets.
                        require_shape(0, named)
                    yield self._trades(name, *found)
            except InputError as error:
                if not (isinstance(error, EmptyError) and len(listed) > 1):
                    raise InputError(f"{name}: {error}") from None
                self.notes.append(f"{name} holds no prices. Such a file is left out.")
        if len(self.zoned) > 1:
            self.notes.append(
                f"The times of {self.zoned[True]} have a zone, and those of {self.zoned[False]} "
                "none. To put them on one clock, give timezone= and source_timezone=."
            )

    def _times(self, loaded: Loaded, roles: Roles, places: list[str]) -> Times:
        clock = None if roles.clock is None else loaded[roles.clock]
        if roles.days is not None:
            days = loaded[roles.days]
        elif pd.isna(day := date_in(places)):
            raise InputError(NO_DATE)
        else:
            days = pd.Series(day, range(len(loaded[roles.clock or 0])))
        seconds, zones = (
            roles.each.get(roles.clock or 0) == "seconds",
            (self.timezone, self.source_timezone),
        )
        return read_times(days, clock, seconds, self.hints.get("dayfirst"), zones)

    def _trades(
        self, source: str, table: Columns, roles: Roles, places: list[str], asset: str
    ) -> Trades:
        when = [i for i in (roles.days, roles.clock) if i is not None]
        counted = [i for i in when if table.sample[i].dtype.kind == "f"]
        numbers = [i for _, own in roles.prices for i in own]
        extremes = [i for own in roles.extremes for i in own] * self.for_panel
        loaded = table.load(
            [i for i in when if i not in counted] + roles.symbols, counted + numbers + extremes
        )
        self.notes.extend(table.notes)
        self.used.append(roles.describe())
        if roles.guessed:
            found = ", ".join(f"{i + 1} is the {roles.each[i]}" for i in sorted(roles.each))
            self.notes.append(
                f"There is no header that names the prices. By their values, of the columns "
                f"{found}. If not, give columns=."
            )

        clock, instant = self._times(loaded, roles, places)
        if not self.timezone or not self.source_timezone:
            self.zoned.setdefault(instant is not clock, source)
        codes, assets = (
            _symbols([loaded[i] for i in roles.symbols])
            if roles.symbols
            else (np.zeros(1, np.int16), [])
        )
        each = [
            _mid([loaded[i] for i in own], codes, clock) if own[1:] else loaded[own[0]]
            for _, own in roles.prices
        ]
        if roles.symbols:
            prices = np.asarray(each[0])
        else:
            fallback = asset or " ".join(table.headers[numbers[0]]) or "asset_0"
            assets = [name or fallback for name, _ in roles.prices]
            if len(set(assets)) < len(assets):
                raise InputError(f"Each asset needs one column of its own, but they are {assets}.")
            clock, instant = (np.repeat(x, len(assets)) for x in (clock, instant))
            prices = np.column_stack(each).ravel()
            codes = np.tile(np.arange(len(assets), dtype=np.int16), len(prices) // len(assets))

        kept: Any = slice(None)
        if (bad := ~((prices > 0) & (prices < np.inf))).any():
            _refuse_changes(prices, codes, assets)
            if bad.all():
                raise EmptyError(f"Column {table.name(numbers[0])} holds no price. Give columns=.")
            kept, gaps = ~bad, np.isnan(prices) & (self.for_panel or not roles.symbols)
            for kind, fatal in ((bad & ~gaps, not self.drop_bad_prices), (gaps, False)):
                if kind.any() and not (kind is gaps and self.for_panel):
                    at, width = int(kind.argmax()), len(roles.prices)
                    value = "missing" if np.isnan(prices[at]) else f"{prices[at]:g}"
                    moment = format_label(pd.Timestamp(clock[at]))
                    row = at // width + 1
                    place = f"price of {assets[codes[at]]} at {moment} (row {row}) is {value}"
                    if fatal:
                        raise InputError(f"The {place}. Correct it, or give drop_bad_prices=True.")
                    self.notes.append(
                        f"{source}: the {place}, one of {kind.sum()} such. They were left out; "
                        "within a day, the asset's previous price stands in."
                    )
        arrays = [codes[kept], clock[kept], instant[kept], np.log(prices[kept])]
        if extremes:
            sides = np.column_stack([loaded[i] for i in extremes]).reshape(-1, 2)[kept]
            arrays.append(np.log(np.where(sides > 0, sides, np.nan)))
        if len(steps := np.diff(arrays[2][:5000])) and (steps < 0).sum() > 10 * (steps > 0).sum():
            arrays = [array[::-1] for array in arrays]
        self.notes.extend(
            f"{source}: {x}" for x in mixed_assets(table, roles, arrays[0], arrays[1], arrays[3])
        )
        return Trades(source, assets, *arrays)
