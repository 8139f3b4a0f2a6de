"""The inner-product tests Π(l) and Πᵥ(l), with the variance V = κI - D O⁻¹ D′."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import scipy

from bayescbf.families.conditional.asymptotics import Asymptotics
from bayescbf.families.conditional.residuals import KINDS, Residuals
from bayescbf.kernels.packing import pack
from bayescbf.support.errors import InputError, require_choice, require_count
from bayescbf.support.serial import inner_products, product_variance

LAGS = (2, 3, 4, 5, 6)


def _mean_gradients(residuals: Residuals, kind: str, lags: int, at: Asymptotics) -> np.ndarray:
    """Find D, the mean of Zₜ₋ⱼ′ ∂Zₜ/∂θ′, by (lag, optimised parameter)."""
    in_Sigma = np.array(
        [pack(gradient).ravel() for gradient in residuals.lagged_gradients(kind, lags)]
    )
    columns = [in_Sigma @ change.ravel() for change in at.sensitivities()]
    Z, nu = residuals.values(kind), residuals.nu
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
    days, most, caveats = len(Z), max(lags, default=0), []
    if not 0 < most <= days // 2:
        raise InputError(f"Give lags between 1 and {days // 2}, half of the {days} days.")
    missing = residuals.innovation.missing_moment(residuals.nu, Z.shape[-1], 4)
    if kind == "standard" and missing:
        caveats.append(
            f"The test on standard residuals assumes fourth moments, but {missing}. "
            'Rely on residuals="score", which are bounded.'
        )

    products, V = inner_products(Z, most), product_variance(Z) * np.eye(most)
    if at is not None:
        D = _mean_gradients(residuals, kind, most, at)
        effect = days * at.inverse_hessian @ D.T
        V -= D @ effect

    rows = []
    for lag in lags:
        mean, variance, form = products[lag:, :lag].sum(axis=0) / days, V[:lag, :lag], "asymptotic"
        if at is not None and np.linalg.eigvalsh(variance)[0] <= 0:
            corrected = (products + at.scores @ effect)[lag:, :lag]
            variance, form = np.atleast_2d(np.cov(corrected, rowvar=False)), "sample"
            caveats.append(
                f"At lag {lag} the asymptotic variance of the test on {kind} residuals is not "
                "positive definite, so the sample variance was used."
            )
        statistic = days * mean @ np.linalg.solve(variance, mean)
        rows.append((statistic, scipy.special.chdtrc(lag, statistic), form))
    index = pd.Index(lags, name="lag")
    return pd.DataFrame(rows, index, ["statistic", "pvalue", "variance"]), caveats
