"""The paper's family on one sample: its specification, its starts and its labels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.filter import Filter
from bayescbf.core.likelihood import INSIDE, BoundModel, Presample
from bayescbf.core.parameters import Arrays
from bayescbf.core.specification import BACKENDS, ModelSpecification
from bayescbf.data.array import MATRIX, asset_coords
from bayescbf.distributions.innovations import LARGEST_NU
from bayescbf.distributions.priors import Prior, PriorChoice, resolve
from bayescbf.inference.mixture import Ensemble
from bayescbf.models.cbf.asymmetry import AsymmetricTerm, Reparametrisation
from bayescbf.models.cbf.asymptotics import Asymptotics, Boundary
from bayescbf.models.cbf.estimates import PaperEstimates, order_table
from bayescbf.models.cbf.filter import filter_for
from bayescbf.models.cbf.graph import ConditionalGraph
from bayescbf.models.cbf.linear import STRUCTURES, Dynamics, State, Term
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.models.cbf.specification import Sample, Specification
from bayescbf.models.cbf.user_params import Theta, from_dataset, to_dataset
from bayescbf.support.errors import InputError, require_choice


def _terms(dynamics: Dynamics) -> set[tuple[object, ...]]:
    sides = {"A": dynamics.terms_A, "B": dynamics.terms_B}
    return {(side, *term[1:]) for side, terms in sides.items() for term in terms}


def restrictions(smaller: Sample, larger: Sample) -> tuple[int, int] | None:
    """Count the restrictions that give the smaller model, and those on a boundary; or give None."""
    small, large, n = smaller.model, larger.model, larger.days.n
    law, other = large.innovation, small.innovation
    added = _terms(large.dynamics) - _terms(small.dynamics)
    linear = [model.dynamics.under(other).linear for model in (small, large)]  # Under the null.
    if not (
        (law == other or other.title in law.nests)
        and _terms(small.dynamics) <= _terms(large.dynamics)
        and STRUCTURES.index(small.dynamics.structure) <= STRUCTURES.index(large.dynamics.structure)
        and (small.targeting, linear[0]) == (large.targeting, linear[1])
    ):
        return None
    for first, second in zip(smaller.presample, larger.presample, strict=True):
        if not all(map(np.allclose, first[::-1], second[::-1], repeat(1e-9), repeat(0))):
            raise InputError("The two fits start from other presamples. Use the same for both.")
    tails = (n if "nu2" in law.by_asset else 1) * law.nests.get(other.title, False)
    weights = len(added) * (1 if large.dynamics.structure == "scalar" else n)  # Each is a square.
    return Theta(larger).size - Theta(smaller).size, tails + weights


def default_prior(
    model: Specification, starts: Arrays, S: np.ndarray, pooled: bool, name: str
) -> Prior:
    """Give one variable's prior, from the shapes of the variables and the sample mean."""
    if pooled and len(starts.get("persistence", ())) < 2:
        raise InputError('Pooled priors need structure="diagonal" and at least two assets.')
    n = len(S)
    concentration = Prior("LogNormal", mu=3.0, sigma=1.5)
    alike = model.targeting and len(starts.get("persistence", ())) > 1 and not pooled
    match name:
        case "persistence" if alike:
            return Prior("Exchangeable", a=[2, 1], spread=round(0.5 / n**0.5, 3))
        case "shares" if alike:
            return Prior(
                "Exchangeable", a=np.ones(starts[name].shape[1]), spread=round(0.3 / n**0.5, 3)
            )
        case "persistence" if pooled:
            return Prior("Beta", alpha=Prior("LogNormal", mu=5.0, sigma=1.5), beta=concentration)
        case "persistence":
            return Prior("Beta", alpha=2, beta=1)
        case "shares":
            return Prior("Dirichlet", a=concentration if pooled else np.ones(starts[name].shape[1]))
        case "tilt" | "coefficients":
            return Prior("Normal", mu=0, sigma=1)
        case "Omega":  # Each variance is S/10 times an F(n + 1, 2) variable: very heavy-tailed.
            return Prior("MatrixF", nu1=n + 1, nu2=n + 1, scale=S / (5 * (n + 1)))
        case _:
            mu, sigma = model.innovation.priors[name]
            return Prior("LogNormal", mu=mu, sigma=sigma)


@dataclass(frozen=True, eq=False)
class BoundConditional(Sample, BoundModel[Parameters]):
    """If `stated`, the unconditional mean is `S`, which is None where there is none."""

    stated: bool = False
    S: np.ndarray | None = None

    @property
    @override
    def least_days(self) -> int:
        return max(self.model.dynamics.memory) + 5 * (len(self.model.dynamics.terms) + 1)

    @property
    @override
    def targeted(self) -> int:
        return self.days.n * (self.days.n + 1) // 2 * self.model.targeting

    @override
    def with_target_errors(self, draws: Parameters, rng: np.random.Generator) -> list[Parameters]:
        if not self.targeted or self.model.dynamics.asymmetric:
            return list(draws)
        centre = Parameters(*(array.mean(axis=0) for array in draws.arrays)).targeting(self.mean)
        return Asymptotics(self, centre, True).with_errors_in_S(draws, rng)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        dynamics, n = self.model.dynamics, self.days.n
        term = (n, n) if dynamics.structure == "full" else (n,)
        terms = [(len(terms), *term) for terms in (dynamics.terms_A, dynamics.terms_B)]
        return [(n, n), *terms, self.model.innovation.lower_bounds(n).shape]

    @override
    def specification(self, priors: PriorChoice, backend: str = "numba") -> ModelSpecification:
        require_choice("backend", backend, BACKENDS)
        model, days, S = self.model, self.days, self.mean
        starts = self.variables_at(self.first_guess(), INSIDE)
        presets = {
            k: partial(default_prior, model, starts, S, k == "pooled")
            for k in ("default", "pooled")
        }
        law = model.innovation
        data = model.parametrisation.constants(S) | self.reparametrisation.constants()
        data |= {
            f"{k}_least": np.array(x)
            for k, x in law.split(law.lower_bounds(days.n), days.n).items()
        }
        data["presample_Y"], data["presample_Sigma"] = self.presample
        data["terms_in_A"] = np.array(len(model.dynamics.terms_A))
        beside = {} if days.observed.all() else {"observed": 1.0 * days.observed}
        if model.dynamics.asymmetric:
            beside["fell"] = 1.0 * (days.require_returns() < 0)
        matrix = asset_coords(days.assets)
        by_asset = {k: {"asset": days.assets} for k in law.by_asset}
        return ModelSpecification(
            ConditionalGraph(model, backend, self.reparametrisation, tuple(beside)),
            days.Y,
            data | beside,
            {} if backend == "graph" else self.series._asdict(),
            {"time": days.time, "term": model.dynamics.labels, **matrix},
            {"Omega": matrix} | by_asset | model.parametrisation.coordinates(days.assets),
            resolve(priors, starts, presets),
            starts,
            self._shapes,
            ("logdet",),
        )

    @override
    def parameters(self, outputs: list[np.ndarray]) -> Parameters:
        Omega, *rest = outputs
        return Parameters((Omega + Omega.mT) / 2, *rest).with_positive_signs()

    @override
    def filter(self, draws: Parameters) -> Filter:
        each = [
            filter_for(self.model, draw, self.presample, self.reparametrisation) for draw in draws
        ]
        return each[0] if len(each) == 1 else Ensemble(each)

    def first_guess(self) -> Parameters:
        """Guess parameters typical of daily data: persistent, and the same for every asset."""
        dynamics, S, n = self.model.dynamics, self.mean, self.days.n

        def spread(total: float, terms: list[Term]) -> np.ndarray:
            weights = np.array([0.0 if term.copy else 0.5 ** (term.near or 3) for term in terms])
            roots = np.sqrt(total * weights / (weights.sum() or 1.0))
            return np.multiply.outer(
                roots, np.eye(n) if dynamics.structure == "full" else np.ones(n)
            )

        on_Sigma = 0.6 if dynamics.terms_B else 0.0
        A = spread(0.9 - on_Sigma, dynamics.terms_A)
        B = spread(on_Sigma, dynamics.terms_B)
        nu = self.model.innovation.lower_bounds(n) + 10.0 + 2 * n
        return self.reparametrisation.stated(Parameters(S, A, B, nu).targeting(S))

    @override
    def variables_at(self, parameters: Parameters, floor: float) -> Arrays:
        values = self.model.parametrisation.variables(
            self.reparametrisation.reparametrised(parameters), self.mean, floor
        )
        most = LARGEST_NU * (1 - floor) if floor < INSIDE else LARGEST_NU / 100
        nu = self.model.innovation.split(np.minimum(parameters.nu, most), parameters.n)
        return values | {name: np.array(value) for name, value in nu.items()}

    @override
    def on_boundary(self, parameters: Parameters) -> bool:
        return bool(Boundary.of(self, parameters))

    def under(self, model: Specification) -> "BoundConditional":
        """Show the same days to a model that needs no more pre-sample values."""
        past = zip(self.presample, model.dynamics.memory, strict=True)
        state = State(*(values[len(values) - count :] for values, count in past))
        reparametrisation = (
            self.reparametrisation if model.dynamics.asymmetric else Reparametrisation()
        )
        return replace(self, model=model, presample=state, reparametrisation=reparametrisation)

    @override
    def nested(self) -> Iterator["BoundConditional"]:
        model, dynamics = self.model, self.model.dynamics
        level = STRUCTURES.index(dynamics.structure)
        if level:
            yield self.under(
                replace(model, dynamics=dynamics.with_structure(STRUCTURES[level - 1]))
            )
        if not model.targeting:
            yield self.under(replace(model, targeting=True))
        for simpler in dynamics.simpler():
            yield self.under(replace(model, dynamics=simpler))
        yield from map(self.under, model.with_simpler_law())

    @override
    def embed(self, parameters: Parameters, smaller: Specification) -> Parameters:
        small, large = smaller.dynamics, self.model.dynamics

        def widen(values: np.ndarray, old: list[Term], new: list[Term]) -> np.ndarray:
            values = parameters.matrices(values) if large.structure == "full" else values
            known = {term[1:]: value for term, value in zip(old, values, strict=True)}
            widened = np.zeros((len(new), *values.shape[1:]))
            for i, term in enumerate(new):
                widened[i] = known.get(term[1:], 0.0)
            return widened

        A = widen(parameters.A, small.terms_A, large.terms_A)
        B = widen(parameters.B, small.terms_B, large.terms_B)
        n = parameters.n
        nu = smaller.innovation.split(parameters.nu, n)
        return Parameters(parameters.Omega, A, B, self.model.innovation.join(nu, n))

    @override
    def restarts(self, parameters: Parameters) -> Iterator[Parameters]:
        """Mirror the assets' differences, of which the covariances see only the squares.

        Under the Riesz distributions they can outweigh the variances, which alone tell the two
        signs apart.
        """
        if self.model.innovation.by_asset and self.model.dynamics.structure == "diagonal":
            A, B = (
                np.abs(2 * x.mean(axis=1, keepdims=True) - x) for x in (parameters.A, parameters.B)
            )
            yield replace(parameters, A=A, B=B)

    @override
    def restrictions(self, smaller: object) -> tuple[int, int] | None:
        return restrictions(smaller, self) if isinstance(smaller, BoundConditional) else None

    @override
    def readings(self, draws: Parameters) -> dict[str, pd.DataFrame]:
        tables = order_table(self)
        if draws.full:  # The persistence of full matrices says little of stationarity.
            radius = self.reparametrisation.reparametrised(draws).radius
            row = [radius.mean(), radius.std(), *np.quantile(radius, [0.025, 0.975])]
            columns = ["mean", "sd", "2.5%", "97.5%"]
            tables["Stationarity"] = pd.DataFrame([row], ["spectral radius"], columns)
        return tables

    @property
    @override
    def multimodal(self) -> bool:
        return any(self.model.dynamics.simpler())

    @property
    @override
    def distribution(self) -> str:
        return self.model.innovation.title

    @property
    @override
    def constants(self) -> xr.Dataset:
        constants = xr.Dataset({"sample_mean": (MATRIX, self.mean)})
        for name, past in self.presample._asdict().items():
            if len(past):
                constants[f"presample_{name}"] = ((f"past_{name}", *MATRIX), past)
        mapping = self.reparametrisation
        if isinstance(mapping, AsymmetricTerm):
            constants["falls_means"] = (
                ("of_all_or_falls", *MATRIX),
                np.array([mapping.S, mapping.N]),
            )
        return constants

    @property
    @override
    def given(self) -> Presample:
        return {
            k: past for k, past in self.presample._asdict().items() if (past != self.mean).any()
        }

    @override
    def label(self, parameters: Parameters, leading: tuple[str, ...] = ()) -> xr.Dataset:
        S = self.S
        reparametrised = self.reparametrisation.reparametrised(parameters)
        if not self.stated and self.model.targeting:
            S = self.mean
        elif not self.stated and (leading or reparametrised.radius < 1):
            S = reparametrised.mean
        N = (
            self.reparametrisation.N
            if isinstance(self.reparametrisation, AsymmetricTerm) and not leading
            else None
        )
        return to_dataset(self.model, parameters, S, self.days.assets, leading, N)

    @override
    def unlabel(self, dataset: Any) -> Parameters:
        parameters = from_dataset(self.model, dataset)
        # The kernels check no bounds, so the shapes must be right before they see them.
        if [array.shape for array in parameters.flattened()[0].arrays] != self._shapes:
            raise ValueError("the parameters do not match the model")
        return parameters

    @override
    def estimated(self, parameters: Parameters) -> dict[str, np.ndarray]:
        theta = Theta(self)
        values = np.moveaxis(theta.pack(parameters, self.mean), -1, 0)
        return dict(zip(theta.names[theta.optimised], values[theta.optimised], strict=True))

    @override
    def tails(self, parameters: Parameters) -> dict[str, np.ndarray]:
        parts = self.model.innovation.split(parameters.nu, parameters.n).items()
        by_asset = self.model.innovation.by_asset
        return {
            f"median {k}" if k in by_asset else k: np.median(x, -1) if k in by_asset else x
            for k, x in parts
        }

    @override
    def persistence(self, parameters: Parameters, leading: tuple[str, ...] = ()) -> xr.DataArray:
        coords = {"asset": self.days.assets}
        return xr.DataArray(
            self.reparametrisation.persistence(parameters),
            coords,
            (*leading, "asset"),
            "persistence",
        )

    @override
    def theory(self, parameters: Parameters, sandwich: bool) -> PaperEstimates:
        return PaperEstimates(self, parameters, sandwich)
