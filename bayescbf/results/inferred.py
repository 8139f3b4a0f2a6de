"""What a fit and a posterior can both do, since they have a law."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import DIMS
from bayescbf.data.days import Days
from bayescbf.data.labels import portfolio_weights
from bayescbf.diagnostics.checks import Checks, run_checks
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.likelihood import BoundModel
from bayescbf.results.archive import Archive
from bayescbf.results.base import Result
from bayescbf.results.summary import describe_sample
from bayescbf.support.batch import Batched
from bayescbf.support.errors import InputError, require_choice, require_count, require_probability
from bayescbf.support.seeds import Seed, generator

_DRAWS_FOR_MEANS = 200


def label_draws(days: Days, values: np.ndarray) -> xr.Dataset:
    """Label whole series drawn by (chain, draw)."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    dims = ("chain", "draw", *DIMS[: values.ndim - 2])
    return xr.Dataset(
        {"Y": (dims, values)}, coords | {x: days.labelled.indexes[x] for x in dims[2:]}
    )


def begin(bound: BoundModel[Any], values: Batched) -> History:
    """Start the history of a result, which has seen its sample alone."""
    return History(bound.filter(values.flattened()), (bound.days,))


def replicate(
    bound: BoundModel[Any], draw: Batched, days: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a whole new series from the pre-sample values."""
    own = bound.filter(draw.flattened())
    return own.simulate(own.start, days, 1, rng).matrices()[0]


@dataclass(frozen=True, eq=False, repr=False)
class Inferred(Result):
    """A sample, and one or many values of the parameters."""

    bound: BoundModel[Any]
    _values: Batched

    @cached_property
    def draws(self) -> Batched:
        """The parameters as the family's plain arrays, along one leading axis."""
        return self._values.flattened()

    @cached_property
    def _fitted(self) -> np.ndarray:
        own = self.bound.filter(self.draws.thinned(_DRAWS_FOR_MEANS))
        return own.fitted(own.start, self.history.days)

    def _facts(self) -> dict[str, str]:
        return {"Distribution": self.bound.distribution} | describe_sample(self.bound.days)

    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """Give the ``estimate`` and ``std err`` of each estimated number and each persistence."""

    def pit(self, weights: Any = None) -> xr.DataArray:
        """Give probability integral transforms, which are uniform under the model.

        Without `weights` they are those of each variance, by (time, asset). With them, in the
        assets' order or by name, they are those of the portfolio's variance w′Yw, by time.
        Filled days are left out, and an absent asset has NaN.
        """
        days, own = self.history.days, self.history.filter
        coords: dict[str, Any] = {"time": days.time[days.observed]}
        if weights is None:
            coords["asset"] = days.assets
        else:
            weights = portfolio_weights(weights, days.assets)
        return xr.DataArray(
            own.pit(own.start, days, weights)[days.observed], coords, list(coords), "pit"
        )

    def coverage(
        self, probs: Sequence[float] = (0.5, 0.9, 0.99), weights: Any = None
    ) -> pd.DataFrame:
        """Give the share of days inside one-step intervals, for each variance and a portfolio.

        The portfolio has equal weights unless `weights` are given.
        """
        assets, probs = self.history.days.assets, np.atleast_1d(probs).tolist()
        for prob in probs:
            require_probability("Each of probs", prob)
        values = np.column_stack([self.pit(), self.pit(portfolio_weights(weights, assets))])
        counts = np.isfinite(values).sum(axis=0) * np.where(np.isnan(values).all(axis=0), np.nan, 1)
        shares = {prob: (np.abs(values - 0.5) < prob / 2).sum(axis=0) / counts for prob in probs}
        return pd.DataFrame(shares, [*assets, "portfolio"]).rename_axis(columns="nominal")

    def check(
        self, weights: Any = None, *, replications: int = 200, random_seed: Seed = None
    ) -> Checks:
        """Compare the data's tails, coverage, memory and residuals with replicated series.

        Parameters
        ----------
        weights : sequence or mapping, optional
            The portfolio whose intervals are checked. Equal weights by default.
        replications : int
            At least 100. Up to five times as many are drawn while a verdict is in doubt.
        random_seed : int, optional
            By default always the same, so that a check repeats.
        """
        return run_checks(
            self.bound,
            self.history.days,
            self.draws,
            portfolio_weights(weights, self.history.days.assets),
            require_count("replications", replications, 100),
            generator(0 if random_seed is None else random_seed),
        )

    def predictive(
        self, kind: str = "one-step", *, draws: int = 100, random_seed: Seed = None
    ) -> xr.DataTree:
        """Give the DataTree with draws of the observed days as ``posterior_predictive``.

        Parameters
        ----------
        kind : {"one-step", "path"}
            Each day given the observed days before it, or whole replicated series.
        draws : int
            How many series; each takes as much memory as the data.
        random_seed : int, optional
        """
        require_choice("kind", kind, ("one-step", "path"))
        rng, count, days = generator(random_seed), require_count("draws", draws), self.history.days
        if self.bound.is_composite:
            raise InputError(f"{self.model.name} draws no past days. Use result.check().")
        values = np.empty((1, count, *days.Y.shape))
        for i in range(count):
            draw = self.draws[i * len(self.draws) // count]
            if kind == "path":
                values[0, i] = replicate(self.bound, draw, len(days), rng)
            else:
                own = self.bound.filter(draw.flattened())
                values[0, i] = own.redraw(own.start, days, rng)
        added = {"posterior_predictive": label_draws(days, values)}
        return xr.DataTree.from_dict(self._groups() | added)

    @override
    def archive(self) -> Archive:
        return (
            super()
            .archive()
            .adding({"constant_data": self.bound.constants}, probe=self.bound.probe(self._values))
        )
