"""The factor model: any model, run on a few factors of many assets."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from bayescbf.data.array import (
    MATRIX,
    asset_coords,
    assets_in,
    chunks,
    describe_day,
    label,
    symmetric,
)
from bayescbf.data.reading import accept
from bayescbf.data.validation import find_bad_days, is_definite, validate_new_days
from bayescbf.errors import DataWarning, InputError, require_choice, require_count, warn
from bayescbf.files import PathLike
from bayescbf.forecast.forecast import Forecast
from bayescbf.forecast.lift import Lift
from bayescbf.results.archive import Archive
from bayescbf.results.summary import Summary

FORMS = ("definite", "paper")
MOST_CHOSEN = 10  # The highest rank that is chosen unasked.


def eigenvalue_ratios(eigenvalues: np.ndarray) -> np.ndarray:
    """Divide each eigenvalue by the next; those lost in rounding count as equal."""
    floored = np.maximum(eigenvalues, 1e-14 * eigenvalues[0] + np.finfo(float).tiny)
    return np.asarray(floored[:-1] / floored[1:])


@dataclass(frozen=True)
class Structure:
    """The loadings F, the sample mean Ȳ, and the eigenvalues of S̄ = mean of (Y - Ȳ)²."""

    assets: list[Any]
    F: np.ndarray
    mean: np.ndarray
    eigenvalues: np.ndarray

    @classmethod
    def of(cls, Y: xr.DataArray, rank: int | None) -> Self:
        """Estimate, holding only a few days' deviations at a time."""
        values, n = Y.to_numpy(), Y.shape[1]
        if rank is not None and rank > n:
            raise InputError(f"rank is {rank}, but there are only {n} assets. Lower it.")
        mean, squares = symmetric(values.mean(axis=0)), np.zeros((n, n))
        for days in chunks(values):
            deviations = (values[days] - mean).reshape(-1, n)
            squares += deviations.T @ deviations
        eigenvalues, vectors = (x[..., ::-1] for x in np.linalg.eigh(squares / len(values)))
        if rank is None:
            ratios = eigenvalue_ratios(eigenvalues)[: min(MOST_CHOSEN, n // 2)]
            rank = int(ratios.argmax()) + 1 if len(ratios) else 1
        F = vectors[:, :rank]
        F = F * np.sign(F[np.abs(F).argmax(axis=0), range(rank)])
        return cls(assets_in(Y), F, mean, eigenvalues.copy())

    @property
    def names(self) -> list[str]:
        """Name the factors."""
        return [f"factor_{i + 1}" for i in range(self.F.shape[1])]

    def project(self, Y: xr.DataArray) -> xr.DataArray:
        """Find the factor matrices F′YF, which must be definite."""
        values = Y.to_numpy()
        projected = symmetric(
            np.concatenate([self.F.T @ values[d] @ self.F for d in chunks(values)])
        )
        if len(bad := find_bad_days(projected)):
            raise InputError(
                f"On {describe_day(Y, int(bad[0]))}, and {len(bad) - 1} other day(s), the "
                f"{len(self.names)} x {len(self.names)} factor matrix is not positive definite. "
                "Use a lower rank, or mend those days with nearest_definite or replace_days."
            )
        return label(projected, Y.indexes["time"], self.names)

    def lift(self, form: str) -> Lift:
        """Give Σ ↦ G(Σ - F′ȲF)G′ + Ȳ: the paper has G = F, the definite form ȲF(F′ȲF)⁻¹."""
        core = self.F.T @ self.mean @ self.F
        G = self.F if form == "paper" else np.linalg.solve(core, self.F.T @ self.mean).T
        return Lift(G, symmetric(self.mean - G @ core @ G.T))


def as_forecast(forecast: Any, horizon: int, assets: list[Any]) -> Forecast:
    """Take a forecaster's output, which may be a plain (horizon, n, n) array."""
    if isinstance(forecast, Forecast):
        return forecast
    mean = forecast if callable(getattr(forecast, "mean", len)) else forecast.mean
    mean = np.asarray(mean, dtype=float)
    if mean.shape != (expected := (horizon, len(assets), len(assets))):
        raise InputError(f"forecast({horizon}) must give shape {expected}, not {mean.shape}.")
    return Forecast(mean, assets)


@dataclass(frozen=True, eq=False, repr=False)
class FactorResult:
    """A fit or posterior of a `Factor` model.

    Conditional means and forecasts are n x n. Every other attribute, such as ``params``, ``idata``,
    ``check`` or ``inner_product_test``, is that of `factors` and describes the factor matrices.

    Attributes
    ----------
    model : Factor
    factors : Fit or Posterior
        The result of the inner model.
    """

    model: "Factor"
    factors: Any
    _structure: Structure

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "factors":
            raise AttributeError(name)
        return getattr(self.factors, name)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.factors)})

    def __repr__(self) -> str:
        return f"<{self.rank} factor(s) of {len(self._structure.assets)} assets: {self.factors!r}>"

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if hasattr(self.factors, "summary") else None

    @property
    def rank(self) -> int:
        """The number of factors."""
        return len(self._structure.names)

    @property
    def loadings(self) -> xr.DataArray:
        """The orthonormal F, by (asset, factor). The largest entry of each column is positive."""
        coords = {"asset": self._structure.assets, "factor": self._structure.names}
        return xr.DataArray(self._structure.F.copy(), coords, list(coords), "loadings")

    @property
    def static(self) -> xr.DataArray:
        """The paper's static part, Y₀ = Ȳ - FF′ȲFF′."""
        static = self._structure.lift("paper").C
        return xr.DataArray(static, asset_coords(self._structure.assets), MATRIX, "static")

    @property
    def eigenvalue_ratios(self) -> xr.DataArray:
        """The ratios of adjacent eigenvalues, by the rank that each would suggest."""
        ratios = eigenvalue_ratios(self._structure.eigenvalues)
        return xr.DataArray(ratios, {"rank": np.arange(1, len(ratios) + 1)}, "rank", "ratio")

    @cached_property
    def _lift(self) -> Lift:
        return self._structure.lift(self.model.form)

    @property
    def conditional_mean(self) -> xr.DataArray:
        """Each day's expected n x n matrix, given the days before."""
        inner = self.factors.conditional_mean
        lifted = self._lift(inner.to_numpy())
        return label(lifted, inner.indexes["time"], self._structure.assets).rename("Sigma")

    def forecast(self, horizon: int = 1, **options: Any) -> Forecast:
        """Forecast the n x n matrices. Intervals leave out the variation beyond the factors."""
        inner = self.factors.forecast(require_count("horizon", horizon), **options)
        inner = as_forecast(inner, horizon, self._structure.names)
        return replace(inner, _assets=self._structure.assets, _lift=self._lift, _groups=dict)

    def update(self, Y: Any) -> Self:
        """Add later n x n days, keeping the loadings and the parameters."""
        new = validate_new_days(Y, self._structure.assets, definite=False)
        return replace(self, factors=self.factors.update(self._structure.project(new)))

    def summary(self) -> Summary:
        """Summarise the model of the factor matrices. Print it to see it."""
        inner, values = self.factors.summary(), self._structure.eigenvalues
        chosen = "given" if self.model.rank else "from the ratios"
        facts = {
            "Assets": str(len(self._structure.assets)),
            "Rank": f"{self.rank} ({chosen})",
            "Variation explained": f"{values[: self.rank].sum() / values.sum():.1%}",
        }
        note = "These figures describe the factor matrices, and treat the loadings as known."
        return Summary(self.model.name, inner.facts | facts, inner.tables, [*inner.notes, note])

    def save(self, path: PathLike) -> None:
        """Write the result, with its factor matrices but not the n x n days, to a netCDF file."""
        if not hasattr(self.factors, "_archive"):
            raise InputError("Only fits and posteriors of CBF and CAW models can be saved.")
        inner, structure = self.factors._archive(), self._structure
        arrays = {"mean": (MATRIX, structure.mean), "eigenvalues": ("order", structure.eigenvalues)}
        group = xr.Dataset({"loadings": self.loadings, **arrays})
        settings = {"factor": {"rank": self.model.rank, "form": self.model.form}}
        Archive(inner.groups | {"factor": group}, inner.description | settings).write(path)


@dataclass(frozen=True)
class Factor:
    """A model of the factor matrices F′YF, for many assets.

    The daily matrices may be singular or indefinite; only the factor matrices must be definite.

    Parameters
    ----------
    model : CBF, CAW or a baseline
    rank : int, optional
        The number of factors. By default that with the largest ratio of adjacent eigenvalues,
        up to ten and up to half the assets.
    form : {"definite", "paper"}
        How forecasts return to n x n. The paper's FΣF′ + Y₀ can be indefinite.
    """

    model: Any
    rank: int | None = None
    form: str = "definite"

    def __post_init__(self) -> None:
        if isinstance(self.model, type | Factor) or not hasattr(self.model, "fit"):
            raise InputError(f"Factor wraps a model such as CBF(HAR()), not {self.model!r}.")
        if self.rank is not None:
            object.__setattr__(self, "rank", require_count("rank", self.rank))
        require_choice("form", self.form, FORMS)

    @property
    def name(self) -> str:
        """The model's name."""
        return f"factor {getattr(self.model, 'name', type(self.model).__name__)}"

    def _reduce(self, Y: Any) -> tuple[Structure, xr.DataArray]:
        labelled = accept(Y, definite=False)
        structure = Structure.of(labelled, self.rank)
        if self.form == "definite" and not is_definite(structure.mean):
            warn(
                "The mean of the matrices is not positive definite, so neither are the forecasts. "
                "Drop redundant assets, or lower the threshold that made the data.",
                DataWarning,
            )
        return structure, structure.project(labelled)

    def _run(self, method: str, Y: Any, *args: Any, **options: Any) -> FactorResult:
        if not hasattr(self.model, method):
            raise InputError(f"{self.name} has no {method}. Use fit, or a CBF or CAW model.")
        structure, factors = self._reduce(Y)
        return FactorResult(self, getattr(self.model, method)(factors, *args, **options), structure)

    def factor_matrices(self, Y: Any) -> xr.DataArray:
        """Give the series F′YF that the inner model sees."""
        return self._reduce(Y)[1]

    def fit(self, Y: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and fit the inner model with these options."""
        return self._run("fit", Y, **options)

    def fix(self, Y: Any, params: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and filter the factors with given parameters."""
        return self._run("fix", Y, params, **options)

    def sample(self, Y: Any, *args: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and sample the inner model with these options."""
        return self._run("sample", Y, *args, **options)

    def laplace(self, Y: Any, *args: Any, **options: Any) -> FactorResult:
        """Estimate the loadings, and approximate the inner model's posterior."""
        return self._run("laplace", Y, *args, **options)

    def build(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Build the PyMC model of the factor matrices."""
        return self.model.build(self.factor_matrices(Y), *args, **options)

    def priors(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Give the inner model's priors."""
        return self.model.priors(self.factor_matrices(Y), *args, **options)

    def sample_prior(self, Y: Any, *args: Any, **options: Any) -> Any:
        """Draw from the inner model's priors, and simulate factor matrices from them."""
        return self.model.sample_prior(self.factor_matrices(Y), *args, **options)
