"""The Laplace approximation: a normal law for the unconstrained parameters, at their mode."""

from typing import Any

import numpy as np
import xarray as xr

from bayescbf.families.contract.likelihood import BoundModel
from bayescbf.inference.nuts import Draws, find_mode
from bayescbf.inference.objective import Objective
from bayescbf.support.errors import InputError
from bayescbf.support.optimise import curvature, whitening
from bayescbf.support.progress import Job
from bayescbf.support.threads import one_thread

_TRIES = 200


def run_laplace(
    objective: Objective, bound: BoundModel[Any], count: int, rng: np.random.Generator, job: Job
) -> Draws:
    """Draw from the approximation, cut off where the posterior is zero.

    The statistics hold each draw's log importance ratio.
    """
    mode = find_mode(objective, bound).x
    with one_thread():
        axes = whitening(curvature(objective, mode))
        z, lp = rng.standard_normal((count, len(mode))), np.empty(count)
        for job.done, own in enumerate(z):
            for _ in range(_TRIES):
                lp[job.done] = objective(mode + axes @ own)[0]
                if np.isfinite(lp[job.done]):
                    break
                own[:] = rng.standard_normal(len(mode))
            else:
                raise InputError(
                    "Nearly all of the Laplace approximation lies where the priors have no mass. "
                    "Use model.sample, or wider priors."
                )
        x = mode + z @ axes.T
        columns = {"lp": lp, "log_ratio": lp + (z**2).sum(axis=1) / 2}
        statistics = xr.Dataset({k: (("chain", "draw"), v[None]) for k, v in columns.items()})
        return Draws(*objective.expand(x[None]), statistics)
