"""All that follows when each day's matrix has one of the distributions about a conditional mean."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import NamedTuple, override

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from bayescbf.backend.kernels.likelihood import log_density
from bayescbf.core.filter import CheckStatistics, Recursion, Rng, State, surprise_covariances
from bayescbf.data.observations import Observations
from bayescbf.distributions.innovations import Innovation, Isotropic
from bayescbf.inference.mixture import FEW_DRAWS
from bayescbf.statistics.paths import DensePaths, Paths
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches, power

_RATIOS = np.exp(np.sinh(np.linspace(-3, 3, 1500)))
_SHARING = 6
_SHOCK_DRAWS = 4000  # For a covariance that has no formula.


class Drawn(NamedTuple):
    """Paths by (path, step): matrices, their means, their ν, and the roots of their shocks."""

    Y: np.ndarray
    Sigma: np.ndarray
    nu: np.ndarray
    roots: np.ndarray


def _ratios(Y: np.ndarray, Sigma: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Divide the variance of each row's portfolio by its mean."""
    return np.asarray(np.vecdot(weights @ Y, weights) / np.vecdot(weights @ Sigma, weights))


def _one_if_equal(nu: np.ndarray) -> np.ndarray:
    return nu[0] if nu.ndim > 1 and (nu == nu[0]).all() else nu


class LawFilter(Recursion):
    """A recursion with a distribution. Its state may have a row for each draw of the parameters.

    Attributes
    ----------
    nu_varies
        Whether ν depends on the state.
    advice
        What to do about paths that overflow.
    together
        How many long series are best simulated at once.
    """

    has_draws = has_density = True
    law: Innovation
    n: int
    nu_varies = False
    advice: str

    def remedy(self) -> str:
        """Give the `advice`. One that is expensive to word overrides this."""
        return self.advice

    together = 100

    @abstractmethod
    def next_law(self, states: State) -> tuple[np.ndarray, np.ndarray]:
        """Give each state's mean and ν for the next day."""

    @abstractmethod
    def laws(self, state: State, days: Observations, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the means and ν by (draw, day), under at most so many draws. A ν may be by draw."""

    def follow_drawn(self, states: State, Y: np.ndarray, rng: Rng) -> State:
        """Move on by simulated matrices, and draw whatever else drives the recursion."""
        return self.follow(states, Y, None)

    def run_roots(self, state: State, roots: np.ndarray, nu: np.ndarray, rng: Rng) -> Drawn:
        """Run on under roots and ν by (path, step). Where ν varies, the later ones are replaced."""
        count, steps = roots.shape[:2]
        states = self.spread(state, len(roots))
        paths = Drawn(np.full(roots.shape, np.nan), np.empty(roots.shape), nu, roots)
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            for t in range(steps):
                states = self.follow_drawn(states, paths.Y[:, t - 1], rng) if t else states
                Sigma, nu[:, t] = self.next_law(states)
                if t and self.nu_varies:
                    roots[:, t] = self.law.draw_roots(nu[:, t], self.n, count, rng)
                half = self.law.factor(Sigma) @ roots[:, t].mT
                paths.Y[:, t] = half @ half.mT
                paths.Sigma[:, t] = Sigma
        return paths

    def _first_nu(self, state: State, count: int, steps: int) -> np.ndarray:
        nu = self.next_law(state)[1]
        return np.repeat(nu[np.arange(count) * len(nu) // count, None], steps, axis=1)

    def _finite(self, paths: Drawn) -> Drawn:
        finite = np.isfinite(paths.Y).all(axis=(0, 2, 3))
        if not finite.all():
            raise InputError(
                f"The simulated matrices overflow or turn singular at step "
                f"{finite.argmin() + 1}; {self.remedy()}"
            )
        return paths

    def draw(self, state: State, steps: int, count: int, rng: Rng) -> Iterator[Drawn]:
        """Draw continuations, as many at a time as fit in memory."""
        size = sum(x[0].size for x in state) + steps * self.n**2
        for part in batches(count, size):
            states = state if len(state[0]) == 1 else self.spread(state, count, part)
            paths = part.stop - part.start
            nu = self._first_nu(states, paths, steps)
            flat = _one_if_equal(nu.reshape(paths * steps, -1))
            roots = self.law.draw_roots(flat, self.n, paths * steps, rng)
            yield self._finite(
                self.run_roots(states, roots.reshape(paths, steps, self.n, self.n), nu, rng)
            )

    def densities(self, Y: np.ndarray, Sigma: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Give the log density of each matrix in a stack, under one ν or under one for each."""
        nu = np.broadcast_to(nu, (len(Y), nu.shape[-1]))
        order = self.law.positions(Y.shape[-1])
        edges = [0, *np.flatnonzero((nu[1:] != nu[:-1]).any(axis=1)) + 1, len(Y)]
        return np.concatenate(
            [
                log_density(self.law.kernel, Y[a:b], Sigma[a:b], nu[a].copy(), order)
                for a, b in pairwise(edges)
            ]
        )

    def typical_state(self) -> State:
        """Give the state at which impulse responses are found."""
        return self.start

    @override
    def surprises(self, days: Observations) -> tuple[State, np.ndarray]:
        state = self.typical_state()
        (S,), (nu,) = self.next_law(state)
        reason = self.law.missing_moment(nu, self.n, 2)
        if reason:
            raise InputError(
                f"A shock has no standard deviation, since {reason}. Repair any outlying days, or "
                "use LogCorrelation."
            )
        if isinstance(self.law, Isotropic):
            u, v = self.law.variance_factors(nu, self.n)
            return state, u * S.diagonal()[:, None, None] * S + 2 * v * S[:, :, None] * S[:, None]
        roots = self.law.draw_roots(nu, self.n, _SHOCK_DRAWS, np.random.default_rng(0))
        half = self.law.factor(S) @ roots.mT
        return state, surprise_covariances(half @ half.mT)

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        return DensePaths(np.concatenate([part.Y for part in self.draw(state, steps, count, rng)]))

    @override
    def log_score(
        self, state: State, days: Observations, steps: int, count: int, rng: Rng
    ) -> np.ndarray:
        each = []
        for part in self.draw(state, steps, count, rng):
            Sigma, nu = (x[:, : len(days)].reshape(-1, *x.shape[2:]) for x in part[1:3])
            each.append(self.densities(np.tile(days.Y, (len(part.Y), 1, 1)), Sigma, nu))
        return np.asarray(logsumexp(np.concatenate(each).reshape(count, -1), 0) - np.log(count))

    @override
    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        rows = np.eye(days.n) if weights is None else weights[None]
        each = [
            self.law.below(_ratios(days.Y, Sigma, rows), Sigma, rows, _one_if_equal(nu))
            for Sigma, nu in zip(*self.laws(state, days, FEW_DRAWS), strict=True)
        ]
        return np.asarray(np.mean(each, axis=0)[:, slice(None) if weights is None else 0])

    @override
    def redraw(self, state: State, days: Observations, rng: Rng) -> np.ndarray:
        count = len(state[0])
        if count > 1:
            state = self.spread(state, count, rng.integers(count, size=1))
        (Sigma,), (nu,) = self.laws(state, days, 1)
        half = self.law.factor(Sigma) @ self.law.draw_roots(nu, days.n, len(days), rng).mT
        return np.asarray(half @ half.mT)

    def _spectra(self, Delta: np.ndarray, nu: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the extreme eigenvalues of shocks, and their residuals."""
        values, vectors = np.linalg.eigh(Delta)
        residuals = self.law.residuals(values, vectors, np.median(np.atleast_2d(nu), axis=0))
        rows, columns = np.tril_indices(self.n)  # Half the entries have the same inner products.
        return values[:, [0, -1]], residuals[:, rows, columns] * np.where(
            rows == columns, 1, 2**0.5
        )

    def _measure(
        self,
        paths: Drawn,
        spectra: tuple[np.ndarray, ...],
        weights: np.ndarray,
        below: Callable[[np.ndarray], ArrayLike] | None = None,
    ) -> CheckStatistics:
        """Measure one series. `below` may stand in for the exact distribution function."""
        Y, Sigma, nu, _ = paths
        rows = np.vstack([np.eye(self.n), weights])
        both = [
            np.c_[x.diagonal(0, 1, 2), x.reshape(len(x), -1) @ np.outer(weights, weights).ravel()]
            for x in (Y, Sigma)
        ]
        ratios = both[0] / both[1]
        pit = (
            np.asarray(below(ratios))
            if below
            else self.law.below(ratios, Sigma, rows, _one_if_equal(nu))
        )
        return CheckStatistics(both[0][:, :-1], ratios[:, :-1], pit, *spectra)

    @override
    def statistics(self, days: Observations, weights: np.ndarray) -> CheckStatistics:
        (Sigma,), (nu,) = self.laws(self.start, days, 1)
        # The symmetric root does not depend on the assets' order, where the distribution does not.
        inverse = np.linalg.inv(self.law.factor(Sigma)) if self.law.by_asset else power(Sigma, -0.5)
        spectra = self._spectra(inverse @ days.Y @ inverse.mT, nu)
        return self._measure(Drawn(days.Y, Sigma, nu, inverse), spectra, weights)

    @override
    def replications(
        self, days: Observations, weights: np.ndarray, count: int, rng: Rng
    ) -> Iterator[CheckStatistics]:
        """Under one ν, a few series take their shocks from one pool, each without replacement."""
        start = self.start if days.exog is None else self.assuming(self.start, days.exog)
        if self.nu_varies:
            for paths in self.draw(start, len(days), count, rng):
                for drawn in map(Drawn._make, zip(*paths, strict=True)):
                    yield self._measure(
                        drawn, self._spectra(drawn.roots.mT @ drawn.roots, drawn.nu), weights
                    )
            return
        nu = self.next_law(start)[1][0]
        below = None
        if isinstance(self.law, Isotropic):
            below = partial(np.interp, xp=_RATIOS, fp=self.law.portfolio_cdf(_RATIOS, nu, self.n))
        for part in batches(count, len(days) * self.n**2 // 2):
            series = part.stop - part.start
            size = len(days) * min(series, max(3, series // _SHARING))
            roots = self.law.draw_roots(nu, self.n, size, rng)
            spectra = self._spectra(roots.mT @ roots, nu)
            picks = np.array([rng.choice(size, len(days), replace=False) for _ in range(series)])
            for chosen in np.array_split(picks, -(-series // self.together)):
                paths = self._finite(
                    self.run_roots(start, roots[chosen], np.tile(nu, (*chosen.shape, 1)), rng)
                )
                for at, drawn in zip(
                    chosen, map(Drawn._make, zip(*paths, strict=True)), strict=True
                ):
                    yield self._measure(drawn, tuple(x[at] for x in spectra), weights, below)
