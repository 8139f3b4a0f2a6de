"""The options that describe a model and its sampler."""

import inspect
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Any

from typer import Option

from bayescbf.cli.options import given, integers, refuse
from bayescbf.support.errors import InputError, require_choice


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

    def file(self) -> Any:
        """Read the model file; without one, give an empty one."""
        from bayescbf.models.model_file import ModelFile

        return ModelFile.read(self.model) if self.model else ModelFile("the flags", {})

    def build(self, needs: str = "fit") -> Any:
        """Make the model, which must have the given method."""
        from bayescbf.families.contract.family import unwrapped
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
    order: Annotated[str | None, Option(help="Riesz laws: the assets, first to last; or best.")] = (
        None
    )
    leverage: Annotated[
        bool | None,
        Option("--leverage/--no-leverage", help="Log-correlation: let returns drive it."),
    ] = None

    weekdays: Annotated[
        bool | None,
        Option("--weekdays/--no-weekdays", help="MarketHAR: effects of the day of the week."),
    ] = None

    def suited_to(self, Y: Any, needs: str, returns: Any) -> Any:
        """Make the model, with any order of these assets."""
        from bayescbf.data.days import is_panel

        unsaid = is_panel(Y) and not (self.family or self.model)
        model = (replace(self, family="market-har") if unsaid else self).build(needs)
        names = [str(name) for name in Y.indexes["asset"]]
        if not hasattr(model, "best_order"):
            refuse({"order": self.order}, f"{model.name} takes no order of the assets")
        if self.order in (None, "best"):
            return model.best_order(Y, returns=returns) if self.order else model
        for name in (wanted := [name.strip() for name in str(self.order).split(",")]):
            require_choice("asset", name, names)
        return replace(model, order=[names.index(name) for name in wanted])

    def fit(self, Y: Any, needs: str = "fit", **options: Any) -> Any:
        """Fit the model, with the file's pre-sample values if it has them."""
        from bayescbf.families.contract.family import unwrapped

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
