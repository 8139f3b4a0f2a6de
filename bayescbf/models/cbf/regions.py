"""The sets of coefficients that keep Ω positive definite, as images of unconstrained parameters."""

from typing import override

import numpy as np
import pytensor.tensor as pt

from bayescbf.backend.compilation.ops import TopEigenpair
from bayescbf.distributions.cone import diagonal
from bayescbf.distributions.restricted import Between, Region
from bayescbf.support.lazy import Tensor

_SOFTNESS = 0.01  # τ times n. A third of it gives divergences; nine times it slows mixing.
_OVERSHOOT = 30.0  # How far, in units of τ, raw persistence may exceed one.


class BelowEdge(Region):
    """Persistences for which Ω = S ∘ (1 - Σ cc′) is definite.

    Let m be the smallest eigenvalue of Ω relative to S. Scaling every persistence by the same
    factor moves m linearly, so a raw value with any m is scaled until m becomes τ softplus(m/τ).
    That is positive, and differs from m only within a few τ of the edge.

    The context is each term's coefficients at unit persistence (term, asset), the position of each
    asset's persistence, S, the inverse of its Cholesky factor, and then any bounds of the prior.
    """

    @staticmethod
    def _reach(persistence: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        """Find 1 - m, and τ."""
        directions, group, S, whitener = context[:4]
        terms = directions * pt.sqrt(persistence)[group]
        reach, _ = TopEigenpair()(whitener @ (S * (terms.T @ terms)) @ whitener.T)
        return reach, _SOFTNESS / S.shape[0].astype("float64")

    def _shrink(self, raw: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        reach, tau = self._reach(raw, *context)
        excess = pt.softplus((reach - 1) / tau)
        factor = 1 - tau * excess / reach
        return raw * factor, (raw.shape[0] - 1) * pt.log(factor) - excess

    @staticmethod
    def _raw_bounds(*context: Tensor) -> tuple[Tensor, Tensor]:
        # Up to 1 only, a persistence above 1 - τ log 2 would be out of reach.
        top = 1 + _OVERSHOOT * _SOFTNESS / context[2].shape[0].astype("float64")
        return (
            (context[4], pt.switch(context[5] < 1, context[5], top)) if context[4:] else (0.0, top)
        )

    @override
    def narrowed(
        self, least: Tensor, most: Tensor, start: Tensor, *context: Tensor
    ) -> tuple[Region, Tensor, tuple[Tensor, ...]]:
        _, start, bounds = Between().narrowed(least, most, start, np.float64(0), np.float64(1))
        return self, start, (*context, *bounds)

    @override
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        raw, first_log_jacobian = Between().enter(free, *self._raw_bounds(*context))
        persistence, second_log_jacobian = self._shrink(raw, *context)
        return persistence, first_log_jacobian + second_log_jacobian

    @override
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        reach, tau = self._reach(value, *context)
        margin = pt.maximum((1 - reach) / tau, 1e-10)  # Rounding can put an estimate outside.
        raw = value * (1 - tau * (margin + pt.log(-pt.expm1(-margin)))) / reach
        return Between().leave(raw, *self._raw_bounds(*context))

    @override
    def admit(self, draw: Tensor, *context: Tensor) -> Tensor:
        reach, tau = self._reach(draw, *context)
        return draw * pt.switch(reach < 1, 1.0, (1 - tau) / reach)


def side_by_side(entries: Tensor, template: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Put the unrestricted entries into a matrix of zeros."""
    return template[rows, columns].set(entries)


class Contraction(Region):
    """The unrestricted entries of a wide matrix whose spectral norm is below one.

    X ↦ chol(I + XX′)⁻¹ X maps all matrices onto that set, and keeps leading zeros in a column.
    The context is as for `side_by_side`, and then the exponent of each pivot in the Jacobian:
    for row i of n, counted from 0, its number of unrestricted entries plus 2(n - i).
    """

    @staticmethod
    def _divide(entries: Tensor, sign: int, *context: Tensor) -> tuple[Tensor, Tensor]:
        template, rows, columns, _ = context
        X = side_by_side(entries, template, rows, columns)
        root = pt.linalg.cholesky(pt.eye(X.shape[0]) + sign * (X @ X.T))
        return pt.linalg.solve_triangular(root, X, lower=True)[rows, columns], root

    @override
    def enter(self, free: Tensor, *context: Tensor) -> tuple[Tensor, Tensor]:
        entries, root = self._divide(free, 1, *context)
        return entries, -(context[3] * pt.log(diagonal(root))).sum()

    @override
    def leave(self, value: Tensor, *context: Tensor) -> Tensor:
        return self._divide(value, -1, *context)[0]

    @override
    def admit(self, draw: Tensor, *context: Tensor) -> Tensor:
        X = side_by_side(draw, *context[:3])
        return pt.switch(TopEigenpair()(X @ X.T)[0] < 1, draw, self.enter(draw, *context)[0])
