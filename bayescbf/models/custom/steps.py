"""A user's ``start``, ``step`` and ``law``: traced once, checked, and run on stacks of states."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rvs_in_graph
from pytensor.graph import ancestors
from pytensor.tensor.shape import Shape, Shape_i

from bayescbf.backend.compilation.functions import (
    digest,
    doubles,
    evaluated,
    remembered,
    with_data_as_inputs,
    without_checks,
)
from bayescbf.core.parameters import Arrays
from bayescbf.data.observations import Observations
from bayescbf.distributions.innovations import Innovation
from bayescbf.distributions.laws import law_of, register_means
from bayescbf.models.custom.sampler import OnStacks, Sampler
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


def call(model: Any, method: str, *args: object, **kwargs: object) -> Any:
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


def _like(value: np.ndarray, name: str | None = None) -> Tensor:
    kind = "float64" if np.asarray(value).dtype.kind == "f" else "int64"
    return pt.tensor(name, dtype=kind, shape=np.shape(value))


class Steps:
    """The three methods as graphs of the parameters, a state and a day.

    Attributes
    ----------
    moving, fixed
        The inputs for the parameters that differ between draws, and for the constants.
    law, mean, nu
        For one of the four built-in distributions: it, and its parameters given `state`.
    variables, terms
        For any other: those of Y and of any returns, and their log densities on the `day`.
    matrices
        Its mean, if `has_exact_mean`; or else the matrices in its graph, of which one may be that.
    """

    law: Innovation | None = None
    nu_varies = False
    has_exact_mean = True

    def __init__(
        self, model: Any, moving: Arrays, constants: Mapping[str, Tensor], day: Day
    ) -> None:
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
            numbered = [f"state_{i}" for i in range(len(state))] if len(state) > 1 else ["state"]
            self.state_names = list(getattr(first, "_fields", numbered))
            self._trace_law(call(model, "law", p, given), day.Y)
            day = day if day.Y is not None else Day(np.eye(self.n), np.ones(self.n))
            self.day = Day(*(x if x is None else self._input(x) for x in day))
            self.terms = [] if self.law else self._log_densities()
            self.next = self._tensors("step", call(model, "step", p, given, self.day))
            self._require_like(state, self._evaluated("step", self.next))
        of_law = [self.mean, self.nu] if self.law else [*self.matrices, *self.terms]
        self._graphs = {"start": self.start, "step": self.next, "law": of_law}
        if not self.law:
            self._graphs |= {"law": self.matrices, "logp": self.terms}
        outputs = [*self.start, *self.next, *of_law]
        self._stacked = [
            *self.moving.values(),
            *self.state,
            *(x for x in self.day if x is not None),
        ]
        graph = digest([*self.fixed.values(), *self._stacked], outputs)
        self.key = graph, self.law, len(self.fixed), *(x is None for x in self.day)
        self.draws_returns = len(self.terms) > 1
        self.uses_returns = self.day.returns in set(ancestors(self.next))
        if self.law:
            shapes = [
                x
                for x in ancestors([self.nu])
                if x.owner and isinstance(x.owner.op, Shape | Shape_i)
            ]
            self.nu_varies = bool(set(self.state).intersection(ancestors([self.nu], shapes)))

    def _input(self, value: np.ndarray) -> Tensor:
        variable = _like(value)
        self._values[variable] = value
        return variable

    def _tensors(self, method: str, state: Tensor | Sequence[Tensor]) -> list[Tensor]:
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

    def _trace_law(self, distribution: Tensor | Mapping[str, Tensor], Y: np.ndarray | None) -> None:
        recognised = law_of(distribution)
        if recognised is None:
            self._trace_variables(distribution, Y)
            return
        law = self.law = recognised[0]
        self.mean, self.nu = self._tensors("law", recognised[1:])
        mean, nu = self._evaluated("law", [self.mean, self.nu])
        self.n = n = mean.shape[-1] if Y is None else len(Y)
        if mean.shape != (n, n) or nu.shape != law.lower_bounds(n).shape:
            raise InputError(
                f"{self.model.name}.law has a mean of shape {mean.shape} and {nu.size} degrees of "
                f"freedom. For {n} assets it needs {(n, n)} and {len(law.lower_bounds(n))}."
            )
        self.mean = pt.specify_shape(self.mean, (n, n))
        self.nu = pt.specify_shape(self.nu, nu.shape)

    def _trace_variables(
        self, distribution: Tensor | Mapping[str, Tensor], Y: np.ndarray | None
    ) -> None:
        """Take any distribution of the matrix, or a dictionary with that of the returns too."""
        name = self.model.name
        named = dict(distribution) if isinstance(distribution, Mapping) else {"Y": distribution}
        is_random = all(isinstance(x, pt.TensorVariable) and x.owner for x in named.values())
        if not (is_random and "Y" in named and named.keys() <= {"Y", "returns"}):
            raise InputError(
                f"{name}.law must return a .dist() of the matrix, such as MatrixF.dist, or a "
                f'dictionary of those with "Y" and "returns"; not {distribution!r}.'
            )
        named = {key: named[key] for key in ("Y", "returns") if key in named}
        self.variables = dict(zip(named, with_data_as_inputs(list(named.values()))[0], strict=True))
        inputs = [*self.moving.values(), *self.state]
        constants = [self._values[x] for x in self.fixed.values()]
        values = [np.asarray(self._values[x], x.dtype)[None] for x in inputs]
        try:
            self._sampler = Sampler(
                list(self.fixed.values()), inputs, list(self.variables.values())
            )
            draws = self._sampler(constants, values, np.random.default_rng(0))
        except Exception as error:
            raise InputError(
                f"{name}.law cannot be drawn from ({type(error).__name__}: {str(error)[:200]}). "
                "Check its parameters; a CustomDist needs random= or dist=."
            ) from error
        self.n = n = draws[0].shape[-1] if Y is None else len(Y)
        for key, draw, shape in zip(named, draws, [(n, n), (n,)], strict=False):
            if draw.shape[1:] != shape:
                raise InputError(
                    f"{name}.law gives {key} the shape {draw.shape[1:]}, and {n} assets need "
                    f"{shape}."
                )
        self.matrices = self._possible_means()

    def _possible_means(self) -> list[Tensor]:
        from pymc.distributions.moments.means import mean

        register_means()
        variable, shape = self.variables["Y"], (self.n, self.n)
        with suppress(NotImplementedError, ValueError):
            return [pt.specify_shape(mean(variable), shape)]
        self.has_exact_mean = False
        fixed = [
            x
            for x in ancestors([variable])
            if isinstance(x, pt.TensorVariable) and x.ndim == 2 and not rvs_in_graph(x)
        ]
        moving = [x for x in fixed if set(self.state).intersection(ancestors([x]))]
        values = self._evaluated("law", moving)
        return [x for x, value in zip(moving, values, strict=True) if value.shape == shape]

    def _log_densities(self) -> list[Tensor]:
        name = self.model.name
        terms = []
        for key, variable in self.variables.items():
            value = getattr(self.day, key)
            if value is None:
                raise InputError(f"{name}.law is also of the returns. Pass them as returns=.")
            try:
                terms.append(pm.logp(variable, value).sum())
            except Exception as error:
                raise InputError(
                    f"{name}.law gives {key} no density ({type(error).__name__}: "
                    f"{str(error)[:200]}). A CustomDist needs logp=."
                ) from error
        return without_checks(terms)

    @property
    def title(self) -> str:
        """The name of the distribution."""
        return self.law.title if self.law else "its own"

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

    @cached_property
    def _functions(self) -> dict[str, OnStacks]:
        fixed = list(self.fixed.values())
        return remembered(
            self.key,
            lambda: {k: OnStacks(fixed, self._stacked, x) for k, x in self._graphs.items()},
        )

    def run(
        self, method: str, constants: Sequence[np.ndarray], stacks: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Run a method on stacks of the moving parameters, and of whatever else it takes."""
        count = max(map(len, stacks))
        given = [
            x if len(x) == count else np.broadcast_to(x, (count, *x.shape[1:])) for x in stacks
        ]
        given += [np.zeros((count, *x.type.shape), x.dtype) for x in self._stacked[len(given) :]]
        return self._functions[method](constants, given)

    def draw(
        self,
        constants: Sequence[np.ndarray],
        stacks: Sequence[np.ndarray],
        rng: np.random.Generator,
    ) -> list[np.ndarray]:
        """Draw the `variables` for stacks of the moving parameters and the state."""
        return self._sampler(constants, list(stacks), rng)
