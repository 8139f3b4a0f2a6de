"""The search for an order of the assets under which a Riesz law fits well."""

from dataclasses import replace

import numpy as np
import scipy

from bayescbf.distributions.innovations import LARGEST_NU, Innovation
from bayescbf.dynamics.parameter_arrays import Parameters
from bayescbf.families.conditional.specification import Observations
from bayescbf.support.progress import progress

_PLACES, _ROUNDS, _WORTH_A_MOVE = 6, 3, 0.5


def _best_fit(
    bound: Observations, parameters: Parameters, law: Innovation, x: np.ndarray
) -> tuple[float, np.ndarray]:
    """Maximise over the logarithms x of each degree of freedom's excess, holding Σ."""
    series, lower = (
        bound.series._replace(order=law.positions(parameters.n)),
        law.lower_bounds(parameters.n),
    )
    scale = np.sqrt(len(bound.days))  # About one over a standard error.

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        excess = np.exp(np.minimum(z / scale, np.log(LARGEST_NU)))
        found = bound.model.recursion.log_likelihood(
            law, replace(parameters, nu=lower + excess), series
        )
        return -found[0], -found[4] * excess / scale

    result = scipy.optimize.minimize(
        loss, x * scale, jac=True, method="L-BFGS-B", options={"gtol": 0.1, "maxiter": 25}
    )
    return -float(result.fun), result.x / scale


def search_order(bound: Observations, parameters: Parameters) -> tuple[int, ...]:
    """Move one asset at a time to its best of a few places, for as long as that helps."""
    law, n = bound.model.innovation, parameters.n
    order = law.positions(n).tolist()
    best, x = _best_fit(bound, parameters, law, np.log(parameters.nu - law.lower_bounds(n)))
    with progress("Searching the orders", _ROUNDS * n) as job:
        for _ in range(_ROUNDS):
            before = best
            for asset in range(n):
                at, others = order.index(asset), [other for other in order if other != asset]
                places = {
                    *np.linspace(0, n - 1, _PLACES).round().astype(int).tolist(),
                    at - 1,
                    at + 1,
                }
                for place in sorted(places.intersection(range(n)) - {at}):
                    tried = [*others[:place], asset, *others[place:]]
                    value, moved = _best_fit(bound, parameters, replace(law, order=tuple(tried)), x)
                    if value > best + _WORTH_A_MOVE:
                        best, x, order = value, moved, tried
                job.done += 1
            if best == before:
                break
    return tuple(order)
