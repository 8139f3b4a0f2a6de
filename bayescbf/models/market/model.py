"""The model for whole universes, and that model on one sample."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd

from bayescbf.backend.kernels.market import log_likelihood
from bayescbf.core.likelihood import BoundModel, Presample
from bayescbf.core.parameters import Arrays, Axes, Flat, shape_of, split
from bayescbf.core.specification import BACKENDS, ModelSpecification
from bayescbf.data.observations import Observations
from bayescbf.data.periods import frequency
from bayescbf.distributions.priors import Prior, PriorChoice, resolve
from bayescbf.inference.mixture import FEW_DRAWS
from bayescbf.io.limits import require_shape
from bayescbf.models.base import Model
from bayescbf.models.market.drivers import Memory, Settings, track
from bayescbf.models.market.filter import MarketFilter
from bayescbf.models.market.graph import MarketGraph, design_in, equations, of_betas
from bayescbf.models.market.means import PARTS, Means, design
from bayescbf.models.ragged_filter import BURN_IN
from bayescbf.models.saving import registered
from bayescbf.support.errors import InputError, ModelWarning, require_choice, warn

# The mean estimates over seven daily and eight intraday markets: the intercept, the drivers of
# `drivers.NAMES`, and youth.
_DAILY = {
    "market": (-0.02, -0.02, 0.20, 0.33, 0.29, 0.24, -0.43, -0.34),
    "own": (0.35, 0.03, 0.17, 0.13, 0.14, 0.11, 0.11, -0.02, 0.13),
    "common": (0.22, 0.35, 0.26, 0.17, 0.06, -0.06, -0.02),
}
_INTRADAY = {
    "market": (-0.02, 0.19, 0.45, 0.16, 0.18, 0.19, -0.26, 0.17),
    "own": (0.10, 0.17, 0.23, 0.23, 0.20, 0.07, 0.09, 0.01, 0.44),
    "common": (0.42, 0.39, 0.11, 0.11, 0.08, -0.07, 0.02),
}
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]
_TITLES = {
    "market": "The market's variance",
    "own": "An asset's own variance, on how it differs from the others",
    "common": "An asset's own variance, on what all have in common",
    "beta": "The weight in a beta of each of its estimates",
    "weekday": "Weekdays, in log variance",
    "nu1": "The F laws: nu1",
    "tail": "The F laws: ln(nu2/2 - 1)",
}


@dataclass(frozen=True, eq=False)
class BoundMarket(BoundModel[Flat]):
    """Its likelihood is composite: three blocks, in each of which a day is one observation."""

    model: "MarketHAR"
    days: Observations
    extreme = "variance"
    checked_draws = 1
    is_composite = True

    @cached_property
    def settings(self) -> Settings:
        """What the kind of data decides."""
        return Settings.of(self.days, self.model.weekdays)

    @property
    @override
    def axes(self) -> Axes:
        names = list(self.settings.names)
        parts = {"part": list(PARTS)}
        axes: dict[str, Any] = {
            "market": {"market_driver": ["intercept", *names]},
            "own": {"own_driver": ["intercept", *names, "youth"]},
            "common": {"common_driver": names},
            "beta": {"estimate": [f"half-life {h}" for h in self.settings.beta_half_lives]},
            "weekday": parts | {"day": _WEEKDAYS},
            "tail": parts,
        }
        if not self.model.weekdays:
            del axes["weekday"]
        return axes | ({} if self.settings.daily else {"nu1": parts})

    @property
    @override
    def least_days(self) -> int:
        return BURN_IN + 3

    def _prior(self, name: str) -> Prior:
        if name in _DAILY:
            means = np.array((_DAILY if self.settings.daily else _INTRADAY)[name])
            widths = np.r_[0.1 if name == "common" else 0.3, np.full(len(means) - 1, 0.1)]
            at = [len(means) - (name == "own")] * 4 * self.settings.has_ranges
            return Prior("Normal", mu=np.insert(means, at, 0), sigma=np.insert(widths, at, 0.2))
        mu, sigma = {"beta": (0.3, 0.1), "weekday": (0, 0.3), "tail": (0.7, 1), "nu1": (2, 1.5)}[
            name
        ]
        return Prior("LogNormal" if name == "nu1" else "Normal", mu=mu, sigma=sigma)

    def _prepared(self, days: Observations) -> Arrays:
        def prepare() -> Arrays:
            seen = track(self.settings, Memory(), days)
            arrays = dict[str, np.ndarray]()
            for part in PARTS:
                data = design(part, self.settings, seen, days.observed)
                arrays |= {f"{part}_{name}": array for name, array in data._asdict().items()}
            counts = arrays["own_sums"][:, 0]
            return arrays | {
                "beta_grams": seen.grams * ((counts > 0) * arrays["own_weights"])[:, None]
            }

        return days.keep((self.settings, "prepared"), prepare)

    @override
    def specification(self, priors: PriorChoice, backend: str = "numba") -> ModelSpecification:
        require_choice("backend", backend, BACKENDS)
        axes = self.axes
        prepared = self._prepared(self.days)
        starts = {
            k: np.full(shape_of(dims), self._prior(k).parameters["mu"]) for k, dims in axes.items()
        }
        return ModelSpecification(
            MarketGraph(tuple(axes), backend),
            self.days.values,
            {},
            prepared,
            {},
            axes,
            resolve(priors, axes, {"default": self._prior}),
            starts,
            list(map(shape_of, axes.values())),
            tuple(prepared),
        )

    @override
    def filter(self, draws: Flat) -> MarketFilter:
        """Run the filter at the draws' mean, since one run costs a factorization for each day."""

        def means(vector: np.ndarray) -> Means:
            p = split(self.axes, vector)
            return Means(self.settings, self.days, equations(np, p), p["beta"])

        some = draws.thinned(FEW_DRAWS).vector if len(draws) > 1 else ()
        return MarketFilter(means(draws.vector.mean(axis=0)), list(map(means, some)))

    @override
    def daily_loglik(self, draws: Flat, days: Observations) -> np.ndarray:
        data = self._prepared(days)
        rows = []
        for p in (split(self.axes, vector) for vector in draws.vector):
            each = [
                log_likelihood(*equation, *design_in(data, k))[-1]
                for k, equation in equations(np, p).items()
            ]
            rows.append(sum(each) + of_betas(np, p["beta"], data))
        return np.array(rows)

    @override
    def readings(self, draws: Flat) -> dict[str, pd.DataFrame]:
        model_filter = self.filter(draws)
        means = model_filter.equations
        last = model_filter.equations.track.drivers.at(len(self.days))
        active = self.days.present[self.days.present.any(axis=1)][-1]
        spreads, loadings = (x[active] for x in means.parts(last, 1))
        market = float(np.sqrt(means.market(last)))
        rows = {
            "The market's volatility": market,
            "The median asset's own volatility": np.median(spreads),
            "The market's share of its variance": np.median(
                loadings**2 / (loadings**2 + spreads**2)
            ),
            "The smallest beta": loadings.min() / market,
            "The largest beta": loadings.max() / market,
            "The weight on the residuals' correlations": model_filter.alpha(int(active.sum())),
        }
        return {"The day after the sample": pd.DataFrame({"value": rows})}

    @override
    def tails(self, parameters: Flat) -> Arrays:
        tail = split(self.axes, parameters.vector)["tail"]
        return {f"nu2[{part}]": 2 + 2 * np.exp(tail[..., i]) for i, part in enumerate(PARTS)}

    @override
    def grouped(self, table: pd.DataFrame) -> dict[str, pd.DataFrame]:
        idle = tuple(
            f"{day}]" for i, day in enumerate(_WEEKDAYS) if i not in self.settings.weekdays
        )
        table = table[~table.index.str.endswith(idle)]
        parts = {title: table[table.index.str.startswith(f"{k}[")] for k, title in _TITLES.items()}
        return {
            k: rows.rename(lambda x: x.partition("[")[2][:-1])
            for k, rows in parts.items()
            if len(rows) or self.model.weekdays
        }

    @property
    @override
    def distribution(self) -> str:
        return "F, composite"


@registered
@dataclass(frozen=True)
class MarketHAR(Model):
    r"""A market factor with HAR variances, for any number of assets that may come and go.

    .. math:: \Sigma = m \beta \beta' + D R D + \delta \mathbf{1} \mathbf{1}'

    Here m is the market's variance, D² holds each asset's own, R their shrunk correlations, and δ
    corrects for an optimiser's luck. The logarithms of m and D² are linear in those of weighted
    means of past variances. It takes a `panel`, daily or intraday, or matrices that may be singular
    or lack assets. `fit` gives the posterior mode of a composite likelihood, with about 45
    parameters.

    Parameters
    ----------
    weekdays : bool
        Whether variances differ by the day of the week. Without that, limits are steadier.

    Examples
    --------
    >>> result = MarketHAR().fit(cbf.panel(stocks[-500:]))
    >>> result.forecast(10).risk({"AAPL": 1e6, "MSFT": -1e6}, days=10).units
    'money'
    """

    weekdays: bool = True

    family = "market-har"
    name = "MarketHAR"
    fit_priors = "default"
    takes_panels = takes_absence = True
    needs_definite = equivariant = False

    def __post_init__(self) -> None:
        if not isinstance(self.weekdays, bool):
            raise InputError(f"weekdays must be True or False, not {self.weekdays!r}.")

    @override
    def bind(self, days: Observations, presample: Presample = None) -> BoundMarket:
        if presample is not None:
            raise InputError("MarketHAR starts from its first days. Leave out presample=.")
        require_shape(len(days), days.n)
        if not (days.variances > 0).any():
            raise InputError(
                "No price ever moves, so there is no risk to forecast. Check the data."
            )
        if days.present.sum(axis=0).max() < min(len(days), 10):
            raise InputError("No asset has as many as 10 days. Use a longer sample.")
        if frequency(days.time) not in ("D", None):
            warn(
                "MarketHAR's half-lives are meant for days, and it forecasts weeks and months "
                "poorly. Give it daily data, and sum its forecasts with cumulative().",
                ModelWarning,
            )
        return BoundMarket(self, days)
