"""Ranking results of the same data: fits by BIC, posteriors by cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bayescbf.diagnostics.cross_validation import LeaveFutureOut, comparison_table, first_scored
from bayescbf.families.contract.family import unwrapped
from bayescbf.results.average import AverageResult
from bayescbf.results.base import Result
from bayescbf.results.fit import COMPOSITE, Fit
from bayescbf.results.posterior import Posterior
from bayescbf.results.stacking import stack
from bayescbf.support.errors import InputError
from bayescbf.support.seeds import Seed, generator


def criteria_table(fits: Mapping[Any, Any]) -> pd.DataFrame:
    """Tabulate point estimates' likelihoods and information criteria, lowest BIC first."""
    columns = ["loglik", "num_params", "aic", "bic", "converged"]
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    return pd.DataFrame(rows, pd.Index(list(fits)), columns).sort_values("bic", kind="stable")


def of_same_data(results: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse results of different data. A factor model stands for the model of its factors."""
    if not isinstance(results, Mapping) or not results:
        raise InputError('Give the results by name, as in {"cbf": first, "caw": second}.')
    inner = {name: unwrapped(item) for name, item in results.items()}
    data = {name: item.history.parts[0] for name, item in inner.items() if isinstance(item, Result)}
    for name, days in data.items():
        first = next(iter(data.values()))
        same = np.array_equal(days.values, first.values, equal_nan=True)
        if not (same and np.array_equal(days.observed, first.observed)):
            raise InputError(f"{name} is of other data, or other factors. Use the same for all.")
    return inner


def _members(item: Any) -> list[Any]:
    """List the fits and posteriors inside any averages."""
    if isinstance(item := unwrapped(item), AverageResult):
        return [own for member in item.members.values() for own in _members(member)]
    return [item]


class _Scorer:
    """Scores results on the days from `start` on, each once however many averages hold it."""

    def __init__(self, start: Any, seed: Seed, options: dict[str, Any]) -> None:
        self.start, self.rng, self.options = start, generator(seed), options
        self._known: list[tuple[Any, LeaveFutureOut]] = []

    def __call__(self, item: Any) -> LeaveFutureOut:
        for earlier, scores in self._known:
            if earlier is item:
                return scores
        self._known.append((item, self._score(item)))
        return self._known[-1][1]

    def _score(self, item: Any) -> LeaveFutureOut:
        if isinstance(item, LeaveFutureOut):
            return item
        if isinstance(item, Posterior):
            return item.leave_future_out(self.start, random_seed=self.rng, **self.options)
        first = first_scored(days := item.history.days, self.start)
        if isinstance(item, Fit):
            own = item.update(days[:first], refit=True).history
            elpd = own.filter.log_density(own.state, days[first:])
            columns = {"elpd": elpd, "pareto_k": 0.0, "refit": np.arange(len(elpd)) == 0}
            frame = pd.DataFrame(columns, days.time[first:])[days.observed[first:]]
            return LeaveFutureOut(frame.to_xarray())
        weights = (
            stack(item.model.models, days[:first]).iloc[-1]
            if item.model.is_stacked
            else item.weights
        )
        each = xr.concat([self(own).pointwise for own in item.members.values()], "member")
        elpd = logsumexp(each["elpd"].to_numpy(), axis=0, b=np.c_[weights])
        return LeaveFutureOut(each.max("member").assign(elpd=("time", elpd)))


def compare(
    results: Mapping[str, Any],
    start: Any = None,
    *,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank posteriors of the same data by leave-future-out cross-validation, or fits by BIC.

    An average has no BIC. Beside one, each fit is estimated again on the days before `start`, and
    scored on the later ones. Stacked weights are learned from those earlier days alone.

    Parameters
    ----------
    results : mapping
        By name: all fits, or all posteriors or outcomes of their ``leave_future_out``; and any
        averages of models that have a density.
    start, random_seed, **options
        As for ``leave_future_out``.

    Returns
    -------
    DataFrame
        Best first. Fits have ``loglik``, ``aic`` and ``bic``. Otherwise it has ``elpd`` and its
        ``se``, the difference from the best and its standard error, and the number of ``fits``.

    Examples
    --------
    >>> list(compare({"CBF": fit, "CAW": cbf.CAW(cbf.BEKK()).fit(Y)}).index)
    ['CBF', 'CAW']
    """
    inner = of_same_data(results)
    for name, item in inner.items():
        for own in _members(item):
            if isinstance(own, Fit | Posterior) and own.bound.is_composite:
                raise InputError(f"{name} cannot be ranked. {COMPOSITE}")
            if not isinstance(own, Fit | Posterior | LeaveFutureOut):
                raise InputError(f"{name} has no likelihood to rank it by. Use a backtest.")
        if isinstance(item, AverageResult) and not item.history.filter.has_density:
            raise InputError(f"{name} has a member without a density. Use a backtest.")
    fits = [name for name, item in inner.items() if isinstance(item, Fit)]
    if len(fits) == len(inner):
        if start is not None or options:
            raise InputError(
                "Fits are ranked by BIC over all their days. Leave out start and the rest."
            )
        return criteria_table(inner).rename_axis("model")
    if fits and not any(isinstance(item, AverageResult) for item in inner.values()):
        raise InputError(f"{fits[0]} is not a posterior. Compare fits alone, or posteriors alone.")
    score = _Scorer(start, random_seed, options)
    return comparison_table({name: score(item) for name, item in inner.items()})
