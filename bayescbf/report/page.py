"""An analysis as one HTML page that needs no other file. All text from the data is escaped."""

import base64
import io
import warnings
from collections.abc import Iterator
from html import escape

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from bayescbf import __version__, plots
from bayescbf.data import inspection
from bayescbf.data.array import format_label
from bayescbf.data.cleaning import flag_outliers
from bayescbf.evaluation.tables import LossTables
from bayescbf.report.analysis import Analysis
from bayescbf.results.summary import format_number

_LISTED = 10
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d1d1d; background: #fff;
       max-width: 62rem; margin: 0 auto; padding: 1rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; line-height: 1.25; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ccc; }
nav a { margin-right: 1rem; white-space: nowrap; color: #0b6fb8; }
.wide { overflow-x: auto; margin: 1rem 0; }
img { display: block; max-width: 100%; height: auto; }
table { border-collapse: collapse; font-size: .875rem; font-variant-numeric: tabular-nums; }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #e4e4e4; white-space: pre;
         text-align: right; }
thead th[colspan] { text-align: center; }
tbody th, .text td, .text th { text-align: left; }
tbody th { font-weight: 500; }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .1rem 1rem; }
dt { color: #555; } dd { margin: 0; }
.good, .bad { padding: .4rem .8rem; margin: .5rem 0; border-left: 4px solid #2e7d32;
              background: #f1f8f1; }
.bad { border-color: #d55e00; background: #fdf3ec; }
footer { margin-top: 3rem; font-size: .875rem; color: #555; }
"""


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _facts(facts: dict[str, str]) -> str:
    items = (f"<dt>{escape(name)}</dt><dd>{escape(value)}</dd>" for name, value in facts.items())
    return f"<dl>{''.join(items)}</dl>"


def _table(frame: pd.DataFrame, kind: str = "") -> str:
    with pd.option_context("display.max_colwidth", None):
        table = frame.to_html(
            border=0, float_format=format_number, na_rep="see note", index_names=False
        )
    return f'<div class="wide {kind}">{table}</div>'


def _picture(figure: Figure) -> str:
    buffer, width = io.BytesIO(), round(88 * figure.get_figwidth())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(buffer, format="png", dpi=130)
    plt.close(figure)
    source, caption = base64.b64encode(buffer.getvalue()).decode(), escape(figure.get_suptitle())
    image = f'<img width="{width}" alt="{caption}" src="data:image/png;base64,{source}">'
    return f'<div class="wide">{image}</div>'


def _data(found: Analysis) -> Iterator[str]:
    yield _facts(inspection.facts(found.Y))
    if notes := found.Y.attrs.get("notes"):
        yield _text(notes, "bad")
    bad, faults = inspection.bad_days(found.Y, _LISTED)
    if len(bad):
        dropped = len(found.Y) - len(found.used)
        yield _text(f"{len(bad)} bad day(s); {dropped} left out of everything below.", "bad")
        yield _table(faults, "text")
    else:
        yield _text(
            "No bad days: every matrix is complete, symmetric and positive definite.", "good"
        )
    if len(outliers := flag_outliers(found.used)):
        yield _text(
            f"On {len(outliers)} day(s) a variance is over five robust standard deviations from "
            "those around it. These days were kept. The most extreme:"
        )
        worst = outliers.loc[outliers["score"].abs().nlargest(5).index]
        yield _table(worst.rename(index=format_label))
    yield _picture(plots.series(found.used, found.fit))


def _models(found: Analysis) -> Iterator[str]:
    if found.factor_reason:
        yield _text(
            f"Factor models are used, because {found.factor_reason}. With rank {found.fit.rank}, "
            "the likelihoods, estimates and checks describe the factor matrices; the forecasts "
            "cover every asset."
        )
        yield _picture(plots.eigenvalue_ratios(found.fit))
    yield _text(
        "CBF has heavy matrix-F tails and CAW has Wishart tails. All four models are diagonal and "
        f"variance targeted. {found.criteria.index[0]} has the lowest BIC, and is used below."
    )
    headings = ["log-likelihood", "parameters", "AIC", "BIC", "converged"]
    yield _table(found.criteria.round(1).astype(str).set_axis(headings, axis=1))
    if found.backtest:
        scores, losses = LossTables(found.backtest.losses), ("frobenius", "qlike")
        yield _text(
            "Forecast losses over the last part of the sample, beside two simple baselines; lower "
            "is better. The models were fitted on earlier days only, again every 50 origins."
        )
        yield _table(scores.marked(losses, None, latex=False))
        yield _text(scores.footnote(losses, None))


def _estimates(found: Analysis) -> Iterator[str]:
    point, posterior = found.fit.summary(), found.posterior.summary().tables["Posterior"]
    persistence = point.tables["Persistence"].rename(index="persistence[{}]".format)
    parts = [point.tables["Dynamics"], point.tables["Degrees of freedom"], persistence]
    table = pd.concat(parts)[["coef", "std err"]].rename(columns={"coef": "estimate"})
    yield _text(
        "The two-step maximum likelihood estimate, beside the posterior. The posterior holds the "
        "mean at its sample value and trusts the model's tails, so it is often the narrower. "
        "A smaller nu2 means heavier tails."
    )
    yield _table(table.join(posterior[["mean", "sd", "2.5%", "97.5%"]].add_prefix("posterior ")))
    yield from (_text(note, "bad") for note in found.fit.notes)


def _sampler(found: Analysis) -> Iterator[str]:
    facts = found.posterior.summary().facts
    keys = ("Chains x draws", "Divergences", "Largest R-hat", "Smallest bulk ESS")
    yield _facts({key: facts[key] for key in keys if key in facts})
    yield from (_text(note, "bad") for note in found.posterior.notes)
    if found.posterior.converged:
        yield _text("The chains agree, and none diverged.", "good")


def _checks(found: Analysis) -> Iterator[str]:
    yield _text(
        "Each check sets a feature of the data against its central 90% range in series simulated "
        "from the posterior. It fails when the predictive p-value is below 2%."
    )
    for name, row in found.checks.table.iterrows():
        verdict = "passed" if row["passed"] else "failed"
        yield _text(
            f"{str(name).capitalize()}, {verdict}. {row['finding']}",
            "good" if row["passed"] else "bad",
        )
    yield _picture(plots.tails(found.checks))
    yield _picture(plots.autocorrelation(found.checks))
    yield _picture(plots.pit(found.posterior))


def _forecast(found: Analysis) -> Iterator[str]:
    mean, bounds = found.forecast.mean, found.forecast.interval(0.9, "variance")
    last = format_label(found.used.indexes["time"][-1])
    caveat = " They leave out the variation beyond the factors." if found.factor_reason else ""
    yield _text(f"Variances after {last}, in the data's units, with 90% intervals.{caveat}")
    yield _picture(plots.fan(found.forecast, found.used))
    columns: dict[tuple[str, str], object] = {}
    for step in dict.fromkeys((1, len(mean))):
        values = mean.to_numpy()[step - 1].diagonal(), *bounds.to_numpy()[:, step - 1]
        columns |= {
            (f"{step}-step", k): v for k, v in zip(("mean", "5%", "95%"), values, strict=True)
        }
    yield _table(pd.DataFrame(columns, mean.indexes["asset"]))


def render(found: Analysis, title: str) -> str:
    """Write the page."""
    sections = {
        "Data": _data,
        "Models": _models,
        "Estimates": _estimates,
        "Sampler": _sampler,
        "Checks": _checks,
        "Forecast": _forecast,
    }
    passed = found.checks.table["passed"]
    lead = (
        f"Of four models, {found.posterior.model.name} fits best by BIC. It passes {passed.sum()} "
        f"of {len(passed)} predictive checks, and its sampler "
        f"{'converged' if found.posterior.converged else 'gave a warning'}."
    )
    if found.factor_reason:
        lead += " The checks are of the factors alone."
    if found.backtest:
        best = found.backtest.table("qlike")["1-step", "qlike"].sort_values().index[0]
        lead += f" Out of sample, {best} has the lowest one-step QLIKE."
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f'<link rel="icon" href="data:,"><title>{escape(title)}</title>',
        f"<style>{_STYLE}</style></head>",
        f"<body><h1>Realized covariance report: {escape(title)}</h1>{_text(lead)}",
        "<nav>" + " ".join(f'<a href="#{name}">{name}</a>' for name in sections) + "</nav>",
    ]
    for name, section in sections.items():
        lines += [f'<h2 id="{name}">{name}</h2>', *section(found)]
    credit = f"Made by bayescbf {__version__}, with the models of Zhou, Jiang, Zhu and Li."
    return "\n".join([*lines, f"<footer>{credit}</footer></body></html>", ""])
