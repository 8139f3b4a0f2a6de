"""The components run past the data, on drawn shocks or on the model's own past ones."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import override

import numpy as np

from bayescbf.backend.kernels import simulation as kernel
from bayescbf.backend.kernels.lanes import LANES
from bayescbf.data.observations import Observations
from bayescbf.models.log_correlation.components import Constants, State, Track, spread_beta, weigh
from bayescbf.models.log_correlation.coordinates import correlations, merge, rescaled
from bayescbf.models.log_correlation.parameters import Parameters
from bayescbf.statistics.bootstrap import LARGEST_SHOCK, ResidualPool
from bayescbf.statistics.paths import Paths
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import batches
from bayescbf.support.progress import progress

ROUGH = 1e-4  # A tolerance for correlations that are averaged.
_TOLERANCE = 1e-9


def walk_linear(
    past: np.ndarray, windows: tuple[int, ...], phi: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    """Run r or u on, by (path, step, entry), with coefficients as `weigh` takes them.

    `past` is by (day, entry), or has a leading axis of paths.
    """
    path = shocks.swapaxes(0, 1).copy()
    widths = np.c_[list(windows)]
    sums = np.empty((len(shocks), len(windows), shocks.shape[2]))
    sums[:] = np.stack([past[..., -w:, :].sum(axis=-2) for w in windows], axis=-2)
    for t in range(len(path)):
        path[t] += weigh(sums / widths, phi)
        for j, w in enumerate(windows):
            sums[:, j] -= path[t - w] if t >= w else past[..., t - w, :]
        sums += path[t, :, None]
    return path.swapaxes(0, 1)


def paths_last(values: np.ndarray) -> np.ndarray:
    """Move the paths to the last axis, and repeat some to fill the kernel's last vector."""
    spare = -len(values) % LANES
    if spare:
        values = np.concatenate([values, values[-1:].repeat(spare, axis=0)])
    return np.require(values.transpose(1, 2, 0), requirements=["C", "W"])


def walk_variances(
    constants: Constants, state: State, draws: Parameters, e: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """Run the variances on, given shocks and scaled returns by path. The last regressors hold."""
    layout = constants.layout
    phi = draws.components(0)
    steps = e.shape[1]
    levels = constants.x_mean - weigh(constants.driver_mean[: len(layout.windows)], phi)
    if layout.leverage:
        z = np.hstack([np.broadcast_to(state.z, (len(z), *state.z.shape)), z[:, :-1]])
    if layout.extras:
        exog = state.exog[np.minimum(np.arange(steps), len(state.exog) - 1)]
        e = e + weigh(constants.extras(z, exog), spread_beta(layout, draws)[:, None])

    pushes = paths_last(e)
    variances = np.empty_like(pushes)
    arrays = state.variances, np.array(layout.windows), phi, levels, pushes, variances
    ready: Iterator[np.ndarray] = (np.require(array, requirements=["C", "W"]) for array in arrays)
    failed = kernel.variances(*ready)
    if failed >= 0:
        raise InputError(
            f"The simulated variances overflow at step {failed + 1}: the dynamics are "
            "explosive. Simulate fewer days, or use coefficients that sum to less than one."
        )
    return variances.transpose(2, 0, 1)[: len(e)]


def walk_gamma(
    constants: Constants, r: np.ndarray, u: np.ndarray, draws: Parameters, shocks: tuple
) -> np.ndarray:
    """Run γ - γ̄ on from past r and u, given the shocks of both."""
    windows = constants.layout.windows
    of_u = draws.phi[:, [-1, -1]]
    r = walk_linear(r, windows, draws.components(2), shocks[0])
    return merge(r, walk_linear(u, windows, of_u, shocks[1]), constants.layout.n)


@dataclass(frozen=True, eq=False)
class CoordinatePaths(Paths):
    """Paths whose variances are at hand, and whose correlations are found only if asked for.

    Attributes
    ----------
    draws
        The parameters of each path, or one set for all.
    u
        Gives the shocks of u for a run of the paths, always the same.
    """

    constants: Constants
    state: State
    draws: Parameters
    e: np.ndarray
    z: np.ndarray
    u: Callable[[slice], np.ndarray]

    @cached_property
    def variances(self) -> np.ndarray:
        """By (path, step, asset)."""
        n = self.constants.layout.n
        return walk_variances(self.constants, self.state, self.draws, self.e[..., :n], self.z)

    def parts(self) -> list[slice]:
        """Cut the paths into runs whose correlations fit in memory."""
        return list(batches(len(self.e), 16 * self.e.shape[1] * self.constants.layout.n**2))

    def gamma(self, part: slice, u: np.ndarray) -> np.ndarray:
        """Find γ for a run of the paths, given its shocks of u."""
        draws = self.draws[part] if len(self.draws) > 1 else self.draws
        constants = self.constants
        shocks = self.e[part, :, constants.layout.n :], u
        return constants.gamma_mean + walk_gamma(constants, *self.state[1:3], draws, shocks)

    @cached_property
    def _matrices(self) -> np.ndarray:
        n = self.constants.layout.n
        Y = np.empty((*self.variances.shape, n))
        with progress("Simulating the correlations", len(Y)) as job:
            for part in self.parts():
                R = correlations(self.gamma(part, self.u(part)), n, _TOLERANCE)[0]
                Y[part] = rescaled(R, self.variances[part])
                job.done = part.stop
        Y[..., range(n), range(n)] = self.variances
        return Y

    @override
    def matrices(self) -> np.ndarray:
        return self._matrices

    @override
    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if np.array_equal(rows, columns):
            return self.variances[..., rows]
        return super().entries(rows, columns)


@dataclass(frozen=True, eq=False)
class Residuals:
    """The shocks of observed days under one draw, each found on demand."""

    track: Track
    draw: Parameters
    days: Observations

    @cached_property
    def e(self) -> np.ndarray:
        """Those of x and r."""
        e = self.track.values - self.track.expected(self.draw)[:-1]
        variances = e[:, : self.days.n]
        variances.clip(max=np.log(LARGEST_SHOCK + self.days.n), out=variances)
        return e

    @cached_property
    def ratios(self) -> np.ndarray:
        """The variances over their centres."""
        return np.exp(self.e[:, : self.days.n])

    @cached_property
    def u(self) -> np.ndarray:
        """Those of u."""
        return self.track.u - self.track.expected_u(self.draw)[:-1]


def replay(
    residuals: Residuals, state: State, draws: Parameters, past: ResidualPool, chosen: np.ndarray
) -> CoordinatePaths:
    """Run on with the shocks of the chosen days, shifted so that the mean stays the model's."""
    constants, n = residuals.track.constants, residuals.days.n
    shift = -past.average(residuals.e)
    target = constants.shocks.log_mean(residuals.draw.innovation)
    shift[:n] = np.where(
        np.isinf(target), shift[:n], target - np.log(past.average(residuals.ratios))
    )

    def u(part: slice) -> np.ndarray:
        return residuals.u[chosen[part]] - past.average(residuals.u)

    e = residuals.e[chosen] + shift
    z = residuals.track.z[chosen]
    return CoordinatePaths(constants, state, draws, e, z, u)
