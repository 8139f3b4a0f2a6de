"""The report's conclusion, in a few plain sentences."""

from bayescbf.data.array import format_label
from bayescbf.report.analysis import BASELINES, Analysis
from bayescbf.report.portfolio import LEVEL

INTERVALS = {"simulation": "its own intervals", "bootstrap": "bootstrap intervals"}
LOSS_NAMES = {"stein": "Stein loss", "frobenius": "Frobenius error", "qlike": "QLIKE loss"}
_CLEAR_GAIN = 0.02
_NAMES = {
    "CBF-HAR": "the paper's CBF-HAR model",
    "log-correlation": "the log-correlation model",
    "their average": "the average of CBF-HAR and the log-correlation model",
}


def _against_baseline(analysis: Analysis) -> str:
    selection = analysis.selection
    table = selection.table
    loss = LOSS_NAMES[selection.loss]
    if selection.baseline is None:
        return "No baseline could be fitted to compare it with."
    if selection.chosen == selection.baseline:
        return f"That is a simple baseline: no model whose intervals held had a lower {loss}."
    chosen_loss, other = table["loss"][[selection.chosen, selection.baseline]]
    size = (
        f"{abs(chosen_loss - other):.3f}"
        if selection.loss == "qlike"
        else f"{abs(chosen_loss / other - 1):.1%}"
    )
    gap = f"{size} {'below' if chosen_loss < other else 'above'}"
    text = f"Its {loss} was {gap} that of the best baseline, {selection.baseline}"
    if selection.scores.losses.sizes["origin"] < 14:
        return f"{text}."
    pvalue = selection.scores.diebold_mariano(selection.loss, selection.baseline)["pvalue"][
        selection.chosen, 1
    ]
    odds = "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"
    return f"{text}, which is {'more than chance' if pvalue < 0.05 else 'within chance'} ({odds})."


def _name(analysis: Analysis, model: str) -> str:
    on_factors = analysis.factor_reason and model not in BASELINES
    return _NAMES.get(model, model) + " on factors" * bool(on_factors)


def _passed_over(analysis: Analysis) -> list[str]:
    """Name a model with clearly better point forecasts, which lost on its intervals."""
    table, chosen = analysis.selection.table, analysis.selection.chosen
    best = str(table["loss"].idxmin())
    absolute = analysis.selection.loss == "qlike"  # It has no zero, so its ratios mean nothing.
    gain = (table["loss"][chosen] - table["loss"][best]) / (absolute or table["loss"][chosen])
    if gain < _CLEAR_GAIN:
        return []
    size = format(gain, ".3f" if absolute else ".1%")
    return [
        f"For point forecasts alone, take {_name(analysis, best)}: its "
        f"{LOSS_NAMES[analysis.selection.loss]} was {size} lower, but its intervals held "
        f"{table['coverage'][best]:.1%}."
    ]


def _too_many_breaches(analysis: Analysis) -> list[str]:
    tests = analysis.selection.risk_tests.xs(LEVEL, level=1)
    failed = tests[(tests["kupiec_p"] < 0.05) & (tests["breach_rate"] > LEVEL)]
    return [
        f"Out of sample, the bound for the {analysis.span(days)} was breached {rate:.1%} of the "
        "time, which is more than chance, so it may be too low."
        for days, rate in failed["breach_rate"].items()
    ]


def headline(analysis: Analysis) -> list[str]:
    """Say what the portfolio risks."""
    subject, unit, forecast = analysis.portfolio, analysis.unit, analysis.forecast
    whose = "an equal-weight portfolio" if subject.weights is None else "the portfolio"
    opening = f"As of {format_label(forecast.as_of)}, "
    year = analysis.year**0.5
    units = [] if subject.units and not subject.money else [subject.key]
    if analysis.exposure is None:
        volatility = year * float(forecast.volatility(subject.weights)[0])
        low, high = year * forecast.interval(0.9, "volatility", subject.weights).to_numpy()[:, 0]
        return [
            f"{opening}the next {unit}'s volatility of {whose} is "
            f"{subject.spell(volatility)} a year, and between "
            f"{subject.spell(low)} and {subject.spell(high)} with probability 90%.",
            "That covers only the matrices' hours, which often leave out the overnight return.",
            *units,
        ]
    (first, *later), spell = analysis.exposure.risks, subject.spell
    further = "".join(f", and {spell(x.value_at_risk)} over {x.days} {unit}s" for x in later)
    return [
        f"{opening}the 1% value at risk is {spell(first.value_at_risk)} for {whose} over the "
        f"next {unit}{further}.",
        f"Its volatility is {spell(year * first.volatility)} a year. Both run from close to "
        "close, so they include the overnight return.",
        *_too_many_breaches(analysis),
        *units,
    ]


def choice(analysis: Analysis) -> list[str]:
    """Say which model to use, and how far it can be trusted."""
    selection, unit = analysis.selection, analysis.unit
    row = selection.table.loc[selection.chosen]
    count = selection.scores.losses.sizes["origin"]
    chosen = f"{_name(analysis, selection.chosen)}, with {INTERVALS[row['method']]}"
    opening = (
        f"Use {chosen}."
        if selection.calibrated
        else f"No model's intervals are calibrated on these data, so trust none of them. "
        f"The best point forecasts are those of {chosen}."
    )
    held = (
        f"Over {count} {unit}s out of sample, its 90% intervals held {row['coverage']:.1%} of "
        f"the next {unit}'s variances."
    )
    return [opening, held, _against_baseline(analysis), *_passed_over(analysis)]


def verdict(analysis: Analysis) -> list[list[str]]:
    """Give both paragraphs. For a panel the portfolio comes first."""
    return [choice(analysis), headline(analysis)][:: 1 if analysis.paper else -1]
