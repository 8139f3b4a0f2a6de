"""Standard errors of any model, from the curvature of its PyMC density and the delta method."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.likelihood import BoundModel, Estimates, coefficient_table
from bayescbf.data.array import abridge
from bayescbf.distributions.priors import Priors, require_restored
from bayescbf.inference.maximum_likelihood import ON_BOUNDARY
from bayescbf.inference.objective import Objective
from bayescbf.support.optimise import curvature
from bayescbf.support.threads import one_thread

_STEP = 1e-5
_FLAT = 0.01  # Less curvature in a transformed parameter means that it has run to a bound.
_SINGULAR = 1e-8  # Of the Hessian, scaled to a unit diagonal.


class HessianEstimates(Estimates):
    """The inverse Hessian in the unconstrained parameters x, carried over to the parameters θ.

    Under `priors` it is that of the log posterior. What comes from sample moments is held fixed.
    """

    def __init__(
        self, bound: BoundModel[Any], parameters: Any, sandwich: bool, priors: Priors | None
    ) -> None:
        self.bound, self.parameters, self.priors = bound, parameters, priors
        self.method = "maximum likelihood" if priors is None else "posterior mode"
        self.covariance_name = "sandwich" if sandwich else "hessian"

    @cached_property
    def _objective(self) -> Objective:
        require_restored(self.priors or Priors())
        return Objective(self.bound.specification(self.priors or "flat"), jacobian=False)

    @cached_property
    def _x(self) -> np.ndarray:
        return self._objective.locate(self.bound.variables_at(self.parameters, ON_BOUNDARY))

    @property
    @override
    def size(self) -> int:
        return len(self._objective.start) + self.bound.targeted

    def _around(self, x: np.ndarray) -> Any:
        """Give the parameters a step ahead in each entry of x, and then a step behind."""
        steps = _STEP * np.eye(len(x))
        return self.bound.parameters(self._objective.expand(np.vstack([x + steps, x - steps]))[0])

    def _jacobian(self, function: Callable[[Any], Any], x: np.ndarray | None = None) -> np.ndarray:
        """Differentiate a function of the parameters, whose first axis is by draw."""
        values = np.asarray(function(self._near if x is None else self._around(x)))
        ahead, behind = np.split(values.reshape(len(values), -1), 2)
        return np.asarray((ahead - behind).T / (2 * _STEP))

    @cached_property
    def _near(self) -> Any:
        return self._around(self._x)

    def _theta(self, parameters: Any) -> np.ndarray:
        return np.stack(list(self.bound.estimated(parameters).values()), axis=-1)

    @cached_property
    def _names(self) -> np.ndarray:
        return np.array(list(self.bound.estimated(self.parameters)))

    @cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give R with RR′ the covariance of x, and the flat and the singular directions."""
        with one_thread():
            hessian = curvature(self._objective, self._x)
            bounded = self._objective.transformed
            values, vectors = np.linalg.eigh(hessian)
            flat = (np.abs(values) < _FLAT) & (np.square(vectors[bounded]).sum(axis=0) > 0.5)
            singular = ~flat & (values < _SINGULAR * (np.abs(hessian.diagonal()) @ vectors**2))
            root = vectors[:, ~flat & ~singular] / np.sqrt(values[~flat & ~singular])
            if self.covariance_name == "sandwich":
                days = self.bound.days
                scores = self._jacobian(lambda draws: self.bound.daily_loglik(draws, days))
                root = root @ (scores @ root).T
        return root, vectors[:, flat], vectors[:, singular]

    def _meaningless(self, jacobian: np.ndarray) -> list[np.ndarray]:
        """Mark the numbers that move along a flat direction, and those along a singular one."""
        sizes = np.linalg.norm(jacobian, axis=1)
        return [np.linalg.norm(jacobian @ x, axis=1) > 0.05 * sizes for x in self._directions[1:]]

    def _root(self, function: Callable[[Any], Any]) -> np.ndarray:
        jacobian = self._jacobian(function)
        unknown = np.any(self._meaningless(jacobian), axis=0)
        return np.where(unknown[:, None], np.nan, jacobian @ self._directions[0])

    @override
    def hessian(self) -> pd.DataFrame:
        rows = self._jacobian(self._theta)
        kept = list[int]()
        for i, row in enumerate(rows):  # Leave out the numbers that follow from earlier ones.
            unit = rows[[*kept, i]] / np.linalg.norm(rows[[*kept, i]], axis=1)[:, None].clip(1e-300)
            kept += [i] * bool(row.any() and np.linalg.matrix_rank(unit, 1e-7) > len(kept))

        def gradient(x: np.ndarray) -> np.ndarray:
            return self._objective(x)[1] @ np.linalg.pinv(self._jacobian(self._theta, x)[kept])

        steps = 10 * _STEP * np.eye(len(self._x))
        change = np.array([gradient(self._x - h) - gradient(self._x + h) for h in steps])
        hessian = change.T / (20 * _STEP) @ np.linalg.pinv(rows[kept])
        return pd.DataFrame((hessian + hessian.T) / 2, self._names[kept], self._names[kept])

    @override
    def covariance(self) -> pd.DataFrame:
        root = self._root(self._theta)
        return pd.DataFrame(root @ root.T, self._names, self._names)

    @override
    def errors(self) -> xr.Dataset:
        near = self.bound.label(self._near, ("draw",))

        def of(values: xr.DataArray) -> xr.DataArray:
            errors = np.linalg.norm(self._root(lambda _: values), axis=1)
            return values[0].copy(data=errors.reshape(values.shape[1:]))

        return near.map(of)

    @override
    def persistence_errors(self) -> np.ndarray:
        return np.linalg.norm(self._root(lambda x: self.bound.persistence(x, ("draw",))), axis=1)

    @override
    def notes(self, estimated: bool) -> list[str]:
        reasons = (
            "On a boundary, or hardly bounded by the data, so without a standard error: {}.",
            "The Hessian is singular or indefinite along {}: the data do not identify these "
            "separately, so they have no standard errors.",
        )
        marks = self._meaningless(self._jacobian(self._theta)) if estimated else []
        pairs = zip(reasons, marks, strict=False)
        return [text.format(abridge(list(self._names[x]), 8)) for text, x in pairs if x.any()]

    @override
    def tables(self, estimated: bool) -> tuple[dict[str, pd.DataFrame], list[str]]:
        errors = np.linalg.norm(self._root(self._theta), axis=1) if estimated else None
        table = coefficient_table(list(self._names), self._theta(self.parameters), errors)
        lasting = self.bound.persistence(self.parameters).to_series().to_frame("persistence")
        if estimated:
            lasting["std err"] = self.persistence_errors()
        tables = self.bound.readings(self.parameters.flattened()) | self.bound.grouped(table)
        tables["Memory"] = lasting.assign(**tables.get("Memory", pd.DataFrame()))
        return {title: part for title, part in tables.items() if len(part)}, []
