"""A model of one's own, against the same model written with `MatrixF` and a scan."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import bayescbf as cbf
from bayescbf.inference.objective import Objective
from bayescbf.support.threads import alone
from benchmarks.measuring import Row, compared, growth, race, real
from benchmarks.own_models import Scalar, Scanned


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
    fit, theirs = Scanned().fit(Y), partial(plain.compile_dlogp(), plain.initial_point())
    density = Objective(fit.bound.specification(None), jacobian=True, compiled=True)
    with alone():
        np.testing.assert_allclose(density(density.start)[1], theirs(), rtol=1e-6)
        timings = race(partial(density, density.start), theirs, rounds=9, batch=0.15)
        (paths,) = race(lambda: fit.forecast(10, draws=1000).draws)
    yield compared(f"`Custom`'s gradient against `MatrixF` and a scan, {source}", 1, *timings)
    yield Row("Its 1000 paths of ten days", 1, paths)


def against_the_built_in() -> Iterator[Row]:
    """Time a fit, a refit in a backtest and the Laplace approximation, over the scalar BEKK's."""
    built_in = cbf.CBF(cbf.BEKK(structure="scalar"))
    for n in (3, 10):
        Y, source = real("dow10-daily.csv", n, 2242)
        jobs = {
            "`fit`": lambda model, Y=Y: model.fit(Y),
            "A backtest with daily refits": lambda model, Y=Y: cbf.backtest(
                Y[:1040], {"": model}, 1000, workers=1, progressbar=False
            ),
            "`laplace`": lambda model, Y=Y: model.laplace(Y, 1000, random_seed=0),
        }
        for name, job in jobs.items():
            runs = [partial(job, model) for model in (Scalar(), Scanned(), built_in)]
            with alone(), warnings.catch_warnings(action="ignore"):
                race(*runs, rounds=1)
                linear, scanned, theirs = race(*runs, rounds=3)
            yield growth(f"{name} of `Scalar`, {source}", linear, theirs)
            yield growth("The same through a scan", scanned, theirs)
