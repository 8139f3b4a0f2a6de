"""What a family with a likelihood answers besides: its PyMC model, its starts and its labels."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, ClassVar, NoReturn, override

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.data.days import Days
from bayescbf.families.contract.family import Family, Trainer
from bayescbf.families.contract.filters import Filter, History, Rng
from bayescbf.families.contract.graph import Arrays
from bayescbf.families.contract.priors import PriorChoice
from bayescbf.families.contract.specification import ModelSpecification
from bayescbf.support.batch import Batched
from bayescbf.support.errors import InputError

type Params = Mapping[str, Any] | xr.Dataset
type Presample = np.ndarray | xr.DataArray | Mapping[str, Any] | None

INSIDE = 0.01  # How far from a boundary a search starts.


class Likelihood(Family):
    """A family that is estimated through a PyMC model.

    Attributes
    ----------
    parameter_names
        The keys that a user's parameters may have.
    """

    needs_definite = True
    parameter_names: ClassVar[tuple[str, ...]]

    @abstractmethod
    def bind(self, days: Days, presample: Presample = None) -> "BoundModel":
        """Bind the family to the days on which it is to be estimated."""

    @abstractmethod
    def bind_params(
        self, days: Days, params: Params, presample: Presample
    ) -> tuple["BoundModel", Any]:
        """Bind it to days under a user's parameters, and give those as arrays."""

    @abstractmethod
    def restore(self, days: Days, constants: xr.Dataset, stored: xr.Dataset) -> "BoundModel":
        """Bind it again, from saved `BoundModel.constants` and saved parameters."""

    @abstractmethod
    def generate(self, params: Params, steps: int, presample: Presample, rng: Rng) -> xr.DataArray:
        """Simulate a series under a user's parameters."""

    def among(self, params: Params) -> Params:
        """Pick the parameters out of a posterior's draw, which holds other variables too."""
        if isinstance(params, xr.Dataset | xr.DataTree):
            return {name: params[name] for name in self.parameter_names if name in params}
        return params

    @override
    def train(self, days: Days, trainer: Trainer) -> History:
        return trainer.infer(self, days)


class BoundModel[P: Batched](ABC):
    """A family, its estimation days, and what those fix beforehand. `P` holds its parameters.

    Attributes
    ----------
    extreme
        What `CheckStatistics.extremes` are the smallest and largest of.
    checked_draws
        Under how many draws of a posterior the checks measure the data.
    target_accept
        The sampler's default.
    """

    model: Any
    days: Days
    extreme: ClassVar[str]
    checked_draws: ClassVar[int] = 20
    target_accept: ClassVar[float] = 0.8

    @abstractmethod
    def require_enough_days(self) -> None:
        """Refuse to estimate from so few days that the result would mean nothing."""

    @abstractmethod
    def specification(self, priors: PriorChoice, backend: str = "numba") -> ModelSpecification:
        """Give all that the PyMC model is built from."""

    @abstractmethod
    def parameters(self, outputs: list[np.ndarray]) -> P:
        """Make parameters from the values of the tensors that the graph gives."""

    @abstractmethod
    def filter(self, draws: P) -> Filter:
        """Give the filter that averages over one or more draws, along a leading axis."""

    # The search for a maximum.

    @abstractmethod
    def first_guess(self) -> P:
        """Propose a start."""

    @abstractmethod
    def variables_at(self, parameters: P, floor: float) -> Arrays:
        """Give the model's variables at the parameters, keeping `floor` from any boundary."""

    @abstractmethod
    def on_boundary(self, parameters: P) -> bool:
        """Tell whether an estimate should be tested again from inside."""

    def nested(self) -> Iterator["BoundModel[P]"]:
        """Yield the same days under each model that is one step simpler."""
        yield from ()

    def embed(self, parameters: P, smaller: Any) -> P:
        """Write the parameters of a nested model as this model's."""
        return parameters

    def restarts(self, parameters: P) -> Iterator[P]:
        """Yield starts from which another maximum than this one may be reached."""
        yield from ()

    def restrictions(self, smaller: Any) -> tuple[int, int] | None:
        """Count the restrictions that give a sample's model, and those of them on a boundary.

        None if it is no special case of this one.
        """
        return None

    @property
    def multimodal(self) -> bool:
        """Whether the best nested model may lead to the wrong mode."""
        return False

    # Labels.

    def caveats(self, draws: P) -> list[str]:
        """Say what is wrong with the model under these draws, such as that it is explosive."""
        return []

    def readings(self, draws: P) -> dict[str, pd.DataFrame]:
        """Give tables for a posterior's summary, beyond that of its parameters."""
        return {}

    @property
    @abstractmethod
    def distribution(self) -> str:
        """The name of the law."""

    @property
    @abstractmethod
    def constants(self) -> xr.Dataset:
        """What must be saved beside the days and the parameters."""

    @property
    @abstractmethod
    def given(self) -> Presample:
        """The pre-sample values that a user gave, for a refit on other days."""

    @abstractmethod
    def label(self, parameters: P, leading: tuple[str, ...] = ()) -> xr.Dataset:
        """Give the parameters as users read them."""

    @abstractmethod
    def unlabel(self, dataset: xr.Dataset) -> P:
        """Undo `label`; raise ValueError if the dataset is not of this model."""

    @abstractmethod
    def estimated(self, parameters: P) -> dict[str, np.ndarray]:
        """Name each number that is estimated."""

    @abstractmethod
    def tails(self, parameters: P) -> dict[str, np.ndarray]:
        """Name the positive numbers that set the law's tails."""

    @abstractmethod
    def persistence(self, parameters: P, leading: tuple[str, ...] = ()) -> xr.DataArray:
        """Give how long shocks last, along one labelled axis; one is for ever."""

    @abstractmethod
    def estimates(self, parameters: P, sandwich: bool) -> "Estimates":
        """Give the large-sample theory at a point estimate."""


class Estimates(ABC):
    """Standard errors and tests at a point estimate, each found on demand.

    Attributes
    ----------
    size
        The number of parameters, for information criteria.
    method, covariance_name
        The names of the estimator, and of the form of its covariance.
    """

    bound: Any
    size: int
    method: str
    covariance_name: str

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
    z, margin = point / errors, scipy.special.ndtri(0.975) * errors
    columns = {"std err": errors, "t": z, "P>|t|": (2 * scipy.special.ndtr(-abs(z))).round(4)}
    return table.assign(**columns, **{"2.5%": point - margin, "97.5%": point + margin})
