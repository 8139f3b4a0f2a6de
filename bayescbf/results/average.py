"""The result of an average of models."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, cast, override

import pandas as pd
import xarray as xr

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import Filter, History
from bayescbf.families.contract.mixture import Mixture
from bayescbf.families.foreign import as_family, handed, history_of, refitted
from bayescbf.results.archive import Archive, archive_of
from bayescbf.results.checked import Checked
from bayescbf.results.stacking import stack
from bayescbf.results.summary import Summary, describe_sample
from bayescbf.support.errors import InputError
from bayescbf.support.seeds import Seed, generator

_POINTS = 31


def mixed(weights: Any, histories: Sequence[History], parts: tuple[Days, ...]) -> History:
    """Put the members' histories together."""
    mixture = Mixture([history.filter for history in histories], weights)
    return History(mixture, parts, [history.state for history in histories])


@dataclass(frozen=True, eq=False, repr=False)
class AverageResult(Checked):
    """A fit or posterior of an `Average`.

    Attributes
    ----------
    members : dict
        Each member's own result, by name.
    weights_by_day : DataFrame or None
        Under stacking, the weights that the scores up to some of the days would have given.

    Examples
    --------
    >>> float(cbf.Average([model, cbf.EWMA()]).fit(Y).weights.sum())
    1.0
    """

    members: dict[str, Any]
    weights_by_day: pd.DataFrame | None = None

    @classmethod
    def of(
        cls,
        model: Any,
        results: Sequence[Any],
        parts: tuple[Days, ...],
        learned: pd.DataFrame | None = None,
    ) -> Self:
        """Put together the members' results, which have seen these days. Learn any weights."""
        if learned is None and model.is_stacked:
            learned = stack(model.models, parts[0], _POINTS)
        weights = model.weights if learned is None else learned.iloc[-1].tolist()
        history = mixed(weights, [history_of(result, parts[-1]) for result in results], parts)
        return cls(model, history, dict(zip(model.models, results, strict=True)), learned)

    @property
    def weights(self) -> pd.Series:
        """The members' weights, by name."""
        return pd.Series(
            cast(Mixture, self.history.filter).weights, list(self.members), name="weight"
        )

    @override
    def _checked(self) -> tuple[Sequence[Filter], str]:
        return [self.history.filter], "variance"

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
        return self.of(self.model, results, (*self.history.parts, new), self.weights_by_day)

    @override
    def with_sample(self, days: Days) -> Self:
        results = []
        for name, result in self.members.items():
            if not hasattr(result, "with_sample"):
                raise InputError(f"{name} cannot replace a day that it has seen. Give refit=True.")
            results.append(result.with_sample(handed(self.model.models[name], days)))
        return self.of(self.model, results, (days,), self.weights_by_day)

    @override
    def _again(self, days: Days, seed: Seed) -> Self:
        pairs, rng = (
            zip(self.model.models.values(), self.members.values(), strict=True),
            generator(seed),
        )
        return self.of(self.model, [refitted(*pair, days, rng) for pair in pairs], (days,))

    @override
    def summary(self) -> Summary:
        """List the members and their weights, and then each one's tables. Print it to see it.

        Returns
        -------
        Summary

        Examples
        --------
        >>> text = str(cbf.Average([model, cbf.EWMA()]).fit(Y).summary())
        """
        names = [as_family(model).name for model in self.model.models.values()]
        members = pd.DataFrame({"model": names, "weight": self.weights}, list(self.members))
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
        if (path := self.weights_by_day) is not None:
            coords = {"time": path.index, "member": list(path)}
            group = xr.Dataset({"weights": (tuple(coords), path.to_numpy())}, coords)
            archive = archive.adding({"stacking": group})
        for i, member in enumerate(members):
            archive = archive.nesting(f"member_{i}", member)
        return archive
