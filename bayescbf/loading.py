"""Opening saved results."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayescbf.data.array import assets_in
from bayescbf.errors import InputError
from bayescbf.factor import Factor, FactorResult, Structure
from bayescbf.files import PathLike
from bayescbf.model_file import build_model
from bayescbf.params import from_dataset
from bayescbf.priors import Priors, from_plain
from bayescbf.results.archive import Archive
from bayescbf.results.fit import Fit
from bayescbf.results.posterior import Posterior
from bayescbf.specification import Observations


def _restore(archive: Archive) -> Any:
    groups, about = archive.groups, archive.description
    model, constants = build_model(about["model"]), groups["constant_data"]
    presample = {
        k: constants[f"presample_{k}"] for k in ("Y", "Sigma") if f"presample_{k}" in constants
    }
    whole = Observations.of(model, groups["observed_data"]["Y"], presample)
    whole = replace(whole, mean=constants["sample_mean"].to_numpy())
    sample = replace(whole, Y=whole.Y[: about["estimation_days"]])

    stored = groups["estimate" if about["kind"] == "fit" else "posterior"]
    parameters, n = from_dataset(model, stored), len(whole.mean)
    # The kernels check no bounds, so the shapes must be right before they see them.
    counts = [len(terms) for terms in (model.dynamics.terms_A, model.dynamics.terms_B)]
    single, term = parameters.flattened()[0], (n, n) if parameters.full else (n,)
    if [array.shape for array in single.arrays[:3]] != [(n, n), *((c, *term) for c in counts)]:
        raise ValueError("the parameters do not match the model")
    if not all(np.isfinite(array).all() for array in parameters.arrays):
        raise ValueError("a parameter is not finite")

    result: Any
    if about["kind"] == "fit":
        S = stored["S"].to_numpy() if "S" in stored else None
        result = Fit(sample, whole, parameters, S, about["covariance"], about["converged"])
    else:
        priors = {k: v if isinstance(v, str) else from_plain(v) for k, v in about["priors"].items()}
        latent, statistics = groups["latent"], groups["sample_stats"]
        result = Posterior(sample, whole, parameters, latent, statistics, Priors(priors))
    if "factor" not in about:
        return result
    arrays = (groups["factor"][name].to_numpy() for name in ("loadings", "mean", "eigenvalues"))
    structure = Structure(assets_in(groups["factor"]), *arrays)
    return FactorResult(Factor(model, **about["factor"]), result, structure)


def load(path: PathLike) -> Any:
    """Open a fit or posterior that ``result.save`` wrote. Nothing is unpickled or evaluated."""
    archive = Archive.read(path)
    try:
        return _restore(archive)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or was changed after it was saved ({error}). Save it again."
        ) from None
