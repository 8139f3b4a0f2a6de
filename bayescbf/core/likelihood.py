"""What a family with a likelihood answers besides: its PyMC model, its starts and its labels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import Any, ClassVar, NoReturn, override

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.core.filter import Filter, History, Rng
from bayescbf.core.model import Family, Trainer
from bayescbf.core.parameters import (
    Arrays,
    Axes,
    Flat,
    entry_names,
    joined,
    labelled,
    read_value,
    split,
)
from bayescbf.core.specification import ModelSpecification
from bayescbf.data.observations import Observations
from bayescbf.data.types import ByName
from bayescbf.distributions.priors import PriorChoice
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.numerics import Batched
from bayescbf.support.optimise import LONGEST
from bayescbf.support.progress import progress

type Params = ByName
type Presample = np.ndarray | xr.DataArray | Mapping[str, object] | None

INSIDE = 0.01  # How far from a boundary a search starts.


class Likelihood(Family):
    """A family that is estimated through a PyMC model.

    Attributes
    ----------
    parameter_names
        The keys that a user's parameters may have.
    fit_priors
        Those under which `fit` finds the mode, unless it is told.
    """

    needs_definite = True
    parameter_names: ClassVar[tuple[str, ...]] = ()
    fit_priors = "flat"

    @abstractmethod
    def bind(self, days: Observations, presample: Presample = None) -> "BoundModel":
        """Bind the family to the days on which it is to be estimated."""

    def bind_params(
        self, days: Observations, params: Params, presample: Presample
    ) -> tuple["BoundModel", Batched]:
        """Bind it to days under a user's parameters, and give those as arrays."""
        bound = self.bind(days, presample)
        require_names(params, bound.axes, bound.axes)
        values = {name: read_value(name, params[name], dims) for name, dims in bound.axes.items()}
        return bound, bound.unlabel(values)

    def restore(
        self, days: Observations, constants: xr.Dataset, stored: xr.Dataset
    ) -> "BoundModel":
        """Bind it again, from saved `BoundModel.constants` and saved parameters."""
        return self.bind(days)

    def generate(self, params: Params, steps: int, presample: Presample, rng: Rng) -> xr.DataArray:
        """Simulate a series under a user's parameters."""
        raise InputError(f"{self.name} cannot simulate without data. Draw from a forecast.")

    def among(self, params: Params) -> Params:
        """Pick the parameters out of a posterior's draw, which holds other variables too."""
        if self.parameter_names and isinstance(params, xr.Dataset | xr.DataTree):
            return {name: params[name] for name in self.parameter_names if name in params}
        return params

    @override
    def train(self, days: Observations, trainer: Trainer) -> History:
        return trainer.infer(self, days)


def require_names(params: object, needed: Iterable[str], allowed: Iterable[str]) -> None:
    """Refuse a user's parameters if they lack a name, or hold an unknown one."""
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a mapping or a fit's .params, not {type(params)}.")
    for key in params:
        require_choice("parameter", key, allowed)
    missing = [name for name in needed if name not in params]
    if missing:
        raise InputError(f"params lacks {', '.join(missing)}. This model needs {list(needed)}.")


class BoundModel[P: Batched](ABC):
    """A family and its estimation days. `P` holds its parameters: by default, as one vector.

    A family gives its PyMC model, its filter and the `axes` of its parameters. Starts, labels and
    standard errors follow from those, and it overrides them only to be faster or to say more.

    Attributes
    ----------
    extreme
        What `CheckStatistics.extremes` are the smallest and largest of.
    checked_draws
        Under how many draws of a posterior the checks measure the data.
    target_accept
        The sampler's default.
    is_composite
        Whether the likelihood is no density of the days, and so no ground for comparisons.
    """

    model: Any
    days: Observations
    extreme: ClassVar[str] = "eigenvalue"
    checked_draws: ClassVar[int] = 20
    target_accept: ClassVar[float] = 0.8
    is_composite: ClassVar[bool] = False

    @abstractmethod
    def specification(self, priors: PriorChoice, backend: str = "numba") -> ModelSpecification:
        """Give all that the PyMC model is built from."""

    @abstractmethod
    def filter(self, draws: P) -> Filter:
        """Give the filter that averages over one or more draws, along a leading axis."""

    @property
    def axes(self) -> Axes:
        """The dimensions of each parameter, in the order in which the graph gives them."""
        raise NotImplementedError

    @property
    def least_days(self) -> int:
        """The fewest days from which an estimate means anything."""
        return 10

    @property
    def targeted(self) -> int:
        """How many numbers are taken from sample moments."""
        return 0

    def with_target_errors(self, draws: Any, rng: np.random.Generator) -> list[P]:
        """Move each draw by a random error in the sample moments, which a posterior holds fixed."""
        return list(draws)

    def require_enough_days(self) -> None:
        """Refuse to estimate from fewer than `least_days`."""
        days = self.days.observed.sum()
        if days < self.least_days:
            raise InputError(
                f"Too few days: {self.model.name} needs at least {self.least_days} and the data "
                f"have {days}. Use a longer sample, or a model with fewer and shorter lags."
            )

    def explain_impossible_start(self) -> None:  # noqa: B027  Most models cannot say.
        """Raise an error that says why the initial point has no likelihood, if that can be told."""

    def from_vector(self, vector: np.ndarray) -> Any:
        """Make parameters that have this ``vector``."""
        return Flat(vector)

    def parameters(self, outputs: list[np.ndarray]) -> P:
        """Make parameters from the values of the tensors that the graph gives."""
        leading = outputs[0].shape[: outputs[0].ndim - len(next(iter(self.axes.values())))]
        parts = [x.reshape((*leading, x.size // prod(leading))) for x in outputs]
        return self.from_vector(np.concatenate(parts, axis=-1))

    def daily_loglik(self, draws: P, days: Observations) -> np.ndarray:
        """Find the log density by (draw, day), holding the matrices of one draw at a time."""
        values = np.empty((len(draws), len(days)))
        with progress("Log-likelihood by day", len(draws)) as job:
            for job.done in range(len(draws)):
                draw_filter = self.filter(draws[job.done : job.done + 1])
                values[job.done] = draw_filter.log_density(draw_filter.start, days)
        return values

    def other_loglik(self, parameters: P) -> float:
        """Sum the terms of the log-likelihood that belong to no day."""
        return 0.0

    @property
    def other_data(self) -> list[np.ndarray]:
        """What the likelihood is of, besides the matrices."""
        return []

    @property
    def potentials(self) -> list[str]:
        """The names of its terms whose data cannot be told."""
        return []

    # The search for a maximum. It starts from the PyMC model's initial point.

    def variables_at(self, parameters: Any, floor: float) -> Arrays:
        """Give the model's variables at the parameters, keeping `floor` from any boundary."""
        return split(self.axes, parameters.vector)

    def on_boundary(self, parameters: P) -> bool:
        """Tell whether an estimate should be tested again from inside."""
        return False

    def nested(self) -> Iterator["BoundModel[P]"]:
        """Yield the same days under each model that is one step simpler."""
        yield from ()

    def embed(self, parameters: P, smaller: Any) -> P:
        """Write the parameters of a nested model as this model's."""
        return parameters

    def restarts(self, parameters: P) -> Iterator[P]:
        """Yield starts from which another maximum than this one may be reached."""
        yield from ()

    def restrictions(self, smaller: object) -> tuple[int, int] | None:
        """Count the restrictions that give a sample's model, and those of them on a boundary.

        None if it is no special case of this one.
        """
        return None

    @property
    def longest_step(self) -> float:
        """How far the optimiser may move an unconstrained parameter at once."""
        return LONGEST

    @property
    def multimodal(self) -> bool:
        """Whether the best nested model may lead to the wrong mode."""
        return False

    # Labels.

    def caveats(self, draws: P) -> list[str]:
        """Say what is wrong with the model under these draws, such as that it is explosive."""
        return []

    def readings(self, draws: P) -> dict[str, pd.DataFrame]:
        """Give tables for a summary, beyond those of the parameters."""
        return {}

    def grouped(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Cut the table of a fit's `estimated` numbers into parts with titles."""
        return {"Parameters": table}

    @property
    def distribution(self) -> str:
        """The name of the distribution."""
        return "its own"

    @property
    def constants(self) -> xr.Dataset:
        """What must be saved beside the days and the parameters."""
        return xr.Dataset()

    def probe(self, parameters: P) -> list[float]:
        """Give numbers by which `load` tells that code of a user's own has not changed."""
        return []

    @property
    def given(self) -> Presample:
        """The pre-sample values that a user gave, for a refit on other days."""
        return None

    def label(self, parameters: Any, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Give the parameters as users read them."""
        return labelled(self.axes, split(self.axes, parameters.vector), leading)

    def unlabel(self, dataset: ByName) -> P:
        """Undo `label`; raise ValueError if the dataset is not of this model."""
        return self.from_vector(joined(self.axes, dataset))

    def estimated(self, parameters: Any) -> Arrays:
        """Name each number that is estimated."""
        return dict(zip(entry_names(self.axes), np.moveaxis(parameters.vector, -1, 0), strict=True))

    def tails(self, parameters: P) -> Arrays:
        """Name the positive numbers that set the distribution's tails."""
        named = self.estimated(parameters).items()
        return {k: x for k, x in named if k in ("nu", "nu1", "nu2", "shape")}

    def persistence(self, parameters: P, leading: tuple[str, ...] = ()) -> xr.DataArray:
        """Give how long shocks last, along one labelled axis; one is for ever. It may be empty."""
        empty = np.empty((*parameters.leading, 0))
        return xr.DataArray(empty, {"component": []}, (*leading, "component"), "persistence")

    def theory(self, parameters: P, sandwich: bool) -> "Estimates | None":
        """Give the family's own large-sample theory, if it has more than the Hessian's."""
        return None


class Estimates(ABC):
    """Standard errors and tests at a point estimate, each found on demand.

    Attributes
    ----------
    method, covariance_name
        The names of the estimator, and of the form of its covariance.
    """

    bound: Any
    method: str
    covariance_name: str

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters, for information criteria."""

    @abstractmethod
    def hessian(self) -> pd.DataFrame:
        """Give the Hessian of minus the log-likelihood."""

    @abstractmethod
    def covariance(self) -> pd.DataFrame:
        """Give the covariance of the estimates."""

    @abstractmethod
    def errors(self) -> xr.Dataset:
        """Give standard errors, labelled like the parameters."""

    @abstractmethod
    def persistence_errors(self) -> np.ndarray:
        """Give those of the persistence."""

    @abstractmethod
    def notes(self, estimated: bool) -> list[str]:
        """Say what to know before trusting the parameters."""

    @abstractmethod
    def tables(self, estimated: bool) -> tuple[dict[str, pd.DataFrame], list[str]]:
        """Give the tables of a summary, and any caveats about them."""

    def ratio_weights(self, smaller: "Estimates") -> np.ndarray | None:
        """Give the weights of the χ²(1) variables whose sum is the likelihood ratio, if known."""
        return None

    def moments(self) -> Any:
        """Give the unconditional moments, where the family has formulas for them."""
        self._lacks("formulas for its moments", "Simulate a long series with model.simulate.")

    def serial_test(
        self, lags: int | Iterable[int], kind: str, estimated: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        """Test the residuals for serial dependence, where the family has a test."""
        self._lacks("inner-product test", "result.check() tests its residuals by simulation.")

    def _lacks(self, what: str, remedy: str) -> NoReturn:
        raise InputError(f"{self.bound.model.name} has no {what}. {remedy}")


def coefficient_table(
    names: list[str], point: np.ndarray, errors: np.ndarray | None
) -> pd.DataFrame:
    """Tabulate estimates, with t statistics and 95% intervals if they have standard errors."""
    table = pd.DataFrame({"coef": point}, names)
    if errors is None:
        return table
    z = point / errors
    margin = scipy.special.ndtri(0.975) * errors
    columns = {"std err": errors, "t": z, "P>|t|": (2 * scipy.special.ndtr(-abs(z))).round(4)}
    return table.assign(**columns, **{"2.5%": point - margin, "97.5%": point + margin})
