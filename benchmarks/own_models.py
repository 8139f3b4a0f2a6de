"""Models of one's own, for the benchmarks."""

import numpy as np
import pymc as pm

import bayescbf as cbf


class Scalar(cbf.Custom):
    """The manual's example."""

    def parameters(self, Y):
        """Declare the variables."""
        w = pm.Dirichlet("w", np.ones(3))
        nu1, nu2 = (Y.shape[1] + 1 + pm.LogNormal(name, 3, 1) for name in ("excess1", "excess2"))
        return {"w": w, "nu1": nu1, "nu2": nu2, "S": Y.mean(axis=0)}

    def start(self, p):
        """Give the first state."""
        return p["S"]

    def step(self, p, state, day):
        """Give the next state."""
        return p["w"][0] * p["S"] + p["w"][1] * day.Y + p["w"][2] * state

    def law(self, p, state):
        """Give the next day's law."""
        return cbf.MatrixF.dist(p["nu1"], p["nu2"], mean=state)


class Observing(Scalar):
    """It also estimates the returns' mean."""

    def parameters(self, Y, returns):
        """Declare the variables."""
        pm.Normal("r", pm.Normal("mu", shape=Y.shape[1]), 2.0, observed=returns)
        return super().parameters(Y)


class Scanned(Scalar):
    """The same recursion, written so that it is not seen to be linear."""

    def step(self, p, state, day):
        """Give the next state."""
        return super().step(p, state, day).T
