"""The returns of one portfolio over the coming days, and the tail of their law."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayescbf.families.contract.filters import NextDay
from bayescbf.forecast.past_returns import Walk
from bayescbf.support.batch import batches
from bayescbf.support.weighted import tail_masses, tail_risk

_STEP = 1e-4  # Relative, for central differences.
_GROUPS = 20


@dataclass(frozen=True, eq=False)
class Book:
    """A later day's return is one of the next day's draws, rescaled to that day's variance.

    Attributes
    ----------
    variances
        The portfolio's forecast variance at each step.
    variance_ratios
        What serial correlation does to the variance of the sum up to each step.
    walk
        The paths; None if there is only one step, whose law is exact.
    """

    first: NextDay
    weights: np.ndarray
    variances: np.ndarray
    variance_ratios: np.ndarray
    walk: Walk | None

    @cached_property
    def _next(self) -> np.ndarray:
        return self.first.paths.gains(self.weights)[:, 0]

    @cached_property
    def _growth(self) -> np.ndarray:
        return np.sqrt(np.abs(self.variances) / max(abs(self.variances[0]), 1e-300))

    def draws(self, steps: list[int], summed: bool) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Give the returns of each of these steps, or of the days up to it, and their weights.

        Days after the first lose their mean, or a sum would prolong the trend.
        """
        found: dict[int, Any] = {1: (self._next, self.first.weights)}
        if self.walk and (later := [step for step in steps if step > 1]):
            (rows, levels), at = (
                (x[: max(later)] for x in self.walk),
                np.subtract(later, 1)[:, None],
            )
            days, each = self._next.take(rows), np.arange(len(rows))
            days[1:] -= self.first.weights @ self._next
            days *= levels
            shares = (each <= at) * self.variance_ratios[at] ** 0.5 if summed else each == at
            sums = shares * self._growth[each] @ days
            found |= {step: (own, None) for step, own in zip(later, sums, strict=True)}
        return [found[step] for step in steps]

    def tails(self, levels: np.ndarray, steps: list[int], summed: bool) -> np.ndarray:
        """Give the value at risk and the expected shortfall, each by (level, step)."""
        return np.stack([tail_risk(x, levels, own) for x, own in self.draws(steps, summed)], -1)

    def _slopes(self) -> np.ndarray:
        """Give wᵢ ∂g/∂wᵢ for each of the next day's draws g, which need not be linear in w."""
        w, at = self.weights, np.flatnonzero(self.weights)
        slopes = np.zeros((len(self._next), len(w)))
        for part in batches(len(at), len(w) + len(self._next)):
            moves = _STEP * w * (at[part, None] == np.arange(len(w)))
            up, down = (self.first.paths.gains(w + sign * moves)[:, 0] for sign in (1, -1))
            slopes[:, at[part]] = (up - down) / (2 * _STEP)
        return slopes

    def _by_row(self, masses: np.ndarray, steps: int) -> np.ndarray:
        """Turn weights on the sums' paths into weights on the next day's draws, by step."""
        if self.walk is None or steps == 1:
            return masses[None]
        at, size = np.flatnonzero(masses), len(self._next)
        pairs = zip(*(own[:steps, at] for own in self.walk), strict=True)
        found = np.array([np.bincount(rows, masses[at] * own, size) for rows, own in pairs])
        found[1:] -= found[1:].sum(axis=1, keepdims=True) * self.first.weights
        return np.asarray(
            found * self._growth[:steps, None] * self.variance_ratios[steps - 1] ** 0.5
        )

    def explain(self, level: float, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give a sum's value at risk and shortfall, their standard errors, and their parts.

        `shares` are the assets' shares in the portfolio's variance, by (step, asset). An asset's
        part in the shortfall is Euler's, wᵢ ∂ES/∂wᵢ. For the value at risk that would rest on one
        draw, so it is that of the draws between half and one and a half times the level.
        """
        ((gains, weights),), slopes = self.draws([steps := len(shares)], True), self._slopes()
        levels, errors = np.array([level]), np.zeros(2)
        totals = tail_risk(gains, levels, weights)[:, 0]
        if weights is None and len(gains) >= _GROUPS:
            each = [tail_risk(own, levels, None)[:, 0] for own in np.array_split(gains, _GROUPS)]
            errors = np.std(each, axis=0, ddof=1) / _GROUPS**0.5
        narrow, exact, wide = (tail_masses(gains, k * level, weights) for k in (0.5, 1, 1.5))
        parts = []
        for total, masses in zip(totals, (1.5 * wide - 0.5 * narrow, exact), strict=True):
            by_row = self._by_row(masses, steps)
            own = by_row.sum(axis=0) @ slopes + (by_row @ self._next) @ (shares - shares[0])
            parts.append(own * total / own.sum() if own.sum() else own)
        return totals, errors, np.array(parts)
