"""The factor model: any model, run on a few factors of many assets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import MATRIX, asset_coords, format_label, label, symmetric
from bayescbf.data.continuation import doubt_following, latest, merged, unseen
from bayescbf.data.days import Days
from bayescbf.data.periods import frequency, period_labels
from bayescbf.data.validation import is_definite
from bayescbf.families.contract.family import (
    Trainer,
    Wrapper,
    as_family,
    handed,
    history_of,
    mean_of,
    refitted,
)
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.outlook import Dense
from bayescbf.families.factor.filter import FactorFilter
from bayescbf.families.factor.structure import FORMS, Structure, eigenvalue_ratios
from bayescbf.forecast.forecast import Forecast, forecast_from
from bayescbf.io.inputs import take_for
from bayescbf.models.saving import Registered, registered_for_rank
from bayescbf.results.archive import Archive, archive_of
from bayescbf.results.base import observed_groups
from bayescbf.results.summary import Summary
from bayescbf.results.updating import new_matrices
from bayescbf.support.errors import DataWarning, InputError, require_choice, require_count, warn
from bayescbf.support.files import PathLike, locked
from bayescbf.support.numerics import Seed


def _kept_days(n: int) -> int:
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

    model: "Factor"
    factors: Any
    _structure: Structure
    _recent: tuple[Days, ...]  # The last n x n days, for the bootstrap.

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
        def earlier() -> Any:
            count = len(inner.days) - sum(map(len, self._recent))
            return inner.filter.advance(inner.before, inner.days[:count]) if count else inner.before

        own = FactorFilter(inner.filter, self._structure, self.model.form)
        return History(own, self._recent, inner.state, earlier)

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
            found = forecast_from(self.history, horizon, **options)
            return replace(found, as_of=self.factors.history.parts[-1].time[-1])
        if options.get("method") == "bootstrap":
            raise InputError("A forecaster of your own has no bootstrap. Use one of the package's.")
        # A user's own forecaster takes options of its own.
        inner = self.factors.forecast(require_count("horizon", horizon), **options)
        if own := getattr(inner, "predictor", None):
            own = replace(own, history=self._lift(own.history))
        mean = self._structure.lift(self.model.form)(mean_of(inner, horizon, self.rank))
        return Forecast(
            Dense(mean), len(mean), self._structure.assets, self._recent[-1].time[-1], predictor=own
        )

    def _again(self, days: Days, seed: Seed) -> Any:
        structure, factors = self.model.reduce(days)
        return self.model.wrap(
            refitted(self.model.model, self.factors, factors, seed), structure, days
        )

    def with_sample(self, days: Days) -> Self:
        """Refuse, since only the last n x n days are kept."""
        raise InputError("A factor model cannot replace a day that it has seen. Give refit=True.")

    def _whole_series(self, days: Days) -> Days:
        seen = history_of(self.factors, days).days
        if len(seen) == sum(map(len, self._recent)):
            return merged(self._recent, days)
        code = frequency(seen.time) if days.time.dtype.kind == "M" else None
        found = period_labels(days.time, code).get_indexer(period_labels(seen.time, code))
        if days.time.equals(pd.RangeIndex(len(days))) and found[0] < 0 <= len(days) - len(seen):
            return days
        if found.min() < 0:
            raise InputError(
                "A factor model keeps only its last n x n days, so a refit needs the whole series, "
                f"from {format_label(seen.time[0])} on. {format_label(seen.time[found.argmin()])} "
                "is lacking."
            )
        return days[found[0] :]

    def update(
        self,
        Y: Any,
        *,
        returns: Any = None,
        exog: Any = None,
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
        days = Y
        if not isinstance(Y, Days):
            _, days = new_matrices(Y, self._recent, self.model, returns, exog)
        if not len(days):
            return replace(self)
        if refit:
            return self._again(
                days if isinstance(Y, Days) else self._whole_series(days), random_seed
            )
        new = self._structure.project(days)
        if not isinstance(Y, Days) and self.history.filter.pure:
            new = unseen(self.factors.history.parts, new)
            doubt_following(self._recent, days[len(days) - len(new) :].but(time=new.time))
        if not len(new):
            return replace(self)
        recent = latest((*self._recent, days[-len(new) :].but(time=new.time)), _kept_days(days.n))
        factors = self.factors.update(handed(self.model.model, new))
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


@registered_for_rank
@dataclass(frozen=True)
class Factor(Registered, Wrapper):
    r"""A model of the factor matrices F′YF, for many assets.

    The daily matrices may be singular or indefinite; only the factor matrices must be definite.

    .. math:: \Sigma_t = G (\Sigma^f_t - F' \bar Y F) G' + \bar Y, \qquad
        G = \bar Y F (F' \bar Y F)^{-1}

    Here F holds the loadings, and Σᶠ is the inner model's conditional mean.

    Parameters
    ----------
    model : any model
    rank : int, optional
        The number of factors. By default that with the largest ratio of adjacent eigenvalues,
        up to ten and up to half the assets.
    form : {"definite", "paper"}
        How forecasts return to n x n. The paper's FΣF′ + Y₀ can be indefinite.

    Examples
    --------
    >>> Factor(model, rank=2).fit(Y).loadings.shape
    (3, 2)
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
        object.__setattr__(self, "takes_exog", as_family(self.model).takes_exog)

    @property
    @override
    def name(self) -> str:
        return f"factor {as_family(self.model).name}"

    @property
    @override
    def inner(self) -> Any:
        return self.model

    @override
    def to_keys(self) -> dict[str, Any]:
        return as_family(self.model).to_keys() | {"rank": self.rank or "auto", "form": self.form}

    @override
    def train(self, days: Days, trainer: Trainer) -> History:
        structure, factors = self._reduce(days)
        inner = as_family(self.model).train(factors, trainer)
        return History(FactorFilter(inner.filter, structure, self.form), (days,), inner.state)

    def reduce(self, Y: Any, returns: Any = None, exog: Any = None) -> tuple[Structure, Days]:
        """Estimate the loadings, and find the factor matrices."""
        return self._reduce(take_for(self, Y, returns, exog, copy=False))

    def _reduce(self, days: Days) -> tuple[Structure, Days]:
        if self.takes_exog and (varying := [own.name for own in days.regressors if own.by_asset]):
            raise InputError(f"A factor model takes only regressors common to all, not {varying}.")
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
            raise InputError(f"{self.name} has no {method}. Use fit, or a model with a likelihood.")
        days = take_for(self, Y, options.pop("returns", None), options.pop("exog", None), False)
        structure, factors = self._reduce(days)
        inner = getattr(self.model, method)(handed(self.model, factors), *args, **options)
        return self.wrap(inner, structure, days)

    def wrap(self, inner: Any, structure: Structure, days: Days) -> FactorResult:
        """Make a result from that of the inner model on the factors of these days."""
        recent = days[-_kept_days(days.n) :]
        return FactorResult(self, inner, structure, (recent.but(values=symmetric(recent.Y)),))

    def _of_factors(self, method: str, Y: Any, *args: Any, **options: Any) -> Any:
        _, factors = self.reduce(Y, options.pop("returns", None), options.pop("exog", None))
        return getattr(self.model, method)(handed(self.model, factors), *args, **options)

    def factor_matrices(self, Y: Any) -> xr.DataArray:
        """Give the series F′YF that the inner model sees."""
        return self.reduce(Y)[1].labelled.copy()

    def fit(self, Y: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and fit the inner model with these options.

        Parameters
        ----------
        Y, **options
            As for the inner model's ``fit``.

        Returns
        -------
        FactorResult

        Examples
        --------
        >>> Factor(model, 2).fit(Y).forecast().matrix().shape
        (3, 3)
        """
        return self._run("fit", Y, **options)

    def fix(self, Y: Any, params: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and filter the factors with given parameters.

        Parameters
        ----------
        Y, params, **options
            As for the inner model's ``fix``.

        Returns
        -------
        FactorResult

        Examples
        --------
        >>> Factor(model, 2).fix(Y, {"nu1": 20, "nu2": 10, "A": 0.5, "B": 0.8}).rank
        2
        """
        return self._run("fix", Y, params, **options)

    def sample(self, Y: Any, *args: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and sample the inner model with these options.

        Parameters
        ----------
        Y, *args, **options
            As for the inner model's ``sample``.

        Returns
        -------
        FactorResult

        Examples
        --------
        >>> sampled = Factor(model, 2).sample(Y, 200, random_seed=1)
        """
        return self._run("sample", Y, *args, **options)

    def laplace(self, Y: Any, *args: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and approximate the inner model's posterior.

        Parameters
        ----------
        Y, *args, **options
            As for the inner model's ``laplace``.

        Returns
        -------
        FactorResult

        Examples
        --------
        >>> quick = Factor(model, 2).laplace(Y, 200, random_seed=1)
        """
        return self._run("laplace", Y, *args, **options)

    def build(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Build the PyMC model of the factor matrices.

        Parameters
        ----------
        Y, *args, **options
            As for the inner model's ``build``.

        Returns
        -------
        pymc.Model

        Examples
        --------
        >>> "nu1" in Factor(model, 2).build(Y).named_vars
        True
        """
        return self._of_factors("build", Y, *args, **options)

    def priors(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Give the inner model's priors.

        Parameters
        ----------
        Y, *args, **options
            As for the inner model's ``priors``.

        Returns
        -------
        mapping
            A `Prior` for each variable, by name.

        Examples
        --------
        >>> "persistence" in Factor(model, 2).priors(Y)
        True
        """
        return self._of_factors("priors", Y, *args, **options)

    def sample_prior(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Draw from the inner model's priors, and simulate factor matrices from them.

        Parameters
        ----------
        Y, *args, **options
            As for the inner model's ``sample_prior``.

        Returns
        -------
        DataTree

        Examples
        --------
        >>> prior = Factor(model, 2).sample_prior(Y, paths=5, random_seed=1)
        """
        return self._of_factors("sample_prior", Y, *args, **options)
