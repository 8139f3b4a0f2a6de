"""Standard errors of the log-correlation model, and its dynamics in words."""

from functools import cached_property
from itertools import combinations
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import abridge
from bayescbf.families.contract.likelihood import Estimates, coefficient_table
from bayescbf.families.log_correlation import labels
from bayescbf.families.log_correlation.parameters import BOUNDS, Layout, Parameters, radius
from bayescbf.support.spectral import inverse_root
from bayescbf.support.threads import one_thread

_STEP = 0.02  # In standard errors: small for the third derivative, and large for rounding.


def memory_table(layout: Layout, parameters: Parameters) -> pd.DataFrame:
    """Tabulate each component's persistence, and the days in which its slowest mode halves."""
    with np.errstate(divide="ignore"):
        rates = -np.log(radius(parameters.phi, layout.windows))
        half_lives = np.where(rates > 0, np.log(2) / rates, np.inf)
    columns = {"persistence": parameters.phi.sum(axis=-1), "half-life": half_lives}
    return pd.DataFrame(columns, layout.components)


class LogCorrelationEstimates(Estimates):
    """Derivatives by differences of the log-likelihood, with the constants held fixed."""

    method = "maximum likelihood"

    def __init__(self, bound: Any, parameters: Parameters, sandwich: bool) -> None:
        self.bound, self.layout, self.parameters = bound, bound.layout, parameters
        self.point, self.names = parameters.vector, self.layout.names
        self.covariance_name = "sandwich" if sandwich else "hessian"
        n, m = self.layout.n, self.layout.m
        self.size = len(self.point) + n * (n + 1) // 2 + m * (m + 1) // 2

    def _daily(self, vector: np.ndarray) -> np.ndarray:
        draw = self.layout.parameters(vector)
        daily = self.bound.fixed.shocks.log_density(draw.law, *self.bound.track.residuals(draw))
        return daily[self.bound.days.observed]

    @cached_property
    def _room(self) -> np.ndarray:
        """How far each parameter is above its lower bound; one if it has none."""
        pairs = zip(self.names, self.point, strict=True)
        return np.array([x - BOUNDS[name][0] if name in BOUNDS else 1.0 for name, x in pairs])

    @cached_property
    def _scores(self) -> np.ndarray:
        steps = np.diag(1e-5 * self._room)
        changes = [self._daily(self.point + h) - self._daily(self.point - h) for h in steps]
        return np.array(changes).T / (2 * steps.diagonal())

    @cached_property
    def _hessian(self) -> np.ndarray:
        with one_thread():
            sizes = _STEP / (np.linalg.norm(self._scores, axis=0) + 1e-300)
            steps, centre = np.diag(np.minimum(sizes, self._room / 100)), self._daily(self.point)

            def bend(step: np.ndarray) -> float:
                either = self._daily(self.point + step) + self._daily(self.point - step)
                return float((2 * centre - either).sum())

            bends = np.diag([bend(step) for step in steps])
            for i, j in combinations(range(len(steps)), 2):
                bends[i, j] = (bend(steps[i] + steps[j]) - bends[i, i] - bends[j, j]) / 2
        return (bends + np.triu(bends, 1).T) / np.outer(steps.diagonal(), steps.diagonal())

    @cached_property
    def _on_boundary(self) -> np.ndarray:
        tails = np.isin(self.names, ["shape", "nu"])
        return np.asarray(tails & ((self.point > 1e5) | (self._room < 1e-3)))

    @cached_property
    def _covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of what is inside the boundary, and what the data cannot separate."""
        root, tangled = inverse_root(self._hessian, ~self._on_boundary)
        if self.covariance_name == "sandwich":
            root = self._scores @ root.T @ root
        known = np.where(self._on_boundary | tangled, np.nan, 1.0)
        return root.T @ root * np.outer(known, known), tangled

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(self._covariance[0].diagonal())

    @override
    def hessian(self) -> pd.DataFrame:
        return pd.DataFrame(self._hessian, self.names, self.names)

    @override
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance[0], self.names, self.names)

    @override
    def errors(self) -> xr.Dataset:
        return labels.label(self.layout, self.layout.parameters(self._errors))

    @override
    def persistence_errors(self) -> np.ndarray:
        rows = np.arange(self.parameters.phi.size).reshape(self.parameters.phi.shape)
        return np.sqrt([self._covariance[0][np.ix_(row, row)].sum() for row in rows])

    @override
    def notes(self, estimated: bool) -> list[str]:
        if not estimated:
            return []
        names, notes = np.array(self.names), []
        for name, value in zip(
            names[self._on_boundary], self.point[self._on_boundary], strict=True
        ):
            reason = (
                "normal" if value > 1e5 else "heavier than the model allows: look for wild days"
            )
            notes.append(
                f"{name} is on its boundary, with no standard error. Its tails are {reason}."
            )
        if len(tangled := names[self._covariance[1]]):
            notes.append(
                f"The Hessian is singular or indefinite along {abridge(list(tangled), 8)}: the "
                "data do not identify these separately, so they have no standard errors."
            )
        return notes

    @override
    def tables(self, estimated: bool) -> tuple[dict[str, pd.DataFrame], list[str]]:
        table = coefficient_table(self.names, self.point, self._errors if estimated else None)
        memory = memory_table(self.layout, self.parameters)
        phi, law = self.parameters.phi, self.parameters.law
        if estimated:
            memory.insert(1, "std err", self.persistence_errors())
        tables = {
            "Memory": memory,
            "Shocks": table[-law.size :].drop(columns=["t", "P>|t|"], errors="ignore"),
            "Returns and regressors, per standard deviation": table[phi.size : -law.size],
            "Dynamics": table[: phi.size],
        }
        return {name: own for name, own in tables.items() if len(own)}, []
