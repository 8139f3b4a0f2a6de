"""Predictive checks: features of the data beside the same features of replicated series."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.fft
import xarray as xr

from bayescbf.diagnostics.predictive import variance_ratios
from bayescbf.diagnostics.residuals import Residuals, inner_products, product_variance
from bayescbf.dynamics.parameters import Parameters
from bayescbf.errors import InputError
from bayescbf.progress import progress
from bayescbf.specification import Observations
from bayescbf.threads import one_thread

LEVEL = 0.02  # With six checks, a true model fails one in at most about one data set in nine.
_DISTINCT_DRAWS = 20
_PROBABILITIES = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])
_TAIL = 6  # The position of 0.99.
_LAGS = 5


class _Wording(NamedTuple):
    feature: str
    too_low: str
    too_high: str


_CHECKS = {
    "upper tail": _Wording(
        "The 99th percentile of the largest standardised eigenvalue",
        "the model expects larger shocks than occur",
        "large shocks are more common than the model allows",
    ),
    "lower tail": _Wording(
        "The 1st percentile of the smallest standardised eigenvalue",
        "unusually quiet directions are more common than the model allows",
        "the model expects quieter days than occur",
    ),
    "variance coverage": _Wording(
        "The share of variances inside their one-step 90% intervals",
        "the intervals are too narrow",
        "the intervals are too wide",
    ),
    "portfolio coverage": _Wording(
        "The share of the portfolio's variances inside their one-step 90% intervals",
        "the intervals are too narrow",
        "the intervals are too wide",
    ),
    "long memory": _Wording(
        "The mean autocorrelation of log variances at long lags",
        "the model remembers for longer than the data",
        "the data remember for longer than the model",
    ),
    "inner product": _Wording(
        f"The inner-product statistic of score residuals up to lag {_LAGS}",
        "",
        "the residuals are still serially dependent",
    ),
}


@dataclass(frozen=True, eq=False)
class Checks:
    """The outcome of ``result.check()``.

    Attributes
    ----------
    table : DataFrame
        For each check: the observed value, the central 90% of the replicated values, the
        predictive p-value, whether it passed, and a sentence on what it found.
    curves : Dataset
        The observed and replicated quantiles and autocorrelations that the plots draw.
    """

    table: pd.DataFrame
    curves: xr.Dataset

    def __repr__(self) -> str:
        numbers = self.table.drop(columns="finding").to_string(float_format="{:.4g}".format)
        return "\n".join([numbers, "", *self.table["finding"]])

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            return self.table.to_html(float_format="{:.4g}".format)


def autocorrelations(series: np.ndarray, lags: int) -> np.ndarray:
    """Find the sample autocorrelations at lags 1 to `lags`, along the first axis."""
    size = scipy.fft.next_fast_len(len(series) + lags, real=True)
    power = np.abs(scipy.fft.rfft(series - series.mean(axis=0), size, axis=0)) ** 2
    covariances = scipy.fft.irfft(power, size, axis=0)[: lags + 1]
    return np.asarray(covariances[1:] / covariances[0])


def _features(
    observations: Observations,
    parameters: Parameters,
    series: tuple[np.ndarray, np.ndarray, np.ndarray],
    weights: np.ndarray,
) -> dict[str, Any]:
    """Measure a series, given as Y, Σ and Δ."""
    (Y, Sigma, Delta), innovation, n = series, observations.model.innovation, parameters.n
    eigenvalues, vectors = np.linalg.eigh(Delta)
    Z = vectors * innovation.score(eigenvalues, parameters.nu)[:, None, :] @ vectors.mT
    products = inner_products(Z, _LAGS).sum(axis=0)
    ratios = variance_ratios(Y, Sigma, np.vstack([np.eye(n), weights]))
    inside = np.abs(innovation.portfolio_cdf(ratios, parameters.nu, n) - 0.5) < 0.45
    lags = min(100, len(Y) // 4)
    memory = autocorrelations(np.log(Y.diagonal(axis1=1, axis2=2)), lags)
    largest = np.quantile(eigenvalues[:, -1], _PROBABILITIES)
    smallest = np.quantile(eigenvalues[:, 0], 1 - _PROBABILITIES)
    return {
        "upper tail": largest[_TAIL],
        "lower tail": smallest[_TAIL],
        "variance coverage": inside[:, :n].mean(),
        "portfolio coverage": inside[:, n].mean(),
        "long memory": memory[lags // 5 :].mean(),
        "inner product": products @ products / len(Y) / product_variance(Z),
        "largest": largest,
        "smallest": smallest,
        "data_autocorrelation": memory,
        "residual_autocorrelation": autocorrelations(np.log(ratios[:, :n]), lags),
    }


def _verdict(name: str, observed: np.ndarray, replicated: np.ndarray) -> dict[str, Any]:
    count, wording = len(replicated), _CHECKS[name]
    above = (1 + np.sum(replicated >= observed)) / (1 + count)
    below = (1 + np.sum(replicated <= observed)) / (1 + count)
    pvalue = min(1.0, 2 * min(above, below)) if wording.too_low else above
    (low, high), value = np.quantile(replicated, [0.05, 0.95]), observed.mean()
    if passed := pvalue >= LEVEL:
        outcome = "no sign of a misfit" if low <= value <= high else "unusual, but not a failure"
    else:
        outcome = wording.too_high if above < below else wording.too_low
    finding = f"{wording.feature} is {value:.3g}, against {low:.3g} to {high:.3g}: {outcome}."
    numbers = {"observed": value, "low": low, "high": high, "pvalue": pvalue}
    return numbers | {"passed": passed, "finding": finding}


def run_checks(
    observations: Observations,
    draws: Parameters,
    weights: np.ndarray,
    replications: int,
    rng: np.random.Generator,
) -> Checks:
    """Compare the data with series replicated under each of a few draws of the parameters."""
    model, Y = observations.model, observations.values
    if len(Y) < 8 * _LAGS:
        raise InputError(f"The checks need at least {8 * _LAGS} days, and there are {len(Y)}.")
    draws, observed, replicated = draws.thinned(_DISTINCT_DRAWS), [], []
    with one_thread(), progress("Replicating the data", replications) as job:
        for share, draw in zip(np.array_split(range(replications), len(draws)), draws, strict=True):
            Sigma = observations.conditional_mean(draw)
            Delta = Residuals(Y, Sigma, model.innovation, draw.nu).standardised
            observed += [_features(observations, draw, (Y, Sigma, Delta), weights)] * len(share)
            for job.done in share:
                # Δ's law is unchanged by rotations, so it serves as the symmetric-root residual.
                roots = model.innovation.draw_roots(draw.nu, draw.n, len(Y), rng)
                path = model.dynamics.extend(draw, observations.presample, roots[None])
                series = path.Y[0], path.Sigma[0], roots.mT @ roots
                replicated.append(_features(observations, draw, series, weights))

    def stack(name: str) -> tuple[np.ndarray, np.ndarray]:
        return np.array([f[name] for f in observed]), np.array([f[name] for f in replicated])

    table = pd.DataFrame.from_dict({k: _verdict(k, *stack(k)) for k in _CHECKS}, orient="index")
    curves = xr.Dataset(coords={"probability": _PROBABILITIES, "asset": observations.assets})
    for name in observed[0].keys() - _CHECKS.keys():
        own, others = stack(name)
        dims = ("probability",) if own.ndim == 2 else ("lag", "asset")
        curves[name] = (dims, own.mean(axis=0))
        curves[f"{name}_replicated"] = (("replication", *dims), others)
    curves = curves.assign_coords(lag=np.arange(1, curves.sizes["lag"] + 1))
    return Checks(table.rename_axis("check"), curves[sorted(map(str, curves))])
