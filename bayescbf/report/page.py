"""An analysis as one HTML page: the verdict, and then its evidence."""

import warnings
from collections.abc import Iterator
from html import escape

import numpy as np
import pandas as pd

from bayescbf import __version__, plots
from bayescbf.data import inspection
from bayescbf.data.array import assets_in, format_label
from bayescbf.data.cleaning import flag_outliers
from bayescbf.data.labels import portfolio_weights
from bayescbf.evaluation.tables import LossTables
from bayescbf.plots.style import narrow
from bayescbf.report.analysis import Analysis
from bayescbf.report.html import STYLE, facts, heading, picture, table, text
from bayescbf.report.verdict import INTERVALS, LOSS_NAMES, verdict
from bayescbf.support.errors import ModelWarning

_LISTED = 10
_BOUNDS = ("forecast", "5%", "95%")


def _steps(found: Analysis) -> dict[int, str]:
    last = len(found.forecast.mean)
    return {0: f"next {found.unit}"} | ({last - 1: f"in {last} {found.unit}s"} if last > 1 else {})


def _forecast(found: Analysis) -> Iterator[str]:
    forecast, contest = found.forecast, found.contest
    yield text(
        f"Volatilities for one {found.unit}, in the root of the data's units, as of "
        f"{format_label(forecast.as_of)}. Each forecast is the root of the mean variance. The "
        f"bands hold 50% and 90%, from {INTERVALS[contest.table['method'][contest.chosen]]}."
    )
    yield from (
        text(note, "bad")
        for note in found.result.summary().notes
        if "explosive" in note or "converge" in note
    )
    yield picture(plots.fan(forecast, found.used, probs=(0.5, 0.9), of="volatility"))
    spreads = np.sqrt(
        [forecast.mean.to_numpy().diagonal(0, 1, 2), *forecast.interval(0.9, "variance").clip(0)]
    )
    columns = {
        (when, k): own[h]
        for h, when in _steps(found).items()
        for k, own in zip(_BOUNDS, spreads, strict=True)
    }
    yield table(pd.DataFrame(columns, assets_in(found.used)))
    if found.used.shape[1] > 1:
        yield picture(plots.correlations(forecast))


def _portfolio(found: Analysis) -> Iterator[str]:
    forecast, contest, assets = found.forecast, found.contest, assets_in(found.used)
    w, steps = portfolio_weights(found.weights, assets), _steps(found)
    held = ", ".join(f"{name} {x:.3g}" for name, x in zip(assets, w, strict=True) if x)
    yield text(
        "The assets have equal weights; give others with --weights."
        if found.weights is None
        else f"The weights are {held}."
    )
    spreads = (
        np.sqrt(forecast.mean.to_numpy() @ w @ w),
        *forecast.interval(0.9, "volatility", w).to_numpy(),
    )
    columns = dict(zip(("volatility", "5%", "95%"), spreads, strict=True))
    if contest.scores.risk:
        columns["1% value at risk"] = forecast.value_at_risk(0.01, w).to_numpy()
        columns["1% shortfall"] = forecast.expected_shortfall(0.01, w).to_numpy()
    yield table(pd.DataFrame(columns).loc[list(steps)].rename(index=steps))
    if not contest.scores.risk:
        yield text("A value at risk needs returns: give them with --returns.")
        return
    yield text(
        f"Losses are positive, in the returns' units, and of that {found.unit} alone. Below is how "
        "the value at risk did out of sample. A p-value under 0.05 is evidence against it: "
        "Kupiec's tests the rate of breaches, and Christoffersen's also whether they cluster."
    )
    record = (
        contest.scores.risk_table()
        .xs(contest.chosen, level="model")
        .rename(index=lambda x: f"{100 * x:g}%")
    )
    names = {
        "breach_rate": "breached",
        "kupiec_p": "Kupiec p",
        "christoffersen_p": "Christoffersen p",
    }
    yield table(
        record[list(names)].rename(columns=names),
        formats=dict.fromkeys(names.values(), ".3f") | {"breached": ".1%"},
    )
    yield picture(plots.value_at_risk(contest.scores, contest.chosen))


def _contest(found: Analysis) -> Iterator[str]:
    contest, unit = found.contest, found.unit
    scores, origins = contest.scores, contest.scores.losses.indexes["origin"]
    yield text(
        f"From {format_label(origins[0])} to {format_label(origins[-1])}, each model forecast from "
        f"the {unit}s before alone. It was fitted to {contest.window} of them, anew every "
        f"{contest.refit_every}. The choice is the least {LOSS_NAMES[contest.loss]} one {unit} "
        f"ahead among the models whose 90% intervals held 85% to 95%. The same {unit}s chose the "
        "winner and measure it, so its figures are somewhat flattered."
    )
    if found.factor_reason:
        yield text(
            f"Factor models are used, because {found.factor_reason}. With rank {found.fit.rank}, "
            "they have no log score. MarketHAR is made for such data: compare it in a backtest."
        )
        yield picture(plots.eigenvalue_ratios(found.fit))
    yield heading("Point forecasts: lower is better")
    tables, losses = LossTables(scores.losses), list(dict.fromkeys((contest.loss, "frobenius")))
    cells = tables.marked(losses, contest.chosen, latex=False).drop(columns="count", level=0)
    ahead = {"1-step": f"1 {unit} ahead", "5-step": f"5 {unit}s ahead"}
    yield table(cells.rename(columns=ahead | LOSS_NAMES))
    yield text(tables.footnote(losses, contest.chosen), "small")
    yield from (
        text(f"{name} failed {len(own)} time(s), first with {own['message'].iloc[0]}", "bad")
        for name, own in scores.failures.groupby("model")
    )
    if len(contest.table) > 1:
        yield picture(plots.loss_differences(scores, contest.loss, reference=contest.chosen))
    yield heading("Distributions")
    yield text(
        "A higher log score is better. The shares are of the variances inside their 90% intervals, "
        f"one {unit} ahead unless it says otherwise. The baselines have no law of their own."
    )
    shares = contest.table[["log score", "own law", "bootstrap"]].copy()
    if scores.coverage is not None:
        shares[f"bootstrap, 5 {unit}s"] = scores.coverage.sel(horizon=5).mean("origin").to_series()
    yield table(shares, formats=dict.fromkeys(shares.columns[1:], ".1%") | {"log score": ".2f"})


def _paper(found: Analysis) -> Iterator[str]:
    point, posterior, checks = found.fit.summary(), found.posterior.summary(), found.checks.table
    method = "NUTS" if found.posterior.pareto_k is None else "the Laplace approximation"
    yield text(
        f"This is {found.fit.model.name} on all the {found.unit}s: the two-step estimate, and the "
        f"posterior by {method}. The posterior holds the mean at its sample value and trusts the "
        "model's tails, so it is often the narrower. A smaller nu2 means heavier tails."
    )
    drawn = posterior.tables["Posterior"][["mean", "sd", "2.5%", "97.5%"]]
    both = pd.concat(
        {"two-step": found.fit.coefficients(), "posterior": drawn}, axis=1, join="inner"
    )
    tails = both.index.str.startswith("nu")
    yield table(both[tails], formats=dict.fromkeys(both, ".2f"))
    yield table(both[~tails], formats=dict.fromkeys(both, ".3f"))
    yield from (text(note, "bad") for note in [*found.fit.notes, *found.posterior.notes])
    keys = ("Chains x draws", "Divergences", "Largest R-hat", "Smallest bulk ESS", "Pareto k")
    yield facts({key: posterior.facts[key] for key in keys if key in posterior.facts})
    if (tests := point.tables.get("Inner-product tests")) is not None:
        yield heading("Inner-product tests")
        yield text("A small p-value says that the residuals are still serially dependent.")
        yield table(
            tests, formats={name: ".3f" if name.endswith(" p") else ".1f" for name in tests}
        )
    yield heading(f"Predictive checks: {checks['passed'].sum()} of {len(checks)} passed")
    yield text(
        "Each sets a feature of the data against the range of 98% of the series simulated from the "
        "posterior. They judge this model's own law, which a bootstrap does not use."
    )
    for name, row in checks.iterrows():
        outcome, kind = ("passed", "good") if row["passed"] else ("failed", "bad")
        yield text(f"{str(name).capitalize()}, {outcome}. {row['finding']}", kind)
    yield picture(plots.tails(found.checks))
    yield picture(plots.pit(found.posterior, assets=assets_in(found.posterior.Y)[:5]))


def _data(found: Analysis) -> Iterator[str]:
    unit, made = found.unit, found.Y.attrs
    if "prices" in made:
        grid = f" on a grid of {made['every']}" if "every" in made else ""
        yield text(
            f"The matrices were made from prices ({made['prices']}) by the {made['method']} "
            f"estimator{grid}. {made.get('settings', '')}"
        )
    yield facts(
        {
            f"{unit.capitalize()}s" if k == "Days" else k: v
            for k, v in inspection.facts(found.Y).items()
        }
    )
    if notes := made.get("notes"):
        yield text(notes, "bad")
    bad, faults = inspection.bad_days(found.Y, _LISTED)
    if len(bad):
        yield text(
            f"{len(bad)} bad {unit}(s); {len(found.Y) - len(found.used)} left out of everything "
            "above.",
            "bad",
        )
        yield table(faults, "text")
    else:
        yield text("Every matrix is complete, symmetric and positive definite.", "good")
    if len(outliers := flag_outliers(found.used)):
        yield text(
            f"In {len(outliers)} {unit}(s) a variance is over five robust standard deviations from "
            "those around it. They were kept. The most extreme:"
        )
        yield table(
            outliers.loc[outliers["score"].abs().nlargest(5).index].rename(index=format_label)
        )
    yield picture(plots.series(found.used, found.fit, assets_in(found.used)[:3]))


def render(found: Analysis, title: str) -> str:
    """Write the page."""
    sections = {
        "Forecast": _forecast,
        "Portfolio": _portfolio,
        "Contest": _contest,
        "The paper's model": _paper,
        "Data": _data,
    }
    with warnings.catch_warnings(), narrow():  # The page gives the coverage that was measured.
        warnings.simplefilter("ignore", ModelWarning)
        first, *rest = verdict(found)
        lead = f"<strong>{escape(first)}</strong> {escape(' '.join(rest))}"
        lines = [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
            f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
            f"<style>{STYLE}</style></head>",
            f"<body><h1>Realized covariance report: {escape(title)}</h1>",
            f'<p class="{"good" if found.contest.calibrated else "bad"}">{lead}</p>',
            "<nav>"
            + " ".join(f'<a href="#s{i}">{x}</a>' for i, x in enumerate(sections))
            + "</nav>",
        ]
        for i, (name, section) in enumerate(sections.items()):
            lines += [f'<h2 id="s{i}">{name}</h2>', *section(found)]
    credit = (
        f"Made by bayescbf {__version__}. CBF is the model of Zhou, Jiang, Zhu and Li; the log "
        "correlations are those of Archakov and Hansen."
    )
    return "\n".join([*lines, f"<footer>{credit}</footer></body></html>", ""])
