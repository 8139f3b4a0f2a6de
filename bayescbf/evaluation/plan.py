"""What all the blocks of a backtest share, and the days that one fit serves."""

from dataclasses import dataclass

from bayescbf.core.model import Forecaster
from bayescbf.data.observations import Observations
from bayescbf.evaluation.distributions import RiskSettings
from bayescbf.evaluation.losses import Loss


@dataclass(frozen=True)
class Plan:
    """What all the blocks share."""

    days: Observations
    models: dict[str, Forecaster]
    window: int
    horizons: list[int]
    refit_every: int
    expanding: bool
    posterior: dict[str, object] | None
    keep_forecasts: bool
    seed: int
    risk: RiskSettings
    losses: dict[str, Loss]
    min_age: int = 1

    @property
    def risk_steps(self) -> list[int]:
        """The days over which a value at risk is found: the next, and up to each horizon."""
        return sorted({1, *self.horizons})


class RefitWindow:
    """The origins from one fit to the next. Its models share each run of days, and so work."""

    def __init__(self, plan: Plan, origins: range) -> None:
        self.origins = origins
        self.first = 0 if plan.expanding else origins.start + 1 - plan.window
        self.sample = plan.days[self.first : origins.start + 1]
        self._all_days = plan.days
        self._runs = {(self.first, origins.start + 1): self.sample}

    def days(self, start: int, stop: int) -> Observations:
        """Give the same object whenever the same days are asked for."""
        if (start, stop) not in self._runs:
            self._runs[start, stop] = self._all_days[start:stop]
        return self._runs[start, stop]

    def forget(self) -> None:
        """Free what was derived from days after the sample."""
        end = self.origins.start + 1
        self._runs = {span: days for span, days in self._runs.items() if span[1] == end}
