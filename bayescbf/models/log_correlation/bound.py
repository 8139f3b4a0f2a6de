"""The log-correlation model on one sample: its specification, its starts and its labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.likelihood import INSIDE, BoundModel, Presample
from bayescbf.core.parameters import Arrays, Axes, entry_names, split
from bayescbf.core.specification import BACKENDS, ModelSpecification
from bayescbf.data.array import asset_coords
from bayescbf.data.observations import Observations
from bayescbf.data.validation import is_definite
from bayescbf.distributions.priors import Prior, PriorChoice, resolve
from bayescbf.models.log_correlation import labels
from bayescbf.models.log_correlation.components import Constants, State, Track, gamma_of, track
from bayescbf.models.log_correlation.coordinates import rescaled
from bayescbf.models.log_correlation.filter import LogCorrelationFilter, no_mean
from bayescbf.models.log_correlation.graph import WIDEST, LogCorrelationGraph, contrasts
from bayescbf.models.log_correlation.parameters import BOUNDS, Layout, Parameters, radius
from bayescbf.support.errors import InputError, require_choice

_PRIORS = {
    "persistence": Prior("Beta", alpha=2, beta=1),
    "contrast": Prior("Normal", mu=0, sigma=0.25),
    "beta": Prior("Normal", mu=0, sigma=0.2),
    "scale": Prior("LogNormal", mu=0, sigma=0.25),
    "shape": Prior("LogNormal", mu=2.5, sigma=1),
    "skew": Prior("Normal", mu=0, sigma=0.25),
    "sigma": Prior("LogNormal", mu=-2.3, sigma=0.7),
    "nu": Prior("LogNormal", mu=3.5, sigma=1.5),
}


def least_squares(components: Track, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress x and r on their drivers; give the coefficients and the residuals."""
    values = components.design[observed, 0]
    drivers = components.design[observed, 1:]
    flat = drivers.mT.reshape(values.size, -1)
    coefficients = np.linalg.lstsq(flat.T @ flat, values.ravel() @ flat)[0]
    return coefficients, values - coefficients @ drivers


def shrunk(residuals: np.ndarray, n: int) -> np.ndarray:
    """Shrink the residuals' covariance towards one whose correlations treat all assets alike."""
    C = residuals.T @ residuals / len(residuals)
    alike = rescaled(C, 1 / np.maximum(C.diagonal(), 1e-300))
    for rows in (slice(n), slice(n, None)):
        for columns in (slice(n), slice(n, None)):
            block = alike[rows, columns]
            is_diagonal = (np.eye(len(block), block.shape[1]) > 0) & (
                block.shape[0] == block.shape[1]
            )
            for part in (is_diagonal, ~is_diagonal):
                block[part] = block[part].sum() / max(part.sum(), 1)
    weight = 4 * n / (4 * n + len(residuals))
    return (1 - weight) * C + weight * rescaled(alike, C.diagonal())


def constants_of(layout: Layout, days: Observations, presample: np.ndarray) -> Constants:
    """Take the constants from the days."""
    variances = days.Y.diagonal(axis1=1, axis2=2)
    n = days.n
    return_scale = np.ones(n)
    regressor_scale = np.ones(0)
    driver_mean = np.zeros((len(layout.windows) + len(layout.extras), n))
    if layout.leverage:
        return_scale = (days.require_returns() / np.sqrt(variances))[days.observed].std(axis=0)
    if layout.regressors:
        exog = days.require_exog()
        regressor_scale = np.sqrt(exog.var(axis=0).mean(axis=1))
        flat = np.flatnonzero(np.ptp(exog, axis=0).max(axis=1) == 0)
        if len(flat):
            raise InputError(
                f"The regressor {layout.regressors[flat[0]][0]} never changes. Drop it."
            )
        driver_mean[-len(regressor_scale) :] = exog.mean(axis=0) / regressor_scale[:, None]
    centres = days.mean(np.log(variances)), days.mean(gamma_of(days)), driver_mean
    rough = Constants(layout, *centres, return_scale, regressor_scale, np.eye(layout.m))
    components = Track(rough, rough.start(presample), days)
    offsets = days.mean(np.hstack(components.drivers[:2])[:-1])
    centred = replace(rough, driver_mean=driver_mean + offsets)
    residuals = least_squares(Track(centred, centred.start(presample), days), days.observed)[1]
    C0 = None if residuals.std(axis=0).min() < 1e-8 else shrunk(residuals, n)
    if C0 is None or not is_definite(C0):
        raise InputError(
            "Some variances or correlations never change, or move exactly together, so their "
            "shocks have no density. Drop a constant or repeated asset, or use CBF."
        )
    return replace(centred, C0=C0)


def explosive(layout: Layout, parameters: Parameters) -> str:
    """Say which component's shocks grow, if any."""
    roots = radius(parameters.phi, layout.windows)
    worst = int(roots.argmax())
    return (
        f"The component '{layout.components[worst]}' is explosive: its persistence is "
        f"{parameters.phi[worst].sum():.4g} and its largest root {roots[worst]:.4g}, so forecasts "
        "drift ever further from the mean. Trust short horizons only; or use more days, shorter "
        "windows, or model.sample, whose prior keeps persistence below one."
    ) * bool(roots[worst] >= 1)


@dataclass(frozen=True, eq=False)
class BoundLogCorrelation(BoundModel[Parameters]):
    """The constants are the days' own unless they are `stated`.

    Attributes
    ----------
    presample
        The matrix whose variances precede the first day, if a user gave one.
    """

    model: Any
    days: Observations
    layout: Layout
    presample: np.ndarray | None = None
    stated: Constants | None = None
    extreme = "variance"
    checked_draws = 4
    target_accept = 0.9  # A persistence often lies against one, where its logit has a long tail.

    @cached_property
    def _variances(self) -> np.ndarray:
        if self.presample is None:
            return self.days.mean(self.days.Y.diagonal(axis1=1, axis2=2))
        return self.presample.diagonal()

    @cached_property
    def fixed(self) -> Constants:
        """The constants."""
        if self.stated is None:
            self.require_enough_days()
        return self.stated or constants_of(self.layout, self.days, self._variances)

    @cached_property
    def _start(self) -> State:
        return self.fixed.start(self._variances)

    @property
    def track(self) -> Track:
        """The days' components and drivers."""
        return track(self.fixed, self._start, self.days)

    @property
    @override
    def axes(self) -> Axes:
        return labels.axes(self.layout)

    @property
    @override
    def least_days(self) -> int:
        return self.layout.windows[-1] + 5 * (len(self.layout.windows) + 1)

    @property
    @override
    def targeted(self) -> int:
        return sum(size * (size + 1) // 2 for size in (self.layout.n, self.layout.m))

    @override
    def specification(self, priors: PriorChoice, backend: str = "numba") -> ModelSpecification:
        require_choice("backend", backend, BACKENDS)
        layout, days = self.layout, self.days
        graph = LogCorrelationGraph(self.fixed, self._start, days, backend)
        starts = self.variables_at(self._least_squares, INSIDE)
        axes = self.axes
        axes["persistence"] = {"stream": layout.components}
        axes["contrast"] = axes["persistence"] | {"against": list(layout.windows[1:])}
        prepared = graph.lay_out(days, graph.fixed(), np.zeros(len(days)))
        return ModelSpecification(
            graph,
            days.Y,
            graph.fixed() | {"contrasts": contrasts(len(layout.windows))},
            prepared,
            {"time": days.time, **axes["phi"], **asset_coords(days.assets)},
            axes,
            resolve(priors, starts, {"default": _PRIORS.__getitem__}),
            starts,
            layout.shapes,
            tuple(prepared),
        )

    @override
    def from_vector(self, vector: np.ndarray) -> Parameters:
        return self.layout.parameters(vector)

    @override
    def filter(self, draws: Parameters) -> LogCorrelationFilter:
        return LogCorrelationFilter(self.fixed, draws, self._start)

    @cached_property
    def _least_squares(self) -> Parameters:
        layout = self.layout
        coefficients, _ = least_squares(self.track, self.days.observed)
        phi, beta = np.split(coefficients, [len(coefficients) - len(layout.effects)])
        innovation = [1.0, 5.0, 0.0, 0.0]
        if layout.p:
            gram = self.days.mean(self.track.gram_of_u)
            of_u = np.linalg.lstsq(gram[1:, 1:], gram[1:, 0])[0]
            variance = (gram[0, 0] - of_u @ gram[1:, 0]) / layout.p
            if variance < 1e-16:
                raise InputError(
                    "The correlations differ in nothing pair by pair, as in a one-factor estimate, "
                    "so they have no density. Use MarketHAR, or CBF."
                )
            phi = np.r_[phi, of_u]
            innovation = [*innovation, np.sqrt(variance), 30.0]
        return layout.parameters(np.r_[phi, beta, innovation[: len(layout.innovation)]])

    @override
    def variables_at(self, parameters: Parameters, floor: float) -> Arrays:
        values = split(self.axes, parameters.vector)
        k = len(self.layout.windows)
        phi = values.pop("phi")
        starts = {"persistence": phi.sum(axis=1)} | (
            {"contrast": phi @ contrasts(k).T} if k > 1 else {}
        )
        starts = starts | values
        for name, value in starts.items():
            lower, upper = BOUNDS.get(name, (-WIDEST / 2, WIDEST / 2))
            starts[name] = np.array(
                np.clip(value, lower + floor * lower * (lower > 0), upper * (1 - 50 * floor))
            )
        return starts

    @override
    def restrictions(self, smaller: object) -> tuple[int, int] | None:
        if not isinstance(smaller, BoundLogCorrelation):
            return None
        names = set(entry_names(self.axes))
        other = set(entry_names(smaller.axes))
        return (len(names - other), 0) if other <= names else None

    @override
    def caveats(self, draws: Parameters) -> list[str]:
        notes = (
            explosive(self.layout, draws.mean()[0]),
            no_mean(self.fixed, draws, self.days.assets),
        )
        return [caveat for caveat in notes if caveat]

    @override
    def readings(self, draws: Parameters) -> dict[str, pd.DataFrame]:
        with np.errstate(divide="ignore"):  # The days in which each slowest mode halves.
            phi = draws.phi.mean(axis=0)
            rates = -np.log(radius(phi, self.layout.windows))
            columns = {"persistence": phi.sum(axis=-1), "half-life": np.log(2) / rates.clip(0)}
        title = "Memory" + ", at the posterior mean" * (len(draws) > 1)
        return {title: pd.DataFrame(columns, self.layout.components)}

    @override
    def grouped(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        phi = np.prod(self.layout.shapes[0])
        innovation = len(self.layout.innovation)
        return {
            "Shocks": table[-innovation:].drop(columns=["t", "P>|t|"], errors="ignore"),
            "Returns and regressors, per standard deviation": table[phi:-innovation],
            "Dynamics": table[:phi],
        }

    @property
    @override
    def distribution(self) -> str:
        return "NIG and t" if self.layout.p else "NIG"

    @property
    @override
    def constants(self) -> xr.Dataset:
        constants = labels.label_constants(self.fixed, self.days.assets)
        if self.presample is not None:
            constants["presample_Y"] = (("asset", "asset_aux"), self.presample)
        return constants

    @property
    @override
    def given(self) -> Presample:
        return self.presample

    @override
    def label(self, parameters: Parameters, leading: tuple[str, ...] = ()) -> xr.Dataset:
        labelled = super().label(parameters, leading)
        return (
            labelled
            if leading
            else labelled.merge(labels.label_constants(self.fixed, self.days.assets))
        )

    @override
    def persistence(self, parameters: Parameters, leading: tuple[str, ...] = ()) -> xr.DataArray:
        coords = {"stream": self.layout.components}
        return xr.DataArray(
            parameters.phi.sum(axis=-1), coords, (*leading, "stream"), "persistence"
        )
