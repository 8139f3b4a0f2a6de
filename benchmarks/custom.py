"""A model of one's own, against the same model written with `MatrixF` and a scan."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayescbf as cbf
from bayescbf.inference.objective import Objective
from bayescbf.support.threads import alone
from benchmarks.measuring import Row, compared, race, real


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


def gradient_and_paths() -> Iterator[Row]:
    """Time a gradient on both sides, and a forecast's paths."""
    Y, source = real("dow10-daily.csv", 3, 2242)
    with pm.Model() as plain:
        p = Scalar().parameters(Y)
        S = pt.as_tensor(p["S"])
        later = pytensor.scan(
            lambda day, state, w: w[0] * S + w[1] * day + w[2] * state,
            sequences=[pt.as_tensor(Y[:-1])],
            outputs_info=[S],
            non_sequences=[p["w"]],
            return_updates=False,
        )
        cbf.MatrixF("Y", p["nu1"], p["nu2"], mean=pt.concatenate([S[None], later]), observed=Y)
    fit, theirs = Scalar().fit(Y), partial(plain.compile_dlogp(), plain.initial_point())
    density = Objective(fit.bound.specification(None), jacobian=True, compiled=True)
    with alone():
        np.testing.assert_allclose(density(density.start)[1], theirs(), rtol=1e-6)
        timings = race(partial(density, density.start), theirs, rounds=9, batch=0.15)
        (paths,) = race(lambda: fit.forecast(10, draws=1000).draws)
    yield compared(f"`Custom`'s gradient against `MatrixF` and a scan, {source}", 1, *timings)
    yield Row("Its 1000 paths of ten days", 1, paths)
