"""The result of an average of models, and weights that are learned out of sample."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast, override

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from bayescbf.core.filter import NEXT_DAY, Filter, History
from bayescbf.core.model import Forecaster, as_family, history_of, inputs_for, refitted
from bayescbf.data.observations import Observations
from bayescbf.inference.mixture import Mixture
from bayescbf.results.archive import Archive, archive_of
from bayescbf.results.inferred import Checked
from bayescbf.results.summary import Summary, describe_sample
from bayescbf.support.errors import InputError, ModelWarning, warn
from bayescbf.support.numerics import Seed, batches, generator
from bayescbf.support.progress import progress

_MOST_DAYS, _MOST_ASSETS, _HALF_LIFE = 750, 40, 250
_PRIOR = 1.0  # The weight of a Dirichlet prior about equal weights, in units of QLIKE an asset.
_FEWEST_DAYS = 10
_POINTS = 31


def _forecasts(model: Forecaster, days: Observations, first: int, at: np.ndarray) -> np.ndarray:
    """Fit to the days before `first`, and forecast some assets on each later day."""
    with warnings.catch_warnings(action="ignore"):  # The fit to all the days gives any warning.
        history = history_of(model.fit(inputs_for(model, days[:first])), days[:first])
    model_filter, state, forecasts = history.filter, history.state, []
    for part in batches(len(days) - first, days.n**2 if model_filter.pure else 2**30):
        coming = days[first + part.start : first + part.stop]
        forecasts.append(model_filter.means(state, coming[:-1], NEXT_DAY)[:, 0, at[:, None], at])
        state = model_filter.advance(state, coming)
    return np.concatenate(forecasts)


def _best(forecasts: np.ndarray, actual: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Minimise the QLIKE of the weighted mean over weighted days, less the log prior."""
    count = len(forecasts)
    n = actual.shape[-1]

    def loss(logits: np.ndarray) -> tuple[float, np.ndarray]:
        w = scipy.special.softmax(logits)
        mean = np.tensordot(w, forecasts, 1)
        inverse = np.linalg.inv(mean)
        ratios = inverse @ actual
        value = masses @ (np.linalg.slogdet(mean).logabsdet + ratios.trace(0, 1, 2)) / n
        slopes = (
            np.tensordot(forecasts, masses[:, None, None] * (inverse - ratios @ inverse), 3) / n
        )
        gradient = w * (slopes - w @ slopes) + _PRIOR * (w - 1 / count)
        return value - _PRIOR * np.log(w).mean(), gradient

    start = np.zeros(count)
    bounds = [(-8, 8)] * count
    optimum = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-13})
    return np.asarray(scipy.special.softmax(optimum.x))


def _scored(
    models: Mapping[str, Forecaster], days: Observations, first: int
) -> tuple[np.ndarray, ...]:
    """Give the forecasts, the matrices, and which days count. An absent asset is a constant."""
    counts = days.present[first:].sum(axis=0)
    sizes = np.nansum(days.variances[first:], axis=0)
    at = np.lexsort((sizes, -counts))[: max(_MOST_ASSETS, (counts == counts.max()).sum())]
    at = at[np.unique(np.linspace(0, len(at) - 1, _MOST_ASSETS).astype(int))]
    forecasts = np.empty((len(models), len(days) - first, len(at), len(at)))
    with progress("Scoring the members out of sample", len(models)) as job:
        for job.done, model in enumerate(models.values()):
            try:
                forecasts[job.done] = _forecasts(model, days, first, at)
            except NotImplementedError:
                raise InputError(f"The result of {as_family(model).name} has no update.") from None
    actual = days[first:].matrices(at)
    known = days.present[first:, at] & np.isfinite(forecasts.diagonal(0, 2, 3)).all(axis=0)
    pairs = known[..., None] & known[:, None]
    unit = np.eye(len(at))
    spreads = np.sqrt(np.abs(np.where(known, forecasts.diagonal(0, 2, 3).mean(axis=0), 1)))
    forecasts, actual = (
        np.where(pairs, x / spreads[..., None] / spreads[:, None], unit)
        for x in (forecasts, actual)
    )
    least = np.linalg.eigvalsh(forecasts)[..., 0]
    return (
        forecasts,
        actual,
        days.observed[first:] & (least.min(0) > -1e-12) & (least.max(0) > 1e-8),
    )


def stack(models: Mapping[str, Forecaster], days: Observations, points: int = 1) -> pd.DataFrame:
    """Give the weights after each of so many days, the last day among them.

    The members are fitted to the first half, and forecast up to 750 later days one step ahead. A
    day's score counts half after 250 more. Of many assets, 40 long-lived ones are scored.
    """
    first = max(len(days) // 2, len(days) - _MOST_DAYS)
    try:
        forecasts, actual, usable = _scored(models, days, first)
        if usable.sum() < _FEWEST_DAYS:
            raise InputError(f"Only {usable.sum()} of the days have definite forecasts.")
    except InputError as error:
        warn(
            f"The weights stay equal, since the members could not be scored after the first "
            f"{first} days. {error}",
            ModelWarning,
        )
        return pd.DataFrame(1 / len(models), days.time[-1:], list(models))
    ends = np.unique(np.linspace(len(usable), 0, points).astype(int))
    rows = []
    for end in ends:
        at = np.flatnonzero(usable[:end])
        rows.append(_best(forecasts[:, at], actual[at], 0.5 ** ((end - 1 - at) / _HALF_LIFE)))
    return pd.DataFrame(rows, days.time[first - 1 + ends], list(models))


def mixed(
    weights: Sequence[float] | pd.Series,
    histories: Sequence[History],
    parts: tuple[Observations, ...],
) -> History:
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
        parts: tuple[Observations, ...],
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
    def _extended(self, new: Observations) -> Self:
        lacking = [name for name, member in self.members.items() if not hasattr(member, "update")]
        if lacking:
            raise InputError(f"The result of {lacking[0]} has no update. Give refit=True.")
        pairs = zip(self.model.models.values(), self.members.values(), strict=True)
        results = [result.update(inputs_for(model, new)) for model, result in pairs]
        return self.of(self.model, results, (*self.history.parts, new), self.weights_by_day)

    @override
    def with_sample(self, days: Observations) -> Self:
        results = []
        for name, result in self.members.items():
            if not hasattr(result, "with_sample"):
                raise InputError(f"{name} cannot replace a day that it has seen. Give refit=True.")
            results.append(result.with_sample(inputs_for(self.model.models[name], days)))
        return self.of(self.model, results, (days,), self.weights_by_day)

    @override
    def _again(self, days: Observations, seed: Seed) -> Self:
        pairs = zip(self.model.models.values(), self.members.values(), strict=True)
        rng = generator(seed)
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
        tables = {"Members": members}
        notes = []
        for name, result in self.members.items():
            if hasattr(result, "summary"):
                of_member = result.summary()
                tables |= {f"{name}: {title}": table for title, table in of_member.tables.items()}
                notes += [f"{name}: {note}" for note in of_member.notes]
        return Summary(self.model.name, describe_sample(self.history.parts[0]), tables, notes)

    @override
    def archive(self) -> Archive:
        members = list(map(archive_of, self.members.values()))
        archive = super().archive().adding({}, kind="average")
        path = self.weights_by_day
        if path is not None:
            coords = {"time": path.index, "member": list(path)}
            group = xr.Dataset({"weights": (tuple(coords), path.to_numpy())}, coords)
            archive = archive.adding({"stacking": group})
        for i, member in enumerate(members):
            archive = archive.nesting(f"member_{i}", member)
        return archive
