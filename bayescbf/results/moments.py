"""A posterior's long-run properties, draw by draw."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayescbf.core.likelihood import BoundModel
from bayescbf.support.errors import InputError, ModelWarning, warn
from bayescbf.support.numerics import Batched
from bayescbf.support.progress import progress


class MomentsByDraw:
    """What ``fit.moments`` gives, with the dimensions ``chain`` and ``draw`` in front.

    A draw that lacks a moment has NaN for it, with a warning.
    """

    def __init__(self, bound: BoundModel[Batched], values: Batched) -> None:
        self._bound = bound
        self._values = values
        self._draws = values.flattened()
        self._of(self._draws[0])

    def _of(self, draw: Batched) -> Any:
        theory = self._bound.theory(draw, False)
        if theory is None:
            raise InputError(
                f"{self._bound.model.name} has no formulas for its moments. Use persistence, or "
                "impulse_response."
            )
        return theory.moments()

    def __repr__(self) -> str:
        low, high = np.quantile(self.radius, [0.025, 0.975])
        return f"<Moments by draw: the spectral radius is {low:.4f} to {high:.4f} with 95%>"

    def _each(self, name: str, answer: Callable[[Any], ArrayLike]) -> xr.DataArray:
        by_draw, errors = {}, []
        with progress(f"The {name} of each draw", len(self._draws)) as job:
            for job.done, draw in enumerate(self._draws):
                try:
                    by_draw[job.done] = answer(self._of(draw))
                except InputError as error:
                    errors.append(error)
        if not by_draw:
            raise errors[0]
        if errors:
            warn(f"{len(errors)} draw(s) have NaN for the {name}. {errors[0]}", ModelWarning)
        first = xr.DataArray(next(iter(by_draw.values())))
        values = np.full((len(self._draws), *first.shape), np.nan)
        values[list(by_draw)] = list(map(np.asarray, by_draw.values()))
        coords = dict(zip(("chain", "draw"), map(np.arange, self._values.leading), strict=True))
        values = values.reshape(*self._values.leading, *first.shape)
        return xr.DataArray(values, coords | dict(first.coords), (*coords, *first.dims), name)

    @property
    def radius(self) -> xr.DataArray:
        """The spectral radius; a draw is stationary if it is below one."""
        return self._each("radius", lambda moments: moments.radius)

    @property
    def half_life(self) -> xr.DataArray:
        """The steps in which each variance comes halfway back to its mean."""
        return self._each("half_life", lambda moments: moments.half_life)

    @property
    def mean(self) -> xr.DataArray:
        """The unconditional mean S."""
        return self._each("mean", lambda moments: moments.mean)

    @property
    def second_moment_radius(self) -> xr.DataArray:
        """Second moments exist where this is below one."""
        return self._each("second_moment_radius", lambda moments: moments.second_moment_radius)

    def covariance(self) -> xr.DataArray:
        """Give cov(Yᵢⱼ, Yₖₗ)."""
        return self._each("covariance", lambda moments: moments.covariance())

    def autocorrelation(self, lags: int = 100) -> xr.DataArray:
        """Give each entry's autocorrelation at lags 0 to `lags`."""
        return self._each("autocorrelation", lambda moments: moments.autocorrelation(lags))
