"""The distribution of the coming returns, for a model that draws them itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
import scipy

from bayescbf.core.filter import State
from bayescbf.risk.distribution import ReturnDistribution, Tail, tail
from bayescbf.risk.scenarios import COUNT
from bayescbf.statistics.paths import DensePaths
from bayescbf.support.numerics import tail_risk


@dataclass(frozen=True, eq=False)
class SimulatedReturns(ReturnDistribution):
    """Its figures are those of the model's own paths from `state`, with any mean that they have."""

    state: State = None

    def _simulated(self, steps: int, count: int, seed: int) -> np.ndarray:
        paths = self.filter.simulate(self.state, steps, count, np.random.default_rng(seed))
        assert isinstance(paths, DensePaths)
        return np.asarray(paths.returns)

    @property
    @override
    def path_count(self) -> int:
        return self.draws or COUNT

    @property
    @override
    def effective_days(self) -> float:
        return COUNT

    @cached_property
    def _next_day(self) -> np.ndarray:
        """Its seed is fixed, so that a day's figures depend on none."""
        return self._simulated(1, COUNT, 0)[:, 0]

    @cached_property
    def _later_days(self) -> np.ndarray:
        return self._simulated(self.horizon, self.path_count, self.seed)

    def _returns(self, step: int, summed: bool = True) -> np.ndarray:
        if step == 1:
            return self._next_day
        return np.asarray(self._later_days[:, 0 if summed else step - 1 : step].sum(axis=1))

    @override
    def covariance(self, days: int) -> np.ndarray:
        return np.atleast_2d(np.cov(self._returns(days).T, ddof=0))

    @override
    def tails(
        self, weights: np.ndarray, levels: np.ndarray, steps: Sequence[int], summed: bool
    ) -> np.ndarray:
        by_step = [tail_risk(self._returns(step, summed) @ weights, levels) for step in steps]
        return np.stack(by_step, axis=-1)

    @override
    def explained(
        self,
        portfolios: np.ndarray,
        covariances: np.ndarray,
        level: float,
        days: int,
        per_unit: float | None,
    ) -> list[Tail]:
        returns = self._returns(days)
        each_alone = scipy.sparse.eye_array(len(returns), format="csr")
        return [tail(returns, each_alone, w, None, level, per_unit, True) for w in portfolios]

    @override
    def drawn(self, days: int) -> tuple[np.ndarray, pd.Index]:
        returns = self._returns(days)
        return returns.copy(), pd.DatetimeIndex([pd.NaT] * len(returns))
