"""The log-correlation model's bootstrap, which resamples its own shocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescbf.data.days import Days
from bayescbf.families.contract.residual_pool import LARGEST_SHOCK, ResidualPool
from bayescbf.families.log_correlation.components import State, Track
from bayescbf.families.log_correlation.parameters import Parameters
from bayescbf.families.log_correlation.paths import CoordinatePaths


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

    e, z = own.e[chosen] + shift, own.track.z[chosen]
    return CoordinatePaths(constants, state, draws, e, z, u)
