"""The paper's model at one value of its parameters."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, override

import numpy as np
from scipy.special import logsumexp

from bayescbf.data.days import Days
from bayescbf.dynamics.linear import State
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.asymmetry import AsymmetricTerm, Reparametrisation, among_fallen
from bayescbf.families.conditional.specification import Specification, fallen, prepared
from bayescbf.families.contract.filters import CheckStatistics, Recursion, Rng
from bayescbf.families.contract.paths import Paths, Whole
from bayescbf.kernels.likelihood import log_density
from bayescbf.kernels.packing import Series
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError
from bayescbf.support.spectral import power


def _single(state: Any) -> State:
    return State(state[0][0], state[1][0])


def _ratios(Y: np.ndarray, Sigma: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Divide the variance of each row's portfolio by its mean."""
    return np.asarray(np.vecdot(weights @ Y, weights) / np.vecdot(weights @ Sigma, weights))


class ConditionalFilter(Recursion):
    """Its state is the past drivers and Σ that the recursion reads."""

    has_draws = has_density = True

    def __init__(self, model: Specification, parameters: Parameters, presample: State) -> None:
        self.model, self.dynamics, self.law = model, model.dynamics, model.innovation
        self.parameters, self.start = parameters, (presample.Y[None], presample.Sigma[None])
        self.recentres = self.dynamics.is_linear(self.law)
        self.linear = self.dynamics.is_linear(self.law) and not self.dynamics.asymmetric

    def _series(self, state: Any, days: Days) -> Series:
        return prepared(self.model, _single(state), days)

    @override
    def step(self, states: Any, Y: np.ndarray) -> Any:
        past_Y, past_Sigma = states[:2]
        if past_Sigma.shape[1]:
            Sigma = self.expect(states, 1)
            past_Sigma = np.hstack([past_Sigma[:, 1:], Sigma])
            Y = self.dynamics.driver(self.parameters, Y, Sigma[:, 0])
        return np.hstack([past_Y[:, 1:], Y[:, None]]), past_Sigma

    @override
    def expect(self, states: Any, steps: int) -> np.ndarray:
        return self.dynamics.expect(self.parameters, State(*states), steps)

    @override
    def advance(self, state: Any, days: Days) -> Any:
        Y, Sigma = self.dynamics.final_state(self.parameters, self._series(state, days))
        return Y[None], Sigma[None]

    @override
    def fitted(self, state: Any, days: Days) -> np.ndarray:
        return self.dynamics.filter(self.parameters, self._series(state, days))

    @override
    def log_density(self, state: Any, days: Days) -> np.ndarray:
        return self.dynamics.daily_density(self.law, self.parameters, self._series(state, days))[0]

    def _follow_drawn(self, states: Any, Y: np.ndarray, rng: Rng) -> Any:
        return self.step(states, Y)

    def _step_by_step(self, state: Any, roots: np.ndarray, rng: Rng) -> State:
        Y, Sigma = np.full(roots.shape, np.nan), np.empty(roots.shape)
        states = tuple(np.broadcast_to(x, (len(roots), *x.shape[1:])) for x in state)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for t in range(roots.shape[1]):
                Sigma[:, t] = self.expect(states, 1)[:, 0]
                half = self.law.factor(Sigma[:, t]) @ roots[:, t].mT
                Y[:, t] = half @ half.mT
                states = self._follow_drawn(states, Y[:, t], rng)
        return State(Y, Sigma)

    def draw(self, state: Any, steps: int, count: int, rng: Rng) -> tuple[State, np.ndarray]:
        """Draw continuations, with Y and Σ as (path, step, n, n); also give the roots of Δ."""
        parameters, n = self.parameters, self.parameters.n
        roots = self.law.draw_roots(parameters.nu, n, count * steps, rng).reshape(
            count, steps, n, n
        )
        if self.linear:
            paths = self.dynamics.extend(parameters, _single(state), roots, self.law.positions(n))
        else:
            paths = self._step_by_step(state, roots, rng)
        if not (finite := np.isfinite(paths.Y).all(axis=(0, 2, 3))).all():
            raise InputError(
                f"The simulated matrices overflow or turn singular at step {finite.argmin() + 1}; "
                f"the stationarity radius is {parameters.radius:.4g}. Simulate fewer days, or use "
                "smaller coefficients or more degrees of freedom."
            )
        return paths, roots

    def _batches(self, state: Any, steps: int, count: int, rng: Rng) -> Iterator[State]:
        for part in batches(count, (steps + max(self.dynamics.memory)) * self.parameters.n**2):
            yield self.draw(state, steps, part.stop - part.start, rng)[0]

    @override
    def simulate(self, state: Any, steps: int, count: int, rng: Rng) -> Paths:
        return Whole(np.concatenate([part.Y for part in self._batches(state, steps, count, rng)]))

    @override
    def log_score(self, state: Any, days: Days, steps: int, count: int, rng: Rng) -> np.ndarray:
        densities, law = [], (self.parameters.nu, self.law.positions(days.n))
        for part in self._batches(state, steps, count, rng):
            Sigma = part.Sigma[:, : len(days)].reshape(-1, days.n, days.n)
            repeated = np.tile(days.Y, (len(part.Y), 1, 1))
            densities.append(log_density(self.law.kernel, repeated, Sigma, *law))
        each = np.concatenate(densities).reshape(count, -1)
        return np.asarray(logsumexp(each, axis=0) - np.log(count))

    @override
    def pit(self, state: Any, days: Days, weights: np.ndarray | None = None) -> np.ndarray:
        Sigma, rows = self.fitted(state, days), np.eye(days.n) if weights is None else weights[None]
        values = self.law.below(_ratios(days.Y, Sigma, rows), Sigma, rows, self.parameters.nu)
        return values if weights is None else values[:, 0]

    @override
    def redraw(self, state: Any, days: Days, rng: Rng) -> np.ndarray:
        roots = self.law.draw_roots(self.parameters.nu, days.n, len(days), rng)
        factor = self.law.factor(self.fitted(state, days)) @ roots.mT
        return np.asarray(factor @ factor.mT)

    @override
    def statistics(
        self, days: Days, weights: np.ndarray, rng: Rng | None = None
    ) -> CheckStatistics:
        nu, rows = self.parameters.nu, np.vstack([np.eye(days.n), weights])
        if rng is not None:
            paths, roots = self.draw(self.start, len(days), 1, rng)
            (Y, Sigma), Delta = _single(paths), roots[0].mT @ roots[0]
        else:  # The symmetric root does not depend on the assets' order, where the law does not.
            Y, Sigma = days.Y, self.fitted(self.start, days)
            inverse = (
                np.linalg.inv(self.law.factor(Sigma)) if self.law.by_asset else power(Sigma, -0.5)
            )
            Delta = inverse @ Y @ inverse.mT
        (values, vectors), ratios = np.linalg.eigh(Delta), _ratios(Y, Sigma, rows)
        pit, residuals = (
            self.law.below(ratios, Sigma, rows, nu),
            self.law.residuals(values, vectors, nu),
        )
        return CheckStatistics(
            Y.diagonal(axis1=1, axis2=2), ratios[:, :-1], pit, values[:, [0, -1]], residuals
        )


class AsymmetricFilter(ConditionalFilter):
    """Its state also holds the last Y ∘ dd′. Under its own law, signs are drawn apart from Y."""

    def __init__(
        self, model: Specification, parameters: Parameters, presample: State, falls: AsymmetricTerm
    ) -> None:
        super().__init__(model, parameters, presample)
        self.falls, self.start = falls, (*self.start, falls.N[None])
        self._sign_root = np.linalg.cholesky(falls.S)

    @override
    def _series(self, state: Any, days: Days) -> Series:
        return prepared(self.model, _single(state), days, state[2][0])

    @override
    def _follow_drawn(self, states: Any, Y: np.ndarray, rng: Rng) -> Any:
        fell = rng.standard_normal(Y.shape[:2]) @ self._sign_root.T < 0
        return *self.step(states, Y), among_fallen(Y, fell * self.falls.scale)

    @override
    def follow(self, states: Any, Y: np.ndarray, returns: Any) -> Any:
        return *self.step(states, Y), among_fallen(Y, returns < 0)

    @override
    def check(self, days: Days) -> None:
        if len(days):
            days.require_returns()

    @override
    def advance(self, state: Any, days: Days) -> Any:
        return *super().advance(state, days), fallen(days[-1:]) if len(days) else state[2]

    @override
    def expect(self, states: Any, steps: int) -> np.ndarray:
        (Y, Sigma, fall), parameters, means = states, self.parameters, []
        for _ in range(steps):
            mean = (
                super().expect((Y, Sigma), 1) + parameters.carry(parameters.A[-1:], fall)[:, None]
            )
            Y, Sigma = (np.hstack([past, mean])[:, 1:] for past in (Y, Sigma))
            fall = self.falls.mask * mean[:, 0]
            means.append(mean)
        return np.hstack(means)


def filter_for(
    model: Specification,
    parameters: Parameters,
    presample: State,
    reparametrisation: Reparametrisation,
) -> ConditionalFilter:
    """Make the filter of any model of the family."""
    if isinstance(reparametrisation, AsymmetricTerm):
        return AsymmetricFilter(model, parameters, presample, reparametrisation)
    return ConditionalFilter(model, parameters, presample)
