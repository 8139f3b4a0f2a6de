"""The factor model: any model, run on a few factors of many assets."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, override

import xarray as xr

from bayescbf.core.filter import History
from bayescbf.core.likelihood import Params
from bayescbf.core.model import Forecaster, Trainer, Wrapper, as_family, inputs_for
from bayescbf.data.array import symmetric
from bayescbf.data.observations import Observations
from bayescbf.data.types import RegressorsLike, TableLike
from bayescbf.data.validation import is_definite
from bayescbf.distributions.priors import Priors
from bayescbf.io.inputs import take_for
from bayescbf.models.factor.filter import FactorFilter
from bayescbf.models.factor.result import FactorResult, kept_days
from bayescbf.models.factor.structure import FORMS, Structure
from bayescbf.models.saving import Registered, registered_for_rank
from bayescbf.support.errors import DataWarning, InputError, require_choice, require_count, warn

if TYPE_CHECKING:
    import pymc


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

    model: Forecaster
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
    def inner(self) -> Forecaster:
        return self.model

    @override
    def to_keys(self) -> dict[str, object]:
        return as_family(self.model).to_keys() | {"rank": self.rank or "auto", "form": self.form}

    @override
    def train(self, days: Observations, trainer: Trainer) -> History:
        structure, factors = self._reduce(days)
        inner = as_family(self.model).train(factors, trainer)
        return History(FactorFilter(inner.filter, structure, self.form), (days,), inner.state)

    def reduce(
        self,
        Y: TableLike | Observations,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
    ) -> tuple[Structure, Observations]:
        """Estimate the loadings, and find the factor matrices."""
        return self._reduce(take_for(self, Y, returns, exog, copy=False))

    def _reduce(self, days: Observations) -> tuple[Structure, Observations]:
        varying = [regressor.name for regressor in days.regressors if regressor.by_asset]
        if self.takes_exog and varying:
            raise InputError(f"A factor model takes only regressors common to all, not {varying}.")
        structure = Structure.of(days, self.rank)
        if self.form == "definite" and not is_definite(structure.mean):
            warn(
                "The mean of the matrices is not positive definite, so neither are the forecasts. "
                "Drop redundant assets, or lower the threshold that made the data.",
                DataWarning,
            )
        return structure, structure.project(days)

    def _run(
        self, method: str, Y: TableLike | Observations, *args: object, **options: Any
    ) -> FactorResult:
        if not hasattr(self.model, method):
            raise InputError(f"{self.name} has no {method}. Use fit, or a model with a likelihood.")
        days = take_for(self, Y, options.pop("returns", None), options.pop("exog", None), False)
        structure, factors = self._reduce(days)
        inner = getattr(self.model, method)(inputs_for(self.model, factors), *args, **options)
        return self.wrap(inner, structure, days)

    def wrap(self, inner: object, structure: Structure, days: Observations) -> FactorResult:
        """Make a result from that of the inner model on the factors of these days."""
        recent = days[-kept_days(days.n) :]
        return FactorResult(self, inner, structure, (recent.replace(values=symmetric(recent.Y)),))

    def _of_factors(
        self, method: str, Y: TableLike | Observations, *args: object, **options: Any
    ) -> Any:
        _, factors = self.reduce(Y, options.pop("returns", None), options.pop("exog", None))
        return getattr(self.model, method)(inputs_for(self.model, factors), *args, **options)

    def factor_matrices(self, Y: TableLike | Observations) -> xr.DataArray:
        """Give the series F′YF that the inner model sees."""
        return self.reduce(Y)[1].labelled.copy()

    def fit(self, Y: TableLike | Observations, **options: object) -> FactorResult:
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

    def fix(self, Y: TableLike | Observations, params: Params, **options: object) -> FactorResult:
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

    def sample(self, Y: TableLike | Observations, *args: object, **options: object) -> FactorResult:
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

    def laplace(
        self, Y: TableLike | Observations, *args: object, **options: object
    ) -> FactorResult:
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

    def build(self, Y: TableLike | Observations, *args: object, **options: object) -> "pymc.Model":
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

    def priors(self, Y: TableLike | Observations, *args: object, **options: object) -> Priors:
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

    def sample_prior(
        self, Y: TableLike | Observations, *args: object, **options: object
    ) -> xr.DataTree:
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
