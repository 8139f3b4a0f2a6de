"""The command that measures the risk of positions."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from bayescbf.cli.check import Bayesian, obtain
from bayescbf.cli.messages import in_flags
from bayescbf.cli.options import (
    HalfLife,
    Json,
    ModelOptions,
    Money,
    Sampler,
    Seed,
    destination,
    given,
    portfolio,
    refuse,
)
from bayescbf.cli.output import emit, wrote
from bayescbf.cli.reading import Beside, Hints
from bayescbf.support.errors import DataWarning, InputError, warn

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

    from bayescbf.models.factor.result import Fitted
    from bayescbf.report.morning import Morning

type Stress = pd.Series | np.ndarray | str | tuple[str, ...]  # Returns, a date, or two dates.

_POSITIONS = "A file of values, shares or weights, such as a broker's; or IBM=6e5,KO=4e5."
_LARGEST_PERCENT = 100
_OVER_THE_LIMIT = 3  # Bad input exits with 1, and a wrong flag with 2.


def _stresses(shocks: list[str], dates: list[str], days: int) -> dict[str, Stress]:
    from bayescbf.io.positions.amounts import read_inline

    bare = [text for text in shocks if "=" not in text or "%" in text]
    if bare:
        raise InputError(
            f"--shock takes returns by name, in their units, as in SPY=-10, not {bare[0]!r}."
        )
    stresses: dict[str, Stress] = {text: read_inline(text) for text in shocks}
    for text in dates:
        ends = tuple(re.split(r"\.\.|[:,]| to ", text))
        if len(ends) == 2:
            stresses[" to ".join(ends)] = ends
        else:
            stresses[f"{days} days from {text}" if days > 1 else text] = text
    return stresses


def _name_the_absent(
    result: "Fitted",
    returns: "pd.Series",
    date: str | tuple[str, ...],
    days: int,
    holdings: "pd.Index",
) -> None:
    """Say which positions had no return to replay."""
    from bayescbf.data.array import abridge
    from bayescbf.risk.stress import replayed

    seen = result.history.days
    known = dict(zip(seen.assets, replayed(seen, date, days).sum(axis=0), strict=True))
    absent = [f"{name} ({returns[name]:.3g})" for name in holdings if isnan(known[name])]
    if absent:
        first = date if isinstance(date, str) else date[0]
        warn(
            f"From {first}, these positions lack a return, and move as the others imply: "
            f"{abridge(absent, 20)}.",
            DataWarning,
        )


@contextmanager
def _recording_warnings() -> Iterator[list[str]]:
    """Keep the text of each warning, which is still shown."""
    texts: list[str] = []
    show = warnings.showwarning

    def keep(message: Warning | str, *where: Any, **more: Any) -> None:
        texts.append(in_flags(message))
        show(message, *where, **more)

    with warnings.catch_warnings():
        warnings.showwarning = keep
        yield texts


def _save(morning: "Morning", path: Path, name: str, limit: float | None, notes: list[str]) -> None:
    from bayescbf.io.writing import write_table, write_workbook
    from bayescbf.support.files import write_text

    suffix = path.suffix.lower()
    if suffix in (".html", ".htm"):
        from bayescbf.report.morning_page import render

        write_text(path, render(morning, name, limit, notes))
    elif suffix == ".xlsx":
        write_workbook(morning.sheets(name, notes), path)
    else:
        table = morning.table
        if suffix == ".json":
            table["warnings"] = [notes] + [None] * (len(table) - 1)
        write_table(table.reset_index(), path)
    wrote(path)


def _text(morning: "Morning") -> str:
    from bayescbf.risk.figures import spell

    totals = morning.totals
    tables = {morning.risk.title: totals.loc[:, totals.any()].rename_axis(None)}
    for title, table in morning.tables().items():
        tables[title] = table.droplevel("portfolio") if len(totals) == 1 else table
    spelt = {
        k: x.to_string(float_format=spell, na_rep="-", index_names=False) for k, x in tables.items()
    }
    return "\n\n".join(f"{title}\n{table}" for title, table in spelt.items())


def risk(
    source: Annotated[Path, Argument(help="Prices, a panel, matrices, or a saved result.")],
    positions: Annotated[str | None, Argument(help=f"{_POSITIONS} [equal weights]")] = None,
    *,
    weights: Annotated[
        str | None, Option("--weights", "--positions", help="The positions, as a flag.")
    ] = None,
    level: Annotated[float, Option(help="The tail's probability.")] = 0.01,
    days: Annotated[int, Option("--days", "--horizon", help="How long they are held.")] = 1,
    money: Money = None,
    shock: Annotated[
        list[str] | None, Option(help="A stress test, such as SPY=-10,TLT=2; repeatable.")
    ] = None,
    replay: Annotated[
        list[str] | None,
        Option(help="Replay FIRST:LAST, or the returns of --days from a date; repeatable."),
    ] = None,
    base: Annotated[str | None, Option(help="The currency of the figures, such as USD.")] = None,
    benchmark: Annotated[str | None, Option(help="An asset, a file, or SPY=0.6,TLT=0.4.")] = None,
    by: Annotated[
        list[str] | None, Option(help="Group by this column of the positions; repeatable.")
    ] = None,
    position_column: Annotated[
        list[str] | None, Option(help="A column of the positions, as in value=Wert; repeatable.")
    ] = None,
    explain: Annotated[
        Path | None, Option(help="Explain the change since this earlier --output.", metavar="FILE")
    ] = None,
    limit: Annotated[
        float | None, Option(help="Exit with status 3 if a value at risk is over this.")
    ] = None,
    output: Annotated[
        list[Path] | None,
        destination("Write .html, .xlsx, .csv, .json or the like; repeatable.", "--output", "-o"),
    ] = None,
    half_life: HalfLife = None,
    seed: Seed = None,
    as_json: Json = False,
    choice: ModelOptions,
    posterior: Bayesian = False,
    sampler: Sampler,
    beside: Beside,
    hints: Hints,
) -> None:
    """Give the volatility, value at risk and expected shortfall of positions, and their parts."""
    from bayescbf.report.morning import Morning, read_figures
    from bayescbf.results.archive import is_archive
    from bayescbf.risk.portfolio import Portfolio

    if positions and weights:
        raise InputError("The positions are given twice. Leave out --weights.")
    if any("=" not in pair for pair in position_column or []):
        raise InputError("--position-column takes a role and a header, as in value=Marktwert.")
    columns = dict(pair.split("=", 1) for pair in position_column or [])
    stresses = _stresses(shock or [], replay or [], days)
    reading = replace(hints, units=None) if is_archive(source) else hints
    with _recording_warnings() as notes:
        holdings = portfolio(positions or weights, hints.decimal, columns=columns)
        earlier = None if explain is None else read_figures(explain)
        if holdings is None:
            refuse(
                {"base": base, "benchmark": benchmark, "position_column": position_column},
                "No positions are given",
            )
        else:
            holdings = Portfolio(holdings, base, benchmark, decimal=hints.decimal)
        result = obtain(source, choice, sampler, posterior, seed, reading, beside)
        coming = result.forecast(days, random_seed=seed, **given({"half_life": half_life}))
        measured = coming.risk(holdings, level, days, money=money, units=hints.units)
        if limit is not None and limit > _LARGEST_PERCENT and measured.units != "money":
            raise InputError("--limit is in money, and the positions are weights. Give both alike.")
        returns = {name: coming.stress(stress, days) for name, stress in stresses.items()}
        morning = Morning(coming, measured, by or (), returns, earlier)
        for name, stress in stresses.items():
            if isinstance(stress, str | tuple):
                assets = morning.contributions.index.unique("asset")
                _name_the_absent(result, returns[name], stress, days, assets)
        text = _text(morning)
    notes = list(dict.fromkeys(notes))
    for path in output or []:
        _save(morning, path, holdings.name if holdings else "", limit, notes)
    record = {"risk": morning.totals, "contributions": morning.contributions}
    record |= {"stress": morning.stress} if stresses else {}
    record |= {"change": morning.change} if explain else {}
    record |= {"by": morning.by_group} if by else {}
    emit(as_json, text, model=result.model.name, **morning.about, **record, warnings=notes)
    bounds = morning.totals["value_at_risk"]
    if limit is not None and bounds.max() > limit:
        print(f"The value at risk, {bounds.max():,.6g}, is over the limit.", file=sys.stderr)
        raise Exit(_OVER_THE_LIMIT)
