"""The portfolio that a report is about, and the units in which the page gives its figures."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import are_named, assets_in, format_label
from bayescbf.data.observations import Observations
from bayescbf.data.provenance import Provenance
from bayescbf.data.types import Label, WeightsLike
from bayescbf.data.units import PER_UNIT
from bayescbf.forecast.forecast import Forecast
from bayescbf.report.morning import offsetting
from bayescbf.risk.figures import Risk
from bayescbf.risk.portfolio import Portfolio, in_money, matched
from bayescbf.support.errors import InputError

LEVEL = 0.01
_HORIZONS = 4
_WORST, _SHOCKED, _SIGMAS = 5, 3, 5
_OUTLYING, _RECENT, _YOUNG = 10, 120, 60  # Typical moves, and days.
_SPLITS = np.log([2, 3, 4, 5, 7, 8, 10, 15, 20])


@dataclass(frozen=True, eq=False)
class Subject:
    """A portfolio, or None for equal weights. Figures are in money, or in percent if known."""

    weights: Portfolio | None
    money: bool
    units: str | None

    @classmethod
    def of(
        cls, weights: WeightsLike | None, Y: xr.DataArray, money: bool | None, units: str | None
    ) -> Self:
        """Tell money from weights, and refuse money whose returns have no units."""
        if weights is None:
            return cls(None, False, units)
        portfolio = in_money(Portfolio(weights), money)
        positions = matched(portfolio, assets_in(Y), Provenance.of(Y))
        positions.require_single()
        money = positions.is_money
        if money and units is None:
            raise InputError(
                "The positions are in money, so losses need the units of the returns. Give "
                "units='percent' or units='decimal'; or, if they are weights, --no-money."
            )
        return cls(portfolio, money, units)

    @property
    def percent(self) -> float:
        """The factor that takes an asset's return to the page's units."""
        return 100 / PER_UNIT[self.units] if self.units else 1.0

    @property
    def factor(self) -> float:
        """The same for the portfolio's figures."""
        return 1.0 if self.money else self.percent

    def of_asset(self, value: float) -> str:
        """Write an asset's return, or its volatility."""
        value = self.percent * value
        size = abs(value)
        places = max(0, 2 - int(np.floor(np.log10(size)))) if size else 0
        return f"{value:.{min(places, 9)}f}" + "%" * bool(self.units)

    def spell(self, value: float) -> str:
        """Write one of the portfolio's figures."""
        if not self.money:
            return self.of_asset(value)
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:,.2f}"

    @property
    def key(self) -> str:
        """Say what the figures' units are."""
        if self.money:
            return "Figures are in the positions' money."
        if self.units:
            return "Figures are in percent of the portfolio's value."
        return (
            "The data do not say their units, so figures are in those of the returns. Give "
            "--units percent or --units decimal to have them named."
        )


@dataclass(frozen=True, eq=False)
class Exposure:
    """A portfolio under a forecast that has returns."""

    portfolio: Subject
    forecast: Forecast
    days: Observations

    @cached_property
    def risks(self) -> list[Risk]:
        """Over the next step, and over the whole horizon."""
        return [self._risk(days) for days in sorted({1, len(self.forecast.variances)})]

    def _risk(self, days: int) -> Risk:
        held = self.portfolio
        return self.forecast.risk(held.weights, LEVEL, days, money=held.money, units=held.units)

    def by_horizon(self) -> pd.DataFrame:
        """Give the value at risk and shortfall of a few holding periods, in the page's units."""
        first, last = self.risks[0], self.risks[-1]
        between = np.unique(np.geomspace(1, last.days, _HORIZONS).round().astype(int))[1:-1]
        rows = {
            risk.days: (risk.value_at_risk, risk.expected_shortfall)
            for risk in (first, *map(self._risk, between.tolist()), last)
        }
        names = [f"{LEVEL:.0%} value at risk", f"{LEVEL:.0%} expected shortfall"]
        return self.portfolio.factor * pd.DataFrame(rows, names).T

    @property
    def netted(self) -> pd.DataFrame:
        """The `positions`, with those that offset each other in one row."""
        labels = offsetting(self.positions["weight"], self.forecast.return_covariance())
        groups = self.risks[0].by(labels)
        return groups.assign(share=groups["volatility"] / self.risks[0].volatility)

    @cached_property
    def positions(self) -> pd.DataFrame:
        """The next step's contributions, the largest first, with their shares of the volatility."""
        risk = self.risks[0]
        held = risk.contributions[risk.contributions["weight"] != 0]
        held = held.assign(share=held["volatility"] / risk.volatility)
        return held.sort_values("share", ascending=False)

    @cached_property
    def _returns(self) -> pd.DataFrame:
        values = np.where(self.days.observed[:, None], self.days.require_returns(), np.nan)
        return pd.DataFrame(values, self.days.time, self.days.assets)[self.positions.index]

    def move(self, asset: Label, value: float) -> str:
        """Write an asset's return, or a differenced series' change in its own units."""
        if are_named([asset], self.days.provenance.differences).any():
            return f"{value:+.3g} in its units"
        return self.portfolio.of_asset(value)

    def _gain(self, shocks: Label | dict[Label, float]) -> float:
        return float(self.risks[0].gains(self.forecast.stress(shocks)).iloc[0])

    def replays(self) -> pd.DataFrame:
        """Replay the past days that would cost today's positions most."""
        returns = self._returns.dropna(how="all")
        is_priced = ~are_named(returns.columns.tolist(), self.days.provenance.differences)
        sizes = self.portfolio.percent / 100 if self.portfolio.money else 1.0
        deltas = self.positions["weight"] * np.where(is_priced, sizes, 1.0)
        typical = returns.loc[:, is_priced].mean(axis=1).fillna(0)
        rough = returns.fillna(0) @ deltas + typical * (1.0 * returns.isna() @ (deltas * is_priced))
        days = rough.nsmallest(2 * _WORST).index
        columns = {
            "gain": list(map(self._gain, days)),
            "absent": returns.loc[days].isna().sum(axis=1),
        }
        return pd.DataFrame(columns, days).nsmallest(_WORST, "gain")

    def shocks(self) -> pd.DataFrame:
        """Move each of the largest contributors against its position, and the rest with it."""
        top = self.positions[:_SHOCKED]
        spreads = np.sqrt(np.diag(self.forecast.return_covariance().loc[top.index, top.index]))
        sizes = 10 / self.portfolio.percent if self.portfolio.units else _SIGMAS * spreads
        is_differenced = are_named(top.index.tolist(), self.days.provenance.differences)
        moves = -np.sign(top["weight"]) * np.where(is_differenced, _SIGMAS * spreads, sizes)
        return pd.DataFrame({"move": moves, "gain": [self._gain({k: x}) for k, x in moves.items()]})

    def problems(self) -> pd.DataFrame:
        """List the positions whose data may distort their risk, the largest share of it first."""
        returns, faults = self._returns, []
        typical = returns.abs().where(returns != 0)[-2 * _RECENT :].median() / 0.6745
        scores = returns[-_RECENT:] / typical
        alone = (
            scores.abs().div(scores.abs().median(axis=1).clip(1), axis=0)
            if len(typical) > 2
            else scores.abs()
        )
        for name, series in returns.items():
            count = series.count()
            if count < min(_YOUNG, len(returns) // 2):
                faults.append((name, f"has only {count} return(s), so its risk is partly assumed"))
            elif alone[name].max() > _OUTLYING:
                day = alone[name].idxmax()
                move = series[day]
                day = format_label(day)
                is_price = name not in self.days.provenance.differences
                split = (
                    is_price
                    and self.portfolio.units
                    and (np.abs(abs(move) * self.portfolio.percent / 100 - _SPLITS).min() < 0.06)
                )
                verdict = "looks like a split" if split else "may be news, or a bad price"
                faults.append((name, f"moved {self.move(name, move)} on {day}: {verdict}"))
            if count and np.isnan(series.iloc[-1]):
                faults.append(
                    (name, f"has no return after {format_label(series.last_valid_index())}")
                )
        table = pd.DataFrame(faults, columns=["asset", "problem"]).set_index("asset")
        return table.join(self.positions["share"]).sort_values("share", key=abs, ascending=False)
