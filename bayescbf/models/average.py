"""The average of any models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, override

import numpy as np

from bayescbf.core.filter import History
from bayescbf.core.likelihood import Likelihood
from bayescbf.core.model import (
    Family,
    Forecaster,
    Trainer,
    as_family,
    inputs_for,
    require_model,
    unwrapped,
)
from bayescbf.data.array import by_name
from bayescbf.data.observations import Observations
from bayescbf.data.types import RegressorsLike, TableLike, WeightsLike
from bayescbf.distributions.priors import PriorChoice
from bayescbf.io.inputs import take_for
from bayescbf.models.factor.result import Fitted
from bayescbf.models.saving import Registered, registered
from bayescbf.results.average import AverageResult, mixed, stack
from bayescbf.results.base import Result
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.numerics import Seed, generator

_OF_MEMBERS = {"needs_definite": any, "takes_exog": any}
_OF_MEMBERS |= dict.fromkeys(("takes_panels", "takes_absence", "equivariant"), all)


def _is_result(item: object) -> bool:
    return isinstance(unwrapped(item), Result)


def _common_days(results: Mapping[str, Fitted]) -> tuple[Observations, ...]:
    """Give the days that all the results have seen, with whatever any has beside them."""

    def extent(days: Observations) -> tuple[int, ...]:
        return len(days), days.returns is not None, days.exog is not None

    whole = max(
        (result.history for result in results.values()), key=lambda result: extent(result.days)
    )
    for name, result in results.items():
        seen = result.history.days
        count = len(unwrapped(result).history.days)
        same = np.array_equal(seen.values, whole.days.values[-len(seen) :], equal_nan=True)
        if not (same and seen.assets == whole.days.assets and count == len(whole.days)):
            raise InputError(f"{name} has seen other days or assets. Use the same for all.")
    return whole.parts


@registered
@dataclass(frozen=True, init=False)
class Average(Registered):
    """The weighted mean of several models' forecasts, with their paths mixed by weight.

    The mean is Σ = w₁Σ₁ + … + wₖΣₖ, and the distribution is the mixture with the same weights.

    Parameters
    ----------
    models : sequence or mapping
        Any models; a mapping names them. Given fits or posteriors of the same days, it returns
        their average's result at once.
    weights : sequence, mapping or "stacking", optional
        Positive numbers, which are scaled to sum to one. Equal by default. Stacking learns them at
        each fit: it minimises the mean's QLIKE loss out of sample, shrunk towards equal weights.

    Examples
    --------
    >>> both = Average({"slow": cbf.EWMA(0.9), "fast": cbf.EWMA(0.5)}, weights="stacking")
    >>> list(both.fit(Y).weights.index)
    ['slow', 'fast']
    >>> Average([fit, cbf.EWMA().fit(Y)]).forecast(2).mean.shape
    (2, 3, 3)
    """

    models: dict[str, Forecaster]
    weights: Any

    family = "average"

    def __new__(cls, models: Any = (), weights: WeightsLike | None = None) -> Any:
        """Make the model; or, of results, its result."""
        named = (
            models
            if isinstance(models, Mapping)
            else dict(enumerate(models if isinstance(models, list | tuple) else ()))
        )
        if not named or not all(map(_is_result, named.values())):
            return super().__new__(cls)
        inner: Any = {name: result.model for name, result in named.items()}
        model = cls(inner if named is models else list(inner.values()), weights)
        results = dict(zip(model.models, named.values(), strict=True))
        return AverageResult.of(model, list(results.values()), _common_days(results))

    def __init__(
        self,
        models: Sequence[Forecaster] | Mapping[str, Forecaster],
        weights: WeightsLike | None = None,
    ) -> None:
        if not isinstance(models, Mapping | list | tuple) or not models:
            raise InputError("Give the models as a list, as in [CBF(HAR()), LogCorrelation()].")
        if any(map(_is_result, models.values() if isinstance(models, Mapping) else models)):
            raise InputError("Give either models or results. Fit the other models first.")
        stacked = isinstance(weights, str)
        if stacked:
            require_choice("way to learn weights", weights, ["stacking"])
        if not isinstance(models, Mapping):
            names = [as_family(model).name for model in models]
            repeated = len(set(names)) < len(names)
            models = {
                f"{name} ({i + 1})" if repeated else name: models[i] for i, name in enumerate(names)
            }
        for name, model in models.items():
            require_model(name, model)
        given = by_name(
            [1] * len(models) if weights is None or stacked else weights, [*models], "member", 0
        )
        if given.shape != (len(models),) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(f"weights must be a positive number for each model, not {weights}.")
        total = 1.0 if abs(given.sum() - 1) < 1e-14 else given.sum()  # Saved weights stay exact.
        object.__setattr__(self, "models", {str(name): model for name, model in models.items()})
        object.__setattr__(self, "weights", weights if stacked else tuple((given / total).tolist()))
        members = [as_family(model) for model in models.values()]
        for name, combine in _OF_MEMBERS.items():
            object.__setattr__(self, name, combine(getattr(member, name) for member in members))
        if not all(isinstance(model, Family) for model in models.values()):
            object.__setattr__(self, "takes_panels", False)  # Their assets might not be the same.

    def __hash__(self) -> int:
        return hash((*self.models, *self.weights))

    @property
    def is_stacked(self) -> bool:
        """Whether the weights are learned."""
        return isinstance(self.weights, str)

    @property
    @override
    def name(self) -> str:
        return f"{'stacked ' * self.is_stacked}average of {' and '.join(self.models)}"

    @override
    def parts(self) -> list[object]:
        return [self, *(x for model in self.models.values() for x in as_family(model).parts())]

    @override
    def to_keys(self) -> dict[str, object]:
        members = {name: as_family(model).to_keys() for name, model in self.models.items()}
        weights = self.weights if self.is_stacked else list(self.weights)
        return {"family": self.family, "members": members, "weights": weights}

    @classmethod
    @override
    def known_keys(cls) -> list[str]:
        return ["members", "weights"]

    @classmethod
    @override
    def from_keys(cls, keys: Mapping[str, Any]) -> Self:
        """Make the model. The registry has already built the members."""
        for key in keys:
            require_choice("setting of average:", key, cls.known_keys())
        return cls(keys["members"], keys.get("weights"))

    @override
    def train(self, days: Observations, trainer: Trainer) -> History:
        weights = stack(self.models, days).iloc[-1] if self.is_stacked else self.weights
        return mixed(
            weights, [trainer.train(model, days) for model in self.models.values()], (days,)
        )

    def fit(
        self,
        Y: TableLike | Observations,
        *,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        priors: PriorChoice = None,
    ) -> AverageResult:
        """Fit each member. Regressors go to those that take them, and so do priors.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        returns, exog : frame or array, optional
            Each day's close-to-close returns, and its regressors.
        priors : str or mapping, optional
            As for the members' ``fit``.

        Returns
        -------
        AverageResult

        Examples
        --------
        >>> list(Average({"slow": cbf.EWMA(0.9), "fast": cbf.EWMA(0.5)}).fit(Y).members)
        ['slow', 'fast']
        """
        days = take_for(self, Y, returns, exog)
        results = []
        for model in self.models.values():
            takes = priors is not None and isinstance(unwrapped(model), Likelihood)
            results.append(
                model.fit(inputs_for(model, days), **{"priors": priors} if takes else {})
            )
        return AverageResult.of(self, results, (days,))

    def sample(
        self,
        Y: TableLike | Observations,
        *args: object,
        returns: TableLike | None = None,
        exog: RegressorsLike | None = None,
        random_seed: Seed = None,
        **options: object,
    ) -> AverageResult:
        """Sample each member that has a likelihood, with these options, and fit the others.

        Parameters
        ----------
        Y : array (time, asset, asset)
            Covariance matrices, oldest first.
        *args, **options
            As for the members' ``sample``.
        returns, exog : frame or array, optional
            Each day's close-to-close returns, and its regressors.
        random_seed : int, optional

        Returns
        -------
        AverageResult

        Examples
        --------
        >>> both = Average([model, cbf.EWMA()]).sample(Y, 200, random_seed=1)
        """
        days = take_for(self, Y, returns, exog)
        rng = generator(random_seed)
        results = []
        for model in self.models.values():
            if hasattr(model, "sample") and hasattr(unwrapped(model), "sample"):
                results.append(
                    model.sample(inputs_for(model, days), *args, random_seed=rng, **options)
                )
            else:
                results.append(model.fit(inputs_for(model, days)))
        return AverageResult.of(self, results, (days,))
