"""A portfolio's value at risk and expected shortfall in the scenarios, and each asset's part.

The scenarios give the shape of its gains, and the forecast gives their size: they lose their mean,
and are scaled by k to the variance w′Σw.
"""

from typing import NamedTuple

import numpy as np
import scipy

from bayescbf.support.batch import batches
from bayescbf.support.weighted import tail_masses, tail_risk

_GROUPS = 20


def scaled(gains: np.ndarray, variance: float) -> tuple[np.ndarray, float]:
    """Give draws a mean of zero and a variance. Give k too."""
    centred = gains - gains.mean()
    k = np.sqrt(abs(variance) / max(centred @ centred / len(centred), 1e-300))
    return k * centred, float(k)


class Tail(NamedTuple):
    """The value at risk and the shortfall: themselves, their standard errors, and by asset."""

    figures: np.ndarray
    errors: np.ndarray
    contributions: np.ndarray


def _simulation_errors(gains: np.ndarray, levels: np.ndarray) -> np.ndarray:
    groups = np.array_split(gains, min(_GROUPS, len(gains)))
    figures = [tail_risk(group, levels)[:, 0] for group in groups]
    return np.asarray(np.std(figures, axis=0, ddof=1) / np.sqrt(len(groups)))


def tail(
    scenarios: np.ndarray,
    sums: scipy.sparse.csr_array,
    weights: np.ndarray,
    covariances: np.ndarray,
    level: float,
    per_unit: float | None,
) -> Tail:
    """Measure a portfolio whose assets have the covariances Σw with it.

    The draws are `sums` times the scenarios. A position gains wx under the return x; or in money
    w(exp(x) - 1), with x over `per_unit`. Its part in the shortfall is Euler's, wᵢ ∂ES/∂wᵢ. For the
    value at risk that would rest on one draw, so it is that of the draws between half and one and
    a half times the level.
    """
    variance = weights @ covariances
    gains, k = scaled(sums @ (scenarios @ weights), variance)
    # wᵢ ∂ ln k / ∂wᵢ: its share in the forecast's variance, less that in the draws'.
    in_draws = k * (gains @ sums) @ scenarios / len(gains)
    elasticities = weights * (covariances - in_draws) / variance
    size = k / (per_unit or 1.0)
    mean = size * sums.mean(axis=0) @ scenarios

    def returns(draws: slice | np.ndarray) -> np.ndarray:
        return np.asarray(size * (sums[draws] @ scenarios) - mean)

    if per_unit:
        parts = batches(len(gains), len(weights))
        gains = np.concatenate([np.expm1(returns(part)) @ weights for part in parts])
    levels = np.array([level])
    figures = tail_risk(gains, levels)[:, 0]
    narrow, exact, wide = (tail_masses(gains, share * level) for share in (0.5, 1, 1.5))
    contributions = []
    for figure, masses in zip(figures, (1.5 * wide - 0.5 * narrow, exact), strict=True):
        if per_unit:
            draws = np.flatnonzero(masses)
            x = returns(draws)
            direct = weights * (masses[draws] @ np.expm1(x))
            through_k = masses[draws] @ (x * np.exp(x)) @ weights
        else:
            direct = weights * (size * (masses @ sums) @ scenarios - masses.sum() * mean)
            through_k = direct.sum()
        slopes = direct + through_k * elasticities
        contributions.append(slopes * figure / (slopes.sum() or 1.0))
    is_simulated = sums.nnz > len(gains)
    errors = _simulation_errors(gains, levels) if is_simulated else np.zeros(2)
    return Tail(figures, errors, np.array(contributions))
