"""The paper's model at one value of its parameters."""

from typing import override

import numpy as np

from bayescbf.backend.kernels.packing import Series
from bayescbf.core.filter import Rng
from bayescbf.data.observations import Observations
from bayescbf.models.cbf.asymmetry import AsymmetricTerm, Reparametrisation, among_fallen
from bayescbf.models.cbf.linear import State
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Specification, fallen, prepared
from bayescbf.models.distribution_filter import Drawn, LawFilter

type States = tuple[np.ndarray, ...]  # Those of a `State`, and any falls, each by path.


def _single(state: States) -> State:
    return State(state[0][0], state[1][0])


class ConditionalFilter(LawFilter):
    """Its state is the past drivers and Σ that the recursion reads."""

    together = 1

    def __init__(self, model: Specification, parameters: Parameters, presample: State) -> None:
        self.model, self.dynamics, self.law = model, model.recursion, model.innovation
        self.parameters = parameters
        self.start = (presample.Y[None], presample.Sigma[None])
        self.n, self.recentres = parameters.n, self.dynamics.linear
        self.entrywise = self.dynamics.linear and not (parameters.full or self.dynamics.asymmetric)

    @override
    def remedy(self) -> str:
        return (
            f"the stationarity radius is {self.parameters.radius:.4g}. Simulate fewer days, or use "
            "smaller coefficients or more degrees of freedom."
        )

    def _series(self, state: States, days: Observations) -> Series:
        return prepared(self.model, _single(state), days)

    @override
    def typical_state(self) -> States:
        if self.dynamics.asymmetric or self.parameters.radius >= 1:
            return self.start
        return tuple(x[None] for x in self.dynamics.steady_state(self.parameters.mean))

    @override
    def step(self, states: States, Y: np.ndarray) -> States:
        past_Y, past_Sigma = states[:2]
        if past_Sigma.shape[1]:
            Sigma = self.expect(states, 1)
            past_Sigma = np.hstack([past_Sigma[:, 1:], Sigma])
            Y = self.dynamics.driver(self.parameters, Y, Sigma[:, 0])
        return np.hstack([past_Y[:, 1:], Y[:, None]]), past_Sigma

    @override
    def expect(self, states: States, steps: int) -> np.ndarray:
        return self.dynamics.expect(self.parameters, State(*states), steps)

    @override
    def advance(self, state: States, days: Observations) -> States:
        Y, Sigma = self.dynamics.final_state(self.parameters, self._series(state, days))
        return Y[None], Sigma[None]

    @override
    def fitted(self, state: States, days: Observations) -> np.ndarray:
        return self.dynamics.filter(self.parameters, self._series(state, days))

    @override
    def log_density(self, state: States, days: Observations) -> np.ndarray:
        return self.dynamics.daily_density(self.law, self.parameters, self._series(state, days))[0]

    @override
    def next_law(self, states: States) -> tuple[np.ndarray, np.ndarray]:
        return self.expect(states, 1)[:, 0], np.tile(self.parameters.nu, (len(states[0]), 1))

    @override
    def laws(self, state: States, days: Observations, most: int) -> tuple[np.ndarray, np.ndarray]:
        return self.fitted(state, days)[None], self.parameters.nu[None]

    @override
    def run_roots(self, state: States, roots: np.ndarray, nu: np.ndarray, rng: Rng) -> Drawn:
        around = self.law.positions(self.n), self._falls(state, len(roots), roots.shape[1], rng)
        return Drawn(
            *self.dynamics.extend(self.parameters, _single(state), roots, *around), nu, roots
        )

    def _falls(
        self, state: States, count: int, steps: int, rng: Rng
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Draw what drives any asymmetric term."""
        return None


class AsymmetricFilter(ConditionalFilter):
    """Its state also holds the last Y ∘ dd′. In a simulation, signs are drawn apart from Y."""

    def __init__(
        self, model: Specification, parameters: Parameters, presample: State, falls: AsymmetricTerm
    ) -> None:
        super().__init__(model, parameters, presample)
        self.falls = falls
        self.start = (*self.start, falls.N[None])
        self._sign_root = np.linalg.cholesky(falls.S)

    @override
    def _series(self, state: States, days: Observations) -> Series:
        return prepared(self.model, _single(state), days, state[2][0])

    @override
    def _falls(
        self, state: States, count: int, steps: int, rng: Rng
    ) -> tuple[np.ndarray, np.ndarray]:
        fell = rng.standard_normal((steps - 1, count, self.n)) @ self._sign_root.T < 0
        return np.array(state[2][0]), np.ascontiguousarray(
            fell.swapaxes(0, 1) * self.falls.scale, float
        )

    @override
    def follow(
        self,
        states: States,
        Y: np.ndarray,
        returns: np.ndarray | None,
        exog: np.ndarray | None = None,
    ) -> States:
        assert returns is not None  # An asymmetric model takes no days without them.
        return *self.step(states, Y), among_fallen(Y, returns < 0)

    @override
    def check(self, days: Observations) -> None:
        if len(days):
            days.require_returns()

    @override
    def advance(self, state: States, days: Observations) -> States:
        return *super().advance(state, days), fallen(days[-1:]) if len(days) else state[2]

    @override
    def expect(self, states: States, steps: int) -> np.ndarray:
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
