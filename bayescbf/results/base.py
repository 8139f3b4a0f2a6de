"""What a fit and a posterior can both do."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import DIMS, portfolio_weights
from bayescbf.diagnostics import predictive
from bayescbf.diagnostics.checks import Checks, run_checks
from bayescbf.dynamics.parameters import Parameters
from bayescbf.errors import require_choice, require_count, require_probability
from bayescbf.files import PathLike
from bayescbf.forecast.forecast import Forecast
from bayescbf.forecast.predictor import Predictor
from bayescbf.results.archive import Archive
from bayescbf.results.summary import Summary
from bayescbf.simulation import Seed, generator
from bayescbf.specification import Observations

_DRAWS_FOR_MEANS = 200
_PATHS = 4000


def observed_groups(observations: Observations) -> dict[str, xr.Dataset]:
    """Give the data as ArviZ's group."""
    return {"observed_data": observations.Y.drop_attrs().to_dataset(name="Y")}


def label_draws(observations: Observations, values: np.ndarray) -> xr.Dataset:
    """Label whole series drawn by (chain, draw)."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    dims = ("chain", "draw", *DIMS[: values.ndim - 2])
    labels = {dim: observations.Y.indexes[dim] for dim in dims[2:]}
    return xr.Dataset({"Y": (dims, values)}, coords | labels)


@dataclass(frozen=True, eq=False, repr=False)
class Result(ABC):
    """A model, its data, and one or many values of its parameters."""

    _sample: Observations  # The days behind the parameters.
    _observations: Observations  # Those and any that `update` has added.
    _parameters: Parameters

    @abstractmethod
    def summary(self) -> Summary:
        """Summarise the result."""

    @abstractmethod
    def _groups(self) -> dict[str, xr.Dataset]:
        """Give the groups of the result's DataTree."""

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """Give what a saved file needs beyond the groups, in JSON's types."""

    def __repr__(self) -> str:
        days, n, _ = self._observations.values.shape
        return f"<{type(self).__name__}: {self.model.name}, {n} asset(s), {days} days>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def model(self) -> Any:
        """The specification."""
        return self._sample.model

    @property
    def Y(self) -> xr.DataArray:
        """The data, with any days that `update` has added."""
        return self._observations.Y.copy(deep=False)

    @cached_property
    def _draws(self) -> Parameters:
        return self._parameters.flattened()

    @cached_property
    def _conditional_mean(self) -> np.ndarray:
        draws = self._draws.thinned(_DRAWS_FOR_MEANS)
        return np.asarray(sum(map(self._observations.conditional_mean, draws))) / len(draws)

    @property
    def conditional_mean(self) -> xr.DataArray:
        """Each day's Σ, given the days before; for a posterior, its mean over 200 draws."""
        return self.Y.copy(data=self._conditional_mean.copy()).rename("Sigma").drop_attrs()

    def update(self, Y: Any) -> Self:
        """Add later days without estimating again, and return a new result.

        Forecasts, conditional means and checks then use all the days. The parameters, S, the
        log-likelihood and the summary stay those of the original sample.
        """
        return replace(self, _observations=self._observations.followed_by(Y))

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
        default = len(self._draws) if len(self._draws) > 1 else _PATHS
        predictor = Predictor(
            self._observations,
            self._draws,
            require_count("horizon", horizon),
            require_count("draws", default if draws is None else draws),
            int(generator(random_seed).integers(2**63)),
        )
        return Forecast(predictor.mean(), self._sample.assets, predictor, _groups=self._groups)

    def pit(self, weights: Any = None) -> xr.DataArray:
        """Give probability integral transforms, which are uniform under the model.

        Without `weights` they are those of each variance, by (time, asset). With them, in the
        assets' order or by name, they are those of the portfolio's variance w′Yw, by time.
        """
        assets, draws = self._sample.assets, self._draws.thinned(_DRAWS_FOR_MEANS // 4)
        time = {"time": self.Y.indexes["time"]}
        if weights is None:
            values = predictive.pit(self._observations, draws, np.eye(len(assets)))
            return xr.DataArray(values, time | {"asset": assets}, DIMS[:2], "pit")
        values = predictive.pit(self._observations, draws, portfolio_weights(weights, assets)[None])
        return xr.DataArray(values[:, 0], time, "time", "pit")

    def coverage(
        self, probs: Sequence[float] = (0.5, 0.9, 0.99), weights: Any = None
    ) -> pd.DataFrame:
        """Give the share of days inside one-step intervals, for each variance and a portfolio.

        The portfolio has equal weights unless `weights` are given.
        """
        assets, probs = self._sample.assets, np.atleast_1d(probs).tolist()
        for prob in probs:
            require_probability("Each of probs", prob)
        values = np.column_stack([self.pit(), self.pit(portfolio_weights(weights, assets))])
        shares = {prob: (np.abs(values - 0.5) < prob / 2).mean(axis=0) for prob in probs}
        return pd.DataFrame(shares, [*assets, "portfolio"]).rename_axis(columns="nominal")

    def check(
        self, weights: Any = None, *, replications: int = 200, random_seed: Seed = None
    ) -> Checks:
        """Compare the data's tails, coverage, memory and residuals with replicated series.

        Parameters
        ----------
        weights : sequence or mapping, optional
            The portfolio whose intervals are checked. Equal weights by default.
        replications : int
            At least 100; with fewer, no check could fail.
        random_seed : int, optional
        """
        return run_checks(
            self._observations,
            self._draws,
            portfolio_weights(weights, self._sample.assets),
            require_count("replications", replications, 100),
            generator(random_seed),
        )

    def predictive(
        self, kind: str = "one-step", *, draws: int = 100, random_seed: Seed = None
    ) -> xr.DataTree:
        """Give the DataTree with draws of the observed days as ``posterior_predictive``.

        Parameters
        ----------
        kind : {"one-step", "path"}
            Each day given the observed days before it, or whole replicated series.
        draws : int
            How many series; each takes as much memory as the data.
        random_seed : int, optional
        """
        methods = {"one-step": predictive.one_step_draw, "path": predictive.replicated_path}
        require_choice("kind", kind, methods)
        rng, count = generator(random_seed), require_count("draws", draws)
        values = np.empty((1, count, *self._observations.values.shape))
        for i in range(count):
            draw = self._draws[i * len(self._draws) // count]
            values[0, i] = methods[kind](self._observations, draw, rng)
        added = {"posterior_predictive": label_draws(self._observations, values)}
        return xr.DataTree.from_dict(self._groups() | added)

    def _score_next(self, Y: np.ndarray) -> tuple[float, np.ndarray]:
        return predictive.score_next(self._observations, self._draws.thinned(_PATHS // 4), Y)

    def _archive(self) -> Archive:
        return Archive.of(
            self._observations, len(self._sample.values), self._groups(), self._describe()
        )

    def save(self, path: PathLike) -> None:
        """Write the result and its data to a netCDF file, for `bayescbf.load` and for ArviZ."""
        self._archive().write(path)
