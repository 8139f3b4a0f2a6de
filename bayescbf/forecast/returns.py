"""What a forecast says about close-to-close returns: their covariance, risk and stress."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.filter import History
from bayescbf.data.array import abridge, as_numbers, format_label, is_unnamed, positions, spelling
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label, Labels, WeightsLike
from bayescbf.data.units import PER_UNIT, require_units
from bayescbf.forecast.means import MeanForecast, probabilities
from bayescbf.forecast.predictor import Predictor, warn_if_thin
from bayescbf.io.positions.holdings import SINGLE
from bayescbf.risk.distribution import ReturnDistribution
from bayescbf.risk.figures import Risk
from bayescbf.risk.measurement import MEASURES, Measurement
from bayescbf.risk.notes import (
    warn_if_drifting,
    warn_if_implied,
    warn_if_impossible,
    warn_if_plain_money,
)
from bayescbf.risk.payoff import Payoff
from bayescbf.risk.portfolio import Portfolio, as_portfolio, in_money, matched, of_columns
from bayescbf.risk.simulated import SimulatedReturns
from bayescbf.risk.stress import implied, replay, replayed
from bayescbf.support.errors import DataWarning, InputError, require_choice, warn

_DATES = str, int, np.integer, datetime.date, np.datetime64


class Resampling(NamedTuple):
    """The days behind a forecast's scenarios, and the user's settings for them."""

    history: History
    half_life: float | None
    draws: int | None
    seed: int
    from_model: Predictor | None = None  # It is given if the model draws the returns itself.


@dataclass(frozen=True, eq=False, repr=False)
class ReturnForecast(MeanForecast):
    """The part of a `Forecast` that needs daily returns."""

    _resampling: Resampling | None = None

    @cached_property
    def _distribution(self) -> ReturnDistribution:
        if self._resampling is None or self._resampling.history.parts[0].returns is None:
            raise InputError(
                "A value at risk needs daily returns, as does all else about returns, since "
                "realized matrices miss the overnight return and the returns' tails. Fit the model "
                "with returns=."
            )
        history, half_life, draws, seed, from_model = self._resampling
        next_day = ReturnDistribution.after(history, self._outlook, half_life)
        if from_model is not None:
            next_day = SimulatedReturns(
                history.filter, next_day.pool, self._outlook, state=from_model.state
            )
        return replace(next_day, horizon=self._steps, draws=draws, seed=seed)

    @property
    @override
    def _days(self) -> Observations:
        return super()._days if self._resampling is None else self._resampling.history.days

    @property
    @override
    def _volatilities(self) -> np.ndarray:
        has_returns = self._days.returns is not None
        return self._distribution.outlook.volatilities if has_returns else super()._volatilities

    def _tail_levels(self, level: float | Sequence[float], steps: int) -> np.ndarray:
        levels = probabilities("level", level)
        if levels.max() > 0.5:
            raise InputError(
                f"level is the tail's probability, such as 0.01, not {levels.max():g}."
            )
        paths = self._distribution.path_count if steps > 1 else None
        warn_if_thin(levels, paths, self._distribution.effective_days)
        return levels

    def _tail(
        self, which: int, level: float | Sequence[float], weights: WeightsLike | None
    ) -> xr.DataArray:
        portfolio = as_portfolio(weights)
        payoff = self._payoff(portfolio or weights)
        levels = self._tail_levels(level, self._steps)
        steps = range(1, self._steps + 1)
        values = self._distribution.tails(payoff, levels, steps, self._summed)[0, which]
        days = self._steps if self._summed else 1
        self._warn_of_positions(payoff, [SINGLE], days, weights is not None)
        if portfolio is None:
            is_priced = ~self._days.differenced[self._outlook.active]
            warn_if_plain_money(payoff.values[:, is_priced], self._days.units)
        result = self._label(values, ("level", "horizon"), level=levels).rename(MEASURES[1 + which])
        return result if np.ndim(level) else result[0]

    def value_at_risk(
        self, level: float | Sequence[float] = 0.01, weights: WeightsLike | None = None
    ) -> xr.DataArray:
        """Give the loss that a portfolio exceeds with probability `level`.

        It comes from the `scenarios`, scaled to the portfolio's forecast variance. It is of each
        day alone; through `cumulative`, of the days up to it. `risk` adds contributions.

        Parameters
        ----------
        level : float or sequence of float
            0.01 is the worst 1%. A sequence adds a leading ``level`` dimension.
        weights : sequence, mapping or Portfolio, optional
            In the assets' order or by name. Equal weights by default.

        Returns
        -------
        DataArray (horizon)
            A loss is positive: in the returns' units times the weights, or a `Portfolio`'s money.

        Examples
        --------
        >>> forecast.cumulative().value_at_risk(0.05, {"SP500": 0.6, "WTI": 0.4}).sizes["horizon"]
        3
        """
        return self._tail(0, level, weights)

    def expected_shortfall(
        self, level: float | Sequence[float] = 0.01, weights: WeightsLike | None = None
    ) -> xr.DataArray:
        """Give the mean loss beyond the value at risk.

        Parameters
        ----------
        level, weights
            As for `value_at_risk`.

        Returns
        -------
        DataArray (horizon)
            In the units of the value at risk.

        Examples
        --------
        >>> bool((forecast.expected_shortfall(0.05) > forecast.value_at_risk(0.05)).all())
        True
        """
        return self._tail(1, level, weights)

    def return_covariance(self, days: int = 1) -> pd.DataFrame:
        """Give the covariance of the close-to-close returns, summed over the next days.

        This is the matrix for an optimiser. It is `matrix` rescaled by how past returns have stood
        to past matrices, so it holds the overnight return. Over several days it holds any serial
        correlation, such as that from different closing times. It depends on no seed.

        Parameters
        ----------
        days : int
            In the data's periods, which may be weeks or months; at most the forecast's horizon.

        Returns
        -------
        DataFrame (asset, asset)
            In the square of the returns' units.

        Examples
        --------
        >>> list(forecast.return_covariance(days=3).columns)
        ['SP500', 'NASDAQ', 'WTI']
        """
        covariance = self._distribution.covariance(self._within("days", days))
        return pd.DataFrame(covariance, self._assets, self._assets, copy=True)

    def scenarios(self, days: int = 1) -> pd.DataFrame:
        """Draw the close-to-close returns, summed over the next days.

        They are the last 1000 days under today's volatilities, so they keep the tails and the
        skew. Their mean is zero, their covariance is `return_covariance`, and a portfolio's
        quantile is its value at risk.

        Parameters
        ----------
        days : int
            In the data's periods, which may be weeks or months; at most the forecast's horizon.

        Returns
        -------
        DataFrame (draw, asset)
            In the returns' units: 10,000 equally likely rows, or the forecast's ``draws``. The
            index has the levels ``draw`` and ``date``: the past day, or the first of several.

        Examples
        --------
        >>> forecast.scenarios(days=3).shape
        (10000, 3)
        """
        returns, past_days = self._distribution.drawn(self._within("days", days))
        labels = np.arange(len(returns)), past_days
        index = pd.MultiIndex.from_arrays(labels, names=["draw", "date"])
        return pd.DataFrame(returns, index, self._assets)

    def _portfolio(self, weights: WeightsLike | None) -> tuple[Portfolio, bool]:
        """Read whatever `risk` takes, and tell a frame with a column for each portfolio."""
        portfolio = as_portfolio(weights)
        if portfolio is not None:
            return portfolio, False
        if isinstance(weights, Mapping | pd.Series) and not is_unnamed(weights.keys()):
            return Portfolio(weights), False
        if isinstance(weights, pd.DataFrame) and (
            len(weights) > 1 or positions(weights, self._universe, "the assets").max() < 0
        ):
            table: pd.DataFrame = weights
            if is_unnamed(table.index):
                table = table.fillna(0) if table.shape[1] > 1 else table
                columns = {name: self._plain_weights(x) for name, x in table.items()}
                table = pd.DataFrame(columns, self._assets)
            return of_columns(table), True
        return of_columns(pd.DataFrame({SINGLE: self._plain_weights(weights)}, self._assets)), False

    def _warn_of_positions(self, payoff: Payoff, names: Labels, days: int, are_given: bool) -> None:
        deltas = pd.DataFrame(payoff.deltas.T, self._assets, names)
        if are_given:
            warn_if_implied(self._distribution, deltas)
        warn_if_drifting(self._distribution, deltas, days)

    def risk(
        self,
        weights: WeightsLike | None = None,
        level: float = 0.01,
        days: int = 1,
        *,
        money: bool | None = None,
        units: str | None = None,
    ) -> Risk:
        """Measure the risk of portfolios over the next days, and each asset's part in it.

        Parameters
        ----------
        weights : Portfolio, sequence, mapping, Series, DataFrame or path, optional
            Weights or positions in money, in the assets' order or by name. A frame may have a
            column for each portfolio, and a path is read by `Portfolio`. Equal weights by default.
        level : float
            The tail's probability: 0.01 is the worst 1%.
        days : int
            In the data's periods, which may be weeks or months; at most the forecast's horizon.
        money : bool, optional
            Whether these are positions in money, each of which then gains its value times its
            simple return. By default they are if any is over 10.
        units : {"percent", "decimal"}, optional
            Those of the returns, which losses in money need. Returns made from prices know theirs.

        Returns
        -------
        Risk
            It has ``volatility``, ``value_at_risk``, ``expected_shortfall``, their
            ``standard_errors``, and a frame of ``contributions`` by asset. Weights give them in the
            returns' units, as `value_at_risk` does through `cumulative`.

        Examples
        --------
        >>> risk = forecast.risk({"SP500": 600_000, "WTI": 400_000}, level=0.05, days=3)
        >>> risk.units
        'money'
        >>> round(risk.contributions["expected_shortfall"].sum() - risk.expected_shortfall)
        0
        """
        require_units(units)
        if np.ndim(level):
            raise InputError("risk takes one level. For several, use value_at_risk.")
        portfolio, is_frame = self._portfolio(weights)
        held = matched(in_money(portfolio, money), self._universe, self._days.provenance)
        days = self._within("days", days)
        self._tail_levels(level, days)
        if held.is_money or units or self._days.units:
            units = self._units(units)
        exposures = self._exposures(held, units)
        measurement = Measurement(self._distribution, exposures, float(level), days)
        totals = measurement.figures.totals
        self._warn_of_positions(exposures.payoff, held.portfolios, days, weights is not None)
        if units and exposures.is_held[exposures.values.any(axis=0)].all():
            gross = exposures.gross * (1 if held.is_money else PER_UNIT[units])
            warn_if_impossible(totals, gross, units)
        units = "money" if held.is_money else units
        return Risk(float(level), days, self.as_of, units, measurement, is_frame or len(totals) > 1)

    def _shocks(self, shocks: object) -> np.ndarray:
        shocks = shocks.to_series() if isinstance(shocks, xr.DataArray) else shocks
        if not isinstance(shocks, Mapping | pd.Series):
            raise InputError(
                "Give shocks by name, as in {'SPY': -10}; or a past date to replay, "
                "or (first, last)."
            )
        values = as_numbers([x for _, x in shocks.items()], "shocks")
        if values.ndim != 1:
            raise InputError("Give one return for each name, as in {'SPY': -10}.")
        names = [name for name, x in zip(shocks.keys(), values, strict=True) if not np.isnan(x)]
        unknown = positions(names, self._universe, "the assets") < 0
        if unknown.any():
            require_choice("asset", spelling(names[unknown.argmax()]), map(spelling, self._assets))
        if np.isinf(values).any():
            raise InputError("A shock is infinite. Give a finite return.")
        gone = positions(names, self._assets, "the assets") < 0
        if gone.any():
            warn(
                f"{abridge([str(names[i]) for i in np.flatnonzero(gone)], 20)}: absent as of "
                f"{format_label(self.as_of)}, so these shocks were left out.",
                DataWarning,
            )
        return np.r_[values, np.nan][positions(self._assets, shocks.keys(), "the shocks")]

    def stress(
        self, shocks: Mapping[Label, float] | pd.Series | xr.DataArray | Label, days: int = 1
    ) -> pd.Series:
        """Give each asset's expected return, given those of some.

        It is the normal distribution's conditional mean under `return_covariance`.

        Parameters
        ----------
        shocks : mapping, Series, date or (first, last)
            Returns by name, in the returns' units; NaN is no shock. A past date replays its
            returns, which are the changes in the last prices; an asset that had not listed yet
            takes its conditional mean. A pair replays those of both dates and all between.
        days : int
            The days over which the shocks happen. A replay of a date sums as many, from it on.

        Returns
        -------
        Series (asset)
            In the returns' units. `Risk.gains` gives a portfolio's gain under them.

        Examples
        --------
        >>> bool(forecast.stress({"SP500": -10})["NASDAQ"] < -5)
        True
        >>> round(float(forecast.stress("2008-10")["SP500"]))
        -19
        """
        days = self._within("days", days)
        covariance = self._distribution.covariance(days)
        if isinstance(shocks, (*_DATES, tuple)) and not isinstance(shocks, bool):
            past = replayed(self._distribution.pool.days, shocks, days)
            returns = replay(past[:, self._outlook.active], covariance)
        else:
            returns = implied(self._shocks(shocks), covariance)
        return pd.Series(returns, pd.Index(self._assets, name="asset"), name="return")
