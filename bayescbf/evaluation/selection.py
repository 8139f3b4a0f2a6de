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
    models = {x: replace(model, dynamics=BEKK(*x, structure_name)) for x in product(*grids)}
    data, known = models[max(models)]._observe(Y, presample), dict[Specification, Estimate]()

    fits = {}
    with progress("Fitting each order", len(models)) as job:
        for job.done, (orders, candidate) in enumerate(models.items()):
            observations = data.under(candidate)
            fits[orders] = as_fit(observations, estimate(observations, known=known))
    columns = ("loglik", "num_params", "aic", "bic", "converged")
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    index = pd.MultiIndex.from_tuples(fits, names=["p", "q", "k"])
    table = pd.DataFrame(rows, index, columns).sort_values(criterion, kind="stable")
    if failed := table.index[~table["converged"]].tolist():
        warn(
            f"The fits of orders {failed} did not converge, so their criteria may be too high. "
            "Try fewer orders or a simpler structure.",
            ConvergenceWarning,
        )
    return Selection(table, fits[table.index[0]])


def compare(
    posteriors: Mapping[str, Any],
    start: int | None = None,
    *,
    random_seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Rank posteriors of the same data by leave-future-out cross-validation.

    Parameters
    ----------
    posteriors : mapping
        Each name's posterior, or the outcome of its ``leave_future_out``.
    start, random_seed, **options
        Passed to ``leave_future_out``.

    Returns
    -------
    DataFrame
        Best first: ``elpd`` and its ``se``, the difference from the best and its standard error,
        and the number of ``fits`` that were needed.
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise InputError('Give the posteriors by name, as in {"cbf": first, "caw": second}.')
    inner = {name: getattr(item, "factors", item) for name, item in posteriors.items()}
    data = [item.Y.to_numpy() for item in inner.values() if isinstance(item, Posterior)]
    for name, item in inner.items():
        if not isinstance(item, Posterior | LeaveFutureOut):
            raise InputError(
                f"{name} is not a posterior. Use model.sample, or compare fits by bic."
            )
        if isinstance(item, Posterior) and not np.array_equal(item.Y, data[0]):
            raise InputError(f"{name} is of other data, or other factors. Use the same for all.")
    rng = generator(random_seed)
    scores = {
        name: item.leave_future_out(start, random_seed=rng, **options)
        if isinstance(item, Posterior)
        else item
        for name, item in inner.items()
    }
    return comparison_table(scores)
