"""Commands that check and compare results."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bayescbf.cli.options import Json, ModelOptions, Sampler, Seed, destination, given, refuse
from bayescbf.cli.output import (
    emit,
    headless_plots,
    save_figure,
    save_table,
    tabulate,
    wrote,
)
from bayescbf.cli.reading import Beside, Hints
from bayescbf.support.errors import InputError

if TYPE_CHECKING:
    from bayescbf.models.factor.result import Fitted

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
) -> "Fitted":
    """Load or estimate a result. The flags on data may be meant for `more_data`."""
    from bayescbf.models.restoring import load
    from bayescbf.results.archive import is_archive

    if not is_archive(source):
        Y = hints.read(source)
        data = beside.read(hints)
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
    if not (hasattr(result, "check") and hasattr(result, "coverage")):
        raise InputError(
            f"{result.model.name} has no distribution of its own to check. Use bayescbf backtest."
        )
    checks = result.check(random_seed=seed)
    coverage = result.coverage()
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
    estimates: Annotated[
        bool, Option("--estimates", help="Set their estimates side by side.")
    ] = False,
    test: Annotated[bool, Option("--test", help="Test the first fit against the second.")] = False,
    output: Annotated[
        Path | None, destination("Write the table: .tex, .csv or the like.", "--output", "-o")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
) -> None:
    """Rank saved posteriors by leave-future-out cross-validation, or saved fits by BIC."""
    from bayescbf.evaluation import comparison
    from bayescbf.evaluation.comparison import likelihood_ratio
    from bayescbf.evaluation.estimates_table import side_by_side
    from bayescbf.models.restoring import load

    loaded = {str(path): load(path) for path in results}
    if estimates or test:
        refuse({"start": start, "seed": seed}, "Nothing is cross-validated")
    if test:
        refuse({"estimates": estimates, "output": output}, "--test prints one line")
        if len(results) != 2:
            raise InputError("--test takes two fits: the smaller model, and then the larger.")
        outcome = likelihood_ratio(*(loaded[str(path)] for path in results))
        emit(as_json, outcome, **vars(outcome))
    elif estimates:
        side = side_by_side({name.removesuffix(".nc"): result for name, result in loaded.items()})
        if output is not None:
            side.write(output)
            wrote(output)
        emit(as_json, side, table=side.table)
    else:
        first = int(start) if start and start.isdigit() else start
        table = comparison.compare(loaded, first, random_seed=seed)
        save_table(table, output)
        emit(as_json, tabulate(table), table=table)
