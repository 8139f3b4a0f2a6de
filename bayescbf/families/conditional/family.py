"""The paper's family, as the contract sees it."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any, Self, cast, override

import xarray as xr

from bayescbf.data.array import label
from bayescbf.data.days import Days
from bayescbf.dynamics.bekk import BEKK
from bayescbf.dynamics.har import HAR
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.dynamics.score_driven import ScoreDriven
from bayescbf.families.conditional.asymmetry import AsymmetricTerm, Reparametrisation
from bayescbf.families.conditional.bound import BoundConditional
from bayescbf.families.conditional.filter import filter_for
from bayescbf.families.conditional.specification import Specification, fallen
from bayescbf.families.conditional.user_params import assets_of, read_params
from bayescbf.families.contract.filters import Rng
from bayescbf.families.contract.likelihood import Likelihood, Params, Presample
from bayescbf.support.errors import InputError, ModelWarning, require_choice, warn

DYNAMICS: dict[str, Any] = {"bekk": BEKK, "har": HAR, "score-driven": ScoreDriven}


class Conditional(Specification, Likelihood):
    """Given the past, Y has a law whose mean Σ follows a recursion."""

    parameter_names = ("nu1", "nu2", "A", "B", "G", "Omega", "S", "N")

    @override
    def bind(self, days: Days, presample: Presample = None) -> BoundConditional:
        mean = days.mean(days.Y)
        state = self.dynamics.read_presample(presample, mean, days.assets)
        self.innovation.positions(days.n)
        reparametrisation = (
            AsymmetricTerm(mean, days.mean(fallen(days)))
            if self.dynamics.asymmetric
            else Reparametrisation()
        )
        return BoundConditional(self, days, mean, state, reparametrisation)

    @override
    def bind_params(
        self, days: Days, params: Params, presample: Presample
    ) -> tuple[BoundConditional, Parameters]:
        bound = self.bind(days, presample)
        parameters, S, reparametrisation = read_params(self, params, days.assets, bound)
        own = filter_for(self, parameters, bound.presample, reparametrisation)
        if not abs(own.log_density(own.start, days).sum()) < float("inf"):
            raise InputError(
                f"Under these parameters Σ overflows or turns singular; their stationarity radius "
                f"is {parameters.radius:.4g}. Use smaller coefficients."
            )
        return replace(bound, reparametrisation=reparametrisation, stated=True, S=S), parameters

    @override
    def restore(self, days: Days, constants: xr.Dataset, stored: xr.Dataset) -> BoundConditional:
        names = [name for name in ("Y", "Sigma") if f"presample_{name}" in constants]
        bound = self.bind(days, {name: constants[f"presample_{name}"] for name in names})
        bound = replace(bound, mean=constants["sample_mean"].to_numpy())
        if self.dynamics.asymmetric:
            bound = replace(
                bound, reparametrisation=AsymmetricTerm(*constants["falls_means"].to_numpy())
            )
        if "draw" in stored.dims:
            return bound
        return replace(bound, stated=True, S=stored["S"].to_numpy() if "S" in stored else None)

    @override
    def generate(self, params: Params, steps: int, presample: Presample, rng: Rng) -> xr.DataArray:
        parameters, S, reparametrisation = read_params(
            self, params, assets := assets_of(params), None
        )
        if S is None:
            problem = f"The model is not stationary: its radius is {parameters.radius:.4g}"
            if presample is None:
                raise InputError(f"{problem}, so it has no mean to start from. Give presample.")
            warn(f"{problem}, so the simulated series has no finite mean.", ModelWarning)
        own = filter_for(
            self, parameters, self.dynamics.read_presample(presample, S, assets), reparametrisation
        )
        return label(own.simulate(own.start, steps, 1, rng).matrices()[0], assets=assets)

    @override
    def to_keys(self) -> dict[str, Any]:
        kind = next((k for k, own in DYNAMICS.items() if type(self.dynamics) is own), None)
        keys = {"family": self.family, "dynamics": kind or type(self.dynamics).__name__.lower()}
        own = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return keys | asdict(cast(Any, self.dynamics)) | own

    @classmethod
    @override
    def known_keys(cls) -> list[str]:
        return [field.name for kind in (cls, *DYNAMICS.values()) for field in fields(kind)]

    @classmethod
    @override
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        rest = dict(keys)
        kind = rest.pop("dynamics", "har" if "windows" in rest else "bekk")
        own = {field.name: rest.pop(field.name) for field in fields(cls) if field.name in rest}
        require_choice("dynamics", kind, DYNAMICS)
        known = [field.name for owner in (DYNAMICS[kind], cls) for field in fields(owner)]
        for key in rest:
            owner = kind if key in cls.known_keys() else cls.family
            require_choice(f"setting of {owner}:", key, known)
        return cls(DYNAMICS[kind](**rest), **own)
