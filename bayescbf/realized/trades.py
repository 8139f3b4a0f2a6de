"""Price tables, wide or long, as one list of trades."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.io.candidates import are_dates, one_spelling
from bayescbf.io.dates import parse_dates, unix_times
from bayescbf.io.decoding import FALLBACK
from bayescbf.io.formats.opening import Loader
from bayescbf.io.reading import to_table
from bayescbf.io.table import Label, Table, from_frame
from bayescbf.support.errors import InputError, require_choice

_TIME = ("time", "timestamp", "datetime", "dt", "date")
_SYMBOL = ("symbol", "ticker", "asset", "sym", "sym_root", "ric", "name", "permno")
_PRICE = ("price", "close", "last", "adj close", "prc", "px", "mid")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[AaPp][Mm])?")


@dataclass(frozen=True)
class Trades:
    """Trades in the order given.

    `clock` is the exchange's wall-clock time and `instant` the time that really passes, both in
    nanoseconds. They differ by more than a constant only across a change of the clocks.
    """

    assets: list[str]
    asset: np.ndarray
    clock: np.ndarray
    instant: np.ndarray
    log_price: np.ndarray


def _numeric_column(table: Table, names: tuple[str, ...]) -> int | None:
    header = [str(name).strip().lower() for name in table.headers[-1]] if table.headers else []
    return next((header.index(name) for name in names if name in header), None)


def _spell_clock(table: Table) -> Table:
    """Turn a column of times such as 930 or 93000, beside one of dates, into text."""
    column, date = _numeric_column(table, ("time",)), _numeric_column(table, ("date",))
    if column is None or not table.values[:, column].max() < 240_000:
        return table
    if date is None and not any(are_dates(label.values) for label in table.labels):
        return table
    codes, numbers = pd.factorize(table.values[:, column])
    hours, rest = np.divmod(numbers * (100 if numbers.max() < 2400 else 1), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    if max(minutes.max(), seconds.max()) >= 60 or numbers.min() < 0:
        raise InputError("Its column of times is neither hhmm nor hhmmss. Write them as 09:30:00.")
    texts = np.array(list(map("{:.0f}:{:02.0f}:{:09.6f}".format, hours, minutes, seconds)))
    clock = Label("time", pd.Series(texts[codes]))
    return replace(table.peeled(column), labels=[*table.labels, clock])


def _take_times(table: Table) -> tuple[pd.Series, Table]:
    """Find the time stamps, which may be split into a date and a time of day."""
    table = _spell_clock(table)
    if not any(are_dates(label.values) for label in table.labels):
        column = _numeric_column(table, _TIME)
        if column is not None and (stamps := unix_times(table.values[:, column])) is not None:
            return pd.Series(stamps), replace(table.peeled(column), labels=table.labels)
        column = column or 0
        if not table.values.size or not are_dates(table.values[:, column]):
            raise InputError(
                "No column holds dates or times. Give a time column or a DatetimeIndex."
            )
        table = table.peeled(column)
    dated = [label for label in table.labels if are_dates(label.values)]
    named = [label for name in _TIME for label in dated if label.name.strip().lower() == name]
    times = (named or dated)[0].values
    rest = [label for label in table.labels if not any(label is other for other in dated)]
    clocks = [label for label in rest if _CLOCK.fullmatch(str(label.values.iloc[0]))]
    if clocks:
        days = times.astype("int64") if times.dtype.kind == "f" else times
        times = days.astype(str).str.removesuffix("T00:00:00") + " " + clocks[0].values.astype(str)
    rest = [label for label in rest if not any(label is other for other in clocks)]
    return times, Table(table.values, table.headers, rest)


def _take_symbols(table: Table) -> tuple[pd.Series | None, Table]:
    """Find the column of symbols of a long table; a wide table has none."""
    price, numbered = _numeric_column(table, _PRICE), _numeric_column(table, _SYMBOL)
    if price is not None and numbered is not None:
        return pd.Series(table.values[:, numbered].astype(np.int64)), table
    texts: list[Label] = [
        label
        for label in table.labels
        if label.values.dtype.kind not in "iuf" and not str(label.values.iloc[0]).isdigit()
    ]
    named = [label for label in table.labels if label.name.strip().lower() in _SYMBOL]
    if not named and price is None and table.values.shape[1] > 2:
        return None, table  # A wide table with a column of remarks.
    if not named and len(texts) > 1:
        raise InputError(
            f"Several columns hold text: {abridge([label.name for label in texts])}. "
            "Name the one with the assets 'symbol'."
        )
    return next((label.values for label in named + texts), None), table


@dataclass(frozen=True)
class PriceReader:
    """Reads sources of prices under one set of options, and collects notes on them."""

    timezone: str | None
    source_timezone: str | None
    drop_bad_prices: bool
    hints: dict[str, Any]
    notes: list[str]

    def read_all(self, prices: Any) -> Iterator[Trades]:
        """Read one source or many, one at a time."""
        single = isinstance(prices, str | os.PathLike | pd.DataFrame | pd.Series)
        if not single and (isinstance(prices, np.ndarray) or not hasattr(prices, "__iter__")):
            raise InputError("prices must be a DataFrame or a path, or several of them.")
        for source in [prices] if single else prices:
            name = source if isinstance(source, str | os.PathLike) else "The prices"
            try:
                yield self._trades(self._table(source), str(name))
            except InputError as error:
                raise InputError(f"{name}: {error}") from None

    def _table(self, source: Any) -> Table:
        if isinstance(source, pd.DataFrame | pd.Series):
            return from_frame(pd.DataFrame(source))
        loader = Loader(self.hints.get("encoding"), self.hints.get("delimiter"))
        objects = loader.open(Path(source).expanduser())
        if (variable := self.hints.get("variable")) is None and len(objects) != 1:
            raise InputError(f"It holds these objects: {abridge(list(objects))}. Give variable=.")
        require_choice("variable", variable := variable or next(iter(objects)), objects)
        table = to_table(objects.pop(variable), self.hints.get("decimal"))
        self.notes.extend(table.notes)
        if loader.assumed_encoding:
            self.notes.append(f"Text was read as {FALLBACK}. If names look wrong, give encoding=.")
        return table

    def _stamps(self, times: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        parsed = parse_dates(times, self.hints.get("dayfirst"), local=False)
        if parsed is None:
            raise InputError("Its time column cannot be read. Write times as 2001-02-01 09:30:00.")
        stamps = parsed[0]
        try:
            if stamps.tz is None and self.source_timezone:
                stamps = stamps.tz_localize(self.source_timezone, ambiguous="infer")
            local = stamps.tz_convert(self.timezone) if stamps.tz and self.timezone else stamps
        except (KeyError, ValueError) as error:
            raise InputError(
                f"The times cannot be put in that zone ({error}). Name one such as "
                "'America/New_York', or give the stamps their offsets from UTC."
            ) from None
        if stamps.tz and not (self.timezone or self.source_timezone) and times.dtype.kind != "M":
            local = (parse_dates(times, self.hints.get("dayfirst")) or parsed)[0]  # As written.
        clock, instant = (
            x.as_unit("ns").to_numpy("M8[ns]") for x in (local.tz_localize(None), stamps)
        )
        return clock.view(np.int64), instant.view(np.int64)

    def _trades(self, table: Table, source: str) -> Trades:
        if not len(table.values):
            raise InputError("It holds no prices. Check that it was saved whole.")
        times, table = _take_times(table)
        symbols, table = _take_symbols(table)
        clock, instant = self._stamps(times)
        if symbols is None:
            if table.headers and str(table.headers[-1][0]).lower() in ("", "unnamed: 0"):
                table = table.peeled()
            width, price = table.values.shape[1], _numeric_column(table, _PRICE[:2])
            if width > 1 and price is not None:
                raise InputError(
                    f"It has the columns {abridge(list(map(str, table.headers[-1])))}, which do "
                    "not seem to be assets. Name the column of assets 'symbol', or keep only a "
                    "column of prices for each asset."
                )
            names = table.headers[-1] if table.headers else [f"asset_{i}" for i in range(width)]
            rows, codes = np.divmod(np.arange(table.values.size), width)
            prices, clock, instant = table.values.ravel(), clock[rows], instant[rows]
        else:
            column = _numeric_column(table, _PRICE)
            if column is None and table.values.shape[1] != 1:
                raise InputError("It is not clear which column holds the prices. Name it 'price'.")
            codes, names = pd.factorize(one_spelling(symbols.mask(symbols == "")), sort=True)
            rows, prices = np.arange(len(codes)), table.values[:, column or 0]
            if codes.min() < 0:
                raise InputError(f"Row {codes.argmin() + 1} has no symbol. Fill it in or drop it.")
        assets = [str(name).strip() for name in names]
        if len(set(assets)) < len(assets) or not assets:
            raise InputError(f"Each asset needs one column of its own, but they are {assets}.")

        bad = ~(np.isfinite(prices) & (prices > 0))
        gaps = np.isnan(prices) if symbols is None else np.zeros(len(prices), dtype=bool)
        for kind, fatal in ((bad & ~gaps, not self.drop_bad_prices), (gaps, False)):
            if kind.any():
                at = int(kind.argmax())
                value = "missing" if np.isnan(prices[at]) else f"{prices[at]:g}"
                when = format_label(pd.Timestamp(clock[at]))
                place = f"price of {assets[codes[at]]} at {when} (row {rows[at] + 1}) is {value}"
                if fatal:
                    raise InputError(f"The {place}. Correct it, or give drop_bad_prices=True.")
                self.notes.append(
                    f"{source}: the {place}. It is one of {kind.sum()} such, which were left out; "
                    "the asset's previous price stands in."
                )
        kept = ~bad if bad.any() else slice(None)
        return Trades(assets, codes[kept], clock[kept], instant[kept], np.log(prices[kept]))
