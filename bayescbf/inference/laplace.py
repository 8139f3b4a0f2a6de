"""The Laplace approximation: a normal law for the free numbers, at their mode."""

from typing import Any

import numpy as np
import xarray as xr

from bayescbf.families.contract.likelihood import Sample
from bayescbf.inference.nuts import Draws, find_mode
from bayescbf.inference.objective import Objective
from bayescbf.inference.optimise import curvature, whitening
from bayescbf.support.progress import Job
from bayescbf.support.threads import one_thread


def run_laplace(
    objective: Objective, sample: Sample[Any], count: int, rng: np.random.Generator, job: Job
) -> Draws:
    """Draw from the approximation. The statistics hold each draw's log importance ratio."""
    mode = find_mode(objective, sample).x
    with one_thread():
        z = rng.standard_normal((count, len(mode)))
        x = mode + z @ whitening(curvature(objective, mode)).T
        lp = np.empty(count)
        for job.done, point in enumerate(x):
            lp[job.done] = objective(point)[0]
        lp[np.isnan(lp)] = -np.inf
        columns = {"lp": lp, "log_ratio": lp + (z**2).sum(axis=1) / 2}
        statistics = xr.Dataset({k: (("chain", "draw"), v[None]) for k, v in columns.items()})
        return Draws(*objective.expand(x[None]), statistics)
