"""A model of a user's own whose distribution is any of PyMC's, and may cover the returns too."""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import override

import numpy as np
from scipy.special import logsumexp

from bayescbf.core.filter import CheckStatistics, Recursion, Rng, State
from bayescbf.data.array import describe_day, symmetric
from bayescbf.data.observations import Observations
from bayescbf.data.validation import find_bad_days
from bayescbf.inference.mixture import FEW_DRAWS
from bayescbf.models.custom.filter import PATHS_FOR_MEANS, CustomFilter, matched
from bayescbf.statistics.paths import DensePaths
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches, power

_DRAWS_FOR_A_MEAN = 1000
_DRAWS_FOR_A_TEST = 4000
_LARGEST_MISS = 4.5  # Standard errors.
_RANKED_DRAWS = 99
_POOLED_SERIES = 20


class GeneralFilter(CustomFilter):
    """All that has a formula under the four built-in distributions is simulated here."""

    def _draw(self, states: State, rng: Rng) -> tuple[np.ndarray, np.ndarray | None]:
        """Draw each state's next matrix, and any returns."""
        try:
            with np.errstate(all="ignore"):
                Y, *returns = self.steps.draw(self.around.constants, states[:-1], rng)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise InputError(f"A day cannot be simulated ({error}): {self.advice}") from error
        if not np.isfinite(Y).all():
            raise InputError(f"The simulated matrices overflow: {self.advice}")
        return Y, returns[0] if returns else None

    def _advanced(
        self, states: State, Y: np.ndarray, returns: np.ndarray | None, rng: Rng
    ) -> State:
        if returns is None:
            return self.follow_drawn(states, Y, rng)
        return self.follow(states, Y, returns)

    def _run(
        self, state: State, steps: int, count: int, rng: Rng
    ) -> Iterator[tuple[State, np.ndarray, np.ndarray | None]]:
        """Yield, for each step of so many paths, the states before it and its draws."""
        states = self.spread(state, count)
        for step in range(steps):
            Y, returns = self._draw(states, rng)
            yield states, symmetric(Y), returns
            if step < steps - 1:
                states = self._advanced(states, symmetric(Y), returns, rng)

    @cached_property
    def _mean_index(self) -> int | None:
        """Which of the matrices in the distribution's graph is its mean; None if none is.

        Without a formula, each is set against draws from varied states. The one with the least
        QLIKE loss serves, if the draws over it average the identity within chance.
        """
        if self.steps.has_exact_mean:
            return 0
        *_, (states, Y, _) = self._run(self.start, 3, _DRAWS_FOR_A_TEST, np.random.default_rng(0))
        losses = {}
        for i, matrix in enumerate(self.steps.run("law", self.around.constants, states[:-1])):
            if len(find_bad_days(matrix)):
                continue
            inverse = power(matrix, -0.5)
            errors = inverse @ Y @ inverse - np.eye(self.n)
            errors = np.c_[errors.reshape(len(Y), -1), errors.trace(axis1=1, axis2=2)]
            limits = _LARGEST_MISS * errors.std(axis=0) / np.sqrt(len(Y))
            if (np.abs(errors.mean(axis=0)) <= limits).all():
                losses[i] = np.mean(np.linalg.slogdet(matrix).logabsdet + errors[:, -1])
        return min(losses, key=losses.__getitem__, default=None)

    def _each(self, states: State, count: int) -> Iterator[State]:
        """Yield each state alone, repeated."""
        for row in range(len(states[0])):
            yield self.spread(tuple(x[row : row + 1] for x in states), count)

    @override
    def next_law(self, states: State) -> tuple[np.ndarray, np.ndarray]:
        no_nu = np.empty((len(states[0]), 0))
        if self._mean_index is not None:
            matrices = self.steps.run("law", self.around.constants, states[:-1])
            return symmetric(matrices[self._mean_index]), no_nu
        # The same random numbers serve every state, so that its mean is a function of it alone.
        means = [
            self._draw(copies, np.random.default_rng(0))[0].mean(axis=0)
            for copies in self._each(states, _DRAWS_FOR_A_MEAN)
        ]
        return symmetric(np.array(means)), no_nu

    @cached_property
    @override
    def _is_linear(self) -> bool:
        return self._mean_index is not None and self._steps_linearly()

    @override
    def _simulated_means(self, states: State, steps: int, paths: int) -> np.ndarray:
        paths = max(paths, PATHS_FOR_MEANS // len(self.start[0]))
        means = np.empty((len(states[0]), steps, self.n, self.n))
        means[:, 0] = self.next_law(states)[0]
        for mean, copies in zip(means, self._each(states, paths), strict=True):
            rng = np.random.default_rng(0)
            Y, returns = self._draw(copies, rng)
            for step in range(1, steps):
                shift = matched(Y[None], mean[step - 1])[0]
                copies = self._advanced(copies, symmetric(shift @ Y @ shift.mT), returns, rng)
                Y, returns = self._draw(copies, rng)
                known = Y if self._mean_index is None else self.next_law(copies)[0]
                mean[step] = known.mean(axis=0)
        return means

    def _by_day(self, state: State, days: Observations) -> Iterator[tuple[slice, State]]:
        """Yield runs of days, each with its states before them, by day and then by draw."""
        walk = self.walk(state, days)
        for part in batches(len(days), 8 * sum(x.size for x in state)):
            states = islice(walk, part.stop - part.start)
            yield part, tuple(np.concatenate(arrays) for arrays in zip(*states, strict=True))

    def _terms(self, states: State, Y: np.ndarray, returns: np.ndarray | None) -> np.ndarray:
        """Give the log densities of each row's matrix and of its returns."""
        day = [Y] if returns is None or not self.draws_returns else [Y, returns]
        with np.errstate(all="ignore"):
            return np.array(self.steps.run("logp", self.around.constants, [*states[:-1], *day]))

    def _daily_terms(self, state: State, days: Observations) -> np.ndarray:
        """Give those by (term, draw, day)."""
        count = len(state[0])
        terms = []
        for part, states in self._by_day(state, days):
            day = days[part]
            returns = None if day.returns is None else day.returns.repeat(count, axis=0)
            terms.append(self._terms(states, day.Y.repeat(count, axis=0), returns))
        by_day = np.hstack(terms).reshape(-1, len(days), count).swapaxes(1, 2)
        return np.where(days.observed, by_day, 0.0)

    @override
    def log_densities(self, state: State, days: Observations) -> np.ndarray:
        return np.asarray(self._daily_terms(state, days).sum(axis=0))

    @override
    def log_density(self, state: State, days: Observations) -> np.ndarray:
        """Give that of the matrices alone, which every model's can be set against."""
        of_matrices = self._daily_terms(state, days)[0]
        return np.asarray(logsumexp(of_matrices, axis=0) - np.log(len(of_matrices)))

    @override
    def require_admissible(self, days: Observations, where: str, remedy: str) -> None:
        name = self.steps.model.name
        bad = np.argwhere(~np.isfinite(self._daily_terms(self.start, days)[:, 0]))
        if len(bad):
            term, day = bad[bad[:, 1].argmin()]
            raise InputError(
                f"{where}, {name}.law gives {('Y', 'returns')[term]} no density on "
                f"{describe_day(days.labelled, int(day))}, from the state that "
                f"{'step' if day else 'start'} gave. {remedy}"
            )
        draws = self._draw(self.spread(self.start, 20), np.random.default_rng(0))[0]
        if len(find_bad_days(draws)):
            raise InputError(
                f"{where}, the draws of Y from {name}.law are not symmetric and positive definite. "
                "Use a distribution of covariance matrices."
            )

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> DensePaths:
        _, Y, returns = zip(*self._run(state, steps, count, rng), strict=True)
        return DensePaths(np.stack(Y, 1), np.stack(returns, 1) if self.draws_returns else None)

    @override
    def log_score(
        self, state: State, days: Observations, steps: int, count: int, rng: Rng
    ) -> np.ndarray:
        run = self._run(state, len(days), count, rng)
        terms = [
            self._terms(states, np.broadcast_to(actual, drawn.shape), None)[0]
            for actual, (states, drawn, _) in zip(days.Y, run, strict=True)
        ]
        return np.asarray(logsumexp(terms, axis=1) - np.log(count))

    def _redrawn(self, state: State, days: Observations, rng: Rng) -> Iterator[np.ndarray]:
        """Yield runs of days, drawn afresh by (day, row of the state)."""
        for _, states in self._by_day(state, days):
            yield symmetric(self._draw(states, rng)[0]).reshape(-1, len(state[0]), self.n, self.n)

    @override
    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Rank each day among draws of it."""
        rows = np.eye(days.n) if weights is None else weights[None]
        runs = self._redrawn(self.spread(state, _RANKED_DRAWS), days, np.random.default_rng(0))
        drawn = np.concatenate([np.vecdot(rows @ Y, rows) for Y in runs])
        below = (drawn < np.vecdot(rows @ days.Y, rows)[:, None]).sum(axis=1)
        ranks = (below + 0.5) / (_RANKED_DRAWS + 1)
        return np.asarray(ranks if weights is None else ranks[:, 0])

    @override
    def redraw(self, state: State, days: Observations, rng: Rng) -> np.ndarray:
        count = len(state[0])
        one = self.spread(state, count, rng.integers(count, size=1))
        return np.concatenate(list(self._redrawn(one, days, rng)))[:, 0]

    @override
    def surprises(self, days: Observations) -> tuple[State, np.ndarray]:
        return Recursion.surprises(self, days)

    def _series(self, days: Observations, count: int, rng: Rng) -> tuple[np.ndarray, np.ndarray]:
        """Simulate so many whole series, and give their means too."""
        start = self._thinned(self.start, FEW_DRAWS)
        start = start if days.exog is None else self.assuming(start, days.exog)
        run = self._run(start, len(days), count, rng)
        Y, Sigma = zip(*((Y, self.next_law(states)[0]) for states, Y, _ in run), strict=True)
        return np.stack(Y, axis=1), np.stack(Sigma, axis=1)

    def _measured(
        self, Y: np.ndarray, Sigma: np.ndarray, days: Observations, weights: np.ndarray
    ) -> CheckStatistics:
        """Measure a series. Its variances over their means are ranked among simulated ones."""
        rows = np.vstack([np.eye(self.n), weights])

        def ratios_of(Y: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
            ratios = np.vecdot(rows @ Y, rows) / np.vecdot(rows @ Sigma, rows)
            return np.asarray(ratios.reshape(-1, len(rows)))

        def pooled() -> np.ndarray:
            series = self._series(days, _POOLED_SERIES, np.random.default_rng(0))
            return np.sort(ratios_of(*series), axis=0)

        pool = days.keep((self, weights.tobytes()), pooled)
        ratios = ratios_of(Y, Sigma)
        ranks = np.transpose(list(map(np.searchsorted, pool.T, ratios.T)))
        inverse = power(Sigma, -0.5)
        shocks = inverse @ Y @ inverse
        residuals = (shocks - np.eye(self.n))[:, *np.tril_indices(self.n)]
        extremes = np.linalg.eigvalsh(shocks)[:, [0, -1]]
        pit = (ranks + 0.5) / (len(pool) + 1)
        return CheckStatistics(Y.diagonal(0, 1, 2), ratios[:, :-1], pit, extremes, residuals)

    @override
    def statistics(self, days: Observations, weights: np.ndarray) -> CheckStatistics:
        return self._measured(days.Y, self.fitted(self.start, days), days, weights)

    @override
    def replications(
        self, days: Observations, weights: np.ndarray, count: int, rng: Rng
    ) -> Iterator[CheckStatistics]:
        for part in batches(count, 2 * len(days) * self.n**2):
            for Y, Sigma in zip(*self._series(days, part.stop - part.start, rng), strict=True):
                yield self._measured(Y, Sigma, days, weights)
