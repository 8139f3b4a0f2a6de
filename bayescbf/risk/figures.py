"""The risk of portfolios, and the questions that a desk asks of it."""

# ruff: noqa: SLF001  The functions here give the package what is no part of the public class.

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from html import escape

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label, positions
from bayescbf.data.types import Label
from bayescbf.io.dates import unit_of
from bayescbf.io.positions.headers import words
from bayescbf.risk.measurement import CAUSES, MEASURES, Earlier, Measurement
from bayescbf.risk.payoff import Payoff, simple
from bayescbf.support.errors import InputError, require_choice

_UNITS = {"money": "money", "percent": "percent", "decimal": "decimals", None: "the returns' units"}
_SHOWN, _TOP = 10, "The largest contributions to the shortfall"
_NO_GROUP = "(none)"


@dataclass(frozen=True, eq=False, repr=False)
class Risk:
    """What `Forecast.risk` finds.

    For several portfolios, each figure is a Series by portfolio, and each column of a frame has
    one for each.

    Attributes
    ----------
    level, days, as_of
        What was asked, and the last day that the model had seen.
    units : {"money", "percent", "decimal"} or None
        None stands for the returns' own units, where those are unknown.

    Examples
    --------
    >>> forecast.risk(level=0.05).contributions.shape
    (3, 5)
    """

    level: float
    days: int
    as_of: Label
    units: str | None
    _measurement: Measurement
    _is_several: bool

    @property
    def _portfolios(self) -> pd.Index:
        return self._measurement.exposures.portfolios.rename(None)

    @property
    def _assets(self) -> pd.Index:
        return pd.Index(self._measurement.exposures.assets, name="asset")

    def _figure(self, values: np.ndarray, name: str) -> float | pd.Series:
        return pd.Series(values, self._portfolios, name=name) if self._is_several else values.item()

    def _frame(self, columns: Mapping[str, np.ndarray], index: pd.Index) -> pd.DataFrame:
        """Label arrays by (portfolio, row)."""
        labels = pd.MultiIndex.from_product([list(columns), self._portfolios])
        frame = pd.DataFrame(np.vstack(list(columns.values())).T, index, labels)
        return frame if self._is_several else frame.droplevel(1, axis=1)

    @property
    def volatility(self) -> float | pd.Series:
        """The standard deviation of the gain over all the days."""
        return self._figure(self._measurement.figures.totals[:, 0], "volatility")

    @property
    def value_at_risk(self) -> float | pd.Series:
        """The loss that is exceeded with the probability `level`. Losses are positive."""
        return self._figure(self._measurement.figures.totals[:, 1], "value_at_risk")

    @property
    def expected_shortfall(self) -> float | pd.Series:
        """The mean loss beyond it."""
        return self._figure(self._measurement.figures.totals[:, 2], "expected_shortfall")

    @property
    def standard_errors(self) -> pd.Series | pd.DataFrame:
        """Those of the simulation, for the value at risk and the shortfall.

        One day needs none. They leave out the error of the model and of its past days.
        """
        errors = pd.DataFrame(self._measurement.figures.errors, self._portfolios, MEASURES[1:])
        return errors if self._is_several else errors.iloc[0]

    def _against_benchmark(self, which: int, name: str) -> float | pd.Series | None:
        figures = self._measurement.against_benchmark
        return None if figures is None else self._figure(figures[which], name)

    @property
    def tracking_error(self) -> float | pd.Series | None:
        """The volatility of the gain less the benchmark's; None without a benchmark."""
        return self._against_benchmark(0, "tracking_error")

    @property
    def beta(self) -> float | pd.Series | None:
        """The portfolio's beta to its benchmark; None without one."""
        return self._against_benchmark(1, "beta")

    @cached_property
    def contributions(self) -> pd.DataFrame:
        """By asset: its ``weight``, its ``beta`` to the portfolio, and its part in each figure.

        The parts sum to the figures. An exchange rate's weight is all that is held through it. In
        money, a beta is to the return on the net value, or on a tenth of the gross value if that is
        more; a differenced series has none. A benchmark adds ``active_weight`` and
        ``tracking_error``.
        """
        return self._frame(self._measurement.contributions(), self._assets)

    @cached_property
    def marginal(self) -> pd.DataFrame:
        """By asset, held or not: the change in each figure for one more unit of position.

        ``best_hedge`` is the trade in that asset alone which leaves the least volatility, and
        ``volatility_after`` is what it leaves.
        """
        return self._frame(self._measurement.marginal(), self._assets)

    @cached_property
    def worst_days(self) -> pd.DataFrame:
        """The past dates whose scenarios make up the tail, with their ``loss`` and ``probability``.

        Their mean loss is the shortfall. A path of several days has the date of its worst.
        """
        tables = self._measurement.worst_days()
        if self._is_several:
            return pd.concat(tables, keys=self._portfolios, names=["portfolio"])
        return tables[0]

    def by(self, attribute: str | Mapping[Label, Label] | pd.Series) -> pd.DataFrame:
        """Sum the contributions by group.

        Parameters
        ----------
        attribute : str or mapping
            A column of the `Portfolio`, ``"currency"`` or ``"asset"``: each position then counts
            with its currency's risk. Or the group of each asset and exchange rate.

        Returns
        -------
        DataFrame by group
            The columns of `contributions`, with the largest part in the shortfall first. A beta is
            the mean of the group's, by weight.

        Examples
        --------
        >>> groups = {"SP500": "stocks", "NASDAQ": "stocks", "WTI": "oil"}
        >>> sorted(forecast.risk(level=0.05).by(groups).index)
        ['oil', 'stocks']
        """
        if isinstance(attribute, str):
            described = self._measurement.exposures.attributes()
            headers = {words(header): header for header in reversed(list(described))}
            require_choice("attribute", words(attribute), reversed(headers))
            otherwise = np.where(described["asset"] == "cash", "cash", _NO_GROUP)
            groups = described[headers[words(attribute)]].astype(object)
            groups = groups.where(groups.notna(), otherwise).rename(attribute)
            columns = self._measurement.by_line()
        elif not isinstance(attribute, Mapping | pd.Series):
            raise InputError("by takes one column's name, or a mapping from assets to groups.")
        else:
            given = pd.Series(attribute, dtype=object).dropna()
            at = positions(self._assets, given.index, "the groups")
            groups = pd.Series(np.append(given, _NO_GROUP)[at], name="group")
            columns = self._measurement.contributions()
        codes, names = pd.factorize(groups)
        members = np.equal.outer(codes, np.arange(len(names)))
        has_beta = ~np.isnan(columns["beta"]) @ members
        columns["beta"] = np.nan_to_num(columns["beta"] * columns["weight"])
        sums = {name: values @ members for name, values in columns.items()}
        sums["beta"] /= np.where(has_beta & (sums["weight"] != 0), sums["weight"], np.nan)
        is_held = np.any([x.any(axis=0) for x in columns.values()], axis=0) @ members
        order = np.argsort(-sums["expected_shortfall"].sum(axis=0), kind="stable")
        table = self._frame(sums, pd.Index(names, name=groups.name))
        return table.iloc[order[is_held[order]]]

    def explain(self, earlier: "Risk") -> pd.DataFrame:
        """Say why the figures have changed.

        The ``positions`` count under today's forecast, with any change in their prices. The assets'
        ``volatilities`` and ``correlations`` count for the earlier positions, and ``tails`` is the
        change in the ratio of a figure to the volatility.

        Parameters
        ----------
        earlier : Risk
            Of the same portfolios, level, days and units.

        Returns
        -------
        DataFrame by cause
            Each column sums to the change in its figure.

        Examples
        --------
        >>> before = forecast.risk({"SP500": 1e6}, level=0.05)
        >>> change = forecast.risk({"SP500": 2e6}, level=0.05).explain(before)
        >>> round(change.loc["positions", "volatility"] / before.volatility, 6)
        np.float64(1.0)
        """
        if not isinstance(earlier, Risk):
            raise InputError("explain takes an earlier result of forecast.risk.")
        rows = self._comparable(earlier._settings, earlier._portfolios)
        then = earlier._measurement
        payoff = then.payoff.holding(then.payoff.values[rows])
        before = Earlier(
            then.exposures.assets, payoff, then.volatilities, then.figures.totals[rows]
        )
        return self._explained(before, False)

    @property
    def _settings(self) -> dict[str, object]:
        base = self._measurement.exposures.base
        return {"level": self.level, "days": self.days, "units": self.units, "base": base}

    def _comparable(self, settings: Mapping[str, object], portfolios: pd.Index) -> np.ndarray:
        """Refuse earlier figures of another kind. Find each portfolio among them."""
        for name, value in self._settings.items():
            if value and settings.get(name) and value != settings[name]:
                raise InputError(
                    f"The earlier figures have {name} {settings[name]}, and these {value}. "
                    "Measure both alike."
                )
        if len(portfolios) == len(self._portfolios) == 1:
            return np.zeros(1, int)
        rows = positions(self._portfolios, portfolios, "the earlier portfolios")
        if rows.min() < 0:
            raise InputError(
                f"The earlier figures lack {self._portfolios[rows.argmin()]!r}. "
                "Give the same portfolios."
            )
        return rows

    def _explained(self, earlier: Earlier, is_by_asset: bool) -> pd.DataFrame:
        changes = np.moveaxis(self._measurement.explain(earlier, is_by_asset), -1, 0)
        return self._frame(
            dict(zip(MEASURES, changes, strict=True)), pd.Index(CAUSES, name="cause")
        )

    def gains(self, returns: pd.Series | Mapping[Label, float]) -> pd.Series:
        """Give each portfolio's return under the assets', such as a stress, in the same units.

        In money, a position gains its value times its simple return.

        Parameters
        ----------
        returns : Series or mapping by asset
            In the returns' units, as from `Forecast.stress`.

        Returns
        -------
        Series by portfolio

        Examples
        --------
        >>> gains = forecast.risk(level=0.05).gains(forecast.stress({"SP500": -10}))
        """
        payoff = self._measurement.payoff
        returns = pd.Series(returns, dtype=float)
        of_assets = np.append(returns, np.nan)[
            positions(self._assets, returns.index, "the returns")
        ]
        absent = self._assets[np.isnan(of_assets) & payoff.deltas.any(axis=0)]
        if len(absent):
            raise InputError(
                f"{abridge(list(map(str, absent)))}: there is a position, but no return. "
                "Forecast.stress fills in those that are missing."
            )
        return pd.Series(
            payoff.gains(np.nan_to_num(of_assets)), self._portfolios.rename("portfolio")
        )

    def to_frame(self) -> pd.DataFrame:
        """Tabulate the totals and their standard errors, with a row for each portfolio.

        Returns
        -------
        DataFrame by portfolio

        Examples
        --------
        >>> "value_at_risk" in forecast.risk(level=0.05).to_frame()
        True
        """
        figures = self._measurement.figures
        columns = [*MEASURES, *(f"{name}_error" for name in MEASURES[1:])]
        table = pd.DataFrame(np.hstack(figures[:2]), self._portfolios.rename("portfolio"), columns)
        if self.tracking_error is None:
            return table
        return table.assign(tracking_error=self.tracking_error, beta=self.beta)

    @property
    def title(self) -> str:
        """Say what the figures are."""
        unit = unit_of(self._measurement.distribution.pool.days.time)
        currency = self._settings["base"] if self.units == "money" else ""
        return (
            f"Risk over {self.days} {unit}{'s' * (self.days > 1)} after "
            f"{format_label(self.as_of)}, at the {100 * self.level:g}% level, "
            f"in {currency or _UNITS[self.units]}"
        )

    def _tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        sizes = pd.DataFrame(self.contributions["expected_shortfall"]).abs().max(axis=1)
        totals = self.to_frame()
        totals = totals.drop(columns=[f"{name}_error" for name in MEASURES[1:] if self.days == 1])
        top = self.contributions.loc[sizes[sizes > 0].nlargest(_SHOWN).index]
        top = top["expected_shortfall"] if top.columns.nlevels > 1 else top
        return totals.rename_axis(None), top.rename_axis(None)

    def __repr__(self) -> str:
        totals, top = (table.to_string(float_format=spell) for table in self._tables())
        return f"{self.title}\n{totals}\n\n{_TOP}\n{top}"

    def _repr_html_(self) -> str:
        totals, top = (table.to_html(float_format=spell) for table in self._tables())
        return f"<p>{escape(self.title)}</p>{totals}<p>{_TOP}</p>{top}"


def spell(value: float) -> str:
    """Write a figure with four digits, and a sum of money in full."""
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def settings_of(risk: Risk) -> dict[str, object]:
    """Give what two results must share in order to be compared."""
    return risk._settings


def gains_by_asset(risk: Risk, returns: pd.Series) -> pd.DataFrame:
    """Share out `Risk.gains`, by (asset, portfolio)."""
    measurement = risk._measurement
    payoff = measurement.payoff
    unit_gains = simple(payoff.of_legs(returns[risk._assets].to_numpy()), payoff.is_linear)
    gains = measurement.by_asset(payoff.values, np.broadcast_to(unit_gains, payoff.values.shape))
    return pd.DataFrame(gains.T, risk._assets, risk._portfolios.rename("portfolio"))


def explained_by_table(risk: Risk, totals: pd.DataFrame, parts: pd.DataFrame) -> pd.DataFrame:
    """Explain the change from saved `totals` by portfolio, and `parts` by (portfolio, asset)."""
    rows = risk._comparable(totals.iloc[0].dropna().to_dict(), totals.index)
    weights = parts["weight"].unstack(fill_value=0.0).reindex(totals.index[rows], fill_value=0.0)
    volatilities = parts["asset_volatility"].groupby("asset").first()[weights.columns]
    today = risk._measurement.payoff
    at = positions(weights.columns, risk._assets, "the assets")
    payoff = replace(
        Payoff.linear(weights.to_numpy()), sizes=today.sizes[at], is_linear=today.is_linear[at]
    )
    figures = totals[list(MEASURES)].to_numpy()[rows]
    return risk._explained(Earlier(list(weights), payoff, volatilities.to_numpy(), figures), True)
