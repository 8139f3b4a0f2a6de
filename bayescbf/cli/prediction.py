"""Commands that forecast, check and report."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.cli.options import (
    Data,
    Hints,
    Horizon,
    Json,
    ModelOptions,
    Sampler,
    Seed,
    destination,
    given,
)
from bayescbf.cli.output import (
    emit,
    headless_plots,
    save_figure,
    save_series,
    save_table,
    tabulate,
    wrote,
)
from bayescbf.support.errors import InputError
from bayescbf.support.files import write_text

Source = Annotated[Path, Argument(help="A saved result, or a data file to estimate from.")]
Bayesian = Annotated[
    bool, Option("--posterior", help="With a data file: sample, in place of a point estimate.")
]


def _obtain(
    source: Path,
    choice: ModelOptions,
    sampler: Sampler,
    posterior: bool,
    seed: int | None,
    hints: Hints,
    needs: str,
) -> tuple[Any, Any]:
    """Load or estimate a result; also give its n x n data, where they are at hand."""
    from bayescbf.models.restoring import load
    from bayescbf.results.archive import is_archive

    if is_archive(source):
        if posterior or given(vars(choice) | vars(sampler)):
            raise InputError(
                f"{source} is a saved result, and has its model. Leave out the model's flags."
            )
        result = load(source)
        return result, None if hasattr(result, "factors") else result.Y
    Y = hints.read(source)
    return sampler.run(choice, Y, seed) if posterior or given(vars(sampler)) else choice.fit(
        Y, needs
    ), Y


def _variance_table(forecast: Any, prob: float) -> str:
    import pandas as pd

    mean = forecast.mean
    columns = {"mean": mean.to_numpy().diagonal(axis1=1, axis2=2).ravel()}
    if forecast.predictor:
        lower, upper = forecast.interval(prob, "variance").to_numpy().reshape(2, -1)
        columns |= {f"lower {prob:.0%}": lower, f"upper {prob:.0%}": upper}
    index = pd.MultiIndex.from_product([mean.indexes["horizon"], mean.indexes["asset"]])
    return f"Variance forecasts\n{tabulate(pd.DataFrame(columns, index))}"


def forecast(
    source: Source,
    *,
    horizon: Horizon = 10,
    prob: Annotated[float, Option(help="The intervals' probability.")] = 0.9,
    cumulative: Annotated[bool, Option("--cumulative", help="Sum over the horizon.")] = False,
    update: Annotated[Path | None, Option(help="Later days, added without a refit.")] = None,
    output: Annotated[
        Path | None, destination("Write every entry's forecast.", "--output", "-o")
    ] = None,
    plot: Annotated[Path | None, destination("Draw a fan chart.")] = None,
    seed: Seed = None,
    as_json: Json = False,
    choice: ModelOptions,
    posterior: Bayesian = False,
    sampler: Sampler,
    hints: Hints,
) -> None:
    """Forecast the coming matrices, with intervals."""
    result, history = _obtain(source, choice, sampler, posterior, seed, hints, "fit")
    if update is not None:
        result = result.update(hints.read(update))
        history = None if hasattr(result, "factors") else result.Y
    coming = result.forecast(horizon, random_seed=seed)
    if cumulative:
        coming, history = coming.cumulative(), None
    table = coming.to_frame(prob) if output or as_json else None
    save_table(table, output)
    if plot is not None:
        save_figure(headless_plots().fan(coming, history), plot)
    emit(as_json, _variance_table(coming, prob), model=result.model.name, prob=prob, forecast=table)


def check(
    source: Source,
    *,
    plots: Annotated[
        Path | None, Option(help="Draw the checks into this folder.", metavar="FOLDER")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
    choice: ModelOptions,
    posterior: Bayesian = False,
    sampler: Sampler,
    hints: Hints,
) -> None:
    """Check a model's tails, intervals, memory and residuals against the data."""
    result, _ = _obtain(source, choice, sampler, posterior, seed, hints, "sample")
    checks, coverage = result.check(random_seed=seed), result.coverage()
    if plots is not None:
        draw = headless_plots()
        plots.mkdir(parents=True, exist_ok=True)
        save_figure(draw.tails(checks), plots / "tails.png")
        save_figure(draw.autocorrelation(checks), plots / "autocorrelation.png")
        save_figure(draw.pit(result), plots / "pit.png")
    text = f"{checks}\n\nShare of days inside one-step intervals\n{tabulate(coverage)}"
    emit(as_json, text, model=result.model.name, checks=checks.table, coverage=coverage)


def compare(
    results: Annotated[list[Path], Argument(help="Saved results of the same data.")],
    start: Annotated[int | None, Option(help="Days before the first one scored.")] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Rank saved posteriors by leave-future-out cross-validation, or saved fits by BIC."""
    from bayescbf.evaluation import comparison
    from bayescbf.models.restoring import load

    table = comparison.compare({str(path): load(path) for path in results}, start, random_seed=seed)
    emit(as_json, tabulate(table), table=table)


def _write_report(found: Any, title: str, output: Path) -> None:
    headless_plots()
    from bayescbf.report.page import render

    write_text(output, render(found, title))
    wrote(output)


def report(
    data: Data,
    *,
    output: Annotated[
        Path | None, destination("The page [DATA-report.html, here].", "--output", "-o")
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
