"""The unconditional moments of a stationary model.

The surprises eₜ = Yₜ - Σₜ are uncorrelated, and Yₜ = S + eₜ + Σᵢ Φᵢ eₜ₋ᵢ. Their covariance is
linear in the second moment of Σ, which is linear in their covariance. That equation is solved by
iteration on matrices over the distinct entries, so the paper's n⁴ x n⁴ matrix is never formed.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy
import xarray as xr

from bayescbf.data.array import MATRIX, asset_coords
from bayescbf.data.types import Label
from bayescbf.distributions.innovations import Isotropic
from bayescbf.models.cbf.asymmetry import Reparametrisation
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Specification
from bayescbf.support.errors import InputError, require_count

_NEGLIGIBLE = 1e-7  # Of a response; its square is what enters.
_MOST_NUMBERS = 10**8


class Moments:
    """What a model implies in the long run. Get one from ``fit.moments`` or ``model.moments``."""

    def __init__(
        self,
        model: Specification,
        parameters: Parameters,
        assets: Sequence[Label],
        reparametrisation: Reparametrisation,
    ) -> None:
        self._model, self._dynamics = model, model.recursion
        self._parameters = reparametrisation.reparametrised(parameters)
        self._persistence = reparametrisation.persistence(parameters)
        self._coords = asset_coords(assets)
        self._n = parameters.n
        self._rows, self._columns = np.tril_indices(self._n)
        self._entry = np.zeros((self._n, self._n), dtype=int)
        self._entry[self._rows, self._columns] = np.arange(len(self._rows))
        self._entry = np.maximum(self._entry, self._entry.T)

    @property
    def _innovation(self) -> Isotropic:
        law, dynamics = self._model.innovation, self._dynamics
        if not isinstance(law, Isotropic) or dynamics.asymmetric or not dynamics.linear:
            raise InputError(
                f"Second moments have not been derived for {self._model.beyond_paper()}. Simulate "
                "a long series with model.simulate."
            )
        return law

    def __repr__(self) -> str:
        return f"<Moments of {self._n} asset(s), stationarity radius {self.radius:.4f}>"

    @property
    def radius(self) -> float:
        """The spectral radius of Theorem 2.1; the model is stationary if it is below one."""
        return float(self._parameters.radius)

    @property
    def persistence(self) -> xr.DataArray:
        """The sum of each asset's squared diagonal coefficients.

        Full matrices may take it above one in a stationary model: judge those by `radius`.
        """
        coords = {"asset": self._coords["asset"]}
        return xr.DataArray(self._persistence, coords, "asset", "persistence")

    @property
    def mean(self) -> xr.DataArray:
        """The unconditional mean S."""
        if self.radius >= 1:
            raise InputError(
                f"The model has no unconditional moments: its stationarity radius is "
                f"{self.radius:.4g}, not below 1. Use smaller coefficients."
            )
        return xr.DataArray(self._parameters.mean, self._coords, MATRIX, "S")

    @cached_property
    def half_life(self) -> xr.DataArray:
        """The steps in which each variance comes halfway back, after a long spell above its mean.

        In a diagonal BEKK(1,1) it is ln ½ over the logarithm of the `persistence`.
        """
        S = self.mean.to_numpy()
        steps = 64
        quiet = replace(self._parameters, Omega=np.zeros_like(S))
        while steps * S.size <= _MOST_NUMBERS:
            path = self._dynamics.expect(quiet, self._dynamics.steady_state(S), steps)
            left = np.vstack([np.ones(self._n), path.diagonal(0, 1, 2) / S.diagonal()])
            if (left <= 0.5).any(axis=0).all():
                after = (left <= 0.5).argmax(axis=0)
                high, low = np.log(left.clip(1e-300)[[after - 1, after], range(self._n)])
                values = after - (np.log(0.5) - low) / (high - low)
                return self.persistence.copy(data=values).rename("half_life")
            steps *= 4
        raise InputError(f"The radius of {self.radius:.8f} is too near one to find a half-life.")

    @cached_property
    def _scale(self) -> np.ndarray:
        """The size of each distinct entry; the equations are solved in these units."""
        spread = np.sqrt(self.mean.to_numpy().diagonal())
        return spread[self._rows] * spread[self._columns]

    @cached_property
    def _responses(self) -> np.ndarray:
        """Find Φ₁, Φ₂, …: (step, entry) if they are diagonal, and else (step, entry, shock)."""
        parameters, dynamics, n = self._parameters, self._dynamics, self._n
        scale = self._scale
        entries = np.arange(len(self._rows))
        quiet = replace(parameters, Omega=np.zeros((n, n)))
        # Diagonal coefficients keep entries apart, so one shock to all of them will do.
        shocks = np.eye(len(entries)) if parameters.full else np.ones((1, len(entries)))
        steps = 32 * max(dynamics.memory)
        while steps * shocks.size <= _MOST_NUMBERS:
            responses = np.empty((steps, len(entries), len(shocks)))
            for i, shock in enumerate(shocks):
                state = dynamics.steady_state(np.zeros((n, n)))
                state.Y[-1] = (shock * scale)[self._entry]
                path = dynamics.expect(quiet, state, steps)
                responses[:, :, i] = path[:, self._rows, self._columns] / scale
            if np.abs(responses[-steps // 8 :]).max() < _NEGLIGIBLE:
                return responses if parameters.full else responses[:, :, 0]
            steps *= 2
        raise InputError(
            f"The model is too near a unit root (radius {self.radius:.6f}) for its second moments "
            "to be summed. Simulate it instead, or use fewer assets."
        )

    @cached_property
    def _gain(self) -> np.ndarray:
        return self._responses.T @ self._responses

    def _spread(self, surprise: np.ndarray) -> np.ndarray:
        """Turn the covariance of the surprises into that of Σ."""
        if not self._parameters.full:
            return self._gain * surprise
        return np.tensordot(self._responses @ surprise, self._responses, ((0, 2), (0, 2)))

    def _surprise(self, second: np.ndarray) -> np.ndarray:
        """Turn the second moment of Σ into the covariance of the surprises."""
        u, v = self._innovation.variance_factors(self._parameters.nu, self._n)
        i = self._rows[:, None]
        j = self._columns[:, None]
        entry = self._entry
        k, m = self._rows, self._columns
        return u * second + v * (
            second[entry[i, k], entry[j, m]] + second[entry[i, m], entry[j, k]]
        )

    def _operator(self, shift: float) -> "scipy.sparse.linalg.LinearOperator":
        """Give X ↦ (the covariance of Σ that a second moment X causes) - shift X."""
        size = len(self._rows)

        def apply(flat: np.ndarray) -> np.ndarray:
            second = flat.reshape(size, size)
            return (self._spread(self._surprise((second + second.T) / 2)) - shift * second).ravel()

        return scipy.sparse.linalg.LinearOperator((size**2, size**2), apply, dtype=float)

    @property
    def _mean_squared(self) -> np.ndarray:
        mean = self.mean.to_numpy()[self._rows, self._columns] / self._scale
        return np.outer(mean, mean)

    @cached_property
    def second_moment_radius(self) -> float:
        """Second moments exist exactly when this is below one; inf if Δ has none, or Y no mean."""
        if self.radius >= 1 or self._innovation.missing_moment(self._parameters.nu, self._n, 2):
            return np.inf
        if not self._parameters.full or self._n == 1:  # The largest root belongs to a variance.
            u, v = self._innovation.variance_factors(self._parameters.nu, self._n)
            of_variances = self._responses.reshape(len(self._responses), -1)[
                :, self._entry.diagonal()
            ]
            return float((u + 2 * v) * (of_variances**2).sum(axis=0).max())
        start = self._mean_squared.ravel()
        root = scipy.sparse.linalg.eigs(self._operator(0.0), 1, v0=start, tol=1e-9)[0]
        return float(np.abs(root[0]))

    @cached_property
    def _surprise_covariance(self) -> np.ndarray:
        target = self._mean_squared
        if self.second_moment_radius >= 1:
            reason = self._innovation.missing_moment(self._parameters.nu, self._n, 2)
            reason = reason or f"the second-moment radius is {self.second_moment_radius:.4g}"
            raise InputError(
                f"The model has no second moments: {reason}. Sample autocorrelations of "
                "simulated paths can still be compared with those of the data."
            )
        second, failed = scipy.sparse.linalg.gmres(
            self._operator(1.0), -target.ravel(), rtol=1e-11, restart=60, maxiter=50
        )
        if failed:
            raise InputError("The second moments are too near infinite to compute. Simulate.")
        return self._surprise(second.reshape(target.shape))

    def covariance(self) -> xr.DataArray:
        """Give cov(Yᵢⱼ, Yₖₗ), by (asset, asset_aux, other, other_aux)."""
        surprise = self._surprise_covariance
        total = (surprise + self._spread(surprise)) * np.outer(self._scale, self._scale)
        names = self._coords["asset"]
        dims = (*MATRIX, "other", "other_aux")
        values = total[self._entry[:, :, None, None], self._entry]
        return xr.DataArray(values, dict.fromkeys(dims, names), dims, "covariance")

    def autocorrelation(self, lags: int = 100) -> xr.DataArray:
        """Give each entry's autocorrelation at lags 0 to `lags`, by (lag, asset, asset_aux)."""
        lags = require_count("lags", lags, 0)
        surprise = self._surprise_covariance
        Phi = self._responses
        size = len(self._rows)
        now = np.eye(size) if self._parameters.full else np.ones(size)
        Phi = np.concatenate([now[None], Phi, np.zeros((lags, *now.shape))])
        weighted = Phi @ surprise if self._parameters.full else Phi * surprise.diagonal()
        Phi, weighted = (x.reshape(len(x), size, -1) for x in (Phi, weighted))
        covariances = np.array(
            [np.einsum("sef,sef->e", Phi[h:], weighted[: len(Phi) - h]) for h in range(lags + 1)]
        )
        values = (covariances / covariances[0])[:, self._entry]
        coords = {"lag": np.arange(lags + 1), **self._coords}
        return xr.DataArray(values, coords, ("lag", *MATRIX), "autocorrelation")
