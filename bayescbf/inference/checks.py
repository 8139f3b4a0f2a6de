"""Predictive checks: features of the data beside the same features of replicated series."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.core.filter import CheckStatistics, Filter
from bayescbf.data.observations import Observations
from bayescbf.support.errors import InputError
from bayescbf.support.numerics import autocorrelations, inner_products, product_variance
from bayescbf.support.progress import progress
from bayescbf.support.threads import in_threads, one_thread

LEVEL = 0.02  # With eight checks, a true model fails one in at most about one data set in seven.
_PROBABILITIES = np.array([0.5, 0.7, 0.8, 0.9, 0.95, 0.975, 0.99, 0.995, 0.999])
_TAIL = 6  # The position of 0.99.
_LAGS = 5
_ROUNDS = 1, 1, 3  # In multiples of the replications asked for.
_LEAST_GROUPS, _FEWEST_RANKED = 4, 100
_REDRAWS = 19  # One of twenty is the least or the largest one time in ten.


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
    "correlation coverage": _Wording(
        "The share of correlations inside their one-step 90% intervals",
        "the intervals are too narrow",
        "the intervals are too wide",
    ),
    "portfolio dependence": _Wording(
        "The first autocorrelation of the PIT values of the portfolio's variance",
        "the model follows that variance too eagerly",
        "the model follows that variance too slowly",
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
        For each check: the observed value, the range of 98% of the replicated values within which
        it passes, the predictive p-value, whether it passed, whether that is ``certain`` under any
        seed, and a sentence on what it found.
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


def _features(statistics: CheckStatistics, observed: np.ndarray) -> dict[str, np.ndarray | float]:
    statistics = CheckStatistics(*(values[observed] for values in statistics))
    days, n = statistics.variances.shape
    products = inner_products(statistics.residuals, _LAGS).sum(axis=0)
    inside = np.abs(statistics.pit - 0.5) < 0.45
    lags = min(100, days // 4)
    memory = autocorrelations(np.log(statistics.variances), lags)
    largest = np.quantile(statistics.extremes[:, 1], _PROBABILITIES)
    smallest = np.quantile(statistics.extremes[:, 0], 1 - _PROBABILITIES)
    return {
        "upper tail": largest[_TAIL],
        "lower tail": smallest[_TAIL],
        "variance coverage": inside[:, :n].mean(),
        "portfolio coverage": inside[:, n].mean(),
        "portfolio dependence": autocorrelations(statistics.pit[:, n], 1)[0],
        "long memory": memory[lags // 5 :].mean(),
        "inner product": products @ products / days / product_variance(statistics.residuals),
        "largest": largest,
        "smallest": smallest,
        "data_autocorrelation": memory,
        "residual_autocorrelation": autocorrelations(np.log(statistics.ratios), lags),
    }


def _verdict(
    name: str, extreme: str, observed: np.ndarray, replicated: np.ndarray
) -> dict[str, float | bool | str]:
    count = len(replicated)
    wording = _CHECKS[name]
    value = observed.mean()
    others = np.sort(replicated - observed + value)
    sides = 1 + bool(wording.too_low)
    beyond = np.sum(others >= value)
    if wording.too_low:
        beyond = min(beyond, np.sum(others <= value))
    pvalue = min(1.0, sides * (1 + beyond) / (1 + count))
    needed = ceil(LEVEL / sides * (1 + count)) - 1
    low = others[needed - 1] if wording.too_low else 0.0
    high = others[-needed]
    passed = bool(beyond >= needed)
    trials = (count, LEVEL / sides)
    chance = min(scipy.special.bdtr(beyond, *trials), scipy.special.bdtrc(beyond - 1, *trials))
    far = not beyond and min(abs(value - low), abs(value - high)) > (high - low) / 2
    certain = bool(far or chance < 0.01)
    outcome = (
        "no sign of a misfit" if passed else wording.too_high if value > high else wording.too_low
    )
    outcome += ". That is too close to call, and another seed may say otherwise" * (not certain)
    feature = wording.feature.format(extreme)
    finding = f"{feature} is {value:.3g}, against {low:.3g} to {high:.3g}: {outcome}."
    numbers = {"observed": value, "low": low, "high": high, "pvalue": pvalue}
    return numbers | {"passed": passed, "certain": certain, "finding": finding}


def _correlations_inside(runs: Sequence[Filter], days: Observations, seed: int) -> np.ndarray:
    """Rank each day's correlations among fresh draws of that day.

    By (series, day), give the share that are neither the least nor the largest. The data's series
    is the first. Under the model a day's series are exchangeable.
    """

    def draw(number: int) -> np.ndarray:
        run = runs[number % len(runs)]
        Y = (
            run.redraw(run.start, days, np.random.default_rng([seed, 1, number]))
            if number
            else days.Y
        )
        spreads = np.sqrt(Y.diagonal(0, 1, 2))
        return np.asarray(Y[:, i, j] / spreads[:, i] / spreads[:, j], np.float32)

    i, j = np.tril_indices(days.n, -1)
    series = np.array(list(in_threads(draw, range(1 + _REDRAWS))))
    return np.asarray(((series > series.min(axis=0)) & (series < series.max(axis=0))).mean(axis=-1))


def run_checks(
    runs: Sequence[Filter],
    extreme: str,
    days: Observations,
    weights: np.ndarray,
    replications: int,
    rng: np.random.Generator,
) -> Checks:
    """Compare the data with series replicated under each of a few filters, such as draws."""
    counted, assets = runs[0].checked(days)
    count = counted.sum()
    if count < 8 * _LAGS:
        raise InputError(f"The checks need at least {8 * _LAGS} days, and there are {count}.")
    observed: list[dict[str, np.ndarray | float]] = []
    replicated: list[dict[str, np.ndarray | float]] = []

    def stack(name: str) -> tuple[np.ndarray, np.ndarray]:
        return np.array([f[name] for f in observed]), np.array([f[name] for f in replicated])

    def replicate(number: int) -> list[dict[str, np.ndarray | float]]:
        group_rng = np.random.default_rng([seed, number])
        series = runs[number % len(runs)].replications(days, weights, at_once, group_rng)
        features = [_features(statistics, counted) for statistics in series]
        if shares is not None:
            picks = group_rng.integers(len(shares), size=(len(features), shares.shape[1]))
            for replica, picked in zip(features, np.take_along_axis(shares, picks, 0), strict=True):
                replica["correlation coverage"] = picked.mean()
        return features

    groups = len(runs) * ceil(_LEAST_GROUPS / len(runs))  # Each simulates its series together.
    seed = int(rng.integers(2**63))
    title = "Replicating the data"
    with one_thread(), progress(title, replications) as job:
        seen = [_features(run.statistics(days, weights), counted) for run in runs]
        shares = None
        if days.n > 1 and runs[0].has_density and runs[0].redraws:
            some = days[: max(_FEWEST_RANKED, 2**24 // days.n**3)]  # A matrix costs n³ to draw.
            shares = _correlations_inside(runs, some, seed)[:, counted[: len(some)]]
            seen = [measured | {"correlation coverage": shares[0].mean()} for measured in seen]
        for turn, times in enumerate(_ROUNDS):  # While a verdict could change with the seed.
            at_once = times * ceil(replications / groups)
            job.total = len(replicated) + groups * at_once
            numbers = range(turn * groups, (turn + 1) * groups)
            for number, features in zip(numbers, in_threads(replicate, numbers), strict=True):
                observed += [seen[number % len(runs)]] * at_once
                replicated += features
                job.done = len(replicated)
            verdicts = {k: _verdict(k, extreme, *stack(k)) for k in _CHECKS if k in seen[0]}
            if all(verdict["certain"] for verdict in verdicts.values()):
                break
    table = pd.DataFrame.from_dict(verdicts, orient="index")
    # A check whose replications are all equal could not fail, as for daily returns' lower tail.
    table = table[~table["passed"] | (table["low"] < table["high"])]
    curves = xr.Dataset(
        coords={"probability": _PROBABILITIES, "asset": [days.assets[i] for i in assets]},
        attrs={"extreme": extreme},
    )
    for name in observed[0].keys() - _CHECKS.keys():
        in_data, others = stack(name)
        dims = ("probability",) if in_data.ndim == 2 else ("lag", "asset")
        curves[name] = (dims, in_data.mean(axis=0))
        curves[f"{name}_replicated"] = (("replication", *dims), others)
    curves = curves.assign_coords(lag=np.arange(1, curves.sizes["lag"] + 1))
    return Checks(table.rename_axis("check"), curves[sorted(map(str, curves))])
