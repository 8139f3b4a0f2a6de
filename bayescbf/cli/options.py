"""Options that several commands share, with those of a model and its sampler."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import is_file, is_stream, require_writable

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from bayescbf.models.factor.result import Fitted
    from bayescbf.models.model_file import ModelFile
    from bayescbf.risk.portfolio import Portfolio

PICTURES = (".png", ".pdf", ".svg")
USUAL_PLANS = {"cbf": "backtest", "market-har": "universe"}  # The backtest of each usual family.
Data = Annotated[
    Path, Argument(help="A file of matrices; or a panel, prices or returns, in a file or a folder.")
]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Seed = Annotated[int | None, Option("--seed", "--random-seed", help="Makes the result repeatable.")]
Method = Annotated[
    str | None,
    Option(help="The intervals: simulation, from the model's distribution, or bootstrap."),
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
HalfLife = Annotated[
    float | None, Option(help="Days over which resampled days lose half their weight.")
]
Horizon = Annotated[int, Option(help="How many days ahead.")]


def _is_destination(annotation: object) -> bool:
    return any(getattr(x, "callback", None) for x in getattr(annotation, "__metadata__", ()))


def _spare_inputs(values: dict[str, object], written: list[str]) -> None:
    """Refuse to write a file twice, or over one that is read, unless a result replaces a result."""
    flat = [
        (k, x)
        for k, value in values.items()
        for x in (value if isinstance(value, list) else [value])
    ]
    outputs = [path for name, path in flat if name in written and isinstance(path, Path)]
    files = [path.resolve() for path in outputs]
    twice = [path for path in files if files.count(path) > 1 and not is_stream(path)]
    if twice:
        raise InputError(f"{twice[0].name} would be written twice. Give each output its own file.")
    read = [x for name, x in flat if name not in written and isinstance(x, Path | str)]
    for path in filter(Path.is_file, outputs):
        if any(is_file(str(x)) and path.samefile(Path(x).expanduser()) for x in read):
            from bayescbf.results.archive import is_archive

            if not is_archive(path):
                raise InputError(f"{path} is read, and would be overwritten. Write another file.")


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, whose fields become flags."""
    declared = inspect.signature(command).parameters
    annotations = {name: p.annotation for name, p in declared.items()}
    groups = {name: annotations[name] for name, kind in annotations.items() if is_dataclass(kind)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [
        p
        for name in declared
        for p in (members[name].values() if name in groups else [declared[name]])
    ]
    flat = list({p.name: p for p in flat}.values())  # Groups may share a flag.
    written = [p.name for p in flat if _is_destination(p.annotation)]

    @wraps(command)
    def run(**values: object) -> None:
        _spare_inputs(values, written)
        for name, group in groups.items():
            values[name] = group(**{key: values[key] for key in members[name]})
        command(**{name: values[name] for name in declared})

    keywords = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in flat]
    vars(run)["__signature__"] = inspect.Signature(keywords)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run


def destination(text: str, *flags: str, suffixes: tuple[str, ...] = ()) -> object:
    """Make an option for a file to write, which is checked before any work is done."""

    def check(paths: Path | list[Path] | None) -> Path | list[Path] | None:
        for path in [paths] if isinstance(paths, Path) else paths or []:
            require_writable(path)
            if suffixes:
                require_choice(f"suffix for {path.name}:", path.suffix.lower(), suffixes)
        return paths

    return Option(*flags, help=text, callback=check, metavar="FILE")


def refuse(flags: Mapping[str, object], reason: str) -> None:
    """Refuse flags that would have no effect."""
    names = [name for name, value in flags.items() if value is not None and value is not False]
    if names:
        spelt = ", ".join(f"--{name.replace('_', '-')}" for name in names)
        raise InputError(f"{reason}, so {spelt} would have no effect. Leave that out.")


Save = Annotated[
    Path | None,
    destination(
        "Save the result, as netCDF; or its estimates, as .tex, .csv or the like.",
        "--save",
        "--output",
        "-o",
    ),
]


def integers(text: str, flag: str) -> list[int]:
    """Read a list such as 1,5,22."""
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers such as 1,5,22, not {text!r}.") from None


def portfolio(text: str | None, decimal: str | None = None, **options: Any) -> "Portfolio | None":
    """Read --weights, which is a file or the positions themselves."""
    from bayescbf.io.positions.amounts import read_inline
    from bayescbf.risk.portfolio import Portfolio

    if text is None:
        return None
    source = text if is_file(text) else read_inline(text)
    return Portfolio(source, decimal=decimal, **options)


def usual_family(Y: "xr.DataArray") -> str:
    """Name the first of the usual families that takes these data."""
    from bayescbf.data.panel import kind_of
    from bayescbf.models.registry import build_model

    return next(name for name in USUAL_PLANS if kind_of(Y).suit(build_model({"family": name})))


def given(values: Mapping[str, object]) -> dict[str, Any]:
    """Keep the options that were set."""
    return {key: value for key, value in values.items() if value is not None}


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


@dataclass(frozen=True)
class Form:
    """A model, apart from its orders. Flags override the model file."""

    model: Annotated[
        str | None, Option("--model", "-m", help="A TOML model file, or a name such as vt-cbf-har.")
    ] = None
    family: Annotated[
        str | None,
        Option(
            help="cbf (the default), market-har (that for a panel), caw, log-correlation, "
            "average, or a baseline."
        ),
    ] = None
    law: Annotated[
        str | None, Option(help="CBF: matrix-f (the default), t-wishart, t-riesz or f-riesz.")
    ] = None
    structure: Annotated[str | None, Option(help="scalar, diagonal (the default) or full.")] = None
    targeting: Annotated[
        bool | None,
        Option("--targeting/--no-targeting", help="Target the sample mean (the default)."),
    ] = None
    rank: Annotated[str | None, Option(help="Model this many factors, or auto.")] = None

    def file(self) -> "ModelFile":
        """Read the model file; without one, give an empty one."""
        from bayescbf.models.model_file import ModelFile

        return ModelFile.read(self.model) if self.model else ModelFile("the flags", {})

    def build(self, needs: str = "fit") -> Any:
        """Make the model, which must have the given method."""
        from bayescbf.core.model import unwrapped
        from bayescbf.models.registry import build_model

        flags = given(asdict(self))
        keys = dict(self.file().keys)
        flags.pop("order", None)  # It needs the data.
        if "windows" in flags:
            flags["windows"] = integers(flags["windows"], "--windows")
        if self.rank not in (None, "auto"):
            flags["rank"] = integers(str(self.rank), "--rank")[0]
        if flags.get("dynamics", keys.get("dynamics")) != keys.get("dynamics"):
            keys = {k: v for k, v in keys.items() if k not in ("p", "q", "k", "windows")}
        model = build_model(keys | flags)
        if not hasattr(unwrapped(model), needs):
            raise InputError(
                f"{model.name} only forecasts. Use --family cbf or log-correlation here."
            )
        return model


@dataclass(frozen=True)
class ModelOptions(Form):
    """A whole model."""

    dynamics: Annotated[str | None, Option(help="bekk (the default), har or score-driven.")] = None
    p: Annotated[int | None, Option("--p", "-p", help="BEKK: lags of Y.")] = None
    q: Annotated[int | None, Option("--q", "-q", help="BEKK: lags of the conditional mean.")] = None
    k: Annotated[int | None, Option("--k", "-k", help="BEKK: matrices for each lag.")] = None
    windows: Annotated[str | None, Option(help="The windows, such as 1,5,22.")] = None
    asymmetric: Annotated[
        bool | None, Option("--asymmetric/--symmetric", help="BEKK, HAR: a term for falling days.")
    ] = None
    order: Annotated[
        str | None, Option(help="Riesz distributions: the assets, first to last; or best.")
    ] = None
    leverage: Annotated[
        bool | None,
        Option("--leverage/--no-leverage", help="Log-correlation: let returns drive it."),
    ] = None

    weekdays: Annotated[
        bool | None,
        Option("--weekdays/--no-weekdays", help="MarketHAR: effects of the day of the week."),
    ] = None

    def suited_to(self, Y: "xr.DataArray", needs: str, returns: "pd.DataFrame | None") -> Any:
        """Make the model, with any order of these assets."""
        is_chosen = self.family or self.model
        model = (self if is_chosen else replace(self, family=usual_family(Y))).build(needs)
        names = [str(name) for name in Y.indexes["asset"]]
        if not hasattr(model, "best_order"):
            refuse({"order": self.order}, f"{model.name} takes no order of the assets")
        if self.order in (None, "best"):
            return model.best_order(Y, returns=returns) if self.order else model
        wanted = [name.strip() for name in str(self.order).split(",")]
        for name in wanted:
            require_choice("asset", name, names)
        return replace(model, order=[names.index(name) for name in wanted])

    def fit(self, Y: "xr.DataArray", needs: str = "fit", **options: object) -> "Fitted":
        """Fit the model, with the file's pre-sample values if it has them."""
        from bayescbf.core.model import unwrapped

        model = self.suited_to(Y, needs, options.get("returns"))
        options = given(options | {"presample": self.file().keys.get("presample")})
        taken = inspect.signature(unwrapped(model).fit).parameters
        refuse(
            {k: v for k, v in options.items() if k not in taken}, f"{model.name} has no likelihood"
        )
        return model.fit(Y, **options)


@dataclass(frozen=True)
class Sampler:
    """Settings of NUTS. Flags override a model file's [sample] table."""

    draws: Annotated[int | None, Option(help="Kept draws in each chain [1000].")] = None
    tune: Annotated[int | None, Option(help="Warm-up draws in each chain [250].")] = None
    chains: Annotated[int | None, Option(help="The number of chains [4].")] = None
    cores: Annotated[int | None, Option(help="Chains that run at once.")] = None
    target_accept: Annotated[float | None, Option(help="Raise it against divergences.")] = None
    nuts_sampler: Annotated[str | None, Option(help="nutpie (the default) or pymc.")] = None
    priors: Annotated[str | None, Option(help="default, pooled or flat.")] = None

    def run(
        self,
        choice: ModelOptions,
        Y: "xr.DataArray",
        seed: int | None,
        laplace: bool = False,
        **data: "pd.DataFrame",
    ) -> "Fitted":
        """Sample the model."""
        file = choice.file()
        model = choice.suited_to(Y, "laplace" if laplace else "sample", data.get("returns"))
        stated = {"priors": file.priors, "presample": file.keys.get("presample")}
        options = stated | file.table("sample", asdict(self)) | given(asdict(self))
        if laplace:
            flags = {k: v for k, v in asdict(self).items() if k not in ("priors", "draws")}
            refuse(flags, "The Laplace approximation runs no chains")
            kept = {key: options[key] for key in ("priors", "presample", "draws") if key in options}
            return model.laplace(Y, random_seed=seed, **kept, **data)
        return model.sample(Y, random_seed=seed, **options, **data)
