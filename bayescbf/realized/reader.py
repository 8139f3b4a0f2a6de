"""Sources of prices, one at a time, under one set of options."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayescbf.data.array import abridge, format_label, spelling
from bayescbf.data.quotes import DAY
from bayescbf.io.formats.opening import Loader
from bayescbf.io.formats.r import NO_ZONE
from bayescbf.io.limits import Budget, require_shape
from bayescbf.io.prices.columns import Columns, Loaded, asset_names, columns_of, sources
from bayescbf.io.prices.roles import Roles, find_roles
from bayescbf.io.prices.times import NO_DATE, Times, date_in, read_times, zone_in
from bayescbf.io.sheet import FALLBACK, Text
from bayescbf.io.words import spelling_key
from bayescbf.realized.splits import Jump, Split, by_factor, detected, factors_in, read_splits
from bayescbf.realized.trades import (
    Trades,
    doubt_changes,
    marks_quotes,
    mid_quotes,
    mixed_assets,
    read_symbols,
    refuse_other_shapes,
)
from bayescbf.support.errors import EmptyError, InputError, require_choice
from bayescbf.support.progress import Job

_ZONE = re.compile(r"(?i)zone|^tz$")
_CRSP = re.compile(r"(?i)(dly|mth)?prc")
_MANY_FILES, _SMALL_FILE, _BYTES_AT_ONCE = 40, 2**16, 2**22


class _Rows(NamedTuple):
    """For each file of a table: its count of rows, its asset, and the names that may date it."""

    counts: list[int] | None
    assets: list[str]
    places: list[list[str]]

    def each(self, values: Any, total: int) -> np.ndarray:
        """Repeat a value of each file for its rows."""
        return np.repeat(values, self.counts or total)


def _joined(paths: list[Path]) -> tuple[Any, list[int]]:
    """Read small files of one layout as one table, and count each one's rows."""
    if paths[0].suffix == ".parquet":
        files = [pq.ParquetFile(path, page_checksum_verification=True) for path in paths]
        Budget(_BYTES_AT_ONCE).require(
            sum(8 * x.metadata.num_rows * x.metadata.num_columns for x in files)
        )
        tables = [file.read(use_threads=False) for file in files]
        return pa.concat_tables(tables).to_pandas(), list(map(len, tables))
    headers, _, bodies = zip(
        *(path.read_bytes().strip().partition(b"\n") for path in paths), strict=True
    )
    if len(set(headers)) > 1 or not (raw := b"\n".join([headers[0], *bodies])).isascii():
        raise InputError("The files differ.")
    return Text(raw, None), [body.count(b"\n") + 1 for body in bodies]


def _runs(listed: list[tuple[Any, str]]) -> Iterator[list[tuple[Any, str]]]:
    """Gather successive small files, if there are many."""
    run, total = list[tuple[Any, str]](), 0
    for source, asset in listed:
        small = (
            len(listed) > _MANY_FILES
            and getattr(source, "suffix", "") in (".parquet", ".csv")
            and isinstance(source, Path)
            and source.is_file()
        )
        size = size if small and (size := source.stat().st_size) < _SMALL_FILE else _BYTES_AT_ONCE
        if run and (total + size > _BYTES_AT_ONCE or source.suffix != run[0][0].suffix):
            yield run
            run, total = [], 0
        run, total = [*run, (source, asset)], total + max(size, 1)
    yield from filter(None, [run])


@dataclass(frozen=True)
class PriceReader:
    """Reads sources of prices under one set of options, and collects notes on them.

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
    hints: dict[str, Any]
    notes: list[str]
    for_panel: bool = False
    splits: Sequence[Split] = ()
    known_assets: Sequence[Any] = ()
    known_until: float = -np.inf
    used: list[str] = field(default_factory=list)
    zoned: dict[bool, str] = field(default_factory=dict)

    def tables(
        self, source: Any, asset: str, by_file: bool = False
    ) -> Iterator[tuple[Columns, Roles, list[str], str]]:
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
                roles = find_roles(
                    table,
                    self.hints.get("columns"),
                    self.hints.get("dayfirst"),
                    by_file or len(items) > 1,
                    self.known_assets,
                )
                refuse_other_shapes(table, roles)
            except InputError as error:
                if len(items) == 1:
                    raise
                raise InputError(f"{names[0]}: {error} Or choose one with variable=.") from None
            yield table, roles, names, own

    def _source(self, source: Any, asset: str, named: int, alone: bool) -> Iterator[Trades]:
        name = str(source) if isinstance(source, Path) else asset or "The prices"
        try:
            for table, roles, places, own in self.tables(source, asset, named > 1):
                if not (roles.symbols or roles.prices[0][0]):  # The files name the assets.
                    require_shape(0, named)
                yield self._trades(name, table, roles, _Rows(None, [own], [places]))
        except InputError as error:
            if alone or not isinstance(error, EmptyError):
                raise InputError(f"{name}: {error}") from None
            self.notes.append(f"{name} holds no prices. Such a file is left out.")

    def _together(self, run: list[tuple[Any, str]], named: int) -> Trades | None:
        """Read many files at the cost of one; None at any doubt, so that each is read alone."""
        (paths, assets), quiet = map(list, zip(*run, strict=True)), replace(self, notes=[], used=[])
        try:
            ((first, roles, _, _),) = quiet.tables(paths[0], assets[0], named > 1)
            item, counts = _joined(paths)
            table = columns_of(item, self.hints.get("decimal"))
            rows = _Rows(counts, assets, [list(path.parts[:-3:-1]) for path in paths])
            if (
                table.headers != first.headers
                or not any(first.headers)
                or "factor" in roles.each.values()
            ):
                return None
            trades = quiet._trades(f"{paths[0]} or a file after it", table, roles, rows)  # noqa: SLF001
        except (ValueError, OSError, pa.ArrowException):
            return None
        files = len(trades.clock) == sum(counts) * len(roles.prices) and np.repeat(
            range(len(run)), np.multiply(counts, len(roles.prices))
        )
        moments = pd.DataFrame({"asset": trades.asset, "day": trades.clock // DAY})
        if quiet.notes or (
            files is not False
            and len(moments.drop_duplicates()) < len(moments.assign(file=files).drop_duplicates())
        ):
            return None  # Files that share an asset's day may clash.
        self.used.extend(quiet.used * len(run))
        return trades

    def read_all(self, prices: Any, job: Job | None = None) -> Iterator[Trades]:
        """Read one source or many, a few at a time."""
        listed = list(sources(prices)) if not isinstance(prices, Iterator) else []  # It may stream.
        named, job, seen = len({asset for _, asset in listed}), job or Job("", None), set[str]()
        job.total, named = len(listed) or None, max(named, 2 * isinstance(prices, Mapping))
        for run in _runs(listed) if listed else ([own] for own in sources(prices)):
            together = self._together(run, named) if len(run) > 1 else None
            for trades in (
                [together]
                if together
                else (x for own in run for x in self._source(*own, named, len(listed) < 2))
            ):
                seen.update(map(spelling_key, trades.assets))
                yield trades
                del trades  # Before the next source is read.
            job.done += len(run)
        seen.update(spelling_key(str(name)) for name in self.known_assets)
        if unknown := [own.asset for own in self.splits if spelling_key(own.asset) not in seen]:
            self.notes.append(
                f"No prices are of {abridge(unknown)}, so those splits were not applied. Check "
                "the names."
            )
        if len(self.zoned) > 1:
            self.notes.append(
                f"The times of {self.zoned[True]} have a zone, and those of {self.zoned[False]} "
                "none. To put them on one clock, give timezone= and source_timezone=."
            )

    def _times(
        self, table: Columns, loaded: Loaded, roles: Roles, rows: _Rows, codes: np.ndarray
    ) -> Times:
        clock = None if roles.clock is None else loaded[roles.clock]
        if roles.days is not None:
            days = loaded[roles.days]
        elif (dates := pd.DatetimeIndex(map(date_in, rows.places))).hasnans:
            raise InputError(NO_DATE)
        else:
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

    def _usable(self, source: str, prices: np.ndarray, at: Trades, roles: Roles) -> Any:
        """Mark the prices that are positive. The rest are gaps, or an error."""
        if not (bad := ~((prices > 0) & (prices < np.inf))).any():
            return slice(None)
        gaps = np.isnan(prices) & (self.for_panel or not roles.symbols)
        for kind, fatal in ((bad & ~gaps, not self.drop_bad_prices), (gaps, False)):
            if kind.any() and not (kind is gaps and self.for_panel):
                i = int(kind.argmax())
                value = "missing" if np.isnan(prices[i]) else f"{prices[i]:g}"
                moment, row = format_label(pd.Timestamp(at.clock[i])), i // len(roles.prices) + 1
                place = f"price of {at.assets[at.asset[i]]} at {moment} (row {row}) is {value}"
                if fatal:
                    raise InputError(f"The {place}. Correct it, or give drop_bad_prices=True.")
                self.notes.append(
                    f"{source}: the {place}, one of {kind.sum()} such. They were left out; within "
                    "a day, the asset's previous price stands in."
                )
        return ~bad

    def _adjustments(self, trades: Trades, headers: list[str], factors: np.ndarray | None) -> Any:
        """Give what splits add to the log prices, and say which were applied."""
        if factors is None and not self.splits:
            return 0.0
        shifts, said = np.zeros(len(trades.clock)), []
        order = np.lexsort((trades.instant, trades.asset))
        for at in np.split(order, np.flatnonzero(np.diff(trades.asset[order])) + 1):
            name = trades.assets[code := trades.asset[at[0]]]
            if factors is not None:
                header = headers[code % len(headers)]
                shifts[at] = by_factor(header, factors[at], trades.log_price[at])
                if len(changes := np.flatnonzero(np.diff(shifts[at]))):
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

    def _trades(self, source: str, table: Columns, roles: Roles, rows: _Rows) -> Trades:
        when = [i for i in (roles.days, roles.clock) if i is not None]
        numbers, factors = [i for _, own in roles.prices for i in own], roles.beside["factor"]
        sides = [roles.beside[x] for x in (("high", "low") if self.for_panel else ("open",))]
        sides = sides if np.min(sides) >= 0 or not self.for_panel else []
        either = when + (adjusting := [i for i in factors if i >= 0])
        counted = [i for i in either if table.sample[i].dtype.kind == "f"]
        loaded = table.load(
            [i for i in either if i not in counted] + roles.symbols,
            counted + numbers + [i for own in sides for i in own if i >= 0],
        )
        loaded |= {i: pd.Series(factors_in(loaded[i], table.name(i))) for i in adjusting}
        self.notes.extend([*table.notes, *roles.notes])
        self.used.append(roles.describe())
        if roles.guessed:
            found = ", ".join(f"{i + 1} is the {roles.each[i]}" for i in sorted(roles.each))
            self.notes.append(
                f"There is no header that names the prices. By their values, of the columns "
                f"{found}. If not, give columns=."
            )

        count, width = len(loaded[numbers[0]]), len(roles.prices)
        if rows.counts and sum(rows.counts) != count:
            raise InputError("Some lines hold no prices.")
        codes, assets = np.zeros(1, np.int16), [spelling(name) for name, _ in roles.prices]
        if roles.symbols:
            codes, assets = read_symbols([loaded[i] for i in roles.symbols])
        elif width == 1 and not assets[0]:
            fallback = " ".join(table.headers[numbers[0]]) or "asset_0"
            own, names = pd.factorize(
                pd.Index([spelling(name or fallback) for name in rows.assets])
            )
            codes, assets = rows.each(own.astype(np.int16), count), list(names)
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
            mid_quotes([loaded[i] for i in own], codes, clock) if own[1:] else loaded[own[0]]
            for _, own in roles.prices
        ]
        prices = np.asarray(each[0]) if width == 1 else np.column_stack(each).ravel()
        if len(codes) < len(prices):
            clock, instant = (np.repeat(x, width) for x in (clock, instant))
            codes = np.tile(np.arange(width, dtype=np.int16), count)
        crsp = any(map(_CRSP.fullmatch, table.headers[numbers[0]]))
        if (marked := prices <= 0).any() and (
            crsp or (not self.drop_bad_prices and marks_quotes(prices, codes))
        ):
            prices = np.where(prices == 0, np.nan, np.abs(prices))
            self.notes.append(
                f"{source}: {marked.sum()} price(s) have CRSP's codes. A minus was read as the "
                "mark of a mid quote, and zero as no price."
            )
        self.notes.extend(doubt_changes(prices, codes, assets))
        if not (prices > 0).any():
            raise EmptyError(f"Column {table.name(numbers[0])} holds no price. Give columns=.")
        kept = self._usable(
            source, prices, Trades(source, assets, codes, clock, instant, prices), roles
        )
        steps = np.diff(instant[kept][:5000])
        direction = -1 if (steps < 0).sum() > 10 * (steps > 0).sum() and not rows.counts else 1

        def picked(values: Any, logs: bool = False) -> Any:
            values = None if values is None else values[kept][::direction]
            return (
                np.log(np.where(values > 0, values, np.nan))
                if logs and values is not None
                else values
            )

        trades = Trades(
            source, assets, picked(codes), picked(clock), picked(instant), np.log(picked(prices))
        )
        headers = [" ".join(table.headers[i]) if i >= 0 else "" for i in factors]
        shifts = self._adjustments(trades, headers, picked(flat(factors)))
        logs = [picked(flat(own), True) for own in sides]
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


def with_splits[T](
    make: Callable[[Any, Sequence[Split]], tuple[T, list[Jump]]],
    prices: Any,
    splits: Any,
    dayfirst: bool | None,
) -> tuple[T, list[str]]:
    """Make something of prices under a user's splits, and name the jumps that are left.

    To apply those that are detected, the prices are read twice.
    """
    detect = isinstance(splits, str) and splits == "detected"
    prices = list(prices) if detect and isinstance(prices, Iterator) else prices
    made, jumps = make(prices, [] if detect or splits is None else read_splits(splits, dayfirst))
    if detect and (found := detected(jumps)):
        made, jumps = make(prices, found)
    return made, [own.note for own in jumps]
