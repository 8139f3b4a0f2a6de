"""The standardised matrices Δₜ = Σₜ^(-1/2) Yₜ Σₜ^(-1/2), with the symmetric root."""

from functools import cached_property
from typing import Any

import numpy as np

from bayescbf.distributions.innovations import PaperLaw
from bayescbf.support.spectral import with_eigenvalues

KINDS = ("standard", "score")


class Residuals:
    """Residuals of both kinds for a series and its conditional means, and their derivatives."""

    def __init__(
        self,
        Y: np.ndarray,
        Sigma: np.ndarray,
        innovation: PaperLaw,
        nu: np.ndarray,
        observed: Any = 1,
    ) -> None:
        self.innovation, self.nu, self._intact = innovation, nu, observed
        variances, self._axes = np.linalg.eigh(Sigma)
        self._spreads = np.sqrt(variances)
        self._root_times_Y = (root := with_eigenvalues(self._axes, 1 / self._spreads)) @ Y
        Delta = self._root_times_Y @ root
        self.standardised = (Delta + Delta.mT) / 2

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(self.standardised)

    def values(self, kind: str, nu: np.ndarray | None = None) -> np.ndarray:
        """Give the residuals, which have mean zero under the model, and are zero if filled."""
        if kind == "standard":
            return (self.standardised - np.eye(self.standardised.shape[-1])) * self._intact
        values, vectors = self._spectrum
        score = self.innovation.score(values, self.nu if nu is None else nu)
        return with_eigenvalues(vectors, score) * self._intact

    def lagged_gradients(self, kind: str, lags: int) -> list[np.ndarray]:
        """For each lag j, find the gradient in Σₜ of ⟨Zₜ₋ⱼ, Zₜ⟩, zero for t < j."""
        Z, axes, s = self.values(kind), self._axes, self._spreads
        left, right = axes.mT, self._root_times_Y @ axes * self._intact
        if kind == "score":
            values, vectors = self._spectrum
            M = with_eigenvalues(vectors, self.innovation.score_damping(values, self.nu))
            left, right = left @ M, M @ right
        # In Σ's eigenbasis, the derivative of Σ^(-1/2) is an entrywise product with this.
        divided = -1 / (s[:, :, None] * s[:, None, :] * (s[:, :, None] + s[:, None, :]))
        gradients = []
        for lag in range(1, lags + 1):
            half = np.zeros_like(Z)
            half[lag:] = left[lag:] @ Z[:-lag] @ right[lag:]
            gradients.append(axes @ (divided * (half + half.mT)) @ axes.mT)
        return gradients
