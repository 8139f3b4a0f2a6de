"""MarketHAR's variance equations and its betas: their data, and their forecasts at any step."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayescbf.backend.kernels.market import WIDEST, log_likelihood
from bayescbf.data.calendar import Calendar, weekdays_of
from bayescbf.data.observations import Observations
from bayescbf.models.market.drivers import Drivers, Memory, Settings, Track, decays, track
from bayescbf.models.ragged_filter import BURN_IN, RatioLaw
from bayescbf.support.optimise import maximise

PARTS = ("market", "own")
FLOOR = 1e-3
# Later days are regressed in these spans, under priors of so much of the next day's slopes.
SPANS = {(2, 5): 0.85, (6, 21): 0.7, (22, 63): 0.5}
STEPS = (1, *(round((first * last) ** 0.5) for first, last in SPANS))
_WEEKDAYS = 7


class Equation(NamedTuple):
    """The slopes on an asset's own drivers; the intercept, shared slopes and weekdays; and ν."""

    own: np.ndarray
    shared: np.ndarray
    nu: np.ndarray


class Design(NamedTuple):
    """The data of an `Equation`, as its kernel takes them."""

    own: np.ndarray
    shared: np.ndarray
    ratios: np.ndarray
    sums: np.ndarray
    weights: np.ndarray


def _regressors(part: str, settings: Settings, drivers: Drivers) -> tuple[np.ndarray, ...]:
    """Give the own and the shared drivers, and the reference. The market is one asset."""
    common = drivers.market if part == "market" else drivers.common
    days = weekdays_of(drivers.date)
    shared = np.concatenate([np.ones((*days.shape, 1)), common, settings.indicators[days]], -1)
    if part == "market":
        return (
            np.zeros((*days.shape, 0, 1), np.float32),
            shared,
            drivers.market_reference[..., None],
        )
    return drivers.own, shared, drivers.reference


def forecast(part: str, equation: Equation, settings: Settings, drivers: Drivers) -> np.ndarray:
    """Give the variances that follow from some drivers."""
    own, shared, reference = _regressors(part, settings, drivers)
    logs = (shared @ equation.shared)[..., None] + np.einsum("k,...kn->...n", equation.own, own)
    return np.asarray(reference * np.exp(logs.clip(-WIDEST, WIDEST)))


def design(
    part: str,
    settings: Settings,
    track: Track,
    observed: np.ndarray,
    span: tuple[int, int] = (1, 1),
) -> Design:
    """Lay out the regression of the mean variance over a span of the coming days.

    Each origin counts as one observation, however many assets it has.
    """
    first, last = span
    counted = track.counted.any(axis=1)[:, None] if part == "market" else track.counted
    values = track.market[:, :1] if part == "market" else track.variances
    known = counted & observed[:, None]
    stride = max(1, (last - first + 1) // 2)
    origins = np.arange(0, len(values) - last + 1, stride)
    own, shared, reference = _regressors(
        part, settings, track.drivers.at(slice(0, len(origins) * stride, stride))
    )
    counts = sum(known[origins + k] * 1.0 for k in range(first - 1, last))
    totals = sum(
        np.where(known[origins + k], values[origins + k], 0) for k in range(first - 1, last)
    )
    used = (
        (2 * counts > last - first)
        & counted[origins]
        & (origins >= BURN_IN)[:, None]
        & (reference > 0)
    )
    with np.errstate(all="ignore"):
        ratios = np.where(used, (totals / counts / reference).clip(FLOOR, 1e6), 0).astype(
            np.float32
        )
    sums = np.column_stack(
        [used.sum(axis=1), np.log(np.where(used, ratios, 1), dtype=float).sum(axis=1)]
    )
    weights = np.full(len(origins), used.any(axis=1).sum() / max(1, int(used.sum())))
    return Design(np.ascontiguousarray(own), shared, ratios, sums, weights)


def for_span(first: Equation, data: Design, share: float) -> Equation:
    """Find the mode for later days. Their weekdays have the next day's effects."""
    own = len(first.own)
    shared = len(first.shared) - _WEEKDAYS
    data = data._replace(shared=np.ascontiguousarray(data.shared[:, :shared]))
    centre = np.r_[share * first.own, first.shared[0], share * first.shared[1:shared], 2.0, 1.4]
    widths = np.r_[np.full(own, 0.1), 0.3, np.full(shared - 1, 0.1), 1.5, 1.0]

    def equation(z: np.ndarray) -> Equation:
        x = centre + widths * z
        return Equation(x[:own], x[own:-2], np.exp(x[-2:].clip(-10, 10)) + np.array([0, 2]))

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        at = equation(z)
        value, *gradients, by_nu, _ = log_likelihood(*at, *data)
        gradient = np.concatenate([*gradients, by_nu * (at.nu - np.array([0, 2]))])
        return float(value - z @ z / 2), gradient * widths - z

    fitted = equation(maximise(density, np.zeros(len(centre)), 500).x)
    return fitted._replace(shared=np.r_[fitted.shared, first.shared[shared:]])


def at_step(equations: list[Equation], step: int) -> Equation:
    """Interpolate the equations of the `STEPS`, in the logarithm of the step."""
    shares = [np.interp(np.log(step), np.log(STEPS), unit) for unit in np.eye(len(STEPS))]
    return Equation(*(shares @ np.array(field) for field in zip(*equations, strict=True)))


@dataclass(frozen=True, eq=False)
class Means:
    """The next day's equations. The rest is estimated from the `days` when it is first needed."""

    settings: Settings
    days: Observations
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
            data = design(part, self.settings, self.track, self.days.observed, span)
            return for_span(self.first[part], data, SPANS[span])

        return {
            k: [next_day, *(fitted(k, span) for span in SPANS)]
            for k, next_day in self.first.items()
        }

    def _forecast(self, part: str, drivers: Drivers, step: int) -> np.ndarray:
        equation = self.first[part] if step == 1 else at_step(self._later[part], step)
        return forecast(part, equation, self.settings, drivers)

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
        fresh = decays(self.settings.beta_half_lives)[:2] ** (step - 1)
        weights = self.beta.copy()
        for j, share in enumerate(fresh):
            weights[j : j + 2] += weights[j] * (1 - share) * np.array([-1, 1])
        betas = drivers.centre + np.einsum("k,...kn->...n", weights, drivers.gaps)
        own, market = (np.sqrt(self._forecast(part, drivers, step)) for part in ("own", "market"))
        return own, betas * market

    def variances(self, drivers: Drivers, step: int = 1) -> np.ndarray:
        """Give each asset's whole variance."""
        return np.asarray(sum(np.square(part) for part in self.parts(drivers, step)))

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
