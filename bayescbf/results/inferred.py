"""What a fit and a posterior can both do, since they have a law."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, override

import numpy as np
import pandas as pd
import xarray as xr

from bayescbf.data.array import DIMS
from bayescbf.data.days import Days
from bayescbf.families.contract.filters import Filter, History
from bayescbf.families.contract.likelihood import BoundModel
from bayescbf.results.archive import Archive
from bayescbf.results.checked import Checked
from bayescbf.results.summary import describe_sample
from bayescbf.support.batch import Batched
from bayescbf.support.errors import InputError, require_choice, require_count
from bayescbf.support.progress import progress
from bayescbf.support.seeds import Seed, generator
from bayescbf.support.threads import one_thread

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
        own = self.bound.filter(self.draws.thinned(_DRAWS_FOR_MEANS))
        return own.fitted(own.start, self.history.days)

    @override
    def with_sample(self, days: Days) -> Self:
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
            for job.done, own in enumerate(draws):
                each.append(self.bound.filter(own.flattened()).responses(self.bound.days, steps))
        return np.reshape(each, (*leading, *each[0].shape)), ("chain", "draw")[: len(leading)]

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
        rng, count, days = generator(random_seed), require_count("draws", draws), self.history.days
        if self.bound.is_composite:
            raise InputError(f"{self.model.name} draws no past days. Use result.check().")
        values = np.empty((1, count, *days.Y.shape))
        for i, draw in enumerate(self.draws[chosen := np.arange(count) * len(self.draws) // count]):
            if kind == "path":
                values[0, i] = replicate(self.bound, draw, len(days), rng)
            else:
                own = self.bound.filter(draw.flattened())
                values[0, i] = own.redraw(own.start, days, rng)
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
