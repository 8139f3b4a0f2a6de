"""`Portfolio`: positions as a desk has them."""

# ruff: noqa: SLF001  The functions here give the package what is no part of the public class.

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import are_named, as_numbers, is_unnamed, portfolio_weights
from bayescbf.data.currencies import CODES, currency_code
from bayescbf.data.observations import Observations
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import Label, WeightsLike
from bayescbf.data.units import PER_UNIT
from bayescbf.io.positions.amounts import read_inline
from bayescbf.io.positions.cells import cells_of, read_cells
from bayescbf.io.positions.headers import AMOUNTS, ROLES, role
from bayescbf.io.positions.holdings import SINGLE, UNSAID, Holdings, columns_for
from bayescbf.io.positions.lines import LARGEST_WEIGHT
from bayescbf.io.positions.reader import read_holdings
from bayescbf.risk.positions import BENCHMARK, Positions
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import is_file

type Reader = Callable[[Sequence[Label]], Holdings]


def _given(holdings: Holdings, _assets: Sequence[Label]) -> Holdings:
    return holdings


def _in_order(weights: WeightsLike, assets: Sequence[Label]) -> Holdings:
    return Holdings.of(assets, portfolio_weights(weights, assets)[:, None], columns_for([SINGLE]))


def _of_numbers(frame: pd.DataFrame) -> Holdings:
    """Read assets by portfolios, or dates by assets. Among several, a blank is no position."""
    if isinstance(frame.index, pd.DatetimeIndex):
        dates = frame.index.tz_localize(None).normalize()
        frame = frame.T.set_axis(columns_for([SINGLE] * len(dates), dates), axis=1)
    else:
        frame = frame.set_axis(columns_for(frame.columns), axis=1)
    if frame.columns.has_duplicates or frame.empty:
        raise InputError("Each portfolio needs positions, and each date or name one column.")
    amounts = as_numbers(frame.fillna(0) if frame.shape[1] > 1 else frame, "The positions")
    for name in frame.index[~np.isfinite(amounts).all(axis=1)]:
        raise InputError(f"The position of {name} is no finite number. Give one.")
    return Holdings.of(frame.index, amounts.copy(), frame.columns)


def _holds_numbers_alone(frame: pd.DataFrame) -> bool:
    if (
        frame.index.nlevels > 1
        or is_unnamed(frame.index)
        or {x.kind for x in frame.dtypes} - set("iuf")
    ):
        return False
    is_dated = isinstance(frame.index, pd.DatetimeIndex)
    return is_dated or not {role(str(header)) for header in frame} & {*AMOUNTS, "price"}


def _reader(source: WeightsLike, columns: Mapping[str, str], decimal: str | None) -> Reader:
    """Take a copy of the positions. Which cells are names shows only beside a panel's assets."""
    if isinstance(source, Holdings):
        return partial(_given, source)
    if isinstance(source, str | os.PathLike):
        cells, delimiter = read_cells(Path(source).expanduser())
        return partial(
            read_holdings,
            cells,
            columns,
            decimal or (None if delimiter else "."),
            delimiter,
            "line",
        )
    if isinstance(source, xr.DataArray) and source.indexes and source.ndim <= 2:
        source = source.to_pandas()
    if isinstance(source, Mapping):
        is_nested = any(np.ndim(x) or isinstance(x, Mapping) for x in source.values())
        source = pd.DataFrame(source) if is_nested else pd.Series(source, dtype=object)
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        source = pd.DataFrame(source)
    if isinstance(source, pd.Series) and source.index.nlevels > 1:
        source = source.to_frame(source.name or "position")
    if isinstance(source, pd.DataFrame) and len(source) == 1 and is_unnamed(source.index):
        is_row = not columns and not any(role(str(header)) for header in source)
        source = source.iloc[0] if is_row else source
    if isinstance(source, pd.Series) and not isinstance(source.index, pd.RangeIndex):
        if not (columns or role(str(source.name)) == "quantity"):
            return partial(_given, _of_numbers(source.to_frame(SINGLE)))
        source = source.to_frame(source.name or next(iter(columns.values())))
    if not isinstance(source, pd.DataFrame):
        return partial(_in_order, as_numbers(source, "The positions").copy())
    if not columns and _holds_numbers_alone(source):
        return partial(_given, _of_numbers(source))
    return partial(read_holdings, cells_of(source), columns, decimal or ".", "", "row")


class _Source:
    """A mapping, a frame or a file. It keeps its last reading, so a trade reads no file again."""

    def __init__(
        self, source: WeightsLike, columns: Mapping[str, str], decimal: str | None
    ) -> None:
        self.path = str(source) if isinstance(source, str | os.PathLike) else ""
        with self._naming_the_file():
            self._read = _reader(source, columns, decimal)
        self._last: tuple[list[Label], Holdings] | None = None

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}" if self.path else str(error)) from None

    def read(self, assets: Sequence[Label]) -> Holdings:
        if self._last is None or self._last[0] != list(assets):
            with self._naming_the_file():
                holdings = self._read(assets)
            if self.path:
                places = (f"{self.path}, " + holdings.lines["place"]).str.removesuffix(", ")
                holdings = replace(holdings, lines=holdings.lines.assign(place=places))
            self._last = list(assets), holdings
        return self._last[1]


def _aligned(parts: list[Holdings]) -> Holdings:
    """Add positions. Those of one portfolio without dates are added to every column."""
    columns = max(
        (part.amounts.columns for part in parts), key=lambda x: (len(x), x[0][0] != SINGLE)
    )
    sizes = [part.amounts.abs().to_numpy().max() for part in parts]
    if (
        0 < sizes[0] <= 1
        and max(sizes) > LARGEST_WEIGHT
        and set(parts[0].lines["kind"]) == {UNSAID}
    ):
        raise InputError("The positions are weights, and the trades are money. Give both alike.")
    for i, part in enumerate(parts):
        if part.amounts.shape[1] == 1:
            parts[i] = part.under(columns)
        elif set(part.amounts.columns) != set(columns):
            raise InputError("Positions can be added only if they have the same names and dates.")
    return Holdings.concat(parts)


class Portfolio:
    """Positions, in any currencies, with their attributes. Whatever takes weights takes one.

    ``portfolio + trades`` adds a mapping, a frame or another portfolio. A trade is in the base
    currency, and takes its asset's currency and attributes from the positions.

    Parameters
    ----------
    positions : mapping, Series, DataFrame or path
        Values, quantities or weights. A table has a line for each position, or a column for each
        portfolio, or a row for each date. Bare numbers are money if any is over 10.
    base : str, optional
        The currency of the figures, such as ``"USD"``. A foreign position is then also one in its
        exchange rate, which the data must hold, under a name such as ``EURUSD``.
    benchmark : name, mapping, DataFrame, path or Portfolio, optional
        It is scaled to the portfolio's net value, and gives the tracking error and the beta.
    columns : mapping, optional
        The headers of any of ``asset``, ``value``, ``quantity``, ``weight``, ``currency``, ``date``
        and ``portfolio``; None for a role that no column has. Other columns of text are
        attributes, for `Risk.by`.
    decimal : {".", ","}, optional
        The decimal mark, where a file does not show it.

    Examples
    --------
    >>> held = cbf.Portfolio({"SP500": 600_000, "WTI": 400_000, "cash": 50_000})
    >>> forecast.risk(held + {"WTI": -400_000}, level=0.05).units
    'money'
    """

    def __init__(
        self,
        positions: WeightsLike,
        base: str | None = None,
        benchmark: WeightsLike | None = None,
        columns: Mapping[str, str] | None = None,
        *,
        decimal: str | None = None,
    ) -> None:
        for name in columns or {}:
            require_choice("role", name, ROLES)
        if base is not None:
            require_choice("base currency", currency_code(str(base)), CODES)
        self.base = None if base is None else currency_code(base)
        self.name = Path(positions).stem if isinstance(positions, str | os.PathLike) else ""
        self._money: bool | None = None
        self._benchmark: Portfolio | None = None
        if isinstance(positions, Portfolio):
            vars(self).update(vars(positions), base=self.base or positions.base)
        else:
            self._sources = [_Source(positions, dict(columns or {}), decimal)]
        if isinstance(benchmark, str | int) and not is_file(str(benchmark)):
            benchmark = (
                read_inline(str(benchmark))
                if re.search(r"=[-+.\d]", str(benchmark))
                else {benchmark: 1}
            )
        if benchmark is not None:
            self._benchmark = Portfolio(benchmark, decimal=decimal)

    def __repr__(self) -> str:
        facts = [repr(self.name)] * bool(self.name) + [f"in {self.base}"] * bool(self.base)
        facts += ["with a benchmark"] * (self._benchmark is not None)
        return f"<{' '.join(['Portfolio', *facts])}>"

    def __add__(self, trades: WeightsLike) -> Self:
        other = Portfolio(trades)
        if self.base and other.base and self.base != other.base:
            raise InputError(
                f"One is in {self.base}, and the other in {other.base}. Give one base."
            )
        added = copy(self)
        added._sources = [*self._sources, *other._sources]
        added.base = self.base or other.base
        return added

    def __radd__(self, other: WeightsLike) -> Self:
        return self if isinstance(other, int) and other == 0 else self + other

    def _holdings(self, assets: Sequence[Label]) -> Holdings:
        parts = [source.read(assets) for source in self._sources]
        return parts[0] if len(parts) == 1 else _aligned(parts)

    def _among(self, assets: Sequence[Label], differences: Collection[str]) -> Positions:
        holdings = self._holdings(assets)
        if self._benchmark is not None:
            benchmark = self._benchmark._holdings(assets)
            if len(benchmark.portfolios) > 1:
                raise InputError("The benchmark holds several portfolios. Give one.")
            dates = benchmark.amounts.columns.get_level_values("date")
            renamed = benchmark.under(columns_for([BENCHMARK] * len(dates), dates))
            holdings = Holdings.concat([holdings, renamed])
        return Positions(holdings, assets, self.base, self._money, are_named(assets, differences))


def matched(portfolio: Portfolio, assets: Sequence[Label], provenance: Provenance) -> Positions:
    """Read a portfolio among the assets of some data."""
    return portfolio._among(assets, provenance.differences)


def weights_among(given: WeightsLike | None, days: Observations) -> np.ndarray:
    """Read one portfolio, for figures that do not depend on its size."""
    portfolio = as_portfolio(given)
    if portfolio is None:
        return portfolio_weights(given, days.assets)
    positions = matched(portfolio, days.assets, days.provenance)
    positions.require_single()
    per_unit = PER_UNIT[days.units or "percent"] if positions.is_money else None
    return np.asarray(positions.after(days, per_unit).payoff.deltas[0])


def of_columns(weights: pd.DataFrame) -> Portfolio:
    """Take a column for each portfolio, whatever they are called."""
    return Portfolio(_of_numbers(weights))


def in_money(portfolio: Portfolio, money: bool | None) -> Portfolio:
    """Say whether a portfolio's bare numbers are money; None leaves that as it is."""
    told = copy(portfolio)
    told._money = portfolio._money if money is None else money
    return told


def as_portfolio(given: object) -> Portfolio | None:
    """Read a path, or a frame that holds more than weights by name. Give None for plain weights."""
    if isinstance(given, pd.DataFrame):
        is_dated = isinstance(given.index, pd.DatetimeIndex) and len(given) > 1
        texts = given.select_dtypes(exclude="number").to_numpy(object)
        has_text = any(isinstance(cell, str) for cell in texts.flat)
        is_counted = any(role(str(header)) == "quantity" for header in given)
        return Portfolio(given) if is_dated or has_text or is_counted else None
    if isinstance(given, str | os.PathLike):
        return Portfolio(given)
    return given if isinstance(given, Portfolio) else None
