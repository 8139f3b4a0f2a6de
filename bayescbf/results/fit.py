"""A point estimate, or parameters that a user fixed."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import scipy.special
import xarray as xr

from bayescbf.diagnostics.inner_product import LAGS, inner_product_test
from bayescbf.diagnostics.residuals import KINDS, Residuals
from bayescbf.dynamics.moments import Moments
from bayescbf.errors import InputError, ModelWarning, warn
from bayescbf.inference.covariance import Asymptotics
from bayescbf.inference.theta import Theta
from bayescbf.params import to_dataset
from bayescbf.results.base import Result, observed_groups
from bayescbf.results.summary import Summary, describe_sample
from bayescbf.threads import one_thread

NOT_CONVERGED = (
    "The optimiser did not converge, so the estimates may not be the maximum. Raise "
    "max_iterations, try simpler dynamics, or look for outlying days."
)
_LISTED_MATRIX = 6  # The most assets for which a summary lists every entry of S or Ω.


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The result of ``model.fit`` or ``model.fix``.

    Attributes
    ----------
    converged : bool
        Whether the search ended at a maximum; always true for fixed parameters.
    """

    _S: np.ndarray | None
    _covariance: str | None  # "hessian", "sandwich" or "two-step"; None if nothing was estimated.
    converged: bool

    @property
    def params(self) -> xr.Dataset:
        """``nu1``, ``nu2``, ``A``, ``B``, ``Omega`` and ``S``, as far as the model has them."""
        return to_dataset(self.model, self._parameters, self._S, self._sample.assets).copy(
            deep=True
        )

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood, summed over all days and with its constants."""
        return float(self._sample.daily_loglik(self._parameters).sum())

    @cached_property
    def num_params(self) -> int:
        """The number of parameters, those of S or Ω included."""
        return Theta(self._sample).size

    @property
    def aic(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.num_params - 2 * self.loglik

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(np.log(len(self._sample.values))) * self.num_params - 2 * self.loglik

    @cached_property
    def moments(self) -> Moments:
        """The stationarity radius, and the unconditional moments and autocorrelations."""
        model = self.model
        return Moments(model.dynamics, model.innovation, self._parameters, self._sample.assets)

    @property
    def persistence(self) -> xr.DataArray:
        """The sum of each asset's squared diagonal coefficients."""
        return self.moments.persistence

    @cached_property
    def _asymptotics(self) -> Asymptotics:
        return Asymptotics(self._sample, self._parameters, self._covariance == "sandwich")

    def _estimated(self) -> Asymptotics:
        if self._covariance is None:
            raise InputError("Fixed parameters have no standard errors. Use model.fit(Y).")
        return self._asymptotics

    @property
    def hessian(self) -> pd.DataFrame:
        """The Hessian of minus `loglik` in the paper's parameters; under targeting, given S."""
        theta = self._asymptotics.theta
        names = theta.names[theta.optimised]
        return pd.DataFrame(self._asymptotics.hessian, names, names)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the estimates; under targeting it covers S and allows for its error."""
        names = self._estimated().theta.names
        return pd.DataFrame(self._asymptotics.covariance, names, names)

    @property
    def std_err(self) -> xr.Dataset:
        """Standard errors shaped like `params`: zero if restricted, NaN where `notes` says why."""
        at = self._estimated()
        errors, other = at.theta.split(at.errors), at.derived_errors[0]
        Omega, S = (other, errors.Omega) if self.model.targeting else (errors.Omega, other)
        dataset = to_dataset(self.model, replace(errors, Omega=Omega), S, self._sample.assets)
        return dataset.assign_attrs(notes=" ".join(self.notes))

    @property
    def persistence_std_err(self) -> xr.DataArray:
        """The standard error of `persistence`, by the delta method."""
        return self.persistence.copy(data=self._estimated().derived_errors[1].copy())

    @property
    def notes(self) -> list[str]:
        """What to know before trusting the estimates: boundaries, and failures to converge."""
        if self._covariance is None:
            return []
        notes = [] if self.converged else [NOT_CONVERGED]
        if (
            (self._asymptotics.theta.index < 0)
            .reshape(len(self.model.dynamics.terms), -1)
            .all(1)
            .any()
        ):
            notes.append("Terms that k adds but that could not be identified are held at zero.")
        return notes + self._asymptotics.notes

    def _residuals(self, Y: np.ndarray) -> Residuals:
        Sigma = self._conditional_mean[: len(Y)]
        return Residuals(Y, Sigma, self.model.innovation, self._parameters.nu)

    @cached_property
    def _sample_residuals(self) -> Residuals:
        return self._residuals(self._sample.values)

    @property
    def residuals(self) -> xr.DataArray:
        """The paper's residuals Σ^(-1/2) Y Σ^(-1/2) - I, with the symmetric root."""
        values = self._residuals(self._observations.values).values("standard")
        return self.Y.copy(data=values).rename("residuals").drop_attrs()

    def _test(self, lags: int | Iterable[int], kind: str) -> tuple[pd.DataFrame, list[str]]:
        at = self._asymptotics if self._covariance else None
        with one_thread():
            return inner_product_test(self._sample_residuals, kind, lags, at)

    def inner_product_test(
        self, lags: int | Iterable[int] = LAGS, residuals: str = "standard"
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
        """
        table, caveats = self._test(lags, residuals)
        for caveat in caveats:
            warn(caveat, ModelWarning)
        return table

    def _estimates(self) -> pd.DataFrame:
        at = self._asymptotics
        table = pd.DataFrame({"coef": at.point}, at.theta.names)
        if self._covariance is None:
            return table
        z, margin = at.point / at.errors, scipy.special.ndtri(0.975) * at.errors
        columns = {
            "std err": at.errors,
            "t": z,
            "P>|t|": (2 * scipy.special.ndtr(-abs(z))).round(4),
        }
        return table.assign(**columns, **{"2.5%": at.point - margin, "97.5%": at.point + margin})

    @override
    def summary(self) -> Summary:
        """Tabulate the estimates, persistence and inner-product tests. Print it to see it."""
        theta, estimates, notes = self._asymptotics.theta, self._estimates(), self.notes
        matrix = "Mean S" if self.model.targeting else "Intercept Omega"
        persistence = self.persistence.to_series().to_frame("coef")
        if self._covariance:
            persistence["std err"] = self.persistence_std_err.to_series()
        tables = {
            "Degrees of freedom": estimates[theta.nu].drop(columns=["t", "P>|t|"], errors="ignore"),
            "Dynamics": estimates[theta.coefficients],
            "Persistence": persistence,
        }
        if theta.n <= _LISTED_MATRIX:
            tables[matrix] = estimates[theta.matrix]
        else:
            tables[f"{matrix} (diagonal)"] = estimates[theta.matrix][theta.rows == theta.columns]
        if lags := [lag for lag in LAGS if lag <= len(self._sample.values) // 2]:
            columns: dict[str, pd.Series] = {}
            for kind in KINDS:
                test, caveats = self._test(lags, kind)
                columns |= {kind: test["statistic"], f"{kind} p": test["pvalue"].round(4)}
                notes += caveats
            tables["Inner-product tests"] = pd.DataFrame(columns).rename(index="lag {}".format)
        method = "two-step" if self.model.targeting else "maximum likelihood"
        facts = describe_sample(self._sample) | {
            "Method": method if self._covariance else "fixed parameters",
            "Log-Likelihood": f"{self.loglik:.3f}",
            "AIC": f"{self.aic:.3f}",
            "BIC": f"{self.bic:.3f}",
        }
        if self._covariance:
            facts |= {
                "Covariance": self._covariance,
                "Converged": "yes" if self.converged else "NO",
            }
        return Summary(self.model.name, facts, tables, notes)

    @override
    def _groups(self) -> dict[str, xr.Dataset]:
        return {"estimate": self.params} | observed_groups(self._observations)

    @override
    def _describe(self) -> dict[str, Any]:
        return {"kind": "fit", "covariance": self._covariance, "converged": self.converged}
