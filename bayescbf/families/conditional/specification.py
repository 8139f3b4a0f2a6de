"""A model without data, and the data as that model sees them."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayescbf.data.days import Days
from bayescbf.distributions.innovations import Innovation
from bayescbf.dynamics.linear import Dynamics, State
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.random_variables import Parametrisation
from bayescbf.kernels.packing import Series, pack
from bayescbf.support.errors import InputError


@dataclass(frozen=True)
class Specification:
    """Dynamics, an innovation law, and whether Ω follows from the sample mean."""

    innovation: ClassVar[Innovation]

    dynamics: Dynamics
    targeting: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise InputError(f"dynamics must be BEKK(...) or HAR(...), not {self.dynamics!r}.")
        if not isinstance(self.targeting, bool):
            raise InputError(f"targeting must be True or False, not {self.targeting!r}.")

    @property
    def name(self) -> str:
        """The model's name in the paper's style, such as ``diagonal VT-CBF-HAR(1,5,22)``."""
        family = f"{'VT-' if self.targeting else ''}{type(self).__name__}"
        return f"{self.dynamics.structure} {family}-{self.dynamics.name}"

    @property
    def parametrisation(self) -> Parametrisation:
        """The random variables from which the parameters are built."""
        return Parametrisation.of(self.dynamics, self.targeting)


def prepared(dynamics: Dynamics, state: State, days: Days) -> tuple[Series, np.ndarray]:
    """Lay days out for the kernels; also give the last Y that the next state holds.

    All that depends on Y alone is shared by the draws of a posterior, and by nested models.
    """

    def prepare() -> tuple[Series, np.ndarray]:
        recent = np.concatenate([state.Y, days.Y[-len(state.Y) :]])[-len(state.Y) :]
        return dynamics.prepare(days.Y, state), recent

    series, recent = days.keep((*dynamics.terms, state.Y.tobytes()), prepare)
    return series._replace(initial=pack(state.Sigma), weights=1.0 * days.intact), recent


@dataclass(frozen=True, eq=False)
class Observations:
    """A model's estimation days, their mean, and what came before them."""

    model: Specification
    days: Days
    mean: np.ndarray
    presample: State

    @cached_property
    def series(self) -> Series:
        """The data in the kernels' layout."""
        return prepared(self.model.dynamics, self.presample, self.days)[0]

    def conditional_mean(self, parameters: Parameters) -> np.ndarray:
        """Find Σ for each day."""
        return self.model.dynamics.filter(parameters, self.series)
