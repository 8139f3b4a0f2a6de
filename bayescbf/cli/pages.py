"""Commands that write the report."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bayescbf.cli.options import Data, Hints, Horizon, Json, Seed, destination
from bayescbf.cli.output import emit, headless_plots, save_figure, save_series, save_table, wrote
from bayescbf.support.files import write_text


def _write_report(found: Any, title: str, output: Path) -> None:
    headless_plots()
    from bayescbf.report.page import render

    write_text(output, render(found, title))
    wrote(output)


def report(
    data: Data,
    *,
    output: Annotated[
        Path | None,
        destination(
            "The page [DATA-report.html, here].", "--output", "-o", suffixes=(".html", ".htm")
        ),
    ] = None,
    horizon: Horizon = 10,
    draws: Annotated[int, Option(help="Kept draws in each chain.")] = 1000,
    rank: Annotated[int | None, Option(help="Use a factor model of this rank.")] = None,
    seed: Seed = None,
    as_json: Json = False,
    hints: Hints,
) -> None:
    """Write one HTML page: the data, models compared, estimates, checks and forecasts."""
    from bayescbf.report.analysis import analyse

    found = analyse(hints.read(data), horizon, draws, rank, seed)
    _write_report(found, data.name, page := output or Path(f"{data.stem}-report.html"))
    text, name = f"Open {page} in a browser.", found.posterior.model.name
    emit(
        as_json,
        text,
        page=str(page),
        model=name,
        criteria=found.criteria,
        checks=found.checks.table,
    )


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path(
        "bayescbf-demo"
    ),
    draws: Annotated[int, Option(help="Kept draws in each chain.")] = 1000,
    seed: Seed = 1,
) -> None:
    """Fit, sample, forecast and report on real data that need no download."""
    from bayescbf.realized.example import example
    from bayescbf.report.analysis import analyse

    print("Monthly realized covariances of the S&P 500, the NASDAQ and WTI oil, 1999 to 2018,")
    print("from the daily prices in the arch package. Each step is a month.\n", flush=True)
    output.mkdir(parents=True, exist_ok=True)
    save_series(Y := example(), output / "rcov.csv")
    found = analyse(Y, 12, draws, None, seed)
    print(found.fit.summary(), found.posterior.summary(), sep="\n\n", flush=True)
    found.posterior.save(output / "posterior.nc")
    wrote(output / "posterior.nc")
    save_table(found.forecast.to_frame(), output / "forecast.csv")
    save_figure(headless_plots().fan(found.forecast, Y), output / "fan.png")
    _write_report(found, "S&P 500, NASDAQ and WTI, monthly", output / "report.html")
    print(f"\nOpen {output / 'report.html'} in a browser. For your own data: bayescbf report FILE")
