"""A CBF model with a calm and a turbulent regime, which follow a Markov chain.

In regime k the matrix is matrix-F with the mean cₖ Σₜ and that regime's degrees of freedom, where
c is 1 when calm. Σ depends on past matrices alone, so Hamilton's (1989) filter is exact.

    Σₜ₊₁ = w₀ S / E[c] + w₁ Yₜ / E[c | Y₁ … Yₜ] + w₂ Σₜ

S is the sample mean. Regime k lasts another day with the probability stayₖ.
"""

from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt

import bayescbf as cbf


class State(NamedTuple):
    """Σ, and the probability of turbulence: on the last day, and on the next."""

    calm_mean: object
    filtered: object
    predicted: object


def regimes(p, calm_mean):
    """Give the matrix's distribution in the calm regime, and in the turbulent one."""
    means = calm_mean, p["c"] * calm_mean
    return [cbf.MatrixF.dist(p["nu1"][k], p["nu2"][k], mean=means[k]) for k in (0, 1)]


class TwoRegimeCBF(cbf.Custom):
    """Use it as ``TwoRegimeCBF().fit(Y)``; ``states()`` gives the probabilities by day."""

    def parameters(self, Y):
        """Declare the weights, the chain, and each regime's law."""
        n = Y.shape[1]
        return {
            "w": pm.Dirichlet("w", [1.5, 2, 2]),
            "stay": pm.Beta("stay", 8, 1.5, shape=2),
            "c": 1 + pm.LogNormal("rise", -1, 1),
            "nu1": n - 1 + pm.LogNormal("excess1", 3, 1, shape=2),
            "nu2": n + 1 + pm.LogNormal("excess2", 3, 1, shape=2),
            "S": Y.mean(axis=0),
        }

    def start(self, p):
        """Start from the sample mean, and the chain's stationary probability."""
        leave = 1 - p["stay"]
        turbulent = leave[0] / leave.sum()
        return State(p["S"] / (1 + (p["c"] - 1) * turbulent), turbulent, turbulent)

    def step(self, p, state, day):
        """Weigh the regimes by the day's densities, and move the chain on."""
        calm, turbulent = (pm.logp(law, day.Y) for law in regimes(p, state.calm_mean))
        filtered = pt.sigmoid(pm.math.logit(state.predicted) + turbulent - calm)
        predicted = filtered * p["stay"][1] + (1 - filtered) * (1 - p["stay"][0])
        calmed = day.Y / (1 + (p["c"] - 1) * filtered)
        w = p["w"]
        calm_mean = w[0] * self.start(p).calm_mean + w[1] * calmed + w[2] * state.calm_mean
        return State(calm_mean, filtered, predicted)

    def law(self, p, state):
        """Mix the regimes."""
        weights = pt.stack([1 - state.predicted, state.predicted])
        return pm.Mixture.dist(weights, regimes(p, state.calm_mean))
