"""The result of a factor model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.covariance import DenseForecast
from bayescbf.core.filter import History, State
from bayescbf.core.model import Wrapper, history_of, inputs_for, mean_of, refitted
from bayescbf.data.array import MATRIX, asset_coords, format_label, label
from bayescbf.data.continuation import latest, merged, unseen, warn_if_discontinuous
from bayescbf.data.observations import Observations
from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.types import RegressorsLike, TableLike
from bayescbf.forecast.forecast import Forecast, forecast_from
from bayescbf.models.factor.filter import FactorFilter
from bayescbf.models.factor.structure import Structure, eigenvalue_ratios
from bayescbf.results.archive import Archive, archive_of
from bayescbf.results.base import Result, observed_groups
from bayescbf.results.summary import Summary
from bayescbf.results.updating import new_matrices
from bayescbf.support.errors import InputError, require_count
from bayescbf.support.files import PathLike, locked
from bayescbf.support.numerics import Seed


def kept_days(n: int) -> int:
    """Count the n x n days that a result keeps: 1000 for up to 183 assets, and never under 100."""
    return min(1000, max(100, 2**25 // n**2))


@dataclass(frozen=True, eq=False, repr=False)
class FactorResult(Wrapper):
    """A fit or posterior of a `Factor` model.

    Conditional means and forecasts are n x n. Every other attribute, such as ``params``, ``idata``,
    ``check`` or ``inner_product_test``, is that of `factors` and describes the factor matrices.

    Attributes
    ----------
    model : Factor
    factors : Fit or Posterior
        The result of the inner model.

    Examples
    --------
    >>> cbf.Factor(model, 2).fit(Y).factors.Y.shape
    (240, 2, 2)
    """

    model: Any
    factors: Any
    _structure: Structure
    _recent: tuple[Observations, ...]  # The last n x n days, for the bootstrap.

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "factors":
            raise AttributeError(name)
        return getattr(self.factors, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.factors)})

    def __repr__(self) -> str:
        return f"<{self.rank} factor(s) of {len(self._structure.assets)} assets: {self.factors!r}>"

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if hasattr(self.factors, "summary") else None

    @property
    @override
    def inner(self) -> Any:
        return self.factors

    @property
    def rank(self) -> int:
        """The number of factors."""
        return len(self._structure.names)

    @property
    def loadings(self) -> xr.DataArray:
        """The orthonormal F, by (asset, factor). The largest entry of each column is positive."""
        coords = {"asset": self._structure.assets, "factor": self._structure.names}
        return xr.DataArray(self._structure.F.copy(), coords, list(coords), "loadings")

    @property
    def static(self) -> xr.DataArray:
        """The paper's static part, Y₀ = Ȳ - FF′ȲFF′."""
        static = self._structure.lift("paper").C
        return xr.DataArray(static, asset_coords(self._structure.assets), MATRIX, "static")

    @property
    def eigenvalue_ratios(self) -> xr.DataArray:
        """The ratios of adjacent eigenvalues, by the rank that each would suggest."""
        ratios = eigenvalue_ratios(self._structure.eigenvalues)
        return xr.DataArray(ratios, {"rank": np.arange(1, len(ratios) + 1)}, "rank", "ratio")

    @cached_property
    def history(self) -> History:
        """The inner result's state, under a filter of the n x n matrices."""
        return self._lift(history_of(self.factors, self._recent[-1][:0]))

    def _lift(self, inner: History) -> History:
        def earlier() -> State:
            count = len(inner.days) - sum(map(len, self._recent))
            return inner.filter.advance(inner.before, inner.days[:count]) if count else inner.before

        lifted = FactorFilter(inner.filter, self._structure, self.model.form)
        return History(lifted, self._recent, inner.state, earlier)

    @property
    def conditional_mean(self) -> xr.DataArray:
        """Each day's expected n x n matrix, given the days before."""
        inner = self.factors.conditional_mean
        lifted = self._structure.lift(self.model.form)(inner.to_numpy())
        return label(lifted, inner.indexes["time"], self._structure.assets).rename("Sigma")

    def forecast(self, horizon: int = 1, **options: Any) -> Forecast:
        """Forecast the n x n matrices. Only a bootstrap varies what lies beyond the factors.

        Parameters
        ----------
        horizon, **options
            As for `Fit.forecast`.

        Returns
        -------
        Forecast

        Examples
        --------
        >>> cbf.Factor(model, 2).fit(Y).forecast(5, method="bootstrap").mean.shape
        (5, 3, 3)
        """
        if self.history.filter.pure:
            of_assets = forecast_from(self.history, horizon, **options)
            return replace(of_assets, as_of=self.factors.history.parts[-1].time[-1])
        if options.get("method") == "bootstrap":
            raise InputError("A forecaster of your own has no bootstrap. Use one of the package's.")
        # A user's own forecaster takes options of its own.
        inner = self.factors.forecast(require_count("horizon", horizon), **options)
        predictor = getattr(inner, "predictor", None)
        if predictor:
            predictor = replace(predictor, history=self._lift(predictor.history))
        mean = self._structure.lift(self.model.form)(mean_of(inner, horizon, self.rank))
        return Forecast(
            DenseForecast(mean),
            len(mean),
            self._structure.assets,
            self._recent[-1].time[-1],
            predictor=predictor,
        )

    def _again(self, days: Observations, seed: Seed) -> Self:
        structure, factors = self.model.reduce(days)
        return self.model.wrap(
            refitted(self.model.model, self.factors, factors, seed), structure, days
        )

    def with_sample(self, days: Observations) -> Self:
        """Refuse, since only the last n x n days are kept."""
        raise InputError("A factor model cannot replace a day that it has seen. Give refit=True.")

    def _whole_series(self, days: Observations) -> Observations:
        seen = history_of(self.factors, days).days
        if len(seen) == sum(map(len, self._recent)):
            return merged(self._recent, days)
        code = frequency(seen.time) if days.time.dtype.kind == "M" else None
        rows = period_labels(days.time, code).get_indexer(period_labels(seen.time, code))
        if days.time.equals(pd.RangeIndex(len(days))) and rows[0] < 0 <= len(days) - len(seen):
            return days
        if rows.min() < 0:
            raise InputError(
                "A factor model keeps only its last n x n days, so a refit needs the whole series, "
                f"from {format_label(seen.time[0])} on. {format_label(seen.time[rows.argmin()])} "
                "is lacking."
            )
        return days[rows[0] :]

    def update(
        self,
        Y: TableLike | Observations,
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        refit: bool = False,
        random_seed: Seed = None,
    ) -> Self:
        """Add later n x n days, as for a `Fit`. Only a `refit` changes the loadings.

        Parameters
        ----------
        Y, returns, exog, refit, random_seed
            As for `Fit.update`.

        Returns
        -------
        FactorResult
            A new result; this one is unchanged.

        Examples
        --------
        >>> later = cbf.Factor(model, 2).fit(Y[:200]).update(Y)
        """
        if isinstance(Y, Observations):
            days = Y
        else:
            _, days = new_matrices(Y, self._recent, self.model, returns, exog)
        if not len(days):
            return replace(self)
        if refit:
            return self._again(
                days if isinstance(Y, Observations) else self._whole_series(days), random_seed
            )
        new = self._structure.project(days)
        if not isinstance(Y, Observations) and self.history.filter.pure:
            new = unseen(self.factors.history.parts, new)
            warn_if_discontinuous(self._recent, days[len(days) - len(new) :].replace(time=new.time))
        if not len(new):
            return replace(self)
        recent = latest(
            (*self._recent, days[-len(new) :].replace(time=new.time)), kept_days(days.n)
        )
        factors = self.factors.update(inputs_for(self.model.model, new))
        return replace(self, factors=factors, _recent=recent)

    def summary(self) -> Summary:
        """Summarise the model of the factor matrices. Print it to see it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> text = str(cbf.Factor(model, 2).fit(Y).summary())
        """
        inner = self.factors.summary()
        values = self._structure.eigenvalues
        chosen = "given" if self.model.rank else "from the ratios"
        facts = {
            "Assets": str(len(self._structure.assets)),
            "Rank": f"{self.rank} ({chosen})",
            "Variation explained": f"{values[: self.rank].sum() / values.sum():.1%}",
        }
        note = "These figures describe the factor matrices, and treat the loadings as known."
        return Summary(self.model.name, inner.facts | facts, inner.tables, [*inner.notes, note])

    def archive(self) -> Archive:
        """Gather what `save` writes."""
        inner = archive_of(self.factors)
        structure = self._structure
        self.model.saved_keys()
        arrays = {"mean": (MATRIX, structure.mean), "eigenvalues": ("order", structure.eigenvalues)}
        group = xr.Dataset({"loadings": self.loadings, **arrays})
        settings = {"rank": self.model.rank, "form": self.model.form}
        recent = Archive(observed_groups(self.history.days), {})
        return inner.adding({"factor": group}, factor=settings).nesting("recent", recent)

    def save(self, path: PathLike) -> None:
        """Write the result, with its factor matrices and the last n x n days, to a netCDF file.

        Parameters
        ----------
        path : path

        Examples
        --------
        >>> cbf.Factor(model, 2).fit(Y).save("factors.nc")
        """
        with locked(path):
            self.archive().write(path)


type Fitted = Result | FactorResult  # The result of any of the package's models.
