"""The options that say how data are read."""

import sys
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from bayescbf.cli.options import (
    given,
    refuse,
)
from bayescbf.support.errors import DataWarning, InputError, require_choice, warn

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from bayescbf.data.observations import Observations
    from bayescbf.data.types import Label
    from bayescbf.io.prices.options import Increment

_LATER = ("only", "missing", "units")  # Hints that are applied once the file is read.
Column = Annotated[
    list[str] | None,
    Option("--column", help="Prices: a column's role, such as close=Last or time=1; repeatable."),
]


def is_folder_or_glob(path: Path) -> bool:
    """Tell a path that stands for several files."""
    return path.is_dir() or not (path.exists() or set(str(path)).isdisjoint("*?["))


def _without_new_assets(
    Y: "xr.DataArray", assets: list["Label"], path: Path, chosen: bool
) -> "xr.DataArray":
    from bayescbf.data.array import abridge, positions

    known = positions(Y.indexes["asset"], assets, "the result") >= 0
    if known.all() or not known.any():
        return Y
    names = abridge(list(map(str, Y.indexes["asset"][~known])), 20)
    fact = f"{path.name} holds assets that the result lacks: {names}"
    if not chosen:
        only = ",".join(map(str, Y.indexes["asset"][known]))
        raise InputError(
            f"{fact}. Fit again to take them in, or leave them out with --only {only}."
        )
    warn(f"{fact}. They were left out; fit again to take them in.", DataWarning)
    return Y.isel({dim: known for dim in ("asset", "asset_aux") if dim in Y.dims})


@dataclass(frozen=True)
class TextHints:
    """How a file is written."""

    variable: Annotated[str | None, Option(help="The object or sheet to read.")] = None
    dayfirst: Annotated[
        bool | None, Option("--dayfirst/--monthfirst", help="How to read 01/02/2001.")
    ] = None
    decimal: Annotated[str | None, Option(help="The decimal mark.")] = None
    delimiter: Annotated[str | None, Option(help="What separates the cells.")] = None
    encoding: Annotated[str | None, Option(help="The text's encoding.")] = None
    start: Annotated[str | None, Option(help="The first day to keep.")] = None
    end: Annotated[str | None, Option(help="The last day to keep.")] = None


@dataclass(frozen=True)
class PriceOptions:
    """How prices are read, for matrices or for a panel."""

    every: Annotated[str | None, Option(help="The grid's step [5min].")] = None
    hours: Annotated[str | None, Option(help="Trading hours, such as 09:30-16:00.")] = None
    early_close: Annotated[
        list[str] | None, Option(help="A half day, such as 2013-11-29=13:00; repeatable.")
    ] = None
    timezone: Annotated[str | None, Option(help="The exchange's zone.")] = None
    source_timezone: Annotated[str | None, Option(help="The zone of stamps without one.")] = None
    drop_bad_prices: Annotated[
        bool, Option("--drop-bad-prices", help="Leave out zero, negative and missing prices.")
    ] = False
    splits: Annotated[
        str | None,
        Option(help="Apply those that are detected, or a file of asset, date and ratio."),
    ] = None
    column: Column = None
    differences: Annotated[
        str | None,
        Option(
            help="Take the plain changes of these series, with commas, or of all: yields, spreads."
        ),
    ] = None
    calendar: Annotated[
        str | None,
        Option(help="A panel's days: an asset's name, weekdays, all, or a file of dates."),
    ] = None


@dataclass(frozen=True)
class Hints(PriceOptions, TextHints):
    """What a file holds, and how its matrices are laid out."""

    layout: Annotated[str | None, Option(help="Such as lower-by-row; asked for if needed.")] = None
    time: Annotated[str | None, Option(help="The axis of the days: first or last.")] = None
    assets: Annotated[str | None, Option(help="Names for the assets, with commas.")] = None
    only: Annotated[str | None, Option(help="Keep these assets alone, with commas.")] = None
    missing: Annotated[
        str | None, Option(help="fill: complete missing entries from earlier days.")
    ] = None
    of: Annotated[str | None, Option(help="prices or returns: read a panel of them.")] = None

    units: Annotated[
        str | None, Option(help="percent or decimal: those of the returns, unless prices are read.")
    ] = None

    def cut(self, Y: "xr.DataArray") -> "xr.DataArray":
        """Keep the assets that were asked for."""
        from bayescbf.data.array import positions

        if not self.only:
            return Y
        names = [name.strip() for name in self.only.split(",")]
        kept = positions(names, Y.indexes["asset"], "the data")
        if kept.min() < 0:
            require_choice("asset", names[kept.argmin()], map(str, Y.indexes["asset"]))
        return Y.isel({dim: kept for dim in ("asset", "asset_aux") if dim in Y.dims})

    def with_units[T: "xr.DataArray | pd.DataFrame"](self, data: T) -> T:
        """Mark data that were just read with --units."""
        from bayescbf.data.units import require_units, units_of

        require_units(self.units)
        if self.units and units_of(data) not in (None, self.units):
            raise InputError(f"The returns are in {units_of(data)} already. Leave out --units.")
        data.attrs |= given({"units": self.units})
        return data

    def _panel(self, path: Path) -> "xr.DataArray":
        from bayescbf.io.panel import panel

        refuse(
            {k: getattr(self, k) for k in ("layout", "time", "assets", "missing")},
            f"{path} is read as a panel",
        )
        if self.of_prices:
            said = "prices" if self.of_prices.keys() - {"calendar", "differences"} else None
            return Measure(**self.of_prices).panel(path, self, self.of or said)
        return panel(path, self.of, **price_hints(self, None))

    @property
    def of_prices(self) -> dict[str, Any]:
        """The flags that were given and that only prices take."""
        flags = {name: getattr(self, name) for name in PriceOptions.__dataclass_fields__}
        return {name: value for name, value in flags.items() if value}

    def increment(self, paths: list[Path], only: list["Label"] | None) -> "Increment":
        """Describe prices or returns for an update, which knows how the earlier ones were read."""
        from bayescbf.data.units import require_units
        from bayescbf.io.prices.options import Increment

        unused = {name: getattr(self, name) for name in ("layout", "time", "assets")}
        refuse(unused, f"{paths[0]} holds prices or returns")
        require_units(self.units)
        options = Measure(**self.of_prices).options(self) | {"of": self.of, "units": self.units}
        names = [name.strip() for name in self.only.split(",")] if self.only else only
        source = paths[0] if len(paths) == 1 else paths
        return Increment(source, {name: x for name, x in options.items() if x}, names)

    def _matrices(self, path: Path, earlier: "Observations | None") -> "xr.DataArray":
        """Read matrices or a written panel; or else what is plainly prices."""
        from bayescbf.io.reading import read_after
        from bayescbf.io.return_tables import wanders_like_prices

        others = {*_LATER, *PriceOptions.__dataclass_fields__}
        hints = {k: x for k, x in given(asdict(self)).items() if k not in others}
        if self.assets:
            hints["assets"] = [name.strip() for name in self.assets.split(",")]
        try:
            return read_after(path, earlier, False, **hints)
        except InputError as error:
            if earlier is not None or self.layout or not path.is_file():
                raise
            if holds_prices(path, price_hints(self, None)):
                return self._panel(path)
            with suppress(InputError):  # Closes in a column for each asset have no telling header.
                if wanders_like_prices(path, price_hints(self, None)):
                    return self._panel(path)
            error.args = (f"{error} (For prices or returns, give --of.)",)
            raise

    def read(
        self,
        path: Path,
        announce: bool = True,
        earlier: "Observations | None" = None,
        chosen: bool = False,
        grows: bool = False,
    ) -> "xr.DataArray":
        """Read the data, bad days included: what uses them decides what it can take.

        Days that continue `earlier` ones are filled from them. If their assets were `chosen` with
        --only, any others are left out again; else they join a model that `grows`.
        """
        from bayescbf.data.cleaning import fill_after
        from bayescbf.data.inspection import describe_layout

        require_choice("way to treat missing entries", self.missing or "refuse", ("refuse", "fill"))
        said = self.of or self.of_prices or is_folder_or_glob(path)
        as_panel = said or (earlier is not None and earlier.holds_returns)
        Y = self.cut(self._panel(path) if as_panel else self._matrices(path, earlier))
        Y = self.with_units(Y)
        if earlier is not None and (chosen or not grows):
            Y = _without_new_assets(Y, earlier.assets, path, chosen)
        if announce:
            form = describe_layout(Y)
            print(
                f"Read {len(Y)} days of {Y.shape[2]} asset(s) from {path.name}, {form}.",
                file=sys.stderr,
            )
        return fill_after(Y, earlier) if self.missing == "fill" else Y


@dataclass(frozen=True)
class Beside:
    """What comes with the matrices, day by day."""

    returns: Annotated[
        Path | None, Option(help="Daily returns, a column for each asset.", metavar="FILE")
    ] = None
    returns_columns: Annotated[
        str | None, Option(help="Take only the returns whose header holds this text.")
    ] = None
    exog: Annotated[Path | None, Option(help="Regressors, a column for each.", metavar="FILE")] = (
        None
    )

    def read(self, hints: Hints) -> dict[str, "pd.DataFrame"]:
        """Read the files, as arguments of ``fit``."""
        from bayescbf.io.frames import read_frame

        paths = given({"returns": self.returns, "exog": self.exog})
        frames = {name: read_frame(path, hints.dayfirst) for name, path in paths.items()}
        if self.returns is None:
            refuse({"returns_columns": self.returns_columns}, "There is no --returns")
        elif self.returns_columns:
            text = self.returns_columns
            chosen = frames["returns"].rename(columns=str).filter(like=text)
            if not chosen.size:
                raise InputError(f"No header in {self.returns} holds {text!r}. Check its spelling.")
            frames["returns"] = chosen.rename(columns=lambda x: x.replace(text, "").strip(" _.-:"))
        return frames | {k: hints.with_units(x) for k, x in frames.items() if k == "returns"}


def price_hints(hints: TextHints, columns: list[str] | None) -> dict[str, Any]:
    """Give the hints that a reader of prices takes."""
    roles: dict[str, list[str]] = {}
    for text in columns or []:
        role, equals, headers = text.partition("=")
        if not equals:
            raise InputError(f"--column takes a role and a column, as in close=5, not {text!r}.")
        roles.setdefault(role.strip(), []).extend(x.strip() for x in headers.split(","))
    shared = {name: getattr(hints, name) for name in TextHints.__dataclass_fields__}
    return given(shared | {"columns": roles or None})


def holds_prices(path: Path, hints: dict[str, object]) -> bool:
    """Tell prices from matrices. A folder or a glob is always prices."""
    from bayescbf.io.prices.survey import survey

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
        if self.differences:
            names = [name.strip() for name in self.differences.split(",")]
            options["differences"] = self.differences == "all" or names
        early = dict(text.partition("=")[::2] for text in options.pop("early_close", []))
        return price_hints(hints, options.pop("column", None)) | options | {"early_closes": early}

    def panel(
        self, prices: Path | list[Path], hints: TextHints, of: str | None = "prices"
    ) -> "xr.DataArray":
        """Make a panel."""
        from bayescbf.io.panel import panel

        options = self.options(hints)
        unused = ("overnight", "first_bar", "grids", "debias", "threshold", "bandwidth")
        refuse({name: options.pop(name, None) for name in unused}, "A panel holds returns")
        return panel(prices, of, **options)

    def run(self, prices: Path | list[Path], method: str, hints: TextHints, returns: bool) -> Any:
        """Make the matrices, and with `returns` a pair."""
        from bayescbf.realized.series import ON_A_GRID, realized_covariance

        unused: dict[str, object] = {"every": self.every} if method not in ON_A_GRID else {}
        if "arvm" not in method:
            unused |= {"grids": self.grids, "debias": None if self.debias is None else True}
        if method in ("weekly", "monthly"):
            unused["overnight"] = self.overnight
        unused |= {"calendar": self.calendar, "differences": self.differences}
        refuse(unused, f"The method is {method}")
        made = realized_covariance(prices, method=method, returns=returns, **self.options(hints))
        Y = made[0] if returns else made
        print(
            f"Made {len(Y)} matrices of {Y.shape[1]} asset(s) from {Y.attrs['prices']}.",
            file=sys.stderr,
        )
        return made
