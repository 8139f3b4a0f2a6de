"""Sources of prices, one at a time, under one set of options."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayescbf.data.array import abridge
from bayescbf.data.quotes import DAY
from bayescbf.data.types import Sources, Splits
from bayescbf.io.formats.opening import Loader
from bayescbf.io.formats.r import NO_ZONE
from bayescbf.io.limits import Budget, require_shape
from bayescbf.io.prices.columns import Columns, Source, asset_names, columns_of, sources
from bayescbf.io.prices.roles import Roles, find_roles
from bayescbf.io.prices.splits import Jump, Split, detected, read_splits
from bayescbf.io.prices.trades import Rows, TradeMaker, Trades, refuse_other_shapes
from bayescbf.io.sheet import FALLBACK, Text
from bayescbf.io.words import spelling_key
from bayescbf.support.errors import EmptyError, InputError, require_choice
from bayescbf.support.progress import Job

_MANY_FILES = 40
_SMALL_FILE = 2**16
_BYTES_AT_ONCE = 2**22


def _joined(paths: list[Path]) -> tuple[pd.DataFrame | Text, list[int]]:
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
    raw = b"\n".join([headers[0], *bodies])
    if len(set(headers)) > 1 or not raw.isascii():
        raise InputError("The files differ.")
    return Text(raw, None), [body.count(b"\n") + 1 for body in bodies]


def _runs(listed: list[tuple[Source, str]]) -> Iterator[list[tuple[Source, str]]]:
    """Gather successive small files, if there are many."""
    run = list[tuple[Source, str]]()
    total = 0
    for source, asset in listed:
        small = (
            len(listed) > _MANY_FILES
            and getattr(source, "suffix", "") in (".parquet", ".csv")
            and isinstance(source, Path)
            and source.is_file()
        )
        size = source.stat().st_size if small else _SMALL_FILE
        if size >= _SMALL_FILE:
            size = _BYTES_AT_ONCE
        if run and (total + size > _BYTES_AT_ONCE or source.suffix != run[0][0].suffix):
            yield run
            run, total = [], 0
        run = [*run, (source, asset)]
        total = total + max(size, 1)
    yield from filter(None, [run])


@dataclass(frozen=True)
class PriceReader(TradeMaker):
    """Opens sources of prices, one at a time or many small ones together."""

    def tables(
        self, source: Source, asset: str, by_file: bool = False
    ) -> Iterator[tuple[Columns, Roles, list[str], str]]:
        """Yield a source's tables with their roles, the names that may date them, and an asset."""
        items = [source]
        places = [list[str]()]
        assets = [asset]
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
            variable = self.hints.get("variable")
            if variable is not None:
                require_choice("variable", variable, objects)
                objects = {variable: objects[variable]}
            if len(objects) != 1 and not (objects and loader.formats[0] in ("zip", "Excel")):
                raise InputError(
                    f"It holds these objects: {abridge(list(objects))}. Give variable=."
                )
            items = list(objects.values())
            places = [[x, *source.parts[:-3:-1]] for x in objects]
            assets = assets if len(items) == 1 else asset_names(list(map(Path, objects)))
        for item, names, its_assets in zip(items, places, assets, strict=True):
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
            yield table, roles, names, its_assets

    def _source(self, source: Source, asset: str, named: int, alone: bool) -> Iterator[Trades]:
        name = str(source) if isinstance(source, Path) else asset or "The prices"
        try:
            for table, roles, places, its_asset in self.tables(source, asset, named > 1):
                if not (roles.symbols or roles.prices[0][0]):  # The files name the assets.
                    require_shape(0, named)
                yield self.trades(name, table, roles, Rows(None, [its_asset], [places]))
        except InputError as error:
            if alone or not isinstance(error, EmptyError):
                raise InputError(f"{name}: {error}") from None
            self.notes.append(f"{name} holds no prices. Such a file is left out.")

    def _together(self, run: list[tuple[Source, str]], named: int) -> Trades | None:
        """Read many files at the cost of one; None at any doubt, so that each is read alone."""
        paths, assets = map(list, zip(*run, strict=True))
        quiet = replace(self, notes=[], used=[])
        try:
            ((first, roles, _, _),) = quiet.tables(paths[0], assets[0], named > 1)
            item, counts = _joined(paths)
            table = columns_of(item, self.hints.get("decimal"))
            rows = Rows(counts, assets, [list(path.parts[:-3:-1]) for path in paths])
            if (
                table.headers != first.headers
                or not any(first.headers)
                or "factor" in roles.each.values()
            ):
                return None
            trades = quiet.trades(f"{paths[0]} or a file after it", table, roles, rows)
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

    def read_all(self, prices: Sources, job: Job | None = None) -> Iterator[Trades]:
        """Read one source or many, a few at a time."""
        listed = list(sources(prices)) if not isinstance(prices, Iterator) else []  # It may stream.
        named = len({asset for _, asset in listed})
        job = job or Job("", None)
        seen = set[str]()
        job.total = len(listed) or None
        named = max(named, 2 * isinstance(prices, Mapping))
        for run in _runs(listed) if listed else ([source] for source in sources(prices)):
            together = self._together(run, named) if len(run) > 1 else None
            for trades in (
                [together]
                if together
                else (x for entry in run for x in self._source(*entry, named, len(listed) < 2))
            ):
                seen.update(map(spelling_key, trades.assets))
                yield trades
                del trades  # Before the next source is read.
            job.done += len(run)
        seen.update(spelling_key(str(name)) for name in self.known_assets)
        unknown = [split.asset for split in self.splits if spelling_key(split.asset) not in seen]
        if unknown:
            self.notes.append(
                f"No prices are of {abridge(unknown)}, so those splits were not applied. Check "
                "the names."
            )
        if len(self.zoned) > 1:
            self.notes.append(
                f"The times of {self.zoned[True]} have a zone, and those of {self.zoned[False]} "
                "none. To put them on one clock, give timezone= and source_timezone=."
            )


def with_splits[T](
    make: Callable[[Sources, Sequence[Split]], tuple[T, list[Jump]]],
    prices: Sources,
    splits: Splits | None,
    dayfirst: bool | None,
) -> tuple[T, list[str]]:
    """Make something of prices under a user's splits, and name the jumps that are left.

    To apply those that are detected, the prices are read twice.
    """
    detect = isinstance(splits, str) and splits == "detected"
    prices = list(prices) if detect and isinstance(prices, Iterator) else prices
    made, jumps = make(prices, [] if detect or splits is None else read_splits(splits, dayfirst))
    splits_seen = detected(jumps) if detect else []
    if splits_seen:
        made, jumps = make(prices, splits_seen)
    return made, [jump.note for jump in jumps]
