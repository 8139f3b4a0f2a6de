"""The returns of one portfolio over the coming days, and the tail of their law."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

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
    signs
        By draw: -1 where it is reversed.
    """

    first: NextDay
    weights: np.ndarray
    variances: np.ndarray
    variance_ratios: np.ndarray
    walk: Walk | None
    signs: np.ndarray | float = 1.0

    @cached_property
    def _next(self) -> np.ndarray:
        return self.first.paths.gains(self.weights)[:, 0] * self.signs

    @cached_property
    def _reversal(self) -> np.ndarray:
        found = self.first.paths.reversal(self.weights)
        return np.zeros(1) if found is None else found[:, 0]

    @property
    def _reversed(self) -> "Book":
        return replace(self, signs=np.where(self._reversal > 0, -1.0, 1.0))

    @cached_property
    def _growth(self) -> np.ndarray:
        return np.sqrt(np.abs(self.variances) / max(abs(self.variances[0]), 1e-300))

    def draws(self, steps: list[int], summed: bool) -> list[tuple[np.ndarray, np.ndarray | None]]:
        """Give the returns of each of these steps, or of the days up to it, and their weights.

        Days after the first lose their mean, or a sum would prolong the trend.
        """
        found: dict[int, Any] = {1: (self._next, self.first.weights)}
        if self.walk and (later := [step for step in steps if step > 1]):
            rows, levels = (own[: max(later)] for own in self.walk)
            at = np.subtract(later, 1)[:, None]
            days, each = self._next.take(rows), np.arange(len(rows))
            days[1:] -= self.first.weights @ self._next
            days *= levels
            shares = (each <= at) * self.variance_ratios[at] ** 0.5 if summed else each == at
            sums = shares * self._growth[each] @ days
            found |= {step: (own, None) for step, own in zip(later, sums, strict=True)}
        return [found[step] for step in steps]

    def signed_tails(self, levels: np.ndarray, steps: list[int], summed: bool) -> np.ndarray:
        """Do `tails` under this book's `signs` alone."""
        return np.stack([tail_risk(x, levels, own) for x, own in self.draws(steps, summed)], -1)

    def tails(self, levels: np.ndarray, steps: list[int], summed: bool) -> np.ndarray:
        """Give the value at risk and the expected shortfall, each by (level, step).

        Where draws are partly reversed, each figure is the weighted mean of those under both signs.
        """
        own, share = self.signed_tails(levels, steps, summed), self._reversal.max()
        if not share:
            return own
        return np.asarray(own + share * (self._reversed.signed_tails(levels, steps, summed) - own))

    def _slopes(self, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Give wᵢ ∂f/∂wᵢ along the last axis, for a function of a stack of weights."""
        w, at = self.weights, np.flatnonzero(self.weights)
        slopes = np.zeros((*function(w[None]).shape[:-1], len(w)))
        for part in batches(len(at), len(w) + len(self._next)):
            moves = _STEP * w * (at[part, None] == np.arange(len(w)))
            slopes[..., at[part]] = (function(w + moves) - function(w - moves)) / (2 * _STEP)
        return slopes

    def _gains(self, weights: np.ndarray) -> np.ndarray:
        """Give the next day's draws under nearby weights, which must not reverse them."""
        gains = self.first.paths.gains(weights)[:, 0]
        reversible = self._reversal[:, None] > 0
        return np.where(reversible, np.copysign(gains, self._next[:, None]), gains)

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
        own, share = self.signed_parts(level, shares), self._reversal.max()
        if not share:
            return own
        other, paths = self._reversed.signed_parts(level, shares), self.first.paths
        totals, errors, parts = (x + share * (y - x) for x, y in zip(own, other, strict=True))
        slopes = self._slopes(lambda w: np.max(cast(np.ndarray, paths.reversal(w)), axis=(0, 1)))
        slopes -= slopes.sum() * shares[0]  # They sum to zero but for the differences' error.
        return totals, errors, parts + np.outer(other[0] - own[0], slopes)

    def signed_parts(self, level: float, shares: np.ndarray) -> tuple[np.ndarray, ...]:
        """Do `explain` under this book's `signs` alone."""
        ((gains, weights),) = self.draws([steps := len(shares)], True)
        slopes = self._slopes(self._gains)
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
