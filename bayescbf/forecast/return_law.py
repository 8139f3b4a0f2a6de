"""The law of the coming close-to-close returns."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bayescbf.families.contract.outlook import Outlook
from bayescbf.families.contract.residual_pool import HALF_LIFE, root
from bayescbf.forecast.book import Book
from bayescbf.forecast.past_returns import PastReturns, Walk
from bayescbf.forecast.predictor import Predictor
from bayescbf.support.spectral import with_eigenvalues

_MOST_PATHS, _FEWEST_PATHS, _NUMBERS = 400_000, 20_000, 4_000_000
_SCENARIOS = 10_000


@dataclass(frozen=True, eq=False)
class ReturnLaw:
    """It rests on a bootstrap's next day. `draws` is a user's own count of paths, if any."""

    bootstrap: Predictor
    outlook: Outlook
    draws: int | None

    @cached_property
    def past(self) -> PastReturns:
        """The days that are resampled."""
        return PastReturns(self.bootstrap.history.filter, self.bootstrap.pool)

    @property
    def count(self) -> int:
        """The number of paths behind a portfolio's tail."""
        usual = np.clip(_NUMBERS // self.bootstrap.horizon, _FEWEST_PATHS, _MOST_PATHS)
        return self.draws or int(usual)

    @cached_property
    def _walk(self) -> Walk:
        own = self.bootstrap
        return self.past.walk(own.next_day, own.horizon, self.count, own.seed)

    @cached_property
    def _transform(self) -> np.ndarray | None:
        if (days := self.bootstrap.history.parts[0]).is_panel and days.values.shape[1] == 1:
            return None  # Its matrices are the returns' own.
        pool = self.bootstrap.pool
        recent = replace(pool, half_life=HALF_LIFE) if np.isinf(pool.half_life) else pool
        return replace(self.past, pool=recent).transform(
            self.outlook.held, np.abs(self.outlook.variances(1))
        )

    def covariance(self, days: int) -> np.ndarray:
        """Give that of the sum of so many days' returns."""
        total, delta = np.zeros(()), 0.0
        for own in map(self.outlook.covariance, range(1, days + 1)):
            total, delta = total + own.base, delta + own.delta
        if (A := self._transform) is not None:  # δ stays on 11′, or an optimiser would dodge it.
            total, delta = A @ total @ A.T, delta * np.mean(A.sum(axis=1) ** 2)
        total = total + delta
        ratio = self.past.variance_ratios(days)[-1] if days > 1 else 1.0
        return np.asarray((total + total.T) / 2 * ratio)

    def books(self, weights: np.ndarray, steps: int) -> list[tuple[Book, np.ndarray]]:
        """Give each row's portfolio, and its assets' shares in its variance at each step."""
        each = (self.outlook.covariance(t + 1) for t in range(steps))
        parts = np.stack([weights * own.times(weights) for own in each], axis=1)
        around = self.past.variance_ratios(steps), self._walk if steps > 1 else None
        return [
            (
                Book(self.bootstrap.next_day, w, variances := own.sum(axis=1), *around),
                own / np.where(variances, variances, 1)[:, None],
            )
            for w, own in zip(weights, parts, strict=True)
        ]

    def _raw_days(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Part the drawn days' standardised returns into the market's and the rest.

        An asset that had no return takes that of another asset on the same day.
        """
        returns = self.past.standardised(self.outlook.held)[self.bootstrap.next_day.chosen[:, 0]]
        ranked, known = np.sort(returns, axis=1), np.isfinite(returns).sum(axis=1, keepdims=True)
        others = np.take_along_axis(ranked, (rng.random(returns.shape) * known).astype(int), 1)
        returns = np.nan_to_num(np.where(np.isnan(returns), others, returns))
        return (market := returns.mean(axis=1, keepdims=True)), returns - market

    def scenarios(self, days: int) -> np.ndarray:
        """Sum resampled days, and match the mean to zero and the covariance to `covariance`.

        Many assets span more directions than the days do. So a share of what the market leaves,
        which grows with their number, takes random signs.
        """
        first, rng = self.bootstrap.next_day, np.random.default_rng(self.bootstrap.seed)
        (market, rest), wanted = self._raw_days(rng), self.draws or _SCENARIOS
        n, pool = rest.shape[1], self.past.pool.weights
        share, count = n / (n + 1 / (pool @ pool)), max(wanted, 4 * n)
        factors = (1 - share) ** 0.5 + share**0.5 * np.array([-1, 1])
        total = np.zeros((count, n))
        for rows, levels in zip(
            *self.past.walk(first, days, count, self.bootstrap.seed), strict=True
        ):
            day = rest[rows] * factors[rng.integers(2, size=total.shape, dtype=np.uint8)]
            total += (day + market[rows]) * levels[:, None]
        total -= total.mean(axis=0)
        total /= total.std(axis=0).clip(1e-300)
        values, vectors = np.linalg.eigh(total.T @ total / count)
        white = with_eigenvalues(vectors, values.clip(1e-12) ** -0.5)
        return np.asarray(total[:wanted] @ (root(self.covariance(days)) @ white).T)
