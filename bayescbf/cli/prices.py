"""The options that turn prices into matrices."""

import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bayescbf.cli.options import PriceOptions, TextHints, given, is_folder_or_glob, refuse
from bayescbf.support.errors import InputError


def price_hints(hints: TextHints, columns: list[str] | None) -> dict[str, Any]:
    """Give the hints that a reader of prices takes."""
    roles: dict[str, list[str]] = {}
    for text in columns or []:
        role, equals, own = text.partition("=")
        if not equals:
            raise InputError(f"--column takes a role and a column, as in close=5, not {text!r}.")
        roles.setdefault(role.strip(), []).extend(x.strip() for x in own.split(","))
    shared = {name: getattr(hints, name) for name in TextHints.__dataclass_fields__}
    return given(shared | {"columns": roles or None})


def holds_prices(path: Path, hints: dict[str, Any]) -> bool:
    """Tell prices from matrices. A folder or a glob is always prices."""
    from bayescbf.realized.survey import survey

    if "columns" in hints or is_folder_or_glob(path):
        return True
    try:
        return survey(path, hints)[2]
    except InputError as error:  # Only a table of prices is asked for the roles of its prices.
        return "'bid'" in str(error) or "order book" in str(error)


@dataclass(frozen=True)
class Measure(PriceOptions):
    """How a day's prices become a matrix."""

    overnight: Annotated[bool, Option("--overnight", help="Add the overnight return.")] = False
    first_bar: Annotated[
        bool, Option("--first-bar", help="Start each day at its first bar's open.")
    ] = False
    scale: Annotated[float | None, Option(help="The factor on log returns [100].")] = None
    grids: Annotated[int | None, Option(help="ARVM and TARVM: shifted grids [5].")] = None
    debias: Annotated[
        bool | None,
        Option(
            "--debias/--no-debias",
            help="ARVM and TARVM: correct variances for noise (the default).",
        ),
    ] = None
    threshold: Annotated[float | None, Option(help="TARVM: zero smaller covariances.")] = None
    bandwidth: Annotated[
        int | None, Option(help="Kernels: the lags. Pre-averaging: the window.")
    ] = None

    def options(self, hints: TextHints) -> dict[str, Any]:
        """Give the arguments for a reader of prices."""
        options = given(asdict(self))
        early = dict(text.partition("=")[::2] for text in options.pop("early_close", []))
        return price_hints(hints, options.pop("column", None)) | options | {"early_closes": early}

    def panel(self, prices: Any, hints: TextHints, of: str | None = "prices") -> Any:
        """Make a panel."""
        from bayescbf.realized.panel import panel

        options, unused = (
            self.options(hints),
            ("overnight", "first_bar", "grids", "debias", "threshold", "bandwidth"),
        )
        refuse({name: options.pop(name, None) for name in unused}, "A panel holds returns")
        return panel(prices, of, **options)

    def run(self, prices: Any, method: str, hints: TextHints, returns: bool) -> Any:
        """Make the matrices, and with `returns` a pair."""
        from bayescbf.realized.series import ON_A_GRID, realized_covariance

        unused: dict[str, Any] = {"every": self.every} if method not in ON_A_GRID else {}
        if "arvm" not in method:
            unused |= {"grids": self.grids, "debias": None if self.debias is None else True}
        if method in ("weekly", "monthly"):
            unused["overnight"] = self.overnight
        unused["calendar"] = self.calendar
        refuse(unused, f"The method is {method}")
        found = realized_covariance(prices, method=method, returns=returns, **self.options(hints))
        Y = found[0] if returns else found
        print(
            f"Made {len(Y)} matrices of {Y.shape[1]} asset(s) from {Y.attrs['prices']}.",
            file=sys.stderr,
        )
        return found
