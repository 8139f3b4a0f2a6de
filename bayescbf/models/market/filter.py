"""MarketHAR under given parameters: Σ = m ββ′ + DRD + δ11′."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, Self, override

import numpy as np

from bayescbf.backend.kernels.drivers import MATURE
from bayescbf.core.covariance import Covariance, CovarianceForecast
from bayescbf.core.filter import CheckStatistics, Rng
from bayescbf.data.calendar import LONGEST_GAP, Calendar
from bayescbf.data.observations import Observations
from bayescbf.data.presence import Presence
from bayescbf.models.market import records as law
from bayescbf.models.market.correlations import Correlations, Target
from bayescbf.models.market.covariance import FactorCovariance, Parts
from bayescbf.models.market.drivers import Drivers, Memory, Track, decays, track
from bayescbf.models.market.means import Means
from bayescbf.models.market.records import (
    RECORD,
    MinimumVarianceBias,
    Outcome,
    Records,
    ResidualDistribution,
    ScaleCorrection,
    shocks_of,
)
from bayescbf.models.market.solving import Request, solve_together
from bayescbf.models.market.sums import Sums
from bayescbf.models.ragged_filter import BURN_IN, RaggedFilter, ScaledPaths
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.statistics.paths import Paths
from bayescbf.statistics.replicas import REFRESH, WINDOW, Regressions, Replicas
from bayescbf.support.progress import progress
from bayescbf.support.threads import one_thread

_REFIT = 40  # Days, after which the distributions are estimated anew.
_ASSETS_PER_SYSTEM = 100  # With fewer for each vector of a day, its own factorization is quicker.
_MANY_ASSETS = 1000  # For fewer, a single day is quicker as a dense matrix.
_CHECKED = 20


class Recent(NamedTuple):
    """Some days' returns, and the forecasts of their variances, as `Replicas` takes them."""

    X: np.ndarray
    forecasts: np.ndarray

    @classmethod
    def join(cls, parts: tuple["Recent", ...]) -> Self:
        """Keep the last days of successive parts, which may differ in intervals and assets."""
        _, intervals, n = np.max([part.X.shape for part in parts], axis=0)
        ends = np.cumsum([0, *(len(part.X) for part in parts)])
        X = np.zeros((ends[-1], intervals, n))
        forecasts = np.full((ends[-1], n), np.nan)
        for part, (start, stop) in zip(parts, pairwise(ends), strict=True):
            X[start:stop, : part.X.shape[1], : part.X.shape[2]] = part.X
            forecasts[start:stop, : part.X.shape[2]] = part.forecasts
        return cls(X[-WINDOW:], forecasts[-WINDOW:])


@dataclass(frozen=True, eq=False)
class MarketState:
    """All that is known after `day` days. Inside a `walk`, it has no `memory` to go on from."""

    means: Means
    day: int = 0
    drivers: Any = None
    parts: Any = None  # Those of the next day, from `Means.parts`.
    memory: Any = Memory()  # noqa: RUF009
    presence: Presence = Presence()  # noqa: RUF009
    correlations: Correlations = Correlations()  # noqa: RUF009
    replicas: Replicas = Replicas()  # noqa: RUF009
    recent: tuple[Recent, ...] = ()
    differenced: tuple[int, ...] = ()  # The positions of those series.
    records: Records = Records()  # noqa: RUF009

    @cached_property
    def outlook(self) -> "MarketForecast":
        """What follows from it."""
        return MarketForecast(replace(self))  # A copy, so that the two form no cycle.


class MarketForecast(CovarianceForecast):
    """The matrices of the coming days, each made on demand.

    Under a posterior's `draw`, the variances and betas move as far as it moves the next day's.
    """

    def __init__(
        self, state: MarketState, draw: Means | None = None, in_parts: bool = False
    ) -> None:
        presence = state.presence
        young = presence.ages[presence.active] < MATURE
        super().__init__(presence.active, young, presence)
        self.state, self.means = state, state.means
        self._draw = draw
        self._in_parts = in_parts or len(self.active) >= _MANY_ASSETS
        self.replicas = state.replicas.among(self.active)

    @override
    def make(self, step: int) -> Covariance:
        state, at = self.state, self.active
        drivers = self.means.later(state.drivers, step, state.presence.calendar)
        spreads, loadings = state.parts if step == 1 else self.means.parts(drivers, step)
        if self._draw is not None:
            drawn_spreads, drawn_loadings = self._draw.parts(state.drivers, 1)
            spreads = spreads * drawn_spreads / state.parts[0]
            loadings = loadings + drawn_loadings - state.parts[1]
        scale = state.records.level.factor(step)
        replicas = self.replicas.at_step(at, step)
        parts = Parts(state.correlations, at, loadings[at], spreads[at], scale, replicas)
        priced = ~np.isin(at, state.differenced) if state.differenced else None
        return parts.covariance(state.records.bias.excess(step), priced, self._in_parts)

    def systems(self, outcome: Outcome) -> list[Request]:
        """Give what scoring the next day will ask of R⁻¹, if that can be shared with other days."""
        covariance = self.one_day(1)
        if not isinstance(covariance, FactorCovariance) or not len(outcome.at):
            return []
        if not covariance.parts.replicas.keep_parents(outcome.marks):
            return []
        return covariance.systems(outcome.marks, outcome.rows)

    @override
    def pit(self, step: int, variances: np.ndarray) -> np.ndarray:
        of_asset = self.state.records.distributions.laws[1]
        return of_asset.pit(variances / self.variances(step), self.means.spread(step))

    @override
    def shares(self, weights: np.ndarray) -> np.ndarray:
        """Add the long-short kind, for what the market leaves, and the minimum variance."""
        spread, alone = super().shares(weights)
        covariance = self.covariance(1)
        variance = np.maximum(covariance.variance(weights), 1e-300)
        market = np.minimum(1, (weights @ self.state.parts[1][self.active]) ** 2 / variance)
        least = covariance.least + covariance.delta if covariance.is_definite else 0
        least = (least * (weights @ covariance.ones) ** 2 / variance) ** 2
        rest = np.array([spread * market, alone, spread * (1 - market)])
        return np.array([*(1 - least) * rest, least])

    @override
    def log_score(self, step: int, returns: np.ndarray) -> float:
        known = np.isfinite(returns)
        if not known.any():
            return np.nan
        covariance = self.covariance(step).among(known)
        distance = covariance.distance(returns[None, known])
        nu = self.state.records.distributions.tail
        return float(law.log_student(int(known.sum()), distance, nu) - covariance.logdet / 2)


class MarketFilter(RaggedFilter):
    """The estimation days give the start of δ's record."""

    has_draws = finds_replicas = True
    state_types = (
        *(MarketState, Drivers, Memory, Presence, Calendar, Recent),
        *(Correlations, Sums, Target, Replicas, Regressions),
        *(Records, ScaleCorrection, MinimumVarianceBias, ResidualDistribution),
    )

    def __init__(self, means: Means, draws: Sequence[Means] = ()) -> None:
        self._draws = draws
        self.equations = means
        self.settings = means.settings
        self.count = len(means.days)
        self._first_scored = max(BURN_IN, self.count - RECORD)
        self.has_density = means.days.holds_returns
        self._decays = decays(self.settings.correlation_half_lives)
        self.start = MarketState(means)
        self._resumed: tuple[MarketState, Observations, np.ndarray] | None = None
        self.state_key = means.settings, means.first, means.beta

    def alpha(self, n: int) -> float:
        """Give the weight on the correlations of so many assets, after the estimation days."""
        around = self.count, self._decays, self.equations.per_day
        return Correlations().retargeted(np.arange(n), *around).target.alpha

    def _passed(
        self, state: MarketState, seen: Track, days: Observations, a: int, b: int, **changes: Any
    ) -> MarketState:
        """Take in the days from `a` to `b`, with any other changes that are known."""
        changes |= {"drivers": seen.drivers.at(b), "day": state.day + b - a}
        changes["parts"] = changes.get("parts") or self.equations.parts(changes["drivers"], 1)
        if days.provenance.differences:
            changes["differenced"] = tuple(np.flatnonzero(days.differenced))
        changes["memory"] = seen.memory if b == len(days) else None
        is_ordinary = seen.counted[a:b] & (seen.spans[a:b] == 1)
        changes |= self._correlated(state, seen, days, a, is_ordinary)
        first = max(a, b - WINDOW)
        forecasts = self.equations.variances(seen.drivers.at(slice(first, b)))
        is_known = is_ordinary[first - a :] & days.observed[first:b, None]
        new = Recent(days.intervals[first:b], np.where(is_known, forecasts, np.nan))
        recent = (*state.recent, new)
        active = changes["presence"].active
        if changes["day"] % REFRESH and state.replicas.among(active) is state.replicas:
            return replace(state, recent=recent, replicas=state.replicas.after(*new), **changes)
        window = Recent.join(recent)
        replicas = Replicas.find(
            *window, active, self.equations.per_day, changes.get("differenced", ())
        )
        return replace(state, recent=(window,), replicas=replicas, **changes)

    def _correlated(
        self,
        state: MarketState,
        seen: Track,
        days: Observations,
        first: int,
        is_ordinary: np.ndarray,
    ) -> dict[str, Any]:
        """Give the presence and the correlations after some days, from the `first` on.

        The target is due every 20 days. One that no gap and no forecast would use is left out.
        """
        correlations = state.correlations
        presence = state.presence
        count = len(is_ordinary)
        due = range(REFRESH - state.day % REFRESH, count + 1, REFRESH)
        if len(due) > 1:
            missed = presence.missed_before(days[first : first + count])
            has_gap = ((missed >= 0) & (missed <= LONGEST_GAP + REFRESH) & ~is_ordinary).any(axis=1)
        needed = [t for t in due if t == due[-1] or has_gap[t : t + REFRESH].any()]
        for start, stop in pairwise(sorted({0, *needed, count})):
            span = slice(first + start, first + stop)
            presence = presence.after(days[span])
            marks = is_ordinary[start:stop].copy()
            marks[REFRESH - (state.day + start) % REFRESH :] = True  # That target has lapsed.
            correlations = correlations.after(seen.Z[span], seen.counted[span], marks, self._decays)
            if stop in needed:
                correlations = correlations.folded() if stop == needed[-1] else correlations
                assets = presence.active[presence.ages[presence.active] > MATURE]
                correlations = correlations.retargeted(
                    assets, state.day + stop, self._decays, self.equations.per_day
                )
        return {"presence": presence, "correlations": correlations}

    def _outcome(self, state: MarketState, seen: Track, days: Observations, t: int) -> Outcome:
        active = state.presence.active
        marks = days.present[t, active] & days.observed[t]
        at = active[marks]
        roots = np.sqrt(seen.spans[t])
        returns = days.require_returns()[t : t + 1, at] / roots[at] if self.has_density else None
        return Outcome(marks, at, days.intervals[t] / roots, returns)

    def _systems(self, state: MarketState, outcome: Outcome, after: MarketState) -> list[Request]:
        """Give what scoring a day will solve, if that can wait to be solved with the next day's."""
        can_wait = (
            len(outcome.at) >= _ASSETS_PER_SYSTEM * (2 + len(outcome.intervals))
            and state.day >= self._first_scored
            and (after.day - self.count) % _REFIT != 0
            and after.correlations.shares_matrices(state.correlations)
        )
        return MarketForecast(state, in_parts=True).systems(outcome) if can_wait else []

    def _learned(self, run: list[tuple[MarketState, Outcome]], systems: list[Request]) -> Records:
        """Score the forecasts of successive days. Only the first state has its own records."""
        records = run[0][0].records
        last, last_outcome = run[-1]
        if last.day < self._first_scored:
            return records
        if systems:
            solve_together(systems + MarketForecast(last, in_parts=True).systems(last_outcome))
        scored = []
        for state, outcome in run:
            if len(outcome.at):
                outlook = (
                    MarketForecast(replace(state, records=records), in_parts=True)
                    if systems
                    else state.outlook
                )
                forecast = outlook.one_day(1).among(outcome.marks)
                if forecast.is_definite:
                    records = records.after(forecast, outcome, self.settings.daily)
                    scored.append((forecast, outcome.X, state.day))
        later = last.day + 1 - self.count
        is_due = later <= 0 or later % _REFIT == 0
        return records.with_shocks(shocks_of(scored), is_due, self.settings.daily)

    def _unscored(self, state: MarketState, days: Observations) -> int:
        """Count the days, before the records start, that can be taken in at once.

        They end on a day when the replicas are found anew, so that no earlier ones matter.
        """
        last = min(self.count - RECORD, state.day + len(days))
        return max(0, last - last % REFRESH - state.day)

    def _walk(
        self, state: MarketState, days: Observations, skipped: int, in_runs: bool = False
    ) -> Iterator[MarketState]:
        """Yield the state after the skipped days, and after each later day or run of days."""
        seen = track(self.settings, state.memory, days)
        state = self._passed(state, seen, days, 0, skipped) if skipped else state
        yield state
        run: list[tuple[MarketState, Outcome]] = []
        systems: list[Request] = []
        each = zip(*self.equations.parts(seen.drivers.at(slice(skipped + 1, None)), 1), strict=True)
        for t, parts in enumerate(each, skipped):
            run.append((state, self._outcome(state, seen, days, t)))
            state = self._passed(state, seen, days, t, t + 1, parts=parts)
            waiting = self._systems(*run[-1], state) if in_runs and t + 1 < len(days) else []
            systems += waiting
            if not waiting:
                state = replace(state, records=self._learned(run, systems))
                run = []
                systems = []
                yield state

    @override
    def walk(self, state: MarketState, days: Observations) -> Iterator[MarketState]:
        return self._walk(state, days, 0)

    @override
    def advance(self, state: MarketState, days: Observations) -> MarketState:
        skipped = self._unscored(state, days)
        first_day = state.day + skipped
        threads = nullcontext() if days.n >= _MANY_ASSETS else one_thread()
        with threads, progress("Running the filter", len(days) - skipped) as job:
            for latest in self._walk(state, days, skipped, in_runs=True):
                job.done = latest.day - first_day
        return latest

    @override
    def expect(self, state: MarketState) -> CovarianceForecast:
        return state.outlook

    @override
    def by_draw(self, state: MarketState) -> list[MarketForecast]:
        return [MarketForecast(state, draw) for draw in self._draws]

    def _drivers(self, state: MarketState, days: Observations) -> Drivers:
        return track(self.settings, state.memory, days).drivers.at(slice(-1))

    @override
    def market(self, state: MarketState, days: Observations) -> tuple[np.ndarray, np.ndarray]:
        variances = track(self.settings, state.memory, days).market[:, 0]
        return variances, self.equations.market(self._drivers(state, days))

    @override
    def plain_variances(self, state: MarketState, days: Observations) -> np.ndarray:
        if state is self.start and self._resumed is not None:
            after, first_days, known = self._resumed
            if len(days) >= len(known) and days[: len(known)].equals(first_days):
                later = days[len(known) :]
                return (
                    np.vstack([known, self.plain_variances(after, later)]) if len(later) else known
                )
        spans = track(self.settings, state.memory, days).spans
        variances = self.equations.variances(self._drivers(state, days))
        return np.where(days.present, spans * variances, np.nan)

    @override
    def resume(self, state: MarketState, days: Observations, variances: np.ndarray) -> None:
        self._resumed = state, days, variances

    @override
    def reopened(self, state: MarketState, active: np.ndarray) -> MarketState:
        return replace(state, presence=state.presence.reopened(active))

    @override
    def pools(self, state: MarketState, past: ResidualPool, usable: np.ndarray) -> list[np.ndarray]:
        return state.records.distributions.pools[1:]

    @override
    def fitted_variances(self, state: MarketState, days: Observations) -> np.ndarray:
        variances = self.plain_variances(state, days)
        first = self._unscored(state, days)
        with one_thread():
            for t, before in zip(
                range(first, len(days)), self._walk(state, days, first), strict=False
            ):
                active = before.outlook.active
                if len(active):
                    variances[t, active] = before.outlook.variances(1)
        return np.where(days.present, variances, np.nan)

    def _levels(self, count: int, steps: int, rng: Rng) -> np.ndarray:
        """Draw the revisions that a path's variances undergo, as a lognormal random walk."""
        squares = np.array([self.equations.spread(step) ** 2 for step in range(1, steps + 1)])
        moves = rng.standard_normal((count, steps)) * np.sqrt(np.diff(squares, prepend=0).clip(0))
        return np.asarray(np.exp(moves.cumsum(axis=1) - squares / 2))

    @override
    def replay(self, state: MarketState, past: ResidualPool, chosen: np.ndarray) -> ScaledPaths:
        paths = super().replay(state, past, chosen)
        levels = self._levels(len(chosen), chosen.shape[1], np.random.default_rng(paths.seed))
        return replace(paths, ratios=paths.ratios * levels, levels=levels)

    @override
    def simulate(self, state: MarketState, steps: int, count: int, rng: Rng) -> Paths:
        laws = state.records.distributions.laws
        levels = self._levels(count, steps, rng)
        seed = int(rng.integers(2**63))
        scores = rng.standard_normal(levels.shape)
        ratios = levels * np.array([kind.at_scores(scores) for kind in laws])
        return ScaledPaths(
            state.outlook, ratios, lambda: laws[1], seed, levels, self.by_draw(state)
        )

    @override
    def log_density(self, state: MarketState, days: Observations) -> np.ndarray:
        pairs = zip(days.require_returns(), self.walk(state, days), strict=False)
        return np.array(
            [before.outlook.log_score(1, r[before.outlook.active]) for r, before in pairs]
        )

    @override
    def log_score(
        self, state: MarketState, days: Observations, steps: int, count: int, rng: Rng
    ) -> np.ndarray:
        returns = days.require_returns()[:, state.outlook.active]
        return np.array([state.outlook.log_score(t + 1, r) for t, r in enumerate(returns)])

    @override
    def pit(
        self, state: MarketState, days: Observations, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """Give the transforms; NaN for an absent asset. A portfolio is of those present."""
        if weights is None:
            return self.equations.law.pit(days.variances / self.plain_variances(state, days))
        ratios = np.full(len(days), np.nan)
        with one_thread():
            for t, before in zip(range(len(days)), self.walk(state, days), strict=False):
                active = before.outlook.active
                w = (weights * days.present[t])[active]
                if w.any():
                    realized = np.square(days.intervals[t][:, active] @ w).sum()
                    ratios[t] = realized / before.outlook.covariance(1).variance(w)
        return self.equations.law.pit(ratios)

    @override
    def checked(self, days: Observations) -> tuple[np.ndarray, np.ndarray]:
        """Choose the assets with the most days, and the days on which all of them count."""
        counted = track(self.settings, Memory(), days).counted
        ages = counted.sum(axis=0)
        size = np.nansum(days.variances, axis=0)
        most = np.flatnonzero(ages >= 0.95 * ages.max())
        most = most[np.argsort(size[most])]
        assets = np.sort(most[np.unique(np.linspace(0, len(most) - 1, _CHECKED).astype(int))])
        return counted[:, assets].all(axis=1) & days.observed & (
            np.arange(len(days)) >= BURN_IN
        ), assets

    def _seen(self, days: Observations, weights: np.ndarray) -> tuple[np.ndarray, CheckStatistics]:
        def measure() -> tuple[np.ndarray, CheckStatistics]:
            assets = self.checked(days)[1]
            means = self.plain_variances(self.start, days)[:, assets]
            ratios = days.variances[:, assets] / means
            of_portfolio = self.pit(self.start, days, weights)
            return means, law.statistics(
                self.equations.law, means, ratios, np.nan_to_num(of_portfolio, nan=0.5)
            )

        return days.keep((self, weights.tobytes()), measure)

    @override
    def statistics(self, days: Observations, weights: np.ndarray) -> CheckStatistics:
        return self._seen(days, weights)[1]

    @override
    def replications(
        self, days: Observations, weights: np.ndarray, count: int, rng: Rng
    ) -> Iterator[CheckStatistics]:
        means, seen = self._seen(days, weights)
        return law.replications(
            self.equations.law, means, seen.pit[self.checked(days)[0]], count, rng
        )
