"""A model without data, and the data as that model sees them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from bayescbf.backend.kernels.packing import Series, pack
from bayescbf.data.observations import Observations
from bayescbf.distributions.innovations import Innovation, PaperInnovation
from bayescbf.models.cbf.asymmetry import AsymmetricTerm, Reparametrisation, among_fallen
from bayescbf.models.cbf.linear import Dynamics, State
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.random_variables import Parametrisation
from bayescbf.support.errors import InputError


@dataclass(frozen=True)
class Specification:
    """Dynamics, an innovation distribution, and whether Ω follows from the sample mean."""

    dynamics: Dynamics
    targeting: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(
                f"dynamics must be BEKK(), HAR() or ScoreDriven(), not {self.dynamics!r}."
            )
        if not isinstance(self.targeting, bool):
            raise InputError(f"targeting must be True or False, not {self.targeting!r}.")
        self.dynamics.under(self.innovation)

    @property
    def recursion(self) -> Dynamics:
        """The dynamics as they run under the distribution."""
        return self.dynamics.under(self.innovation)

    @property
    def innovation(self) -> Innovation:
        """The distribution."""
        raise NotImplementedError

    def with_simpler_law(self) -> Iterator[Self]:
        """Yield the model under a special case of this distribution, for a start."""
        yield from ()

    def beyond_paper(self) -> str:
        """Name what takes the model outside the paper's theory, if anything does."""
        if self.dynamics.asymmetric:
            return "an asymmetric term"
        if not self.recursion.linear:
            return "score-driven dynamics"
        return (
            ""
            if isinstance(self.innovation, PaperInnovation)
            else f"the {self.innovation.title} distribution"
        )

    @property
    def name(self) -> str:
        """The model's name in the paper's style, such as ``diagonal VT-CBF-HAR(1,5,22)``."""
        family = f"{'VT-' if self.targeting else ''}{type(self).__name__}"
        form = "asymmetric " * self.dynamics.asymmetric + self.dynamics.structure
        law = "" if isinstance(self.innovation, PaperInnovation) else f" {self.innovation.title}"
        return f"{form} {family}-{self.dynamics.name}{law}"

    @property
    def parametrisation(self) -> Parametrisation:
        """The random variables from which the parameters are built."""
        return Parametrisation.of(self.dynamics, self.targeting)


def fallen(days: Observations) -> np.ndarray:
    """Give each day's Y ∘ dd′."""
    return among_fallen(days.Y, days.require_returns() < 0) if len(days) else days.Y


def prepared(
    model: Specification, state: State, days: Observations, fall: np.ndarray | None = None
) -> Series:
    """Lay days out for the kernels. `fall` is Y ∘ dd′ of the day before, if the model needs it.

    All that depends on Y alone is shared by the draws of a posterior, and by nested models.
    """

    def prepare() -> Series:
        falls = None if fall is None else np.concatenate([fall[None], fallen(days)])
        return model.dynamics.prepare(days.Y, state, falls)

    key = *model.dynamics.terms, state.Y.tobytes(), None if fall is None else fall.tobytes()
    order = model.innovation.positions(days.n)
    return days.keep(key, prepare)._replace(
        initial=pack(state.Sigma), order=order, weights=1.0 * days.observed
    )


@dataclass(frozen=True, eq=False)
class Sample:
    """A model's estimation days, their mean, and what came before them."""

    model: Specification
    days: Observations
    mean: np.ndarray
    presample: State
    reparametrisation: Reparametrisation

    @cached_property
    def series(self) -> Series:
        """The data in the kernels' layout."""
        fall = (
            self.reparametrisation.N if isinstance(self.reparametrisation, AsymmetricTerm) else None
        )
        return prepared(self.model, self.presample, self.days, fall)

    def conditional_mean(self, parameters: Parameters) -> np.ndarray:
        """Find Σ for each day."""
        return self.model.recursion.filter(parameters, self.series)

    def influence_on_mean(self, parameters: Parameters) -> np.ndarray:
        """Give uncorrelated terms, one for each day, that sum to the sample mean's error.

        This is Theorem 5.2, in a form that needs only that Y and its driver have the mean Σ.
        """
        Sigma = self.conditional_mean(parameters)
        days = self.days
        driven = self.model.recursion.driver(parameters, days.Y, Sigma) - Sigma
        terms = days.Y - Sigma + parameters.accumulate(parameters.carry(parameters.A, driven))
        return np.asarray(terms * days.observed[:, None, None] / days.observed.sum())
