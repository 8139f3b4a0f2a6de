"""The components x, r and u of observed days, and the drivers of their conditional means.

The first is e = b(W - 1) + √W s C₀^(1/2) z, with W inverse Gaussian of mean one and shape λ. Under
Student's t, a variance exp(x) would have no mean.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bayescbf.data.array import describe_day
from bayescbf.data.observations import Observations
from bayescbf.distributions.bessel import log_bessel_k
from bayescbf.models.log_correlation.coordinates import (
    LEAST_EIGENVALUE,
    hollow,
    log_correlations,
    pairs,
    split,
)
from bayescbf.models.log_correlation.parameters import RETURN_DAYS, Layout, Parameters
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor
from bayescbf.support.numerics import batches, power

_NODES = np.linspace(-1, 1, 49)
LARGEST_Z = 4.0


def log_nig(
    xp: ModuleType,
    log_k: Callable[..., Tensor],
    forms: tuple[Tensor, Tensor, Tensor],
    innovation: Tensor,
    m: Tensor,
    log_det: Tensor,
) -> Tensor:
    """Find the log density of e, with NumPy or PyTensor as `xp`.

    The forms are (e+b)′C₀⁻¹(e+b), (e+b)′C₀⁻¹b and b′C₀⁻¹b, and `log_det` is ln|C₀|.
    """
    scale = innovation[0]
    shape = innovation[1]
    v = (m + 1) / 2
    chi = shape + forms[0] / scale**2
    psi = shape + forms[2] / scale**2
    constant = np.log(2) + xp.log(shape) / 2 + shape - v * np.log(2 * np.pi) - m * xp.log(scale)
    bessel = v / 2 * xp.log(psi / chi) + log_k(v, xp.sqrt(chi * psi))
    return constant - log_det / 2 + forms[1] / scale**2 + bessel


def log_student(
    xp: ModuleType, gammaln: Callable[..., Tensor], squares: Tensor, innovation: Tensor, p: Tensor
) -> Tensor:
    """Find the log density of u's shock, from its squared length."""
    nu = innovation[5]
    width = (innovation[5] - 2) * innovation[4] ** 2
    constant = gammaln((nu + p) / 2) - gammaln(nu / 2) - p / 2 * xp.log(np.pi * width)
    return constant - (nu + p) / 2 * xp.log1p(squares / width)


@dataclass(frozen=True, eq=False)
class Shocks:
    """The distributions for one C₀.

    Each method takes `Parameters.innovation`, by draw unless it says otherwise.
    """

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

    def skews(self, innovation: np.ndarray) -> np.ndarray:
        """Give b."""
        return innovation[..., 2 : 2 + len(self.blocks)] @ self.blocks

    def log_density(self, innovation: np.ndarray, e: np.ndarray, squares: np.ndarray) -> np.ndarray:
        """Find the log density of a stack of e, and of u's shocks with these squared lengths."""
        b = self.skews(innovation)
        by_parameter = innovation.T
        m = self.layout.m
        p = self.layout.p
        shifted = (e + b) @ self.whitener.T
        tilt = b @ self.whitener.T
        forms = np.vecdot(shifted, shifted), np.vecdot(shifted, tilt), np.vecdot(tilt, tilt)
        density = log_nig(
            np, lambda v, z: log_bessel_k(v, z)[0], forms, by_parameter, m, self.log_det
        )
        return density + (
            log_student(np, scipy.special.gammaln, squares, by_parameter, p) if p else 0.0
        )

    def log_mean(self, innovation: np.ndarray) -> np.ndarray:
        """Find ln E exp(eᵢ) for each variance; infinite where there is no mean."""
        scale, shape, b = (innovation[..., i, None] for i in range(3))
        room = 1 - (2 * b + scale**2 * self.C0.diagonal()[: self.layout.n]) / shape
        return np.where(room > 0, shape * (1 - np.sqrt(np.abs(room))) - b, np.inf)

    def below(self, innovation: np.ndarray, e: np.ndarray) -> np.ndarray:
        """Find the distribution function of the variances' shocks, for one draw."""
        scale, shape, b = innovation[:3]
        total = np.zeros(e.shape)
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
        self, innovation: np.ndarray, count: int, rng: np.random.Generator, mirrored: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw e, and give its W. If `mirrored`, the two halves have opposite normals."""
        n = self.layout.n
        m = self.layout.m
        size = count // (1 + mirrored)
        rest = self.normals(size, rng) if n > 2 else rng.standard_normal((size, m - n))
        z = np.hstack([self.normals(size, rng), rest]) @ self._root
        W = rng.wald(1.0, np.broadcast_to(innovation[:, 1], count))[:, None]
        z = np.vstack([z, -z]) if mirrored else z
        return self.skews(innovation) * (W - 1) + np.sqrt(W) * innovation[:, :1] * z, W

    def draw_u(self, innovation: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the shock of u."""
        n = self.layout.n
        rows, columns = pairs(self.layout.n)
        if not self.layout.p:
            return np.empty((count, 0))
        place = hollow(np.arange(len(rows)), n).astype(int)[self._ranks[rows], self._ranks[columns]]
        z = split(rng.standard_normal((count, len(rows)))[:, place], n)[1]
        sigma = innovation[:, 4:5]
        nu = np.broadcast_to(innovation[:, 5:6], (count, 1))
        return np.asarray(z * sigma * np.sqrt((nu - 2) / rng.chisquare(nu)))


class State(NamedTuple):
    """The latest days of each component, oldest first.

    Attributes
    ----------
    z
        The scaled returns.
    exog
        The regressors of the last day, by (day, regressor, asset); then those of any scenario.
    """

    variances: np.ndarray
    r: np.ndarray
    u: np.ndarray
    z: np.ndarray
    exog: np.ndarray


@dataclass(frozen=True, eq=False)
class Constants:
    """What is fixed before estimation, as S is under targeting.

    Attributes
    ----------
    driver_mean
        By (driver, asset): the windows, and then the extra drivers.
    return_scale, regressor_scale
        The standard deviations by which return / √variance, and each regressor, are divided.
    """

    layout: Layout
    x_mean: np.ndarray
    gamma_mean: np.ndarray
    driver_mean: np.ndarray
    return_scale: np.ndarray
    regressor_scale: np.ndarray
    C0: np.ndarray

    @cached_property
    def shocks(self) -> Shocks:
        """The distributions of the shocks."""
        return Shocks(self.layout, self.C0)

    def start(self, variances: np.ndarray) -> State:
        """Give the state before the first day: these variances, and all else at its mean."""
        layout = self.layout
        days = self.layout.windows[-1]
        r, u = split(np.zeros((days, len(self.gamma_mean))), layout.n)
        exog = self.driver_mean[len(self.driver_mean) - len(layout.regressors) :]
        past = np.broadcast_to(variances, (days, layout.n))
        z = np.zeros((RETURN_DAYS, layout.n))
        return State(past, r, u, z, (exog * self.regressor_scale[:, None])[None])

    def extras(self, z: np.ndarray, exog: np.ndarray) -> np.ndarray:
        """Find the centred extra drivers, by (..., day, driver, asset), from states' histories."""
        drivers = [exog[..., j, :] / scale for j, scale in enumerate(self.regressor_scale)]
        if self.layout.leverage:
            last = z[..., RETURN_DAYS - 1 :, :]
            drivers[:0] = last, sliding_window_view(z, RETURN_DAYS, axis=-2).mean(-1), np.abs(last)
        if not drivers:
            return np.empty((len(exog), 0, self.layout.n))
        stacked = np.stack(np.broadcast_arrays(*drivers), axis=-2)
        return np.asarray(stacked - self.driver_mean[len(self.layout.windows) :])


def gamma_of(days: Observations) -> np.ndarray:
    """Find the log correlations, or say which day has none."""
    gamma = days.derived(log_correlations)
    bad = np.flatnonzero(np.isnan(gamma).any(axis=1))
    if len(bad):
        raise InputError(
            f"On {describe_day(days.labelled, int(bad[0]))}, and {len(bad) - 1} other day(s), the "
            "matrix is too near singular for its logarithm: its correlations have an eigenvalue "
            f"below {LEAST_EIGENVALUE:g}. Drop an asset that repeats others, repair those days "
            "with nearest_definite, or use MarketHAR."
        )
    return gamma


def weigh(drivers: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Sum drivers (..., driver, entry) under coefficients (..., common or by asset, driver)."""
    both = coefficients @ drivers
    size = drivers.shape[-1]
    common = (both[..., 0, :] - both[..., 1, :]) @ np.full((size, 1), 1 / max(size, 1))
    return np.asarray(both[..., 1, :] + common)


def spread_beta(layout: Layout, parameters: Parameters) -> np.ndarray:
    """Give the extra drivers' coefficients as `weigh` takes them."""
    beta = np.zeros((*parameters.leading, *layout.has_beta.shape))
    beta[..., layout.has_beta] = parameters.beta
    return beta


def window_means(series: np.ndarray, windows: tuple[int, ...]) -> np.ndarray:
    """Average over each window that ends where the longest fits, by (day, window, entry)."""
    longest = windows[-1]
    # A product with a band is several times as fast as a mean over a view, and a running sum
    # would lose the small variances that follow a huge one.
    band = (np.arange(longest)[::-1] < np.c_[list(windows)]) / np.c_[list(windows)]
    return np.asarray(band @ sliding_window_view(series, longest, axis=0).mT)


class Track:
    """A state and the days after it. What has one more row than the days is for the next day."""

    def __init__(self, constants: Constants, state: State, days: Observations) -> None:
        self.constants = constants
        self.layout = constants.layout
        self.length = len(days)
        variances = days.Y.diagonal(axis1=1, axis2=2)
        r, self.u = split(gamma_of(days) - constants.gamma_mean, days.n)
        self.values = np.hstack([np.log(variances) - constants.x_mean, r])
        z = np.zeros(variances.shape)
        exog = np.empty((len(days), 0, days.n))
        if self.layout.leverage and len(days):
            z = days.require_returns() / np.sqrt(variances) / constants.return_scale
        if self.layout.regressors and len(days):
            exog, state = days.require_exog(), state._replace(exog=state.exog[:1])
        self.z = z.clip(-LARGEST_Z, LARGEST_Z)
        new = variances, r, self.u, self.z, exog.reshape(len(days), *state.exog.shape[1:])
        self.past = State(*map(np.concatenate, zip(state, new, strict=True)))
        self._sizes = state

    def state(self, day: int) -> State:
        """Give the state after so many of the days."""
        pairs = zip(self.past, self._sizes, strict=True)
        return State(*(past[day : day + len(first)] for past, first in pairs))

    @cached_property
    def drivers(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of x, the extra ones and those of r, each by (day, driver, entry)."""
        windows, constants = self.layout.windows, self.constants
        logs = np.log(window_means(self.past.variances, windows))
        extras = constants.extras(self.past.z, self.past.exog[: self.length + 1])
        of_r = window_means(self.past.r, windows)
        return logs - constants.driver_mean[: len(windows)], extras, of_r

    def expected(self, draw: Parameters) -> np.ndarray:
        """Find the conditional mean of x and r under one draw."""
        of_x, extras, of_r = self.drivers
        x = weigh(of_x, draw.components(0)) + weigh(extras, spread_beta(self.layout, draw))
        return np.hstack([x, weigh(of_r, draw.components(2))])

    def expected_u(self, draw: Parameters) -> np.ndarray:
        """Find that of u."""
        means = np.empty((self.length + 1, self.u.shape[1]))
        longest = self.layout.windows[-1]
        for part in batches(len(means), 4 * means.shape[1]):
            recent = self.past.u[part.start : part.stop + longest - 1]
            means[part] = draw.phi[-1] @ window_means(recent, self.layout.windows)
        return means

    @cached_property
    def design(self) -> np.ndarray:
        """Each day's x and r, and then what multiplies each of their coefficients."""
        layout, n = self.layout, self.layout.n

        def columns(drivers: np.ndarray, entries: slice) -> np.ndarray:
            full = np.zeros((self.length, 2, drivers.shape[1], layout.m))
            full[:, 0, :, entries] = drivers[:-1].sum(-1, keepdims=True) / max(drivers.shape[-1], 1)
            full[:, 1, :, entries] = drivers[:-1] - full[:, 0, :, entries]
            return full

        of_x, extras, of_r = self.drivers
        components = np.hstack([columns(of_x, slice(n)), columns(of_r, slice(n, None))])
        phi = np.hstack(list(components.swapaxes(0, 1)[: len(layout.components)]))
        return np.hstack([self.values[:, None], phi, columns(extras, slice(n))[:, layout.has_beta]])

    @cached_property
    def gram_of_u(self) -> np.ndarray:
        """Each day's products of u and its drivers, in which its squared shock is a quadratic."""
        k = len(self.layout.windows)
        longest = self.layout.windows[-1]
        gram = np.empty((self.length, k + 1, k + 1))
        for part in batches(self.length, 8 * self.u.shape[1]):
            recent = self.past.u[part.start : part.stop + longest - 1]
            rows = np.hstack([self.u[part, None], window_means(recent, self.layout.windows)])
            gram[part] = rows @ rows.mT
        return gram

    def residuals(self, draw: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Find each day's e, and the squared length of u's shock."""
        weights = np.r_[1.0, -draw.phi[-1]]
        return self.values - self.expected(draw)[:-1], self.gram_of_u @ weights @ weights


def track(constants: Constants, state: State, days: Observations) -> Track:
    """Lay the days out once for all the draws that share a state."""
    return days.keep_for((constants, Track), state, lambda: Track(constants, state, days))
