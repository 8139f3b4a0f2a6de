"""Choosing among models: orders by an information criterion, posteriors by cross-validation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayescbf.diagnostics.cross_validation import LeaveFutureOut, comparison_table
from bayescbf.dynamics.bekk import BEKK
from bayescbf.errors import ConvergenceWarning, InputError, require_choice, warn
from bayescbf.factor import Factor, FactorResult
from bayescbf.inference.maximum_likelihood import Estimate, estimate
from bayescbf.model import CBF, Model, as_fit
from bayescbf.progress import progress
from bayescbf.results.base import Result
from bayescbf.results.fit import Fit
from bayescbf.results.posterior import Posterior
from bayescbf.simulation import Seed, generator
from bayescbf.specification import Presample, Specification

type Orders = int | Iterable[int]


class Selection(NamedTuple):
    """The outcome of `select`: every candidate's criteria, best first, and the best fit."""

    table: pd.DataFrame
    best: Any


def select(
    Y: Any,
    model: Any = None,
    *,
    p: Orders = (1, 2, 3),
    q: Orders = (0, 1, 2, 3),
    k: Orders = 1,
    criterion: str = "bic",
    presample: Presample = None,
) -> Selection:
    """Fit BEKK models of every given order, and choose by an information criterion.

    Parameters
    ----------
    Y : array
    model : CBF, CAW or Factor, optional
        Gives the family, structure and targeting; by default a diagonal targeted CBF.
    p, q, k : int or sequence of int
        The orders to try.
    criterion : {"bic", "aic"}
    presample : array or mapping, optional
    """
    require_choice("criterion", criterion, ("bic", "aic"))
    if isinstance(model, Factor):
        structure, factors = model._reduce(Y)
        options: Any = {"p": p, "q": q, "k": k, "criterion": criterion, "presample": presample}
        table, best = select(factors, model.model, **options)
        return Selection(table, FactorResult(replace(model, model=best.model), best, structure))
    model = CBF(BEKK()) if model is None else model
    if not isinstance(model, Model) or not isinstance(model.dynamics, BEKK):
        raise InputError(
            "select searches the orders of BEKK dynamics: give CBF(BEKK()) or the like."
        )
    grids = [sorted(set(x)) if isinstance(x, Iterable) else [x] for x in (p, q, k)]
    if not all(grids):
        raise InputError("Give at least one value for each of p, q and k.")
    structure_name = model.dynamics.structure
    models = {
        x: replace(model, dynamics=BEKK(x[0], x[1], x[2], structure_name)) for x in product(*grids)
    }
    data, known = models[max(models)]._observe(Y, presample), dict[Specification, Estimate]()

    fits = {}
    with progress("Fitting each order", len(models)) as job:
        for job.done, (orders, candidate) in enumerate(models.items()):
            observations = data.under(candidate)
            fits[orders] = as_fit(observations, estimate(observations, known=known))
    table = criteria_table(fits).rename_axis(["p", "q", "k"]).sort_values(criterion, kind="stable")
    if failed := table.index[~table["converged"]].tolist():
        warn(
            f"The fits of orders {failed} did not converge, so their criteria may be too high. "
            "Try fewer orders or a simpler structure.",
            ConvergenceWarning,
        )
    return Selection(table, fits[table.index[0]])


def criteria_table(fits: Mapping[Any, Any]) -> pd.DataFrame:
    """Tabulate point estimates' likelihoods and information criteria, lowest BIC first."""
    columns = ["loglik", "num_params", "aic", "bic", "converged"]
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    return pd.DataFrame(rows, pd.Index(list(fits)), columns).sort_values("bic", kind="stable")


def compare(
    results: Mapping[str, Any],
    start: int | None = None,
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
    if not isinstance(results, Mapping) or not results:
        raise InputError('Give the results by name, as in {"cbf": first, "caw": second}.')
    inner = {name: getattr(item, "factors", item) for name, item in results.items()}
    data = {name: item._sample.values for name, item in inner.items() if isinstance(item, Result)}
    for name, values in data.items():
        if not np.array_equal(values, next(iter(data.values()))):
            raise InputError(f"{name} is of other data, or other factors. Use the same for all.")
    if all(isinstance(item, Fit) for item in inner.values()):
        return criteria_table(inner).rename_axis("model")
    rng, scores = generator(random_seed), {}
    for name, item in inner.items():
        if not isinstance(item, Posterior | LeaveFutureOut):
            raise InputError(f"{name} is not a posterior. Compare fits alone, or posteriors alone.")
    for name, item in inner.items():
        is_scored = isinstance(item, LeaveFutureOut)
        scores[name] = (
            item if is_scored else item.leave_future_out(start, random_seed=rng, **options)
        )
    return comparison_table(scores)
