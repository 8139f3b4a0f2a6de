"""A model without data, and the data as that model sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from bayescbf.data.array import append, assets_in, symmetric
from bayescbf.data.reading import accept
from bayescbf.data.validation import validate_new_days
from bayescbf.distributions.innovations import Innovation
from bayescbf.dynamics.linear import Dynamics, State
from bayescbf.dynamics.parameters import Parameters
from bayescbf.dynamics.parametrisation import Parametrisation
from bayescbf.errors import InputError
from bayescbf.kernels.packing import Series

type Presample = np.ndarray | xr.DataArray | Mapping[str, Any] | None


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
    def _parametrisation(self) -> Parametrisation:
        return Parametrisation.of(self.dynamics, self.targeting)


@dataclass(frozen=True)
class Observations:
    """Validated days of our own, their mean, and what came before them."""

    model: Specification
    Y: xr.DataArray
    mean: np.ndarray
    presample: State

    @classmethod
    def of(cls, model: Specification, Y: Any, presample: Presample = None) -> Self:
        """Validate and copy a user's data."""
        labelled = accept(Y)
        values = symmetric(labelled.to_numpy())
        values.flags.writeable = False
        mean, assets = values.mean(axis=0), assets_in(labelled)
        state = model.dynamics.read_presample(presample, mean, assets)
        return cls(model, labelled.copy(deep=False, data=values), mean, state)

    @cached_property
    def values(self) -> np.ndarray:
        """The matrices, without labels."""
        return self.Y.to_numpy()

    @cached_property
    def assets(self) -> list[Any]:
        """The assets' names."""
        return assets_in(self.Y)

    @cached_property
    def series(self) -> Series:
        """The data in the kernels' layout."""
        return self.model.dynamics.prepare(self.values, self.presample)

    def under(self, model: Specification) -> Self:
        """Show the same data to a model that needs no more pre-sample values."""
        past = zip(self.presample, model.dynamics.memory, strict=True)
        state = State(*(values[len(values) - count :] for values, count in past))
        other = replace(self, model=model, presample=state)
        if model.dynamics.terms == self.model.dynamics.terms:  # Then the layout is the same.
            other.__dict__["series"] = self.series
        return other

    def followed_by(self, new: Any) -> Self:
        """Add days, keeping the mean and the pre-sample values."""
        return replace(self, Y=append(self.Y, validate_new_days(new, self.assets)))

    def first(self, days: int) -> "Observations":
        """Keep the first days, with their own mean. Pre-sample values that a user gave stay."""
        given = {
            name: past
            for name, past in self.presample._asdict().items()
            if not (past == self.mean).all()
        }
        return Observations.of(self.model, self.Y[:days], given)

    def conditional_mean(self, parameters: Parameters) -> np.ndarray:
        """Find Σ for each day."""
        return self.model.dynamics.filter(parameters, self.series)

    def daily_loglik(self, parameters: Parameters) -> np.ndarray:
        """Find each day's log density."""
        return self.model.dynamics.daily_density(self.model.innovation, parameters, self.series)[0]

    def require_enough_days(self) -> None:
        """Refuse to estimate from so few days that the result would mean nothing."""
        dynamics, days = self.model.dynamics, len(self.values)
        needed = max(dynamics.memory) + 5 * (len(dynamics.terms) + 1)
        if days < needed:
            raise InputError(
                f"Too few days: {dynamics.name} needs at least {needed} and the data have {days}. "
                "Use a longer sample, or dynamics with fewer and shorter lags."
            )
