"""Commands that read, convert and make data."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from bayescbf.cli.options import Data, Json, destination, refuse
from bayescbf.cli.output import emit, save_series, save_table, tabulate, wrote
from bayescbf.cli.reading import Hints, Measure, TextHints, holds_prices, price_hints
from bayescbf.support.errors import InputError

if TYPE_CHECKING:
    from bayescbf.data.inspection import Description


def _show(description: "Description", as_json: bool) -> None:
    lines = [f"{name + ':':10}{value}" for name, value in description.facts.items()]
    lines += [f"  {detail}" for detail in description.details]
    lines += [f"\n{tabulate(table)}" for table in description.tables]
    emit(as_json, "\n".join(lines), **description.record)


def _inspect_prices(data: Path, hints: Hints, as_json: bool) -> None:
    from bayescbf.data.inspection import describe_calendar, presence
    from bayescbf.io.prices.survey import survey

    reading_hints = price_hints(hints, hints.column)
    many = data.is_dir() or "*" in str(data)
    used = {*reading_hints, "column", *hints.of_prices} - {"start", "end"}
    refuse(
        {k: v for k, v in vars(hints).items() if k not in used},
        f"{data} holds prices",
    )
    facts, roles, _ = survey(data, reading_hints)
    tables = [roles.to_string()]
    record = {"columns": roles}
    try:
        with warnings.catch_warnings(action=None if many else "ignore"):
            days = Measure(**hints.of_prices).panel(data, hints)
    except InputError:  # The roles above are what helps to correct that.
        if hints.of_prices.keys() - {"column"}:
            raise
    else:
        facts["Calendar"] = describe_calendar(days)
        record["presence"] = presence(days)
        tables.append(tabulate(record["presence"]))
    lines = [f"{name + ':':10}{value}" for name, value in facts.items()]
    lines += [f"\n{table}" for table in tables]
    emit(as_json, "\n".join(lines), **facts, **record)


def inspect(
    data: Annotated[Path, Argument(help="A file of matrices; or a file or folder of prices.")],
    *,
    prices: Annotated[
        bool, Option("--prices", help="It holds prices, whatever it looks like.")
    ] = False,
    hints: Hints,
    as_json: Json = False,
) -> None:
    """Show a file's layout, assets, dates and bad days; or its prices, and who is present."""
    from bayescbf.data.inspection import describe
    from bayescbf.io.formats.panels import read_panel

    told = hints.layout or hints.of or read_panel(data) is not None
    if prices or (not told and holds_prices(data, price_hints(hints, hints.column))):
        _inspect_prices(data, hints, as_json)
    else:
        _show(describe(hints.read(data, announce=False)), as_json)


def convert(
    data: Data,
    output: Annotated[Path, Argument(help="The file to write; its suffix chooses the format.")],
    to_layout: Annotated[
        str | None, Option(help="For tables: such as full, stacked or long.")
    ] = None,
    *,
    hints: Hints,
) -> None:
    """Write matrices in another format; or a panel, as .parquet or .nc."""
    from bayescbf.data.inspection import bad_days
    from bayescbf.io.writing import write
    from bayescbf.support.errors import DataWarning, warn

    Y = hints.read(data)
    write(Y, output, layout=to_layout)
    count = len(bad_days(Y, 0)[0])
    if count:
        warn(f"{count} bad day(s) were copied as they are. See bayescbf inspect.", DataWarning)
    wrote(output)


def realize(
    prices: Annotated[
        list[Path], Argument(help="Files, folders or globs of trades, quotes or bars.")
    ],
    output: Annotated[
        Path | None, destination("Where to write; CSV is printed without it.", "--output", "-o")
    ] = None,
    method: Annotated[
        str,
        Option(
            help="plain, arvm, tarvm, kernel, composite, bipower, preaveraged, weekly or "
            "monthly; or panel, for the returns."
        ),
    ] = "plain",
    returns: Annotated[Path | None, destination("Write the daily returns too.")] = None,
    *,
    measure: Measure,
    hints: TextHints,
) -> None:
    """Turn prices into realized covariance matrices, or into a panel."""
    if method == "panel":
        refuse({"returns": returns}, "A panel holds its own returns")
        if output is None:
            raise InputError("A panel is not printed. Give --output, as .parquet or .nc.")
        save_series(measure.panel(prices, hints), output)
        return
    made = measure.run(prices, method, hints, returns is not None)
    save_series(made if returns is None else made[0], output)
    if returns is not None:
        save_table(made[1], returns)
