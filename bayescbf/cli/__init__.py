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

_HINT = re.compile(
    r"\b(layout|time|variable|decimal|delimiter|encoding|method|structure|returns|exog|timezone|source_timezone|hours|splits|start|end|of|units)=(?:['\"]([^'\"]*)['\"])?"
)
_FLAGS = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--monthfirst",
    "drop_bad_prices=True": "--drop-bad-prices",
    "max_iterations": "--max-iterations",
    "target_accept": "--target-accept",
    "half_life": "--half-life",
    "first_bar=True": "--first-bar",
    "money=True": "--money",
    "refit=True": "--refit",
    "leverage=True": "--leverage",
    "se fill_missing": "se --missing fill",
    "se MarketHAR": "se --family market-har",
    "min_age": "--min-age",
    "LogCorrelation": "--family log-correlation",
    "under the same name": "under the same name; see --assets and --returns-columns",
    "targeting=False": "--no-targeting",
    "with realized_covariance": "with bayescbf realize",
    "model.sample": "bayescbf sample",
}


def _column_flags(hint: re.Match[str]) -> str:
    pairs = re.findall(r"'(\w+)': (\[.*?\]|[^,]+)", hint[1] or "")
    return " ".join(f"--column {k}={re.sub(r"[][' ]", '', v)}" for k, v in pairs) or "--column"


def _in_flags(message: object) -> str:
    """Rewrite the arguments that a message names as the flags that stand for them."""
    text = _HINT.sub(
        lambda hint: f"--{hint[1].replace('_', '-')} {hint[2] or ''}".strip(), str(message)
    )
    text = re.sub(r"columns=(?:\{(.*?)\})?", _column_flags, text)
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    return text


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
    print(f"Warning: {_in_flags(message)}", file=sys.stderr)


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
            app(arguments, prog_name="bayescbf")
        except (InputError, OSError, MemoryError) as error:
            print(f"Error: {_in_flags(error) or 'out of memory. Ask for less.'}", file=sys.stderr)
            raise SystemExit(1) from None
