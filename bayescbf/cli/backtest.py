"""Commands that simulate and backtest."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.cli.options import (
    PICTURES,
    USUAL_PLANS,
    Data,
    HalfLife,
    Json,
    Levels,
    Method,
    Scale,
    Seed,
    Weights,
    destination,
    given,
    integers,
    portfolio,
    refuse,
    usual_family,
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
from bayescbf.cli.reading import Beside, Hints
from bayescbf.support.errors import InputError, require_choice

Design = Annotated[str, Argument(help="A TOML model file with [params], or a name such as table1.")]
_BACKTEST_KEYS: tuple[str, ...] = (
    "window",
    "horizons",
    "refit_every",
    "expanding",
    "posterior",
    "random_seed",
)
_BACKTEST_KEYS += ("method", "weights", "levels", "half_life", "min_age")


def simulate(
    design: Design,
    days: Annotated[int, Option("--days", "-T", help="How many days.")] = 1000,
    burn: Annotated[int, Option(help="Days to discard first.")] = 0,
    seed: Seed = None,
    output: Annotated[
        Path | None, destination("Where to write; CSV is printed without it.", "--output", "-o")
    ] = None,
) -> None:
    """Simulate a series from a model file."""
    from bayescbf.models.model_file import ModelFile
    from bayescbf.models.registry import build_model

    file = ModelFile.read(design)
    model = build_model(file.keys)
    presample = file.keys.get("presample")
    if not hasattr(model, "simulate"):
        raise InputError(
            f"{model.name} has no distribution to simulate from. Choose another family."
        )
    save_series(
        model.simulate(file.params, days, burn=burn, presample=presample, random_seed=seed), output
    )


def montecarlo(
    design: Design,
    *,
    replications: Annotated[int | None, Option(help="In place of the file's number.")] = None,
    seed: Seed = None,
    output: Annotated[
        Path | None, destination("Write the table, as CSV or the like.", "--output", "-o")
    ] = None,
    as_json: Json = False,
    scale: Scale,
) -> None:
    """Study the estimators or the tests on simulated data."""
    from dataclasses import replace

    from bayescbf.models.model_file import ModelFile
    from bayescbf.paper import montecarlo as study

    plan = replace(study.Design.read(ModelFile.read(design)), **given({"seed": seed}))
    with scale.options(Path(design).stem) as options:
        tables = study.montecarlo(plan, replications, **options)
        save_table(tables.get("tests", tables["estimates"]), output)
    shown = tables["estimates"]
    if "tests" in tables:  # A study of tests fits a wrong model on purpose: show the rejections.
        counts = (
            tables["tests"]
            .groupby(level=[0, 1, 2, 3], sort=False)
            .agg({"fallbacks": "sum", "failed": "max"})
        )
        rates = tables["tests"]["rejected"].unstack("lag").add_prefix("lag ")
        shown = rates.loc[counts.index].join(counts)
    emit(as_json, tabulate(shown), **tables)


def backtest(
    data: Data,
    plan: Annotated[
        str | None,
        Argument(
            help="A TOML file with [backtest] and [models.NAME], or a name such as application1 "
            "[backtest; for a panel, universe]."
        ),
    ] = None,
    *,
    window: Annotated[int | None, Option(help="The days that each fit sees.")] = None,
    horizons: Annotated[str | None, Option(help="Such as 1,5,10.")] = None,
    refit_every: Annotated[int | None, Option(help="Origins between fits.")] = None,
    expanding: Annotated[
        bool | None, Option("--expanding/--rolling", help="The kind of window.")
    ] = None,
    posterior: Annotated[
        bool | None, Option("--posterior/--map", help="What to forecast from.")
    ] = None,
    losses: Annotated[
        str | None, Option(help="The table's losses, such as stein,log_score,crps.")
    ] = None,
    min_age: Annotated[
        int | None, Option(help="A panel: the days before an asset is scored.")
    ] = None,
    method: Method = None,
    weights: Weights = None,
    levels: Levels = None,
    half_life: HalfLife = None,
    output: Annotated[
        Path | None, destination("Write the table: .csv, .xlsx or .tex.", "--output", "-o")
    ] = None,
    plot: Annotated[
        Path | None,
        destination("Draw cumulative differences in the first loss.", suffixes=PICTURES),
    ] = None,
    forecasts: Annotated[
        Path | None,
        destination(
            "Keep the forecasts and losses, as netCDF.",
            suffixes=(".nc", ".nc4", ".cdf", ".h5", ".hdf5", ".netcdf"),
        ),
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
    risk_plot: Annotated[
        Path | None, destination("Draw the returns against the value at risk.", suffixes=PICTURES)
    ] = None,
    scale: Scale,
    beside: Beside,
    hints: Hints,
) -> None:
    """Compare models' forecasts out of sample. Flags override the file."""
    from bayescbf.data.panel import kind_of
    from bayescbf.evaluation import backtest as exercise
    from bayescbf.evaluation import scorer as universe
    from bayescbf.evaluation.accuracy import RISK_LOSSES, least_origins
    from bayescbf.evaluation.distributions import SCORES
    from bayescbf.evaluation.losses import LOSSES
    from bayescbf.evaluation.scorecard import LEAST_FOR_A_SET
    from bayescbf.evaluation.tables import ROOTS
    from bayescbf.models.model_file import ModelFile, tidy
    from bayescbf.models.registry import build_model, model_keys
    from bayescbf.support.files import write_netcdf

    Y = hints.read(data)
    plan = plan or USUAL_PLANS[usual_family(Y)]
    file = ModelFile.read(plan)
    names = (losses or "").replace(",", " ").split() or None
    known = (
        *LOSSES,
        *universe.LOSSES,
        *universe.TURNOVERS,
        *ROOTS,
        *SCORES,
        *RISK_LOSSES,
        "log_score",
    )
    for name in names or ():
        require_choice("loss", re.sub(r"(?<=_loss)_0\.\d+$", "", name), dict.fromkeys(known))
    tables = file.keys.get("models")
    if not isinstance(tables, dict):
        raise InputError(f"{plan} lists no models. Add a table [models.NAME] for each.")
    models = {k: build_model(tidy(v, model_keys(), f"[models.{k}]")) for k, v in tables.items()}
    flags = [
        window,
        horizons and integers(horizons, "--horizons"),
        refit_every,
        expanding,
        posterior,
        seed,
        method,
        portfolio(weights, hints.decimal),
        levels or None,
        half_life,
        min_age,
    ]
    settings: dict[str, Any] = {"window": min(800, 2 * len(Y) // 3)} | file.table(
        "backtest", _BACKTEST_KEYS
    )
    settings |= given(dict(zip(_BACKTEST_KEYS, flags, strict=True))) | beside.read(hints)
    settings["scores"] = [name for name in names or () if name in SCORES]
    if "returns" not in settings and not kind_of(Y).holds_returns:
        refuse({"risk_plot": risk_plot}, "There is no value at risk without --returns")

    with scale.options(f"{data.stem}-{Path(plan).stem}") as options:
        scores = exercise.backtest(Y, models, keep_forecasts=bool(forecasts), **settings, **options)
        names = list(dict.fromkeys(loss for _, loss in scores.tables.columns(names)))
        if output is not None:
            scores.write(output, names)
            wrote(output)
        if plot is not None:
            save_figure(headless_plots().loss_differences(scores, names[0]), plot)
        if risk_plot is not None:
            save_figure(headless_plots().value_at_risk(scores), risk_plot)
        if forecasts is not None:
            write_netcdf(forecasts, scores.losses.assign(forecast=scores.forecasts))
            wrote(forecasts)
    extra = scores.density.mean("origin").to_pandas()
    first = scores.losses.indexes["horizon"][0]
    if len(scores.tables.shared(names[0], first)) >= max(LEAST_FOR_A_SET, least_origins(first)):
        extra[f"confidence set p ({names[0]})"] = scores.confidence_set(
            names[0], random_seed=seed or 0
        )["pvalue"]
    text = f"{scores.to_text(names)}\n\n{tabulate(extra)}"
    emit(as_json, text, table=scores.table(names), first_step=extra, failures=scores.failures)
