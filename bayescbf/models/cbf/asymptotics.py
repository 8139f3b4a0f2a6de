"""The sampling variance of the estimates: Theorems 3.2 and 5.2, and the sandwich."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import expm, polar

from bayescbf.backend.kernels.packing import pack
from bayescbf.data.array import abridge
from bayescbf.distributions.innovations import LARGEST_NU, PaperInnovation
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Sample
from bayescbf.models.cbf.user_params import Theta
from bayescbf.support.numerics import inverse_root, power, with_eigenvalues
from bayescbf.support.threads import one_thread

_ZERO = 2e-3  # A coefficient this small carries a weight of 4e-6.
_EDGE = 1e-5
KINDS = ("standard", "score")
_STEP = 2e-6  # Of each parameter's scale: truncation and rounding errors both stay near 1e-7.
_ROWS_AT_ONCE = 2**21


@dataclass(frozen=True)
class Boundary:
    """Which parts of an estimate are on a boundary."""

    zero: np.ndarray
    singular_Omega: bool
    unit_root: bool
    infinite_nu: np.ndarray
    least_nu: np.ndarray

    @classmethod
    def of(cls, observations: Sample, parameters: Parameters) -> "Boundary":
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


class Residuals:
    """Residuals of both kinds for a series and its conditional means, and their derivatives."""

    def __init__(
        self,
        Y: np.ndarray,
        Sigma: np.ndarray,
        innovation: PaperInnovation,
        nu: np.ndarray,
        observed: np.ndarray | int = 1,
    ) -> None:
        self.innovation, self.nu, self._intact = innovation, nu, observed
        variances, self._axes = np.linalg.eigh(Sigma)
        self._spreads = np.sqrt(variances)
        root = with_eigenvalues(self._axes, 1 / self._spreads)
        self._root_times_Y = root @ Y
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
        Z = self.values(kind)
        axes = self._axes
        s = self._spreads
        left = axes.mT
        right = self._root_times_Y @ axes * self._intact
        if kind == "score":
            values, vectors = self._spectrum
            M = with_eigenvalues(vectors, self.innovation.score_damping(values, self.nu))
            left = left @ M
            right = M @ right
        # In Σ's eigenbasis, the derivative of Σ^(-1/2) is an entrywise product with this.
        divided = -1 / (s[:, :, None] * s[:, None, :] * (s[:, :, None] + s[:, None, :]))
        gradients = []
        for lag in range(1, lags + 1):
            half = np.zeros_like(Z)
            half[lag:] = left[lag:] @ Z[:-lag] @ right[lag:]
            gradients.append(axes @ (divided * (half + half.mT)) @ axes.mT)
        return gradients


class Asymptotics:
    """Derivatives at an estimate and the variances built from them, each found on demand.

    Parameters on a boundary are held fixed: they get NaN, and `notes` says why.
    """

    def __init__(self, observations: Sample, parameters: Parameters, sandwich: bool) -> None:
        self.observations, self.parameters, self.sandwich = observations, parameters, sandwich
        self.model = observations.model
        self.theta = Theta(observations)
        self.point = self.theta.pack(parameters, observations.mean)
        self.steps = _STEP * self.theta.scales(parameters)
        self.boundary = Boundary.of(observations, parameters)

    def _either_side(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        step = np.where(np.arange(len(self.point)) == k, self.steps, 0.0)
        return self.point + step, self.point - step

    @cached_property
    def curvature(self) -> np.ndarray:
        """Minus the second derivatives in (optimised parameter, any parameter)."""
        rows = []
        for k in range(self.theta.size)[self.theta.optimised]:
            ahead, behind = map(self.theta.gradient, self._either_side(k))
            rows.append((behind - ahead) / (2 * self.steps[k]))
        return np.array(rows)

    @property
    def hessian(self) -> np.ndarray:
        """The Hessian of minus the log-likelihood in the optimised parameters."""
        block = self.curvature[:, self.theta.optimised]
        return (block + block.T) / 2

    def sensitivities(self) -> Iterator[np.ndarray]:
        """Yield ∂Σₜ/∂θₖ for each optimised parameter that moves Σ, packed, off-diagonals twice.

        Its dot product with a packed gradient in Σ is then the gradient in θₖ.
        """
        series, dynamics = self.observations.series, self.model.recursion
        twice = pack(2.0 - np.eye(self.theta.n)[None])
        stop = self.theta.nu.start if dynamics.linear else self.theta.size
        for k in range(self.theta.optimised.start, stop):
            ahead, behind = (
                dynamics.filter_packed(self.theta.unpack(x), series) for x in self._either_side(k)
            )
            yield (ahead - behind) * (twice / (2 * self.steps[k]))

    @cached_property
    def scores(self) -> np.ndarray:
        """Each day's gradient in the optimised parameters."""
        _, in_nu, in_Sigma = self.model.recursion.daily_density(
            self.model.innovation, self.parameters, self.observations.series
        )
        scores = np.zeros((self.theta.size - self.theta.optimised.start, in_nu.shape[1]))
        scores[-len(in_nu) :] = in_nu
        for row, change in zip(scores, self.sensitivities(), strict=False):
            row += np.einsum("stl,stl->t", in_Sigma, change)
        return scores.T

    @cached_property
    def _on_boundary(self) -> np.ndarray:
        edge, n = self.boundary, self.theta.n
        matrix = np.full((n, n), edge.singular_Omega and not self.model.targeting)
        return self.theta.join(matrix, edge.zero, edge.infinite_nu | edge.least_nu)

    @cached_property
    def _inverse(self) -> tuple[np.ndarray, np.ndarray]:
        """Give R with R′R the inverse Hessian, and mark the parameters that it cannot separate."""
        hessian = self.hessian
        tangled = np.zeros(self.theta.size, dtype=bool)
        with one_thread():
            free = ~self._on_boundary[self.theta.optimised]
            root, tangled[self.theta.optimised] = inverse_root(hessian, free)
        return root, tangled

    @property
    def inverse_hessian(self) -> np.ndarray:
        """The inverse over the parameters that are not on a boundary; zero for those that are."""
        root, _ = self._inverse
        return root.T @ root

    @property
    def _holds_S(self) -> bool:
        return self.model.targeting and self.model.recursion.asymmetric

    @cached_property
    def _factor(self) -> np.ndarray:
        """Give F with F′F the covariance of θ. Unless it is R, row t is day t's influence."""
        if not self.model.targeting:
            return self.scores @ self.inverse_hessian if self.sandwich else self._inverse[0]
        parameters, theta, days = self.parameters, self.theta, self.observations.days
        if self._holds_S:
            return np.hstack(
                [np.zeros((len(days), theta.matrix.stop)), self.scores @ self.inverse_hessian]
            )
        on_S = self.observations.influence_on_mean(parameters)[:, theta.rows, theta.columns]
        pull = self.scores - on_S @ self.curvature[:, theta.matrix].T
        return np.hstack([on_S, pull @ self.inverse_hessian])

    def with_errors_in_S(self, draws: Parameters, rng: np.random.Generator) -> list[Parameters]:
        """Give draws about these parameters, which hold S fixed, the rest of Theorem 5.2's spread.

        Each gets an error in S that goes with its own offset, and the pull of that on the others.
        """
        theta = self.theta
        S = self.observations.mean
        root = self._inverse[0]
        points = theta.pack(draws, S)
        on_S = self._factor[:, theta.matrix]
        offsets = (points - self.point)[:, theta.optimised] @ self.hessian
        by_draw, by_day = (polar(rows @ root.T)[0] for rows in (offsets, self.scores))
        errors = np.zeros(points.shape)
        explained = by_day.T @ on_S
        errors[:, theta.matrix] = len(draws) ** 0.5 * by_draw @ explained
        errors[:, theta.matrix] += rng.normal(size=(len(draws), len(on_S))) @ (
            on_S - by_day @ explained
        )
        pulls = errors[:, theta.matrix] @ self.curvature[:, theta.matrix].T @ self.inverse_hessian
        errors[:, theta.coefficients] = -pulls[:, : theta.nu.start - theta.matrix.stop]
        half = power(S, 0.5)
        inverse = power(S, -0.5)
        moved = []
        for draw, pulled, error in zip(
            draws, theta.split(points + errors), theta.split(errors).Omega, strict=True
        ):
            mean = half @ expm(inverse @ error @ inverse) @ half
            moved.append((pulled if pulled.radius < 1 else draw).targeting(mean))
        return moved

    @property
    def _meaningless(self) -> np.ndarray:
        unknown = self._on_boundary | self._inverse[1]
        unknown[self.theta.matrix] |= self._holds_S or (
            self.boundary.unit_root and self.model.targeting
        )
        return unknown

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of θ."""
        known = np.where(self._meaningless, np.nan, 1.0)
        return self._factor.T @ self._factor * np.outer(known, known)

    @cached_property
    def errors(self) -> np.ndarray:
        """The standard errors of θ."""
        return np.where(self._meaningless, np.nan, np.linalg.norm(self._factor, axis=0))

    @cached_property
    def derived_errors(self) -> tuple[np.ndarray, np.ndarray]:
        """By the delta method: those of whichever of Ω and S is not in θ, and of persistence."""
        parameters, n, edge = self.parameters, self.theta.n, self.boundary
        terms, S = parameters.coefficients, self.observations.mean
        weights = self.observations.reparametrisation.weights(parameters)
        no_mean = edge.unit_root or self.model.recursion.asymmetric
        if not self.model.targeting and not no_mean:
            S = parameters.mean
        matrix = np.zeros((n, n))
        persistence = np.zeros(n)
        count = max(1, _ROWS_AT_ONCE // terms.size // n)
        for start in range(0, len(self._factor), count):
            change = self.theta.split(self._factor[start : start + count])
            moved = change.coefficients
            half = (moved @ S @ terms.mT).sum(axis=1) if parameters.full else moved.mT @ terms * S
            carried = half + half.mT  # The change in Σ C S C′ at a fixed S.
            if self.model.targeting:
                other = change.Omega - parameters.carry(terms, change.Omega) - carried
            else:
                other = carried if no_mean else parameters.accumulate(change.Omega + carried)
            matrix += (other**2).sum(axis=0)
            products = (
                (moved * terms).diagonal(axis1=-2, axis2=-1) if parameters.full else moved * terms
            )
            persistence += ((2 * (weights * products).sum(axis=1)) ** 2).sum(axis=0)
        if edge.singular_Omega or no_mean or self._inverse[1][: self.theta.nu.start].any():
            matrix[:] = np.nan
        persistence[parameters.persistence > 1 - 1e-5 if edge.unit_root else []] = np.nan
        return np.sqrt(matrix), np.sqrt(persistence)

    @cached_property
    def notes(self) -> list[str]:
        """Say which parameters have no standard error, and why."""
        theta, edge, notes = self.theta, self.boundary, []
        names = np.array(theta.names)
        zero = names[theta.coefficients][self._on_boundary[theta.coefficients]]
        if len(zero):
            notes.append(
                f"On the boundary at zero, so without a standard error: {abridge(list(zero), 8)}. "
                "A model with fewer terms may do as well."
            )
        if edge.singular_Omega:
            others = "ignore that constraint" if self.model.targeting else "hold Omega fixed"
            notes.append(
                "Omega is singular: the optimum lies on the boundary of the positive definite "
                f"matrices. Omega has no standard errors, and the others {others}; "
                "model.sample respects it."
            )
        if edge.unit_root:
            notes.append(
                "Persistence is on the boundary at one, the edge of stationarity, so the "
                "unconditional mean S is not determined and has no standard errors."
            )
        if self.model.recursion.asymmetric:
            notes.append(
                "Theorem 5.2 does not cover an asymmetric term, so S has no standard errors"
                + (", nor has Omega, and the others hold S and N fixed." if self._holds_S else ".")
            )
        for name in names[theta.nu][edge.infinite_nu]:
            advice = " The tails are the Wishart's: CAW fits as well." if name == "nu2" else ""
            notes.append(f"{name} is on the boundary at infinity, with no standard error.{advice}")
        for name in names[theta.nu][edge.least_nu]:
            notes.append(
                f"{name} is on its lower boundary, with no standard error. The tails are heavier "
                "than the model allows: look for outlying days."
            )
        tangled = names[self._inverse[1]]
        if len(tangled):
            notes.append(
                f"The Hessian is singular or indefinite along {abridge(list(tangled), 8)}: the "
                "data do not identify these separately, so they have no standard errors."
            )
        return notes
