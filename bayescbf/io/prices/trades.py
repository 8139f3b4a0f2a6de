"""Tables of prices as lists of trades, and those tables that would give wrong ones."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayescbf.data.alignment import missing_codes
from bayescbf.data.array import abridge, format_label, spelling
from bayescbf.data.quotes import DAY
from bayescbf.data.types import Label, ReadOptions
from bayescbf.io.limits import require_shape
from bayescbf.io.prices import levels
from bayescbf.io.prices.columns import OWN_HEADER, Columns, Loaded
from bayescbf.io.prices.roles import Roles
from bayescbf.io.prices.splits import Split, by_factor, factors_in
from bayescbf.io.prices.times import NO_DATE, Times, date_in, kind_of, read_times, zone_in
from bayescbf.io.table import unguard
from bayescbf.io.words import commonest, plain_role, spelling_key
from bayescbf.support.errors import EmptyError, InputError

_ZONE = re.compile(r"(?i)zone|^tz$")
_CRSP = re.compile(r"(?i)(dly|mth)?prc")
_FAR_APART = 0.003  # For the logarithms of one asset's prices at one moment.
_MOST_ROWS = 100_000


class Rows(NamedTuple):
    """For each file of a table: its count of rows, its asset, and the names that may date it."""

    counts: list[int] | None
    assets: list[str]
    places: list[list[str]]

    def each(self, values: ArrayLike, total: int) -> np.ndarray:
        """Repeat a value of each file for its rows."""
        return np.repeat(values, self.counts or total)


def refuse_other_shapes(table: Columns, roles: Roles) -> None:
    """Refuse a row for each field, and assets that each have dates of their own."""
    if OWN_HEADER.search(",".join(header[-1] for header in table.headers if header)):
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
    places = [columns[0] for _, columns in roles.prices]
    first = table.sample[roles.days]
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
    prices = table.sample[roles.prices[-1][1][0]]
    symbols = [table.sample[i] for i in roles.symbols]
    if len(roles.prices) > 1:
        prices = next((x for x in table.sample if x.dtype.kind == "f" and (x % 1).any()), prices)
    suspects = [
        i
        for i, column in enumerate(table.sample)
        if i not in (roles.days, roles.clock, *roles.symbols)
        and not (column.dtype.kind == "f" and (column % 1).any())
        and _parts_assets(column, prices, symbols)
    ]
    if not suspects:
        return [f"{fact} The last of each counted. If a column names them, give columns=."]
    raise InputError(
        f"{fact} Column {abridge([table.name(i) for i in suspects])} tells them apart: give "
        f"columns={{'{'suffix' if symbols else 'symbol'}': {suspects[0] + 1}}}."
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


def _name(value: object) -> str:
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
        class_codes, classes = pd.factorize(column, use_na_sentinel=False)
        codes, pairs = pd.factorize(codes * len(classes) + class_codes)
        names = [
            f"{names[x // len(classes)]}.{_name(classes[x % len(classes)])}".removesuffix(".")
            for x in pairs
        ]
    counts = pd.Series(np.bincount(codes), names).groupby(level=0, sort=False).sum()
    usual: dict[str, str] = commonest(counts.items())
    numbered = all(name.isdigit() for name in names)
    assets = sorted(set(usual.values()), key=(lambda x: (int(x), x)) if numbered else None)
    return pd.Index(assets).get_indexer(pd.Index([usual[x] for x in names])).astype(np.int16)[
        codes
    ], assets


def mid_quotes(sides: list[pd.Series], codes: np.ndarray, clock: np.ndarray) -> pd.Series:
    """Average the bid and the ask. Where a row leaves one blank, that day's latest stands."""
    quotes = pd.concat(sides, axis=1)
    one_sided = quotes.isna().sum(axis=1) == 1
    if one_sided.any():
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
    flips = pd.Series(np.sign(prices)).groupby(codes).diff().abs() == 2
    flips_are_close = (logs.groupby(codes).diff().abs()[flips] < 0.15).mean() > 0.8
    return bool(close and flips_are_close and len(np.unique(prices[prices < 0])) > 1)


def price_change_notes(prices: np.ndarray, codes: np.ndarray, assets: list[str]) -> list[str]:
    """Refuse returns, plain or gross. What may as well be a pegged price gets a note."""
    negative, counts = (
        np.bincount(codes, marks, len(assets)) for marks in (prices < 0, np.isfinite(prices))
    )
    odd = np.flatnonzero((negative > 0.2 * counts) & (negative > 2))
    if len(odd):
        percent = bool(np.nanmedian(np.abs(prices)) > 0.1)
        raise InputError(
            f"Many values of {abridge([assets[i] for i in odd])} are negative, so they look like "
            "returns or changes, and not prices. For returns, use bayescbf.panel with "
            "of='returns'; or make prices of simple returns in "
            f"{'percent' if percent else 'decimals'} with (1 + r{' / 100' * percent}).cumprod(). "
            f"Keep such files out of a folder of prices. {levels.REMEDY}"
        )
    first_asset = pd.Series(prices[:5000][codes[:5000] == codes[0]])
    base = 100 if first_asset.median() > 10 else 1
    first_asset /= base
    centred = (
        len(first_asset) > 20 and abs(np.nanmedian(prices[:5000]) / base - 1) < first_asset.std()
    )
    if not (centred and first_asset.diff().var() > 1.3 * first_asset.var()):
        return []
    fact = (
        f"The values of {assets[codes[0]]} scatter about {base}, so they look like gross returns, "
        f"and not prices. If they are, make prices of them with {'r' if base == 1 else '(r / 100)'}"
        ".cumprod()."
    )
    if base == 1 and 0.002 < (first_asset - 1).abs().median() < 0.1:
        raise InputError(fact)
    return [fact]


def clash(sources: str, asset: str, day: pd.Timestamp) -> InputError:
    """Say that two sources hold other prices of one asset."""
    return InputError(
        f"{sources} both hold {asset} on {day:%Y-%m-%d}, with other prices. Leave one out, or name "
        f"each source's asset: {{'AAA': first, 'BBB': second}}. If {asset} is no asset, list the "
        "column that holds it in columns=, under 'other'."
    )


@dataclass(frozen=True)
class TradeMaker:
    """Makes trades of tables of prices under one set of options, and collects notes on them.

    Attributes
    ----------
    used
        Which columns gave the prices, in words, for each source.
    for_panel
        Whether highs and lows are kept, and an empty cell is an absence that needs no note.
    splits
        Those to apply.
    known_assets, known_until
        For prices that continue a result: its assets, and the clock at the end of its last day.
    zoned
        A source whose times have a zone, and one whose times have none.
    """

    timezone: str | None
    source_timezone: str | None
    drop_bad_prices: bool
    hints: ReadOptions
    notes: list[str]
    for_panel: bool = False
    splits: Sequence[Split] = ()
    known_assets: Sequence[Label] = ()
    known_until: float = -np.inf
    used: list[str] = field(default_factory=list)
    zoned: dict[bool, str] = field(default_factory=dict)

    def _times(
        self, table: Columns, loaded: Loaded, roles: Roles, rows: Rows, codes: np.ndarray
    ) -> Times:
        clock = None if roles.clock is None else loaded[roles.clock]
        if roles.days is not None:
            days = loaded[roles.days]
        else:
            dates = pd.DatetimeIndex(map(date_in, rows.places))
            if dates.hasnans:
                raise InputError(NO_DATE)
            days = pd.Series(rows.each(dates, len(loaded[roles.clock or 0])))
        texts = [x for i in (roles.days, roles.clock) if i is not None for x in table.headers[i]]
        texts += [
            str(column.iloc[0])
            for header, column in zip(table.headers, table.sample, strict=True)
            if _ZONE.search(" ".join(header)) and column.nunique() == 1
        ]
        seconds = roles.each.get(roles.clock or 0) == "seconds"
        zones = self.timezone, self.source_timezone, zone_in(" ".join(texts))
        return read_times(days, clock, seconds, self.hints.get("dayfirst"), zones, codes)

    def _usable(
        self, source: str, at: Trades, roles: Roles, is_level: np.ndarray | np.bool_
    ) -> slice | np.ndarray:
        """Mark the prices that are positive, and the levels. The rest are gaps, or an error."""
        prices = at.log_price
        bad = ~(((prices > 0) | is_level) & np.isfinite(prices))
        if not bad.any():
            return slice(None)
        gaps = np.isnan(prices) & (self.for_panel or not roles.symbols)
        for kind, fatal in ((bad & ~gaps, not self.drop_bad_prices), (gaps, False)):
            if kind.any() and not (kind is gaps and self.for_panel):
                i = int(kind.argmax())
                value = "missing" if np.isnan(prices[i]) else f"{prices[i]:g}"
                moment = format_label(pd.Timestamp(at.clock[i]))
                row = i // len(roles.prices) + 1
                place = f"price of {at.assets[at.asset[i]]} at {moment} (row {row}) is {value}"
                if fatal:
                    remedy = f" {levels.REMEDY}" * bool(prices[i] <= 0)
                    raise InputError(
                        f"The {place}. Correct it, or give drop_bad_prices=True.{remedy}"
                    )
                self.notes.append(
                    f"{source}: the {place}, one of {kind.sum()} such. They were left out; within "
                    "a day, the asset's previous price stands in."
                )
        return ~bad

    def _without_codes(
        self, source: str, prices: np.ndarray, is_level: np.ndarray | np.bool_
    ) -> np.ndarray:
        """Blank the published codes for a missing level, which no sign gives away."""
        if not np.any(is_level):
            return prices
        coded = missing_codes(np.where(is_level, prices, np.nan)[:, None], None)[:, 0]
        if coded.any():
            self.notes.append(
                f"{source}: {prices[coded][0]:g} is a code for a missing value, in {coded.sum()} "
                "cell(s). They count as absent."
            )
        return np.where(coded, np.nan, prices)

    def _adjustments(
        self, trades: Trades, headers: list[str], factors: np.ndarray | None
    ) -> np.ndarray | float:
        """Give what splits add to the log prices, and say which were applied."""
        if factors is None and not self.splits:
            return 0.0
        shifts = np.zeros(len(trades.clock))
        said = []
        order = np.lexsort((trades.instant, trades.asset))
        for at in np.split(order, np.flatnonzero(np.diff(trades.asset[order])) + 1):
            code = trades.asset[at[0]]
            name = trades.assets[code]
            if factors is not None:
                header = headers[code % len(headers)]
                shifts[at] = by_factor(header, factors[at], trades.log_price[at])
                changes = np.flatnonzero(np.diff(shifts[at]))
                if len(changes):
                    since = format_label(pd.Timestamp(trades.clock[at[changes[0] + 1]]).normalize())
                    said.append(
                        f"{name} was adjusted by column {header}, {len(changes)} time(s) from "
                        f"{since}"
                    )
            for split in (x for x in self.splits if spelling_key(x.asset) == spelling_key(name)):
                first = split.clock if (trades.clock[at] % DAY).any() else split.clock // DAY * DAY
                shifts[at] += np.log(split.ratio) * (trades.clock[at] >= first)
                if self.known_until <= first <= trades.clock[at].max():
                    said.append(split._replace(asset=name).applied)
        self.notes.extend(f"{fact}. Those changes are not counted as returns." for fact in said)
        return shifts

    def trades(self, source: str, table: Columns, roles: Roles, rows: Rows) -> Trades:
        """Convert a table whose columns have these roles."""
        when = [i for i in (roles.days, roles.clock) if i is not None]
        numbers = [i for _, columns in roles.prices for i in columns]
        factors = roles.beside["factor"]
        sides = [roles.beside[x] for x in (("high", "low") if self.for_panel else ("open",))]
        sides = sides if np.min(sides) >= 0 or not self.for_panel else []
        adjusting = [i for i in factors if i >= 0]
        either = when + adjusting
        counted = [i for i in either if table.sample[i].dtype.kind == "f"]
        loaded = table.load(
            [i for i in either if i not in counted] + roles.symbols,
            counted + numbers + [i for side in sides for i in side if i >= 0],
        )
        loaded |= {i: pd.Series(factors_in(loaded[i], table.name(i))) for i in adjusting}
        self.notes.extend([*table.notes, *roles.notes])
        self.used.append(roles.describe())
        if roles.guessed:
            described = ", ".join(f"{i + 1} is the {roles.each[i]}" for i in sorted(roles.each))
            self.notes.append(
                f"There is no header that names the prices. By their values, of the columns "
                f"{described}. If not, give columns=."
            )

        count = len(loaded[numbers[0]])
        width = len(roles.prices)
        if rows.counts and sum(rows.counts) != count:
            raise InputError("Some lines hold no prices.")
        codes = np.zeros(1, np.int16)
        assets = [spelling(name) for name, _ in roles.prices]
        if roles.symbols:
            codes, assets = read_symbols([loaded[i] for i in roles.symbols])
        elif width == 1 and not assets[0]:
            fallback = " ".join(table.headers[numbers[0]]) or "asset_0"
            asset_codes, names = pd.factorize(
                pd.Index([spelling(name or fallback) for name in rows.assets])
            )
            codes = rows.each(asset_codes.astype(np.int16), count)
            assets = list(names)
        else:
            assets = [name or spelling(rows.assets[0]) or "asset_0" for name in assets]
        if len(set(assets)) < len(assets):
            raise InputError(f"Each asset needs one column of its own, but they are {assets}.")
        clock, instant, in_utc = self._times(table, loaded, roles, rows, codes)
        zoned = instant is not clock
        if not self.timezone or not self.source_timezone:
            self.zoned.setdefault(zoned, source)

        def flat(columns: Sequence[int]) -> np.ndarray | None:
            each = [np.full(count, np.nan) if i < 0 else loaded[i] for i in columns]
            return np.column_stack(each).ravel() if max(columns) >= 0 else None

        each = [
            mid_quotes([loaded[i] for i in columns], codes, clock)
            if columns[1:]
            else loaded[columns[0]]
            for _, columns in roles.prices
        ]
        prices = np.asarray(each[0]) if width == 1 else np.column_stack(each).ravel()
        if len(codes) < len(prices):
            clock, instant = (np.repeat(x, width) for x in (clock, instant))
            codes = np.tile(np.arange(width, dtype=np.int16), count)
        crsp = any(map(_CRSP.fullmatch, table.headers[numbers[0]]))
        differenced = levels.are_differenced(assets, self.hints.get("differences"))
        is_level = differenced[codes] if differenced.any() else np.False_
        prices = self._without_codes(source, prices, is_level)
        priced = np.where(is_level, np.nan, prices) if differenced.any() else prices
        marked = priced <= 0
        if marked.any() and (crsp or (not self.drop_bad_prices and marks_quotes(priced, codes))):
            priced = np.where(priced == 0, np.nan, np.abs(priced))
            prices = np.where(is_level, prices, priced)
            self.notes.append(
                f"{source}: {marked.sum()} price(s) have CRSP's codes. A minus was read as the "
                "mark of a mid quote, and zero as no price."
            )
        if not differenced[codes[0]] or marked.any():
            self.notes.extend(price_change_notes(priced, codes, assets))
        self.notes.extend(levels.notes_on_rates(list(compress(assets, ~differenced))))
        if not ((prices > 0) | (is_level & np.isfinite(prices))).any():
            raise EmptyError(f"Column {table.name(numbers[0])} holds no price. Give columns=.")
        as_quoted = Trades(source, assets, codes, clock, instant, prices)
        kept = self._usable(source, as_quoted, roles, is_level)
        steps = np.diff(instant[kept][:5000])
        direction = -1 if (steps < 0).sum() > 10 * (steps > 0).sum() and not rows.counts else 1

        def picked(values: Any, logs: bool = False) -> Any:
            if logs and values is not None:
                positive = np.log(np.where(values > 0, values, np.nan))
                values = np.where(is_level, values, positive) if differenced.any() else positive
            return None if values is None else values[kept][::direction]

        trades = Trades(
            source, assets, picked(codes), picked(clock), picked(instant), picked(prices, True)
        )
        headers = [" ".join(table.headers[i]) if i >= 0 else "" for i in factors]
        shifts = self._adjustments(trades, headers, picked(flat(factors)))
        logs = [picked(flat(side), True) for side in sides]
        self.notes.extend(
            f"{source}: {x}"
            for x in mixed_assets(table, roles, trades.asset, trades.clock, trades.log_price)
        )
        return replace(
            trades,
            log_price=trades.log_price + shifts if np.ndim(shifts) else trades.log_price,
            extremes=np.column_stack(logs) if len(logs) == 2 else None,
            log_open=logs[0] + shifts if len(logs) == 1 and logs[0] is not None else None,
            adjustment=shifts,
            zoned=zoned,
            in_utc=in_utc,
        )
