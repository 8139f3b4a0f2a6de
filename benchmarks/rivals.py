"""Two other estimators for large daily universes without gaps, as forecasters for `backtest`."""

from typing import Self

import numpy as np
import scipy
import xarray as xr


def nonlinear_shrinkage(Z: np.ndarray) -> np.ndarray:
    """Estimate a correlation by the quadratic-inverse shrinkage of Ledoit and Wolf (2022)."""
    (days, n), (values, vectors) = Z.shape, np.linalg.eigh(Z.T @ Z / len(Z))
    c, inverse = n / days, 1 / values
    width = min(c**2, c**-2) ** 0.35 / n**0.35
    # The smoothed Stein shrinker, and its conjugate as the imaginary part.
    theta = (inverse / (inverse - inverse[:, None] - 1j * width * inverse)).mean(axis=1)
    shrunk = 1 / (inverse * np.abs(1 - c + c * theta) ** 2)
    S = vectors * shrunk @ vectors.T
    return S / np.sqrt(np.outer(S.diagonal(), S.diagonal()))


def _smoothed(products: np.ndarray, target: np.ndarray, a: float, b: float) -> np.ndarray:
    """Run x′ = (1 - a - b) target + a product + b x from the target, to past the last day."""
    later = scipy.signal.lfilter([a], [1, -b], products - target, axis=0)
    return target + np.concatenate([np.zeros_like(later[:1]), later])


def _best(loss, start: tuple[float, float]) -> tuple[float, float]:
    """Minimise a loss over a and b, through a and a + b."""
    found = scipy.optimize.minimize(
        lambda x: loss(x[0], x[1] - x[0]), start, bounds=[(1e-4, 0.4), (0.4, 0.9995)]
    ).x
    return found[0], found[1] - found[0]


class DCCNL:
    """Engle, Ledoit and Wolf's (2019) DCC, with GARCH variances and a composite likelihood."""

    def fit(self, panel: xr.DataArray) -> Self:
        """Estimate from the last 1260 days, and filter them."""
        R, own = panel[-1260:, 0].to_numpy(), DCCNL()
        own.level = (R**2).mean(axis=0)

        def of_variance(i: int, a: float, b: float) -> float:
            h = _smoothed(R[:, i] ** 2, own.level[i], a, b)[:-1]
            return np.mean(np.log(h) + R[:, i] ** 2 / h)

        each = range(R.shape[1])
        own.garch = np.array(
            [_best(lambda a, b, i=i: of_variance(i, a, b), (0.08, 0.97)) for i in each]
        )
        h = np.array([_smoothed(R[:, i] ** 2, own.level[i], *own.garch[i]) for i in each]).T
        own.C = nonlinear_shrinkage(Z := R / np.sqrt(h[:-1]))

        def of_neighbours(a: float, b: float) -> float:
            q, x, y = _smoothed(Z**2, 1.0, a, b)[:-1], Z[:, 1:], Z[:, :-1]
            rho = _smoothed(x * y, own.C.diagonal(1), a, b)[:-1] / np.sqrt(q[:, 1:] * q[:, :-1])
            return np.mean(np.log1p(-(rho**2)) + (x**2 + y**2 - 2 * rho * x * y) / (1 - rho**2))

        own.dcc, own.h, own.Q = _best(of_neighbours, (0.01, 0.97)), own.level, own.C
        return own.update(panel[-1260:])

    def update(self, panel: xr.DataArray) -> Self:
        """Filter more days."""
        (a, b), (c, d) = self.garch.T, self.dcc
        for r in panel[:, 0].to_numpy():
            z = r / np.sqrt(self.h)
            self.Q = (1 - c - d) * self.C + c * np.outer(z, z) + d * self.Q
            self.h = (1 - a - b) * self.level + a * r**2 + b * self.h
        return self

    def forecast(self, horizon: int) -> np.ndarray:
        """Give the next day's matrix, for every step."""
        scale = np.sqrt(self.h / self.Q.diagonal())
        return np.array([self.Q * np.outer(scale, scale)] * horizon)


class RegimeAdjusted:
    """skfolio's `RegimeAdjustedEWCovariance`, with a variance half-life of 40 days."""

    def fit(self, panel: xr.DataArray) -> Self:
        """Start an estimator. Its correlations forget slowly, as 200 assets need."""
        from skfolio.moments import RegimeAdjustedEWCovariance

        own = RegimeAdjusted()
        own.estimator = RegimeAdjustedEWCovariance(half_life=40, corr_half_life=500)
        return own.update(panel)

    def update(self, panel: xr.DataArray) -> Self:
        """Take in more days."""
        self.estimator.partial_fit(panel[:, 0].to_numpy())
        return self

    def forecast(self, horizon: int) -> np.ndarray:
        """Give the current estimate, for every step."""
        return np.array([self.estimator.covariance_] * horizon)
