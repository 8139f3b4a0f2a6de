"""The paper's estimator: the mode of the PyMC model under flat priors, with no Jacobian."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayescbf.dynamics.linear import STRUCTURES, Term
from bayescbf.dynamics.parameters import Parameters
from bayescbf.errors import InputError
from bayescbf.inference.boundary import Boundary
from bayescbf.inference.objective import Objective
from bayescbf.inference.optimise import Optimum, maximise
from bayescbf.pymc_model import INSIDE, Blueprint, first_guess, variables_at
from bayescbf.specification import Observations, Specification
from bayescbf.threads import one_thread

MAX_ITERATIONS = 5000
_ON_BOUNDARY = 1e-11  # As near to a boundary as the free numbers can usefully get.
_TIE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """Estimated parameters, and how the search went."""

    parameters: Parameters
    loglik: float
    converged: bool
    iterations: int
    axes: np.ndarray


def nested(model: Specification) -> Iterator[Specification]:
    """Yield the models that are one step simpler, which this one contains."""
    dynamics = model.dynamics
    if level := STRUCTURES.index(dynamics.structure):
        yield replace(model, dynamics=dynamics.with_structure(STRUCTURES[level - 1]))
    if not model.targeting:
        yield replace(model, targeting=True)
    for simpler in dynamics.simpler():
        yield replace(model, dynamics=simpler)


def embed(parameters: Parameters, small: Specification, large: Specification) -> Parameters:
    """Write a nested model's parameters as those of the larger model."""
    full = large.dynamics.structure == "full"

    def widen(values: np.ndarray, old: list[Term], new: list[Term]) -> np.ndarray:
        values = parameters.matrices(values) if full else values
        known = {term[1:]: value for term, value in zip(old, values, strict=True)}
        widened = np.zeros((len(new), *values.shape[1:]))
        for i, term in enumerate(new):
            widened[i] = known.get(term[1:], 0.0)
        return widened

    A = widen(parameters.A, small.dynamics.terms_A, large.dynamics.terms_A)
    B = widen(parameters.B, small.dynamics.terms_B, large.dynamics.terms_B)
    return replace(parameters, A=A, B=B)


class _Search:
    """Climbs one likelihood from several starts, and keeps the best."""

    def __init__(self, observations: Observations, max_iterations: int, compiled: bool) -> None:
        self.observations, self.max_iterations = observations, max_iterations
        self.objective = Objective(
            Blueprint.of(observations, "flat"), jacobian=False, compiled=compiled
        )
        self.best: Optimum | None = None
        self.iterations = 0

    def climb(self, start: Parameters, floor: float, axes: np.ndarray | None = None) -> None:
        x = self.objective.locate(variables_at(self.observations, start, floor))
        optimum = maximise(self.objective, x, self.max_iterations, axes)
        self.iterations += optimum.iterations
        # Of two that tie, prefer the one that converged.
        if self.best is None or self._merit(optimum) > self._merit(self.best):
            self.best = optimum

    @staticmethod
    def _merit(optimum: Optimum) -> float:
        return optimum.value + _TIE * optimum.converged

    @property
    def estimate(self) -> Estimate:
        best = self.best
        if best is None or not np.isfinite(best.value):
            raise InputError(
                "The likelihood is not finite at any starting point. The matrices may be nearly "
                "singular: drop an asset that is a combination of the others."
            )
        parameters = self.objective.expand(best.x)[0]
        return Estimate(parameters, best.value, best.converged, self.iterations, best.axes)

    def settle(self) -> Estimate:
        """Test a boundary estimate from inside, since the free numbers flatten out there."""
        estimate = self.estimate
        if estimate.converged and not Boundary.of(self.observations, estimate.parameters):
            return estimate
        self.climb(estimate.parameters, INSIDE)
        return self.estimate


def estimate(
    observations: Observations,
    max_iterations: int = MAX_ITERATIONS,
    known: dict[Specification, Estimate] | None = None,
    compiled: bool = False,
) -> Estimate:
    """Maximise the likelihood, from the best of the nested models, so that it is never lower.

    `known` holds the estimates of other models on the same data, and gains those made here.
    `compiled` compiles the whole graph, which pays only over thousands of fits.
    """
    known, model = {} if known is None else known, observations.model
    if model in known:
        return known[model]
    with one_thread():
        smaller = {
            m: estimate(observations.under(m), max_iterations, known, compiled)
            for m in nested(model)
        }
        search = _Search(observations, max_iterations, compiled)
        if not smaller or any(model.dynamics.simpler()):  # Higher orders can have several modes.
            search.climb(first_guess(observations), INSIDE)
        if smaller:
            best = max(smaller, key=lambda m: smaller[m].loglik)
            start = embed(smaller[best].parameters, best, model)
            search.climb(start, INSIDE)
        result = search.settle()
        if smaller and result.loglik < smaller[best].loglik:
            search.climb(start, _ON_BOUNDARY)
            result = search.estimate
    known[model] = result
    return result


def reestimate(observations: Observations, previous: Estimate) -> Estimate:
    """Maximise the likelihood from an estimate on similar data; start afresh if that fails."""
    with one_thread():
        search = _Search(observations, MAX_ITERATIONS, compiled=False)
        search.climb(previous.parameters, INSIDE / 10, previous.axes)
        if search.best is not None and search.best.converged:
            return search.settle()
    return estimate(observations)
