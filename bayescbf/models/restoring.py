"""Opening saved results."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from bayescbf.data.array import assets_in
from bayescbf.data.days import Days
from bayescbf.families.contract.filters import History
from bayescbf.families.contract.priors import Priors, from_plain
from bayescbf.families.factor.structure import Structure
from bayescbf.models.average import AverageResult
from bayescbf.models.factor import Factor, FactorResult
from bayescbf.models.registry import build_model
from bayescbf.results.archive import Archive
from bayescbf.results.base import Result, observed_days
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
    bound = model.restore(days, groups["constant_data"], stored)
    values = bound.unlabel(stored)
    if not all(np.isfinite(array).all() for array in values.arrays):
        raise ValueError("a parameter is not finite")
    if about["kind"] == "fit":
        covariance = about["covariance"]
        return as_fit(bound, values, about["converged"], covariance == "sandwich", bool(covariance))
    priors = {k: v if isinstance(v, str) else from_plain(v) for k, v in about["priors"].items()}
    warmup = {name: group for name, group in groups.items() if name.startswith("warmup_")}
    rest = groups["latent"], groups["sample_stats"], Priors(priors), warmup
    return Posterior(model, begin(bound, values), bound, values, *rest)


def _restore(archive: Archive) -> Any:
    groups, about = archive.groups, archive.description
    model, count = build_model(about["model"]), about["estimation_days"]
    days, result = observed_days(groups, model.needs_definite), cast(Any, None)
    parts = (days[:count], days[count:]) if count < len(days) else (days,)
    if about["kind"] == "average":
        members = [_restore(archive.nested(f"member_{i}")) for i in range(len(model.models))]
        result = AverageResult.of(model, members, parts)
    else:
        result = _estimated(model, parts[0], archive)
        result = replace(result, history=History(result.history.filter, parts))
    if "factor" not in about:
        return result
    arrays = (groups["factor"][name].to_numpy() for name in ("loadings", "mean", "eigenvalues"))
    structure = Structure(assets := assets_in(groups["factor"]), *arrays)
    recent = Days(np.empty((0, len(assets), len(assets))), days.time[:0], assets)
    if "recent" in about:  # Format 1 kept no n x n days.
        recent = observed_days(archive.nested("recent").groups, False)
    return FactorResult(Factor(model, **about["factor"]), result, structure, (recent,))


def load(path: PathLike) -> Any:
    """Open a result that ``result.save`` wrote. Nothing is unpickled or evaluated."""
    archive = Archive.read(path)
    try:
        return _restore(archive)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or was changed after it was saved ({error}). Save it again."
        ) from None
