"""A portfolio's tail, from draws of the returns.

The draws give the shape of its gains, and the forecast gives their size: they lose their mean, and
are scaled by k to the variance w′Σw.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from bayescbf.risk.payoff import Payoff, simple
from bayescbf.support.numerics import batches, tail_masses, tail_risk

FEWEST_PATHS = 20_000
_GROUPS = 20
_POSITIONS_REVALUED = 10_000_000
_WIDEST = 1.5  # Times the level: the draws on which the value at risk's derivatives rest.


def scaled(gains: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    """Give draws a mean of zero and a variance. Give k too."""
    centred = gains - gains.mean()
    k = np.sqrt(abs(variance) / max(centred @ centred / len(centred), 1e-300))
    return k * centred, float(k)


@dataclass(frozen=True, eq=False)
class Sample:
    """Equally likely draws of returns, which are `sums` times `scenarios`.

    Attributes
    ----------
    dates
        Those of the scenarios.
    is_simulated
        Whether the draws are random, and so have an error.
    is_scaled
        False if they are a model's own, whose mean and variance stand.
    """

    scenarios: np.ndarray
    sums: scipy.sparse.csr_array
    dates: pd.Index
    is_simulated: bool
    is_scaled: bool = True

    def __len__(self) -> int:
        return int(self.sums.shape[0])

    @cached_property
    def mean(self) -> np.ndarray:
        """What scaling takes from each draw."""
        return np.asarray(self.sums.mean(axis=0) @ self.scenarios * self.is_scaled)

    @cached_property
    def squares(self) -> scipy.sparse.csr_array:
        """Those of `sums`."""
        return self.sums.power(2)

    @cached_property
    def by_scenario(self) -> scipy.sparse.csr_array:
        """The transpose of `sums`."""
        return scipy.sparse.csr_array(self.sums.T)

    def of_legs(self, payoff: Payoff) -> Self:
        """Give the draws of a payoff's legs. Many positions in money take fewer paths."""
        positions = np.count_nonzero(payoff.values[:, ~payoff.is_linear], axis=1).max()
        count = max(FEWEST_PATHS, _POSITIONS_REVALUED // max(positions, 1))
        sums = self.sums[:count] if count < len(self) else self.sums
        return replace(self, scenarios=payoff.of_legs(self.scenarios), sums=sums)


class Tail(NamedTuple):
    """The value at risk and the shortfall: themselves, their standard errors, and their slopes."""

    figures: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray


def revalued(sample: Sample, payoff: Payoff, variances: np.ndarray) -> Iterator["Revaluation"]:
    """Revalue each portfolio under the assets' sample. What all need is found in one product."""
    sample = sample.of_legs(payoff)
    by_scenario = payoff.values @ sample.scenarios.T
    convexities = np.zeros_like(by_scenario)
    if not (payoff.is_linear.all() or sample.is_simulated):
        convexities = (payoff.values * ~payoff.is_linear) @ np.square(sample.scenarios).T
    for each in zip(payoff.values, variances, by_scenario, convexities, strict=True):
        yield Revaluation(sample, payoff.is_linear, *each)


@dataclass(eq=False)
class Revaluation:
    """One portfolio's gains under a sample of its legs' returns x, given its forecast variance.

    Attributes
    ----------
    by_scenario, convexities
        Σvx, and for single days Σvx² of the legs that are not linear.
    """

    sample: Sample
    is_linear: np.ndarray
    values: np.ndarray
    variance: float
    by_scenario: np.ndarray
    convexities: np.ndarray

    def __post_init__(self) -> None:
        self.linear_gains = self.sample.sums @ self.by_scenario
        self.k = 1.0
        if self.sample.is_scaled:
            self.linear_gains, self.k = scaled(self.linear_gains, self.variance)

    def _returns(
        self, draws: slice | np.ndarray, scenarios: np.ndarray, mean: np.ndarray
    ) -> np.ndarray:
        sums = self.sample.sums
        if sums.nnz == len(self.sample):  # Each draw is of one scenario, and NumPy is quicker.
            returns = scenarios.take(sums.indices[draws], axis=0)
            returns *= self.k * sums.data[draws, None]
        else:
            returns = self.k * sums[draws] @ scenarios
        returns -= self.k * mean
        return np.asarray(returns)

    def _exact_gains(self, draws: np.ndarray) -> np.ndarray:
        is_held = self.values != 0
        held = slice(None) if is_held.mean() > 0.5 else np.flatnonzero(is_held)
        of_held = np.ascontiguousarray(self.sample.scenarios[:, held]), self.sample.mean[held]
        values = self.values[held]
        parts = [
            simple(self._returns(draws[part], *of_held), self.is_linear[held]) @ values
            for part in batches(len(draws), len(values))
        ]
        return np.concatenate(parts)

    def gains(self, level: float) -> np.ndarray:
        """Give each draw's gain. Of single days, only those near the tail are exact.

        The terms up to x²/2 choose them, with a margin of twice the largest error that is seen.
        """
        sample = self.sample
        if self.is_linear.all():
            return np.asarray(self.linear_gains)
        needed = _draws_needed(level, len(sample))
        count = int(1.2 * needed) + 20
        while count < len(sample) and not sample.is_simulated:
            gains = self.linear_gains + self.k**2 / 2 * (sample.squares @ self.convexities)
            order = gains.argpartition(count)
            exact = self._exact_gains(order[:count])
            margin = 2 * np.abs(exact - gains[order[:count]])[exact > np.median(exact)].max(
                initial=0
            )
            if np.partition(exact, needed)[needed] + margin < gains[order[count]]:
                gains[order[:count]] = exact
                return np.asarray(gains)
            count *= 3
        return self._exact_gains(np.arange(len(sample)))

    def tail(self, level: float, slopes_of_log_k: np.ndarray) -> Tail:
        """Measure it, given the derivatives of ln k in the positions.

        The shortfall's slopes are its derivatives in the positions. For the value at risk those
        would rest on one draw, so they are of the draws from 0.5 to 1.5 times the level.
        """
        sample = self.sample
        gains = self.gains(level)
        levels = np.array([level])
        figures = tail_risk(gains, levels)[:, 0]
        count = min(_draws_needed(level, len(gains)), len(gains))
        draws = gains.argpartition(count - 1)[:count]
        narrow, exact, wide = (
            tail_masses(gains[draws], share * level, len(gains)) for share in (0.5, 1, _WIDEST)
        )
        masses = np.array([1.5 * wide - 0.5 * narrow, exact])
        if self.is_linear.all():
            sums = masses @ sample.sums[draws] @ sample.scenarios
            slopes = self.k * (sums - np.outer(masses.sum(axis=1), sample.mean))
            through_k = slopes @ self.values
        else:
            returns = self._returns(draws, sample.scenarios, sample.mean)
            unit_gains = simple(returns, self.is_linear)
            slopes = masses @ unit_gains
            through_k = masses @ (returns @ self.values)
            returns *= unit_gains
            through_k += masses @ (returns @ (self.values * ~self.is_linear))
        slopes += np.outer(through_k, slopes_of_log_k)
        totals = slopes @ self.values
        slopes *= (figures / np.where(totals, totals, 1.0))[:, None]
        errors = _simulation_errors(gains, levels) if sample.is_simulated else np.zeros(2)
        return Tail(figures, errors, slopes)

    def worst_days(self, level: float) -> pd.DataFrame:
        """Give the tail's mean loss and probability by date. A path's date is its worst day's."""
        gains = self.gains(level)
        masses = tail_masses(gains, level)
        draws = np.flatnonzero(masses > 0)
        by_day = scipy.sparse.csr_array(self.sample.sums[draws] * self.by_scenario)
        dates = self.sample.dates[np.ravel(by_day.argmin(axis=1))].rename("date")
        shares = masses[draws]
        table = pd.DataFrame({"loss": -gains[draws] * shares, "probability": shares}, dates)
        table = table.groupby("date", dropna=False).sum()
        table["loss"] /= table["probability"]
        table["probability"] *= level
        return table.sort_values("loss", ascending=False)


def tails(sample: Sample, payoff: Payoff, covariances: np.ndarray, level: float) -> Iterator[Tail]:
    """Measure each portfolio, given the legs' covariances with it.

    ∂ ln k / ∂v is a leg's share in the forecast's variance, less that in the draws'.
    """
    variances = np.vecdot(covariances, payoff.values)
    for part in batches(len(variances), len(sample)):
        each = list(revalued(sample, payoff.holding(payoff.values[part]), variances[part]))
        of_legs = each[0].sample
        weights = np.array([x.k * (of_legs.by_scenario @ x.linear_gains) for x in each])
        in_draws = weights @ of_legs.scenarios / len(of_legs)
        slopes = sample.is_scaled * (covariances[part] - in_draws) / variances[part, None]
        yield from map(Revaluation.tail, each, repeat(level), slopes)


def _draws_needed(level: float, count: int) -> int:
    return int(_WIDEST * level * count) + 2


def _simulation_errors(gains: np.ndarray, levels: np.ndarray) -> np.ndarray:
    groups = np.array_split(gains, min(_GROUPS, len(gains)))
    figures = [tail_risk(group, levels)[:, 0] for group in groups]
    return np.asarray(np.std(figures, axis=0, ddof=1) / np.sqrt(len(groups)))
