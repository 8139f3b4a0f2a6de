"""The report's conclusion, in a few plain sentences."""

import numpy as np

from bayescbf.data.array import assets_in, format_label
from bayescbf.data.labels import portfolio_weights
from bayescbf.report.analysis import Analysis
from bayescbf.report.contest import BASELINES

INTERVALS = {"simulation": "its own intervals", "bootstrap": "bootstrap intervals"}
LOSS_NAMES = {"stein": "Stein loss", "frobenius": "Frobenius error"}
_CLEAR_GAIN = 0.02
_NAMES = {
    "CBF-HAR": "the paper's CBF-HAR model",
    "log-correlation": "the log-correlation model",
    "their average": "the average of CBF-HAR and the log-correlation model",
}


def _against_baseline(found: Analysis) -> str:
    contest = found.contest
    table, loss = contest.table, LOSS_NAMES[contest.loss]
    if contest.baseline is None:
        return "No baseline could be fitted to compare it with."
    if contest.chosen == contest.baseline:
        return f"That is a simple baseline: no model whose intervals held had a lower {loss}."
    ratio = table["loss"][contest.chosen] / table["loss"][contest.baseline]
    gap = f"{abs(ratio - 1):.1%} {'below' if ratio < 1 else 'above'}"
    text = f"Its {loss} was {gap} that of the best baseline, {contest.baseline}"
    if contest.scores.losses.sizes["origin"] < 14:
        return f"{text}."
    pvalue = contest.scores.diebold_mariano(contest.loss, contest.baseline)["pvalue"][
        contest.chosen, 1
    ]
    odds = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"
    return f"{text}, which is {'more than chance' if pvalue < 0.05 else 'within chance'} ({odds})."


def _name(found: Analysis, model: str) -> str:
    on_factors = found.factor_reason and model not in BASELINES
    return _NAMES.get(model, model) + " on factors" * bool(on_factors)


def _passed_over(found: Analysis) -> list[str]:
    """Name a model with clearly better point forecasts, which lost on its intervals."""
    table, chosen = found.contest.table, found.contest.chosen
    best = str(table["loss"].idxmin())
    if (gain := 1 - table["loss"][best] / table["loss"][chosen]) < _CLEAR_GAIN:
        return []
    return [
        f"For point forecasts alone, take {_name(found, best)}: its "
        f"{LOSS_NAMES[found.contest.loss]} was {gain:.1%} lower, but its intervals held "
        f"{table['coverage'][best]:.1%}."
    ]


def verdict(found: Analysis) -> list[str]:
    """Say what to use, how far it can be trusted, and what it forecasts."""
    contest, unit, forecast = found.contest, found.unit, found.forecast
    row, count = contest.table.loc[contest.chosen], contest.scores.losses.sizes["origin"]
    choice = f"{_name(found, contest.chosen)}, with {INTERVALS[row['method']]}"
    opening = (
        f"Use {choice}."
        if contest.calibrated
        else f"No model's intervals are calibrated on these data, so trust none of them. "
        f"The best point forecasts are those of {choice}."
    )
    w = portfolio_weights(found.weights, assets_in(found.used))
    low, high = forecast.interval(0.9, "volatility", w).to_numpy()[:, 0]
    portfolio = "an equal-weight portfolio" if found.weights is None else "the portfolio"
    coming = (
        f"As of {format_label(forecast.as_of)}, it puts the next {unit}'s volatility of "
        f"{portfolio} at {np.sqrt(w @ forecast.mean.to_numpy()[0] @ w):.3g}, and between "
        f"{low:.3g} and {high:.3g} with probability 90%."
    )
    if contest.scores.risk:
        coming += f" The 1% value at risk is {float(forecast.value_at_risk(0.01, w)[0]):.3g}."
    held = (
        f"Over {count} {unit}s out of sample, its 90% intervals held {row['coverage']:.1%} of "
        f"the next {unit}'s variances."
    )
    return [opening, held, _against_baseline(found), *_passed_over(found), coming]
