"""What results that have a distribution can do: be checked, and give their parameters."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.core.filter import Filter, History
from bayescbf.core.likelihood import BoundModel
from bayescbf.data.array import DIMS
from bayescbf.data.observations import Observations
from bayescbf.data.types import Labels, WeightsLike
from bayescbf.inference.checks import Checks, run_checks
from bayescbf.results.archive import Archive
from bayescbf.results.base import Result
from bayescbf.results.summary import describe_sample
from bayescbf.risk.portfolio import weights_among
from bayescbf.support.errors import InputError, require_choice, require_count, require_probability
from bayescbf.support.numerics import Batched, Seed, generator
from bayescbf.support.progress import progress
from bayescbf.support.threads import one_thread

_DRAWS_FOR_MEANS = 200


class Checked(Result):
    """A fit, a posterior, or an average of those."""

    @abstractmethod
    def _checked(self) -> tuple[Sequence[Filter], str]:
        """Give the filters that replicate the data, and name what their extremes are of."""

    def pit(self, weights: WeightsLike | None = None) -> xr.DataArray:
        """Give probability integral transforms, which are uniform under the model.

        Parameters
        ----------
        weights : sequence or mapping, optional
            A portfolio, in the assets' order or by name.

        Returns
        -------
        DataArray (time, asset)
            Those of each variance; with `weights`, those of w′Yw, by time. Filled days are left
            out, and an absent asset has NaN.

        Examples
        --------
        >>> fit.pit().shape
        (240, 3)
        """
        days, model_filter = self.history.days, self.history.filter
        coords: dict[str, Labels] = {"time": days.time[days.observed]}
        if weights is None:
            coords["asset"] = days.assets
        else:
            weights = weights_among(weights, days)
        return xr.DataArray(
            model_filter.pit(model_filter.start, days, weights)[days.observed],
            coords,
            list(coords),
            "pit",
        )

    def coverage(
        self, probs: Sequence[float] = (0.5, 0.9, 0.99), weights: WeightsLike | None = None
    ) -> pd.DataFrame:
        """Give the share of days inside one-step intervals, for each variance and a portfolio.

        Parameters
        ----------
        probs : float or sequence of float
            The intervals' probabilities.
        weights : sequence or mapping, optional
            The portfolio. Equal weights by default.

        Returns
        -------
        DataFrame
            Shares from 0 to 1, for each asset and the portfolio at each probability.

        Examples
        --------
        >>> fit.coverage([0.5, 0.9]).size
        8
        """
        assets = self.history.days.assets
        probs = np.atleast_1d(probs).tolist()
        for prob in probs:
            require_probability("Each of probs", prob)
        values = np.column_stack([self.pit(), self.pit(weights_among(weights, self.history.days))])
        counts = np.isfinite(values).sum(axis=0) * np.where(np.isnan(values).all(axis=0), np.nan, 1)
        shares = {prob: (np.abs(values - 0.5) < prob / 2).sum(axis=0) / counts for prob in probs}
        return pd.DataFrame(shares, [*assets, "portfolio"]).rename_axis(columns="nominal")

    def check(
        self,
        weights: WeightsLike | None = None,
        *,
        replications: int = 200,
        random_seed: Seed = None,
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

        Returns
        -------
        Checks
            Print it for each check's verdict, or draw it with `plots.tails` and
            `plots.autocorrelation`.

        Examples
        --------
        >>> "long memory" in str(fit.check(random_seed=1)).lower()
        True
        """
        return run_checks(
            *self._checked(),
            self.history.days,
            weights_among(weights, self.history.days),
            require_count("replications", replications, 100),
            generator(0 if random_seed is None else random_seed),
        )


def label_draws(days: Observations, values: np.ndarray) -> xr.Dataset:
    """Label whole series drawn by (chain, draw)."""
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    dims = ("chain", "draw", *DIMS[: values.ndim - 2])
    return xr.Dataset(
        {"Y": (dims, values)}, coords | {x: days.labelled.indexes[x] for x in dims[2:]}
    )


def begin[P: Batched](bound: BoundModel[P], values: P) -> History:
    """Start the history of a result, which has seen its sample alone."""
    return History(bound.filter(values.flattened()), (bound.days,))


def replicate(
    bound: BoundModel[Batched], draw: Batched, days: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw a whole new series from the pre-sample values."""
    draw_filter = bound.filter(draw.flattened())
    return draw_filter.simulate(draw_filter.start, days, 1, rng).matrices()[0]


def _conditional_means(draw_filter: Filter, days: Observations) -> xr.DataArray:
    return days.labelled_means(
        lambda: draw_filter.fitted(draw_filter.start, days),
        lambda: draw_filter.plain_variances(draw_filter.start, days),
    )


def _dims_of(name: str, shape: tuple[int, ...], n: int) -> tuple[str, ...]:
    """Name a state's axes: by asset if it is a vector or a matrix of their number."""
    if shape in ((n,), (n, n)):
        return DIMS[1 : 1 + len(shape)]
    return tuple(f"{name}_dim_{i}" for i in range(len(shape)))


@dataclass(frozen=True, eq=False, repr=False)
class Inferred(Checked):
    """A sample, and one or many values of the parameters."""

    bound: BoundModel[Any]
    _values: Batched

    @cached_property
    def draws(self) -> Batched:
        """The parameters as the family's plain arrays, along one leading axis."""
        return self._values.flattened()

    @cached_property
    def _fitted(self) -> np.ndarray:
        draws_filter = self.bound.filter(self.draws.thinned(_DRAWS_FOR_MEANS))
        return draws_filter.fitted(draws_filter.start, self.history.days)

    @override
    def with_sample(self, days: Observations) -> Self:
        leading = ("chain", "draw")[: len(self._values.leading)]
        stored = self.bound.label(self._values, leading)
        bound = self.model.restore(days, self.bound.constants, stored)
        values = bound.unlabel(stored)
        return replace(self, history=begin(bound, values), bound=bound, _values=values)

    def _facts(self) -> dict[str, str]:
        return {"Distribution": self.bound.distribution} | describe_sample(self.bound.days)

    @abstractmethod
    def coefficients(self) -> pd.DataFrame:
        """Give the ``estimate`` and ``std err`` of each estimated number and each persistence."""

    @override
    def _checked(self) -> tuple[Sequence[Filter], str]:
        draws = self.draws.thinned(self.bound.checked_draws)
        return [self.bound.filter(draw.flattened()) for draw in draws], self.bound.extreme

    @override
    def _responses(self, steps: int) -> tuple[np.ndarray, tuple[str, ...]]:
        each, leading = [], self._values.leading
        with one_thread(), progress("Impulse responses", len(self.draws)) as job:
            draws = (
                self.bound.with_target_errors(self.draws, generator(0)) if leading else self.draws
            )
            for job.done, draw_values in enumerate(draws):
                each.append(
                    self.bound.filter(draw_values.flattened()).responses(self.bound.days, steps)
                )
        return np.reshape(each, (*leading, *each[0].shape)), ("chain", "draw")[: len(leading)]

    def states(self, draws: int = 200) -> xr.Dataset:
        """Give what the model held before each day, given the days before it.

        Parameters
        ----------
        draws : int
            The most draws of a posterior to use.

        Returns
        -------
        Dataset (time)
            ``Sigma`` is the conditional mean; for a panel, its diagonal. A `Custom` model adds its
            ``state``, or ``state_0`` and so on for a tuple, or a named tuple's own names. A
            posterior's has a leading dimension ``draw``.

        Examples
        --------
        >>> fit.states()["Sigma"].shape == Y.shape
        True
        """
        days = self.history.days
        chosen = self.draws.thinned(require_count("draws", draws))
        means = []
        with one_thread(), progress("States by day", len(chosen)) as job:
            for job.done, draw in enumerate(chosen):
                means.append(_conditional_means(self.bound.filter(draw.flattened()), days))
        states = xr.Dataset({"Sigma": xr.concat(means, "draw").drop_attrs()})
        for name, values in self.bound.filter(chosen).states(days).items():
            states[name] = ("draw", "time", *_dims_of(name, values.shape[2:], days.n)), values
        if not self._values.leading:
            return states.isel(draw=0)
        return states.assign_coords(draw=np.arange(len(chosen)))

    def predictive(
        self, kind: str = "one-step", *, draws: int = 100, random_seed: Seed = None
    ) -> xr.DataTree:
        """Give the DataTree with draws of the observed days as ``posterior_predictive``.

        A posterior's tree holds the draws that made them, as one chain, and their
        ``log_likelihood``, so that ``az.loo_pit`` takes it. Each entry has its whole day's
        value there, so for ``az.loo`` use `log_likelihood`.

        Parameters
        ----------
        kind : {"one-step", "path"}
            Each day given the observed days before it, or whole replicated series.
        draws : int
            How many series; each takes as much memory as the data.
        random_seed : int, optional

        Returns
        -------
        DataTree
            The draws are by (chain, draw, time, asset, asset_aux), in the data's units.

        Examples
        --------
        >>> post.predictive(draws=20, random_seed=1).posterior_predictive["Y"].shape
        (1, 20, 240, 3, 3)
        """
        require_choice("kind", kind, ("one-step", "path"))
        rng = generator(random_seed)
        count = require_count("draws", draws)
        days = self.history.days
        if self.bound.is_composite:
            raise InputError(f"{self.model.name} draws no past days. Use result.check().")
        values = np.empty((1, count, *days.Y.shape))
        chosen = np.arange(count) * len(self.draws) // count
        for i, draw in enumerate(self.draws[chosen]):
            if kind == "path":
                values[0, i] = replicate(self.bound, draw, len(days), rng)
            else:
                draw_filter = self.bound.filter(draw.flattened())
                values[0, i] = draw_filter.redraw(draw_filter.start, days, rng)
        added = {"posterior_predictive": label_draws(days, values)}
        return xr.DataTree.from_dict(self._beside_predictive(chosen) | added)

    def _beside_predictive(self, chosen: np.ndarray) -> dict[str, xr.Dataset]:
        """Give the other groups, for a predictive tree of these draws."""
        return self._groups()

    @override
    def archive(self) -> Archive:
        return (
            super()
            .archive()
            .adding({"constant_data": self.bound.constants}, probe=self.bound.probe(self._values))
        )
