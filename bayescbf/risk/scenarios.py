"""One set of dated scenarios: past days, each rescaled from its volatilities to today's.

It is filtered historical simulation (Barone-Adesi, Giannopoulos and Vosper, 1999).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
import scipy

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.risk.past_returns import PastReturns
from bayescbf.statistics.replicas import effective_days
from bayescbf.support.errors import InputError

COUNT = 10_000
SMOOTHING = 0.6
_GOLDEN = (5**0.5 - 1) / 2
_NOISE = 0.01  # Of a volatility. It gives many assets the directions that few days lack.


class Draws(NamedTuple):
    """By (step, draw): which scenario is taken, and the multiple of its volatility."""

    rows: np.ndarray
    levels: np.ndarray

    def summed(self, steps: int, size: int) -> scipy.sparse.csr_array:
        """Give the matrix that takes `size` scenarios to each draw's sum of the first steps."""
        rows, levels = (values[:steps].T for values in self)
        starts = np.arange(len(rows) + 1) * steps
        entries = levels.ravel().astype(float), rows.ravel(), starts
        return scipy.sparse.csr_array(entries, (len(rows), size))


@lru_cache(maxsize=2)
def _shuffles(steps: int, count: int, seed: int) -> np.ndarray:
    ordered = np.tile(np.arange(count), (steps, 1))
    return np.random.default_rng(seed).permuted(ordered, axis=1)


@lru_cache(maxsize=2)
def _normal_scores(count: int) -> np.ndarray:
    """Give normal quantiles of which any short run is evenly spread."""
    return np.asarray(scipy.special.ndtri(np.arange(1, count + 1) * _GOLDEN % 1).clip(-2.5, 2.5))


def _responses(revisions: np.ndarray, steps: int) -> np.ndarray:
    """Regress the change in the log variances over 0, 1, ... days on its first day's."""
    revisions = revisions - revisions.mean()
    lags = min(steps, len(revisions) // 2)
    covariances = np.correlate(np.append(revisions, np.zeros(lags - 1)), revisions)
    responses = np.minimum.accumulate(covariances.cumsum() / max(covariances[0], 1e-300))
    return np.concatenate([[0], responses.clip(0, 1), np.zeros(steps - lags)])[:-1]


def _rescaled(z: np.ndarray, probabilities: np.ndarray, volatilities: np.ndarray) -> np.ndarray:
    """Give each column a mean of zero and its volatility, in place."""
    z -= probabilities @ z
    z *= volatilities / np.sqrt(probabilities @ np.square(z)).clip(1e-300)
    return z


@dataclass(frozen=True, eq=False)
class Scenarios:
    """Past days under today's volatilities.

    Attributes
    ----------
    z, means, scales
        Most assets' returns are (z - means) × scales, by (scenario, asset).
    amended, amended_returns
        The positions of the others, which have gaps or are tied to replicas; and their returns.
    days, probabilities, revisions
        By scenario: its day's position, its weight, and what it did to the log variances.
    implied
        By asset: the share of the scenarios in which it had no return of its own.
    """

    z: np.ndarray
    means: np.ndarray
    scales: np.ndarray
    amended: np.ndarray
    amended_returns: np.ndarray
    days: np.ndarray
    probabilities: np.ndarray
    revisions: np.ndarray
    implied: np.ndarray

    @classmethod
    def of(cls, past: PastReturns, outlook: CovarianceForecast) -> Self:
        """Rescale the pool's days to the volatilities of a forecast of the returns.

        A replica follows its parents, plus its spread of that day at the spread's volatility now.
        """
        standardized = past.standardized
        days, with_gaps = standardized.days, standardized.with_gaps
        if len(days) < 2:
            raise InputError("No past day has a return and a forecast to resample. Use more days.")
        probabilities = past.pool.weights[past.pool.positions.searchsorted(days)]
        probabilities /= probabilities.sum()
        volatilities = outlook.volatilities
        means = probabilities @ standardized.known
        variances = probabilities @ standardized.squares - means**2
        scales = volatilities / np.sqrt(variances.clip(1e-300))

        children, parents, slopes, of_spreads = outlook.replicas.at_step(outlook.active, 1)
        amended = np.union1d(with_gaps, np.append(children, parents))
        scales[amended] = 0
        at = amended.searchsorted
        returns = standardized.known.take(amended, axis=1)
        returns[:, at(with_gaps)] = standardized.completed(outlook.one_day(1).inverse_correlations)
        returns = _rescaled(returns, probabilities, volatilities[amended])
        if len(children):
            spreads = _rescaled(
                past.spreads(outlook.replicas, days), probabilities, of_spreads**0.5
            )
            for i, child in enumerate(at(children)):
                returns[:, child] = returns[:, at(parents[i])] @ slopes[i] + spreads[:, i]
        implied = np.zeros(len(means))
        implied[with_gaps] = probabilities @ np.isnan(standardized.z)
        by_day = days, probabilities, past.revisions[days]
        return cls(standardized.known, means, scales, amended, returns, *by_day, implied)

    @cached_property
    def returns(self) -> np.ndarray:
        """By (scenario, asset), with a mean of zero."""
        returns = (self.z - self.means) * self.scales
        returns[:, self.amended] = self.amended_returns
        return np.asarray(returns)

    def gains(self, weights: np.ndarray) -> np.ndarray:
        """Give `returns` times some weights, without making them."""
        scaled = weights * self.scales
        amended = self.amended_returns @ weights[self.amended]
        return np.asarray(self.z @ scaled - self.means @ scaled + amended)

    @cached_property
    def effective_days(self) -> float:
        """The number of equally likely days that they are worth."""
        return float(effective_days(self.probabilities))

    def _evenly(self, count: int) -> np.ndarray:
        """Take each scenario in proportion to its probability."""
        bounds = self.probabilities.cumsum()
        edges = np.ceil(bounds / bounds[-1] * count - 0.5).astype(int)
        return np.repeat(np.arange(len(bounds)), np.diff(edges, prepend=0))

    def next_day(self, count: int = COUNT) -> Draws:
        """Take each day at several sizes, which fills the gaps between the few days in a tail.

        The log of a size has the standard deviation 0.6 d^(-1/5), for d effective days. The draws
        depend on no seed.
        """
        spread = SMOOTHING * self.effective_days**-0.2
        return Draws(self._evenly(count)[None], np.exp(spread * _normal_scores(count))[None])

    def paths(self, steps: int, count: int, seed: int) -> Draws:
        """Draw a Latin hypercube of past days.

        Each revises the later days' log variances as it revised the filter's in its time, so a
        fall raises them. The mean of each day's variance stays as it was.
        """
        rows = self._evenly(count).take(_shuffles(steps, count, seed))
        # In single precision, the exponentials take a fifth of the time.
        revisions = self.revisions.astype(np.float32)
        responses = _responses(self.revisions, steps).astype(np.float32)
        means = np.log(np.exp(np.outer(responses, revisions)) @ self.probabilities).cumsum()
        lags = np.subtract.outer(np.arange(steps), np.arange(steps)).clip(0)
        logs = responses[lags] / 2 @ revisions.take(rows)
        logs -= means.astype(np.float32)[:, None] / 2
        return Draws(rows, np.exp(logs, out=logs))


def with_covariance(returns: np.ndarray, covariance: np.ndarray, seed: int) -> np.ndarray:
    """Move draws by (draw, asset) as little as gives them a mean of zero and this covariance."""
    volatilities = np.sqrt(np.abs(covariance.diagonal()))
    values, vectors = np.linalg.eigh(covariance / np.outer(volatilities, volatilities))
    root = vectors * np.sqrt(np.abs(values)) @ vectors.T
    scaled = returns / returns.std(axis=0).clip(1e-300)
    noise = np.random.default_rng(seed).standard_normal(returns.shape)
    scaled += _NOISE * noise @ root
    white, triangle = np.linalg.qr(scaled - scaled.mean(axis=0))
    left, _, right = np.linalg.svd(triangle @ root)
    return np.asarray(white @ (left @ right @ root * volatilities * np.sqrt(len(returns))))
