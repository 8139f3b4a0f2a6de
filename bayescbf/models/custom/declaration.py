"""What a user's ``parameters`` declares."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pytensor.graph import ancestors, graph_replace

from bayescbf.backend.compilation.functions import digest, doubles, evaluated, is_of_a_library
from bayescbf.core.parameters import Arrays, Axes, Tensors
from bayescbf.data.array import asset_coords
from bayescbf.data.observations import Observations
from bayescbf.distributions import priors as prior_tools
from bayescbf.distributions.priors import Declared, Prior
from bayescbf.models.custom.steps import call, regressors_of
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor

_TAKEN = ("Y", "days", "chain", "draw", "time", "asset", "asset_aux")


def _is_real(values: np.ndarray) -> bool:
    is_plain = not np.ma.isMaskedArray(values) and values.dtype == np.float64
    return is_plain and bool(np.isfinite(values).all())


class _Revising(pm.Model):
    """Adds to the model around it, with other priors or other names for some variables.

    The real numbers of an observed variable go into containers, so that one compiled graph serves
    every window. They are made here, unless the `data` have them.
    """

    def __init__(
        self,
        priors: Mapping[str, Any],
        names: Mapping[str, str],
        frozen: bool,
        data: Tensors,
    ) -> None:
        super().__init__()
        self.replaced = dict(priors)
        self.renamed = names
        self.frozen = frozen
        self.containers = dict(data)

    def _container(self, name: str, values: np.ndarray) -> Tensor:
        return self.containers.setdefault(name, pytensor.shared(values, name))

    def _with_containers(self, variable: Tensor, name: str) -> Tensor:
        """Leave what earlier variables share, and infinities: PyMC knows an open bound by them."""
        shared = set(ancestors(self.basic_RVs))
        constants = [
            x
            for x in ancestors([variable])
            if isinstance(x, pt.TensorConstant) and _is_real(x.data) and x not in shared
        ]
        swaps = {
            x: pt.specify_shape(self._container(f"{name}_input_{i}", x.data), x.type.shape)
            for i, x in enumerate(constants)
        }
        return graph_replace(variable, swaps) if swaps else variable

    def register_rv(self, rv_var: Tensor, name: str, **options: Any) -> Tensor:
        name = self.renamed.get(name, name)
        prior = self.replaced.pop(name, Declared(""))
        flat = isinstance(prior, Prior) and prior.distribution == "Flat"
        if not (flat or isinstance(prior, Declared)):
            numbers = dict(prior_tools.numbers(name, prior))
            rv_var = prior_tools.instantiate(name, prior, numbers, rv_var)
        if self.frozen:  # Its start is in a container.
            options["initval"] = None
        observed = options.get("observed")
        if isinstance(observed, np.ndarray) and is_of_a_library(type(rv_var.owner.op)):
            rv_var = self._with_containers(rv_var, name)
            if _is_real(observed) and rv_var.dtype == "float64" and 1 not in observed.shape:
                options["observed"] = self._container(f"{name}_observed", observed)
        variable = super().register_rv(rv_var, name, **options)
        if flat:  # It keeps its support.
            pm.Potential(f"{name}_flat", -pm.logp(variable, variable, warn_rvs=False).sum())
        return variable


def _call_parameters(model: Any, days: Observations) -> dict[str, Tensor]:
    """Call ``parameters``, with the returns and regressors if it names them."""
    taken = inspect.signature(model.parameters).parameters
    beside = {}
    for name, values in (("returns", days.returns), ("exog", regressors_of(days))):
        if name in taken:
            beside[name] = None if values is None else values.copy()
    p = call(model, "parameters", days.Y.copy(), **beside)
    if not isinstance(p, Mapping) or not all(isinstance(name, str) for name in p):
        raise InputError(f"{model.name}.parameters must return a dictionary by name, not {p!r}.")
    return dict(p)


@dataclass(frozen=True, eq=False)
class Declaration:
    """The variables of one call of ``parameters``, and the dictionary that it returned.

    Attributes
    ----------
    renamed
        A variable whose name the dictionary gives to something else ends in ``_raw``.
    containers
        Those of the observed variables' data.
    """

    owner: Any
    days: Observations
    model: pm.Model
    p: dict[str, Tensor]
    renamed: dict[str, str]
    containers: Tensors

    @classmethod
    def of(
        cls,
        owner: Any,
        days: Observations,
        priors: Mapping[str, Any],
        renamed: dict[str, str],
    ) -> "Declaration":
        """Run ``parameters`` in a model of its own."""
        with (
            doubles(),
            pm.Model(coords={"time": days.time, **asset_coords(days.assets)}, model=None) as model,
            _Revising(priors, renamed, False, {}) as revising,
        ):
            p = _call_parameters(owner, days)
        clashes = [x.name for x in model.free_RVs if p.get(x.name, x) is not x]
        if clashes:
            return cls.of(owner, days, priors, renamed | {name: f"{name}_raw" for name in clashes})
        taken = [name for name in _TAKEN if name in p or name in model.named_vars]
        if taken:
            raise InputError(f"{owner.name}.parameters uses the name {taken[0]}. Choose another.")
        if not model.free_RVs or model.discrete_value_vars:
            raise InputError(f"{owner.name}.parameters must declare variables, all continuous.")
        return cls(owner, days, model, p, renamed, revising.containers)

    def again(self, priors: Mapping[str, Any], frozen: bool, data: Tensors) -> list[Tensor]:
        """Declare the same in the current model, and give the `recorded` tensors."""
        with _Revising(priors, self.renamed, frozen, data) as model:
            p = _call_parameters(self.owner, self.days)
            for name in () if frozen else self.moving.keys() - model.named_vars.keys():
                p[name] = pm.Deterministic(name, p[name])
        return [p[name] if name in p else model[name] for name in self.recorded]

    @cached_property
    def moving(self) -> dict[str, Tensor]:
        """The entries of the dictionary that depend on a variable."""
        free = set(self.model.free_RVs)
        tensors = {k: x for k, x in self.p.items() if isinstance(x, pt.TensorVariable)}
        return {name: x for name, x in tensors.items() if free.intersection(ancestors([x]))}

    @cached_property
    def constants(self) -> dict[str, Tensor]:
        """The other entries."""
        fixed = {name: x for name, x in self.p.items() if name not in self.moving}
        return {
            k: evaluated([x])[0] if isinstance(x, pt.TensorVariable) else x
            for k, x in fixed.items()
        }

    @cached_property
    def recorded(self) -> dict[str, Tensor]:
        """All that a result holds: those that move, and the model's other named variables."""
        named = {x.name: x for x in (*self.model.free_RVs, *self.model.deterministics)}
        return self.moving | {name: x for name, x in named.items() if name not in self.p}

    @cached_property
    def _initial_point(self) -> list[Tensor]:
        return list(
            make_initial_point_expression(
                free_rvs=self.model.free_RVs,
                rvs_to_transforms=self.model.rvs_to_transforms,
                initval_strategies=self.model.rvs_to_initial_values,
            )
        )

    @cached_property
    def starts(self) -> Arrays:
        """The model's initial point."""
        names = [variable.name for variable in self.model.free_RVs]
        return dict(zip(names, evaluated(self._initial_point), strict=True))

    def at(self, variables: Mapping[str, np.ndarray]) -> Arrays:
        """Give the `recorded` values for those of the variables."""
        inputs = {x: x.type() for x in self.model.free_RVs}
        outputs = graph_replace(list(self.recorded.values()), inputs, strict=False)
        values = evaluated(outputs, {inputs[x]: variables[x.name] for x in inputs})
        return dict(zip(self.recorded, values, strict=True))

    def variables_behind(self, name: str) -> set[str]:
        """Name the variables on which something that is recorded depends."""
        free = self.model.free_RVs
        return {x.name for x in ancestors([self.recorded[name]], free) if x in free}

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for declarations of the same density, whatever constants they return."""
        model = self.model
        values = {x: x.type() for x in model.basic_RVs}
        graphs = [*self.recorded.values(), *model.potentials]
        graphs += [model.rvs_to_values[x] for x in model.observed_RVs]
        transforms = [model.rvs_to_transforms[x] for x in model.free_RVs]
        for variable, transform in zip(model.free_RVs, transforms, strict=True):
            if transform is not None:
                value = model.rvs_to_values[variable]
                graphs.append(transform.backward(value, *variable.owner.inputs))
                graphs.append(transform.log_jac_det(value, *variable.owner.inputs))
        kinds = []
        for variable in model.basic_RVs:
            # A CustomDist's class is made anew each time, so its density stands for it.
            is_known = is_of_a_library(type(variable.owner.op))
            kinds.append(type(variable.owner.op) if is_known else variable.name)
            graphs.append(
                variable if is_known else pm.logp(variable, values[variable], warn_rvs=False)
            )
        graphs = [values.get(x, x) if x in self._unnamed else x for x in graphs]
        swaps = {x: values[x] for x in self._unnamed}
        graphs = graph_replace(graphs, swaps, strict=False) if swaps else graphs
        inputs = [*values.values(), *model.value_vars]
        inputs += self.containers.values()
        names = *self.recorded, *self.containers
        return digest(inputs, graphs), *names, *kinds, *(x is None for x in transforms)

    @cached_property
    def _unnamed(self) -> list[Tensor]:
        return [x for x in self.model.basic_RVs if not is_of_a_library(type(x.owner.op))]

    def observed_terms(self, variables: Mapping[str, np.ndarray]) -> float:
        """Sum the log densities of what is observed here, and any potentials."""
        model = self.model
        terms = [
            pm.logp(x, model.rvs_to_values[x], warn_rvs=False).sum() for x in model.observed_RVs
        ]
        terms += [potential.sum() for potential in model.potentials]
        if not terms:
            return 0.0
        inputs = {x: x.type() for x in model.free_RVs}
        swaps = inputs | {x: model.rvs_to_values[x] for x in model.observed_RVs}
        total = graph_replace([pt.sum(terms)], swaps, strict=False)
        return float(evaluated(total, {inputs[x]: variables[x.name] for x in inputs})[0])

    @property
    def observed(self) -> list[np.ndarray]:
        """The data that are observed here."""
        return evaluated([self.model.rvs_to_values[x] for x in self.model.observed_RVs])

    def axes(self, values: Arrays) -> Axes:
        """Label arrays by the model's dims. Without those, an n x n matrix is by asset."""
        by_name: Axes = {}
        for name, value in values.items():
            shape = np.shape(value)
            dims = self.model.named_vars_to_dims.get(name, ())
            if not dims and shape == (self.days.n,) * 2:
                dims = tuple(asset_coords(()))
            dims = [dim or f"{name}_dim_{i}" for i, dim in enumerate(dims or [""] * len(shape))]
            pairs = zip(dims, shape, strict=True)
            by_name[name] = {
                dim: list(self.model.coords.get(dim) or range(size)) for dim, size in pairs
            }
        return by_name

    def prior(self, name: str) -> Declared:
        """Describe a variable's prior."""
        return Declared(pm.printing.str_for_dist(self.model[name]).partition(" ~ ")[2])
