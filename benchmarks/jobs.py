"""Whole jobs: a fit, a posterior, a command, a backtest."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import count, cycle
from pathlib import Path

import numpy as np

import bayescbf as cbf
from bayescbf.models.model_file import ModelFile
from bayescbf.models.registry import build_model
from bayescbf.support.threads import one_thread
from benchmarks import numpy_fit
from benchmarks.measuring import MODEL, Row, compared, race, real, simulated


def fit() -> Iterator[Row]:
    """Time `fit` on data that it has not seen, and a full analysis of ten assets."""
    sets = [simulated(3, 2242, seed) for seed in range(7)]
    for analytic in (False, True):
        np.testing.assert_allclose(
            numpy_fit.fit(sets[0], analytic), MODEL.fit(sets[0]).loglik, atol=0.01
        )
    fitters = [
        MODEL.fit,
        *(partial(numpy_fit.fit, analytic=analytic) for analytic in (False, True)),
    ]
    with one_thread():
        turns = [
            lambda run=run, data=data: run(next(data)) for run in fitters for data in [cycle(sets)]
        ]
        ours, *others = race(*turns, rounds=21)
    for gradients, theirs in zip(("numerical", "hand-written"), others, strict=True):
        yield compared(
            f"`fit`, (3, 2242), against NumPy and SciPy with {gradients} gradients", 1, ours, theirs
        )
    Y, name = real("dow10-daily.csv", 10, 2242)
    (timing,) = race(lambda: MODEL.fit(Y).summary(), rounds=3)
    yield Row(f"`fit`, standard errors and both tests, {name}", 1, timing)


def sample() -> Iterator[Row]:
    """Time posteriors at the default settings, warm-up and diagnostics included."""
    MODEL.sample(simulated(2, 100), random_seed=0, progressbar=False)
    for file, n, days in (
        ("dow10-daily.csv", 3, 2242),
        ("dow10-daily.csv", 10, 2242),
        ("dow30-weekly.csv", 30, 315),
    ):
        (Y, name), sizes, seeds = real(file, n, days), [], count()

        def run(Y: np.ndarray = Y, sizes: list[int] = sizes, seeds: Iterator[int] = seeds) -> None:
            posterior = MODEL.sample(Y, cores=2, random_seed=next(seeds), progressbar=False)
            sizes.append(posterior.summary().tables["Posterior"]["ess_bulk"].min())

        (timing,) = race(run, rounds=3 if n < 30 else 1)
        size = np.median(sizes)
        measured = f"{size:.0f} in {timing}: {size / timing.median:.0f} a second"
        yield Row(f"Smallest bulk ESS, {name}", 2, measured)


def whole_process() -> Iterator[Row]:
    """Time the command with empty caches."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        cbf.write(simulated(3, 2000), path := Path(folder, "Y.csv"))

        def command(*words: object) -> None:
            line = [sys.executable, "-m", "bayescbf", *map(str, words)]
            subprocess.run(line, env=os.environ | caches, check=True, capture_output=True)

        yield Row(
            "`bayescbf fit`, first run ever", 1, *race(partial(command, "fit", path), rounds=1)
        )
        yield Row("`bayescbf --help`", 1, *race(partial(command, "--help")))


def backtest() -> Iterator[Row]:
    """Time the paper's exercise: five models, a window of 800, a fit at each of 674 origins."""
    Y, name = real("dow10-daily.csv", 3, 1483)
    models = {k: build_model(v) for k, v in ModelFile.read("application1").keys["models"].items()}
    cbf.backtest(Y[:815], models, 800, workers=1, progressbar=False)
    runs = (partial(cbf.backtest, Y, models, 800, workers=n, progressbar=False) for n in (2, 1))
    job = f"The paper's backtest, two workers against one, {name}"
    yield compared(job, 2, *race(*runs, rounds=3))
