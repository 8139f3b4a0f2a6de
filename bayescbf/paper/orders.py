"""Choosing the orders of BEKK dynamics by an information criterion."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import pandas as pd

from bayescbf.core.likelihood import Presample
from bayescbf.core.model import Forecaster
from bayescbf.data.types import TableLike
from bayescbf.evaluation.comparison import criteria_table
from bayescbf.inference.maximum_likelihood import Estimate, estimate
from bayescbf.io.inputs import take
from bayescbf.models.cbf.bekk import BEKK
from bayescbf.models.cbf.model import CBF, ConditionalModel
from bayescbf.models.factor.model import Factor
from bayescbf.models.factor.result import FactorResult
from bayescbf.results.fit import Fit, as_fit
from bayescbf.support.errors import ConvergenceWarning, InputError, require_choice, warn
from bayescbf.support.progress import progress

type Orders = int | Iterable[int]


class Selection(NamedTuple):
    """The outcome of `select`: every candidate's criteria, best first, and the best fit."""

    table: pd.DataFrame
    best: Fit | FactorResult


def select(
    Y: TableLike,
    model: Forecaster | None = None,
    *,
    p: Orders = (1, 2, 3),
    q: Orders = (0, 1, 2, 3),
    k: Orders = 1,
    criterion: str = "bic",
    returns: TableLike | None = None,
    presample: Presample = None,
) -> Selection:
    """Fit BEKK models of every given order, and choose by an information criterion.

    Parameters
    ----------
    Y : array (time, asset, asset)
        Covariance matrices, oldest first.
    model : CBF, CAW or Factor, optional
        Gives the family, structure and targeting; by default a diagonal targeted CBF.
    p, q, k : int or sequence of int
        The orders to try.
    criterion : {"bic", "aic"}
    returns : frame or array, optional
        Each day's close-to-close returns.
    presample : array or mapping, optional
        The matrices before the first day; by default the sample mean.

    Returns
    -------
    DataFrame, Fit
        Each order's criteria, and the best one's fit.

    Examples
    --------
    >>> table, best = select(Y, p=[1, 2], q=[0, 1])
    >>> len(table)
    4
    """
    require_choice("criterion", criterion, ("bic", "aic"))
    if isinstance(model, Factor):
        days = take(Y, False, False, returns)
        structure, factors = model.reduce(days)
        options: Any = {"p": p, "q": q, "k": k, "criterion": criterion, "presample": presample}
        table, best = select(factors, model.model, **options)
        return Selection(table, replace(model, model=best.model).wrap(best, structure, days))
    model = CBF(BEKK()) if model is None else model
    if not isinstance(model, ConditionalModel) or not isinstance(model.dynamics, BEKK):
        raise InputError(
            "select searches the orders of BEKK dynamics: give CBF(BEKK()) or the like."
        )
    grids = [sorted(set(x)) if isinstance(x, Iterable) else [x] for x in (p, q, k)]
    if not all(grids):
        raise InputError("Give at least one value for each of p, q and k.")
    models = {
        x: replace(model, dynamics=replace(model.dynamics, p=x[0], q=x[1], k=x[2]))
        for x in product(*grids)
    }
    data = models[max(models)].bind(take(Y, True, returns=returns), presample)
    known = dict[Hashable, Estimate]()
    data.require_enough_days()

    fits = {}
    with progress("Fitting each order", len(models)) as job:
        for job.done, (orders, candidate) in enumerate(models.items()):
            bound = data.under(candidate)
            optimum = estimate(bound, known=known)
            fits[orders] = as_fit(bound, optimum.parameters, optimum.converged)
    table = criteria_table(fits).rename_axis(["p", "q", "k"]).sort_values(criterion, kind="stable")
    failed = table.index[~table["converged"]].tolist()
    if failed:
        warn(
            f"The fits of orders {failed} did not converge, so their criteria may be too high. "
            "Try fewer orders or a simpler structure.",
            ConvergenceWarning,
        )
    return Selection(table, fits[table.index[0]])
