"""Options that several commands share."""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bayescbf.support.errors import InputError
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


def _writable(path: Path | None) -> Path | None:
    if path is not None:
        require_writable(path)
    return path


def destination(text: str, *flags: str) -> Any:
    """Make an option for a file to write, which is checked before any work is done."""
    return Option(*flags, help=text, callback=_writable, metavar="FILE")


Data = Annotated[Path, Argument(help="A file of covariance matrices, in any usual format.")]
Json = Annotated[bool, Option("--json", help="Print JSON in place of tables.")]
Seed = Annotated[int | None, Option("--seed", "--random-seed", help="Makes the result repeatable.")]
Save = Annotated[
    Path | None, destination("Save the result, as netCDF.", "--save", "--output", "-o")
]
Horizon = Annotated[int, Option(help="How many days ahead.")]


def integers(text: str, flag: str) -> list[int]:
    """Read a list such as 1,5,22."""
    try:
        return [int(part) for part in text.replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers such as 1,5,22, not {text!r}.") from None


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


@dataclass(frozen=True)
class Hints(TextHints):
    """How a file of matrices is laid out."""

    layout: Annotated[str | None, Option(help="Such as lower-by-row; asked for if needed.")] = None
    time: Annotated[str | None, Option(help="The axis of the days: first or last.")] = None
    assets: Annotated[str | None, Option(help="Names for the assets, with commas.")] = None
    only: Annotated[str | None, Option(help="Keep these assets alone, with commas.")] = None

    def read(self, path: Path, announce: bool = True) -> Any:
        """Read the data, bad days included: what uses them decides what it can take."""
        from bayescbf.io.reading import read
        from bayescbf.support.errors import require_choice

        hints = given(asdict(self))
        only = hints.pop("only", None)
        if self.assets:
            hints["assets"] = [name.strip() for name in self.assets.split(",")]
        Y = read(path, strict=False, **hints)
        if only:
            position = {str(name): i for i, name in enumerate(Y.indexes["asset"])}
            for name in (names := [name.strip() for name in only.split(",")]):
                require_choice("asset", name, position)
            Y = Y[:, (kept := [position[name] for name in names]), kept]
        if announce:
            size = f"{len(Y)} days of {Y.shape[1]} asset(s)"
            print(f"Read {size} from {path.name}, laid out {Y.attrs['layout']}.", file=sys.stderr)
        return Y


@dataclass(frozen=True)
class Form:
    """A model, apart from its orders. Flags override the model file."""

    model: Annotated[
        str | None, Option("--model", "-m", help="A TOML model file, or a name such as vt-cbf-har.")
    ] = None
    family: Annotated[str | None, Option(help="cbf (the default) or caw.")] = None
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
        if "windows" in flags:
            flags["windows"] = integers(flags["windows"], "--windows")
        if self.rank not in (None, "auto"):
            flags["rank"] = integers(str(self.rank), "--rank")[0]
        if flags.get("dynamics", keys.get("dynamics")) != keys.get("dynamics"):
            keys = {k: v for k, v in keys.items() if k not in ("p", "q", "k", "windows")}
        model = build_model(keys | flags)
        if not hasattr(getattr(model, "model", model), needs):
            raise InputError(f"{model.name} only forecasts. Use --family cbf or caw here.")
        return model


@dataclass(frozen=True)
class ModelOptions(Form):
    """A whole model."""

    dynamics: Annotated[str | None, Option(help="bekk (the default) or har.")] = None
    p: Annotated[int | None, Option("--p", "-p", help="BEKK: lags of Y.")] = None
    q: Annotated[int | None, Option("--q", "-q", help="BEKK: lags of the conditional mean.")] = None
    k: Annotated[int | None, Option("--k", "-k", help="BEKK: matrices for each lag.")] = None
    windows: Annotated[str | None, Option(help="HAR: the windows, such as 1,5,22.")] = None

    def fit(self, Y: Any, needs: str = "fit", **options: Any) -> Any:
        """Fit the model, with the file's pre-sample values if it has them."""
        return self.build(needs).fit(
            Y, **given(options | {"presample": self.file().keys.get("presample")})
        )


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

    def run(self, choice: ModelOptions, Y: Any, seed: int | None, laplace: bool = False) -> Any:
        """Sample the model."""
        file, model = choice.file(), choice.build("sample")
        stated = {"priors": file.priors, "presample": file.keys.get("presample")}
        options = stated | file.table("sample", asdict(self)) | given(asdict(self))
        if laplace:
            kept = {key: options[key] for key in ("priors", "presample", "draws") if key in options}
            return model.laplace(Y, random_seed=seed, **kept)
        return model.sample(Y, random_seed=seed, **options)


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
