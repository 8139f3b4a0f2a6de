"""The distribution of the coming close-to-close returns: one covariance, one set of scenarios."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.core.filter import Filter, History
from bayescbf.risk.past_returns import PastReturns
from bayescbf.risk.payoff import Payoff
from bayescbf.risk.scenarios import COUNT, Draws, Scenarios, with_covariance
from bayescbf.risk.tails import FEWEST_PATHS, Sample, revalued, scaled
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import tail_risk

_MOST_PATHS = 400_000
_DAYS_DRAWN = 4_000_000
_ASSETS_PER_PRODUCT = 10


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
        return self.draws or int(np.clip(_DAYS_DRAWN // self.horizon, FEWEST_PATHS, _MOST_PATHS))

    @property
    def effective_days(self) -> float:
        """The number of equally likely days behind the next day's tail."""
        return self.scenarios.effective_days

    @cached_property
    def _paths(self) -> Draws:
        return self.scenarios.paths(self.horizon, self.path_count, self.seed)

    @cached_property
    def _samples(self) -> dict[tuple[int, bool], Sample]:
        """The last one that was asked for."""
        return {}

    @cached_property
    def _covariances(self) -> dict[int, np.ndarray]:
        """The last one that was asked for."""
        return {}

    def _with_lags(self, weights: np.ndarray, days: int) -> np.ndarray:
        """Give B′w, whose days are uncorrelated and sum to the variance that w's have."""
        if days == 1:
            return weights
        U, V = self.past.serial_correlation.factors(self.outlook.volatilities, days)
        return np.asarray(weights + weights @ U.T @ V)

    def covariance(self, days: int) -> np.ndarray:
        """Give that of the sum of so many days' returns. It must not be changed."""
        if days not in self._covariances:
            self._covariances.clear()
            self._covariances[days] = self._covariance(days)
        return self._covariances[days]

    def _covariance(self, days: int) -> np.ndarray:
        """Give B (Σ₁ + … + Σₕ) B′."""
        total = self.outlook.covariance(1).matrix
        for step in range(2, days + 1):
            total += self.outlook.covariance(step).matrix
        if days > 1:
            U, V = self.past.serial_correlation.factors(self.outlook.volatilities, days)
            total += U.T @ (V @ total)
            total += total @ V.T @ U
        return np.asarray((total + total.T) / 2)

    def times(self, weights: np.ndarray, days: int) -> np.ndarray:
        """Multiply rows by `covariance`. For a few portfolios of many assets, that is not made."""
        are_few = _ASSETS_PER_PRODUCT * len(weights) * days < len(self.matrices.active)
        if days in self._covariances or self.outlook.one_day(1).is_dense or not are_few:
            return np.asarray(weights @ self.covariance(days))
        lagged = self._with_lags(weights, days)
        products = np.zeros(weights.shape)
        for step in range(1, days + 1):
            products += self.outlook.covariance(step).times(lagged)
        if days > 1:
            U, V = self.past.serial_correlation.factors(self.outlook.volatilities, days)
            products += products @ V.T @ U
        return products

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
                extra = nearest.base[np.ix_(at, at)]
                extra += nearest.delta * np.outer(nearest.ones[at], nearest.ones[at])
                extra *= np.minimum.outer(carried[at], carried[at])
                by_day[day - 1] += np.vecdot(portfolios[:, at] @ extra, portfolios[:, at])
        return np.asarray(by_day.cumsum(axis=0)[np.subtract(steps, 1), range(len(steps))])

    def sample(self, step: int, summed: bool = True) -> Sample:
        """Give the draws of the days up to a step, or of that day alone."""
        if (step, summed) not in self._samples:
            draws = self.scenarios.next_day() if step == 1 else self._paths
            first = 0 if summed else step - 1
            sums = Draws(*(x[first:] for x in draws)).summed(step - first, len(self.scenarios.days))
            dates = self.pool.days.time[self.scenarios.days]
            self._samples.clear()
            self._samples[step, summed] = Sample(self.scenarios.returns, sums, dates, step > 1)
        return self._samples[step, summed]

    def _variances(self, weights: np.ndarray, steps: Sequence[int], summed: bool) -> np.ndarray:
        if summed:
            return self._variances_of_sums(weights, steps)
        return np.array([self.outlook.covariance(step).variance(weights) for step in steps])

    def _linear_gains(
        self, weights: np.ndarray, steps: Sequence[int], summed: bool
    ) -> list[np.ndarray]:
        """Give each step's draws without making the assets' returns, which is much quicker."""
        in_scenarios = self.scenarios.gains(weights)
        rows, sizes = self.scenarios.next_day()
        by_step = [in_scenarios.take(rows[0]) * sizes[0]]
        if len(steps) > 1:
            days = in_scenarios.take(self._paths.rows) * self._paths.levels
            days = days.cumsum(axis=0, out=days) if summed else days
            by_step += [days[step - 1] for step in steps[1:]]
        pairs = zip(by_step, self._variances(weights, steps, summed), strict=True)
        return [scaled(*pair)[0] for pair in pairs]

    def tails(
        self, payoff: Payoff, levels: np.ndarray, steps: Sequence[int], summed: bool
    ) -> np.ndarray:
        """Give the value at risk and the shortfall by (portfolio, 2, level, step), from step 1."""
        tails = np.full((len(payoff.values), 2, len(levels), len(steps)), np.nan)
        held = np.flatnonzero(payoff.deltas.any(axis=1))
        if payoff.is_linear.all():
            for i in held:
                by_step = self._linear_gains(payoff.deltas[i], steps, summed)
                tails[i] = np.stack([tail_risk(gains, levels) for gains in by_step], axis=-1)
            return tails
        risky = payoff.holding(payoff.values[held])
        variances = np.array([self._variances(deltas, steps, summed) for deltas in risky.deltas])
        for j, step in enumerate(steps if len(held) else ()):
            each = revalued(self.sample(step, summed), risky, variances[:, j])
            tails[held, ..., j] = [tail_risk(x.gains(levels.max()), levels) for x in each]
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
