"""HEAVY's matrix equation, with daily returns as a second driver.

Noureldin, Shephard and Sheppard (2012) forecast the realized matrix by a scalar BEKK of itself, and
the returns' covariance by a second equation. This is the first of those under the matrix-F law,
with the returns' outer product beside the realized matrix. It is not their pair of equations.

    Σₜ₊₁ = w₀ S + w₁ Yₜ + w₂ D rₜ rₜ′ D + w₃ Σₜ

S is the sample mean. The diagonal D takes the night out of each asset's returns, so that both
drivers have the same mean variances. The weights sum to one.
"""

import numpy as np
import pymc as pm

import bayescbf as cbf


class HEAVY(cbf.Custom):
    """Use it as ``HEAVY().fit(Y, returns=R)``."""

    def parameters(self, Y, returns):
        """Declare the weights and the degrees of freedom."""
        n, S = Y.shape[1], Y.mean(axis=0)
        return {
            "w": pm.Dirichlet("w", [1.5, 2, 1.5, 2]),
            "nu1": n - 1 + pm.LogNormal("excess1", 3, 1.5),
            "nu2": n + 1 + pm.LogNormal("excess2", 3, 1.5),
            "S": S,
            "D": np.sqrt(S.diagonal() / (returns**2).mean(axis=0)),
        }

    def start(self, p):
        """Start from the sample mean."""
        return p["S"]

    def step(self, p, state, day):
        """Mix the long-run mean, the day's two measures, and the last forecast."""
        w, r = p["w"], p["D"] * day.returns
        return w[0] * p["S"] + w[1] * day.Y + w[2] * r[:, None] * r + w[3] * state

    def law(self, p, state):
        """Give the matrix-F law with that mean."""
        return cbf.MatrixF.dist(p["nu1"], p["nu2"], mean=state)
