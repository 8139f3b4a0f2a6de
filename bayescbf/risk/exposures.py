"""Portfolios that are valued on one date, in one currency."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from bayescbf.data.types import Label
from bayescbf.risk.payoff import Payoff


@dataclass(frozen=True, eq=False)
class Exposures:
    """Portfolios on one date.

    Attributes
    ----------
    attributes, names
        What describes each line, made on demand; and its asset's name.
    values, benchmark
        By (portfolio, line). The benchmark is scaled to each portfolio's net value.
    legs
        Each line's leg in the payoff; -1 for cash in the base currency.
    is_held
        Marks the lines that are money held, as sensitivities are not.
    """

    portfolios: pd.Index
    attributes: Callable[[], pd.DataFrame]
    names: np.ndarray
    is_money: bool
    base: str
    values: np.ndarray
    benchmark: np.ndarray | None
    legs: np.ndarray
    is_held: np.ndarray
    payoff: Payoff
    assets: list[Label]

    def by_leg(self, values: np.ndarray) -> np.ndarray:
        """Add up values by (portfolio, line)."""
        sums = np.zeros((len(self.payoff.sizes) + 1, len(values)))
        np.add.at(sums, self.legs, values.T)
        return np.ascontiguousarray(sums[:-1].T)

    @property
    def net(self) -> np.ndarray:
        """Each portfolio's value."""
        return np.asarray(self.values @ self.is_held)

    @property
    def gross(self) -> np.ndarray:
        """That of its long and its short positions together."""
        return np.asarray(np.abs(self.values) @ self.is_held)

    def among(self, active: np.ndarray) -> Self:
        """Keep the assets at these positions, which must include all that are held."""
        kept = np.concatenate([active, np.arange(self.payoff.n, len(self.payoff.sizes))])
        renumbered = np.full(len(self.payoff.sizes) + 1, -1)
        renumbered[kept] = np.arange(len(kept))
        assets = [self.assets[i] for i in active]
        payoff = self.payoff.among(active)
        return replace(self, legs=renumbered[self.legs], payoff=payoff, assets=assets)
