"""The page of `bayescbf risk`: the figure, its change, and where it comes from."""

from collections.abc import Iterator, Sequence

import pandas as pd

from bayescbf.data.types import Label
from bayescbf.io.positions.holdings import SINGLE
from bayescbf.report.html import document, heading, table, text
from bayescbf.report.morning import Morning
from bayescbf.risk.figures import spell

_GROUPS_NAMED = 3
_POSITIONS_SHOWN = 8
_NOTES = {
    "Change": "Positions count under today's forecast, with any change in their prices. Tails are "
    "the change in a figure's ratio to the volatility.",
    "Largest positions": "Positions whose gains nearly cancel share a row. A negative part is a "
    "hedge.",
    "Worst days": "These past days, under today's volatilities, make up the tail.",
    "Stress by asset": "These positions gain or lose most. A move is a log return, or a "
    "differenced series' change in its own units.",
}


def _lead(morning: Morning, portfolio: Label, name: str, limit: float | None) -> str:
    risk = morning.risk
    units = {"money": f" {morning.about.get('base', '')}".rstrip(), "percent": "%"}
    unit = units.get(risk.units or "", "")
    total = morning.totals.loc[portfolio]
    value = total["value_at_risk"]
    sentences = [f"The {100 * risk.level:g}% value at risk of {name} is {spell(value)}{unit}."]
    is_breach = limit is not None and value > limit
    if limit is not None:
        sentences.append(
            f"That is {'over' if is_breach else 'within'} its limit of {spell(limit)}."
        )
    if morning.change is not None:
        causes = morning.change.loc[portfolio, "value_at_risk"]
        change = causes.sum()
        moved = f"{'risen' if change > 0 else 'fallen'} by {spell(abs(change))}{unit}"
        since = f"It has {moved}, mostly through its {causes.abs().idxmax()}."
        sentences.append(since if abs(change) > 1e-9 * abs(value) else "It has not changed.")
    groups = next(iter(morning.by_group.values()), morning.netted).loc[portfolio, "value_at_risk"]
    largest = [
        f"{x} ({part / value:.0%})"
        for x, part in groups.nlargest(_GROUPS_NAMED).items()
        if part > 0
    ]
    sentences.append(f"Most comes from {', '.join(largest)}.")
    return text(" ".join(sentences), "bad" if is_breach else "good")


def _table(frame: pd.DataFrame, is_money: bool) -> str:
    formats = dict.fromkeys(
        frame, ",.0f" if is_money and frame.abs().max(axis=None) >= 1000 else None
    )
    formats |= {"beta": ".2f", "probability": ".3%", "move": ".2f"}
    spelt = {name.replace("_", " "): pattern for name, pattern in formats.items() if pattern}
    return table(frame.rename(columns=lambda name: name.replace("_", " ")), formats=spelt)


def _sections(morning: Morning, portfolio: Label) -> Iterator[str]:
    is_money = morning.risk.units == "money"
    totals = morning.totals.loc[[portfolio]]
    yield _table(totals.loc[:, totals.any()].set_axis([""]), is_money)
    tables = morning.tables()
    if morning.stresses:
        by_asset = morning.stress_by_asset.sort_values("gain", key=abs, ascending=False).groupby(
            ["portfolio", "stress"]
        )
        tables["Stress by asset"] = by_asset.head(_POSITIONS_SHOWN).sort_index(
            level="stress", sort_remaining=False
        )
    tables["Worst days"] = morning.worst_days
    for title, frame in tables.items():
        yield heading(title)
        yield _table(frame.loc[portfolio], is_money)
        if title in _NOTES:
            yield text(_NOTES[title], "small")


def render(morning: Morning, name: str, limit: float | None, warnings: Sequence[str]) -> str:
    """Write the page."""
    names = {x: (name or "the portfolio") if x == SINGLE else str(x) for x in morning.totals.index}
    lines = [_lead(morning, portfolio, label, limit) for portfolio, label in names.items()]
    lines.append(text(f"{morning.risk.title}. Losses are positive.", "small"))
    for portfolio, label in names.items():
        lines += [heading(label, 2)] * (len(names) > 1)
        lines += _sections(morning, portfolio)
    lines += [heading("Warnings", 2)] * bool(warnings)
    lines += [text(warning, "bad") for warning in warnings]
    return document(f"Risk: {name or 'the portfolio'}", lines)
