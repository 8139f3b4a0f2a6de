"""Predictive checks: features of the data beside the same features of replicated series."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import Traits
from bayescbf.families.contract.likelihood import Sample
from bayescbf.support.batch import Batched
from bayescbf.support.errors import InputError
from bayescbf.support.progress import progress
from bayescbf.support.serial import autocorrelations, inner_products, product_variance
from bayescbf.support.threads import one_thread

LEVEL = 0.02  # With six checks, a true model fails one in at most about one data set in nine.
_PROBABILITIES = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])
_TAIL = 6  # The position of 0.99.
_LAGS = 5


class _Wording(NamedTuple):
    feature: str
    too_low: str
    too_high: str


_CHECKS = {
    "upper tail": _Wording(
        "The 99th percentile of the largest standardised {}",
        "the model expects larger shocks than occur",
        "large shocks are more common than the model allows",
    ),
    "lower tail": _Wording(
        "The 1st percentile of the smallest standardised {}",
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


def _features(traits: Traits, intact: np.ndarray) -> dict[str, Any]:
    traits = Traits(*(values[intact] for values in traits))
    days, n = traits.variances.shape
    products = inner_products(traits.residuals, _LAGS).sum(axis=0)
    inside, lags = np.abs(traits.pit - 0.5) < 0.45, min(100, days // 4)
    memory = autocorrelations(np.log(traits.variances), lags)
    largest = np.quantile(traits.extremes[:, 1], _PROBABILITIES)
    smallest = np.quantile(traits.extremes[:, 0], 1 - _PROBABILITIES)
    return {
        "upper tail": largest[_TAIL],
        "lower tail": smallest[_TAIL],
        "variance coverage": inside[:, :n].mean(),
        "portfolio coverage": inside[:, n].mean(),
        "long memory": memory[lags // 5 :].mean(),
        "inner product": products @ products / days / product_variance(traits.residuals),
        "largest": largest,
        "smallest": smallest,
        "data_autocorrelation": memory,
        "residual_autocorrelation": autocorrelations(np.log(traits.ratios), lags),
    }


def _verdict(
    name: str, extreme: str, observed: np.ndarray, replicated: np.ndarray
) -> dict[str, Any]:
    count, wording = len(replicated), _CHECKS[name]
    above = (1 + np.sum(replicated >= observed)) / (1 + count)
    below = (1 + np.sum(replicated <= observed)) / (1 + count)
    pvalue = min(1.0, 2 * min(above, below)) if wording.too_low else above
    (low, high), value = np.quantile(replicated, [0.05, 0.95]), observed.mean()
    if passed := pvalue >= LEVEL:
        outcome = "no sign of a misfit" if low <= value <= high else "unusual, but not a failure"
    else:
        outcome = wording.too_high if above < below else wording.too_low
    feature = wording.feature.format(extreme)
    finding = f"{feature} is {value:.3g}, against {low:.3g} to {high:.3g}: {outcome}."
    numbers = {"observed": value, "low": low, "high": high, "pvalue": pvalue}
    return numbers | {"passed": passed, "finding": finding}


def run_checks(
    sample: Sample[Any],
    days: Days,
    draws: Batched,
    weights: np.ndarray,
    replications: int,
    rng: np.random.Generator,
) -> Checks:
    """Compare the data with series replicated under each of a few draws of the parameters."""
    if len(days) < 8 * _LAGS:
        raise InputError(f"The checks need at least {8 * _LAGS} days, and there are {len(days)}.")
    draws, observed, replicated = draws.thinned(sample.checked_draws), [], []
    with one_thread(), progress("Replicating the data", replications) as job:
        for share, draw in zip(np.array_split(range(replications), len(draws)), draws, strict=True):
            run = sample.filter(draw.flattened())
            observed += [_features(run.traits(days, weights), days.intact)] * len(share)
            for job.done in share:
                replicated.append(_features(run.traits(days, weights, rng), days.intact))

    def stack(name: str) -> tuple[np.ndarray, np.ndarray]:
        return np.array([f[name] for f in observed]), np.array([f[name] for f in replicated])

    table = pd.DataFrame.from_dict(
        {k: _verdict(k, sample.extreme, *stack(k)) for k in _CHECKS}, orient="index"
    )
    curves = xr.Dataset(
        coords={"probability": _PROBABILITIES, "asset": days.assets},
        attrs={"extreme": sample.extreme},
    )
    for name in observed[0].keys() - _CHECKS.keys():
        own, others = stack(name)
        dims = ("probability",) if own.ndim == 2 else ("lag", "asset")
        curves[name] = (dims, own.mean(axis=0))
        curves[f"{name}_replicated"] = (("replication", *dims), others)
    curves = curves.assign_coords(lag=np.arange(1, curves.sizes["lag"] + 1))
    return Checks(table.rename_axis("check"), curves[sorted(map(str, curves))])
