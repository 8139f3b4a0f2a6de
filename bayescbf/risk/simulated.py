"""The distribution of the coming returns, for a model that draws them itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np
import pandas as pd
import scipy

from bayescbf.core.filter import State
from bayescbf.risk.distribution import ReturnDistribution
from bayescbf.risk.scenarios import COUNT
from bayescbf.risk.tails import Sample
from bayescbf.statistics.paths import DensePaths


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
    def _covariance(self, days: int) -> np.ndarray:
        return np.atleast_2d(np.cov(self._returns(days).T, ddof=0))

    @override
    def _variances(self, weights: np.ndarray, steps: Sequence[int], summed: bool) -> np.ndarray:
        return np.array([gains.var() for gains in self._linear_gains(weights, steps, summed)])

    @override
    def _linear_gains(
        self, weights: np.ndarray, steps: Sequence[int], summed: bool
    ) -> list[np.ndarray]:
        return [self._returns(step, summed) @ weights for step in steps]

    @override
    def sample(self, step: int, summed: bool = True) -> Sample:
        returns = self._returns(step, summed)
        each_alone = scipy.sparse.eye_array(len(returns), format="csr")
        return Sample(returns, each_alone, pd.DatetimeIndex([pd.NaT] * len(returns)), True, False)

    @override
    def drawn(self, days: int) -> tuple[np.ndarray, pd.Index]:
        returns = self._returns(days)
        return returns.copy(), pd.DatetimeIndex([pd.NaT] * len(returns))
