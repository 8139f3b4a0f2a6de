"""An average's weights, learned from its members' forecasts out of sample."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy

from bayescbf.data.days import Days
from bayescbf.families.contract.filters import NEXT_DAY
from bayescbf.families.foreign import as_family, handed, history_of
from bayescbf.support.batch import batches
from bayescbf.support.errors import InputError, ModelWarning, warn
from bayescbf.support.progress import progress

_MOST_DAYS, _MOST_ASSETS, _HALF_LIFE = 750, 40, 250
_PRIOR = 1.0  # The weight of a Dirichlet prior about equal weights, in units of QLIKE an asset.
_FEWEST_DAYS = 10


def _forecasts(model: Any, days: Days, first: int, at: np.ndarray) -> np.ndarray:
    """Fit to the days before `first`, and forecast some assets on each later day."""
    with warnings.catch_warnings(action="ignore"):  # The fit to all the days voices any doubt.
        history = history_of(model.fit(handed(model, days[:first])), days[:first])
    own, state, found = history.filter, history.state, []
    for part in batches(len(days) - first, days.n**2 if own.pure else 2**30):
        coming = days[first + part.start : first + part.stop]
        found.append(own.means(state, coming[:-1], NEXT_DAY)[:, 0, at[:, None], at])
        state = own.advance(state, coming)
    return np.concatenate(found)


def _best(forecasts: np.ndarray, actual: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Minimise the QLIKE of the weighted mean over weighted days, less the log prior."""
    count, n = len(forecasts), actual.shape[-1]

    def loss(logits: np.ndarray) -> tuple[float, np.ndarray]:
        w = scipy.special.softmax(logits)
        mean = np.tensordot(w, forecasts, 1)
        ratios = (inverse := np.linalg.inv(mean)) @ actual
        value = masses @ (np.linalg.slogdet(mean).logabsdet + ratios.trace(0, 1, 2)) / n
        slopes = (
            np.tensordot(forecasts, masses[:, None, None] * (inverse - ratios @ inverse), 3) / n
        )
        gradient = w * (slopes - w @ slopes) + _PRIOR * (w - 1 / count)
        return value - _PRIOR * np.log(w).mean(), gradient

    start, bounds = np.zeros(count), [(-8, 8)] * count
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-13})
    return np.asarray(scipy.special.softmax(found.x))


def _scored(models: Mapping[str, Any], days: Days, first: int) -> tuple[np.ndarray, ...]:
    """Give the forecasts, the matrices, and which days count. An absent asset is a constant."""
    counts, sizes = days.present[first:].sum(axis=0), np.nansum(days.variances[first:], axis=0)
    at = np.lexsort((sizes, -counts))[: max(_MOST_ASSETS, (counts == counts.max()).sum())]
    at = at[np.unique(np.linspace(0, len(at) - 1, _MOST_ASSETS).astype(int))]
    forecasts = np.empty((len(models), len(days) - first, len(at), len(at)))
    with progress("Scoring the members out of sample", len(models)) as job:
        for job.done, model in enumerate(models.values()):
            try:
                forecasts[job.done] = _forecasts(model, days, first, at)
            except NotImplementedError:
                raise InputError(f"The result of {as_family(model).name} has no update.") from None
    actual = days[first:].matrices(at)
    known = days.present[first:, at] & np.isfinite(forecasts.diagonal(0, 2, 3)).all(axis=0)
    pairs, unit = known[..., None] & known[:, None], np.eye(len(at))
    spreads = np.sqrt(np.abs(np.where(known, forecasts.diagonal(0, 2, 3).mean(axis=0), 1)))
    forecasts, actual = (
        np.where(pairs, x / spreads[..., None] / spreads[:, None], unit)
        for x in (forecasts, actual)
    )
    least = np.linalg.eigvalsh(forecasts)[..., 0]
    return (
        forecasts,
        actual,
        days.observed[first:] & (least.min(0) > -1e-12) & (least.max(0) > 1e-8),
    )


def stack(models: Mapping[str, Any], days: Days, points: int = 1) -> pd.DataFrame:
    """Give the weights after each of so many days, the last day among them.

    The members are fitted to the first half, and forecast up to 750 later days one step ahead. A
    day's score counts half after 250 more. Of many assets, 40 long-lived ones are scored.
    """
    first = max(len(days) // 2, len(days) - _MOST_DAYS)
    try:
        forecasts, actual, usable = _scored(models, days, first)
        if usable.sum() < _FEWEST_DAYS:
            raise InputError(f"Only {usable.sum()} of the days have definite forecasts.")
    except InputError as error:
        warn(
            f"The weights stay equal, since the members could not be scored after the first "
            f"{first} days. {error}",
            ModelWarning,
        )
        return pd.DataFrame(1 / len(models), days.time[-1:], list(models))
    ends, rows = np.unique(np.linspace(len(usable), 0, points).astype(int)), []
    for end in ends:
        at = np.flatnonzero(usable[:end])
        rows.append(_best(forecasts[:, at], actual[at], 0.5 ** ((end - 1 - at) / _HALF_LIFE)))
    return pd.DataFrame(rows, days.time[first - 1 + ends], list(models))
