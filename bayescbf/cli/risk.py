"""The command that measures the risk of positions."""

from dataclasses import replace
from math import isnan
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.cli.check import Bayesian, obtain
from bayescbf.cli.options import (
    HalfLife,
    Json,
    ModelOptions,
    Money,
    Sampler,
    Seed,
    destination,
    given,
)
from bayescbf.cli.output import emit, save_table
from bayescbf.cli.reading import Beside, Hints
from bayescbf.support.errors import DataWarning, InputError, warn

_POSITIONS = "A file of weights or of money, with a column for each portfolio; or IBM=6e5,KO=4e5."


def _stresses(shocks: list[str], dates: list[str], days: int) -> dict[str, Any]:
    from bayescbf.io.weights import read_weights

    bare = [text for text in shocks if "=" not in text or "%" in text]
    if bare:
        raise InputError(
            f"--shock takes returns by name, in their units, as in SPY=-10, not {bare[0]!r}."
        )
    replays = {f"{days} days from {date}" if days > 1 else date: date for date in dates}
    return {text: read_weights(text, []) for text in shocks} | replays


def _name_the_absent(result: Any, returns: Any, date: str, days: int, held: Any) -> None:
    """Say which positions had no return to replay."""
    from bayescbf.data.array import abridge
    from bayescbf.risk.figures import replayed

    seen = result.history.days
    known = dict(zip(seen.assets, replayed(seen, date, days).sum(axis=0), strict=True))
    absent = [f"{name} ({returns[name]:.3g})" for name in held if isnan(known[name])]
    if absent:
        warn(
            f"From {date}, these positions lack a return, and move as the others imply: "
            f"{abridge(absent, 20)}.",
            DataWarning,
        )


def _table(measured: Any) -> Any:
    """Give a row for each portfolio, and after it one for each of its positions."""
    import pandas as pd

    totals = measured.to_frame()
    parts = measured.contributions
    each = {}
    for name, total in totals.iterrows():
        rows = parts.xs(name, axis=1, level=1) if parts.columns.nlevels > 1 else parts
        rows = rows[rows["weight"] != 0].sort_values("expected_shortfall", ascending=False)
        whole = pd.DataFrame([{"weight": rows["weight"].sum(), **total}], ["(total)"])
        each[name] = pd.concat([whole, rows])[[*rows, *totals.columns[3:]]]
    return pd.concat(each, names=["portfolio", "asset"])


def risk(
    source: Annotated[Path, Argument(help="Prices, a panel, matrices, or a saved result.")],
    positions: Annotated[str | None, Argument(help=f"{_POSITIONS} [equal weights]")] = None,
    *,
    weights: Annotated[
        str | None, Option("--weights", "--positions", help="The positions, as a flag.")
    ] = None,
    level: Annotated[float, Option(help="The tail's probability.")] = 0.01,
    days: Annotated[int, Option("--days", "--horizon", help="How long they are held.")] = 1,
    money: Money = None,
    shock: Annotated[
        list[str] | None, Option(help="A stress test, such as SPY=-10,TLT=2; repeatable.")
    ] = None,
    replay: Annotated[
        list[str] | None, Option(help="Replay the returns of --days from this date; repeatable.")
    ] = None,
    output: Annotated[
        Path | None,
        destination("Write the table: .xlsx, .csv, .json or the like.", "--output", "-o"),
    ] = None,
    half_life: HalfLife = None,
    seed: Seed = None,
    as_json: Json = False,
    choice: ModelOptions,
    posterior: Bayesian = False,
    sampler: Sampler,
    beside: Beside,
    hints: Hints,
) -> None:
    """Give the volatility, value at risk and expected shortfall of positions, and their parts."""
    import pandas as pd

    from bayescbf.data.array import format_label
    from bayescbf.io.weights import read_weights
    from bayescbf.results.archive import is_archive
    from bayescbf.risk.figures import spell

    if positions and weights:
        raise InputError("The positions are given twice. Leave out --weights.")
    stresses = _stresses(shock or [], replay or [], days)
    reading = replace(hints, units=None) if is_archive(source) else hints
    result = obtain(source, choice, sampler, posterior, seed, reading, beside)
    text = positions or weights
    assets = result.history.parts[-1].assets
    books = None if text is None else read_weights(text, assets, hints.decimal, several=True)
    coming = result.forecast(days, random_seed=seed, **given({"half_life": half_life}))
    measured = coming.risk(books, level, days, money=money, units=hints.units)
    about = {
        "units": measured.units,
        "level": level,
        "days": days,
        "as_of": format_label(measured.as_of),
    }
    table = _table(measured)
    shown = f"{measured}"
    record = {"risk": measured.to_frame(), "contributions": table.drop("(total)", level="asset")}
    if stresses:
        gains = {}
        held = record["contributions"].index.unique("asset")
        for name, stress in stresses.items():
            returns = coming.stress(stress, days)
            gains[name] = measured.gains(returns)
            if isinstance(stress, str):
                _name_the_absent(result, returns, stress, days, held)
        record["stress"] = pd.DataFrame(gains).T.rename_axis("stress")
        bare = record["stress"].rename_axis(index=None, columns=None)
        shown += f"\n\nReturns under stress\n{bare.to_string(float_format=spell)}"
        for name, stress in record["stress"].iterrows():
            table[f"return under {name}"] = pd.Series(
                {(k, "(total)"): x for k, x in stress.items()}
            )
    save_table(table.assign(**about), output)
    record["contributions"] = record["contributions"].dropna(axis=1, how="all")
    emit(as_json, shown, model=result.model.name, **about, **record)
