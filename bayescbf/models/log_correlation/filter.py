"""The log-correlation model at one or many values of its parameters."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import override

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import logsumexp, ndtr

from bayescbf.core.filter import NEXT_DAY, CheckStatistics, Filter, NextDay, Rng
from bayescbf.data.array import abridge
from bayescbf.data.observations import Observations
from bayescbf.inference.mixture import FEW_DRAWS
from bayescbf.models.log_correlation import paths as bootstrap
from bayescbf.models.log_correlation.components import (
    LARGEST_Z,
    Constants,
    State,
    Track,
    gamma_of,
    track,
)
from bayescbf.models.log_correlation.coordinates import (
    correlations,
    log_jacobian,
    merge,
    rescaled,
    split,
)
from bayescbf.models.log_correlation.parameters import Parameters
from bayescbf.models.log_correlation.paths import (
    ROUGH,
    CoordinatePaths,
    paths_last,
    walk_gamma,
    walk_linear,
    walk_variances,
)
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches, power
from bayescbf.support.progress import progress

_VARIANCE_PATHS, _CORRELATION_PATHS, _PORTFOLIO_DRAWS = 2000, 24, 64
_DRAWS_FOR_MEANS = 200


def no_mean(constants: Constants, draws: Parameters, assets: list[object]) -> str:
    """Say which variances have no mean under the average of the draws, if any."""
    lacking = np.flatnonzero(np.isinf(constants.shocks.log_mean(draws.mean().innovation)[0]))
    return (
        f"The variance of {abridge([str(assets[i]) for i in lacking])} has no mean: its shocks' "
        "tail is too heavy, since 2 x skew + their variance is not below shape. Look for outlying "
        "days with flag_outliers and repair them, or use CBF."
    ) * bool(len(lacking))


def daily_jacobian(days: Observations) -> np.ndarray:
    """Find each day's log Jacobian, which is expensive for many assets."""
    with progress("The Jacobian of the log correlations", len(days)) as job:
        for part in batches(len(days), days.n**3 // 8):
            days[part].derived(log_jacobian)
            job.done = part.stop
    return days.derived(log_jacobian)


class LogCorrelationFilter(Filter):
    """Its state holds no parameter, so all the draws share it."""

    has_draws = has_density = True

    def __init__(self, constants: Constants, draws: Parameters, start: State) -> None:
        self.constants, self.layout, self.shocks = constants, constants.layout, constants.shocks
        self.draws = draws
        self.start = start
        self._noise = list[tuple[np.ndarray, ...]]()
        self.paths = len(draws) if len(draws) > 1 else self.paths

    def _track(self, state: State, days: Observations) -> Track:
        return track(self.constants, state, days)

    def _by_path(self, count: int) -> Parameters:
        draws = self.draws
        return draws if len(draws) == 1 else draws[np.arange(count) * len(draws) // count]

    @override
    def advance(self, state: State, days: Observations) -> State:
        gamma_of(days)  # Refuse a day that has no logarithm, even if it is soon forgotten.
        recent = days[-max(map(len, state)) :]
        return Track(self.constants, state, recent).state(len(recent))

    @override
    def walk(self, state: State, days: Observations) -> Iterator[State]:
        return map(self._track(state, days).state, range(len(days) + 1))

    @override
    def assuming(self, state: State, exog: np.ndarray) -> State:
        return state._replace(exog=np.concatenate([state.exog[:1], exog]))

    @override
    def standardise(self, state: State, days: Observations) -> bootstrap.Residuals:
        return bootstrap.Residuals(self._track(state, days), self.draws.mean()[0], days)

    @override
    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> CoordinatePaths:
        return bootstrap.replay(past.shocks(self), state, self._by_path(len(chosen)), past, chosen)

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        chosen = past.positions[:, None]
        paths = bootstrap.replay(past.shocks(self), state, self.draws.mean(), past, chosen)
        return NextDay(paths, chosen, past.weights)

    @cached_property
    def _return_root(self) -> np.ndarray:
        return power(correlations(self.constants.gamma_mean, self.layout.n)[0], 0.5)

    def _draw_z(self, count: int, rng: Rng) -> np.ndarray:
        """Draw scaled returns: normal, with the typical correlations, and apart from the shocks."""
        if not self.layout.leverage:
            return np.empty((count, 0))
        return (self.shocks.normals(count, rng) @ self._return_root).clip(-LARGEST_Z, LARGEST_Z)

    def _fixed_noise(self, steps: int) -> list[np.ndarray]:
        """Give the shocks behind every mean. A step's depend on no seed, origin or horizon."""
        n, many, few = self.layout.n, _VARIANCE_PATHS, _CORRELATION_PATHS
        for step in range(len(self._noise), steps):
            rng = np.random.default_rng(step)
            innovation = self.draws.mean().innovation
            e = self.shocks.draw_e(self._by_path(many).innovation, many, rng, mirrored=True)[0][
                :, :n
            ]
            z = self._draw_z(many // 2, rng)
            r = self.shocks.draw_e(innovation, few, rng, True)[0][:, n:]
            u = self.shocks.draw_u(innovation, few // 2, rng)
            self._noise.append(
                (e - e.mean(0), np.vstack([z, -z]), r - r.mean(0), np.vstack([u, -u]))
            )
        return [np.stack(kind, axis=1) for kind in zip(*self._noise[:steps], strict=True)]

    def _mean_variances(self, components: Track, horizons: np.ndarray) -> np.ndarray:
        """Give the first day exactly. Later days simulate all but the day's own shock."""
        n = self.layout.n
        draws = self.draws.thinned(_DRAWS_FOR_MEANS)
        means = np.empty((components.length + 1, len(horizons), n))
        # A few draws of a posterior may have no mean where their average has; they borrow its.
        typical = self.shocks.log_mean(self.draws.mean().innovation)

        def gain(draws: Parameters) -> np.ndarray:
            exact = self.shocks.log_mean(draws.innovation)
            return np.where(np.isinf(exact), typical, exact)

        if horizons[-1] > 1:
            e, z = self._fixed_noise(int(horizons[-1]))[:2]
            each, e = self._by_path(len(e)), paths_last(e).transpose(2, 0, 1)  # Reordered once.
            factors = np.exp(gain(each).T - e.transpose(1, 2, 0)[horizons - 1]) / len(e)
            for day in range(len(means)):
                paths = walk_variances(self.constants, components.state(day), each, e, z)
                means[day] = [
                    np.vecdot(paths[:, h - 1].T, x) for h, x in zip(horizons, factors, strict=True)
                ]
        if horizons[0] == 1:
            first = sum(np.exp(components.expected(x)[:, :n] + gain(x)) for x in draws)
            means[:, 0] = first * np.exp(self.constants.x_mean) / len(draws)
        return means

    @override
    def fitted_variances(self, state: State, days: Observations) -> np.ndarray:
        return self._mean_variances(self._track(state, days), NEXT_DAY)[:-1, 0]

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        problem = no_mean(self.constants, self.draws, days.assets)
        if problem:
            raise InputError(problem)
        components = self._track(state, days)
        n = days.n
        steps = int(horizons[-1])
        constants = self.constants
        centre = self.draws.mean()
        # The correlations are linear: a path is the central one plus a response to shocks.
        rest = np.zeros_like(state.r), np.zeros_like(state.u)
        scatter = walk_gamma(constants, *rest, centre, tuple(self._fixed_noise(steps)[2:]))
        R = np.empty((len(days) + 1, len(horizons), n, n))
        with progress("Averaging the correlations", len(R)) as job:
            for part in batches(len(R), 4 * max(len(scatter) * len(horizons), steps) * n**2):
                past = [
                    sliding_window_view(x, len(state.r), axis=0)[part].mT
                    for x in components.past[1:3]
                ]
                calm = tuple(np.zeros((len(x), steps, x.shape[-1])) for x in past)
                gamma = walk_gamma(constants, past[0], past[1], centre, calm)[:, horizons - 1]
                gamma += constants.gamma_mean
                start = correlations(gamma, n, 0.01)[1]
                paths = gamma + scatter[:, None, horizons - 1]
                R[part] = correlations(paths, n, ROUGH, start)[0].mean(axis=0)
                job.done = part.stop
        return rescaled(R, self._mean_variances(components, horizons))

    @override
    def responses(self, days: Observations, steps: int) -> np.ndarray:
        """Follow the log variances, to first order about their means."""
        n = self.layout.n
        windows = self.layout.windows
        draw = self.draws.mean()
        scale, shape, skew = draw.innovation[0, :3]
        shocks = np.zeros((n, steps + 1, n))
        covariance = skew**2 / shape + scale**2 * self.constants.C0[:n, :n]
        shocks[:, 0] = covariance / np.sqrt(covariance.diagonal())[:, None]
        logs = walk_linear(np.zeros((windows[-1], n)), windows, draw.components(0), shocks)
        return np.asarray(logs * np.exp(self.constants.x_mean))

    def _draw_u(self, seed: int, draws: Parameters, steps: int, part: slice) -> np.ndarray:
        count = part.stop - part.start
        rng = np.random.default_rng([seed, part.start])
        innovation = (
            draws.innovation if len(draws) == 1 else draws.innovation[part].repeat(steps, axis=0)
        )
        u = self.shocks.draw_u(innovation, count * steps, rng)
        return u.reshape(count, steps, u.shape[-1])

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> CoordinatePaths:
        draws = self._by_path(count)
        innovation = draws.innovation if len(draws) == 1 else draws.innovation.repeat(steps, axis=0)
        both = (
            self.shocks.draw_e(innovation, count * steps, rng)[0],
            self._draw_z(count * steps, rng),
        )
        e, z = (x.reshape(count, steps, x.shape[-1]) for x in both)
        u = partial(self._draw_u, int(rng.integers(2**63)), draws, steps)
        return CoordinatePaths(self.constants, state, draws, e, z, u)

    @override
    def log_density(self, state: State, days: Observations) -> np.ndarray:
        components = self._track(state, days)
        each = [self.shocks.log_density(x.innovation, *components.residuals(x)) for x in self.draws]
        density = logsumexp(each, axis=0) - np.log(len(each)) - daily_jacobian(days)
        return np.where(days.observed, density, 0.0)

    @override
    def log_score(
        self, state: State, days: Observations, steps: int, count: int, rng: Rng
    ) -> np.ndarray:
        paths = self.simulate(state, steps, count, rng)
        n = days.n
        seen = len(days)
        x = np.log(days.Y.diagonal(axis1=1, axis2=2))
        each = []
        for part in paths.parts():  # A day's shock, had it happened, is the path's plus their gap.
            u = paths.u(part)
            gaps = (gamma_of(days) - paths.gamma(part, u)[:, :seen]).reshape(len(u) * seen, -1)
            r_gap, u_gap = split(gaps, n)
            x_gap = (x - np.log(paths.variances[part, :seen])).reshape(-1, n)
            e = np.hstack([x_gap, r_gap]) + paths.e[part, :seen].reshape(len(gaps), -1)
            u = u_gap + u[:, :seen].reshape(u_gap.shape)
            innovation = np.broadcast_to(
                paths.draws.innovation, (count, len(self.layout.innovation))
            )[part]
            each.append(
                self.shocks.log_density(innovation.repeat(seen, axis=0), e, np.vecdot(u, u))
            )
        densities = np.concatenate(each).reshape(count, seen)
        return np.asarray(logsumexp(densities, axis=0) - np.log(count) - daily_jacobian(days))

    @override
    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        components = self._track(state, days)
        if weights is not None and np.count_nonzero(weights) > 1:
            return self._portfolio_pit(components, np.log(days.Y @ weights @ weights), weights)
        draws = self.draws.thinned(FEW_DRAWS)
        each = (
            self.shocks.below(x.innovation, components.residuals(x)[0][:, : days.n]) for x in draws
        )
        values = np.asarray(sum(each)) / len(draws)
        return values if weights is None else values[:, np.flatnonzero(weights)[0]]

    def _portfolio_pit(
        self, components: Track, observed: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Simulate each day, except the shock common to all variances, which is integrated out."""
        n = self.layout.n
        draw = self.draws.mean()
        count = _PORTFOLIO_DRAWS
        level = self.shocks.blocks[0]
        towards = np.linalg.solve(self.constants.C0, level)
        width = draw.innovation[0, 0] / np.sqrt(towards @ level)
        rng = np.random.default_rng(0)
        means = components.expected(draw[0])
        u_means = components.expected_u(draw[0])
        pit = np.empty(components.length)
        with progress("The portfolio's distribution on each day", components.length) as job:
            for part in batches(components.length, 16 * count * n**2):
                size = (part.stop - part.start) * count
                e, W = self.shocks.draw_e(draw.innovation, size, rng, mirrored=True)
                common = (
                    (e - self.shocks.skews(draw.innovation) * (W - 1)) @ towards / (towards @ level)
                )
                shocks = (
                    e - common[:, None] * level,
                    self.shocks.draw_u(draw.innovation, size, rng),
                    W,
                )
                e, u, W = (x.reshape(count, size // count, x.shape[-1]) for x in shocks)
                centre = self.constants.gamma_mean + merge(means[part, n:], u_means[part], n)
                start = correlations(centre, n, 0.01)[1]
                R = correlations(centre + merge(e[..., n:], u, n), n, 0.1, start)[0]
                exposures = weights * np.exp(
                    (self.constants.x_mean + means[part, :n] + e[..., :n]) / 2
                )
                gaps = observed[part] - np.log(np.vecdot(exposures, np.matvec(R, exposures)))
                pit[part] = ndtr(gaps / (width * np.sqrt(W[..., 0]))).mean(0)
                job.done = part.stop
        return pit

    @override
    def redraw(self, state: State, days: Observations, rng: Rng) -> np.ndarray:
        components = self._track(state, days)
        n = days.n
        constants = self.constants
        draw = self.draws[rng.integers(len(self.draws))]
        values = (
            components.expected(draw)[:-1]
            + self.shocks.draw_e(draw.innovation[None], len(days), rng)[0]
        )
        u = components.expected_u(draw)[:-1] + self.shocks.draw_u(
            draw.innovation[None], len(days), rng
        )
        R = correlations(constants.gamma_mean + merge(values[:, n:], u, n), n, 1e-9)[0]
        return rescaled(R, np.exp(constants.x_mean + values[:, :n]))

    def _measure(
        self, e: np.ndarray, variances: np.ndarray, portfolio: np.ndarray
    ) -> CheckStatistics:
        """Measure the shocks of x and r. A replicated series then needs no correlation matrix."""
        of_variances = e[:, : self.layout.n]
        ratios = np.exp(of_variances)
        pit = np.column_stack(
            [self.shocks.below(self.draws[0].innovation, of_variances), portfolio]
        )
        extremes = np.column_stack([ratios.min(axis=1), ratios.max(axis=1)])
        return CheckStatistics(variances, ratios, pit, extremes, e @ self.shocks.whitener.T)

    @override
    def statistics(self, days: Observations, weights: np.ndarray) -> CheckStatistics:
        e = self._track(self.start, days).residuals(self.draws[0])[0]
        return self._measure(e, days.Y.diagonal(0, 1, 2), self.pit(self.start, days, weights))

    @override
    def replications(
        self, days: Observations, weights: np.ndarray, count: int, rng: Rng
    ) -> Iterator[CheckStatistics]:
        for part in batches(count, 4 * len(days) * self.layout.m):
            paths = self.simulate(self.start, len(days), part.stop - part.start, rng)
            for e, variances in zip(paths.e, paths.variances, strict=True):
                yield self._measure(e, variances, rng.uniform(size=len(days)))
