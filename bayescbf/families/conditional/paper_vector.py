"""The paper's parameter vector θ: vech(Ω) or vech(S), the free entries of A and B, and ν."""

from functools import cached_property
from typing import Any

import numpy as np

from bayescbf.dynamics.linear import ASYMMETRIC
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.asymmetry import AsymmetricTerm
from bayescbf.families.conditional.specification import Observations


class Theta:
    """Converts between `Parameters` and θ, for one model and set of assets."""

    def __init__(self, observations: Observations) -> None:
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
        terms, in_A = dynamics.terms, len(dynamics.terms_A)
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
        given, reparametrisation = self.split(theta), self.observations.reparametrisation
        return reparametrisation.targeting(given, given.Omega) if self.model.targeting else given

    def gradient(self, theta: np.ndarray) -> np.ndarray:
        """Find the log-likelihood's gradient in θ, with the pre-sample values held fixed."""
        given, parameters, model = self.split(theta), self.unpack(theta), self.model
        _, in_matrix, in_A, in_B, in_nu, _ = model.recursion.log_likelihood(
            model.innovation, parameters, self.observations.series
        )
        in_terms, terms, S = np.concatenate([in_A, in_B]), given.coefficients, given.Omega
        if model.targeting:  # Pull the gradient in Ω = S - Σ C S C′ back to C and S.
            means = np.repeat(S[None], len(terms), axis=0)
            if isinstance(falls := self.observations.reparametrisation, AsymmetricTerm):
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
