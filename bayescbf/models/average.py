"""The average of any models."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, override

import numpy as np
import pandas as pd

from bayescbf.data.days import Days
from bayescbf.data.labels import by_name
from bayescbf.families.contract.family import Family, Trainer, unwrapped
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.likelihood import Likelihood
from bayescbf.families.contract.mixture import Mixture
from bayescbf.families.contract.priors import PriorChoice
from bayescbf.families.foreign import as_family, handed, history_of, refitted
from bayescbf.io.inputs import take_for
from bayescbf.models.saving import Registered
from bayescbf.results.archive import Archive, archive_of
from bayescbf.results.base import Result
from bayescbf.results.summary import Summary, describe_sample
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.seeds import Seed, generator

_OF_MEMBERS = {"needs_definite": any, "takes_exog": any}
_OF_MEMBERS |= dict.fromkeys(("takes_panels", "takes_absence", "equivariant"), all)


def _mixed(model: "Average", histories: Sequence[History], parts: tuple[Days, ...]) -> History:
    mixture = Mixture([history.filter for history in histories], model.weights)
    return History(mixture, parts, [history.state for history in histories])


@dataclass(frozen=True, eq=False, repr=False)
class AverageResult(Result):
    """A fit or posterior of an `Average`.

    Attributes
    ----------
    members : dict
        Each member's own result, by name.
    """

    members: dict[str, Any]

    @classmethod
    def of(cls, model: "Average", results: Sequence[Any], parts: tuple[Days, ...]) -> Self:
        """Put together the members' results, which have seen these days."""
        histories = [history_of(result, parts[-1]) for result in results]
        return cls(
            model, _mixed(model, histories, parts), dict(zip(model.models, results, strict=True))
        )

    @property
    def converged(self) -> bool:
        """Whether every member did."""
        return all(getattr(result, "converged", True) for result in self.members.values())

    @override
    def _extended(self, new: Days) -> Self:
        if lacking := [name for name, own in self.members.items() if not hasattr(own, "update")]:
            raise InputError(f"The result of {lacking[0]} has no update. Give refit=True.")
        pairs = zip(self.model.models.values(), self.members.values(), strict=True)
        results = [result.update(handed(model, new)) for model, result in pairs]
        return self.of(self.model, results, (*self.history.parts, new))

    @override
    def _again(self, days: Days, seed: Seed) -> Self:
        pairs, rng = (
            zip(self.model.models.values(), self.members.values(), strict=True),
            generator(seed),
        )
        return self.of(self.model, [refitted(*pair, days, rng) for pair in pairs], (days,))

    @override
    def summary(self) -> Summary:
        """List the members and their weights, and then each one's tables. Print it to see it."""
        names = [as_family(model).name for model in self.model.models.values()]
        members = pd.DataFrame({"model": names, "weight": self.model.weights}, list(self.members))
        tables, notes = {"Members": members}, []
        for name, result in self.members.items():
            if hasattr(result, "summary"):
                own = result.summary()
                tables |= {f"{name}: {title}": table for title, table in own.tables.items()}
                notes += [f"{name}: {note}" for note in own.notes]
        return Summary(self.model.name, describe_sample(self.history.parts[0]), tables, notes)

    @override
    def archive(self) -> Archive:
        members = list(map(archive_of, self.members.values()))
        archive = super().archive().adding({}, kind="average")
        for i, member in enumerate(members):
            archive = archive.nesting(f"member_{i}", member)
        return archive


@dataclass(frozen=True, init=False)
class Average(Registered):
    """The weighted mean of several models' forecasts, with their paths mixed by weight.

    Parameters
    ----------
    models : sequence or mapping
        Any models; a mapping names them.
    weights : sequence or mapping, optional
        Positive numbers, which are scaled to sum to one. Equal by default.
    """

    models: dict[str, Any]
    weights: tuple[float, ...]

    family = "average"

    def __init__(self, models: Sequence[Any] | Mapping[str, Any], weights: Any = None) -> None:
        if not isinstance(models, Mapping | list | tuple) or not models:
            raise InputError("Give the models as a list, as in [CBF(HAR()), LogCorrelation()].")
        if not isinstance(models, Mapping):
            names = [as_family(model).name for model in models]
            repeated = len(set(names)) < len(names)
            models = {
                f"{name} ({i + 1})" if repeated else name: models[i] for i, name in enumerate(names)
            }
        for name, model in models.items():
            if isinstance(model, type) or not hasattr(model, "fit"):
                raise InputError(f"{name} is {model!r}. Give a model such as CBF(HAR()) or EWMA().")
        given = by_name([1] * len(models) if weights is None else weights, [*models], "member", 0)
        if given.shape != (len(models),) or not (np.isfinite(given) & (given > 0)).all():
            raise InputError(f"weights must be a positive number for each model, not {weights}.")
        total = 1.0 if abs(given.sum() - 1) < 1e-14 else given.sum()  # Saved weights stay exact.
        object.__setattr__(self, "models", {str(name): model for name, model in models.items()})
        object.__setattr__(self, "weights", tuple((given / total).tolist()))
        members = [as_family(model) for model in models.values()]
        for name, combine in _OF_MEMBERS.items():
            object.__setattr__(self, name, combine(getattr(member, name) for member in members))
        if not all(isinstance(model, Family) for model in models.values()):
            object.__setattr__(self, "takes_panels", False)  # Their assets might not be the same.

    def __hash__(self) -> int:
        return hash((*self.models, *self.weights))

    @property
    @override
    def name(self) -> str:
        return f"average of {' and '.join(self.models)}"

    @override
    def parts(self) -> list[Any]:
        return [self, *(x for model in self.models.values() for x in as_family(model).parts())]

    @override
    def to_keys(self) -> dict[str, Any]:
        members = {name: as_family(model).to_keys() for name, model in self.models.items()}
        return {"family": self.family, "members": members, "weights": list(self.weights)}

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
    def train(self, days: Days, trainer: Trainer) -> History:
        return _mixed(self, [trainer.train(model, days) for model in self.models.values()], (days,))

    def fit(
        self, Y: Any, *, returns: Any = None, exog: Any = None, priors: PriorChoice = None
    ) -> AverageResult:
        """Fit each member. Regressors go to those that take them, and so do priors."""
        days, results = take_for(self, Y, returns, exog), []
        for model in self.models.values():
            takes = priors is not None and isinstance(unwrapped(model), Likelihood)
            results.append(model.fit(handed(model, days), **{"priors": priors} if takes else {}))
        return AverageResult.of(self, results, (days,))

    def sample(
        self,
        Y: Any,
        *args: Any,
        returns: Any = None,
        exog: Any = None,
        random_seed: Seed = None,
        **options: Any,
    ) -> AverageResult:
        """Sample each member that has a likelihood, with these options, and fit the others."""
        days, rng, results = take_for(self, Y, returns, exog), generator(random_seed), []
        for model in self.models.values():
            if hasattr(unwrapped(model), "sample"):
                results.append(model.sample(handed(model, days), *args, random_seed=rng, **options))
            else:
                results.append(model.fit(handed(model, days)))
        return AverageResult.of(self, results, (days,))
