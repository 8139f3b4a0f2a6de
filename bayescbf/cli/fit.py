"""Commands that estimate models."""

from typing import Annotated, Any

from typer import Option

from bayescbf.cli.options import (
    Data,
    Form,
    Json,
    ModelOptions,
    Sampler,
    Save,
    Seed,
    integers,
    refuse,
)
from bayescbf.cli.output import emit, save_result, show_result, tabulate
from bayescbf.cli.reading import Beside, Hints


def fit(
    data: Data,
    *,
    choice: ModelOptions,
    sandwich: Annotated[bool, Option("--sandwich", help="Use sandwich standard errors.")] = False,
    max_iterations: Annotated[int | None, Option(help="The optimiser's limit.")] = None,
    priors: Annotated[
        str | None, Option(help="For the posterior mode: default, pooled, or file for --model's.")
    ] = None,
    save: Save = None,
    as_json: Json = False,
    beside: Beside,
    hints: Hints,
) -> None:
    """Estimate a model by maximum likelihood, with standard errors and tests."""
    options: dict[str, Any] = {"sandwich": sandwich or None, "max_iterations": max_iterations}
    options["priors"] = choice.file().priors or "default" if priors == "file" else priors
    show_result(
        choice.fit(hints.read(data), **options, **beside.read(hints)),
        save,
        as_json,
        bool(hints.only),
    )


def sample(
    data: Data,
    *,
    choice: ModelOptions,
    sampler: Sampler,
    laplace: Annotated[bool, Option("--laplace", help="Approximate, in place of NUTS.")] = False,
    seed: Seed = None,
    save: Save = None,
    as_json: Json = False,
    beside: Beside,
    hints: Hints,
) -> None:
    """Draw from a model's posterior."""
    show_result(
        sampler.run(choice, hints.read(data), seed, laplace, **beside.read(hints)),
        save,
        as_json,
        bool(hints.only),
    )


def select(
    data: Data,
    *,
    p: Annotated[str, Option("--p", "-p", help="Lags of Y to try.")] = "1,2,3",
    q: Annotated[str, Option("--q", "-q", help="Lags of the conditional mean to try.")] = "0,1,2,3",
    k: Annotated[str, Option("--k", "-k", help="Matrices for each lag to try.")] = "1",
    criterion: Annotated[str, Option(help="bic or aic.")] = "bic",
    form: Form,
    save: Save = None,
    as_json: Json = False,
    beside: Beside,
    hints: Hints,
) -> None:
    """Choose the orders of a BEKK model by an information criterion."""
    from bayescbf.paper import orders

    refuse({"exog": beside.exog}, "BEKK dynamics take no regressors")
    table, best = orders.select(
        hints.read(data),
        form.build(),
        p=integers(p, "--p"),
        q=integers(q, "--q"),
        k=integers(k, "--k"),
        criterion=criterion.lower(),
        returns=beside.read(hints).get("returns"),
        presample=form.file().keys.get("presample"),
    )
    if save is not None:
        save_result(best, save, bool(hints.only))
    text = f"{tabulate(table)}\n\n{best.summary()}"
    emit(as_json, text, best=best.model.name, table=table, params=best.params)
