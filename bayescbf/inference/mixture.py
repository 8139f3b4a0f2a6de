"""Mixtures of filters: an average of models, and the draws of a posterior."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, override

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from bayescbf.core.covariance import CovarianceForecast, MixedForecast
from bayescbf.core.filter import (
    CheckStatistics,
    Filter,
    NextDay,
    Recursion,
    Rng,
    State,
    rescaled_day,
)
from bayescbf.data.observations import Observations
from bayescbf.statistics.bootstrap import ResidualPool, recentred
from bayescbf.statistics.paths import Paths, join
from bayescbf.support.progress import progress

FEW_DRAWS = 50  # Enough for an average over a posterior to move by under a thousandth.


def shared_means(
    model_filter: Filter, state: State, days: Observations, horizons: np.ndarray
) -> np.ndarray:
    """Give `Filter.means`, once for a model that runs both alone and in an average."""
    key = model_filter, horizons.tobytes()
    return days.keep_for(key, state, lambda: model_filter.means(state, days, horizons))


def normal_scores(pit: np.ndarray, days: int, count: int, rng: Rng) -> Iterator[np.ndarray]:
    """Draw so many series of independent days, under a normal copula like that of the columns."""
    scores = ndtri((pit.argsort(axis=0).argsort(axis=0) + 1) / (len(pit) + 1))
    values, vectors = np.linalg.eigh(np.nan_to_num(np.corrcoef(scores.T)))
    for _ in range(count):
        yield rng.standard_normal((days, len(values))) @ (vectors * np.sqrt(values.clip(0))).T


class Mixture(Filter):
    """Filters with weights. Its state is a list of theirs."""

    def __init__(self, members: Sequence[Filter], weights: Sequence[float]) -> None:
        self.members = members
        self.weights = np.array(weights)
        self.start = [member.start for member in members]
        self.paths = max(m.paths for m in members)
        for name in ("has_draws", "has_density", "resamples", "recentres", "pure", "tracks_level"):
            setattr(self, name, all(getattr(member, name) for member in members))
        self.half_life = min(member.half_life for member in members)

    def _average(self, state: State, answer: Callable[[Filter, State], np.ndarray]) -> np.ndarray:
        answers = map(answer, self.members, state)
        return np.asarray(sum(w * x for w, x in zip(self.weights, answers, strict=True)))

    def _owners(self, count: int) -> np.ndarray:
        """Give the member that makes each of so many paths."""
        return np.searchsorted(self.weights.cumsum()[:-1], (np.arange(count) + 0.5) / count)

    def _shares(self, count: int) -> Iterator[tuple[int, slice]]:
        """Yield each member that has a share of so many paths, and that share."""
        with progress("Simulating the forecast", count) as job:
            for i, share in zip(*np.unique(self._owners(count), return_counts=True), strict=True):
                yield i, slice(job.done, job.done + int(share))
                job.done += int(share)

    @override
    def advance(self, state: State, days: Observations) -> State:
        return [m.advance(part, days) for m, part in zip(self.members, state, strict=True)]

    @override
    def walk(self, state: State, days: Observations) -> Iterator[State]:
        walks = (m.walk(part, days) for m, part in zip(self.members, state, strict=True))
        return map(list, zip(*walks, strict=True))

    @override
    def outlook(self, state: State, days: Observations, steps: int) -> CovarianceForecast:
        each = [m.outlook(part, days, steps) for m, part in zip(self.members, state, strict=True)]
        return MixedForecast(each, self.weights)

    @override
    def fitted_variances(self, state: State, days: Observations) -> np.ndarray:
        return self._average(state, lambda member, part: member.fitted_variances(part, days))

    @override
    def plain_variances(self, state: State, days: Observations) -> np.ndarray:
        return self._average(state, lambda member, part: member.plain_variances(part, days))

    @override
    def reopened(self, state: State, active: np.ndarray) -> State:
        return [m.reopened(x, active) for m, x in zip(self.members, state, strict=True)]

    @override
    def assuming(self, state: State, exog: np.ndarray) -> State:
        return [m.assuming(part, exog) for m, part in zip(self.members, state, strict=True)]

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        return self._average(state, lambda member, part: shared_means(member, part, days, horizons))

    @override
    def fitted(self, state: State, days: Observations) -> np.ndarray:
        return self._average(state, lambda member, part: member.fitted(part, days))

    @override
    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        return self._average(state, lambda member, part: member.pit(part, days, weights))

    @override
    def log_density(self, state: State, days: Observations) -> np.ndarray:
        each = [m.log_density(part, days) for m, part in zip(self.members, state, strict=True)]
        return np.asarray(logsumexp(each, axis=0, b=self.weights[:, None]))

    @override
    def redraw(self, state: State, days: Observations, rng: Rng) -> np.ndarray:
        owners = rng.choice(len(self.members), len(days), p=self.weights)
        Y = np.empty_like(days.Y)
        for i in np.unique(owners):
            Y[owners == i] = self.members[i].redraw(state[i], days, rng)[owners == i]
        return Y

    @property
    @override
    def redraws(self) -> bool:
        return all(member.redraws for member in self.members)

    @override
    def responses(self, days: Observations, steps: int) -> np.ndarray:
        return self._average(self.start, lambda member, _: member.responses(days, steps))

    @override
    def checked(self, days: Observations) -> tuple[np.ndarray, np.ndarray]:
        counted, assets = zip(*(member.checked(days) for member in self.members), strict=True)
        return np.all(counted, axis=0), min(assets, key=len)

    def _pit(self, days: Observations, weights: np.ndarray) -> np.ndarray:
        def find() -> np.ndarray:
            each = self.pit(self.start, days)[:, self.checked(days)[1]]
            both = np.column_stack([each, self.pit(self.start, days, weights)])
            return np.asarray(np.nan_to_num(both, nan=0.5))

        return days.keep((self, weights.tobytes()), find)

    def _measure(self, days: Observations, scores: np.ndarray) -> CheckStatistics:
        """Measure each variance's normal score. A mixture has no recursion that could replicate."""
        ratios = np.exp(scores[:, :-1])
        variances = days.variances[:, self.checked(days)[1]]
        extremes = np.column_stack([ratios.min(axis=1), ratios.max(axis=1)])
        return CheckStatistics(
            variances.clip(1e-300), ratios, ndtr(scores), extremes, scores[:, :-1]
        )

    @override
    def statistics(self, days: Observations, weights: np.ndarray) -> CheckStatistics:
        return self._measure(days, ndtri(self._pit(days, weights).clip(1e-12, 1 - 1e-12)))

    @override
    def replications(
        self, days: Observations, weights: np.ndarray, count: int, rng: Rng
    ) -> Iterator[CheckStatistics]:
        pit = self._pit(days, weights)[self.checked(days)[0]]
        return (self._measure(days, x) for x in normal_scores(pit, len(days), count, rng))

    @override
    def simulate(self, state: State, steps: int, count: int, rng: Rng) -> Paths:
        shares = self._shares(count)
        return join(
            [self.members[i].simulate(state[i], steps, x.stop - x.start, rng) for i, x in shares]
        )

    @override
    def log_score(
        self, state: State, days: Observations, steps: int, count: int, rng: Rng
    ) -> np.ndarray:
        weights, each = [], []
        for i, share in self._shares(count):
            each.append(
                self.members[i].log_score(state[i], days, steps, share.stop - share.start, rng)
            )
            weights.append([self.weights[i]])
        return np.asarray(logsumexp(each, axis=0, b=np.divide(weights, np.sum(weights))))

    @override
    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> Paths:
        return join(
            [
                self.members[i].replay(state[i], replace(past, state=past.state[i]), chosen[share])
                for i, share in self._shares(len(chosen))
            ]
        )

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        each = [
            member.next_day(part, replace(past, state=first))
            for member, part, first in zip(self.members, state, past.state, strict=True)
        ]
        weights = np.concatenate([w * x.weights for w, x in zip(self.weights, each, strict=True)])
        return NextDay(join([x.paths for x in each]), np.vstack([x.chosen for x in each]), weights)


class Ensemble(Mixture):
    """One recursion at each draw of a posterior. All resample the shocks of their average."""

    members: Sequence[Recursion]

    def __init__(self, members: Sequence[Recursion]) -> None:
        super().__init__(members, [1 / len(members)] * len(members))
        self.paths = len(members)

    def _few(self, state: State) -> tuple[Mixture, State]:
        kept = np.linspace(0, self.paths - 1, min(FEW_DRAWS, self.paths)).round().astype(int)
        few = Mixture([self.members[i] for i in kept], [1 / len(kept)] * len(kept))
        return few, [state[i] for i in kept]

    @override
    def outlook(self, state: State, days: Observations, steps: int) -> CovarianceForecast:
        return Filter.outlook(self, state, days, steps)

    @override
    def _owners(self, count: int) -> np.ndarray:
        return np.arange(count) * self.paths // count

    @override
    def means(self, state: State, days: Observations, horizons: np.ndarray) -> np.ndarray:
        return self._average(state, lambda member, part: member.means(part, days, horizons))

    @override
    def pit(
        self, state: State, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        few, states = self._few(state)
        return few.pit(states, days, weights)

    @override
    def plain_variances(self, state: State, days: Observations) -> np.ndarray:
        few, states = self._few(state)
        return few.plain_variances(states, days)

    @override
    def responses(self, days: Observations, steps: int) -> np.ndarray:
        return self._few(self.start)[0].responses(days, steps)

    @override
    def redraw(self, state: State, days: Observations, rng: Rng) -> np.ndarray:
        i = rng.choice(len(self.members), p=self.weights)
        return self.members[i].redraw(state[i], days, rng)

    @override
    def standardise(self, state: State, days: Observations) -> Any:
        few, states = self._few(state)
        return few.standardise(states, days)

    @override
    def replay(self, state: State, past: ResidualPool, chosen: np.ndarray) -> Paths:
        shocks = recentred(past, self)
        shares = self._shares(len(chosen))
        return join(
            [self.members[i].replay_shocks(state[i], *shocks, chosen[x]) for i, x in shares]
        )

    @override
    def next_day(self, state: State, past: ResidualPool) -> NextDay:
        by_draw = zip(self.weights, self.members, state, strict=True)
        mean = sum(weight * member.expect(part, 1)[0, 0] for weight, member, part in by_draw)
        return rescaled_day(np.asarray(mean), self, past)
