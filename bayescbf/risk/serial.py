"""Correlation at lag one, in a few directions: closing times that differ, and noise that reverts.

The directions are Switzer and Green's (1984) autocorrelation factors.
"""

from typing import NamedTuple, Self

import numpy as np

from bayescbf.statistics.replicas import effective_days, leading_eigenpairs

HALF_LIFE = 750
_CLIP = 4.0
_LEADING = 10
_LEAST_EIGENVALUE = 1e-9
_STRONGEST = 0.5  # A moving average of order one has no more.


def _noise_edge(size: int, days: float) -> float:
    """Give the autocorrelation that chance reaches among so many directions."""
    return float((np.sqrt(2 * size) + 2) / np.sqrt(days))


class SerialCorrelation(NamedTuple):
    """The directions that were kept, in returns over their volatilities.

    Attributes
    ----------
    autocorrelations
        ρ̃ = sign(ρ) √(ρ² - e²), where e is the noise's edge.
    loadings, portfolios
        By (direction, asset): each asset's exposure to it, and the weights that measure it.
    """

    autocorrelations: np.ndarray
    loadings: np.ndarray
    portfolios: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, growth: np.ndarray | float = 1.0) -> Self:
        """Estimate it from standardized returns by (day, asset), with no gaps.

        A day's move raises the next day's volatilities, which would damp the answer to it. So
        both days of a pair are divided by the first's, given their `growth` from day to day.
        """
        count, n = z.shape
        weights = 0.5 ** (np.arange(count)[::-1] / HALF_LIFE)
        days = float(effective_days(weights))
        roots_of_weights = np.sqrt(weights / weights.sum())[:, None]
        next_days = (z[1:] * growth).clip(-_CLIP, _CLIP) * roots_of_weights[1:]
        z = z.clip(-_CLIP, _CLIP) * roots_of_weights
        has_rest = n > _LEADING and _noise_edge(n - _LEADING, days) < 1
        values, vectors = leading_eigenpairs(z.T @ z, n if has_rest else min(n, _LEADING))
        blocks = []
        for block in (slice(-_LEADING, None), slice(-_LEADING)):
            is_kept = values[block] > _LEAST_EIGENVALUE
            roots = np.sqrt(values[block][is_kept])
            basis = vectors[:, block][:, is_kept]
            lagged = (next_days @ (basis / roots)).T @ (z[:-1] @ (basis / roots))
            raw, directions = np.linalg.eigh((lagged + lagged.T) / 2)
            excess = raw**2 - _noise_edge(len(raw), days) ** 2
            shrunk = np.copysign(np.sqrt(excess[excess > 0]), raw[excess > 0])
            directions = directions[:, excess > 0].T
            loadings = directions @ (basis * roots).T
            portfolios = directions @ (basis / roots).T
            blocks.append((shrunk.clip(-_STRONGEST, _STRONGEST), loadings, portfolios))
        return cls(*map(np.concatenate, zip(*blocks, strict=True)))

    def factors(self, volatilities: np.ndarray, days: int) -> tuple[np.ndarray, np.ndarray]:
        """Give U and V with B = I + U′V, where a sum of h days has the covariance BΣB′.

        B = DAD⁻¹, and A scales each direction by √(1 + 2ρ̃(h - 1)/h).
        """
        changes = np.sqrt(1 + 2 * self.autocorrelations * (days - 1) / days) - 1
        return changes[:, None] * self.loadings * volatilities, self.portfolios / volatilities
