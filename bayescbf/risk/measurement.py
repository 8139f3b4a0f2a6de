"""The risk of some portfolios under one forecast, and its parts."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayescbf.data.array import abridge, positions
from bayescbf.data.types import Label
from bayescbf.io.positions.lines import LARGEST_WEIGHT
from bayescbf.risk.distribution import ReturnDistribution
from bayescbf.risk.exposures import Exposures
from bayescbf.risk.payoff import Payoff
from bayescbf.risk.tails import revalued, tails
from bayescbf.support.errors import DataWarning, InputError, warn

MEASURES = ("volatility", "value_at_risk", "expected_shortfall")
CAUSES = ("positions", "volatilities", "correlations", "tails")


class Figures(NamedTuple):
    """By (portfolio, measure): the totals, the tails' errors, and the slopes in each leg."""

    totals: np.ndarray
    errors: np.ndarray
    slopes: np.ndarray


class Earlier(NamedTuple):
    """What explains a change: an earlier day's positions, assets' volatilities and figures."""

    assets: list[Label]
    payoff: Payoff
    volatilities: np.ndarray
    totals: np.ndarray


@dataclass(frozen=True, eq=False)
class Measurement:
    """Arrays are by portfolio first."""

    distribution: ReturnDistribution
    exposures: Exposures
    level: float
    days: int

    @property
    def payoff(self) -> Payoff:
        """The portfolios'."""
        return self.exposures.payoff

    @cached_property
    def covariance(self) -> np.ndarray:
        """That of the assets' returns over all the days."""
        return self.distribution.covariance(self.days)

    @property
    def volatilities(self) -> np.ndarray:
        """The assets'."""
        return np.sqrt(np.abs(self.covariance.diagonal()))

    def _covariances(self, payoff: Payoff) -> np.ndarray:
        """Give each leg's with each portfolio."""
        return payoff.of_legs(self.distribution.times(payoff.deltas, self.days))

    def measure(self, payoff: Payoff) -> Figures:
        """Measure any positions in these assets. Those without risk have figures of zero."""
        covariances = self._covariances(payoff)
        variances = np.vecdot(covariances, payoff.values)
        has_risk = payoff.deltas.any(axis=1)
        if (variances[has_risk] <= 0).any():
            raise InputError(
                "The forecast is not positive definite, and gives this portfolio no variance. Use "
                "a model whose forecasts are definite, such as MarketHAR, CBF or LogCorrelation."
            )
        sample = self.distribution.sample(self.days)
        count, legs = payoff.values.shape
        figures = Figures(np.zeros((count, 3)), np.zeros((count, 2)), np.zeros((count, 3, legs)))
        risky = payoff.holding(payoff.values[has_risk])
        each = tails(sample, risky, covariances[has_risk], self.level)
        for i, tail in zip(np.flatnonzero(has_risk), each, strict=True):
            volatility = np.sqrt(variances[i])
            figures.totals[i] = volatility, *tail.figures
            figures.errors[i] = tail.errors
            figures.slopes[i] = covariances[i] / volatility, *tail.slopes
        return figures

    @cached_property
    def figures(self) -> Figures:
        """Those of the portfolios."""
        return self.measure(self.payoff)

    @cached_property
    def _active(self) -> Payoff | None:
        """The positions less the benchmark's."""
        exposures = self.exposures
        if exposures.benchmark is None:
            return None
        return self.payoff.holding(exposures.by_leg(exposures.values - exposures.benchmark))

    @cached_property
    def against_benchmark(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The tracking error, the beta, and the tracking error's slopes."""
        if self._active is None:
            return None
        covariances = self._covariances(self._active)
        errors = np.sqrt(np.vecdot(covariances, self._active.values).clip(0))
        benchmark = self.payoff.holding(self.payoff.values - self._active.values)
        with_benchmark = self._covariances(benchmark)
        variances = np.vecdot(with_benchmark, benchmark.values)
        if variances.min() <= 0:
            raise InputError("The benchmark has no risk, and so no beta. Leave it out.")
        betas = np.vecdot(with_benchmark, self.payoff.values) / variances
        return errors, betas, covariances / np.where(errors, errors, 1.0)[:, None]

    @cached_property
    def betas(self) -> np.ndarray:
        """Each leg's, to the return on the net value or, if more, on a tenth of the gross."""
        exposures = self.exposures
        volatilities = self.figures.totals[:, :1]
        betas = self.figures.slopes[:, 0] / np.where(volatilities, volatilities, np.nan)
        if exposures.is_money or np.abs(exposures.values).max() > LARGEST_WEIGHT:
            betas = betas * np.maximum(np.abs(exposures.net), 0.1 * exposures.gross)[:, None]
            betas = np.where(self.payoff.is_linear & exposures.is_money, np.nan, betas)
        return np.asarray(betas)

    def by_asset(self, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """Share out the legs' parts. What a foreign leg has beyond its terms goes to its asset."""
        payoff = self.payoff
        n = payoff.n
        parts = payoff.by_asset(values) * slopes[:, :n]
        if payoff.foreign.shape[0]:
            beyond = values[:, n:] * (slopes[:, n:] - slopes[:, :n] @ payoff.foreign.T)
            owners = np.ravel(abs(payoff.foreign).argmax(axis=1))
            is_foreign = (self.exposures.legs >= n) & (self._assets_of_lines >= 0)
            owners[self.exposures.legs[is_foreign] - n] = self._assets_of_lines[is_foreign]
            np.add.at(parts.T, owners, beyond.T)
        return np.asarray(parts + 0.0)

    @cached_property
    def _assets_of_lines(self) -> np.ndarray:
        return positions(self.exposures.names, self.exposures.assets, "the assets")

    def contributions(self) -> dict[str, np.ndarray]:
        """Give Euler's parts, vᵢ ∂F/∂vᵢ, by (portfolio, asset)."""
        values = self.payoff.values
        columns = {"weight": self.payoff.by_asset(values), "beta": self.betas[:, : self.payoff.n]}
        for j, name in enumerate(MEASURES):
            columns[name] = self.by_asset(values, self.figures.slopes[:, j])
        if self._active is not None and self.against_benchmark is not None:
            columns["active_weight"] = self.payoff.by_asset(self._active.values)
            columns["tracking_error"] = self.by_asset(
                self._active.values, self.against_benchmark[2]
            )
        return columns

    def by_line(self) -> dict[str, np.ndarray]:
        """Give them by (portfolio, line), each with its currency's risk."""
        exposures = self.exposures

        def of_lines(by_leg: np.ndarray) -> np.ndarray:
            return np.pad(by_leg, ((0, 0), (0, 1)))[:, exposures.legs]

        columns = {"weight": exposures.values * exposures.is_held, "beta": of_lines(self.betas)}
        for j, name in enumerate(MEASURES):
            columns[name] = exposures.values * of_lines(self.figures.slopes[:, j])
        if exposures.benchmark is not None and self.against_benchmark is not None:
            active = exposures.values - exposures.benchmark
            columns["active_weight"] = active * exposures.is_held
            columns["tracking_error"] = active * of_lines(self.against_benchmark[2])
        return columns

    def marginal(self) -> dict[str, np.ndarray]:
        """Give the slopes and the best hedge in each asset, in the currency in which it is held."""
        payoff = self.payoff
        legs = np.arange(payoff.n)
        is_asset = self._assets_of_lines >= 0
        legs[self._assets_of_lines[is_asset][::-1]] = self.exposures.legs[is_asset][::-1]
        variances = payoff.of_legs(payoff.of_legs(self.covariance).T).diagonal()[legs]
        volatilities = self.figures.totals[:, :1]
        slopes = self.figures.slopes[..., legs]
        covariances = slopes[:, 0] * volatilities
        hedges = -covariances / variances
        left = np.sqrt((volatilities**2 + hedges * covariances).clip(0))
        columns = dict(zip(MEASURES, slopes.swapaxes(0, 1), strict=True))
        return columns | {"best_hedge": hedges, "volatility_after": left}

    def worst_days(self) -> list[pd.DataFrame]:
        """Give each portfolio's."""
        sample = self.distribution.sample(self.days)
        each = revalued(sample, self.payoff, self.figures.totals[:, 0] ** 2)
        return [portfolio.worst_days(self.level) for portfolio in each]

    def _today(self, earlier: Earlier) -> tuple[Payoff, np.ndarray]:
        """Arrange earlier positions and volatilities by today's assets."""
        at = positions(self.exposures.assets, earlier.assets, "the earlier assets")
        is_gone = ~np.isin(np.arange(len(earlier.assets)), at)
        gone = np.flatnonzero(is_gone & earlier.payoff.deltas.any(axis=0))
        if len(gone):
            warn(
                f"{abridge([str(earlier.assets[i]) for i in gone])}: held earlier, and without a "
                "forecast now. What they added to the earlier figures shows under correlations.",
                DataWarning,
            )
        payoff = earlier.payoff
        legs = np.concatenate([at.clip(0), np.arange(payoff.n, len(payoff.sizes))])
        is_known = np.append(at >= 0, np.ones(len(legs) - len(at), bool))
        foreign = payoff.foreign[:, at.clip(0)] * (at >= 0)
        values = (payoff.values * ~payoff.needs(is_gone))[:, legs] * is_known
        moved = Payoff(values, foreign.tocsr(), payoff.sizes[legs], payoff.is_linear[legs])
        return moved, earlier.volatilities[at]

    def explain(self, earlier: Earlier, is_by_asset: bool) -> np.ndarray:
        """Split the change in each figure F = σt, by (portfolio, cause, measure).

        First the positions go back to the earlier ones, then the assets' volatilities, then their
        correlations. What is left is the change in t. If the earlier positions are known only
        `is_by_asset`, today's are taken so too.
        """
        payoff, volatilities = self._today(earlier)
        now = self.figures.totals
        unmoved = self.measure(payoff).totals
        if is_by_asset and self.payoff.foreign.shape[0]:
            direct = np.zeros_like(self.payoff.values)
            direct[:, : self.payoff.n] = self.payoff.by_asset(self.payoff.values)
            unmoved = unmoved + now - self.measure(self.payoff.holding(direct)).totals
        rescaled = payoff.deltas * volatilities / self.volatilities
        middle = np.sqrt(np.vecdot(rescaled @ self.covariance, rescaled))[:, None]
        before = earlier.totals
        multiples = before / np.where(before[:, :1], before[:, :1], 1.0)
        causes = [
            now - unmoved,
            (unmoved[:, :1] - middle) * multiples,
            (middle - before[:, :1]) * multiples,
            unmoved - unmoved[:, :1] * multiples,
        ]
        return np.stack(causes, axis=1)
