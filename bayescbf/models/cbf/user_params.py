"""Parameters as users write and read them, and as the paper's vector θ."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy
import xarray as xr

from bayescbf.core.likelihood import Params
from bayescbf.data.array import (
    MATRIX,
    align_assets,
    as_numbers,
    asset_coords,
    assets_in,
    default_assets,
)
from bayescbf.data.types import ByName, Label
from bayescbf.data.validation import validate_matrices
from bayescbf.models.cbf.asymmetry import AsymmetricTerm, Reparametrisation, both_fall
from bayescbf.models.cbf.linear import ASYMMETRIC
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Sample, Specification
from bayescbf.support.errors import InputError, require_choice

_EDGE_ROUNDING = 1e-10  # An estimate on the edge may have an Ω this far outside the cone.


class Theta:
    """Converts between `Parameters` and θ, for one model and set of assets."""

    def __init__(self, observations: Sample) -> None:
        self.observations, self.model = observations, observations.model
        self.n = n = len(observations.mean)
        self.columns, self.rows = np.triu_indices(n)
        dynamics = self.model.dynamics
        copies = np.array([term.copy for term in dynamics.terms])[:, None]

        # The position of each entry of the coefficients among the free ones; -1 where it is zero.
        free = np.arange(n) >= copies
        if dynamics.structure == "scalar":
            self.index = np.where(copies == 0, np.cumsum(copies == 0)[:, None] - 1, -1).repeat(n, 1)
        elif dynamics.structure == "diagonal":
            self.index = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        else:  # Column by column, as vec does.
            free = np.repeat(free[:, None, :], n, axis=1)
            self.index = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1).mT
        count = int(self.index.max()) + 1
        self.matrix = slice(0, len(self.rows))
        self.coefficients = slice(self.matrix.stop, self.matrix.stop + count)
        self.nu = slice(self.coefficients.stop, None)
        self.size = self.coefficients.stop + len(self.model.innovation.lower_bounds(n))
        # The parameters over which the likelihood is maximised.
        self.optimised = slice(self.matrix.stop if self.model.targeting else 0, self.size)
        positions, firsts = np.unique(self.index, return_index=True)
        self._entries: Any = np.unravel_index(firsts[positions >= 0], self.index.shape)

    @cached_property
    def names(self) -> list[str]:
        """Label each parameter, as in ``A[1, IBM]``."""
        assets, dynamics = self.observations.days.assets, self.model.dynamics
        matrix = "S" if self.model.targeting else "Omega"
        pairs = zip(self.rows, self.columns, strict=True)
        names = [f"{matrix}[{assets[i]}, {assets[j]}]" for i, j in pairs]
        terms = dynamics.terms
        in_A = len(dynamics.terms_A)
        for term, *place in zip(*self._entries, strict=True):
            owners = [] if dynamics.structure == "scalar" else [assets[i] for i in place]
            letter = "G" if terms[term] == ASYMMETRIC else "A" if term < in_A else "B"
            labels = ", ".join(map(str, [terms[term].label] * (letter != "G") + owners))
            names.append(f"{letter}[{labels}]" if labels else letter)
        return [*names, *self.model.innovation.labels(assets)]

    def join(self, matrix: np.ndarray, coefficients: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Pick θ out of arrays shaped like the parameters."""
        parts = matrix[..., self.rows, self.columns], coefficients[..., *self._entries], nu
        return np.concatenate(parts, axis=-1)

    def pack(self, parameters: Parameters, S: np.ndarray) -> np.ndarray:
        """Write parameters as θ."""
        matrix = S if self.model.targeting else parameters.Omega
        matrix = np.broadcast_to(matrix, parameters.Omega.shape)
        return self.join(matrix, parameters.coefficients, parameters.nu)

    def split(self, theta: np.ndarray) -> Parameters:
        """Spread θ over arrays shaped like the parameters, with its matrix in the place of Ω."""
        matrix = np.empty((*theta.shape[:-1], self.n, self.n))
        matrix[..., self.rows, self.columns] = theta[..., self.matrix]
        matrix[..., self.columns, self.rows] = theta[..., self.matrix]
        terms = np.where(self.index >= 0, theta[..., self.coefficients][..., self.index], 0.0)
        A, B = np.split(terms, [len(self.model.dynamics.terms_A)], axis=theta.ndim - 1)
        return Parameters(*(np.array(x, order="C") for x in (matrix, A, B, theta[..., self.nu])))

    def unpack(self, theta: np.ndarray) -> Parameters:
        """Read θ as parameters."""
        given = self.split(theta)
        reparametrisation = self.observations.reparametrisation
        return reparametrisation.targeting(given, given.Omega) if self.model.targeting else given

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Find the log-likelihood's gradient in θ, with the pre-sample values held fixed."""
        given = self.split(theta)
        parameters = self.unpack(theta)
        model = self.model
        _, in_matrix, in_A, in_B, in_nu, _ = model.recursion.log_likelihood(
            model.innovation, parameters, self.observations.series
        )
        in_terms = np.concatenate([in_A, in_B])
        terms = given.coefficients
        S = given.Omega
        if model.targeting:  # Pull the gradient in Ω = S - Σ C S C′ back to C and S.
            means = np.repeat(S[None], len(terms), axis=0)
            falls = self.observations.reparametrisation
            if isinstance(falls, AsymmetricTerm):
                means[len(in_A) - 1] = falls.N
            in_terms -= 2 * (
                in_matrix @ terms @ means if given.full else np.matvec(in_matrix * means, terms)
            )
            in_matrix = in_matrix - given.carry(terms.mT if given.full else terms, in_matrix)
        free = self.index >= 0
        twice_off_diagonal = (2.0 - np.eye(self.n)) * in_matrix
        in_free = np.bincount(self.index[free], in_terms[free])
        return np.concatenate([twice_off_diagonal[self.rows, self.columns], in_free, in_nu])

    def scales(self, parameters: Parameters) -> np.ndarray:
        """Give the natural size of each parameter, for difference steps and for conditioning."""
        S = self.observations.mean
        spread = np.sqrt((S if self.model.targeting else parameters.Omega + S / 100).diagonal())
        units = np.sqrt(S.diagonal())
        terms = np.ones(self.index.shape) * (units[:, None] / units if parameters.full else 1.0)
        excess = parameters.nu - self.model.innovation.lower_bounds(self.n)
        return self.join(np.outer(spread, spread), terms, excess)


def to_dataset(
    model: Specification,
    parameters: Parameters,
    S: np.ndarray | None,
    assets: Sequence[Label],
    leading: tuple[str, ...] = (),
    N: np.ndarray | None = None,
) -> xr.Dataset:
    """Label the parameters. A and B share the `term` axis, and the shorter ends in zeros."""
    labels = model.dynamics.labels
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        name: ((*leading, "asset")[: value.ndim], value)
        for name, value in model.innovation.split(parameters.nu, len(assets)).items()
    }
    A, G = np.split(parameters.A, [len(model.dynamics.lagged)], axis=len(leading))
    if G.size:
        variables["G"] = ((*leading, *MATRIX), parameters.matrices(G)[..., 0, :, :].copy())
    for name, terms in (("A", A), ("B", parameters.B)):
        count = terms.shape[len(leading)]
        if count:
            padded = np.zeros((*parameters.nu.shape[:-1], len(labels), len(assets), len(assets)))
            matrices = padded[..., :count, :, :]
            if parameters.full:
                matrices[:] = terms
            else:
                np.einsum("...ii->...i", matrices)[:] = terms
            variables[name] = ((*leading, "term", *MATRIX), padded)
    variables["Omega"] = ((*leading, *MATRIX), parameters.Omega.copy())
    if S is not None:
        variables["S"] = ((*leading, *MATRIX), np.broadcast_to(S, parameters.Omega.shape).copy())
    if N is not None:
        variables["N"] = (MATRIX, N.copy())
    return xr.Dataset(variables, coords={"term": labels, **asset_coords(assets)})


def from_dataset(model: Specification, dataset: xr.Dataset) -> Parameters:
    """Undo `to_dataset`, with no checks."""
    dynamics = model.dynamics
    Omega = dataset["Omega"].to_numpy()

    def terms(name: str, count: int) -> np.ndarray:
        matrices = dataset[name if count else "A"].to_numpy()
        matrices = matrices[..., None, :, :] if name == "G" else matrices[..., :count, :, :]
        full = dynamics.structure == "full"
        return np.array(matrices if full else matrices.diagonal(axis1=-2, axis2=-1), order="C")

    nu = model.innovation.join(dataset, Omega.shape[-1])
    A = terms("A", len(dynamics.lagged))
    B = terms("B", len(dynamics.terms_B))
    if dynamics.asymmetric:
        A = np.concatenate([A, terms("G", 1)], axis=Omega.ndim - 2)
    return Parameters(np.array(Omega, order="C"), A, B, nu)


def assets_of(params: Params) -> list[Label]:
    """Name the assets when there are no data to name them."""
    for name in ("S", "Omega"):
        if isinstance(params, Mapping) and name in params:
            matrix = params[name]
            if isinstance(matrix, xr.DataArray) and "asset" in matrix.coords:
                return assets_in(matrix)
            return [*default_assets(np.atleast_1d(as_numbers(matrix, name)).shape[-1])]
    raise InputError("Without data, params must hold Omega or the unconditional mean S.")


def _read_terms(value: object, name: str, count: int, n: int, structure: str) -> np.ndarray:
    """Read numbers, diagonals or matrices as (term, n, n), and check their structure."""
    given = as_numbers(value, name)
    terms = given
    if count == 1 and given.shape in ((), (n,), (n, n)):
        terms = given[None]
    if terms.ndim == 1:
        terms = terms[:, None] * np.ones(n)
    if terms.ndim == 2 and terms.shape[1] == n:
        terms = terms[:, :, None] * np.eye(n)
    if terms.ndim != 3 or terms.shape[1:] != (n, n) or len(terms) < count or terms[count:].any():
        raise InputError(
            f"{name} has shape {given.shape}, but the model has {count} term(s) in {name} and {n} "
            f"asset(s). For each term give a number, a diagonal of {n}, or a {n} x {n} matrix."
        )
    if not np.isfinite(terms).all():
        raise InputError(f"{name} holds a missing or infinite value. Give finite numbers.")
    if structure == "full":
        return np.array(terms[:count], order="C")
    diagonals = np.array(terms[:count].diagonal(axis1=1, axis2=2), order="C")
    if (terms * (1 - np.eye(n))).any():
        raise InputError(f'{name} has entries off its diagonal. Use structure="full".')
    if structure == "scalar" and np.ptp(diagonals, axis=1).any():
        raise InputError(f'{name} differs between assets. Use structure="diagonal".')
    return diagonals


def _read_nu(model: Specification, values: ByName, n: int) -> np.ndarray:
    law = model.innovation
    parts = {name: as_numbers(values[name], name).squeeze() for name in law.names}
    for name, bound in law.split(law.lower_bounds(n), n).items():
        value = parts[name]
        if value.shape not in ((), bound.shape) or not ((bound < value) & (value < np.inf)).all():
            what = "a finite number for each asset," if bound.ndim else "one finite number"
            limits = ", ".join(f"{x:g}" for x in bound.flat)
            raise InputError(f"{name} must be {what} above {limits} for {n} asset(s), not {value}.")
    return law.join(parts, n)


def _read_reparametrisation(
    values: ByName, assets: Sequence[Label], known: Reparametrisation | None
) -> Reparametrisation:
    """Take the means of Y and of its falls from the parameters, or else from the days."""
    given = {
        k: validate_matrices(values[k], k, assets).reshape(len(assets), -1)
        for k in ("S", "N")
        if k in values
    }
    if isinstance(known, AsymmetricTerm):
        return replace(known, **given)
    if "S" not in given:
        raise InputError("Without data, an asymmetric model needs the unconditional mean S.")
    return AsymmetricTerm(given["S"], given.get("N", given["S"] * both_fall(given["S"])))


def _relative_eigenvalue(Omega: np.ndarray, S: np.ndarray) -> float:
    return float(scipy.linalg.eigvalsh(Omega, S)[0])


def read_params(
    model: Specification, params: Params, assets: Sequence[Label], bound: Sample | None
) -> tuple[Parameters, np.ndarray | None, Reparametrisation]:
    """Check a user's parameters; also give any unconditional mean S, and the reparametrisation.

    Either of S and Omega implies the other. Where both are given, a targeted model takes S and
    a free one takes Omega. A targeted model that is given neither takes the sample mean.
    """
    if not isinstance(params, Mapping):
        raise InputError(f"params must be a mapping or a fit's .params, not {type(params)}.")
    dynamics = model.dynamics
    n = len(assets)
    counts = {"A": len(dynamics.lagged), "G": int(dynamics.asymmetric), "B": len(dynamics.terms_B)}
    required = [*model.innovation.names, *(name for name, count in counts.items() if count)]
    for key in params:
        require_choice(
            f"parameter of {model.name}", key, [*required, "Omega", "S", *"N" * dynamics.asymmetric]
        )
    missing = [name for name in required if name not in params]
    if missing:
        raise InputError(f"params lacks {', '.join(missing)}. {model.name} needs {required}.")
    values = {name: align_assets(params[name], name, assets) for name in map(str, params)}

    A, G, B = (
        _read_terms(values.get(name, np.zeros(0)), name, count, n, dynamics.structure)
        for name, count in counts.items()
    )
    A = np.concatenate([A, G])
    reparametrisation = Reparametrisation()
    if dynamics.asymmetric:
        reparametrisation = _read_reparametrisation(
            values, assets, bound.reparametrisation if bound else None
        )
    parameters = Parameters(np.eye(n), A, B, _read_nu(model, values, n))
    if "Omega" in values and not (model.targeting and "S" in values):
        Omega = validate_matrices(values["Omega"], "Omega", assets).reshape(n, n)
        parameters = Parameters(Omega, A, B, parameters.nu)
        reparametrised = reparametrisation.reparametrised(parameters)
        return (
            parameters,
            reparametrised.mean if reparametrised.radius < 1 else None,
            reparametrisation,
        )
    if "S" in values:
        S = validate_matrices(values["S"], "S", assets).reshape(n, n)
    elif model.targeting and bound is not None:
        S = bound.mean
    else:
        raise InputError(f"params lacks Omega, which {model.name} needs (or else S).")
    parameters = reparametrisation.targeting(parameters, S)
    if _relative_eigenvalue(parameters.Omega, S) < -_EDGE_ROUNDING:
        worst = int(parameters.persistence.argmax())
        raise InputError(
            f"With these coefficients, Omega = S - ASA' - BSB' is not positive definite (the "
            f"highest persistence is {parameters.persistence[worst]:.4g}, for {assets[worst]}). "
            "Make the coefficients smaller or more alike, or give Omega in place of S."
        )
    return parameters, S, reparametrisation
