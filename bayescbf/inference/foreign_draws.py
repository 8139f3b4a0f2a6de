"""Draws of a built model that another of PyMC's methods has made."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayescbf.backend.compilation.functions import numpy_function, with_data_as_inputs
from bayescbf.core.likelihood import BoundModel
from bayescbf.core.specification import ModelSpecification
from bayescbf.inference.nuts import Draws
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import pytensor
from bayescbf.support.numerics import Batched

if TYPE_CHECKING:
    from pymc import Model

_SAME_MODEL = "Give draws of this model's build, with the same data and priors."


def _group(idata: object, name: str) -> xr.Dataset:
    groups = idata.children if isinstance(idata, xr.DataTree) else {}
    return groups[name].to_dataset() if name in groups else xr.Dataset()


def _require_same_data(idata: object, containers: Mapping[str, np.ndarray], Y: np.ndarray) -> None:
    stored = {**_group(idata, "constant_data"), **_group(idata, "observed_data")}
    for name, values in {"Y": Y, **containers}.items():
        if name not in stored or name.endswith("_start"):
            continue
        theirs = stored[name].to_numpy()
        is_same = theirs.size == values.size and np.allclose(
            theirs.ravel(), values.ravel(), 1e-6, 1e-6 * np.nanmax(np.abs(values), initial=0), True
        )
        if not is_same:
            raise InputError(f"from_idata: the draws were made with another {name}. {_SAME_MODEL}")


def _variables(posterior: xr.Dataset, model: "Model") -> dict[str, np.ndarray]:
    """Pick the model's variables, each by (chain, draw), and refuse those of another model."""
    shapes = {name: tuple(map(int, shape)) for name, shape in model.eval_rv_shapes().items()}
    drawn = {}
    for name in (variable.name for variable in model.free_RVs):
        if name not in posterior:
            raise InputError(f"from_idata: the draws lack the variable {name}. {_SAME_MODEL}")
        drawn[name] = posterior[name].transpose("chain", "draw", ...).to_numpy().astype(float)
        if drawn[name].shape[2:] != shapes[name] or not np.isfinite(drawn[name]).all():
            raise InputError(
                f"from_idata: the draws of {name} must be finite, with the shape {shapes[name]}, "
                f"and have {drawn[name].shape[2:]}. {_SAME_MODEL}"
            )
    return drawn


def draws_in(idata: object, bound: BoundModel[Batched], specification: ModelSpecification) -> Draws:
    """Work out the graph's parameters from a DataTree's draws of the variables."""
    posterior = _group(idata, "posterior")
    if not {"chain", "draw"} <= set(posterior.dims):
        raise InputError(
            "from_idata takes a DataTree with the group posterior, as pm.sample gives."
        )
    model, parameters = specification.build()
    drawn = _variables(posterior, model)
    _require_same_data(idata, specification.containers(frozen=False), specification.Y)

    inputs = {variable: variable.type() for variable in model.free_RVs}
    outputs = pytensor.graph.graph_replace(parameters, inputs, strict=False)
    outputs = [inputs.get(old, new) for old, new in zip(parameters, outputs, strict=True)]
    function = numpy_function(list(inputs.values()), with_data_as_inputs(outputs)[0])
    leading = posterior.sizes["chain"], posterior.sizes["draw"]
    rows = [function(*(np.asarray(x[at]) for x in drawn.values())) for at in np.ndindex(leading)]
    values = [np.reshape(x, (*leading, *np.shape(x[0]))) for x in zip(*rows, strict=True)]
    labels = bound.label(bound.parameters(values)[0, 0])  # The package's own posteriors add these.
    known = {*model.named_vars, *(value.name for value in model.value_vars), *labels, "persistence"}
    unknown = [name for name in posterior if name not in known]
    if unknown:
        raise InputError(f"from_idata: this model has no variable {unknown[0]}. {_SAME_MODEL}")
    statistics = _group(idata, "sample_stats")
    if not statistics:
        statistics = xr.Dataset({"diverging": (("chain", "draw"), np.zeros(leading, bool))})
    return Draws(values, drawn, statistics)
