"""Whether a value at risk holds: tests of its breaches, and its losses."""

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy.special import gammaln, xlog1py, xlogy

_TIE = 1e-9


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


def risk_losses(risk: xr.Dataset) -> xr.Dataset:
    """Give the quantile loss, and Fissler and Ziegel's (2016) joint loss in its form FZ0."""
    bound, level = risk["value_at_risk"], risk["level"]
    shortfall = risk["expected_shortfall"].where(risk["expected_shortfall"] > 0)
    excess = -risk["return"] - bound
    joint = (excess.clip(0) / level + bound) / shortfall + np.log(shortfall) - 1
    losses = xr.Dataset({"quantile_loss": excess.clip(0) - level * excess, "fz_loss": joint})
    return losses.transpose("model", "origin", "level")


def risk_table(risk: xr.Dataset) -> pd.DataFrame:
    """Tabulate by (level, model), over the origins that the models share."""
    known = (risk["value_at_risk"] + risk["return"]).notnull().all("level")
    kept = known.any("origin")
    risk = risk.isel(model=kept.to_numpy(), origin=known[kept].all("model").to_numpy())
    losses, rows = risk_losses(risk).mean("origin", skipna=False), {}
    for level in risk.indexes["level"] if risk.sizes["origin"] > 1 else ():
        for model in risk.indexes["model"]:
            breaches = risk["breach"].sel(model=model, level=level).to_numpy()
            tests = kupiec(breaches, level), christoffersen(breaches, level)
            own = (float(x) for x in losses.sel(model=model, level=level).values())
            rows[level, model] = len(breaches), breaches.mean(), *tests, *own
    columns = ["origins", "breach_rate", "kupiec_p", "christoffersen_p", *map(str, losses)]
    index = pd.MultiIndex.from_tuples(list(rows), names=["level", "model"])
    return pd.DataFrame(list(rows.values()), index, columns)
