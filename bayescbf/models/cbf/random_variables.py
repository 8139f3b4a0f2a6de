"""The random variables from which a PyMC model builds Ω, A and B.

A parametrisation never writes a size or a number from the data into the graph. It hands them over
as arrays (`constants` and `variables`), so that one compiled graph serves every data set and order.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import override

import numpy as np

from bayescbf.core.parameters import Arrays, Axes, Declare
from bayescbf.data.types import Label
from bayescbf.models.cbf.linear import Dynamics
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.support.lazy import Tensor, pt


@dataclass(frozen=True)
class Parametrisation(ABC):
    """The variables of one structure, with or without variance targeting."""

    dynamics: Dynamics
    targeting: bool

    @staticmethod
    def of(dynamics: Dynamics, targeting: bool) -> "Parametrisation":
        """Choose by the structure."""
        return (Full if dynamics.structure == "full" else Diagonal)(dynamics, targeting)

    @property
    def graph_key(self) -> tuple[Hashable, ...]:
        """Equal for parametrisations that build the same graph."""
        return type(self), self.targeting

    def constants(self, S: np.ndarray) -> Arrays:
        """Give the fixed arrays that `build` reads, from the sample mean."""
        root = np.linalg.cholesky(S)
        arrays = {"sample_mean": S, "root": root, "whitener": np.tril(np.linalg.inv(root))}
        if not self.targeting:
            arrays["below_rows"], arrays["below_columns"] = np.tril_indices(len(S), -1)
        return arrays

    @abstractmethod
    def variables(self, parameters: Parameters, S: np.ndarray, floor: float) -> Arrays:
        """Give the variables' values at the parameters, keeping `floor` away from a boundary."""

    @abstractmethod
    def coordinates(self, assets: list[Label]) -> Axes:
        """Give each variable's dimensions and their labels."""

    @abstractmethod
    def build(self, declare: Declare, data: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        """Declare the variables, and give Ω, the terms of A and B together, and S."""

    def _declare_Omega(self, declare: Declare, data: Mapping[str, Tensor]) -> Tensor:
        from bayescbf.distributions.restricted import Definite

        return declare("Omega", Definite(), data["root"], data["below_rows"], data["below_columns"])

    def _Omega_inside(self, Omega: np.ndarray, S: np.ndarray, floor: float) -> np.ndarray:
        root = np.linalg.cholesky(S)
        values, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, Omega).T))
        factor = root @ vectors * np.sqrt(np.maximum(values, floor / 10))
        return factor @ factor.T

    def _term_names(self) -> list[str]:
        dynamics = self.dynamics
        return [f"A[{term.label}]" if term.far else "G" for term in dynamics.terms_A] + [
            f"B[{term.label}]" for term in dynamics.terms_B
        ]


class Diagonal(Parametrisation):
    """Each asset has a persistence, and shares of it for each lag; coefficients are their roots.

    A scalar model is the same graph with one persistence for all assets. With k > 1 a lag's weight
    is spread over its k matrices along the direction (1, tilt₂, …, tiltₖ).
    """

    @property
    def _copies(self) -> np.ndarray:
        return np.array([term.copy for term in self.dynamics.terms])

    @property
    def _lag_of_term(self) -> np.ndarray:
        return np.cumsum(self._copies == 0) - 1

    def _groups(self, n: int) -> int:
        return 1 if self.dynamics.structure == "scalar" else n

    def _tilted(self, n: int) -> tuple[np.ndarray, ...]:
        copies = self._copies[:, None]
        return np.nonzero((copies > 0) & (np.arange(self._groups(n)) >= copies))

    @property
    @override
    def graph_key(self) -> tuple[Hashable, ...]:
        return *super().graph_key, bool(self._copies.any())

    @override
    def constants(self, S: np.ndarray) -> Arrays:
        n = len(S)
        arrays = super().constants(S)
        arrays["group"] = np.arange(n) % self._groups(n)
        if self._copies.any():
            lags = self._lag_of_term
            arrays["lag_of_term"] = lags
            arrays["same_lag"] = 1.0 * (lags[:, None] == lags)
            arrays["untilted"] = np.outer(self._copies == 0, np.ones(self._groups(n)))
            arrays["tilt_rows"], arrays["tilt_columns"] = self._tilted(n)
        return arrays

    @override
    def variables(self, parameters: Parameters, S: np.ndarray, floor: float) -> Arrays:
        terms = parameters.coefficients[:, : self._groups(parameters.n)]
        firsts = np.flatnonzero(self._copies == 0)
        weights = np.add.reduceat(terms**2, firsts).T
        shares = np.maximum(weights / (weights.sum(axis=1, keepdims=True) + 1e-300), floor)
        values = {
            "persistence": np.clip(weights.sum(axis=1), floor, 1 - floor / 10),
            "shares": shares / shares.sum(axis=1, keepdims=True),
        }
        if self._copies.any():
            tilt = terms / np.maximum(terms[firsts][self._lag_of_term], np.sqrt(floor))
            tilt = tilt[self._tilted(parameters.n)]
            values["tilt"] = np.where(tilt == 0, np.sqrt(floor), tilt)  # Zero is a saddle point.
        if self.targeting:
            values["persistence"] *= self._room(values, S, floor / 10)
        else:
            values["Omega"] = self._Omega_inside(parameters.Omega, S, floor)
        return values

    def _room(self, values: Arrays, S: np.ndarray, margin: float) -> float:
        """Find the factor, at most 1, on the persistences that leaves Ω this margin."""
        data = self.constants(S)
        terms = self._directions(np, values["shares"], values.get("tilt"), data)
        terms = terms * np.sqrt(values["persistence"])[data["group"]]
        carried = data["whitener"] @ (S * (terms.T @ terms)) @ data["whitener"].T
        return min(1.0, (1 - margin) / np.linalg.eigvalsh(carried)[-1])

    def _directions(
        self, xp: ModuleType, shares: Tensor, tilt: Tensor, data: Mapping[str, Tensor]
    ) -> Tensor:
        """Find the coefficients at unit persistence, with NumPy or PyTensor as `xp`."""
        directions = xp.sqrt(shares).T
        if tilt is not None:
            spread = data["untilted"].copy()
            place = (data["tilt_rows"], data["tilt_columns"])
            if xp is np:
                spread[place] = tilt
            else:
                spread = spread[place].set(tilt)
            spread = spread / xp.sqrt(data["same_lag"] @ spread**2)
            directions = directions[data["lag_of_term"]] * spread
        return directions[:, data["group"]]

    @override
    def coordinates(self, assets: list[Label]) -> Axes:
        owner = {"common": ["all"]} if self.dynamics.structure == "scalar" else {"asset": assets}
        names = self._term_names()
        lags = [name for name, copy in zip(names, self._copies, strict=True) if not copy]
        tilts = [f"{names[t]} {assets[i]}" for t, i in zip(*self._tilted(len(assets)), strict=True)]
        return {"persistence": owner, "shares": owner | {"share": lags}, "tilt": {"tilted": tilts}}

    @override
    def build(self, declare: Declare, data: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        from bayescbf.distributions.restricted import Between, Everywhere, Simplex
        from bayescbf.models.cbf.regions import BelowEdge

        shares = declare("shares", Simplex())
        tilt = declare("tilt", Everywhere()) if self._copies.any() else None
        directions = self._directions(pt, shares, tilt, data)
        S = data["sample_mean"]
        if self.targeting:
            context = directions, data["group"], S, data["whitener"]
            persistence = declare("persistence", BelowEdge(), *context)
        else:
            persistence = declare("persistence", Between(), 0.0, 1.0)
        terms = directions * pt.sqrt(persistence)[data["group"]]
        remainder = 1 - terms.T @ terms
        if self.targeting:
            return S * remainder, terms, S
        Omega = self._declare_Omega(declare, data)
        return Omega, terms, Omega / remainder


class Full(Parametrisation):
    """Each coefficient is L C L⁻¹, where LL′ = S and the C side by side are a contraction.

    Then Ω = L (I - Σ CC′) L′ is definite and the model is stationary. With a free Ω, that
    equation gives L.
    """

    def _unrestricted(self, n: int) -> np.ndarray:
        """Mark the estimated entries of the side-by-side matrix."""
        copies = np.repeat([term.copy for term in self.dynamics.terms], n)
        return np.arange(n)[:, None] >= copies

    @override
    def constants(self, S: np.ndarray) -> Arrays:
        n = len(S)
        arrays = super().constants(S)
        mask = self._unrestricted(n)
        arrays["template"] = np.zeros(mask.shape)
        arrays["rows"], arrays["columns"] = np.nonzero(mask)
        arrays["exponents"] = mask.sum(axis=1) + 2.0 * (n - np.arange(n))
        return arrays

    @override
    def variables(self, parameters: Parameters, S: np.ndarray, floor: float) -> Arrays:
        values, terms = {}, parameters.coefficients
        mean = S
        if not self.targeting:
            values["Omega"] = self._Omega_inside(parameters.Omega, S, floor)
            mean = parameters.accumulate(values["Omega"])
        root = np.linalg.cholesky((mean + mean.T) / 2)
        whitened = np.linalg.solve(root, terms @ root)
        vanished = np.abs(whitened).max(axis=(1, 2)) < np.sqrt(floor)  # Zero is a saddle point.
        whitened[vanished] = np.sqrt(floor) * np.eye(parameters.n)
        wide = np.hstack(list(whitened)) * self._unrestricted(parameters.n)
        wide *= min(1.0, np.sqrt(1 - floor / 10) / np.linalg.norm(wide, 2))
        return values | {"coefficients": wide[self._unrestricted(parameters.n)]}

    @override
    def coordinates(self, assets: list[Label]) -> Axes:
        n = len(assets)
        names = self._term_names()
        places = zip(*np.nonzero(self._unrestricted(n)), strict=True)
        labels = [f"{names[j // n]} {assets[i]} {assets[j % n]}" for i, j in places]
        return {"coefficients": {"coefficient": labels}}

    @override
    def build(self, declare: Declare, data: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
        from bayescbf.models.cbf.regions import Contraction, side_by_side

        place = data["template"], data["rows"], data["columns"]
        entries = declare("coefficients", Contraction(), *place, data["exponents"])
        wide = side_by_side(entries, *place)
        n = wide.shape[0]
        remainder = pt.eye(n) - wide @ wide.T
        if self.targeting:
            root = data["root"]
            whitener = data["whitener"]
            S = data["sample_mean"]
            Omega = root @ remainder @ root.T
        else:
            Omega = self._declare_Omega(declare, data)
            outer = pt.linalg.cholesky(Omega)
            inner = pt.linalg.cholesky(remainder)
            root = pt.linalg.solve_triangular(inner.T, outer.T, lower=False).T
            whitener = pt.linalg.solve_triangular(root, pt.eye(n), lower=True)
            S = root @ root.T
        terms = ((root @ wide).reshape((-1, n)) @ whitener).reshape((n, -1, n))
        return Omega, terms.transpose(1, 0, 2), S
