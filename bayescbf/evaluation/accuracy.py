"""Tests of equal predictive accuracy, and of whether a value at risk holds.

The first rest on a series' lowest cosine transforms (Lazarus, Lewis, Stock and Watson, 2018). Under
the null those are nearly independent and normal, with the distribution of the scaled mean itself.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy.special import gammaln, xlog1py, xlogy

from bayescbf.support.errors import InputError, ModelWarning, warn

TIE = 1e-6  # Relative to the losses' size: less is the tolerance of a fit.
_FEW_TERMS = 4
_ROTATIONS = 10_000
RISK_LOSSES = ("quantile_loss", "fz_loss")
_TAILS = ("value_at_risk", "expected_shortfall")
_TIE = 1e-9
_BASEL_DAYS = 250
_NULL_TAIL = 4  # Student's degrees of freedom, for the days of which overlapping sums are made.
_NULL_DAYS = 1_000_000
_NULL_SAMPLES = 200  # The simulated series is at least so many samples long.


def least_origins(horizon: int) -> int:
    """Count the origins that a test needs."""
    return 2 * horizon + 4


def _terms(count: int, horizon: int) -> int:
    """Count the cosines. They must be slower than the overlap of the forecasts."""
    return max(1, int(min(0.4 * count ** (2 / 3), count / (2 * horizon))))


def _transforms(series: np.ndarray, horizon: int) -> np.ndarray:
    """Give the scaled mean along the first axis, and then the cosine transforms."""
    if len(series) < least_origins(horizon):
        raise InputError(
            f"{len(series)} origins are too few to test at horizon {horizon}. Use more."
        )
    return np.asarray(
        scipy.fft.dct(series, axis=0, norm="ortho")[: 1 + _terms(len(series), horizon)]
    )


def warn_if_few_origins(count: int, horizon: int) -> None:
    """Warn where a test could tell hardly any models apart."""
    if _terms(count, horizon) < _FEW_TERMS:
        warn(
            f"{count} origins at horizon {horizon} hold only about {count // horizon} independent "
            "forecasts, so the test has little power and its level is rough. Use more origins.",
            ModelWarning,
        )


def are_tied(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell losses that differ by no more than rounding."""
    return bool(np.abs(first - second).mean() <= TIE * np.abs(first).mean())


def diebold_mariano(first: np.ndarray, second: np.ndarray, horizon: int) -> tuple[float, float]:
    """Give the statistic, positive where the first losses are larger, and its two-sided p-value."""
    mean, *cosines = _transforms(first - second, horizon)
    if are_tied(first, second):
        return 0.0, 1.0
    statistic = float(mean / max(np.mean(np.square(cosines)), 1e-300) ** 0.5)
    return statistic, float(2 * scipy.special.stdtr(len(cosines), -abs(statistic)))


def confidence_set(losses: np.ndarray, horizon: int, rng: np.random.Generator) -> np.ndarray:
    """Give each column's p-value in Hansen, Lunde and Nason's (2011) set, by the range statistic.

    A pair's t statistic rises with the cosine between its transforms and the first axis. Under the
    null any other direction would do as well, so random ones give the largest's distribution.
    """
    transforms = _transforms(losses, horizon).T
    count = losses.shape[1]
    twins = [next(j for j in range(count) if are_tied(column, losses[:, j])) for column in losses.T]
    for i, j in enumerate(twins):
        twins[i] = twins[j]
    directions = rng.standard_normal((transforms.shape[1], _ROTATIONS))
    directions /= np.linalg.norm(directions, axis=0)
    left = sorted(set(twins))
    pvalues = np.ones(count)
    least = 0.0
    while len(left) > 1:
        gaps = transforms[left, None] - transforms[left]
        gaps /= np.linalg.norm(gaps, axis=-1, keepdims=True).clip(1e-300)
        largest = np.abs(gaps[np.triu_indices(len(left), 1)] @ directions).max(axis=0)
        least = max(least, (largest >= gaps[..., 0].max()).mean())
        pvalues[left.pop(gaps[..., 0].max(axis=1).argmax())] = least
    return pvalues[twins]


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
    days = len(breaches)
    counts = np.arange(len(breaches) + 1)
    ratio = _log_bernoulli(counts, days - counts) - _log_bernoulli(counts, days - counts, level)
    as_far = ratio >= ratio[int(breaches.sum())] - _TIE
    return min(1.0, float(scipy.stats.binom.pmf(counts[as_far], days, level).sum()))


def christoffersen(breaches: np.ndarray, level: float) -> float:
    """Give the exact p-value of Christoffersen's (1998) test of both the rate and independence.

    The statistic depends only on the number of breaches, of their runs, and on the first and the
    last day, so the p-value is a sum over those. The χ² limit is poor when breaches are this few.
    """
    days = len(breaches)
    hits = breaches.astype(int)

    def statistic(
        count: np.ndarray, runs: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> np.ndarray:
        stay = count - runs
        enter = runs - first
        leave = runs - last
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

    Z₂ is zero on average, and negative where the shortfall is too small. They simulate it from
    each day's forecast. Here the losses beyond the bound are exponential, with the forecast's
    mean, so that its distribution is a binomial mixture of gammas.
    """
    total = (losses / shortfalls)[losses > bounds].sum()
    counts = np.arange(1, len(losses) + 1)
    least = min(float(np.mean(bounds / shortfalls)), 1 - _TIE)
    beyond = scipy.special.gammaincc(counts, ((total - counts * least) / (1 - least)).clip(0))
    pvalue = scipy.stats.binom.pmf(counts, len(losses), level) @ beyond if total > 0 else 1.0
    return float(1 - total / (level * len(losses))), float(pvalue)


class PValues(NamedTuple):
    """Those of the rate of breaches, of rate and independence together, and of the shortfall."""

    rate: float
    clusters: float
    shortfall: float


def _window_sums(values: np.ndarray, length: int) -> np.ndarray:
    totals = np.r_[0, np.cumsum(values)]
    return np.asarray(totals[length:] - totals[:-length])


def _overlap_statistics(excesses: np.ndarray, origins: int, days: int, level: float) -> np.ndarray:
    """Measure each run of so many origins. An excess is a loss less its bound, in any units.

    The rows are Kupiec's likelihood ratio; Christoffersen's, between origins that are `days`
    apart and so share no day; the number of breaches; and the sum of their excesses.
    """
    breaches = excesses > 0
    pairs = origins - days
    series = [(breaches, origins), (excesses * breaches, origins), (breaches[:-days], pairs)]
    series += [(breaches[days:], pairs), (breaches[:-days] & breaches[days:], pairs)]
    step = 1 + (len(excesses) - origins) // 50_000  # Neighbouring runs are nearly the same.
    count, total, earlier, later, both = (_window_sums(x, size)[::step] for x, size in series)
    rate = _log_bernoulli(count, origins - count) - _log_bernoulli(count, origins - count, level)
    after_breach = _log_bernoulli(both, earlier - both)
    after_calm = _log_bernoulli(later - both, pairs - earlier - later + both)
    clusters = after_breach + after_calm - _log_bernoulli(later, pairs - later, level)
    return np.array([rate, clusters, count, total])


@lru_cache(maxsize=16)
def _overlap_null(origins: int, days: int, level: float) -> np.ndarray:
    """Simulate those statistics under a true bound, with excesses whose mean is one."""
    length = max(_NULL_DAYS, _NULL_SAMPLES * origins)
    losses = _window_sums(np.random.default_rng(0).standard_t(_NULL_TAIL, length), days)
    excesses = losses - np.quantile(losses, 1 - level)
    return _overlap_statistics(excesses / excesses[excesses > 0].mean(), origins, days, level)


def overlapping_tests(
    losses: np.ndarray, bounds: np.ndarray, shortfalls: np.ndarray, level: float, days: int
) -> PValues:
    """Test the bounds of losses that are summed over several days, from consecutive origins.

    One bad day breaches up to `days` bounds in a row, so the one-day p-values would be far too
    small. Each statistic is compared with its values on overlapping sums of independent Student's
    t returns, which are always the same ones. Every origin counts.
    """
    if len(losses) < 2 * days:
        return PValues(np.nan, np.nan, np.nan)
    rate, clusters, _, _ = _overlap_statistics(losses - bounds, len(losses), days, level)
    rates, clustering, counts, excesses = _overlap_null(len(losses), days, level)
    bound_share = min(float(np.mean(bounds / shortfalls)), 1 - _TIE)
    totals = bound_share * counts + (1 - bound_share) * excesses
    total = (losses / shortfalls)[losses > bounds].sum()
    as_extreme = rates >= rate - _TIE, clustering >= clusters - _TIE, totals >= total
    return PValues(*(float((1 + marks.sum()) / (1 + len(marks))) for marks in as_extreme))


def risk_losses(risk: xr.Dataset) -> xr.Dataset:
    """Give the quantile loss, and Fissler and Ziegel's (2016) joint loss in its form FZ0."""
    bound = risk["value_at_risk"]
    level = risk["level"]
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
    risk: xr.Dataset,
    row: Callable[[xr.Dataset, float], tuple[float | str, ...]],
    columns: list[str],
) -> pd.DataFrame:
    levels = risk.indexes["level"] if risk.sizes["origin"] > 1 else ()
    keys = [(level, model) for level in levels for model in risk.indexes["model"]]
    rows = [row(risk.sel(level=level, model=model), level) for level, model in keys]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(keys, names=["level", "model"]), columns)


def risk_table(risk: xr.Dataset, days: int = 1) -> pd.DataFrame:
    """Tabulate by (level, model), over the origins that the models share."""

    def row(record: xr.Dataset, level: float) -> tuple[float | str, ...]:
        breaches = record["breach"].to_numpy()
        losses = -record["return"].to_numpy()
        bounds, shortfalls = (record[name].to_numpy() for name in _TAILS)
        z, of_shortfall = acerbi_szekely(losses, bounds, shortfalls, level)
        if days == 1:
            p = PValues(kupiec(breaches, level), christoffersen(breaches, level), of_shortfall)
        else:
            p = overlapping_tests(losses, bounds, shortfalls, level, days)
        scores = (float(record[name].mean(skipna=False)) for name in RISK_LOSSES)
        return len(breaches), breaches.mean(), p.rate, p.clusters, *scores, z, p.shortfall

    risk = _shared(risk)
    columns = ["origins", "breach_rate", "kupiec_p", "christoffersen_p", *RISK_LOSSES]
    columns += ["acerbi_szekely_z", "acerbi_szekely_p"]
    return _by_level_and_model(risk.merge(risk_losses(risk)), row, columns)


def traffic_light(risk: xr.Dataset) -> pd.DataFrame:
    """Give the Basel Committee's (1996) zone for the last 250 origins, by (level, model)."""

    def row(record: xr.Dataset, level: float) -> tuple[float | str, ...]:
        days = record.sizes["origin"]
        breaches = int(record["breach"].sum())
        chance = float(scipy.stats.binom.cdf(breaches, days, level)) if breaches else 0.0
        zone = "green" if chance < 0.95 else "yellow" if chance < 0.9999 else "red"
        return days, breaches, days * level, zone

    recent = _shared(risk).isel(origin=slice(-_BASEL_DAYS, None))
    return _by_level_and_model(recent, row, ["origins", "breaches", "expected", "zone"])
