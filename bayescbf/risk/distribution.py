"""The distribution of the coming close-to-close returns: one covariance, one set of scenarios.

The scenarios give the shape of its gains, and the forecast gives their size: they lose their mean,
and are scaled by k to the variance w′Σw.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.core.filter import Filter, History
from bayescbf.risk.past_returns import PastReturns
from bayescbf.risk.scenarios import COUNT, Draws, Scenarios, with_covariance
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches, tail_masses, tail_risk

_GROUPS = 20
_MOST_PATHS = 400_000
_FEWEST_PATHS = 20_000
_DAYS_DRAWN = 4_000_000
_POSITIONS_REVALUED = 10_000_000


def scaled(gains: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    """Give draws a mean of zero and a variance. Give k too."""
    centred = gains - gains.mean()
    k = np.sqrt(abs(variance) / max(centred @ centred / len(centred), 1e-300))
    return k * centred, float(k)


class Tail(NamedTuple):
    """The value at risk and the shortfall: themselves, their standard errors, and by asset."""

    figures: np.ndarray
    errors: np.ndarray
    contributions: np.ndarray


def _simulation_errors(gains: np.ndarray, levels: np.ndarray) -> np.ndarray:
    groups = np.array_split(gains, min(_GROUPS, len(gains)))
    figures = [tail_risk(group, levels)[:, 0] for group in groups]
    return np.asarray(np.std(figures, axis=0, ddof=1) / np.sqrt(len(groups)))


def tail(
    scenarios: np.ndarray,
    sums: scipy.sparse.csr_array,
    weights: np.ndarray,
    covariances: np.ndarray | None,
    level: float,
    per_unit: float | None,
    is_simulated: bool,
) -> Tail:
    """Measure a portfolio whose assets have the covariances Σw with it. Without, nothing is scaled.

    The draws are `sums` times the scenarios. A position gains wx under the return x; or in money
    w(exp(x) - 1), with x over `per_unit`. Its part in the shortfall is Euler's, wᵢ ∂ES/∂wᵢ. For the
    value at risk that would rest on one draw, so it is that of the draws between half and one and
    a half times the level.
    """
    gains = sums @ (scenarios @ weights)
    size = 1 / (per_unit or 1.0)
    elasticities = mean = np.zeros(len(weights))
    if covariances is not None:
        variance = weights @ covariances
        gains, k = scaled(gains, variance)
        # wᵢ ∂ ln k / ∂wᵢ: its share in the forecast's variance, less that in the draws'.
        in_draws = k * (gains @ sums) @ scenarios / len(gains)
        elasticities = weights * (covariances - in_draws) / variance
        size *= k
        mean = size * sums.mean(axis=0) @ scenarios

    def returns(draws: slice | np.ndarray) -> np.ndarray:
        return np.asarray(size * (sums[draws] @ scenarios) - mean)

    if per_unit:
        parts = batches(len(gains), len(weights))
        gains = np.concatenate([np.expm1(returns(part)) @ weights for part in parts])
    levels = np.array([level])
    figures = tail_risk(gains, levels)[:, 0]
    narrow, exact, wide = (tail_masses(gains, share * level) for share in (0.5, 1, 1.5))
    contributions = []
    for figure, masses in zip(figures, (1.5 * wide - 0.5 * narrow, exact), strict=True):
        if per_unit:
            draws = np.flatnonzero(masses)
            x = returns(draws)
            direct = weights * (masses[draws] @ np.expm1(x))
            through_k = masses[draws] @ (x * np.exp(x)) @ weights
        else:
            direct = weights * (size * (masses @ sums) @ scenarios - masses.sum() * mean)
            through_k = direct.sum()
        slopes = direct + through_k * elasticities
        contributions.append(slopes * figure / (slopes.sum() or 1.0))
    errors = _simulation_errors(gains, levels) if is_simulated else np.zeros(2)
    return Tail(figures, errors, np.array(contributions))


@dataclass(frozen=True, eq=False)
class ReturnDistribution:
    """The returns of `horizon` days. `draws` is a count of paths in place of the usual ones."""

    filter: Filter
    pool: ResidualPool
    matrices: CovarianceForecast
    horizon: int = 1
    draws: int | None = None
    seed: int = 0

    @classmethod
    def after(
        cls, history: History, matrices: CovarianceForecast, half_life: float | None = None
    ) -> Self:
        """Give the next day's. Without a half-life, the last 1000 days weigh the same."""
        pool = ResidualPool(history.before, history.days, len(history.days), half_life or np.inf)
        return cls(history.filter, pool, matrices)

    @cached_property
    def past(self) -> PastReturns:
        """The days that are resampled."""
        return PastReturns(self.filter, self.pool, self.matrices.active)

    @cached_property
    def outlook(self) -> CovarianceForecast:
        """The covariance of each single day's returns."""
        return self.past.close_to_close(self.matrices)

    @cached_property
    def scenarios(self) -> Scenarios:
        """The past days under today's volatilities."""
        if not self.filter.resamples:
            raise InputError("A forecaster of your own has no bootstrap. Use one of the package's.")
        return Scenarios.of(self.past, self.outlook)

    @property
    def path_count(self) -> int:
        """The number of paths behind a tail beyond the first day."""
        return self.draws or int(np.clip(_DAYS_DRAWN // self.horizon, _FEWEST_PATHS, _MOST_PATHS))

    @property
    def effective_days(self) -> float:
        """The number of equally likely days behind the next day's tail."""
        return self.scenarios.effective_days

    @cached_property
    def _paths(self) -> Draws:
        return self.scenarios.paths(self.horizon, self.path_count, self.seed)

    def _with_lags(self, weights: np.ndarray, days: int) -> np.ndarray:
        """Give B′w, whose days are uncorrelated and sum to the variance that w's have."""
        if days == 1:
            return weights
        U, V = self.past.serial_correlation.factors(self.outlook.volatilities, days)
        return np.asarray(weights + U @ weights @ V)

    def covariance(self, days: int) -> np.ndarray:
        """Give that of the sum of h days' returns: B (Σ₁ + … + Σₕ) B′."""
        total = self.outlook.covariance(1).matrix
        for step in range(2, days + 1):
            total += self.outlook.covariance(step).matrix
        if days > 1:
            U, V = self.past.serial_correlation.factors(self.outlook.volatilities, days)
            total += U.T @ (V @ total)
            total += total @ V.T @ U
        return np.asarray((total + total.T) / 2)

    def _variances_of_sums(self, weights: np.ndarray, steps: Sequence[int]) -> np.ndarray:
        """Give a portfolio's up to each step. Any days between the steps are interpolated."""
        portfolios = np.array([self._with_lags(weights, days) for days in steps])
        by_step = np.array([self.outlook.one_day(step).variance(portfolios) for step in steps])
        days = np.arange(1, steps[-1] + 1)
        by_day = np.column_stack([np.interp(days, steps, column) for column in by_step.T])
        for day in days.tolist():
            carried = self.outlook.carried(day)
            at = np.flatnonzero(carried)
            if len(at):
                nearest = self.outlook.one_day(min(step for step in steps if step >= day))
                extra = nearest.base[np.ix_(at, at)] + nearest.delta
                extra *= np.minimum.outer(carried[at], carried[at])
                by_day[day - 1] += np.vecdot(portfolios[:, at] @ extra, portfolios[:, at])
        return np.asarray(by_day.cumsum(axis=0)[np.subtract(steps, 1), range(len(steps))])

    def tails(
        self, weights: np.ndarray, levels: np.ndarray, steps: Sequence[int], summed: bool
    ) -> np.ndarray:
        """Give the value at risk and the shortfall, each by (level, step). The steps start at 1."""
        if summed:
            variances = self._variances_of_sums(weights, steps)
        else:
            variances = np.array([self.outlook.covariance(t).variance(weights) for t in steps])
        in_scenarios = self.scenarios.gains(weights)
        rows, sizes = self.scenarios.next_day()
        by_step = [in_scenarios.take(rows[0]) * sizes[0]]
        if len(steps) > 1:
            days = in_scenarios.take(self._paths.rows) * self._paths.levels
            days = days.cumsum(axis=0, out=days) if summed else days
            by_step += [days[step - 1] for step in steps[1:]]
        pairs = zip(by_step, variances, strict=True)
        return np.stack([tail_risk(scaled(*pair)[0], levels) for pair in pairs], axis=-1)

    def explained(
        self,
        portfolios: np.ndarray,
        covariances: np.ndarray,
        level: float,
        days: int,
        per_unit: float | None,
    ) -> list[Tail]:
        """Give the `tail` of each row's sum of days. In money, many positions take fewer paths."""
        draws = self.scenarios.next_day() if days == 1 else self._paths
        sums = draws.summed(days, len(self.scenarios.days))
        tails = []
        for weights, with_portfolio in zip(portfolios, covariances, strict=True):
            held = np.flatnonzero(weights)
            count = max(_FEWEST_PATHS, _POSITIONS_REVALUED // len(held))
            used = sums[:count] if per_unit and count < sums.shape[0] else sums
            returns = self.scenarios.returns.take(held, axis=1)
            part = tail(
                returns, used, weights[held], with_portfolio[held], level, per_unit, days > 1
            )
            contributions = np.zeros((2, len(weights)))
            contributions[:, held] = part.contributions
            tails.append(part._replace(contributions=contributions))
        return tails

    def drawn(self, days: int) -> tuple[np.ndarray, pd.Index]:
        """Give sums of days by (draw, asset), with `covariance`, and each one's first past day."""
        scenarios = self.scenarios
        wanted = self.draws or COUNT
        count = max(wanted, 4 * len(self.matrices.active))
        draws = scenarios.next_day(count) if days == 1 else scenarios.paths(days, count, self.seed)
        returns = draws.summed(days, len(scenarios.days)) @ scenarios.returns
        returns = with_covariance(returns, self.covariance(days), self.seed)
        order = np.random.default_rng(self.seed).permutation(count)[:wanted]
        return returns[order], self.pool.days.time[scenarios.days[draws.rows[0, order]]]
