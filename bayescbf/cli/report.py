"""The command that writes the report."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bayescbf.cli.options import (
    Horizon,
    Json,
    Money,
    Seed,
    Weights,
    destination,
    given,
    portfolio,
    refuse,
)
from bayescbf.cli.output import emit, headless_plots, wrote
from bayescbf.cli.reading import Beside, Hints, Measure, holds_prices, price_hints
from bayescbf.support.errors import ModelWarning
from bayescbf.support.files import write_text

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from bayescbf.report.analysis import Analysis

Cores = Annotated[int | None, Option(help="Processes and chains that run at once [all].")]


def write_report(analysis: "Analysis", title: str, output: Path) -> str:
    """Write the page, and give its verdict."""
    headless_plots()
    from bayescbf.report.page import render
    from bayescbf.report.verdict import verdict

    write_text(output, render(analysis, title))
    wrote(output)
    with warnings.catch_warnings():  # The verdict gives the coverage that was measured.
        warnings.simplefilter("ignore", ModelWarning)
        return "\n".join(sentence for paragraph in verdict(analysis) for sentence in paragraph)


def _is_daily(data: Path, measure: Measure, hints: Hints) -> bool:
    from bayescbf.io.prices.survey import is_daily

    return is_daily(data, price_hints(hints, measure.column))


def _data(
    data: Path, method: str | None, measure: Measure, hints: Hints, beside: Beside
) -> "tuple[xr.DataArray, pd.DataFrame | None]":
    """Read a panel, or matrices and any returns. Daily prices make a panel, and bars matrices."""
    from bayescbf.data.cleaning import fill_missing
    from bayescbf.data.validation import find_bad_days
    from bayescbf.io.formats.panels import read_panel

    refuse({"exog": beside.exog}, "The report's models take no regressors")
    returns = beside.read(hints).get("returns")
    settings = {k: v for k, v in given(vars(measure)).items() if v is not False}
    said_what = hints.layout or hints.of or read_panel(data) is not None
    if not (method or settings or (not said_what and holds_prices(data, price_hints(hints, None)))):
        return hints.read(data), returns
    refuse({k: getattr(hints, k) for k in ("layout", "time", "assets")}, f"{data} holds prices")
    if method == "panel" or (
        not method and (hints.of or measure.differences or _is_daily(data, measure, hints))
    ):
        return hints.with_units(hints.cut(measure.panel(data, hints))), returns
    Y, made_returns = measure.run(data, method or "plain", hints, True)
    Y = hints.cut(Y)
    if hints.missing == "fill" and len(find_bad_days(Y.to_numpy())):
        Y = fill_missing(Y)
    said = "; ".join(f"{k.replace('_', ' ')} {v}" for k, v in settings.items() if k != "every")
    units = "They are in squared percent" * ("scale" not in settings)
    overnight = "They leave out the overnight return." * (
        not measure.overnight and method not in ("weekly", "monthly")
    )
    Y.attrs["settings"] = " ".join(
        filter(None, [units and f"{units}.", overnight, said and f"Settings: {said}."])
    )
    return Y, made_returns if returns is None else returns


def report(
    data: Annotated[Path, Argument(help="Matrices, a panel, or a file, folder or glob of prices.")],
    *,
    output: Annotated[
        Path | None,
        destination(
            "The page [DATA-report.html, here].", "--output", "-o", suffixes=(".html", ".htm")
        ),
    ] = None,
    horizon: Horizon = 10,
    weights: Weights = None,
    money: Money = None,
    draws: Annotated[int, Option(help="Kept draws in each chain.")] = 1000,
    rank: Annotated[int | None, Option(help="Use factor models of this rank.")] = None,
    cores: Cores = None,
    seed: Seed = None,
    as_json: Json = False,
    beside: Beside,
    hints: Hints,
    method: Annotated[
        str | None, Option(help="For prices: the estimator, as in realize; or panel.")
    ] = None,
    measure: Measure,
) -> None:
    """Write one HTML page: a portfolio's risk, which model to use, and how far to trust it."""
    from bayescbf.data.array import format_label
    from bayescbf.data.units import units_of
    from bayescbf.evaluation.comparison import criteria_table
    from bayescbf.report.analysis import analyse
    from bayescbf.report.portfolio import Subject

    Y, returns = _data(data, method, measure, hints, beside)
    w = portfolio(weights, hints.decimal)
    units = units_of(Y if returns is None else returns)
    subject = Subject.of(w, Y, money, units)
    analysis = analyse(Y, horizon, draws, rank, seed, returns, subject, cores)
    name = data.resolve().parent if set(data.name) & set("*?[") else data.resolve()
    page = output or Path(f"{name.stem}-report.html")
    said = write_report(analysis, name.name, page)
    selection, paper = analysis.selection, analysis.paper
    record = {
        "model": analysis.result.model.name,
        "chosen": selection.chosen,
        "calibrated": selection.calibrated,
    }
    record |= dict(selection.table.loc[selection.chosen, ["method", "coverage"]])
    tables = {"candidates": selection.table}
    if paper is not None:
        tables["criteria"] = criteria_table({paper.fit.model.name: paper.fit})
        tables["checks"] = paper.checks.table
    as_of = format_label(analysis.forecast.as_of)
    emit(
        as_json,
        f"{said}\nOpen {page} in a browser.",
        page=str(page),
        verdict=said,
        as_of=as_of,
        **record,
        **tables,
    )
