"""How a variance scatters about its forecast."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from bayescbf.families.contract.filters import Rng
from bayescbf.families.contract.residual_pool import root

_PROBABILITIES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
TAILS = 2 + np.geomspace(0.3, 500, 40)
_ENOUGH = 100
_SCORES = np.linspace(-6, 6, 241)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


@dataclass(frozen=True)
class RatioLaw:
    """The F law of a variance over its forecast, scaled to a mean. ν₁ is a whole number."""

    nu1: int
    nu2: float
    mean: float = 1.0

    @classmethod
    def of(cls, ratios: np.ndarray, daily: bool, unbiased: bool = True) -> Self:
        """Find the law that puts the quantiles of past ratios nearest to their probabilities."""
        if not (ratios := ratios[np.isfinite(ratios)]).any():
            return cls(1, 6.0)
        nu1 = np.unique(np.geomspace(1, 1 if daily else 400, 30).round())[:, None, None]
        nu2, seen = TAILS[:, None], np.quantile(ratios, _PROBABILITIES)
        means = np.ones((len(nu1), len(nu2), 1))
        if not unbiased and len(ratios) >= _ENOUGH and seen[2] > 0:
            means = seen[2] / scipy.special.fdtri(nu1, nu2, 0.5) / (1 - 2 / nu2)
        misses = scipy.special.fdtr(nu1, nu2, seen / means / (1 - 2 / nu2)) - _PROBABILITIES
        distances = np.square(misses / (_PROBABILITIES * (1 - _PROBABILITIES))).sum(axis=-1)
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        return cls(int(nu1.flat[i]), float(TAILS[j]), float(means[i, j, 0]))

    @property
    def _scale(self) -> float:
        return self.mean * (1 - 2 / self.nu2)

    def pit(self, ratios: np.ndarray, spread: float = 0.0) -> np.ndarray:
        """Give the probability of less, if the mean itself is lognormal with this `spread`."""
        if spread:
            levels = np.exp(spread * _NODES - spread**2 / 2)
            return np.asarray(self.pit(ratios[..., None] / levels) @ _WEIGHTS / _WEIGHTS.sum())
        return np.asarray(scipy.special.fdtr(self.nu1, self.nu2, ratios / self._scale))

    @cached_property
    def _log_quantiles(self) -> np.ndarray:
        quantiles = scipy.special.fdtri(self.nu1, self.nu2, scipy.special.ndtr(_SCORES))
        return np.asarray(np.log(quantiles * self._scale))

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """Turn standard normal draws into draws of the ratio."""
        return np.asarray(np.exp(np.interp(scores, _SCORES, self._log_quantiles)))

    def matrices(self, mean: np.ndarray, count: int, rng: Rng) -> np.ndarray:
        """Draw X′X for ν₁ rows that are jointly Student's t. Each w′X′Xw then has this law."""
        X = rng.standard_normal((count, self.nu1, len(mean))) @ root(mean).T
        return np.asarray(
            X.mT @ X * ((self.nu2 - 2) / self.nu1 / rng.chisquare(self.nu2, (count, 1, 1)))
        )
