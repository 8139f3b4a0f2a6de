"""The likelihood-ratio test of one fit against another that holds it as a special case."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from bayescbf.data.days import Days
from bayescbf.evaluation.comparison import of_same_data
from bayescbf.results.fit import Fit
from bayescbf.support.console import printable
from bayescbf.support.errors import ConvergenceWarning, InputError, warn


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


def _require_same_drivers(first: Days, second: Days) -> None:
    own: list[dict[str, Any]] = [
        {"returns": days.returns}
        | {f"values of {x.name}": days.require_exog()[:, j] for j, x in enumerate(days.regressors)}
        for days in (first, second)
    ]
    for what, values in own[0].items():
        other = own[1].get(what)
        if not (values is None or other is None or np.array_equal(values, other)):
            raise InputError(f"The two fits have other {what}. Use the same for both.")


def likelihood_ratio(smaller: Any, larger: Any) -> LikelihoodRatio:
    """Test a fit against one of a larger model, on the same data.

    Where the smaller lies on a boundary, as CAW does in CBF at nu2 = ∞, the statistic is compared
    with an even mixture of χ²(df - 1) and χ²(df). That is its limit for one such restriction, and a
    bound for more (Kodde and Palm, 1986). Under targeting, the paper's models allow for the error
    of S: the law is then a weighted sum of χ²(1), matched in two moments (Satterthwaite, 1946).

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
    found = large.bound.restrictions(small.bound)
    if not found or not found[0]:
        swapped = (small.bound.restrictions(large.bound) or (0,))[0]
        raise InputError(
            f"{small.model.name} is not nested in {large.model.name}. "
            + (
                "Give the smaller model first."
                if swapped
                else "Rank them with compare or backtest."
            )
        )
    (df, boundary), statistic, notes = found, 2 * (large.loglik - small.loglik), []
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
            "The p-value allows for targeting, whose means have errors, and for a law that does "
            f"not fit. They make the statistic {weights.mean():.2f} times as large on average."
        )
    elif getattr(large.model, "targeting", True):
        notes.append(
            "Both fits take their means from the sample (targeting), which the χ² law ignores. The "
            "level is then approximate, and too high if the data are persistent or heavy-tailed: "
            "distrust a narrow rejection."
        )
    return LikelihoodRatio(statistic, df, float(pvalue), boundary, notes)
