"""The mode of the PyMC model, with no Jacobian, and the Laplace approximation about it."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.core.likelihood import INSIDE, BoundModel
from bayescbf.distributions.priors import PriorChoice
from bayescbf.inference.nuts import Draws, find_mode
from bayescbf.inference.objective import Objective
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import Batched
from bayescbf.support.optimise import Optimum, curvature, maximise, whitening
from bayescbf.support.progress import Job
from bayescbf.support.threads import one_thread

MAX_ITERATIONS = 5000
ON_BOUNDARY = 1e-11  # As near to a boundary as the unconstrained parameters can usefully get.
_TIE = 1e-6
_TRIES = 200


@dataclass(frozen=True)
class Estimate:
    """Estimated parameters, and how the search went."""

    parameters: Any
    loglik: float
    converged: bool
    iterations: int
    axes: np.ndarray


class _Search:
    """Climbs one likelihood from several starts, and keeps the best."""

    def __init__(
        self, bound: BoundModel[Any], priors: PriorChoice, max_iterations: int, compiled: bool
    ) -> None:
        self.bound, self.max_iterations = bound, max_iterations
        self.objective = Objective(bound.specification(priors), jacobian=False, compiled=compiled)
        self.best: Optimum | None = None
        self.iterations = 0
        self._parameters: Batched | None = None

    def climb(self, start: Batched | None, floor: float, axes: np.ndarray | None = None) -> None:
        x = self.objective.locate({} if start is None else self.bound.variables_at(start, floor))
        optimum = maximise(self.objective, x, self.max_iterations, axes, self.bound.longest_step)
        self.iterations += optimum.iterations
        # Of two that tie, prefer the one that converged.
        if self.best is None or self._merit(optimum) > self._merit(self.best):
            self.best, self._parameters = optimum, None

    @staticmethod
    def _merit(optimum: Optimum) -> float:
        return optimum.value + _TIE * optimum.converged

    @property
    def estimate(self) -> Estimate:
        best = self.best
        if best is None or not np.isfinite(best.value):
            self.bound.explain_impossible_start()
            raise InputError(
                "The likelihood is not finite at any starting point. The matrices may be nearly "
                "singular: drop an asset that is a combination of the others. Or the priors may "
                "have no mass there."
            )
        if self._parameters is None:
            self._parameters = self.bound.parameters(self.objective.expand(best.x)[0])
        return Estimate(self._parameters, best.value, best.converged, self.iterations, best.axes)

    def settle(self) -> Estimate:
        """Test a boundary estimate from inside, since the transforms flatten out there."""
        estimate = self.estimate
        if estimate.converged and not self.bound.on_boundary(estimate.parameters):
            return estimate
        self.climb(estimate.parameters, INSIDE)
        return self.estimate


def estimate(
    bound: BoundModel[Any],
    max_iterations: int = MAX_ITERATIONS,
    known: dict[Hashable, Estimate] | None = None,
    compiled: bool = False,
    priors: PriorChoice = None,
) -> Estimate:
    """Maximise the likelihood, from the best of the nested models, so that it is never lower.

    `known` holds the estimates of other models on the same data, and gains those made here.
    `compiled` compiles the whole graph, which pays only over thousands of fits. Under `priors`
    other than flat ones, the nested models are no guide.
    """
    if known is not None and bound.model in known:
        return known[bound.model]
    priors = bound.model.fit_priors if priors is None else priors
    shared = {} if known is None else known
    with one_thread():
        nested = bound.nested() if priors == "flat" else ()
        smaller = {
            simpler.model: estimate(simpler, max_iterations, shared, compiled) for simpler in nested
        }
        search = _Search(bound, priors, max_iterations, compiled)
        if not smaller or bound.multimodal:
            search.climb(None, INSIDE)
        if smaller:
            best = max(smaller, key=lambda m: smaller[m].loglik)
            start = bound.embed(smaller[best].parameters, best)
            search.climb(start, INSIDE)
        for restart in bound.restarts(search.estimate.parameters):
            search.climb(restart, INSIDE)
        result = search.settle()
        if smaller and result.loglik < smaller[best].loglik:
            search.climb(start, ON_BOUNDARY)
            result = search.estimate
    if known is not None:
        known[bound.model] = result
    return result


def reestimate(bound: BoundModel[Any], previous: Estimate) -> Estimate:
    """Maximise the likelihood from an estimate on similar data; start afresh if that fails."""
    with one_thread():
        search = _Search(bound, bound.model.fit_priors, MAX_ITERATIONS, compiled=False)
        on_boundary = bound.on_boundary(previous.parameters)
        if on_boundary:
            search.climb(previous.parameters, INSIDE)  # That is the test from inside.
        else:
            search.climb(previous.parameters, INSIDE / 10, previous.axes)
        if search.best is not None and search.best.converged:
            return search.estimate if on_boundary else search.settle()
    return estimate(bound)


def run_laplace(
    objective: Objective, bound: BoundModel[Any], count: int, rng: np.random.Generator, job: Job
) -> Draws:
    """Draw from the approximation, cut off where the posterior is zero.

    The statistics hold each draw's log importance ratio.
    """
    mode = find_mode(objective, bound).x
    with one_thread():
        axes = whitening(curvature(objective, mode))
        z = rng.standard_normal((count, len(mode)))
        lp = np.empty(count)
        for job.done, draw in enumerate(z):
            for _ in range(_TRIES):
                lp[job.done] = objective(mode + axes @ draw)[0]
                if np.isfinite(lp[job.done]):
                    break
                draw[:] = rng.standard_normal(len(mode))
            else:
                raise InputError(
                    "Nearly all of the Laplace approximation lies where the priors have no mass. "
                    "Use model.sample, or wider priors."
                )
        x = mode + z @ axes.T
        columns = {"lp": lp, "log_ratio": lp + (z**2).sum(axis=1) / 2}
        statistics = xr.Dataset({k: (("chain", "draw"), v[None]) for k, v in columns.items()})
        return Draws(*objective.expand(x[None]), statistics)
