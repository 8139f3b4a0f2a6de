"""The commands of a daily job: take in the new days, and forecast."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bayescbf.cli.check import Bayesian, Source, obtain
from bayescbf.cli.options import (
    PICTURES,
    HalfLife,
    Horizon,
    Json,
    Levels,
    Method,
    ModelOptions,
    Sampler,
    Seed,
    Weights,
    destination,
    given,
    portfolio,
    refuse,
)
from bayescbf.cli.output import (
    emit,
    has_chosen_assets,
    headless_plots,
    save_figure,
    save_result,
    save_table,
    tabulate,
)
from bayescbf.cli.reading import Beside, Hints
from bayescbf.support.errors import InputError
from bayescbf.support.files import locked

if TYPE_CHECKING:
    import pandas as pd

    from bayescbf.data.observations import Observations
    from bayescbf.forecast.forecast import Forecast
    from bayescbf.models.factor.result import Fitted
    from bayescbf.risk.portfolio import Portfolio


def _seen(result: "Fitted") -> tuple[int, str]:
    """Count the days that a result has seen, and name the last."""
    from bayescbf.core.model import unwrapped
    from bayescbf.data.array import format_label

    parts = unwrapped(result).history.parts
    return sum(map(len, parts)), format_label(parts[-1].time[-1])


def _are_prices(paths: list[Path], hints: Hints, seen: "Observations") -> bool:
    """Tell whether the result reads these files itself, as it does all tables for a dated panel."""
    from bayescbf.cli.reading import holds_prices, price_hints
    from bayescbf.io.return_tables import holds_array

    if seen.holds_returns:
        return seen.time.dtype.kind == "M" and not any(map(holds_array, paths))
    if "method" not in seen.provenance.options or hints.layout:
        return False
    if hints.of_prices or holds_prices(paths[0], price_hints(hints, None)):
        return True
    try:
        replace(hints, missing=None).read(paths[0], False, seen, grows=True)
    except InputError:
        return True
    return False


def updated(
    result: "Fitted", paths: list[Path], hints: Hints, beside: Beside, chosen: bool, **last: Any
) -> "Fitted":
    """Take in files, which may come in any order if they have dates."""
    from bayescbf.data.continuation import RevisedError

    data = beside.read(hints)
    seen = result.history.parts[-1]
    only = seen.assets if chosen else None
    if _are_prices(paths, hints, seen):
        return result.update(hints.increment(paths, only), **data, **last)
    if len(paths) > 1:
        earlier = seen if seen.holds_returns else None
        series = [replace(hints, missing=None).read(x, False, earlier, grows=True) for x in paths]
        if all(Y.indexes["time"].dtype.kind == "M" for Y in series):
            firsts = [Y.indexes["time"][0] for Y in series]
            paths = [path for _, path in sorted(zip(firsts, paths, strict=True))]
    for i, path in enumerate(paths, 1):
        days = result.history.days
        Y = hints.read(path, True, days, chosen, days.holds_returns or result.model.takes_absence)
        try:
            result = result.update(Y, **data, **(last if i == len(paths) else {}))
        except RevisedError:
            if not last.get("refit"):
                raise
            result = result.update(Y, **data, **last)
    return result


def update(
    result: Annotated[Path, Argument(help="A saved result.")],
    data: Annotated[list[Path], Argument(help="The new days, or the whole growing file.")],
    *,
    refit: Annotated[
        bool, Option("--refit", help="Estimate again on all the days, and accept revisions.")
    ] = False,
    output: Annotated[
        Path | None, destination("Save here, and leave RESULT as it is.", "--output", "-o")
    ] = None,
    seed: Seed = None,
    as_json: Json = False,
    beside: Beside,
    hints: Hints,
) -> None:
    """Add new days to a saved result. Running it twice changes nothing."""
    from bayescbf.core.model import unwrapped
    from bayescbf.models.restoring import load

    if not refit:
        refuse({"seed": seed}, "Without --refit nothing is drawn")
    with locked(output or result):
        old = load(result)
        chosen = has_chosen_assets(result)
        new = updated(old, data, hints, beside, chosen, refit=refit, random_seed=seed)
        inner = [unwrapped(each).history for each in (old, new)]
        changed = inner[0] is not inner[1]
        if changed or output:
            save_result(new, output or result, chosen, tables=False)
    before, _ = _seen(old)
    after, as_of = _seen(new)
    refitted = refit and changed
    done = f"Added {after - before} day(s){' and estimated again' * refitted}"
    if after == before and not refitted:
        done = "Took in later prices, but no new day" if changed else "Nothing new"
    record = {"model": new.model.name, "as_of": as_of, "days": after, "added": after - before}
    emit(as_json, f"{done}. As of {as_of}, it has seen {after} days.", **record, refitted=refitted)


def _variance_table(coming: "Forecast", prob: float) -> "pd.DataFrame":
    import pandas as pd

    mean = coming.variances
    columns = {"mean": mean.to_numpy().ravel()}
    if coming.predictor:
        lower, upper = coming.interval(prob, "variance").to_numpy().reshape(2, -1)
        columns |= {f"lower {prob * 100:g}%": lower, f"upper {prob * 100:g}%": upper}
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product([mean.indexes["horizon"], mean.indexes["asset"]])
    )


def _portfolio_table(coming: "Forecast", prob: float, weights: "Portfolio") -> "pd.DataFrame":
    import pandas as pd

    mean = coming.volatility(weights)
    columns = {"volatility": mean.to_numpy()}
    if coming.predictor:
        columns["lower"], columns["upper"] = coming.interval(prob, "volatility", weights).to_numpy()
    return pd.DataFrame(columns, mean.indexes["horizon"])


def forecast(
    source: Source,
    *,
    horizon: Horizon = 10,
    method: Method = None,
    prob: Annotated[float | None, Option(help="The intervals' probability [0.9].")] = None,
    cumulative: Annotated[bool, Option("--cumulative", help="Sum over the horizon.")] = False,
    weights: Weights = None,
    levels: Levels = None,
    half_life: HalfLife = None,
    scenario: Annotated[
        Path | None, Option(help="The regressors of the coming days.", metavar="FILE")
    ] = None,
    update: Annotated[
        list[Path] | None, Option(help="Later days, added without a refit; repeatable.")
    ] = None,
    save: Annotated[Path | None, destination("Save the result, with any days added.")] = None,
    output: Annotated[
        Path | None, destination("Write every entry's forecast.", "--output", "-o")
    ] = None,
    risk_output: Annotated[Path | None, destination("Write the value at risk.")] = None,
    plot: Annotated[Path | None, destination("Draw a fan chart.", suffixes=PICTURES)] = None,
    seed: Seed = None,
    as_json: Json = False,
    choice: ModelOptions,
    posterior: Bayesian = False,
    sampler: Sampler,
    beside: Beside,
    hints: Hints,
) -> None:
    """Forecast the coming matrices, with intervals; given returns, the value at risk too."""
    import xarray as xr

    from bayescbf.data.array import format_label
    from bayescbf.results.archive import is_archive
    from bayescbf.risk.portfolio import matched

    with locked(save):
        result = obtain(
            source, choice, sampler, posterior, seed, hints, beside, more_data=bool(update)
        )
        chosen = has_chosen_assets(source) if is_archive(source) else bool(hints.only)
        if update:
            result = updated(result, update, hints, beside, chosen)
            if save is None and is_archive(source):
                print(f"{source} is unchanged. To keep the new days, give --save.", file=sys.stderr)
        if save is not None:
            save_result(result, save, chosen, tables=False)
    has_returns = result.history.parts[0].returns is not None
    if method != "bootstrap" and not has_returns:
        refuse({"half_life": half_life}, "Nothing is resampled without --method bootstrap")
    options = given({"method": method, "half_life": half_life, "exog": scenario})
    coming = result.forecast(horizon, random_seed=seed, **options)
    if not coming.predictor:
        refuse(
            {"prob": prob, "method": method},
            f"{result.model.name} has only a bootstrap's intervals",
        )
    coming, as_of = coming.cumulative() if cumulative else coming, format_label(coming.as_of)
    prob = 0.9 if prob is None else prob
    w = portfolio(weights, hints.decimal)
    texts = {f"Variance forecasts as of {as_of}": _variance_table(coming, prob)}
    stamp = {"as_of": as_of} | ({"cumulative": True} if cumulative else {})
    record = {"model": result.model.name, "prob": prob} | stamp
    if w is not None:
        record["portfolio"] = texts["The portfolio's volatility"] = _portfolio_table(
            coming, prob, w
        )
    if has_returns or levels or risk_output:
        both = (coming.value_at_risk, coming.expected_shortfall)
        risk = xr.merge([measure(levels or [0.01], w) for measure in both]).to_dataframe()
        last = result.history.parts[-1]
        is_money = w is not None and matched(w, last.assets, last.provenance).is_money
        units = "money" if is_money else "the returns' units"
        record["risk"] = texts[f"The portfolio's risk as of {as_of}, in {units}"] = risk
        save_table(risk.assign(**stamp), risk_output)
    if output or as_json:
        record["forecast"] = table = coming.to_frame(prob)
        save_table(table.assign(**stamp), output)
    if plot is not None:
        seen = None if cumulative or not len(result.history.days) else result.history.days.labelled
        save_figure(headless_plots().fan(coming, seen), plot)
    text = "\n\n".join(f"{title}\n{tabulate(table)}" for title, table in texts.items())
    emit(as_json, text, **record)
