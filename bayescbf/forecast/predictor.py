"""Running a model on from the last observed day, for one or many draws of its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from bayescbf.dynamics.linear import State
from bayescbf.dynamics.parameters import Parameters
from bayescbf.kernels.likelihood import log_density
from bayescbf.progress import progress
from bayescbf.simulation import draw_paths
from bayescbf.specification import Observations

_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Predictor:
    """Produces the same `count` paths whenever it is asked, spread evenly over the draws."""

    observations: Observations
    draws: Parameters
    horizon: int
    count: int
    seed: int

    def _state(self, parameters: Parameters) -> State:
        return self.observations.model.dynamics.final_state(parameters, self.observations.series)

    def mean(self) -> np.ndarray:
        """Average the exact conditional mean over all the draws."""
        dynamics = self.observations.model.dynamics
        means = (dynamics.expect(draw, self._state(draw), self.horizon) for draw in self.draws)
        return np.asarray(sum(means)) / len(self.draws)

    def _batches(self) -> Iterator[tuple[Parameters, State]]:
        rng, model = np.random.default_rng(self.seed), self.observations.model
        chosen = np.arange(self.count) * len(self.draws) // self.count
        size = (self.horizon + max(model.dynamics.memory)) * self.draws.n**2
        most = max(1, _NUMBERS_AT_ONCE // size)
        with progress("Simulating the forecast", self.count) as job:
            for draw, repeats in zip(*np.unique(chosen, return_counts=True), strict=True):
                state = self._state(parameters := self.draws[draw])
                for done in range(0, repeats, most):
                    count = min(most, repeats - done)
                    yield parameters, draw_paths(model, parameters, state, self.horizon, count, rng)
                    job.done += count

    def paths(self) -> np.ndarray:
        """Simulate (path, step, n, n)."""
        n, done = self.draws.n, 0
        paths = np.empty((self.count, self.horizon, n, n))
        for _, batch in self._batches():
            paths[done : done + len(batch.Y)] = batch.Y
            done += len(batch.Y)
        return paths

    def log_score(self, Y: np.ndarray) -> np.ndarray:
        """Find the log predictive density of each coming day, given only the observed days.

        The density is averaged over the paths' Σ, so for the first day the only Monte Carlo error
        is that of the parameters.
        """
        law, densities = self.observations.model.innovation.kernel, []
        for parameters, batch in self._batches():
            Sigma = batch.Sigma[:, : len(Y)].reshape(-1, *Y.shape[1:])
            repeated = np.tile(Y, (len(batch.Y), 1, 1))
            densities.append(log_density(law, repeated, Sigma, parameters.nu).reshape(-1, len(Y)))
        return np.asarray(logsumexp(np.concatenate(densities), axis=0) - np.log(self.count))
