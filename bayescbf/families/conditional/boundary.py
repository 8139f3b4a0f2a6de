"""Recognising estimates that lie on a boundary, where standard errors mean nothing."""

from dataclasses import dataclass

import numpy as np
import scipy

from bayescbf.distributions.innovations import LARGEST_NU
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.specification import Observations

_ZERO = 2e-3  # A coefficient this small carries a weight of 4e-6.
_EDGE = 1e-5


@dataclass(frozen=True)
class Boundary:
    """Which parts of an estimate are on a boundary."""

    zero: np.ndarray
    singular_Omega: bool
    unit_root: bool
    infinite_nu: np.ndarray
    least_nu: np.ndarray

    @classmethod
    def of(cls, observations: Observations, parameters: Parameters) -> "Boundary":
        """Examine an estimate."""
        parameters = observations.reparametrisation.reparametrised(parameters)
        model, S, terms = observations.model, observations.mean, parameters.coefficients
        copies = np.array([term.copy for term in model.dynamics.terms])
        if parameters.full:
            scale = np.sqrt(S.diagonal())
            size = np.abs(terms * scale / scale[:, None]).max(axis=(1, 2), keepdims=True)
            zero = np.broadcast_to(size < _ZERO, terms.shape)
        else:  # A lag's later copies may cross zero, unless the whole term vanishes.
            small = np.abs(terms) < _ZERO
            zero = small & ((copies == 0) | small.all(axis=1))[:, None]
        lower = model.innovation.lower_bounds(parameters.n)
        return cls(
            zero,
            bool(scipy.linalg.eigvalsh(parameters.Omega, S)[0] < _EDGE),
            bool(parameters.radius > 1 - _EDGE),
            parameters.nu > LARGEST_NU / 10,
            parameters.nu < lower + 1e-3,
        )

    def __bool__(self) -> bool:
        return bool(self.singular_Omega or self.unit_root or self.zero.any())
