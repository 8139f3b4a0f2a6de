"""The laws of the shocks: normal inverse Gaussian for x and r, and Student's t for u.

The first is e = b(W - 1) + √W s C₀^(1/2) z, with W inverse Gaussian of mean one and shape λ. Under
Student's t, a variance exp(x) would have no mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from bayescbf.distributions.bessel import log_bessel_k
from bayescbf.families.log_correlation.coordinates import hollow, pairs, split
from bayescbf.families.log_correlation.parameters import Layout
from bayescbf.support.spectral import power

_NODES = np.linspace(-1, 1, 49)


def log_nig(
    xp: Any, log_k: Callable[..., Any], forms: tuple[Any, Any, Any], law: Any, m: Any, log_det: Any
) -> Any:
    """Find the log density of e, with NumPy or PyTensor as `xp`.

    The forms are (e+b)′C₀⁻¹(e+b), (e+b)′C₀⁻¹b and b′C₀⁻¹b, and `log_det` is ln|C₀|.
    """
    scale, shape, v = law[0], law[1], (m + 1) / 2
    chi, psi = shape + forms[0] / scale**2, shape + forms[2] / scale**2
    constant = np.log(2) + xp.log(shape) / 2 + shape - v * np.log(2 * np.pi) - m * xp.log(scale)
    bessel = v / 2 * xp.log(psi / chi) + log_k(v, xp.sqrt(chi * psi))
    return constant - log_det / 2 + forms[1] / scale**2 + bessel


def log_student(xp: Any, gammaln: Callable[..., Any], squares: Any, law: Any, p: Any) -> Any:
    """Find the log density of u's shock, from its squared length."""
    nu, width = law[5], (law[5] - 2) * law[4] ** 2
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * xp.log(np.pi * width)
    return constant - (nu + p) / 2 * xp.log1p(squares / width)


@dataclass(frozen=True, eq=False)
class Shocks:
    """The laws for one C₀. Each method takes `Parameters.law`, by draw unless it says otherwise."""

    layout: Layout
    C0: np.ndarray

    @cached_property
    def whitener(self) -> np.ndarray:
        """The inverse of C₀'s Cholesky factor."""
        return np.linalg.inv(np.linalg.cholesky(self.C0))

    @cached_property
    def log_det(self) -> float:
        """The logarithm of C₀'s determinant."""
        return float(np.linalg.slogdet(self.C0).logabsdet)

    @cached_property
    def blocks(self) -> np.ndarray:
        """Mark, by (skew, entry), the entries of e to which each skew applies."""
        in_x = np.arange(self.layout.m) < self.layout.n
        return np.array([in_x, ~in_x][: 1 + (self.layout.n > 1)], dtype=float)

    def skews(self, law: np.ndarray) -> np.ndarray:
        """Give b."""
        return law[..., 2 : 2 + len(self.blocks)] @ self.blocks

    def log_density(self, law: np.ndarray, e: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Find the log density of a stack of e, and of u's shocks with these squared lengths."""
        b, own, m, p = self.skews(law), law.T, self.layout.m, self.layout.p
        shifted, tilt = (e + b) @ self.whitener.T, b @ self.whitener.T
        forms = np.vecdot(shifted, shifted), np.vecdot(shifted, tilt), np.vecdot(tilt, tilt)
        density = log_nig(np, lambda v, z: log_bessel_k(v, z)[0], forms, own, m, self.log_det)
        return density + (log_student(np, scipy.special.gammaln, squares, own, p) if p else 0.0)

    def log_mean(self, law: np.ndarray) -> np.ndarray:
        """Find ln E exp(eᵢ) for each variance; infinite where there is no mean."""
        scale, shape, b = (law[..., i, None] for i in range(3))
        room = 1 - (2 * b + scale**2 * self.C0.diagonal()[: self.layout.n]) / shape
        return np.where(room > 0, shape * (1 - np.sqrt(np.abs(room))) - b, np.inf)

    def below(self, law: np.ndarray, e: np.ndarray) -> np.ndarray:
        """Find the distribution function of the variances' shocks, for one draw."""
        (scale, shape, b), total = law[:3], np.zeros(e.shape)
        logs = np.arccosh(1 + 25 / shape) * _NODES  # The trapezoid rule in ln W.
        weights = np.exp(-logs / 2 - shape * (np.cosh(logs) - 1))
        spread = scale * np.sqrt(self.C0.diagonal()[: self.layout.n])
        for W, weight in zip(np.exp(logs), weights / weights.sum(), strict=True):
            total += weight * scipy.special.ndtr((e - b * (W - 1)) / (np.sqrt(W) * spread))
        return total

    @cached_property
    def _ranks(self) -> np.ndarray:
        """Give each asset its random numbers by a trait of its own, and not by its position."""
        return self.C0.diagonal()[: self.layout.n].argsort().argsort()

    @cached_property
    def _root(self) -> np.ndarray:
        return power(self.C0, 0.5)

    def normals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw one standard normal number for each asset."""
        return rng.standard_normal((count, self.layout.n))[:, self._ranks]

    def draw_e(
        self, law: np.ndarray, count: int, rng: np.random.Generator, mirrored: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw e, and give its W. If `mirrored`, the two halves have opposite normals."""
        n, m, size = self.layout.n, self.layout.m, count // (1 + mirrored)
        rest = self.normals(size, rng) if n > 2 else rng.standard_normal((size, m - n))
        z = np.hstack([self.normals(size, rng), rest]) @ self._root
        W = rng.wald(1.0, np.broadcast_to(law[:, 1], count))[:, None]
        z = np.vstack([z, -z]) if mirrored else z
        return self.skews(law) * (W - 1) + np.sqrt(W) * law[:, :1] * z, W

    def draw_u(self, law: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the shock of u."""
        n, (rows, columns) = self.layout.n, pairs(self.layout.n)
        if not self.layout.p:
            return np.empty((count, 0))
        place = hollow(np.arange(len(rows)), n).astype(int)[self._ranks[rows], self._ranks[columns]]
        z = split(rng.standard_normal((count, len(rows)))[:, place], n)[1]
        sigma, nu = law[:, 4:5], np.broadcast_to(law[:, 5:6], (count, 1))
        return np.asarray(z * sigma * np.sqrt((nu - 2) / rng.chisquare(nu)))
