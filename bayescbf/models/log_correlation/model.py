"""The log-correlation model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, override

import numpy as np
import xarray as xr

from bayescbf.core.filter import Rng
from bayescbf.core.likelihood import Likelihood, Params, Presample
from bayescbf.data.array import as_numbers, assets_in, default_assets, label
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.data.validation import validate_matrices
from bayescbf.models.base import Model
from bayescbf.models.cbf.bekk import check_windows
from bayescbf.models.log_correlation import labels
from bayescbf.models.log_correlation.bound import BoundLogCorrelation, explosive
from bayescbf.models.log_correlation.components import Constants
from bayescbf.models.log_correlation.coordinates import log_correlations
from bayescbf.models.log_correlation.filter import LogCorrelationFilter
from bayescbf.models.log_correlation.parameters import Layout, Parameters
from bayescbf.models.saving import registered
from bayescbf.support.errors import InputError, ModelWarning, warn


def _matrix(value: Any, what: str, assets: list[Label]) -> np.ndarray | None:
    if isinstance(value, Mapping) or np.ndim(value) > 2:
        raise InputError(f"For the log-correlation model, {what} is a single matrix.")
    return None if value is None else validate_matrices(value, what, assets)


def _around(layout: Layout, S: np.ndarray, scale: float) -> Constants:
    """Give constants under which matrices scatter around S, with unit and independent shocks."""
    x = np.log(S.diagonal())
    n = layout.n
    drivers = np.zeros((len(layout.windows) + len(layout.extras), n))
    # The log of a mean exceeds the mean of the logs by about half their variance.
    drivers[: len(layout.windows)] = x + scale**2 / 2 * (1 - 1 / np.c_[list(layout.windows)])
    scales = np.ones(n), np.ones(len(layout.regressors))
    return Constants(layout, x, log_correlations(S[None])[0], drivers, *scales, np.eye(layout.m))


@dataclass(frozen=True)
class LogCorrelationFamily(Likelihood):
    """The windows, and whether returns drive the variances."""

    windows: tuple[int, ...] = (1, 5, 22, 66)
    leverage: bool = False

    family = "log-correlation"
    parameter_names = labels.NAMES
    takes_exog = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "windows", check_windows(self.windows))
        if not isinstance(self.leverage, bool):
            raise InputError(f"leverage must be True or False, not {self.leverage!r}.")

    @property
    @override
    def name(self) -> str:
        return (
            f"log-correlation({','.join(map(str, self.windows))}){' with leverage' * self.leverage}"
        )

    @override
    def bind(self, days: Observations, presample: Presample = None) -> BoundLogCorrelation:
        layout = Layout(self.windows, days.n, self.leverage, days.regressors)
        return BoundLogCorrelation(self, days, layout, _matrix(presample, "presample", days.assets))

    @override
    def bind_params(
        self, days: Observations, params: Params, presample: Presample
    ) -> tuple[BoundLogCorrelation, Parameters]:
        bound = self.bind(days, presample)
        parameters = labels.read_parameters(bound.layout, params)
        return self._stated(bound, params, float(parameters.innovation[0])), parameters

    def _stated(
        self, bound: BoundLogCorrelation, given: Params, scale: float
    ) -> BoundLogCorrelation:
        layout, assets = bound.layout, bound.days.assets
        defaults = _around(layout, np.eye(layout.n), scale)
        S = _matrix(given.get("S"), "S", assets)
        if S is not None:
            defaults = _around(layout, S, scale)
        elif not set(labels.label_constants(defaults, assets)) <= set(given):
            defaults = bound.fixed
        return replace(bound, stated=labels.read_constants(defaults, given, assets))

    @override
    def restore(
        self, days: Observations, constants: xr.Dataset, stored: xr.Dataset
    ) -> BoundLogCorrelation:
        return self._stated(self.bind(days, constants.get("presample_Y")), constants, 1.0)

    @override
    def generate(self, params: Params, steps: int, presample: Presample, rng: Rng) -> xr.DataArray:
        named = [x for x in ("S", "x_mean") if isinstance(params, Mapping) and x in params]
        if not named:
            raise InputError("Without data, params must be a fit's, or hold a typical matrix S.")
        level = params[named[0]]
        if isinstance(level, xr.DataArray) and "asset" in level.coords:
            assets = assets_in(level)
        else:
            assets = [*default_assets(np.atleast_1d(as_numbers(level, named[0])).shape[-1])]
        if "regressor_scale" in params:
            raise InputError(
                "These parameters need regressors. Use fit.predictive('path') instead."
            )
        layout = Layout(self.windows, len(assets), self.leverage)
        parameters = labels.read_parameters(layout, params)
        S = _matrix(params.get("S"), "S", assets)
        around = _around(
            layout, np.eye(layout.n) if S is None else S, float(parameters.innovation[0])
        )
        constants = labels.read_constants(around, params, assets)
        first = None
        if "driver_mean" not in params:
            shift = constants.x_mean - around.x_mean
            constants.driver_mean[: len(self.windows)] += shift
        problem = explosive(layout, parameters)
        if problem:
            warn(problem, ModelWarning)
        first = _matrix(presample, "presample", assets)
        typical = np.exp(constants.driver_mean[len(self.windows) - 1])
        start = constants.start(typical if first is None else first.diagonal())
        model_filter = LogCorrelationFilter(constants, parameters.flattened(), start)
        return label(model_filter.simulate(start, steps, 1, rng).matrices()[0], assets=assets)


@registered
@dataclass(frozen=True)
class LogCorrelation(LogCorrelationFamily, Model):
    r"""HAR dynamics for the log variances and the matrix logarithm of the correlations.

    Let x hold the log variances, and γ the entries below the diagonal of the logarithm of the
    correlation matrix. They are split into five components z: the mean of x and the rest of it;
    and the common part of γ, each asset's part, and each pair's. Each follows

    .. math:: z_t = \bar z + \sum_v \phi_v (d_{t-1,v} - \bar d_v) + e_t

    where d is the component's mean over the last v days; for x, the log of the mean variance. The
    shocks e are normal inverse Gaussian, except the pairs', which are Student t. Variances and
    correlations each have a spread of their own, so its intervals hold on real data. It has as many
    parameters for any number of assets, and every draw is positive definite.

    Parameters
    ----------
    windows : sequence of int
        The lengths of the averages: by default a day, a week, a month and a quarter.
    leverage : bool
        Let the last days' returns drive the variances. It needs ``returns=``.

    Examples
    --------
    >>> LogCorrelation((1, 3, 12)).fit(Y).forecast(2).interval(0.9, "variance").shape
    (2, 2, 3)
    """
