"""What portfolios gain under the assets' log returns."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy


@dataclass(frozen=True, eq=False)
class Payoff:
    """Positions in legs: one for each asset, and then those that are held in a foreign currency.

    A leg's return x is its asset's, plus those of its exchange rates, times its size. A position v
    in it gains v(exp(x) - 1); or vx, if the leg is linear.

    Attributes
    ----------
    values
        By (portfolio, leg).
    foreign
        By (foreign leg, asset): the signs with which the assets' returns enter it.
    sizes, is_linear
        By leg. A size takes returns in percent to decimals.
    """

    values: np.ndarray
    foreign: scipy.sparse.csr_array
    sizes: np.ndarray
    is_linear: np.ndarray

    @classmethod
    def linear(cls, weights: np.ndarray) -> Self:
        """Take plain weights, whose gains have the returns' units."""
        n = weights.shape[-1]
        none = scipy.sparse.csr_array((0, n))
        return cls(np.atleast_2d(weights), none, np.ones(n), np.ones(n, bool))

    @property
    def n(self) -> int:
        """The number of assets."""
        return int(self.foreign.shape[1])

    def holding(self, values: np.ndarray) -> Self:
        """Put other positions in the same legs."""
        return replace(self, values=np.atleast_2d(values))

    def of_legs(self, returns: np.ndarray) -> np.ndarray:
        """Take the assets' returns, along the last axis, to the legs'."""
        if self.foreign.shape[0]:
            returns = np.concatenate([returns, returns @ self.foreign.T], axis=-1)
        return np.asarray(returns * self.sizes)

    def by_asset(self, values: np.ndarray) -> np.ndarray:
        """Add up the legs' positions. A foreign one is a position in its exchange rates too."""
        direct = values[..., : self.n]
        return direct + values[..., self.n :] @ self.foreign if self.foreign.shape[0] else direct

    @cached_property
    def deltas(self) -> np.ndarray:
        """The gains for a small unit of each asset's return, by (portfolio, asset)."""
        return self.by_asset(self.values * self.sizes)

    def gains(self, returns: np.ndarray) -> np.ndarray:
        """Give each portfolio's under the assets' returns, with portfolios on the last axis."""
        return np.asarray(simple(self.of_legs(returns), self.is_linear) @ self.values.T)

    def needs(self, marks: np.ndarray) -> np.ndarray:
        """Mark the legs that any of the marked assets enters."""
        return np.concatenate([marks, abs(self.foreign) @ marks > 0])

    def among(self, assets: np.ndarray) -> Self:
        """Keep the legs of the assets at these positions, and the foreign legs."""
        if len(assets) == self.n:
            return self
        legs = np.concatenate([assets, np.arange(self.n, len(self.sizes))])
        return type(self)(
            self.values[:, legs], self.foreign[:, assets], self.sizes[legs], self.is_linear[legs]
        )


def simple(returns: np.ndarray, is_linear: np.ndarray) -> np.ndarray:
    """Give the gains of a unit in each leg, along the last axis."""
    if is_linear.any():
        return np.expm1(returns, out=np.array(returns, float), where=~is_linear)
    return np.asarray(np.expm1(returns))


def equal_weights(differenced: np.ndarray, is_listed: np.ndarray | bool = True) -> np.ndarray:
    """Share one among the listed assets that have prices; without any, among all the listed."""
    marks = is_listed & (~differenced | differenced.all())
    return np.asarray(marks / max(marks.sum(), 1))
