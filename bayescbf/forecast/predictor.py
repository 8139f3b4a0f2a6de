"""Where a forecast's distribution comes from."""

from dataclasses import dataclass

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.paths import Paths


@dataclass(frozen=True)
class Predictor:
    """Produces the same `count` paths whenever it is asked."""

    history: History
    horizon: int
    count: int
    seed: int

    def paths(self) -> Paths:
        """Simulate."""
        own, rng = self.history, np.random.default_rng(self.seed)
        return own.filter.simulate(own.state, self.horizon, self.count, rng)

    def log_score(self, days: Days) -> np.ndarray:
        """Find the log predictive density of each coming day, given only the observed days.

        For the first day the only Monte Carlo error is that of the parameters.
        """
        own, rng = self.history, np.random.default_rng(self.seed)
        return own.filter.log_score(own.state, days, self.horizon, self.count, rng)
