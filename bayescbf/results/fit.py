"""A point estimate, or parameters that a user fixed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.likelihood import BoundModel, Estimates
from bayescbf.data.array import symmetric
from bayescbf.data.observations import Observations
from bayescbf.distributions.priors import Priors, require_restored, to_saved
from bayescbf.inference.standard_errors import HessianEstimates
from bayescbf.results.archive import Archive
from bayescbf.results.inferred import Inferred, begin
from bayescbf.results.summary import Summary
from bayescbf.risk.notes import about_returns
from bayescbf.support.errors import InputError, ModelWarning, warn
from bayescbf.support.numerics import Batched, Seed, power

NOT_CONVERGED = (
    "The optimiser did not converge, so the estimates may not be the maximum. Raise "
    "max_iterations, try simpler dynamics, or look for outlying days."
)
COMPOSITE = (
    "The likelihood is composite, with each day as one observation. So it has no AIC or BIC to set "
    "against another family's: compare forecasts with backtest."
)


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Inferred):
    """The result of ``model.fit`` or ``model.fix``.

    Attributes
    ----------
    converged : bool
        Whether the search ended at a maximum; always true for fixed parameters.
    estimated : bool
        False for fixed parameters.
    priors : mapping or None
        Those under which it is the posterior mode; None for maximum likelihood.

    Examples
    --------
    >>> fit.converged, fit.num_params
    (True, 14)
    """

    converged: bool = True
    _sandwich: bool = False
    estimated: bool = True
    priors: Priors | None = None

    @cached_property
    def _theory(self) -> Estimates:
        return self.bound.theory(self._values, self._sandwich) or self._by_hessian

    @cached_property
    def _by_hessian(self) -> Estimates:
        return HessianEstimates(self.bound, self._values, self._sandwich, self.priors)

    @property
    def _estimates(self) -> Estimates:
        return self._theory if self.priors is None else self._by_hessian

    def _with_errors(self) -> Estimates:
        if not self.estimated:
            raise InputError("Fixed parameters have no standard errors. Use model.fit(Y).")
        return self._estimates

    @property
    def params(self) -> xr.Dataset:
        """The parameters, as ``model.fix`` and ``model.simulate`` take them."""
        return self.bound.label(self._values).copy(deep=True)

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, of all that is observed, with its constants; or the composite one."""
        of_days = self.bound.daily_loglik(self.draws, self.bound.days).sum()
        return float(of_days) + self.bound.other_loglik(self._values)

    @property
    def num_params(self) -> int:
        """The number of parameters, those taken from sample moments included."""
        return self._theory.size

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.num_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(self.bound.days.observed.sum())) * self.num_params - 2 * self.loglik

    @cached_property
    def moments(self) -> Any:
        """The stationarity radius, and the unconditional moments and autocorrelations."""
        return self._theory.moments()

    @property
    def persistence(self) -> xr.DataArray:
        """How long shocks last; at one, they never fade."""
        return self.bound.persistence(self._values)

    @property
    def hessian(self) -> pd.DataFrame:
        """The Hessian of minus `loglik` and any log priors, with sample moments held fixed."""
        return self._estimates.hessian()

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates; under targeting it covers S and allows for its error."""
        return self._with_errors().covariance()

    @property
    def std_err(self) -> xr.Dataset:
        """Standard errors shaped like `params`: zero if restricted, NaN where `notes` says why."""
        return self._with_errors().errors().assign_attrs(notes=" ".join(self.notes))

    @property
    def persistence_std_err(self) -> xr.DataArray:
        """The standard error of `persistence`, by the delta method."""
        return self.persistence.copy(data=self._with_errors().persistence_errors())

    @override
    def coefficients(self) -> pd.DataFrame:
        """Tabulate the estimated parameters.

        Returns
        -------
        DataFrame by parameter
            Each estimate and its standard error, in the data's units.

        Examples
        --------
        >>> len(fit.coefficients()) >= 8
        True
        """
        point = pd.Series(self.bound.estimated(self._values), dtype=float)
        persistence = self.persistence.to_series().rename("persistence[{}]".format)
        table = pd.DataFrame({"estimate": pd.concat([point, persistence]), "std err": np.nan})
        if self.estimated:
            errors = np.sqrt(np.diag(self.cov.loc[point.index, point.index]))
            table["std err"] = np.r_[errors, self.persistence_std_err]
        return table

    @property
    def notes(self) -> list[str]:
        """What to know before trusting the estimates: boundaries, and failures to converge."""
        notes = [NOT_CONVERGED] * (not self.converged) + self.bound.caveats(self.draws)
        return notes + self._estimates.notes(self.estimated)

    @property
    def residuals(self) -> xr.DataArray:
        """The paper's residuals Σ^(-1/2) Y Σ^(-1/2) - I, with the symmetric root."""
        if self.bound.is_composite:
            raise InputError(f"{self.model.name} has no residual matrices. Use result.pit().")
        days = self.history.days
        root = power(self._fitted, -0.5)
        values = symmetric(root @ days.Y @ root) - np.eye(days.n)
        return self.Y.copy(data=values).rename("residuals")

    def inner_product_test(
        self, lags: int | Iterable[int] = (2, 3, 4, 5, 6), residuals: str = "standard"
    ) -> pd.DataFrame:
        """Test whether the residuals are serially dependent: Π(l), or Πᵥ(l) under targeting.

        Parameters
        ----------
        lags : int or sequence of int
            Each value l tests lags 1 to l jointly.
        residuals : {"standard", "score"}
            The paper's residuals, or bounded ones that need no fourth moment and have more power.

        Returns
        -------
        DataFrame
            By lag: ``statistic``, its χ²(l) ``pvalue``, and which ``variance`` was used.

        Examples
        --------
        >>> list(fit.inner_product_test([2, 6], "score").index)
        [2, 6]
        """
        table, caveats = self._theory.serial_test(lags, residuals, self.estimated)
        for caveat in caveats:
            warn(caveat, ModelWarning)
        return table

    @override
    def summary(self) -> Summary:
        """Tabulate the estimates, persistence and any tests. Print it to see it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> "Persistence" in str(fit.summary())
        True
        """
        tables, caveats = self._estimates.tables(self.estimated)
        facts = self._facts() | {
            "Method": self._estimates.method if self.estimated else "fixed parameters",
        }
        if self.bound.is_composite:
            facts["Composite log-likelihood"] = f"{self.loglik:.1f}"
            caveats += [COMPOSITE]
        else:
            numbers = {"Log-Likelihood": self.loglik, "AIC": self.aic, "BIC": self.bic}
            facts |= {name: f"{value:.3f}" for name, value in numbers.items()}
        if self.estimated:
            facts["Covariance"] = self._estimates.covariance_name
            facts["Converged"] = "yes" if self.converged else "NO"
        return Summary(
            self.model.name, facts, tables, self.notes + caveats + about_returns(self.history)
        )

    @override
    def _again(self, days: Observations, seed: Seed) -> Self:
        require_restored(self.priors or Priors())
        options = {"presample": self.bound.given, "sandwich": self._sandwich}
        priors = self.priors or ("flat" if self.estimated else None)
        return self.model.fit(days, priors=priors, **options)

    @override
    def _groups(self) -> dict[str, xr.Dataset]:
        return {"estimate": self.params} | super()._groups()

    @override
    def archive(self) -> Archive:
        covariance = self._estimates.covariance_name if self.estimated else None
        about = {"covariance": covariance, "converged": self.converged}
        return (
            super()
            .archive()
            .adding({}, kind="fit", priors=to_saved(self.priors or Priors()), **about)
        )


def kind_of_errors(fit: Fit) -> str:
    """Say whether a fit's standard errors are ``sandwich`` or ``hessian``."""
    return "hessian" if fit._estimates.covariance_name == "hessian" else "sandwich"  # noqa: SLF001


def with_errors(fit: Fit, kind: str) -> Fit:
    """Give the same fit with standard errors of this kind."""
    if kind == kind_of_errors(fit):
        return fit
    changed = replace(fit, _sandwich=kind == "sandwich")
    if kind != kind_of_errors(changed):  # A two-step estimator's own theory has no other.
        vars(changed)["_theory"] = HessianEstimates(fit.bound, fit._values, False, None)  # noqa: SLF001
    return changed


def as_fit[P: Batched](bound: BoundModel[P], values: P, *rest: Any) -> Fit:
    """Wrap parameters, without a warning. The rest are the last fields of a `Fit`."""
    return Fit(bound.model, begin(bound, values), bound, values, *rest)
