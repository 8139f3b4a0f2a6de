"""Opening saved results."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayescbf.data.array import assets_in
from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.priors import Priors, from_plain
from bayescbf.families.factor.structure import Structure
from bayescbf.io.inputs import take
from bayescbf.models.factor import Factor, FactorResult
from bayescbf.models.registry import build_model
from bayescbf.results.archive import Archive
from bayescbf.results.base import Result
from bayescbf.results.fit import as_fit
from bayescbf.results.inferred import begin
from bayescbf.results.posterior import Posterior
from bayescbf.support.errors import InputError
from bayescbf.support.files import PathLike


def _estimated(model: Any, days: Days, archive: Archive) -> Result:
    groups, about = archive.groups, archive.description
    if about["kind"] == "baseline":
        return model.fit(days)
    stored = groups["estimate" if about["kind"] == "fit" else "posterior"]
    sample = model.restore(days, groups["constant_data"], stored)
    values = sample.unlabel(stored)
    if not all(np.isfinite(array).all() for array in values.arrays):
        raise ValueError("a parameter is not finite")
    if about["kind"] == "fit":
        covariance = about["covariance"]
        return as_fit(
            sample, values, about["converged"], covariance == "sandwich", bool(covariance)
        )
    priors = {k: v if isinstance(v, str) else from_plain(v) for k, v in about["priors"].items()}
    rest = groups["latent"], groups["sample_stats"], Priors(priors)
    return Posterior(model, begin(sample, values), sample, values, *rest)


def _restore(archive: Archive) -> Any:
    groups, about = archive.groups, archive.description
    model, count = build_model(about["model"]), about["estimation_days"]
    days = take(groups["observed_data"]["Y"], model.needs_definite)
    result = _estimated(model, days[:count], archive)
    if count < len(days):
        result = replace(
            result, history=History(result.history.filter, (days[:count], days[count:]))
        )
    if "factor" not in about:
        return result
    arrays = (groups["factor"][name].to_numpy() for name in ("loadings", "mean", "eigenvalues"))
    structure = Structure(assets_in(groups["factor"]), *arrays)
    return FactorResult(Factor(model, **about["factor"]), result, structure)


def load(path: PathLike) -> Any:
    """Open a result that ``result.save`` wrote. Nothing is unpickled or evaluated."""
    archive = Archive.read(path)
    try:
        return _restore(archive)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or was changed after it was saved ({error}). Save it again."
        ) from None
