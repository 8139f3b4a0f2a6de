"""What every result can do: forecast, take new days, and be saved."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayescbf.data.continuation import following
from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.forecast.forecast import Forecast, forecast_from
from bayescbf.results.archive import Archive
from bayescbf.results.summary import Summary
from bayescbf.support.files import PathLike
from bayescbf.support.seeds import Seed


def observed_groups(days: Days) -> dict[str, xr.Dataset]:
    """Give the data as ArviZ's group."""
    return {"observed_data": days.labelled.to_dataset(name="Y")}


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    """A model, with the filter that it gave and the days that this has seen."""

    _model: Any
    history: History

    @abstractmethod
    def summary(self) -> Summary:
        """Summarise the result."""

    def _groups(self) -> dict[str, xr.Dataset]:
        """Give the groups of the result's DataTree."""
        return observed_groups(self.history.days)

    def __repr__(self) -> str:
        days, n = sum(map(len, self.history.parts)), self.history.parts[0].n
        return f"<{type(self).__name__}: {self.model.name}, {n} asset(s), {days} days>"

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_()

    @property
    def model(self) -> Any:
        """The specification."""
        return self._model

    @property
    def Y(self) -> xr.DataArray:
        """The data, with any days that `update` has added."""
        return self.history.days.labelled.copy(deep=False)

    @cached_property
    def _fitted(self) -> np.ndarray:
        own = self.history.filter
        return own.fitted(own.start, self.history.days)

    @property
    def conditional_mean(self) -> xr.DataArray:
        """Each day's Σ, given the days before; for a posterior, its mean over 200 draws."""
        return self.Y.copy(data=self._fitted.copy()).rename("Sigma")

    def update(self, Y: Any) -> Self:
        """Add later days without estimating again, and return a new result.

        Forecasts, conditional means and checks then use all the days. The parameters, S, the
        log-likelihood and the summary stay those of the original sample.
        """
        new = following(self.history.parts, Y, self.model.needs_definite)
        return replace(self, history=self.history.followed_by(new))

    def forecast(
        self, horizon: int = 1, *, draws: int | None = None, random_seed: Seed = None
    ) -> Forecast:
        """Forecast the days after the last one.

        Parameters
        ----------
        horizon : int
            How many days.
        draws : int, optional
            How many paths to simulate. By default one for each posterior draw, and 4000 for a fit.
        random_seed : int, optional
        """
        return forecast_from(self.history, horizon, draws, random_seed, self._groups)

    def archive(self) -> Archive:
        """Gather what `save` writes."""
        about = {"model": self.model.to_keys(), "estimation_days": len(self.history.parts[0])}
        return Archive(self._groups(), about)

    def save(self, path: PathLike) -> None:
        """Write the result and its data to a netCDF file, for `bayescbf.load` and for ArviZ."""
        self.archive().write(path)
