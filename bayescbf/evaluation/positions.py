"""The portfolios of a backtest, valued on each day by what was known then."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayescbf.data.array import portfolio_weights
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label, WeightsLike
from bayescbf.data.units import PER_UNIT
from bayescbf.io.positions.holdings import SINGLE
from bayescbf.risk.notes import warn_if_plain_money
from bayescbf.risk.payoff import Payoff
from bayescbf.risk.portfolio import as_portfolio, matched, of_columns


def _per_unit(days: Observations) -> float:
    returns = pd.DataFrame(days.require_returns()[:, ~days.differenced])
    return PER_UNIT[days.checked_units(None, returns.std().dropna().to_numpy())]


@dataclass(frozen=True, eq=False)
class PositionsByDay:
    """Each day's row of `values`, which are by (row, portfolio, leg) of the `payoff`."""

    names: list[Label]
    payoff: Payoff
    values: np.ndarray
    rows: np.ndarray
    is_money: bool = False

    @classmethod
    def of(cls, given: WeightsLike, days: Observations, first: int) -> Self:
        """Value a `Portfolio` from the day `first` on, or take plain weights."""
        portfolio = as_portfolio(given)
        if portfolio is None and isinstance(given, pd.DataFrame) and min(given.shape) > 1:
            portfolio = of_columns(given)
        rows = np.zeros(len(days), int)
        if portfolio is None:
            payoff = Payoff.linear(portfolio_weights(given, days.assets))
            warn_if_plain_money(payoff.values[:, ~days.differenced], days.units)
            return cls([SINGLE], payoff, payoff.values[None], rows)
        positions = matched(portfolio, days.assets, days.provenance)
        positions.require_dates_until(days.time[-1])
        per_unit = _per_unit(days) if positions.is_money else None
        payoff = positions.on(days, len(days) - 1, per_unit, True).payoff
        distinct: list[np.ndarray] = []
        for t in range(first, len(days)):
            values = positions.on(days, t, per_unit, False).payoff.values
            if not distinct or not np.array_equal(values, distinct[-1]):
                distinct.append(values)
            rows[t] = len(distinct) - 1
        return cls(list(positions.portfolios), payoff, np.array(distinct), rows, positions.is_money)

    def on(self, t: int) -> Payoff:
        """Give the positions that are held from a day's close."""
        return self.payoff.holding(self.values[self.rows[t]])

    def is_held(self, origins: range) -> np.ndarray:
        """Mark, by (origin, asset), those in any portfolio."""
        sizes = np.abs(self.values).sum(axis=1)
        n = self.payoff.n
        return np.asarray(
            (sizes[:, :n] + sizes[:, n:] @ abs(self.payoff.foreign))[self.rows[origins]] > 0
        )
