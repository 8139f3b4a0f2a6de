"""What the sample fixes before the likelihood is maximised: the centres, and C₀."""

from dataclasses import replace

import numpy as np

from bayescbf.data.days import Days
from bayescbf.data.validation import is_definite
from bayescbf.families.log_correlation.components import Constants, Track, gamma_of
from bayescbf.families.log_correlation.coordinates import rescaled
from bayescbf.families.log_correlation.parameters import Layout
from bayescbf.support.errors import InputError


def least_squares(own: Track, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress x and r on their drivers; give the coefficients and the residuals."""
    values, drivers = own.design[observed, 0], own.design[observed, 1:]
    flat = drivers.mT.reshape(values.size, -1)
    coefficients = np.linalg.lstsq(flat.T @ flat, values.ravel() @ flat)[0]
    return coefficients, values - coefficients @ drivers


def shrunk(residuals: np.ndarray, n: int) -> np.ndarray:
    """Shrink the residuals' covariance towards one whose correlations treat all assets alike."""
    C = residuals.T @ residuals / len(residuals)
    alike = rescaled(C, 1 / np.maximum(C.diagonal(), 1e-300))
    for rows in (slice(n), slice(n, None)):
        for columns in (slice(n), slice(n, None)):
            block = alike[rows, columns]
            own = (np.eye(len(block), block.shape[1]) > 0) & (block.shape[0] == block.shape[1])
            for part in (own, ~own):
                block[part] = block[part].sum() / max(part.sum(), 1)
    weight = 4 * n / (4 * n + len(residuals))
    return (1 - weight) * C + weight * rescaled(alike, C.diagonal())


def constants_of(layout: Layout, days: Days, presample: np.ndarray) -> Constants:
    """Take the constants from the days."""
    variances, n = days.Y.diagonal(axis1=1, axis2=2), days.n
    return_scale, regressor_scale = np.ones(n), np.ones(0)
    driver_mean = np.zeros((len(layout.windows) + len(layout.extras), n))
    if layout.leverage:
        return_scale = (days.require_returns() / np.sqrt(variances))[days.observed].std(axis=0)
    if layout.regressors:
        exog = days.require_exog()
        regressor_scale = np.sqrt(exog.var(axis=0).mean(axis=1))
        if len(flat := np.flatnonzero(np.ptp(exog, axis=0).max(axis=1) == 0)):
            raise InputError(
                f"The regressor {layout.regressors[flat[0]][0]} never changes. Drop it."
            )
        driver_mean[-len(regressor_scale) :] = exog.mean(axis=0) / regressor_scale[:, None]
    centres = days.mean(np.log(variances)), days.mean(gamma_of(days)), driver_mean
    rough = Constants(layout, *centres, return_scale, regressor_scale, np.eye(layout.m))
    own = Track(rough, rough.start(presample), days)
    offsets = days.mean(np.hstack(own.drivers[:2])[:-1])
    centred = replace(rough, driver_mean=driver_mean + offsets)
    residuals = least_squares(Track(centred, centred.start(presample), days), days.observed)[1]
    if residuals.std(axis=0).min() < 1e-8 or not is_definite(C0 := shrunk(residuals, n)):
        raise InputError(
            "Some variances or correlations never change, or move exactly together, so their "
            "shocks have no density. Drop a constant or repeated asset, or use CBF."
        )
    return replace(centred, C0=C0)
