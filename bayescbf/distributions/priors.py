"""Priors as data: printable, replaceable and storable."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from bayescbf.data.array import as_numbers
from bayescbf.support.errors import InputError, ModelWarning, require_choice, warn
from bayescbf.support.lazy import Tensor, pm, pt

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

# Text stands for a PyMC distribution that a saved result could not hold.
type PriorLike = Prior | Declared | TensorVariable | str

_USUAL = ("Exchangeable", "Beta", "Dirichlet", "Flat", "LogNormal", "MatrixF", "Normal")


@cache
def _distributions() -> dict[str, Any]:
    from bayescbf.distributions.matrix_f import MatrixF
    from bayescbf.distributions.restricted import Exchangeable

    return {"MatrixF": MatrixF, "Exchangeable": Exchangeable} | {
        name: value
        for name, value in vars(pm.distributions).items()
        if isinstance(value, type) and hasattr(value, "dist")
    }


class Prior:
    """A PyMC distribution given by its name and parameters, so that it can be saved.

    Parameters
    ----------
    distribution : str
        A name from ``pymc``, ``"MatrixF"``, or ``"Exchangeable"`` as in the defaults.
    **parameters
        Its parameters, by name. One that is itself a `Prior` is estimated, and shared by all
        the assets.

    Examples
    --------
    >>> Prior("Beta", alpha=50, beta=2)
    Beta(alpha=50, beta=2)
    """

    def __init__(self, distribution: str, **parameters: "ArrayLike | Prior") -> None:
        distribution = "Exchangeable" if distribution == "Alike" else distribution  # Its old name.
        if distribution not in _USUAL:  # Those need no import of PyMC.
            require_choice("distribution", distribution, sorted(_distributions()))
        self.distribution = distribution
        self.parameters: dict[str, np.ndarray | Prior] = {
            key: value if isinstance(value, Prior) else as_numbers(value, key).copy()
            for key, value in parameters.items()
        }

    def __repr__(self) -> str:
        def show(value: "np.ndarray | Prior") -> str:
            if isinstance(value, Prior):
                return repr(value)
            if value.ndim > 1:
                return f"<{' x '.join(map(str, value.shape))} matrix>"
            numbers = ", ".join(f"{number:g}" for number in value.flat)
            return f"[{numbers}]" if value.ndim else numbers

        arguments = ", ".join(f"{key}={show(value)}" for key, value in self.parameters.items())
        return f"{self.distribution}({arguments})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Prior) and to_plain(self) == to_plain(other)

    def __hash__(self) -> int:
        return hash(repr(self))


@dataclass(frozen=True, repr=False)
class Declared:
    """The prior that a model of a user's own declares for a variable."""

    text: str

    def __repr__(self) -> str:
        return self.text


class Priors(dict[str, PriorLike]):
    """The prior of each variable. Each is restricted to where the model is admissible."""

    def __repr__(self) -> str:
        return "\n".join(f"{name} ~ {describe(prior)}" for name, prior in self.items())


type PriorChoice = str | Mapping[str, PriorLike] | None


def describe(prior: PriorLike) -> str:
    """Write a prior on one line."""
    if not isinstance(prior, Prior | Declared | str):
        return str(pm.printing.str_for_dist(prior))
    return str(prior)


def to_plain(prior: Prior) -> dict[str, object]:
    """Write a prior with JSON's types."""
    return {"distribution": prior.distribution} | {
        key: to_plain(value) if isinstance(value, Prior) else value.tolist()
        for key, value in prior.parameters.items()
    }


def from_plain(plain: Mapping[str, Any]) -> Prior:
    """Read what `to_plain` wrote, or a table of a model file."""
    if not isinstance(plain, Mapping) or "distribution" not in plain:
        raise InputError(f'A prior needs a name, as in distribution = "Beta"; got {plain!r}.')
    nested = {key: from_plain(value) for key, value in plain.items() if isinstance(value, Mapping)}
    arguments: dict[str, Any] = {**plain, **nested}
    return Prior(**arguments)


def to_saved(priors: Priors) -> dict[str, object]:
    """Write priors with JSON's types. One that only PyMC can hold becomes text, with a warning."""
    saved: dict[str, object] = {}
    for name, prior in priors.items():
        if isinstance(prior, Prior | Declared):
            saved[name] = to_plain(prior) if isinstance(prior, Prior) else {"declared": prior.text}
            continue
        saved[name] = describe(prior)
        warn(
            f"The prior of {name}, {saved[name]}, is saved as text only. The result is kept, but "
            "refits after loading need it written as a bayescbf.Prior.",
            ModelWarning,
        )
    return saved


def from_saved(saved: Mapping[str, Any]) -> Priors:
    """Undo `to_saved`."""

    def read(description: str | Mapping[str, object]) -> PriorLike:
        if isinstance(description, str):
            return description
        return (
            Declared(str(description["declared"]))
            if "declared" in description
            else from_plain(description)
        )

    return Priors({name: read(entry) for name, entry in saved.items()})


def require_restored(priors: Priors) -> None:
    """Refuse to go on from priors that were saved as text."""
    lost = [name for name, prior in priors.items() if isinstance(prior, str)]
    if lost:
        raise InputError(
            f"The saved file could not hold the prior of {', '.join(lost)}, so the model cannot "
            "be sampled again. Estimate it anew, with the prior as a bayescbf.Prior."
        )


def resolve(
    choice: PriorChoice, names: Iterable[str], presets: Mapping[str, Callable[[str], PriorLike]]
) -> Priors:
    """Complete a user's choice. Each of a family's presets gives the prior of a variable."""
    from pymc.logprob.abstract import MeasurableOp

    preset, given = (choice, {}) if isinstance(choice, str) else ("default", choice or {})
    presets = {**presets, "flat": lambda _: Prior("Flat")}
    require_choice("set of priors", preset, presets)
    if not isinstance(given, Mapping):
        raise InputError(f"priors must be a mapping or one of {tuple(presets)}, not {choice!r}.")
    priors = Priors({name: presets[preset](name) for name in names})
    for name, prior in given.items():
        require_choice("variable with a prior", name, priors)
        is_dist = isinstance(prior, pt.TensorVariable) and prior.owner is not None
        if not (
            isinstance(prior, Prior | Declared)
            or (is_dist and isinstance(prior.owner.op, MeasurableOp))
        ):
            raise InputError(
                f"The prior of {name} is {prior!r}. Give a bayescbf.Prior, or a PyMC distribution "
                "made with .dist(), such as pm.Gamma.dist(2, 0.1)."
            )
        priors[name] = prior
    return priors


def numbers(name: str, prior: PriorLike) -> Iterator[tuple[str, np.ndarray]]:
    """Yield a prior's fixed parameters, under the names by which `instantiate` looks for them."""
    for key, value in prior.parameters.items() if isinstance(prior, Prior) else ():
        if isinstance(value, Prior):
            yield from numbers(f"{name}_{key}", value)
        else:
            yield f"{name}_{key}", value


def graph_key(prior: PriorLike | np.ndarray) -> Hashable:
    """Give a key that is equal for priors that differ in their numbers only."""
    if isinstance(prior, Prior):
        return prior.distribution, tuple((k, graph_key(v)) for k, v in prior.parameters.items())
    return prior.ndim if isinstance(prior, np.ndarray) else prior


def _arguments(
    name: str, prior: Prior, data: Mapping[str, Tensor], shape: tuple[Tensor, ...]
) -> dict[str, Tensor]:
    """Look up the fixed parameters, and add the estimated ones to the current model."""
    arguments = {}
    for key, value in prior.parameters.items():
        inner = f"{name}_{key}"
        if isinstance(value, Prior):
            family = _distributions()[value.distribution]
            arguments[key] = family(inner, **_arguments(inner, value, data, shape), shape=shape)
        else:
            arguments[key] = data[inner]
    return arguments


def instantiate(
    name: str, prior: "Prior | TensorVariable", data: Mapping[str, Tensor], like: Tensor
) -> Tensor:
    """Make the PyMC distribution of a variable with the shape of `like`."""
    from pymc.distributions.shape_utils import change_dist_size

    shape = tuple(like.shape)
    try:
        if isinstance(prior, Prior):
            if prior.distribution == "Exchangeable" and any(
                isinstance(x, Prior) for x in prior.parameters.values()
            ):
                raise ValueError("its parameters cannot be estimated")
            arguments = _arguments(name, prior, data, shape[1:])
            return _distributions()[prior.distribution].dist(**arguments, shape=shape)
        if prior.owner.op.ndim_supp > like.ndim:
            raise ValueError("it has too many dimensions")
        return change_dist_size(prior, shape[: like.ndim - prior.owner.op.ndim_supp])
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The prior {describe(prior)} does not suit {name}: {error}. "
            "Print model.priors(Y) for priors that do."
        ) from None


def support(distribution: Tensor) -> tuple[Tensor, Tensor]:
    """Find the bounds of a distribution on an interval; None where there is none."""
    from pymc.distributions.transforms import _default_transform
    from pymc.logprob.transforms import IntervalTransform, LogOddsTransform, LogTransform

    transform = _default_transform(distribution.owner.op, distribution)
    if isinstance(transform, IntervalTransform):
        return transform.args_fn(*distribution.owner.inputs)
    if isinstance(transform, LogOddsTransform):
        return 0.0, 1.0
    return (0.0 if isinstance(transform, LogTransform) else None), None
