"""Commands that write the report."""

import warnings
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.cli.options import (
    Beside,
    Hints,
    Horizon,
    Json,
    Seed,
    Weights,
    destination,
    given,
    portfolio,
    refuse,
)
from bayescbf.cli.output import emit, headless_plots, save_figure, save_series, save_table, wrote
from bayescbf.cli.prices import Measure, holds_prices, price_hints
from bayescbf.support.errors import InputError, ModelWarning
from bayescbf.support.files import write_text

Cores = Annotated[int | None, Option(help="Processes and chains that run at once [all].")]


def _write_report(found: Any, title: str, output: Path) -> str:
    """Write the page, and give its verdict."""
    headless_plots()
    from bayescbf.report.page import render
    from bayescbf.report.verdict import verdict

    write_text(output, render(found, title))
    wrote(output)
    with warnings.catch_warnings():  # The verdict gives the coverage that was measured.
        warnings.simplefilter("ignore", ModelWarning)
        return "\n".join(verdict(found))


def _matrices(
    data: Path, method: str | None, measure: Measure, hints: Hints, beside: Beside
) -> tuple[Any, Any]:
    """Read the matrices and any returns, or make both from prices."""
    from bayescbf.data.filling import fill_missing
    from bayescbf.data.panel import is_panel
    from bayescbf.data.validation import find_bad_days
    from bayescbf.io.panels import read_panel

    refuse({"exog": beside.exog}, "The report's models take no regressors")
    returns, settings = (
        beside.read(hints).get("returns"),
        {k: v for k, v in given(vars(measure)).items() if v is not False},
    )
    if not (
        method
        or settings
        or (
            not (hints.layout or hints.of or read_panel(data) is not None)
            and holds_prices(data, price_hints(hints, None))
        )
    ):
        if is_panel(Y := hints.read(data)):
            raise InputError(
                f"The report is of matrices, and {data} holds a panel. For that, use bayescbf "
                "backtest, check and forecast."
            )
        return Y, returns
    refuse({k: getattr(hints, k) for k in ("layout", "time", "assets")}, f"{data} holds prices")
    Y, own = measure.run(data, method or "plain", hints, True)
    Y = hints.cut(Y)
    if hints.missing == "fill" and len(find_bad_days(Y.to_numpy())):
        Y = fill_missing(Y)
    said = "; ".join(f"{k.replace('_', ' ')} {v}" for k, v in settings.items() if k != "every")
    units = "They are in squared percent" * ("scale" not in settings)
    night = "They leave out the night." * (
        not measure.overnight and method not in ("weekly", "monthly")
    )
    Y.attrs["settings"] = " ".join(
        filter(None, [units and f"{units}.", night, said and f"Settings: {said}."])
    )
    return Y, own if returns is None else returns


def report(
    data: Annotated[
        Path, Argument(help="A file of matrices; or a file, folder or glob of prices.")
    ],
    *,
    output: Annotated[
        Path | None,
        destination(
            "The page [DATA-report.html, here].", "--output", "-o", suffixes=(".html", ".htm")
        ),
    ] = None,
    horizon: Horizon = 10,
    weights: Weights = None,
    draws: Annotated[int, Option(help="Kept draws in each chain.")] = 1000,
    rank: Annotated[int | None, Option(help="Use factor models of this rank.")] = None,
    cores: Cores = None,
    seed: Seed = None,
    as_json: Json = False,
    beside: Beside,
    hints: Hints,
    method: Annotated[str | None, Option(help="For prices: the estimator, as in realize.")] = None,
    measure: Measure,
) -> None:
    """Write one HTML page: which model to use, how far to trust it, and its forecast."""
    from bayescbf.data.array import assets_in, format_label
    from bayescbf.evaluation.comparison import criteria_table
    from bayescbf.report.analysis import analyse

    Y, returns = _matrices(data, method, measure, hints, beside)
    w = portfolio(weights, assets_in(Y), hints.decimal)
    found = analyse(Y, horizon, draws, rank, seed, returns, w, cores)
    name = data.resolve().parent if set(data.name) & set("*?[") else data.resolve()
    said = _write_report(found, name.name, page := output or Path(f"{name.stem}-report.html"))
    contest, fits = found.contest, {found.fit.model.name: found.fit}
    record = {
        "model": found.result.model.name,
        "chosen": contest.chosen,
        "calibrated": contest.calibrated,
    }
    record |= dict(contest.table.loc[contest.chosen, ["method", "coverage"]])
    tables = {
        "candidates": contest.table,
        "criteria": criteria_table(fits),
        "checks": found.checks.table,
    }
    as_of = format_label(found.forecast.as_of)
    emit(
        as_json,
        f"{said}\nOpen {page} in a browser.",
        page=str(page),
        verdict=said,
        as_of=as_of,
        **record,
        **tables,
    )


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path(
        "bayescbf-demo"
    ),
    draws: Annotated[int, Option(help="Kept draws in each chain.")] = 1000,
    seed: Seed = 1,
) -> None:
    """Choose a model, forecast and report on real data that need no download."""
    from bayescbf.realized.example import example
    from bayescbf.report.analysis import analyse

    print("Monthly realized covariances of the S&P 500, the NASDAQ and WTI oil, 1999 to 2018,")
    print("from the daily prices in the arch package. Each step is a month.\n", flush=True)
    output.mkdir(parents=True, exist_ok=True)
    Y, returns = example(returns=True)
    save_series(Y, output / "rcov.csv")
    save_table(returns, output / "returns.csv")
    found = analyse(Y, 12, draws, None, seed, returns)
    print(found.fit.summary(), flush=True)
    found.posterior.save(output / "posterior.nc")
    wrote(output / "posterior.nc")
    save_table(found.forecast.to_frame(), output / "forecast.csv")
    save_figure(headless_plots().fan(found.forecast, Y, of="volatility"), output / "fan.png")
    said = _write_report(found, "S&P 500, NASDAQ and WTI, monthly", output / "report.html")
    print(f"\n{said}")
    print(f"\nOpen {output / 'report.html'} in a browser. For your own data: bayescbf report FILE")
