"""Leave-future-out cross-validation (Bürkner, Gabry and Vehtari, 2020)."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayescbf.core.likelihood import BoundModel
from bayescbf.data.observations import Observations
from bayescbf.data.periods import position
from bayescbf.data.types import Label
from bayescbf.support.errors import InputError, require_count
from bayescbf.support.numerics import Batched, bartlett_weights, long_run_variance
from bayescbf.support.progress import progress


def trusted_k(draws: int) -> float:
    """Give the largest Pareto k at which so many draws are enough, as ArviZ does."""
    return float(min(1 - 1 / np.log10(max(draws, 2)), 0.7))


def smooth(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Give normalised log weights and the Pareto k of their tail."""
    if np.ptp(log_ratios) == 0:
        return np.full(len(log_ratios), -np.log(len(log_ratios))), -np.inf
    from arviz_stats.base import array_stats

    # ArviZ expects log-likelihoods to leave out, which are minus the log ratios.
    weights, k = array_stats.psislw(-np.maximum(log_ratios, log_ratios.max() - 700))
    return weights, float(k)


def _error_of_sum(series: np.ndarray) -> float:
    weights = bartlett_weights(int(4 * (len(series) / 100) ** (2 / 9)))
    return float(np.sqrt(len(series) * long_run_variance(series, weights)))


@dataclass(frozen=True, eq=False)
class LeaveFutureOut:
    """The outcome of ``posterior.leave_future_out()``.

    Attributes
    ----------
    pointwise : Dataset
        By day: ``elpd``, the log predictive density given the earlier days; ``pareto_k`` of the
        importance weights; and ``refit``, true where the model was sampled again.
    """

    pointwise: xr.Dataset

    @property
    def elpd(self) -> float:
        """The sum of the log predictive densities; higher is better."""
        return float(self.pointwise["elpd"].sum())

    @property
    def se(self) -> float:
        """The standard error of `elpd`, allowing for serial correlation."""
        return _error_of_sum(self.pointwise["elpd"].to_numpy())

    def __repr__(self) -> str:
        days = self.pointwise.sizes["time"]
        fits = int(self.pointwise["refit"].sum())
        return f"elpd {self.elpd:.1f} (se {self.se:.1f}) over {days} days, from {fits} fit(s)"


def first_scored(days: Observations, start: Label) -> int:
    """Read how many days come before the first one scored; by default three quarters."""
    if start is None:
        start = 3 * len(days) // 4
    elif not isinstance(start, Real):
        start = position(days.time, start, "start")
    if require_count("start", start) >= len(days):
        raise InputError(f"start is {start}, which leaves none of the {len(days)} days to predict.")
    return int(start)


def leave_future_out(
    data: Observations,
    refit: Callable[[Observations], tuple[BoundModel[Batched], Batched]],
    start: int,
    threshold: float | None,
) -> LeaveFutureOut:
    """Predict each day from `start` on, reweighting the last fit until its k passes `threshold`."""
    days = len(data)
    rows, log_ratios, limit = [], None, -np.inf
    with progress("Leave-future-out", days - start) as job:
        for job.done, day in enumerate(range(start, days)):
            weights, k = (None, np.inf) if log_ratios is None else smooth(log_ratios)
            again = not k <= limit
            if again:
                # The later days are filtered with the constants of this fit.
                bound, draws = refit(data[:day])
                loglik = bound.daily_loglik(draws, data)
                limit = trusted_k(len(loglik)) if threshold is None else threshold
                log_ratios = np.zeros(len(loglik))
                weights, k = smooth(log_ratios)
            rows.append((logsumexp(weights + loglik[:, day]), max(k, 0.0), again))
            log_ratios = log_ratios + loglik[:, day]
    frame = pd.DataFrame(rows, data.time[start:], ["elpd", "pareto_k", "refit"])
    return LeaveFutureOut(frame[data.observed[start:]].to_xarray())


def comparison_table(scores: dict[str, LeaveFutureOut]) -> pd.DataFrame:
    """Rank models, with each one's distance from the best and its standard error."""
    best = max(scores.values(), key=lambda score: score.elpd).pointwise["elpd"]
    rows = {}
    for name, score in scores.items():
        if not score.pointwise.indexes["time"].equals(best.indexes["time"]):
            raise InputError(f"{name} was scored on other days. Use the same data and start.")
        gap = (score.pointwise["elpd"] - best).to_numpy()
        refits = int(score.pointwise["refit"].sum())
        rows[name] = score.elpd, score.se, gap.sum(), _error_of_sum(gap), refits
    columns = ["elpd", "se", "elpd_diff", "diff_se", "fits"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    return table.rename_axis("model").sort_values("elpd", ascending=False)
