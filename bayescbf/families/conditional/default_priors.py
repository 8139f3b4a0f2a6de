"""The default and the pooled priors."""

import numpy as np

from bayescbf.families.conditional.specification import Specification
from bayescbf.families.contract.graph import Arrays
from bayescbf.families.contract.priors import Prior
from bayescbf.support.errors import InputError


def default_prior(
    model: Specification, starts: Arrays, S: np.ndarray, pooled: bool, name: str
) -> Prior:
    """Give one variable's prior, from the shapes of the variables and the sample mean."""
    if pooled and len(starts.get("persistence", ())) < 2:
        raise InputError('Pooled priors need structure="diagonal" and at least two assets.')
    n, concentration = len(S), Prior("LogNormal", mu=3.0, sigma=1.5)
    alike = model.targeting and len(starts.get("persistence", ())) > 1 and not pooled
    match name:
        case "persistence" if alike:
            return Prior("Exchangeable", a=[2, 1], spread=round(0.5 / n**0.5, 3))
        case "shares" if alike:
            return Prior(
                "Exchangeable", a=np.ones(starts[name].shape[1]), spread=round(0.3 / n**0.5, 3)
            )
        case "persistence" if pooled:
            return Prior("Beta", alpha=Prior("LogNormal", mu=5.0, sigma=1.5), beta=concentration)
        case "persistence":
            return Prior("Beta", alpha=2, beta=1)
        case "shares":
            return Prior("Dirichlet", a=concentration if pooled else np.ones(starts[name].shape[1]))
        case "tilt" | "coefficients":
            return Prior("Normal", mu=0, sigma=1)
        case "Omega":  # Each variance is S/10 times an F(n + 1, 2) variable: very heavy-tailed.
            return Prior("MatrixF", nu1=n + 1, nu2=n + 1, scale=S / (5 * (n + 1)))
        case _:
            mu, sigma = model.innovation.priors[name]
            return Prior("LogNormal", mu=mu, sigma=sigma)
