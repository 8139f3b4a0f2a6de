"""Options that several commands share."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.support.errors import DataWarning, InputError, require_choice, warn
from bayescbf.support.files import is_stream, require_writable


def _is_destination(annotation: Any) -> bool:
    return any(getattr(x, "callback", None) for x in getattr(annotation, "__metadata__", ()))


def _spare_inputs(values: dict[str, Any], written: list[str]) -> None:
    """Refuse to write a file twice, or over one that is read, unless a result replaces a result."""
    files = [values[name].resolve() for name in written if values[name]]
    if twice := [path for path in files if files.count(path) > 1 and not is_stream(path)]:
        raise InputError(f"{twice[0].name} would be written twice. Give each output its own file.")
    given = [x for k, x in values.items() if k not in written]
    read = [x for own in given for x in (own if isinstance(own, list) else [own])]
    for path in (values[name] for name in written if values[name] and values[name].is_file()):
        if any(isinstance(x, Path) and x.is_file() and x.samefile(path) for x in read):
            from bayescbf.results.archive import is_archive

            if not is_archive(path):
                raise InputError(f"{path} is read, and would be overwritten. Write another file.")


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, whose fields become flags."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [p for name in own for p in (members[name].values() if name in groups else [own[name]])]
    flat = list({p.name: p for p in flat}.values())  # Groups may share a flag.
    written = [p.name for p in flat if _is_destination(p.annotation)]

    @wraps(command)
    def run(**values: Any) -> None:
        _spare_inputs(values, written)
        for name, group in groups.items():
            values[name] = group(**{key: values[key] for key in members[name]})
        command(**{name: values[name] for name in own})

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    run.__signature__ = inspect.Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def destination(text: str, *flags: str, suffixes: tuple[str, ...] = ()) -> Any:
    """Make an option for a file to write, which is checked before any work is done."""

    def check(path: Path | None) -> Path | None:
        if path is not None:
            require_writable(path)
            if suffixes:
                require_choice(f"suffix for {path.name}:", path.suffix.lower(), suffixes)
        return path

    return Option(*flags, help=text, callback=check, metavar="FILE")


def refuse(flags: dict[str, Any], reason: str) -> None:
    """Refuse flags that would have no effect."""
    if names := [name for name, value in flags.items() if value is not None and value is not False]:
        spelt = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise InputError(f"{reason}, so {spelt} would have no effect. Leave that out.")


_LATER = ("only", "missing", "units")  # Hints that are applied once the file is read.
PICTURES = (".png", ".pdf", ".svg")
Data = Annotated[
    Path, Argument(help="A file of matrices; or a panel, prices or returns, in a file or a folder.")
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Seed = Annotated[int | None, Option("--seed", "--random-seed", help="Makes the result repeatable.")]
Save = Annotated[
    Path | None,
    destination(
        "Save the result, as netCDF; or its estimates, as .tex, .csv or the like.",
        "--save",
        "--output",
        "-o",
    ),
]
Method = Annotated[
    str | None, Option(help="The intervals: simulation, from the model's law, or bootstrap.")
]
Weights = Annotated[
    str | None, Option(help="A portfolio: 0.5,0.5 or IBM=0.5,MSFT=0.5, or a file [equal].")
]
Money = Annotated[
    bool | None,
    Option("--money/--no-money", help="Whether the positions are money [if any is over 10]."),
]
Levels = Annotated[
    list[float] | None, Option("--level", help="The tail of the value at risk; repeatable.")
]
HalfLife = Annotated[float | None, Option(help="Days over which resampled days lose half their weight.")]
Horizon = Annotated[int, Option(help="How many days ahead.")]


def integers(text: str, flag: str) -> list[int]:
    """Read a list such as 1,5,22."""
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers such as 1,5,22, not {text!r}.") from None


def portfolio(text: str | None, assets: Any, decimal: str | None = None) -> Any:
    """Read --weights, and give one for each asset."""
    from bayescbf.data.labels import portfolio_weights
    from bayescbf.io.weights import read_weights

    if text is None:
        return None
    return portfolio_weights(read_weights(text, assets := list(assets), decimal), assets)


def is_folder_or_glob(path: Path) -> bool:
    """Tell a path that stands for several files."""
    return path.is_dir() or not (path.exists() or set(str(path)).isdisjoint("*?["))


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Keep the options that were set."""
    return {key: value for key, value in values.items() if value is not None}


def _without_new_assets(Y: Any, assets: list[Any], path: Path, chosen: bool) -> Any:
    from bayescbf.data.array import abridge
    from bayescbf.data.labels import positions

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


Column = Annotated[
    list[str] | None,
    Option("--column", help="Prices: a column's role, such as close=Last or time=1; repeatable."),
]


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

    def cut(self, Y: Any) -> Any:
        """Keep the assets that were asked for."""
        from bayescbf.data.labels import positions

        if not self.only:
            return Y
        names = [name.strip() for name in self.only.split(",")]
        if (kept := positions(names, Y.indexes["asset"], "the data")).min() < 0:
            require_choice("asset", names[kept.argmin()], map(str, Y.indexes["asset"]))
        return Y.isel({dim: kept for dim in ("asset", "asset_aux") if dim in Y.dims})

    def with_units(self, data: Any) -> Any:
        """Mark data that were just read with --units."""
        from bayescbf.data.units import require_units, units_of

        require_units(self.units)
        if self.units and units_of(data) not in (None, self.units):
            raise InputError(f"The returns are in {units_of(data)} already. Leave out --units.")
        data.attrs |= given({"units": self.units})
        return data

    def _panel(self, path: Path) -> Any:
        from bayescbf.cli.prices import Measure, price_hints
        from bayescbf.realized.panel import panel

        refuse(
            {k: getattr(self, k) for k in ("layout", "time", "assets", "missing")},
            f"{path} is read as a panel",
        )
        if self.of_prices:
            said = "prices" if self.of_prices.keys() - {"calendar"} else None
            return Measure(**self.of_prices).panel(path, self, self.of or said)
        return panel(path, self.of, **price_hints(self, None))

    @property
    def of_prices(self) -> dict[str, Any]:
        """The flags that were given and that only prices take."""
        own = {name: getattr(self, name) for name in PriceOptions.__dataclass_fields__}
        return {name: value for name, value in own.items() if value}

    def increment(self, paths: list[Path], only: list[Any] | None) -> Any:
        """Describe prices or returns for an update, which knows how the earlier ones were read."""
        from bayescbf.cli.prices import Measure
        from bayescbf.data.units import require_units
        from bayescbf.realized.options import Increment

        unused = {name: getattr(self, name) for name in ("layout", "time", "assets")}
        refuse(unused, f"{paths[0]} holds prices or returns")
        require_units(self.units)
        options = Measure(**self.of_prices).options(self) | {"of": self.of, "units": self.units}
        names = [name.strip() for name in self.only.split(",")] if self.only else only
        source = paths[0] if len(paths) == 1 else paths
        return Increment(source, {name: x for name, x in options.items() if x}, names)

    def _matrices(self, path: Path, earlier: Any) -> Any:
        """Read matrices or a written panel; or else what is plainly prices."""
        from bayescbf.cli.prices import holds_prices, price_hints
        from bayescbf.io.reading import read_after
        from bayescbf.realized.return_tables import wanders_like_prices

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
        earlier: Any = None,
        chosen: bool = False,
        grows: bool = False,
    ) -> Any:
        """Read the data, bad days included: what uses them decides what it can take.

        Days that continue `earlier` ones are filled from them. If their assets were `chosen` with
        --only, any others are left out again; else they join a model that `grows`.
        """
        from bayescbf.data.filling import fill_after
        from bayescbf.data.panel import is_panel

        require_choice("way to treat missing entries", self.missing or "refuse", ("refuse", "fill"))
        said = self.of or self.of_prices or is_folder_or_glob(path)
        as_panel = said or (earlier is not None and earlier.is_panel)
        Y = self.cut(self._panel(path) if as_panel else self._matrices(path, earlier))
        Y = self.with_units(Y)
        if earlier is not None and (chosen or not grows):
            Y = _without_new_assets(Y, earlier.assets, path, chosen)
        if announce:
            form = (
                f"as a panel of {Y.shape[1]} interval(s) a day"
                if is_panel(Y)
                else f"laid out {Y.attrs['layout']}"
            )
            print(
                f"Read {len(Y)} days of {Y.shape[2]} asset(s) from {path.name}, {form}.",
                file=sys.stderr,
            )
        return fill_after(Y, earlier) if self.missing == "fill" and not is_panel(Y) else Y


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

    def read(self, hints: Hints) -> dict[str, Any]:
        """Read the files, as arguments of ``fit``."""
        from bayescbf.io.frames import read_frame

        paths = given({"returns": self.returns, "exog": self.exog})
        frames = {name: read_frame(path, hints.dayfirst) for name, path in paths.items()}
        if self.returns is None:
            refuse({"returns_columns": self.returns_columns}, "There is no --returns")
        elif text := self.returns_columns:
            if not (chosen := frames["returns"].rename(columns=str).filter(like=text)).size:
                raise InputError(f"No header in {self.returns} holds {text!r}. Check its spelling.")
            frames["returns"] = chosen.rename(columns=lambda x: x.replace(text, "").strip(" _.-:"))
        return frames | {k: hints.with_units(x) for k, x in frames.items() if k == "returns"}


@dataclass(frozen=True)
class Scale:
    """Where long work runs, and where it is kept."""

    workers: Annotated[int | None, Option(help="Local processes [one for each core].")] = None
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None
    checkpoint: Annotated[
        Path | None, Option(help="The folder from which a killed run resumes.", metavar="FOLDER")
    ] = None

    @contextmanager
    def options(self, name: str) -> Iterator[dict[str, Any]]:
        """Give a runner's arguments. An unasked checkpoint is removed once the run has ended."""
        import shutil

        from bayescbf.io.formats.objects import optional

        folder = self.checkpoint or Path(f"{name}.checkpoint")
        options: dict[str, Any] = {"workers": self.workers, "checkpoint": folder}
        try:
            if self.scheduler:
                options["client"] = optional("distributed", "cluster").Client(
                    self.scheduler, timeout=10
                )
            yield options
        finally:
            if "client" in options:
                options["client"].close()
        if self.checkpoint is None:
            shutil.rmtree(folder)
