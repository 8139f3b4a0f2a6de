"""A fractionally integrated CBF, whose memory fades like a power of the lag.

    Σₜ = w₀ S + w₁ Yₜ₋₁ + w₂ (1 - (1 - L)ᵈ) Yₜ,    0 < d < 1

It is the matrix form of Davidson's (2004) hyperbolic GARCH, and is fully integrated at w₀ = 0. The
weight of lag k in 1 - (1 - L)ᵈ is sin(πd)/π ∫ xᵏ⁻¹ ((1 - x)/x)ᵈ dx over (0, 1): a mixture of
exponential decays x. The trapezoid rule in logit x turns it into fourteen moving averages, which
are the state in place of a thousand lags. The last takes the weight of all slower decays, and the
day itself that of all faster ones.
"""

import numpy as np
import pymc as pm

import bayescbf as cbf

SPACING = 1.25
LOGITS = SPACING * np.arange(-4, 10)
DECAYS = np.r_[0, 1 / (1 + np.exp(-LOGITS))]


def mixture(d):
    """Give the weight of each moving average in 1 - (1 - L)ᵈ."""
    inner = SPACING * pm.math.sin(np.pi * d) / np.pi * DECAYS[1:] * pm.math.exp(-d * LOGITS)
    inner = inner[-1].set(inner[-1] / (1 - pm.math.exp(-d * SPACING)))
    return pm.math.concatenate([1 - inner.sum(keepdims=True), inner])


class FractionalCBF(cbf.Custom):
    """Use it as ``FractionalCBF().fit(Y)``."""

    def parameters(self, Y):
        """Declare the order of integration, the weights and the degrees of freedom."""
        n, d, w = Y.shape[1], pm.Beta("d", 2, 2), pm.Dirichlet("w", [1.5, 1.5, 2])
        return {
            "w": w,
            "mixture": w[2] * mixture(d) + w[1] * (DECAYS == 0),
            "nu1": n - 1 + pm.LogNormal("excess1", 3, 1.5),
            "nu2": n + 1 + pm.LogNormal("excess2", 3, 1.5),
            "S": Y.mean(axis=0),
        }

    def start(self, p):
        """Start every moving average at the sample mean."""
        return np.ones((len(DECAYS), 1, 1)) * p["S"]

    def step(self, p, state, day):
        """Move each average towards the day."""
        return day.Y + DECAYS[:, None, None] * (state - day.Y)

    def law(self, p, state):
        """Give the matrix-F law about their mixture."""
        mean = p["w"][0] * p["S"] + (p["mixture"][:, None, None] * state).sum(axis=0)
        return cbf.MatrixF.dist(p["nu1"], p["nu2"], mean=mean)
