"""Positions that are matched to a panel's assets and exchange rates."""

import difflib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np
import pandas as pd
import scipy

from bayescbf.data.array import abridge, format_label, positions
from bayescbf.data.currencies import CODES, DOLLARS, exchange_paths, main_unit
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.io.positions.holdings import UNSAID, Holdings
from bayescbf.io.positions.lines import LARGEST_WEIGHT
from bayescbf.io.positions.rows import CASH
from bayescbf.risk.exposures import Exposures
from bayescbf.risk.payoff import Payoff
from bayescbf.support.errors import DataWarning, InputError, warn

BENCHMARK = "(benchmark)"
_DOLLAR_CURRENCIES = ("USD", "CAD", "AUD", "NZD", "HKD", "SGD", "TWD", "MXN")


def _inherited(frame: pd.DataFrame, assets: np.ndarray) -> pd.DataFrame:
    """Fill in what a line does not say from another line of its asset."""
    if frame.empty or frame.notna().all(axis=None):
        return frame
    keys = np.where(assets < 0, -1 - np.arange(len(assets)), assets)
    return frame.fillna(frame.groupby(keys).transform("first"))


class Positions:
    """Holdings, with any benchmark as one more portfolio, among the assets of a panel."""

    def __init__(
        self,
        holdings: Holdings,
        assets: Sequence[Label],
        base: str | None,
        money: bool | None,
        differenced: np.ndarray,
    ) -> None:
        self.holdings = holdings
        self.assets = list(assets)
        self.portfolios = holdings.portfolios.drop(BENCHMARK, errors="ignore")
        self.amounts = holdings.amounts.to_numpy(float)
        self.kinds = holdings.lines["kind"].to_numpy(object)
        self.names = holdings.lines["asset"].to_numpy(object)
        self.at = self._matched()
        is_sensitivity = differenced[self.at] & (self.at >= 0)
        self._refuse_market_values(is_sensitivity)
        self.is_money = self._is_money(money, is_sensitivity)
        self._settle_currencies(base)

    def _refuse(self, line: int, problem: str) -> NoReturn:
        place = self.holdings.lines["place"].iloc[line]
        raise InputError(f"{place}: {problem}" if place else problem)

    def _matched(self) -> np.ndarray:
        at = positions(self.names, self.assets, "the assets")
        for line in np.flatnonzero(at < 0).tolist():
            name = str(self.names[line])
            if name and not CASH.search(name) and name not in CODES:
                by_capitals = {str(asset).upper(): asset for asset in self.assets}
                nearest = difflib.get_close_matches(name.upper(), by_capitals, 1, 0.0)[0]
                self._refuse(
                    line,
                    f"Unknown asset {name!r}. The nearest is {by_capitals[nearest]!r}. Rename it, "
                    "or add its prices to the data. For an option or a bond that has none, put "
                    "its sensitivities to the underlying or to yields in its place.",
                )
        return at

    def _refuse_market_values(self, is_sensitivity: np.ndarray) -> None:
        is_worth = self.holdings.lines["is_worth"].to_numpy(bool)
        for line in np.flatnonzero(is_sensitivity & is_worth).tolist():
            self._refuse(
                line,
                f"{self.names[line]} is differenced, so its position is money for each unit, and "
                "not a market value. For a yield, that is minus the value times the duration over "
                "100. Put that in its line, and head the column Exposure.",
            )

    def _settle_currencies(self, base: str | None) -> None:
        lines = self.holdings.lines
        stated = lines["currency"].to_numpy(object)
        denominations = lines["denomination"].to_numpy(object)
        is_code = (self.at < 0) & (stated == "") & np.isin(self.names, CODES)
        stated = np.where(is_code, self.names, stated)
        denominations = np.where(is_code, self.names, denominations)
        if (stated != "").any():
            known = pd.DataFrame(np.where(stated == "", None, stated))
            stated = _inherited(known, self.at)[0].fillna("").to_numpy(object)
        stated = np.where(stated == "", denominations, stated)
        denominations = np.where(self.kinds == "quantity", stated, denominations)
        denominations = np.where(self.kinds == "weight", "", denominations)
        named = {main_unit(code)[0] for code in {*stated, *denominations} - {"", DOLLARS}}
        if DOLLARS in stated and named and not named & set(_DOLLAR_CURRENCIES):
            named.add("USD")
        base = base or self.holdings.base or (next(iter(named)) if len(named) == 1 else "")
        dollars = base if base in _DOLLAR_CURRENCIES or not (base or named) else "USD"
        self.base = dollars.strip(DOLLARS) if base == DOLLARS else base
        self.denominations = np.where(denominations == DOLLARS, dollars, denominations)
        currencies = [main_unit(dollars if x == DOLLARS else x)[0] or self.base for x in stated]
        self.currencies = np.array(currencies, object)
        self.paths = exchange_paths(self.assets, self.base) if named - {self.base} else {}
        lacking = sorted(set(self.currencies) - {self.base, *self.paths})
        if lacking:
            self._without_rates(lacking)

    def _without_rates(self, lacking: list[str]) -> None:
        """Refuse, unless the source converts these currencies or needs no conversion."""
        converted = self.holdings.converted
        is_converted = np.isin(self.denominations, ["", self.base, *self.paths])
        is_converted &= (self.kinds != "weight") | (not self.base)
        if converted is not None and self.base:
            is_converted |= (np.isfinite(converted.to_numpy(float)) | (self.amounts == 0)).all(1)
        for line in np.flatnonzero(np.isin(self.currencies, lacking) & ~is_converted).tolist():
            if not self.base:
                self._refuse(
                    line,
                    f"The positions are in several currencies, {abridge(lacking)}, which cannot "
                    f"be added. Give base={lacking[0]!r} or another, with their rates in the data.",
                )
            self._refuse(
                line,
                f"The currency {self.currencies[line]} has no rate. Add "
                f"{self.currencies[line]}{self.base} to the data, either way round or as a cross.",
            )
        pairs = abridge([currency + self.base for currency in lacking], 12)
        remedy = f"add {pairs} to the data" if self.base else "give base=, and add their rates"
        warn(
            f"The currency risk of {abridge(lacking, 12)} is left out, and the positions' own "
            f"conversion is used. To include it, {remedy}.",
            DataWarning,
        )

    def attributes(self) -> pd.DataFrame:
        """Describe each line by its asset, its currency and the source's other columns."""
        names = [self.assets[i] if i >= 0 else "cash" for i in self.at]
        matched = {"asset": names, "currency": [code or None for code in self.currencies]}
        others = _inherited(self.holdings.attributes, self.at).drop(
            columns=list(matched), errors="ignore"
        )
        return pd.concat([pd.DataFrame(matched), others], axis=1)

    def _is_money(self, given: bool | None, is_sensitivity: np.ndarray) -> bool:
        """Tell money from weights: by the source's word, or else by their size."""
        is_own = self.holdings.amounts.columns.get_level_values(0) != BENCHMARK
        amounts = np.abs(self.amounts[:, is_own])
        if amounts[~is_sensitivity].any(axis=0).all():  # A sensitivity's size shows nothing.
            amounts[is_sensitivity] = 0
        elif given is None and not amounts[~is_sensitivity].any():
            return True
        kinds = set(self.kinds[amounts.any(axis=1)])
        if "weight" in kinds and kinds & {"value", "quantity"}:
            raise InputError("Some positions are weights, and some are money. Give all alike.")
        if given is not None or kinds & {"value", "quantity"}:
            return given is not False
        names = self.holdings.amounts.columns.get_level_values(0)[is_own]
        large = pd.Series(amounts[self.kinds == UNSAID].max(axis=0, initial=0), names)
        large = large if names.is_unique else large.groupby(level=0).max()
        if large.max() > LARGEST_WEIGHT and ("weight" in kinds or large.min() <= 1):
            raise InputError(
                f"{large.idxmax()} seems to be in money, and {large.idxmin()} in weights. Measure "
                "them apart, or give money=True."
            )
        return bool(large.max() > LARGEST_WEIGHT)

    def require_dates_until(self, last: Label) -> None:
        """Refuse positions that are dated after the data.

        One row of bare numbers needs no prices of its date, so for money that is only said.
        """
        dates = self.holdings.amounts.columns.get_level_values("date")
        if not (isinstance(last, pd.Timestamp) and dates.max() > last):
            return
        problem = (
            f"The positions are dated {format_label(dates.max())}, after the data's last day, "
            f"{format_label(last)}. Update the data, or leave out the later dates."
        )
        if dates.nunique() > 1 or set(self.kinds) != {UNSAID}:
            self._refuse(int(np.abs(self.amounts[:, dates.argmax()]).argmax()), problem)
        if self.is_money:
            warn(problem, DataWarning)

    @cached_property
    def _dates(self) -> tuple[np.ndarray, pd.DatetimeIndex]:
        """Each column's portfolio, with -1 for the benchmark; and from when it holds."""
        columns = self.holdings.amounts.columns
        owners = self.portfolios.get_indexer(columns.get_level_values(0))
        dates = pd.DatetimeIndex(columns.get_level_values(1))
        return owners, dates.where(pd.Index(owners).duplicated(keep=False))

    def _columns_on(self, date: Label) -> np.ndarray:
        """Find the latest column of each portfolio, and then the benchmark's; -1 if none is yet."""
        owners, dates = self._dates
        order = np.argsort(dates.to_numpy(), kind="stable")
        if isinstance(date, pd.Timestamp):
            order = order[~(dates[order] > date)]
        columns = np.full(len(self.portfolios) + 1, -1)
        columns[owners[order]] = order
        return columns

    @cached_property
    def _needs_prices(self) -> bool:
        return bool(self.paths) or "quantity" in self.kinds

    def _rate(self, currency: str, closes: np.ndarray) -> float:
        """Give a currency's worth in the base; NaN if the data do not show it."""
        unit, factor = main_unit(currency)
        if unit in ("", self.base):
            return factor
        path = self.paths.get(unit)
        return np.nan if path is None else factor * np.prod(closes[path != 0] ** path[path != 0])

    def _values(self, columns: np.ndarray, closes: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
        """Give the values in the base currency, by (column, line); NaN without a price."""
        amounts = np.where(columns[:, None] < 0, 0.0, self.amounts.T[columns])
        rates = {currency: self._rate(currency, closes) for currency in set(self.denominations)}
        is_counted = (self.kinds == "quantity") & ~is_linear[self.at]
        prices = np.where(is_counted, closes[self.at], 1.0)
        values = amounts * (prices * [rates[currency] for currency in self.denominations])
        if self.holdings.converted is not None:
            converted = self.holdings.converted.to_numpy(float).T[columns]
            converted = converted * self._rate(self.holdings.base, closes)
            values = np.where(np.isnan(values) & np.isfinite(prices), converted, values)
        return np.where(amounts == 0, 0.0, values)

    def _refuse_unpriced(self, line: int, closes: np.ndarray) -> NoReturn:
        if self.kinds[line] == "quantity" and np.isnan(closes[self.at[line]]):
            self._refuse(
                line,
                f"{self.names[line]} is given as a quantity of shares, and the data hold no price "
                "of it. Make the panel from prices, or add a column named value.",
            )
        currency = main_unit(self.denominations[line])[0]
        self._refuse(
            line,
            f"The value is in {currency}, and the data hold no level of {currency}{self.base}. "
            f"Make the panel from prices, or give the values under 'value {self.base}'.",
        )

    @cached_property
    def _legs(self) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """Each line's leg, and the foreign legs' signs."""
        n = len(self.assets)
        is_foreign = np.isin(self.currencies, list(self.paths)) & (self.currencies != self.base)
        pairs = list(zip(self.at[is_foreign], self.currencies[is_foreign], strict=True))
        numbers = {pair: number for number, pair in enumerate(dict.fromkeys(pairs))}
        signs = np.zeros((len(numbers), n + 1))
        for (asset, currency), number in numbers.items():
            signs[number, :n] = self.paths[currency]
            signs[number, asset] += 1
        legs = self.at.copy()
        legs[is_foreign] = [n + numbers[pair] for pair in pairs]
        return legs, scipy.sparse.csr_array(signs[:, :n])

    def require_single(self) -> None:
        """Refuse several portfolios."""
        if len(self.portfolios) > 1:
            raise InputError(
                f"These are several portfolios: {abridge(list(map(str, self.portfolios)))}. Give "
                "one here; risk and backtest take several."
            )

    def after(self, days: Observations, per_unit: float | None) -> Exposures:
        """Value them at the last closes; in money, given the return that doubles a position."""
        self.require_dates_until(days.time[-1])
        exposures = self.on(days, len(days) - 1, per_unit, True)
        for name in self.portfolios[~exposures.payoff.deltas.any(axis=1)]:
            which = f"The portfolio {name}" if len(self.portfolios) > 1 else "The portfolio"
            self._refuse(0, f"{which} holds only cash, or its positions are all zero. Add one.")
        return exposures

    def on(self, days: Observations, t: int, per_unit: float | None, is_strict: bool) -> Exposures:
        """Value them on a day. Unless `is_strict`, a position without a price yet is left out."""
        closes = days.standing_closes[t] if self._needs_prices else np.full(days.n, np.nan)
        differenced = days.differenced
        columns = self._columns_on(days.time[t])
        values = self._values(columns, closes, differenced)
        for line in np.flatnonzero(np.isnan(values).any(axis=0) & is_strict).tolist():
            self._refuse_unpriced(line, closes)
        values = np.nan_to_num(values)
        legs, foreign = self._legs
        is_held = ~differenced[self.at] | (self.at < 0)
        is_linear = np.append(differenced, np.zeros(foreign.shape[0], bool)) | (per_unit is None)
        sizes = np.where(is_linear, 1.0, 1 / (per_unit or 1.0))
        benchmark = None
        if columns[-1] >= 0:
            net = values @ is_held
            scales = net[:-1] if per_unit else np.ones(len(net) - 1)
            if is_strict and min(net[-1], scales.min()) <= 0:
                name = self.portfolios[scales.argmin()] if net[-1] > 0 else BENCHMARK
                raise InputError(
                    "A benchmark is scaled to the portfolio's net value, and both must have one "
                    f"above zero, as {name!r} has not. Add a line for the cash."
                )
            benchmark = np.outer(scales / (net[-1] or 1.0), values[-1])
        payoff = Payoff(values[:0], foreign, sizes, is_linear)
        legs = np.where(is_held, legs, self.at)
        about = self.portfolios, self.attributes, self.names, self.is_money, self.base
        exposures = Exposures(*about, values[:-1], benchmark, legs, is_held, payoff, self.assets)
        return replace(exposures, payoff=payoff.holding(exposures.by_leg(exposures.values)))
