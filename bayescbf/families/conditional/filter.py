"""The paper's model at one value of its parameters."""

from collections.abc import Iterator
from typing import Any, override

import numpy as np
from scipy.special import logsumexp

from bayescbf.data.days import Days
from bayescbf.dynamics.linear import State
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.residuals import Residuals
from bayescbf.families.conditional.specification import Specification, prepared
from bayescbf.families.contract.filters import Recursion, Rng, Traits
from bayescbf.families.contract.paths import Paths, Whole
from bayescbf.kernels.likelihood import log_density
from bayescbf.kernels.packing import Series
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError
from bayescbf.support.spectral import with_eigenvalues


def draw_paths(
    model: Specification,
    parameters: Parameters,
    state: State,
    steps: int,
    count: int,
    rng: np.random.Generator,
) -> State:
    """Draw `count` continuations of a state, with Y and Σ as (path, step, n, n)."""
    n = parameters.n
    roots = model.innovation.draw_roots(parameters.nu, n, count * steps, rng)
    paths = model.dynamics.extend(parameters, state, roots.reshape(count, steps, n, n))
    finite = np.isfinite(paths.Y).all(axis=(0, 2, 3))
    if not finite.all():
        raise InputError(
            f"The simulated matrices overflow or turn singular at step {finite.argmin() + 1}; the "
            f"stationarity radius is {parameters.radius:.4g}. Simulate fewer days, or use smaller "
            "coefficients or more degrees of freedom."
        )
    return paths


def _single(state: Any) -> State:
    return State(state[0][0], state[1][0])


class ConditionalFilter(Recursion):
    """Its state is the past Y and Σ that the recursion reads."""

    has_draws = has_density = True

    def __init__(self, model: Specification, parameters: Parameters, presample: State) -> None:
        self.model, self.dynamics, self.law = model, model.dynamics, model.innovation
        self.parameters, self.start = parameters, (presample.Y[None], presample.Sigma[None])

    def _series(self, state: Any, days: Days) -> Series:
        return prepared(self.dynamics, _single(state), days)[0]

    @override
    def step(self, states: Any, Y: np.ndarray) -> Any:
        past_Y, past_Sigma = states
        if past_Sigma.shape[1]:
            past_Sigma = np.hstack([past_Sigma[:, 1:], self.expect(states, 1)])
        return np.hstack([past_Y[:, 1:], Y[:, None]]), past_Sigma

    @override
    def expect(self, states: Any, steps: int) -> np.ndarray:
        return self.dynamics.expect(self.parameters, State(*states), steps)

    @override
    def advance(self, state: Any, days: Days) -> Any:
        series, recent = prepared(self.dynamics, _single(state), days)
        return recent[None], self.dynamics.final_state(self.parameters, series).Sigma[None]

    @override
    def fitted(self, state: Any, days: Days) -> np.ndarray:
        return self.dynamics.filter(self.parameters, self._series(state, days))

    @override
    def log_density(self, state: Any, days: Days) -> np.ndarray:
        return self.dynamics.daily_density(self.law, self.parameters, self._series(state, days))[0]

    def _batches(self, state: Any, steps: int, count: int, rng: Rng) -> Iterator[State]:
        for part in batches(count, (steps + max(self.dynamics.memory)) * self.parameters.n**2):
            size = part.stop - part.start
            yield draw_paths(self.model, self.parameters, _single(state), steps, size, rng)

    @override
    def simulate(self, state: Any, steps: int, count: int, rng: Rng) -> Paths:
        return Whole(np.concatenate([part.Y for part in self._batches(state, steps, count, rng)]))

    @override
    def log_score(self, state: Any, days: Days, steps: int, count: int, rng: Rng) -> np.ndarray:
        densities = []
        for part in self._batches(state, steps, count, rng):
            Sigma = part.Sigma[:, : len(days)].reshape(-1, days.n, days.n)
            repeated = np.tile(days.Y, (len(part.Y), 1, 1))
            densities.append(log_density(self.law.kernel, repeated, Sigma, self.parameters.nu))
        each = np.concatenate(densities).reshape(count, -1)
        return np.asarray(logsumexp(each, axis=0) - np.log(count))

    def _below(self, ratios: np.ndarray) -> np.ndarray:
        return self.law.portfolio_cdf(ratios, self.parameters.nu, self.parameters.n)

    @override
    def pit(self, state: Any, days: Days, weights: np.ndarray | None = None) -> np.ndarray:
        return self._below(_ratios(days.Y, self.fitted(state, days), weights))

    @override
    def redraw(self, state: Any, days: Days, rng: Rng) -> np.ndarray:
        roots = self.law.draw_roots(self.parameters.nu, days.n, len(days), rng)
        factor = np.linalg.cholesky(self.fitted(state, days)) @ roots.mT
        return np.asarray(factor @ factor.mT)

    @override
    def traits(self, days: Days, weights: np.ndarray, rng: Rng | None = None) -> Traits:
        nu = self.parameters.nu
        if rng is None:
            Y, Sigma = days.Y, self.fitted(self.start, days)
            Delta = Residuals(Y, Sigma, self.law, nu).standardised
        else:  # Δ's law is unchanged by rotations, so it serves as the symmetric-root residual.
            roots = self.law.draw_roots(nu, days.n, len(days), rng)
            Y, Sigma = _single(
                self.dynamics.extend(self.parameters, _single(self.start), roots[None])
            )
            Delta = roots.mT @ roots
        values, vectors = np.linalg.eigh(Delta)
        ratios = np.column_stack([_ratios(Y, Sigma, None), _ratios(Y, Sigma, weights)])
        scores = with_eigenvalues(vectors, self.law.score(values, nu))
        variances = Y.diagonal(axis1=1, axis2=2)
        return Traits(variances, ratios[:, :-1], self._below(ratios), values[:, [0, -1]], scores)


def _ratios(Y: np.ndarray, Sigma: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Divide each variance, or one portfolio's, by its mean."""
    if weights is None:
        return np.asarray(Y.diagonal(axis1=1, axis2=2) / Sigma.diagonal(axis1=1, axis2=2))
    return np.asarray((Y @ weights @ weights) / (Sigma @ weights @ weights))
