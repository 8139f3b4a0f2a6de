"""Commands that read, convert and make data."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bayescbf.cli.options import Data, Hints, Json, TextHints, destination, given
from bayescbf.cli.output import emit, save_series, wrote

_LISTED = 20


def inspect(data: Data, *, hints: Hints, as_json: Json = False) -> None:
    """Show a file's layout, assets, dates, scale and bad days."""
    from bayescbf.data import inspection

    Y = hints.read(data, announce=False)
    facts, (bad, faults) = inspection.facts(Y), inspection.bad_days(Y, _LISTED)
    lines = [
        f"{name + ':':10}{value}"
        for name, value in (facts | {"Bad days": len(bad) or "none"}).items()
    ]
    lines += [f"  {day}: {fault}" for day, fault in faults["fault"].items()]
    lines += [f"  and {len(bad) - _LISTED} more"] * (len(bad) > _LISTED)
    time = Y.indexes["time"]
    record = {"assets": Y.indexes["asset"], "days": len(time), "first": time[0], "last": time[-1]}
    bad_days = {"bad_days": list(time[bad]), "faults": faults}
    emit(as_json, "\n".join(lines), **Y.attrs, **record, scale=facts.get("Scale"), **bad_days)


def convert(
    data: Data,
    output: Annotated[Path, Argument(help="The file to write; its suffix chooses the format.")],
    to_layout: Annotated[
        str | None, Option(help="For tables: such as full, stacked or long.")
    ] = None,
    *,
    hints: Hints,
) -> None:
    """Write a file's matrices in another format."""
    from bayescbf.data.validation import find_bad_days
    from bayescbf.io.writing import write
    from bayescbf.support.errors import DataWarning, warn

    write(Y := hints.read(data), output, layout=to_layout)
    if count := len(find_bad_days(Y.to_numpy())):
        warn(f"{count} bad day(s) were copied as they are. See bayescbf inspect.", DataWarning)
    wrote(output)


def realize(
    prices: Annotated[list[Path], Argument(help="Files of prices, wide or long, of whole days.")],
    output: Annotated[
        Path | None, destination("Where to write; CSV is printed without it.", "--output", "-o")
    ] = None,
    method: Annotated[
        str, Option(help="plain, arvm, tarvm, kernel, composite, weekly or monthly.")
    ] = "plain",
    every: Annotated[str, Option(help="The grid's step.")] = "5min",
    hours: Annotated[str | None, Option(help="Trading hours, such as 09:30-16:00.")] = None,
    early_close: Annotated[
        list[str] | None, Option(help="A half day, such as 2013-11-29=13:00; repeatable.")
    ] = None,
    timezone: Annotated[str | None, Option(help="The exchange's zone.")] = None,
    source_timezone: Annotated[str | None, Option(help="The zone of stamps without one.")] = None,
    overnight: Annotated[bool, Option("--overnight", help="Add the overnight return.")] = False,
    scale: Annotated[float, Option(help="The factor on log returns.")] = 100.0,
    grids: Annotated[int, Option(help="ARVM and TARVM: shifted grids.")] = 5,
    debias: Annotated[bool, Option(help="ARVM and TARVM: correct variances for noise.")] = True,
    threshold: Annotated[float | None, Option(help="TARVM: zero smaller covariances.")] = None,
    bandwidth: Annotated[int | None, Option(help="Kernels: the number of lags.")] = None,
    drop_bad_prices: Annotated[
        bool, Option("--drop-bad-prices", help="Leave out zero, negative and missing prices.")
    ] = False,
    *,
    hints: TextHints,
) -> None:
    """Turn prices into realized covariance matrices."""
    from bayescbf.realized.series import realized_covariance

    Y = realized_covariance(
        prices,
        every,
        method,
        hours=hours,
        early_closes=dict(text.partition("=")[::2] for text in early_close or []),
        timezone=timezone,
        source_timezone=source_timezone,
        overnight=overnight,
        scale=scale,
        grids=grids,
        debias=debias,
        threshold=threshold,
        bandwidth=bandwidth,
        drop_bad_prices=drop_bad_prices,
        **given(asdict(hints)),
    )
    save_series(Y, output)
