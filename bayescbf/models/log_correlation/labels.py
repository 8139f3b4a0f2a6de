"""Parameters and constants as users write and read them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayescbf.core.likelihood import Params, require_names
from bayescbf.core.parameters import Axes, joined, read_value, shape_of
from bayescbf.data.array import MATRIX, asset_coords
from bayescbf.data.types import ByName, Label
from bayescbf.data.validation import is_definite
from bayescbf.models.log_correlation.components import Constants
from bayescbf.models.log_correlation.coordinates import hollow, pairs
from bayescbf.models.log_correlation.parameters import BOUNDS, COMPONENTS, Layout, Parameters
from bayescbf.support.errors import InputError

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


def axes(layout: Layout) -> Axes:
    """Give each estimated parameter's dimensions and their labels."""
    by_name: Axes = {
        "phi": {"stream": layout.components, "window": list(layout.windows)},
        **({"beta": {"effect": layout.effects}} if layout.effects else {}),
        "scale": {},
        "shape": {},
        "skew": {"block": ["variance", "correlation"][: 1 + (layout.n > 1)]},
    }
    return by_name | ({"sigma": {}, "nu": {}} if layout.p else {})


def label_constants(constants: Constants, assets: list[Label]) -> xr.Dataset:
    """Label the constants that the model uses."""
    layout = constants.layout
    shocks = constants.layout.shocks(assets)
    values = vars(constants) | {"gamma_mean": hollow(constants.gamma_mean, layout.n)}
    coords = {"driver": [*map(str, layout.windows), *layout.extras], **asset_coords(assets)}
    coords |= {"shock": shocks, "shock_aux": shocks}
    if layout.regressors:
        coords["regressor"] = [name for name, _ in layout.regressors]
    unused = {"return_scale": not layout.leverage, "regressor_scale": not layout.regressors}
    return xr.Dataset(
        {k: (dims, values[k]) for k, dims in CONSTANTS.items() if not unused.get(k)}, coords
    )


def read_parameters(layout: Layout, params: Params) -> Parameters:
    """Check a user's parameters. Those of components that so few assets lack are passed over."""
    needed = axes(layout)
    require_names(params, needed, NAMES)
    if "beta" in params and "beta" not in needed:
        raise InputError("params holds beta, which needs leverage=True or regressors in exog.")
    values = {}
    for name, dims in needed.items():
        given: Any = params[name]
        if np.shape(given)[:1] == ({"phi": len(COMPONENTS), "skew": 2}.get(name),):
            given = given[: shape_of(dims)[0]]
        values[name] = read_value(name, given, dims)
        lower, upper = BOUNDS.get(name, (-np.inf, np.inf))
        if not ((lower < values[name]) & (values[name] <= upper)).all():
            raise InputError(
                f"{name} must be finite above {lower:g} and at most {upper:g}, not {given}."
            )
    return layout.parameters(joined(needed, values))


def read_constants(constants: Constants, params: ByName, assets: list[Label]) -> Constants:
    """Replace those constants that the parameters hold."""
    layout = constants.layout
    changes = dict[str, Any]()
    wanted = label_constants(constants, assets).indexes
    for name in CONSTANTS.keys() & params.keys():
        value = read_value(
            name, params[name], {dim: wanted.get(dim, ()) for dim in CONSTANTS[name]}
        )
        changes[name] = value[pairs(layout.n)] if name == "gamma_mean" else value
    changed = replace(constants, **changes)
    if not (np.allclose(changed.C0, changed.C0.T) and is_definite(changed.C0)):
        raise InputError("C0 must be a symmetric positive definite matrix.")
    if min(changed.return_scale.min(), changed.regressor_scale.min(initial=1)) <= 0:
        raise InputError("return_scale and regressor_scale must be positive.")
    return changed
