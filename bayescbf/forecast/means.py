"""A forecast's means and their labels, and the portfolio of least variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.data.array import (
    MATRIX,
    abridge,
    as_numbers,
    asset_coords,
    format_label,
    portfolio_weights,
)
from bayescbf.data.calendar import LONGEST_GAP
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label, WeightsLike
from bayescbf.data.units import PER_UNIT
from bayescbf.data.validation import is_definite
from bayescbf.io.limits import require_room
from bayescbf.risk.exposures import Exposures
from bayescbf.risk.payoff import Payoff, equal_weights
from bayescbf.risk.portfolio import as_portfolio, matched
from bayescbf.risk.positions import Positions
from bayescbf.support.errors import InputError, require_count, require_probability

_MOST_PIVOTS = 30  # They can cycle.


def minimum_variance(covariance: np.ndarray, long: bool) -> np.ndarray:
    """Find weights that sum to one."""
    if not is_definite(covariance):
        raise InputError(
            "The forecast is not positive definite, so no portfolio has the least variance. Use a "
            "model whose forecasts are definite, such as MarketHAR, CBF or LogCorrelation."
        )
    spread = np.sqrt(covariance.diagonal())
    root = np.linalg.cholesky(covariance / spread / spread[:, None])
    target = np.linalg.solve(root, spread.min() / spread)
    # Up to a factor, the weights minimise w′Σw - 2w′1, which is a least-squares problem.
    scaled = scipy.optimize.nnls(root.T, target)[0] if long else np.linalg.solve(root.T, target)
    return np.asarray(scaled / spread / (scaled / spread).sum())


def long_only(covariance: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Find the same for a definite matrix, by block pivoting from a guess at the assets held."""
    free = guess if guess.any() else covariance.diagonal() <= np.median(covariance.diagonal())
    for _ in range(_MOST_PIVOTS):
        at = np.flatnonzero(free)
        rows = covariance.take(at, 0)
        weights = np.zeros(len(free))
        weights[at] = solution = scipy.linalg.lapack.dposv(
            rows.take(at, 1).T, np.ones(len(at)), 1, 1
        )[1]
        wrong = np.where(free, weights < 0, solution @ rows < 1 - 1e-10)
        if not wrong.any():
            return np.asarray(weights / weights.sum())
        free = free ^ wrong
    return minimum_variance(covariance, True)


def probabilities(name: str, given: float | Sequence[float]) -> np.ndarray:
    """Read one or several."""
    levels = as_numbers(given, name).ravel()
    for level in levels if levels.size else [given]:
        require_probability(name, level)
    return levels


@dataclass(frozen=True, eq=False, repr=False)
class MeanForecast:
    """The part of a `Forecast` that needs no distribution."""

    _outlook: CovarianceForecast
    _steps: int
    _universe: list[Label]
    as_of: Label = None
    _summed: bool = False

    @cached_property
    def _assets(self) -> list[Label]:
        return [self._universe[i] for i in self._outlook.active]

    def _by_step(self, of_step: Callable[[int], np.ndarray]) -> np.ndarray:
        return self._over_days(np.array([[of_step(t + 1) for t in range(self._steps)]]))[0]

    def _label(self, values: np.ndarray, dims: tuple[str, ...], **coords: object) -> xr.DataArray:
        known = {"horizon": np.arange(1, self._steps + 1), **asset_coords(self._assets)}
        coords |= {dim: known[dim] for dim in dims if dim in known}
        if "asset" in dims and self._outlook.young.any():
            coords["young"] = "asset", self._outlook.young
        if "asset" in dims and (self._outlook.status != "open").any():
            coords["status"] = "asset", self._outlook.status
        return xr.DataArray(values, coords, dims, "Y", {"as_of": format_label(self.as_of)})

    @cached_property
    def mean(self) -> xr.DataArray:
        """The conditional mean, by (horizon, asset, asset_aux), of the assets that are not gone.

        If some are in their first days, the coordinate ``young`` marks them. If some have no
        price on the last day, ``status`` says whether each is ``open``, ``shut`` or ``halted``.
        """
        require_room(self._steps, len(self._assets))
        means = self._by_step(lambda step: self._outlook.covariance(step).matrix)
        return self._label(means, ("horizon", *MATRIX))

    @cached_property
    def variances(self) -> xr.DataArray:
        """The diagonal of `mean`, by (horizon, asset), which needs no room for the matrices."""
        return self._label(self._by_step(self._outlook.variances), ("horizon", "asset"))

    def volatility(self, weights: WeightsLike | None = None) -> xr.DataArray:
        """Give the root of a portfolio's mean variance.

        Parameters
        ----------
        weights : sequence, mapping or Portfolio, optional
            In the assets' order or by name. Equal weights by default.

        Returns
        -------
        DataArray (horizon)
            For one step, and not annualised. Like `matrix`, it may leave out overnight returns.

        Examples
        --------
        >>> forecast.volatility({"SP500": 0.6, "WTI": 0.4}).shape
        (3,)
        """
        w = self._weights(weights)
        variances = self._by_step(lambda step: self._outlook.covariance(step).variance(w))
        return self._label(variances**0.5, ("horizon",)).rename("volatility")

    @property
    def _days(self) -> Observations:
        """What is known of the days behind the forecast."""
        unknown = np.broadcast_to(np.nan, (1, len(self._universe), len(self._universe)))
        return Observations(unknown, pd.Index([self.as_of]), self._universe)

    def _units(self, given: str | None) -> str:
        """Settle the returns' units, and check them against their size."""
        is_priced = ~self._days.differenced[self._outlook.active]
        return self._days.checked_units(given, self._volatilities[is_priced])

    @property
    def _volatilities(self) -> np.ndarray:
        return self._outlook.volatilities

    def _exposures(self, positions: Positions, units: str | None = None) -> Exposures:
        """Value positions at the last closes."""
        per_unit = PER_UNIT[units or self._units(None)] if positions.is_money else None
        exposures = positions.after(self._days, per_unit)
        self._require_active(exposures.payoff.deltas.any(axis=0))
        if exposures.benchmark is not None:
            in_benchmark = exposures.payoff.by_asset(exposures.by_leg(exposures.benchmark))
            self._require_active(in_benchmark.any(axis=0))
        return exposures.among(self._outlook.active)

    def _payoff(self, given: WeightsLike | None) -> Payoff:
        """Read one portfolio, or plain weights."""
        portfolio = as_portfolio(given)
        if portfolio is None:
            return Payoff.linear(self._plain_weights(given))
        positions = matched(portfolio, self._universe, self._days.provenance)
        positions.require_single()
        return self._exposures(positions).payoff

    def _weights(self, given: WeightsLike | None) -> np.ndarray:
        return np.asarray(self._payoff(given).deltas[0])

    def _plain_weights(self, given: WeightsLike | None) -> np.ndarray:
        """Read weights, by name or for either list of assets."""
        counted = isinstance(given, np.ndarray | list | tuple) and np.size(given) == len(
            self._assets
        )
        if given is None:
            return equal_weights(self._days.differenced[self._outlook.active])
        if counted:
            return portfolio_weights(given, self._assets)
        weights = portfolio_weights(given, self._universe)
        self._require_active(weights != 0)
        return weights[self._outlook.active]

    def _require_active(self, is_held: np.ndarray) -> None:
        gone = np.setdiff1d(np.flatnonzero(is_held), self._outlook.active)
        if len(gone):
            raise InputError(
                f"There is a weight on {abridge([str(self._universe[i]) for i in gone], 20)}, "
                f"absent for over {LONGEST_GAP} days as of {format_label(self.as_of)}, and so "
                "gone. Take it out of the portfolio, or add its returns with update."
            )

    def _matrix(self, horizon: int) -> np.ndarray:
        steps = range(1 if self._summed else horizon, horizon + 1)
        return np.asarray(sum(self._outlook.covariance(step).matrix for step in steps))

    def matrix(self, horizon: int = 1) -> pd.DataFrame:
        """Give one horizon's mean, labelled by asset on both sides.

        It covers the hours that the data's matrices cover, which often leave out the night. For an
        optimiser, take `return_covariance`.

        Parameters
        ----------
        horizon : int
            Counted from 1.

        Returns
        -------
        DataFrame (asset, asset)
            In the data's units.

        Examples
        --------
        >>> list(forecast.matrix(1).index)
        ['SP500', 'NASDAQ', 'WTI']
        """
        matrix = self._matrix(self._within("horizon", horizon))
        return pd.DataFrame(matrix, self._assets, self._assets)

    def minimum_variance(self, long_only: bool = False) -> xr.DataArray:
        """Give the portfolio with the least mean variance.

        Parameters
        ----------
        long_only : bool
            Allow no short position.

        Returns
        -------
        DataArray (horizon, asset)
            Weights that sum to one. Beside prices, a differenced series has none.

        Examples
        --------
        >>> bool((forecast.minimum_variance(long_only=True) >= 0).all())
        True
        """
        weights = np.zeros((self._steps, len(self._assets)))
        at = np.flatnonzero(equal_weights(self._days.differenced[self._outlook.active]))
        for t in range(self._steps):
            weights[t, at] = minimum_variance(self._matrix(t + 1)[np.ix_(at, at)], long_only)
        return self._label(weights, ("horizon", "asset")).rename("weight")

    def _over_days(self, values: np.ndarray) -> np.ndarray:
        return values.cumsum(axis=1) if self._summed else values

    def _within(self, name: str, steps: int) -> int:
        if require_count(name, steps) > self._steps:
            raise InputError(
                f"This forecast ends at {self._steps}. Forecast that far ahead: forecast({steps})."
            )
        return int(steps)
