"""A PyMC model's log density and gradient, compiled once for all data of any size."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayescbf.backend.compilation.density import Density, Run, end_to_end
from bayescbf.backend.compilation.fallback import private
from bayescbf.backend.compilation.functions import (
    Function,
    numpy_function,
    remembered,
    with_data_as_inputs,
    without_checks,
    without_generators,
)
from bayescbf.core.parameters import Arrays
from bayescbf.core.specification import ModelSpecification
from bayescbf.support.lazy import pt


@dataclass(frozen=True)
class _Program:
    """A model's density and its initial point, each a function of some of its data.

    Attributes
    ----------
    variables
        The name of each, and whether it is transformed.
    """

    density: Density
    initial_point: Function
    initial_data: list[str]
    variables: dict[str, bool]


def _compile(specification: ModelSpecification, jacobian: bool) -> _Program:
    from pymc.initial_point import make_initial_point_expression

    model, parameters = specification.build(frozen=True)
    names = list(specification.data)
    free, values = model.free_RVs, model.value_vars
    starts = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=specification.initial_values(model),
        return_transformed=True,
    )
    starts, start_inputs = with_data_as_inputs(without_generators(starts), names)
    (logp,) = without_checks([model.logp(jacobian=jacobian)])
    parts = [logp, *pt.grad(logp, values, disconnected_inputs="ignore")]
    parts += model.replace_rvs_by_values([*free, *parameters])
    (packed,), inputs = with_data_as_inputs([pt.concatenate([x.ravel() for x in parts])], names)
    return _Program(
        Density(values, inputs, packed),
        numpy_function(start_inputs, starts),
        [variable.name for variable in start_inputs],
        {x.name: model.rvs_to_transforms[x] is not None for x in free},
    )


class Objective:
    """The log density of a model on one data set, as a function of unconstrained parameters.

    It holds no state that a call changes, so threads may share it. If `compiled`, it is made for
    them: it keeps the GIL as briefly as it can, and Numba compiles a graph that suits no tape.

    Attributes
    ----------
    callback
        The density in the form that C can run, or None.
    """

    def __init__(
        self, specification: ModelSpecification, jacobian: bool, compiled: bool = False
    ) -> None:
        self.specification, self._compiled = specification, compiled
        key = specification.graph_key, jacobian
        self._code = remembered(key, lambda: _compile(specification, jacobian))
        self._parts = self._initial_parts({})
        self.start = np.concatenate([part.ravel() for part in self._parts])
        self._run, self.callback = self._bind(True)
        self._direct = self.callback and private(self._in_one_call, lambda: None)

    def _bind(self, with_days: bool) -> tuple[Run, Any]:
        specification, density = self.specification, self._code.density
        data = [
            specification.data[x.name]
            if with_days or x.name not in specification.counters
            else specification.data[x.name][:0]
            for x in density.data
        ]
        return density.bind(self._parts, data, self._compiled, specification.graph.compiles)

    def _in_one_call(self) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
        callback, self.callback, x = self.callback, None, self.start
        function = callback.function(len(x))
        expected = self._run(x)[: 1 + len(x)]
        if np.isfinite(expected).all() and not np.allclose(
            np.r_[function(x)], expected, 1e-6, 1e-6
        ):
            raise ArithmeticError("the C function's gradient differs from PyMC's own")
        self.callback = callback
        return function

    def _initial_parts(self, starts: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        data = self.specification.data | {f"{name}_start": value for name, value in starts.items()}
        parts = self._code.initial_point(*(data[name] for name in self._code.initial_data))
        return [np.asarray(part, dtype=float) for part in parts]

    def locate(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Find the vector at which the model's variables have these values."""
        return np.concatenate([part.ravel() for part in self._initial_parts(variables)])

    @property
    def transformed(self) -> np.ndarray:
        """Mark the entries of that vector that map to a bounded set."""
        return np.repeat(list(self._code.variables.values()), [x.size for x in self._parts])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log density and its gradient."""
        if self._direct:
            return self._direct(x)
        packed = self._run(x)
        return float(packed[0]), packed[1 : 1 + len(x)]

    def without_days(self) -> "Objective":
        """Drop the likelihood, which leaves the prior."""
        other = copy(self)
        (other._run, other.callback), other._direct = self._bind(False), None  # noqa: SLF001
        return other

    def expand(self, x: np.ndarray) -> tuple[list[np.ndarray], Arrays]:
        """Give the graph's parameters and the model's variables at vectors (..., size)."""
        starts = self.specification.starts
        names = self._code.variables
        run = self._bind(False)[0]
        shapes = [
            starts.get(name, part).shape for name, part in zip(names, self._parts, strict=True)
        ]
        rows = np.array([run(point) for point in x.reshape(-1, x.shape[-1])])
        values = [
            np.ascontiguousarray(rows[:, at]).reshape((*x.shape[:-1], *shape))
            for at, shape in end_to_end([*shapes, *self.specification.shapes], 1 + x.shape[-1])
        ]
        return values[len(names) :], dict(zip(names, values, strict=False))
