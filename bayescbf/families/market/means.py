"""MarketHAR's variances and betas under given parameters, for any step ahead."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayescbf.data.calendar import Calendar
from bayescbf.data.days import Days
from bayescbf.families.market import variances
from bayescbf.families.market.drivers import Drivers, Memory, Settings, Track, decays, track
from bayescbf.families.market.variances import SPANS, STEPS, Equation
from bayescbf.families.universe.filter import BURN_IN
from bayescbf.families.universe.ratio_law import RatioLaw


@dataclass(frozen=True, eq=False)
class Means:
    """The next day's equations. The rest is estimated from the `days` when it is first needed."""

    settings: Settings
    days: Days
    first: dict[str, Equation]
    beta: np.ndarray

    @property
    def track(self) -> Track:
        """That of the estimation days."""
        return track(self.settings, Memory(), self.days)

    @property
    def per_day(self) -> float:
        """The independent observations that a day is worth: ν₁ of an asset's own variance."""
        return max(1.0, float(self.first["own"].nu[0]))

    @cached_property
    def _later(self) -> dict[str, list[Equation]]:
        def fitted(part: str, span: tuple[int, int]) -> Equation:
            data = variances.design(part, self.settings, self.track, self.days.observed, span)
            return variances.for_span(self.first[part], data, SPANS[span])

        return {k: [own, *(fitted(k, span) for span in SPANS)] for k, own in self.first.items()}

    def _forecast(self, part: str, drivers: Drivers, step: int) -> np.ndarray:
        equation = self.first[part] if step == 1 else variances.at_step(self._later[part], step)
        return variances.forecast(part, equation, self.settings, drivers)

    def later(self, drivers: Drivers, step: int, calendar: Calendar) -> Drivers:
        """Date the drivers for a later step, whose weekday they then have."""
        date = drivers.date
        for _ in range(step - 1):
            date = calendar.following(date, self.settings.weekdays)
        return drivers._replace(date=date)

    def market(self, drivers: Drivers) -> np.ndarray:
        """Give the market's variance on the next day."""
        return self._forecast("market", drivers, 1)[..., 0]

    def parts(self, drivers: Drivers, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Give D, and the betas times the market's volatility."""
        # The weight of each estimate of a beta passes to the next slower one, as it grows stale.
        fresh, weights = decays(self.settings.beta_half_lives)[:2] ** (step - 1), self.beta.copy()
        for j, share in enumerate(fresh):
            weights[j : j + 2] += weights[j] * (1 - share) * np.array([-1, 1])
        betas = drivers.centre + np.einsum("k,...kn->...n", weights, drivers.gaps)
        own, market = (np.sqrt(self._forecast(part, drivers, step)) for part in ("own", "market"))
        return own, betas * market

    def variances(self, drivers: Drivers, step: int = 1) -> np.ndarray:
        """Give each asset's whole variance."""
        return np.asarray(sum(np.square(own) for own in self.parts(drivers, step)))

    @cached_property
    def _fitted(self) -> np.ndarray:
        counted = self.track.counted & self.days.observed[:, None]
        return np.where(counted, self.variances(self.track.drivers.at(slice(-1))), np.nan)[BURN_IN:]

    @cached_property
    def law(self) -> RatioLaw:
        """That of a variance over its forecast for the next day."""
        variances = self.days.variances / self.track.spans
        return RatioLaw.of(variances[BURN_IN:] / self._fitted, self.settings.daily)

    @cached_property
    def _spreads(self) -> list[float]:
        spreads = [0.0]
        for step in STEPS[1:]:
            later = self._fitted[step - 1 :: 3]
            drivers = self.track.drivers.at(slice(BURN_IN, BURN_IN + 3 * len(later), 3))
            drivers = self.later(drivers, step, self.days.provenance.calendar)
            revisions = np.log(later / self.variances(drivers, step))
            known = revisions[np.isfinite(revisions)]
            spreads.append(max(spreads[-1], float(known.std()) if len(known) else 0.0))
        return spreads

    def spread(self, step: int) -> float:
        """Give the standard deviation by which a log forecast is revised until its day comes."""
        return float(np.interp(np.log(step), np.log(STEPS), self._spreads)) if step > 1 else 0.0
