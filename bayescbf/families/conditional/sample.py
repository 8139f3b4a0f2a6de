"""The paper's family on one sample: its blueprint, its starts and its labels."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import override

import numpy as np
import xarray as xr

from bayescbf.data.array import MATRIX, asset_coords
from bayescbf.distributions.innovations import LARGEST_NU
from bayescbf.dynamics.linear import STRUCTURES, State, Term
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.boundary import Boundary
from bayescbf.families.conditional.default_priors import default_prior
from bayescbf.families.conditional.estimates import PaperEstimates
from bayescbf.families.conditional.filter import ConditionalFilter
from bayescbf.families.conditional.graph import ConditionalGraph
from bayescbf.families.conditional.paper_vector import Theta
from bayescbf.families.conditional.specification import Observations, Specification
from bayescbf.families.conditional.user_params import from_dataset, to_dataset
from bayescbf.families.contract.blueprint import BACKENDS, Blueprint
from bayescbf.families.contract.filters import Filter
from bayescbf.families.contract.graph import Arrays
from bayescbf.families.contract.likelihood import INSIDE, Presample, Sample
from bayescbf.families.contract.mixture import Ensemble
from bayescbf.families.contract.priors import PriorChoice, resolve
from bayescbf.support.errors import InputError, require_choice


@dataclass(frozen=True, eq=False)
class ConditionalSample(Observations, Sample[Parameters]):
    """If `stated`, the unconditional mean is `S`, which is None where there is none."""

    stated: bool = False
    S: np.ndarray | None = None
    extreme = "eigenvalue"

    @override
    def require_enough_days(self) -> None:
        dynamics, days = self.model.dynamics, self.days.intact.sum()
        needed = max(dynamics.memory) + 5 * (len(dynamics.terms) + 1)
        if days < needed:
            raise InputError(
                f"Too few days: {dynamics.name} needs at least {needed} and the data have {days}. "
                "Use a longer sample, or dynamics with fewer and shorter lags."
            )

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        dynamics, n = self.model.dynamics, self.days.n
        term = (n, n) if dynamics.structure == "full" else (n,)
        terms = [(len(own), *term) for own in (dynamics.terms_A, dynamics.terms_B)]
        return [(n, n), *terms, (len(self.model.innovation.names),)]

    @override
    def blueprint(self, priors: PriorChoice, backend: str = "numba") -> Blueprint:
        require_choice("backend", backend, BACKENDS)
        model, days, S = self.model, self.days, self.mean
        starts = self.variables_at(self.first_guess(), INSIDE)
        presets = {
            k: partial(default_prior, starts, S, k == "pooled") for k in ("default", "pooled")
        }
        data = model.parametrisation.constants(S)
        data["presample_Y"], data["presample_Sigma"] = self.presample
        data["terms_in_A"] = np.array(len(model.dynamics.terms_A))
        beside = {} if days.intact.all() else {"intact": 1.0 * days.intact}
        matrix = asset_coords(days.assets)
        return Blueprint(
            ConditionalGraph(model, backend, tuple(beside)),
            days.Y,
            data | beside,
            {} if backend == "graph" else self.series._asdict(),
            {"time": days.time, "term": model.dynamics.labels, **matrix},
            {"Omega": matrix} | model.parametrisation.coordinates(days.assets),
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
        each = [ConditionalFilter(self.model, draw, self.presample) for draw in draws]
        return each[0] if len(each) == 1 else Ensemble(each)

    @override
    def first_guess(self) -> Parameters:
        """Guess parameters typical of daily data: persistent, and the same for every asset."""
        dynamics, S, n = self.model.dynamics, self.mean, self.days.n

        def spread(total: float, terms: list[Term]) -> np.ndarray:
            weights = np.array([0.0 if term.copy else 0.5**term.near for term in terms])
            roots = np.sqrt(total * weights / (weights.sum() or 1.0))
            return np.multiply.outer(
                roots, np.eye(n) if dynamics.structure == "full" else np.ones(n)
            )

        on_Sigma = 0.6 if dynamics.terms_B else 0.0
        A, B = spread(0.9 - on_Sigma, dynamics.terms_A), spread(on_Sigma, dynamics.terms_B)
        nu = np.array(self.model.innovation.lower_bounds(n)) + 10.0 + 2 * n
        return Parameters(S, A, B, nu).targeting(S)

    @override
    def variables_at(self, parameters: Parameters, floor: float) -> Arrays:
        values = self.model.parametrisation.variables(parameters, self.mean, floor)
        most = LARGEST_NU * (1 - floor) if floor < INSIDE else LARGEST_NU / 100
        nu = map(np.array, np.minimum(parameters.nu, most))
        return values | dict(zip(self.model.innovation.names, nu, strict=True))

    @override
    def on_boundary(self, parameters: Parameters) -> bool:
        return bool(Boundary.of(self, parameters))

    def under(self, model: Specification) -> "ConditionalSample":
        """Show the same days to a model that needs no more pre-sample values."""
        past = zip(self.presample, model.dynamics.memory, strict=True)
        state = State(*(values[len(values) - count :] for values, count in past))
        return replace(self, model=model, presample=state)

    @override
    def nested(self) -> Iterator["ConditionalSample"]:
        model, dynamics = self.model, self.model.dynamics
        if level := STRUCTURES.index(dynamics.structure):
            yield self.under(
                replace(model, dynamics=dynamics.with_structure(STRUCTURES[level - 1]))
            )
        if not model.targeting:
            yield self.under(replace(model, targeting=True))
        for simpler in dynamics.simpler():
            yield self.under(replace(model, dynamics=simpler))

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
        return replace(parameters, A=A, B=widen(parameters.B, small.terms_B, large.terms_B))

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
        if not self.stated and self.model.targeting:
            S = self.mean
        elif not self.stated and (leading or parameters.radius < 1):
            S = parameters.mean
        return to_dataset(self.model, parameters, S, self.days.assets, leading)

    @override
    def unlabel(self, dataset: xr.Dataset) -> Parameters:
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
        return {name: parameters.nu[..., i] for i, name in enumerate(self.model.innovation.names)}

    @override
    def persistence(self, parameters: Parameters, leading: tuple[str, ...] = ()) -> xr.DataArray:
        coords = {"asset": self.days.assets}
        return xr.DataArray(parameters.persistence, coords, (*leading, "asset"), "persistence")

    @override
    def estimates(self, parameters: Parameters, sandwich: bool) -> PaperEstimates:
        return PaperEstimates(self, parameters, sandwich)
