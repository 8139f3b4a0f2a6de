"""An analysis as one HTML page: the verdict, and then its evidence."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from html import escape

import numpy as np
import pandas as pd

from bayescbf import plots
from bayescbf.data import inspection
from bayescbf.data.array import assets_in, format_label
from bayescbf.data.cleaning import flag_outliers
from bayescbf.data.types import Label
from bayescbf.plots.paths import MONTH
from bayescbf.plots.style import narrow
from bayescbf.report import risk_sections
from bayescbf.report.analysis import PAPER, Analysis, Paper
from bayescbf.report.html import document, facts, heading, picture, table, text
from bayescbf.report.verdict import INTERVALS, LOSS_NAMES, verdict
from bayescbf.support.errors import ModelWarning

_LISTED = 10
_BOUNDS = ("forecast", "5%", "95%")


_KEYS = {
    "stein": "Stein loss is tr(H⁻¹Y) − ln det(H⁻¹Y) − n, for a forecast H of the matrix Y. It is "
    "zero for a perfect forecast, has no units, and punishes too little risk most.",
    "frobenius": "The Frobenius error is the root of the sum of the entries' squared errors.",
    "qlike": "QLIKE loss is (ln det H + tr H⁻¹Y) / n, for a forecast H of the matrix Y. It "
    "punishes too little risk most, and only its differences have a meaning.",
    "risk": "Risk is the yearly volatility that the model's minimum-variance portfolio then had, "
    "in the returns' units.",
    "bias": "Bias is that volatility over its forecast, and should be 1.",
}


def _shown(analysis: Analysis, most: int) -> list[Label]:
    """Choose assets: all of a few, and else the largest contributors."""
    names = assets_in(analysis.forecast.variances)
    if len(names) <= most or analysis.exposure is None:
        return names[:most]
    return list(analysis.exposure.positions.index[:most])


def _matrix_units(analysis: Analysis) -> tuple[float, str]:
    """Give the factor that annualises a variance, in percent if the units are known."""
    known = analysis.portfolio.units is not None
    if known and analysis.exposure is not None:  # The matrices need not have the returns' units.
        sizes = np.diag(analysis.forecast.return_covariance()) / analysis.forecast.variances[0]
        known = 0.1 < np.median(sizes) < 20
    if known:
        return analysis.year * analysis.portfolio.percent**2, "in percent"
    return analysis.year, "in the root of the data's units"


def _intervals_table(analysis: Analysis, scale: float) -> pd.DataFrame:
    """Give each volatility and its 90% interval, at the first step and at the last."""
    forecast, unit = analysis.forecast, analysis.unit
    variances = np.array([forecast.variances, *forecast.interval(0.9, "variance").clip(0)])
    last = len(forecast.variances)
    steps = {last: f"{unit} {last} alone", 1: f"next {unit}"}
    columns = {
        (steps[step], name): np.sqrt(scale * values[step - 1])
        for step in sorted(steps)
        for name, values in zip(_BOUNDS, variances, strict=True)
    }
    return pd.DataFrame(columns, assets_in(forecast.variances))


def _forecast_and_realized(analysis: Analysis, scale: float) -> pd.DataFrame:
    """Set each volatility's forecast beside what its daily returns have lately realized."""
    variances = analysis.forecast.variances.to_pandas()
    squares = analysis.used[-analysis.year :, 0].to_pandas()[variances.columns] ** 2
    columns = {
        ("forecast", analysis.span(days)): variances.head(days).mean()
        for days in sorted({1, len(variances)})
    }
    for days in (MONTH, len(squares)):
        columns["realized", f"last {days} {analysis.unit}s"] = squares.tail(days).mean()
    return (scale * pd.DataFrame(columns)) ** 0.5


def _forecast(analysis: Analysis) -> Iterator[str]:
    forecast = analysis.forecast
    scale, units = _matrix_units(analysis)
    bands = f"The bands hold 50% and 90%, from {INTERVALS[analysis.selection.method]}."
    has_daily_returns = analysis.Y.sizes.get("interval") == 1
    if has_daily_returns:
        yield text(
            f"These are the annualised volatilities of the largest contributors, {units}. The grey "
            f"line is what the last {MONTH} {analysis.unit}s realized, and the fan is where that "
            f"may go. {bands} The dashed line is the forecast for each day alone."
        )
    else:
        hours = " They cover the matrices' hours, which may leave out the overnight return."
        yield text(
            f"These are the annualised volatilities of single {analysis.unit}s, {units}."
            f"{hours * bool(analysis.paper)} {bands}"
        )
    yield from (
        text(note, "bad")
        for note in analysis.result.summary().notes
        if "explosive" in note or "converge" in note
    )
    drawn = _shown(analysis, _LISTED if analysis.paper else 4)
    yield picture(plots.fan(forecast, analysis.used, drawn, (0.5, 0.9), "volatility", scale))
    every = (_forecast_and_realized if has_daily_returns else _intervals_table)(analysis, scale)
    yield table(every if analysis.paper else every.loc[_shown(analysis, _LISTED)])
    if analysis.paper and len(every) > 1:
        yield picture(plots.correlations(forecast))


def _without_returns(analysis: Analysis) -> Iterator[str]:
    subject, forecast = analysis.portfolio, analysis.forecast
    equal = "The assets have equal weights; give others with --weights. " * (
        subject.weights is None
    )
    yield text(f"{equal}{subject.key} They are annualised, and cover the matrices' hours.")
    summed = forecast.cumulative()
    spreads = [
        summed.volatility(subject.weights),
        *summed.interval(0.9, "volatility", subject.weights),
    ]
    rows = {
        analysis.span(h): np.array(spreads)[:, h - 1] * np.sqrt(analysis.year / h)
        for h in sorted({1, len(forecast.variances)})
    }
    yield table(pd.DataFrame(rows, ["volatility", "5%", "95%"]).T.map(subject.spell))
    yield text("A value at risk and its contributors need returns: give them with --returns.")


def _model_selection(analysis: Analysis) -> Iterator[str]:
    selection, unit = analysis.selection, analysis.unit
    scores = selection.scores
    origins = selection.scores.losses.indexes["origin"]
    yield text(
        f"From {format_label(origins[0])} to {format_label(origins[-1])}, each model forecast from "
        f"the {unit}s before alone. It was fitted to {selection.window} of them, anew every "
        f"{selection.refit_every}. The choice is the least {LOSS_NAMES[selection.loss]} one {unit} "
        f"ahead among the models whose 90% intervals held 85% to 95%. The same {unit}s chose the "
        "winner and measure it, so its figures are somewhat flattered."
    )
    if analysis.factor_reason and analysis.paper:
        yield text(
            f"Factor models are used, because {analysis.factor_reason}. With rank "
            f"{analysis.paper.fit.rank}, they have no log score. MarketHAR is made for such data: "
            "compare it in a backtest."
        )
        yield picture(plots.eigenvalue_ratios(analysis.paper.fit))
    yield heading("Point forecasts: lower is better")
    others = ("frobenius",) if analysis.paper else ("risk", "bias")
    tables = scores.tables
    losses = list(dict.fromkeys((selection.loss, *others)))
    cells = tables.marked(losses, selection.chosen, latex=False).drop(columns="count", level=0)
    last = int(scores.losses["horizon"][-1])
    ahead = {f"{last}-step": f"{unit} {last} alone", "1-step": f"next {unit}"}
    yield table(cells.rename(columns=ahead | LOSS_NAMES))
    yield text(" ".join(_KEYS[loss] for loss in losses), "small")
    yield text(
        f"A mark says that a model did worse than {selection.chosen} by more than chance: † at the "
        "10% level, * at 5% and ⋄ at 1%, by the Diebold-Mariano test. A mark in brackets says that "
        "it did better." + " None stands for singular forecasts." * ("none" in cells.to_string()),
        "small",
    )
    yield from (
        text(
            f"{name} failed {len(failures)} time(s), first with {failures['message'].iloc[0]}",
            "bad",
        )
        for name, failures in scores.failures.groupby("model")
    )
    if len(selection.table) > 1:
        best = (
            selection.table["loss"]
            .nsmallest(5 if analysis.paper else 2)
            .index.union([selection.chosen])
        )
        close = replace(scores, losses=scores.losses.sel(model=best))
        yield picture(plots.loss_differences(close, selection.loss, reference=selection.chosen))
    yield heading("Distributions")
    yield text(
        "A higher log score is better. The shares are of the variances inside their 90% intervals, "
        f"one {unit} ahead unless it says otherwise. Baselines have no distribution of their own."
    )
    shares = selection.table[["log score", "own law", "bootstrap"]].copy()
    if scores.coverage is not None and analysis.paper and last > 1:
        shares[f"bootstrap, {unit} {last}"] = scores.coverage[:, -1].mean("origin").to_series()
    shares = shares.rename(columns={"own law": "own distribution"})
    yield table(shares, formats=dict.fromkeys(shares.columns[1:], ".1%") | {"log score": ".2f"})


def _paper(analysis: Analysis, paper: Paper) -> Iterator[str]:
    point = paper.fit.summary()
    posterior = paper.posterior.summary()
    checks = paper.checks.table
    method = "NUTS" if paper.posterior.pareto_k is None else "the Laplace approximation"
    yield text(
        "This section examines CBF-HAR under its matrix-F distribution, for readers of the paper. "
        + (
            "The forecasts above come from it."
            if (analysis.selection.chosen, analysis.selection.table["method"].get(PAPER))
            == (PAPER, "simulation")
            else "The intervals and the risk above do not rest on that, so a check that fails "
            "here says nothing against them. The model selection judges those."
        )
    )
    yield text(
        f"This is {paper.fit.model.name} on all the {analysis.unit}s: the two-step estimate, and "
        f"the posterior by {method}. The posterior holds the mean at its sample value and trusts "
        "the model's tails, so it is often the narrower. A smaller nu2 means heavier tails."
    )
    drawn = posterior.tables["Posterior"][["mean", "sd", "2.5%", "97.5%"]]
    both = pd.concat(
        {"two-step": paper.fit.coefficients(), "posterior": drawn}, axis=1, join="inner"
    )
    tails = both.index.str.startswith("nu")
    yield table(both[tails], formats=dict.fromkeys(both, ".2f"))
    yield table(both[~tails], formats=dict.fromkeys(both, ".3f"))
    yield from (text(note, "bad") for note in [*paper.fit.notes, *paper.posterior.notes])
    keys = ("Chains x draws", "Divergences", "Largest R-hat", "Smallest bulk ESS", "Pareto k")
    yield facts({key: posterior.facts[key] for key in keys if key in posterior.facts})
    tests = point.tables.get("Inner-product tests")
    if tests is not None:
        yield heading("Inner-product tests")
        yield text("A small p-value says that the residuals are still serially dependent.")
        yield table(
            tests, formats={name: ".3f" if name.endswith(" p") else ".1f" for name in tests}
        )
    yield heading(
        f"Checks of the matrix-F, not of the forecast above: "
        f"{checks['passed'].sum()} of {len(checks)} passed"
    )
    yield text(
        "Each sets a feature of the data against the range of 98% of the series simulated from the "
        "posterior."
    )
    for name, row in checks.iterrows():
        outcome, kind = ("passed", "good") if row["passed"] else ("failed", "bad")
        yield text(f"{str(name).capitalize()}, {outcome}. {row['finding']}", kind)
    yield picture(plots.tails(paper.checks))
    yield picture(plots.pit(paper.posterior, assets=assets_in(paper.posterior.Y)[:5]))


def _data(analysis: Analysis) -> Iterator[str]:
    unit, made = analysis.unit, analysis.Y.attrs
    if "prices" in made and analysis.paper:
        grid = f" on a grid of {made['every']}" if "every" in made else ""
        yield text(
            f"The matrices were made from prices ({made['prices']}) by the {made['method']} "
            f"estimator{grid}. {made.get('settings', '')}"
        )
    yield facts(
        {
            f"{unit.capitalize()}s" if k == "Days" else k: v
            for k, v in inspection.facts(analysis.Y).items()
        }
    )
    notes = made.get("notes")
    if notes:
        yield text(notes, "bad" if analysis.paper else "small")
    if analysis.paper is None:
        return
    bad, faults = inspection.bad_days(analysis.Y, _LISTED)
    if len(bad):
        yield text(
            f"{len(bad)} bad {unit}(s); {len(analysis.Y) - len(analysis.used)} left out of "
            "everything above.",
            "bad",
        )
        yield table(faults, "text")
    else:
        yield text("Every matrix is complete, symmetric and positive definite.", "good")
    outliers = flag_outliers(analysis.used)
    if len(outliers):
        yield text(
            f"In {len(outliers)} {unit}(s) a variance is over five robust standard deviations from "
            "those around it. They were kept. The most extreme:"
        )
        yield table(
            outliers.loc[outliers["score"].abs().nlargest(5).index].rename(index=format_label)
        )
    yield picture(plots.series(analysis.used, analysis.paper.fit, assets_in(analysis.used)[:3]))


def _sections(analysis: Analysis) -> dict[str, Iterator[str]]:
    sections = {"Portfolio": _without_returns(analysis)}
    exposure = analysis.exposure
    if exposure:
        sections["Portfolio"] = risk_sections.portfolio(analysis, exposure)
        sections["Breaches"] = risk_sections.record(analysis, exposure)
        sections["Stress"] = risk_sections.stress(analysis, exposure)
        sections["Doubtful data"] = risk_sections.problems(analysis, exposure)
    sections |= {"Forecast": _forecast(analysis), "Model selection": _model_selection(analysis)}
    sections |= {"The paper's model": _paper(analysis, analysis.paper)} if analysis.paper else {}
    return sections | {"Data": _data(analysis)}


def render(analysis: Analysis, title: str) -> str:
    """Write the page."""
    with warnings.catch_warnings(), narrow():  # The page gives the coverage that was measured.
        warnings.simplefilter("ignore", ModelWarning)
        sections = _sections(analysis)
        kind = "good" if analysis.selection.calibrated else "bad"
        leads = [
            f'<p class="{kind}"><strong>{escape(first)}</strong> {escape(" ".join(rest))}</p>'
            for first, *rest in verdict(analysis)
        ]
        lines = [
            *leads,
            "<nav>"
            + " ".join(f'<a href="#s{i}">{x}</a>' for i, x in enumerate(sections))
            + "</nav>",
        ]
        for i, (name, section) in enumerate(sections.items()):
            lines += [f'<h2 id="s{i}">{name}</h2>', *section]
    credit = bool(analysis.paper) * (
        " CBF is the model of Zhou, Jiang, Zhu and Li; the log correlations are those of Archakov "
        "and Hansen."
    )
    return document(f"{'Covariance' if analysis.paper else 'Risk'} report: {title}", lines, credit)
