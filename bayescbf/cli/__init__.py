"""The command line. Commands import what they need when they run, so that --help is instant."""

import atexit
import gc
import re
import sys
import warnings
from typing import Annotated

import typer

from bayescbf import __version__
from bayescbf.cli import backtest as studies
from bayescbf.cli import check as prediction
from bayescbf.cli import data, demo, risk
from bayescbf.cli import fit as estimation
from bayescbf.cli import forecast as daily
from bayescbf.cli import report as pages
from bayescbf.cli.messages import in_flags
from bayescbf.cli.options import expand_groups
from bayescbf.support.errors import InputError

app = typer.Typer(
    help="Forecast covariance matrices of returns, and their risk. Start with: bayescbf demo",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
_COMMANDS = (
    *(demo.demo, pages.report, data.inspect, data.convert, data.realize),
    *(estimation.fit, estimation.select, estimation.sample),
    *(daily.update, daily.forecast, risk.risk, prediction.check, prediction.compare),
    *(studies.backtest, studies.simulate, studies.montecarlo),
)
for _command in _COMMANDS:
    app.command()(expand_groups(_command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"Warning: {in_flags(message)}", file=sys.stderr)


def _with_negative_positions(arguments: list[str]) -> list[str]:
    """Keep positions such as -0.5,0.5 from being taken for an option. A space before them does."""
    return [
        f" {word}" if re.fullmatch(r"-\.?\d[^,]*(,[^,]+)+", word) else word for word in arguments
    ]


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input gives one message and exit status 1."""
    if arguments is None:  # The process is ours, and a fifth of a short one goes on collecting.
        gc.set_threshold(100_000, 50)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # A console may lack a character of an asset's name.
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(
                _with_negative_positions(sys.argv[1:] if arguments is None else arguments),
                prog_name="bayescbf",
            )
        except (InputError, OSError, MemoryError) as error:
            print(f"Error: {in_flags(error) or 'out of memory. Ask for less.'}", file=sys.stderr)
            raise SystemExit(1) from None
