"""What every result can do, which is all that the result of a baseline can."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import xarray as xr

from bayescbf.core.filter import History
from bayescbf.data.array import positions, spelling
from bayescbf.data.continuation import Continuation
from bayescbf.data.observations import Observations, Regressor
from bayescbf.data.types import Label, RegressorsLike, TableLike
from bayescbf.data.units import units_of
from bayescbf.forecast.forecast import Forecast, forecast_from
from bayescbf.io.inputs import take
from bayescbf.results.archive import Archive
from bayescbf.results.saved_state import state_groups
from bayescbf.results.summary import Summary, describe_sample
from bayescbf.results.updating import continuation
from bayescbf.risk.notes import about_returns
from bayescbf.support.errors import require_choice, require_count
from bayescbf.support.files import PathLike, locked
from bayescbf.support.numerics import Seed


def observed_groups(days: Observations) -> dict[str, xr.Dataset]:
    """Give the matrices as ArviZ's group, and any returns and regressors as another."""
    groups = {"observed_data": days.labelled.to_dataset(name="Y")}
    beside = xr.Dataset()
    if days.returns is not None and not days.holds_returns:
        beside["returns"] = ("time", "asset"), days.returns, {"units": days.units or "unknown"}
    if days.exog is not None:
        beside["exog"] = ("time", "regressor", "asset"), days.exog
        names, by_asset = map(list, zip(*days.regressors, strict=True))
        beside = beside.assign_coords(regressor=names, by_asset=("regressor", by_asset))
    labels = {dim: days.labelled.indexes[dim] for dim in ("time", "asset")}
    return groups | ({"daily_data": beside.assign_coords(labels)} if beside else {})


def observed_days(
    groups: dict[str, xr.Dataset], definite: bool, ragged: bool = False
) -> Observations:
    """Undo `observed_groups`."""
    days = take(groups["observed_data"]["Y"], definite, ragged=ragged)
    beside = groups.get("daily_data", xr.Dataset())
    arrays = {str(name): array.to_numpy() for name, array in beside.items()}
    if any((len(x), x.shape[-1]) != (len(days), days.n) for x in arrays.values()):
        raise ValueError("the returns or regressors do not match the matrices")
    days = days.replace(**arrays)
    if "returns" in beside:
        days = days.replace(units=units_of(beside["returns"]))
    if "exog" in beside:
        about = (beside[name].to_numpy().tolist() for name in ("regressor", "by_asset"))
        days = days.replace(regressors=tuple(map(Regressor, *about)))
    return days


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
        days = sum(map(len, self.history.parts))
        n = self.history.parts[-1].n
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
        model_filter = self.history.filter
        return model_filter.fitted(model_filter.start, self.history.days)

    @property
    def conditional_mean(self) -> xr.DataArray:
        """Each day's Σ, given the days before; for a posterior, its mean over 200 draws.

        For a panel it is Σ's diagonal alone, by (time, asset).
        """
        days, model_filter = self.history.days, self.history.filter
        return days.labelled_means(
            lambda: self._fitted, lambda: model_filter.fitted_variances(model_filter.start, days)
        )

    @abstractmethod
    def _again(self, days: Observations, seed: Seed) -> Self:
        """Estimate in the same way on other days."""

    def _extended(self, new: Observations) -> Self:
        return replace(self, history=self.history.followed_by(new))

    @abstractmethod
    def with_sample(self, days: Observations) -> Self:
        """Keep the estimates, for a sample whose last days have been completed."""

    def _continued(self, change: Continuation) -> Self:
        """Take in days at the same parameters. If any replace old ones, the filter starts again."""
        parts, (kept, later) = self.history.parts, change
        stored = parts[-1].provenance
        provenance = later.provenance
        if kept < sum(map(len, parts)) or provenance.calendar != stored.calendar:
            whole = Observations.join([self.history.days[:kept], later]).replace(
                provenance=provenance
            )
            sample = whole[: len(parts[0])]
            later = whole[len(parts[0]) :]
            result = self.with_sample(sample.with_first_assets(parts[0].n))
            return result._extended(later) if len(later) else result  # noqa: SLF001
        if len(later):
            return self._extended(later)
        if provenance.attrs == stored.attrs:
            return replace(self)
        return replace(self, history=self.history.with_provenance(provenance))

    def update(
        self,
        Y: TableLike | Observations,
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        refit: bool = False,
        random_seed: Seed = None,
    ) -> Self:
        """Add later days without estimating again, and return a new result.

        Forecasts, conditional means and checks then use all the days. The parameters, S, the
        log-likelihood and the summary stay those of the original sample.

        Parameters
        ----------
        Y : array, panel or prices
            One day, several, or the whole series. Days already seen are skipped if they are equal,
            and refused if they have changed. Prices, as a frame or a path, are read with the
            options that made the result's data, and run on from its last closes.
        returns, exog : frame or array, optional
            Those of the same days, if the result has seen any.
        refit : bool
            Estimate again on all the days, and let the new ones replace any that they revise.
        random_seed : int, optional
            For the refit of a posterior.

        Returns
        -------
        result
            A new one of the same type; this one is unchanged.

        Examples
        --------
        >>> len(model.fit(Y[:200]).update(Y).Y)
        240
        """
        parts = self.history.parts
        if isinstance(Y, Observations):  # A wrapping result has read and checked them.
            change = Continuation(0 if refit else sum(map(len, parts)), Y)
        else:
            change = continuation(Y, parts, self.model, returns, exog, refit)
        if not refit:
            return self._continued(change)
        whole = Observations.join([self.history.days[: change.kept], change.days])
        if whole.equals(parts[0]):
            return self._continued(Continuation(len(whole), change.days[:0]))
        return self._again(whole.replace(provenance=change.days.provenance), random_seed)

    def forecast(
        self,
        horizon: int = 1,
        *,
        method: str = "simulation",
        draws: int | None = None,
        half_life: float | None = None,
        exog: RegressorsLike | None = None,
        random_seed: Seed = None,
    ) -> Forecast:
        """Forecast the days after the last one.

        Parameters
        ----------
        horizon : int
            How many days.
        method : {"simulation", "bootstrap"}
            Draw from the model's distribution, or resample its past shocks. The mean is the same.
        draws : int, optional
            How many paths to simulate. By default one for each posterior draw, and 4000 for a fit.
        half_life : float, optional
            The days over which the weights of resampled days halve. By default it is 100 for the
            bootstrap of matrices, and the scenarios weigh the last 1000 days equally.
        exog : frame or array, optional
            The regressors of the coming days. Each drives the day after it.
        random_seed : int, optional

        Returns
        -------
        Forecast
            In the units of the data, for the horizons 1 to `horizon`.

        Examples
        --------
        >>> fit.forecast(12, method="bootstrap", random_seed=1).mean.dims
        ('horizon', 'asset', 'asset_aux')
        """
        options = draws, random_seed, method, half_life, exog
        return forecast_from(self.history, horizon, *options, self._groups)

    def _responses(self, steps: int) -> tuple[np.ndarray, tuple[str, ...]]:
        """Give `Filter.responses`, after any leading dimensions, and name those."""
        return self.history.filter.responses(self.history.parts[0], steps), ()

    def _labelled_responses(self, steps: int) -> xr.DataArray:
        values, leading = self._responses(steps)
        assets = self.history.parts[0].assets
        coords = {dim: np.arange(size) for dim, size in zip(leading, values.shape, strict=False)}
        labels = {"source": assets, "horizon": np.arange(steps + 1), "asset": assets}
        return xr.DataArray(values, coords | labels, (*leading, *labels), "response")

    def impulse_response(self, asset: Label, steps: int = 20) -> xr.DataArray:
        """Follow every variance after a shock to one asset's.

        The response is the generalised one of Koop, Pesaran and Potter (1996). On day 0 the asset's
        variance is one standard deviation above its long-run mean, and the rest of the matrix moves
        as it then does on average.

        Parameters
        ----------
        asset : label
            The asset that is shocked.
        steps : int
            The last horizon.

        Returns
        -------
        DataArray (horizon, asset)
            The change in each expected variance, in the data's units, from horizon 0 on. A
            posterior's has ``chain`` and ``draw`` in front.

        Examples
        --------
        >>> fit.impulse_response("WTI", 12).shape
        (13, 3)
        """
        assets = self.history.parts[0].assets
        at = positions([asset], assets, "the assets")[0]
        if at < 0:
            require_choice("asset", spelling(asset), map(spelling, assets))
        return self._labelled_responses(require_count("steps", steps)).isel(source=at)

    def spillovers(self, steps: int = 10) -> xr.DataArray:
        """Decompose each variance's forecast error by the asset whose shocks cause it.

        This is the generalised decomposition of Diebold and Yilmaz (2012), which needs no order of
        the assets. In a diagonal model a shock reaches others only on its own day, so the shares
        are the shocks' squared correlations, scaled, at any horizon.

        Parameters
        ----------
        steps : int
            The forecast's horizon.

        Returns
        -------
        DataArray (asset, source)
            Shares that sum to one over ``source``. A posterior's has ``chain`` and ``draw`` in
            front.

        Examples
        --------
        >>> fit.spillovers(10).sum("source").round(6).values
        array([1., 1., 1.])
        """
        responses = self._labelled_responses(require_count("steps", steps))
        squares = (responses.isel(horizon=slice(steps)) ** 2).sum("horizon")
        shares = (squares / squares.sum("source")).transpose(..., "asset", "source")
        return shares.rename("spillovers").assign_attrs(steps=steps)

    def archive(self) -> Archive:
        """Gather what `save` writes."""
        about = {"model": self.model.saved_keys(), "estimation_days": len(self.history.parts[0])}
        groups = self._groups() | state_groups(self.history)
        return Archive(groups, about | {"estimation_assets": self.history.parts[0].n})

    def save(self, path: PathLike) -> None:
        """Write the result and its data to a netCDF file, for `bayescbf.load` and for ArviZ.

        Parameters
        ----------
        path : path
            It is replaced atomically, once any command that is updating it has finished.

        Examples
        --------
        >>> fit.save("fit.nc")
        """
        with locked(path):
            self.archive().write(path)


class BaselineFit(Result):
    """A fitted baseline.

    Examples
    --------
    >>> cbf.EWMA().fit(Y).conditional_mean.shape
    (240, 3, 3)
    """

    converged = True

    def __repr__(self) -> str:
        return super().__repr__().replace("BaselineFit", "Fit", 1)

    @override
    def summary(self) -> Summary:
        """Give the settings and any coefficients. Print it to see it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> text = str(cbf.EWMA().fit(Y).summary())
        """
        days = self.history.parts[0]
        settings = self.model.to_keys()
        facts = {key.capitalize(): str(value) for key, value in settings.items()}
        tables = self.history.filter.tables(days.assets)
        notes = about_returns(self.history)
        return Summary(self.model.name, facts | describe_sample(days), tables, notes)

    @override
    def _again(self, days: Observations, seed: Seed) -> Self:
        return self.model.fit(days)

    @override
    def with_sample(self, days: Observations) -> Self:
        return self.model.fit(days)

    @override
    def archive(self) -> Archive:
        return super().archive().adding({}, kind="baseline")
