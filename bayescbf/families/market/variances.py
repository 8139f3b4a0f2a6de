"""The two variance equations: their data, their forecasts, and their versions for later days."""

from typing import NamedTuple

import numpy as np

from bayescbf.data.calendar import weekdays_of
from bayescbf.families.market.drivers import Drivers, Settings, Track
from bayescbf.families.universe.filter import BURN_IN
from bayescbf.kernels.market.variances import WIDEST, log_likelihood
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
    (first, last), counted = (
        span,
        track.counted.any(axis=1)[:, None] if part == "market" else track.counted,
    )
    values = track.market[:, :1] if part == "market" else track.variances
    known = counted & observed[:, None]
    origins = np.arange(0, len(values) - last + 1, stride := max(1, (last - first + 1) // 2))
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
    own, shared = len(first.own), len(first.shared) - _WEEKDAYS
    data = data._replace(shared=np.ascontiguousarray(data.shared[:, :shared]))
    centre = np.r_[share * first.own, first.shared[0], share * first.shared[1:shared], 2.0, 1.4]
    widths = np.r_[np.full(own, 0.1), 0.3, np.full(shared - 1, 0.1), 1.5, 1.0]

    def equation(z: np.ndarray) -> Equation:
        x = centre + widths * z
        return Equation(x[:own], x[own:-2], np.exp(x[-2:].clip(-10, 10)) + np.array([0, 2]))

    def density(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, *gradients, by_nu, _ = log_likelihood(*(at := equation(z)), *data)
        gradient = np.concatenate([*gradients, by_nu * (at.nu - np.array([0, 2]))])
        return float(value - z @ z / 2), gradient * widths - z

    found = equation(maximise(density, np.zeros(len(centre)), 500).x)
    return found._replace(shared=np.r_[found.shared, first.shared[shared:]])


def at_step(equations: list[Equation], step: int) -> Equation:
    """Interpolate the equations of the `STEPS`, in the logarithm of the step."""
    shares = [np.interp(np.log(step), np.log(STEPS), unit) for unit in np.eye(len(STEPS))]
    return Equation(*(shares @ np.array(own) for own in zip(*equations, strict=True)))
