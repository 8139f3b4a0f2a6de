"""A user's ``start``, ``step`` and ``law``: traced once, checked, and run on stacks of states."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import ancestors, vectorize_graph
from pytensor.tensor.shape import Shape, Shape_i

from bayescbf.backend.compilation.functions import (
    Function,
    digest,
    doubles,
    evaluated,
    numpy_function,
    remembered,
    with_data_as_inputs,
)
from bayescbf.core.parameters import Arrays
from bayescbf.data.observations import Observations
from bayescbf.distributions.laws import law_of
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor


class Day(NamedTuple):
    """What ``step`` sees of a day. `returns` and `exog` are None unless they were given."""

    Y: Tensor
    returns: Tensor = None
    exog: Tensor = None


def regressors_of(days: Observations) -> np.ndarray | None:
    """Give the regressors by (day, regressor), with a last axis of assets if any needs one."""
    by_asset = any(regressor.by_asset for regressor in days.regressors)
    return days.exog if days.exog is None or by_asset else days.exog[..., 0]


def call(model: Any, method: str, *args: Any, **kwargs: Any) -> Any:
    """Call one of the four methods, and name it if it fails."""
    try:
        return getattr(model, method)(*args, **kwargs)
    except Exception as error:
        hint = " If it uses day.returns or day.exog, pass returns= or exog=." * (
            "None" in str(error) and method in ("step", "parameters")
        )
        raise InputError(
            f"{model.name}.{method} failed with {type(error).__name__}: {error}.{hint}"
        ) from error


def is_traced(value: object) -> bool:
    """Tell real numbers, which enter the graph as inputs, from integers and other settings."""
    return isinstance(value, float | np.floating) or np.asarray(value).dtype.kind == "f"


def _like(value: Any, name: str | None = None) -> Tensor:
    kind = "float64" if np.asarray(value).dtype.kind == "f" else "int64"
    return pt.tensor(name, dtype=kind, shape=np.shape(value))


class Steps:
    """The three methods as graphs of the parameters, a state and a day.

    Attributes
    ----------
    moving, fixed
        The inputs for the parameters that differ between draws, and for the constants.
    mean, nu
        Of the law of the next day's matrix, given `state`.
    """

    def __init__(self, model: Any, moving: Arrays, constants: Mapping[str, Any], day: Day) -> None:
        self.model = model
        numbers = {k: x for k, x in constants.items() if is_traced(x)}
        self.moving, self.fixed = (
            {k: _like(x, k) for k, x in values.items()} for values in (moving, numbers)
        )
        p = {**constants, **self.moving, **self.fixed}
        inputs = self.moving | self.fixed
        self._values = {inputs[name]: x for name, x in (moving | numbers).items()}
        with doubles():
            first = call(model, "start", p)
            self.start = self._tensors("start", first)
            state = self._evaluated("start", self.start)
            self.state = [self._input(value) for value in state]
            given = tuple(self.state) if isinstance(first, tuple | list) else self.state[0]
            given = type(first)(*given) if hasattr(first, "_fields") else given
            self._trace_law(call(model, "law", p, given), day.Y)
            day = day if day.Y is not None else Day(np.eye(self.n), np.ones(self.n))
            self.day = Day(*(x if x is None else self._input(x) for x in day))
            self.next = self._tensors("step", call(model, "step", p, given, self.day))
            self._require_like(state, self._evaluated("step", self.next))
        outputs = [*self.start, *self.next, self.mean, self.nu]
        self._stacked = [
            *self.moving.values(),
            *self.state,
            *(x for x in self.day if x is not None),
        ]
        graph = digest([*self.fixed.values(), *self._stacked], outputs)
        self.key = graph, self.law, len(self.fixed), *(x is None for x in self.day)
        self.uses_returns = self.day.returns in set(ancestors(self.next))
        shapes = [
            x for x in ancestors([self.nu]) if x.owner and isinstance(x.owner.op, Shape | Shape_i)
        ]
        self.nu_varies = bool(set(self.state).intersection(ancestors([self.nu], shapes)))

    def _input(self, value: np.ndarray) -> Tensor:
        variable = _like(value)
        self._values[variable] = value
        return variable

    def _tensors(self, method: str, state: Any) -> list[Tensor]:
        try:
            parts = [
                pt.as_tensor(x) for x in (state if isinstance(state, tuple | list) else [state])
            ]
        except (TypeError, ValueError, NotImplementedError):
            parts = []
        if not parts:
            raise InputError(
                f"{self.model.name}.{method} must return a tensor or a tuple of them, not "
                f"{state!r}."
            )
        kinds = ["float64" if x.dtype.startswith("float") else "int64" for x in parts]
        return with_data_as_inputs([x.astype(k) for x, k in zip(parts, kinds, strict=True)])[0]

    def _evaluated(self, method: str, outputs: list[Tensor]) -> list[np.ndarray]:
        try:
            return evaluated(outputs, self._values)
        except Exception as error:
            raise InputError(
                f"{self.model.name}.{method} cannot be evaluated at the initial point "
                f"({type(error).__name__}: {str(error)[:300]}). Check its shapes."
            ) from error

    def _trace_law(self, distribution: Any, Y: np.ndarray | None) -> None:
        recognised = law_of(distribution)
        if recognised is None:
            raise InputError(
                f"{self.model.name}.law must return MatrixF.dist, TWishart.dist, TRiesz.dist or "
                f"FRiesz.dist, not {distribution!r}."
            )
        self.law, (self.mean, self.nu) = recognised[0], self._tensors("law", recognised[1:])
        mean, nu = self._evaluated("law", [self.mean, self.nu])
        self.n = n = mean.shape[-1] if Y is None else len(Y)
        if mean.shape != (n, n) or nu.shape != self.law.lower_bounds(n).shape:
            raise InputError(
                f"{self.model.name}.law has a mean of shape {mean.shape} and {nu.size} degrees of "
                f"freedom. For {n} assets it needs {(n, n)} and {len(self.law.lower_bounds(n))}."
            )
        self.mean = pt.specify_shape(self.mean, (n, n))
        self.nu = pt.specify_shape(self.nu, nu.shape)

    def _require_like(self, before: list[np.ndarray], after: list[np.ndarray]) -> None:
        shapes = [[x.shape for x in state] for state in (before, after)]
        if shapes[0] != shapes[1]:
            raise InputError(
                f"{self.model.name}.step returns a state of shapes {shapes[1]}, but start's are "
                f"{shapes[0]}. They must be the same."
            )
        if any(x.dtype.kind != y.dtype.kind for x, y in zip(before, after, strict=True)):
            raise InputError(
                f"{self.model.name}.start and step differ in whether the state is an integer. For "
                "a real number write 0.0, not 0."
            )
        for outputs in (self.start, self.next):
            outputs[:] = map(pt.specify_shape, outputs, shapes[0])

    def _on_stacks(self, outputs: list[Tensor]) -> Function:
        """Make a function of the constants, and then of the other inputs with a leading axis."""
        stacks = {x: pt.tensor(dtype=x.dtype, shape=(None, *x.type.shape)) for x in self._stacked}
        return numpy_function(
            [*self.fixed.values(), *stacks.values()], vectorize_graph(outputs, stacks)
        )

    @cached_property
    def _functions(self) -> dict[str, Function]:
        graphs = {"start": self.start, "step": self.next, "law": [self.mean, self.nu]}
        return remembered(self.key, lambda: {k: self._on_stacks(x) for k, x in graphs.items()})

    def run(
        self, method: str, constants: Sequence[np.ndarray], stacks: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Run a method on stacks of the moving parameters, and of whatever else it takes."""
        count = max(map(len, stacks))
        given = [
            x if len(x) == count else np.broadcast_to(x, (count, *x.shape[1:])) for x in stacks
        ]
        given += [np.zeros((count, *x.type.shape), x.dtype) for x in self._stacked[len(given) :]]
        likes = {"law": (self.mean, self.nu)}.get(method, self.state)
        return [
            np.asarray(x)
            if np.ndim(x) > like.ndim and len(x) == count
            else np.broadcast_to(x, (count, *like.type.shape))
            for x, like in zip(self._functions[method](*constants, *given), likes, strict=True)
        ]
