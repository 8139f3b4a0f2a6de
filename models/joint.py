"""A joint model of the matrices and the returns: both of HEAVY's equations.

Noureldin, Shephard and Sheppard (2012) let yesterday's realized matrix drive both the mean Σ of
the next one and the covariance H of the next returns, which holds the overnight move too.

    Σₜ₊₁ = w₀ S + w₁ Yₜ + w₂ Σₜ            Yₜ ~ matrix-F with mean Σₜ
    Hₜ₊₁ = v₀ R + v₁ D Yₜ D + v₂ Hₜ        rₜ ~ Student's t with covariance Hₜ

S and R are the sample means of Y and of rr′. The diagonal D gives DSD the variances of R.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm

import bayescbf as cbf


class State(NamedTuple):
    """The means of the next matrix, and of the next returns' products."""

    of_matrix: object
    of_returns: object


class JointHEAVY(cbf.Custom):
    """Use it as ``JointHEAVY().fit(Y, returns=R)``."""

    def parameters(self, Y, returns):
        """Declare both sets of weights, and the degrees of freedom."""
        n = Y.shape[1]
        S = Y.mean(axis=0)
        R = returns.T @ returns / len(returns)
        return {
            "w": pm.Dirichlet("w", [1.5, 2, 2]),
            "v": pm.Dirichlet("v", [1.5, 2, 2]),
            "nu1": n - 1 + pm.LogNormal("excess1", 3, 1.5),
            "nu2": n + 1 + pm.LogNormal("excess2", 3, 1.5),
            "nu": 2 + pm.LogNormal("excess", 2, 1),
            "S": S,
            "R": R,
            "D": np.sqrt(R.diagonal() / S.diagonal()),
        }

    def start(self, p):
        """Start from the sample means."""
        return State(p["S"], p["R"])

    def step(self, p, state, day):
        """Move both means toward the day's matrix."""
        w, v = p["w"], p["v"]
        rescaled = p["D"][:, None] * day.Y * p["D"]
        return State(
            w[0] * p["S"] + w[1] * day.Y + w[2] * state.of_matrix,
            v[0] * p["R"] + v[1] * rescaled + v[2] * state.of_returns,
        )

    def law(self, p, state):
        """Give the distributions of the matrix and of the returns."""
        scale = state.of_returns * (p["nu"] - 2) / p["nu"]
        return {
            "Y": cbf.MatrixF.dist(p["nu1"], p["nu2"], mean=state.of_matrix),
            "returns": pm.MvStudentT.dist(p["nu"], mu=0 * p["D"], scale=scale),
        }
