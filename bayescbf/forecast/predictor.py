"""Where a forecast's distribution comes from: the model's own distribution, or a bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescbf.core.filter import History, NextDay, State
from bayescbf.data.observations import Observations
from bayescbf.statistics.bootstrap import ResidualPool
from bayescbf.statistics.paths import Paths
from bayescbf.support.errors import ModelWarning, warn
from bayescbf.support.threads import one_thread

METHODS = ("simulation", "bootstrap")
_PLAIN_MISS = 0.04  # Of the coverage of 90% intervals; it must be four standard errors too.
_THIN_TAIL = 1.4  # Effective days beyond a quantile.


def warn_if_thin(levels: np.ndarray, paths: int | None, days: float) -> None:
    """Warn if too few of the paths, or of the effective past days, lie beyond these quantiles."""
    tail = np.minimum(levels, 1 - levels).min()
    if paths and tail * paths < 1:
        warn(f"{paths} paths cannot show a tail of {tail:.2%}. Give more draws.", ModelWarning)
    if tail * days < _THIN_TAIL:
        warn(
            f"A tail of {tail:.2%} rests on about {tail * days:.1f} of the bootstrap's "
            f"{days:.0f} effective days. Ask for a less extreme level, or give more days and "
            "a longer half_life.",
            ModelWarning,
        )


@dataclass(frozen=True, eq=False)
class Predictor:
    """Produces the same `count` paths whenever it is asked.

    Attributes
    ----------
    half_life
        That of the bootstrap's weights; None for the model's own distribution.
    scenario
        The regressors of the coming days.
    """

    history: History
    horizon: int
    count: int
    seed: int
    half_life: float | None = None
    scenario: np.ndarray | None = None

    @cached_property
    def state(self) -> State:
        """The state from which the paths start."""
        history = self.history
        return (
            history.state
            if self.scenario is None
            else history.filter.assuming(history.state, self.scenario)
        )

    @cached_property
    def pool(self) -> ResidualPool:
        """The days that a bootstrap resamples."""
        days = self.history.days
        return ResidualPool(self.history.before, days, len(days), self.half_life or 0.0)

    @cached_property
    def paths(self) -> Paths:
        """The simulated paths."""
        model_filter = self.history.filter
        rng = np.random.default_rng(self.seed)
        if self.half_life is None:
            return model_filter.simulate(self.state, self.horizon, self.count, rng)
        with one_thread():
            return model_filter.replay(
                self.state, self.pool, self.pool.choose(self.count, self.horizon, rng)
            )

    @property
    def has_matrices(self) -> bool:
        """Whether the paths hold whole matrices, and not only the distribution of each variance."""
        return self.paths.has_matrices

    @cached_property
    def next_day(self) -> NextDay:
        """All that a bootstrap can draw for the next day."""
        return self.history.filter.next_day(self.state, self.pool)

    def samples(
        self, measure: Callable[[Paths], np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
        """Yield a measure's draws and weights for successive runs of steps.

        A bootstrap's first step is exact, and so depends on no seed.
        """
        if self.half_life is None:
            yield measure(self.paths), None
            return
        yield measure(self.next_day.paths), self.next_day.weights
        if self.horizon > 1:
            yield measure(self.paths)[:, 1:], None

    def _miss(self) -> str:
        history, days = self.history, self.history.days
        if days.observed.sum() < 50:
            return ""
        pit = history.filter.pit(history.before, days)[days.observed]
        known = np.isfinite(pit).sum(axis=1)
        pit = pit[known > 0]
        shares = (np.abs(pit - 0.5) < 0.45).sum(axis=1) / known[known > 0]
        error = max(shares.var(), 0.09 / days.n) ** 0.5 / np.sqrt(len(shares))
        return (
            "The model's own distribution does not fit: its one-step 90% intervals hold "
            f"{shares.mean():.0%} of the variances that it has seen, so these bounds cannot be "
            'trusted. Use method="bootstrap".'
        ) * bool(abs(shares.mean() - 0.9) > max(_PLAIN_MISS, 4 * error))

    def warn_if_unreliable(self, levels: np.ndarray, paths: int | None) -> None:
        """Warn if quantiles at these levels should not be trusted, from any simulated paths."""
        if self.half_life is not None:
            warn_if_thin(levels, paths, 1 / np.square(self.pool.weights).sum())
            return
        warn_if_thin(levels, paths, np.inf)
        miss = self.history.days.keep((self.history.filter, "miss"), self._miss)
        if miss:
            warn(miss, ModelWarning)

    def log_score(self, days: Observations) -> np.ndarray:
        """Find the log predictive density of each coming day, given only the observed days.

        For the first day the only Monte Carlo error is that of the parameters.
        """
        rng = np.random.default_rng(self.seed)
        return self.history.filter.log_score(self.state, days, self.horizon, self.count, rng)
