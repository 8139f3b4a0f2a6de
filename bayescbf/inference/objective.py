"""A PyMC model's log density and gradient, compiled once for all data of any size."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from bayescbf.families.contract.graph import Arrays
from bayescbf.families.contract.specification import ModelSpecification, doubles
from bayescbf.support.lazy import pt, pytensor

_KEPT = 64
_MOST_CALLS = 3


@dataclass(frozen=True)
class _Program:
    """Two functions of a model's data; each comes with the names of the arrays that it takes.

    The density is a tape, and is compiled on demand.
    """

    tape: Any
    compiled: Callable[[], Callable[..., Any]]
    density_data: list[str]
    initial_point: Callable[..., Any]
    initial_data: list[str]
    variables: list[str]


_programs: dict[Any, _Program] = {}


def with_data_as_inputs(outputs: list[Any], names: list[str]) -> tuple[list[Any], list[Any]]:
    """Swap the `pm.Data` containers for plain inputs."""
    shared = [
        x
        for x in pytensor.graph.ancestors(outputs)
        if isinstance(x, pytensor.compile.SharedVariable)
    ]
    containers = sorted((x for x in shared if x.name in names), key=lambda x: x.name)
    inputs = [container.type(name=container.name) for container in containers]
    return pytensor.graph.clone_replace(outputs, dict(zip(containers, inputs, strict=True))), inputs


def _compile(specification: ModelSpecification, jacobian: bool) -> _Program:
    from pymc.initial_point import make_initial_point_expression
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.rewriting.basic import in2out

    from bayescbf.compilation.linkers import link_numba, link_numpy
    from bayescbf.compilation.tape import Tape

    model, names = specification.build(frozen=True), list(specification.data)
    free, values = model.free_RVs, model.value_vars

    starts = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    shown = [*free, *model["Y"].owner.inputs[2 : 2 + len(specification.shapes)]]
    logp, shown = model.logp(jacobian=jacobian), model.replace_rvs_by_values(shown)
    logp = pytensor.graph.rewrite_graph(
        logp, include=("merge1",), custom_rewrite=in2out(local_check_parameter_to_ninf_switch)
    )

    starts, start_inputs = with_data_as_inputs(starts, names)
    initial_point = link_numpy(start_inputs, starts)

    parts = [logp, *pt.grad(logp, values), *shown]
    packed = pt.concatenate([part.ravel() for part in parts])
    (packed,), inputs = with_data_as_inputs([packed], names)
    return _Program(
        Tape(values, inputs, packed),
        cache(partial(link_numba, [*values, *inputs], [packed])),
        [variable.name for variable in inputs],
        initial_point,
        [variable.name for variable in start_inputs],
        [variable.name for variable in free],
    )


class Objective:
    """The log density of a model on one data set, as a function of unconstrained parameters.

    It holds no state that a call changes, so threads may share it. If `compiled`, it is made for
    them: it keeps the GIL as briefly as it can, and Numba compiles a graph that suits no tape.
    """

    def __init__(
        self, specification: ModelSpecification, jacobian: bool, compiled: bool = False
    ) -> None:
        key = specification.graph_key, jacobian
        if key not in _programs:
            if len(_programs) >= _KEPT:
                del _programs[next(iter(_programs))]
            with doubles():
                _programs[key] = _compile(specification, jacobian)
        self.specification, self.code = specification, _programs[key]
        self.data = [specification.data[name] for name in self.code.density_data]
        parts = self._initial_parts({})
        self.start = np.concatenate([part.ravel() for part in parts])
        self._parts, self._compiled = parts, compiled
        self._free, self._run = _layout([part.shape for part in parts], 0), self._bind(self.data)
        callback = self.callback() if compiled else None
        self._direct = callback and callback.function(len(self.start))

    def _bind(self, data: list[np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
        player = self.code.tape.bind(self._parts, data, self._compiled)
        if (calls := len(player.calls) - 1) <= _MOST_CALLS or not self._compiled:
            return np.errstate(all="ignore")(player.run) if calls > 1 else player.run
        with doubles():
            density = self.code.compiled()
        return lambda x: density(*[x[at].reshape(shape) for at, shape in self._free], *data)[0]

    def callback(self) -> Any:
        """Give the density in the form that C can run, or None."""
        return self.code.tape.bind(self._parts, self.data, True).callback()

    def _initial_parts(self, starts: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        data = self.specification.data | {f"{name}_start": value for name, value in starts.items()}
        return self.code.initial_point(*(data[name] for name in self.code.initial_data))

    def locate(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Find the vector at which the model's variables have these values."""
        return np.concatenate([part.ravel() for part in self._initial_parts(variables)])

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log density and its gradient."""
        if self._direct:
            return self._direct(x)
        packed = self._run(x)
        return float(packed[0]), packed[1 : 1 + len(x)]

    def without_days(self) -> "Objective":
        """Drop the likelihood, which leaves the prior."""
        other = copy(self)
        other.data = [
            value[:0] if name in self.specification.counters else value
            for name, value in zip(self.code.density_data, self.data, strict=True)
        ]
        other._run, other._direct = self._bind(other.data), None  # noqa: SLF001
        return other

    def expand(self, x: np.ndarray) -> tuple[list[np.ndarray], Arrays]:
        """Give the graph's parameters and the model's variables at vectors (..., size)."""
        starts, names, run = (
            self.specification.starts,
            self.code.variables,
            self.without_days()._run,
        )
        shapes = [
            starts[name].shape if name in starts else shape
            for name, (_, shape) in zip(names, self._free, strict=True)
        ]
        rows = np.array([run(point) for point in x.reshape(-1, x.shape[-1])])
        values = [
            np.ascontiguousarray(rows[:, at]).reshape((*x.shape[:-1], *shape))
            for at, shape in _layout([*shapes, *self.specification.shapes], 1 + x.shape[-1])
        ]
        return values[len(names) :], dict(zip(names, values, strict=False))


def _layout(shapes: list[tuple[int, ...]], start: int) -> list[tuple[slice, tuple[int, ...]]]:
    """Lay arrays of these shapes end to end."""
    places = []
    for shape in shapes:
        places.append((slice(start, start + prod(shape)), shape))
        start += prod(shape)
    return places
