"""Parameters and constants as users write and read them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.data.array import MATRIX, as_numbers, asset_coords
from bayescbf.data.labels import align_assets
from bayescbf.data.validation import is_definite
from bayescbf.families.log_correlation.components import Constants
from bayescbf.families.log_correlation.coordinates import hollow, pairs
from bayescbf.families.log_correlation.parameters import BOUNDS, COMPONENTS, Layout, Parameters
from bayescbf.support.errors import InputError, require_choice

ESTIMATED = ("phi", "beta", "scale", "shape", "skew", "sigma", "nu")
CONSTANTS = {
    "x_mean": ("asset",),
    "gamma_mean": MATRIX,
    "driver_mean": ("driver", "asset"),
    "return_scale": ("asset",),
    "regressor_scale": ("regressor",),
    "C0": ("shock", "shock_aux"),
}
NAMES = (*ESTIMATED, *CONSTANTS, "S")


def axes(layout: Layout) -> dict[str, dict[str, list[Any]]]:
    """Give each estimated parameter's dimensions and their labels."""
    found: dict[str, dict[str, list[Any]]] = {
        "phi": {"stream": layout.components, "window": list(layout.windows)},
        **({"beta": {"effect": layout.effects}} if layout.effects else {}),
        "scale": {},
        "shape": {},
        "skew": {"block": ["variance", "correlation"][: 1 + (layout.n > 1)]},
    }
    return found | ({"sigma": {}, "nu": {}} if layout.p else {})


def by_name(layout: Layout, parameters: Parameters) -> dict[str, np.ndarray]:
    """Give the value of each estimated parameter."""
    law = parameters.law
    values = {"phi": parameters.phi, "beta": parameters.beta, "skew": law[..., 2:4]}
    values |= {name: law[..., i] for i, name in enumerate(layout.law)}
    return {name: values[name] for name in axes(layout)}


def label(layout: Layout, parameters: Parameters, leading: tuple[str, ...] = ()) -> xr.Dataset:
    """Label the estimated parameters."""
    values = by_name(layout, parameters)
    return xr.Dataset(
        {k: xr.DataArray(values[k], own, (*leading, *own)) for k, own in axes(layout).items()}
    )


def unlabel(layout: Layout, values: Mapping[Any, Any]) -> Parameters:
    """Undo `label`, checking only the shapes."""
    own = {name: np.asarray(values[name], dtype=float) for name in axes(layout)}
    leading = own["scale"].shape
    law = [own[name].reshape(*leading, -1) for name in ESTIMATED[2:] if name in own]
    found = Parameters(
        own["phi"], own.get("beta", np.empty((*leading, 0))), np.concat(law, axis=-1)
    )
    if [array.shape[len(leading) :] for array in found.arrays] != layout.shapes:
        raise ValueError("the parameters do not match the model")
    return found


def label_constants(constants: Constants, assets: list[Any]) -> xr.Dataset:
    """Label the constants that the model uses."""
    layout, shocks = constants.layout, constants.layout.shocks(assets)
    values = vars(constants) | {"gamma_mean": hollow(constants.gamma_mean, layout.n)}
    coords = {"driver": [*map(str, layout.windows), *layout.extras], **asset_coords(assets)}
    coords |= {"shock": shocks, "shock_aux": shocks}
    if layout.regressors:
        coords["regressor"] = [name for name, _ in layout.regressors]
    unused = {"return_scale": not layout.leverage, "regressor_scale": not layout.regressors}
    return xr.Dataset(
        {k: (dims, values[k]) for k, dims in CONSTANTS.items() if not unused.get(k)}, coords
    )


def _numbers(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    given = as_numbers(value, name)
    if given.shape != shape and given.size != 1:
        raise InputError(f"{name} has shape {given.shape}, but this model needs {shape}.")
    lower, upper = BOUNDS.get(name, (-np.inf, np.inf))
    if not ((lower < given) & (given <= upper) & np.isfinite(given)).all():
        limits = f" above {lower:g} and at most {upper:g}" if name in BOUNDS else ""
        raise InputError(f"{name} must be finite{limits}, not {given}.")
    return np.broadcast_to(given if given.shape == shape else given.item(), shape).copy()


def read_parameters(layout: Layout, params: Any) -> Parameters:
    """Check a user's parameters. Those of components that so few assets lack are passed over."""
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a mapping or a fit's .params, not {type(params)}.")
    for key in params:
        require_choice("parameter of the log-correlation model", key, NAMES)
    needed = axes(layout)
    if missing := [name for name in needed if name not in params]:
        raise InputError(f"params lacks {', '.join(missing)}. This model needs {list(needed)}.")
    if "beta" in params and "beta" not in needed:
        raise InputError("params holds beta, which needs leverage=True or regressors in exog.")
    values = {}
    for name, own in needed.items():
        given, shape = params[name], tuple(map(len, own.values()))
        if isinstance(given, xr.DataArray) and name == "beta" and "effect" in given.indexes:
            for effect in given.indexes["effect"]:
                require_choice("effect in beta", effect, layout.effects)
            given = given.reindex(effect=layout.effects)
        given = as_numbers(given, name)
        if given.ndim and len(given) == {"phi": len(COMPONENTS), "skew": 2}.get(name):
            given = given[: shape[0]]
        values[name] = _numbers(name, given, shape)
    return unlabel(layout, values)


def read_constants(own: Constants, params: Mapping[Any, Any], assets: list[Any]) -> Constants:
    """Replace those constants that the parameters hold."""
    layout, changes = own.layout, dict[str, Any]()
    wanted = label_constants(own, assets).indexes
    for name in CONSTANTS.keys() & params.keys():
        given = align_assets(params[name], name, assets)
        for dim, labels in given.indexes.items() if isinstance(given, xr.DataArray) else ():
            if set(labels) == set(wanted.get(dim, ())):
                given = given.sel({dim: wanted[dim]})
        if name == "gamma_mean":
            changes[name] = _numbers(name, given, (layout.n, layout.n))[pairs(layout.n)]
        else:
            changes[name] = _numbers(name, given, getattr(own, name).shape)
    found = replace(own, **changes)
    if not (np.allclose(found.C0, found.C0.T) and is_definite(found.C0)):
        raise InputError("C0 must be a symmetric positive definite matrix.")
    if min(found.return_scale.min(), found.regressor_scale.min(initial=1)) <= 0:
        raise InputError("return_scale and regressor_scale must be positive.")
    return found
