"""The log-correlation model's bootstrap, which resamples its own shocks."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.residual_pool import LARGEST_SHOCK, ResidualPool
from bayescbf.families.log_correlation.components import State, Track
from bayescbf.families.log_correlation.coordinates import correlations, merge
from bayescbf.families.log_correlation.parameters import Parameters
from bayescbf.families.log_correlation.paths import ROUGH, CoordinatePaths, walk_variances
from bayescbf.support.spectral import power


@dataclass(frozen=True, eq=False)
class Residuals:
    """The shocks of observed days under one draw, each found on demand."""

    track: Track
    draw: Parameters
    days: Days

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

    @cached_property
    def roots(self) -> np.ndarray:
        """The root of the correlations that no shock would leave, on each day and the next."""
        n, constants, centre = self.days.n, self.track.constants, self.track.expected(self.draw)
        gamma = constants.gamma_mean + merge(centre[:, n:], self.track.expected_u(self.draw), n)
        return power(correlations(gamma, n, ROUGH)[0], 0.5)

    @cached_property
    def returns(self) -> np.ndarray:
        """The returns over the deviations that no shock would leave, and then over those roots."""
        logs = self.track.constants.x_mean + self.track.expected(self.draw)[:-1, : self.days.n]
        scaled = self.days.require_returns() / np.exp(logs / 2)
        return np.linalg.solve(self.roots[:-1], scaled[..., None])[..., 0]


def replay(
    own: Residuals, state: State, draws: Parameters, past: ResidualPool, chosen: np.ndarray
) -> CoordinatePaths:
    """Run on with the shocks of the chosen days, shifted so that the mean stays the model's."""
    constants, n = own.track.constants, own.days.n
    shift = -past.average(own.e)
    target = constants.shocks.log_mean(own.draw.law)
    shift[:n] = np.where(np.isinf(target), shift[:n], target - np.log(past.average(own.ratios)))

    def u(part: slice) -> np.ndarray:
        return own.u[chosen[part]] - past.average(own.u)

    @cache
    def returns() -> np.ndarray:
        centre = walk_variances(constants, state, draws, np.zeros((1, 1, n)), z[:1, :1])[0]
        return np.asarray(own.returns[chosen[:, 0]] @ (own.roots[past.end] * np.sqrt(centre)))

    e, z = own.e[chosen] + shift, own.track.z[chosen]
    return CoordinatePaths(constants, state, draws, e, z, u, returns)
