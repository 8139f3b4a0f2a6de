"""A model of a user's own, at one or many values of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from typing import override

import numpy as np
from scipy.special import logsumexp

from bayescbf.core.filter import NextDay, Rng, State, rescaled_day
from bayescbf.data.array import describe_day, symmetric
from bayescbf.data.observations import Observations
from bayescbf.data.validation import find_bad_days
from bayescbf.inference.mixture import FEW_DRAWS
from bayescbf.models.custom.steps import Steps
from bayescbf.models.distribution_filter import LawFilter
from bayescbf.statistics.bootstrap import ResidualPool, root
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches

PATHS_FOR_MEANS = 256
_DRAWS_FOR_MEANS = 200


@dataclass(frozen=True)
class Context:
    """What a filter needs besides its parameters.

    Attributes
    ----------
    return_scale
        Each asset's returns over the root of its variances, as a ratio of root mean squares.
    exog
        The regressors that hold until a day has been seen.
    """

    constants: Sequence[np.ndarray]
    return_scale: np.ndarray
    exog: np.ndarray


def matched(draws: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Give the M for which the MYM′ along the second axis have the target as their mean."""
    return np.asarray(root(target) @ root(draws.mean(axis=1, keepdims=True), -1))


class CustomFilter(LawFilter):
    """Its state has a row for each draw: parameters, the user's state, and coming regressors."""

    def __init__(self, steps: Steps, draws: Sequence[np.ndarray], around: Context) -> None:
        self.steps, self.around, self.n = steps, around, steps.n
        if steps.law:
            self.law = steps.law
        self.draws_returns = steps.draws_returns
        self.nu_varies = steps.nu_varies
        self._count = len(draws)
        count = len(draws[0])
        exog = np.broadcast_to(around.exog, (count, 1, *around.exog.shape))
        self.start = (*draws, *steps.run("start", around.constants, draws), exog)
        self.paths = count if count > 1 else self.paths
        self.advice = f"{steps.model.name}.step must keep the mean of its law positive definite."

    @override
    def step(self, states: State, Y: np.ndarray) -> State:
        return self.follow(states, Y, None)

    @override
    def check(self, days: Observations) -> None:
        if len(days) and (self.steps.uses_returns or self.draws_returns):
            days.require_returns()

    @override
    def follow(
        self,
        states: State,
        Y: np.ndarray,
        returns: np.ndarray | None,
        exog: np.ndarray | None = None,
    ) -> State:
        """Take a step. Without regressors of its own, a day takes the next of those to come."""
        day = [Y]
        coming = states[-1]
        seen = self.steps.day
        if seen.returns is not None:
            day.append(np.zeros(Y.shape[:2]) if returns is None else returns)
        if seen.exog is not None:
            if exog is not None:
                coming = np.broadcast_to(exog[:, None], (len(coming), 1, *exog.shape[1:]))
            day.append(coming[:, 0] if seen.exog.ndim == 2 else coming[:, 0, :, 0])
            coming = coming[:, coming.shape[1] > 1 :]
        moved = self.steps.run("step", self.around.constants, [*states[:-1], *day])
        return *states[: self._count], *moved, coming

    @override
    def assuming(self, state: State, exog: np.ndarray) -> State:
        return *state[:-1], np.broadcast_to(exog, (len(state[0]), *exog.shape))

    @override
    def next_law(self, states: State) -> tuple[np.ndarray, np.ndarray]:
        mean, nu = self.steps.run("law", self.around.constants, states[:-1])
        return symmetric(mean), nu

    def _returns(self, Y: np.ndarray, normals: np.ndarray) -> np.ndarray:
        return np.asarray(self.around.return_scale * np.matvec(np.linalg.cholesky(Y), normals))

    @override
    def follow_drawn(self, states: State, Y: np.ndarray, rng: Rng) -> State:
        """Draw any returns as normal, with the day's matrix, rescaled, as their covariance."""
        drawn = (
            self._returns(Y, rng.standard_normal(Y.shape[:2])) if self.steps.uses_returns else None
        )
        return self.follow(states, Y, drawn)

    def _thinned(self, state: State, most: int) -> State:
        return state if len(state[0]) <= most else self.spread(state, most)

    def _unchecked_laws(self, state: State, days: Observations) -> list[np.ndarray]:
        walk = self.walk(state, days)
        laws = []
        for part in batches(len(days), sum(x.size for x in state)):
            states = [visited[:-1] for visited in islice(walk, part.stop - part.start)]
            stacks = [np.concatenate(arrays) for arrays in zip(*states, strict=True)]
            laws.append(self.steps.run("law", self.around.constants, stacks))
        by_day = (np.concatenate(arrays) for arrays in zip(*laws, strict=True))
        return [x.reshape(len(days), -1, *x.shape[1:]).swapaxes(0, 1) for x in by_day]

    @override
    def laws(self, state: State, days: Observations, most: int) -> tuple[np.ndarray, np.ndarray]:
        means, nu = self._unchecked_laws(self._thinned(state, most), days)
        return symmetric(means), nu

    def require_admissible(self, days: Observations, where: str, remedy: str) -> None:
        """Refuse parameters under which some day's distribution does not exist."""
        (means,), (nu,) = self._unchecked_laws(self.start, days)
        name = self.steps.model.name
        bounds = self.law.lower_bounds(self.n)
        low = np.flatnonzero(~(nu > bounds).all(axis=1))
        if len(low):
            raise InputError(
                f"{where}, {name}.law has the degrees of freedom {nu[low[0]]}, which must exceed "
                f"{bounds}. {remedy}"
            )
        bad = find_bad_days(means)
        if len(bad):
            raise InputError(
                f"{where}, the mean of {name}.law is not symmetric and positive definite on "
                f"{describe_day(days.labelled, int(bad[0]))}, from the state that "
                f"{'step' if bad[0] else 'start'} gave. {remedy}"
            )

    def log_densities(self, state: State, days: Observations) -> np.ndarray:
        """Give the log density by (draw, day)."""
        count = len(state[0])
        densities = list[np.ndarray]()
        for part in batches(count, len(days) * self.n**2 // 4):
            means, nu = self.laws(self.spread(state, count, part), days, count)
            densities += [self.densities(days.Y, *pair) for pair in zip(means, nu, strict=True)]
        return np.where(days.observed, densities, 0.0)

    @override
    def log_density(self, state: State, days: Observations) -> np.ndarray:
        each = self.log_densities(state, days)
        return np.asarray(logsumexp(each, axis=0) - np.log(len(each)))

    @cached_property
    def _is_linear(self) -> bool:
        return self._steps_linearly()

    def _steps_linearly(self) -> bool:
        """Tell whether a step from the mean of two states and days gives the mean of the two."""
        first = self._thinned(self.start, 1)
        rng = np.random.default_rng(0)
        states = list(self.spread(first, 3 * 16))
        of_user = slice(self._count, -1)

        def scattered(value: np.ndarray) -> np.ndarray:
            ends = value[:32] + (value[:32] == 0) * 0.1 * rng.uniform(size=value[:32].shape)
            ends = (ends.T * np.exp(rng.normal(0, 3, 32))).T
            return (
                np.concatenate([ends, (ends[:16] + ends[16:]) / 2])
                if value.dtype.kind == "f"
                else value
            )

        states[of_user] = map(scattered, states[of_user])
        Y = scattered(self.next_law(self.spread(first, 32))[0] * (1 + np.eye(self.n)))
        with np.errstate(all="ignore"):
            outputs = [
                *self.follow(tuple(states), Y, None)[of_user],
                self.next_law(tuple(states))[0],
            ]
        straight = all(
            np.isfinite(x).all()
            and np.allclose(x[32:], (x[:16] + x[16:32]) / 2, 1e-9, 1e-12 * np.abs(x).max())
            for x in outputs
        )
        return straight and not self.steps.uses_returns

    def _simulated_means(self, states: State, steps: int, paths: int) -> np.ndarray:
        """Average over fixed paths. Each day's draws are moved to have exactly its mean."""
        count = len(states[0])
        means = []
        states = self.spread(states, count * paths)

        for t in range(steps):
            Sigma, nu = (x.reshape(count, paths, *x.shape[1:]) for x in self.next_law(states))
            mean = Sigma.mean(axis=1, keepdims=True)
            means.append(mean)
            if t == steps - 1:
                break
            each = {mean_nu.tobytes(): mean_nu for mean_nu in nu.mean(axis=1)}
            for key, simulated in each.items():
                each[key] = self.law.draw_roots(simulated, self.n, paths, np.random.default_rng(t))
            half = (
                self.law.factor(Sigma)
                @ np.array([each[mean_nu.tobytes()] for mean_nu in nu.mean(1)]).mT
            )
            half = matched(half @ half.mT, mean) @ half
            Y = half @ half.mT
            returns = None
            if self.steps.uses_returns:
                r = self._returns(Y, np.random.default_rng([t, 1]).standard_normal((paths, self.n)))
                r -= r.mean(axis=1, keepdims=True)
                target = mean * np.outer(self.around.return_scale, self.around.return_scale)
                returns = np.matvec(matched(r[..., None] * r[..., None, :], target), r).reshape(
                    -1, self.n
                )
            states = self.follow(states, Y.reshape(-1, self.n, self.n), returns)
        return np.concatenate(means, axis=1)

    @override
    def expect(self, states: State, steps: int) -> np.ndarray:
        if steps > 1 and not self._is_linear:
            paths = max(4 * self.n, PATHS_FOR_MEANS // len(self.start[0]))
            parts = batches(
                len(states[0]), paths * (8 * self.n**2 + sum(x[0].size for x in states))
            )
            try:
                batches_of_states = (tuple(x[part] for x in states) for part in parts)
                return np.concatenate(
                    [self._simulated_means(x, steps, paths) for x in batches_of_states]
                )
            except np.linalg.LinAlgError:
                raise InputError(f"The coming days cannot be simulated: {self.advice}") from None
        means = [self.next_law(states)[0]]
        for _ in range(steps - 1):
            states = self.follow(states, means[-1], None)
            means.append(self.next_law(states)[0])
        return np.stack(means, axis=1)

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        many = horizons[-1] == 1 or self._is_linear
        means = super().means(
            state if many else self._thinned(state, _DRAWS_FOR_MEANS), days, horizons
        )
        if len(find_bad_days(means.reshape(-1, self.n, self.n))):
            raise InputError(f"The forecast is not positive definite: {self.advice}")
        return means

    @override
    def states(self, days: Observations) -> dict[str, np.ndarray]:
        before = list(islice(self.walk(self.start, days), len(days)))
        return {
            name: np.stack([state[self._count + i] for state in before], axis=1)
            for i, name in enumerate(self.steps.state_names)
        }

    @override
    def standardise(self, state: State, days: Observations) -> object:
        return super().standardise(self._thinned(state, FEW_DRAWS), days)

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        return rescaled_day(self.next_law(state)[0].mean(axis=0), self, past)
