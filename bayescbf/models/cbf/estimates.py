"""What a fit of the paper's family reports: standard errors, tests and moments."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast, override

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.backend.kernels.packing import pack
from bayescbf.core.likelihood import Estimates, coefficient_table
from bayescbf.distributions.innovations import Isotropic, PaperInnovation
from bayescbf.models.cbf.asymptotics import KINDS, Asymptotics, Residuals
from bayescbf.models.cbf.moments import Moments
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Sample
from bayescbf.models.cbf.user_params import to_dataset
from bayescbf.support.errors import InputError, require_choice, require_count
from bayescbf.support.numerics import inner_products, product_variance
from bayescbf.support.threads import one_thread

LAGS = (2, 3, 4, 5, 6)
_LISTED_MATRIX = 6  # The most assets for which a summary lists every entry of S or Ω.


def _mean_gradients(residuals: Residuals, kind: str, lags: int, at: Asymptotics) -> np.ndarray:
    """Find D, the mean of Zₜ₋ⱼ′ ∂Zₜ/∂θ′, by (lag, optimised parameter)."""
    in_Sigma = np.array(
        [pack(gradient).ravel() for gradient in residuals.lagged_gradients(kind, lags)]
    )
    columns = [in_Sigma @ change.ravel() for change in at.sensitivities()]
    Z = residuals.values(kind)
    nu = residuals.nu
    for step in np.diag(at.steps[at.theta.nu]):
        change = residuals.values(kind, nu + step) - residuals.values(kind, nu - step)
        columns.append(inner_products(Z, lags, change).sum(axis=0) / (2 * step.sum()))
    return np.array(columns).T / len(Z)


def inner_product_test(
    residuals: Residuals, kind: str, lags: int | Iterable[int], at: Asymptotics | None
) -> tuple[pd.DataFrame, list[str]]:
    """Test for serial dependence in the residuals; also give any caveats.

    `at` is None for parameters that were not estimated from these days.
    """
    require_choice("kind of residuals", kind, KINDS)
    lags = [require_count("A lag", lag) for lag in (lags if isinstance(lags, Iterable) else [lags])]
    Z = residuals.values(kind)
    days = len(Z)
    most = max(lags, default=0)
    caveats = []
    if not 0 < most <= days // 2:
        raise InputError(f"Give lags between 1 and {days // 2}, half of the {days} days.")
    missing = residuals.innovation.missing_moment(residuals.nu, Z.shape[-1], 4)
    if kind == "standard" and missing:
        caveats.append(
            f"The test on standard residuals assumes fourth moments, but {missing}. "
            'Rely on residuals="score", which are bounded.'
        )

    products = inner_products(Z, most)
    V = product_variance(Z) * np.eye(most)
    if at is not None:
        D = _mean_gradients(residuals, kind, most, at)
        effect = days * at.inverse_hessian @ D.T
        V -= D @ effect

    rows = []
    for lag in lags:
        mean = products[lag:, :lag].sum(axis=0) / days
        variance = V[:lag, :lag]
        form = "asymptotic"
        if at is not None and np.linalg.eigvalsh(variance)[0] <= 0:
            corrected = (products + at.scores @ effect)[lag:, :lag]
            variance = np.atleast_2d(np.cov(corrected, rowvar=False))
            form = "sample"
            caveats.append(
                f"At lag {lag} the asymptotic variance of the test on {kind} residuals is not "
                "positive definite, so the sample variance was used."
            )
        statistic = days * mean @ np.linalg.solve(variance, mean)
        rows.append((statistic, scipy.special.chdtrc(lag, statistic), form))
    index = pd.Index(lags, name="lag")
    return pd.DataFrame(rows, index, ["statistic", "pvalue", "variance"]), caveats


def order_table(bound: Sample) -> dict[str, pd.DataFrame]:
    """Show the assets' order, under a distribution that depends on it."""
    law = bound.model.innovation
    if not law.by_asset:
        return {}
    places = pd.DataFrame({"place": law.positions(bound.days.n).argsort() + 1}, bound.days.assets)
    return {f"The {law.title} distribution depends on this order; see best_order": places}


class PaperEstimates(Estimates):
    """Labels the results of `Asymptotics`."""

    def __init__(self, bound: Sample, parameters: Parameters, sandwich: bool) -> None:
        self.bound, self.model, self.parameters = bound, bound.model, parameters
        self.asymptotics = Asymptotics(bound, parameters, sandwich)
        self.theta = self.asymptotics.theta
        if self.model.targeting:
            self.method = self.covariance_name = "two-step"
        else:
            self.method = "maximum likelihood"
            self.covariance_name = "sandwich" if sandwich else "hessian"

    @property
    @override
    def size(self) -> int:
        return self.theta.size

    @override
    def hessian(self) -> pd.DataFrame:
        names = self.theta.names[self.theta.optimised]
        return pd.DataFrame(self.asymptotics.hessian, names, names)

    @override
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self.asymptotics.covariance, self.theta.names, self.theta.names)

    @override
    def errors(self) -> xr.Dataset:
        errors = self.theta.split(self.asymptotics.errors)
        other = self.asymptotics.derived_errors[0]
        Omega, S = (other, errors.Omega) if self.model.targeting else (errors.Omega, other)
        return to_dataset(self.model, replace(errors, Omega=Omega), S, self.bound.days.assets)

    @override
    def persistence_errors(self) -> np.ndarray:
        return self.asymptotics.derived_errors[1].copy()

    @override
    def notes(self, estimated: bool) -> list[str]:
        if not estimated:
            return []
        has_zero_term = (
            (self.theta.index < 0).reshape(len(self.model.dynamics.terms), -1).all(axis=1).any()
        )
        note = "Terms that k adds but that could not be identified are held at zero."
        return [note] * bool(has_zero_term) + self.asymptotics.notes + self._caveats_of_S()

    def _caveats_of_S(self) -> list[str]:
        """Say so if Y has no variance, which the standard errors of its mean take for granted."""
        model, parameters = self.model, self.parameters
        if not model.targeting or model.dynamics.asymmetric:
            return []
        reason = model.innovation.missing_moment(parameters.nu, parameters.n, 2)
        if not reason and isinstance(model.innovation, Isotropic) and model.recursion.linear:
            try:
                radius = self.moments().second_moment_radius
                reason = f"its second-moment radius is {radius:.3g}, not below 1" * (radius >= 1)
            except InputError:
                reason = "it is too near a unit root for them to be summed"
        return [
            f"The model has no second moments: {reason}. The standard errors of S and Omega need "
            "them, so take those as rough; an interval for a variance may reach below zero. For "
            "intervals that need none, use model.sample with targeting=False."
        ] * bool(reason)

    @override
    def ratio_weights(self, smaller: Any) -> np.ndarray | None:
        """Give the eigenvalues of the restrictions' covariance, over what the Hessian implies.

        Where sample moments stand in for parameters they are not all one (Foutz and Srivastava,
        1977).
        """
        theta = self.theta
        small = smaller.asymptotics
        bound = self.bound

        def embedded(point: np.ndarray) -> np.ndarray:
            wider = bound.embed(smaller.theta.unpack(point), smaller.model)
            return theta.pack(wider, bound.mean)[theta.optimised]

        if not (self.model.targeting and smaller.model.targeting):
            return None
        steps = np.diag(small.steps)[smaller.theta.optimised]
        with np.errstate(invalid="ignore"):
            along = np.array([embedded(small.point + x) - embedded(small.point) for x in steps])
        covariance = self.asymptotics.covariance[theta.optimised, theta.optimised]
        if not (np.isfinite(along).all() and np.isfinite(covariance).all()):
            return None  # A parameter lies on a boundary.
        R = scipy.linalg.null_space(along / np.linalg.norm(along, axis=1, keepdims=True), 1e-6)
        implied = R.T @ self.asymptotics.inverse_hessian @ R
        return np.asarray(scipy.linalg.eigvalsh(R.T @ covariance @ R, implied))

    @override
    def moments(self) -> Moments:
        return Moments(
            self.model, self.parameters, self.bound.days.assets, self.bound.reparametrisation
        )

    @cached_property
    def _residuals(self) -> Residuals:
        Sigma = self.bound.conditional_mean(self.parameters)
        days = self.bound.days
        law = cast(PaperInnovation, self.model.innovation)
        return Residuals(days.Y, Sigma, law, self.parameters.nu, days.observed[:, None, None])

    @override
    def serial_test(
        self, lags: int | Iterable[int], kind: str, estimated: bool
    ) -> tuple[pd.DataFrame, list[str]]:
        beyond = self.model.beyond_paper()
        if beyond:
            self._lacks(
                f"inner-product test, which has not been derived for {beyond}",
                "result.check() tests its residuals by simulation.",
            )
        at = self.asymptotics if estimated else None
        with one_thread():
            return inner_product_test(self._residuals, kind, lags, at)

    @override
    def tables(self, estimated: bool) -> tuple[dict[str, pd.DataFrame], list[str]]:
        theta, at, notes = self.theta, self.asymptotics, []
        table = coefficient_table(theta.names, at.point, at.errors if estimated else None)
        persistence = self.moments().persistence.to_series().to_frame("coef")
        if estimated:
            persistence["std err"] = self.persistence_errors()
        tables = {
            "Degrees of freedom": table[theta.nu].drop(columns=["t", "P>|t|"], errors="ignore"),
            "Dynamics": table[theta.coefficients],
            "Persistence": persistence,
        }
        matrix = "Mean S" if self.model.targeting else "Intercept Omega"
        if theta.n <= _LISTED_MATRIX:
            tables[matrix] = table[theta.matrix]
        else:
            tables[f"{matrix} (diagonal)"] = table[theta.matrix][theta.rows == theta.columns]
        tables |= order_table(self.bound)
        lags = [lag for lag in LAGS if lag <= len(self.bound.days) // 2]
        if lags and not self.model.beyond_paper():
            columns: dict[str, pd.Series] = {}
            for kind in KINDS:
                test, caveats = self.serial_test(lags, kind, estimated)
                columns |= {kind: test["statistic"], f"{kind} p": test["pvalue"].round(4)}
                notes += caveats
            tables["Inner-product tests"] = pd.DataFrame(columns).rename(index="lag {}".format)
        return tables, notes
