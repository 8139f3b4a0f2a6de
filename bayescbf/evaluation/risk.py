"""Whether a value at risk holds: tests of its breaches, and its losses."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy.special import gammaln, xlog1py, xlogy

RISK_LOSSES = ("quantile_loss", "fz_loss")
_TAILS = ("value_at_risk", "expected_shortfall")
_TIE = 1e-9
_BASEL_DAYS = 250


def _log_bernoulli(ones: np.ndarray, zeros: np.ndarray, rate: float | None = None) -> np.ndarray:
    p = ones / np.maximum(ones + zeros, 1) if rate is None else rate
    return np.asarray(xlogy(ones, p) + xlog1py(zeros, -p))


def _log_splits(total: np.ndarray, runs: np.ndarray) -> np.ndarray:
    """Count the ways to cut so many days into so many runs, as a logarithm."""
    with np.errstate(invalid="ignore"):
        ways = gammaln(total) - gammaln(runs) - gammaln(total - runs + 1)
    return np.where(
        (runs >= 1) & (runs <= total), ways, np.where((runs == 0) & (total == 0), 0, -np.inf)
    )


def kupiec(breaches: np.ndarray, level: float) -> float:
    """Give the exact p-value of Kupiec's (1995) likelihood ratio, for the number of breaches."""
    days, counts = len(breaches), np.arange(len(breaches) + 1)
    ratio = _log_bernoulli(counts, days - counts) - _log_bernoulli(counts, days - counts, level)
    as_far = ratio >= ratio[int(breaches.sum())] - _TIE
    return min(1.0, float(scipy.stats.binom.pmf(counts[as_far], days, level).sum()))


def christoffersen(breaches: np.ndarray, level: float) -> float:
    """Give the exact p-value of Christoffersen's (1998) test of both the rate and independence.

    The statistic depends only on the number of breaches, of their runs, and on the first and the
    last day, so its law is a sum over those. The χ² limit is poor when breaches are this few.
    """
    days, hits = len(breaches), breaches.astype(int)

    def statistic(
        count: np.ndarray, runs: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        stay, enter, leave = count - runs, runs - first, runs - last
        calm = days - 1 - stay - enter - leave
        free = _log_bernoulli(enter, calm) + _log_bernoulli(stay, leave)
        return np.asarray(free - _log_bernoulli(enter + stay, calm + leave, level))

    most = int(scipy.stats.binom.isf(1e-12, days, level)) + 1
    count, runs, first, last = np.indices((most, most, 2, 2)).reshape(4, -1)
    ways = _log_splits(count, runs) + _log_splits(days - count, runs + 1 - first - last)
    possible = np.isfinite(ways) & (runs >= np.maximum(first, last))
    cases = [x[possible] for x in (count, runs, first, last)]
    chances = np.exp(ways[possible] + _log_bernoulli(cases[0], days - cases[0], level))
    seen = statistic(hits.sum(), (np.diff(hits, prepend=0) == 1).sum(), hits[0], hits[-1])
    return min(1.0, float(chances[statistic(*cases) >= seen - _TIE].sum()))


def acerbi_szekely(
    losses: np.ndarray, bounds: np.ndarray, shortfalls: np.ndarray, level: float
) -> tuple[float, float]:
    """Give Acerbi and Székely's (2014) Z₂, and the probability of a lower one if the model holds.

    Z₂ is zero on average, and negative where the shortfall is too small. They simulate its law
    from each day's forecast. Here the losses beyond the bound are exponential, with the forecast's
    mean, so that the law is a binomial mixture of gamma laws.
    """
    total, counts = (losses / shortfalls)[losses > bounds].sum(), np.arange(1, len(losses) + 1)
    least = min(float(np.mean(bounds / shortfalls)), 1 - _TIE)
    beyond = scipy.special.gammaincc(counts, ((total - counts * least) / (1 - least)).clip(0))
    pvalue = scipy.stats.binom.pmf(counts, len(losses), level) @ beyond if total > 0 else 1.0
    return float(1 - total / (level * len(losses))), float(pvalue)


def risk_losses(risk: xr.Dataset) -> xr.Dataset:
    """Give the quantile loss, and Fissler and Ziegel's (2016) joint loss in its form FZ0."""
    bound, level = risk["value_at_risk"], risk["level"]
    shortfall = risk["expected_shortfall"].where(risk["expected_shortfall"] > 0)
    excess = -risk["return"] - bound
    joint = (excess.clip(0) / level + bound) / shortfall + np.log(shortfall) - 1
    losses = xr.Dataset({"quantile_loss": excess.clip(0) - level * excess, "fz_loss": joint})
    return losses.transpose("model", ..., "origin", "level")


def _shared(risk: xr.Dataset) -> xr.Dataset:
    """Keep the models that have a value at risk, and the origins that they share."""
    known = (risk["value_at_risk"] + risk["return"]).notnull().all("level")
    kept = known.any("origin")
    return risk.isel(model=kept.to_numpy(), origin=known[kept].all("model").to_numpy())


def _by_level_and_model(
    risk: xr.Dataset, row: Callable[[xr.Dataset, float], tuple[Any, ...]], columns: list[str]
) -> pd.DataFrame:
    levels = risk.indexes["level"] if risk.sizes["origin"] > 1 else ()
    keys = [(level, model) for level in levels for model in risk.indexes["model"]]
    rows = [row(risk.sel(level=level, model=model), level) for level, model in keys]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=["level", "model"]), columns)


def risk_table(risk: xr.Dataset, days: int = 1) -> pd.DataFrame:
    """Tabulate by (level, model), over the origins that the models share.

    Sums of several days overlap. So each test is run on the `days` series of origins that do not,
    and its p-value is Bonferroni's bound, as in Diebold, Gunther and Tay (1998).
    """

    def row(own: xr.Dataset, level: float) -> tuple[Any, ...]:
        breaches = own["breach"].to_numpy()
        tails = -own["return"].to_numpy(), *(own[name].to_numpy() for name in _TAILS)
        pvalues = [
            (
                kupiec(breaches[i::days], level),
                christoffersen(breaches[i::days], level),
                acerbi_szekely(tails[0][i::days], tails[1][i::days], tails[2][i::days], level)[1],
            )
            for i in range(min(days, len(breaches) - days))
        ]
        rate, clusters, size = (days * np.min(pvalues or [(1, 1, 1)], axis=0)).clip(0, 1)
        losses = (float(own[name].mean(skipna=False)) for name in RISK_LOSSES)
        z = acerbi_szekely(tails[0], tails[1], tails[2], level)[0]
        return len(breaches), breaches.mean(), rate, clusters, *losses, z, size

    risk = _shared(risk)
    columns = ["origins", "breach_rate", "kupiec_p", "christoffersen_p", *RISK_LOSSES]
    columns += ["acerbi_szekely_z", "acerbi_szekely_p"]
    return _by_level_and_model(risk.merge(risk_losses(risk)), row, columns)


def traffic_light(risk: xr.Dataset) -> pd.DataFrame:
    """Give the Basel Committee's (1996) zone for the last 250 origins, by (level, model)."""

    def row(own: xr.Dataset, level: float) -> tuple[Any, ...]:
        days, breaches = own.sizes["origin"], int(own["breach"].sum())
        chance = float(scipy.stats.binom.cdf(breaches, days, level)) if breaches else 0.0
        zone = "green" if chance < 0.95 else "yellow" if chance < 0.9999 else "red"
        return days, breaches, days * level, zone

    recent = _shared(risk).isel(origin=slice(-_BASEL_DAYS, None))
    return _by_level_and_model(recent, row, ["origins", "breaches", "expected", "zone"])
