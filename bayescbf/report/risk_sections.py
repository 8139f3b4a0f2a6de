"""The sections that a risk manager reads: the portfolio, its record, stress, and doubtful data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, format_label
from bayescbf.plots.comparisons import breaches, losses_by_horizon
from bayescbf.report.analysis import Analysis
from bayescbf.report.html import heading, picture, table, text
from bayescbf.report.portfolio import LEVEL, Exposure

_LISTED = 10
_RECORD = {
    "origins": "dates",
    "breach_rate": "breached",
    "kupiec_p": "p, rate",
    "christoffersen_p": "p, clusters",
    "acerbi_szekely_p": "p, shortfall",
}


def _holdings(analysis: Analysis, exposure: Exposure) -> str:
    weights = exposure.positions["weight"]
    if analysis.portfolio.weights is None:
        gone = [str(name) for name in exposure.days.assets if name not in weights.index]
        absent = f" These have had no price of late, and so have no forecast: {abridge(gone)}."
        equal = f"The {len(weights)} assets have equal weights; give yours with --weights."
        return equal + absent * bool(gone)
    pattern = ",.0f" if analysis.portfolio.money else ".1%"
    held = weights.drop(list(exposure.days.provenance.differences), errors="ignore")
    sides = (format(abs(held[side].sum()), pattern) for side in (held > 0, held < 0))
    others = len(weights) - len(held)
    sensitivities = f" Sensitivities, in money for each unit, make {others} more." * bool(others)
    return "There are {} positions: {} long and {} short.".format(len(held), *sides) + sensitivities


def portfolio(analysis: Analysis, exposure: Exposure) -> Iterator[str]:
    """Give the totals, and who contributes them."""
    subject, unit = analysis.portfolio, analysis.unit
    yield text(f"{_holdings(analysis, exposure)} {subject.key} All run from close to close.")
    rows = {
        analysis.span(risk.days): {
            "volatility": risk.volatility,
            "annualised": risk.volatility * np.sqrt(analysis.year / risk.days),
            "1% value at risk": risk.value_at_risk,
            "1% expected shortfall": risk.expected_shortfall,
        }
        for risk in exposure.risks
    }
    yield table(pd.DataFrame(rows).T.map(analysis.portfolio.spell))
    last = exposure.risks[-1]
    error = last.standard_errors["value_at_risk"] / last.value_at_risk
    yield text(
        "The value at risk is the loss that is exceeded one time in a hundred, and the expected "
        "shortfall is the mean loss on those occasions."
        + f" The simulation's error over {last.days} {unit}s is {error:.1%} of the figure."
        * (last.days > 1),
        "small",
    )
    if last.days > 1:
        label = "loss, in money" if subject.money else "loss" + ", %" * bool(subject.units)
        yield picture(losses_by_horizon(exposure.by_horizon(), unit, label))
    netted = exposure.netted
    top = netted.loc[netted["share"].abs().nlargest(_LISTED).index]
    yield heading(f"Who contributes the next {unit}'s risk")
    columns = {
        "position": top["weight"].map(("{:,.0f}" if subject.money else "{:.2%}").format),
        "beta": top["beta"].mask(top.index.str.contains(" / ")),
        "volatility": top["volatility"].map(analysis.portfolio.spell),
        "share of it": top["share"].map("{:.1%}".format),
        "expected shortfall": top["expected_shortfall"].map(analysis.portfolio.spell),
    }
    yield table(pd.DataFrame(columns), formats={"beta": ".2f"})
    rest = len(netted) - len(top)
    yield text(
        f"The other {rest} positions contribute {1 - top['share'].sum():.1%}. "
        * bool(rest)
        + "Contributions sum to the totals, and a negative one is a hedge. Positions whose gains "
        "nearly cancel share a row. A beta is the asset's "
        "usual move for each point that the portfolio moves.",
        "small",
    )


def record(analysis: Analysis, exposure: Exposure) -> Iterator[str]:
    """Say how the value at risk has done out of sample."""
    scores = analysis.selection.of_risk
    chosen = analysis.selection.chosen
    unit = analysis.unit
    light = scores.traffic_light().loc[LEVEL, chosen]
    yield text(
        f"These positions lost more than their 1% value at risk on {light['breaches']} of the last "
        f"{light['origins']} {unit}s, where {light['expected']:.1f} are expected. That is "
        f"the {light['zone']} zone of the Basel traffic light.",
        "good" if light["zone"] == "green" else "bad",
    )
    label = (
        "gain, in money"
        if analysis.portfolio.money
        else "return" + ", %" * bool(analysis.portfolio.units)
    )
    yield picture(breaches(scores.risk_over(1), chosen, LEVEL, analysis.portfolio.factor, label))
    rows = {
        f"{100 * level:g}%, {analysis.span(days)}": row
        for (days, level), row in analysis.selection.risk_tests.iterrows()
    }
    formats = dict.fromkeys(_RECORD.values(), ".2f") | {"breached": ".1%", "dates": ".0f"}
    tests = pd.DataFrame(rows).T[list(_RECORD)].rename(columns=_RECORD)
    tests.loc[tests["breached"] == 0, "p, shortfall"] = np.nan
    yield table(tests, formats=formats)
    yield text(
        f"Each bound was set from earlier {unit}s alone, "
        "for those of today's positions that were then listed. A p-value under 0.05 is evidence "
        "that the rate of breaches is wrong (Kupiec), that it is wrong or they come in clusters "
        "(Christoffersen), or that the expected shortfall is too small (Acerbi and Székely), "
        "which needs a breach to show. "
        f"Spans of several {unit}s overlap, so their breaches come in runs. Their p-values allow "
        "for that, and have less power.",
        "small",
    )


def stress(analysis: Analysis, exposure: Exposure) -> Iterator[str]:
    """Replay the worst days, and shock the largest contributors."""
    past = exposure.replays()
    moves = exposure.shocks()
    yield text(f"These are the past {analysis.unit}s that would cost today's positions most.")
    columns = {"loss": (-past["gain"]).map(analysis.portfolio.spell)}
    columns |= {"positions without a return": past["absent"]} if past["absent"].any() else {}
    yield table(pd.DataFrame(columns).rename(index=format_label))
    yield text(
        "Next, each of the largest contributors moves against its position. Every other asset, "
        "here and where a replay has no return, moves as its correlations imply."
    )
    columns = {
        "its move": [exposure.move(*pair) for pair in moves["move"].items()],
        "loss": (-moves["gain"]).map(analysis.portfolio.spell),
    }
    yield table(pd.DataFrame(columns))


def problems(analysis: Analysis, exposure: Exposure) -> Iterator[str]:
    """List the faults in the data that bear on the positions."""
    faults = exposure.problems()
    if faults.empty:
        yield text(
            "No position is new, halted, or has lately made an outlying move on its own.", "good"
        )
        return
    share = faults.groupby(level=0)["share"].first()
    yield text(
        f"Check the data of {len(share)} position(s), which contribute {share.sum():.1%} of the "
        "volatility. A false move raises an asset's risk for months."
        + f" The first {_LISTED} are listed."
        * (len(faults) > _LISTED),
        "bad",
    )
    shown = faults[:_LISTED].rename(columns={"share": "share of volatility"})
    yield table(shown, "text", {"share of volatility": ".1%"})
