"""Ranking results of the same data: fits by BIC, posteriors by cross-validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.diagnostics.cross_validation import LeaveFutureOut, comparison_table
from bayescbf.families.contract.family import unwrapped
from bayescbf.results.base import Result
from bayescbf.results.fit import COMPOSITE, Fit
from bayescbf.results.posterior import Posterior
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


def compare(
    results: Mapping[str, Any],
    start: Any = None,
    *,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank posteriors of the same data by leave-future-out cross-validation, or fits by BIC.

    Parameters
    ----------
    results : mapping
        By name: all fits, or all posteriors or outcomes of their ``leave_future_out``.
    start, random_seed, **options
        Passed to ``leave_future_out``.

    Returns
    -------
    DataFrame
        Best first. For posteriors: ``elpd`` and its ``se``, the difference from the best and its
        standard error, and the number of ``fits`` that were needed.
    """
    inner = of_same_data(results)
    for name, item in inner.items():
        if isinstance(item, Fit | Posterior) and item.bound.is_composite:
            raise InputError(f"{name} cannot be ranked. {COMPOSITE}")
    if all(isinstance(item, Fit) for item in inner.values()):
        if start is not None or options:
            raise InputError(
                "Fits are ranked by BIC over all their days. Leave out start and the rest."
            )
        return criteria_table(inner).rename_axis("model")
    rng, scores = generator(random_seed), {}
    for name, item in inner.items():
        if not isinstance(item, Fit | Posterior | LeaveFutureOut):
            raise InputError(f"{name} has no likelihood to rank it by. Use a backtest.")
    for name, item in inner.items():
        if isinstance(item, Fit):
            raise InputError(f"{name} is not a posterior. Compare fits alone, or posteriors alone.")
    for name, item in inner.items():
        is_scored = isinstance(item, LeaveFutureOut)
        scores[name] = (
            item if is_scored else item.leave_future_out(start, random_seed=rng, **options)
        )
    return comparison_table(scores)
