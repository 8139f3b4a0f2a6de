"""Commands that check and compare results."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.cli.options import (
    Beside,
    Hints,
    Json,
    ModelOptions,
    Sampler,
    Seed,
    given,
    refuse,
)
from bayescbf.cli.output import (
    emit,
    headless_plots,
    save_figure,
    tabulate,
)
from bayescbf.support.errors import InputError

Source = Annotated[Path, Argument(help="A saved result, or a data file to estimate from.")]
Bayesian = Annotated[
    bool, Option("--posterior", help="With a data file: sample, in place of a point estimate.")
]


def obtain(
    source: Path,
    choice: ModelOptions,
    sampler: Sampler,
    posterior: bool,
    seed: int | None,
    hints: Hints,
    beside: Beside,
    needs: str = "fit",
    more_data: bool = False,
) -> Any:
    """Load or estimate a result. The flags on data may be meant for `more_data`."""
    from bayescbf.models.restoring import load
    from bayescbf.results.archive import is_archive

    if not is_archive(source):
        Y, data = hints.read(source), beside.read(hints)
        if posterior or given(vars(sampler)):
            return sampler.run(choice, Y, seed, **data)
        return choice.fit(Y, needs, **data)
    flags = vars(choice) | vars(sampler) | {"posterior": posterior}
    refuse(flags, f"{source} is a saved result, and has its model")
    if not more_data:
        refuse(vars(hints) | vars(beside), f"{source} is a saved result, and has its data")
    return load(source)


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
    beside: Beside,
    hints: Hints,
) -> None:
    """Check a model's tails, intervals, memory and residuals against the data."""
    result = obtain(source, choice, sampler, posterior, seed, hints, beside, "build")
    if not hasattr(result, "check"):
        raise InputError(
            f"{result.model.name} has no law of its own to check. Use bayescbf backtest."
        )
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
    start: Annotated[
        str | None, Option(help="The first day scored, or how many precede it.")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Rank saved posteriors by leave-future-out cross-validation, or saved fits by BIC."""
    from bayescbf.evaluation import comparison
    from bayescbf.models.restoring import load

    first = int(start) if start and start.isdigit() else start
    table = comparison.compare({str(path): load(path) for path in results}, first, random_seed=seed)
    emit(as_json, tabulate(table), table=table)
