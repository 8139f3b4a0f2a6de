"""A PyMC model's log density and gradient, compiled once for all data of any size."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_check_parameter_to_ninf_switch
from pytensor.graph import ancestors, clone_replace, rewrite_graph
from pytensor.graph.rewriting.basic import in2out

from bayescbf.dynamics.parameters import Parameters
from bayescbf.dynamics.parametrisation import Arrays
from bayescbf.inference.linkers import link_numba, link_numpy
from bayescbf.pymc_model import Blueprint

_KEPT = 64


@dataclass(frozen=True)
class _Program:
    """Two functions of a model's data; each comes with the names of the arrays that it takes."""

    density: Callable[..., Any]
    density_data: list[str]
    initial_point: Callable[..., Any]
    initial_data: list[str]
    variables: list[str]


_programs: dict[Any, _Program] = {}


def _with_data_as_inputs(outputs: list[Any], names: list[str]) -> tuple[list[Any], list[Any]]:
    """Swap the `pm.Data` containers for plain inputs."""
    shared = [x for x in ancestors(outputs) if isinstance(x, pytensor.compile.SharedVariable)]
    containers = sorted((x for x in shared if x.name in names), key=lambda x: x.name)
    inputs = [container.type(name=container.name) for container in containers]
    return clone_replace(outputs, dict(zip(containers, inputs, strict=True))), inputs


def _compile(blueprint: Blueprint, jacobian: bool, compiled: bool) -> _Program:
    model, names = blueprint.build(), list(blueprint.data)
    free, values = model.free_RVs, model.value_vars

    starts = make_initial_point_expression(
        free_rvs=free,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    shown = [*free, *model["Y"].owner.inputs[2:6]]
    logp, shown = model.logp(jacobian=jacobian), model.replace_rvs_by_values(shown)
    logp = rewrite_graph(
        logp, include=("merge1",), custom_rewrite=in2out(local_check_parameter_to_ninf_switch)
    )

    starts, start_inputs = _with_data_as_inputs(starts, names)
    initial_point = link_numpy(start_inputs, starts)

    parts = [logp, *pt.grad(logp, values), *shown]
    packed = pt.concatenate([part.ravel() for part in parts])
    (packed,), inputs = _with_data_as_inputs([packed], names)
    return _Program(
        (link_numba if compiled else link_numpy)([*values, *inputs], [packed]),
        [variable.name for variable in inputs],
        initial_point,
        [variable.name for variable in start_inputs],
        [variable.name for variable in free],
    )


class Objective:
    """The log density of a model on one data set, as a function of a flat vector of free numbers.

    It holds no state that a call changes, so threads may share it.
    """

    def __init__(self, blueprint: Blueprint, jacobian: bool, compiled: bool = False) -> None:
        key = blueprint.graph_key, jacobian, compiled
        if key not in _programs:
            if len(_programs) >= _KEPT:
                del _programs[next(iter(_programs))]
            _programs[key] = _compile(blueprint, jacobian, compiled)
        self.blueprint, self._code = blueprint, _programs[key]
        self._data = [blueprint.data[name] for name in self._code.density_data]
        parts = self._initial_parts({})
        self.start = np.concatenate([part.ravel() for part in parts])
        self._free = _layout([part.shape for part in parts], 0)

    def _initial_parts(self, starts: Mapping[str, np.ndarray]) -> list[np.ndarray]:
        data = self.blueprint.data | {f"{name}_start": value for name, value in starts.items()}
        return self._code.initial_point(*(data[name] for name in self._code.initial_data))

    def locate(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Find the vector at which the model's variables have these values."""
        return np.concatenate([part.ravel() for part in self._initial_parts(variables)])

    def _run(self, x: np.ndarray, data: list[np.ndarray]) -> np.ndarray:
        return self._code.density(*[x[at].reshape(shape) for at, shape in self._free], *data)[0]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the log density and its gradient."""
        packed = self._run(x, self._data)
        return float(packed[0]), packed[1 : 1 + len(x)]

    def without_days(self) -> "Objective":
        """Drop the likelihood, which leaves the prior."""
        other = object.__new__(Objective)
        other.__dict__ |= self.__dict__
        other._data = [
            value[:0] if name == "logdet" else value
            for name, value in zip(self._code.density_data, self._data, strict=True)
        ]
        return other

    def expand(self, x: np.ndarray) -> tuple[Parameters, Arrays]:
        """Give the parameters and the model's variables at vectors (..., size)."""
        blueprint, data = self.blueprint, self.without_days()._data
        dynamics, n = blueprint.observations.model.dynamics, len(blueprint.observations.mean)
        term = (n, n) if dynamics.structure == "full" else (n,)
        shapes = [
            blueprint.starts[name].shape if name in blueprint.starts else shape
            for name, (_, shape) in zip(self._code.variables, self._free, strict=True)
        ]
        shapes += [(n, n), (len(dynamics.terms_A), *term), (len(dynamics.terms_B), *term)]
        shapes += [(len(blueprint.observations.model.innovation.names),)]
        rows = np.array([self._run(point, data) for point in x.reshape(-1, x.shape[-1])])
        *variables, Omega, A, B, nu = (
            np.ascontiguousarray(rows[:, at]).reshape((*x.shape[:-1], *shape))
            for at, shape in _layout(shapes, 1 + x.shape[-1])
        )
        parameters = Parameters((Omega + Omega.mT) / 2, A, B, nu).with_positive_signs()
        return parameters, dict(zip(self._code.variables, variables, strict=True))


def _layout(shapes: list[tuple[int, ...]], start: int) -> list[tuple[slice, tuple[int, ...]]]:
    """Lay arrays of these shapes end to end."""
    places = []
    for shape in shapes:
        places.append((slice(start, start + prod(shape)), shape))
        start += prod(shape)
    return places
