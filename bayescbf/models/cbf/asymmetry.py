"""The term G (Y ∘ dd′) G′ for the assets that fell (Bauwens, Dzuverovic and Hafner).

Its driver X has the mean N, and not S. With κ the largest factor for which S - κN is semi-definite,
κX + (S - κN) is as definite as X and has the mean S. Written with that driver, the model is
*reparametrised*: all the algebra of the symmetric one holds, and so do its constraints.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import override

import numpy as np
import scipy

from bayescbf.data.observations import Observations
from bayescbf.data.types import TableLike
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor


def among_fallen(Y: TableLike | Observations, signs: Tensor) -> Tensor:
    """Give Y ∘ dd′, from arrays or tensors."""
    return Y * signs[..., :, None] * signs[..., None, :]


def both_fall(S: np.ndarray) -> np.ndarray:
    """Give the chance that two normal returns with this covariance are both negative."""
    spread = np.sqrt(S.diagonal())
    return np.asarray(0.25 + np.arcsin((S / spread / spread[:, None]).clip(-1, 1)) / (2 * np.pi))


class Reparametrisation:
    """The map to the parameters of a symmetric model. Without G, it changes nothing."""

    def reparametrised(self, parameters: Parameters) -> Parameters:
        """Rewrite the parameters."""
        return parameters

    def stated(self, parameters: Parameters) -> Parameters:
        """Undo `reparametrised`."""
        return parameters

    def targeting(self, parameters: Parameters, S: np.ndarray) -> Parameters:
        """Set Ω so that the unconditional mean is S."""
        return parameters.targeting(S)

    def weights(self, parameters: Parameters) -> np.ndarray:
        """Give the weight, by (term, asset), of each squared coefficient in the persistence."""
        return np.ones((parameters.coefficients.shape[len(parameters.leading)], parameters.n))

    def persistence(self, parameters: Parameters) -> np.ndarray:
        """Give each asset's persistence."""
        return np.asarray((self.weights(parameters) * parameters.diagonals**2).sum(axis=-2))

    def constants(self) -> dict[str, np.ndarray]:
        """Give what the graph needs."""
        return {}


@dataclass(frozen=True, eq=False)
class AsymmetricTerm(Reparametrisation):
    """The means S of Y, and N of Y ∘ dd′."""

    S: np.ndarray
    N: np.ndarray

    def __post_init__(self) -> None:
        if not (self.N.diagonal() > 0).all():
            raise InputError("An asymmetric model needs some negative returns of every asset.")

    @cached_property
    def _kappa(self) -> float:
        return float(1 / scipy.linalg.eigvalsh(self.N, self.S)[-1])

    @cached_property
    def scale(self) -> np.ndarray:
        """The factor on d with which a simulated fall has the mean N on the diagonal."""
        return np.sqrt(2 * self.N.diagonal() / self.S.diagonal())

    @cached_property
    def mask(self) -> np.ndarray:
        """The mean of Y ∘ dd′ over that of Y, on days not yet seen."""
        return among_fallen(both_fall(self.S), self.scale)

    def _moved(self, parameters: Parameters, factor: float, sign: int) -> Parameters:
        A = parameters.A.copy()
        axis = len(parameters.leading)
        G = np.moveaxis(np.moveaxis(A, axis, 0)[-1:], 0, axis)
        reparametrised = G * factor if sign < 0 else G
        floor = parameters.carry(reparametrised, self.S - self._kappa * self.N)
        G *= factor
        return replace(parameters, Omega=parameters.Omega + sign * floor, A=A)

    @override
    def reparametrised(self, parameters: Parameters) -> Parameters:
        return self._moved(parameters, self._kappa**-0.5, -1)

    @override
    def stated(self, parameters: Parameters) -> Parameters:
        return self._moved(parameters, self._kappa**0.5, 1)

    @override
    def targeting(self, parameters: Parameters, S: np.ndarray) -> Parameters:
        Omega = parameters.targeting(S).Omega + parameters.carry(parameters.A[-1:], S - self.N)
        return replace(parameters, Omega=Omega)

    @override
    def weights(self, parameters: Parameters) -> np.ndarray:
        weights = super().weights(parameters)
        weights[parameters.A.shape[len(parameters.leading)] - 1] = self.scale**2 / 2
        return weights

    @override
    def constants(self) -> dict[str, np.ndarray]:
        floor = self.S - self._kappa * self.N
        return {
            "falls_mean": self.N,
            "falls_floor": floor,
            "falls_gain": np.array(self._kappa**0.5),
        }
