"""What a user should know of the returns' distribution, in plain words."""

import numpy as np
import pandas as pd

from bayescbf.core.covariance import CovarianceForecast
from bayescbf.core.filter import History
from bayescbf.data.array import abridge
from bayescbf.io.positions.lines import LARGEST_WEIGHT
from bayescbf.risk.distribution import ReturnDistribution
from bayescbf.support.errors import DataWarning, InputError, ModelWarning, warn

_LEAST_NAMED = 0.05  # The share of a portfolio's gross risk from which implied returns matter.
_DRIFT_DAYS = 250
_LARGE_DRIFT = 0.7  # Forecast volatilities.
_PLAIN_DRIFT = 3.0  # Standard errors.


def _replicas(outlook: CovarianceForecast, assets: list[object]) -> str:
    children, parents, _, _ = outlook.replicas.regressions
    each = [
        f"{assets[child]} of {' and '.join(str(assets[p]) for p in among if p != child)}"
        for child, among in zip(children, parents, strict=True)
    ]
    if not each:
        return "No asset is treated as a replica of others."
    return (
        "These assets are treated as replicas, since others explain over 97% of their variance, "
        f"or 90% where yields lead, and the rest is forecast apart: {abridge(each, 40)}."
    )


def _serial_correlation(distribution: ReturnDistribution, assets: list[object]) -> str:
    serial = distribution.past.serial_correlation
    each = []
    for i in np.argsort(-np.abs(serial.autocorrelations)):
        sizes = np.abs(serial.portfolios[i])
        largest = [j for j in np.argsort(-sizes)[:3] if sizes[j] > sizes.max() / 2]
        names = " and ".join(str(assets[distribution.matrices.active[j]]) for j in largest)
        each.append(f"{serial.autocorrelations[i]:+.2f} (mostly {names})")
    if not each:
        return "No serial correlation was kept, so the covariances of several days add up."
    return (
        f"Serial correlation was kept in {len(each)} direction(s), and changes the risk over "
        f"several days. The correlation with the day before is {abridge(each, 5)}."
    )


def about_returns(history: History) -> list[str]:
    """Say, for a summary, which assets are replicas, and what serial correlation was kept."""
    last = history.parts[-1]
    if last.returns is None and not history.filter.finds_replicas:
        return []
    outlook = history.filter.outlook(history.state, last, 1)
    notes = []
    if last.returns is not None and history.filter.resamples:
        try:
            distribution = ReturnDistribution.after(history, outlook)
            notes.append(_serial_correlation(distribution, last.assets))
            outlook = distribution.outlook
        except InputError as error:
            notes.append(f"The returns have no forecast. {error}")
    if history.filter.finds_replicas or len(outlook.replicas.r_squared):
        notes.insert(0, _replicas(outlook, last.assets))
    return notes


def warn_if_implied(distribution: ReturnDistribution, positions: pd.DataFrame) -> None:
    """Name the positions that were absent on most of the scenarios' days."""
    risks = np.abs(positions.to_numpy()) * distribution.matrices.volatilities[:, None]
    implied = distribution.scenarios.implied
    is_named = (implied > 0.5) & risks.any(axis=1)
    if (risks[is_named].sum(axis=0) > _LEAST_NAMED * risks.sum(axis=0)).any():
        each = [f"{positions.index[i]} ({implied[i]:.0%})" for i in np.flatnonzero(is_named)]
        warn(
            f"These positions have no return in most of the scenarios: {abridge(each, 20)}. There "
            "they move as the other assets imply, plus a residual, so their tails are assumed.",
            DataWarning,
        )


def warn_if_drifting(distribution: ReturnDistribution, positions: pd.DataFrame, days: int) -> None:
    """Warn of a portfolio whose mean return over a year was large, and more than chance."""
    recent = distribution.pool.days[-_DRIFT_DAYS:]
    returns = recent.require_returns()[recent.observed][:, distribution.matrices.active]
    gains = np.nan_to_num(returns) @ positions.to_numpy()
    means = gains.mean(axis=0)
    is_plain = np.abs(means) * np.sqrt(len(gains)) > _PLAIN_DRIFT * gains.std(axis=0)
    for i in np.flatnonzero(is_plain):
        name = positions.columns[i]
        weights = positions.to_numpy()[None, :, i]
        ratio = days * means[i] / np.sqrt(abs(np.vdot(distribution.times(weights, days), weights)))
        if abs(ratio) >= _LARGE_DRIFT:
            whose = f"The portfolio {name}" if positions.shape[1] > 1 else "This portfolio"
            warn(
                f"{whose} has drifted by {ratio:+.1f} times its forecast volatility over {days} "
                f"day(s), on average in the last {len(gains)}, as leveraged funds do. No drift is "
                "forecast: add your own to these figures.",
                ModelWarning,
            )


def warn_if_impossible(totals: np.ndarray, gross: np.ndarray, units: str) -> None:
    """Warn of a figure beyond the whole value of the positions, given in the figures' units."""
    share = (totals.max(axis=1) / np.where(gross, gross, np.inf)).max()
    if share > 1:
        warn(
            f"The risk is {share:.0%} of the positions' gross value, which is more than a "
            f"long position can lose. Check that the returns' units are {units}, and look for a "
            "bad price.",
            DataWarning,
        )


def warn_if_plain_money(weights: np.ndarray, units: str | None) -> None:
    """Warn that sums of money were multiplied by returns that may be in percent."""
    if np.abs(weights).max(initial=0) > LARGEST_WEIGHT and units != "decimal":
        warn(
            "These weights look like money. Plain weights give figures in the returns' units, so "
            "with returns in percent they are 100 times the loss. For money, give "
            "Portfolio(weights).",
            DataWarning,
        )
