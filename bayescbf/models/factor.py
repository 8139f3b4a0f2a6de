"""The factor model: any model, run on a few factors of many assets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, asset_coords, label
from bayescbf.data.continuation import take_new
from bayescbf.data.days import Days
from bayescbf.data.validation import is_definite
from bayescbf.families.contract.family import Family, Trainer
from bayescbf.families.contract.filters import History
from bayescbf.families.factor.filter import FactorFilter
from bayescbf.families.factor.structure import FORMS, Structure, eigenvalue_ratios
from bayescbf.families.foreign import as_family, handed, history_of, mean_of
from bayescbf.forecast.forecast import Forecast, forecast_from
from bayescbf.io.inputs import take
from bayescbf.results.archive import Archive, archive_of
from bayescbf.results.summary import Summary
from bayescbf.support.errors import DataWarning, InputError, require_choice, require_count, warn
from bayescbf.support.files import PathLike


@dataclass(frozen=True, eq=False, repr=False)
class FactorResult:
    """A fit or posterior of a `Factor` model.

    Conditional means and forecasts are n x n. Every other attribute, such as ``params``, ``idata``,
    ``check`` or ``inner_product_test``, is that of `factors` and describes the factor matrices.

    Attributes
    ----------
    model : Factor
    factors : Fit or Posterior
        The result of the inner model.
    """

    model: "Factor"
    factors: Any
    _structure: Structure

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
        n = len(self._structure.assets)
        none = Days(np.empty((0, n, n)), pd.Index([]), self._structure.assets)
        return _lifted(history_of(self.factors, none), self._structure, self.model.form, none)

    @property
    def conditional_mean(self) -> xr.DataArray:
        """Each day's expected n x n matrix, given the days before."""
        inner = self.factors.conditional_mean
        lifted = self._structure.lift(self.model.form)(inner.to_numpy())
        return label(lifted, inner.indexes["time"], self._structure.assets).rename("Sigma")

    def forecast(self, horizon: int = 1, **options: Any) -> Forecast:
        """Forecast the n x n matrices. Intervals leave out the variation beyond the factors."""
        if self.history.filter.pure:
            return forecast_from(self.history, horizon, **options)
        # A user's own forecaster takes options of its own.
        inner = self.factors.forecast(require_count("horizon", horizon), **options)
        structure, form, none = self._structure, self.model.form, self.history.days
        if own := getattr(inner, "predictor", None):
            own = replace(own, history=_lifted(own.history, structure, form, none))
        return Forecast(structure.lift(form)(mean_of(inner, horizon, self.rank)), none.assets, own)

    def update(self, Y: Any) -> Self:
        """Add later n x n days, keeping the loadings and the parameters."""
        new = self._structure.project(take_new(Y, self._structure.assets, definite=False))
        return replace(self, factors=self.factors.update(handed(self.model.model, new)))

    def summary(self) -> Summary:
        """Summarise the model of the factor matrices. Print it to see it."""
        inner, values = self.factors.summary(), self._structure.eigenvalues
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
        inner, structure = archive_of(self.factors), self._structure
        arrays = {"mean": (MATRIX, structure.mean), "eigenvalues": ("order", structure.eigenvalues)}
        group = xr.Dataset({"loadings": self.loadings, **arrays})
        settings = {"rank": self.model.rank, "form": self.model.form}
        return inner.adding({"factor": group}, factor=settings)

    def save(self, path: PathLike) -> None:
        """Write the result, with its factor matrices but not the n x n days, to a netCDF file."""
        self.archive().write(path)


def _lifted(inner: History, structure: Structure, form: str, days: Days) -> History:
    return History(FactorFilter(inner.filter, structure, form), (days,), inner.state)


@dataclass(frozen=True)
class Factor(Family):
    """A model of the factor matrices F′YF, for many assets.

    The daily matrices may be singular or indefinite; only the factor matrices must be definite.

    Parameters
    ----------
    model : CBF, CAW or a baseline
    rank : int, optional
        The number of factors. By default that with the largest ratio of adjacent eigenvalues,
        up to ten and up to half the assets.
    form : {"definite", "paper"}
        How forecasts return to n x n. The paper's FΣF′ + Y₀ can be indefinite.
    """

    model: Any
    rank: int | None = None
    form: str = "definite"
    equivariant = False

    def __post_init__(self) -> None:
        if isinstance(self.model, type | Factor) or not hasattr(self.model, "fit"):
            raise InputError(f"Factor wraps a model such as CBF(HAR()), not {self.model!r}.")
        if self.rank is not None:
            object.__setattr__(self, "rank", require_count("rank", self.rank))
        require_choice("form", self.form, FORMS)

    @property
    @override
    def name(self) -> str:
        return f"factor {as_family(self.model).name}"

    @override
    def to_keys(self) -> dict[str, Any]:
        return as_family(self.model).to_keys() | {"rank": self.rank or "auto", "form": self.form}

    @override
    def train(self, days: Days, trainer: Trainer) -> History:
        structure, factors = self.reduce(days)
        return _lifted(as_family(self.model).train(factors, trainer), structure, self.form, days)

    def reduce(self, Y: Any) -> tuple[Structure, Days]:
        """Estimate the loadings, and find the factor matrices."""
        days = take(Y, definite=False, copy=False)
        structure = Structure.of(days, self.rank)
        if self.form == "definite" and not is_definite(structure.mean):
            warn(
                "The mean of the matrices is not positive definite, so neither are the forecasts. "
                "Drop redundant assets, or lower the threshold that made the data.",
                DataWarning,
            )
        return structure, structure.project(days)

    def _run(self, method: str, Y: Any, *args: Any, **options: Any) -> FactorResult:
        if not hasattr(self.model, method):
            raise InputError(f"{self.name} has no {method}. Use fit, or a CBF or CAW model.")
        structure, factors = self.reduce(Y)
        inner = getattr(self.model, method)(handed(self.model, factors), *args, **options)
        return FactorResult(self, inner, structure)

    def factor_matrices(self, Y: Any) -> xr.DataArray:
        """Give the series F′YF that the inner model sees."""
        return self.reduce(Y)[1].labelled.copy()

    def fit(self, Y: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and fit the inner model with these options."""
        return self._run("fit", Y, **options)

    def fix(self, Y: Any, params: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and filter the factors with given parameters."""
        return self._run("fix", Y, params, **options)

    def sample(self, Y: Any, *args: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and sample the inner model with these options."""
        return self._run("sample", Y, *args, **options)

    def laplace(self, Y: Any, *args: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and approximate the inner model's posterior."""
        return self._run("laplace", Y, *args, **options)

    def build(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Build the PyMC model of the factor matrices."""
        return self.model.build(self.factor_matrices(Y), *args, **options)

    def priors(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Give the inner model's priors."""
        return self.model.priors(self.factor_matrices(Y), *args, **options)

    def sample_prior(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Draw from the inner model's priors, and simulate factor matrices from them."""
        return self.model.sample_prior(self.factor_matrices(Y), *args, **options)
