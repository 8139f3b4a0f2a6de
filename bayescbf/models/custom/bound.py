"""A model of a user's own on one sample."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, override

import numpy as np
import xarray as xr

from bayescbf.core import parameters as layout
from bayescbf.core.filter import Rng
from bayescbf.core.likelihood import BoundModel, Params, require_names
from bayescbf.core.parameters import Arrays, Axes, Flat
from bayescbf.core.specification import BACKENDS, ModelSpecification
from bayescbf.data.array import asset_coords, assets_in, label
from bayescbf.data.observations import Observations
from bayescbf.data.types import ByName
from bayescbf.distributions.priors import Declared, PriorChoice, resolve
from bayescbf.models.custom.declaration import Declaration
from bayescbf.models.custom.filter import Context, CustomFilter
from bayescbf.models.custom.general import GeneralFilter
from bayescbf.models.custom.graph import CustomGraph
from bayescbf.models.custom.steps import Day, Steps, is_traced, regressors_of
from bayescbf.support.errors import InputError, require_choice

_DAYS_TRIED = 30  # A later day that is impossible shows in the likelihood.


def _filter_of(steps: Steps, draws: list[np.ndarray], around: Context) -> CustomFilter:
    return (CustomFilter if steps.law else GeneralFilter)(steps, draws, around)


class BoundCustom(BoundModel[Flat]):
    """The constants that ``parameters`` returns are the days' own, unless some are `stated`."""

    def __init__(self, model: Any, days: Observations, stated: ByName | None = None) -> None:
        self.model = model
        self.days = days
        self.declaration = Declaration.of(model, days, {}, {})
        declared = self.declaration
        self._initial = self.declaration.at(self.declaration.starts)
        self._numbers = {
            k: np.array(x, dtype=float) for k, x in declared.constants.items() if is_traced(x)
        }
        self._constant_axes = declared.axes(self._numbers)
        for name in self._numbers.keys() & set(stated or ()):
            given = (stated or {})[name]
            self._numbers[name] = layout.read_value(name, given, self._constant_axes[name])
        day = Day(*(x if x is None else x[0] for x in (days.Y, days.returns, regressors_of(days))))
        moving = {name: self._initial[name].astype(float) for name in declared.moving}
        if not moving:
            raise InputError(f"{model.name}.parameters returns nothing that depends on a variable.")
        self.steps = Steps(model, moving, declared.constants | self._numbers, day)

    @cached_property
    @override
    def axes(self) -> Axes:
        return self.declaration.axes(self._initial)

    @property
    @override
    def targeted(self) -> int:
        """Count the distinct numbers among the constants that change with the data."""
        other = Declaration.of(
            self.model, self.days.replace(values=self.days.Y[::-1] * 1.1), {}, {}
        ).constants
        constants = self.declaration.constants
        return sum(
            len(np.unique(np.asarray(constants[k])[other[k] != constants[k]]))
            for k in self._numbers
        )

    @property
    @override
    def longest_step(self) -> float:
        """PyMC's initial point is far from the mode, and long steps from it end on boundaries."""
        return 1.0

    @cached_property
    def _around(self) -> Context:
        days = self.days
        scale = np.ones(self.days.n)
        if days.returns is not None:
            scale = np.sqrt(days.mean(days.returns**2) / days.mean(days.Y.diagonal(0, 1, 2)))
        exog = np.empty(0) if days.exog is None else days.exog[0]
        return Context(list(self._numbers.values()), scale, exog)

    def _filter(self, moving: list[np.ndarray]) -> CustomFilter:
        return _filter_of(self.steps, moving, self._around)

    @override
    def filter(self, draws: Flat) -> CustomFilter:
        values = layout.split(self.axes, draws.vector)
        return self._filter([values[name] for name in self.steps.moving])

    @override
    def require_enough_days(self) -> None:
        super().require_enough_days()
        self._require_admissible_start(self.days[:_DAYS_TRIED])

    @override
    def explain_impossible_start(self) -> None:
        self._require_admissible_start(self.days)

    def _require_admissible_start(self, days: Observations) -> None:
        self.filter(self.unlabel(self._initial).flattened()).require_admissible(
            days, "At the initial point", "Correct that, or give the variables an initval."
        )

    @override
    def specification(self, priors: PriorChoice, backend: str = "numba") -> ModelSpecification:
        require_choice("backend", backend, BACKENDS)
        declared, days = self.declaration, self.days
        chosen = resolve(priors, declared.starts, {"default": declared.prior})
        if not all(isinstance(prior, Declared) for prior in chosen.values()):
            declared = Declaration.of(self.model, days, chosen, declared.renamed)
        beside = {"day_returns": days.returns, "day_exog": regressors_of(days)}
        arrays = {k: x for k, x in beside.items() if x is not None} | {
            "day_weights": 1.0 * days.observed
        }
        arrays |= {f"constant_{name}": value for name, value in self._numbers.items()}
        arrays |= {name: x.get_value() for name, x in self.declaration.containers.items()}
        graph = CustomGraph(
            self.declaration, declared.key, self.steps, chosen, backend, arrays, self._filter
        )
        prepared = {} if backend == "graph" else graph.prepare(days.Y, {})
        coords = {"time": days.time, **asset_coords(days.assets)}
        shapes = [value.shape for value in self._initial.values()]
        return ModelSpecification(
            graph,
            days.Y,
            arrays,
            prepared,
            coords,
            {},
            chosen,
            declared.starts,
            shapes,
            ("day_logdet",),
        )

    @override
    def daily_loglik(self, draws: Flat, days: Observations) -> np.ndarray:
        model_filter = self.filter(draws)
        return model_filter.log_densities(model_filter.start, days)

    @override
    def other_loglik(self, parameters: Flat) -> float:
        return self.declaration.observed_terms(layout.split(self.axes, parameters.vector))

    @property
    @override
    def other_data(self) -> list[np.ndarray]:
        returns = [self.days.require_returns()] if self.steps.draws_returns else []
        return returns + self.declaration.observed

    @property
    @override
    def potentials(self) -> list[str]:
        return [potential.name for potential in self.declaration.model.potentials]

    def read(self, params: Params) -> Flat:
        """Check a user's parameters. What is not given follows from the variables that are."""
        declared = self.declaration
        require_names(params, (), [*self.axes, *declared.constants])
        given = {
            k: layout.read_value(k, params[k], dims) for k, dims in self.axes.items() if k in params
        }
        lacking = [
            k
            for k in declared.moving
            if k not in given and declared.variables_behind(k) - set(given)
        ]
        require_names(given, lacking, self.axes)
        values = declared.at(declared.starts | given)
        unknown = {
            k: np.nan * x for k, x in values.items() if declared.variables_behind(k) - set(given)
        }
        parameters = self.unlabel(values | unknown | given)
        self.filter(parameters.flattened()).require_admissible(
            self.days, "Under these parameters", "Give others."
        )
        return parameters

    @property
    @override
    def distribution(self) -> str:
        return self.steps.title

    @property
    @override
    def constants(self) -> xr.Dataset:
        return layout.labelled(self._constant_axes, self._numbers)

    @override
    def probe(self, parameters: Flat) -> list[float]:
        model_filter = self.filter(parameters.flattened()[:1])
        return [float(model_filter.log_density(model_filter.start, self.days).sum())]

    @override
    def label(self, parameters: Flat, leading: tuple[str, ...] = ()) -> xr.Dataset:
        labelled = super().label(parameters, leading)
        if leading:
            return labelled
        return labelled[[name for name, x in labelled.items() if x.notnull().all()]].merge(
            self.constants
        )

    @override
    def unlabel(self, dataset: Mapping[Any, Any]) -> Flat:
        """Undo `label`. Fixed parameters may leave variables unknown, which then drive nothing."""
        unknown = {k: np.nan * x for k, x in self._initial.items() if k not in self.steps.moving}
        return super().unlabel(unknown | dict(dataset))

    @override
    def estimated(self, parameters: Flat) -> Arrays:
        """Leave out the matrices that only follow from the variables."""
        kept = {k for k, dims in self.axes.items() if len(dims) < 2 or k in self.declaration.starts}
        named = super().estimated(parameters).items()
        return {k: x for k, x in named if k.partition("[")[0] in kept and not np.isnan(x).any()}


def simulate(model: Any, params: Params, steps: int, rng: Rng) -> xr.DataArray:
    """Simulate without data, from all that the dictionary of ``parameters`` would hold."""
    require_names(params, (), [str(name) for name in params])
    values = {str(name): np.asarray(value) for name, value in params.items()}
    moving = {name: value for name, value in values.items() if is_traced(value)}
    traced = Steps(model, moving, {k: x for k, x in values.items() if k not in moving}, Day(None))
    around = Context([], np.ones(traced.n), np.empty(0))
    model_filter = _filter_of(traced, [value[None] for value in moving.values()], around)
    named = isinstance(params, xr.Dataset) and "asset" in params.coords
    assets = assets_in(params) if named else None  # type: ignore[arg-type]
    return label(
        model_filter.simulate(model_filter.start, steps, 1, rng).matrices()[0], assets=assets
    )
