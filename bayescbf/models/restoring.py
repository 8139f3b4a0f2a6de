"""Opening saved results."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayescbf.core.filter import History
from bayescbf.core.model import Family
from bayescbf.data.array import assets_in
from bayescbf.data.observations import Observations
from bayescbf.distributions.priors import from_saved
from bayescbf.models.factor.model import Factor
from bayescbf.models.factor.result import FactorResult, Fitted
from bayescbf.models.factor.structure import Structure
from bayescbf.models.registry import OtherModelError, build_model, custom_parts
from bayescbf.results.archive import Archive
from bayescbf.results.average import AverageResult
from bayescbf.results.base import Result, observed_days
from bayescbf.results.fit import as_fit
from bayescbf.results.inferred import begin
from bayescbf.results.posterior import Posterior
from bayescbf.results.saved_state import GROUP, saved_state
from bayescbf.support.errors import InputError
from bayescbf.support.files import PathLike


def _estimated(model: Any, days: Observations, archive: Archive) -> Result:
    groups, about = archive.groups, archive.description
    if about["kind"] == "baseline":
        return model.fit(days)
    stored = groups["estimate" if about["kind"] == "fit" else "posterior"]
    bound = model.restore(days, groups["constant_data"], stored)
    values = bound.unlabel(stored)
    if not all(np.isfinite(array).all() for array in stored.values()):
        raise ValueError("a parameter is not finite")
    if "probe" in about and not np.allclose(about["probe"], bound.probe(values), 1e-6, 0):
        raise OtherModelError(
            f"{model.name} does not give the forecasts that it gave when this was saved. Pass the "
            "model as it was then, with the same settings."
        )
    priors = from_saved(about.get("priors", {}))
    if about["kind"] == "fit":
        flags = about["converged"], about["covariance"] == "sandwich", bool(about["covariance"])
        return as_fit(bound, values, *flags, priors or None)
    warmup = {name: group for name, group in groups.items() if name.startswith("warmup_")}
    rest = groups["latent"], groups["sample_stats"], priors, warmup
    return Posterior(model, begin(bound, values), bound, values, *rest)


def _restore(archive: Archive, customs: list[Family]) -> Fitted:
    groups, about = archive.groups, archive.description
    model = build_model(about["model"], customs)
    count = about["estimation_days"]
    days = observed_days(groups, model.needs_definite, model.takes_absence)
    result: Result
    first = days[:count].with_first_assets(about.get("estimation_assets", days.n))
    parts = (first, days[count:]) if count < len(days) else (days,)
    if about["kind"] == "average":
        each = enumerate(model.models.values())
        members = [
            _restore(archive.nested(f"member_{i}"), custom_parts(member)) for i, member in each
        ]
        weights = groups["stacking"]["weights"] if model.is_stacked else None
        learned = None if weights is None else pd.DataFrame(weights.to_pandas())
        result = AverageResult.of(model, members, parts, learned)
    else:
        result = _estimated(model, parts[0], archive)
        history = History(result.history.filter, parts)
        state = saved_state(history, groups.get(GROUP))
        result = replace(result, history=replace(history, known=state))
    if "factor" not in about:
        return result
    arrays = (groups["factor"][name].to_numpy() for name in ("loadings", "mean", "eigenvalues"))
    assets = assets_in(groups["factor"])
    structure = Structure(assets, *arrays)
    recent = Observations(np.empty((0, len(assets), len(assets))), days.time[:0], assets)
    if "recent" in about:  # Format 1 kept no n x n days.
        recent = observed_days(archive.nested("recent").groups, False)
    return FactorResult(Factor(model, **about["factor"]), result, structure, (recent,))


def load(path: PathLike, model: object = None) -> Any:
    """Open a result that ``result.save`` wrote. Nothing is unpickled or evaluated.

    Parameters
    ----------
    path : path
    model : Custom, optional
        For a result of a model of your own: that model, or the `Average` or `Factor` around it.

    Returns
    -------
    result
        Of the type that was saved, by this release or any earlier one.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> load("fit.nc").model == fit.model
    True
    """
    archive = Archive.read(path)
    if isinstance(model, type):
        raise InputError(f"model is a class. Give an instance: model={model.__name__}().")
    try:
        return _restore(archive, custom_parts(model))
    except OtherModelError as error:
        raise InputError(f"{path}: {error}") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or was changed after it was saved ({error}). Save it again."
            + " Or the model has changed since." * bool(custom_parts(model))
        ) from None
