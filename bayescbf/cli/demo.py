"""The command that shows the package on real data."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

from typer import Option

from bayescbf.cli.options import Seed
from bayescbf.cli.output import headless_plots, save_figure, save_series, save_table, wrote
from bayescbf.cli.report import write_report

_POSITIONS = {"AAPL": 900, "MSFT": 800, "JPM": 600, "XOM": 500, "UNH": 500, "JNJ": 400, "PG": 400}
_POSITIONS |= {"HD": 300, "AMD": 250, "RRC": 150, "BAC": -300, "KO": -250, "GE": -150}  # Thousands.


def _matrices(output: Path, draws: int, seed: int | None) -> Path:
    from bayescbf.realized.example import example
    from bayescbf.report.analysis import analyse

    print("Monthly realized covariances of the S&P 500, the NASDAQ and WTI oil, 1999 to 2018,")
    print("from the daily prices in the arch package. Each step is a month.\n", flush=True)
    Y, returns = example(returns=True)
    save_series(Y, output / "rcov.csv")
    save_table(returns, output / "returns.csv")
    analysis = analyse(Y, 12, draws, None, seed, returns)
    assert analysis.paper is not None
    print(analysis.paper.fit.summary(), flush=True)
    analysis.paper.posterior.save(output / "posterior.nc")
    wrote(output / "posterior.nc")
    save_table(analysis.forecast.to_frame(), output / "forecast.csv")
    save_figure(headless_plots().fan(analysis.forecast, Y, of="volatility"), output / "fan.png")
    page = output / "report.html"
    verdict = write_report(analysis, "S&P 500, NASDAQ and WTI, monthly", page)
    print(f"\n{verdict}")
    return page


def _stocks(output: Path, seed: int | None) -> Path:
    import pandas as pd
    from skfolio.datasets import load_sp500_dataset

    from bayescbf.io.panel import panel
    from bayescbf.report.analysis import analyse
    from bayescbf.report.portfolio import Subject

    print("\nDaily prices of twenty US stocks, 2017 to 2022, from the skfolio package, and")
    print("positions in dollars that are made up.\n", flush=True)
    prices = load_sp500_dataset()["2017":]
    positions = 1000 * pd.Series(_POSITIONS, name="value").rename_axis("ticker")
    save_table(prices, output / "prices.csv")
    save_table(positions, output / "positions.csv")
    data = panel(prices)
    subject = Subject.of(positions, data, True, "percent")
    analysis = analyse(data, 10, 0, None, seed, portfolio=subject, cores=1)
    print(analysis.forecast.risk(positions, days=10), flush=True)
    page = output / "risk.html"
    print(f"\n{write_report(analysis, 'twenty US stocks, daily', page)}")
    return page


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The folder to write to.")] = Path(
        "bayescbf-demo"
    ),
    draws: Annotated[int, Option(help="Kept draws in each chain.")] = 1000,
    seed: Seed = 1,
) -> None:
    """Run the paper's model on matrices, and measure a portfolio's risk, on real data."""
    output.mkdir(parents=True, exist_ok=True)
    pages = [_matrices(output, draws, seed)]
    if find_spec("skfolio"):
        pages.append(_stocks(output, seed))
    else:
        print("\nTo see the risk of daily stocks too, install skfolio, which ships their prices.")
    print(f"\nOpen {' and '.join(map(str, pages))} in a browser.")
    print("For your own data: bayescbf report FILE")
