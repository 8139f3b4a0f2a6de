"""Options that several commands share."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.files import require_writable


def expand_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, whose fields become flags."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: p.annotation for name, p in own.items() if is_dataclass(p.annotation)
    }
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [p for name in own for p in (members[name].values() if name in groups else [own[name]])]

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{key: values.pop(key) for key in members[name]})
        command(**values)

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


PICTURES = (".png", ".pdf", ".svg")
Data = Annotated[Path, Argument(help="A file of covariance matrices, in any usual format.")]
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
Levels = Annotated[
    list[float] | None, Option("--level", help="The tail of the value at risk; repeatable.")
]
HalfLife = Annotated[float | None, Option(help="Days over which the bootstrap forgets half [100].")]
Horizon = Annotated[int, Option(help="How many days ahead.")]


def integers(text: str, flag: str) -> list[int]:
    """Read a list such as 1,5,22."""
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers such as 1,5,22, not {text!r}.") from None


def portfolio(text: str | None) -> Any:
    """Read weights: 0.5,0.5 or IBM=0.5,MSFT=0.5, or a file with a row or a column of them."""
    from bayescbf.io.frames import read_weights

    if text is None or Path(text).is_file():
        return text and read_weights(text)
    parts = [part.rpartition("=") for part in text.split(",")]
    try:
        named = {name.strip(): float(value) for name, _, value in parts}
        return (
            named
            if len(named) == len(parts) and "" not in named
            else [float(x) for x in text.split(",")]
        )
    except ValueError:
        raise InputError(
            f"--weights takes a file, or numbers as in 0.5,0.5 or IBM=0.5,MSFT=0.5, not {text!r}."
        ) from None


def given(values: dict[str, Any]) -> dict[str, Any]:
    """Keep the options that were set."""
    return {key: value for key, value in values.items() if value is not None}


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
class Hints(TextHints):
    """How a file of matrices is laid out."""

    layout: Annotated[str | None, Option(help="Such as lower-by-row; asked for if needed.")] = None
    time: Annotated[str | None, Option(help="The axis of the days: first or last.")] = None
    assets: Annotated[str | None, Option(help="Names for the assets, with commas.")] = None
    only: Annotated[str | None, Option(help="Keep these assets alone, with commas.")] = None
    missing: Annotated[
        str | None, Option(help="fill: complete missing entries from earlier days.")
    ] = None

    def read(self, path: Path, announce: bool = True, earlier: Any = None) -> Any:
        """Read the data, bad days included: what uses them decides what it can take.

        Days that continue `earlier` ones are cut to their assets, and filled from them.
        """
        from bayescbf.data.filling import fill_after
        from bayescbf.io.reading import read

        hints = given(asdict(self))
        only, missing = hints.pop("only", None), hints.pop("missing", "refuse")
        require_choice("way to treat missing entries", missing, ("refuse", "fill"))
        if self.assets:
            hints["assets"] = [name.strip() for name in self.assets.split(",")]
        Y = read(path, strict=False, **hints)
        position = {str(name): i for i, name in enumerate(Y.indexes["asset"])}
        names = [name.strip() for name in only.split(",")] if only else []
        if earlier is not None and not only and set(map(str, earlier.assets)) < position.keys():
            names = list(map(str, earlier.assets))
        for name in names:
            require_choice("asset", name, position)
        if kept := [position[name] for name in names]:
            Y = Y[:, kept, kept]
        if announce:
            size = f"{len(Y)} days of {Y.shape[1]} asset(s)"
            print(f"Read {size} from {path.name}, laid out {Y.attrs['layout']}.", file=sys.stderr)
        return fill_after(Y, earlier) if missing == "fill" else Y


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

    def read(self, hints: TextHints) -> dict[str, Any]:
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
        return frames


@dataclass(frozen=True)
class Form:
    """A model, apart from its orders. Flags override the model file."""

    model: Annotated[
        str | None, Option("--model", "-m", help="A TOML model file, or a name such as vt-cbf-har.")
    ] = None
    family: Annotated[
        str | None, Option(help="cbf (the default), caw, log-correlation, average, or a baseline.")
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

    def file(self) -> Any:
        """Read the model file; without one, give an empty one."""
        from bayescbf.models.model_file import ModelFile

        return ModelFile.read(self.model) if self.model else ModelFile("the flags", {})

    def build(self, needs: str = "fit") -> Any:
        """Make the model, which must have the given method."""
        from bayescbf.models.registry import build_model

        flags, keys = given(asdict(self)), dict(self.file().keys)
        flags.pop("order", None)  # It needs the data.
        if "windows" in flags:
            flags["windows"] = integers(flags["windows"], "--windows")
        if self.rank not in (None, "auto"):
            flags["rank"] = integers(str(self.rank), "--rank")[0]
        if flags.get("dynamics", keys.get("dynamics")) != keys.get("dynamics"):
            keys = {k: v for k, v in keys.items() if k not in ("p", "q", "k", "windows")}
        model = build_model(keys | flags)
        if not hasattr(getattr(model, "model", model), needs):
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
    order: Annotated[str | None, Option(help="Riesz laws: the assets, first to last; or best.")] = (
        None
    )
    leverage: Annotated[
        bool | None,
        Option("--leverage/--no-leverage", help="Log-correlation: let returns drive it."),
    ] = None

    def suited_to(self, Y: Any, needs: str, returns: Any) -> Any:
        """Make the model, with any order of these assets."""
        model, names = self.build(needs), [str(name) for name in Y.indexes["asset"]]
        if not hasattr(model, "best_order"):
            refuse({"order": self.order}, f"{model.name} takes no order of the assets")
        if self.order in (None, "best"):
            return model.best_order(Y, returns=returns) if self.order else model
        for name in (wanted := [name.strip() for name in str(self.order).split(",")]):
            require_choice("asset", name, names)
        return replace(model, order=[names.index(name) for name in wanted])

    def fit(self, Y: Any, needs: str = "fit", **options: Any) -> Any:
        """Fit the model, with the file's pre-sample values if it has them."""
        model = self.suited_to(Y, needs, options.get("returns"))
        options = given(options | {"presample": self.file().keys.get("presample")})
        taken = inspect.signature(getattr(model, "model", model).fit).parameters
        refuse(
            {k: v for k, v in options.items() if k not in taken}, f"{model.name} has no likelihood"
        )
        return model.fit(Y, **options)


@dataclass(frozen=True)
class Sampler:
    """Settings of NUTS. Flags override a model file's [sample] table."""

    draws: Annotated[int | None, Option(help="Kept draws in each chain [1000].")] = None
    tune: Annotated[int | None, Option(help="Warm-up draws in each chain [500].")] = None
    chains: Annotated[int | None, Option(help="The number of chains [4].")] = None
    cores: Annotated[int | None, Option(help="Chains that run at once.")] = None
    target_accept: Annotated[float | None, Option(help="Raise it against divergences.")] = None
    nuts_sampler: Annotated[str | None, Option(help="nutpie (the default) or pymc.")] = None
    priors: Annotated[str | None, Option(help="default, pooled or flat.")] = None

    def run(
        self, choice: ModelOptions, Y: Any, seed: int | None, laplace: bool = False, **data: Any
    ) -> Any:
        """Sample the model."""
        file, model = (
            choice.file(),
            choice.suited_to(Y, "laplace" if laplace else "sample", data.get("returns")),
        )
        stated = {"priors": file.priors, "presample": file.keys.get("presample")}
        options = stated | file.table("sample", asdict(self)) | given(asdict(self))
        if laplace:
            flags = {k: v for k, v in asdict(self).items() if k not in ("priors", "draws")}
            refuse(flags, "The Laplace approximation runs no chains")
            kept = {key: options[key] for key in ("priors", "presample", "draws") if key in options}
            return model.laplace(Y, random_seed=seed, **kept, **data)
        return model.sample(Y, random_seed=seed, **options, **data)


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
