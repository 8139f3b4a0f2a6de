"""Comparing results of the same data: by BIC, by cross-validation and by likelihood ratio."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy.special import logsumexp

from bayescbf.core.model import Wrapper, unwrapped
from bayescbf.data.observations import Observations
from bayescbf.data.types import Label
from bayescbf.inference.cross_validation import LeaveFutureOut, comparison_table, first_scored
from bayescbf.results.average import AverageResult, stack
from bayescbf.results.base import Result
from bayescbf.results.fit import COMPOSITE, Fit
from bayescbf.results.posterior import Posterior
from bayescbf.support.errors import ConvergenceWarning, InputError, ModelWarning, warn
from bayescbf.support.numerics import Seed, generator
from bayescbf.support.progress import printable

type Ranked = Fit | Posterior | AverageResult | LeaveFutureOut


def criteria_table[Name: Label](fits: Mapping[Name, Fit]) -> pd.DataFrame:
    """Tabulate point estimates' likelihoods and information criteria, lowest BIC first."""
    columns = ["loglik", "num_params", "aic", "bic", "converged"]
    rows = [[getattr(fit, column) for column in columns] for fit in fits.values()]
    return pd.DataFrame(rows, pd.Index(list(fits)), columns).sort_values("bic", kind="stable")


def of_same_data(results: Mapping[str, object]) -> dict[str, Any]:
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


def _members(item: object) -> list[object]:
    """List the fits and posteriors inside any averages."""
    inner = unwrapped(item)
    if isinstance(inner, AverageResult):
        return [part for member in inner.members.values() for part in _members(member)]
    return [inner]


def _require_same_terms(results: Mapping[str, object]) -> None:
    """Refuse likelihoods of which one is of more data than another, such as the returns."""
    bounds = [
        (name, member.bound)
        for name, item in results.items()
        for member in _members(item)
        if isinstance(member, Fit | Posterior)
    ]
    for (first_name, first), (name, bound) in pairwise(bounds):
        data = [sorted(x.astype(float).tobytes() for x in b.other_data) for b in (first, bound)]
        if data[0] != data[1]:
            raise InputError(
                f"{first_name} and {name} are models of different data: besides the matrices, they "
                "observe other variables, or only one models the returns. Compare their "
                "forecasts of the matrices with backtest."
            )
        if first.potentials != bound.potentials:
            warn(
                f"{first_name} and {name} differ in their potentials, which count in the "
                "log-likelihood. If those hold data, the two cannot be ranked so: use backtest.",
                ModelWarning,
            )


class _Scorer:
    """Scores results on the days from `start` on, each once however many averages hold it."""

    def __init__(self, start: Label, seed: Seed, options: dict[str, Any]) -> None:
        self.start = start
        self.rng = generator(seed)
        self.options = options
        self._known: list[tuple[object, LeaveFutureOut]] = []

    def __call__(self, item: Ranked) -> LeaveFutureOut:
        for earlier, scores in self._known:
            if earlier is item:
                return scores
        self._known.append((item, self._score(item)))
        return self._known[-1][1]

    def _score(self, item: Ranked) -> LeaveFutureOut:
        if isinstance(item, LeaveFutureOut):
            return item
        if isinstance(item, Posterior):
            return item.leave_future_out(self.start, random_seed=self.rng, **self.options)
        days = item.history.days
        first = first_scored(days, self.start)
        if isinstance(item, Fit):
            history = item.update(days[:first], refit=True).history
            elpd = history.filter.log_density(history.state, days[first:])
            columns = {"elpd": elpd, "pareto_k": 0.0, "refit": np.arange(len(elpd)) == 0}
            frame = pd.DataFrame(columns, days.time[first:])[days.observed[first:]]
            return LeaveFutureOut(frame.to_xarray())
        weights = (
            stack(item.model.models, days[:first]).iloc[-1]
            if item.model.is_stacked
            else item.weights
        )
        each = xr.concat([self(member).pointwise for member in item.members.values()], "member")
        elpd = logsumexp(each["elpd"].to_numpy(), axis=0, b=np.c_[weights])
        return LeaveFutureOut(each.max("member").assign(elpd=("time", elpd)))


def compare(
    results: Mapping[str, Ranked | Wrapper],
    start: Label = None,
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
    _require_same_terms(inner)
    for name, item in inner.items():
        for member in _members(item):
            if isinstance(member, Fit | Posterior) and member.bound.is_composite:
                raise InputError(f"{name} cannot be ranked. {COMPOSITE}")
            if not isinstance(member, Fit | Posterior | LeaveFutureOut):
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


@dataclass(frozen=True)
class LikelihoodRatio:
    """The outcome of `likelihood_ratio`.

    Attributes
    ----------
    statistic, df, pvalue : float, int, float
        Twice the gain in log-likelihood, the number of restrictions, and the p-value.
    boundary : int
        How many of the restrictions lie on a boundary.
    notes : list of str
        What bears on the test's level.
    """

    statistic: float
    df: int
    pvalue: float
    boundary: int
    notes: list[str]

    def __repr__(self) -> str:
        line = f"Likelihood ratio {self.statistic:.3f}, df {self.df}, p = {self.pvalue:.3g}"
        return printable("\n".join([line, *(f"Note: {note}" for note in self.notes)]))


def _require_same_drivers(first: Observations, second: Observations) -> None:
    inputs: list[dict[str, np.ndarray | None]] = [
        {"returns": days.returns}
        | {f"values of {x.name}": days.require_exog()[:, j] for j, x in enumerate(days.regressors)}
        for days in (first, second)
    ]
    for what, values in inputs[0].items():
        other = inputs[1].get(what)
        if not (values is None or other is None or np.array_equal(values, other)):
            raise InputError(f"The two fits have other {what}. Use the same for both.")


def likelihood_ratio(smaller: Fit | Wrapper, larger: Fit | Wrapper) -> LikelihoodRatio:
    """Test a fit against one of a larger model, on the same data.

    Where the smaller lies on a boundary, as CAW does in CBF at nu2 = ∞, the statistic is compared
    with an even mixture of χ²(df - 1) and χ²(df). That is its limit for one such restriction, and a
    bound for more (Kodde and Palm, 1986). Under targeting, the paper's models allow for the error
    of S: the statistic is then a weighted sum of χ²(1), matched in two moments (Satterthwaite,
    1946). Other data, and models that are not nested, are refused.

    Parameters
    ----------
    smaller, larger : Fit
        Maximum likelihood fits of two models, of which the first is a special case of the second.

    Returns
    -------
    LikelihoodRatio
        It has the ``statistic``, its ``df`` and its ``pvalue``.

    Examples
    --------
    >>> bool(likelihood_ratio(cbf.CAW(cbf.BEKK()).fit(Y), fit).pvalue < 0.01)
    True
    """
    small, large = fits = of_same_data({"smaller": smaller, "larger": larger}).values()
    if not all(isinstance(fit, Fit) and fit.estimated for fit in fits):
        raise InputError("likelihood_ratio takes two results of model.fit. For others use compare.")
    _require_same_drivers(small.history.parts[0], large.history.parts[0])
    restrictions = large.bound.restrictions(small.bound)
    if not restrictions or not restrictions[0]:
        swapped = (small.bound.restrictions(large.bound) or (0,))[0]
        raise InputError(
            f"{small.model.name} is not nested in {large.model.name}. "
            + (
                "Give the smaller model first."
                if swapped
                else "Rank them with compare or backtest."
            )
        )
    df, boundary = restrictions
    statistic = 2 * (large.loglik - small.loglik)
    notes = []
    if statistic < -0.1 or not (small.converged and large.converged):
        warn(
            "A fit did not reach its maximum, so the test is not to be trusted. Raise "
            "max_iterations.",
            ConvergenceWarning,
        )
    statistic = max(statistic, 0.0)
    pvalue = scipy.special.chdtrc(df, statistic)
    if boundary:
        fewer = scipy.special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
        pvalue = (pvalue + fewer) / 2
        kind = "its large-sample value" if boundary == 1 else "an upper bound"
        notes.append(
            f"{boundary} restriction(s) lie on a boundary. The p-value allows for that, and is "
            f"{kind}."
        )
    theories = [fit.bound.theory(fit.draws[0], False) for fit in fits]
    weights = None if boundary or None in theories else theories[1].ratio_weights(theories[0])
    if weights is not None and len(weights) == df:
        scale = weights @ weights / weights.sum()
        pvalue = scipy.special.chdtrc(weights.sum() / scale, statistic / scale)
        notes.append(
            "The p-value allows for targeting, whose means have errors, and for a distribution "
            f"that does not fit. They make the statistic {weights.mean():.2f} times as large on "
            "average."
        )
    elif getattr(large.model, "targeting", True):
        notes.append(
            "Both fits take their means from the sample (targeting), which the χ² test ignores. "
            "The level is then approximate, and too high if the data are persistent or "
            "heavy-tailed: distrust a narrow rejection."
        )
    return LikelihoodRatio(statistic, df, float(pvalue), boundary, notes)
